"""One Hamiltonian trajectory for each of many chains, on arrays of shape (parameters, chains)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heprefprior._types import Array, Mask


class State(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array


def trajectory(
    start: State,
    evaluate: Callable[[Array], State],
    momentum: Array,
    velocity: Callable[[Array], Array],
    step: Array,
    steps: int,
) -> tuple[State, Array]:
    """The end of `steps` leapfrog steps, and the energy error, which may be infinite.

    `velocity` is the linear map from momentum to velocity, and `step` has one entry per chain.
    """
    with np.errstate(all="ignore"):  # a diverging chain overflows, and is then rejected
        energy = (momentum * velocity(momentum)).sum(axis=0) / 2 - start.log_density
        state, momentum = start, momentum + step / 2 * start.gradient
        for remaining in range(steps, 0, -1):
            state = evaluate(state.position + step * velocity(momentum))
            momentum += (step if remaining > 1 else step / 2) * state.gradient
        error = (momentum * velocity(momentum)).sum(axis=0) / 2 - state.log_density - energy
    return state, np.where(np.isnan(error), np.inf, error)


def metropolis(
    old: State, new: State, error: Array, rng: np.random.Generator
) -> tuple[State, Mask]:
    """Each chain's next state, and whether it moved."""
    moved = rng.standard_exponential(error.size) > error
    return State(*(np.where(moved, a, b) for a, b in zip(new, old, strict=True))), moved
