"""What a `nuisance edit` line asks for, and which columns and names it selects.

Its patterns are regular expressions. `re` has no time limit, so one that could take too long to
match is refused beforehand.
"""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from heprefprior._checks import closest
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.datacard.card import Card, Column, Line, combine_name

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

MAX_WAYS = 10**8
"""In which a pattern may be tried on one name. `(a+)+b` has enough of them to run for years."""

_TOKEN = re.compile(
    r"""\\. | \[ \^? \]? (?: \\. | [^\]\\] )* \]
      | (?P<open> \( (?: \? (?: [:=!>] | <[=!] | P<\w+> | i:? ) | (?!\?) ) )
      | (?P<unknown> \(\? )
      | (?P<repeat> [*+?] | \{ (?P<least>\d*) (?P<comma>,?) (?P<most>\d*) \} ) [?+]?
      | .""",
    re.VERBOSE,
)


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
            return set(names) if pattern == "*" else _matching_in_combine(self.line, pattern, names)

        selected = found(channel.replace("+", r"\+"), labelled)
        return found(process, processes), {labelled[name] for name in selected}

    def named(self, card: Card, pattern: str, names: Collection[str], notes: Notes) -> set[str]:
        """The parameters that a pattern selects, by Combine's name or by the card's."""
        written = {old: new for old, new in card.respelled.items() if new in names}
        found = matching(self.line, pattern, names)
        found |= {written[name] for name in matching(self.line, pattern, written)}
        anchored = f"^{pattern}$" if self.command == "freeze" else pattern
        if found != _matching_in_combine(self.line, anchored, names):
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


def matching(line: Line, pattern: str, names: Collection[str]) -> set[str]:
    """The names that match as a whole. A name such as W+jets also stands for itself."""
    if pattern == "*":
        return set(names)
    own = {pattern} if pattern in names else set()
    if re.escape(pattern) == pattern:
        return own
    try:
        return own.union(filter(_compiled(line, pattern, names).fullmatch, names))
    except InputError:
        if not own:
            raise
        return own


def _matching_in_combine(line: Line, pattern: str, names: Collection[str]) -> set[str]:
    """Combine keeps a name only if the first match is the whole of it, so that `tt|ttW` misses
    ttW."""
    if re.escape(pattern) == pattern:
        return {pattern} if pattern in names else set()
    try:
        match = _compiled(line, pattern, names).match
    except InputError:
        return set()
    return {name for name in names if (found := match(name)) and found.end() == len(name)}


def _compiled(line: Line, pattern: str, names: Collection[str]) -> re.Pattern[str]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about what a later Python may change
            compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError, ValueError) as error:
        raise line.error(
            f"{pattern!r} is not a regular expression ({error}). For any text, write '.*'"
        ) from None
    if _ways(line, pattern, max(map(len, names), default=0)) > MAX_WAYS:
        raise line.error(
            f"the pattern {pattern!r} could take too long to match. Write it with fewer "
            "repetitions, and with none inside another"
        )
    return compiled


def _ways(line: Line, pattern: str, length: int) -> int:
    """A bound on the ways to try a valid pattern on a name of this length, capped past the limit.

    Those of alternatives add up, and those of consecutive items multiply.
    """
    outer: list[tuple[int, int]] = []
    alternatives, before, last = 0, 1, 1
    for token in _TOKEN.finditer(pattern):
        if token["unknown"]:
            raise line.error(f"{pattern!r}: groups that start as this '(?' are not supported")
        if token["open"]:
            outer.append((alternatives, before * last))
            alternatives, before, last = 0, 1, 1
        elif token[0] == ")":
            last = alternatives + before * last
            alternatives, before = outer.pop()
        elif token[0] == "|":
            alternatives, before, last = alternatives + before * last, 1, 1
        elif token["repeat"]:
            times = _most_repeats(token, length)
            last = (times + 1) * last ** min(times, MAX_WAYS.bit_length())
        else:
            before, last = before * last, 1
        if alternatives + before * last > MAX_WAYS:
            return MAX_WAYS + 1
    return alternatives + before * last


def _most_repeats(token: re.Match[str], length: int) -> int:
    if token["repeat"] == "?":
        return 1
    least = int(token["least"] or 0)
    if token["most"]:
        return int(token["most"])
    return least if token["least"] and not token["comma"] else least + length
