"""The counts that gamma bins can give: simulated for many bins, and all of them for one."""

import numpy as np

from heprefprior._panels import SIZE, fit
from heprefprior._types import Array, Method
from heprefprior.engines.exact.toy_quantiles import quantiles
from heprefprior.model.count_sums import Span
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Means, bins_at, marginal

# What one batch of toys may hold. The first bounds its table, and the second its counts.
_MAX_PAIRS = 2**18
_MAX_COUNTS = 2**21
_MAX_TOYS = 2500

_MAX_TERMS = 2**16  # of a sum over counts; past that, neighbours are taken together
_DIRECT_COUNTS = 200  # past that, quantiles are interpolated in the logarithm of the count
_TOLERANCE = 1e-6
_PANEL_WIDTH = 2.0


def simulate(
    bins: GammaBins, value: float, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Counts, (*shape, bins), each with its own efficiency and background from their priors."""

    def drawn(means: Array, shapes: Array) -> Array:
        known = np.isinf(shapes)
        finite = np.where(known, 1.0, shapes)
        factors = rng.standard_gamma(finite, (*shape, means.size)) / finite
        return means * np.where(known, 1.0, factors)

    mean = drawn(bins.background, bins.background_shape)
    if value > 0:
        mean += drawn(value * bins.efficiency, bins.efficiency_shape)
    return rng.poisson(mean).astype(np.float64)


def toys_at_once(bins: GammaBins, value: float, replications: int) -> int:
    """How many toys can share one table of distinct pairs of bin and count."""
    distinct = 6 * np.sqrt(Means.at(bins, np.array([value])).variance) + 2
    toys = max(min(_MAX_TOYS, _MAX_COUNTS // (distinct.size * replications)), 1)
    while toys > 1 and np.minimum(distinct, toys * replications).sum() > _MAX_PAIRS:
        toys = toys * 3 // 4
    return toys


def all_counts(
    bins: GammaBins, value: float, method: Method, probabilities: Array
) -> tuple[Array, float, Array, Array]:
    """Every outcome of a model with signal in one bin only.

    Returns their probabilities, (outcomes,); the largest probability of an outcome that stands
    for several counts; and the posterior quantiles and their errors, (outcomes, probabilities).
    """
    one = bins_at(bins, bins.efficiency > 0)
    means = Means.at(one, np.array([value]))
    span = Span.of(means)
    low, high = np.floor(span.low[0]), np.ceil(span.high[0]) + 1
    edges = np.arange(low, min(high, low + _MAX_TERMS) + 1)
    if edges[-1] < high:
        edge = span.edge[0]
        growth = np.linspace(0, np.log1p((high - low) / edge), _MAX_TERMS)
        edges = np.unique(np.round(low + edge * np.expm1(growth)))
    widths = np.diff(edges)
    counts = edges[:-1] + (widths - 1) / 2
    found = marginal(means[np.zeros(counts.size, np.intp)], counts, 1e-10)
    weights = widths * np.exp(found.log_probability)
    weights /= weights.sum()
    granularity = float(weights[widths > 1].max(initial=0))
    if counts.size <= _DIRECT_COUNTS:
        return weights, granularity, *quantiles(one, counts[:, None, None], method, probabilities)

    def function(points: Array, tolerance: Array) -> tuple[Array, Array]:
        parts = np.expm1(points).clip(0).reshape(-1, SIZE, 1, 1)
        values, errors = np.hstack([quantiles(one, p, method, probabilities) for p in parts])
        return np.log(values), errors / values

    first, last = np.log1p([low, high])
    ends = np.linspace(first, last, int((last - first) / _PANEL_WIDTH) + 2)
    panels = fit(function, ends[:-1], ends[1:], lambda a, b: np.full((a.size, 1), _TOLERANCE))
    log_values, errors = panels(np.log1p(counts))
    return weights, granularity, np.exp(log_values), np.exp(log_values) * errors
