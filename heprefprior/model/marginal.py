"""The distribution of one bin's count, with its signal and background integrated out.

The count n is Poisson with the mean S + B, where S ~ Gamma(shape α, mean s) and
B ~ Gamma(shape β, mean m). With p₁ = s/(α + s), p₂ = m/(β + m) and N = n + α + β, write
S = G·p₁·u and B = G·p₂·(1 − u). Given n, G ~ Gamma(N, 1) and u are independent, and

    u ∝ u^(α−1)·(1 − u)^(β−1)·(p₁u + p₂(1 − u))ⁿ.

That leaves one integral, over logit u. All is written in differences from its single maximum, so
that neither the cost nor the rounding error grows much with the count or the shapes.
Arrays are flat, with one entry per cell: a bin at one cross section and one count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy import special

from heprefprior._types import Array, Indices, Mask
from heprefprior.model.gamma_bins import GammaBins

EXACT_SHAPE = 1e60
"""Stands for an infinite shape: the formulas reach their limit, and nothing overflows."""
BLOCK = 2**14
"""Array elements worked on at a time, which keeps temporaries in the processor's cache."""

# Beyond this shape a prior adds less than 1e-9 to the relative variance of the largest count.
_AS_GOOD_AS_EXACT = 1e18
_LEAST_SIGNAL = 1e-240  # its ratio to EXACT_SHAPE is still a float
_RULE_SIZES = (25, 41, 71, 129, 257, 513, 1025)
_FARTHEST = 600.0  # in logit u; the exponential of more overflows
_REACH_STEPS = 12
# The error of a trapezoid rule is the integrand's Fourier transform at one cycle per node. It is
# measured at a frequency that the nodes resolve, and falls at least exponentially from there.
_PROBE_CYCLES = 0.42
_PROBE_POWER = 1.75
_ROUNDING = 8 * np.finfo(float).eps


class _Cells:
    """A dataclass of arrays over cells, which can be indexed like one of them."""

    def __getitem__(self, cells: Indices | Mask | slice) -> Self:
        return type(self)(*(column[cells] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Means(_Cells):
    """The gamma priors of the mean signal and background counts, (cells,) each."""

    signal: Array
    signal_shape: Array
    background: Array
    background_shape: Array

    @classmethod
    def at(cls, bins: GammaBins, values: Array) -> Self:
        """All bins at the first cross section, then all at the second, and so on."""

        def shapes(shape: Array) -> Array:
            return np.tile(np.where(shape > _AS_GOOD_AS_EXACT, EXACT_SHAPE, shape), values.size)

        return cls(
            np.maximum(np.outer(values, bins.efficiency).ravel(), _LEAST_SIGNAL),
            shapes(bins.efficiency_shape),
            np.tile(bins.background, values.size),
            shapes(bins.background_shape),
        )

    @property
    def closed(self) -> Mask:
        """Where no integral is left: a Poisson count, or a negative binomial without background."""
        exact = np.minimum(self.signal_shape, self.background_shape) == EXACT_SHAPE
        return np.asarray(exact | (self.background == 0))

    @property
    def variance(self) -> Array:
        """Of the count."""
        s, m = self.signal, self.background
        return s * (1 + s / self.signal_shape) + m * (1 + m / self.background_shape)


def bins_at(bins: GammaBins, which: Indices | Mask) -> GammaBins:
    return GammaBins(*(column[which] for column in vars(bins).values()))


def signal_bins(bins: GammaBins) -> tuple[GammaBins, Mask, float]:
    """The bins with signal, in units where σ is the total signal yield; their mask; Σ efficiency.

    The other bins say nothing about the cross section.
    """
    used = bins.efficiency > 0
    total = float(bins.efficiency.sum())
    return replace(bins_at(bins, used), efficiency=bins.efficiency[used] / total), used, total


@dataclass(frozen=True, eq=False)
class Split(_Cells):
    """The most probable split into signal and background, (cells,) each.

    Complements are kept beside their fractions, since either can be far below rounding.
    """

    counts: Array
    share: Array
    """w = S/(S + B)."""
    rest: Array
    """1 − w."""
    signal_shape: Array
    """α + n·w = N·u."""
    background_shape: Array
    """β + n·(1 − w) = N·(1 − u); zero where the cell is closed."""
    signal: Array
    """S at G = N."""
    width: Array
    """Of the maximum in logit u, from its curvature; zero where the cell is closed."""

    @property
    def total_shape(self) -> Array:
        """N."""
        return self.signal_shape + self.background_shape

    @classmethod
    def given(cls, means: Means, counts: Array) -> Self:
        """Given the counts. w solves d·w² + (a + b − d)·w − a = 0.

        Here a = αp₁, b = βp₂ and d = n·(p₁ − p₂).
        """
        first = means.signal / means.signal_shape
        second = means.background / means.background_shape
        a, b = means.signal / (1 + first), means.background / (1 + second)
        d = counts * ((first - second) / (1 + first)) / (1 + second)
        root = np.hypot(a - b + d, 2 * np.sqrt(a) * np.sqrt(b))

        def solution(a: Array, b: Array, d: Array) -> Array:  # without cancellation
            linear = a + b - d
            large = np.abs(linear) + root
            return np.where(linear > 0, 2 * a, large) / np.where(linear > 0, large, 2 * d)

        return cls._from(means, counts, solution(a, b, d), solution(b, a, -d), first / (1 + first))

    @classmethod
    def before_counting(cls, means: Means) -> Self:
        """Under the priors alone, where u ~ Beta(α, β) and p₁ = s/α."""
        counts, scale = np.zeros_like(means.signal), means.signal / means.signal_shape
        return cls._from(means, counts, means.signal, means.background, scale)

    @classmethod
    def _from(cls, means: Means, n: Array, w: Array, rest: Array, p1: Array) -> Self:
        alpha, beta, closed = means.signal_shape, means.background_shape, means.closed
        w, rest = w / (w + rest), rest / (w + rest)
        curvature = (alpha * beta + n * (alpha * rest**2 + beta * w**2)) / (n + alpha + beta)
        k1, k2 = alpha + n * w, np.where(closed, 0.0, beta + n * rest)
        return cls(n, w, rest, k1, k2, k1 * p1, np.where(closed, 0.0, curvature**-0.5))


@dataclass(frozen=True, eq=False)
class Rule:
    """Quadrature over u for some cells. Arrays are (nodes, cells) or (cells,)."""

    cells: Indices
    weights: Array
    """They sum to 1 in each cell."""
    log_u: Array
    """ln(u/u₀), where u₀ is the maximum."""
    log_share: Array
    """ln(w/w₀)."""
    log_integral: Array
    """Of the density over logit u, relative to its maximum."""
    error: Array
    """Relative, of that integral and of averages."""


def _centred(p: Array, complement: Array, offset: Array) -> Array:
    """K(p, δ) = ln(1 − p + p·e^δ) − p·δ, which equals K(1 − p, −δ)."""
    small = np.minimum(p, complement)
    offset = offset * np.where(p > complement, -1.0, 1.0)
    result = np.expm1(offset)
    result *= small
    np.log1p(result, out=result)
    offset *= small
    result -= offset
    return np.asarray(result)


def around(split: Split, offset: Array) -> tuple[Array, Array, Array]:
    """At δ from the maximum in logit u: the log density n·K(w, δ) − N·K(u, δ), ln u and ln w.

    Each is relative to its value at the maximum.
    """
    total = split.total_shape
    complement = split.background_shape / total
    of_u = _centred(split.signal_shape / total, complement, offset)
    of_share = _centred(split.share, split.rest, offset)
    log_density = split.counts * of_share - total * of_u
    return log_density, complement * offset - of_u, split.rest * offset - of_share


def farthest_offsets(split: Split, power: Array, depth: Array) -> Array:
    """The offsets, (2, cells), at which the density times w^power has fallen by e^(−depth).

    Newton's method on logarithms, which is exact for normal and for exponential tails.
    """
    reach: Array = np.array([[-1.0], [1.0]]) * np.sqrt(2 * depth) * split.width
    cells = np.arange(depth.size)
    for _ in range(_REACH_STEPS):
        offset = reach[:, cells]
        log_density, _, log_share = around(split, np.stack([offset, offset * 1.05]))
        fall = np.maximum(-log_density - power * np.maximum(log_share, 0), 0.1)
        exponent = np.maximum(np.log(fall[1] / fall[0]) / np.log(1.05), 0.8)
        missing = np.log(depth / fall[0])
        step = np.exp(np.clip(missing / exponent, -1.0, 1.0))
        reach[:, cells] = np.clip(offset * step, -_FARTHEST, _FARTHEST)
        again = (np.abs(missing) > 0.5).any(axis=0)
        if not again.any():
            break
        cells, split, power, depth = cells[again], split[again], power[again], depth[again]
    return reach


@cache
def _probe(size: int) -> Array:
    phase = 2 * np.pi * _PROBE_CYCLES * np.arange(size)
    return np.array([np.cos(phase), np.sin(phase)])


def trapezoid_error(terms: Array, scale: Array) -> Array:
    """The error, over `scale`, of the sum of a trapezoid rule's terms, (nodes, ...).

    The terms are those of an analytic function that has died out at both ends.
    """
    cosine, sine = (_probe(len(terms)) @ terms.reshape(len(terms), -1)).reshape(
        2, *scale.shape
    ) / scale
    ends = (np.abs(terms[0]) + np.abs(terms[-1])) / scale
    return np.asarray(np.hypot(cosine, sine) ** _PROBE_POWER + 2 * ends)


def rules(split: Split, power: Array, tolerance: Array) -> Iterator[Rule]:
    """Rules that cover each cell once, and average w^power to the tolerance if any size can.

    They are trapezoid rules in arsinh of the offset, which draws in the slow tails of small shapes.
    """
    closed = np.flatnonzero(split.width == 0)
    if closed.size:
        zero = np.zeros((1, closed.size))
        yield Rule(closed, zero + 1, zero, zero, zero[0], zero[0])
    cells = np.flatnonzero(split.width)
    split, power = split[cells], power[cells]
    smaller = np.minimum(split.signal_shape, split.background_shape)
    rounding = _ROUNDING * (1 + smaller * split.width)
    tolerance = np.maximum(tolerance[cells], rounding)
    scale = np.minimum(6 * split.width, 2.0)
    ends = np.empty((2, cells.size))
    for start in range(0, cells.size, BLOCK // 4):
        part = slice(start, start + BLOCK // 4)
        reach = farthest_offsets(split[part], power[part], 4 - np.log(tolerance[part]))
        ends[:, part] = np.arcsinh(reach / scale[part])

    waiting = np.arange(cells.size)
    for size in _RULE_SIZES:
        failed = [waiting[:0]]
        for start in range(0, waiting.size, BLOCK // size):
            some = waiting[start : start + BLOCK // size]
            low, step = ends[0, some], (ends[1, some] - ends[0, some]) / (size - 1)
            nodes = low + step * np.arange(size)[:, None]
            log_density, log_u, log_share = around(split[some], scale[some] * np.sinh(nodes))
            stretch = np.cosh(nodes)
            terms = np.exp(log_density) * stretch
            weighted = np.exp(log_density + power[some] * log_share) * stretch
            total = terms.sum(axis=0)
            error = trapezoid_error(terms, total) + trapezoid_error(weighted, weighted.sum(axis=0))
            good = (error <= tolerance[some]) | (size == _RULE_SIZES[-1])
            failed.append(some[~good])
            kept = slice(None) if good.all() else good
            yield Rule(
                cells[some][kept],
                (terms / total)[:, kept],
                log_u[:, kept],
                log_share[:, kept],
                np.log(total * step * scale[some])[kept],
                (error + rounding[some])[kept],
            )
        waiting = np.concatenate(failed)


def _stirling(k: Array) -> Array:
    """ln Γ(k) − k·ln k + k."""
    small = k < 30
    x = 1 / np.maximum(k, 30.0)
    result = np.log(2 * np.pi * x) / 2 + x * (1 / 12 - x**2 * (1 / 360 - x**2 / 1260))
    k = k[small]
    result[small] = special.gammaln(k) - k * np.log(k) + k
    return np.asarray(result)


def _divergence(new: Array, old: Array, change: Array) -> Array:
    """r − 1 − ln r for r = new/old, given change = new − old to its own precision."""
    x = change / old
    return x - np.where(x > -0.5, np.log1p(np.maximum(x, -0.5)), np.log(new / old))


@dataclass(frozen=True, eq=False)
class Marginal:
    """(cells,) each."""

    log_probability: Array
    """ln p(n|σ)."""
    score: Array
    """∂ ln p/∂ ln σ = (n·E[w] − s)/(1 + s/α)."""
    error: Array
    """Of ln p."""


def assemble(means: Means, split: Split, parts: Iterator[Rule] | list[Rule]) -> Marginal:
    """p(n|σ) as the joint density of n, ln S and ln B at its maximum, times the integrals."""
    n, s, m = split.counts, means.signal, means.background
    alpha, beta, closed = means.signal_shape, means.background_shape, means.closed
    log_integral, rise, error = np.empty((3, n.size))
    for rule in parts:
        log_integral[rule.cells], error[rule.cells] = rule.log_integral, rule.error
        rise[rule.cells] = (rule.weights * np.expm1(rule.log_share)).sum(axis=0)

    signal_events, background_events = n * split.share, n * split.rest
    mean = split.signal + m * ((beta + background_events) / (beta + m))
    some = np.where(n > 0, n, 1.0)
    poisson = some * _divergence(mean, some, mean - some) + _stirling(some) + np.log(some)
    misfit = (
        np.where(n > 0, poisson, mean)
        + alpha * _divergence(split.signal_shape, alpha + s, signal_events - s)
        + beta * _divergence(beta + background_events, beta + m, background_events - m)
    )
    gammas = _stirling(split.total_shape) - _stirling(alpha) - np.where(closed, 0, _stirling(beta))
    score = (signal_events - s + signal_events * rise) / (1 + s / alpha)
    rounding = _ROUNDING * (np.abs(misfit) + np.abs(score) + np.abs(mean - n) + 10)
    return Marginal(gammas + log_integral - misfit, score, error + rounding)


def laplace(means: Means, counts: Array) -> Marginal:
    """`marginal` with a normal density in place of that of logit u. It needs no quadrature.

    As σ varies, its error moves by less than about 1/min(α, β), and not at all for a count of zero.
    """
    split = Split.given(means, counts)
    zero = np.zeros((1, counts.size))
    log_integral = np.log(np.where(split.width > 0, np.sqrt(2 * np.pi) * split.width, 1))
    return assemble(
        means, split, [Rule(np.arange(counts.size), zero, zero, zero, log_integral, zero[0])]
    )


def marginal(means: Means, counts: Array, tolerance: Array | float) -> Marginal:
    """p(n|σ) and its score, for counts that need not be whole."""
    split = Split.given(means, counts)
    parts = rules(split, np.minimum(counts, 1), np.broadcast_to(tolerance, counts.shape))
    return assemble(means, split, parts)
