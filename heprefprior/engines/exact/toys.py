"""Ensembles of experiments: the counts that gamma bins can give, and their posteriors' quantiles.

Counts are simulated for many bins. For one bin, all of them are listed.
"""

import numpy as np
from numpy.polynomial import chebyshev

from heprefprior._panels import (
    NODES,
    SIZE,
    TO_COEFFICIENTS,
    Panels,
    basis,
    fit,
    locate,
    nodes_between,
)
from heprefprior._types import Array, Method
from heprefprior.engines.exact.likelihood import Experiments
from heprefprior.engines.exact.log_density import Accuracy, log_density
from heprefprior.errors import ImproperPosteriorError
from heprefprior.model.count_sums import Span
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Means, bins_at, marginal

_ACCURACY = Accuracy(tolerance=1e-6, loosest=1e-2, depth=18.0)
_MAX_CHANGE = 8.0  # e-folds across an interval, whose exponential a polynomial still follows
_MAX_INTERVALS = 256  # in a panel
_BISECTIONS = 10
_NEWTON_STEPS = 3
_LARGEST = 1e300
_VALUES_AT_ONCE = 2**19

# From an interval's densities to the coefficients of their running integral, and to its total.
_TO_INTEGRAL = chebyshev.chebint(TO_COEFFICIENTS, lbnd=-1)
_WEIGHTS = _TO_INTEGRAL.sum(axis=0)
# What one batch of toys may hold. The first bounds its table, and the second its counts.
_MAX_PAIRS = 2**18
_MAX_COUNTS = 2**21
_MAX_TOYS = 2500

_MAX_TERMS = 2**16  # of a sum over counts; past that, neighbours are taken together
_DIRECT_COUNTS = 200  # past that, quantiles are interpolated in the logarithm of the count
_TOLERANCE = 1e-6
_PANEL_WIDTH = 2.0


def _intervals(panels: Panels, depth: float) -> Array:
    """The edges of intervals across which no density that matters changes much."""
    relevant = np.maximum(panels.values[:, :-1], panels.values[:, 1:]) > -depth
    slopes = np.abs(np.diff(panels.values, axis=1)) / np.diff(NODES)[:, None]
    pieces = np.ceil(2 * (slopes * relevant).max(axis=(1, 2)) / _MAX_CHANGE)
    ends = np.append(0, np.cumsum(np.clip(pieces, 2, _MAX_INTERVALS)))
    return np.interp(np.arange(ends[-1] + 1), ends, np.append(panels.starts, panels.stops[-1]))


def _invert(heights: Array, area: Array) -> Array:
    """Where in [−1, 1] the integral of each column of `heights`, (SIZE, ...), reaches `area`."""
    integral = np.tensordot(_TO_INTEGRAL, heights, axes=1)
    derivative = np.tensordot(TO_COEFFICIENTS, heights, axes=1)
    x = np.zeros_like(area)
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
        x += np.where(chebyshev.chebval(x, integral, tensor=False) < area, step, -step)
    for _ in range(_NEWTON_STEPS):
        excess = chebyshev.chebval(x, integral, tensor=False) - area
        slope = np.maximum(chebyshev.chebval(x, derivative, tensor=False), 1e-200)
        x -= np.clip(excess / slope, -step, step)
    return x


def _log_quantiles(
    edges: Array, log_heights: Array, powers: Array, probabilities: Array
) -> tuple[Array, Array, Array]:
    """The quantiles and the densities there, (probabilities, experiments), in y; and the
    probabilities of the lower tail, the intervals and the upper tail, (intervals + 2, experiments).
    """
    heights = np.exp(log_heights - log_heights.max(axis=(0, 1)))
    half = np.diff(edges) / 2
    tails = np.array([heights[0, 0], heights[-1, -1]]) / powers
    mass = np.vstack([tails[0], half[:, None] * (_WEIGHTS @ heights), tails[1]])
    total = mass.sum(axis=0)
    below = np.cumsum(mass, axis=0)[:-1]
    goal = probabilities[:, None] * total
    piece = (below[:, None] < goal).sum(axis=0)
    interval, column = np.clip(piece - 1, 0, half.size - 1), np.arange(total.size)
    chosen = np.moveaxis(heights[interval, :, column], -1, 0)
    x = _invert(chosen, (goal - below[interval, column]) / half[interval])
    height = chebyshev.chebval(x, np.tensordot(TO_COEFFICIENTS, chosen, axes=1), tensor=False)

    with np.errstate(divide="ignore", over="ignore"):
        under = edges[0] + np.log(goal / tails[0]) / powers[0]
        over = edges[-1] - np.log((total - goal) / tails[1]) / powers[1]
    beyond = [piece == 0, piece > half.size]
    y = np.select(beyond, [under, over], edges[interval] + half[interval] * (1 + x))
    height = np.select(beyond, [goal * powers[0], (total - goal) * powers[1]], height)
    return y, height / total, mass / total


def quantiles(
    bins: GammaBins, counts: Array, method: Method, probabilities: Array
) -> tuple[Array, Array]:
    """Posterior quantiles and their numerical errors, (experiments, probabilities) each.

    `counts` is (experiments, replications, bins). The marginal likelihoods of an experiment's
    replications are multiplied.
    """
    experiments = Experiments(bins, counts)
    smaller_tail = np.minimum(probabilities, 1 - probabilities)
    depth = _ACCURACY.depth - np.log(smaller_tail.min())
    goal = Accuracy(_ACCURACY.tolerance, _ACCURACY.loosest, depth)
    found = log_density(experiments, method, goal)
    panels = found.panels
    edges = _intervals(panels, depth)
    owner = locate(panels.starts, panels.stops, (edges[:-1] + edges[1:]) / 2)[0]
    x = 2 * (nodes_between(edges[:-1], edges[1:]) - panels.starts[owner, None])
    weights = basis((x / (panels.stops - panels.starts)[owner, None] - 1).ravel())
    errors = np.vstack([found.tail_errors[0], panels.errors[owner], found.tail_errors[1]])

    y, relative = np.empty((2, probabilities.size, experiments.size))
    step = max(_VALUES_AT_ONCE // (owner.size * SIZE), 1)
    for start in range(0, experiments.size, step):
        part = slice(start, start + step)
        log_heights = weights.reshape(-1, SIZE, SIZE) @ panels.values[owner, :, part]
        y[:, part], height, mass = _log_quantiles(
            edges, log_heights, found.powers[:, part], probabilities
        )
        relative[:, part] = ((mass * errors[:, part]).sum(axis=0) + 1e-9) / height
    with np.errstate(over="ignore"):
        values = np.exp(y.T - np.log(experiments.total_efficiency))
    if not (values < _LARGEST).all():
        raise ImproperPosteriorError(
            f"the {method} posterior is so nearly improper that its quantiles exceed {_LARGEST:g}. "
            "Use method1 or method2, or more signal Monte Carlo"
        )
    return values, values * relative.T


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
