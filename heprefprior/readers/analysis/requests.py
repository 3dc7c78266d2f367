"""What is to be read or filled for one template."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from heprefprior._notes import place
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.ntuples.filling import Fill
from heprefprior.readers.ntuples.friends import Friend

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


@dataclass(frozen=True)
class Categories:
    """What to take from histograms that hold several samples, channels or variations."""

    chosen: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The sample axis and the channel axis, each with the labels or globs that are added up."""
    optional: tuple[str, ...] = ()
    """The axes that a histogram may lack, although a label is chosen on them."""
    systematic_axis: str | None = None
    systematic: str | None = None
    """The label to take from that axis; None for the one that reads as the nominal."""
    bins: tuple[str, ...] = ()
    """The axes whose categories the user has declared to be bins."""


@dataclass(frozen=True, eq=False)
class Stored:
    """The sum of histograms that exist."""

    items: tuple[Key | Histogram, ...]
    categories: Categories | None = None

    @property
    def keys(self) -> list[Key]:
        return [item for item in self.items if isinstance(item, Key)]


@dataclass(frozen=True, eq=False)
class Filled:
    """A histogram filled from files, or from awkward arrays."""

    files: tuple[Any, ...]
    tree: str | None
    fill: Fill
    friends: Mapping[str, tuple[Friend, ...]] = field(default_factory=dict)
    """By file."""
    allow_missing_tree: bool = False

    def friends_of(self, source: Any) -> tuple[Friend, ...]:
        return self.friends.get(source, ()) if isinstance(source, str) else ()


@dataclass(frozen=True, eq=False)
class Request:
    """One entry's part of a template: `scale` × origin / sum of weights."""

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
    nominal: "Request | None" = None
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
