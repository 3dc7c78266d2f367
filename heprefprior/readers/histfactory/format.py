"""The readers of the HistFactory formats. Each makes a `Description`, and from that a `Model`."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from heprefprior._checks import located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.histfactory.description import (
    chosen_measurement,
    chosen_pois,
    described_model,
)
from heprefprior.readers.histfactory.hs3 import analyses, hs3_description, is_asimov, only_factor
from heprefprior.readers.histfactory.patches import PatchFile, read_patches
from heprefprior.readers.histfactory.rooworkspace import exported, workspace_keys
from heprefprior.readers.histfactory.schema import Json, check_object, check_workspace, strings
from heprefprior.readers.histfactory.workspace import Converter, Workspace, measurement_of
from heprefprior.readers.histfactory.xml import read_xml
from heprefprior.readers.io.root_file import RootFile, is_url
from heprefprior.readers.options import several
from heprefprior.readers.reader import Content, Reader, Resemblance


def _has_key(content: Content, *keys: str) -> bool:
    return isinstance(content.document, dict) and any(key in content.document for key in keys)


@contextmanager
def _converting(where: str) -> Iterator[None]:
    """Say where an error arose. JSON's integers may also be of any size."""
    # What overflows in an array ends as NaN or infinity, and is refused with its place.
    with located(where), np.errstate(over="ignore", invalid="ignore"):
        try:
            yield
        except OverflowError:
            raise InputError("a number is too large for a float") from None


class WorkspaceReader(Reader):
    format = "workspace"
    description = "a pyhf workspace"
    takes = ("patch", "patch_name", "measurement", "poi", "parameter", "scaling", "signed")

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        found = _has_key(content, "channels", "observations", "measurements")
        return Resemblance.SLIGHT if found else Resemblance.NONE

    @cached_property
    def workspace(self) -> Workspace:
        assert self.content.record is not None
        return Workspace(self.content.document, (self.content.record,))

    @cached_property
    def patches(self) -> list[PatchFile]:
        paths = self.options.patch
        return [] if paths is None else [read_patches(path) for path in several(paths)]

    @property
    def patch_set(self) -> PatchFile | None:
        return next((file for file in self.patches if file.labels), None)

    @property
    def measurements(self) -> tuple[str, ...]:
        check_workspace(self.workspace.document)
        return tuple(entry["name"] for entry in self.workspace.document["measurements"])

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        """The model of one measurement, after the patches. It need not have a signal."""
        workspace, patches, options = self.workspace, self.patches, self.options
        pois, signals = options.pois(), options.signals()
        notes, rules = copy.deepcopy(workspace.notes), workspace.rules
        patch_name = patch_name or options.patch_name
        document = workspace.patched(patches, patch_name, options.measurement, notes)
        inputs = (*workspace.inputs, *(file.record for file in patches))
        with _converting(inputs[0].name + (", once patched" if patches else "")):
            check_workspace(document)
            if rules and patches:
                rules.check_patched(workspace.document, document)
            entry = measurement_of(document, options.measurement, notes)
            declared = [entry["config"]["poi"], *(rules.pois(entry["name"])[1:] if rules else ())]
            chosen = chosen_pois(declared, pois, signals, notes)
            converter = Converter(chosen, notes, as_root=rules is not None)
            description = converter.description(document, entry["config"], options.hides)
            if rules:
                description = rules.applied(description, entry["name"], notes)
            return described_model(description, chosen, signals, inputs, notes, required=pois or ())

    def missing_signal(self, model: Model) -> str:
        return (
            f"no sample has the parameter of interest, {model.parameter.name!r}. Add one with "
            "patch (--patch)"
        )


class XmlReader(WorkspaceReader):
    format = "xml"
    description = "a HistFactory configuration"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.CLEAR if content.text.lstrip().startswith("<") else Resemblance.NONE

    @cached_property
    def workspace(self) -> Workspace:
        assert self.content.record is not None
        return read_xml(self.content.text, self.content.record, self.options.hides)


class Hs3Reader(Reader):
    format = "hs3"
    description = "an HS3 document"
    takes = ("measurement", "poi", "parameter", "scaling", "signed")

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.CLEAR if _has_key(content, "distributions") else Resemblance.NONE

    @cached_property
    def _document(self) -> tuple[Json, InputFile]:
        assert self.content.record is not None
        return self.content.document, self.content.record

    @property
    def measurements(self) -> tuple[str, ...]:
        document = self._document[0]
        with located(self.content.name):
            return tuple(analyses(document))

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        """The model of one of the document's analyses."""
        (document, record), options, notes = self._document, self.options, Notes()
        pois, signals = options.pois(), options.signals()
        with _converting(record.name):
            check_object(document, "the document", ("distributions",), None)
            known = analyses(document)
            observed = [name for name in known if not is_asimov(document, name, known[name])]
            by_default = options.measurement is None
            offered = observed if by_default and observed else list(known)
            name = chosen_measurement(offered, options.measurement, notes)
            analysis = known[name]
            declared = analysis.get("parameters_of_interest", analysis.get("pois", []))
            chosen = chosen_pois(strings(declared, "parameters_of_interest"), pois, signals, notes)
            description = hs3_description(document, analysis, chosen, notes, options.hides)
            has_data = any(channel.observed is not None for channel in description.channels)
            if by_default and not observed and has_data:
                treatment = "They stand for the observed data"
                notes.add("asimov-data", "Only Asimov data", repr(name), treatment)
            chosen = chosen or [only_factor(description, notes)]
            required = pois or (() if signals.scaling else chosen)
            return described_model(description, chosen, signals, [record], notes, required=required)


class RooWorkspaceReader(Hs3Reader):
    format = "rooworkspace"
    description = "a ROOT file with a RooWorkspace"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        if content.record is None and not is_url(content.name):
            with suppress(InputError), RootFile(content.name) as file:
                if workspace_keys(file):
                    return Resemblance.CLEAR
        return Resemblance.NONE

    @cached_property
    def _document(self) -> tuple[Json, InputFile]:
        with RootFile(self.content.name) as file:
            return exported(file.name, workspace_keys(file)), file.record


class PatchReader(Reader):
    format = "patch"
    description = "a JSON patch"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.CLEAR if isinstance(content.document, list) else Resemblance.NONE

    def refusal(self) -> str:
        return ". Give the background-only workspace as the input, and this file as patch (--patch)"


class PatchSetReader(PatchReader):
    format = "patch set"
    description = "a patch set"

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        return Resemblance.CLEAR if _has_key(content, "patches") else Resemblance.NONE
