"""The metric of the Hamiltonian moves: the density's mean curvature, from the particles.

The mean curvature is the covariance of the gradients. Unlike that of the positions, it is not
stretched by the distance between modes. A regression of the gradients on the positions,
g = B·x + r, splits it into −B + Cov(r), which is exact for a normal density from few particles.
"""

import numpy as np
from scipy import linalg

from heprefprior._types import Array
from heprefprior.samplers.scale import Scale

_ALL_DIRECTIONS = 24  # coordinates up to which it does not pay to pick some
_CONSTRAINED = 0.25  # the data's curvature, over the prior's, from which a direction is kept
_LEAST_CURVATURE = 0.02
_PER_DIRECTION, _LEAST_PARTICLES = 8, 256  # more than that cost time, and add little
# A squared gradient of this many times the 95% quantile is at a singularity, and would set the
# metric for all the others.
_OUTLIER = 3.0


def mean_curvature(
    points: Array, gradient: Array, widths: Array, coupled: int, last: Scale
) -> Scale:
    """The scale whose covariance is the inverse of it. Arrays are (coordinates, particles).

    `widths` are the priors'. Coordinates after the first `coupled` are taken as uncorrelated.
    `last` is the latest scale, by which outliers are told.
    """
    if len(points) > _ALL_DIRECTIONS:
        stride = points.shape[1] // max(_PER_DIRECTION * last.stretches.size, _LEAST_PARTICLES) or 1
        points, gradient = points[:, ::stride], gradient[:, ::stride]
    sizes = (last.transposed(gradient) ** 2).sum(axis=0)
    usual = sizes <= _OUTLIER * np.partition(sizes, -sizes.size // 20)[-sizes.size // 20]
    points, gradient = points.compress(usual, axis=1), gradient.compress(usual, axis=1)
    count = points.shape[1]
    points -= points.mean(axis=1, keepdims=True)
    gradient -= gradient.mean(axis=1, keepdims=True)

    widths = widths.copy()
    own = [0, *range(coupled, widths.size)]
    spread = points[own].std(axis=1) + 1e-6 * widths[own]
    widths[own] = 1 / np.maximum(gradient[own].std(axis=1), 1 / spread)
    x, g = points[:coupled] / widths[:coupled, None], gradient[:coupled] * widths[:coupled, None]
    basis = _constrained(x, g)
    x, g = basis @ x, basis @ g
    slopes = g @ x.T @ linalg.pinvh(x @ x.T, rtol=1e-13)
    residuals = g - slopes @ x
    curvature = residuals @ residuals.T / count - (slopes + slopes.T) / 2
    values, vectors = np.linalg.eigh(curvature)
    return Scale(widths, vectors.T @ basis, np.maximum(np.abs(values), _LEAST_CURVATURE) ** -0.5)


def _constrained(x: Array, g: Array) -> Array:
    """Orthonormal rows: σ's coordinate, and the directions that the data constrain.

    In the priors' widths a prior's gradient is about −x, so x + g is the likelihood's.
    """
    size, count = x.shape
    if size <= _ALL_DIRECTIONS:
        return np.eye(size)
    pulls = (x + g)[1:] / np.sqrt(count)
    few = size <= count
    values, vectors = linalg.eigh(
        pulls @ pulls.T if few else pulls.T @ pulls, subset_by_value=(_CONSTRAINED, np.inf)
    )
    values, vectors = values[-count // 2 :], vectors[:, -count // 2 :]
    rows = vectors.T if few else (pulls @ vectors / np.sqrt(values)).T
    return np.asarray(linalg.block_diag(np.ones((1, 1)), rows))
