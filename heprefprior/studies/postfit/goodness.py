"""The posterior predictive p-value of the Poisson deviance, in all and by channel."""

import numpy as np
from scipy import special

from heprefprior._moments import MomentSums
from heprefprior._types import Array, Indices
from heprefprior.model.binned import Model
from heprefprior.results.postfit import Estimate

_UNITS = 64
_LARGEST_MEAN = 1e18  # that numpy draws a count for


class Goodness:
    """Each draw makes one replica of the data, and asks whether that fits it worse."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._counts, self._rng = model.observed[:, None], rng
        self._starts = np.array([span.start for span in model._spans])
        self._worse, self._squares = MomentSums(_UNITS, 1 + self._starts.size), 0.0

    def add(self, means: Array, weights: Array, units: Indices) -> None:
        """`means` is (bins, draws)."""
        means = np.clip(means, 1e-300, _LARGEST_MEAN)
        change = special.kl_div(self._rng.poisson(means), means) - special.kl_div(
            self._counts, means
        )
        by_channel = np.add.reduceat(change, self._starts)
        worse = np.vstack([by_channel.sum(axis=0), by_channel]) >= -1e-12  # ties count
        self._worse.add(worse.astype(float), weights, units)
        self._squares += float(weights @ weights)

    def p_values(self) -> list[Estimate]:
        """That of all the bins, and then each channel's. No error is below one draw's share."""
        values, _, errors, _ = self._worse.moments()
        errors = np.maximum(errors, self._squares / self._worse.weights.sum() ** 2)
        return list(map(Estimate, np.clip(values, 0, 1).tolist(), errors.tolist()))
