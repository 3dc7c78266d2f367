"""The quantiles of a result over repeated experiments, and their errors."""

from typing import NamedTuple

import numpy as np
from scipy import special

from heprefprior._types import Array, Indices
from heprefprior.results.expected import BAND_SIGMAS
from heprefprior.results.posterior import Posterior
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.studies.ensemble import Ensemble

LEVELS: Array = special.ndtr(np.array(BAND_SIGMAS, dtype=np.float64))
_JUMP_REACH = 3  # errors of a level; a jump that is further from it is ruled out
_LEAST_CHANCE = 1 / 9  # three errors then reach across any jump that is not ruled out


class Bands(NamedTuple):
    """Of each of the `results`: (results, levels) each."""

    values: Array
    errors: Array


def probabilities(cl: float, signed: bool) -> Array:
    """The posterior quantiles that `results` needs."""
    outside = (1 - INTERVAL_CL) / 2
    upper, *lower = ((1 + cl) / 2, (1 - cl) / 2) if signed else (cl,)
    return np.array([upper, 0.5, outside, 1 - outside, *lower])


def limits(posterior: Posterior, cl: float) -> tuple[float, float, float | None, float | None]:
    """The upper limit and its error, and then the lower one and its error if there is one."""
    levels = probabilities(cl, posterior.parameter.signed)
    values, errors = posterior.ppf(levels).tolist(), posterior.ppf_error(levels).tolist()
    lower = (values[-1], errors[-1]) if posterior.parameter.signed else (None, None)
    return values[0], errors[0], *lower


def results(quantiles: Array) -> Array:
    """From (experiments, probabilities) to (results, experiments): the upper limit, the median,
    the half width and, for a signed parameter, the lower limit."""
    limit, median, low, high, *lower = quantiles.T
    return np.array([limit, median, (high - low) / 2, *lower])


def result_errors(errors: Array) -> Array:
    """The errors of `results`, from those of the quantiles."""
    limit, median, low, high, *lower = errors.T
    return np.array([limit, median, np.hypot(low, high) / 2, *lower])


def ranks(below: Array, levels: Array = LEVELS) -> Indices:
    """The first places at which the cumulative probability `below` reaches each level."""
    return np.minimum(np.searchsorted(below, levels * (1 - 1e-12)), below.size - 1)


def level_error(toys: int) -> Array:
    """The binomial error of the level at which a toy stands, (levels,)."""
    return np.sqrt(LEVELS * (1 - LEVELS) / toys)


def quantile_error(ranked: Array, below: Array, doubt: Array | float) -> Array:
    """The error of the `ranked` values at each level, if the level has the error `doubt`.

    It is `doubt` times their slope, measured over two errors on each side. Whole counts make them
    jump, and a jump near the level counts with the chance that the truth lies beyond it.
    """
    low, high = np.maximum(LEVELS - 2 * doubt, 0), np.minimum(LEVELS + 2 * doubt, 1)
    rise = ranked[ranks(below, high)] - ranked[ranks(below, low)]
    errors = rise * doubt / np.maximum(high - low, 1e-300)
    distance = np.abs(below[:-1] - LEVELS[:, None]) / (np.reshape(doubt, (-1, 1)) + 1e-300)
    chance = np.maximum(special.ndtr(-distance), _LEAST_CHANCE) * (distance < _JUMP_REACH)
    return np.asarray(np.maximum(errors, (np.diff(ranked) * np.sqrt(chance)).max(1, initial=0)))


def bands_of(found: Ensemble) -> Bands:
    """The least values that have each level's probability at or below them."""
    doubt = level_error(found.toys) if found.toys else found.granularity
    rows = []
    for values, errors in zip(results(found.values), result_errors(found.errors), strict=True):
        order = np.argsort(values, kind="stable")
        below = np.cumsum(found.weights[order])
        chosen = order[ranks(below)]
        own = errors[chosen]
        if found.route == "sampled":  # independent from toy to toy, so the scatter has most of it
            own = own / np.sqrt(found.toys * np.minimum(LEVELS, 1 - LEVELS) + 1)
        rows.append((values[chosen], np.hypot(quantile_error(values[order], below, doubt), own)))
    return Bands(*np.swapaxes(rows, 0, 1))
