"""Stand-ins for a binned model with few nuisance parameters, so that thousands of fits are cheap.

In each, the shared parameters are a few standard normal ones, z, and those that act on one bin are
a relative variance. No result relies on a stand-in being right: real posteriors measure its misfit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy import interpolate, special

from heprefprior._types import Array
from heprefprior.model.compiled.yields import Rates, Yields

TINY = 1e-30
"""Events. It keeps logarithms and ratios finite in bins that expect nothing."""

_DRAWS = (512, 2048)  # of the priors; they fix a width to 3% at least
_DRAWN_YIELDS = 2_000_000
LEAST_RATIO = 0.02  # of a yield to its mean: the logarithm of a clipped one would swamp the rest
_BEND = 0.2  # the ratio below which a normal yield bends away from zero
_FREE_WIDTH = 3.0  # of a free factor, relative to its centre: wide enough to leave it to the data
STEP = 1e-5  # of finite differences in z
# A direction that moves the counts by less than this many standard deviations is nearly linear,
# and all such directions together act through the one that imitates the signal.
_WEAK = 0.5
_MOST_DIRECTIONS = 24
_RESOLUTION_ITERATIONS = 12
# The model's own yields serve if their derivatives take no more than this many yields per toy.
_MOST_DIFFERENCES = 100
_MOST_PARAMETERS = 10
_QUANTILE_DRAWS = 2**15
_QUANTILE_KNOTS = np.linspace(-3.5, 3.5, 15)


@dataclass(frozen=True, eq=False)
class Moments:
    """Yields that are jointly normal or log-normal, with the covariance that the priors give."""

    logarithmic: bool
    yields: Array
    """(2, bins): the signal at σ = 1, and the background, at z = 0."""
    loadings: Array
    """(2, bins, directions): their relative derivatives by z."""
    own_variance: Array
    """(2, bins): their relative variance from the parameters that act on one bin only."""

    @property
    def directions(self) -> int:
        return int(self.loadings.shape[2])

    def at(self, z: Array) -> tuple[Array, Array]:
        """From (toys, directions) to the yields, (2, toys, bins), and their derivatives by z."""
        shift = z @ self.loadings.mT
        if self.logarithmic:
            ratio = slope = np.exp(shift)
        else:
            slope = np.exp(np.minimum((1 + shift) / _BEND - 1, 0))
            ratio = np.maximum(1 + shift, _BEND * slope)
        yields = self.yields[:, None]
        return yields * ratio, (yields * slope)[..., None] * self.loadings[:, None]

    def means(self, value: float) -> Array:
        """The signal and the background at z = 0, (2, bins)."""
        return np.asarray(self.yields * np.array([[value], [1.0]]))

    def _whitened(self, value: float) -> tuple[Array, Array]:
        """∂ν/∂z for both parts, (2, bins, directions), and ∂ν/∂σ, in units of each bin's noise."""
        means = self.means(value)
        noise = np.sqrt(np.abs(means).sum(axis=0) + (means**2 * self.own_variance).sum(0) + TINY)
        return (means / noise)[:, :, None] * self.loadings, self.yields[0] / noise

    def _imitation(self, value: float) -> tuple[Array, float]:
        """The z that best imitates a unit of signal, and the information on σ that it leaves."""
        parts, signal = self._whitened(value)
        jacobian = parts.sum(axis=0)
        z = np.linalg.solve(jacobian.T @ jacobian + np.eye(self.directions), signal @ jacobian)
        return z, float(np.sum((signal - jacobian @ z) ** 2) + z @ z)

    def deviation(self, value: float) -> float:
        """The standard deviation of a linear estimate of σ, if σ is `value`."""
        return float(self._imitation(value)[1] ** -0.5)

    def resolution(self) -> float:
        """The σ that is one standard deviation from zero."""
        value = 1 / float(np.abs(self.yields[0]).sum())
        for _ in range(_RESOLUTION_ITERATIONS):
            value = float(np.sqrt(value * self.deviation(value)))
        return value

    def truncated(self, value: float) -> Self:
        """With the strong directions, and those that preserve the best linear estimate of σ."""
        step = self.deviation(value + 1 / float(np.abs(self.yields[0]).sum()))
        moves = np.concatenate(self._whitened(value + 2 * step)[0])
        variances, directions = np.linalg.eigh(moves.T @ moves)
        strong = directions[:, variances > _WEAK**2][:, -_MOST_DIRECTIONS:]
        imitations = np.array([self._imitation(value + k * step)[0] for k in (0.5, 3)]).T
        basis = np.linalg.qr(np.hstack([strong, imitations]))[0]
        return replace(self, loadings=self.loadings @ basis)


@dataclass(frozen=True, eq=False)
class NormalScores:
    """The model's own yields, with each shared parameter at the quantile Φ(z) of its prior."""

    parts: Callable[[Array], Array]
    middle: Array
    """(parameters, 1): where the others stay."""
    quantiles: tuple[Callable[[Array], Array], ...]

    @property
    def directions(self) -> int:
        return len(self.quantiles)

    def at(self, z: Array) -> tuple[Array, Array]:
        """From (toys, directions) to the yields, (2, toys, bins), and their derivatives by z."""
        points = np.tile(self.middle[:, None], (1, len(z), self.directions + 1))
        for row, quantile in enumerate(self.quantiles):
            points[row] = quantile(z[:, row, None])
            points[row, :, row + 1] = quantile(z[:, row] + STEP)
        found = self.parts(points.reshape(len(points), -1))
        found = found.reshape(2, -1, *points.shape[1:]).swapaxes(1, 2)
        return found[..., 0].copy(), (found[..., 1:] - found[..., :1]) / STEP


Reduced: TypeAlias = Moments | NormalScores


def reductions(
    yields: Yields, rates: Callable[[Array], Rates], draw: Callable[[int], Array], value: float
) -> tuple[Moments, list[Reduced]]:
    """The linear model, which sets scales, and the candidates for toys made at σ = `value`.

    `draw` gives the parameters of toys, (parameters, toys), and `rates` evaluates `yields`.
    """
    points = draw(int(np.clip(_DRAWN_YIELDS // yields.size, *_DRAWS)))
    middle, shared = points.mean(axis=1, keepdims=True), yields.layout.shared
    central = rates(middle)
    noise = np.sqrt(np.abs(central.background).sum() + 1)
    unit = value + float(noise / (np.abs(central.signal).sum() + TINY))

    def parts(at: Array) -> Array:
        found = rates(at)
        background = found.expected(0.0)
        return np.array([(found.expected(unit) - background) / unit, np.maximum(background, 0)])

    is_shared, nominal = np.arange(len(points))[:, None] < shared, parts(middle)
    own = _ratio(parts(np.where(is_shared, middle, points[:, : _DRAWS[0]])), nominal).var(axis=2)
    # Toys hold the free factors at their centres, but a fit does not.
    widths, steps = _free_widths(yields), free_steps(yields)
    free = (_ratio(parts(middle + STEP * steps)[..., :-1], nominal) - 1) / STEP

    common = parts(np.where(is_shared, points, middle))
    mean = common.mean(axis=2, keepdims=True)
    ratios = _ratio(common, mean)
    logs = np.log(np.maximum(ratios, LEAST_RATIO))
    centre = logs.mean(axis=2, keepdims=True)
    normal, lognormal = (
        Moments(
            logarithmic, at[..., 0], np.concatenate([_loadings(spread), free], axis=2), own
        ).truncated(value)
        for logarithmic, at, spread in (
            (False, mean, ratios - 1),
            (True, mean * np.exp(centre), logs - centre),
        )
    )
    if not 0 < shared <= min(_MOST_PARAMETERS, _MOST_DIFFERENCES // yields.size - 1):
        return normal, [normal, lognormal]
    quantiles = tuple(
        _quantile_function(draws, widths.get(row, 0.0), yields.layout.named[row].bounds)
        for row, draws in enumerate(draw(_QUANTILE_DRAWS)[:shared])
    )
    return normal, [normal, lognormal, NormalScores(parts, middle, quantiles)]


def measured_rates(yields: Yields, rates: Callable[[Array], Rates], points: Array) -> Rates:
    """At `points`, which may be out of bounds, and last at their mean."""
    bounds = np.full((len(points), 2), (0.0, np.inf))
    bounds[: yields.named] = np.reshape([n.bounds for n in yields.layout.named], (-1, 2))
    return rates(np.column_stack([points, points.mean(axis=1)]).clip(*np.hsplit(bounds, 2)))


def relative_yields(yields: Yields, rates: Callable[[Array], Rates], points: Array) -> Array:
    """The signal and the background at `points` over those at their mean, (2, points, bins)."""
    found = measured_rates(yields, rates, points)
    parts = np.array([found.signal, found.expected(0.0)])
    # A morphed template may be at its floor at the mean, and a million times above it nearby.
    reference = np.maximum(parts[..., -1:], parts.mean(axis=2, keepdims=True) / 2)
    return np.maximum(_ratio(parts[..., :-1], reference), LEAST_RATIO).mT


def _ratio(values: Array, reference: Array) -> Array:
    return np.divide(values, reference, out=np.ones_like(values), where=np.abs(reference) > TINY)


def _loadings(deviations: Array) -> Array:
    """A square root of the covariance of draws, (2, bins, draws), with few columns if it can."""
    rows: Array = np.concatenate(deviations) / np.sqrt(deviations.shape[2])
    if len(rows) < rows.shape[1]:
        rows = np.linalg.qr(rows.T).R.T
    return rows.reshape(*deviations.shape[:2], -1)


def _free_widths(yields: Yields) -> dict[int, float]:
    """The width that a fit allows each free factor, by its row among the parameters."""
    return {
        row: min(_FREE_WIDTH * (abs(n.centre) or 1), (n.bounds[1] - n.bounds[0]) / np.sqrt(12))
        for row, n in enumerate(yields.layout.named)
        if n.free
    }


def free_steps(yields: Yields) -> Array:
    """One column that moves each free factor by its width, and a last that moves none."""
    widths = _free_widths(yields)
    steps = np.zeros((len(yields.names), len(widths) + 1))
    steps[list(widths), np.arange(len(widths))] = list(widths.values())
    return steps


def _quantile_function(
    draws: Array, free_width: float, bounds: tuple[float, float]
) -> Callable[[Array], Array]:
    """From z to the parameter. It is smooth and rising, and straight beyond the last knots."""
    values = np.quantile(draws, special.ndtr(_QUANTILE_KNOTS)) + free_width * _QUANTILE_KNOTS
    spline = interpolate.PchipInterpolator(_QUANTILE_KNOTS, values)
    slopes = np.diff(values)[[0, -1]] / np.diff(_QUANTILE_KNOTS)[[0, -1]]

    def quantile(z: Array) -> Array:
        inside = z.clip(*_QUANTILE_KNOTS[[0, -1]])
        return np.asarray((spline(inside) + (z - inside) * np.where(z < 0, *slopes)).clip(*bounds))

    return quantile
