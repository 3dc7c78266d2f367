"""How much better a signal explains the data than the background alone."""

from dataclasses import dataclass
from typing import Literal

from heprefprior._files import InputFile
from heprefprior._types import Array
from heprefprior.model.binned import Parameter
from heprefprior.results.study import StudyResult


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(StudyResult):
    """The Bayes factor B(σ) = p(n|σ)/p(n|0), with the nuisance parameters integrated out.

    Errors are numerical or Monte Carlo standard errors. If the background alone cannot give the
    data at all, ln B and the significance are infinite.
    """

    parameter: Parameter
    route: Literal["exact", "sampled"]
    value: float
    """The σ that `log_bayes_factor` is for."""
    log_bayes_factor: float
    log_bayes_factor_error: float
    significance: float
    """√(2 max ln B), in standard deviations. It is 0 for a deficit."""
    significance_error: float
    best_value: float
    """The σ at which B is largest."""
    values: Array
    """Rising values of σ from 0, for the curve."""
    log_bayes_factors: Array
    log_bayes_factor_errors: Array
    warnings: tuple[str, ...] = ()
    inputs: tuple[InputFile, ...] = ()
