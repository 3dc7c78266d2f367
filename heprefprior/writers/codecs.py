"""Values into JSON and back, as their types and the format's `RECORDS` say.

This is not left to pydantic. The arrays, the non-finite numbers, the order of the keys and the
messages would each need code of their own there, which is most of what stands here.
"""

import json
import math
from collections.abc import Container, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np

from heprefprior._notes import Note, as_note
from heprefprior._types import Array
from heprefprior.writers.records import FIELDS, RECORDS, TYPES, Matrix, MismatchError

# JSON has no numbers for these.
_SPECIAL = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}
_DIMENSIONS = {Array: 1, Matrix: 2}


class FormatError(Exception):
    """What is wrong with a document, and where."""


def require(condition: object, where: str, wanted: str) -> None:
    if not condition:
        raise FormatError(f"{where} must be {wanted}")


class Key(NamedTuple):
    name: str
    field: str
    kind: Any
    optional: bool


@cache
def keys_of(kind: Any) -> list[Key]:
    """The keys of the record of this type."""
    record, annotations = RECORDS[kind], get_type_hints(_class_of(kind))
    keys = []
    for word in record.keys.split():
        name, optional = word.rstrip("?"), word.endswith("?")
        field = FIELDS.get(name, name)
        own = record.types.get(name) or TYPES.get(name) or annotations[field]
        if optional and NoneType in get_args(own):  # None is left out, and never written as null
            own = get_args(own)[0]
        keys.append(Key(name, field, own, optional))
    return keys


def _class_of(kind: Any) -> Any:
    return getattr(kind, "__supertype__", kind)


def encode(value: Any, kind: Any) -> Any:
    """A value of the type `kind`, as plain dicts, lists, texts and finite numbers."""
    if kind is float:
        if math.isfinite(value):
            return float(value)
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if kind in (str, int, bool):
        return kind(value)
    if kind in RECORDS:
        return encode_record(as_note(value) if kind is Note else value, kind)
    if kind in _DIMENSIONS:
        array = np.asarray(value, dtype=np.float64)
        if np.isfinite(array).all():
            return array.tolist()
        return np.frompyfunc(lambda x: encode(x, float), 1, 1)(array.astype(object)).tolist()
    origin, options = get_origin(kind), get_args(kind)
    if origin is tuple:
        return [encode(item, options[0]) for item in value]
    if origin is dict:  # the numbers of a warning, of which whole ones stay whole
        return {name: x if type(x) is int else encode(x, float) for name, x in value.items()}
    if origin is Mapping:
        return {name: encode(item, options[1]) for name, item in value.items()}
    if value is None or isinstance(value, str):
        return value and str(value)
    return encode(value, type(value) if type(value) in options else options[0])


def encode_record(value: Any, kind: Any, only: Container[str] | None = None) -> dict[str, Any]:
    """All the keys of a record, or `only` those of them that are named."""
    return {
        name: encode(getattr(value, field), own)
        for name, field, own, optional in keys_of(kind)
        if only is None or name in only
        if not optional or getattr(value, field) != getattr(kind, field)
    }


def decode(data: Any, kind: Any, where: str) -> Any:
    """What `encode` was given. Raises `FormatError` unless the data at `where` are of this type."""
    if type(data) is kind:
        return data
    if kind is float:
        if isinstance(data, str) and data in _SPECIAL:
            return _SPECIAL[data]
        require(type(data) is int and abs(data) < 1e308, where, "a number")
        return float(data)
    if kind in (str, int, bool):
        raise FormatError(f"{where} must be of type {kind.__name__}")
    options: tuple[Any, ...] = getattr(kind, "__args__", ())
    if type(kind) is UnionType or (origin := getattr(kind, "__origin__", None)) is Union:
        return data if type(data) in options else decode(data, _option(data, options), where)
    if origin is Literal:
        return one_of(data, options, where)
    if origin is tuple:
        require(isinstance(data, list), where, "a list")
        require(... in options or len(options) == len(data), where, f"a list of {len(options)}")
        if set(map(type, data)) <= {options[0]}:
            return tuple(data)
        return tuple(decode(item, options[0], f"{where}[{i}]") for i, item in enumerate(data))
    if kind in _DIMENSIONS:
        return _array(data, _DIMENSIONS[kind], where)
    require(isinstance(data, dict), where, "an object")
    if origin is dict:
        numbers = {name: decode(x, float, f"{where}.{name}") for name, x in data.items()}
        return numbers | {name: x for name, x in data.items() if type(x) is int}
    if origin is Mapping:
        return {name: decode(x, options[1], f"{where}[{name!r}]") for name, x in data.items()}
    return _record(data, kind, where)


def one_of(data: Any, choices: tuple[str, ...], where: str) -> Any:
    require(decode(data, str, where) in choices, where, f"one of {choices}")
    return data


def _option(data: Any, options: tuple[Any, ...]) -> Any:
    """Of a union's two types, the second if it is a record whose telling key is there."""
    second = RECORDS.get(options[1])
    return options[bool(second and isinstance(data, dict) and second.told_by in data)]


def _array(data: Any, dimensions: int, where: str) -> Array:
    if isinstance(data, np.ndarray) and data.ndim == dimensions:  # from a tree, or shared
        return data.astype(np.float64, copy=False)
    array = np.array(data, dtype=object)
    require(array.ndim == dimensions, where, f"an array of numbers in {dimensions} dimensions")
    if not set(map(type, array.flat)) <= {float}:
        array = np.frompyfunc(lambda x: decode(x, float, f"each entry of {where}"), 1, 1)(array)
    return array.astype(np.float64)


def _record(data: dict[str, Any], kind: Any, where: str) -> Any:
    record, fields = RECORDS[kind], {}
    for name, field, own, optional in keys_of(kind):
        if name not in data:
            if not optional:
                raise FormatError(f"{where}.{name} must be present")
        elif type(part := data[name]) is own:  # as most are, which need no place spelled out
            fields[field] = part
        else:
            fields[field] = decode(part, own, f"{where}.{name}")
    try:
        value = (record.make or _class_of(kind))(**fields)
        record.check(value)
    except MismatchError as error:
        raise FormatError(f"{where} must be {error}") from error
    except ValueError as error:
        if kind is not Note:
            raise
        raise FormatError(f"{where}.numbers must fit the fields of its text") from error
    return value


def json_text(data: Any, indent: str = "") -> str:
    """Strictly valid JSON in ASCII, indented, with each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        items = [f"{json.dumps(key)}: {json_text(value, inner)}" for key, value in data.items()]
        return "{\n" + ",\n".join(inner + item for item in items) + f"\n{indent}}}"
    if isinstance(data, list | tuple) and data and not any(type(x) in (int, float) for x in data):
        return "[\n" + ",\n".join(inner + json_text(item, inner) for item in data) + f"\n{indent}]"
    return json.dumps(data, allow_nan=False)


def plain_json(data: Any) -> Any:
    """Nested dicts, lists and tuples, with numbers spelled as result files spell them."""
    if isinstance(data, dict):
        return {key: plain_json(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [plain_json(item) for item in data]
    return encode(data, float) if isinstance(data, float) else data
