"""The posterior of the nuisance parameters alone, with the cross section held at a value."""

import copy

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.kernel import Settings
from heprefprior.engines.sampled.binned.propriety import check_free_factors
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import Heights
from heprefprior.engines.sampled.chain.stage import Stage
from heprefprior.engines.sampled.chain.tempering import temper
from heprefprior.errors import ImproperPosteriorError
from heprefprior.samplers.hmc import Chains

_SETTLING_MOVES, _PATH = 8, 1.9
_NEARLY_NORMAL = 30.0  # degrees of freedom for the idle coordinate
_PARTICLES = (128, 1024)


class HeldJoint(BinnedJoint):
    """A `Joint` whose density is p(n, z|σ). Its first coordinate is idle."""

    def __init__(self, compiled: Compiled, counts: Array, value: float) -> None:
        super().__init__(compiled, counts, 1)
        self.value = float(value)
        self.base.freedom[0] = _NEARLY_NORMAL
        self.particles = int(np.clip(self.chains, *_PARTICLES))
        if compiled.prior.improper.any():
            self._check_free_factors()

    def _check_free_factors(self) -> None:
        compiled = self._compiled
        check_free_factors(compiled, self._counts[:, 0], cross_section=False)
        idle = compiled.linearisation.at(self.value).conditional_widths() == 1
        if names := np.array(compiled.yields.names)[idle & compiled.prior.improper].tolist():
            raise ImproperPosteriorError(
                f"with {self.names[0]} = {self.value:g}, the data say nothing of the unbounded "
                f"free factors {listed(names)}. Give them bounds or priors"
            )

    def at(self, value: float) -> "HeldJoint":
        other = copy.copy(self)
        other.value = float(value)
        other.leapfrog = self.leapfrog and other._leapfrog
        return other

    def settings(self, stage: Stage) -> Settings:
        return super().settings(stage)._replace(held=self.value)

    def ridge(self, first: Array) -> tuple[Array, Array]:
        return np.zeros_like(first), np.zeros_like(first)

    def along(
        self, stage: Stage, points: Array, firsts: Array, axis: int = 0
    ) -> tuple[Heights, Array]:
        heights, nuisances = super().along(stage, points, firsts)
        level = np.zeros_like(heights.log_weights)
        return heights._replace(log_value=level[0], log_weights=level), nuisances


def draws(joint: HeldJoint, count: int, rng: np.random.Generator, clock: Clock) -> Array:
    """Nuisance parameters of equal weight, (parameters, count), from tempered chains."""
    start = temper(joint, rng, clock)
    target = start.target(clock)
    points = target.initial_points(count, rng)
    chains = Chains(target, points, *target.log_density_and_gradient(points), rng)
    for _ in range(_SETTLING_MOVES):
        chains.advance(_PATH)
    return joint.prior.transform(chains.points.T[1:]).values
