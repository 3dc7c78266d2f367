"""The start of a run: particles that are led from the prior to the posterior.

Chains that start around one mode agree with each other when another is missed. Particles from the
prior are everywhere. At each stage the density base^(1−β) × joint^β is raised by as much as their
weights can bear, they are resampled, and each makes a few Hamiltonian moves. Every mode ends with
its share of them, and no code here knows of modes.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from heprefprior._moments import effective_size
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.metric import mean_curvature
from heprefprior.engines.sampled.chain.problem import Heights, Joint
from heprefprior.engines.sampled.chain.stage import Flattening, Stage, flattening
from heprefprior.errors import InputError
from heprefprior.samplers.hmc import Chains
from heprefprior.samplers.protocol import Target
from heprefprior.samplers.scale import Scale

_KEPT = 0.6  # of the effective sample size, at each stage
_MOVES, _PATH, _MOST_STEPS = 2, 1.4, 8
_SETTLED = 0.9  # of the effective sample size, when the flattening is renewed
_MOST_STAGES, _MOST_SETTLING_STAGES = 5000, 12
_LEAST_FAMILIES = 64
_LEAST_ALLOWED = 0.05
# The width of σ over its width at fixed nuisance parameters, from which it forms a ridge with them.
_RIDGE = 1.25


class Rung(NamedTuple):
    """A stage, with the metric and the step size that suit it."""

    stage: Stage
    scale: Scale
    step: float

    def target(self, joint: Joint, particles: Array, clock: Clock, chains: float) -> Target:
        def evaluate(points: Array, with_gradient: bool) -> tuple[Array, Array]:
            clock.check()
            return joint.evaluate(self.stage, points, with_gradient)

        leapfrog = joint.leapfrog and partial(joint.leapfrog, self.stage, clock)
        return Target(
            joint.names,
            particles,
            self.scale,
            evaluate,
            leapfrog,
            step_size=self.step,
            most_chains=chains,
        )


@dataclass(frozen=True, eq=False)
class Start:
    """Particles of equal weight from the last stage, (coordinates, particles)."""

    joint: Joint
    ladder: tuple[Rung, ...]
    particles: Array
    families: Indices
    """Particles of different families are independent."""

    @property
    def stage(self) -> Stage:
        return self.ladder[-1].stage

    @cached_property
    def heights(self) -> tuple[Heights, Array]:
        """At the particles; and their nuisance parameters."""
        return _heights(self.joint, self.stage, self.particles)

    def target(self, clock: Clock, most_chains: float = np.inf) -> Target:
        chains = min(most_chains, self.joint.chains)
        return self.ladder[-1].target(self.joint, self.particles, clock, chains)

    def repeated(self, rng: np.random.Generator, clock: Clock) -> "Start":
        """An independent population on the same ladder.

        A ladder that is fitted to the particles on it biases the weight of a small mode by about
        one particle. Many populations would resolve that, so the later ones do not adapt.
        """
        population = _Population(self.joint, rng, clock)
        for rung in self.ladder:
            population.resample(
                rung.stage, _weights(population.stage, rung.stage, population.heights())
            )
            population.move(rung)
        return Start(self.joint, self.ladder, population.points, _families(population.parents))

    def log_integral(self, rng: np.random.Generator, clock: Clock) -> float:
        """ln of an unbiased estimate of the last stage's integral over the base's, from another
        population on the ladder. There must be no flattening."""
        population, total = _Population(self.joint, rng, clock), 0.0
        population.points = self.joint.base.draw(self.joint.particles, rng)
        for rung in self.ladder:
            if not (rise := rung.stage.beta - population.stage.beta):
                break
            logs = rise * population.heights().log_ratio
            if (total := total + log_mean(logs)) == -np.inf:
                break
            population.resample(rung.stage, normalised(logs))
            population.move(rung)
        return total


def temper(joint: Joint, rng: np.random.Generator, clock: Clock) -> Start:
    """The first start, which finds its own stages."""
    population = _Population(joint, rng, clock)
    ladder: list[Rung] = []
    scale, step = Scale.diagonal(joint.base.width), min(len(joint.names) ** -0.25, 0.7)
    for _ in range(_MOST_STAGES):
        stage, heights = population.stage, population.heights()
        following, weights = _next_stage(joint, stage, heights)
        if stage.beta == 1:
            # Stop when the flattening stays as it is, and the particles no longer climb.
            climb = heights.log_density.mean() - population.log_density.mean()
            doubt = 3 * heights.log_density.std() * np.sqrt(2 / weights.size)
            settled = effective_size(weights) > _SETTLED * weights.size and climb < doubt
            if settled or sum(rung.stage.beta == 1 for rung in ladder) > _MOST_SETTLING_STAGES:
                return Start(joint, tuple(ladder), population.points, _families(population.parents))
        if stage.beta > 0:
            following = following._replace(shear=_shear(joint, stage, population.points, scale))
        population.resample(following, weights)
        scale = mean_curvature(
            population.points, population.gradient, joint.base.width, joint.coupled, scale
        )
        step = population.move(Rung(following, scale, step))
        ladder.append(Rung(following, scale, step))
    raise InputError(
        f"{_MOST_STAGES} stages of tempering did not lead from the priors to the posterior. The "
        "model is nowhere near the data; `inspect` shows the yields"
    )


class _Population:
    """Particles on their way, at some stage."""

    def __init__(self, joint: Joint, rng: np.random.Generator, clock: Clock) -> None:
        self._joint, self._rng, self._clock = joint, rng, clock
        self.stage = Stage(0.0, Flattening.none(), np.zeros(joint.prior.size))
        self.points = _first_points(joint, self.stage, rng)
        self.parents: list[Indices] = []

    def heights(self) -> Heights:
        self._clock.check()
        return _heights(self._joint, self.stage, self.points)[0]

    def resample(self, stage: Stage, weights: Array) -> None:
        """Go on to a stage. The log density and its gradient are then those before the moves."""
        self.parents.append(resampled(weights, self._rng))
        self.points = points = self.points.take(self.parents[-1], axis=1)
        if stage.shear.any():
            points[1:] += np.outer(self.stage.shear - stage.shear, self._joint.ridge(points[0])[0])
        self.stage = stage
        self.log_density, self.gradient = self._joint.evaluate(stage, points, True)

    def move(self, rung: Rung) -> float:
        """Returns the step size that the moves ended with."""
        target = rung.target(self._joint, self.points, self._clock, np.inf)
        chains = Chains(target, self.points.T, self.log_density, self.gradient.T, self._rng)
        for _ in range(_MOVES):
            chains.advance(_PATH, tune=True, most_steps=_MOST_STEPS)
        self.points = chains.points.T
        return chains.step


def _heights(joint: Joint, stage: Stage, points: Array) -> tuple[Heights, Array]:
    heights, nuisances = joint.along(stage, points, points[:1])
    return Heights(*(values[..., 0, :] for values in heights)), nuisances


def _first_points(joint: Joint, stage: Stage, rng: np.random.Generator) -> Array:
    """Draws from the base. If nearly all are ruled out, as where many bins can turn negative,
    their nuisance parameters are drawn in towards the centre. The moves then spread them again."""
    moved = 1 if joint.signed == (False,) else 0
    points, centre = joint.base.draw(joint.particles, rng), joint.base.centre[moved:, None]
    for _ in range(30):
        allowed = np.isfinite(_heights(joint, stage, points)[0].log_ratio)
        if allowed.mean() >= _LEAST_ALLOWED:
            return points
        points[moved:, ~allowed] = centre + 0.7 * (points[moved:, ~allowed] - centre)
    if allowed.any():
        return points
    raise InputError(
        "near the central values of its parameters the model expects a negative or undefined "
        "number of events in some bin, whatever the cross section. `inspect` shows the yields"
    )


def normalised(log_weights: Array) -> Array:
    usable = np.where(log_weights < np.inf, log_weights, -np.inf)
    return np.asarray(np.exp(usable - usable.max()))


def log_mean(logs: Array) -> float:
    return float(np.logaddexp.reduce(logs) - np.log(logs.size))


def _weights(stage: Stage, following: Stage, heights: Heights) -> Array:
    change = following.flattening(heights.log_value) - stage.flattening(heights.log_value)
    with np.errstate(invalid="ignore"):
        return normalised((following.beta - stage.beta) * heights.log_ratio + change)


def _next_stage(joint: Joint, stage: Stage, heights: Heights) -> tuple[Stage, Array]:
    """The stage with the highest β that the particles can bear, and their weights for it."""
    allowed = np.isfinite(heights.log_ratio)
    ratios = heights.log_ratio[allowed] - heights.log_ratio[allowed].max()

    def bearable(rise: float) -> bool:
        return bool(effective_size(np.exp(rise * ratios)) >= _KEPT * ratios.size)

    beta = 1.0
    if not bearable(1 - stage.beta):
        low, high = min(0.1 / -ratios.min(), 1 - stage.beta), 1 - stage.beta
        while high > 1.1 * low:
            middle = np.sqrt(low * high)
            low, high = (middle, high) if bearable(middle) else (low, middle)
        beta = stage.beta + low
    plain = Stage(beta, Flattening.none(), stage.shear)
    sampled = _weights(stage, plain, heights)[allowed]
    posterior = sampled * normalised(beta * heights.log_weights[joint.weighting, allowed])
    deep = beta == 1 and joint.tail_index > 2
    raised = flattening(heights.log_value[allowed], sampled, posterior + 1e-300, deep=deep)
    following = plain._replace(flattening=raised)
    return following, _weights(stage, following, heights)


def _shear(joint: Joint, stage: Stage, points: Array, scale: Scale) -> Array:
    """The slope of the ridge between σ and the nuisance parameters, if there is one.

    Where systematics dominate, the data fix signal plus background far better than either. That
    ridge is straight in the signal, and would be bent in the sampler's coordinate for it.
    """
    first, slope = np.eye(len(points), 1), joint.ridge(points[0])[1].mean()
    covariances = scale.covariance(first)[:, 0]
    curvature = scale.stretched(first, -2)[0, 0] / scale.widths[0] ** 2
    if slope == 0 or not (stage.shear.any() or covariances[0] * curvature > _RIDGE**2):
        return stage.shear
    return np.asarray(stage.shear + covariances[1:] / covariances[0] / slope)


def resampled(weights: Array, rng: np.random.Generator) -> Indices:
    """Systematic resampling: each particle gets its expected number of copies, rounded."""
    levels = (np.arange(weights.size) + rng.uniform(1e-9, 1 - 1e-9)) / weights.size
    return np.asarray(np.searchsorted(np.cumsum(weights), levels * weights.sum()))


def _families(parents: list[Indices]) -> Indices:
    """Each particle's earliest ancestor, but not so early that too few families are left."""
    ancestors = np.arange(parents[0].size)
    for chosen in reversed(parents):
        if effective_size(np.bincount(chosen[ancestors]).astype(np.float64)) < _LEAST_FAMILIES:
            break
        ancestors = chosen[ancestors]
    return np.unique(ancestors, return_inverse=True)[1]
