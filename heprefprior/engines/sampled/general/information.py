"""Jeffreys' rule, Eq. (15), by simulation and numerical differentiation, for both methods.

At each of many draws, a few toys give one noisy value of √I. A regression on σ turns these values
into a `SimulatedPrior`.

Half of the toys come from a larger σ, with importance weights. Otherwise, where little is
expected, the rare toys that carry all of the information would be missed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from heprefprior._types import Array
from heprefprior.engines.formulas import jeffreys_prior
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import LatestDraws, SimulatedPrior
from heprefprior.engines.sampled.general.probe import Probe, mismatch, not_finite
from heprefprior.engines.sampled.general.regression import Points, Regression
from heprefprior.model.likelihood import Likelihood

TOYS = 32
"""At each draw. With half as many, all would too often be empty where little is expected."""
SMALLEST = 1e-4
"""The least σ that is simulated, in widths of the likelihood. Below it, rounding takes over."""

_STEP = 0.01  # of the differences, relative to σ or, if that is less, to the likelihood's width
_LEAST_STEP = 1e-4  # relative to σ; it is also the step where ln L has kinks
_PILOT_DRAWS = 32


class Derivatives(NamedTuple):
    """Of ln L in σ, with a row for each toy."""

    weight: Array
    """The toy's importance weight."""
    score: Array
    """∂ ln L."""
    curvature: Array
    """−∂² ln L."""
    rounding: Array
    """The rounding error of the curvature."""

    @classmethod
    def of(cls, here: Array, there: Array, *derivatives: Array) -> "Derivatives":
        """From what `toy_derivatives` returns."""
        return cls(special.expit(here - there), *derivatives)

    def terms(self) -> Array:
        """What `information` needs the sums of, (7, toys, ...)."""
        weight, (s, c, rounding) = self.weight, np.where(self.weight == 0, 0, self[1:])
        return np.asarray(weight * [np.ones_like(s), s, c, s * s, s * c, c * c, rounding**2])


def _two_forms(sums: Array) -> tuple[Array, Array, Array]:
    """I as E[score²]; I as E[curvature]; and the variance that one toy has in the second.

    The score has the mean zero, so any multiple of it can be taken from the curvature. The best
    multiple leaves no noise at all for a single count, not even where I vanishes.
    """
    s, c, ss, sc, cc, rounding = sums[1:] / sums[0]
    spread, covariance = ss - s * s, sc - s * c
    multiple = np.where(spread > 1e-9 * ss, covariance / spread, 0)
    return ss, c - multiple * s, np.maximum(cc - c * c - multiple * covariance, 0) + rounding


def information(sums: Array, *, smooth: bool) -> Array:
    """I from sums of `Derivatives.terms`: both forms, each weighted by the other's variance.

    Unless ln L is `smooth`, its curvature is in spikes that few toys hit, and is not used.
    """
    by_score, by_curvature, variance = _two_forms(sums)
    share = smooth * 2 * by_score**2 / (2 * by_score**2 + variance + 1e-300)
    return np.asarray(by_score + share * (by_curvature - by_score))


def root_information(toys: Derivatives, *, smooth: bool) -> Array:
    """√I at each draw, from arrays of shape (toys, draws).

    The jackknife, over pairs of a plain and a raised toy, removes the bias of the square root.
    """
    terms = toys.terms()
    pairs = terms[:, ::2] + terms[:, 1::2]
    count = pairs.shape[1]
    whole, without = (
        jeffreys_prior(information(sums, smooth=smooth))
        for sums in (pairs.sum(axis=1), (1 - np.eye(count)) @ pairs)
    )
    return np.asarray(count * whole - (count - 1) * without.mean(axis=0))


def toy_derivatives(
    likelihood: Likelihood,
    sources: tuple[float, float],
    step: float,
    truths: Array,
    among: Array,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """ln L at both `sources`, and the score, the curvature and its rounding at the first.

    The toys are made at each of the two σ in turn, and at the nuisance parameters `truths`,
    (parameters, toys). They are evaluated at each column of `among`, which gives (toys, columns).
    """
    values = np.repeat([sources[0] - step, sources[0] + step, *sources], among.shape[1])
    points, heights = np.tile(among, 4), np.empty((truths.shape[1], values.size))
    for k, truth in enumerate(truths.T):
        toy = likelihood._toy(sources[k % 2], truth, rng)
        heights[k] = likelihood._evaluate(toy, values.copy(), points.copy())
    down, up, here, there = heights.reshape(len(heights), 4, -1).swapaxes(0, 1)
    rounding = 4 * np.spacing(1 + np.abs(here))
    curvature = (2 * here - up - down) / step**2
    return here, there, (up - down) / (2 * step), curvature, rounding / step**2


class SimulatedJeffreys(SimulatedPrior):
    """The mean of √I at each σ. Each method says whose information I is."""

    _draws_at_once: int

    def __init__(self, probe: Probe, rng: np.random.Generator) -> None:
        self._probe, self._rng = probe, rng
        self._batches: list[Points] = []
        self._smooth = True
        self.cost = 0.0

    def _responses(self, values: Array, nuisances: Array, clock: Clock) -> tuple[Array, Array]:
        """√I and its possible bias at some draws, (draws,) each."""
        raise NotImplementedError

    def _toys(self, value: float, truths: Array, among: Array) -> tuple[Array, ...]:
        """The `toy_derivatives` at σ, with half of the toys from a larger σ."""
        likelihood, width = self._probe.likelihood, self._probe.width
        step = max(self._smooth * _STEP * min(value, width), _LEAST_STEP * value)
        return toy_derivatives(likelihood, (value, value + width), step, truths, among, self._rng)

    def _conditional(self, values: Array, nuisances: Array, clock: Clock) -> Derivatives:
        """For toys at each draw's own σ and nuisance parameters, (TOYS, draws)."""
        table = []
        for value, point in zip(values.tolist(), nuisances.T[:, :, None], strict=True):
            clock.check()
            table.append(self._toys(value, np.repeat(point, TOYS, 1), point))
        self.cost += TOYS * values.size
        return Derivatives.of(*np.concatenate(table, axis=2))

    def pilot(self, values: Array, nuisances: Array, clock: Clock) -> bool:
        """Check at some draws that the user's two functions agree; whether ln L is smooth."""
        toys = self._conditional(values, nuisances, clock)
        terms = toys.terms()
        _, by_curvature, variance = _two_forms(terms.sum(axis=1))
        # The squared score of a normal measurement has the relative variance 2.
        self._smooth = bool(np.mean(variance < 2 * by_curvature**2) > 0.5)
        scores = np.nan_to_num(terms[1] / np.sqrt(terms[3].mean(axis=0)))
        if abs(scores.mean()) > 0.1 + 6 * scores.std() / np.sqrt(scores.size):
            raise mismatch(
                "for data that simulate makes at some σ, log_likelihood does not peak there on "
                "average"
            )
        return self._smooth

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        assert latest is not None
        usable = np.flatnonzero(latest.weights > 0)
        chosen = self._rng.permutation(usable)[: self._draws_at_once]
        values = np.maximum(latest.value[chosen], SMALLEST * self._probe.width)
        nuisances = latest.nuisances[:, chosen]
        with np.errstate(all="ignore"):
            if not self.cost:
                few = slice(_PILOT_DRAWS)
                self.pilot(values[few], nuisances[:, few], clock)
            responses, biases = self._responses(values, nuisances, clock)
        if not np.isfinite(responses).all():
            raise not_finite(values[~np.isfinite(responses)][0])
        if np.unique(values[responses > 0]).size < 2 and not self._batches:
            raise mismatch("the simulated information on σ is not positive")
        units = latest.units[chosen].astype(np.float64)
        self._add(Points(values, responses, biases, latest.weights[chosen], units), nuisances)

    def _add(self, points: Points, nuisances: Array) -> None:
        self._batches.append(points)
        self._points = Points(*np.hstack(self._batches))
        self._fit = Regression(self._points, self._probe.prior_power, self._probe.width)

    def log_factor(self, value: Array) -> Array:
        return self._fit.log_mean(value)

    def error_modes(self, value: Array) -> Array:
        return self._fit.error_modes(value)
