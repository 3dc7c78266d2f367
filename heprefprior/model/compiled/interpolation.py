"""How normalisations and templates depend on their parameters, on arrays of shape (rows, draws).

Combine's lnN and all vertical morphing are linear in two features of a parameter t, namely t and
t·h(c·t), so that all modifiers of a model make one matrix product.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.model.compiled._linear import Linear

Backward: TypeAlias = Callable[[Array, Array], None]
"""Takes weights for the output rows and a gradient, and adds to it that of Σ weights × outputs."""


def smooth_step(x: Array) -> tuple[Array, Array]:
    """h(x) = (15x − 10x³ + 3x⁵)/8 for |x| < 1 and sign(x) beyond; and x·h′(x)."""
    x = np.clip(x, -1, 1)
    square = x * x
    return x * (1.875 + square * (0.375 * square - 1.25)), 1.875 * x * (1 - square) ** 2


class Interpolation:
    """Sums of terms (t/2)·[(d₊ − d₋) + (d₊ + d₋)·h(c·t)], which are d± at t = ±1 if c ≥ 1."""

    def __init__(
        self,
        outputs: Indices,
        inputs: Indices,
        down: Array,
        up: Array,
        sharpness: Array,
        shape: tuple[int, int],
    ) -> None:
        """One entry per term: its output row, its parameter's row, d₋, d₊ and c."""
        kinds, feature = np.unique(np.array([inputs, sharpness]), axis=1, return_inverse=True)
        feature, count = feature.ravel(), kinds.shape[1]
        self._inputs, self._sharpness = kinds[0].astype(np.intp), kinds[1][:, None]
        self._matrix = Linear(
            np.tile(outputs, 2),
            np.concatenate([feature, feature + count]),
            np.concatenate([up - down, up + down]) / 2,
            (shape[0], 2 * count),
        )
        self._scatter = Linear.summing(self._inputs, shape[1])

    def __call__(self, values: Array) -> tuple[Array, Backward]:
        t = values[self._inputs]
        step, bend = smooth_step(self._sharpness * t)

        def backward(weights: Array, gradient: Array) -> None:
            pulled = self._matrix.transposed(weights)
            gradient += self._scatter(pulled[: len(t)] + pulled[len(t) :] * (step + bend))

        return self._matrix(np.concatenate([t, t * step])), backward


_SERIES_TERMS = 6
# In the logarithm of a factor: far below any Monte Carlo error that can be reached.
_SERIES_TOLERANCE = 1e-6
_FIT_NODES = np.cos(np.pi * (np.arange(48) + 0.5) / 48)
# Extreme variations can bend pyhf's polynomial below zero. A yield cannot follow it there.
_LEAST_FACTOR = 1e-30


def normsys_polynomial(down: Array, up: Array) -> Array:
    """The coefficients, (7, terms), of pyhf's normsys between −1 and 1.

    It passes through 1 at 0, and meets up^t at 1 and down^(−t) at −1 with two derivatives.
    """
    order = np.arange(1, 7)
    conditions, goals = [], []
    for end, factor in ((1.0, up), (-1.0, down)):
        conditions += [end**order, order * end ** (order - 1), order * (order - 1) * end**order]
        goals += [factor - 1, end * factor * np.log(factor), factor * np.log(factor) ** 2]
    return np.vstack([np.ones_like(up), np.linalg.solve(conditions, goals)])


def _normsys_remainder(polynomial: Array, logs: Array, t: Array) -> tuple[Array, Array]:
    """ln(normsys) minus the `Interpolation` of ln(down) and ln(up), and its slope, for |t| ≤ 1."""
    value, slope = _horner(polynomial[:, :, None], t)
    slope = np.where(value > _LEAST_FACTOR, slope, 0.0)
    value = np.maximum(value, _LEAST_FACTOR)
    step, bend = smooth_step(t)
    odd, even = (logs[1] - logs[0])[:, None] / 2, (logs[1] + logs[0])[:, None] / 2
    return np.log(value) - t * (odd + even * step), slope / value - odd - even * (step + bend)


def _horner(coefficients: Array, t: Array) -> tuple[Array, Array]:
    """A polynomial and its derivative."""
    slope = coefficients[-1] * np.ones_like(t)
    value = slope * t + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        slope *= t
        slope += value
        value *= t
        value += coefficient
    return value, slope


class NormsysSeries:
    """The remainders of small normsys terms, each as t·(1 − t²)³ × a polynomial.

    This spares one logarithm per term and draw, of which a real workspace has thousands.
    """

    def __init__(
        self, outputs: Indices, inputs: Indices, series: Array, shape: tuple[int, int]
    ) -> None:
        self._inputs, column = np.unique(inputs, return_inverse=True)
        count = self._inputs.size
        self._matrix = Linear(
            np.tile(outputs, _SERIES_TERMS),
            (np.arange(_SERIES_TERMS)[:, None] * count + column).ravel(),
            series.ravel(),
            (shape[0], _SERIES_TERMS * count),
        )

    def __call__(self, values: Array) -> tuple[Array, Backward]:
        t = np.clip(values[self._inputs], -1, 1)
        inside = 1 - t * t
        envelope = t * inside * inside * inside
        features = np.empty((_SERIES_TERMS, *t.shape))
        features[0] = envelope
        for order in range(1, _SERIES_TERMS):
            np.multiply(features[order - 1], t, out=features[order])

        def backward(weights: Array, gradient: Array) -> None:
            value, slope = _horner(self._matrix.transposed(weights).reshape(features.shape), t)
            gradient[self._inputs] += value * inside * inside * (7 * inside - 6) + slope * envelope

        return self._matrix(features.reshape(-1, t.shape[1])), backward


class NormsysDirect:
    """The remainders of the normsys terms that are too large for the series."""

    def __init__(
        self, outputs: Indices, inputs: Indices, down: Array, up: Array, shape: tuple[int, int]
    ) -> None:
        kinds, term = np.unique(np.array([inputs, down, up]), axis=1, return_inverse=True)
        self._inputs, self._logs = kinds[0].astype(np.intp), np.log(kinds[1:])
        self._polynomial = normsys_polynomial(kinds[1], kinds[2])
        self._sum = Linear(outputs, term.ravel(), 1.0, (shape[0], self._inputs.size))
        self._scatter = Linear.summing(self._inputs, shape[1])

    def __call__(self, values: Array) -> tuple[Array, Backward]:
        t = np.clip(values[self._inputs], -1, 1)
        remainder, slope = _normsys_remainder(self._polynomial, self._logs, t)

        def backward(weights: Array, gradient: Array) -> None:
            gradient += self._scatter(self._sum.transposed(weights) * slope)

        return self._sum(remainder), backward


def log_normalisations(
    terms: Sequence[tuple[int, int, float, float, bool]], shape: tuple[int, int], *, quick: bool
) -> list[Callable[[Array], tuple[Array, Backward]]]:
    """Maps whose sum is ln of the product of each output row's normalisation factors.

    A term is (output row, parameter row, down, up, whether it is pyhf's normsys). With
    `quick`, a series stands in for each normsys that it matches.
    """
    if not terms:
        return []
    table = np.array(terms, dtype=np.float64).T
    outputs, inputs = table[:2].astype(np.intp)
    down, up, normsys = table[2], table[3], table[4].astype(bool)
    sharpness = np.where(normsys, 1.0, 2.0)
    maps: list[Callable[[Array], tuple[Array, Backward]]] = [
        Interpolation(outputs, inputs, np.log(down), np.log(up), sharpness, shape)
    ]
    if normsys.any():
        outputs, inputs, down, up = outputs[normsys], inputs[normsys], down[normsys], up[normsys]
        t = _FIT_NODES
        goal = _normsys_remainder(normsys_polynomial(down, up), np.log([down, up]), t[None])[0].T
        basis = (t * (1 - t * t) ** 3)[:, None] * np.vander(t, _SERIES_TERMS, increasing=True)
        series = np.linalg.pinv(basis) @ goal
        small = quick & (np.abs(basis @ series - goal).max(axis=0) < _SERIES_TOLERANCE)
        if small.any():
            maps.append(NormsysSeries(outputs[small], inputs[small], series[:, small], shape))
        if not small.all():
            large = ~small
            maps.append(NormsysDirect(outputs[large], inputs[large], down[large], up[large], shape))
    return maps
