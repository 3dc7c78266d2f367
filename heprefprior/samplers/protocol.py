"""What a sampler is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._types import Array, Indices
from heprefprior.samplers.leapfrog import State, trajectory
from heprefprior.samplers.scale import Scale

LogDensity: TypeAlias = Callable[[Array, bool], tuple[Array, Array]]
"""Takes points, (parameters, draws), and whether the gradient, of that shape, is wanted."""
Leapfrog: TypeAlias = Callable[[Scale, Array, Array, Array, Array, int], tuple[State, Array]]
"""A scale, and then the arguments of `Target.leapfrog` as (parameters, draws)."""

_FORBIDDEN = 1e30  # far above any real cost, and small enough for a line search to work with


class Target:
    """What a sampler draws from: a proper density over unconstrained real coordinates.

    The engine makes it, and hands it to `Sampler.sample`.

    Attributes:
        names: one per coordinate. A coordinate is a smooth function of the parameter so named.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
        >>> class Curious(hrp.samplers.HMC):
        ...     def sample(self, target, rng):
        ...         print(target.names)
        ...         return super().sample(target, rng)
        >>> post = hrp.posterior(model, sampler=Curious(), precision=0.05)
        ('σ', 'efficiency[counts][0]')
    """

    def __init__(
        self,
        names: tuple[str, ...],
        particles: Array,
        scale: Scale,
        evaluate: LogDensity,
        leapfrog: Leapfrog | None = None,
        *,
        step_size: float = 0.5,
        most_chains: float = np.inf,
    ) -> None:
        """`particles`, (parameters, count), are draws from the density, or nearly."""
        self.names, self._particles, self._scale = names, particles, scale
        self._evaluate, self._leapfrog = evaluate, leapfrog or self._plain_leapfrog
        self._step_size, self._most_chains = step_size, most_chains
        self._handed_out: Indices | None = None
        """Which particles `initial_points` gave last. They tell which chains are related."""

    @property
    def chains(self) -> int:
        """How many chains the engine suggests. With fewer, a small mode may get none."""
        return int(min(self._particles.shape[1], self._most_chains))

    @property
    def step_size(self) -> float:
        """A step for `leapfrog` with which about 75% of the trajectories are accepted."""
        return self._step_size

    @property
    def start(self) -> Array:
        """The highest mode, (parameters,)."""
        return self._mode

    @cached_property
    def _mode(self) -> Array:
        from scipy.optimize import minimize

        best = self._particles[:, [np.argmax(self._evaluate(self._particles, False)[0])]]

        def cost(unit: Array) -> tuple[float, Array]:
            height, gradient = self._evaluate(best + self._scale(unit[:, None]), True)
            return min(-float(height[0]), _FORBIDDEN), -self._scale.transposed(gradient)[:, 0]

        found = minimize(cost, np.zeros(len(best)), jac=True, method="L-BFGS-B").x
        return np.asarray(best + self._scale(found[:, None]))[:, 0]

    @property
    def covariance(self) -> Array:
        """The inverse of the mean curvature, (parameters, parameters): the size of one mode."""
        return self._scale.covariance(np.eye(len(self.names)))

    def log_density(self, points: ArrayLike) -> Array:
        """The logarithm of the density, up to a constant. It may be −inf, but is never NaN.

        Args:
            points: coordinates, of shape (..., parameters).

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> class Curious(hrp.samplers.HMC):
            ...     def sample(self, target, rng):
            ...         print(target.log_density([target.start] * 3).shape)
            ...         return super().sample(target, rng)
            >>> post = hrp.posterior(model, sampler=Curious(), precision=0.05)
            (3,)
        """
        return self._evaluate(self._columns(points), False)[0].reshape(np.shape(points)[:-1])

    def log_density_and_gradient(self, points: ArrayLike) -> tuple[Array, Array]:
        """The log density and its gradient, which has the shape of `points` and is finite.

        Args:
            points: coordinates, of shape (..., parameters).

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> class Curious(hrp.samplers.HMC):
            ...     def sample(self, target, rng):
            ...         height, gradient = target.log_density_and_gradient(target.start)
            ...         print(abs(gradient).max() < 0.01)
            ...         return super().sample(target, rng)
            >>> post = hrp.posterior(model, sampler=Curious(), precision=0.05)
            True
        """
        log_density, gradient = self._evaluate(self._columns(points), True)
        return log_density.reshape(np.shape(points)[:-1]), gradient.T.reshape(np.shape(points))

    def initial_points(self, count: int, rng: np.random.Generator) -> Array:
        """Points, (count, parameters), that tempering from the prior has spread over the density.

        Each mode has its share of them. Start the first chain at the first point, and so on.

        Args:
            count: the number of points.
            rng: the generator that `sample` was given.

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> class Curious(hrp.samplers.HMC):
            ...     def sample(self, target, rng):
            ...         print(target.initial_points(64, rng).shape)
            ...         return super().sample(target, rng)
            >>> post = hrp.posterior(model, sampler=Curious(), precision=0.05)
            (64, 2)
        """
        self._handed_out = np.resize(rng.permutation(self._particles.shape[1]), count)
        return self._particles.take(self._handed_out, axis=1).T

    def leapfrog(
        self, points: Array, gradient: Array, momenta: Array, step_sizes: Array, steps: int
    ) -> tuple[Array, Array, Array, Array]:
        """One Hamiltonian trajectory for each chain, with `covariance` as the inverse mass.

        For a binned model it is compiled, and runs on all cores.

        Args:
            points: where the chains are, (chains, parameters).
            gradient: that of the log density there.
            momenta: standard normal numbers of the same shape.
            step_sizes: one for each chain.
            steps: how many steps to take.

        Returns:
            The end points, the log density and its gradient there, and the gain in kinetic energy.

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> class Curious(hrp.samplers.HMC):
            ...     def sample(self, target, rng):
            ...         points = target.initial_points(500, rng)
            ...         before, slopes = target.log_density_and_gradient(points)
            ...         momenta, sizes = rng.normal(size=points.shape), [target.step_size] * 500
            ...         ends, after, _, gain = target.leapfrog(points, slopes, momenta, sizes, 3)
            ...         accepted = rng.standard_exponential(500) > before - after + gain
            ...         print(accepted.mean() > 0.5)
            ...         return super().sample(target, rng)
            >>> post = hrp.posterior(model, sampler=Curious(), precision=0.05)
            True
        """
        columns = [self._columns(array) for array in (points, gradient, momenta)]
        sizes = np.asarray(step_sizes, dtype=np.float64)
        if steps < 1 or {array.shape[1:] for array in columns} != {sizes.shape}:
            raise ValueError("leapfrog needs at least one step, and the same chains in each array")
        end, gain = self._leapfrog(self._scale, columns[0], columns[1], columns[2], sizes, steps)
        return end.position.T, end.log_density, end.gradient.T, gain

    def _plain_leapfrog(
        self, scale: Scale, points: Array, gradient: Array, unit: Array, step: Array, steps: int
    ) -> tuple[State, Array]:
        def evaluate(position: Array) -> State:
            return State(position, *self._evaluate(position, True))

        momentum = scale.stretched(unit, -1) / scale.widths[:, None]
        return trajectory(points, gradient, evaluate, momentum, scale.covariance, step, steps)

    def _columns(self, points: ArrayLike) -> Array:
        array, size = np.asarray(points, dtype=np.float64), len(self.names)
        if array.shape[-1:] != (size,):
            raise ValueError(f"points must have shape (..., {size}); got {array.shape}")
        return np.ascontiguousarray(array.reshape(-1, size).T)


@dataclass(frozen=True, eq=False)
class Batch:
    """Draws from the target, after any warm-up. A sampler yields one batch after another.

    Args:
        points: (steps, chains, parameters), with the same chains in every batch; or (draws,
            parameters) for one chain or for independent draws.
        log_weights: one for each point, on the same scale in every batch; None if the draws are
            unweighted.
        divergences: how many Hamiltonian trajectories diverged in this batch.

    Example:
        >>> import heprefprior as hrp
        >>> import numpy as np
        >>> steps, chains, parameters = 10, 64, 3
        >>> hrp.samplers.Batch(np.zeros((steps, chains, parameters))).divergences
        0
    """

    points: ArrayLike
    log_weights: ArrayLike | None = None
    divergences: int = 0


@runtime_checkable
class Sampler(Protocol):
    """Anything with a method `sample` is a sampler, and can be given to `posterior`.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
        >>> from scipy import stats
        >>> class Importance:
        ...     def sample(self, target, rng):
        ...         wide = stats.multivariate_t(target.start, 2 * target.covariance, df=4, seed=rng)
        ...         while True:
        ...             points = wide.rvs(1000)
        ...             weights = target.log_density(points) - wide.logpdf(points)
        ...             yield hrp.samplers.Batch(points, weights)
        >>> round(hrp.posterior(model, sampler=Importance()).upper_limit())
        8
    """

    def sample(self, target: Target, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield batches for as long as they are asked for, after any warm-up.

        Args:
            target: the density to draw from.
            rng: the only source of randomness.

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> class Curious(hrp.samplers.HMC):
            ...     def sample(self, target, rng):
            ...         print(next(super().sample(target, rng)).points.shape[-1])
            ...         return super().sample(target, rng)
            >>> post = hrp.posterior(model, sampler=Curious(), precision=0.05)
            2
        """
        ...
