"""What is to be read or filled for one template."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from heprefprior._notes import place
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.ntuples.filling import Fill

Role: TypeAlias = Literal["data", "signal", "background"]


@dataclass(frozen=True, eq=False)
class Key:
    """A key or a glob in some files."""

    files: tuple[str, ...]
    pattern: str
    search: bool = False
    """It is taken from those files that have it. Otherwise each must have it."""


@dataclass(frozen=True, eq=False)
class Stored:
    """The sum of histograms that exist."""

    items: tuple[Key | Histogram, ...]

    @property
    def keys(self) -> list[Key]:
        return [item for item in self.items if isinstance(item, Key)]


@dataclass(frozen=True, eq=False)
class Filled:
    """A histogram filled from files, or from awkward arrays."""

    files: tuple[Any, ...]
    tree: str | None
    fill: Fill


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

    @property
    def where(self) -> str:
        where = place(self.channel, self.sample)
        if self.variation is None:
            return where
        return f"{where}, {self.variation[1]} variation of {self.variation[0]!r}"
