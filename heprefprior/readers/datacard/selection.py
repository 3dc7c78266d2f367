"""What a `nuisance edit` line asks for, and which columns and names it selects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from heprefprior._checks import closest
from heprefprior._notes import Notes
from heprefprior.readers.datacard.card import Card, Column, Line, combine_name
from heprefprior.readers.datacard.patterns import matching, matching_in_combine

_FORMS = {
    "add": ("PROCESS CHANNEL NAME TYPE VALUE", "addq overwrite"),
    "changepdf": ("NAME TYPE", ""),
    "drop": ("PROCESS CHANNEL NAME", ""),
    "flip": ("PROCESS CHANNEL NAME", "p2n n2p"),
    "freeze": ("NAME", ""),
    "merge": ("PROCESS CHANNEL NAME NAME", ""),
    "rename": ("PROCESS CHANNEL NAME NAME", ""),
    "split": ("PROCESS CHANNEL NAME NAME NAME VALUE VALUE", ""),
}
"""The arguments of each command, and its options besides `ifexists`."""
_LABEL = "card"
"""Stands for the label that combineCards.py puts before a card's channels."""


@dataclass(frozen=True, eq=False)
class Edit:
    line: Line
    command: str
    place: tuple[str, ...]
    """The patterns of the process and the channel; empty if it acts on whole parameters."""
    names: tuple[str, ...]
    values: tuple[str, ...]
    options: frozenset[str]
    channels: Mapping[str, str] | None = None
    """If cards are combined: the merged name of each channel of this edit's own card."""

    def differs(self, notes: Notes, how: str) -> None:
        """Warn that the line is read as it is meant, which Combine does not do."""
        problem = "An edit that Combine reads otherwise"
        notes.add("edit-differs", problem, str(self.line), f"It is applied as written; {how}")

    def columns(self, card: Card, notes: Notes) -> list[Column]:
        """The columns that it selects, among those of its own card."""
        if not self.place:
            return card.columns
        process, channel = self.place
        merged = self.channels or {name: name for name in card.origins}
        own = {new: old for old, new in merged.items()}
        columns = [column for column in card.columns if column.channel in own]
        names = dict.fromkeys(column.process for column in columns)
        processes = matching(self.line, process, names)
        # In a channel's pattern, Combine takes + for itself.
        channels = matching(self.line, channel.replace("+", r"\+"), merged)
        channels = channels or matching(self.line, channel, merged)
        if (processes, channels) != self._in_combine(names, merged):
            self.differs(
                notes,
                "Combine selects other columns, because it stops at the first alternative that "
                "fits the start of a name, and puts a card's label before the channel",
            )
        return [c for c in columns if c.process in processes and own[c.channel] in channels]

    def _in_combine(
        self, processes: Collection[str], channels: Collection[str]
    ) -> tuple[set[str], set[str]]:
        process, channel = self.place
        labelled = {name: name for name in channels}
        if self.channels is not None:
            process = f"({'|'.join(processes)})" if process == "*" else process
            if len(channels) == 1:
                labelled = dict.fromkeys([_LABEL], *channels)
                channel = _LABEL + channel * (channel != "*")
            else:
                labelled = {f"{_LABEL}_{name}": name for name in channels}
                channel = f"{_LABEL}_" + (f"({'|'.join(channels)})" if channel == "*" else channel)

        def found(pattern: str, names: Collection[str]) -> set[str]:
            return set(names) if pattern == "*" else matching_in_combine(self.line, pattern, names)

        selected = found(channel.replace("+", r"\+"), labelled)
        return found(process, processes), {labelled[name] for name in selected}

    def named(self, card: Card, pattern: str, names: Collection[str], notes: Notes) -> set[str]:
        """The parameters that a pattern selects, by Combine's name or by the card's."""
        written = {old: new for old, new in card.respelled.items() if new in names}
        found = matching(self.line, pattern, names)
        found |= {written[name] for name in matching(self.line, pattern, written)}
        anchored = f"^{pattern}$" if self.command == "freeze" else pattern
        if found != matching_in_combine(self.line, anchored, names):
            self.differs(
                notes,
                "Combine selects other parameters, because it stops at the first alternative "
                "that fits the start of a name, and knows 2016_jes only as theta2016_jes",
            )
        return found

    def name(self, card: Card, written: str, notes: Notes) -> str:
        """The parameter that a plain name stands for."""
        if written in card.respelled:
            self.differs(notes, "Combine puts 'theta' before a leading digit, but not in an edit")
            return combine_name(written)
        return written


def read_edit(line: Line) -> Edit:
    command, *words = line.words[2:] or ("",)
    if command not in _FORMS:
        raise line.error(f"'nuisance edit {command}' is not known. {closest(command, _FORMS)}")
    form, allowed = (text.split() for text in _FORMS[command])
    allowed.append("ifexists")
    options = set()
    while words and words[-1] in allowed:
        options.add(words.pop())
    roles = form[2:] if command == "rename" and len(words) == 2 else form
    if len(words) != len(roles):
        usage = " ".join([*form, *(f"[{option}]" for option in allowed)])
        raise line.error(f"write 'nuisance edit {command} {usage}'")
    start = 2 * ("PROCESS" in roles)
    end = start + roles.count("NAME")
    place, names, values = map(tuple, (words[:start], words[start:end], words[end:]))
    return Edit(line, command, place, names, values, frozenset(options))
