"""The marginal prior of the cross section."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import floats
from heprefprior._types import Array, Method
from heprefprior.model.binned import Parameter


@dataclass(frozen=True, eq=False)
class Prior:
    """A vectorised function of the parameter of interest. It is improper, so its scale is free."""

    method: Method
    parameter: Parameter
    _function: Callable[[Array], Array] = field(repr=False)
    """Takes and returns flat arrays, of finite values that are not negative."""

    def __call__(self, x: ArrayLike) -> Array:
        points = floats(x, "x")
        values = np.where(np.isnan(points), np.nan, 0.0)
        inside = np.isfinite(points) & (points >= 0)
        if inside.any():
            values[inside] = self._function(points[inside])
        return values[()]
