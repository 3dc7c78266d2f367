"""Warnings: typed values that read as text, and the ways in which they are grouped and issued."""

import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, Self

import numpy as np

from heprefprior._checks import first_few, listed
from heprefprior._types import Mask
from heprefprior.errors import HepRefPriorWarning, InputError

NOT_CONVERGED = "not-converged"
"""The kind of warning that makes a result's `converged` false."""
OTHER = "other"
"""The kind of a warning of which only the text is known."""

_PLACES_SHOWN = 10
_RUNS_SHOWN = 10
_TEMPLATES_SHOWN = 6
_PACKAGE = str(Path(__file__).parent)
# A field has no width, so that a warning from a file cannot ask for a text of any length.
_FIELD = re.compile(r"\{(\w+)(?::(\+?,?(?:\.\d\d?)?[defg%]?))?\}")


class Note(str):
    """A warning. It is the text "prefix: problem: places. treatment.", and keeps its parts.

    Args:
        kind: a short slug, which programs may rely on.
        problem: what is wrong. Without places and a treatment, it is the whole text.
        places: where it is wrong. The text lists ten at most, and counts the rest.
        treatment: what was done about it, or what the user can do, without the full stop.
        numbers: the sizes involved, by name. They fill fields such as `{error:.2g}` in the
            problem and the treatment. Other braces are left as they are.
        prefixes: what part of a result the warning belongs to, outermost first.

    Example:
        >>> from heprefprior._notes import Note
        >>> note = Note("large-error", "An error of {error:.1%}", ["bin 3"], "Rebin",
        ...             numbers={"error": 0.123})
        >>> note.prefixed("method1")
        'method1: An error of 12.3%: bin 3. Rebin.'
    """

    kind: str
    problem: str
    places: tuple[str, ...]
    treatment: str
    numbers: dict[str, float]
    prefixes: tuple[str, ...]

    def __new__(
        cls,
        kind: str,
        problem: str,
        places: Iterable[str] = (),
        treatment: str = "",
        numbers: Mapping[str, float] | None = None,
        prefixes: Iterable[str] = (),
    ) -> Self:
        places, prefixes = tuple(places), tuple(prefixes)
        numbers = {
            name: int(value) if isinstance(value, int | np.integer) else float(value)
            for name, value in (numbers or {}).items()
        }
        text = _filled(problem, numbers)
        if places:
            text += f": {first_few(places, _PLACES_SHOWN, '; ', last='; ')}"
        if places or treatment:
            text += f". {_filled(treatment, numbers)}." if treatment else "."
        note = super().__new__(cls, ": ".join((*prefixes, text)))
        note.kind, note.problem, note.places = kind, problem, places
        note.treatment, note.numbers, note.prefixes = treatment, numbers, prefixes
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._parts(), self.prefixes)

    def _parts(self) -> tuple[str, str, tuple[str, ...], str, dict[str, float]]:
        return self.kind, self.problem, self.places, self.treatment, self.numbers

    def prefixed(self, prefix: str) -> "Note":
        """The same warning after "prefix: ", such as the name of a method."""
        return Note(*self._parts(), (prefix, *self.prefixes))

    def unprefixed(self) -> "Note":
        """The same warning without its prefixes."""
        return Note(*self._parts())


def _filled(text: str, numbers: Mapping[str, float]) -> str:
    def value(field: re.Match[str]) -> str:
        return format(numbers[field[1]], field[2] or "") if field[1] in numbers else field[0]

    return _FIELD.sub(value, text)


def as_note(warning: str) -> Note:
    """The warning with its parts; plain text has the kind "other"."""
    return warning if isinstance(warning, Note) else Note(OTHER, warning)


def all_converged(warnings: Iterable[str]) -> bool:
    """Whether none of the warnings is about a run that did not converge."""
    return all(as_note(warning).kind != NOT_CONVERGED for warning in warnings)


class Notes:
    """Collects what was wrong, where, and what was done about it."""

    def __init__(self) -> None:
        self._places: dict[tuple[str, str, str], dict[str, dict[str, float]]] = {}

    def add(self, kind: str, problem: str, place: str, treatment: str, **numbers: float) -> None:
        """Record one occurrence. Those that differ only in place and numbers make one warning."""
        self._places.setdefault((kind, problem, treatment), {})[place] = numbers

    def messages(self) -> tuple[Note, ...]:
        """The warnings, each with all of its places, and its numbers summed over them."""
        messages = []
        for (kind, problem, treatment), places in self._places.items():
            totals: dict[str, float] = {}
            for numbers in places.values():
                totals |= {name: totals.get(name, 0) + value for name, value in numbers.items()}
            messages.append(Note(kind, problem, places, treatment, totals))
        return tuple(messages)


class NotesByName:
    """Collects places by the name of a systematic, say, so that no name crowds out the others.

    Args:
        texts: The problem and the treatment of each kind of warning.
    """

    def __init__(self, texts: Mapping[str, tuple[str, str]]) -> None:
        self._texts = texts
        self._places: dict[str, dict[str, list[str]]] = {}

    def add(self, kind: str, name: str, where: str) -> None:
        """Record that the thing with this name has a problem in one template."""
        self._places.setdefault(kind, {}).setdefault(name, []).append(where)

    def add_to(self, notes: Notes) -> None:
        """Make one place of each name, which lists its share of the templates."""
        for kind, by_name in self._places.items():
            problem, treatment = self._texts[kind]
            shown = max(1, _TEMPLATES_SHOWN // len(by_name))
            for name, places in by_name.items():
                where = f"{name!r} in {first_few(places, shown, ' and ')}"
                notes.add(kind, problem, where, treatment, templates=len(places))


def merged_warnings(parts: Sequence[tuple[str, Iterable[str]]]) -> tuple[str, ...]:
    """Each warning once, after the names of the parts that have it unless all do."""
    names: dict[str, list[str]] = {}
    for name, own in parts:
        for text in dict.fromkeys(own):
            names.setdefault(text, []).append(name)
    return tuple(
        text if len(having) == len(parts) else as_note(text).prefixed(f"For {listed(having)}")
        for text, having in names.items()
    )


def place(channel: str, sample: str | None = None, bins: Mask | None = None) -> str:
    """Name a place in a model, with bins counted from 1 as in ROOT."""
    parts = [f"channel {channel!r}"]
    if sample is not None:
        parts.append(f"sample {sample!r}")
    if bins is not None:
        parts.append(_bin_ranges(bins))
    return ", ".join(parts)


def _bin_ranges(bins: Mask) -> str:
    numbers = np.flatnonzero(bins) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = [str(run[0]) if run.size == 1 else f"{run[0]}-{run[-1]}" for run in runs[:_RUNS_SHOWN]]
    more = f" and others, {numbers.size} in all" if len(runs) > _RUNS_SHOWN else ""
    return f"bin{'s' if numbers.size > 1 else ''} {', '.join(texts)}{more}"


def report(messages: Iterable[str], *, strict: bool = False) -> None:
    """Issue each message as a warning at the user's call, or, if `strict`, all as one error."""
    messages = list(messages)
    if strict and messages:
        raise InputError("warnings are errors in strict mode:\n" + "\n".join(messages))
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, HepRefPriorWarning, stacklevel=level)
