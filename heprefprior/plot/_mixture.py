"""A smooth density of two parameters from weighted draws, for highest-density contours.

It is a mixture of normal densities, each cut off where a parameter would be negative. Unlike a
kernel of one size and shape, the components take the width of a ridge or of a mode, and are not
bent by the boundary.

With v = (1, x, y), a weight, a mean and a covariance are held in one matrix M = Σ w·v·vᵀ. For unit
weight, its Cholesky factor maps a standard normal v onto the component.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from heprefprior._types import Array, Mask

_MOST_DOUBLINGS = 6
_MOST_STEPS, _SETTLED = 150, 1e-5  # a gain in the mean log density at which a fit ends
_FEWEST_DRAWS = 15
"""A component with less weight than this many draws would follow their noise."""
_CENTRAL = np.array([0.05, 0.5, 0.95])
# These three are in units of the draws' central 90% ranges.
_CELL, _FARTHEST, _NARROWEST = 0.025, 1e3, 1e-5
_AS_GOOD = 0.004
"""A loss in the mean log density that does not show in a contour."""
_OFFSET = 0.2
"""Added before a root is taken, in units of the median. Without it, zero would be a false pole."""
_RIDGE = 0.9
"""Above this correlation, the mesh is sheared to run along the draws."""
_LINES = (200, 800)
"""The least and the most of the mesh in each direction. A thin, curved ridge needs many."""
_REACH = 5.0
"""Of the mesh, in standard deviations of each component."""

# A Fibonacci lattice of standard normal v, which integrates over the part that is cut off.
_LATTICE = (np.outer(np.arange(987), [1, 610]) % 987 + 0.5) / 987
_NODES = np.column_stack([np.ones(987), special.ndtri(_LATTICE)])


@dataclass(frozen=True, eq=False)
class Surface:
    """The log density on a mesh, (rows, columns) each, and its value on each contour."""

    x: Array
    y: Array
    heights: Array
    levels: Array
    median: Array | None
    """The two medians, unless they lie outside a contour, as they may between two modes."""


def surface(points: Array, weights: Array, signed: Mask, probabilities: Array) -> Surface:
    """The density of draws, (draws, 2), in the order in which they were made.

    Each level has the given share of the draws above it. So a contour holds its probability
    whatever the mixture misses, which can only make it larger than it need be.
    """

    low, median, high = _quantiles(points, weights, _CENTRAL)
    (xx, xy), (_, yy) = np.cov(np.clip(points, low, high).T, aweights=weights)
    slope = 0.0
    if xy**2 > _RIDGE**2 * xx * yy:
        central = (points[:, 0] > low[0]) & (points[:, 0] < high[0])
        slope = np.polyfit(points[:, 0], points[:, 1], 1, w=np.sqrt(weights * central))[0]
    # The root of a Poisson mean is nearly normal, but roots would bend a straight ridge.
    rooted = ~signed & (slope == 0)
    powers, shear = np.where(rooted, 0.5, 1), np.array([[1, -slope], [0, 1]])
    offsets = _OFFSET * median * rooted
    low, centre, high = _quantiles((points + offsets) ** powers @ shear, weights, _CENTRAL)

    def coordinates(values: Array) -> Array:
        moved = (values + offsets) ** powers @ shear - centre
        return np.column_stack([np.ones(len(values)), moved / (high - low)])

    draws = coordinates(points)
    near = (np.abs(draws) < _FARTHEST).all(axis=1)
    bounds = np.linalg.inv(shear).T @ np.column_stack(
        [centre - offsets**powers, np.diag(high - low)]
    )
    first = np.cumsum(weights) < weights.sum() / 2
    halves = [(draws[own & near], weights[own & near]) for own in (first, ~first)]
    mixtures = _mixtures(halves, bounds[~signed])

    def heights(values: Array) -> Array:
        """The log density from each half of the draws, and from both, (3, points)."""
        parts = np.array_split(coordinates(values), 1 + values.size // 2**13)
        found = np.hstack(
            [[_shares(_log_terms(*m, _outer(p)))[1] for m in mixtures] for p in parts]
        )
        jacobian = -np.log((values + offsets)[:, rooted]).sum(axis=1) / 2
        return np.asarray(np.vstack([found, np.logaddexp(*found)]) + jacobian)

    # A fit favours its own draws. The other half shows by how much; both together have half of it.
    *alone, both = heights(points)
    excess = sum(
        probabilities
        - np.average(
            seen[~own, None] >= _quantiles(seen[own], weights[own], 1 - probabilities),
            axis=0,
            weights=weights[~own],
        )
        for seen, own in zip(alone, (first, ~first), strict=True)
    )
    outside = np.clip(1 - probabilities - excess / 4, (1 - probabilities) / 2, 1 - probabilities)
    levels = _quantiles(both, weights, np.sort(outside))

    # Each component draws the lines of the mesh to itself, however narrow or far away it is.
    shapes = np.vstack([own for own, _ in mixtures])
    means, count = shapes[:, 0, 1:], len(shapes)
    widths = np.sqrt(np.diagonal(shapes, 0, 1, 2)[:, 1:] - means**2)
    across = np.median(np.diagonal(np.linalg.inv(shapes), 0, 1, 2)[:, 1:].max(axis=1)) ** -0.5
    steps = np.linspace(-_REACH, _REACH, int(np.clip(2 * _REACH / across, *_LINES)))
    lines = np.sort((means + np.multiply.outer(steps, widths)).reshape(-1, 2), axis=0)
    dense = _quantiles(draws[:, 1:], weights, np.linspace(0.01, 0.99, 50))  # within heavy tails
    lines = np.sort([*lines[:-1:count], lines[-1], *dense], axis=0) * (high - low) + centre
    x, y = np.meshgrid(*lines.T)
    mesh = np.maximum(np.stack([x, y + slope * x], -1), np.where(signed, -np.inf, offsets**powers))
    mesh = mesh ** (1 / powers) - (offsets**powers) ** (1 / powers)  # exactly zero at a bound
    inside = median if heights(median[None])[2, 0] > levels.max() else None
    on_mesh = heights(mesh.reshape(-1, 2))[2].reshape(x.shape)
    return Surface(mesh[..., 0], mesh[..., 1], on_mesh, levels, inside)


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    return np.asarray(np.quantile(values, levels, 0, weights=weights, method="inverted_cdf"))


def _mixtures(parts: list[tuple[Array, Array]], bounds: Array) -> list[tuple[Array, Array]]:
    """For each half of the draws and weights, the components' M and their log weights.

    The components are doubled while that predicts the other half better. A mixture is the sum of
    all fits that are near the best. `bounds`·v is never negative.
    """
    fewest = _FEWEST_DRAWS * np.mean([(w**2).sum() / w.sum() ** 2 for _, w in parts])
    halves: list[Array] = []
    for draws, weights in parts:
        keys = np.floor(np.arcsinh(draws[:, 1:]) / _CELL) @ [1, 1j]
        cell, shares = np.unique(keys, return_inverse=True)[1], weights / weights.sum()
        sums: list[Any] = [np.bincount(cell, shares * product) for product in _outer(draws).T]
        halves.append(np.column_stack(sums)[sums[0] > 0])
    starts = [half.sum(axis=0).reshape(1, 3, 3) for half in halves]
    tried, scores = [], []
    for doublings in range(_MOST_DOUBLINGS + 1):
        fits = [_fit(h, start, bounds, fewest) for h, start in zip(halves, starts, strict=True)]
        tried.append(fits)
        scores.append(
            sum(
                other[:, 0] @ _shares(_log_terms(*fit, other / other[:, :1]))[1]
                for fit, other in zip(fits, halves[::-1], strict=True)
            )
        )
        # Two components gain nothing on some symmetric shapes, so four are always tried.
        if doublings > 1 and scores[-1] < max(scores[:-1]):
            break
        starts = [_split(shapes) for shapes, _ in fits]
    good = np.flatnonzero(np.array(scores) > max(scores) - _AS_GOOD)
    kept = zip(*(tried[index] for index in good), strict=True)
    return [(np.vstack([f[0] for f in own]), np.hstack([f[1] for f in own])) for own in kept]


def _fit(cells: Array, shapes: Array, bounds: Array, fewest: float) -> tuple[Array, Array]:
    """Expectation–maximisation on the cells' M, (cells, 9). What is cut off is missing data."""
    weights, last = np.full(len(shapes), 1 / len(shapes)), -np.inf
    means, nodes = cells / cells[:, :1], _outer(_NODES) / len(_NODES)
    for step in range(_MOST_STEPS + 1):
        roots = np.linalg.cholesky(shapes)
        missing = ((bounds @ roots @ _NODES.T < 0).any(axis=1) @ nodes).reshape(-1, 3, 3)
        uncut = weights / np.maximum(1 - missing[:, 0, 0], 1 / len(_NODES))
        shares, heights = _shares(_log_terms(shapes, np.log(uncut), means))
        if abs((score := float(cells[:, 0] @ heights)) - last) < _SETTLED or step == _MOST_STEPS:
            break
        seen, last = (shares @ cells).reshape(-1, 3, 3), score
        kept = seen[:, 0, 0] >= min(fewest, seen[:, 0, 0].max())
        unseen = (seen[:, 0, 0] * uncut / weights)[:, None, None] * (roots @ missing @ roots.mT)
        weights, shapes = seen[kept, 0, 0], (seen + unseen)[kept]
        shapes = shapes / shapes[:, :1, :1] + np.diag([0, 1, 1]) * _NARROWEST**2
    return shapes, np.log(uncut)


def _split(shapes: Array) -> Array:
    """Each component as the two halves of its longest axis."""
    means = shapes[:, 0]
    variances, axes = np.linalg.eigh(shapes - means[:, :, None] * means[:, None])
    shift = np.sqrt(2 / np.pi * variances[:, -1:]) * axes[:, :, -1]
    cross = means[:, :, None] * shift[:, None]
    return np.vstack([shapes + cross + cross.mT, shapes - cross - cross.mT])


def _outer(v: Array) -> Array:
    return (v[:, :, None] * v[:, None]).reshape(-1, 9)


def _log_terms(shapes: Array, log_weights: Array, products: Array) -> Array:
    """Each component's log density up to a constant, (components, points), from v·vᵀ."""
    peaks = log_weights - np.linalg.slogdet(shapes)[1] / 2
    return np.asarray(peaks[:, None] - np.linalg.inv(shapes).reshape(-1, 9) / 2 @ products.T)


def _shares(log_terms: Array) -> tuple[Array, Array]:
    """Each component's share of the density, and the logarithm of their sum.

    scipy's `softmax` and `logsumexp` would take every exponential twice, in the fit's inner loop.
    """
    largest = log_terms.max(axis=0)
    terms = np.exp(np.maximum(log_terms - largest, -100))  # underflow is slow
    total = terms.sum(axis=0)
    return terms / total, largest + np.log(total)
