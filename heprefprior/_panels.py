"""Smooth functions of one variable as Chebyshev interpolants on adjoining panels.

scipy has no interpolant that refines itself for many functions at once, and tracks their errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from heprefprior._types import Array, Indices

SIZE = 17
"""Nodes in a panel."""
NODES = -np.cos(np.linspace(0, np.pi, SIZE))
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, SIZE - 1))

_HALF_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES[::2], SIZE // 2))
_HALF_TO_NODES = chebyshev.chebvander(NODES, SIZE // 2) @ _HALF_TO_COEFFICIENTS

_LEBESGUE = 2.8  # by how much interpolation on these nodes can magnify errors in the values
_MAX_ROUNDS = 24
_MAX_PANELS = 400

Function: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From points, (points,), and tolerances, (points, functions), to values and their errors."""


def nodes_between(starts: Array, stops: Array) -> Array:
    """(panels, SIZE)."""
    return np.asarray(starts[:, None] + (stops - starts)[:, None] * (1 + NODES) / 2)


def basis(x: Array) -> Array:
    """The weights, (points, SIZE), that interpolate a panel's values at points in [−1, 1]."""
    angles = np.arccos(np.clip(x, -1, 1))
    return np.asarray(np.cos(np.outer(angles, np.arange(SIZE))) @ TO_COEFFICIENTS)


def locate(starts: Array, stops: Array, points: Array) -> tuple[Indices, Array]:
    """The panel of each point, and the `basis` there."""
    panel = np.clip(np.searchsorted(starts, points, side="right") - 1, 0, starts.size - 1)
    return panel, basis(2 * (points - starts[panel]) / (stops - starts)[panel] - 1)


@dataclass(frozen=True, eq=False)
class Panels:
    """Several functions on the same rising panels."""

    starts: Array
    stops: Array
    values: Array
    """(panels, SIZE, functions)."""
    errors: Array
    """The largest absolute error, (panels, functions)."""

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The values and their errors, (points, functions) each."""
        panel, weights = locate(self.starts, self.stops, points)
        values = self.values[panel]
        # A large common value would magnify the rounding of the weights.
        changes = np.einsum("pn,pnf->pf", weights, values - values[:, :1])
        return values[:, 0] + changes, self.errors[panel]

    def joined(self, other: "Panels") -> "Panels":
        order = np.argsort(np.append(self.starts, other.starts))
        mine = (self.starts, self.stops, self.values, self.errors)
        theirs = (other.starts, other.stops, other.values, other.errors)
        return Panels(*(np.concatenate(pair)[order] for pair in zip(mine, theirs, strict=True)))


def sparing(function: Function, width: float) -> Function:
    """For `fit`: a costly function that changes little within `width`.

    Panels that are all narrower are interpolated from every other node, if that resolves them.
    """

    def spared(points: Array, tolerance: Array) -> tuple[Array, Array]:
        nodes = points.reshape(-1, SIZE)
        if (nodes[:, -1] - nodes[:, 0] < width).all():
            allowed = tolerance.reshape(len(nodes), SIZE, -1)[:, ::2]
            found = function(nodes[:, ::2].ravel(), allowed.reshape(-1, allowed.shape[2]))
            values, errors = (array.reshape(allowed.shape) for array in found)
            changes = values - values[:, :1]
            truncation = 2 * np.abs(_HALF_TO_COEFFICIENTS[-2:] @ changes).sum(axis=1)
            if (_LEBESGUE * truncation <= allowed[:, 0]).all():
                values = values[:, :1] + _HALF_TO_NODES @ changes
                errors = np.repeat(errors.max(axis=1) + truncation, SIZE, axis=0)
                return values.reshape(points.size, -1), errors
        return function(points, tolerance)

    return spared


def fit(
    function: Function,
    starts: Array,
    stops: Array,
    tolerance: Callable[[Array, Array], Array],
) -> Panels:
    """Halve the given panels until the functions are resolved, as far as their own errors allow.

    `tolerance` takes starts and stops to the errors allowed there, (panels, functions). Where one
    is not met, the result's errors show it.
    """
    done: Panels | None = None
    for attempt in range(_MAX_ROUNDS):
        allowed = tolerance(starts, stops)
        found = function(nodes_between(starts, stops).ravel(), np.repeat(allowed, SIZE, axis=0))
        values, errors = (array.reshape(starts.size, SIZE, -1) for array in found)
        noise = _LEBESGUE * errors.max(axis=1)
        truncation = 2 * np.abs(TO_COEFFICIENTS[-2:] @ (values - values[:, :1])).sum(axis=1)
        split = (truncation > np.maximum(allowed, noise)).any(axis=1)
        count = starts.size + split.sum() + (0 if done is None else done.starts.size)
        if attempt == _MAX_ROUNDS - 1 or count > _MAX_PANELS:
            split[:] = False
        new = Panels(starts[~split], stops[~split], values[~split], (truncation + noise)[~split])
        done = new if done is None else done.joined(new)
        if not split.any():
            break
        middles = (starts + stops)[split] / 2
        starts = np.column_stack([starts[split], middles]).ravel()
        stops = np.column_stack([middles, stops[split]]).ravel()
    assert done is not None
    return done
