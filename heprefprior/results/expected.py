"""What an experiment can expect to find, before it looks at its data."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from heprefprior._files import InputFile
from heprefprior._types import EmptyBins, Family, Match, Method
from heprefprior.model.binned import Parameter
from heprefprior.results.study import StudyResult
from heprefprior.results.tables import percent

Band: TypeAlias = tuple[float, float, float, float, float]
"""The quantiles of a result over repeated experiments: −2σ, −1σ, the median, +1σ, +2σ."""

Region: TypeAlias = tuple[tuple[float, float], ...]
"""The pieces of a highest-density region, each with its two ends."""

Nuisances: TypeAlias = Literal["prior", "data"]
"""What the toys draw their nuisance parameters from: the priors, or the posterior given data."""

NUISANCES: tuple[Nuisances, ...] = ("prior", "data")

BAND_SIGMAS: Band = (-2.0, -1.0, 0.0, 1.0, 2.0)


def limit_names(parameter: Parameter, cl: float) -> tuple[str, ...]:
    """What tables call the upper limit and, before it, a signed parameter's lower one."""
    if parameter.signed:
        return tuple(f"{end} end of central {percent(cl)} interval" for end in ("Lower", "Upper"))
    return (f"{percent(cl)} upper limit",)


def constraint_notes(nuisances: Nuisances, control_regions: tuple[str, ...]) -> list[str]:
    """What tables say of post-fit expectations. They say nothing of the others."""
    where = f" in {', '.join(control_regions)}" if control_regions else ""
    text = f"The expectations are post-fit: the data{where} constrain the nuisance parameters."
    return [text] if nuisances == "data" else []


@dataclass(frozen=True, repr=False)
class Expected(StudyResult):
    """Upper limits and measurements expected if the parameter of interest is `true_value`.

    Each band holds the −2σ, −1σ, median, +1σ and +2σ quantiles over repeated experiments. Its
    errors are standard errors, from the finite number of toys and from the numerics.
    """

    method: Method
    parameter: Parameter
    true_value: float
    cl: float
    """The credibility of the limits."""
    upper_limits: Band
    """For a signed parameter, of the upper end of the central interval that holds `cl`."""
    upper_limit_errors: Band
    estimates: Band
    """Of the posterior median."""
    estimate_errors: Band
    uncertainties: Band
    """Of half the width of the central 68% interval: the precision of a measurement."""
    uncertainty_errors: Band
    ensemble: Literal["toys", "sum", "asimov"]
    """Simulated experiments, a direct sum over the counts of one bin, or Asimov data."""
    route: Literal["exact", "sampled"]
    toys: int
    """Zero unless `ensemble` is "toys"."""
    seed: int
    match: Match | None = None
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    empty_bins: EmptyBins | None = field(default=None, kw_only=True)
    nuisances: Nuisances = field(default="prior", kw_only=True)
    """It is "data" if the toys' nuisance parameters are as the observed counts constrain them."""
    control_regions: tuple[str, ...] = field(default=(), kw_only=True)
    """The channels whose counts did that. Empty if all did, or none."""
    lower_limits: Band | None = field(default=None, kw_only=True)
    """Of the lower end of that interval, in rising order. None unless the parameter is signed."""
    lower_limit_errors: Band | None = field(default=None, kw_only=True)
    region: Region | None = field(default=None, kw_only=True)
    """For a signed parameter, the highest-density region at `cl` if the counts are their means."""

    @property
    def interval(self) -> tuple[float, float]:
        """The median expected limits. The lower one is zero unless the parameter is signed."""
        return self.lower_limits[2] if self.lower_limits else 0.0, self.upper_limit

    @property
    def upper_limit(self) -> float:
        """The median expected upper limit."""
        return self.upper_limits[2]

    @property
    def uncertainty(self) -> float:
        """The median expected half width of the central 68% interval."""
        return self.uncertainties[2]
