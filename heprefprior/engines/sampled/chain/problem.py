"""What the sampled route needs to know of a model, binned or not."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.samplers.protocol import Target

Weighting: TypeAlias = Literal["flat", "method1"]
"""The priors that are known in closed form at every point."""


class OutOfTime(BaseException):
    """Unwinds a sampler when the budget ends. Like an interrupt, it is not to be caught there."""


class Clock:
    """The time that is left of a budget."""

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    def check(self) -> None:
        if time.monotonic() > self._end:
            raise OutOfTime


class Along(NamedTuple):
    """At positions on the draws' lines, (points, draws)."""

    value: Array
    """σ."""
    log_density: Array
    """Of the sampled density in the position, up to a constant per draw."""
    weights: Mapping[Weighting, Array]
    """What turns that density into each posterior."""


@dataclass(frozen=True, eq=False)
class Slices:
    """Draws, each with a line through it along which σ changes."""

    position: Array
    """On the line: σ, or nearly, (draws,)."""
    nuisances: Array
    """(parameters, draws)."""
    along: Callable[[Array], Along]


class Joint(Protocol):
    """The proper density over σ and the nuisance parameters that is sampled."""

    prior: JointPrior
    names: tuple[str, ...]
    per_bin: tuple[bool, ...]

    def target(self, clock: Clock) -> Target: ...

    def slices(self, points: Array, *, thorough: bool) -> Slices:
        """For points in the target's coordinates, (coordinates, draws).

        `thorough` allows lines that cost more and leave less noise.
        """
        ...


@dataclass(frozen=True, eq=False)
class LatestDraws:
    """The latest draws, for a `SimulatedPrior` that learns from them. Arrays end in (draws,)."""

    value: Array
    nuisances: Array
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

    def refine(self, piece: LatestDraws | None, clock: Clock) -> None:
        """Simulate some more."""
        ...

    def reweighted(self, draws: Array, weights: Array) -> tuple[Array, Array]:
        """Weighted draws, (1 + parameters, draws), of the posterior that includes the factor."""
        ...

    def problems(self) -> list[str]:
        """Why the estimate cannot be trusted yet."""
        ...


Quantiles: TypeAlias = Callable[[Array, Callable[[Array], Array] | None], Array]
"""Rough quantiles of a posterior so far, from probabilities and ln of a factor in σ."""


@dataclass(frozen=True, eq=False)
class Prescription:
    """How one method's posterior comes from the draws."""

    joint: Joint
    weighting: Weighting
    lower_power: float
    """cdf ∝ σ^lower_power near zero."""
    tail_index: float
    """sf ∝ σ^(−tail_index) at large σ."""
    factor: Callable[[Quantiles, np.random.Generator], SimulatedPrior] | None = None
    warnings: tuple[str, ...] = ()
