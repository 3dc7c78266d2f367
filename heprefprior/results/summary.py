"""The numbers that are quoted of a posterior, wherever it is printed or written."""

from dataclasses import dataclass

from heprefprior._checks import probability
from heprefprior.results.posterior import Posterior

INTERVAL_CL = 0.68


@dataclass(frozen=True)
class Summary:
    """Errors are numerical or Monte Carlo standard errors."""

    cl: float
    upper_limit: float
    upper_limit_error: float
    median: float
    median_error: float
    interval_cl: float
    interval: tuple[float, float]
    """Central."""
    interval_errors: tuple[float, float]
    mean: float
    std: float
    mode: float


def summarise(posterior: Posterior, cl: float = 0.95) -> Summary:
    levels = [probability(cl, "cl"), 0.5, (1 - INTERVAL_CL) / 2, (1 + INTERVAL_CL) / 2]
    limit, median, low, high = posterior.ppf(levels).tolist()
    errors = posterior.ppf_error(levels).tolist()
    return Summary(
        cl=cl,
        upper_limit=limit,
        upper_limit_error=errors[0],
        median=median,
        median_error=errors[1],
        interval_cl=INTERVAL_CL,
        interval=(low, high),
        interval_errors=(errors[2], errors[3]),
        mean=posterior.mean(),
        std=posterior.std(),
        mode=posterior.mode(),
    )
