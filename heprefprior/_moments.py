"""Means and their Monte Carlo errors, from weighted sums over independent units of draws."""

import numpy as np
from scipy import sparse

from heprefprior._types import Array, Indices


def by_unit(weights: Array, units: Indices, count: int) -> sparse.csc_array:
    """The matrix, (units, draws), that turns values by draw into their weighted sums by unit."""
    return sparse.csc_array((weights, units, np.arange(units.size + 1)), (count, units.size))


def moments(weights: Array, sums: Array, squares: Array) -> tuple[Array, Array, Array, Array]:
    """Means, standard deviations and the errors of each, from Σw, Σw·x and Σw·x² by unit.

    The arrays have the shape (units, quantities).
    """
    total = weights.sum(axis=0)
    mean = sums.sum(axis=0) / total
    centred = squares - 2 * mean * sums + mean**2 * weights
    variance = np.maximum(centred.sum(axis=0) / total, 0)
    independent = np.sqrt(np.maximum(total**2 - (weights**2).sum(axis=0), 1e-300))
    of_mean = np.linalg.norm(sums - mean * weights, axis=0) / independent
    of_variance = np.linalg.norm(centred - variance * weights, axis=0) / independent
    std = np.sqrt(variance)
    return mean, std, of_mean, of_variance / np.maximum(2 * std, 1e-150)


def independent_changes(covariance: Array) -> Array:
    """Columns of one standard error each, whose independent effects have this covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 0)))
