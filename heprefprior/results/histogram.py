"""A posterior as a histogram of probability, and the range in which to show it."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import floats, listed, whole
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.sampling import Draws
from heprefprior.results.tables import axis_label

if TYPE_CHECKING:
    import hist

DEFAULT_BINS = 100
MAX_HIST_BINS = 1_000_000

_JOINT_BINS = 40
# Of a joint histogram, with the flow bins. By default, ten parameters get two bins each.
_DEFAULT_SIZE, _LARGEST_SIZE = 4**10, 2**25
_OUTSIDE = 1e-3
"""The probability that a default range leaves out on each side, if the tail allows."""
# A heavy tail is cut this many interquartile ranges above the upper quartile, to keep the peak
# in view.
_LONGEST_TAIL = 6.0
# And in any case at this multiple of the place where the density in ln x peaks.
_FARTHEST = 100.0
# A range that would start within this fraction of its end starts at zero instead.
_NEAR_ZERO = 0.3
_LIGHT_TAIL = 3.0  # a tail index above which no tail on the whole line is cut


def bulk(densities: Sequence[Density | LineDensity]) -> tuple[float, float]:
    """A range that shows the peaks of all these densities, and as much of their tails as fits."""
    starts, stops = zip(*map(_extent, densities), strict=True)
    start, stop = float(min(starts)), float(max(stops))
    from_zero = isinstance(densities[0], Density) and start < _NEAR_ZERO * stop
    return (0.0 if from_zero else start), stop


def _extent(density: Density | LineDensity) -> tuple[float, float]:
    first, lower, upper, last = density.ppf(np.array([_OUTSIDE, 0.25, 0.75, 1 - _OUTSIDE]))
    with np.errstate(over="ignore", invalid="ignore"):  # quartiles may lie beyond all floats
        reach = _LONGEST_TAIL * (upper - lower)
        stop = np.fmin(last, upper + reach)
    if isinstance(density, Density):
        return first, min(stop, _FARTHEST * np.exp(density.log_x[np.argmax(density.log_density)]))
    # What lies far from the quartiles of a light-tailed density is another mode.
    light = density.stretched.tail_index > _LIGHT_TAIL
    return (first, last) if light else (np.fmax(first, lower - reach), stop)


def _axis(density: Density | LineDensity, parameter: Parameter, bins: object, name: str) -> Any:
    import hist

    options: dict[str, Any] = {"name": name, "label": axis_label(parameter)}
    if isinstance(bins, numbers.Number):
        count = whole(bins, "bins", least=1, most=MAX_HIST_BINS)
        return hist.axis.Regular(count, *_round_range(*bulk([density])), **options)
    return hist.axis.Variable(_edges(bins), **options)


def to_hist(
    density: Density | LineDensity, parameter: Parameter, bins: int | ArrayLike | None = None
) -> "hist.Hist[Any]":
    """The probability in each bin, with what lies outside the axis in the flow bins."""
    import hist

    axis = _axis(density, parameter, DEFAULT_BINS if bins is None else bins, "parameter")
    edges = np.concatenate([[-np.inf], axis.edges, [np.inf]])
    below, above = density.cdf(edges), density.sf(edges)
    # Each difference is taken in the smaller tail, where it keeps its digits.
    probabilities = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    histogram = hist.Hist(axis, storage=hist.storage.Double(), label="Posterior probability")
    histogram.view(flow=True)[...] = np.maximum(probabilities, 0)
    return histogram


def joint_hist(
    densities: Mapping[Parameter, Density | LineDensity], points: Draws, bins: Any
) -> "hist.Hist[Any]":
    """The weights of the points, on an axis for each of these parameters."""
    import hist

    names = [parameter.name for parameter in densities]
    default = min(_JOINT_BINS, int(_DEFAULT_SIZE ** (1 / len(names)) + 1e-9) - 2)
    if bins is None or isinstance(bins, numbers.Number):
        bins = dict.fromkeys(names, default if bins is None else bins)
    elif isinstance(bins, list | tuple | np.ndarray) and len(bins) == len(names):
        bins = dict(zip(names, bins, strict=True))
    if not isinstance(bins, Mapping) or not set(bins) <= set(names):
        raise InputError(
            f"bins must be one number, or a number or edges for each of {listed(names)}, in a "
            f"list or by name; got {bins!r:.80}"
        )
    axes = [_axis(own, p, bins.get(p.name, default), p.name) for p, own in densities.items()]
    if (size := math.prod(axis.extent for axis in axes)) > _LARGEST_SIZE:
        raise InputError(
            f"the histogram would have {size:,} bins with flow; the limit is {_LARGEST_SIZE:,}. "
            "Take fewer bins, or choose some parameters with `names`"
        )
    histogram = hist.Hist(*axes, storage=hist.storage.Double(), label="Posterior probability")
    columns = (points.values[:, points.names.index(name)] for name in names)
    return histogram.fill(*columns, weight=points.weights / points.weights.sum())


def weighted_hist(
    axes: Sequence[Any], values: Array, variances: Array, label: str | None = None
) -> "hist.Hist[Any]":
    """A histogram of these values and variances, which may come flat, and may include the flow."""
    import hist

    histogram = hist.Hist(*axes, storage=hist.storage.Weight(), label=label)
    shape = values.shape if values.ndim == len(axes) else histogram.shape
    histogram[...] = np.stack([values, variances], -1).reshape(*shape, 2)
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
