"""The options for reading an input, which `load`, `inspect` and `scan` share."""

import inspect
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

from heprefprior._checks import choice
from heprefprior._types import BinRange, EmptyBins, Family, Match, Rebinning
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.control_regions import is_region, region_patterns
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.datacard.card import is_number
from heprefprior.readers.signals import Signals

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, Any]
"""Files, labelled cards, or the content of a JSON or YAML file."""
McStatistics: TypeAlias = Literal["source", "gamma"]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class ModelKeywords(TypedDict, total=False):
    """For type checkers: the fields of `ReadOptions` that hold for all points of a scan."""

    patch: Any
    measurement: str | None
    poi: str | Sequence[str] | None
    scaling: Mapping[str, str | int] | None
    signed: str | Sequence[str] | None
    keywords: Mapping[str, str | float] | None
    parameter: Parameter | Sequence[Parameter] | None
    mc_stats: McStatistics
    systematics: bool
    priors: Mapping[str, PositivePrior] | None
    mask: str | Sequence[str] | None
    freeze: str | Sequence[str] | Mapping[str, float | None] | None
    match: Match | None
    family: Family | None
    empty_bins: EmptyBins | None
    flow: bool | None
    rebin: Rebinning | None
    bin_range: BinRange | None
    blind: bool


class ReadKeywords(ModelKeywords, total=False):
    """For type checkers: all fields of `ReadOptions`."""

    patch_name: str | None
    mass: str | float | None
    control_regions: str | Sequence[str] | None
    executor: Executor | None
    workers: int | None
    scheduler: str | None
    progress: bool


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `load`, which documents them. None is "not given"."""

    patch: Any = None
    patch_name: str | None = None
    measurement: str | None = None
    poi: str | Sequence[str] | None = None
    scaling: Mapping[str, str | int] | None = None
    signed: str | Sequence[str] | None = None
    keywords: Mapping[str, str | float] | None = None
    mass: str | float | None = None
    parameter: Parameter | Sequence[Parameter] | None = None
    mc_stats: McStatistics = "source"
    systematics: bool = True
    priors: Mapping[str, PositivePrior] | None = None
    mask: str | Sequence[str] | None = None
    freeze: str | Sequence[str] | Mapping[str, float | None] | None = None
    match: Match | None = None
    family: Family | None = None
    empty_bins: EmptyBins | None = None
    flow: bool | None = None
    rebin: Rebinning | None = None
    bin_range: BinRange | None = None
    blind: bool = False
    control_regions: str | Sequence[str] | None = None
    executor: Executor | None = None
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = True

    def __post_init__(self) -> None:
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


def mass_text(mass: object) -> str:
    """A mass as it goes into names. As in Combine, 125.0 is "125"."""
    if isinstance(mass, numbers.Real) and not isinstance(mass, bool) and math.isfinite(mass):
        mass = repr(float(mass))
    if not (isinstance(mass, str) and mass):
        raise InputError(f"mass must be a number or a name; got {mass!r}")
    whole = re.fullmatch(r"(\d+)\.0*", mass)
    return whole[1] if whole else mass


def mass_coordinate(mass: str) -> float | str:
    """The number that a mass stands for, also if it is written as "125p5"; else its text."""
    number = re.sub(r"(?<=\d)p(?=\d)", ".", mass)
    return float(number) if is_number(number) else mass


def lists_read_options(function: _Function) -> _Function:
    """Spell out `**options` in the signature, for `help` and for completion in a notebook."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    shared = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name, parameter in inspect.signature(ReadOptions).parameters.items()
        if name not in signature.parameters
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *shared])
    return function


def several(paths: PathLike | Sequence[PathLike]) -> Sequence[PathLike]:
    listed: Sequence[Any] = paths if isinstance(paths, list | tuple) else [paths]
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"an input must be the path of a file; got a {type(path).__name__}")
    return listed
