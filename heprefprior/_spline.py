"""Cubic splines that are quick to make and to call, for tables of a few hundred nodes.

scipy has them too, but importing its interpolation takes longer than a small run does.
"""

import numpy as np
from scipy.linalg import lapack

from heprefprior._types import Array, Indices


def _slopes(steps: Array, chords: Array) -> Array:
    """At the nodes. The third derivative is continuous at the second node and the last but one."""
    if steps.size < 3:  # a line or a parabola
        bend = (chords[-1] - chords[0]) / steps.sum()
        return np.append(chords - bend * steps, chords[-1] + bend * steps[-1])
    first, last = steps[0] + steps[1], steps[-1] + steps[-2]
    diagonal = np.concatenate([steps[1:2], 2 * (steps[:-1] + steps[1:]), steps[-2:-1]])
    goal = np.empty(steps.size + 1)
    goal[1:-1] = 3 * (steps[1:] * chords[:-1] + steps[:-1] * chords[1:])
    for end, inner, both in ((0, 1, first), (-1, -2, last)):
        weight = (steps[end] + 2 * both) * steps[inner]
        goal[end] = (weight * chords[end] + steps[end] ** 2 * chords[inner]) / both
    lower, upper = np.append(steps[1:], last), np.append(first, steps[:-1])
    return np.asarray(lapack.dgtsv(lower, diagonal, upper, goal)[3])


class Spline:
    """The not-a-knot spline through values at rising nodes."""

    def __init__(self, nodes: Array, values: Array) -> None:
        self.nodes, self._steps = nodes, np.diff(nodes)
        chords = np.diff(values) / self._steps
        slopes = _slopes(self._steps, chords)
        excess = (slopes[:-1] + slopes[1:] - 2 * chords) / self._steps
        square = (chords - slopes[:-1]) / self._steps - excess
        self._coefficients = np.array([values[:-1], slopes[:-1], square, excess / self._steps])

    def cell(self, x: Array) -> Indices:
        """The interval of each point; the nearest one outside the nodes."""
        return np.asarray(np.searchsorted(self.nodes[1:-1], x))

    def within(self, cell: Indices, x: Array) -> Array:
        """The values at points whose intervals are known. The two broadcast."""
        a, b, c, d = self._coefficients[:, cell]
        offset = x - self.nodes[cell]
        return np.asarray(a + offset * (b + offset * (c + offset * d)))

    def __call__(self, x: Array) -> Array:
        return self.within(self.cell(x), x)

    def where_slope(self, slope: float) -> Array:
        """The points between the ends at which the derivative has this value."""
        _, b, c, d = self._coefficients
        with np.errstate(divide="ignore", invalid="ignore"):
            large = -(c + np.copysign(np.sqrt(c * c - 3 * d * (b - slope)), c))
            offsets = np.array([large / (3 * d), (b - slope) / large])
        return np.asarray((self.nodes[:-1] + offsets)[(offsets >= 0) & (offsets <= self._steps)])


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
