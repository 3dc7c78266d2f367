"""A tree together with its friends: trees that hold more branches of the same events."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from heprefprior.errors import InputError
from heprefprior.readers.io.root_file import RootFile
from heprefprior.readers.ntuples.trees import Chunk, Tree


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
