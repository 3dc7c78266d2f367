"""Filling histograms from events: the task that workers run."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import boost_histogram as bh
import numpy as np

from heprefprior._checks import located
from heprefprior._files import InputFile
from heprefprior._types import Array, Indices
from heprefprior.errors import InputError
from heprefprior.readers.io.histograms import Axis
from heprefprior.readers.io.root_file import RootFile
from heprefprior.readers.ntuples.expression import Expression
from heprefprior.readers.ntuples.quantities import Events, Inputs, Quantity, needed
from heprefprior.readers.ntuples.trees import (
    Chunk,
    Friend,
    MissingBranch,
    Tree,
    TreeWithFriends,
    column_chunks,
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
    inputs: Inputs = ()
    """Of all three expressions."""
    quantities: tuple[Quantity, ...] = ()

    @property
    def axis(self) -> Axis:
        if self.variable is None:
            return Axis(np.array(self.edges), ("events",))
        return Axis(np.array(self.edges), None, self.variable.text)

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

    tree: str | None
    fills: Sequence[Fill]
    names: Sequence[str]
    """What to call each fill in an error."""
    exclusive: Mapping[Hashable, Sequence[tuple[int, tuple[float, float]]]]
    """Sets of fills that should share no event; each with the range of values that counts."""
    chunk_size: int
    friends: tuple[Friend, ...]
    allow_missing_tree: bool
    source: str | tuple[dict[str, Any], int]
    """A file, or columns in memory with their length."""
    share: tuple[int, int] = (0, 1)
    """(k, n) for the k-th of n equal parts of the events."""


@dataclass(eq=False)
class TaskResult:
    contents: list[Array]
    """Σ weights and Σ weights² of each fill, with flow: (2, bins + 2)."""
    shared: dict[Hashable, int] = field(default_factory=dict)
    """How many events are in more than one fill of an exclusive set."""
    records: dict[str, InputFile] = field(default_factory=dict)
    has_tree: bool = True
    tree_weight: float = 1.0
    branches: set[str] = field(default_factory=set)
    """Those that were read."""
    defaulted: set[str] = field(default_factory=set)
    """Those that are absent, and were given their defaults."""
    shadowed: Sequence[str] = ()
    """Those that were read and that a friend has too."""


def needs(fills: Iterable[Fill], has: Callable[[str], bool]) -> tuple[set[str], set[str]]:
    """The branches to read for these fills, and the absent ones that defaults supply."""
    fills = list(fills)
    inputs = tuple(pair for fill in fills for pair in fill.inputs)
    return needed(inputs, (quantity for fill in fills for quantity in fill.quantities), has)


def run_task(task: Task) -> TaskResult:
    if not isinstance(task.source, str):
        sums = _fill_all(task, column_chunks(*task.source, task.chunk_size), "the array")
        sums.branches, sums.defaulted = needs(task.fills, task.source[0].__contains__)
        return sums
    with ExitStack() as stack:
        file = stack.enter_context(RootFile(task.source))
        if task.allow_missing_tree and task.tree is not None and task.tree not in file:
            sums = _fill_all(task, (), file.name)
            sums.has_tree, sums.records = False, {task.source: file.record}
            return sums
        remedy = " If a skim left some files without it, set `allow_missing_tree`"
        with located(task.names[0]):
            tree = Tree(file, task.tree, remedy)
            trees = TreeWithFriends(tree, task.friends, stack)
        branches, defaulted = needs(task.fills, trees.has)
        try:
            chunks = trees.chunks(sorted(branches), task.chunk_size, task.share)
            sums = _fill_all(task, chunks, tree.where)
        except MissingBranch as error:
            users = (error.branch in needs([fill], trees.has)[0] for fill in task.fills)
            user = next(name for name, uses in zip(task.names, users, strict=True) if uses)
            raise InputError(
                f"{user}: {error} If only some files lack it, give it a value in `defaults`"
            ) from None
        if task.share[0] == 0:
            names = [task.source, *(friend.file for friend in task.friends)]
            sums.records = {n: f.record for n, f in zip(names, [file, *trees.files], strict=True)}
        if tree.size:
            sums.branches, sums.defaulted = branches, defaulted
        sums.tree_weight, sums.shadowed = tree.weight, trees.shadowed(sorted(branches))
    return sums


def _fill_all(task: Task, chunks: Iterable[Chunk], where: str) -> TaskResult:
    histograms = [fill.histogram() for fill in task.fills]
    watched = {index for members in task.exclusive.values() for index, _ in members}
    shared = dict.fromkeys(task.exclusive, 0)
    quantities = {quantity.key: quantity for fill in task.fills for quantity in fill.quantities}
    cuts = [_selection_key(fill) for fill in task.fills]
    for columns, size in chunks:
        chunk = Events(columns, quantities, size)
        selections: dict[Hashable, Events] = {}
        entries = {}
        for index, (fill, cut) in enumerate(zip(task.fills, cuts, strict=True)):
            with located(f"{task.names[index]}, {where}"):
                if cut not in selections:
                    selections[cut] = _selected_events(chunk, fill)
                values, weights, rows = _entries(selections[cut], fill)
            histograms[index].fill(values, weight=weights)
            if index in watched:
                places = selections[cut].rows
                entries[index] = values, (np.arange(size) if places is None else places)[rows]
        for group, members in task.exclusive.items():
            times = np.zeros(size, dtype=np.intp)
            for index, (low, high) in members:
                values, events = entries[index]
                times[events[(low <= values) & (values < high)]] += 1
            shared[group] += int((times > 1).sum())
    contents = [np.array([h.values(flow=True), h.variances(flow=True)]) for h in histograms]
    return TaskResult(contents, shared)


def _selection_key(fill: Fill) -> Hashable:
    """What is equal for fills that select the same events."""
    names = fill.selection.branches if fill.selection else ()
    return fill.selection, tuple(pair for pair in fill.inputs if pair[0] in names)


def _selected_events(chunk: Events, fill: Fill) -> Events:
    if fill.selection is None:
        return chunk
    passed = fill.selection.passes(chunk.columns(fill.selection, fill.inputs), chunk.size)
    return chunk.at(np.flatnonzero(passed))


def _entries(events: Events, fill: Fill) -> tuple[Array, Array | None, Indices | slice]:
    """The values and weights to be filled, and the selected events that they belong to."""
    values, missing, owners = np.full(events.size * (fill.variable is None), 0.5), None, None
    if fill.variable is not None:
        values, missing, owners = fill.variable.evaluate(
            events.columns(fill.variable, fill.inputs), events.size, per_object=fill.per_object
        )
    rows: Indices | slice = slice(None) if owners is None else owners
    weights = None
    if fill.weight is not None:
        found = fill.weight.evaluate(events.columns(fill.weight, fill.inputs), events.size)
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
