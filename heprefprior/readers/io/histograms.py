"""Histograms of ROOT files, and any UHI histogram, as plain arrays.

A `hist.Hist` does not serve here. Without sums of squared weights, it gives the contents that it
was assigned as their variances; and an axis of it has edges or labels, where ROOT's has both.
"""

import fnmatch
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from heprefprior._checks import closest
from heprefprior._types import Array, Mask
from heprefprior.errors import InputError
from heprefprior.model import channel
from heprefprior.readers.io.root_file import RootFile, has_wildcard, reading

MAX_CELLS = 10_000_000
"""In one histogram before rebinning: 80 MB for each array."""

_HISTOGRAM_CLASS = re.compile(r"TH[123][CSILFD]|THnT<[\w ]+>")
_DEFAULT_NAME = re.compile(r"[xyz]axis|axis\d+")
_DEFAULT_TITLE = re.compile(r"Axis \d+")
# Where adding one more event changes nothing, by the last letter of ROOT's class.
_SATURATION = {"C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1, "F": 2**24}
_THN_LETTERS = {"THnT<char>": "C", "THnT<short>": "S", "THnT<int>": "I", "THnT<float>": "F"}


@dataclass(frozen=True, eq=False)
class Axis:
    edges: Array
    """(bins + 1,)."""
    labels: tuple[str, ...] | None = None
    """The categories; "" for a bin without a label. None on a numerical axis."""
    title: str = ""
    name: str = ""
    letter: str | None = None
    """Its "x", "y" or "z", where that is no longer told by its place among the axes."""
    holds_bins: bool = False
    """The user has said that its categories are bins, and not samples or variations."""
    zoomed: bool = False
    """Whether ROOT's `SetRange` has narrowed it, which changes ROOT's `Integral`."""

    @property
    def handle(self) -> str:
        """What tells it from other axes: its name, or else a title that somebody chose."""
        return self.name or ("" if _DEFAULT_TITLE.fullmatch(self.title) else self.title)

    @property
    def size(self) -> int:
        return self.edges.size - 1


@dataclass(frozen=True, eq=False)
class Histogram:
    """Sums of weights on a grid that has an underflow and an overflow bin on every axis."""

    axes: tuple[Axis, ...]
    contents: Array
    """(bins + 2, ...)."""
    sumw2: Array | None
    """Like `contents`; None if the sums of squared weights were not kept."""
    saturated: Mask | None = None
    """Like `contents`: the bins that hold the most that their type can count."""
    weighted: bool = False
    """Known to have been filled with weights, so that whole contents are not raw counts."""

    def inner(self, cells: Any) -> Any:
        """An array like `contents` without the flow bins, flattened with the last axis fastest."""
        return cells[(slice(1, -1),) * len(self.axes)].ravel()

    @property
    def values(self) -> Array:
        """(bins,)."""
        return np.asarray(self.inner(self.contents))

    @property
    def variances(self) -> Array | None:
        """(bins,); None without Sumw2."""
        return None if self.sumw2 is None else np.asarray(self.inner(self.sumw2))

    @property
    def edges(self) -> Array | None:
        """(bins + 1,); None unless there is just one axis."""
        return self.axes[0].edges if len(self.axes) == 1 else None


def grid_axes(axes: Sequence[Axis]) -> tuple[channel.Axis, ...]:
    """What a channel keeps of these axes: nothing, unless there are several."""

    def kept(axis: Axis) -> channel.Axis:
        if axis.labels is not None and all(axis.labels):
            return channel.Axis(axis.title, categories=axis.labels)
        if np.isfinite(axis.edges).all() and (np.diff(axis.edges) > 0).all():
            return channel.Axis(axis.title, axis.edges)
        ranges = (f"{low:g} to {high:g}" for low, high in pairwise(axis.edges))
        return channel.Axis(axis.title, categories=tuple(ranges))

    return tuple(map(kept, axes)) if len(axes) > 1 else ()


def axis_number(axes: Sequence[Axis], key: str) -> int | None:
    """The axis with this name; or else with this title; or else the "x", "y" or "z" axis."""
    letters = ["xyz"[k : k + 1] if a.letter is None else a.letter for k, a in enumerate(axes)]
    for names in ([a.name for a in axes], [a.title for a in axes], letters):
        if names.count(key) > 1:
            raise InputError(f"several axes are called {key!r}; write x, y or z")
        if key in names:
            return names.index(key)
    return None


def axis_titles(axes: Sequence[Axis]) -> str:
    """What to call each axis in a message."""
    return ", ".join(repr(a.handle or a.letter or "xyz"[k : k + 1]) for k, a in enumerate(axes))


def _own_name(name: object) -> str:
    return name if isinstance(name, str) and not _DEFAULT_NAME.fullmatch(name) else ""


def histogram_keys(file: RootFile) -> list[str]:
    """The paths of all TH1, TH2, TH3 and THn, without cycles."""
    return [key for key, kind in file.classes.items() if _HISTOGRAM_CLASS.fullmatch(kind)]


def key_matches(key: str, pattern: str) -> bool:
    """Whether a key is, or matches, a pattern, cycles aside. As in a shell, `*` stops at "/"."""
    names, parts = (text.partition(";")[0].strip("/").split("/") for text in (key, pattern))
    return len(names) == len(parts) and all(
        name == part or fnmatch.fnmatchcase(name, part)
        for name, part in zip(names, parts, strict=True)
    )


def matching_keys(file: RootFile, pattern: str, *, required: bool = True) -> list[str]:
    """The histograms that a key or a glob stands for."""
    if pattern in file or not has_wildcard(pattern):
        return [pattern] if required or pattern in file else []
    name, mark, cycle = pattern.partition(";")
    keys = histogram_keys(file)
    found = [key + mark + cycle for key in sorted(keys) if key_matches(key, name)]
    if required and not found:
        raise InputError(f"no histogram in {file.name} matches {pattern!r}. {closest(name, keys)}")
    return found


def read_histogram(file: RootFile, key: str) -> Histogram:
    return read_cycle(file, key)[0]


def read_cycle(file: RootFile, key: str) -> tuple[Histogram, str]:
    """The histogram at a key, and that key with the cycle that was read."""
    found, full_key = file.get(key)
    where = f"{key!r} in {file.name}"
    with reading(where):
        return _from_root(found, where), full_key


def _check_class(name: str, where: str) -> None:
    if not _HISTOGRAM_CLASS.fullmatch(name):
        raise InputError(f"{where} is a {name}, not a TH1, TH2 or TH3")


def _saturated(contents: Array, classname: str) -> Mask | None:
    limit = _SATURATION.get(_THN_LETTERS.get(classname, classname[-1]))
    return None if limit is None else np.asarray(contents == limit)


def _from_root(source: Any, where: str) -> Histogram:
    _check_class(source.classname, where)
    if source.classname.startswith("THn"):
        return _from_thn(source, where)
    check_size(map(len, source.axes), where)
    axes = tuple(_root_axis(axis) for axis in source.axes)
    buffer = source.member("fBuffer", none_if_missing=True)
    if buffer is not None and len(buffer) and buffer[0] > 0:  # the number of entries in waiting
        raise InputError(
            f"{where} has entries in its buffer that are not in its bins. "
            "Call BufferEmpty(1) on it after filling"
        )
    contents = np.asarray(source.values(flow=True), dtype=np.float64)
    sumw2 = None
    if source.weighted:  # uproot's variances() would hide a NaN, and invent what is not there
        stored = np.asarray(source.member("fSumw2"), dtype=np.float64)
        sumw2 = stored.reshape(contents.shape[::-1]).T
    return Histogram(axes, contents, sumw2, _saturated(contents, source.classname))


def _from_thn(source: Any, where: str) -> Histogram:
    """ROOT's dense histogram with any number of axes. An array that was never filled is empty."""
    check_size(map(len, source.member("fAxes")), where)
    axes = tuple(_root_axis(axis) for axis in source.member("fAxes"))
    shape = [axis.size + 2 for axis in axes]

    def cells(name: str) -> Array:
        stored = np.array(source.member(name).member("fData"), dtype=np.float64)
        return stored.reshape(shape) if stored.size else np.zeros(shape)

    contents = cells("fArray")
    sumw2 = cells("fSumw2") if source.member("fTsumw2") >= 0 else None  # −1 without Sumw2
    return Histogram(axes, contents, sumw2, _saturated(contents, source.classname))


def _root_axis(axis: Any) -> Axis:
    edges = np.asarray(axis.edges(), dtype=np.float64)
    size = edges.size - 1
    labels = None
    stored = list(axis.member("fLabels", none_if_missing=True) or ())
    if stored:
        # ROOT lists labels in the order in which they were set; each knows the number of its bin.
        numbers = [label.member("@fUniqueID", none_if_missing=True) for label in stored]
        if not all(number and number <= size for number in numbers):
            numbers = list(range(1, len(stored) + 1))
        by_number = dict(zip(numbers, map(str, stored), strict=True))
        labels = tuple(by_number.get(number, "") for number in range(1, size + 1))
    zoomed = (axis.member("fFirst"), axis.member("fLast")) not in ((0, 0), (1, size))
    title, name = str(axis.member("fTitle")), _own_name(axis.member("fName"))
    return Axis(edges, labels, title, name, zoomed=zoomed)


def check_size(bins: Iterable[int], where: str) -> None:
    """From the number of bins on each axis, before any time is spent on them."""
    cells = math.prod(bins)
    if cells > MAX_CELLS:
        raise InputError(f"{where} has {cells:,} bins; the limit is {MAX_CELLS:,}")


def from_uhi(source: Any, where: str) -> Histogram:
    """A histogram of hist, boost-histogram, uproot or PyROOT, or what `numpy.histogram` returns."""
    from uhi.numpy_plottable import ensure_plottable_histogram

    if hasattr(source, "classname") and hasattr(source, "member"):
        return _from_root(source, where)
    if hasattr(source, "InheritsFrom"):
        return _from_pyroot(source, where)
    try:
        if isinstance(source, tuple) and source and isinstance(source[0], np.ndarray):
            check_size(source[0].shape, where)
        plottable: Any = ensure_plottable_histogram(source)
        check_size(map(len, plottable.axes), where)
        axes = tuple(_uhi_axis(axis) for axis in plottable.axes)
        if plottable.kind != "COUNT" or not axes:
            raise InputError(
                f"{where} holds means or has no axis; it must be a histogram of counts"
            )
        contents, sumw2 = (_with_flow(plottable, name, axes) for name in ("values", "variances"))
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"{where} must be a histogram, such as a hist.Hist; got {type(source).__name__} "
            f"({error})"
        ) from error
    assert contents is not None
    # Plain storage gives its contents as their variances, until it has seen a weight.
    storage = getattr(getattr(source, "storage_type", None), "__name__", None)
    plain = storage not in (None, "Weight")
    return Histogram(axes, contents, None if plain else sumw2, weighted=plain and sumw2 is None)


def _from_pyroot(source: Any, where: str) -> Histogram:
    """Through ROOT's own methods, because uproot cannot convert a histogram that has labels."""
    _check_class(source.ClassName(), where)
    if source.ClassName().startswith("THn"):
        raise InputError(f"{where} is a THn, which is read only from a file; use read_templates")
    source.BufferEmpty()
    own = (source.GetXaxis(), source.GetYaxis(), source.GetZaxis())[: source.GetDimension()]
    check_size((axis.GetNbins() for axis in own), where)
    axes = tuple(map(_pyroot_axis, own))

    def cells(value: Any) -> Array:
        flat = np.array([value(cell) for cell in range(source.GetNcells())], dtype=np.float64)
        return flat.reshape([axis.size + 2 for axis in reversed(axes)]).T

    contents = cells(source.GetBinContent)
    sumw2 = cells(source.GetSumw2().At) if source.GetSumw2N() else None
    return Histogram(axes, contents, sumw2, _saturated(contents, source.ClassName()))


def _pyroot_axis(axis: Any) -> Axis:
    bins = range(1, axis.GetNbins() + 1)
    edges = [*map(axis.GetBinLowEdge, bins), axis.GetXmax()]
    labels = tuple(str(axis.GetBinLabel(number)) for number in bins)
    names = str(axis.GetTitle()), _own_name(str(axis.GetName()))
    return Axis(np.array(edges), labels if any(labels) else None, *names)


def _uhi_axis(axis: Any) -> Axis:
    names = str(getattr(axis, "label", "") or ""), _own_name(getattr(axis, "name", ""))
    if axis.traits.discrete and type(axis).__name__ != "Integer":
        labels = tuple(str(axis[index]) for index in range(len(axis)))
        return Axis(np.arange(len(labels) + 1.0), labels, *names)
    edges = getattr(axis, "edges", None)  # which the protocol does not require, but is quick
    if not (isinstance(edges, np.ndarray) and edges.shape == (len(axis) + 1,)):
        edges = [*(axis[index][0] for index in range(len(axis))), axis[len(axis) - 1][1]]
    return Axis(np.array(edges, dtype=np.float64), None, *names)


def _with_flow(source: Any, method: str, axes: tuple[Axis, ...]) -> Array | None:
    """The values or variances, with zeros for the flow bins that the histogram does not have."""
    try:
        cells = getattr(source, method)(flow=True)
    except TypeError:  # the protocol does not require flow bins
        cells = getattr(source, method)()
    if cells is None:
        return None
    cells = np.asarray(cells, dtype=np.float64)
    padding = []
    for axis, original, length in zip(axes, source.axes, cells.shape, strict=True):
        extra = length - axis.size
        below = extra == 2 or (extra == 1 and getattr(original.traits, "underflow", False))
        padding.append((1 - below, 1 - (extra - below)))
    return np.pad(cells, padding)
