"""Whether the chains have forgotten their start or, if they cannot, whether the starts agree."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.chain.tempering import Start

UNITS = 128
"""Groups of chains that are independent of each other. Their scatter is the Monte Carlo error."""
TRACKED = 1000
"""R-hat, pulls and draws cover this many parameters at most. Systematics come first."""
LEAST_POPULATIONS = 4

_BULK = (0.01, 0.99)
_SPANS, _LEAST_STEPS = 4, 4
_DRIFT_WEIGHT = 2.0  # with which a drift of 0.23 standard deviations alone fails the test
_MOVING = 0.02  # of a mode's variance, over which a chain must wander in every coordinate


def most_r_hat(precision: float) -> float:
    """What is left of the start must shrink with the error that is asked for."""
    return 1 + float(np.clip(10 * precision, 0.01, 0.05))


class _Sums(NamedTuple):
    draws: int
    """Of each chain's draws."""
    sums: Array
    """(coordinates, chains)."""
    squares: Array
    """Over all the chains, (coordinates,)."""

    def spread(self) -> Array:
        """The mean variance within a chain."""
        of_means = np.einsum("pc,pc->p", self.sums, self.sums) / self.draws
        return np.asarray(
            np.maximum(self.squares - of_means, 0) / (self.draws * self.sums.shape[1])
        )


def _total(parts: Sequence[_Sums]) -> _Sums:
    return _Sums(*(reduce(operator.add, field) for field in zip(*parts, strict=True)))


class Mixing:
    """Sums of the coordinates and their squares, by chain and by span of steps."""

    def __init__(self, start: Start) -> None:
        self._names = start.joint.names
        self._origin = start.particles[:TRACKED].mean(axis=1)[:, None]
        # R-hat is about the bulk. One long excursion into a heavy tail would hold it up for ever.
        ends = np.quantile(start.particles[:TRACKED], _BULK, axis=1)
        self._ends = ends[:, :, None, None]
        self._variances = start.ladder[-1].scale.variances()[:TRACKED]
        self._spans: list[_Sums] = []
        """Of equal length, but for the last."""
        self._populations: list[_Sums] = []
        """Of earlier populations, summed over their chains."""

    def add(self, points: Array) -> None:
        """For (coordinates, steps, chains)."""
        centred = np.clip(points[:TRACKED], *self._ends)
        centred -= self._origin[:, None]
        sums = _Sums(
            points.shape[1], centred.sum(axis=1), np.einsum("psc,psc->p", centred, centred)
        )
        spans = self._spans
        if spans and spans[-1].draws < spans[0].draws:
            spans[-1] = _total([spans[-1], sums])
            return
        if len(spans) == 2 * _SPANS:
            spans[:] = map(_total, zip(spans[::2], spans[1::2], strict=True))
        spans.append(sums)

    def restart(self) -> None:
        self._populations.append(self._pooled())
        self._spans = []

    def r_hat(self) -> tuple[float, str]:
        """The largest R-hat, and its parameter. It is infinite while it cannot be told.

        It compares the chains or, after a restart, the populations. A drift that all chains share
        counts too. It is taken between their halves, from all chains together.
        """
        if self._populations:
            groups = self._populations + ([self._pooled()] if self._spans else [])
            if len(groups) < LEAST_POPULATIONS:
                return np.inf, self._names[0]
            drift = np.zeros(1)
        else:
            groups, middle = [_total(self._spans)], len(self._spans) // 2
            if not middle or groups[0].draws < _LEAST_STEPS:
                return np.inf, self._names[0]
            halves = _total(self._spans[:middle]), _total(self._spans[middle:])
            drift = np.subtract(*(half.sums.mean(axis=1) / half.draws for half in halves)) ** 2
        within = np.mean([g.spread() * g.draws / (g.draws - 1) for g in groups], axis=0)
        total = np.mean([group.spread() for group in groups], axis=0) + _DRIFT_WEIGHT * drift
        means = np.hstack([group.sums / group.draws for group in groups])
        total += means.var(axis=1, ddof=min(means.shape[1] - 1, 1))
        ratios = np.divide(total, within, out=np.full_like(total, np.inf), where=within > 0)
        worst = int(np.argmax(ratios))
        return float(np.sqrt(ratios[worst])), self._names[worst]

    def moving(self) -> bool:
        """Whether the chains explore their surroundings, at least."""
        return bool((_total(self._spans).spread() > _MOVING * self._variances).all())

    def _pooled(self) -> _Sums:
        count, sums, squares = _total(self._spans)
        return _Sums(count * sums.shape[1], sums.sum(axis=1, keepdims=True), squares)
