"""How often upper limits and intervals contain the true value."""

from dataclasses import dataclass, field
from typing import Literal

from heprefprior._files import InputFile
from heprefprior._types import EmptyBins, Family, Match, Method
from heprefprior.model.binned import Parameter
from heprefprior.results.study import StudyResult


@dataclass(frozen=True, repr=False)
class Coverage(StudyResult):
    """Frequentist coverage at `true_value`, averaged over the priors of the nuisance parameters.

    The coverages, their errors and `toys` have one entry for each number of `replications`.
    """

    method: Method
    parameter: Parameter
    true_value: float
    cl: float
    """The credibility of the upper limits."""
    interval_cl: float
    """The credibility of the central intervals."""
    replications: tuple[int, ...]
    """How many repetitions of the experiment went into each posterior."""
    upper_limit_coverage: tuple[float, ...]
    upper_limit_coverage_errors: tuple[float, ...]
    """Binomial standard errors; for a direct sum, its numerical error."""
    interval_coverage: tuple[float, ...]
    interval_coverage_errors: tuple[float, ...]
    toys: tuple[int, ...]
    """Zero where the coverage is a direct sum over the counts of one bin."""
    route: Literal["exact", "sampled"]
    seed: int
    match: Match | None = None
    family: Family | None = None
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
    empty_bins: EmptyBins | None = field(default=None, kw_only=True)
