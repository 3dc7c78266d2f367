"""Filling histograms from events: the task that workers run."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import boost_histogram as bh
import numpy as np

from heprefprior._files import InputFile
from heprefprior._types import Array, Indices
from heprefprior.errors import InputError
from heprefprior.readers.io.located import located
from heprefprior.readers.io.root_file import RootFile
from heprefprior.readers.ntuples.expression import Expression
from heprefprior.readers.ntuples.trees import (
    Chunk,
    MissingBranch,
    column_chunks,
    open_tree,
    tree_chunks,
)

# A regular axis can put a value that lies on an edge below it: 29 on 100 bins from 0 to 100.
# Lowering the axis by this part of its reach outweighs that rounding.
_NUDGE = 2.0**-49


@dataclass(frozen=True)
class Fill:
    """One histogram to be filled. Without a variable, all events go into its one bin."""

    variable: Expression | None = None
    edges: tuple[float, ...] = (0.0, 1.0)
    regular: bool = True
    selection: Expression | None = None
    weight: Expression | None = None
    per_object: bool = False
    branches: tuple[tuple[str, str], ...] = ()
    """Pairs of a name in the expressions and the branch that is read for it."""

    @property
    def needs(self) -> set[str]:
        renamed = dict(self.branches)
        expressions = filter(None, (self.variable, self.selection, self.weight))
        return {renamed.get(name, name) for e in expressions for name in e.branches}

    def histogram(self) -> "bh.Histogram[Any]":
        low, high = self.edges[0], self.edges[-1]
        nudge = _NUDGE * max(abs(low), abs(high))
        axis = (
            bh.axis.Regular(len(self.edges) - 1, low - nudge, high - nudge)
            if self.regular
            else bh.axis.Variable(self.edges)
        )
        return bh.Histogram(
            axis, storage=bh.storage.Weight() if self.weight else bh.storage.Double()
        )


@dataclass(frozen=True, eq=False)
class Task:
    """All that is filled from one share of one tree, in one pass."""

    source: str | tuple[dict[str, Any], int]
    """A file, or columns in memory with their length."""
    tree: str | None
    share: tuple[int, int]
    fills: Sequence[Fill]
    names: Sequence[str]
    """What to call each fill in an error."""
    exclusive: Mapping[Hashable, Sequence[tuple[int, tuple[float, float]]]]
    """Sets of fills that should share no event; each with the range of values that counts."""
    chunk_size: int


@dataclass(eq=False)
class Sums:
    cells: list[Array]
    """Σ weights and Σ weights² of each fill, with flow: (2, bins + 2)."""
    shared: dict[Hashable, int] = field(default_factory=dict)
    """How many events are in more than one fill of an exclusive set."""
    record: InputFile | None = None
    tree_weight: float = 1.0
    """What `TTree::SetWeight` has stored."""


def run_task(task: Task) -> Sums:
    if not isinstance(task.source, str):
        return _fill_all(task, column_chunks(*task.source, task.chunk_size), "the array")
    with RootFile(task.source) as file:
        with located(task.names[0]):
            tree, key = open_tree(file, task.tree)
        where = f"{key.rpartition(';')[0]!r} in {file.name}"
        needs = set().union(*(fill.needs for fill in task.fills))
        chunks = tree_chunks(tree, sorted(needs), task.chunk_size, task.share, where)
        try:
            sums = _fill_all(task, chunks, where)
        except MissingBranch as error:
            user = next(k for k, fill in enumerate(task.fills) if error.branch in fill.needs)
            raise InputError(f"{task.names[user]}: {error}") from None
        sums.record = file.record if task.share[0] == 0 else None
        sums.tree_weight = tree.member("fWeight", none_if_missing=True) or 1.0
    return sums


def _fill_all(task: Task, chunks: Iterable[Chunk], where: str) -> Sums:
    histograms = [fill.histogram() for fill in task.fills]
    watched = {index for members in task.exclusive.values() for index, _ in members}
    shared = dict.fromkeys(task.exclusive, 0)
    for columns, size in chunks:
        selections: dict[Hashable, _Selected] = {}
        entries = {}
        for index, (fill, histogram) in enumerate(zip(task.fills, histograms, strict=True)):
            with located(f"{task.names[index]}, {where}"):
                key = fill.selection, fill.branches
                if key not in selections:
                    selections[key] = _Selected(columns, size, fill)
                values, weights, rows = selections[key].entries(fill)
            histogram.fill(values, weight=weights)
            if index in watched:
                entries[index] = values, selections[key].events[rows]
        for group, members in task.exclusive.items():
            times = np.zeros(size, dtype=np.intp)
            for index, (low, high) in members:
                values, events = entries[index]
                times[events[(low <= values) & (values < high)]] += 1
            shared[group] += int((times > 1).sum())
    cells = [np.array([h.values(flow=True), h.variances(flow=True)]) for h in histograms]
    return Sums(cells, shared)


class _Selected(Mapping[str, Any]):
    """The columns of the events that pass a selection, each cut only when it is asked for."""

    def __init__(self, columns: Mapping[str, Any], size: int, fill: Fill) -> None:
        renamed = {old: columns[new] for old, new in fill.branches if new in columns}
        self._columns = {**columns, **renamed}
        self._passed = None
        if fill.selection is not None:
            self._passed = np.flatnonzero(fill.selection.passes(self._columns, size))
        self._size = size if self._passed is None else self._passed.size
        self._cut: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._cut:
            column = self._columns[name]
            self._cut[name] = column if self._passed is None else column[self._passed]
        return self._cut[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    @cached_property
    def events(self) -> Indices:
        """The places of the selected events in the chunk."""
        return np.arange(self._size) if self._passed is None else self._passed

    def entries(self, fill: Fill) -> tuple[Array, Array | None, Indices | slice]:
        """The values and weights to be filled, and the selected events that they belong to."""
        values, missing, owners = np.full(self._size * (fill.variable is None), 0.5), None, None
        if fill.variable is not None:
            values, missing, owners = fill.variable.evaluate(
                self, self._size, per_object=fill.per_object
            )
        rows: Indices | slice = slice(None) if owners is None else owners
        weights = None
        if fill.weight is not None:
            found = fill.weight.evaluate(self, self._size)
            weights = found.values[rows]
            if found.missing is not None:
                missing = found.missing[rows] if missing is None else missing | found.missing[rows]
        if missing is not None:
            kept = np.flatnonzero(~missing)
            values, rows = values[kept], kept if owners is None else owners[kept]
            weights = None if weights is None else weights[kept]
        for expression, numbers in ((fill.variable, values), (fill.weight, weights)):
            if expression is not None and numbers is not None and not np.isfinite(numbers).all():
                raise InputError(
                    f"{expression.text!r} is NaN or infinite for selected events. "
                    "Exclude them in the selection"
                )
        return values, weights, rows
