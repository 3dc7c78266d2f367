"""The lines of a datacard that have one entry per column."""

from heprefprior._notes import Notes
from heprefprior.readers.datacard.card import Card, Effect, Line, Systematic, is_number

SHAPE_KINDS = ("shape", "shape?", "shapeN", "shapeN?")
KINDS = {
    **{kind: kind for kind in ("lnN", "lnU", "gmN", "gmM", *SHAPE_KINDS)},
    # These name Combine's present implementations of the same interpolations.
    "shape2": "shape",
    "shape2?": "shape?",
    "shapeN2": "shapeN",
    "shapeN2?": "shapeN?",
}


def read_systematic(card: Card, name: str, line: Line, notes: Notes) -> Systematic:
    kind, entries = KINDS[line.words[1]], line.words[2:]
    count = 0
    if kind == "gmN" and entries:
        count, entries = line.whole(entries[0]), entries[1:]
        if count < 0:
            raise line.error(f"the count of gmN {name!r} is negative")
    size = len(card.rates)
    if len(entries) < size:
        raise line.error(f"{name!r} has {len(entries)} entries for {size} columns")
    if len(entries) > size and (is_number(entries[size].split("/")[0]) or entries[size] == "-"):
        notes.add(
            "extra-entries",
            "More entries than columns",
            str(line),
            "The rest is taken as a comment, as in Combine",
        )
    effects = {
        column: effect
        for column, word in zip(card.rates, entries, strict=False)
        if word != "-" and (effect := read_effect(line, kind, word)) is not None
    }
    if kind == "gmM" and len(set(effects.values())) > 1:
        raise line.error(f"gmM {name!r} must have the same width in all of its columns")
    return Systematic(name, kind, effects, line, name, count)


def read_effect(line: Line, kind: str, word: str) -> Effect | None:
    """One entry; None if it does nothing."""
    if not word.strip("-"):
        return None
    if "/" in word:
        if kind not in ("lnN", "lnU") and not kind.endswith("?"):
            raise line.error(f"{word!r}: only lnN, lnU and shape? take down/up")
        down, up = map(line.real, word.split("/", 1))
        if min(down, up) <= 0:
            raise line.error(f"{word!r}: both factors must be positive")
        return down, up
    value = line.real(word)
    if value < 0:
        raise line.error(f"{word!r}: an entry of {kind} cannot be negative")
    return None if value == 0 or (value == 1 and kind in ("lnN", "lnU")) else value
