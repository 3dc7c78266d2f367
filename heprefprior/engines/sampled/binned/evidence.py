"""The curve of the Bayes factor on the sampled route.

It needs ln p(n|σ) along a path of values of σ, with the nuisance parameters integrated out.

Particles are tempered at σ = 0 and led up the path, so no excess is too large. At each step they
are shifted along with the posterior, which allows long steps where systematics dominate. A second
population is tempered at the far end and led down, and a mode that only one of them has makes the
two disagree. The ratio of neighbouring values is measured from both sides, by bridge sampling.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from heprefprior._moments import effective_size
from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._progress import progress_bar
from heprefprior._threads import one_blas_thread
from heprefprior._types import Array
from heprefprior.engines.bayes_factor import Curve, endless
from heprefprior.engines.options import DEFAULT_PRECISION, Options
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.binned.held import HeldJoint
from heprefprior.engines.sampled.binned.propriety import check_free_factors
from heprefprior.engines.sampled.budget import Clock, budget, out_of_draws, out_of_time
from heprefprior.engines.sampled.chain.metric import mean_curvature
from heprefprior.engines.sampled.chain.tempering import (
    Rung,
    log_mean,
    normalised,
    resampled,
    temper,
)
from heprefprior.errors import HepRefPriorError
from heprefprior.model.binned import Model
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
# Particles of the whole posterior scout for its peaks, and the path passes this share of them.
_SCOUTS, _COVERED = (128, 1024), 0.98
_PER_PRECISION = 4.0  # the error of the significance that is aimed at
_BETWEEN = 16  # points of the curve in each step of the path
_APART, _PATIENCE = 2.5, 16  # standard errors, and sweeps at the default precision
_REPEATS, _LEAST_REPEATS = 8, 24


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


def curve(model: Model, value: float, options: Options) -> Curve:
    compiled, counts = Compiled(model), model.observed
    rng = np.random.Generator(np.random.SFC64([options.seed, 7]))
    with (
        one_blas_thread(),
        budget(options) as clock,
        progress_bar("Evidence", show=options.progress) as advance,
    ):
        check_free_factors(compiled, counts)
        joint = BinnedJoint(compiled, counts, 1)
        joint.particles = int(np.clip(joint.chains, *_SCOUTS))
        heights, nuisances = temper(joint, rng, clock).heights
        end = float(np.exp(np.quantile(heights.log_value, _COVERED)))
        if (compiled.rates(nuisances).expected(0.0)[counts > 0] == 0).all(axis=1).any():
            return endless(max(value, end))
        advance(0.2)
        held = HeldJoint(compiled, counts, 0.0)
        path = Path(held, value, end, rng, clock)
        advance(0.6)
        measurement = _Measurement(path, value, options, clock)
        found = measurement.curve(measurement.by_bridges() or measurement.by_tempering(held, rng))
    quoted = found.values[np.argmax(found.heights)], value, 0.0
    pressed = {note.unprefixed(): note for at in quoted for note in path.warnings(at)}
    return found._replace(warnings=(*pressed.values(), *found.warnings))


class _Measurement:
    """ln B at the path's values, measured until it is precise enough or the budget ends."""

    def __init__(self, path: Path, value: float, options: Options, clock: Clock) -> None:
        self._path, self._options, self._clock = path, options, clock
        self._at, self._draws = int(np.searchsorted(path.values, value)), 0
        self.heights = self.errors = np.zeros(path.values.size)

    def _quoted(self) -> list[int]:
        """The peak, the value that is likeliest to take its place, and the one asked for."""
        rival = np.argmax(self.heights + _APART * self.errors)
        return [int(np.argmax(self.heights)), int(rival), self._at]

    def _allowed(self) -> Array:
        significance = np.sqrt(np.maximum(2 * np.abs(self.heights), 1))
        return np.asarray(_PER_PRECISION * self._options.precision * significance)

    def precise(self, margin: float = 1.0) -> bool:
        return bool((margin * self.errors <= self._allowed())[self._quoted()].all())

    def end(self) -> str:
        """Why no more can be done, if that is so."""
        if self._path.draws + self._draws >= self._options.max_draws:
            return out_of_draws(self._options)
        return out_of_time(self._options) if self._clock.nearly_over() else ""

    def by_bridges(self) -> bool:
        """Whether that was enough. While the two populations disagree, they are run twice as long
        and measured afresh."""
        sweeps, more = 0, 1
        patience = _PATIENCE * max(DEFAULT_PRECISION / self._options.precision, 1) ** 2
        while True:
            for _ in range(more):
                self._path.sweep()
            sweeps += more
            both, parts = self._path.log_ratios()
            noise, gap = np.sqrt((parts**2).sum(axis=(0, 2))) / 2, np.abs(both[0] - both[1]) / 2
            self.heights, self.errors = both.mean(axis=0), np.hypot(noise, np.fmax(gap - noise, 0))
            # A mode that shows anywhere on the path may have a share at the quoted values too.
            far = (gap > np.hypot(_APART * noise, self._allowed())).any()
            apart = far or (gap > _APART * noise + 1e-9)[self._quoted()].any()
            enough = not far and self.precise(4 if apart else 1)
            if enough or sweeps >= patience or self.end():
                return enough
            more = sweeps if apart else 1 + sweeps // 4
            if apart:
                self._path.forget()

    def by_tempering(self, joint: HeldJoint, rng: np.random.Generator) -> bool:
        """For modes that the chains do not cross: p(n|σ) itself is measured at each value, by
        tempering from the priors. That is repeated at the quoted values until it is enough."""
        if self.end():
            return False
        starts = [temper(joint.at(value), rng, self._clock) for value in self._path.values]
        logs: list[list[float]] = [[] for _ in starts]
        nodes = set(range(len(starts)))
        while not self.end():
            for node in nodes:
                logs[node] += [starts[node].log_integral(rng, self._clock) for _ in range(_REPEATS)]
                self._draws += _REPEATS * joint.particles * len(starts[node].ladder)
            means = np.array([log_mean(np.array(own)) for own in logs])
            if not np.isfinite(means).all():
                return False
            noise = [
                np.exp(own - mean).std(ddof=1) / np.sqrt(len(own))
                for own, mean in zip(logs, means, strict=True)
            ]
            self.heights, self.errors = (
                means - means[0],
                np.append(0, np.hypot(noise[1:], noise[0])),
            )
            nodes = {0, *self._quoted()}
            if self.precise() and min(len(logs[node]) for node in nodes) >= _LEAST_REPEATS:
                return True
        return False

    def curve(self, converged: bool) -> Curve:
        found = _curve(self._path.values, self.heights, self.errors)
        problem = f"the Monte Carlo error of ln B is still up to {self.errors.max():.2g}"
        note = Note(NOT_CONVERGED, "NOT CONVERGED", [problem], self.end())
        return found if converged else found._replace(warnings=(note,))


def _curve(values: Array, heights: Array, errors: Array) -> Curve:
    """Splines fill in between the values of the path. They are in the logarithm of σ plus the
    first few steps, in which a Poisson likelihood over a small background is smooth too."""
    fine = np.interp(
        np.arange(_BETWEEN * (values.size - 1) + 1) / _BETWEEN, np.arange(values.size), values
    )
    offset = values[min(4, values.size - 1)]
    found = CubicSpline(np.log(values + offset), heights)(np.log(fine + offset))
    doubt = (found - CubicSpline(values, heights)(fine)) / 2
    found[::_BETWEEN], doubt[::_BETWEEN] = heights, 0
    return Curve(fine, found, np.hypot(PchipInterpolator(values, errors)(fine), doubt))
