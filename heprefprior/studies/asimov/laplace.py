"""Approximate posteriors of thousands of toys at once, by Laplace's method.

The Poisson terms are exact. At a few values of σ the nuisance parameters of a reduced model are
fitted to each toy, and the logarithm of the posterior density is interpolated between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from heprefprior._types import Array, Indices, Method
from heprefprior.studies.asimov.reduced import TINY, Moments, Reduced

# Standard deviations on each side of the true value: 3 for the toys, and 3 for their posteriors.
_REACH = 6
# The nodes are even in ln(σ + offset), which suits a power law near zero and a normal density too.
_OFFSET = 0.2  # of the resolution
_LEAST_VALUE = 0.01  # of the offset; at zero itself, a bin without background has no likelihood
_STEEPEST_FALL = 3.0  # the factor by which one standard deviation may lower σ
_NODE_SPACING = 0.55
_NODES = (7, 20)
_MORE_NODES = 8  # at most, for toys whose posteriors reach further than the linear model says
_TAIL_DEPTH = 5.0  # e-folds below its peak at which a density may be cut
CUT_TOYS = 0.005  # the share of toys that may be cut sooner; they lie outside the bands
_INTERVALS = 160  # of the grid on which a density is summed
_NEWTON_STEPS = 12
_SETTLED = 0.1  # the gain in ln L below which Newton's own estimate of it is good enough
_LONGEST_STEP = 2.0  # in z
_STARTS = 256
_TRIAL_SHARE = 16  # one toy in this many serves to choose among the reduced models
_LEAST_VARIANCE = 1e-12  # relative, of a bin's own factor
_ENTRIES_AT_ONCE = 2**17  # toys times bins times directions


@dataclass(frozen=True, eq=False)
class Toys:
    counts: Array
    """(toys, bins)."""
    factors: Array | None = None
    """(2, toys, bins): how a toy's own priors scale the signal and the background."""

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, chosen: slice | Indices) -> "Toys":
        return Toys(self.counts[chosen], None if self.factors is None else self.factors[:, chosen])


class _Fit(NamedTuple):
    """At one z per toy."""

    height: Array
    """ln of the likelihood times the prior of z."""
    log_volume: Array
    information: Array
    """Method 1's conditional information on σ."""
    gain: Array
    """What Newton's step, (toys, directions), promises to add to the height."""
    step: Array


class Node:
    """A model at one σ. Each bin's own parameters are one gamma factor on part of its mean."""

    def __init__(self, linear: Moments, model: Reduced, value: float) -> None:
        self.value, self.model = value, model
        sizes = np.abs(linear.means(value)) + TINY
        scales = sizes * np.maximum(linear.own_variance, _LEAST_VARIANCE)
        variance = (sizes * scales).sum(axis=0)
        # These shares give the factor the variance and about the skewness of the two parts' sum.
        shares = np.minimum(scales * variance / (sizes * scales**2).sum(axis=0), 1)
        self.shape = (shares * sizes).sum(axis=0) ** 2 / variance
        self.shares, self.units = shares[:, None], np.array([value, 1.0])[:, None, None]

    def newton(self, toys: Toys, z: Array) -> _Fit:
        """At `z`, (toys, directions)."""
        counts, (yields, slopes) = toys.counts, self.model.at(z)
        if toys.factors is not None:
            yields, slopes = yields * toys.factors, slopes * toys.factors[..., None]
        parts = yields * self.units
        varying = np.maximum((parts * self.shares).sum(axis=0), TINY)
        fixed = np.maximum(parts.sum(axis=0) - varying, 0)
        # The factor's mode is the positive root of a quadratic, written so that nothing cancels.
        shape, rate = self.shape, self.shape + varying
        linear = (counts + shape) * varying - rate * fixed
        root = np.sqrt(linear**2 + 4 * rate * varying * shape * fixed) + np.abs(linear)
        factor = np.where(linear > 0, root / (2 * rate * varying), 2 * shape * fixed / root)
        varying *= factor
        mean = fixed + varying
        # Taken from the saturated model, the terms keep their digits at large counts.
        terms = counts * np.log(mean / np.maximum(counts, 1)) + (counts - mean)
        terms += shape * (np.log(factor) - (factor - 1))
        terms -= np.log1p(counts * (varying / mean) ** 2 / shape) / 2

        scales = self.units * (1 + self.shares * (factor - 1))
        noise = np.sqrt(mean + varying**2 / shape)
        jacobian = np.einsum("ptb,ptbd->tbd", scales / noise, slopes)
        gradient = np.einsum("tb,tbd->td", (counts / mean - 1) * noise, jacobian) - z
        curvature = jacobian.mT @ jacobian + np.eye(z.shape[1])
        step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        return _Fit(
            height=terms.sum(axis=1) - (z**2).sum(axis=1) / 2,
            log_volume=-np.linalg.slogdet(curvature)[1] / 2,
            information=((yields[0] * scales[0] / self.value) ** 2 / mean).sum(axis=1),
            gain=(step * gradient).sum(axis=1) / 2,
            step=step,
        )

    def fit(self, toys: Toys, z: Array) -> Array:
        """ln of the marginal likelihood, and the information: (2, toys). `z` moves to the mode."""
        found, height = np.zeros((2, len(z))), np.full(len(z), -np.inf)
        active, step = np.arange(len(z)), np.zeros_like(z)
        for _ in range(_NEWTON_STEPS):
            fit = self.newton(toys[active], z[active] + step[active])
            better = fit.height > height[active]
            moved, settled = active[better], better & (fit.gain < _SETTLED)
            z[moved] += step[moved]
            height[moved] = fit.height[better]
            log_likelihood = fit.height + fit.log_volume + fit.gain * settled
            found[:, moved] = log_likelihood[better], fit.information[better]
            step[active] /= 2
            length = np.linalg.norm(fit.step[better], axis=1, keepdims=True)
            step[moved] = fit.step[better] / np.maximum(length / _LONGEST_STEP, 1)
            active = active[~settled]
            if not active.size:
                break
        return found

    def fit_all(self, toys: Toys, z: Array) -> Array:
        """`fit`, on as many toys at a time as stay in the cache."""
        size = max(_ENTRIES_AT_ONCE // (toys.counts.shape[1] * z.shape[1]), 1)
        batches = [slice(start, start + size) for start in range(0, len(toys), size)]
        return np.hstack([self.fit(toys[batch], z[batch]) for batch in batches])

    def starts(self, toys: Toys, rng: np.random.Generator) -> Array:
        """For each toy a z from which to fit. Where yields can fold, it is the best of many."""
        if isinstance(self.model, Moments):
            return np.zeros((len(toys), self.model.directions))
        z = rng.standard_normal((_STARTS, self.model.directions))
        mean = np.maximum((self.model.at(z)[0] * self.units).sum(axis=0), TINY)
        heights = toys.counts @ np.log(mean).T - mean.sum(axis=1) - (z**2).sum(axis=1) / 2
        return np.asarray(z[heights.argmax(axis=1)])


def _span(linear: Moments, value: float, offset: float) -> tuple[float, float]:
    """The range of σ that the posteriors cover, if the model is about linear."""
    least = offset * _LEAST_VALUE
    low = high = max(value, least)
    for _ in range(_REACH):
        low = max(low - linear.deviation(low), low / _STEEPEST_FALL, least)
        high += linear.deviation(high + offset)
    return low, high


def approximate_quantiles(
    linear: Moments,
    candidates: Sequence[Reduced],
    toys: Toys,
    *,
    method: Method,
    value: float,
    probabilities: Array,
    rng: np.random.Generator,
) -> Array:
    """For toys made at σ = `value`: their quantiles, (toys, probabilities).

    They are those of the candidate under which the toys are most likely.
    """
    offset = _OFFSET * linear.resolution()
    low, high = _span(linear, value, offset)
    few = toys[: len(toys) // _TRIAL_SHARE + 1]

    def evidence(model: Reduced) -> float:
        node = Node(linear, model, max(value, low))
        return float(node.fit_all(few, node.starts(few, rng))[0].sum())

    model = max(candidates, key=evidence)
    first, last = np.log([low + offset, high + offset])
    count = int(np.clip(np.ceil((last - first) / _NODE_SPACING) + 1, *_NODES))
    nodes = first + (last - first) / (count - 1) * np.arange(count + _MORE_NODES)
    start = int(np.abs(nodes - np.log(max(value, low) + offset)).argmin())
    z = Node(linear, model, float(np.exp(nodes[start]) - offset)).starts(toys, rng)
    rows: dict[int, Array] = {}

    def fit(index: int, z: Array) -> bool:
        """Add a node, and say whether the posteriors reach beyond it."""
        node = Node(linear, model, float(np.exp(nodes[index]) - offset))
        log_density, information = node.fit_all(toys, z)
        if method == "method1":
            log_density += np.log(information + TINY) / 2
        elif method == "method2":
            log_density -= np.log(linear.deviation(node.value))
        rows[index] = log_density + nodes[index]
        peaks = np.max(list(rows.values()), axis=0)
        return bool(np.mean(rows[index] > peaks - _TAIL_DEPTH) > CUT_TOYS)

    # Outwards from the true value, so that each fit starts from its neighbour's.
    fit(start, z)
    for side in (range(start - 1, -1, -1), range(start + 1, nodes.size)):
        moving = z.copy()
        for index in side:
            if not fit(index, moving):
                break
    used = sorted(rows)
    positions = _quantiles(nodes[used], np.array([rows[index] for index in used]), probabilities)
    return np.asarray(np.exp(positions) - offset)


def _quantiles(nodes: Array, log_density: Array, probabilities: Array) -> Array:
    """Of densities given at the nodes, (nodes, toys); the result is (toys, probabilities)."""
    edges, width = np.linspace(nodes[0], nodes[-1], _INTERVALS + 1, retstep=True)
    spline = CubicSpline(nodes, np.eye(nodes.size))(edges[:-1] + width / 2)
    logs = (log_density - log_density.max(axis=0)).T @ spline.T
    return histogram_quantiles(edges, np.exp(logs - logs.max(axis=1, keepdims=True)), probabilities)


def histogram_quantiles(edges: Array, mass: Array, probabilities: Array) -> Array:
    """The same from the probability between the edges, up to a factor, (toys, intervals)."""
    mass = mass / mass.sum(axis=1, keepdims=True)
    below = mass.cumsum(axis=1)
    index = (below[:, None] < probabilities[:, None]).sum(axis=2).clip(max=edges.size - 2)
    excess = np.take_along_axis(below, index, axis=1) - probabilities
    share = excess / np.take_along_axis(mass, index, axis=1)
    return np.asarray(edges[index + 1] - np.diff(edges)[index] * share)
