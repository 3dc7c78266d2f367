"""Building blocks for a file format: each turns one kind of value into JSON, and checks it back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

# JSON has no numbers for these.
_SPECIAL = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}


class FormatError(Exception):
    """What is wrong with a document, and where."""


class Codec(Protocol):
    def encode(self, value: Any) -> Any: ...

    def decode(self, data: Any, where: str) -> Any: ...


def require(condition: object, where: str, wanted: str) -> None:
    if not condition:
        raise FormatError(f"{where} must be {wanted}")


@dataclass(frozen=True)
class Plain:
    """A text, a whole number or a truth value; with `choices`, one of them."""

    kind: type
    choices: tuple[str, ...] = ()

    def encode(self, value: Any) -> Any:
        return self.kind(value)

    def decode(self, data: Any, where: str) -> Any:
        require(type(data) is self.kind, where, f"of type {self.kind.__name__}")
        require(not self.choices or data in self.choices, where, f"one of {self.choices}")
        return data


class Number:
    def encode(self, value: Any) -> float | str:
        if math.isfinite(value):
            return float(value)
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"

    def decode(self, data: Any, where: str) -> float:
        if isinstance(data, str) and data in _SPECIAL:
            return _SPECIAL[data]
        require(type(data) is float or (type(data) is int and abs(data) < 1e308), where, "a number")
        return float(data)


class NumberOrText:
    """A finite number, or a text."""

    def encode(self, value: Any) -> float | str:
        return value if isinstance(value, str) else float(value)

    def decode(self, data: Any, where: str) -> float | str:
        return data if isinstance(data, str) else Number().decode(data, where)


class NamedNumbers:
    """An object of numbers, in which whole ones stay whole."""

    def encode(self, value: Any) -> dict[str, Any]:
        return {name: x if type(x) is int else Number().encode(x) for name, x in value.items()}

    def decode(self, data: Any, where: str) -> dict[str, float]:
        require(isinstance(data, dict), where, "an object")
        checked = {name: Number().decode(x, f"{where}.{name}") for name, x in data.items()}
        return checked | {name: x for name, x in data.items() if type(x) is int}


@dataclass(frozen=True)
class Numbers:
    """An array, as nested lists."""

    dimensions: int = 1

    def encode(self, value: Any) -> Any:
        array = np.asarray(value, dtype=np.float64)
        if np.isfinite(array).all():
            return array.tolist()
        return np.frompyfunc(Number().encode, 1, 1)(array.astype(object)).tolist()

    def decode(self, data: Any, where: str) -> Any:
        wanted = f"an array of numbers in {self.dimensions} dimensions"
        if isinstance(data, np.ndarray) and data.ndim == self.dimensions:  # not from the JSON
            return data.astype(np.float64, copy=False)
        array = np.array(data, dtype=object)
        require(array.ndim == self.dimensions, where, wanted)
        if not set(map(type, array.flat)) <= {float}:
            array = np.frompyfunc(Number().decode, 2, 1)(array, f"each entry of {where}")
        return array.astype(np.float64)


@dataclass(frozen=True)
class Nullable:
    item: Codec

    def encode(self, value: Any) -> Any:
        return None if value is None else self.item.encode(value)

    def decode(self, data: Any, where: str) -> Any:
        return None if data is None else self.item.decode(data, where)


@dataclass(frozen=True)
class Tuple:
    item: Codec
    length: int | None = None

    def encode(self, value: Any) -> list[Any]:
        return [self.item.encode(item) for item in value]

    def decode(self, data: Any, where: str) -> tuple[Any, ...]:
        require(isinstance(data, list), where, "a list")
        require(self.length in (None, len(data)), where, f"a list of {self.length}")
        return tuple(self.item.decode(item, f"{where}[{i}]") for i, item in enumerate(data))


@dataclass(frozen=True)
class Named:
    """A mapping from users' names, as an object in the same order."""

    item: Codec

    def encode(self, value: Any) -> dict[str, Any]:
        return {name: self.item.encode(item) for name, item in value.items()}

    def decode(self, data: Any, where: str) -> dict[str, Any]:
        require(isinstance(data, dict), where, "an object")
        return {name: self.item.decode(item, f"{where}[{name!r}]") for name, item in data.items()}


@dataclass(frozen=True)
class Record:
    """A dataclass, as an object with these keys. A reader ignores any others."""

    kind: Callable[..., Any]
    keys: Mapping[str, Codec]
    fields: Mapping[str, str] = field(default_factory=dict)
    """The name of the field, for each key that differs from it."""
    check: Callable[[Any], str | None] = lambda value: None
    """Says what a decoded value should have been, if its parts do not fit together."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """For optional keys, the value that is not written, and that a missing key stands for."""
    make: Callable[..., Any] | None = None
    """What makes the value from its fields, if `kind` does not."""

    def encode(self, value: Any) -> dict[str, Any]:
        parts = {key: getattr(value, self.fields.get(key, key)) for key in self.keys}
        return {
            key: self.keys[key].encode(part)
            for key, part in parts.items()
            if key not in self.defaults or part != self.defaults[key]
        }

    def decode(self, data: Any, where: str) -> Any:
        require(isinstance(data, dict), where, "an object")
        values = {}
        for key, codec in self.keys.items():
            require(key in data or key in self.defaults, f"{where}.{key}", "present")
            part = codec.decode(data[key], f"{where}.{key}") if key in data else self.defaults[key]
            values[self.fields.get(key, key)] = part
        value = (self.make or self.kind)(**values)
        wanted = self.check(value)
        require(wanted is None, where, str(wanted))
        return value


@dataclass(frozen=True)
class Either:
    """One of two records. The second is told by a key that the first does not have."""

    usual: Record
    other: Record
    key: str

    def encode(self, value: Any) -> dict[str, Any]:
        return (self.other if type(value) is self.other.kind else self.usual).encode(value)

    def decode(self, data: Any, where: str) -> Any:
        other = isinstance(data, dict) and self.key in data
        return (self.other if other else self.usual).decode(data, where)
