"""The density that is sampled for a likelihood that the user wrote.

It is the likelihood times the nuisance priors times (σ + scale)^(½ − power)/√σ, in ln σ. With
power = 1 it falls like the reference posteriors, and is proper where the flat posterior is not.
"""

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.laplace import make_target
from heprefprior.engines.sampled.chain.problem import Along, Clock, Slices, Weighting
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.samplers.protocol import Target

_GRADIENT_STEP = 1e-5


class GeneralJoint:
    def __init__(self, probe: Probe, power: int) -> None:
        self._probe, self._power, self.prior = probe, power, probe.prior
        self.names = (probe.likelihood.name, *probe.names)
        self.per_bin = (False,) * self.prior.size

    def _log_guide(self, value: Array) -> Array:
        return np.asarray(
            (0.5 - self._power) * np.log(value + self._probe.scale) - np.log(value) / 2
        )

    def _log_density(self, points: Array) -> Array:
        value, nuisances = np.exp(points[0]), self.prior.transform(points[1:])
        log_likelihood = self._probe.observed(value, nuisances.values)
        return np.asarray(
            log_likelihood + nuisances.log_density + self._log_guide(value) + points[0]
        )

    def _evaluate(self, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        if not with_gradient:
            return self._log_density(points), np.zeros(points.shape)
        size, steps = len(points), _GRADIENT_STEP * np.append(1.0, self.prior.width)
        offsets = np.hstack([np.zeros((size, 1)), np.diag(steps), -np.diag(steps)])
        batch = (points[:, None] + offsets[:, :, None]).reshape(size, -1)
        values = self._log_density(batch).reshape(2 * size + 1, -1)
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / (2 * steps[:, None])

    def target(self, clock: Clock) -> Target:
        probe, widths = self._probe, np.append(1.0, self.prior.width)
        guess = np.append(np.log(max(probe.best, probe.width)), probe.start)
        others = [np.append(np.log(value), probe.start) for value in probe.other_peaks]
        return make_target(
            self.names, self._evaluate, guess, (widths, widths / 10), guess.size, clock, (), others
        )

    def slices(self, points: Array, *, thorough: bool) -> Slices:
        nuisances = self.prior.transform(points[1:]).values

        def along(values: Array) -> Along:
            flat = self._probe.observed(values.ravel(), np.tile(nuisances, len(values)))
            guide = self._log_guide(values)
            # Jeffreys' rule has no closed form here: both reference priors come as a `SimulatedPrior`.
            weights: dict[Weighting, Array] = {
                "flat": np.exp(-guide),
                "method1": np.zeros(values.shape),
            }
            return Along(values, flat.reshape(values.shape) + guide, weights)

        return Slices(np.exp(points[0]), nuisances, along)
