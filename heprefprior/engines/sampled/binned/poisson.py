"""Poisson counts from given random numbers, on arrays of shape (bins, toys)."""

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.formulas import LEAST_MEAN


def quantiles(probability: Array, mean: Array) -> Array:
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
    counts, mean = quantiles(uniforms[1:], mean), np.maximum(mean, LEAST_MEAN)
    shares = slopes**2 / mean
    shares = (shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    totals = shares.sum(axis=0)
    shares /= np.where(totals > 0, totals, 1)
    chosen = np.argmax(np.cumsum(shares, axis=0) >= uniforms[0], axis=0)
    boosted = np.flatnonzero((np.arange(totals.size) % 2 == 1) & (totals > 0))
    counts[chosen[boosted], boosted] += 1
    return counts, np.where(totals > 0, 2 / (1 + (shares * counts / mean).sum(axis=0)), 1.0)
