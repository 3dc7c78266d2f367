"""The numbers that are quoted of a posterior, wherever it is printed or written."""

from dataclasses import dataclass

from heprefprior._checks import probability
from heprefprior.results.posterior import IntervalKind, Posterior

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
    interval_kind: IntervalKind
    interval: tuple[float, float]
    interval_errors: tuple[float, float]
    mean: float
    std: float
    mode: float
    mean_error: float
    std_error: float


def summarise(
    posterior: Posterior,
    cl: float = 0.95,
    interval_cl: float = INTERVAL_CL,
    kind: IntervalKind = "central",
) -> Summary:
    interval = posterior.interval(probability(interval_cl, "interval_cl"), kind)
    levels = [probability(cl, "cl"), 0.5, *posterior.cdf(interval)]
    errors = posterior.ppf_error(levels).tolist()
    return Summary(
        cl=cl,
        upper_limit=posterior.upper_limit(cl),
        upper_limit_error=errors[0],
        median=posterior.median(),
        median_error=errors[1],
        interval_cl=interval_cl,
        interval_kind=kind,
        interval=interval,
        interval_errors=(errors[2], errors[3]),
        mean=posterior.mean(),
        std=posterior.std(),
        mode=posterior.mode(),
        mean_error=posterior.mean_error(),
        std_error=posterior.std_error(),
    )
