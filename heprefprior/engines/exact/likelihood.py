"""The marginal likelihood Π p(nᵢ|σ) of one experiment or of many, with Eq. (28) for each bin."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from heprefprior._types import Array, Method
from heprefprior.errors import ImproperPosteriorError
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Marginal, Means, bins_at, laplace, marginal, signal_bins

CELLS_AT_ONCE = 2**15
"""A cell is one bin, with one count, at one σ. More are held only if one σ alone has more."""

# Shapes come from w²/v in single precision, so a sum that should be whole is off by this much.
_SHAPE_ROUNDING = 1e-6


class Experiments:
    """Experiments on the same bins, in units where σ is the total signal yield.

    All that is computed for a bin depends on the data only through its count. It is computed once
    for each distinct pair of bin and count, and an experiment is a sum over its pairs.
    """

    def __init__(self, bins: GammaBins, counts: Array) -> None:
        """`counts` is (experiments, replications, bins); replications share no nuisances."""
        self.bins, used, self.total_efficiency = signal_bins(bins)
        counts = counts[:, :, used]
        self.size, self.replications, width = counts.shape
        self.unexplained = counts[:, :, self.bins.background == 0].sum(axis=(1, 2))
        """The events in bins without background, (experiments,)."""

        by_bin = counts.reshape(-1, width).T
        order = np.argsort(by_bin, axis=1)
        ranked = np.take_along_axis(by_bin, order, axis=1)
        new = np.diff(ranked, axis=1, prepend=-1.0) > 0
        pair = np.empty_like(order)
        np.put_along_axis(pair, order, np.cumsum(new).reshape(new.shape) - 1, axis=1)
        of = np.nonzero(new)[0]
        self.counts = ranked[new]
        self.pairs = bins_at(self.bins, of)
        starts = np.arange(self.size + 1) * width * self.replications
        self._incidence = sparse.csr_array(
            (np.ones(pair.size), pair.T.ravel(), starts), shape=(self.size, of.size)
        )
        self._incidence.sum_duplicates()

    def total(self, table: Array) -> Array:
        """From a row per cell, (points × pairs, ...), to the sums, (points, experiments, ...)."""
        by_pair = table.reshape(-1, self.counts.size, *table.shape[1:]).swapaxes(0, 1)
        sums = self._incidence @ by_pair.reshape(self.counts.size, -1)
        return np.asarray(sums).reshape(self.size, *by_pair.shape[1:]).swapaxes(0, 1)

    def cells(self, log_values: Array) -> Iterator[tuple[slice, Means, Array]]:
        """The cells and their counts, for a few of the points at a time."""
        step = max(CELLS_AT_ONCE // max(self.counts.size, self.size), 1)
        for start in range(0, log_values.size, step):
            part = slice(start, start + step)
            values = np.exp(log_values[part])
            yield part, Means.at(self.pairs, values), np.tile(self.counts, values.size)

    def cell_tolerance(self, tolerance: Array) -> Array:
        """From (points, experiments) to (cells,). Few cells come near it, so bins add little."""
        share = max(100, self.bins.efficiency.size * self.replications / 10)
        return np.repeat(tolerance.min(axis=1) / share, self.counts.size)

    def likelihood(self, log_values: Array, tolerance: Array | None) -> Marginal:
        """Π p(nᵢ|σ) at ln σ, with arrays and tolerances of shape (points, experiments).

        Without a tolerance, it is Laplace's approximation.
        """
        sums = np.empty((3, log_values.size, self.size))
        for part, means, counts in self.cells(log_values):
            if tolerance is None:
                found = laplace(means, counts)
            else:
                found = marginal(means, counts, self.cell_tolerance(tolerance[part]))
            sums[:, part] = [
                self.total(t) for t in (found.log_probability, found.score, found.error)
            ]
        return Marginal(*sums)

    def lower_power(self, method: Method) -> Array:
        """Near zero, the posterior cdf goes like σ to this power, (experiments,)."""
        singular = method != "flat" and (self.bins.background == 0).any()
        return np.asarray(self.unexplained + (0.5 if singular else 1.0))

    def tail_index(self, method: Method) -> float:
        """At large σ, the posterior's tail probability falls like σ to minus this power."""
        shapes = float(self.bins.efficiency_shape.sum()) * self.replications
        if shapes < 4 and abs(shapes - round(shapes)) < _SHAPE_ROUNDING:
            shapes = round(shapes)
        if method != "flat":
            return float(shapes)
        if shapes <= 1:
            raise ImproperPosteriorError(
                "the flat-prior posterior is improper: the shapes of the signal efficiencies' "
                f"gamma priors add up to {shapes:g}, and it needs more than 1, that is, a signal "
                "known to better than 100%. Use method1 or method2, or more signal Monte Carlo"
            )
        return float(shapes - 1)
