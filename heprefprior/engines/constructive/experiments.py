"""One replica of an experiment, with its nuisance parameters averaged out as in Eq. (28)."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines import exact
from heprefprior.engines.exact.likelihood import Experiments
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.general.probe import Probe, not_finite, regularity
from heprefprior.model.binned import Model
from heprefprior.model.count_sums import Span
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.likelihood import Likelihood
from heprefprior.model.marginal import Means, marginal, signal_bins

BATCHES = 16
"""Independent repeats of everything that is random. Their scatter is the Monte Carlo error."""
NUISANCE_POINTS = (256, 1024, 4096, 16_384)
"""How many points of the nuisance priors a likelihood is averaged over, from first to last try."""
POLYNOMIAL = 0.3
"""The most that the quartic term of a smooth ln L may be of the quadratic one, within a window.
On average it may be a tenth of that."""

_WINDOW = 0.15
_STENCIL = np.linspace(-1, 1, 5)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL, increasing=True)).T
_COUNT_PANELS, _TOLERANCE = 3, 1e-9
_POINTS_AT_ONCE = 2**16
_PILOT_TOYS = 32
_NEGLIGIBLE = 1e-4  # the importance weight of a toy that may be left out if ln L is not finite
_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835  # between toys in the stream of random numbers


class Outcomes(NamedTuple):
    """What one replica can give at some σ, and its smooth ln L in a window around that σ."""

    probability: Array
    """(outcomes,). Each bin of a counting model has its own outcomes, which add up to 1."""
    polynomial: Array
    """The coefficients of u, u², u³ and u⁴, (outcomes, 4), where u = ±1 at the window's ends."""
    rounding: float = 0.0
    """Of ln L."""


class CountingExperiment:
    """Bins with gamma priors. All counts are listed with their probabilities, so none is drawn."""

    smooth = True
    accuracy = 2e-4
    """Of ln π. It is set by the few weights of `Span.rule` that are negative, and left out."""

    def __init__(self, model: Model, bins: GammaBins) -> None:
        self._model, self._all_bins, self.parameter = model, bins, model.parameter
        self._bins, used, self._total = signal_bins(bins)
        mean, shape = self._bins.background, self._bins.background_shape
        variance = 1 + mean + mean**2 / shape
        self.width = float((self._bins.efficiency**2 / variance).sum() ** -0.5 / self._total)
        excess = 0.0 if model.blind else (model.observed[used] - mean).sum()
        self.scale = self.width + max(float(excess), 0.0) / self._total
        self.draws = 0

    def window(self, value: float) -> float:
        """How far from σ a smooth ln L is likely to be a polynomial."""
        return _WINDOW * max(min(value, self.width), 1e-3 * value)

    def outcomes(self, value: float, window: float, size: int, clock: Clock) -> list[Outcomes]:
        values, parts = value + window * _STENCIL, []
        means, bins = Means.at(self._bins, self._total * values), self._bins.efficiency.size
        middle = means[2 * bins : 3 * bins]
        from_zero = Span.of(middle).from_zero
        for group in filter(np.size, map(np.flatnonzero, (from_zero, ~from_zero))):
            clock.check()
            counts, weights = Span.of(middle[group]).rule(_COUNT_PANELS)
            cells = bins * np.arange(values.size)[:, None] + np.repeat(group, counts.shape[1])
            found = marginal(means[cells.ravel()], np.tile(counts.ravel(), values.size), _TOLERANCE)
            heights, scores = (
                array.reshape(cells.shape) for array in (found.log_probability, found.score)
            )
            # Integrating the score avoids differences of ln p, and with them its rounding.
            slopes = (scores.T * window / values) @ _TO_POLYNOMIAL[:, :4]
            probability = np.maximum(weights.ravel(), 0) * np.exp(heights[2])
            parts.append(np.column_stack([probability, slopes / np.arange(1, 5)]))
        table = np.vstack(parts)
        self.draws += len(table)
        return [Outcomes(table[:, 0], table[:, 1:])] * BATCHES

    def observed(self, points: int, clock: Clock, y: Array) -> Array:
        """ln L of the observed data at y = ln σ, (1, y)."""
        data = Experiments(self._all_bins, self._model.observed[None, None])
        tolerance = np.full((y.size, 1), _TOLERANCE)
        return data.likelihood(y + np.log(self._total), tolerance).log_probability.T

    def landmarks(self) -> tuple[Array, float]:
        """Values of ln σ that miss no peak of the observed likelihood; and A, if it falls like
        σ^(−A)."""
        density = exact.density(self._all_bins, self._model.observed, "method2")
        return density.log_x, density.tail_index


class SimulatedExperiment:
    """A user's `Likelihood`. Each toy gets the same random numbers at every σ."""

    accuracy = 1e-4
    """Of ln π, from the grids on which the replicas' posteriors are integrated."""

    def __init__(self, likelihood: Likelihood, seed: int, precision: float) -> None:
        self._likelihood, self._seed, self._precision = likelihood, seed, precision
        self._probe, self.parameter = Probe(likelihood), likelihood._parameter
        self._nuisances, self.draws = cache(self._nuisance_points), 0
        kind = regularity(self._probe)
        self.smooth, self._edges = kind == "smooth", kind == "irregular"
        if self._edges and likelihood.priors:  # the average smooths an edge that they move
            points, weights = self._nuisances(NUISANCE_POINTS[-2], 0)
            averaged = partial(self._averaged, nuisances=points, weights=weights)
            self.smooth = regularity(self._probe, averaged) != "irregular"
        self.width, self.scale = self._probe.width, self._probe.scale
        if kind != "smooth":  # the likelihood may end at its maximum, and be wide only below it
            shifts = np.geomspace(1e-12, 1, 121)[:-1] * self._probe.best
            heights = self._probe._at_nominal(likelihood.observed, self._probe.best - shifts)
            within = shifts[heights > heights.max() - 1]
            self.width = max(self.width, float(within.max(initial=0.0)))

    def window(self, value: float) -> float:
        """How far from σ a smooth ln L is likely to be a polynomial. Where it is an average of
        edges, the window must hold many of them."""
        width = value if self._edges else self.width
        return _WINDOW * max(min(value, width), 1e-3 * value)

    def _nuisance_points(self, count: int, batch: int) -> tuple[Array, Array]:
        """Quasi-random points, (parameters, count), and their weights.

        They are spread wider than the priors, the more so the fewer the parameters, because the
        tails of a posterior come from those of the priors.
        """
        prior = self._probe.prior
        if not prior.size:
            return np.zeros((0, 1)), np.ones(1)
        from scipy.stats import qmc  # slow to load

        sobol = qmc.Sobol(prior.size, seed=np.random.default_rng([self._seed, 2, batch]))
        normal = special.ndtri(sobol.random(count).T + 2.0**-31)
        wider = normal * np.sqrt(1 + 2 / np.sqrt(prior.size))
        weights = special.softmax((normal**2 - wider**2).sum(axis=0) / 2)
        return prior.quantiles(np.minimum(special.ndtr(wider), 1 - 1e-15)), weights

    def _averaged(self, data: object, values: Array, nuisances: Array, weights: Array) -> Array:
        """ln of the weighted mean of L over the nuisance parameters, (values,)."""
        if values.size > (step := max(_POINTS_AT_ONCE // weights.size, 1)):
            parts = np.split(values, range(step, values.size, step))
            return np.concatenate([self._averaged(data, p, nuisances, weights) for p in parts])
        points = np.repeat(values, weights.size), np.tile(nuisances, values.size)
        if data is self._likelihood.observed:
            heights = self._probe.observed(*points)
        else:
            heights = self._likelihood._evaluate(data, *points)
        heights = np.where(heights < np.inf, heights, -np.inf)
        if weights.size == 1:
            return heights
        heights = heights.reshape(values.size, -1)
        top = np.maximum(heights.max(axis=1), -1e300)
        return np.asarray(top + np.log(np.exp(heights - top[:, None]) @ weights))

    def _toys(self, sources: Array, points: int, batch: int, clock: Clock) -> Iterator[object]:
        """A data set at each σ of `sources`."""
        nuisances, weights = self._nuisances(points, batch)
        stream = np.random.PCG64([self._seed, 1, batch])
        rng, start = np.random.Generator(stream), stream.state
        truths = nuisances.T[rng.choice(weights.size, sources.size, p=weights)]
        for index, (value, truth) in enumerate(zip(sources.tolist(), truths, strict=True), 1):
            clock.check()
            stream.state = start
            stream.advance(index * _STRIDE % 2**128)
            self.draws += 1
            yield self._likelihood._toy(value, truth, rng)

    def log_likelihoods(
        self, sources: Array, values: Array, points: int, batch: int, clock: Clock
    ) -> Iterator[Array]:
        """ln L at `values` of a toy from each σ of `sources`. A count is evaluated only once."""
        nuisances = self._nuisances(points, batch)
        of_count = cache(lambda count: self._averaged(count, values, *nuisances))
        for toy in self._toys(sources, points, batch, clock):
            whole = isinstance(toy, int | np.integer)
            yield of_count(toy) if whole else self._averaged(toy, values, *nuisances)

    def points_needed(self, value: float, window: float, clock: Clock) -> int:
        """Enough points to average over the nuisance parameters at this σ; 0 if none are.

        The noise of the average passes for information. Half of the points have about twice as
        much, and the difference between the two shows it.
        """
        values = value + window * _STENCIL
        for points in NUISANCE_POINTS if self.smooth else (32, *NUISANCE_POINTS):
            nuisances, weights = self._nuisances(points, 0)
            if weights.size == 1:
                return points
            sets = (nuisances, weights), (nuisances[:, : points // 2], weights[: points // 2])
            toys = self._toys(np.full(_PILOT_TOYS, value), points, 0, clock)
            heights = np.array([[self._averaged(t, values, *part) for part in sets] for t in toys])
            roots = np.nan_to_num(np.exp((heights - heights[:, :, 2:3]) / 2), posinf=0.0)
            whole, half = (roots @ _TO_POLYNOMIAL).swapaxes(0, 1)
            noise, size = ((half - whole) ** 2).sum(axis=0), (whole**2).sum(axis=0)
            rough = self.smooth and noise[4] > (POLYNOMIAL / 2) ** 2 * size[2]
            if noise[1] <= self._precision * size[1] and not rough:
                return points
        return 0

    def outcomes(self, value: float, window: float, size: int, clock: Clock) -> list[Outcomes]:
        """`size` toys in each batch; none if the nuisance parameters cannot be averaged out.

        Half of them come from a larger σ, with importance weights, so that the rare toys that carry
        the information are there even where little is expected.
        """
        sources, batches = np.array([value, value + self.width]), []
        values = np.append(value + window * _STENCIL, sources[1])
        points = self.points_needed(value, window, clock)
        for batch in range(BATCHES if points else 0):
            toys = self.log_likelihoods(np.tile(sources, size // 2), values, points, batch, clock)
            heights = np.array(list(toys))
            if not np.isfinite(heights[::2, 2]).all():
                raise not_finite(value)
            weights = np.nan_to_num(special.expit(heights[:, 2] - heights[:, -1]))
            kept = np.isfinite(heights[:, :-1]).all(axis=1) | (weights > _NEGLIGIBLE)
            heights, weights = heights[kept, :-1], weights[kept] / weights.sum()
            polynomial = (heights - heights[:, 2:3]) @ _TO_POLYNOMIAL[:, 1:]
            rounding = float(weights @ np.spacing(np.abs(heights[:, 2])))
            batches.append(Outcomes(weights, polynomial, rounding))
        return batches

    def observed(self, points: int, clock: Clock, y: Array) -> Array:
        """ln L of the observed data at y = ln σ, (batches, y); one row if there is no average."""
        rows = []
        for batch in range(BATCHES if self._probe.prior.size else 1):
            clock.check()
            nuisances = self._nuisances(points, batch)
            rows.append(self._averaged(self._likelihood.observed, np.exp(y), *nuisances))
        return np.array(rows)

    def landmarks(self) -> tuple[Array, float]:
        """As for a `CountingExperiment`."""
        near = np.geomspace(1e-10, 1, 40)
        best = max(self._probe.best, 1e-9 * self.scale)
        wide = np.log(self.scale) + np.append(np.linspace(-30, 40, 141), np.linspace(-3, 3, 200))
        values = np.union1d(wide, np.log(best) + np.concatenate([-near, [0], near]))
        return values, self._probe.decay().index


Experiment: TypeAlias = CountingExperiment | SimulatedExperiment
