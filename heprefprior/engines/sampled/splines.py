"""Natural cubic splines as linear functions of their values at the knots."""

import numpy as np
from scipy.interpolate import CubicSpline

from heprefprior._types import Array


class NaturalBasis:
    """Gives the matrix, (x, knots), from values at the knots to values at x.

    Outside the knots the spline goes on straight or, with `level_outside`, stays level.
    """

    def __init__(self, knots: Array, *, level_outside: bool = False) -> None:
        self._ends = knots[[0, -1]]
        self._spline = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
        self._slopes = self._spline(self._ends, 1) * (not level_outside)

    def __call__(self, x: Array) -> Array:
        inside = np.clip(x, *self._ends)
        beyond = np.column_stack([np.minimum(x - inside, 0), np.maximum(x - inside, 0)])
        return np.asarray(self._spline(inside) + beyond @ self._slopes)


def natural_basis(knots: Array, x: Array, *, level_outside: bool = False) -> Array:
    """A `NaturalBasis` that is needed at only one set of points."""
    return NaturalBasis(knots, level_outside=level_outside)(x)
