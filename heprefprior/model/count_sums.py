"""Sums over all counts of a bin, at a cost that does not grow with their number."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from heprefprior._types import Array, Mask
from heprefprior.model.marginal import Means

# The counts that are left out have a probability below e^(−_DEPTH), by Chernoff's bound.
_DEPTH = 24.0

# Counts below _HEAD are summed. From there on the summand is smooth, and the Euler–Maclaurin
# formula makes the sum an integral from _HEAD − ½, plus δ/24 − 17δ³/5760 + ... in central
# differences δ.
_HEAD = 20
_END_CORRECTIONS = (1 / 24, -17 / 5760, 367 / 967680, -27859 / 464486400)

_ORDER = 32
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# From a panel's weighted terms to its last Legendre coefficients. The rule is exact up to twice
# their degree, so its error is nearly their square.
_LAST_COEFFICIENTS = legendre.legvander(_NODES, _ORDER - 1)[:, -3:] * np.sqrt(_ORDER)
_ERROR_POWER = 1.7


def _head_weights() -> Array:
    reach = len(_END_CORRECTIONS)
    unit = np.eye(_HEAD + reach)
    weights = unit[:_HEAD].sum(axis=0)
    for k, coefficient in enumerate(_END_CORRECTIONS):
        weights += coefficient * np.diff(unit, 2 * k + 1, axis=0)[_HEAD - 1 - k]
    return np.asarray(weights)


_HEAD_WEIGHTS = _head_weights()


@dataclass(frozen=True, eq=False)
class Span:
    """Where the counts lie, (cells,) each."""

    low: Array
    high: Array
    edge: Array
    """The scale of the rise at the low end. Beyond it, features widen with their distance."""

    @classmethod
    def of(cls, means: Means) -> Self:
        parts = ((means.signal, means.signal_shape), (means.background, means.background_shape))
        mean, spread = means.signal + means.background, np.sqrt(2 * _DEPTH * means.variance)
        least, variance = np.zeros((2, mean.size))
        for part, shape in parts:
            # The squared score weights the low end like a gamma density with a shape less by 2.
            k = np.maximum(shape - 2, 1e-3)
            ratio = np.maximum(1 - np.sqrt(2 * _DEPTH / k), np.exp(-1 - _DEPTH / k))
            lowest = part * ratio * (k / shape)
            least, variance = least + lowest, variance + lowest * (1 + lowest / shape)
        low = np.maximum(np.maximum(least - np.sqrt(2 * _DEPTH * least), mean - spread), 0)
        scale = np.maximum(*(part / shape for part, shape in parts))
        return cls(low, mean + spread + _DEPTH * (scale + 1 / 3), 20 * np.sqrt(variance + 1))

    @property
    def from_zero(self) -> Mask:
        """Where the first counts matter, and have to be summed one by one."""
        return self.low < _HEAD

    def rule(self, panels: int) -> tuple[Array, Array]:
        """Counts and weights, (cells, nodes), that sum a smooth function over all counts.

        Gauss–Legendre panels are even in ln(n − low + edge). Either all cells are `from_zero`,
        or none is.
        """
        head = bool(self.from_zero.any())
        low = np.maximum(self.low, _HEAD - 0.5)[:, None]
        edge = low if head else self.edge[:, None]
        step = np.log1p(np.maximum(self.high[:, None] - low, 1) / edge) / panels
        logs = step * (np.arange(panels)[:, None] + (1 + _NODES) / 2).ravel()
        counts = low + edge * np.expm1(logs)
        weights = edge * np.exp(logs) * step * np.tile(_WEIGHTS / 2, panels)
        if not head:
            return counts, weights
        ones = np.ones_like(low)
        return (
            np.hstack([counts, ones * np.arange(_HEAD_WEIGHTS.size)]),
            np.hstack([weights, ones * _HEAD_WEIGHTS]),
        )


def rule_error(terms: Array, panels: int) -> Array:
    """The relative error, (cells,), of the sum of a `Span.rule`'s weighted terms."""
    inside = terms[:, : panels * _ORDER].reshape(-1, panels, _ORDER)
    last = np.abs(inside @ _LAST_COEFFICIENTS).max(axis=-1)
    mass = np.maximum(np.abs(inside).sum(axis=-1), np.finfo(float).tiny)
    error = (mass * np.minimum(last / mass, 1) ** _ERROR_POWER).sum(axis=-1)
    return np.asarray(error / np.maximum(terms.sum(axis=-1), np.finfo(float).tiny))
