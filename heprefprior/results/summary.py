"""The numbers that are quoted of a posterior, wherever it is printed or written."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heprefprior._checks import probability
from heprefprior.results.density import LineDensity
from heprefprior.results.joint import JointPosterior, marginals
from heprefprior.results.posterior import IntervalKind, Posterior
from heprefprior.results.region import end_errors

INTERVAL_CL = 0.68


@dataclass(frozen=True)
class Interval:
    """A two-sided interval, or one piece of a highest-density region."""

    cl: float
    kind: str
    ends: tuple[float, float]
    errors: tuple[float, float]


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
    intervals: tuple[Interval, ...] = ()
    """What is quoted of a signed parameter, at `interval_cl` and at `cl`."""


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
        intervals=_two_sided(posterior, {interval_cl, cl}, kind),
    )


def _two_sided(
    posterior: Posterior, levels: set[float], kind: IntervalKind
) -> tuple[Interval, ...]:
    if not isinstance(density := posterior._density, LineDensity):
        return ()
    found = []
    for cl in sorted(levels):
        ends = posterior.interval(cl, kind)
        found.append(Interval(cl, kind, ends, tuple(posterior.ppf_error(posterior.cdf(ends)))))
    for cl in sorted(levels):
        pieces = posterior.region(cl)
        errors = map(tuple, end_errors(density, np.array(pieces)))
        found += (Interval(cl, "highest-density", *own) for own in zip(pieces, errors, strict=True))
    return tuple(found)


def summaries(result: Posterior | JointPosterior, *levels: Any, **named: Any) -> dict[str, Summary]:
    """Of each parameter of interest, by name. The levels are those of `summarise`."""
    return {own.parameter.name: summarise(own, *levels, **named) for own in marginals(result)}
