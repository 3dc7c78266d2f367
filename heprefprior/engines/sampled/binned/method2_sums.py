"""Method 2's information from sums over the prior, for a model that its data constrain little.

The score of the marginalised model is the mean of ∂σ ln p(n|σ, θ) over points θ of the prior, each
weighted by p(n|σ, θ). That sees every mode of a toy's posterior. The points, and the toys too, lie
on randomly shifted lattices, which in a few dimensions leave far less noise than random points do.
Each toy gets two independent sums, whose product is free of the upward bias of a square.
"""

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.formulas import LEAST_MEAN
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.method2_toys import (
    Directions,
    Simulated,
    informative_counts,
    outer,
)
from heprefprior.engines.sampled.budget import Clock
from heprefprior.model.compiled.lanes import WIDTH, exp, rows, scratch_rows, spread, where
from heprefprior.model.compiled.launch import Launcher, Share, aligned, in_parallel
from heprefprior.model.compiled.yields import Rates, Value

_MOST_PARAMETERS, _MOST_BINS = 16, 24
_SIZES = ((256, 256), (1024, 128), (4096, 64), (16384, 32))  # points of a sum, and toys for it
_MOST_ENTRIES = 100_000  # points times bins and parameters
_REPLICAS = 24  # independent lattices, whose scatter is the error
# The sums resolve the toys' posteriors if, as fractions of I, their noise is below this, and if
# toys with fewer effective points than that make up less than the last.
_NOISE, _LEAST_POINTS, _UNRESOLVED = 0.05, 6.0, 0.03
_PAIRS_PER_DRAW = 3000
_LEAST_LOG_WEIGHT = -300.0
_PRIMES = [n for n in range(2, 200) if all(n % k for k in range(2, n))]


class PriorSums:
    """The information at some values of σ."""

    def __init__(
        self, compiled: Compiled, values: Array, size: tuple[int, int], rng: np.random.Generator
    ) -> None:
        self._compiled, self._values, self._rng = compiled, values, rng
        self._points, self._toys = size
        self._batches: list[Array] = []

    @classmethod
    def if_resolved(
        cls, compiled: Compiled, values: Array, rng: np.random.Generator
    ) -> "PriorSums | None":
        """With the fewest points that resolve the toys' posteriors, if any number does."""
        parameters, bins = compiled.prior.size, compiled.yields.size
        if parameters > _MOST_PARAMETERS or bins > _MOST_BINS:
            return None
        for points, toys in _SIZES:
            if points * (bins + parameters) > _MOST_ENTRIES:
                break
            trial = cls(compiled, values[[0, len(values) // 2, -1]], (points, 64), rng)
            found = trial._replicas(4)
            information, noise, unresolved = Directions(found[..., 0, :])(found).mean(axis=2).T
            if ((noise < _NOISE * information) & (unresolved < _UNRESOLVED * information)).all():
                return cls(compiled, values, (points, toys), rng)
        return None

    def refine(self, clock: Clock) -> Simulated:
        clock.check()
        self._batches.append(self._replicas(_REPLICAS)[..., 0, :])
        products = np.concatenate(self._batches, axis=-1)
        found = (directions := Directions(products))(products)
        noise = found.std(axis=1) / np.sqrt(found.shape[1])
        information = np.maximum(found.mean(axis=1), np.maximum(noise, 1e-300))
        doubts = (
            ["Method 2's prior rests on too few toys"] if (noise > 0.3 * information).any() else []
        )
        pairs = _REPLICAS * self._toys * 2 * self._points * len(self._values)
        covariance = np.cov(found / information[:, None]) / found.shape[1]
        return Simulated(
            *directions.determinant(information, covariance), doubts, pairs / _PAIRS_PER_DRAW
        )

    def _lattices(self, count: int, size: int, extra: int) -> tuple[Rates, Array, Array]:
        """`count` lattices over the prior, end to end: their rates, their log weights, and `extra`
        more rows of uniform numbers. They are wider than the prior, to serve toys in its tails."""
        prior = self._compiled.prior
        steps = np.sqrt(_PRIMES[: prior.size + extra])[:, None, None] * np.arange(size)
        levels = (steps + self._rng.random((len(steps), count, 1))).reshape(
            len(steps), count * size
        )
        levels = np.clip(levels - np.floor(levels), 1e-12, 1 - 1e-12)
        widening = 1 + 0.8 * max(prior.size, 1) ** -0.75
        scores = widening * special.ndtri(levels[: prior.size])
        log_weights = (scores**2).sum(axis=0) * (widening**-2 - 1) / 2
        values = prior.quantiles(np.clip(special.ndtr(scores), 1e-15, 1 - 1e-15))
        return self._compiled.rates(values), log_weights, levels[prior.size :]

    def _replicas(self, count: int) -> Array:
        """I, the noise of the sums and the unresolved part of I,
        (values, parameters, parameters, 3, replicas)."""
        bins = self._compiled.yields.size
        rates, log_weights, _ = self._lattices(2 * count, self._points, 0)
        truths, log_toy_weights, uniforms = self._lattices(count, self._toys, bins + 1)
        size = rates.powers.shape[1]
        launch = Launcher(_sums, [size])

        def at(value: Value) -> Array:
            mean, slope = _means(truths, value)
            counts, weights = informative_counts(uniforms[::-1], mean, slope)
            weights *= np.exp(log_toy_weights)
            perfect = (special.xlogy(counts, counts) - counts).sum(axis=0)
            mean, slope = _means(rates, value)
            mean += LEAST_MEAN
            scores = np.concatenate([slope / mean, -slope.sum(axis=1, keepdims=True)], axis=1)
            terms = np.vstack([np.log(mean), log_weights - mean.sum(0), *scores])
            found, toys = aligned(2 * (2 + size), weights.size), np.vstack([counts, perfect])
            work = 10 * self._points * (size * bins + 5)
            launch(terms, toys, self._toys, self._points, found, columns=weights.size, terms=work)

            sums = found.reshape(2, 2 + size, -1)
            totals, squares, scored = sums[:, 0] + 1e-150, sums[:, 1], sums[:, 2:]
            first, second = scored / totals[:, None]
            middle, joint = (first + second) / 2, scored.sum(axis=0) / totals.sum(axis=0)
            # A ratio of sums is biased by one over their size. The jackknife removes that.
            squared = outer(first, second) + 4 * outer(middle, joint - middle)
            few = (totals**2 < _LEAST_POINTS * squares).any(axis=0) | (squares == 0).any(axis=0)
            noise = outer(first - second, first - second) / 2
            parts = np.stack([squared, noise, few * outer(middle, middle)], axis=2) * weights
            by_replica = parts.reshape(size, size, 3, count, self._toys).sum(axis=-1)
            return np.asarray(by_replica / weights.sum() * count)

        return np.array(in_parallel(at, list(self._values)))


def _means(rates: Rates, value: Value) -> tuple[Array, Array]:
    """ν and each ∂ν/∂σ. As a model of the counts, a negative mean can only stand for zero."""
    mean = rates.expected(value)
    slopes = [rates.slope(value, mean, k) * (mean > 0) for k in range(rates.powers.shape[1])]
    return np.maximum(mean, 0), np.array(slopes)


def _sums(
    terms: Array, toys: Array, toys_each: int, points_each: int, found: Array, share: Share
) -> None:
    """An entry point. For each toy and each of its two lattices: Σw, Σw², and each Σw·score.

    `terms` has ln ν by bin and what ln w has beside that; then likewise (∂ν/∂σ)/ν for each score.
    `toys` has the counts, and then the log-likelihood of a perfect fit.
    """
    bins, size, scored = toys.shape[0] - 1, share.starts[1], scratch_rows(share.scratch, 0)
    for column in range(share.first, share.last, WIDTH):
        counts, sums = rows(toys, 0, column), rows(found, 0, column)
        for half in range(2):
            total = squares = spread(0.0)
            for k in range(size):
                scored[k] = 0.0
            start = (2 * (column // toys_each) + half) * points_each
            for point in range(start, start + points_each):
                log_weight = terms[bins, point] - counts[bins]
                for at in range(bins):
                    log_weight += counts[at] * terms[at, point]
                weight = where(log_weight > _LEAST_LOG_WEIGHT, exp(log_weight), 0.0)
                total, squares = total + weight, squares + weight * weight
                for k in range(size):
                    row = (1 + k) * (bins + 1)
                    score = spread(terms[row + bins, point])
                    for at in range(bins):
                        score += counts[at] * terms[row + at, point]
                    scored[k] += weight * score
            sums[(2 + size) * half], sums[(2 + size) * half + 1] = total, squares
            for k in range(size):
                sums[(2 + size) * half + 2 + k] = scored[k]
