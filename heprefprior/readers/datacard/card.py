"""What a datacard says, before any template is read."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from heprefprior._checks import as_float
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.priors import Normal

FROM_TEMPLATE = -1
"""As a rate or an observation: the integral of the histogram."""
MAX_EVENTS = 1e50
"""In a rate. No experiment comes near it, and the squares of such numbers stay finite."""

LOGARITHMIC_KINDS = ("lnN", "lnU")
LINEAR_KINDS = ("trG", "unif")
# A 2 names Combine's present implementation of the same interpolation.
_NORMAL_SHAPES = tuple(f"shape{way}{mark}" for way in ("", "N", "2", "N2") for mark in ("", "?"))
SHAPE_KINDS = (*_NORMAL_SHAPES, "shapeU")
KINDS = (*LOGARITHMIC_KINDS, "gmN", "gmM", *LINEAR_KINDS, *SHAPE_KINDS)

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

    def events(self, word: str) -> float:
        if abs(self.real(word)) > MAX_EVENTS:
            raise self.error(f"{word} events are more than the limit of {MAX_EVENTS:g}")
        return float(word)

    def whole(self, word: str) -> int:
        if self.real(word) % 1:
            raise self.error(f"{word!r} is not a whole number")
        return int(float(word))


def is_number(word: str) -> bool:
    return "_" not in word and (value := as_float(word)) is not None and math.isfinite(value)


def combine_name(name: str) -> str:
    """Combine puts "theta" before the name of a parameter that starts with a digit."""
    return f"theta{name}" if re.match("[0-9]", name) else name


def common_kind(first: str, second: str) -> str | None:
    """The type of a line that holds entries of both types; None if there is none."""
    if first == second:
        return first
    if not {first, second} <= {"lnN", *_NORMAL_SHAPES}:
        return None
    return (second if first == "lnN" else first).removesuffix("?") + "?"


def read_effect(line: Line, kind: str, word: str) -> Effect | None:
    """One entry; None if it does nothing."""
    if not word.strip("-"):
        return None
    if "/" in word:
        if kind not in LOGARITHMIC_KINDS and not kind.endswith("?"):
            raise line.error(f"{word!r}: only lnN, lnU and shape? take down/up")
        down, up = map(line.real, word.split("/", 1))
        if min(down, up) <= 0:
            raise line.error(f"{word!r}: both factors must be positive")
        return down, up
    value = line.events(word) if kind == "gmN" else line.real(word)
    if value < 0 and kind != "trG":
        raise line.error(f"{word!r}: an entry of {kind} cannot be negative")
    return None if value == 0 or (value == 1 and kind in LOGARITHMIC_KINDS) else value


def down_and_up(effect: Effect) -> tuple[float, float]:
    return effect if isinstance(effect, tuple) else (1 / effect, effect)


class Column(NamedTuple):
    """One process in one channel."""

    channel: str
    process: str


class Entry(NamedTuple):
    """What a systematic does to one column. Merging and renaming move it and leave it as it is."""

    kind: str
    effect: Effect
    template: str
    """The name of the line that it was written in."""
    line: Line

    @property
    def templates(self) -> tuple[str, ...]:
        """What `$SYSTEMATIC` may stand for, Combine's choice first."""
        written_by_edit = self.line.words[1] == "edit"
        names = (self.template, combine_name(self.template))
        return tuple(dict.fromkeys(names if written_by_edit else reversed(names)))


@dataclass
class Systematic:
    """A line with one entry per column."""

    name: str
    kind: str
    entries: dict[Column, Entry]
    """Only those that do something."""
    line: Line
    arguments: tuple[float, ...] = ()
    """The N of `gmN`, or the range of `unif`."""
    listed: bool = True
    """Whether Combine's `rename` knows the line: not if an edit made it, or moved it away."""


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
    symbols: tuple[str, ...]
    """The arguments as the text calls them, whatever they have been renamed to."""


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


_Value = TypeVar("_Value", covariant=True)


@dataclass(frozen=True)
class Definition(Generic[_Value]):
    """What one line says of a parameter."""

    name: str
    value: _Value
    line: Line


RateParam: TypeAlias = Definition[FreeParameter | FormulaText]


@dataclass(frozen=True)
class Header:
    """The lines of one file down to `rate`."""

    file: str
    channels: tuple[str, ...]
    observed: dict[str, float]
    """Empty if the card has no observation or is read blind."""
    observation_line: Line | None
    rates: dict[Column, float]
    rate_line: Line
    signals: frozenset[str]
    shapes: dict[Column, Line]
    """Either name may be "*"."""


class Origin(NamedTuple):
    """The file that a channel comes from, and its name there."""

    header: Header
    channel: str


@dataclass
class Card:
    """One datacard, or several that have been merged."""

    origins: dict[str, Origin]
    """By channel."""
    columns: list[Column]
    combined: bool = False
    """Whether it stands for the output of combineCards.py."""
    systematics: list[Systematic] = field(default_factory=list)
    constraints: list[Definition[Constraint]] = field(default_factory=list)
    external: dict[str, Definition[FreeParameter]] = field(default_factory=dict)
    """The last `extArg` of each name."""
    factors: dict[Column, list[RateParam]] = field(default_factory=dict)
    """The `rateParam`s of each column."""
    mc_stats: dict[str, McStats] = field(default_factory=dict)
    groups: dict[str, dict[str, Line]] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    flat: dict[str, Line] = field(default_factory=dict)
    respelled: dict[str, str] = field(default_factory=dict)
    """Combine's name for each parameter that starts with a digit."""
    edits: list[Line] = field(default_factory=list)
    """Those that wait for the cards to be merged."""

    def rate(self, column: Column) -> float:
        header, channel = self.origins[column.channel]
        return header.rates[Column(channel, column.process)]

    def rate_parameters(self) -> Iterator[RateParam]:
        """In the order in which Combine makes them: by column, and not by line."""
        return (definition for column in self.factors.values() for definition in column)

    def add_external(self, definition: Definition[FreeParameter], notes: Notes) -> None:
        if self.external.get(definition.name, definition).value != definition.value:
            notes.add(
                "redefined-parameter",
                "An extArg that is given another value or range",
                f"{definition.name!r} in {definition.line}",
                "Its last definition stands, as in Combine",
            )
        self.external[definition.name] = definition

    def rename(self, old: str, new: str, *, factors: bool) -> None:
        """Rename a constrained parameter; with `factors`, also where it is used as a factor."""

        def name(given: str) -> str:
            return new if given == old else given

        def renamed(definition: Definition[_Value]) -> Definition[_Value]:
            value = definition.value
            if isinstance(value, FormulaText):
                value = replace(value, arguments=tuple(map(name, value.arguments)))
            return Definition(name(definition.name), value, definition.line)

        for systematic in self.systematics:
            systematic.name = name(systematic.name)
        self.constraints = list(map(renamed, self.constraints))
        self.groups = {g: {name(n): m[n] for n in m} for g, m in self.groups.items()}
        if factors:
            self.factors = {c: list(map(renamed, own)) for c, own in self.factors.items()}
            self.external = {name(n): renamed(d) for n, d in self.external.items()}
            self.flat = {name(n): line for n, line in self.flat.items()}
        if old in self.frozen:
            self.frozen.add(new)
