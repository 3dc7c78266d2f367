"""What each `nuisance edit` does to a card."""

import math
from dataclasses import replace

from heprefprior._notes import Notes, place
from heprefprior.readers.datacard.card import (
    KINDS,
    LINEAR_KINDS,
    LOGARITHMIC_KINDS,
    SHAPE_KINDS,
    Card,
    Column,
    Effect,
    Entry,
    Systematic,
    common_kind,
    down_and_up,
    read_effect,
)
from heprefprior.readers.datacard.selection import Edit, matching

_LARGEST_EXPONENT = 700


def apply_edit(card: Card, edit: Edit, notes: Notes, *, repeated: bool = False) -> None:
    """Change the card. If the edit is `repeated` from another card, it may find nothing to do."""
    editor = _Editor(card, edit, notes)
    if getattr(editor, edit.command)() or repeated or "ifexists" in edit.options:
        return
    # combineCards.py adds 'ifexists' to an edit with a '*'.
    tolerated = edit.channels is not None and "*" in edit.place
    if edit.command == "rename":
        tolerated = tolerated and not edit.columns(card, notes)
    else:
        tolerated = tolerated or edit.command in ("add", "changepdf") or edit.place[1:] == ("*",)
    if not tolerated:
        where = "above it" if edit.channels is None else "in these cards"
        raise edit.line.error(f"'nuisance edit {edit.command}' matches nothing {where}")
    editor.note("unused-line", "A line that matches nothing", "It has no effect")


class _Editor:
    """One edit at work. Each command is a method, which returns whether it found anything."""

    def __init__(self, card: Card, edit: Edit, notes: Notes) -> None:
        self._card, self._edit, self._notes, self._line = card, edit, notes, edit.line
        self._columns = edit.columns(card, notes)

    def note(self, kind: str, problem: str, treatment: str) -> None:
        self._notes.add(kind, problem, str(self._line), f"{treatment}, as in Combine")

    def _differs(self, how: str) -> None:
        self._edit.differs(self._notes, how)

    def _name(self, position: int) -> str:
        return self._edit.name(self._card, self._edit.names[position], self._notes)

    def _matched(self, position: int, kinds: tuple[str, ...] = KINDS) -> list[Systematic]:
        """The lines that one of the edit's patterns selects, which must be of these types."""
        card, edit = self._card, self._edit
        names = {systematic.name for systematic in card.systematics}
        names = edit.named(card, edit.names[position], names, self._notes)
        found = [systematic for systematic in card.systematics if systematic.name in names]
        for systematic in found:
            if any(entry.kind not in kinds for entry in self._selected(systematic).values()):
                raise self._line.error(
                    f"'nuisance edit {edit.command}' of {systematic.name!r}, a {systematic.kind}, "
                    f"is not supported; it takes {', '.join(kinds)}"
                )
        return found

    def _selected(self, systematic: Systematic) -> dict[Column, Entry]:
        return {c: systematic.entries[c] for c in self._columns if c in systematic.entries}

    def _taken(self, systematic: Systematic) -> dict[Column, Entry]:
        """Remove the selected entries from a line."""
        return {column: systematic.entries.pop(column) for column in self._selected(systematic)}

    def _target(self, name: str, kind: str) -> Systematic:
        """The line that takes new entries of this name."""
        lines = [s for s in self._card.systematics if s.name == name and (s.entries or s.listed)]
        if not lines:
            lines.append(Systematic(name, kind, {}, self._line, listed=False))
            self._card.systematics += lines
        target = lines[-1]
        common = common_kind(target.kind, kind)
        if common is None:
            raise self._line.error(f"{name!r} is a {target.kind} in {target.line}, not a {kind}")
        target.kind = common
        return target

    def add(self) -> bool:
        (kind, value), options = self._edit.values, self._edit.options
        if kind not in KINDS or kind in ("gmN", "unif"):
            raise self._line.error(f"'nuisance edit add' of type {kind!r} is not supported")
        effect = read_effect(self._line, kind, value)
        target = self._target(self._name(0), kind)
        present = self._selected(target)
        erased = effect is None and options - {"ifexists"} == {"overwrite"} and self._taken(target)
        if effect == 1 or erased:
            self._differs("Combine skips an added value of 0 or 1, even for a shape")
        if effect is None:
            return bool(self._columns)
        for column in self._columns:
            entry = Entry(kind, effect, self._edit.names[0], self._line)
            if (old := present.get(column)) is not None:
                entry = entry._replace(template=old.template)
                if "addq" in options:
                    entry = self._in_quadrature(old, entry, column)
                elif "overwrite" not in options and old.effect != 1:
                    raise self._line.error(
                        f"{target.name!r} has an entry for {place(*column)} already; add "
                        "'overwrite' to replace it, or 'addq' to add in quadrature"
                    )
            target.entries[column] = entry
        return bool(self._columns)

    def _in_quadrature(self, old: Entry, new: Entry, column: Column) -> Entry:
        """The logarithms of the two factors add in quadrature, on each side."""
        if not {old.kind, new.kind} <= set(LOGARITHMIC_KINDS):
            raise self._line.error("only entries of lnN and lnU can be added in quadrature")
        sides = []
        for factors in zip(down_and_up(old.effect), down_and_up(new.effect), strict=True):
            first, second = map(math.log, factors)
            if first * second < 0:
                raise self._line.error(
                    f"the entries for {place(*column)} go in opposite directions, so they cannot "
                    "be added in quadrature"
                )
            if first == 0 and second > 0:
                self._differs("Combine inverts a factor that is added in quadrature to 1")
            sides.append(self._exp(math.copysign(math.hypot(first, second), first + second)))
        down, up = sides
        symmetric = not (isinstance(old.effect, tuple) or isinstance(new.effect, tuple))
        return new._replace(effect=up if symmetric else (down, up))

    def _exp(self, exponent: float) -> float:
        if not abs(exponent) < _LARGEST_EXPONENT:
            raise self._line.error("it makes a factor that is too large or too small")
        return math.exp(exponent)

    def drop(self) -> bool:
        found = self._matched(0)
        for systematic in found:
            self._taken(systematic)
        return bool(found and self._columns)

    def merge(self) -> bool:
        name, found = self._name(0), self._matched(1, LOGARITHMIC_KINDS)
        if matching(self._line, self._edit.names[1], [name]):
            self._differs("Combine merges a parameter into itself, which removes it")
        for source in (source for source in found if source.name != name):
            for column, entry in self._taken(source).items():
                entries = self._target(name, source.kind).entries
                old, new = entries.get(column), entry._replace(template=name)
                entries[column] = new if old is None else self._in_quadrature(old, new, column)
        return bool(found and self._columns)

    def split(self) -> bool:
        found = self._matched(0, (*LOGARITHMIC_KINDS, "trG"))
        taken = [(s.kind, *item) for s in found for item in self._taken(s).items()]
        for position, value in enumerate(self._edit.values, 1):
            name = self._name(position)
            if any(source.name == name for source in found):
                self._differs("Combine removes a part that keeps the name of what is split")
            for kind, column, old in taken:
                if (effect := read_effect(self._line, old.kind, value)) is not None:
                    entry = Entry(old.kind, effect, name, self._line)
                    self._target(name, kind).entries[column] = entry
        return bool(found and self._columns)

    def flip(self) -> bool:
        if not self._edit.options & {"p2n", "n2p"}:
            raise self._line.error("'nuisance edit flip' needs the option p2n, n2p or both")
        found = self._matched(0, ("lnN",))
        for systematic in found:
            for column, entry in self._selected(systematic).items():
                down, up = down_and_up(entry.effect)
                if down != 1 and ("p2n" if down < 1 else "n2p") in self._edit.options:
                    inverse = (1 / down, 1 / up) if isinstance(entry.effect, tuple) else down
                    systematic.entries[column] = entry._replace(effect=inverse)
        return bool(found and self._columns)

    def changepdf(self) -> bool:
        (kind,), found = self._edit.values, self._matched(0)
        families = (SHAPE_KINDS, (*LOGARITHMIC_KINDS, *LINEAR_KINDS))
        for systematic in (s for s in found if s.kind != kind):
            if kind == "unif" or not any({kind, systematic.kind} <= set(f) for f in families):
                raise self._line.error(
                    f"{systematic.name!r} cannot be changed from {systematic.kind} to {kind}"
                )
            systematic.entries = {c: self._as_kind(e, kind) for c, e in systematic.entries.items()}
            systematic.kind, systematic.arguments = kind, ()
        return bool(found)

    def _as_kind(self, entry: Entry, kind: str) -> Entry:
        effect: Effect = entry.effect
        if entry.kind == "lnN" and kind in SHAPE_KINDS:
            if not kind.endswith("?"):
                self._differs("Combine turns another card's lnN of that name into a shape too")
            return entry
        if (entry.kind in LINEAR_KINDS) != (kind in LINEAR_KINDS):
            if isinstance(effect, tuple):
                raise self._line.error(f"a {kind} cannot take the down/up of {entry.line}")
            if effect == 1:
                self._differs("Combine drops an entry of 1 when it changes the type")
            effect = math.log(effect) if kind in LINEAR_KINDS else self._exp(effect)
        return entry._replace(kind=kind, effect=effect)

    def freeze(self) -> bool:
        card, edit = self._card, self._edit
        free = {*card.flat, *card.external, *(d.name for d in card.rate_parameters())}
        constrained = {s.name for s in card.systematics} | {d.name for d in card.constraints}
        found = edit.named(card, edit.names[0], free | constrained, self._notes)
        if found & free and found - free:
            self.note(
                "partly-frozen",
                "A pattern to freeze that matches both free and constrained parameters",
                "Only the free ones are frozen",
            )
        card.frozen |= found & free or found
        return bool(found)

    def rename(self) -> bool:
        card, old, new = self._card, self._name(0), self._name(1)
        lines = [systematic for systematic in card.systematics if systematic.name == old]
        is_param = any(definition.name == old for definition in card.constraints)
        if not (lines or is_param):
            if old in card.external or any(d.name == old for d in card.rate_parameters()):
                raise self._line.error(
                    f"renaming {old!r}, a rateParam or extArg without a 'param' line, is not "
                    "supported, nor is it in Combine"
                )
            return False
        entries = (entry for line in lines for entry in self._selected(line).values())
        if any(e.kind in SHAPE_KINDS and old not in e.templates for e in entries):
            self._differs("after a second renaming, Combine seeks templates by the first new name")
        if any(not line.listed and self._selected(line) for line in lines):
            self._differs("Combine does not rename what an edit has added")
        if not self._edit.place:
            shapes = [s for s in card.systematics if s.kind in SHAPE_KINDS]
            moved = {column for s in lines for column in s.entries}
            if any(s.name == new != old and moved & s.entries.keys() for s in shapes):
                self._differs("Combine takes the same templates for two lines of one name")
            card.rename(old, new, factors=is_param)
            return True
        if is_param:
            self.note("unused-line", "Renaming a param in some columns", "The param keeps its name")
        for source in lines:
            if old != new and (source.listed or source.entries):
                self._move(source, new)
        if old == new:
            self._differs("Combine may lose an entry that is renamed to its own name")
        return bool(self._columns)

    def _move(self, source: Systematic, name: str) -> None:
        """Give the selected entries to a line of another name."""
        lines = self._card.systematics
        targets = [s for s in lines if (s.name, s.kind) == (name, source.kind) and s.listed]
        if not targets:
            targets.append(replace(source, name=name, entries={}, listed=True))
            lines += targets
        if self._taken(targets[-1]):
            self.note(
                "overwritten-entries",
                "A renaming onto a parameter that has entries in those columns",
                "They are overwritten, also where the renamed line has '-'",
            )
        targets[-1].entries |= self._taken(source)
        source.listed = source.listed and bool(source.entries)
