"""Hamiltonian Monte Carlo on many chains at once.

The chains share one metric, one step size and one path length. With so many of them, each
iteration measures the acceptance rate well, and a few give the metric, so the warm-up is short.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heprefprior._checks import whole
from heprefprior._types import Array
from heprefprior.samplers.leapfrog import State, metropolis, trajectory
from heprefprior.samplers.protocol import Batch, Target
from heprefprior.samplers.scale import Scale, matrix_power

_ACCEPTANCE = 0.8
# In radians of the slowest oscillation. Past a quarter turn, successive draws anticorrelate.
_PATH = 2.0
_MAX_STEPS = 128
_DIVERGENCE = 1000.0
_WARM_UP_ROUNDS = (6, 8, 12, 16, 24, 32, 48, 64, 96)
_LEAST_ROUNDS = 3
# The warm-up ends when no parameter's mean or width moves by more than this many widths.
_SETTLED = 0.25
_MAX_RESCALING = 1e3
_SPREADING = 30
# At the acceptance aimed for, chance alone gives this many rejections in a row once in 10⁶ times.
_STUCK = 9
_REDUCTION = 0.8
_MAX_REDUCTIONS = 6


@dataclass(frozen=True, kw_only=True)
class HMC:
    """The default sampler. It tunes itself."""

    chains: int | None = None
    """By default 128, and fewer for very large models."""

    def __post_init__(self) -> None:
        if self.chains is not None:
            whole(self.chains, "chains", least=8)

    def sample(self, target: Target, rng: np.random.Generator) -> Iterator[Batch]:
        chains = _Chains(target, self.chains or (128 if target.start.size <= 600 else 32), rng)
        chains.warm_up()
        while True:
            chains.jump()
            divergences = chains.advance()[1]
            chains.take_care()
            yield Batch(chains.points().T[None], divergences=divergences)


class _Chains:
    """The state is kept in coordinates in which the metric is the identity."""

    def __init__(self, target: Target, count: int, rng: np.random.Generator) -> None:
        self.target, self.rng, self.scale = target, rng, target._scale
        self.origin = target.start[:, None]
        self.step = target.start.size**-0.25
        self.path = _PATH
        self.waiting = np.zeros(count, dtype=np.intp)
        """For each chain, the trajectories in a row that it has rejected."""
        self.reductions = 0
        offsets = target._near_start(count, rng).T - self.origin
        self.state = self.evaluate(self.scale.solve(offsets))

    def points(self) -> Array:
        return self.origin + self.scale(self.state.position)

    def evaluate(self, position: Array) -> State:
        points = self.origin + self.scale(position)
        log_density, gradient = self.target.log_density_and_gradient(points.T)
        return State(position, log_density, self.scale.transposed(gradient.T))

    def advance(self, max_steps: int = _MAX_STEPS) -> tuple[float, int]:
        """Move every chain once. Returns the mean acceptance and the number of divergences."""
        rng, count = self.rng, self.state.log_density.size
        steps = min(math.ceil(self.path / self.step), max_steps)
        # Varied steps avoid resonances, and the few small ones free chains from stiff corners.
        jitter = rng.uniform(0.7, 1.3, count)
        jitter[rng.random(count) < 0.05] *= 0.25
        step = min(self.step, self.path / steps) * jitter
        momentum = rng.standard_normal(self.state.position.shape)
        end, error = trajectory(self.state, self.evaluate, momentum, np.asarray, step, steps)
        self.state, moved = metropolis(self.state, end, error, rng)
        self.waiting = np.where(moved | np.isneginf(end.log_density), 0, self.waiting + 1)
        # Ending where the density is zero is no fault of the integrator.
        diverged = (error > _DIVERGENCE) & np.isfinite(end.log_density)
        return float(np.exp(-np.maximum(error, 0)).mean()), int(diverged.sum())

    def take_care(self) -> None:
        """Shorten the step for good if a chain is held in a corner that is too stiff for it.

        This happens a bounded number of times, so the chains still tend to the target.
        """
        if self.waiting.max() >= _STUCK and self.reductions < _MAX_REDUCTIONS:
            self.step *= _REDUCTION
            self.reductions += 1
            self.waiting[:] = 0

    def jump(self) -> None:
        """Offer each chain a move to each of the other modes, or back."""
        for jump in self.target._jumps:
            signs = self.rng.choice([-1.0, 1.0], self.state.log_density.size)
            other = self.evaluate(self.state.position + self.scale.solve(jump[:, None]) * signs)
            loss = self.state.log_density - other.log_density
            self.state = metropolis(self.state, other, loss, self.rng)[0]

    def tune(self, iterations: int, gain: float, max_steps: int) -> list[State]:
        states = []
        for _ in range(iterations):
            acceptance = self.advance(max_steps)[0]
            self.step = min(self.step * math.exp(gain * (acceptance - _ACCEPTANCE)), _PATH)
            states.append(self.state)
        return states

    def warm_up(self) -> None:
        before = None
        for done, iterations in enumerate(_WARM_UP_ROUNDS, start=1):
            # Long paths are wasted while the metric is still poor.
            states = self.tune(iterations, 1.5, min(_MAX_STEPS, 4 << done))[iterations // 3 :]
            positions = np.hstack([state.position for state in states])
            points = self.scale(positions)
            self.rescale(_metric(positions, np.hstack([s.gradient for s in states]), self.scale))
            mean, width = points.mean(axis=1), points.std(axis=1) + np.finfo(float).tiny
            self.path = _PATH * max(1.0, np.sqrt(np.max(width**2 / self.scale.variances())))
            if before is not None and done >= _LEAST_ROUNDS:
                moves = np.abs([(mean - before[0]) / width, np.log(width / before[1])])
                if moves[:, : self.scale.leading].max() < _SETTLED:
                    break
            before = mean, width
        self.tune(max(4, iterations // 4), 0.8, _MAX_STEPS)
        # The metric is tuned in the highest mode. Only now do the chains spread over the others.
        for _ in range(_SPREADING if self.target._jumps else 0):
            self.jump()
            self.advance()

    def rescale(self, inner: Scale) -> None:
        position, log_density, gradient = self.state
        self.state = State(inner.solve(position), log_density, inner.transposed(gradient))
        self.scale = self.scale.then(inner)


def _metric(positions: Array, gradients: Array, current: Scale) -> Scale:
    """The scale of the covariance Σ with Σ·Cov(gradient)·Σ = Cov(position).

    For a normal density this is exact from any draws that span the space, whereas the covariance
    of the positions alone would take a hundred draws per parameter. Arrays are (parameters, draws).
    """
    leading, draws = current.leading, positions.shape[1]
    ridge = 1e-3 + 0.05 * leading / draws
    spread, curvature = (
        np.atleast_2d(np.cov(values[:leading])) + ridge * np.eye(leading)
        for values in (positions, gradients)
    )
    root = matrix_power(spread, 0.5)
    covariance = root @ matrix_power(root @ curvature @ root, -0.5) @ root
    rest = (positions[leading:].var(axis=1) + 1e-3) / (gradients[leading:].var(axis=1) + 1e-3)
    return Scale(matrix_power(covariance, 0.5, least=_MAX_RESCALING**-2), rest**0.25)
