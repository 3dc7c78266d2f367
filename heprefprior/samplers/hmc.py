"""Hamiltonian Monte Carlo on many chains at once.

The chains start spread over the density, and the target brings its own metric. So the warm-up has
only to find the step size and the path length, which so many chains measure in a few iterations.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heprefprior._checks import whole
from heprefprior._types import Array
from heprefprior.samplers.protocol import Batch, Target

# A path a little longer than a quarter of a normal density's oscillation forgets its start.
_QUARTER_TURN = 1.9
_ACCEPTANCE = 0.75
_MAX_STEPS = 256
_GOLDEN = 0.618034  # its multiples fill the range from 0 to 1 evenly
_DIVERGENCE = 1000.0
_DIVERGENT_SHARE, _REDUCTION, _MAX_REDUCTIONS = 0.005, 0.7, 6
# Where fewer trajectories than this end at a density above zero, paths have so few steps.
_LEAST_ALLOWED, _STEPS_NEAR_EDGE = 0.2, 6
_TUNING_DRAWS = 256  # which measure an acceptance rate or a correlation to some 5%
_FORGOTTEN = 0.55  # 1 − the correlation of successive draws, with which no longer path is tried
_LONGER = (1.6, 3.0)
_GAIN = 0.5  # the least power of the path with which that must grow for a longer one to be taken


@dataclass(frozen=True, kw_only=True)
class HMC:
    """Hamiltonian Monte Carlo, the default sampler. It tunes itself.

    Args:
        chains: how many to run. By default, as many as the target suggests.

    Example:
        >>> import heprefprior as hrp
        >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
        >>> post = hrp.posterior(model, sampler=hrp.samplers.HMC(chains=64), precision=0.05)
        >>> post.diagnostics.chains
        64
    """

    chains: int | None = None

    def __post_init__(self) -> None:
        if self.chains is not None:
            whole(self.chains, "chains", least=8)

    def sample(self, target: Target, rng: np.random.Generator) -> Iterator[Batch]:
        """Yield one step of all the chains at a time. `posterior` calls this.

        Args:
            target: the density to draw from.
            rng: the only source of randomness.

        Example:
            >>> import heprefprior as hrp
            >>> model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=1.0)
            >>> post = hrp.posterior(model, sampler=hrp.samplers.HMC(), precision=0.05)
            >>> post.diagnostics.sampler
            'HMC'
        """
        points = target.initial_points(self.chains or target.chains, rng)
        chains = Chains(target, points, *target.log_density_and_gradient(points), rng)
        longest = _longest_path(chains)
        for _ in range(_MAX_REDUCTIONS):  # a small, stiff mode needs a shorter step than the rest
            if chains.advance(longest) <= _DIVERGENT_SHARE * len(points):
                break
            chains.step *= _REDUCTION
        for turn in itertools.count():
            # The paths vary, so that no coordinate always comes back to where it was.
            path = longest - min(longest / 2, longest - _QUARTER_TURN) * (turn * _GOLDEN % 1)
            divergences = chains.advance(path)
            yield Batch(chains.points[None], divergences=divergences)


class Chains:
    """The chains' points, (chains, parameters), with the log density and its gradient there."""

    def __init__(
        self,
        target: Target,
        points: Array,
        log_density: Array,
        gradient: Array,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._rng, self.step = target, rng, target.step_size
        self.points, self.log_density, self._gradient = points, log_density, gradient
        self._most_steps = _MAX_STEPS
        self.allowed = 1.0
        """The share of the latest trajectories that ended where the density is not zero."""

    def advance(self, path: float, *, tune: bool = False, most_steps: int = _MAX_STEPS) -> int:
        """Move every chain once. Returns the number of trajectories that diverged."""
        rng, count = self._rng, len(self.points)
        steps = min(math.ceil(path / self.step), most_steps, self._most_steps)
        # Varied steps avoid resonances, and the few small ones free chains from stiff corners.
        sizes = min(self.step, path / steps) * rng.uniform(0.7, 1.3, count)
        sizes[rng.random(count) < 0.08] *= 0.25
        momenta = _normal(self.points.shape[1], count, rng).T
        ends, heights, gradient, gain = self._target.leapfrog(
            self.points, self._gradient, momenta, sizes, steps
        )
        with np.errstate(invalid="ignore"):
            error = np.nan_to_num(self.log_density - heights + gain, nan=np.inf)
        moved = rng.standard_exponential(count) > error
        stayed = np.flatnonzero(~moved)
        ends[stayed], gradient[stayed] = self.points[stayed], self._gradient[stayed]
        self.points, self._gradient = ends, gradient
        self.log_density = np.where(moved, heights, self.log_density)
        self.allowed = float(np.isfinite(heights).mean())
        # Ending where the density is zero is no fault of the integrator, unless nearly all do.
        counted = error[np.isfinite(heights) | (self.allowed < _LEAST_ALLOWED)]
        if tune:
            if self.allowed < _LEAST_ALLOWED:  # a smaller step helps only if it shortens the path
                self._most_steps = _STEPS_NEAR_EDGE
            acceptance = np.exp(-np.maximum(counted, 0)).mean()
            self.step = min(
                self.step * math.exp(1.5 * (acceptance - _ACCEPTANCE)), _QUARTER_TURN / 2
            )
        return int((error[np.isfinite(heights)] > _DIVERGENCE).sum())


def _normal(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """By Box and Muller in single precision, in a third of the time of `rng.standard_normal`."""
    radius, angle = rng.random((2, (rows + 1) // 2, columns), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - radius)), angle * (2 * math.pi)
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], dtype=np.float64)[:rows]


def _longest_path(chains: Chains) -> float:
    """Lengthen the path until the slowest coordinate forgets its start, or gains nothing by it.

    Chains do not cross between separated modes, however long the path is.
    """

    def forgetting(path: float) -> Array:
        """1 − the correlation between successive draws, for each coordinate."""
        squares = []
        for _ in range(math.ceil(_TUNING_DRAWS / len(chains.points))):
            before = chains.points
            chains.advance(path, tune=True)
            squares.append(((chains.points - before) ** 2).mean(axis=0))
        return np.asarray(np.mean(squares, axis=0) / (2 * chains.points.var(axis=0) + 1e-300))

    path, found = _QUARTER_TURN, forgetting(_QUARTER_TURN)
    # The quick coordinates would mislead: on a longer path they come full circle.
    slow = found <= 2 * found.min()
    while (
        reached := found[slow].min()
    ) < _FORGOTTEN * chains.allowed and path < _MAX_STEPS * chains.step:
        longer = float(np.clip(np.sqrt(_FORGOTTEN / (reached + 1e-9)), *_LONGER))
        found = forgetting(longer * path)
        if found[slow].min() < longer**_GAIN * reached:
            break
        path *= longer
    return path
