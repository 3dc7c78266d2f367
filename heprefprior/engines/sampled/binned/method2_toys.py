"""What both ways to simulate Method 2's information share: toy counts, and products of scores.

Counts have the shape (bins, toys).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.formulas import LEAST_MEAN


def _poisson_quantiles(probability: Array, mean: Array) -> Array:
    """The counts at which the cdf reaches each probability, for common random numbers."""
    z = special.ndtri(probability)
    guess = mean + np.sqrt(mean) * z + (z * z - 1) / 6 * np.minimum(mean, 1)
    counts, p, mean = np.maximum(np.round(guess), 0).ravel(), probability.ravel(), mean.ravel()
    low = np.arange(counts.size)
    while (low := low[special.pdtr(counts[low], mean[low]) < p[low]]).size:
        counts[low] += 1
    high = np.flatnonzero(counts)
    while (high := high[special.pdtr(counts[high] - 1, mean[high]) >= p[high]]).size:
        counts[high] -= 1
        high = high[counts[high] > 0]
    return np.asarray(counts.reshape(probability.shape))


def informative_counts(uniforms: Array, mean: Array, slopes: Array) -> tuple[Array, Array]:
    """Counts and their importance weights. `uniforms` has one more row than there are bins, and
    `slopes` a first axis over the parameters of interest.

    Every other toy gets one more event, in a bin chosen by its information. Otherwise, where little
    is expected, the rare toys that carry all of the information would be missed.
    """
    counts, mean = _poisson_quantiles(uniforms[1:], mean), np.maximum(mean, LEAST_MEAN)
    shares = slopes**2 / mean
    shares = (shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    totals = shares.sum(axis=0)
    shares /= np.where(totals > 0, totals, 1)
    chosen = np.argmax(np.cumsum(shares, axis=0) >= uniforms[0], axis=0)
    boosted = np.flatnonzero((np.arange(totals.size) % 2 == 1) & (totals > 0))
    counts[chosen[boosted], boosted] += 1
    return counts, np.where(totals > 0, 2 / (1 + (shares * counts / mean).sum(axis=0)), 1.0)


class Simulated(NamedTuple):
    """The information at some values of σ, from all the work so far."""

    information: Array
    """With several parameters of interest, its determinant."""
    covariance: Array
    """Of its logarithm."""
    doubts: list[str]
    cost: float
    """Of the latest work, in draws of the sampler, roughly."""


def of_shape(covariance: Array, care: Array) -> float:
    """The mean variance of some values about their own mean. `care` weighs them."""
    weights = care**2 / (care**2).sum()
    return float(weights @ covariance.diagonal() - weights @ covariance @ weights)


def outer(first: Array, second: Array) -> Array:
    """The symmetric product of two scores, (parameters, ...), as (parameters, parameters, ...)."""
    return np.asarray((first[:, None] * second + second[:, None] * first) / 2)


class Directions:
    """Combinations of the parameters whose scores are uncorrelated, at each value.

    The information's determinant is the product of the information in these directions.
    """

    def __init__(self, products: Array) -> None:
        """Its mean over the last axis is the information, (values, parameters, parameters)."""
        mean = products.mean(axis=-1)
        units = np.sqrt(np.abs(np.einsum("vaa->va", mean)) + 1e-300)
        units /= np.exp(np.log(units).mean(axis=1, keepdims=True))
        self._axes = np.linalg.eigh(mean / units[:, None] / units[..., None])[1] / units[..., None]
        self.size = mean.shape[1]

    def __call__(self, products: Array) -> Array:
        """From (values, parameters, parameters, ...) to (values × directions, ...)."""
        return np.concatenate(np.einsum("vad,vbd,vab...->vd...", *[self._axes] * 2, products))

    def determinant(self, information: Array, covariance: Array) -> tuple[Array, Array]:
        """From the information in each direction and the covariance of its logarithm."""
        shape = (len(self._axes), self.size)
        return information.reshape(shape).prod(axis=1), covariance.reshape(shape * 2).sum((1, 3))
