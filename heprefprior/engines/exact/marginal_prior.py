"""The marginal reference priors of the cross section."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from heprefprior._panels import Function, fit
from heprefprior._types import Array, Method
from heprefprior.engines.exact import method1, method2
from heprefprior.engines.exact.likelihood import Experiments
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import signal_bins

_TOLERANCES = (1e-11, 1e-7)  # the least that rounding allows, and the usual one
# In the logarithm of the total signal yield. Beyond these, the prior has its asymptotic form.
_LOWEST, _HIGHEST = -60.0, 100.0
_LOWEST_STEP = 5.0  # above the lowest, to the second point that fixes that form
_DIRECT_POINTS = 50  # for more, interpolating is quicker
_PANEL_WIDTH = 4.0
_POINTS_AT_ONCE = 2**16
_ROUNDING = 1e-13  # of a logarithm of up to a few hundred


@dataclass(frozen=True, eq=False)
class _Prior:
    """From finite values of σ that are not negative, to the prior and its errors."""

    bins: GammaBins
    method: Method
    tolerance: float

    def __call__(self, x: Array) -> tuple[Array, Array]:
        bins, _, total = signal_bins(self.bins)
        with np.errstate(divide="ignore"):
            y = np.log(x) + np.log(total)
        held = np.clip(y, _LOWEST, _HIGHEST)
        saturates = self.method == "method2" and np.isfinite(bins.efficiency_shape).all()
        upper_power = 1.0 if saturates else 0.5
        logs, errors = self._log_prior(bins, held)
        values = np.exp(logs - upper_power * np.maximum(y - held, 0))
        if (y < held).any():
            values[y < held] = self._near_zero(bins, y[y < held])
        return values, values * (errors + _ROUNDING)

    def _log_prior(self, bins: GammaBins, y: Array) -> tuple[Array, Array]:
        """As a density in the total signal yield, at its logarithm; and the error."""
        function: Function = partial(method2.log_prior, bins)
        if self.method == "method1":
            nothing = Experiments(bins, np.zeros((1, 1, bins.efficiency.size)))
            function = partial(method1.log_posterior, nothing, counted=False)
        points, place = np.unique(y, return_inverse=True)
        if points.size <= _DIRECT_POINTS:
            values, errors = function(points, np.full((points.size, 1), self.tolerance))
        else:
            starts = np.unique(np.floor(points / _PANEL_WIDTH)) * _PANEL_WIDTH
            panels = fit(
                function,
                starts,
                starts + _PANEL_WIDTH,
                lambda a, b: np.full((a.size, 1), self.tolerance),
            )
            parts = np.array_split(points, points.size // _POINTS_AT_ONCE + 1)
            values, errors = np.hstack([panels(part) for part in parts])
        return values[place, 0] - y, errors[place, 0]

    def _near_zero(self, bins: GammaBins, y: Array) -> Array:
        """The prior goes like a + b·σ^γ, or like a + b·ln σ for γ = 0.

        A bin without background has γ = −½. Method 1 averages 1/√B, which gives γ = β − ½.
        """
        shape = float(np.where(bins.background > 0, bins.background_shape, 0).min())
        first, second = np.exp(self._log_prior(bins, _LOWEST + np.array([0, _LOWEST_STEP]))[0])
        if shape > (1 if self.method == "method1" else 0):
            return np.full(y.size, first)
        power = shape - 0.5
        if power == 0:
            return np.asarray(first + (second - first) * (y - _LOWEST) / _LOWEST_STEP)
        return np.asarray(
            first
            + (second - first) * np.expm1(power * (y - _LOWEST)) / np.expm1(power * _LOWEST_STEP)
        )


def prior(
    bins: GammaBins, method: Method, precision: float
) -> Callable[[Array], tuple[Array, Array]]:
    """A reference prior and its errors, up to a constant that is the same in every call."""
    return _Prior(bins, method, float(np.clip(precision, *_TOLERANCES)))
