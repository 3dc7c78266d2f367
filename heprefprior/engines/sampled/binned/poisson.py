"""Poisson quantiles, on arrays of shape (..., bins, draws)."""

import numpy as np
from scipy import special

from heprefprior._types import Array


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
