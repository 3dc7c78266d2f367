"""Posterior log densities in y = ln σ, as interpolants that cover all of their probability."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from heprefprior._panels import NODES, Function, Panels, fit, sparing
from heprefprior._types import Array, Method
from heprefprior.engines.exact import method1, method2
from heprefprior.engines.exact.grid import Grid, coarse_grid
from heprefprior.engines.exact.likelihood import Experiments

_SMOOTH_WIDTH = 1.2  # in e-folds of σ: over so little, Method 2's prior is a low polynomial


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
