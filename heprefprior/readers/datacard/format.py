"""Combine datacards as an entry of the registry of formats."""

import numbers
import re
from collections.abc import Mapping

from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.datacard.merge import CardText
from heprefprior.readers.datacard.model import datacard_model
from heprefprior.readers.masses import mass_text
from heprefprior.readers.reader import Content, Reader, Resemblance

_CARD_LINE = re.compile(r"^[ \t]*([ijk]max|process|rate)[ \t]+[^:\s]", re.MULTILINE)


def _keyword_texts(keywords: Mapping[str, str | float]) -> dict[str, str]:
    """What each `$KEY` stands for. A number is written as a mass is."""
    texts = {}
    for name, value in keywords.items():
        if not (isinstance(name, str) and re.fullmatch(r"\$?\w+", name)):
            raise InputError(f"a keyword is a word such as 'ERA'; got {name!r}")
        if not isinstance(value, str | numbers.Real):
            raise InputError(f"the keyword {name!r} needs a text or a number; got {value!r}")
        texts[name.removeprefix("$")] = value if isinstance(value, str) else mass_text(value)
    return texts


class DatacardReader(Reader):
    format = "datacard"
    description = "a Combine datacard"
    takes = ("mass", "keywords", "parameter", "scaling", "signed")
    several_files = True

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        lines = set(_CARD_LINE.findall(content.text))
        if {"process", "rate"} <= lines:
            return Resemblance.CERTAIN
        return Resemblance.SLIGHT if lines else Resemblance.NONE

    @property
    def cards(self) -> list[CardText]:
        return [CardText(c.text, c.record, c.label) for c in self.contents if c.record is not None]

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        options = self.options
        return datacard_model(
            self.cards,
            mass=mass or (None if options.mass is None else mass_text(options.mass)),
            # A mass that nothing uses is harmless, except in a scan, whose points would be equal.
            mass_used=self.mass_in_path or mass is None,
            keywords=_keyword_texts(options.keywords or {}),
            signals=options.signals(),
            blind=options.blind,
            hides=options.hides,
            need_errors=options.mc_stats == "gamma",
            priors=options.priors,
        )

    def missing_signal(self, model: Model) -> str:
        if self.options.scaling:
            return "scaling (--scaling) gives no process with a rate a parameter"
        return (
            "no process with a rate has an id of 0 or less. For a control region, give the signal "
            "region's card along with it"
        )
