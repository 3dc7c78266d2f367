"""What is to be read or filled for each template, and the check that it is not blinded data."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Literal, TypeAlias

from heprefprior._notes import place
from heprefprior.errors import InputError
from heprefprior.readers.analysis.categories import Categories, matching_labels
from heprefprior.readers.io.histograms import Histogram, key_matches
from heprefprior.readers.io.root_file import identity
from heprefprior.readers.ntuples.filling import Fill
from heprefprior.readers.ntuples.trees import Friend

Role: TypeAlias = Literal["data", "signal", "background"]


@dataclass(frozen=True, eq=False)
class Key:
    """A key or a glob in some files."""

    files: tuple[str, ...]
    pattern: str
    search: bool = False
    """It is taken from those files that have it. Otherwise each must have it."""
    alternatives: tuple[str, ...] = ()
    """For a file that lacks it, the first of these that the file has."""


@dataclass(frozen=True, eq=False)
class Stored:
    """The sum of histograms that exist."""

    items: tuple[Key | Histogram, ...]
    categories: Categories = field(default_factory=Categories)

    @property
    def keys(self) -> list[Key]:
        return [item for item in self.items if isinstance(item, Key)]

    @property
    def paths(self) -> list[str]:
        return [file for key in self.keys for file in key.files]


@dataclass(frozen=True, eq=False)
class Filled:
    """A histogram filled from files, or from awkward arrays."""

    files: tuple[Any, ...]
    tree: str | None
    fill: Fill
    friends: Mapping[str, tuple[Friend, ...]] = field(default_factory=dict)
    """By file."""
    allow_missing_tree: bool = False

    @property
    def paths(self) -> list[str]:
        return [file for file in self.files if isinstance(file, str)]

    def friends_of(self, source: Any) -> tuple[Friend, ...]:
        return self.friends.get(source, ()) if isinstance(source, str) else ()


@dataclass(frozen=True, eq=False)
class Template:
    """How one template is made: `scale` × origin / sum of weights.

    A sample that has several entries in a channel is the sum of their templates.
    """

    channel: str
    sample: str
    role: Role
    origin: Stored | Filled
    scale: float = 1.0
    sum_of_weights: Stored | Filled | None = None
    sum_bin: int | None = None
    """The one bin that holds the sum of weights; None for all of them."""
    globbed: bool = False
    """Whether a glob chose its files or keys, so that the user has not seen their names."""
    variation: tuple[str, str] | None = None
    """The systematic and the side."""
    nominal: "Template | None" = None
    """For a variation, what it varies."""
    follows_nominal: bool = False
    """Its keys derive from the nominal's, so that it has a histogram for each of those."""
    mc_stats: bool | None = None
    """False if it is exact; True if whole contents without Sumw2 are known to be raw counts."""

    @property
    def where(self) -> str:
        where = place(self.channel, self.sample)
        if self.variation is None:
            return where
        return f"{where}, {self.variation[1]} variation of {self.variation[0]!r}"


def friend_paths(origin: Stored | Filled) -> list[str]:
    friends = origin.friends.values() if isinstance(origin, Filled) else ()
    return [friend.file for group in friends for friend in group]


def source_identity(source: Any) -> Hashable:
    """What is equal for all names of one file, or for one array of events."""
    return identity(source) if isinstance(source, str) else id(source)


def check_unseen(data: Sequence[Template], templates: Sequence[Template]) -> None:
    """Raise an error if the glob of a signal or a background catches the data of its channel."""
    for hidden, template in product(data, templates):
        if (
            template.globbed
            and template.channel == hidden.channel
            and _share_events(hidden, template)
        ):
            raise InputError(f"{template.where}: its glob matches the blinded data. Narrow it")


def _share_events(data: Template, other: Template) -> bool:
    first, second = data.origin, other.origin
    if isinstance(first, Stored) and isinstance(second, Stored):
        in_memory = any(a is b for a in first.items for b in second.items)
        return _share_a_category(first, second) and (
            in_memory
            or any(
                (key_matches(a.pattern, b.pattern) or key_matches(b.pattern, a.pattern))
                and _share_a_file(a.files, b.files)
                for a in first.keys
                for b in second.keys
            )
        )
    return (
        isinstance(first, Filled)
        and isinstance(second, Filled)
        and (first.tree == second.tree or None in (first.tree, second.tree))
        and first.fill.selection == second.fill.selection
        and _share_a_file(first.files, second.files)
    )


def _share_a_category(first: Stored, second: Stored) -> bool:
    ours, theirs = dict(first.categories.chosen), dict(second.categories.chosen)
    return all(
        any(
            matching_labels(a, [b]) or matching_labels(b, [a])
            for a in ours[axis]
            for b in theirs[axis]
        )
        for axis in ours.keys() & theirs.keys()
    )


def _share_a_file(first: Iterable[object], second: Iterable[object]) -> bool:
    return not set(map(source_identity, first)).isdisjoint(map(source_identity, second))
