"""A probability density on [0, ∞) or on the whole line, from a table. Both routes end in one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from heprefprior._spline import Spline
from heprefprior._types import Array, Indices

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_REMEMBERED = 16
_NEWTON_STEPS = 50
_NEWTON_DONE = 1e-7  # a step, in cells, after which the next would be below rounding
# A maximum with less than this below it, and this little above the density at zero, is a ripple.
_RIPPLE = 1e-4
_SMALL_SHIFT = 1e-4  # in logit(q); an error below it is numerical, and a slope describes it
_BENT = 1.25  # a factor between two estimates of an error that is more than their own noise


@dataclass(frozen=True, eq=False)
class Density:
    """The density of y = ln x: a cubic spline of its logarithm, continued by straight lines.

    In x the continuations are power laws, so nothing is truncated. The table need not be
    normalised. It must be fine enough for the density to change by no more than a few e-folds
    between neighbours, wherever there is probability. A cell is the range between two of them.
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
    def _spline(self) -> Spline:
        return Spline(self.log_x, self.log_density - self.log_density.max())

    def _log_height(self, y: Array) -> Array:
        inside = np.clip(y, self.log_x[0], self.log_x[-1])
        slope = np.where(y < inside, self.lower_power, -self.upper_power)
        return np.asarray(self._spline(inside) + slope * (y - inside))

    def _quadrature(self, cell: Indices, start: Array, stop: Array) -> tuple[Array, Array]:
        """Nodes in y and their unnormalised probabilities, (..., 8), within single cells."""
        half = (stop - start)[..., None] / 2
        y = start[..., None] + half * (1 + _NODES)
        return y, half * _WEIGHTS * np.exp(self._spline.within(cell[..., None], y))

    @cached_property
    def _gauss_points(self) -> tuple[Array, Array]:
        return self._quadrature(np.arange(self.log_x.size - 1), self.log_x[:-1], self.log_x[1:])

    @cached_property
    def _shares(self) -> Array:
        """As `probabilities`, but not normalised."""
        cells = self._gauss_points[1].sum(axis=-1)
        first, last = np.exp(self._spline(self.log_x[[0, -1]]))
        return np.concatenate([[first / self.lower_power], cells, [last / self.upper_power]])

    @cached_property
    def _masses(self) -> tuple[Array, Array, float]:
        """The unnormalised probability below and above each node, and their total."""
        below, above = np.cumsum(self._shares[:-1]), np.cumsum(self._shares[:0:-1])[::-1]
        return below, above, float(below[-1] + above[-1])

    def _between(self, cell: Indices, start: Array, stop: Array) -> Array:
        return np.asarray(self._quadrature(cell, start, stop)[1].sum(axis=-1))

    def probabilities(self) -> Array:
        """Below the table, between each pair of neighbours, and above it, (nodes + 1,)."""
        return self._shares / self._masses[2]

    def _tails(self, y: Array) -> tuple[Array, Array]:
        """The probability below and above y, each accurate where it is small."""
        below, above, total = self._masses
        inside = np.clip(y, self.log_x[0], self.log_x[-1])
        cell = self._spline.cell(inside)
        lower = below[cell] + self._between(cell, self.log_x[cell], inside)
        upper = above[cell + 1] + self._between(cell, inside, self.log_x[cell + 1])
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

    @cached_property
    def _known_quantiles(self) -> dict[float, Array]:
        """The first few single quantiles asked for. A limit, its error and a table all need one."""
        return {}

    def ppf(self, q: Array) -> Array:
        """The quantiles; NaN outside [0, 1]."""
        known = self._known_quantiles
        if np.ndim(q) or (len(known) >= _REMEMBERED and float(q) not in known):
            return self._ppf(q)
        if (level := float(q)) not in known:
            known[level] = self._ppf(q)
        return known[level].copy()

    def _ppf(self, q: Array) -> Array:
        below, above, total = self._masses
        valid = (q > 0) & (q < 1)
        p = np.where(valid, q, 0.5)
        left = p < 0.5
        node = np.where(
            left, np.searchsorted(below, p * total), np.searchsorted(-above, (p - 1) * total)
        )
        cell = np.asarray(np.clip(node - 1, 0, self.log_x.size - 2))
        low, high = self.log_x[cell], self.log_x[cell + 1]
        # Counted from the cell's end on the side of the smaller tail, where nothing cancels.
        origin = np.where(left, low, high)
        goal = np.where(left, p * total - below[cell], above[cell + 1] - (1 - p) * total)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            # fmin and fmax pass over the NaN of a cell without probability.
            y = np.fmax(np.fmin(origin + (high - low) * goal / self._shares[cell + 1], high), low)
            for _ in range(_NEWTON_STEPS):
                excess = self._between(cell, origin, y) - goal
                step = excess / np.exp(self._spline.within(cell, y))
                y, previous = np.fmax(np.fmin(y - step, high), low), y
                if (np.abs(y - previous) <= _NEWTON_DONE * (high - low)).all():
                    break
            under = self.log_x[0] + np.log(p * total / below[0]) / self.lower_power
            over = self.log_x[-1] - np.log((1 - p) * total / above[-1]) / self.upper_power
            x = np.exp(np.where(node == 0, under, np.where(node == self.log_x.size, over, y)))
        return np.where(valid, x, np.where(q == 0, 0.0, np.where(q == 1, np.inf, np.nan)))

    def ppf_error(self, q: Array) -> Array:
        """The standard error of the quantiles: that of the cdf over the density.

        Beside a gap between modes, the density at the quantile says nothing of how far it can
        move. There the error is a third of the shift that three errors of the cdf can cause.
        """
        x = self.ppf(q)
        valid = (q > 0) & (q < 1)
        inner = np.where(valid & (x > 0) & (x < np.inf), x, np.exp(self.log_x[0]))
        # Relative to the smaller tail, the error varies slowly and can be held beyond the table.
        below, above, total = self._masses
        tail = np.maximum(np.minimum(below, above) / total, np.finfo(float).tiny)
        relative = np.interp(np.log(inner), self.log_x, self.cdf_error / tail)
        with np.errstate(divide="ignore", invalid="ignore"):
            error = relative * np.minimum(q, 1 - q) / self.pdf(inner)
        # In logit(q), an error cannot carry a quantile out of (0, 1).
        shift = np.where(valid, relative / np.maximum(q, 1 - q), 0.0)
        if ((shift > _SMALL_SHIFT) & (shift < 1)).any():
            level = special.logit(np.where(valid, q, 0.5))
            shifted = self._ppf(special.expit(level + np.multiply.outer([-3, 3], shift)))
            secant = np.abs(shifted - inner).max(axis=0) / 3
            bent = (secant > _BENT * error) | (error > _BENT * secant)
            error = np.where(bent & (shift > _SMALL_SHIFT) & (shift < 1), secant, error)
        error = np.where(np.isinf(x), np.inf, error)  # a quantile beyond the range of floats
        return np.where(valid, error, np.where(np.isnan(x), np.nan, 0.0))

    def quadrature(self) -> tuple[Array, Array]:
        """Points and probabilities, (points,) each, that integrate over the tabulated range."""
        y, mass = self._gauss_points
        return np.exp(y).ravel(), mass.ravel() / self._masses[2]

    def moment(self, order: int, about: float = 0.0, unit: float = 1.0) -> float:
        """E[(x/unit − about)^order] for order 1 or 2; infinite if it does not exist."""
        if order >= min(self.tail_index, self.upper_power):
            return np.inf
        x, mass = self.quadrature()
        result = float(mass @ (x / unit - about) ** order)
        below, above, total = self._masses
        ends = np.exp(self.log_x[[0, -1]]) / unit
        tails = ((below[0], ends[0], self.lower_power), (above[-1], ends[1], -self.upper_power))
        for tail, end, power in tails:
            mean, square = (end**k * power / (power + k) for k in (1, order))
            central = mean - about if order == 1 else square - 2 * about * mean + about**2
            result += float(tail / total * central)
        return result

    def mean_and_std(self) -> tuple[float, float]:
        """Each is infinite if the tail is too heavy for it."""
        if (mean := self.moment(1)) == np.inf:
            return mean, mean
        # In units of the mean, so that no square overflows.
        return mean, mean * float(np.sqrt(self.moment(2, about=1.0, unit=mean)))

    def nodes(self) -> Array:
        """Rising values of x, between which the density is smooth."""
        return np.exp(self.log_x)

    def mode(self) -> float:
        """Where the density in x is largest."""
        heights = self.log_density - self.log_x
        if self.lower_power < 1:
            return 0.0
        candidates = np.append(self._spline.where_slope(1.0), self.log_x[np.argmax(heights)])
        peaks = self._spline(candidates) - candidates
        best = candidates[np.argmax(peaks)]
        rise = peaks.max() - (self._spline(self.log_x[0]) - self.log_x[0])
        at_zero = rise <= 1e-9 or (rise < _RIPPLE and self._tails(best)[0] < _RIPPLE)
        return 0.0 if at_zero and self.lower_power == 1 else float(np.exp(best))


@dataclass(frozen=True, eq=False)
class LineDensity:
    """A density on the whole line: that of x = centre + width·sinh(ln z), for a `Density` of z.

    The power laws of z at zero and at infinity are those of x at its two ends.
    """

    centre: float
    width: float
    stretched: Density

    def _x(self, z: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self.centre + self.width * np.sinh(np.log(z)))

    def _z(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(np.arcsinh((x - self.centre) / self.width)))

    def pdf(self, x: Array) -> Array:
        z = self._z(x)
        with np.errstate(invalid="ignore"):
            found = self.stretched.pdf(z) * z / np.hypot(self.width, x - self.centre)
        return np.where((z == 0) | (z == np.inf), 0.0, found)

    def cdf(self, x: Array) -> Array:
        return self.stretched.cdf(self._z(x))

    def sf(self, x: Array) -> Array:
        return self.stretched.sf(self._z(x))

    def ppf(self, q: Array) -> Array:
        return self._x(self.stretched.ppf(q))

    def ppf_error(self, q: Array) -> Array:
        z, error = self.stretched.ppf(q), self.stretched.ppf_error(q)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.hypot(self.width, self._x(z) - self.centre) / z
            return np.where(error == 0, 0.0, error * slope)

    def nodes(self) -> Array:
        """Rising values of x, between which the density is smooth."""
        return self._x(self.stretched.nodes())

    def mean_and_std(self) -> tuple[float, float]:
        """NaN and infinity where the tails are too heavy for them."""
        inner = self.stretched
        if (index := min(inner.tail_index, inner.lower_power, inner.upper_power)) <= 1:
            return np.nan, np.inf
        (z, mass), (below, *_, above) = inner.quadrature(), inner.probabilities()
        low, high = np.exp(inner.log_x[[0, -1]])

        def of_z(order: int) -> float:
            lower, upper = inner.lower_power, inner.upper_power
            tails = below * low**order / (1 + order / lower) + above * high**order / (
                1 - order / upper
            )
            return float(mass @ z**order + tails)

        mean = (of_z(1) - of_z(-1)) / 2
        square = (of_z(2) + of_z(-2) - 2) / 4 if index > 2 else np.inf
        return self.centre + self.width * mean, self.width * float(np.sqrt(square - mean**2))

    def mode(self) -> float:
        x = self.nodes()
        for _ in range(4):
            best = int(np.argmax(self.pdf(x)))
            x = np.linspace(x[max(best - 1, 0)], x[min(best + 1, x.size - 1)], 33)
        return float(x[16])


def _log(x: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0))
