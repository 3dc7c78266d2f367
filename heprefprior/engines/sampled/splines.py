"""Natural cubic splines as linear functions of their values at the knots."""

import numpy as np
from scipy.interpolate import CubicSpline

from heprefprior._types import Array


def natural_basis(knots: Array, x: Array, *, level_outside: bool = False) -> Array:
    """The matrix, (x, knots), from values at the knots to values at x.

    Outside the knots the spline goes on straight or, with `level_outside`, stays level.
    """
    spline = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    beyond = 0.0 if level_outside else spline(inside, 1) * (x - inside)[:, None]
    return np.asarray(spline(inside) + beyond)
