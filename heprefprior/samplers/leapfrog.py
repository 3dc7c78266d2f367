"""One Hamiltonian trajectory for each of many chains, on arrays of shape (parameters, chains).

This is the plain form, for densities that call Python code. The kernel has a compiled twin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from heprefprior._types import Array


class State(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array


def trajectory(
    position: Array,
    gradient: Array,
    evaluate: Callable[[Array], State],
    momentum: Array,
    velocity: Callable[[Array], Array],
    step: Array,
    steps: int,
) -> tuple[State, Array]:
    """The end of `steps` leapfrog steps, and the gain in kinetic energy.

    `velocity` is the linear map from momentum to velocity, and `step` has one entry per chain.
    """
    with np.errstate(all="ignore"):  # a diverging chain overflows, and is then rejected
        before = (momentum * velocity(momentum)).sum(axis=0)
        momentum = momentum + step / 2 * gradient
        for remaining in range(steps, 0, -1):
            state = evaluate(position := position + step * velocity(momentum))
            momentum += (step if remaining > 1 else step / 2) * state.gradient
        gain = ((momentum * velocity(momentum)).sum(axis=0) - before) / 2
    return state, np.where(np.isnan(gain), np.inf, gain)
