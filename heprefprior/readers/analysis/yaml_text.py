"""YAML as plain mappings, lists and text, with the line of every value.

Scalars stay text, and the schema says which are numbers. So `1e-4` is a number where one is
wanted, and a sample called `no`, `4e2` or `010` keeps its name. A value that is left out is empty
text and not null, so that a forgotten `scale:` does not pass for none.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import yaml

from heprefprior.errors import InputError

MAX_CHARACTERS = 4_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000
"""With every alias written out."""

KeyPath: TypeAlias = tuple[str | int, ...]

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("~", "null", "Null", "NULL")
_TAB_WIDTHS = (2, 4, 8)
_INDENTATION = re.compile(r"^[ \t]*(?:-[ \t]+)*", re.MULTILINE)
_QUOTING = "Put text in quotes if it starts with one of * ! & { [ or holds ': ' or ' #'"
# Windows' punctuation, which Latin-1 reads as control characters, and invisible spaces.
_TIDY = {code: bytes([code]).decode("cp1252", "replace") for code in range(0x80, 0xA0)} | {
    ord("\N{NO-BREAK SPACE}"): " ",
    ord("\N{ZERO WIDTH SPACE}"): "",
    ord("\N{ZERO WIDTH NO-BREAK SPACE}"): "",
    ord("\f"): "",
    0x1A: "",
}


@dataclass(frozen=True)
class Document:
    name: str
    content: Any
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def where(self, path: KeyPath) -> str:
        """The file, the line and the keys of a value, or of what holds it."""
        holders = (path[:length] for length in range(len(path), 0, -1))
        line = next((self.lines[holder] for holder in holders if holder in self.lines), None)
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
        parts = (self.name, line and f"line {line}", keys.removeprefix("."))
        return ", ".join(str(part) for part in parts if part)


def parse_yaml(text: str, name: str) -> Document:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{name} is longer than the limit of {MAX_CHARACTERS:,} characters")
    text = text.translate(_TIDY)
    if "\t" not in text:
        return _Composer(text, name).document()
    # YAML has no tabs in indentation. They are accepted if their width leaves no doubt.
    documents, errors = [], []
    for width in _TAB_WIDTHS:
        try:
            documents.append(_Composer(_without_tabs(text, width), name).document())
        except InputError as error:
            errors.append(error)
    if not documents:
        raise errors[0]
    if any(document.content != documents[0].content for document in documents):
        raise InputError(f"{name}: the meaning depends on the width of a tab. Indent with spaces")
    return documents[0]


def _without_tabs(text: str, width: int) -> str:
    return _INDENTATION.sub(lambda found: found[0].expandtabs(width), text).replace("\t", " ")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Composer:
    """Builds values from the parser's events, so that limits apply before the harm is done."""

    def __init__(self, text: str, name: str) -> None:
        self._text, self._name = text, name
        self._events: Iterator[Any] = iter(())
        self._lines: dict[KeyPath, int] = {}
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = self._deepest = 0

    def document(self) -> Document:
        content = None
        try:
            self._events = yaml.parse(self._text, Loader=_LOADER)
            for event in self._events:
                if isinstance(event, yaml.NodeEvent):
                    value = self._value(event, ()) or None
                    if content is not None and value is not None:
                        raise self._error(event, "a second YAML document starts here")
                    content = content if value is None else value
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
            problem = " ".join(filter(None, (error.problem, error.context)))
            if error.context_mark and error.context:
                problem += f" that starts on line {error.context_mark.line + 1}"
            raise InputError(f"{self._name}{line}: not valid YAML: {problem}. {_QUOTING}") from None
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            problem = " ".join(str(error).split())
            raise InputError(f"{self._name}: not valid YAML: {problem}") from None
        return Document(self._name, content, self._lines)

    def _error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._name}, line {_line(event)}: {problem}")

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if self._values > MAX_VALUES:
            raise self._error(event, f"more than {MAX_VALUES:,} values, counting those of aliases")
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels")

    def _value(self, event: Any, path: KeyPath) -> Any:
        self._lines.setdefault(path, _line(event))
        value: Any
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"the alias *{event.anchor} is not defined. {_QUOTING}")
            value, size, height = self._anchors[event.anchor]
            self._count(event, size, len(path) + height)
            return value
        if event.tag is not None:  # this is how `selection: !veto` or `! veto` arrives
            raise self._error(event, f"{event.tag!r} reads as a YAML tag. {_QUOTING}")
        values_before, deepest_before, self._deepest = self._values, self._deepest, 0
        self._count(event, 1, len(path))
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, (*path, k)) for k, item in enumerate(self._items())]
        else:
            value = self._mapping(path)
        if event.anchor is not None:
            size, height = self._values - values_before, self._deepest - len(path)
            self._anchors[event.anchor] = value, size, height
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self._items():
            if not isinstance(key, yaml.ScalarEvent) or key.tag is not None:
                raise self._error(key, f"a key must be plain text. {_QUOTING}")
            if key.value in mapping:
                first = self._lines[*path, key.value]
                raise self._error(
                    key, f"the key {key.value!r} is given twice, first on line {first}"
                )
            self._lines[*path, key.value] = _line(key)
            value = self._value(next(self._events), (*path, key.value))
            if key.value != "<<":
                mapping[key.value] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise self._error(key, "<< merges mappings only")
                merged = other | merged
        return merged | mapping
