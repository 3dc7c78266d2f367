"""Columns of a TTree or an RNTuple with its friends, or of an awkward array, in chunks."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from heprefprior._checks import closest, listed
from heprefprior.errors import InputError
from heprefprior.readers.io.root_file import RNTUPLE, TREE_CLASSES, RootFile, reading

Chunk: TypeAlias = tuple[dict[str, Any], int]
"""Columns by name, and the number of events."""


class MissingBranch(InputError):
    """Tells which branch it is about, so that the caller can say what needed it."""

    branch = ""


def _missing(name: str, known: Collection[str], where: str) -> MissingBranch:
    error = MissingBranch(f"{where} has no branch {name!r}. {closest(name, known)}")
    error.branch = name
    return error


def _open_tree(file: RootFile, key: str | None, hint: str) -> tuple[Any, str]:
    """The tree at a key, or the file's only tree; and its key with its cycle."""
    trees = [name for name, kind in file.classes.items() if kind in TREE_CLASSES]
    if key is None and len(trees) != 1:
        found = f"it has {listed(trees)}: choose one with `tree`" if trees else "it has none"
        raise InputError(f"{file.name} must have just one tree, but {found}")
    if key is not None and key not in file:
        raise InputError(f"{file.name} has no tree {key!r}. {closest(key, trees)}{hint}")
    tree, full_key = file.get(key or trees[0])
    if getattr(tree, "classname", None) not in TREE_CLASSES:
        kind = getattr(tree, "classname", type(tree).__name__)
        raise InputError(f"{key!r} in {file.name} is a {kind}, not a TTree or an RNTuple")
    return tree, full_key


class Tree:
    """A TTree or an RNTuple of an open file: that at `key`, or else the only one."""

    def __init__(self, file: RootFile, key: str | None, if_absent: str = "") -> None:
        """`if_absent` ends the error about a key that the file lacks."""
        self._file = file
        self._tree, self._key = _open_tree(file, key, if_absent)
        self._is_rntuple = self._tree.classname == RNTUPLE
        self.name = self._key.rpartition(";")[0]
        self.where = f"{self.name!r} in {file.name}"
        with reading(self.where):
            self.size = int(self._tree.num_entries)

    @property
    def weight(self) -> float:
        """What `TTree::SetWeight` has stored."""
        return float(self._tree.member("fWeight", none_if_missing=True) or 1.0)

    def has_index(self) -> bool:
        """Whether `TTree::BuildIndex` has stored an index with it."""
        with reading(self.where):
            if self._is_rntuple or not {"TVirtualIndex", "TTreeIndex"} & set(
                self._tree.file.streamers
            ):
                return False
            # uproot skips this member unless it is asked, together with others that it can fail on.
            self._tree.file.options["minimal_ttree_metadata"] = False
            return self._file.get(self._key)[0].member("fTreeIndex") is not None

    @cached_property
    def _branches(self) -> dict[str, Any]:
        return _branches_by_name(self._tree)

    def has(self, name: str) -> bool:
        with reading(self.where):
            if not self._is_rntuple:
                return _head(name, self._branches) is not None
            try:
                _field(self._tree, name, self.where)
            except MissingBranch:
                return False
        return True

    def column(self, name: str, start: int, stop: int) -> Any:
        with reading(self.where):
            if self._is_rntuple:
                field = _field(self._tree, name, self.where)
                return _descend(field.array(start, stop), (), self.where)
            head, rest = _split_name(name, self._branches, self.where)
            branch, library = self._branch(head)
            array = branch.array(entry_start=start, entry_stop=stop, library=library)
            return _descend(array, rest, self.where)

    def chunks(
        self, names: Collection[str], chunk_size: int, share: tuple[int, int]
    ) -> Iterator[tuple[int, Chunk]]:
        """The chunks of share k of n of the events, each after the number of its first entry."""
        with reading(self.where):
            if self.size and self._is_rntuple:
                yield from _rntuple_chunks(self._tree, names, chunk_size, share, self.where)
            elif self.size:
                yield from self._ttree_chunks(names, chunk_size, share)

    def _branch(self, name: str) -> tuple[Any, str]:
        """The branch, and the library that uproot should read it with."""
        import uproot

        if (branch := self._branches[name]) is None:
            full = [other for other in self._branches if other.endswith(f".{name}")]
            raise InputError(
                f"{self.where} has several branches {name!r}; write one of {listed(full)}"
            )
        return branch, "np" if type(branch.interpretation) is uproot.AsDtype else "ak"

    def _ttree_chunks(
        self, names: Collection[str], chunk_size: int, share: tuple[int, int]
    ) -> Iterator[tuple[int, Chunk]]:
        start, stop = (self.size * k // share[1] for k in (share[0], share[0] + 1))
        paths = {name: _split_name(name, self._branches, self.where) for name in names}
        readers = {}
        for head in {head for head, _ in paths.values()}:
            wanted, library = self._branch(head)
            # One reader for each branch, because uproot tells the branches of one reader by name.
            readers[head] = self._tree.iterate(
                filter_branch=lambda branch, wanted=wanted: branch is wanted,
                entry_start=start,
                entry_stop=stop,
                step_size=chunk_size,
                library=library,
                how=tuple,
            )
        for first in range(start, stop, chunk_size):
            arrays = {head: next(reader)[0] for head, reader in readers.items()}
            columns = {
                name: _descend(arrays[head], rest, self.where)
                for name, (head, rest) in paths.items()
            }
            yield first, (columns, min(chunk_size, stop - first))


def _branches_by_name(tree: Any) -> dict[str, Any]:
    """Branches by their full, dotted name and by their own; None if that is ambiguous."""
    full, short = {}, {}
    for path, branch in tree.iteritems(recursive=True, full_paths=True):
        parent = path.removesuffix(branch.name).rstrip("/.").replace("/", ".")
        dotted = branch.name if branch.name.startswith(f"{parent}.") else f"{parent}.{branch.name}"
        full[dotted.lstrip(".")] = branch
        short[branch.name] = None if branch.name in short else branch
    return short | full


def _rntuple_chunks(
    tree: Any, names: Collection[str], chunk_size: int, share: tuple[int, int], where: str
) -> Iterator[tuple[int, Chunk]]:
    fields = {name: _field(tree, name, where) for name in names}
    # A cluster is the least that can be read, so reads never share one.
    spans: list[list[int]] = []
    for cluster in tree.cluster_summaries:
        start = int(cluster.num_first_entry)
        stop = start + int(cluster.num_entries)
        if start < stop and start * share[1] // int(tree.num_entries) == share[0]:
            if spans and stop - spans[-1][0] <= chunk_size:
                spans[-1][1] = stop
            else:
                spans.append([start, stop])
    for start, stop in spans:
        columns = {
            name: _descend(field.array(start, stop), (), where) for name, field in fields.items()
        }
        chunks = column_chunks(columns, stop - start, chunk_size)
        yield from zip(range(start, stop, chunk_size), chunks, strict=True)


def _field(tree: Any, name: str, where: str) -> Any:
    """The field at a dotted name. Listing all fields, as `keys` and `arrays` do, takes seconds."""
    field, parts = tree, name.split(".")
    for depth, part in enumerate(parts):
        children = {child.name: child for child in field.fields}
        if part not in children:
            raise _missing(name, [".".join([*parts[:depth], child]) for child in children], where)
        field = children[part]
    return field


def event_columns(events: Any, names: Collection[str], where: str) -> dict[str, Any]:
    """The named columns of an awkward array of records."""
    paths = {name: _split_name(name, events.fields, where) for name in names}
    return {name: _descend(events[head], rest, where) for name, (head, rest) in paths.items()}


def has_column(events: Any, name: str) -> bool:
    try:
        event_columns(events, [name], "the array")
    except InputError:
        return False
    return True


def column_chunks(columns: dict[str, Any], size: int, chunk_size: int) -> Iterator[Chunk]:
    for start in range(0, size, chunk_size):
        stop = min(start + chunk_size, size)
        yield {name: column[start:stop] for name, column in columns.items()}, stop - start


def _head(name: str, known: Collection[str]) -> str | None:
    """The longest start of a dotted name that is a branch."""
    parts = name.split(".")
    for length in range(len(parts), 0, -1):
        head = ".".join(parts[:length])
        children = length < len(parts) and any(other.startswith(f"{head}.") for other in known)
        if head in known and not children:
            return head
    return None


def _split_name(name: str, known: Collection[str], where: str) -> tuple[str, Sequence[str]]:
    """The branch that a dotted name starts with, and the fields after it."""
    if (head := _head(name, known)) is None:
        raise _missing(name, known, where)
    return head, name.removeprefix(head).split(".")[1:]


def _descend(column: Any, fields: Sequence[str], where: str) -> Any:
    for field in fields:
        known = (column.dtype.names or ()) if isinstance(column, np.ndarray) else column.fields
        if field not in known:
            raise InputError(f"{where} has no field {field!r} there. {closest(field, known)}")
        column = column[field]
    if not isinstance(column, np.ndarray) and column.layout.is_numpy:
        return column.to_numpy()  # much faster to index
    return column


@dataclass(frozen=True)
class Friend:
    file: str
    tree: str | None
    name: str | None = None
    """What may stand in front of its branches, with a dot. By default, the name of the tree."""


class TreeWithFriends:
    """As in ROOT, a branch is sought in the tree and then in each friend, entry for entry."""

    def __init__(self, tree: Tree, friends: Sequence[Friend], stack: ExitStack) -> None:
        self._tree = tree
        self._friends: list[tuple[str, Tree]] = []
        self.files: list[RootFile] = []
        for friend in friends:
            self.files.append(stack.enter_context(RootFile(friend.file)))
            other = Tree(self.files[-1], friend.tree)
            if other.size != tree.size:
                raise InputError(
                    f"the friend {other.where} has {other.size:,} entries, but {tree.where} has "
                    f"{tree.size:,}. Friends are matched entry for entry"
                )
            if other.has_index():
                raise InputError(
                    f"the friend {other.where} has an index from BuildIndex, which is not "
                    "supported. Friends are matched entry for entry"
                )
            self._friends.append((friend.name or other.name.rpartition("/")[2], other))

    def _holders(self, name: str) -> list[tuple[Tree, str]]:
        """The trees that have a branch, each with its own name for it."""
        candidates = [(self._tree, name)]
        candidates += [(tree, name.removeprefix(f"{alias}.")) for alias, tree in self._friends]
        return [(tree, own) for tree, own in candidates if tree.has(own)]

    def has(self, name: str) -> bool:
        return bool(self._holders(name))

    def shadowed(self, names: Collection[str]) -> list[str]:
        """Those of the branches that more than one of the trees has."""
        return [name for name in names if self._friends and len(self._holders(name)) > 1]

    def chunks(
        self, names: Collection[str], chunk_size: int, share: tuple[int, int]
    ) -> Iterator[Chunk]:
        """The chunks of share k of n of the events. Only the named branches are read."""
        holders = {name: self._holders(name)[:1] for name in names if self._friends}
        borrowed = {n: h[0] for n, h in holders.items() if h and h[0][0] is not self._tree}
        own = [name for name in names if name not in borrowed]
        for start, (columns, size) in self._tree.chunks(own, chunk_size, share):
            for name, (tree, branch) in borrowed.items():
                columns[name] = tree.column(branch, start, start + size)
            yield columns, size
