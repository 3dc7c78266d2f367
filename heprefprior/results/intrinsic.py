"""The intrinsic loss: the posterior mean of the intrinsic discrepancy.

The discrepancy δ(σ₀, σ) is the smaller of K(σ₀, σ) and K(σ, σ₀), where

    K(a, b) = Σᵢ Σₙ p(n|a)·ln(p(n|a)/p(n|b))

is the Kullback–Leibler divergence of the marginal model. K is smooth, so it is tabulated on panels
in ln a and ln b. Inside, σ is the total signal yield.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import optimize

from heprefprior._panels import SIZE, TO_COEFFICIENTS, locate, nodes_between
from heprefprior._types import Array, Indices, Mask
from heprefprior.errors import InputError
from heprefprior.model.count_sums import Span
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Means, bins_at, marginal, signal_bins
from heprefprior.results.density import Density

MAX_BINS = 10_000
"""With signal."""

_OUTSIDE = 1e-9  # the probability on each side of the table
_MOST_OUTSIDE = 1e-5  # the same above, where the table has to end at _HIGHEST
_HIGHEST = 36.0  # floats cannot tell larger counts apart
_FAINT_EDGES = (-28.0, -16.0, -8.0, -3.0)  # far below one event, K hardly changes
_PANEL_WIDTH = 3.0
_TABLE_TOLERANCE = 1e-4
_MAX_PANELS = 60
_MAX_WIDENINGS = 2
_TOLERANCE = 1e-6  # on the total probability of a bin's counts
_COUNT_PANELS = (1, 2, 3, 5, 8, 16, 32, 64, 128)
_FEW_COUNTS = 56  # up to here, a plain sum is no longer than the shortest rule
_ENTRIES = 2**17  # probabilities that are computed together
_TOO_SHARP = (
    "the intrinsic summaries cannot be resolved for this model: a bin's counts have an edge that "
    "is very sharp beside their spread, as with a large background that is hardly known"
)


def _log_probabilities(bins: GammaBins, values: Array, counts: Array) -> Array:
    """ln p(n|σ), (values, bins, counts), for counts of shape (bins, counts)."""
    size = values.size * len(counts)
    means = Means.at(bins, values)[np.repeat(np.arange(size), counts.shape[1])]
    found = marginal(means, np.tile(counts.ravel(), values.size), _TOLERANCE / 10)
    return found.log_probability.reshape(values.size, *counts.shape)


def _sums(bins: GammaBins, values: Array, others: Array) -> Iterator[tuple[Array, Array]]:
    """Terms of sums over the counts that occur at any of `values`, for a few bins at a time.

    Yields their probabilities, (values, terms), and ln p at `values` followed by `others`.
    """
    spans = vars(Span.of(Means.at(bins, values)))
    low, high, edge = (array.reshape(values.size, -1) for array in spans.values())
    span = Span(low.min(axis=0), high.max(axis=0), edge.min(axis=0))
    everywhere = np.append(values, others)
    few = span.high <= _FEW_COUNTS

    def rule(some: Indices, panels: int) -> tuple[Array, Array]:
        if not few[some[0]]:
            return Span(span.low[some], span.high[some], span.edge[some]).rule(panels)
        counts = np.tile(np.arange(span.high[some].max() + 1), (some.size, 1))
        return counts, np.ones_like(counts)

    for group in (few, ~few & span.from_zero, ~few & ~span.from_zero):
        waiting = np.flatnonzero(group)
        waiting = waiting[np.argsort(span.high[waiting])]
        for panels in _COUNT_PANELS:
            step, failed = max(_ENTRIES // (everywhere.size * 64 * panels), 1), [waiting[:0]]
            for start in range(0, waiting.size, step):
                some = waiting[start : start + step]
                counts, weights = rule(some, panels)
                logs = _log_probabilities(bins_at(bins, some), everywhere, counts)
                mass = weights * np.exp(logs[: values.size])
                good = (np.abs(mass.sum(axis=2) - 1) < _TOLERANCE).all(axis=0)
                failed.append(some[~good])
                if good.any():
                    yield (
                        mass[:, good].reshape(values.size, -1),
                        logs[:, good].reshape(everywhere.size, -1),
                    )
            waiting = np.concatenate(failed)
        if waiting.size:
            raise InputError(_TOO_SHARP)


def _divergences(bins: GammaBins, values: Array, others: Array) -> Array:
    """K from each of `values` to each of `values` and `others`, (values, values + others)."""
    result = np.zeros((values.size, values.size + others.size))
    for mass, logs in _sums(bins, values, others):
        result += (mass * logs[: values.size]).sum(axis=1)[:, None] - mass @ logs.T
    return result


def _edges(density: Density, log_total: float, widenings: int) -> Array:
    """Of panels that hold the posterior. Unless it keeps well away from zero, they reach it."""
    with np.errstate(divide="ignore"):
        low, median, high = np.log(density.ppf(np.array([_OUTSIDE, 0.5, 1 - _OUTSIDE]))) + log_total
    margin = (3**widenings - 1) / 2 * min(high - low, 1.0)
    low, high = low - margin, high + margin
    if high > _HIGHEST:
        high = _HIGHEST
        if density.sf(np.exp(np.array(high - log_total))) > _MOST_OUTSIDE:
            raise InputError(
                "the posterior's tail is too heavy for the intrinsic summaries: more than "
                f"{_MOST_OUTSIDE:g} of it lies above {np.exp(high):.0e} signal events"
            )
    faint = _FAINT_EDGES if low < median - np.log(2) else (low,)
    count = int((high - faint[-1]) / _PANEL_WIDTH) + 1
    return np.append(faint[:-1], np.linspace(faint[-1], high, count + 1))


def _unresolved(table: Array) -> Mask:
    """The panels in which K is not yet a polynomial of either argument, where it is the smaller."""
    first, second = (part.reshape(-1, SIZE, len(table)) for part in (table, table.T))
    rough = np.zeros(len(first), bool)
    for own, other in ((first, second), (second, first)):
        truncation = np.abs(TO_COEFFICIENTS[-2:] @ own).sum(axis=1)
        matters = (own < other + 1).any(axis=1)
        rough |= (matters & (truncation > _TABLE_TOLERANCE * (1 + own.min(axis=1)))).any(axis=1)
    return rough


class IntrinsicLoss:
    """d(σ₀) = E[δ(σ₀, σ)] under a posterior of the exact route."""

    def __init__(self, density: Density, bins: GammaBins, widenings: int = 0) -> None:
        self._bins, self._widenings = bins, widenings
        bins, _, total = signal_bins(bins)
        if bins.efficiency.size > MAX_BINS:
            raise InputError(
                f"the model has {bins.efficiency.size:,} bins with signal; the limit of the "
                f"intrinsic summaries is {MAX_BINS:,}"
            )
        self._density, self._log_total = density, float(np.log(total))
        self._edges, zero = _edges(density, self._log_total, widenings), np.zeros(1)
        while True:
            self._nodes = nodes_between(self._edges[:-1], self._edges[1:]).ravel()
            values = np.exp(self._nodes)
            table = _divergences(bins, values, zero)
            self._table, to_zero = table[:, :-1], table[:, -1]
            rough = _unresolved(self._table)
            if not rough.any():
                break
            middles = (self._edges[:-1] + self._edges[1:])[rough] / 2
            self._edges = np.sort(np.append(self._edges, middles))
            if self._edges.size > _MAX_PANELS:
                raise InputError(_TOO_SHARP)
        from_zero = _divergences(bins, zero, values)[0, 1:]

        points, mass = density.quadrature()
        self._mass = mass / mass.sum()
        self._places = self._locate(np.log(points) + self._log_total)
        discrepancy = self._at_points(from_zero)
        if bins.background.all():  # or else an event can occur that is impossible at zero
            discrepancy = np.minimum(discrepancy, self._at_points(to_zero))
        self.at_zero = float(self._mass @ discrepancy)

    def _locate(self, y: Array) -> tuple[Indices, Array]:
        return locate(self._edges[:-1], self._edges[1:], y)

    def _at_points(self, at_nodes: Array) -> Array:
        panel, weights = self._places
        return np.asarray(np.einsum("pn,pn->p", weights, at_nodes.reshape(-1, SIZE)[panel]))

    def _loss(self, y: float) -> float:
        (panel,), (weights,) = self._locate(np.array([y]))
        own = slice(panel * SIZE, (panel + 1) * SIZE)
        both = (
            self._at_points(weights @ self._table[own]),
            self._at_points(self._table[:, own] @ weights),
        )
        return float(self._mass @ np.minimum(*both))

    @cached_property
    def _best(self) -> float:
        nodes = np.unique(self._nodes.round(12))
        best = int(np.argmin([self._loss(y) for y in nodes]))
        low, high = nodes[max(best - 1, 0)], nodes[min(best + 1, nodes.size - 1)]
        found = optimize.minimize_scalar(
            lambda x: self._loss(low + x * (high - low)), bounds=(0, 1), options={"xatol": 1e-7}
        )
        return float(low + found.x * (high - low))

    def minimum(self) -> float:
        return float(np.exp(self._best - self._log_total))

    def level_set(self, cl: float) -> tuple[float, float]:
        """The interval that holds the probability `cl` and has the same loss at both ends.

        It starts at zero if the loss there is no higher.
        """
        first, last = self._edges[[0, -1]]
        reaches_zero = first == _FAINT_EDGES[0]

        def ends(level: float) -> Array:
            def end(limit: float) -> float:
                if self._loss(limit) <= level:
                    return -np.inf if limit == first and reaches_zero else limit
                return optimize.brentq(lambda y: self._loss(y) - level, self._best, limit)

            return np.exp(np.subtract([end(first), end(last)], self._log_total), dtype=np.float64)

        def excess(level: float) -> float:
            return float(np.diff(self._density.cdf(ends(level)))[0] - cl)

        highest = min(self._loss(last), np.inf if reaches_zero else self._loss(first))
        if excess(highest) > 0:
            low, high = ends(optimize.brentq(excess, self._loss(self._best), highest, xtol=1e-13))
            return float(low), float(high)
        # Where a posterior ends abruptly, values of low loss lie well beyond it.
        if self._widenings == _MAX_WIDENINGS or last == _HIGHEST:
            raise InputError(
                f"the intrinsic interval of probability {cl!r} reaches too far into the "
                "posterior's tails. Ask for a smaller one"
            )
        return IntrinsicLoss(self._density, self._bins, self._widenings + 1).level_set(cl)
