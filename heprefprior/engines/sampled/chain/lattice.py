"""Spreading each draw along σ, which removes most of the Monte Carlo noise of a limit.

Map σ's coordinate to v in (0, 1). Through each draw, lay the lattice of points v + k/points.
Choosing one of them in proportion to the sampled density would be a valid Gibbs step, so giving
each that probability as its weight is unbiased, for any spacing. Where σ is tightly tied to the
other coordinates, all the weight stays on the draw itself, and nothing is lost.
"""

from typing import NamedTuple

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.problem import Heights
from heprefprior.engines.sampled.chain.tempering import Start

CELLS = 700
"""Of the histogram in ln σ or, for a signed parameter, in the ln z of a `LineDensity`."""

# On a sheared line each point needs its own yields, so there are fewer.
_POINTS, _SHEARED_POINTS = 16, 7
_MANY_PARAMETERS = 4  # of interest, from which each gets fewer too
# Fine cells are even in STRETCH·asinh(x/STRETCH), where x is ln σ in widths from the median.
_STRETCH, _REACH, _FINE_CELLS = 4.0, 14.0, 2**14
_WIDEST = 4.5  # with which the outermost edges are still far from overflowing
_BY_PARTICLES = 0.3  # the share of the cells that follow the particles, to resolve narrow modes
_MARGIN = 1e-12


class Spread(NamedTuple):
    """Draws with their lattice points. The first point is the draw itself."""

    cells: Indices
    """(points, draws)."""
    weights: Array
    """(weightings, points, draws)."""
    values: Array
    """(parameters of interest, points, draws), if the joint gives them."""
    log_value: Array
    """Of the draws themselves, like the next two."""
    own_weights: Array
    nuisances: Array


class Lattice:
    """The lines through the draws, and the cells of the histogram, as suits a start."""

    def __init__(self, start: Start, axis: int) -> None:
        self._joint, self._stage, self._axis = start.joint, start.stage, axis
        heights = start.heights[0]
        self.line: tuple[float, float] | None = None
        """For a signed parameter, the centre and the width of its `LineDensity`."""
        if start.joint.signed[axis]:
            low, centre, high = np.quantile(heights.values[axis], [0.05, 0.5, 0.95]).tolist()
            self.line = centre, max((high - low) / 2, 1e-300)
        low, self._centre, high = np.quantile(start.particles[axis], [0.25, 0.65, 0.9])
        self._width = max(0.65 * (high - low), 1e-300)
        self._log_scales = np.max(heights.log_weights, axis=1, initial=-700)[:, None, None]

        quantiles = np.quantile(self.logs(heights), np.linspace(0, 1, 41))
        low, self._median, high = quantiles[[2, 20, 38]]
        self._log_width = min(
            max((high - self._median) / 2.5, (self._median - low) / 6, 1e-9), _WIDEST
        )
        even = np.linspace(-_REACH, _REACH, _FINE_CELLS + 1)
        fine = self._median + self._log_width * _STRETCH * np.sinh(even / _STRETCH)
        below = np.interp(fine, quantiles, np.linspace(0, 1, 41))
        measure = _BY_PARTICLES * below + (1 - _BY_PARTICLES) * np.linspace(0, 1, fine.size)
        edges = np.unique(np.searchsorted(measure, np.linspace(0, 1 - 1e-12, CELLS + 1)))
        self._cell_of_fine = np.repeat(np.arange(edges.size - 1), np.diff(edges))
        self.log_edges: Array = fine[edges]
        self.log_centres: Array = (self.log_edges[:-1] + self.log_edges[1:]) / 2

    def logs(self, heights: Heights) -> Array:
        """Where points are along the histogram."""
        if self.line is not None:
            return np.asarray(
                np.arcsinh((heights.values[self._axis] - self.line[0]) / self.line[1])
            )
        return np.log(heights.values[self._axis]) if len(heights.values) else heights.log_value

    def value(self, logs: Array) -> Array:
        """The parameter at places along the histogram."""
        return np.exp(logs) if self.line is None else self.line[0] + self.line[1] * np.sinh(logs)

    def spread(self, points: Array) -> Spread:
        """For draws of the shape (coordinates, draws)."""
        costly = self._stage.shear.any() or len(self._joint.signed) >= _MANY_PARAMETERS
        count = _SHEARED_POINTS if costly else _POINTS
        own = (points[self._axis] - self._centre) / self._width
        signed = own / np.hypot(1, own) + 2 / count * np.arange(count)[:, None]  # 2v − 1
        signed -= 2 * (signed > 1)
        stretch = 1 / np.maximum(1 - signed * signed, _MARGIN)
        firsts = self._centre + self._width * signed * np.sqrt(stretch)
        firsts[0], stretch[0] = points[self._axis], 1 + own * own
        heights, nuisances = self._joint.along(self._stage, points, firsts, self._axis)

        share = np.exp(heights.log_density - heights.log_density.max(axis=0))
        share *= stretch * np.sqrt(stretch)
        share /= share.sum(axis=0)
        log_value = self.logs(heights)
        log_value = np.where(share > 0, log_value, log_value[0])
        weights = np.exp(heights.log_weights - self._stage.flattening(log_value) - self._log_scales)
        x = (log_value - self._median) * (1 / (self._log_width * _STRETCH))
        fine = (_STRETCH * np.arcsinh(x) + _REACH) * (_FINE_CELLS / (2 * _REACH))
        cells = self._cell_of_fine.take(fine.astype(np.intp), mode="clip")
        spread = np.where(share == 0, 0.0, share * weights)
        return Spread(cells, spread, heights.values, log_value[0], weights[:, 0], nuisances)
