"""`nuisance edit` lines, which change the lines above them."""

import fnmatch
import re
from collections.abc import Callable
from dataclasses import replace

from heprefprior.readers.datacard.card import Card, Column, Line, Systematic
from heprefprior.readers.datacard.systematics import KINDS, read_effect

_USAGE = {
    "add": "PROCESS CHANNEL NAME TYPE VALUE [overwrite]",
    "drop": "PROCESS CHANNEL NAME [ifexists]",
    "freeze": "NAME [ifexists]",
    "rename": "[PROCESS CHANNEL] OLD NEW [ifexists]",
}
_SIMPLE_PATTERN = re.compile(r"(?:[\w-]|\.[*+]?)+")


def edit(card: Card, name: str, line: Line) -> None:
    command = line.words[2] if len(line.words) > 2 else ""
    if command not in _USAGE:
        raise line.error(f"'nuisance edit {command}' is not supported, only {', '.join(_USAGE)}")
    option = line.words[-1] == ("overwrite" if command == "add" else "ifexists")
    match command, line.words[3 : len(line.words) - option]:
        case "add", (process, channel, name, kind, value):
            found = _add(card, line, _columns(card, line, process, channel), name, kind, value)
        case "drop", (process, channel, pattern):
            found = _drop(card, _columns(card, line, process, channel), _matcher(line, pattern))
        case "freeze", (pattern,):
            names = [s.name for s in card.systematics] + [name for name, _, _ in card.definitions]
            frozen = set(filter(_matcher(line, pattern), names))
            card.frozen |= frozen
            found = bool(frozen)
        case "rename", (old, new):
            found = _rename(card, line, set(card.rates), old, new)
        case "rename", (process, channel, old, new):
            found = _rename(card, line, _columns(card, line, process, channel), old, new)
        case _:
            raise line.error(f"only 'nuisance edit {command} {_USAGE[command]}' is supported")
    if not found and line.words[-1] != "ifexists":
        raise line.error(f"'nuisance edit {command}' matches nothing above it")


def _matcher(line: Line, pattern: str) -> Callable[[str], bool]:
    """Combine takes any regular expression. One from a file could run for ever, so these are
    limited to what a glob can say."""
    text = pattern.removeprefix("^").removesuffix("$")
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    options = [".*"] if text == "*" else text.split("|")
    if not all(_SIMPLE_PATTERN.fullmatch(option) for option in options):
        raise line.error(
            f"the pattern {pattern!r} is not supported; use names with '.', '.*' and '|'"
        )
    globs = [option.replace(".*", "*").replace(".+", "?*").replace(".", "?") for option in options]
    return lambda name: any(fnmatch.fnmatchcase(name, glob) for glob in globs)


def _columns(card: Card, line: Line, process: str, channel: str) -> set[Column]:
    is_process, is_channel = _matcher(line, process), _matcher(line, channel)
    return {c for c in card.rates if is_process(c.process) and is_channel(c.channel)}


def _add(card: Card, line: Line, columns: set[Column], name: str, kind: str, value: str) -> bool:
    if kind not in KINDS or kind.startswith("gm"):
        raise line.error(f"'nuisance edit add' of type {kind!r} is not supported")
    effect = read_effect(line, KINDS[kind], value)
    if effect is not None:
        taken = any(s.name == name and columns & s.effects.keys() for s in card.systematics)
        if taken and line.words[-1] != "overwrite":
            raise line.error(f"{name!r} has an entry there already; add 'overwrite' to replace it")
        _drop(card, columns, lambda other: other == name)
        effects = {column: effect for column in card.rates if column in columns}
        card.systematics.append(Systematic(name, KINDS[kind], effects, line, name))
    return bool(columns)


def _drop(card: Card, columns: set[Column], is_named: Callable[[str], bool]) -> bool:
    named = [systematic for systematic in card.systematics if is_named(systematic.name)]
    for systematic in named:
        systematic.effects = {c: e for c, e in systematic.effects.items() if c not in columns}
    return bool(named and columns)


def _rename(card: Card, line: Line, columns: set[Column], old: str, new: str) -> bool:
    if any(name == old for name, _, _ in card.definitions):
        raise line.error(f"renaming {old!r}, a param, rateParam or extArg, is not supported")
    moved = [
        replace(s, name=new, effects={c: e for c, e in s.effects.items() if c in columns})
        for s in card.systematics
        if s.name == old
    ]
    found = _drop(card, columns, lambda name: name == old)
    # Without the emptied lines, renaming to and fro cannot multiply the lines.
    card.systematics = [s for s in card.systematics if s.effects or s.name != old]
    card.systematics += [s for s in moved if s.effects] or moved[:1]
    return found
