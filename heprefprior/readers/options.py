"""The options for reading an input: the name, type, default and meaning of each.

The signatures and docstrings of `load`, `inspect`, `scan` and the Python readers are made from
the groups here, and so is `ReadOptions`.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, make_dataclass
from typing import Annotated, Any, Literal, TypeAlias, Unpack

from heprefprior._checks import choice
from heprefprior._keywords import Default, Keywords, parameters
from heprefprior._parallel import ParallelKeywords
from heprefprior._types import BinRange, EmptyBins, Family, Match, Rebinning
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.edits import is_region, region_patterns
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.signals import Signals

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, Any]
"""Files, labelled cards, or the content of a JSON or YAML file."""


class CommonKeywords(Keywords, total=False):
    """The options of every function that reads a model.

    Args:
        parameter: The cross section that the signal is scaled to, as a `Parameter`, or a list of
            several. Results are then cross sections, not signal strengths. An analysis file
            states its own.
        scaling: What multiplies each sample: a parameter of interest, a product of two such as
            "a*b" or "c^2", or else 1 or 0. The keys are samples or "channel/sample", by name or
            glob, and the last that matches stands.
        signed: The parameters of interest that may be negative, as a coupling may.
        match: Which summary of a bin's prior from Monte Carlo statistics equals the sum of
            weights: "mean", "count", "mode" or "median".
        family: The family of those priors: "gamma", "lognormal" or "truncated-normal".
        empty_bins: What those priors add to background bins without Monte Carlo events:
            "capped", "paper" or "zero".
        flow: Whether to fold the underflow and overflow of templates into the outer bins.
        blind: Whether to leave the observed data unread.
    """

    parameter: Parameter | Sequence[Parameter] | None
    scaling: Mapping[str, str | int] | None
    signed: str | Sequence[str] | None
    match: Match | None
    family: Family | None
    empty_bins: EmptyBins | None
    flow: bool | None
    blind: Annotated[bool, Default(False)]


class RebinKeywords(Keywords, total=False):
    """The options for histograms that are filled already.

    Args:
        rebin: The number of neighbouring bins of a template to merge, or the new edges. For
            several axes, a mapping from their names to these.
        bin_range: The part of a template's axis to keep, as (low, high) in the units of the axis.
            For several axes, a mapping from their names to these.
    """

    rebin: Rebinning | None
    bin_range: BinRange | None


class ModelKeywords(CommonKeywords, RebinKeywords, total=False):
    """The options of `load` that hold for all points of a scan.

    Args:
        patch: For a workspace, a JSON patch or a patch set, as a file or as an object; or several,
            applied in order.
        measurement: Which measurement of a workspace to read; the first by default.
        poi: The free factor of a workspace that is the parameter of interest, in place of its
            measurement's; or a list of up to ten.
        keywords: What each `$KEY` in a datacard's shapes lines stands for.
        mc_stats: "source" keeps an imported model's own Monte Carlo statistics terms. "gamma"
            swaps them for the paper's priors, which an analysis file always has.
        systematics: False holds all other nuisance parameters at their nominal values.
        priors: Priors for free factors, by name or glob.
        mask: Channels to leave out, by name or glob.
        freeze: Nuisance parameters to hold at their nominal values, by name or glob; or a
            mapping from these to the values to hold them at. Of several parameters of interest,
            those that are named in full are held too.
    """

    patch: Any
    measurement: str | None
    poi: str | Sequence[str] | None
    keywords: Mapping[str, str | float] | None
    mc_stats: Annotated[Literal["source", "gamma"], Default("source")]
    systematics: Annotated[bool, Default(True)]
    priors: Mapping[str, PositivePrior] | None
    mask: str | Sequence[str] | None
    freeze: str | Sequence[str] | Mapping[str, float | None] | None


class ReadKeywords(ModelKeywords, ParallelKeywords, total=False):
    """The options of `load` and `inspect`.

    Args:
        patch_name: Which patch of a patch set to apply.
        mass: What `$MASS` in a datacard or its path, or `{mass}` in an analysis file, stands for.
        control_regions: The channels of a blind input whose data are read all the same, by name
            or glob. `expected` can constrain the nuisance parameters with them.
    """

    patch_name: str | None
    mass: str | float | None
    control_regions: str | Sequence[str] | None


_FIELDS = [(p.name, p.annotation, p.default) for p in parameters(ReadKeywords).values()]


class ReadOptions(make_dataclass("Fields", _FIELDS, frozen=True)):  # type: ignore[misc]
    """The `ReadKeywords` of one call as attributes, checked. None means "not given"."""

    def __init__(self, **options: Unpack[ReadKeywords]) -> None:
        super().__init__(**options)
        choice(self.mc_stats, ("source", "gamma"), "mc_stats")
        for name, kind, wanted in (
            ("systematics", bool, "True or False"),
            ("blind", bool, "True or False"),
            ("patch_name", str | None, "a name"),
            ("measurement", str | None, "a name"),
            ("keywords", Mapping | None, "a mapping from names to values"),
            ("priors", Mapping | None, "a mapping from names to priors"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be {wanted}; got {getattr(self, name)!r}")
        if self.priors and not self.systematics:
            raise InputError("priors would have no effect: without systematics, factors are fixed")
        region_patterns(self.control_regions)
        self.pois()
        self.signals()

    def pois(self) -> list[str] | None:
        """The names in `poi`."""
        if self.poi is None:
            return None
        names = list(self.poi) if isinstance(self.poi, list | tuple) else [self.poi]
        if not names or not all(isinstance(n, str) and names.count(n) == 1 for n in names):
            raise InputError(f"poi must be a name, or a list of different names; got {self.poi!r}")
        return list(map(str, names))

    def signals(self) -> Signals:
        return Signals.of(self.scaling, self.signed, self.parameter, self.freeze)

    def hides(self, channel: str) -> bool:
        """Whether the counts of a channel must not be read."""
        return self.blind and not is_region(channel, region_patterns(self.control_regions))

    def given(self) -> list[str]:
        """The options that are not at their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return [
            field.name
            for field, value in values
            if not (value is field.default or (isinstance(value, str) and value == field.default))
        ]


def several(paths: PathLike | Sequence[PathLike]) -> Sequence[PathLike]:
    listed: Sequence[Any] = paths if isinstance(paths, list | tuple) else [paths]
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"an input must be the path of a file; got a {type(path).__name__}")
    return listed
