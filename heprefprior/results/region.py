"""The highest-density region of a posterior, which may have several pieces.

The region {x: pdf(x) ≥ h} has the largest excess mass, ∫ (pdf − h) dx, of all sets. It is sought
with one interval at most for each mode that stands out from the errors of the table, so that a
ripple neither adds a sliver nor cuts a gap.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import special

from heprefprior._types import Array, Indices
from heprefprior.results.density import Density, LineDensity

_LOGITS = np.linspace(-35, 35, 281)  # of quantiles that carry the grid beyond the table
_ZOOMS, _ZOOM_POINTS, _BISECTIONS = 4, 65, 56
_ROUNDING = 1e-13  # a piece that starts this near zero, in units of its end, starts there
# Two modes are distinct if, at some height, both peaks and the valley are this many errors in size.
_DISTINCT = 2.5
_HEIGHTS = np.linspace(0.05, 0.95, 7)  # that are tried, from the valley up to the lower peak
_FAINT = 5.0  # a piece must hold this many errors of the cdf
# The errors of a sampled cdf change over a distance that holds this probability at the peak. It is
# at the short end of what repeated runs show, so that the errors of the ends are seldom too small.
_RIPPLE = 0.025
_MOST_DRAWS = 1e8  # no table is trusted beyond this in its ripples, however small its stated error


def highest_density(density: Density | LineDensity, cl: float) -> Array:
    """The ends of the pieces that together hold the probability `cl`, rising, (pieces, 2)."""
    nodes = density.nodes()
    x = np.interp(np.arange(4 * nodes.size - 3) / 4, np.arange(nodes.size), nodes)
    x = np.union1d(x, density.ppf(np.append(0, special.expit(_LOGITS))))
    x = x[np.isfinite(x)]
    modes = x[np.array(list(pairwise(_borders(density, x))))]
    ends = _zoomed(density, x, modes, cl)
    # A mode that barely reaches the level may do so by a ripple. Others can take its share.
    held, whole = (np.diff(density.cdf(own))[:, 0] for own in (ends, modes))
    error = np.interp(ends[:, 0], nodes, _cdf_error(density))
    faint = (held > 0) & (held < np.minimum(_FAINT * error, whole / 10))
    if faint.any() and whole[~faint].sum() > cl + held[faint].sum():
        ends = _zoomed(density, x, modes[~faint], cl)
    ends[np.abs(ends) < _ROUNDING * ends[:, 1:]] = 0
    # Pieces that meet at a valley are one, and a mode below the level has none.
    values, counts = np.unique(ends, return_counts=True)
    return np.reshape(values[counts % 2 == 1], (-1, 2))


def end_errors(density: LineDensity, ends: Array) -> Array:
    """The standard errors of the ends of a highest-density region, roughly, (pieces, 2).

    An error δF of the cdf that changes over a distance Δ is one of δF/Δ in the density f. It moves
    the place where f has a certain height by (δF/f)·(L/Δ), where L = f/|f′|. Only the part of δF
    counts that arises nearby: like a variance, δF² is shared out in proportion to probability,
    at the rate of the least precise end.
    """
    nodes, height = density.nodes(), density.pdf(ends)
    distance = _RIPPLE / density.pdf(nodes).max()
    # Beside a peak or a valley the slope vanishes, and the curvature bounds the shift.
    beside = density.pdf(ends + np.multiply.outer([-2, 2], distance)[:, None, None])
    length = distance / (np.abs(beside / height - 1).max(axis=0) / 2 + 1e-3)
    tail = np.minimum(density.cdf(ends), density.sf(ends))
    variance = (np.interp(ends, nodes, _cdf_error(density)) ** 2 / tail).max()
    error = np.sqrt(variance * np.minimum(height * length, tail))
    return np.asarray(error / height * np.hypot(1, length / distance))


def _cdf_error(density: Density | LineDensity) -> Array:
    """At the nodes."""
    return (density.stretched if isinstance(density, LineDensity) else density).cdf_error


def _zoomed(density: Density | LineDensity, x: Array, modes: Array, cl: float) -> Array:
    """The ends of an interval in each range of `modes`, on a grid that is refined around them."""
    for _ in range(_ZOOMS):
        ends = _ends(x, density.cdf(x), np.searchsorted(x, modes), cl)
        at = np.searchsorted(x, ends.ravel())
        below, above = (x.take(at + step, mode="clip") for step in (-2, 2))
        x = np.union1d(x, np.linspace(below, above, _ZOOM_POINTS))
    return ends


def _most_excess(x: Array, cdf: Array, start: int, stop: int, height: float) -> tuple[int, int]:
    """The interval of the grid, within start to stop, with the most probability above a height."""
    x, cdf = x[start : stop + 1], cdf[start : stop + 1]
    with np.errstate(over="ignore"):
        # From near the peak, so that a narrow one far from zero keeps its digits.
        origin = x[np.argmax(np.diff(cdf) / np.diff(x))]
        excess = cdf - np.clip(height * (x - origin), -1e300, 1e300)
    last = int(np.argmax(excess - np.minimum.accumulate(excess)))
    return start + int(np.argmin(excess[: last + 1])), start + last


def _borders(density: Density | LineDensity, x: Array) -> list[int]:
    """The places in the grid of its two ends, and of the valleys between distinct modes."""
    pdf, cdf, nodes = density.pdf(x), density.cdf(x), density.nodes()
    # The number of independent draws that would give the cdf as precisely.
    draws = density.cdf(nodes) * density.sf(nodes) / (_cdf_error(density) ** 2 + 1e-100)
    draws = np.minimum(np.interp(x, nodes, draws), _MOST_DRAWS)
    logs = np.pad(np.log(np.clip(pdf, 1e-300, 1e300)).round(8), 1, constant_values=-1e3)
    steps = np.flatnonzero(np.diff(logs))
    peaks: list[int] = steps[:-1][np.diff(np.sign(np.diff(logs)[steps])) < 0].tolist()

    def borders() -> list[int]:
        return [0, *(a + int(np.argmin(pdf[a:b])) for a, b in pairwise(peaks)), x.size - 1]

    @cache
    def contrast(start: int, left: int, valley: int, right: int, stop: int) -> tuple[float, int]:
        """In errors, how clearly the valley parts two peaks; and the lesser of them."""
        found = []
        for height in pdf[valley] + _HEIGHTS * (pdf[[left, right]].min() - pdf[valley]):
            sides = ((start, valley), (valley, stop))
            ends = np.ravel([_most_excess(x, cdf, *side, height) for side in sides])
            mass, flat = np.diff(cdf[ends]), height * np.diff(x[ends])
            sizes = (mass - flat) * [1, -1, 1] / np.sqrt(np.maximum(mass, flat) + 1e-300)
            found.append((sizes.min(), left if sizes[0] < sizes[2] else right))
        size, lesser = max(found)
        return float(size * np.sqrt(np.median(draws[left : right + 1]))), lesser

    while len(peaks) > 1:
        at = borders()
        size, lesser = min(map(contrast, at, peaks, at[1:], peaks[1:], at[2:]))
        if size > _DISTINCT:
            break
        peaks.remove(lesser)
    return borders()


def _ends(x: Array, cdf: Array, modes: Indices, cl: float) -> Array:
    """Of one interval in each range of the grid, (modes, 2). An empty one has equal ends."""

    def at(log_height: float) -> Array:
        return x.take([_most_excess(x, cdf, a, b, np.exp(log_height)) for a, b in modes])

    def enough(ends: Array) -> bool:
        return bool(np.diff(np.interp(ends, x, cdf)).sum() >= cl)

    low, high = -700.0, 700.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(at(middle)) else (low, middle)
    # The probability jumps at that height: by a cell of the grid, or by a whole plateau.
    wide, narrow = at(low), at(high)
    narrow = np.where(np.diff(narrow) > 0, narrow, wide.mean(axis=1, keepdims=True))
    for _ in range(_BISECTIONS):
        between = (wide + narrow) / 2
        wide, narrow = (between, narrow) if enough(between) else (wide, between)
    return wide
