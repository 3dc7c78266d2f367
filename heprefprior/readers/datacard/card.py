"""What one datacard says, before any template is read."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.model.priors import Normal

FROM_TEMPLATE = -1
"""As a rate or an observation: the integral of the histogram."""

Bounds: TypeAlias = tuple[float, float]
Effect: TypeAlias = float | tuple[float, float]
"""An entry of a systematic's line: a number, or down/up."""


class Line(NamedTuple):
    """The words of a line, without its comment."""

    file: str
    number: int
    words: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def real(self, word: str) -> float:
        if not is_number(word):
            hint = " (write a decimal point)" if is_number(word.replace(",", ".")) else ""
            raise self.error(f"{word!r} is not a finite number{hint}")
        return float(word)

    def whole(self, word: str) -> int:
        if self.real(word) % 1:
            raise self.error(f"{word!r} is not a whole number")
        return int(float(word))


def is_number(word: str) -> bool:
    try:
        return "_" not in word and math.isfinite(float(word))
    except ValueError:
        return False


class Column(NamedTuple):
    """One process in one channel."""

    channel: str
    process: str


@dataclass
class Systematic:
    """A line with one entry per column."""

    name: str
    kind: str
    effects: dict[Column, Effect]
    """Only the entries that do something."""
    line: Line
    template: str
    """What `$SYSTEMATIC` stands for: the name before any renaming."""
    count: int = 0
    """The N of `gmN`."""


@dataclass(frozen=True)
class FreeParameter:
    """A `rateParam` or an `extArg` with a value."""

    start: float
    bounds: Bounds | None
    fixed: bool = False


@dataclass(frozen=True)
class FormulaText:
    text: str
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class Constraint:
    """A `param` line."""

    prior: Normal
    bounds: Bounds


@dataclass(frozen=True)
class McStats:
    """An `autoMCStats` line."""

    threshold: float
    include_signal: bool
    normalise_variations: bool


@dataclass
class Card:
    record: InputFile
    channels: tuple[str, ...]
    observed: dict[str, float]
    """Empty if the card has no observation or is read blind."""
    observation_line: Line | None
    rates: dict[Column, float]
    rate_line: Line
    signals: frozenset[str]
    shapes: dict[Column, Line]
    """Either name may be "*"."""
    systematics: list[Systematic] = field(default_factory=list)
    definitions: list[tuple[str, FreeParameter | FormulaText | Constraint, Line]] = field(
        default_factory=list
    )
    factors: dict[Column, list[str]] = field(default_factory=dict)
    """The names of the `rateParam`s of each column."""
    mc_stats: dict[str, McStats] = field(default_factory=dict)
    groups: dict[str, dict[str, Line]] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    flat: dict[str, Line] = field(default_factory=dict)
