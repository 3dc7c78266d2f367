"""The limit of π_k as the number k of replicas grows, as a curve in y = ln σ with its errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from heprefprior._notes import NOT_CONVERGED, Note
from heprefprior._progress import progress_bar
from heprefprior._spline import Spline
from heprefprior._types import Array
from heprefprior.engines.constructive import replicas
from heprefprior.engines.constructive.experiments import (
    BATCHES,
    CountingExperiment,
    Experiment,
    SimulatedExperiment,
)
from heprefprior.engines.options import Options
from heprefprior.engines.sampled.budget import Clock, OutOfTime, out_of_draws, out_of_time
from heprefprior.errors import HepRefPriorError

_LEAST_NODES, _MOST_NODES = 5, 200
_MOST_REPLICAS = 4**25  # counts beyond this are not whole floats
_MOST_TOYS = 2**18  # in a batch at one σ, which bounds the memory
_FIRST_DRAWS = 10**6  # that a first estimate may take, however few are allowed
_NEAR_ZERO = 0.5  # in widths of the likelihood: the prior is not extrapolated from further up
_POWER_REACH = 4.0  # e-folds of σ beyond the nodes, after which a plain power is taken to be exact
_SOURCES = {
    "noise": "Monte Carlo noise",
    "remainder": "the finite number of replicas, and their grids",
    "between": "interpolation",
    "below": "extrapolation towards zero",
    "above": "extrapolation to large values",
}


class Errors(NamedTuple):
    """Independent one-standard-error changes of ln π by their source, (points, modes) each."""

    noise: Array
    remainder: Array
    between: Array
    """There is a mode for each interval between nodes."""
    below: Array
    above: Array


def _outward(nodes: Array, values: Array, y: Array, power: float | None) -> tuple[Array, Array]:
    """a + p·y + b·e^y through the first nodes, at y below them; and p, unless that is given.

    `values` is (nodes, functions). This is a power of σ with its first correction.
    """
    count = 3 if power is None else 2
    known, wanted = (
        np.column_stack([np.ones(t.size), np.exp(t), t])[:, :count]
        for t in (nodes[:count] - nodes[0], y - nodes[0])
    )
    fitted = np.linalg.solve(known, values[:count] - (power or 0) * nodes[:count, None])
    return wanted @ fitted + (power or 0) * y[:, None], fitted[-1]


def _continued(nodes: Array, values: Array, y: Array) -> tuple[Array, Array, float]:
    """Each batch's curve below the nodes, the doubt of their mean, and its power of σ.

    A power that the errors cannot tell from a multiple of ½ is taken to be that.
    """
    (near, powers), (far, others) = (_outward(nodes[::s], values[::s], y, None) for s in (1, 2))
    power, plain = float(powers.mean()), round(2 * float(powers.mean())) / 2
    doubt = abs(power - others.mean()) + 3 * powers.std() / np.sqrt(BATCHES) + 0.01
    if abs(power - plain) > doubt:
        return near, 2 * (far - near).mean(axis=1), power
    held = np.maximum(y, nodes[0] - _POWER_REACH)
    free, fixed = (_outward(nodes, values, held, p)[0].mean(axis=1) for p in (None, plain))
    return _outward(nodes, values, y, plain)[0], free - fixed, plain


@dataclass(frozen=True, eq=False)
class Curve:
    """ln π, up to a constant."""

    nodes: Array
    estimates: Array
    """With all the replicas and with a quarter of them, (nodes, 2, batches)."""
    replicas: int
    accuracy: float

    def _ends(self, y: Array) -> tuple[tuple[Array, Array, float], ...]:
        nodes, values = self.nodes, self._values()
        return (
            _continued(nodes, values, np.minimum(y, nodes[0])),
            _continued(-nodes[::-1], values[::-1], -np.maximum(y, nodes[-1])),
        )

    def _values(self) -> Array:
        """What is left after k replicas falls like 1/k, so a third of the last change is added."""
        return np.asarray([4 / 3, -1 / 3] @ self.estimates)

    def powers(self) -> tuple[float, float]:
        """Of σ in the prior, at zero and at infinity."""
        (_, _, lower), (_, _, upper) = self._ends(self.nodes[:1])
        return lower, -upper

    def __call__(self, y: Array) -> tuple[Array, Errors]:
        nodes, values = self.nodes, self._values()
        inside = np.clip(y, nodes[0], nodes[-1])
        (lower, below, _), (upper, above, _) = self._ends(y)
        curves = np.column_stack([Spline(nodes, column)(inside) for column in values.T])
        curves += lower - values[0] + upper - values[-1]
        logs, mean = curves.mean(axis=1), values.mean(axis=1)
        # If it fell only like 1/√k, two more thirds of that change would be left.
        change = np.interp(y, nodes, (self.estimates[:, 0] - self.estimates[:, 1]).mean(axis=1))
        # A spline misses a node that is left out by some ten times as much as it misses midway.
        left_out = [
            Spline(np.delete(nodes, i), np.delete(mean, i))(nodes[i : i + 1])[0] - mean[i]
            for i in range(1, nodes.size - 1)
        ]
        missed = np.pad(np.abs(left_out), 1, "edge")
        along = np.clip((y[:, None] - nodes[:-1]) / np.diff(nodes), 0, 1)
        between = along * (1 - along) * np.maximum(missed[:-1], missed[1:])
        noise = (curves - logs[:, None]) / np.sqrt(BATCHES * (BATCHES - 1))
        grids = self.accuracy * np.column_stack([np.cos(2 * y), np.sin(2 * y)])
        remainder = np.column_stack([2 / 3 * change, grids])
        return logs, Errors(noise, remainder, between, below[:, None], above[:, None])


class _Search:
    """The nodes, the number of replicas and the size of the batches, and what they give."""

    def __init__(
        self, experiment: Experiment, low: float, high: float, options: Options, clock: Clock
    ) -> None:
        self._experiment, self._options, self._clock = experiment, options, clock
        # With a smooth ln L, more replicas cost nothing.
        spacing, self.replicas, self._size = (0.9, 4**11, 64) if experiment.smooth else (0.6, 64, 1)
        first, last = np.log([low, high])
        self._nodes = np.linspace(first, last, max(int((last - first) / spacing) + 2, 7))
        self._outcomes = cache(partial(replicas.smooth_outcomes, experiment, clock=clock))
        self._estimate = cache(self._at_node)
        self._budget = max(options.max_draws, _FIRST_DRAWS)

    def _at_node(self, value: float, count: int, size: int) -> Array:
        experiment = self._experiment
        self._clock.check()
        if experiment.draws >= self._budget:
            raise OutOfTime
        if isinstance(experiment, SimulatedExperiment) and not experiment.smooth:
            return replicas.from_fresh_toys(experiment, value, count, size, self._clock)
        rng = np.random.default_rng([self._options.seed, 3, *value.as_integer_ratio()])
        return replicas.from_outcomes(*self._outcomes(value, size), count, rng)

    def curve(self) -> Curve | None:
        """Through the nodes at which there are enough replicas; None if those are too few."""
        experiment, found = self._experiment, {}
        while experiment.smooth and self.replicas < _MOST_REPLICAS:
            if all(
                np.isfinite(self._estimate(value, self.replicas, self._size)).all()
                or not self._outcomes(value, self._size)[0]
                for value in map(math.exp, self._nodes)
            ):
                break
            self.replicas *= 4
        for y in self._nodes[::-1].tolist():
            estimate = self._estimate(math.exp(y), self.replicas, self._size)
            if np.isfinite(estimate).all():
                found[y] = estimate
            elif found and not experiment.smooth:
                break
        if len(found) < _LEAST_NODES:
            return None
        nodes, self._budget = np.array(sorted(found)), self._options.max_draws
        estimates = np.array([found[y] for y in nodes])
        return Curve(nodes, estimates, self.replicas, experiment.accuracy)

    def far_from_zero(self, curve: Curve) -> bool:
        """Whether the prior would be extrapolated over too much of where it is wanted."""
        reach = max(self._nodes[0], np.log(_NEAR_ZERO * self._experiment.width))
        return bool(curve.nodes[0] > reach)

    def more_replicas(self) -> bool:
        """This and the next two methods say whether there was anything left to improve."""
        most = _MOST_REPLICAS if self._experiment.smooth else _MOST_TOYS
        if self.replicas >= most:
            return False
        self.replicas *= 4
        return True

    def more_toys(self, factor: float) -> bool:
        if isinstance(self._experiment, CountingExperiment):
            return self.more_replicas()
        if self._size >= _MOST_TOYS:
            return False
        self._size = min(self._size * int(np.clip(np.ceil(factor), 2, 16)), _MOST_TOYS)
        return True

    def more_nodes(self, new: Array) -> bool:
        before, self._nodes = self._nodes.size, np.union1d(self._nodes, new)
        return before < self._nodes.size <= _MOST_NODES


class Limit(NamedTuple):
    curve: Curve
    remainder: float
    """The part of the relative error that more replicas would remove."""
    warnings: tuple[Note, ...]


def settle(
    experiment: Experiment,
    low: float,
    high: float,
    effects: Callable[[Curve], Errors],
    options: Options,
    clock: Clock,
) -> Limit:
    """The prior from σ = `low` to `high`, improved wherever its error is largest.

    `effects` gives the relative errors of the numbers that must reach the precision.
    """
    search, goal, best = _Search(experiment, low, high, options, clock), options.precision, None
    end = "More simulation would not help"
    try:
        with progress_bar("Adding replicas", show=options.progress) as advance:
            while True:
                if (curve := search.curve()) is None:
                    if experiment.smooth or not search.more_replicas():
                        break
                    continue
                errors = effects(curve)
                variances = np.array([(modes**2).sum(axis=1) for modes in errors])
                worst = variances[:, np.argmax(variances.sum(axis=0))]
                error, source = float(np.sqrt(worst.sum())), Errors._fields[int(np.argmax(worst))]
                far = search.far_from_zero(curve)
                best = curve, variances, error, "below" if far else source, far
                advance(min((goal / max(error, 1e-100)) ** 2, 0.99))
                if error <= goal and not far:
                    break
                improve = search.more_replicas
                # The last change has noise of its own, which more replicas need not lower.
                if not far and (source == "noise" or worst[1] == worst.max() < 2 * worst[0]):
                    improve = partial(search.more_toys, 1.3 * (error / goal) ** 2)
                elif not far and source == "between":
                    sizes = np.abs(errors.between).max(axis=0)
                    middles = (curve.nodes[1:] + curve.nodes[:-1]) / 2
                    improve = partial(search.more_nodes, middles[sizes > sizes.max() / 4])
                elif not far and source == "above":
                    improve = partial(search.more_nodes, curve.nodes[-1:] + 0.9)
                if not improve():
                    break
    except OutOfTime:
        end = out_of_time(options)
        if experiment.draws >= options.max_draws:
            end = out_of_draws(options)
    if best is None:
        raise HepRefPriorError(
            "NOT CONVERGED: the constructive prior has no first estimate. It needs replicas whose "
            "posterior closes in on the true value, and nuisance parameters that the data leave "
            f"loose enough to be averaged over their priors. {end}"
        )
    curve, variances, error, source, far = best
    remainder = float(np.sqrt((variances[1] + variances[3]).max()))
    if error <= goal and not far:
        return Limit(curve, remainder, ())
    problem = "NOT CONVERGED: with {replicas:,} replicas, the constructive prior "
    if far:
        problem += "is known only above {lowest:.3g}, and extrapolated below"
    else:
        problem += "leaves an error of {error:.2%}, above the {goal:.2%} asked for, mostly from "
        problem += _SOURCES[source]
    lowest = float(np.exp(curve.nodes[0]))
    numbers = {"replicas": curve.replicas, "error": error, "goal": goal, "lowest": lowest}
    return Limit(curve, remainder, (Note(NOT_CONVERGED, problem, (), end, numbers),))
