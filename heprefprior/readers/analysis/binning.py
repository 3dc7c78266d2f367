"""Bringing histograms onto common bins, adding them, and cutting and merging their bins.

hist does not serve here. It adds only histograms with exactly equal edges, and cannot merge
categories. Its slices put the bins that they cut away into the flow, which must stay apart from
them so that it can be folded into the outer bins.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import TypeVar

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array, Indices
from heprefprior.errors import InputError
from heprefprior.readers.analysis.schema import ALL_AXES
from heprefprior.readers.io.histograms import Axis, Histogram, axis_number, axis_titles

# Edges that passed through float32 or through text differ by this part of the narrowest bin.
_EDGE_TOLERANCE = 1e-4
_FLOAT32_ROUNDING = 2.0**-23
_EDGES_SHOWN = 12

_Value = TypeVar("_Value")


def _same_edge(axis: Axis, edges: Array | float) -> np.ndarray:
    narrowest = np.diff(axis.edges).min()
    rounding = np.minimum(_FLOAT32_ROUNDING * np.abs(axis.edges), narrowest / 10)
    with np.errstate(invalid="ignore"):  # an edge may be infinite
        near = np.abs(axis.edges - edges) <= _EDGE_TOLERANCE * narrowest + rounding
    return np.asarray((near & np.isfinite(axis.edges)) | (axis.edges == edges))


def _bins_by_label(axis: Axis, contents: Array) -> dict[str, int] | None:
    """The bin of each label, if the labels account for all that is on the axis.

    `contents` has this axis first. ROOT leaves empty bins without a label when it extends an axis.
    """
    if axis.labels is None:
        return None
    found = {label: number for number, label in enumerate(axis.labels, start=1) if label}
    others = np.delete(contents, [0, *found.values(), axis.size + 1], axis=0)
    return found if found and not others.any() else None


def _bins_text(histogram: Histogram) -> str:
    def one(axis: Axis) -> str:
        if axis.labels is not None and all(axis.labels):
            return f"categories {listed(axis.labels)}"
        texts = [f"{edge:.8g}" for edge in axis.edges]
        if len(texts) > _EDGES_SHOWN:
            texts[_EDGES_SHOWN - 3 : -2] = ["..."]
        return f"{axis.size} bins with edges [{', '.join(texts)}]"

    return " × ".join(map(one, histogram.axes))


def _same_axis(first: Axis, second: Axis) -> bool:
    """Whether their names say so. A ROOT file keeps the name of a hist axis only as its title."""
    if first.name and second.name:
        return first.name == second.name
    if not (first.handle and second.handle):
        return False
    return bool({first.name, first.title} & {second.name, second.title} - {""})


def in_one_order(histograms: Sequence[Histogram], names: Sequence[str]) -> list[Histogram]:
    """The histograms with their axes in one order, as far as the axes have names."""
    chosen = max(
        range(len(histograms)), key=lambda k: sum(bool(a.handle) for a in histograms[k].axes)
    )
    reference = histograms[chosen].axes
    if len(reference) == 1 or any(len(h.axes) != len(reference) for h in histograms):
        return list(histograms)
    result, unnamed, turned = [], None, None
    for name, histogram in zip(names, histograms, strict=True):
        free = list(range(len(reference)))
        sources: dict[int, int] = {}
        # An axis in its own place comes first, since two may share a title such as "GeV".
        for k, own in [*zip(free, free, strict=True), *product(free, free)]:
            if k not in sources and own in free and _same_axis(reference[k], histogram.axes[own]):
                sources[k] = own
                free.remove(own)
        moved = any(k != own for k, own in sources.items())
        if moved and any(histogram.axes[own].name for own in free):
            raise InputError(
                f"the axes differ: {names[chosen]} has {axis_titles(reference)}, but {name} has "
                f"{axis_titles(histogram.axes)}"
            )
        unnamed, turned = unnamed if sources else name, name if moved else turned
        order = [sources[k] if k in sources else free.pop(0) for k in range(len(reference))]
        result.append(_transposed(histogram, order) if moved else histogram)
    if unnamed is not None and turned is not None:
        raise InputError(
            f"{names[chosen]} and {turned} have the axes {axis_titles(reference)} in different "
            f"orders, and those of {unnamed} do not have these names. Name them"
        )
    return result


def _transposed(histogram: Histogram, order: Sequence[int]) -> Histogram:
    axes = tuple(histogram.axes[k] for k in order)
    return Histogram(axes, histogram.contents.transpose(order), squares(histogram).transpose(order))


def aligned(histograms: Sequence[Histogram], names: Sequence[str]) -> list[Histogram]:
    """The histograms on the same axes. Categories go by label, and one that is absent is empty."""
    result = in_one_order(histograms, names)

    def refuse(first: int, second: int, detail: str = "") -> InputError:
        return InputError(
            f"the bins differ{detail}: {names[first]} has {_bins_text(histograms[first])}, "
            f"but {names[second]} has {_bins_text(histograms[second])}"
        )

    for other, histogram in enumerate(result):
        if len(histogram.axes) != len(result[0].axes):
            raise refuse(0, other)
    for index in range(len(result[0].axes)):
        axes = [histogram.axes[index] for histogram in result]
        bins = [_bins_by_label(h.axes[index], np.moveaxis(h.contents, index, 0)) for h in result]
        if all(found is not None for found in bins):
            labels = tuple(dict.fromkeys(label for found in bins for label in found or ()))
            common = replace(axes[0], edges=np.arange(len(labels) + 1.0), labels=labels)
            if all(axis.labels == labels for axis in axes):
                common = axes[0]
            result = [
                _relabelled(h, index, c or {}, common) for h, c in zip(result, bins, strict=True)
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


def _relabelled(histogram: Histogram, index: int, bins: dict[str, int], axis: Axis) -> Histogram:
    overflow = histogram.axes[index].size + 1
    order = [0, *(bins.get(label, overflow + 1) for label in axis.labels or ()), overflow]

    def move(array: Array) -> Array:
        empty = np.zeros_like(array.take([0], axis=index))
        return np.concatenate([array, empty], axis=index).take(order, axis=index)

    axes = (*histogram.axes[:index], axis, *histogram.axes[index + 1 :])
    return Histogram(axes, move(histogram.contents), move(squares(histogram)))


def squares(histogram: Histogram) -> Array:
    """The sums of squared weights, with flow. Zero stands for what is not known."""
    return np.zeros_like(histogram.contents) if histogram.sumw2 is None else histogram.sumw2


def added(histograms: Sequence[Histogram], names: Sequence[str] = ()) -> Histogram:
    """Their sum. `names` are for errors, so histograms that are aligned already need none."""
    first, *others = aligned(histograms, names or [""] * len(histograms))
    with np.errstate(over="ignore", invalid="ignore"):  # the model refuses what is not finite
        contents = sum((other.contents for other in others), start=first.contents)
        return Histogram(first.axes, contents, sum(map(squares, others), start=squares(first)))


def scaled(histogram: Histogram, factor: float) -> Histogram:
    with np.errstate(over="ignore", invalid="ignore"):
        contents, sumw2 = histogram.contents * factor, squares(histogram) * factor * factor
    return Histogram(histogram.axes, contents, sumw2)


@dataclass(frozen=True)
class Binning:
    """What the user asks of a channel's bins, by the name of an axis or for `ALL_AXES`."""

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    rebins: Mapping[str, int | tuple[float, ...]] = field(default_factory=dict)
    """Factors or new edges."""
    flow: bool = False

    def per_axis(self, axes: Sequence[Axis]) -> list["AxisBinning"]:
        """What it means for each of these axes."""
        ranges = _by_number(self.ranges, axes, "bin_range")
        rebins = _by_number(self.rebins, axes, "rebin")
        common_range = self.ranges.get(ALL_AXES, AxisBinning.bin_range)
        common_rebin = self.rebins.get(ALL_AXES, 1)
        if len(axes) > 1 and (
            common_range != AxisBinning.bin_range or isinstance(common_rebin, tuple)
        ):
            raise InputError(
                "bin_range, and rebin with edges, need a histogram with one axis, or else the "
                f"name of an axis, as in {{x: [low, high]}}. The axes are {axis_titles(axes)}"
            )
        numerical = [axis.labels is None for axis in axes]
        return [
            AxisBinning(
                ranges.get(k, common_range),
                rebins.get(k, common_rebin if merge or not any(numerical) else 1),
                self.flow,
            )
            for k, merge in enumerate(numerical)
        ]

    def overlaps(self, other: "Binning", axes: Sequence[Axis]) -> bool:
        """Whether the two can keep the same bin of a histogram with these axes."""
        return all(map(AxisBinning.overlaps, self.per_axis(axes), other.per_axis(axes)))


def _by_number(given: Mapping[str, _Value], axes: Sequence[Axis], option: str) -> dict[int, _Value]:
    found = {}
    for name, value in given.items():
        if name == ALL_AXES:
            continue
        number = axis_number(axes, name)
        if number is None or number in found:
            problem = (
                "there is no axis" if number is None else "a second name is given for the axis"
            )
            raise InputError(f"{option}: {problem} {name!r}; the axes are {axis_titles(axes)}")
        found[number] = value
    return found


@dataclass(frozen=True)
class AxisBinning:
    """What the user asks of one axis: first the range, then merging."""

    bin_range: tuple[float, float] = (-math.inf, math.inf)
    rebin: int | tuple[float, ...] = 1
    """A factor or the new edges."""
    flow: bool = False

    def overlaps(self, other: "AxisBinning") -> bool:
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
        ends = self.rebin if isinstance(self.rebin, tuple) else self.bin_range
        return max(self.bin_range[0], ends[0]), min(self.bin_range[1], ends[-1])

    def kept_edges(self, axis: Axis) -> Indices:
        low, high = self.bin_range
        first = 0 if low == -math.inf else _edge_number(axis, low, "bin_range")
        last = axis.size if high == math.inf else _edge_number(axis, high, "bin_range")
        if isinstance(self.rebin, tuple):
            kept = np.unique([_edge_number(axis, edge, "rebin") for edge in self.rebin])
            kept = kept[(first <= kept) & (kept <= last)]
            for end, number in ((low, first), (high, last)):
                if math.isfinite(end) and number not in kept:
                    raise InputError(f"bin_range: {end:g} is not among the edges of rebin")
        elif last > first and (last - first) % self.rebin:
            raise InputError(
                f"rebin: {self.rebin} does not divide the {last - first} bins. Choose another "
                "factor or a bin_range, or list the new edges"
            )
        else:
            kept = np.arange(first, last + 1, min(self.rebin, axis.size))
        if kept.size < 2:
            raise InputError("bin_range and rebin leave no bin")
        return kept

    def merged(self, contents: Array, index: int, axis: Axis, kept: Indices) -> Array:
        contents = np.moveaxis(contents, index, 0)
        merged = np.zeros((kept.size + 1, *contents.shape[1:]))
        with np.errstate(over="ignore", invalid="ignore"):
            merged[1:-1] = np.add.reduceat(contents[1 : kept[-1] + 1], kept[:-1], axis=0)
            for flow, inner, reached in ((0, 1, kept[0] == 0), (-1, -2, kept[-1] == axis.size)):
                if reached and self.flow:
                    merged[inner] += contents[flow]
                elif reached and math.isinf(self.bin_range[flow]):
                    merged[flow] = contents[flow]
        return np.moveaxis(merged, 0, index)


def rebinned(histogram: Histogram, per_axis: Sequence[AxisBinning]) -> Histogram:
    """The new bins. Its flow bins hold the flow that was neither folded in nor cut away."""
    contents, sumw2, axes = histogram.contents, squares(histogram), []
    for index, (axis, binning) in enumerate(zip(histogram.axes, per_axis, strict=True)):
        kept = binning.kept_edges(axis)
        contents, sumw2 = (binning.merged(c, index, axis, kept) for c in (contents, sumw2))
        labels = axis.labels and tuple(
            " + ".join(filter(None, axis.labels[start:stop])) for start, stop in pairwise(kept)
        )
        axes.append(replace(axis, edges=axis.edges[kept], labels=labels))
    return Histogram(tuple(axes), contents, sumw2)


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
