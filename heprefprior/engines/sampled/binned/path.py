"""ln p(n|σ) along a path of values of σ, with the nuisance parameters integrated out.

Particles are tempered at σ = 0 and led up the path, so no excess is too large. At each step they
are shifted along with the posterior, which allows long steps where systematics dominate. A second
population is tempered at the far end and led down, and a mode that only one of them has makes the
two disagree. The ratio of neighbouring values is measured from both sides, by bridge sampling.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heprefprior._notes import Note
from heprefprior._types import Array
from heprefprior.engines.sampled.binned.held import HeldJoint
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.metric import mean_curvature
from heprefprior.engines.sampled.chain.tempering import (
    Rung,
    effective_size,
    log_mean,
    normalised,
    resampled,
    temper,
)
from heprefprior.errors import HepRefPriorError
from heprefprior.results.sampling import Draws
from heprefprior.samplers.hmc import Chains

BLOCKS = 32
"""Resampling keeps relatives side by side, so blocks of particles are nearly independent."""

_KEPT = 0.5  # of the effective sample size, at each step
# The most that ln B may bend within a step: half a standard deviation, or this share of its rise.
# Far from no signal the curve is nearer to a parabola, and may bend a few times as much.
_BEND, _BEND_PER_RISE, _FAR_BENDS = 0.06, 0.05, 4.0
# Many particles measure so well that they would see how far the chains lag, and so move more.
_MOVES, _MANY = (2, 5), 512
_PATH, _MOST_SPREAD, _MOST_LEAPS = 1.4, 4.0, 24
_FIRST_STEP = 1 / 16  # of the path
_MOST_STEPS, _MOST_HALVINGS = 1000, 80
_PAST_THE_PEAK, _FARTHEST = 2.0, 100.0  # a fall in ln B, and a multiple of `end`


class _Node:
    """Chains at one value of σ."""

    def __init__(
        self, joint: HeldJoint, rung: Rung, points: Array, rng: np.random.Generator, clock: Clock
    ) -> None:
        self.joint, self.rung, self._rng = joint, rung, rng
        self._variances = rung.scale.variances()
        target = rung.target(joint, points, clock, np.inf)
        log_density, gradient = joint.evaluate(rung.stage, points, True)
        self._chains = Chains(target, points.T, log_density, gradient.T, rng)
        for _ in range(_MOVES[points.shape[1] >= _MANY]):
            self.move(tune=True)
        self.rung = rung._replace(step=self._chains.step)

    @property
    def points(self) -> Array:
        return self._chains.points.T

    def move(self, *, tune: bool = False) -> None:
        """Where the particles are spread wider than the curvature says, the paths are longer."""
        spread = np.sqrt((self.points.var(axis=1) / self._variances).max())
        longest = _PATH * float(np.clip(spread, 1, _MOST_SPREAD))
        path = self._rng.uniform(max(_PATH, longest / 2), longest)
        self._chains.advance(path, tune=tune, most_steps=_MOST_LEAPS)

    def at(self, value: float, shift: Array, *, gradient: bool = False) -> tuple[Array, Array]:
        """The change in ln p(n, z|σ) with σ at `value` and z shifted; and the gradient there."""
        heights, slopes = self.joint.at(value).evaluate(
            self.rung.stage, self.points + shift, gradient
        )
        return heights - self._chains.log_density, slopes


@dataclass(frozen=True, eq=False)
class _Step:
    value: float
    shift: Array
    changes: Array
    gradient: Array


class Path:
    """The two populations at each value, and the sums of their bridges."""

    def __init__(
        self, joint: HeldJoint, value: float, end: float, rng: np.random.Generator, clock: Clock
    ) -> None:
        """It starts at the joint's σ, passes through `value`, and goes at least to `end`."""
        self._rng, self._clock = rng, clock
        self._shifts: list[Array] = []
        up = self._climb(self._tempered(joint), value, end)
        down = [self._tempered(up[-1].joint)]
        for node, shift in zip(up[-2::-1], self._shifts[::-1], strict=True):
            chosen = resampled(normalised(down[-1].at(node.joint.value, -shift)[0]), rng)
            points = down[-1].points.take(chosen, axis=1) - shift
            down.append(_Node(node.joint, node.rung, points, rng, clock))
        self._populations = up, down[::-1]
        self.values = np.array([node.joint.value for node in up])
        self.draws = 0
        self.forget()

    def forget(self) -> None:
        """Drop what was measured, because the chains had not settled yet."""
        # By population, side of the bridge, step and block.
        self._log_sums = np.full((2, 2, len(self._shifts), BLOCKS), -np.inf)

    def _tempered(self, joint: HeldJoint) -> _Node:
        start = temper(joint, self._rng, self._clock)
        return _Node(joint, start.ladder[-1], start.particles, self._rng, self._clock)

    def _climb(self, node: _Node, value: float, end: float) -> list[_Node]:
        nodes, heights = [node], [0.0]
        length, drift = _FIRST_STEP * end, np.zeros((len(node.points), 1))
        while (here := node.joint.value) < value or not (
            here >= _FARTHEST * end or (here >= end and heights[-1] < max(heights) - _PAST_THE_PEAK)
        ):
            if len(nodes) > _MOST_STEPS:
                raise HepRefPriorError(
                    f"NOT CONVERGED: {_MOST_STEPS} steps led only from 0 to {here:.3g}, and the "
                    f"Bayes factor is needed up to {max(value, end):.3g}"
                )
            # No step is much shorter than its neighbour, which would make noise look like a slope.
            left = value - here
            goal = value if 0 < left <= length else here + left / 2 if 0 < left < 2 * length else 0
            step, easy = self._step(node, goal or here + length, drift, heights[-1])
            length, drift = (
                (step.value - here) * (2 if easy else 1.2),
                step.shift / (step.value - here),
            )
            chosen = resampled(normalised(step.changes), self._rng)
            points, joint = node.points.take(chosen, axis=1) + step.shift, node.joint.at(step.value)
            gradient = step.gradient.take(chosen, axis=1)
            scale = mean_curvature(
                points, gradient, joint.base.width, joint.coupled, node.rung.scale
            )
            node = _Node(joint, node.rung._replace(scale=scale), points, self._rng, self._clock)
            nodes.append(node)
            heights.append(heights[-1] + log_mean(step.changes))
            self._shifts.append(step.shift)
        return nodes

    def _step(self, node: _Node, goal: float, drift: Array, height: float) -> tuple[_Step, bool]:
        """A step towards `goal` that the particles can bear, and whether they did so easily.

        `height` is ln B before it.
        """
        here = node.joint.value
        gradient = node.at(here, 0 * drift, gradient=True)[1]
        most_bend = _BEND * np.clip(np.sqrt(2 * abs(height)), 1, _FAR_BENDS)
        for _ in range(_MOST_HALVINGS):
            step = _shifted(node, goal, drift * (goal - here), gradient)
            rise = log_mean(step.changes)
            if rise > -np.inf:
                bend = 2 * log_mean(node.at((here + goal) / 2, step.shift / 2)[0]) - rise
                strain = max(
                    abs(bend) / max(most_bend, _BEND_PER_RISE * abs(rise)),
                    np.log(_kept(step.changes)) / np.log(_KEPT),
                )
                if strain <= 1:
                    return step, strain < 0.25
            goal, drift = (here + goal) / 2, step.shift / (goal - here)
        raise HepRefPriorError(
            f"NOT CONVERGED: the likelihood changes too abruptly at {here:.3g} to be followed"
        )

    def sweep(self) -> None:
        """Move all the chains once, and measure every bridge from both of its ends."""
        for nodes, (forward, backward) in zip(self._populations, self._log_sums, strict=True):
            for node in nodes:
                node.move()
                self.draws += node.points.shape[1]
            for k, (low, high) in enumerate(pairwise(nodes)):
                for sums, node, other, sign in (forward, low, high, 1), (backward, high, low, -1):
                    halves = node.at(other.joint.value, sign * self._shifts[k])[0] / 2
                    blocks = np.logaddexp.reduce(halves.reshape(BLOCKS, -1), axis=1)
                    sums[k] = np.logaddexp(sums[k], blocks)

    def warnings(self, value: float) -> tuple[Note, ...]:
        """Of bounds that the nuisance parameters press on, at the path's nearest σ."""
        node = self._populations[0][int(np.argmin(np.abs(self.values - value)))]
        joint, count = node.joint, node.points.shape[1]
        values = np.vstack(
            [np.full(count, joint.value), joint.prior.transform(node.points[1:]).values]
        )
        notes = joint.warnings(Draws(joint.names, values.T, np.full(count, 1 / count)))
        return tuple(note.prefixed(f"at {joint.names[0]} = {joint.value:.3g}") for note in notes)

    def log_ratios(self) -> tuple[Array, Array]:
        """By population: ln p(n|σ) at the `values` less that at the first, and each block's part in
        its error, whose squares add up to the variance."""
        totals = np.logaddexp.reduce(self._log_sums, axis=-1, keepdims=True)
        parts = (np.exp(self._log_sums - totals) - 1 / BLOCKS) * np.sqrt(BLOCKS / (BLOCKS - 1))
        both = np.concatenate([totals, parts], axis=-1)
        sums = np.pad(np.cumsum(both[:, 0] - both[:, 1], axis=1), ((0, 0), (1, 0), (0, 0)))
        return sums[..., 0], sums[..., 1:]


def _shifted(node: _Node, value: float, shift: Array, gradient: Array) -> _Step:
    """The step with the best of three shifts: that given, none, and one that a Newton step
    improves. `gradient` is that before the step, whose mean the right shift leaves as it is."""
    steps = [_Step(value, shift, *node.at(value, shift, gradient=True))]

    def imbalance(step: _Step) -> Array:
        found = (step.gradient - gradient) @ np.isfinite(step.changes) / step.changes.size
        return np.append(0, found[1:])[:, None]

    def tried(shift: Array) -> _Step:
        steps.append(_Step(value, shift, *node.at(value, shift, gradient=True)))
        return steps[-1]

    with np.errstate(all="ignore"):
        before = imbalance(steps[0])
        newton = node.rung.scale.covariance(before)
        newton[0] = 0
        after = imbalance(tried(shift + newton))
        length = np.vdot(before, newton) / np.vdot(before - after, newton)
    if 0 < length < np.inf and abs(length - 1) > 0.1:
        tried(shift + length * newton)
    if max(_kept(step.changes) for step in steps) < _KEPT and shift.any():
        tried(0 * shift)
    return max(steps, key=lambda step: _kept(step.changes))


def _kept(changes: Array) -> float:
    """The effective share of the particles that is left after weighting them."""
    return effective_size(normalised(changes)) / changes.size if changes.max() > -np.inf else 0.0
