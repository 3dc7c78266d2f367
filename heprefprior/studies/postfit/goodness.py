"""The posterior predictive p-value of the Poisson deviance, in all and by channel."""

import numpy as np
from scipy import special

from heprefprior._moments import by_unit, moments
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
        self._weights, self._squares = np.zeros((_UNITS, 1)), 0.0
        self._worse = np.zeros((_UNITS, 1 + self._starts.size))

    def add(self, means: Array, weights: Array, units: Indices) -> None:
        """`means` is (bins, draws)."""
        means = np.clip(means, 1e-300, _LARGEST_MEAN)
        change = special.kl_div(self._rng.poisson(means), means) - special.kl_div(
            self._counts, means
        )
        by_channel = np.add.reduceat(change, self._starts)
        worse = np.vstack([by_channel.sum(axis=0), by_channel]) >= -1e-12  # ties count
        self._worse += by_unit(weights, units % _UNITS, _UNITS) @ worse.T.astype(np.float64)
        self._weights[:, 0] += np.bincount(units % _UNITS, weights, _UNITS)
        self._squares += float(weights @ weights)

    def p_values(self) -> list[Estimate]:
        """That of all the bins, and then each channel's. No error is below one draw's share."""
        values, _, errors, _ = moments(self._weights, self._worse, self._worse)
        errors = np.maximum(errors, self._squares / self._weights.sum() ** 2)
        return list(map(Estimate, np.clip(values, 0, 1).tolist(), errors.tolist()))
