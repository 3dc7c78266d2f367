"""Running sums for moments and their errors: the pulls of the nuisance parameters, and the
correlations of the parameters of interest."""

import numpy as np

from heprefprior._moments import MomentSums, by_unit
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.mixing import TRACKED, UNITS
from heprefprior.engines.sampled.chain.problem import Joint, Weighting
from heprefprior.results.sampling import Pull

_PARTS = 32  # of the draws, each of which the jackknife leaves out in turn


class PullSums:
    """One method's weighted sums over all the draws, by unit."""

    def __init__(self, joint: Joint) -> None:
        self._joint, self._sums = joint, MomentSums(UNITS, min(joint.prior.size, TRACKED - 1))

    def add(self, nuisances: Array, weights: Array, units: Indices) -> None:
        nuisances = nuisances[len(self._joint.signed) - 1 :][: TRACKED - 1]
        if not self._sums.weights.any():
            self._sums.origin = np.median(nuisances[:, :UNITS], axis=1)
        self._sums.add(nuisances, weights, units)

    def pulls(self) -> tuple[Pull, ...]:
        joint, found = self._joint, self._sums.moments().T.tolist()
        priors = zip(joint.prior.mean.tolist(), joint.prior.std.tolist(), strict=True)
        rows = zip(joint.names[len(joint.signed) :], found, priors, joint.per_bin, strict=False)
        return tuple(
            Pull(name, mean, std, _known(centre), _known(width), per_bin, of_mean, of_std)
            for name, (mean, std, of_mean, of_std), (centre, width), per_bin in rows
        )


def _known(value: float) -> float | None:
    return value if np.isfinite(value) else None


class Products:
    """Sums of 1, x and x·y, for each parameter x and the parameter y that a lattice runs along."""

    def __init__(self, values: Array) -> None:
        """`values` are typical ones, (parameters, draws)."""
        self.size, self._origin = len(values), np.median(values, axis=1)[:, None, None]
        self._sums = np.zeros((len(Weighting), self.size, _PARTS, 3, self.size))

    def add(self, axis: int, values: Array, masses: Array, units: Indices) -> None:
        """The arrays end in (points, draws). `masses` are by `Weighting`."""
        x = np.where(masses.any(axis=0), values - self._origin, 0.0)
        adding = by_unit(np.ones(units.size), units % _PARTS, _PARTS)
        for sums, mass in zip(self._sums[:, axis], masses, strict=True):
            weighted = mass * x
            sums[:, 0] += (adding @ mass.sum(axis=0))[:, None]
            sums[:, 1] += adding @ weighted.sum(axis=1).T
            sums[:, 2] += adding @ np.einsum("apd,pd->da", weighted, x[axis])

    def correlation(self, weighting: Weighting) -> tuple[Array, Array]:
        """The matrix, and its errors."""
        if self.size < 2:
            return np.ones((1, 1)), np.zeros((1, 1))
        parts = self._sums[weighting]
        total = parts.sum(axis=1, keepdims=True)
        count, mean, product = np.hstack([total, total - parts]).transpose(2, 1, 0, 3)
        mean /= count
        covariance = product / count - mean * np.einsum("kaa->ka", mean)[..., None]
        spread = np.sqrt(np.einsum("kaa->ka", covariance))
        found = covariance / spread[:, None] / spread[..., None]
        found = np.where(np.eye(self.size, dtype=bool), 1.0, (found + found.mT) / 2)
        return np.clip(found[0], -1, 1), np.sqrt(_PARTS - 1) * found[1:].std(axis=0)
