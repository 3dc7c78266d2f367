"""Approximate posteriors of thousands of toys of a coupling, on which yields depend as a parabola.

As for a cross section, Laplace's method gives each toy's likelihood at a few nodes. Here each node
has a log-normal model of its own for the mean counts, and the nodes are a fixed number of standard
deviations apart, so that they follow the yields around their turning point to a second mode.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from heprefprior._types import Array
from heprefprior.model.compiled.yields import Rates, Yields
from heprefprior.studies.asimov.laplace import CUT_TOYS, Node, Toys, histogram_quantiles
from heprefprior.studies.asimov.reduced import (
    LEAST_RATIO,
    STEP,
    Moments,
    free_steps,
    measured_rates,
)
from heprefprior.studies.ensemble import Study

_DRAWS = (512, 2048)
_DRAWN_YIELDS = 200_000
_LEAST_MEAN = 1e-6  # events
# Directions that move the counts by fewer standard deviations count as noise of single bins.
_WEAK = 0.1
_MOST_DIRECTIONS = 12
_SPACING = 0.5  # standard deviations between nodes, where any toy has probability
_DEPTH = 7.0  # e-folds below its peak from which a likelihood no longer matters
_NO_RETURN = 10.0  # times the true total, beyond which there is no second mode
_MOST_NODES = 60  # on each side
_INTERVALS = 8  # between two nodes
_OFFSETS = np.append(0, np.geomspace(1e-12, 1e12, 289))  # trial steps, in units of the reference


class _MeanCounts:
    """How the priors spread the mean counts, at any value of the coupling."""

    def __init__(
        self, yields: Yields, rates: Callable[[Array], Rates], draw: Callable[[int], Array]
    ) -> None:
        points = draw(int(np.clip(_DRAWN_YIELDS // yields.size, *_DRAWS)))
        middle = points.mean(axis=1, keepdims=True)
        shared = np.arange(len(points))[:, None] < yields.layout.shared
        self._central = rates(middle)
        self._common = rates(np.where(shared, points, middle))
        self._own = rates(np.where(shared, middle, points))
        self._free = rates(middle + STEP * free_steps(yields))

    def means(self, values: Array) -> Array:
        """(values, bins), with the nuisance parameters at their means."""
        return self._central.expected(values[:, None, None])[..., 0]

    def at(self, value: float) -> tuple[Moments, Array]:
        """The log-normal model, and its directions among the draws, (directions, draws)."""
        common, own, free = (_logs(r, value) for r in (self._common, self._own, self._free))
        centre = common.mean(axis=1, keepdims=True)
        spread = (common - centre) / np.sqrt(common.shape[1])
        spread = np.hstack([spread, (free[:, :-1] - free[:, -1:]) / STEP])
        _, sizes, directions = np.linalg.svd(spread * np.exp(centre / 2), full_matrices=False)
        directions = directions[: np.clip((sizes > _WEAK).sum(), 1, _MOST_DIRECTIONS)]
        loadings = spread @ directions.T
        variance = own.var(axis=1) + ((spread - loadings @ directions) ** 2).sum(axis=1)
        # The whole mean stands in the place of a signal, and there is no background.
        parts = (np.array([part, 0 * part]) for part in (np.exp(centre[:, 0]), loadings, variance))
        return Moments(True, *parts), directions

    def lengths(self, values: Array, model: Moments | None) -> Array:
        """How many standard deviations the counts move from each value to the next.

        With a `model` its uncertainties count, and this is about Method 2's prior of each step.
        Without one it is Method 1's.
        """
        moves = np.diff(2 * np.sqrt(np.maximum(self.means(values), 0)), axis=0)
        if model is None:
            return np.asarray(np.linalg.norm(moves, axis=1))
        mean = model.yields[0]
        noise = np.sqrt(1 + mean * model.own_variance[0])
        moves, jacobian = moves / noise, model.loadings[0] * (np.sqrt(mean) / noise)[:, None]
        z = np.linalg.solve(jacobian.T @ jacobian + np.eye(model.directions), (moves @ jacobian).T)
        return np.asarray(np.sqrt(((moves.T - jacobian @ z) ** 2).sum(0) + (z**2).sum(0)))


def _logs(rates: Rates, value: float) -> Array:
    means = np.maximum(rates.expected(value), _LEAST_MEAN)
    return np.asarray(np.log(np.maximum(means, LEAST_RATIO * means.mean(axis=1, keepdims=True))))


def coupling_quantiles(
    study: Study,
    yields: Yields,
    rates: Callable[[Array], Rates],
    draw: Callable[[int], Array],
    counts: Array,
    measured: Array | None,
) -> Array:
    """The quantiles, (toys, probabilities), for `counts`, (toys, bins).

    `draw` and `rates` are as for `reductions`. Toys that the data constrain have priors of their
    own, which stand at `measured`, (toys, parameters).
    """
    spread, parameter = _MeanCounts(yields, rates, draw), study.model.parameter
    moved = None if measured is None else measured_rates(yields, rates, measured.T)
    least, quadratic = -np.inf if parameter.signed else 0.0, yields.powers.max() == 2
    likelihoods: dict[float, Array] = {}
    # From the lower edge of each interval to its upper edge and its prior probability.
    intervals: dict[float, tuple[float, float]] = {}

    def fit(value: float, model: Moments, z: Array) -> float:
        """Add a node, and return how far below their peaks nearly all toys are there."""
        factors = None
        if moved is not None:
            logs = _logs(moved, value)
            factors = np.exp(logs[:, :-1] - logs[:, -1:]).T[None]
        likelihoods[value] = Node(model, model, 1.0).fit_all(Toys(counts, factors), z)[0]
        below = np.max(list(likelihoods.values()), axis=0) - likelihoods[value]
        return float(np.quantile(below, CUT_TOYS))

    for side in (1, -1):
        here, (model, directions) = study.value, spread.at(study.value)
        z = np.zeros((len(counts), model.directions))
        depth = fit(here, model, z)
        for _ in range(_MOST_NODES):
            trials = here + side * abs(parameter.reference) * _OFFSETS
            path = np.append(0, np.cumsum(spread.lengths(trials, model)))
            # Far from all toys, a longer step cannot pass a peak.
            far = min(np.sqrt(2 * depth), spread.lengths(np.array([study.value, here]), model)[0])
            step = _SPACING + max(far - np.sqrt(2 * _DEPTH), 0) / 2
            there = max(float(np.interp(min(step, 0.99 * path[-1]), path, trials)), least)
            if there == here or path[-1] < _SPACING / 100:
                break
            edges = np.linspace(min(here, there), max(here, there), _INTERVALS + 1)
            priors = np.diff(edges)
            if study.method != "flat":
                priors = spread.lengths(edges, model if study.method == "method2" else None)
            priors *= (spread.means((edges[1:] + edges[:-1]) / 2) >= 0).all(axis=1)
            intervals.update(zip(edges[:-1], zip(edges[1:], priors, strict=True), strict=True))
            earlier, (model, directions) = directions, spread.at(there)
            z = z @ (earlier @ directions.T)
            depth = fit(there, model, z)
            true, before, now = spread.means(np.array([study.value, here, there]))
            lowered = (now < np.maximum(true, before)).any()
            may_return = quadratic and lowered and now.sum() < _NO_RETURN * (true.sum() + 10)
            if (depth > _DEPTH or now.min() < 0) and not may_return:
                break
            here = there

    nodes, lower = sorted(likelihoods), sorted(intervals)
    upper, priors = np.array([intervals[edge] for edge in lower]).T
    logs = PchipInterpolator(nodes, [likelihoods[node] for node in nodes])((lower + upper) / 2)
    logs = np.where(priors > 0, logs.T, -np.inf)
    mass = priors * np.exp(logs - logs.max(axis=1, keepdims=True))
    return histogram_quantiles(np.append(lower[0], upper), mass, study.probabilities)
