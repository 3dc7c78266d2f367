"""Upper limits over a range of signal hypotheses."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from heprefprior._files import InputFile
from heprefprior._types import EmptyBins, Family, Match, Method
from heprefprior.model.binned import Parameter
from heprefprior.results.expected import Nuisances, Region
from heprefprior.results.study import StudyResult

_Limit: TypeAlias = tuple[float | None, float | None, tuple[float, ...], tuple[float, ...]]
"""The observed limit, its error, the expected band and its errors."""


@dataclass(frozen=True)
class ScanPoint:
    """The limits for one signal hypothesis, with their numerical or Monte Carlo errors.

    For a signed parameter, `observed` and `expected` are the upper end of the central interval.
    The fields after `theory` are None for any other parameter.
    """

    name: str
    """The mass as it was given, or the name of the patch."""
    coordinates: tuple[float | str, ...]
    """One for each of the scan's `coordinate_names`."""
    observed: float | None
    """None in a blind scan."""
    observed_error: float | None
    expected: tuple[float, ...]
    """The limit expected without signal, at −2σ, −1σ, the median, +1σ and +2σ."""
    expected_errors: tuple[float, ...]
    theory: float | None = None
    observed_lower: float | None = None
    """The lower end of the central interval."""
    observed_lower_error: float | None = None
    expected_lower: tuple[float, ...] | None = None
    """Its five quantiles, in rising order."""
    expected_lower_errors: tuple[float, ...] | None = None
    observed_region: Region | None = None
    """The highest-density region."""
    expected_region: Region | None = None
    """The same if the counts are their means."""

    def _limits(self) -> dict[str, _Limit]:
        upper = {"upper": (self.observed, self.observed_error, self.expected, self.expected_errors)}
        if not (self.expected_lower and self.expected_lower_errors):
            return upper
        observed = self.observed_lower, self.observed_lower_error
        return {"lower": (*observed, self.expected_lower, self.expected_lower_errors)} | upper

    def _regions(self) -> dict[str, Region]:
        regions = {"observed": self.observed_region, "expected": self.expected_region}
        return {kind: region for kind, region in regions.items() if region}


@dataclass(frozen=True)
class Crossing:
    """Where a limit meets the theory curve."""

    limit: Literal["observed", "expected"]
    coordinate: float
    excluded: Literal["below", "above"]
    """The side of `coordinate` on which the limit is under the theory curve."""


@dataclass(frozen=True, eq=False, repr=False)
class Scan(StudyResult):
    """Observed and expected upper limits, one point per signal hypothesis."""

    method: Method
    cl: float
    parameter: Parameter
    coordinate_names: tuple[str, ...]
    """What the coordinates are: ("mass",), or the labels of a patch set."""
    points: tuple[ScanPoint, ...]
    """In the order of their coordinates."""
    axis: int | None
    """Which coordinate the points lie along; None unless a single, numerical one varies."""
    toys: int
    """Per point. Zero unless `ensemble` is "toys"."""
    ensemble: Literal["toys", "sum", "asimov"]
    """Where the expected limits come from, as in `Expected`. A warning names any exception."""
    theory: tuple[tuple[float, float], ...] = ()
    """The theory curve along the axis, as (coordinate, value)."""
    crossings: tuple[Crossing, ...] = ()
    match: Match | None = None
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    empty_bins: EmptyBins | None = field(default=None, kw_only=True)
    nuisances: Nuisances = field(default="prior", kw_only=True)
    """Of the expected limits, as in `Expected`."""
    control_regions: tuple[str, ...] = field(default=(), kw_only=True)
