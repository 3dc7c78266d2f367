"""Operations on the objects of an event: picking, cutting, summing, sorting and pairing them.

awkward sorts and pairs the objects. The rest is numpy on flat arrays, because indexing them is
several times faster than padding awkward's lists, and because awkward's reductions skip a missing
value, and its largest and smallest skip a NaN. Here both must reach the result.
"""

import numpy as np

from heprefprior._types import Indices, Mask
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression.columns import Column, Data, aligned, either, truth
from heprefprior.readers.ntuples.expression.operators import Operation, whole

MAX_OBJECTS = 20_000_000
"""In a list that pairing or joining makes from one chunk of events: 1.3 GB of four-vectors."""


def check_size(objects: int) -> None:
    if objects > MAX_OBJECTS:
        raise InputError(
            f"it makes {objects:,} objects from one chunk of events; the limit is "
            f"{MAX_OBJECTS:,}. Cut on the objects first, or lower `chunk_size`"
        )


def positions(counts: Indices) -> Indices:
    """The position of each object in its event."""
    check_size(int(counts.sum()))
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def counts_of(column: Column, action: str) -> Indices:
    if column.counts is None:
        raise InputError(f"it {action} a quantity that has one value per event, not a list")
    return column.counts


def per_event(function: np.ufunc, data: Data, counts: Indices, empty: Data) -> Data:
    """Reduce each event's objects. `empty` is the result for none, and sets the type."""
    result = np.full(counts.size, empty)
    filled = counts > 0
    if data.size:
        starts = (np.cumsum(counts) - counts)[filled]
        result[filled] = function.reduceat(data, starts, dtype=result.dtype)
    return result


def _any(found: Mask | None, counts: Indices) -> Mask | None:
    return None if found is None else per_event(np.logical_or, found, counts, np.array(False))


def incomplete(column: Column) -> Mask | None:
    """The events whose list is absent, or has an entry that is missing."""
    assert column.counts is not None
    return either([column.absent, _any(column.missing, column.counts)])


def index(column: Column, key: Column) -> Column:
    """`column[key]`: an object by its position, or the objects that pass a cut."""
    counts = counts_of(column, "indexes")
    if key.data.dtype == np.bool_:
        if key.counts is None:
            raise InputError("a cut in square brackets must be one on the objects")
        return cut(column, key)
    position = whole(key, "an index").astype(np.int64, copy=False)
    starts = np.cumsum(counts) - counts
    if key.counts is not None:
        starts, counts = np.repeat(starts, key.counts), np.repeat(counts, key.counts)
    elif not position.ndim and position < 0:
        # Only a constant counts from the end: in a branch of indices, −1 stands for no match.
        position = position + counts
    missing = either([(position < 0) | (position >= counts), key.missing])
    assert missing is not None
    if column.data.size:
        data = column.data.take(starts + position, mode="clip")
        if column.missing is not None:
            missing = missing | column.missing.take(starts + position, mode="clip")
    else:
        data = np.zeros(missing.size, column.data.dtype)
    return Column(data, missing, key.counts, key.absent)


def cut(column: Column, condition: Column) -> Column:
    """The objects that pass. Where the condition is missing for one, the list is unknown."""
    counts = counts_of(column, "cuts on")
    column, condition = aligned([column, condition])
    kept = np.broadcast_to(truth(condition.data), column.data.shape)
    absent = either([column.absent, _any(condition.missing, counts)])
    if absent is not None:
        kept = kept & ~np.repeat(absent, counts)
    missing = None if column.missing is None else column.missing[kept]
    remaining = per_event(np.add, kept, counts, np.array(0, np.intp))
    return Column(column.data[kept], missing, remaining, absent)


def length(column: Column) -> Column:
    return Column(counts_of(column, "counts"), column.absent)


def count(column: Column) -> Column:
    if column.data.dtype == np.bool_:
        raise InputError(
            "count() of a condition is ambiguous. Write sum() for the objects that pass, or "
            "len() for all of them"
        )
    return length(column)


def total(column: Column) -> Column:
    counts = counts_of(column, "sums")
    missing = incomplete(column)
    return Column(per_event(np.add, column.data, counts, np.array(0.0)), missing)


def passing(column: Column) -> Column:
    return total(column._replace(data=truth(column.data)))


def extreme(function: np.ufunc, *, zero_if_empty: bool) -> Operation:
    """The largest or smallest value. ROOT's are 0 for no objects; Python's do not exist."""

    def operation(column: Column, condition: Column | None = None) -> Column:
        if condition is not None:
            column = cut(column, condition)
        counts = counts_of(column, "takes the largest or smallest of")
        empty = None if zero_if_empty else counts == 0
        missing = either([incomplete(column), empty])
        data = per_event(function, column.data, counts, np.zeros((), column.data.dtype.type))
        return Column(data, missing)

    return operation


def quantifier(decisive: bool) -> Operation:
    """`any` if `decisive` is true, else `all`. One decisive object makes the rest not matter."""

    def operation(column: Column) -> Column:
        counts = counts_of(column, "applies any() or all() to")
        found = truth(column.data) == decisive
        decided = _any(found if column.missing is None else found & ~column.missing, counts)
        assert decided is not None
        unknown = _any(column.missing, counts)
        missing = either([column.absent, None if unknown is None else unknown & ~decided])
        return Column(decided == decisive, missing)

    return operation


def _picked(column: Column, rows: Indices, counts: Indices) -> Column:
    missing = None if column.missing is None else column.missing[rows]
    return Column(column.data[rows], missing, counts, column.absent)


def argsort(column: Column) -> Column:
    """The positions that sort each event's values upwards. Equal values keep their order."""
    import awkward as ak

    counts = counts_of(column, "sorts")
    # awkward sorts neither float16 nor numbers in another machine's byte order.
    dtype = column.data.dtype
    data = column.data.astype(np.float64 if dtype.kind == "f" else dtype.type)
    values = ak.unflatten(data, counts)
    ranked = ak.argsort(values)
    if np.isnan(data).any():  # awkward puts NaN first, and numpy last
        ranked = ranked[ak.argsort(np.isnan(values[ranked]))]
    order, unknown = ak.to_numpy(ak.flatten(ranked)), incomplete(column)
    if unknown is not None:
        order, counts = order[~np.repeat(unknown, counts)], np.where(unknown, 0, counts)
    return Column(order, None, counts, unknown)


def sort(column: Column) -> Column:
    return index(column, argsort(column))


def reverse(column: Column) -> Column:
    counts = counts_of(column, "reverses")
    return _picked(column, np.repeat(np.cumsum(counts) - 1, counts) - positions(counts), counts)


def arg_extreme(*, largest: bool) -> Operation:
    """The position of the first largest or smallest value, or of a NaN, as in numpy."""

    def operation(column: Column) -> Column:
        values = column.data.astype(np.float64) * (-1 if largest else 1)
        order = argsort(column._replace(data=np.where(np.isnan(values), -np.inf, values)))
        return index(order, Column(np.array(0)))

    return operation


def take(column: Column, key: Column) -> Column:
    """ROOT's `Take`: the objects at a list of positions, or the first few.

    An event that has too few has no such list.
    """
    if key.counts is not None:
        return index(column, key)
    counts, number = counts_of(column, "takes from"), whole(key, "take()")
    if number.ndim or number < 0:
        raise InputError("take() needs a list of positions, or a constant that is not negative")
    column = column._replace(absent=either([column.absent, counts < number]))
    return cut(column, Column(positions(counts) < number, None, counts))


def of_pairs(*, first: bool) -> Operation:
    """One member of each pair of objects, in the order (0, 1), (0, 2), ..., (1, 2), ..."""

    def operation(column: Column) -> Column:
        import awkward as ak

        counts = counts_of(column, "pairs")
        pairs = counts * (counts - 1) // 2
        check_size(int(pairs.sum()))
        rows = ak.combinations(ak.unflatten(np.arange(column.data.size), counts), 2)
        return _picked(column, ak.to_numpy(ak.flatten(rows["0" if first else "1"])), pairs)

    return operation


def concatenate(*columns: Column) -> Column:
    """The objects of one list after those of another. A value per event is a list of one."""
    if not all(column.data.ndim for column in columns):
        raise InputError("concat() joins branches, not constants")
    check_size(sum(column.data.size for column in columns))
    lengths = [np.ones(c.data.size, np.intp) if c.counts is None else c.counts for c in columns]
    events = np.concatenate([np.repeat(np.arange(counts.size), counts) for counts in lengths])
    missing = [np.zeros(c.data.size, np.bool_) if c.missing is None else c.missing for c in columns]
    joined = Column(
        np.concatenate([column.data for column in columns]),
        np.concatenate(missing),
        absent=either(column.absent for column in columns),
    )
    joined = _picked(joined, np.argsort(events, kind="stable"), np.sum(lengths, axis=0))
    return cut(joined, Column(np.array(True)))  # which empties the lists that are absent
