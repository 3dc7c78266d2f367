"""The marginal reference priors of the cross section."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from heprefprior._panels import Function, fit
from heprefprior._types import Array, Method
from heprefprior.engines.exact import method1, method2
from heprefprior.engines.exact.experiments import Experiments
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import signal_bins

_TOLERANCE = 1e-7
# In the logarithm of the total signal yield. Beyond these, the prior has its asymptotic form.
_LOWEST, _HIGHEST = -60.0, 100.0
_DIRECT_POINTS = 50  # for more, interpolating is quicker
_PANEL_WIDTH = 4.0
_POINTS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class _Prior:
    bins: GammaBins
    method: Method

    def __call__(self, x: Array) -> Array:
        x = np.asarray(x, dtype=np.float64)
        result = np.where(np.isnan(x), np.nan, 0.0)
        if self.method == "flat":
            return result + (x >= 0)
        bins, _, total = signal_bins(self.bins)
        inside = (x >= 0) & (x < np.inf)
        with np.errstate(divide="ignore"):
            y = np.log(x[inside]) + np.log(total)
        held = np.clip(y, _LOWEST, _HIGHEST)
        saturates = self.method == "method2" and np.isfinite(bins.efficiency_shape).all()
        upper_power = 1.0 if saturates else 0.5
        values = np.exp(self._log_prior(bins, held) - upper_power * np.maximum(y - held, 0))
        if (y < held).any():
            values[y < held] = self._near_zero(bins, y[y < held])
        result[inside] = values
        return result

    def _log_prior(self, bins: GammaBins, y: Array) -> Array:
        """As a density in the total signal yield, at its logarithm."""
        function: Function = partial(method2.log_prior, bins)
        if self.method == "method1":
            nothing = Experiments(bins, np.zeros((1, 1, bins.efficiency.size)))
            function = partial(method1.log_posterior, nothing, counted=False)
        points, place = np.unique(y, return_inverse=True)
        if points.size <= _DIRECT_POINTS:
            values = function(points, np.full((points.size, 1), _TOLERANCE))[0]
            return np.asarray(values[place, 0] - y)
        width = _PANEL_WIDTH
        starts = np.unique(np.floor(points / width)) * width
        panels = fit(
            function, starts, starts + width, lambda a, b: np.full((a.size, 1), _TOLERANCE)
        )
        parts = np.array_split(points, points.size // _POINTS_AT_ONCE + 1)
        return np.concatenate([panels(part)[0][:, 0] for part in parts])[place] - y

    def _near_zero(self, bins: GammaBins, y: Array) -> Array:
        """The prior goes like a + b·σ^γ, or like a + b·ln σ for γ = 0.

        A bin without background has γ = −½. Method 1 averages 1/√B, which gives γ = β − ½.
        """
        shape = float(np.where(bins.background > 0, bins.background_shape, 0).min())
        first, second = np.exp(self._log_prior(bins, np.array([_LOWEST, _LOWEST + 5])))
        if shape > (1 if self.method == "method1" else 0):
            return np.full(y.size, first)
        power = shape - 0.5
        if power == 0:
            return np.asarray(first + (second - first) * (y - _LOWEST) / 5)
        return np.asarray(
            first + (second - first) * np.expm1(power * (y - _LOWEST)) / np.expm1(power * 5)
        )


def prior(bins: GammaBins, method: Method) -> Callable[[Array], Array]:
    """The marginal prior, up to a constant that is the same in every call."""
    return _Prior(bins, method)
