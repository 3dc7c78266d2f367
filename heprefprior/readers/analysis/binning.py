"""Bringing histograms onto common bins, adding them, and cutting and merging their bins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array, Indices
from heprefprior.errors import InputError
from heprefprior.readers.io.histograms import Axis, Histogram

# Edges that passed through float32 or through text differ by this part of the narrowest bin.
_EDGE_TOLERANCE = 1e-4
_FLOAT32_ROUNDING = 2.0**-23
_EDGES_SHOWN = 12


def _same_edge(axis: Axis, edges: Array | float) -> np.ndarray:
    narrowest = np.diff(axis.edges).min()
    rounding = np.minimum(_FLOAT32_ROUNDING * np.abs(axis.edges), narrowest / 10)
    with np.errstate(invalid="ignore"):  # an edge may be infinite
        near = np.abs(axis.edges - edges) <= _EDGE_TOLERANCE * narrowest + rounding
    return np.asarray((near & np.isfinite(axis.edges)) | (axis.edges == edges))


def _categories(axis: Axis, cells: Array) -> dict[str, int] | None:
    """The cell of each label, if the labels account for all that is on the axis.

    `cells` has this axis first. ROOT leaves empty bins without a label when it extends an axis.
    """
    if axis.labels is None:
        return None
    found = {label: cell for cell, label in enumerate(axis.labels, start=1) if label}
    others = np.delete(cells, [0, *found.values(), axis.size + 1], axis=0)
    return found if found and not others.any() else None


def describe(histogram: Histogram) -> str:
    def one(axis: Axis) -> str:
        if axis.labels is not None and all(axis.labels):
            return f"categories {listed(axis.labels)}"
        texts = [f"{edge:.8g}" for edge in axis.edges]
        if len(texts) > _EDGES_SHOWN:
            texts[_EDGES_SHOWN - 3 : -2] = ["..."]
        return f"{axis.size} bins with edges [{', '.join(texts)}]"

    return " × ".join(map(one, histogram.axes))


def aligned(histograms: Sequence[Histogram], names: Sequence[str]) -> list[Histogram]:
    """The histograms on the same axes. Categories go by label, and one that is absent is empty."""
    result = list(histograms)

    def refuse(first: int, second: int, detail: str = "") -> InputError:
        return InputError(
            f"the bins differ{detail}: {names[first]} has {describe(histograms[first])}, "
            f"but {names[second]} has {describe(histograms[second])}"
        )

    for other, histogram in enumerate(result):
        if len(histogram.axes) != len(result[0].axes):
            raise refuse(0, other)
    for index in range(len(result[0].axes)):
        axes = [histogram.axes[index] for histogram in result]
        cells = [_categories(h.axes[index], np.moveaxis(h.contents, index, 0)) for h in result]
        if all(found is not None for found in cells):
            labels = tuple(dict.fromkeys(label for found in cells for label in found or ()))
            common = Axis(np.arange(len(labels) + 1.0), labels, axes[0].title)
            if all(axis.labels == labels for axis in axes):
                common = axes[0]
            result = [
                _relabelled(h, index, c or {}, common) for h, c in zip(result, cells, strict=True)
            ]
            continue
        labelled = next((k for k, axis in enumerate(axes) if axis.labels is not None), 0)
        for other, axis in enumerate(axes):
            if axis.size != axes[0].size:
                raise refuse(0, other)
            if not (same := _same_edge(axes[0], axis.edges)).all():
                k = int(np.argmin(same))
                raise refuse(0, other, f", first at {axes[0].edges[k]:.8g} and {axis.edges[k]:.8g}")
            if axis.labels not in (None, axes[labelled].labels):
                raise refuse(labelled, other, " in their labels")
    return result


def _relabelled(histogram: Histogram, index: int, cells: dict[str, int], axis: Axis) -> Histogram:
    overflow = histogram.axes[index].size + 1
    order = [0, *(cells.get(label, overflow + 1) for label in axis.labels or ()), overflow]

    def move(array: Array) -> Array:
        empty = np.zeros_like(array.take([0], axis=index))
        return np.concatenate([array, empty], axis=index).take(order, axis=index)

    axes = (*histogram.axes[:index], axis, *histogram.axes[index + 1 :])
    return Histogram(axes, move(histogram.contents), move(squares(histogram)))


def squares(histogram: Histogram) -> Array:
    """The sums of squared weights, with flow. Zero stands for what is not known."""
    return np.zeros_like(histogram.contents) if histogram.sumw2 is None else histogram.sumw2


def added(histograms: Sequence[Histogram], names: Sequence[str]) -> Histogram:
    first, *others = aligned(histograms, names)
    with np.errstate(over="ignore", invalid="ignore"):  # the model refuses what is not finite
        contents = sum((other.contents for other in others), start=first.contents)
        return Histogram(first.axes, contents, sum(map(squares, others), start=squares(first)))


def scaled(histogram: Histogram, factor: float) -> Histogram:
    with np.errstate(over="ignore", invalid="ignore"):
        contents, sumw2 = histogram.contents * factor, squares(histogram) * factor * factor
    return Histogram(histogram.axes, contents, sumw2)


@dataclass(frozen=True)
class Binning:
    """What the user asks of a channel's bins: first the range, then merging."""

    bin_range: tuple[float, float] = (-math.inf, math.inf)
    factor: int = 1
    edges: tuple[float, ...] | None = None
    flow: bool = False

    def apply(self, histogram: Histogram) -> Histogram:
        """The new bins. Its flow bins hold the flow that was neither folded in nor cut away."""
        numerical = [axis.labels is None for axis in histogram.axes]
        if (self.edges or self.bin_range != Binning.bin_range) and len(numerical) > 1:
            raise InputError("bin_range, and rebin with edges, need a histogram with one axis")
        contents, sumw2, axes = histogram.contents, squares(histogram), []
        for index, axis in enumerate(histogram.axes):
            kept = self._kept_edges(axis, merge=numerical[index] or not any(numerical))
            contents, sumw2 = (
                self._merged(cells, index, axis, kept) for cells in (contents, sumw2)
            )
            labels = axis.labels and tuple(
                " + ".join(filter(None, axis.labels[start:stop])) for start, stop in pairwise(kept)
            )
            axes.append(replace(axis, edges=axis.edges[kept], labels=labels))
        return Histogram(tuple(axes), contents, sumw2)

    def overlaps(self, other: "Binning") -> bool:
        """Whether the two can keep the same bin of a histogram."""
        lows, highs = zip(self._kept_range, other._kept_range, strict=True)
        return bool(max(lows) < min(highs))

    def reach(self, edges: Sequence[float]) -> tuple[float, float]:
        """The range of values that end up in a bin, on an axis with these edges."""
        low, high = self._kept_range
        return (
            low if low > edges[0] else -math.inf if self.flow else edges[0],
            high if high < edges[-1] else math.inf if self.flow else edges[-1],
        )

    @property
    def _kept_range(self) -> tuple[float, float]:
        ends = self.edges or self.bin_range
        return max(self.bin_range[0], ends[0]), min(self.bin_range[1], ends[-1])

    def _kept_edges(self, axis: Axis, *, merge: bool) -> Indices:
        low, high = self.bin_range
        first = 0 if low == -math.inf else _edge_number(axis, low, "bin_range")
        last = axis.size if high == math.inf else _edge_number(axis, high, "bin_range")
        if self.edges is not None:
            kept = np.unique([_edge_number(axis, edge, "rebin") for edge in self.edges])
            kept = kept[(first <= kept) & (kept <= last)]
            for end, number in ((low, first), (high, last)):
                if math.isfinite(end) and number not in kept:
                    raise InputError(f"bin_range: {end:g} is not among the edges of rebin")
        elif merge and last > first and (last - first) % self.factor:
            raise InputError(
                f"rebin: {self.factor} does not divide the {last - first} bins. Choose another "
                "factor or a bin_range, or list the new edges"
            )
        else:
            kept = np.arange(first, last + 1, min(self.factor, axis.size) if merge else 1)
        if kept.size < 2:
            raise InputError("bin_range and rebin leave no bin")
        return kept

    def _merged(self, cells: Array, index: int, axis: Axis, kept: Indices) -> Array:
        cells = np.moveaxis(cells, index, 0)
        merged = np.zeros((kept.size + 1, *cells.shape[1:]))
        with np.errstate(over="ignore", invalid="ignore"):
            merged[1:-1] = np.add.reduceat(cells[1 : kept[-1] + 1], kept[:-1], axis=0)
            for flow, inner, reached in ((0, 1, kept[0] == 0), (-1, -2, kept[-1] == axis.size)):
                if reached and self.flow:
                    merged[inner] += cells[flow]
                elif reached and math.isinf(self.bin_range[flow]):
                    merged[flow] = cells[flow]
        return np.moveaxis(merged, 0, index)


def _edge_number(axis: Axis, value: float, option: str) -> int:
    matches = np.flatnonzero(_same_edge(axis, value))
    if matches.size:
        return int(matches[0])
    above = int(np.searchsorted(axis.edges, value))
    nearest = " and ".join(f"{edge:.8g}" for edge in axis.edges[max(above - 1, 0) : above + 1])
    raise InputError(
        f"{option}: {value:g} is not a bin edge (nearest: {nearest}). "
        "Give values on the axis, not bin numbers"
    )
