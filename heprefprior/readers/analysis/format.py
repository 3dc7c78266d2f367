"""Analysis files and plain ROOT files as entries of the registry of formats.

Every input is shown to this module, so it imports the slow-starting reader only when it is needed.
"""

import re
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

from heprefprior._parallel import ParallelKeywords
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.io.archives import is_file
from heprefprior.readers.io.root_file import FIT_OUTPUT, RootFile
from heprefprior.readers.masses import mass_text
from heprefprior.readers.options import RebinKeywords
from heprefprior.readers.reader import Content, Reader, Resemblance

if TYPE_CHECKING:
    from heprefprior.readers.analysis.schema import Analysis

_KEY = re.compile(r"""^[ \t]*["']?(channels|samples|parameter)["']?[ \t]*:""", re.MULTILINE)


class AnalysisReader(Reader):
    format = "analysis"
    description = "an analysis file"
    takes = (
        *("mass", "scaling", "signed", "match", "family", "empty_bins", "flow"),
        *RebinKeywords.__annotations__,
        *ParallelKeywords.__annotations__,
    )
    has_bin_priors = True

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        if isinstance(content.document, dict):
            found = "samples" in content.document
        else:
            found = bool(_KEY.search(content.text)) or content.text.lstrip().startswith("{")
        return Resemblance.CLEAR if found else Resemblance.NONE

    @cached_property
    def _entries(self) -> "Analysis":
        from heprefprior.readers.analysis.file import parse_analysis

        return parse_analysis(self.content.name)[0]

    @property
    def masses(self) -> tuple[str, ...]:
        return tuple(self._entries.masses)

    @property
    def strict(self) -> bool:
        return bool(self._entries.strict)

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        from heprefprior.readers.analysis.file import read_analysis

        if mass is None and self.options.mass is not None:
            mass = mass_text(self.options.mass)
        return read_analysis(self.content.name, self.options, mass)


class HistogramFileReader(Reader):
    format = "root"
    description = "a ROOT file"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.SLIGHT if content.record is None else Resemblance.NONE

    def refusal(self) -> str:
        if is_file(self.content.name):  # a server is not worth waiting for here
            with suppress(InputError), RootFile(self.content.name) as file:
                if file.is_fit_output:
                    return f", {FIT_OUTPUT}"
        return (
            ", which does not say what is signal and what is background. Name its histograms with "
            "read_templates (--data, --signal, --background), or write an analysis file; inspect "
            "lists what it holds"
        )
