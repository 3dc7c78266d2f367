"""A posterior as a histogram of probability, and the range in which to show it."""

import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import floats, whole
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.results.density import Density

if TYPE_CHECKING:
    import hist

DEFAULT_BINS = 100
MAX_HIST_BINS = 1_000_000

_OUTSIDE = 1e-3
"""The probability that a default range leaves out on each side, if the tail allows."""
# A heavy tail is cut this many interquartile ranges above the upper quartile, to keep the peak
# in view.
_LONGEST_TAIL = 6.0
# And in any case at this multiple of the place where the density in ln x peaks.
_FARTHEST = 100.0
# A range that would start within this fraction of its end starts at zero instead.
_NEAR_ZERO = 0.3


def bulk(densities: Sequence[Density]) -> tuple[float, float]:
    """A range that shows the peaks of all these densities, and as much of their tails as fits."""
    levels = np.array([_OUTSIDE, 0.25, 0.75, 1 - _OUTSIDE])
    first, lower, upper, last = np.array([density.ppf(levels) for density in densities]).T
    peaks = np.exp([density.log_x[np.argmax(density.log_density)] for density in densities])
    with np.errstate(over="ignore", invalid="ignore"):  # quartiles may lie beyond all floats
        ends = np.fmin(last, upper + _LONGEST_TAIL * (upper - lower))
    start, stop = first.min(), np.minimum(ends, _FARTHEST * peaks).max()
    return (0.0 if start < _NEAR_ZERO * stop else float(start)), float(stop)


def axis_label(parameter: Parameter) -> str:
    return f"{parameter.name} [{parameter.unit}]" if parameter.unit else parameter.name


def to_hist(
    density: Density, parameter: Parameter, bins: int | ArrayLike | None = None
) -> "hist.Hist[Any]":
    """The probability in each bin, with what lies outside the axis in the flow bins."""
    import hist

    options: dict[str, Any] = {"name": "parameter", "label": axis_label(parameter)}
    axis: hist.axis.Regular | hist.axis.Variable
    if bins is None or isinstance(bins, numbers.Number):
        count = whole(DEFAULT_BINS if bins is None else bins, "bins", least=1, most=MAX_HIST_BINS)
        axis = hist.axis.Regular(count, *_round_range(*bulk([density])), **options)
    else:
        axis = hist.axis.Variable(_edges(bins), **options)
    edges = np.concatenate([[-np.inf], axis.edges, [np.inf]])
    below, above = density.cdf(edges), density.sf(edges)
    # Each difference is taken in the smaller tail, where it keeps its digits.
    probabilities = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    histogram = hist.Hist(axis, storage=hist.storage.Double(), label="Posterior probability")
    histogram.view(flow=True)[...] = np.maximum(probabilities, 0)
    return histogram


def _round_range(start: float, stop: float) -> tuple[float, float]:
    """The range, widened to round numbers."""
    step = 10.0 ** math.floor(math.log10((stop - start) / 2))
    return math.floor(start / step) * step, math.ceil(stop / step) * step


def _edges(bins: object) -> Array:
    edges = floats(getattr(bins, "edges", bins), "bins")
    rising = edges.ndim == 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    if not (rising and 2 <= edges.size <= MAX_HIST_BINS + 1):
        raise InputError(
            f"bins must be a number of bins up to {MAX_HIST_BINS:,}, or their finite, rising "
            f"edges; got {bins!r}"
        )
    return edges
