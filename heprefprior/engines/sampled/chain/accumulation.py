"""Running sums over the draws, in bounded memory however long the run is.

The sums are kept by unit. Draws of different units are independent, so the scatter between units is
the Monte Carlo error. All the chains of one family of the start are in one unit. Where chains do
not cross between modes, the scatter therefore includes the uncertainty of the modes' weights.
"""

from collections.abc import Callable

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.batches import Steps
from heprefprior.engines.sampled.chain.lattice import Lattice, Spread
from heprefprior.engines.sampled.chain.mixing import TRACKED, UNITS, Mixing
from heprefprior.engines.sampled.chain.moments import Products
from heprefprior.engines.sampled.chain.problem import LatestDraws, Weighting
from heprefprior.engines.sampled.chain.tempering import Start
from heprefprior.errors import SamplerError

MANY_CHAINS = 32
"""With fewer, the units are stretches of the chains, which must then mix."""

_POPULATIONS = 32
_STRETCHES = 48  # over all chains, per e-fold of their length
_KEPT_NUMBERS = 500_000
_KEPT_DRAWS = (1000, 10_000)
_KEPT_POINTS = (10_000, 50_000)
_CHECKED_LEVELS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


def deviations(masses: Array) -> tuple[Array, Array]:
    """From masses by unit and cell: the cdf at the cells' edges, and each unit's part in its
    error, (units, edges). The squares of those parts add up to the variance."""
    sums = np.zeros((len(masses), masses.shape[1] + 1))
    np.cumsum(masses, axis=1, out=sums[:, 1:])
    sums /= sums[:, -1].sum()
    cdf, shares = sums.sum(axis=0), sums[:, -1:].copy()
    sums -= shares * cdf
    if (independent := 1 - (shares**2).sum()) > 1e-9:
        return cdf, sums / np.sqrt(independent)
    return cdf, np.sqrt(cdf * np.abs(1 - cdf))[None]


class Histogram:
    """The sums along one parameter of interest, by `Weighting`."""

    def __init__(self, start: Start, axis: int) -> None:
        self.lattice = Lattice(start, axis)
        cells = self.lattice.log_centres.size
        self.by_unit = np.zeros((len(Weighting), UNITS, cells))
        self.by_population = np.zeros((len(Weighting), _POPULATIONS, cells))
        log_value = self.lattice.logs(start.heights[0])
        self._borders = np.quantile(log_value, _CHECKED_LEVELS)
        self._of_start = self._counted(log_value, start.families % UNITS, np.ones(log_value.size))
        self._of_chains = np.zeros_like(self._of_start)

    def add(
        self, spread: Spread, masses: Array, weights: Array, units: Indices, population: int
    ) -> None:
        """`weights` are the sampler's own, and `masses` include them."""
        cells = self.by_unit.shape[2]
        places = (units * cells + spread.cells).ravel()
        for weighting, mass in enumerate(masses):
            np.add.at(self.by_unit[weighting].reshape(-1), places, mass.ravel())
            total = np.bincount(spread.cells.ravel(), mass.ravel(), cells)
            self.by_population[weighting, population % _POPULATIONS] += total
        self._of_chains += self._counted(spread.log_value, units, weights)

    def _counted(self, log_value: Array, units: Indices, weights: Array) -> Array:
        cells = self._borders.size + 1
        places = units * cells + np.searchsorted(self._borders, log_value)
        return np.bincount(places, weights, UNITS * cells).reshape(UNITS, cells).astype(float)

    def agrees_with_start(self) -> bool:
        """Whether the chains are spread in σ as the tempered particles were."""
        (first, doubts), (second, errors) = map(deviations, (self._of_start, self._of_chains))
        variance = (doubts**2).sum(axis=0) + (errors**2).sum(axis=0)
        return bool((np.abs(first - second) <= 5 * np.sqrt(variance) + 1e-9).all())

    def quantiles(
        self, weighting: Weighting, levels: Array, log_factor: Callable[[Array], Array] | None
    ) -> Array:
        """Rough quantiles of the weighted draws, times a factor in σ."""
        mass = self.by_population[weighting].sum(axis=0)
        if log_factor is not None:
            logs = log_factor(np.exp(self.lattice.log_centres[mass > 0]))
            mass[mass > 0] *= np.exp(logs - logs.max())
        cdf = np.append(0, np.cumsum(mass)) / mass.sum()
        return np.exp(np.interp(levels, cdf, self.lattice.log_edges))


class Thinned:
    """Every `stride`-th step of the chains. The stride doubles when that becomes too many."""

    def __init__(self, limits: tuple[int, int]) -> None:
        self._limits, self._stride, self._steps = limits, 1, 0
        self._kept: list[Array] = []

    def add(self, rows: list[Array], chains: int) -> None:
        """The weights by `Weighting`, and then the parameters, each as (rows, draws)."""
        most = np.clip(_KEPT_NUMBERS // sum(map(len, rows)), *self._limits)
        for first in range(0, rows[0].shape[1], chains):
            if self._steps % self._stride == 0:
                self._kept.append(np.vstack([part[:, first : first + chains] for part in rows]))
                if len(self._kept) * chains > most and len(self._kept) > 1:
                    self._kept, self._stride = self._kept[::2], 2 * self._stride
            self._steps += 1

    def __call__(self, weighting: Weighting) -> tuple[Array, Array]:
        """The draws, (parameters, draws), and their weights."""
        rows = np.hstack(self._kept)
        return rows[len(Weighting) :], rows[weighting]


class Accumulator:
    def __init__(self, start: Start, sampler: str) -> None:
        self._sampler, self.mixing, self._worth = sampler, Mixing(start), 1.0
        self.draws = self.chains = self.divergences = self.steps = self.restarts = 0
        """`steps` are those since the last restart."""
        self.histograms = [Histogram(start, axis) for axis in range(len(start.joint.signed))]
        self.kept, self.points = Thinned(_KEPT_DRAWS), Thinned(_KEPT_POINTS)
        """Draws of all the parameters; and, from a joint that gives them, of those of interest."""
        self.products = Products(start.heights[0].values)

    def add(self, steps: Steps, families: Indices | None) -> tuple[LatestDraws, Array]:
        """`families` are the chains', if known. Also returns the draws' weights by `Weighting`."""
        count, self.chains, size = steps.points.shape
        points = np.ascontiguousarray(steps.points.transpose(2, 0, 1))
        if not self.draws:
            self._log_scale = steps.log_weights.max()
            if not np.isfinite(self._log_scale):
                raise SamplerError(f"sampler {self._sampler!r} returned only weights of zero")
        units = self._units(count, families)
        for axis, histogram in reversed(list(enumerate(self.histograms))):
            with np.errstate(all="ignore"):  # far lattice points overflow, and have no weight
                weights = self._worth * np.exp(steps.log_weights - self._log_scale).ravel()
                spread = histogram.lattice.spread(points.reshape(size, -1))
                masses = np.where(weights > 0, spread.weights * weights, 0)
                own = np.where(weights > 0, spread.own_weights * weights, 0)
            if not np.isfinite(masses.sum()):
                raise SamplerError(
                    f"sampler {self._sampler!r} returned points that the target rules out, "
                    "or weights that overflow"
                )
            histogram.add(spread, masses, weights, units, self.restarts)
            if len(self.histograms) > 1:
                self.products.add(axis, spread.values, masses, units)
        self.mixing.add(points)
        values, others = np.exp(spread.log_value)[None], spread.nuisances
        if len(spread.values):
            values = spread.values[:, 0]
            self.points.add([own, values], self.chains)
            others = np.vstack([values[1:], others])
        self.kept.add([own, values, spread.nuisances[: TRACKED - 1]], self.chains)
        self.draws, self.steps = self.draws + weights.size, self.steps + count
        self.divergences += steps.divergences
        return LatestDraws(values[0], others, weights, units), own

    def restart(self, shorter: float) -> None:
        """The next draws are from a new population, whose chains are `shorter` than the first's.

        They weigh that much more, so that all populations count alike.
        """
        self.mixing.restart()
        self.restarts, self.steps, self._worth = self.restarts + 1, 0, shorter

    def _units(self, count: int, families: Indices | None) -> Indices:
        chains = np.arange(self.chains) if families is None else families
        if self.chains >= MANY_CHAINS:
            return np.tile((chains + self.restarts * self.chains) % UNITS, count)
        stretch = np.log1p(self.steps + np.arange(count)) * _STRETCHES / self.chains
        return np.asarray(
            (stretch.astype(np.intp)[:, None] * self.chains + np.arange(self.chains)).ravel()
            % UNITS
        )
