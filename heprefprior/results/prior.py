"""The marginal prior of the cross section."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import floats
from heprefprior._notes import all_converged
from heprefprior._types import Array, Method
from heprefprior.model.binned import Parameter

_LEVEL = 0.01  # a power of σ below which a table counts as having reached its value at zero


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of the parameter of interest. Call it with a value, or an array of values.

    `heprefprior.prior` makes it. It is improper, so its scale is free and only ratios mean
    anything. It holds only numbers, so it can be pickled.

    Attributes:
        method: which prior it is: "method1", "method2", "flat" or "constructive".
        parameter: the parameter of interest.
        warnings: what was repaired in the input or went wrong in the run.
        replicas: the number of replicas of the experiment, for the constructive prior.
        remainder: the part of its relative error that more replicas would remove, where that is
            largest.

    Example:
        >>> import heprefprior as hrp
        >>> prior = hrp.prior(hrp.counting(observed=None, signal=1.0, background=1.0))
        >>> round(float(prior(3.0) / prior(0.0)), 3)  # Jeffreys' prior, 1/√(σ + background)
        0.5
    """

    method: Method
    parameter: Parameter
    _function: Callable[[Array], tuple[Array, Array]] = field(repr=False)
    """From a flat array of finite values in its range, to the prior and its errors."""
    warnings: tuple[str, ...] = ()
    replicas: int | None = None
    remainder: float | None = None

    def __call__(self, x: ArrayLike) -> Array:
        return self._evaluate(x)[0][()]  # type: ignore[no-any-return]

    def error(self, x: ArrayLike) -> Array:
        """The numerical or Monte Carlo standard error of `prior(x)`.

        It is the error of the shape: that of the free scale is left out.

        Args:
            x: values of the parameter of interest.

        Example:
            >>> import heprefprior as hrp
            >>> prior = hrp.prior(hrp.counting(observed=None, signal=1.0, background=2.0))
            >>> bool(prior.error(3.0) < 1e-6 * prior(3.0))
            True
        """
        return self._evaluate(x)[1][()]  # type: ignore[no-any-return]

    @property
    def converged(self) -> bool:
        """False if the budget ended before the prior had the precision asked for."""
        return all_converged(self.warnings)

    def _evaluate(self, x: ArrayLike) -> Array:
        """The values and their errors, (2, *x.shape)."""
        points = floats(x, "x")
        results = np.array([np.where(np.isnan(points), np.nan, 0.0)] * 2)
        inside = np.isfinite(points) & ((points >= 0) | self.parameter.signed)
        if inside.any():
            results[:, inside] = self._function(points[inside])
        return results


def constant(x: Array) -> tuple[Array, Array]:
    """The flat prior, which has no error."""
    return np.ones_like(x), np.zeros_like(x)


@dataclass(frozen=True, eq=False)
class PriorTable:
    """A simulated prior at some nodes, interpolated in logarithms and continued by power laws."""

    log_x: Array
    log_prior: Array
    relative_error: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        lower, upper = (np.diff(self.log_prior) / np.diff(self.log_x))[[0, -1]]
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            y = np.log(x)
            logs = np.interp(y, self.log_x, self.log_prior)
            logs += upper * np.maximum(y - self.log_x[-1], 0)
            if abs(lower) > _LEVEL:
                logs += lower * np.minimum(y - self.log_x[0], 0)
            # Beside a zero the relative error changes by decades from node to node.
            errors = np.interp(y, self.log_x, np.log(self.relative_error + 1e-300))
            return np.exp(logs), np.exp(logs + errors)


@dataclass(frozen=True, eq=False)
class CouplingTable:
    """A prior at rising nodes, joined by straight lines. Far beyond them it is unknown."""

    x: Array
    prior: Array
    error: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return np.interp(x, self.x, self.prior), np.interp(x, self.x, self.error, np.inf, np.inf)
