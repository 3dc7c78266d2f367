"""The density that is sampled for a likelihood that the user wrote.

It is the likelihood times the nuisance priors times (σ + scale)^(½ − power)/√σ, in ln σ. With
power = 1 it falls like the reference posteriors, and is proper where the flat posterior is not.
Compact sets that make the tail heavier lower the power.
"""

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.problem import Heights, Joint, Weighting
from heprefprior.engines.sampled.chain.stage import Base, Stage
from heprefprior.engines.sampled.general.probe import Probe

_GRADIENT_STEP = 1e-5
_BASE_WIDTH = 1.5  # in ln σ. With its heavy tails, 1% of the particles start a factor 1,000 away
_FEW_PARAMETERS = 3


class GeneralJoint(Joint):
    """Its coordinates are never sheared."""

    leapfrog = None
    signed: tuple[bool, ...] = (False,)

    def __init__(self, probe: Probe, power: float, tail_index: float = np.inf) -> None:
        self._probe, self._power, self.prior = probe, power, probe.prior
        self.names = (probe.likelihood.name, *probe.names)
        self.per_bin = (False,) * self.prior.size
        self.coupled, self.tail_index = len(self.names), tail_index
        self.weighting = Weighting.REFERENCE if power else Weighting.FLAT
        self.particles = 1024 if self.prior.size <= _FEW_PARAMETERS else 512
        self.chains = self.particles // 2
        first = np.log(probe.scale) - 0.5, _BASE_WIDTH
        self.base = Base.around(first, self.prior, probe.start, np.zeros(self.prior.size, bool))

    def _heights(self, stage: Stage, points: Array) -> tuple[Heights, Array]:
        with np.errstate(all="ignore"):  # samplers try absurd points, where the density is zero
            log_value, nuisances = points[0], self.prior.transform(points[1:])
            log_wide = np.logaddexp(log_value, np.log(self._probe.scale))
            log_flat = log_value / 2 - (0.5 - self._power) * log_wide
            log_likelihood = self._probe.observed(np.exp(log_value), nuisances.values)
            log_base = self.base.log_student(points)
            log_ratio = log_likelihood + nuisances.log_density - log_flat + log_value - log_base
            log_ratio = np.where(log_ratio < np.inf, log_ratio, -np.inf)
            log_density = log_base + stage.beta * log_ratio + stage.flattening(log_value)
        log_density = np.where(log_density < np.inf, log_density, -np.inf)
        log_weights = np.array([log_flat, log_flat - self._power * log_wide])
        return Heights(log_density, log_ratio, log_value, log_weights), nuisances.values

    def evaluate(self, stage: Stage, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        size, steps = len(points), _GRADIENT_STEP * self.base.width
        if not with_gradient:
            return self._heights(stage, points)[0].log_density, np.zeros(points.shape)
        offsets = np.hstack([np.zeros((size, 1)), np.diag(steps), -np.diag(steps)])
        batch = (points[:, None] + offsets[:, :, None]).reshape(size, -1)
        values = self._heights(stage, batch)[0].log_density.reshape(2 * size + 1, -1)
        with np.errstate(invalid="ignore"):
            gradient = (values[1 : size + 1] - values[size + 1 :]) / (2 * steps[:, None])
        return values[0], np.where(np.isfinite(gradient), gradient, 0.0)

    def along(
        self, stage: Stage, points: Array, firsts: Array, axis: int = 0
    ) -> tuple[Heights, Array]:
        batch = np.vstack([firsts.ravel(), np.tile(points[1:], len(firsts))])
        heights, nuisances = self._heights(stage, batch)
        shaped = (values.reshape(*values.shape[:-1], *firsts.shape) for values in heights)
        return Heights(*shaped), nuisances[:, : points.shape[1]]
