"""Natural cubic splines as linear functions of their values at the knots.

scipy has them too, but importing its interpolation takes longer than a small run does.
"""

import numpy as np

from heprefprior._types import Array


class NaturalBasis:
    """Gives the matrix, (x, knots), from values at the knots to values at x.

    Outside the knots the spline goes on straight or, with `level_outside`, stays level.
    """

    def __init__(self, knots: Array, *, level_outside: bool = False) -> None:
        self._knots, self._level = knots, level_outside
        steps, values = np.diff(knots), np.eye(knots.size)
        chords = np.diff(values, axis=0) / steps[:, None]
        band = np.diag(2 * (steps[:-1] + steps[1:]))
        inner = np.arange(len(band) - 1)
        band[inner, inner + 1] = band[inner + 1, inner] = steps[1:-1]
        bends = np.zeros_like(values)
        bends[1:-1] = np.linalg.solve(band, 6 * np.diff(chords, axis=0))
        self._bends = bends
        self._slopes = chords[[0, -1]] + np.array([-steps[0] * bends[1], steps[-1] * bends[-2]]) / 6

    def __call__(self, x: Array) -> Array:
        knots, inside = self._knots, np.clip(x, self._knots[0], self._knots[-1])
        left = np.searchsorted(knots[1:-1], inside)
        step, basis = np.diff(knots)[left], np.zeros((x.size, knots.size))
        share = (inside - knots[left]) / step
        for knot, weight in ((left, 1 - share), (left + 1, share)):
            basis += ((weight**3 - weight) * step**2 / 6)[:, None] * self._bends[knot]
            basis[np.arange(x.size), knot] += weight
        if not self._level:
            basis += (
                np.column_stack([np.minimum(x - inside, 0), np.maximum(x - inside, 0)])
                @ self._slopes
            )
        return basis


def chord_error(x: Array, y: Array) -> Array:
    """By how much straight lines between the points may miss a smooth curve, beside each point.

    That is up to an eighth of the second difference.
    """
    slopes = np.diff(y) / np.diff(x)
    return np.pad(np.abs(np.diff(slopes)) * (x[2:] - x[:-2]) / 16, 1, "edge")
