"""Spreading each draw along σ, which removes most of the Monte Carlo noise of a limit.

Map σ to u in (0, 1). Through each draw, lay the lattice of points u + k/POINTS. Choosing one of
them in proportion to the sampled density would be a valid Gibbs step, so giving each that
probability as its weight is unbiased, for any spacing. Where σ is tightly tied to the nuisance
parameters, all the weight stays on the draw itself, and nothing is lost. A line on which they move
with σ serves just as well, as long as each of its points has that same line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.problem import Slices, Weighting

POINTS = 24
CELLS = 700

# Cells are even in STRETCH·asinh(t/STRETCH), t = logit(u): fine in the bulk, wide in the tails.
_STRETCH = 4.0
_REACH = 14.0
_WIDEST = 4.5  # with which the outermost edges are still far from overflowing
_MARGIN = 1e-15


@dataclass(frozen=True, eq=False)
class Lattice:
    """logit(u) = (ln σ − centre)/width, and a histogram's cells."""

    centre: float
    width: float

    @classmethod
    def around(cls, low: float, median: float, high: float) -> "Lattice":
        """From ln σ at 5%, 50% and 95%. The limit lands near u = 0.9, where points are dense."""
        return cls(median, min(max((high - median) / 2.2, (median - low) / 6, 1e-9), _WIDEST))

    @cached_property
    def log_edges(self) -> Array:
        even = np.linspace(-_REACH, _REACH, CELLS + 1)
        return self.centre + self.width * _STRETCH * np.sinh(even / _STRETCH)

    @cached_property
    def log_centres(self) -> Array:
        return (self.log_edges[:-1] + self.log_edges[1:]) / 2

    def spread(self, slices: Slices) -> tuple[Indices, Mapping[Weighting, Array]]:
        """The cell of each lattice point and its weights, (POINTS, draws)."""
        u = special.expit((np.log(slices.position) - self.centre) / self.width)
        offset = np.clip(u, _MARGIN, 1 - _MARGIN) * POINTS % 1
        u = np.clip((np.arange(POINTS)[:, None] + offset) / POINTS, _MARGIN, 1 - _MARGIN)
        log_position = self.centre + self.width * special.logit(u)
        value, log_density, weights = slices.along(np.exp(log_position))
        log_density = np.nan_to_num(log_density + log_position - np.log(u * (1 - u)), nan=-np.inf)
        t = np.nan_to_num((np.log(value) - self.centre) / self.width)
        share = np.exp(log_density - log_density.max(axis=0))
        share /= share.sum(axis=0)
        cells = (_STRETCH * np.arcsinh(t / _STRETCH) + _REACH) * (CELLS / (2 * _REACH))
        spread = {kind: np.where(share > 0, share * w, 0.0) for kind, w in weights.items()}
        return np.clip(cells, 0, CELLS - 1).astype(np.intp), spread
