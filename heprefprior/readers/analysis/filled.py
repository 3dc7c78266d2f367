"""Dividing the filling of templates into tasks, and adding up what the tasks return."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from heprefprior._checks import closest, located
from heprefprior._files import InputFile
from heprefprior._notes import Notes, place
from heprefprior._parallel import Runner
from heprefprior.errors import InputError
from heprefprior.readers.analysis.binning import Binning
from heprefprior.readers.analysis.templates import Filled, Template, source_identity
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.io.root_file import RootFile, check_local, is_url
from heprefprior.readers.ntuples.filling import Fill, Task, TaskResult, needs, run_task
from heprefprior.readers.ntuples.trees import Friend, event_columns, has_column

CHUNK_SIZE = 200_000
"""Events in memory at a time: enough to hide Python's overhead, few enough for wide jagged data."""
TASK_BYTES = 64 * 2**20
"""A file is shared among tasks by its size alone, so that sums do not depend on the workers."""
TASK_EVENTS = 2_000_000
"""The same for events in memory."""

# With more remote files than this there are tasks enough, and none is opened just for its size.
_FEW_REMOTE_FILES = 16


@dataclass
class _TreeJob:
    """One tree of one file, with all that want something from it."""

    source: Any
    tree: str | None
    friends: tuple[Friend, ...]
    allow_missing_tree: bool
    users: dict[Fill, list[tuple[Template, Filled]]] = field(default_factory=dict)


def fill(
    wanted: Sequence[tuple[Template, Filled]],
    binnings: Mapping[str, Binning],
    runner: Runner,
    chunk_size: int,
    notes: Notes,
) -> tuple[dict[Filled, Histogram], dict[str, InputFile]]:
    """The histograms, summed over their files, and the records of those files."""
    passes: dict[Hashable, _TreeJob] = {}
    for template, filled in wanted:
        for source in filled.files:
            tree = filled.tree if isinstance(source, str) else None
            how = tree, filled.friends_of(source), filled.allow_missing_tree
            job = passes.setdefault((source_identity(source), how), _TreeJob(source, *how))
            job.users.setdefault(filled.fill, []).append((template, filled))
    remote = sum(isinstance(job.source, str) and is_url(job.source) for job in passes.values())
    tasks = [
        (job, task)
        for job in passes.values()
        for task in _tasks(job, binnings, chunk_size, split_remote=remote <= _FEW_REMOTE_FILES)
    ]

    totals = {filled: np.zeros((2, len(filled.fill.edges) + 1)) for _, filled in wanted}
    records: dict[str, InputFile] = {}
    shared: dict[Hashable, int] = {}
    # Results are added in the order of the tasks, so that their rounding is always the same.
    early: dict[int, TaskResult] = {}
    turn = 0
    read: set[str] = set()
    defaulted: set[str] = set()
    treeless: dict[Filled, set[str]] = {}
    for index, result in runner.run(run_task, [task for _, task in tasks], title="Filling"):
        early[index] = result
        while turn in early:
            job, sums = tasks[turn][0], early.pop(turn)
            for users, contents in zip(job.users.values(), sums.contents, strict=True):
                for _, filled in users:
                    totals[filled] += contents
                    if not sums.has_tree:
                        treeless.setdefault(filled, set()).add(job.source)
            for group, events in sums.shared.items():
                shared[group] = shared.get(group, 0) + events
            records |= sums.records
            read |= sums.branches
            defaulted |= sums.defaulted
            _note_tree(job, sums, notes)
            turn += 1
    _check_treeless(wanted, treeless, notes)
    for name in sorted(defaulted - read):
        treatment = "Its default is used for all events; check the spelling"
        notes.add("absent-branch", "Branch that no file has", repr(name), treatment)
    for group, events in shared.items():
        if events:
            notes.add(
                "repeated-events",
                "Events that are selected more than once",
                f"{events:,} in {group}",
                "They are counted each time; make the selections exclusive",
                events=events,
            )
    histograms = {f: Histogram((f.fill.axis,), *sums) for f, sums in totals.items()}
    return histograms, records


def _note_tree(job: _TreeJob, sums: TaskResult, notes: Notes) -> None:
    if sums.tree_weight != 1:
        notes.add(
            "tree-weight",
            "Tree with a weight of its own, which TTree::Draw would apply",
            f"{sums.tree_weight:g} in {job.source}",
            "It is not applied; give it as the sample's `scale`",
        )
    for name in sums.shadowed:
        notes.add(
            "shadowed-branch",
            "Branch that is in more than one of a tree and its friends",
            f"{name!r} of {job.source}",
            "The first is read, as in ROOT. For a friend's, write its name and a dot in front",
        )


def _check_treeless(
    wanted: Sequence[tuple[Template, Filled]],
    treeless: Mapping[Filled, set[str]],
    notes: Notes,
) -> None:
    """A skim may lack its tree, but so does every file if the tree's name is misspelt."""
    found = {f.tree for _, f in wanted if len(treeless.get(f, ())) < len(f.files)}
    for template, filled in wanted:
        lacking = treeless.get(filled, set())
        if lacking and filled.tree not in found:
            with RootFile(min(lacking)) as file:
                offer = closest(str(filled.tree), file.classes)
            raise InputError(f"{template.where}: no file has the tree {filled.tree!r}. {offer}")
        nominal = template.nominal and template.nominal.origin
        if isinstance(nominal, Filled):
            lacking = lacking - treeless.get(nominal, set())
        elif len(lacking) < len(filled.files):
            continue
        if lacking:
            notes.add(
                "missing-tree",
                "Tree that is in no file of a sample, or in fewer files than its nominal",
                f"{template.where} ({filled.tree!r} is not in {min(lacking)})",
                "A file without it adds no events",
            )


def _tasks(
    job: _TreeJob, binnings: Mapping[str, Binning], chunk_size: int, *, split_remote: bool
) -> list[Task]:
    fills = list(job.users)
    names = [users[0][0].where for users in job.users.values()]
    exclusive = _exclusive(job, binnings)
    task = partial(
        Task, job.tree, fills, names, exclusive, chunk_size, job.friends, job.allow_missing_tree
    )
    with located(names[0]):
        if not isinstance(job.source, str):
            branches = sorted(needs(fills, partial(has_column, job.source))[0])
            columns, size = event_columns(job.source, branches, "the array"), len(job.source)
            spans = [(k, min(k + TASK_EVENTS, size)) for k in range(0, size, TASK_EVENTS)]
            return [task(({n: c[a:b] for n, c in columns.items()}, b - a)) for a, b in spans]
        for friend in job.friends:
            if not (is_url(friend.file) or job.allow_missing_tree):
                check_local(Path(friend.file))
        if not is_url(job.source):  # a missing file shows now, not after the others are filled
            size = check_local(Path(job.source))
        elif split_remote:
            with RootFile(job.source) as file:
                size = file.size
        else:
            size = 1
    count = math.ceil(size / TASK_BYTES)
    return [task(job.source, (k, count)) for k in range(count)]


def _exclusive(
    job: _TreeJob, binnings: Mapping[str, Binning]
) -> dict[Hashable, list[tuple[int, tuple[float, float]]]]:
    """An event of the data belongs in one channel, and any event in one sample of a channel."""
    groups: dict[str, list[tuple[Template, int, tuple[float, float]]]] = {}
    for index, (fill, users) in enumerate(job.users.items()):
        for template, filled in users:
            if template.variation is None and filled is template.origin and template.scale > 0:
                with located(place(template.channel)):
                    (binning,) = binnings[template.channel].per_axis([fill.axis])
                member = template, index, binning.reach(fill.edges)
                groups.setdefault(place(template.channel), []).append(member)
                if template.role == "data":
                    groups.setdefault("data", []).append(member)
    exclusive: dict[Hashable, list[tuple[int, tuple[float, float]]]] = {}
    for group, members in groups.items():
        channels = dict.fromkeys(repr(template.channel) for template, *_ in members)
        samples = dict.fromkeys(repr(template.sample) for template, *_ in members)
        if len(channels if group == "data" else members) > 1:
            name = f"channel {' + '.join(channels)}, sample {' + '.join(samples)}"
            exclusive[name] = [member[1:] for member in members]
    return exclusive
