"""Method 2's Fisher information of a model with one or two nuisance parameters, by plain sums.

I(σ) = Σₙ (∂σ p(n|σ))²/p(n|σ), where p(n|σ) is a sum over a lattice of normal scores. A negative
mean stands for zero.
"""

import math

import numpy as np
from scipy import special

_RADIUS = 5.2
"""In normal scores. About a millionth of the prior lies beyond it."""
_BULK = 3.5
"""Within this radius, the lattice follows the steepest change of the means."""
_EXPONENTIAL = 60
"""What one Poisson probability costs, in the multiplications of a matrix product."""
_BLOCK = 2**18
_LARGEST_TABLE = 4_000_000


class TooCostly(Exception):
    """The sum over counts would take more than its budget."""


def lattice(axes):
    """All combinations of the axes' values, (dimensions, points)."""
    return np.array([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])


def _count_nodes(least, most):
    """Counts and weights that stand for the sum over all counts, for means in a range.

    They are the whole numbers at first. Then their step grows smoothly to 0.8·√n, since a sum of
    smooth terms is an integral.
    """
    most = most + 5.5 * math.sqrt(most) + 6
    k = np.arange(30 + 2.5 * math.sqrt(most))
    bend = 2 * np.logaddexp(0, (k - 16) / 2)
    counts, weights = k + 0.16 * bend**2, 1 + 0.32 * bend * special.expit((k - 16) / 2)
    counts[0] = 0
    kept = (counts <= most) & (counts >= least - 5.5 * math.sqrt(least) - 1)
    return counts[kept], weights[kept]


def _scores(plain, value, step):
    """A lattice on which the means move by at most `step` Poisson widths from node to node."""
    probe = lattice([np.linspace(-_BULK, _BULK, 15)] * plain.dimensions)
    probe = probe[:, (probe**2).sum(axis=0) <= _BULK**2]
    axes = []
    for direction in np.eye(plain.dimensions)[:, :, None]:
        ends = [plain.means(probe + side * direction).at(value) for side in (-0.05, 0.05)]
        low, high = 2 * np.sqrt(np.maximum(ends, 0) + 0.25)
        steepest = np.sqrt(((high - low) ** 2).sum(axis=0)).max() / 0.1
        spacing = step / math.hypot(steepest, 4)
        half = np.arange(spacing / 2, _RADIUS, spacing)
        axes.append(np.concatenate([-half, half]))
    if math.prod(map(len, axes)) > _LARGEST_TABLE:
        raise TooCostly
    scores = lattice(axes)
    return scores[:, (scores**2).sum(axis=0) <= _RADIUS**2]


def _joint(counts, means, slopes):
    """Some bins' joint probabilities and their derivatives, (combinations, points) each."""
    joint, derivative = np.ones((1, means.shape[1])), np.zeros((1, means.shape[1]))
    for n, mean, slope in zip(counts, means, slopes, strict=True):
        n = n[:, None]
        own = np.exp(np.maximum(n * np.log(mean) - mean - special.gammaln(n + 1), -70))
        change = own * (n * (slope / mean) - slope)
        if len(joint) == 1:
            joint, derivative = own, change
        else:
            derivative = np.vstack(derivative[:, None] * own + joint[:, None] * change)
            joint = np.vstack(joint[:, None] * own)
    return joint, derivative


def information(plain, value, step, budget):
    """I(σ) at one value. `budget` is the number of multiplications that it may take."""
    scores = _scores(plain, value, step)
    if scores.shape[1] * 20 * _EXPONENTIAL > budget:
        raise TooCostly
    weights = np.exp(-(scores**2).sum(axis=0) / 2)
    weights /= weights.sum()
    found = plain.means(scores)
    means, floor = found.at(value), np.maximum(plain.floor, 1e-30)
    slopes, means = found.slope(value) * (means > floor), np.maximum(means, floor)
    nodes = [_count_nodes(mean.min(), mean.max()) for mean in means]
    counts, half = [n for n, _ in nodes], (len(nodes) + 1) // 2
    sizes = list(map(len, counts))
    rows = math.prod(sizes[:half]) + math.prod(sizes[half:])
    cost = weights.size * (3 * math.prod(sizes) + _EXPONENTIAL * rows)
    if cost > budget or math.prod(sizes) > _LARGEST_TABLE:
        raise TooCostly
    probability = derivative = 0
    blocks = math.ceil(weights.size / max(_BLOCK // rows, 64))
    for block in np.array_split(np.arange(weights.size), blocks):
        (left, on_left), (right, on_right) = (
            _joint(counts[bins], means[bins, block], slopes[bins, block])
            for bins in (slice(half), slice(half, None))
        )
        right, on_right = (right * weights[block]).T, (on_right * weights[block]).T
        probability += left @ right
        derivative += on_left @ right + left @ on_right
    terms = (derivative**2 / probability).reshape(sizes)
    for _, widths in reversed(nodes):
        terms = terms @ widths
    return float(terms)
