"""The lines of a datacard that have one entry per column."""

from collections.abc import Sequence

from heprefprior._notes import Notes
from heprefprior.readers.datacard.card import (
    Column,
    Effect,
    Entry,
    Line,
    Systematic,
    combine_name,
    is_number,
)

LOGARITHMIC_KINDS = ("lnN", "lnU")
LINEAR_KINDS = ("trG", "unif")
# A 2 names Combine's present implementation of the same interpolation.
_NORMAL_SHAPES = tuple(f"shape{way}{mark}" for way in ("", "N", "2", "N2") for mark in ("", "?"))
SHAPE_KINDS = (*_NORMAL_SHAPES, "shapeU")
KINDS = (*LOGARITHMIC_KINDS, "gmN", "gmM", *LINEAR_KINDS, *SHAPE_KINDS)


def common_kind(first: str, second: str) -> str | None:
    """The type of a line that holds entries of both types; None if there is none."""
    if first == second:
        return first
    if not {first, second} <= {"lnN", *_NORMAL_SHAPES}:
        return None
    return (second if first == "lnN" else first).removesuffix("?") + "?"


def read_systematic(columns: Sequence[Column], name: str, line: Line, notes: Notes) -> Systematic:
    kind = line.words[1]
    arguments = _arguments(name, line)
    words, size = line.words[2 + len(arguments) :], len(columns)
    if len(words) < size:
        raise line.error(f"{name!r} has {len(words)} entries for {size} columns")
    if len(words) > size and (is_number(words[size].split("/")[0]) or words[size] == "-"):
        notes.add(
            "extra-entries",
            "More entries than columns",
            str(line),
            "The rest is taken as a comment, as in Combine",
        )
    entries = {
        column: Entry(kind, effect, name, line)
        for column, word in zip(columns, words, strict=False)
        if word != "-" and (effect := read_effect(line, kind, word)) is not None
    }
    return Systematic(combine_name(name), kind, entries, line, arguments)


def _arguments(name: str, line: Line) -> tuple[float, ...]:
    """The numbers between the type and the entries."""
    match line.words[1:]:
        case "gmN", word, *_:
            if line.whole(word) < 0:
                raise line.error(f"the count of gmN {name!r} is negative")
            return (line.events(word),)
        case "unif", low, high, *_:
            if line.real(low) >= line.real(high):
                raise line.error(f"the range of unif {name!r}, from {low} to {high}, is empty")
            return line.real(low), line.real(high)
        case ("unif", *_):
            raise line.error("write 'NAME unif LOW HIGH', and then the entries")
    return ()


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
