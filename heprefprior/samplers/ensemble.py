"""emcee's ensemble sampler, which needs no gradient."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from heprefprior._checks import optional_module, whole
from heprefprior._types import Array
from heprefprior.samplers.protocol import Batch, Target

_LEAST_WALKERS = 128
_WALKERS_PER_PARAMETER = 4
# Differential-evolution moves forget their start in about three steps per parameter.
_WARM_UP_PER_PARAMETER = 40
_LEAST_WARM_UP = 200


@dataclass(frozen=True, kw_only=True)
class Emcee:
    """emcee with differential-evolution and stretch moves. It suits up to some 30 parameters.

    It needs the extra `emcee`.

    Args:
        walkers: how many to run. By default 128, or four per parameter if that is more.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
        >>> post = hrp.posterior(model, sampler=hrp.samplers.Emcee(walkers=64), precision=0.05)
        >>> post.diagnostics.chains
        64
    """

    walkers: int | None = None

    def __post_init__(self) -> None:
        if self.walkers is not None:
            whole(self.walkers, "walkers", least=4)

    def sample(self, target: Target, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield the places of the walkers, a few steps apart. `posterior` calls this.

        Args:
            target: the density to draw from.
            rng: the only source of randomness.

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> post = hrp.posterior(model, sampler=hrp.samplers.Emcee(), precision=0.05)
            >>> post.diagnostics.sampler
            'Emcee'
        """
        emcee = optional_module("emcee", extra="emcee", purpose="The sampler 'emcee'")
        size = len(target.names)
        walkers = self.walkers or max(_LEAST_WALKERS, _WALKERS_PER_PARAMETER * size)
        moves = [(emcee.moves.DEMove(sigma=0.2), 0.8), (emcee.moves.StretchMove(), 0.2)]
        raised: list[BaseException] = []

        def log_density(points: Array) -> Array:
            try:
                return target.log_density(points)
            except BaseException as error:  # emcee would print its walkers to standard output
                raised.append(error)
                return np.full(len(points), -np.inf)

        def advance(state: Any, steps: int) -> Any:
            unchecked = {"store": False, "skip_initial_state_check": True}
            for state in ensemble.sample(state, iterations=steps, **unchecked):  # noqa: B007, B020
                if raised:
                    raise raised[0]
            return state

        ensemble = emcee.EnsembleSampler(walkers, size, log_density, moves=moves, vectorize=True)
        # emcee takes the state of a legacy generator; left alone, it would copy the global one.
        legacy = np.random.RandomState(rng.integers(2**32))
        state = emcee.State(target.initial_points(walkers, rng), random_state=legacy.get_state())
        state = advance(state, _LEAST_WARM_UP + _WARM_UP_PER_PARAMETER * size)
        while True:
            state = advance(state, 2 * size)
            yield Batch(state.coords[None])
