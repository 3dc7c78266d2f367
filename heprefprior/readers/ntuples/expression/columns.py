"""What expressions compute with: values per event or per object, some of which may be missing."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from heprefprior._types import Indices, Mask
from heprefprior.errors import InputError

Data: TypeAlias = NDArray[Any]


class Column(NamedTuple):
    data: Data
    """(events,); or (objects,), those of all events end to end; or () for a constant."""
    missing: Mask | None = None
    """The entries of `data` that mean nothing, because they rest on an object that is not there."""
    counts: Indices | None = None
    """The number of objects in each event; None if `data` is not per object."""
    absent: Mask | None = None
    """The events that have no list of objects at all, not even an empty one."""

    def events(self) -> Indices:
        """The event that each object belongs to."""
        assert self.counts is not None
        return np.repeat(np.arange(self.counts.size), self.counts)


def either(masks: Iterable[Mask | None]) -> Mask | None:
    """The union of masks, of which None is the empty one."""
    union = None
    for mask in masks:
        if mask is not None:
            union = mask if union is None else union | mask
    return union


def truth(data: Data) -> Mask:
    return data if data.dtype == np.bool_ else np.asarray(data != 0)


def aligned(columns: Sequence[Column]) -> Sequence[Column]:
    """The columns with equal layouts: values per event are repeated for each object."""
    lists = [column.counts for column in columns if column.counts is not None]
    if not lists:
        return columns
    counts = lists[0]
    if not all(other is counts or np.array_equal(other, counts) for other in lists):
        raise InputError("it combines collections that differ in their number of objects")
    absent = either(column.absent for column in columns)

    def spread(column: Column) -> Column:
        if column.counts is not None or not column.data.ndim:
            return Column(column.data, column.missing, counts, absent)
        missing = None if column.missing is None else np.repeat(column.missing, counts)
        return Column(np.repeat(column.data, counts), missing, counts, absent)

    return [spread(column) for column in columns]


def from_array(array: Any, name: str, size: int) -> Column:
    """A branch, as numpy or awkward gives it; or the value of another expression."""
    if isinstance(array, Column):
        return array
    if len(array) != size:
        raise InputError(f"branch {name!r} has {len(array)} entries for {size} events")
    if isinstance(array, np.ndarray) and array.dtype != object and array.ndim <= 2:
        counts = np.full(size, array.shape[1]) if array.ndim == 2 else None
        return _numeric(array.reshape(-1), name)._replace(counts=counts)

    import awkward as ak

    array = ak.Array(array)
    if array.fields:
        raise InputError(
            f"branch {name!r} is a record; name a field, as in {name}.{array.fields[0]}"
        )
    if array.ndim > 2:
        raise InputError(f"branch {name!r} holds lists of lists, which are not supported")
    try:
        if array.ndim == 1:
            return _numeric(ak.to_numpy(array), name)
        lengths = _numeric(ak.to_numpy(ak.num(array, axis=1)), name)
        objects = _numeric(ak.to_numpy(ak.flatten(array, axis=1)), name)
    except ValueError:
        raise InputError(
            f"branch {name!r} does not hold numbers but {array.type.content}"
        ) from None
    return objects._replace(counts=lengths.data.astype(np.intp, copy=False), absent=lengths.missing)


def _numeric(array: Data, name: str) -> Column:
    if array.dtype.kind not in "biuf":
        raise InputError(f"branch {name!r} does not hold numbers but {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        return Column(array.filled(0), np.ma.getmaskarray(array))
    return Column(array)
