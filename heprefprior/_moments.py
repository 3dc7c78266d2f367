"""Means and their Monte Carlo errors, from weighted sums over independent units of draws."""

import numpy as np
from scipy import sparse

from heprefprior._types import Array, Indices


def effective_size(weights: Array) -> float:
    """(Σw)²/Σw², the number of independent draws that weighted ones are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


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


class MomentSums:
    """Running sums for the `moments` of some quantities, by unit."""

    def __init__(self, units: int, quantities: int) -> None:
        self.weights, self._sums = np.zeros((units, 1)), np.zeros((2, units, quantities))
        self.origin: Array | float = 0.0
        """Sums about a typical value keep their digits. Set it before the first draws."""

    def add(self, values: Array, weights: Array, units: Indices) -> None:
        """`values` is (quantities, draws)."""
        count = len(self.weights)
        offsets = np.ascontiguousarray(values.T) - self.origin
        offsets[weights == 0] = 0
        adding = by_unit(weights, units % count, count)
        self.weights[:, 0] += np.bincount(units % count, weights, count)
        self._sums += [adding @ offsets, adding @ offsets**2]

    def moments(self) -> Array:
        mean, *others = moments(self.weights, *self._sums)
        return np.array([mean + self.origin, *others])


def independent_changes(covariance: Array) -> Array:
    """Columns of one standard error each, whose independent effects have this covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 0)))
