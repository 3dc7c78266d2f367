"""What a sampled run needs to know of a model, binned or not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from heprefprior._notes import Note
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.stage import Base, Stage
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.results.sampling import Draws
from heprefprior.samplers.leapfrog import State
from heprefprior.samplers.scale import Scale


class Weighting(IntEnum):
    """The priors that are known in closed form at every point, as rows of an array of weights."""

    FLAT = 0
    REFERENCE = 1
    """Method 1's for a binned model. For a `Likelihood`, a rough stand-in."""


class Heights(NamedTuple):
    """What is known at points without their gradient. The arrays end in (draws,)."""

    log_density: Array
    """Of the stage."""
    log_ratio: Array
    """ln(joint/base)."""
    log_value: Array
    """ln σ."""
    log_weights: Array
    """By `Weighting`, ln of what turns the joint density into each posterior."""
    values: Array = np.zeros((0, 1, 1))
    """The parameters of interest, from a joint that does not give ln σ for one cross section."""


CompiledLeapfrog: TypeAlias = Callable[
    [Stage, Clock, Scale, Array, Array, Array, Array, int], tuple[State, Array]
]


class Joint(Protocol):
    """The proper density over σ and the nuisance parameters that is sampled.

    Points have the shape (coordinates, draws). Each parameter of interest rises with one of the
    first coordinates. Where the density is zero or undefined,
    its logarithm is −inf and its gradient finite.
    """

    prior: JointPrior
    names: tuple[str, ...]
    signed: tuple[bool, ...]
    """One for each parameter of interest."""
    per_bin: tuple[bool, ...]
    base: Base
    coupled: int
    """This many leading coordinates may be strongly correlated."""
    weighting: Weighting
    """The posterior that it is meant to be near."""
    tail_index: float
    """Moments of that posterior exist below this order."""
    particles: int
    chains: int
    """How many of the particles to go on with."""
    leapfrog: CompiledLeapfrog | None
    """A compiled form of `Target.leapfrog`, if there is one."""

    def evaluate(self, stage: Stage, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        """The log density and its gradient."""
        ...

    def along(
        self, stage: Stage, points: Array, firsts: Array, axis: int = 0
    ) -> tuple[Heights, Array]:
        """The heights where the coordinate `axis` is replaced by each row of `firsts`; and the
        nuisance parameters for the first row."""
        ...

    def ridge(self, first: Array) -> tuple[Array, Array]:
        """What the nuisance coordinates follow linearly on a ridge, and its derivative."""
        return np.zeros_like(first), np.zeros_like(first)

    def warnings(self, draws: Draws) -> tuple[Note, ...]:
        """What a user should know of a posterior with these draws."""
        return ()


@dataclass(frozen=True, eq=False)
class LatestDraws:
    """The latest draws, for a `SimulatedPrior` that learns from them. Arrays end in (draws,)."""

    value: Array
    nuisances: Array
    """If there are further parameters of interest, they come first here."""
    weights: Array
    units: Indices
    """Draws of different units are independent."""


class SimulatedPrior(Protocol):
    """A smooth function of σ, estimated by simulation, that multiplies a weighted posterior."""

    cost: float
    """The work done so far, in units of one draw of the sampler, roughly."""

    def log_factor(self, value: Array) -> Array: ...

    def error_modes(self, value: Array) -> Array:
        """Independent one-standard-error changes of `log_factor`, (values, modes)."""
        ...

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        """Simulate some more."""
        ...

    def reweighted(self, draws: Array, weights: Array) -> tuple[Array, Array]:
        """Weighted draws, (1 + parameters, draws), of the posterior that includes the factor."""
        return draws, weights * np.exp(self.log_factor(draws[0]))

    def problems(self) -> list[str]:
        """Why the estimate cannot be trusted yet."""
        return []


class Observer(Protocol):
    """Takes in all of one method's draws, as they come."""

    def add(self, values: Array, nuisances: Array, weights: Array, units: Indices) -> None:
        """Arrays end in (draws,). Draws of different units are independent."""
        ...


Quantiles: TypeAlias = Callable[[Array, Callable[[Array], Array] | None], Array]
"""Rough quantiles of a posterior so far, from probabilities and ln of a factor in σ."""


@dataclass(frozen=True, eq=False)
class Prescription:
    """How one method's posterior comes from the draws."""

    joint: Joint
    weighting: Weighting
    powers: Sequence[tuple[float, float]]
    """For each parameter of interest, p and q: cdf ∝ σ^p near zero, and sf ∝ σ^(−q) at large σ."""
    factor: Callable[[Quantiles, np.random.Generator], SimulatedPrior] | None = None
    warnings: tuple[Note, ...] = ()
    if_several_modes: Callable[[SimulatedPrior | None], tuple[Note, ...]] = lambda prior: ()
    """Further warnings, for when the chains turn out to be held in separate modes."""
    prior_errors: Callable[[int, Array], Array] | None = None
    """For a simulated prior that is already in the weights: its `error_modes` along one axis."""
    problems: tuple[str, ...] = ()
    """Why that prior cannot be trusted."""
