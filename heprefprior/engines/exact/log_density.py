"""Posterior log densities in y = ln σ, as interpolants that cover all of their probability.

A coarse grid first finds all of a posterior, however narrow or many its modes.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from heprefprior._panels import NODES, Function, Panels, fit, sparing
from heprefprior._types import Array, Method
from heprefprior.engines.exact import method1, method2
from heprefprior.engines.exact.likelihood import CELLS_AT_ONCE, Experiments
from heprefprior.engines.exact.method2 import least_information
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Means

# σ is the total signal yield. No mode lies below a quarter of an event, and at 1e-16 events the
# density is a power of σ.
_LOW_NODES = np.array([-37.0, -28.0, -20.0, -14.0, -9.0, -6.0, -4.0])
_LINEAR = 1e-7  # the relative change of the density below the lowest node, if that can be bounded
_FIRST_EVEN_NODE = -2.5
# The density is a power of σ again this far above the scale of every bin, in e-folds.
_ASYMPTOTIC = 32.0
_HIGHEST = 200.0  # cubes of larger yields overflow

_TOLERANCE = 0.01
_LAPLACE_LIMIT = 3.0  # an error, in e-folds, that the grid can ignore
_MAX_BEND = 9.0  # three standard deviations between nodes, on a normal peak
_OVERSHOOT = 30.0  # how far below the depth asked for a region may end
_PANEL_WIDTH = 3.5  # at a peak, in e-folds of σ
_MAX_ROUNDS = 20
_QUARTERS = np.array([0.25, 0.5, 0.75])
_SMOOTH_WIDTH = 1.2  # in e-folds of σ: over so little, Method 2's prior is a low polynomial


@dataclass(frozen=True, eq=False)
class Grid:
    """A coarse table of the log densities in y, with a rough prior."""

    nodes: Array
    depth: Array
    """The least depth below the maximum between neighbours, (nodes − 1, experiments)."""

    def least_depth(self, starts: Array, stops: Array) -> Array:
        """(panels, experiments)."""
        first = np.clip(np.searchsorted(self.nodes, starts, "right") - 1, 0, self.nodes.size - 2)
        last = np.maximum(np.searchsorted(self.nodes, stops), first + 1)
        return np.array([self.depth[a:b].min(axis=0) for a, b in zip(first, last, strict=True)])

    def panels(self, depth: float) -> tuple[Array, Array]:
        """Panels that cover all above `depth`. They widen further down, and below one event."""
        least = self.depth.min(axis=1)
        faint = np.maximum(-self.nodes[1:], 0)
        widths = _PANEL_WIDTH * (1 + np.minimum(least, 30) / 40) * (1 + faint / 2)
        cost = np.append(0, np.cumsum(np.diff(self.nodes) / widths))
        changes = np.flatnonzero(np.diff(least < depth, prepend=False, append=False))
        edges = []
        for first, last in changes.reshape(-1, 2):
            count = max(int(np.ceil(cost[last] - cost[first])), 1)
            region = np.interp(np.linspace(cost[first], cost[last], count + 1), cost, self.nodes)
            region[[0, -1]] = self.nodes[[first, last]]
            edges.append(region)
        return np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])


def _rough_prior(bins: GammaBins, y: Array, method: Method) -> Array:
    """The log prior in y, within a few e-folds. It rises with y."""
    if method == "flat":
        return y
    parts = np.array_split(
        np.exp(y), min(y.size * bins.efficiency.size // CELLS_AT_ONCE + 1, y.size)
    )
    sums = [least_information(Means.at(bins, p)).reshape(p.size, -1).sum(axis=1) for p in parts]
    return np.asarray(np.log(np.concatenate(sums)) / 2)


def _lowest(experiments: Experiments) -> float:
    """The y below which the density is a power of σ.

    If no background can come near zero, the signal matters only in proportion to it.
    """
    pairs = experiments.pairs
    if ((pairs.background < 1e-30) | (pairs.background_shape < 4)).any():
        return float(_LOW_NODES[0])
    slopes = pairs.efficiency * (1 + 2 * (experiments.counts + 1) / pairs.background)
    return max(float(np.log(_LINEAR / experiments.total(slopes).max())), float(_LOW_NODES[0]))


def _laplace_error(experiments: Experiments) -> float:
    """A bound, in e-folds, on what Laplace's method does to a log likelihood."""
    pairs = experiments.pairs
    shapes = np.minimum(pairs.efficiency_shape, pairs.background_shape)
    return float(experiments.total((pairs.background > 0) / shapes).max())


def _first_nodes(experiments: Experiments) -> tuple[Array, float]:
    """Nodes over the whole line, and the y beyond which every bin's likelihood falls."""
    pairs, counts = experiments.pairs, experiments.counts
    log_efficiency = np.log(pairs.efficiency)
    peaks = np.log(counts[counts > 0]) - log_efficiency[counts > 0]
    falling = min(float(peaks.max(initial=0.0)), _HIGHEST - 1)
    scale = (np.log(counts + pairs.background + 10) - log_efficiency).max()
    last = min(scale + _ASYMPTOTIC, _HIGHEST)
    even = np.arange(_FIRST_EVEN_NODE, falling + 1)
    beyond = even[-1] + 2.0 ** np.arange(8)
    lowest = _lowest(experiments)
    low = np.append(lowest, _LOW_NODES[lowest + 1 < _LOW_NODES])
    return np.concatenate([low, even, beyond[beyond < last - 1], [last]]), falling


def coarse_grid(experiments: Experiments, method: Method, depth: float, order: int) -> Grid:
    """Refine wherever a density, or σ^order times it, may come within `depth` of its maximum.

    Between two nodes a peak can hide only below the tangents that rise into the interval.
    """
    new, falling = _first_nodes(experiments)
    y, prior = np.empty((2, 0))
    height, slope = np.empty((2, 0, experiments.size))
    doubt = _laplace_error(experiments)
    for _ in range(_MAX_ROUNDS):
        found, first = experiments.likelihood(new, None), y.size
        y = np.append(y, new)
        prior = np.append(prior, _rough_prior(experiments.bins, new, method))
        height, slope = np.vstack([height, found.log_probability]), np.vstack([slope, found.score])
        if doubt > _LAPLACE_LIMIT:  # then it serves only where the density is negligible anyway
            logs = [height + (prior + power * y)[:, None] for power in {0, order}]
            below = np.min([log.max(axis=0) - log for log in logs], axis=(0, 2))
            near = first + np.flatnonzero(below[first:] < depth + _OVERSHOOT + 2 * doubt)
            found = experiments.likelihood(y[near], np.full((near.size, 1), _TOLERANCE))
            height[near], slope[near] = found.log_probability, found.score
        rank = np.argsort(y)
        y, prior, height, slope = y[rank], prior[rank], height[rank], slope[rank]

        step = np.diff(y)[:, None]
        left, right = slope[:-1] * step, slope[1:] * step
        bend = np.abs(left - right) + np.abs(2 * np.diff(height, axis=0) - left - right)
        hidden = np.maximum(height[:-1] + np.maximum(left, 0), height[1:] - np.minimum(right, 0))
        hidden = np.where(y[:-1, None] >= falling, height[:-1], hidden)
        at_nodes, possible = np.full_like(height, np.inf), np.full_like(hidden, np.inf)
        for power in {0, order}:
            weight = (prior + power * y)[:, None]
            top = (height + weight).max(axis=0)
            at_nodes = np.minimum(at_nodes, top - height - weight)
            possible = np.minimum(possible, top - hidden - weight[1:])
        steep = np.maximum(at_nodes[:-1], at_nodes[1:]) > depth + _OVERSHOOT
        # A cliff matters only at the end of a region, not where another experiment needs nodes.
        steep &= np.maximum(at_nodes[:-1], at_nodes[1:]).min(axis=1, keepdims=True) > depth
        refine = np.asarray(((possible < depth) & ((bend > _MAX_BEND) | steep)).any(axis=1))
        if not refine.any():
            break
        new = (y[:-1][refine, None] + step[refine] * _QUARTERS).ravel()
    least = np.minimum(at_nodes[:-1], at_nodes[1:])
    return Grid(y, np.where(refine[:, None], np.clip(possible, 0, least), least))


@dataclass(frozen=True)
class Accuracy:
    """What is asked of a log density."""

    tolerance: float
    """The error allowed at the maximum. It grows with the depth below it."""
    loosest: float
    depth: float
    """How far below its maximum the density is followed."""
    order: int = 0
    """The same is asked of σ^order times the density."""

    def at(self, depth: Array) -> Array:
        """The error allowed at a depth below the maximum."""
        grown = self.tolerance * np.exp(0.8 * np.clip(depth - 2, 0, 50))
        return np.where(depth < self.depth, np.minimum(grown, self.loosest), 0.1)


def _log_density_function(
    experiments: Experiments, method: Method, grid: Grid, goal: Accuracy
) -> Function:
    if method == "method1":
        return partial(method1.log_posterior, experiments)
    prior = None
    if method == "method2":
        prior = fit(
            sparing(partial(method2.log_prior, experiments.bins), _SMOOTH_WIDTH),
            *grid.panels(goal.depth),
            lambda starts, stops: goal.at(grid.least_depth(starts, stops).min(axis=1)[:, None]),
        )

    def function(y: Array, tolerance: Array) -> tuple[Array, Array]:
        likelihood = experiments.likelihood(y, tolerance)
        value, error = (y[:, None], np.zeros(1)) if prior is None else prior(y)
        return likelihood.log_probability + value, likelihood.error + error

    return function


def _bridge_gaps(panels: Panels) -> Panels:
    """With straight lines, as uncertain as they are negligible, across the gaps between modes."""
    before = np.flatnonzero(panels.stops[:-1] < panels.starts[1:])
    left, right = panels.values[before, -1:], panels.values[before + 1, :1]
    values = left + (right - left) * (1 + NODES[:, None]) / 2
    errors = np.ones_like(values[:, 0])
    return panels.joined(Panels(panels.stops[before], panels.starts[before + 1], values, errors))


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Adjoining panels, each function with a maximum near zero, continued by power laws."""

    panels: Panels
    powers: Array
    """The slope below the panels, and minus that above them, (2, experiments)."""
    tail_errors: Array
    """The relative errors of the probabilities beyond the panels, (2, experiments)."""


def log_density(experiments: Experiments, method: Method, goal: Accuracy) -> LogDensity:
    limits = np.array(
        np.broadcast_arrays(experiments.lower_power(method), experiments.tail_index(method))
    )
    grid = coarse_grid(experiments, method, goal.depth, goal.order)
    panels = fit(
        _log_density_function(experiments, method, grid, goal),
        *grid.panels(goal.depth),
        lambda starts, stops: goal.at(grid.least_depth(starts, stops)),
    )
    values = panels.values - panels.values.max(axis=(0, 1))
    panels = _bridge_gaps(Panels(panels.starts, panels.stops, values, panels.errors))

    # Where the panels reach an asymptote, its power holds. Elsewhere next to nothing is left.
    spacing = (panels.stops - panels.starts)[[0, -1], None] * (NODES[2] - NODES[0]) / 2
    slopes = np.array([values[0, 2] - values[0, 0], values[-1, -3] - values[-1, -1]]) / spacing
    reached = np.array([[panels.starts[0] == grid.nodes[0]], [panels.stops[-1] == grid.nodes[-1]]])
    powers = np.where(reached & np.isfinite(limits), limits, np.maximum(slopes, 0.5))
    if not reached[1]:  # the moments that exist must exist for the continuation too
        powers[1] = np.maximum(powers[1], np.minimum(limits[1], 3))
    mismatch = np.where(reached, np.minimum(4 * np.abs(slopes / powers - 1), 1), 1)
    return LogDensity(panels, powers, mismatch + panels.errors[[0, -1]])
