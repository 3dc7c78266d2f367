"""The posterior means and standard deviations of the nuisance parameters, with their errors."""

import numpy as np
from scipy import sparse

from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.accumulation import UNITS
from heprefprior.engines.sampled.chain.mixing import TRACKED
from heprefprior.engines.sampled.chain.problem import Joint
from heprefprior.results.sampling import Pull


def moments(weights: Array, sums: Array, squares: Array) -> tuple[Array, Array, Array, Array]:
    """Means, standard deviations and the errors of each, from Σw, Σw·x and Σw·x² by unit.

    The arrays have the shape (units, quantities).
    """
    total = weights.sum(axis=0)
    mean = sums.sum(axis=0) / total
    centred = squares - 2 * mean * sums + mean**2 * weights
    variance = np.maximum(centred.sum(axis=0) / total, 1e-300)
    independent = np.sqrt(np.maximum(total**2 - (weights**2).sum(axis=0), 1e-300))
    of_mean = np.linalg.norm(sums - mean * weights, axis=0) / independent
    of_variance = np.linalg.norm(centred - variance * weights, axis=0) / independent
    return mean, np.sqrt(variance), of_mean, of_variance / (2 * np.sqrt(variance))


class PullSums:
    """One method's weighted sums over all the draws, by unit."""

    def __init__(self, joint: Joint) -> None:
        self._joint, size = joint, min(joint.prior.size, TRACKED - 1)
        self._weights, self._sums = np.zeros((UNITS, 1)), np.zeros((2, UNITS, size))

    def add(self, nuisances: Array, weights: Array, units: Indices) -> None:
        if not self._weights.any():
            self._origin = np.median(nuisances[: TRACKED - 1, :UNITS], axis=1)
        values = np.ascontiguousarray(nuisances[: TRACKED - 1].T) - self._origin
        values[weights == 0] = 0
        by_unit = sparse.csc_array((weights, units, np.arange(units.size + 1)), (UNITS, units.size))
        self._weights[:, 0] += np.bincount(units, weights, UNITS)
        self._sums[0] += by_unit @ values
        self._sums[1] += by_unit @ values**2

    def pulls(self) -> tuple[Pull, ...]:
        joint, (mean, *others) = self._joint, moments(self._weights, *self._sums)
        found = np.array([mean + self._origin, *others]).T.tolist()
        priors = zip(joint.prior.mean.tolist(), joint.prior.std.tolist(), strict=True)
        rows = zip(joint.names[1:], found, priors, joint.per_bin, strict=False)
        return tuple(
            Pull(name, mean, std, _known(centre), _known(width), per_bin, of_mean, of_std)
            for name, (mean, std, of_mean, of_std), (centre, width), per_bin in rows
        )


def _known(value: float) -> float | None:
    return value if np.isfinite(value) else None
