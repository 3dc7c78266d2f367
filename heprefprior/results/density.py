"""A probability density on [0, ∞), from a table. Both routes end in one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from heprefprior._types import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class Density:
    """The density of y = ln x: a cubic spline of its logarithm, continued by straight lines.

    In x the continuations are power laws, so nothing is truncated. The table need not be
    normalised. It must be fine enough for the density to change by no more than a few e-folds
    between neighbours, wherever there is probability.
    """

    log_x: Array
    """Rising, (nodes,)."""
    log_density: Array
    """ln(x·pdf(x)) up to a constant, finite, (nodes,)."""
    cdf_error: Array
    """The numerical or Monte Carlo standard error of the cdf, (nodes,)."""
    lower_power: float
    """Below the table, cdf ∝ x^lower_power."""
    upper_power: float
    """Above the table, sf ∝ x^(−upper_power)."""
    tail_index: float
    """From the model: moments of this order and above do not exist. May be infinite."""

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.log_x, self.log_density - self.log_density.max())

    def _log_height(self, y: Array) -> Array:
        inside = np.clip(y, self.log_x[0], self.log_x[-1])
        slope = np.where(y < inside, self.lower_power, -self.upper_power)
        return np.asarray(self._spline(inside) + slope * (y - inside))

    def _quadrature(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Nodes in y and their unnormalised probabilities, (..., 8), within single intervals."""
        half = (stop - start)[..., None] / 2
        y = start[..., None] + half * (1 + _NODES)
        return y, half * _WEIGHTS * np.exp(self._spline(y))

    @cached_property
    def _pieces(self) -> Array:
        cells = self._quadrature(self.log_x[:-1], self.log_x[1:])[1].sum(axis=-1)
        first, last = np.exp(self._spline(self.log_x[[0, -1]]))
        return np.concatenate([[first / self.lower_power], cells, [last / self.upper_power]])

    @cached_property
    def _masses(self) -> tuple[Array, Array, float]:
        """The unnormalised probability below and above each node, and their total."""
        below, above = np.cumsum(self._pieces[:-1]), np.cumsum(self._pieces[:0:-1])[::-1]
        return below, above, float(below[-1] + above[-1])

    def probabilities(self) -> Array:
        """Below the table, between each pair of neighbours, and above it, (nodes + 1,)."""
        return self._pieces / self._masses[2]

    def _tails(self, y: Array) -> tuple[Array, Array]:
        """The probability below and above y, each accurate where it is small."""
        below, above, total = self._masses
        inside = np.clip(y, self.log_x[0], self.log_x[-1])
        cell = np.clip(np.searchsorted(self.log_x, inside) - 1, 0, self.log_x.size - 2)
        lower = below[cell] + self._quadrature(self.log_x[cell], inside)[1].sum(axis=-1)
        upper = above[cell + 1] + self._quadrature(inside, self.log_x[cell + 1])[1].sum(axis=-1)
        lower = lower / total * np.exp(self.lower_power * np.minimum(y - inside, 0))
        upper = upper / total * np.exp(-self.upper_power * np.maximum(y - inside, 0))
        small = lower < upper
        return np.where(small, lower, 1 - upper), np.where(small, 1 - lower, upper)

    def pdf(self, x: Array) -> Array:
        y = _log(x)
        finite = np.where(np.isinf(y), 0.0, y)
        with np.errstate(over="ignore"):
            values = np.exp(self._log_height(finite) - finite) / self._masses[2]
        if self.lower_power == 1:
            at_zero = np.exp(self._spline(self.log_x[0]) - self.log_x[0]) / self._masses[2]
        else:
            at_zero = np.array(np.inf if self.lower_power < 1 else 0.0)
        return np.where(x == 0, at_zero, np.where(np.isinf(y), 0.0, values))

    def cdf(self, x: Array) -> Array:
        return self._tails(_log(x))[0]

    def sf(self, x: Array) -> Array:
        return self._tails(_log(x))[1]

    def ppf(self, q: Array) -> Array:
        """The quantiles; NaN outside [0, 1]."""
        below, above, total = self._masses
        valid = (q > 0) & (q < 1)
        p = np.where(valid, q, 0.5)
        left = p < 0.5
        node = np.where(
            left, np.searchsorted(below, p * total), np.searchsorted(-above, (p - 1) * total)
        )
        cell = np.clip(node - 1, 0, self.log_x.size - 2)
        low, high = self.log_x[cell], self.log_x[cell + 1]
        y = (low + high) / 2
        for _ in range(_NEWTON_STEPS):
            lower, upper = self._tails(y)
            excess = np.where(left, lower - p, 1 - p - upper)
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                step = np.nan_to_num(excess * total / np.exp(self._spline(y)))
            y, previous = np.clip(y - step, low, high), y
            if np.all(np.abs(y - previous) <= 1e-9 * (high - low)):
                break
        with np.errstate(divide="ignore", over="ignore"):
            under = self.log_x[0] + np.log(p * total / below[0]) / self.lower_power
            over = self.log_x[-1] - np.log((1 - p) * total / above[-1]) / self.upper_power
            x = np.exp(np.select([node == 0, node == self.log_x.size], [under, over], y))
        return np.select([valid, q == 0, q == 1], [x, 0.0, np.inf], np.nan)

    def ppf_error(self, q: Array) -> Array:
        """The standard error of the quantiles: that of the cdf over the density."""
        x = self.ppf(q)
        valid = (q > 0) & (q < 1)
        inner = np.where(valid & (x > 0) & (x < np.inf), x, np.exp(self.log_x[0]))
        # Relative to the smaller tail, the error varies slowly and can be held beyond the table.
        below, above, total = self._masses
        tail = np.maximum(np.minimum(below, above) / total, np.finfo(float).tiny)
        relative = np.interp(np.log(inner), self.log_x, self.cdf_error / tail)
        with np.errstate(divide="ignore", invalid="ignore"):
            error = relative * np.minimum(q, 1 - q) / self.pdf(inner)
        return np.select([valid, np.isnan(x)], [error, np.nan], 0.0)

    def quadrature(self) -> tuple[Array, Array]:
        """Points and probabilities, (points,) each, that integrate over the tabulated range."""
        y, mass = self._quadrature(self.log_x[:-1], self.log_x[1:])
        return np.exp(y).ravel(), mass.ravel() / self._masses[2]

    def moment(self, order: int, about: float = 0.0) -> float:
        """E[(x − about)^order] for order 1 or 2; infinite if it does not exist."""
        if order >= min(self.tail_index, self.upper_power):
            return np.inf
        x, mass = self.quadrature()
        result = float(mass @ (x - about) ** order)
        below, above, total = self._masses
        ends = np.exp(self.log_x[[0, -1]])
        tails = ((below[0], ends[0], self.lower_power), (above[-1], ends[1], -self.upper_power))
        for tail, end, power in tails:
            mean, square = (end**k * power / (power + k) for k in (1, order))
            central = mean - about if order == 1 else square - 2 * about * mean + about**2
            result += float(tail / total * central)
        return result

    def mode(self) -> float:
        """Where the density in x is largest."""
        heights = self.log_density - self.log_x
        if self.lower_power < 1 or heights[0] >= heights.max() - 1e-9:
            return 0.0
        peaks = self._spline.derivative().solve(1.0, extrapolate=False)
        candidates = np.append(peaks[np.isfinite(peaks)], self.log_x[np.argmax(heights)])
        return float(np.exp(candidates[np.argmax(self._spline(candidates) - candidates)]))


def _log(x: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0))
