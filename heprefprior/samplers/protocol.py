"""What a sampler is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._types import Array
from heprefprior.samplers.scale import Scale

LogDensity: TypeAlias = Callable[[Array, bool], tuple[Array, Array]]
"""Takes points, (parameters, draws), and whether the gradient, of that shape, is wanted."""

_MAX_HALVINGS = 60


class Target:
    """A proper density over unconstrained real coordinates. The engine makes it.

    Attributes:
        names: one per coordinate. A coordinate is a smooth function of the parameter so named.
        start: the mode, (parameters,).
    """

    def __init__(
        self,
        names: tuple[str, ...],
        start: Array,
        scale: Scale,
        evaluate: LogDensity,
        jumps: tuple[Array, ...] = (),
    ) -> None:
        """`jumps` lead from `start` to other modes."""
        self.names, self.start, self._scale, self._evaluate = names, start, scale, evaluate
        self._jumps = jumps

    @property
    def covariance(self) -> Array:
        """That of the normal approximation at the mode, (parameters, parameters)."""
        return self._scale.covariance()

    def log_density(self, points: ArrayLike) -> Array:
        """For points of shape (..., parameters), up to a constant. It may be −inf, never NaN."""
        columns, shape = self._columns(points)
        return self._evaluate(columns, False)[0].reshape(shape[:-1])

    def log_density_and_gradient(self, points: ArrayLike) -> tuple[Array, Array]:
        """The log density and its gradient, which has the shape of `points` and is finite."""
        columns, shape = self._columns(points)
        log_density, gradient = self._evaluate(columns, True)
        return log_density.reshape(shape[:-1]), gradient.T.reshape(shape)

    def initial_points(self, count: int, rng: np.random.Generator) -> Array:
        """Points, (count, parameters), spread around the mode as far as the density allows.

        If the engine knows of other modes, they get a share of the points by their heights.
        """
        points = self._near_start(count, rng)
        for jump in self._jumps:
            here, there = self.log_density([self.start, self.start + jump])
            moved = points + jump
            chosen = rng.logistic(size=count) < there - here
            chosen &= np.isfinite(self.log_density(moved))
            points[chosen] = moved[chosen]
        return points

    def _near_start(self, count: int, rng: np.random.Generator) -> Array:
        offsets = self._scale(rng.standard_normal((self.start.size, count))).T
        # A normal's log density is below its peak by half the dimension, on average.
        least = self.log_density(self.start) - self.start.size - 10
        unchecked = np.arange(count)
        for _ in range(_MAX_HALVINGS):
            unchecked = unchecked[self.log_density(self.start + offsets[unchecked]) < least]
            if not unchecked.size:
                break
            offsets[unchecked] /= 2
        return self.start + offsets

    def _columns(self, points: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        array = np.asarray(points, dtype=np.float64)
        if array.shape[-1:] != self.start.shape:
            raise ValueError(f"points must have shape (..., {self.start.size}); got {array.shape}")
        return np.ascontiguousarray(array.reshape(-1, self.start.size).T), array.shape


@dataclass(frozen=True, eq=False)
class Batch:
    """Draws from the target, after any warm-up."""

    points: ArrayLike
    """(steps, chains, parameters), with the same chains in every batch; or (draws, parameters)
    for one chain or for independent draws."""
    log_weights: ArrayLike | None = None
    """One per point, on the same scale in every batch; None if the draws are unweighted."""
    divergences: int = 0


@runtime_checkable
class Sampler(Protocol):
    """Anything with this method is a sampler."""

    def sample(self, target: Target, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield batches for as long as they are asked for, with `rng` as the only randomness."""
        ...
