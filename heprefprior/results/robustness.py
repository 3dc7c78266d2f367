"""How a result changes with the choices behind it."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from heprefprior._files import InputFile
from heprefprior._types import EmptyBins, Family, Match, Method
from heprefprior.model.binned import Parameter
from heprefprior.results.study import StudyResult

Choice: TypeAlias = Literal["nominal", "method", "family", "match", "empty_bins", "systematics"]


@dataclass(frozen=True)
class Variant:
    """The result with one choice changed. It has either all of its numbers or a `reason`."""

    choice: Choice
    """What was changed."""
    name: str
    """What it was changed to, such as "flat" or "lognormal"; or what was removed."""
    upper_limit: float | None = None
    upper_limit_error: float | None = None
    median: float | None = None
    interval: tuple[float, float] | None = None
    """The central 68% interval."""
    reason: str | None = None
    """Why this variant does not exist, or does not apply to the model."""


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(StudyResult):
    """The nominal result, and the result with each choice changed in turn."""

    method: Method
    cl: float
    parameter: Parameter
    variants: tuple[Variant, ...]
    """The first is the nominal one."""
    match: Match | None = None
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    empty_bins: EmptyBins | None = field(default=None, kw_only=True)
