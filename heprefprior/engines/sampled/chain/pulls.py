"""The posterior means and standard deviations of the nuisance parameters, with their errors."""

import numpy as np

from heprefprior._moments import by_unit, moments
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.chain.accumulation import UNITS
from heprefprior.engines.sampled.chain.mixing import TRACKED
from heprefprior.engines.sampled.chain.problem import Joint
from heprefprior.results.sampling import Pull


class PullSums:
    """One method's weighted sums over all the draws, by unit."""

    def __init__(self, joint: Joint) -> None:
        self._joint, size = joint, min(joint.prior.size, TRACKED - 1)
        self._weights, self._sums = np.zeros((UNITS, 1)), np.zeros((2, UNITS, size))

    def add(self, nuisances: Array, weights: Array, units: Indices) -> None:
        nuisances = nuisances[len(self._joint.signed) - 1 :][: TRACKED - 1]
        if not self._weights.any():
            self._origin = np.median(nuisances[:, :UNITS], axis=1)
        values = np.ascontiguousarray(nuisances.T) - self._origin
        values[weights == 0] = 0
        adding = by_unit(weights, units, UNITS)
        self._weights[:, 0] += np.bincount(units, weights, UNITS)
        self._sums[0] += adding @ values
        self._sums[1] += adding @ values**2

    def pulls(self) -> tuple[Pull, ...]:
        joint, (mean, *others) = self._joint, moments(self._weights, *self._sums)
        found = np.array([mean + self._origin, *others]).T.tolist()
        priors = zip(joint.prior.mean.tolist(), joint.prior.std.tolist(), strict=True)
        rows = zip(joint.names[len(joint.signed) :], found, priors, joint.per_bin, strict=False)
        return tuple(
            Pull(name, mean, std, _known(centre), _known(width), per_bin, of_mean, of_std)
            for name, (mean, std, of_mean, of_std), (centre, width), per_bin in rows
        )


def _known(value: float) -> float | None:
    return value if np.isfinite(value) else None
