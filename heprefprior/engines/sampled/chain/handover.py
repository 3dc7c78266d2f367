"""Passing a run's draws to an observer, with their final weights as far as memory allows."""

import numpy as np

from heprefprior.engines.options import DEFAULT_PRECISION, Options
from heprefprior.engines.sampled.chain.mixing import UNITS
from heprefprior.engines.sampled.chain.problem import LatestDraws, Observer, SimulatedPrior

_HELD_NUMBERS = 2**23
_ENOUGH_DRAWS = 2**15  # at the default precision


class Handover:
    """Draws are held back while Method 2's prior still improves."""

    def __init__(self, observer: Observer, options: Options) -> None:
        self._observer, self._seed = observer, options.seed
        self._rng = np.random.default_rng([options.seed, 3])
        self._wanted = _ENOUGH_DRAWS * (DEFAULT_PRECISION / options.precision) ** 2
        self._held: list[LatestDraws] = []
        self._numbers = 0
        self._share, self._log_scale = 0.0, 0.0

    def add(self, draws: LatestDraws, prior: SimulatedPrior | None) -> None:
        """The draws' weights lack the `prior`."""
        if self._numbers > _HELD_NUMBERS:
            self.flush(prior)
        self._held.append(draws)
        self._numbers += draws.nuisances.size + 3 * draws.value.size

    def flush(self, prior: SimulatedPrior | None) -> None:
        columns = zip(*(vars(draws).values() for draws in self._held), strict=True)
        values, nuisances, weights, units = (np.concatenate(c, axis=-1) for c in columns)
        self._held, self._numbers = [], 0
        if not self._share:
            self._share = self._wanted / values.size
            self._log_scale = float(np.median(prior.log_factor(values))) if prior else 0.0
        kept = (weights > 0) & (self._rng.random(values.size) < self._share)
        values, weights, units = values[kept], weights[kept], units[kept]
        if prior is not None:
            # Each unit sees its own version of the prior. They average to the estimate, and their
            # scatter carries its error into that of everything that is worked out from the draws.
            modes = prior.error_modes(values)
            shifts = np.random.default_rng([self._seed, 4]).normal(size=(modes.shape[1], UNITS))
            shifts = np.sqrt(UNITS) * (shifts - shifts.mean(axis=1, keepdims=True))
            weights *= np.maximum(1 + np.einsum("dm,md->d", modes, shifts[:, units]), 0)
            weights *= np.exp(prior.log_factor(values) - self._log_scale)
        self._observer.add(values, nuisances[:, kept], weights, units)
