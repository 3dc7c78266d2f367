"""Operations that order, pair and join the objects of an event."""

import numpy as np

from heprefprior._types import Indices
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression.columns import Column, either
from heprefprior.readers.ntuples.expression.objects import (
    check_size,
    counts_of,
    cut,
    incomplete,
    index,
    positions,
)
from heprefprior.readers.ntuples.expression.operators import Operation, whole


def _picked(column: Column, rows: Indices, counts: Indices) -> Column:
    missing = None if column.missing is None else column.missing[rows]
    return Column(column.data[rows], missing, counts, column.absent)


def _starts(counts: Indices) -> Indices:
    """For each object, where those of its event start."""
    return np.repeat(np.cumsum(counts) - counts, counts)


def argsort(column: Column) -> Column:
    """The positions that sort each event's values upwards. Equal values keep their order."""
    counts = counts_of(column, "sorts")
    order = np.lexsort((column.data, column.events())) - _starts(counts)
    unknown = incomplete(column)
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
        counts = counts_of(column, "pairs")
        later = np.repeat(counts, counts) - 1 - positions(counts)
        offsets = 1 + positions(later)
        rows = np.repeat(np.arange(later.size), later)
        return _picked(column, rows if first else rows + offsets, counts * (counts - 1) // 2)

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
