"""The mean of noisy values as a function of σ, whatever its shape, with its errors.

A stiff spline in ln σ takes out the trend over many decades. What is left is fitted on a linear
scale by straight pieces, so the mean can dip or vanish, and least squares leaves its integrals
unbiased. A piece is halved wherever the residuals ask for it. All are then halved once more, and
the change that this makes counts as an error.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from heprefprior._spline import NaturalBasis
from heprefprior._types import Array, Indices, Mask

_TREND_LEVELS = (0.01, 0.2, 0.5, 0.8, 0.99)
_LEAST_POINTS = 4  # in a piece; with fewer, its residuals say nothing of its error
_MOST_KNOTS = 200  # before the last halving; it bounds the time of a fit
_SIGNIFICANT = 2.5  # standard errors of a bend, at which a piece is halved
_NEGLIGIBLE = 0.3  # over √points: a bend that is lost in the noise of as many draws of σ
_FLOOR = 1e-6  # relative to the trend: a mean of zero still needs a logarithm
# Beyond the points the mean goes on as a power of σ, which is no steeper than the first number. A
# power that seems settled may still change by the second, as from σ^(−½) towards 1/σ.
_STEEPEST, _POWER_DOUBT = 3.0, 0.2


class Points(NamedTuple):
    """What is fitted, (points,) each."""

    value: Array
    """σ."""
    response: Array
    bias: Array
    """A possible bias of the response. Its mean is one of the errors."""
    weight: Array
    unit: Array
    """Points of different units are independent."""

    def merged(self) -> "Points":
        """By rising σ, with the mean of those that share their σ and their unit."""
        order = np.lexsort((self.unit, self.value))
        value, response, bias, weight, unit = np.array(self)[:, order]
        first = np.flatnonzero(np.diff([value, unit], prepend=-1).any(axis=0))
        sums = np.add.reduceat([weight * response, weight * bias, weight], first, axis=1)
        return Points(value[first], sums[0] / sums[2], sums[1] / sums[2], sums[2], unit[first])


def _locate(knots: Array, x: Array) -> tuple[Indices, Array]:
    """The piece of each point, and how far along it the point lies, from 0 to 1."""
    piece = np.searchsorted(knots[1:-1], x, "right")
    return piece, np.clip((x - knots[piece]) / np.diff(knots)[piece], 0, 1)


class _Pieces:
    """Weighted least squares for a continuous function that is straight between knots."""

    def __init__(self, knots: Array, x: Array, weight: Array) -> None:
        self.knots, self._x, self._weight = knots, x, weight
        self._piece, self._along = _locate(knots, x)
        entries = np.column_stack([1 - self._along, self._along]).ravel()
        columns = (self._piece[:, None] + [0, 1]).ravel()
        starts = 2 * np.arange(x.size + 1)
        self._basis = sparse.csr_array((entries, columns, starts), shape=(x.size, knots.size))
        # Every knot is one of the points, so this matrix has an inverse.
        self._inverse = np.linalg.inv((self._basis.T @ (self._basis * weight[:, None])).toarray())

    def fit(self, y: Array) -> Array:
        """The heights at the knots."""
        return np.asarray(self._inverse @ (self._basis.T @ (self._weight * y)))

    def _weighted_residuals(self, y: Array) -> Array:
        return np.asarray(self._weight * (y - self._basis @ self.fit(y)))

    def bends(self, y: Array) -> Array:
        """How far each piece's middle is from being straight; zero unless that is significant."""
        tent = 1 - np.abs(2 * self._along - 1)
        weight, mean = (np.bincount(self._piece, self._weight * f) for f in (1, tent))
        tent -= (mean / weight)[self._piece]
        terms = self._weighted_residuals(y) * tent
        total, variance = (np.bincount(self._piece, terms**power) for power in (1, 2))
        size = np.abs(total) / (np.bincount(self._piece, self._weight * tent**2) + 1e-300)
        return np.where(total**2 > _SIGNIFICANT**2 * variance, size, 0)

    def halved(self, wanted: Mask | bool, least: int) -> Array:
        """The knots, and the median of each wanted piece whose halves have `least` points."""
        ends = np.searchsorted(self._x, self.knots)
        middles = ((ends[:-1] + ends[1:]) // 2)[wanted & (np.diff(ends) >= 2 * least)]
        return np.union1d(self.knots, self._x[middles])

    def noise(self, y: Array, unit: Array) -> Array:
        """Independent one-standard-error changes of the heights, (knots, modes)."""
        left, right, piece = 1 - self._along, self._along, self._piece
        own, shared = np.diag(self._inverse), np.diag(self._inverse, 1)
        leverage = left**2 * own[piece] + 2 * left * right * shared[piece]
        leverage = self._weight * (leverage + right**2 * own[piece + 1])
        # A point draws the fit towards itself. This is its residual in a fit without it.
        residuals = self._weighted_residuals(y) / np.maximum(1 - leverage, 1e-3)
        by_unit = sparse.csr_array(
            (residuals, (np.unique(unit, return_inverse=True)[1], np.arange(y.size)))
        )
        changes = (by_unit @ self._basis).toarray() @ self._inverse
        return np.asarray(np.linalg.qr(changes, mode="r")).T


def _resolved(x: Array, y: Array, weight: Array) -> _Pieces:
    """Pieces that the residuals find no fault with. The first grow in number with the points.

    As the knots run out, they go to the largest bends.
    """
    levels = np.linspace(0, 1, int(x.size ** (1 / 3) / 2) + 2)
    pieces = _Pieces(np.unique(np.quantile(x, levels, method="nearest")), x, weight)
    while (room := _MOST_KNOTS - pieces.knots.size) > 0:
        bends = pieces.bends(y)
        least = max(
            _NEGLIGIBLE / np.sqrt(x.size), np.sort(bends)[: -(room // 2 + 1)].max(initial=0)
        )
        knots = pieces.halved(bends > least, 2 * _LEAST_POINTS)
        if knots.size == pieces.knots.size:
            break
        pieces = _Pieces(knots, x, weight)
    return pieces


class Regression:
    """E[response | σ], from points at two or more values of σ with a positive response.

    Below the points it goes on like σ^`power_at_zero`, which sets in well below σ = `width`.
    """

    def __init__(self, points: Points, power_at_zero: float, width: float) -> None:
        value, response, bias, weight, unit = points.merged()
        x, positive = np.log(value), response > 0
        self._spline = NaturalBasis(np.unique(np.quantile(x[positive], _TREND_LEVELS)))
        basis = self._spline(x[positive])
        self._trend = np.linalg.lstsq(basis, np.log(response[positive]), rcond=None)[0]
        trend = np.exp(self._log_trend(x))
        ratio = response / trend

        coarse = _resolved(x, ratio, weight)
        fine = _Pieces(coarse.halved(True, _LEAST_POINTS), x, weight)
        self._knots, self._heights = fine.knots, fine.fit(ratio)
        misfit = self._heights - np.interp(fine.knots, coarse.knots, coarse.fit(ratio))
        self._modes = np.column_stack([fine.noise(ratio, unit), misfit, fine.fit(bias / trend)])
        # What a straight piece misses of a curve, judged by the changes of slope at its ends.
        steps = np.diff(fine.knots)
        turns = np.pad(np.abs(np.diff(np.diff(self._heights) / steps)), 1)
        self._ripples = steps * (turns[:-1] + turns[1:]) / 12

        ends = fine.knots[[0, -1]]
        inner = coarse.knots[[1, -2]]
        slopes = (self._log_inside(ends) - self._log_inside(inner)) / (ends - inner)
        lower, upper = np.clip(slopes, -_STEEPEST, _STEEPEST)
        self._powers = power_at_zero, upper
        unsettled = _POWER_DOUBT * np.sqrt(min(value[0] / width, 1))
        self._lower_doubt = np.hypot(lower - power_at_zero, unsettled)
        upper_trend = np.diff(self._log_trend(ends[1] + np.array([0, 1])))[0]
        self._upper_doubt = min(np.hypot(upper - upper_trend, _POWER_DOUBT), _STEEPEST)

    def _log_trend(self, x: Array) -> Array:
        return np.asarray(self._spline(x) @ self._trend)

    def _ratio(self, x: Array) -> Array:
        return np.maximum(np.interp(x, self._knots, self._heights), _FLOOR)

    def _log_inside(self, x: Array) -> Array:
        return np.asarray(self._log_trend(x) + np.log(self._ratio(x)))

    def _split(self, value: Array) -> tuple[Array, Array, Array]:
        """ln σ held within the points, and by how much it is below and above them."""
        x = np.log(np.clip(value, 1e-300, 1e300))
        inside = np.clip(x, self._knots[0], self._knots[-1])
        return inside, np.minimum(x - inside, 0), np.maximum(x - inside, 0)

    def log_mean(self, value: Array) -> Array:
        inside, below, above = self._split(value)
        beyond = self._powers[0] * below + self._powers[1] * above
        return np.asarray(self._log_inside(inside) + beyond)

    def error_modes(self, value: Array) -> Array:
        """Independent one-standard-error changes of the mean, relative to it, (values, modes)."""
        inside, below, above = self._split(value)
        piece, along = _locate(self._knots, inside)
        changes = self._modes[piece] + along[:, None] * np.diff(self._modes, axis=0)[piece]
        # A ripple is equally uncertain all along its piece, but leaves the piece's integral alone.
        phase, ripple = 2 * np.pi * along, self._ripples[piece]
        changes = np.column_stack([changes, ripple * np.cos(phase), ripple * np.sin(phase)])
        # A departure from the power at zero is taken to fade no faster than √σ.
        lower = 2 * self._lower_doubt * np.expm1(below / 2)
        relative = changes / self._ratio(inside)[:, None]
        return np.column_stack([relative, lower, self._upper_doubt * above])
