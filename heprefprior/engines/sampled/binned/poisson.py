"""The Poisson likelihood of many bins, on arrays of shape (..., bins, draws)."""

import numpy as np
from scipy import special

from heprefprior._types import Array

LEAST_MEAN = 1e-200
"""Stands for a mean of zero under a logarithm or a fraction bar."""


def log_likelihood(counts: Array, mean: Array) -> Array:
    """Σ n·ln(ν/n) − (ν − n): relative to a perfect fit, which keeps the digits of large counts.

    A negative mean has zero likelihood.
    """
    terms = np.maximum(mean, LEAST_MEAN)
    terms *= 1 / np.maximum(counts, 1)
    np.log(terms, out=terms)
    terms *= counts
    terms -= mean
    total = terms.sum(axis=-2) + counts.sum(axis=-2)
    return np.where(mean.min(axis=-2) >= 0, total, -np.inf)


def residuals(counts: Array, mean: Array) -> Array:
    """∂ ln L/∂ν = n/ν − 1, and 0 where the mean is not positive."""
    return np.where(mean > 0, counts / np.maximum(mean, LEAST_MEAN) - 1, 0.0)


def conditional_information(slope: Array, mean: Array) -> Array:
    """X = Σ (∂ν/∂σ)²/ν, whose square root is Method 1's prior at given nuisance parameters."""
    return np.asarray((slope * slope / np.maximum(mean, LEAST_MEAN)).sum(axis=-2))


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
