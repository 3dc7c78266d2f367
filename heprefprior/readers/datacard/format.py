"""Combine datacards as an entry of the registry of formats."""

import re

from heprefprior.model.binned import Model
from heprefprior.readers.datacard.model import CardText, datacard_model
from heprefprior.readers.options import mass_text
from heprefprior.readers.reader import Content, Reader, Resemblance

_CARD_LINE = re.compile(r"^[ \t]*([ijk]max|process|rate)[ \t]+[^:\s]", re.MULTILINE)


class DatacardReader(Reader):
    format = "datacard"
    description = "a Combine datacard"
    takes = ("mass", "parameter")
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
            blind=options.blind,
            need_errors=options.mc_stats == "gamma",
            priors=options.priors,
        )

    def missing_signal(self, model: Model) -> str:
        return (
            "no process with a rate has an id of 0 or less. For a control region, give the signal "
            "region's card along with it"
        )
