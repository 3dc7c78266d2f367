"""Checks of JSON documents whose errors name the place, and version 1.0.0 of pyhf's schemas.

`pyhf.schema.validate` is not used, since it is over a hundred times slower on a published
likelihood, and says of a faulty modifier only that it fits none of the schemas. These checks
accept the same documents, and the tests hold them to pyhf's verdict.
"""

import json
import math
from collections.abc import Collection
from typing import Any, TypeAlias

from heprefprior._checks import choice, closest
from heprefprior.errors import InputError

Json: TypeAlias = Any

VERSION = "1.0.0"
MODIFIER_TYPES = (
    "histosys",
    "lumi",
    "normfactor",
    "normsys",
    "shapefactor",
    "shapesys",
    "staterror",
)

_NUMBERS = frozenset({int, float})
_PARAMETER_LISTS = ("inits", "auxdata", "factors", "sigmas")
_PATCH_OPERANDS = {
    "add": "value",
    "replace": "value",
    "test": "value",
    "remove": "path",
    "move": "from",
    "copy": "from",
}
_SHOWN_CHARACTERS = 60


def parse_json(text: str, name: str) -> Json:
    """The document in `text`, which is the content of the file `name`."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        where = f"{name}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply or has a huge number") from None


def check_workspace(workspace: Json) -> None:
    """Raise an error that names the place unless this is a valid workspace."""
    check_object(
        workspace, "the workspace", ("channels", "measurements", "observations", "version")
    )
    _version(workspace)
    for channel, in_channel in _named(workspace["channels"], "channel", "", ("samples",)):
        keys = ("data", "modifiers")
        for sample, where in _named(channel["samples"], "sample", f"{in_channel}, ", keys):
            check_numbers(sample["data"], f"{where}: data")
            keys = ("type", "data")
            for modifier, at in _named(sample["modifiers"], "modifier", f"{where}, ", keys, 0):
                _modifier(modifier, at)
    for observation, where in _named(workspace["observations"], "observation", "", ("data",)):
        check_numbers(observation["data"], f"{where}: data", secret=True)
    for measurement, where in _named(workspace["measurements"], "measurement", "", ("config",)):
        config = measurement["config"]
        check_object(config, f"{where}: config", ("poi", "parameters"))
        check_string(config["poi"], f"{where}: poi")
        _parameters(config["parameters"], where)


def check_patch(operations: Json) -> None:
    """Raise an error unless this is a JSON patch."""
    for number, operation in enumerate(check_list(operations, "the patch", 0), 1):
        where = f"operation {number}"
        check_object(operation, where, ("op", "path"), None)
        operand = _PATCH_OPERANDS[choice(operation["op"], tuple(_PATCH_OPERANDS), f"{where}: op")]
        check_object(operation, where, (operand,), None)
        for key in ("path", "from"):
            check_string(operation.get(key, ""), f"{where}: {key}")


def check_patch_set(patch_set: Json) -> None:
    """Raise an error unless this patch set says all that is needed to apply its patches.

    The description and the HEPData reference, which pyhf also asks for, change no number.
    """
    check_object(patch_set, "the patch set", ("metadata", "patches", "version"))
    _version(patch_set)
    metadata = patch_set["metadata"]
    check_object(metadata, "metadata", ("digests", "labels"), None)
    check_object(metadata["digests"], "digests", (), ("md5", "sha256"))
    for digest in metadata["digests"].values():
        check_string(digest, "a digest")
    for label in check_list(metadata["labels"], "labels"):
        check_string(label, "a label")
    for number, patch in enumerate(check_list(patch_set["patches"], "patches"), 1):
        where = f"patch {number}"
        check_object(patch, where, ("metadata", "patch"))
        check_object(patch["metadata"], f"{where}: metadata", ("name", "values"), None)
        check_string(patch["metadata"]["name"], f"{where}: name")
        values = check_list(patch["metadata"]["values"], f"{where}: values")
        if len(values) != len(metadata["labels"]) or not set(map(type, values)) <= _NUMBERS | {str}:
            raise wrong(f"{where}: values", "one number or string per label", values)


def _modifier(modifier: Json, where: str) -> None:
    kind, data = modifier["type"], modifier["data"]
    if kind == "histosys":
        check_object(data, f"{where}: data", ("lo_data", "hi_data"))
        for key, values in data.items():
            check_numbers(values, f"{where}: {key}")
    elif kind == "normsys":
        check_object(data, f"{where}: data", ("lo", "hi"))
        check_numbers(list(data.values()), f"{where}: lo and hi")
    elif kind in ("shapesys", "staterror"):
        check_numbers(data, f"{where}: data")
    else:
        choice(kind, MODIFIER_TYPES, f"{where}: type")
        if data is not None:
            raise wrong(f"{where}: data", "null", data)
        if kind == "lumi" and modifier["name"] != "lumi":
            raise InputError(f"{where}: a modifier of type lumi must be named 'lumi'")


def _parameters(parameters: Json, measurement: str) -> None:
    optional = (*_PARAMETER_LISTS, "bounds", "fixed")
    for parameter, where in _named(parameters, "parameter", f"{measurement}, ", (), 0, optional):
        for key in parameter.keys() & _PARAMETER_LISTS:
            check_numbers(parameter[key], f"{where}: {key}")
        for pair in check_list(parameter.get("bounds", [[]]), f"{where}: bounds"):
            check_numbers(pair, f"{where}: bounds", 0)
        if not isinstance(parameter.get("fixed", False), bool):
            raise wrong(f"{where}: fixed", "true or false", parameter["fixed"])


def _named(
    items: Json,
    kind: str,
    within: str,
    required: tuple[str, ...],
    least: int = 1,
    optional: Collection[str] = (),
) -> list[tuple[Json, str]]:
    """Each item of a list of named objects, and the words that locate it."""
    located = []
    required = ("name", *required)
    for number, item in enumerate(check_list(items, f"{within}{kind}s", least), 1):
        name = item.get("name") if isinstance(item, dict) else None
        where = f"{within}{kind} {name!r}" if isinstance(name, str) else f"{within}{kind} {number}"
        check_object(item, where, required, optional)
        check_string(name, f"{where}: name")
        located.append((item, where))
    return located


def check_object(
    value: Json, where: str, required: Collection[str], optional: Collection[str] | None = ()
) -> None:
    """With `optional` None, any further key is allowed."""
    if not isinstance(value, dict):
        raise wrong(where, "an object", value)
    if optional is not None:
        for key in value:
            if key not in required and key not in optional:
                offer = closest(key, [*required, *optional])
                raise InputError(f"{where}: unknown key {key!r}. {offer}")
    for key in required:
        if key not in value:
            raise InputError(f"{where} has no {key!r}")


def check_list(value: Json, where: str, least: int = 1) -> list[Json]:
    if not isinstance(value, list) or len(value) < least:
        raise wrong(where, "a list that is not empty" if least else "a list", value)
    return value


def check_numbers(value: Json, where: str, least: int = 1, *, secret: bool = False) -> None:
    """`secret` keeps the value out of the message, for a blind analysis."""
    if not (type(value) is list and len(value) >= least and _NUMBERS.issuperset(map(type, value))):
        raise InputError(f"{where} must be numbers") if secret else wrong(where, "numbers", value)


def check_string(value: Json, where: str) -> str:
    if not isinstance(value, str):
        raise wrong(where, "a string", value)
    return value


def strings(values: Json, where: str) -> list[str]:
    return [check_string(value, f"each of {where}") for value in check_list(values, where, 0)]


def real(value: Json, where: str) -> float:
    if type(value) not in _NUMBERS or math.isnan(value):
        raise wrong(where, "a number", value)
    return float(value)


def by_name(items: Json, kind: str) -> dict[str, Json]:
    """The objects of a list by their names. One may be listed again, but not differently."""
    named: dict[str, Json] = {}
    for number, item in enumerate(check_list(items, f"the list of each {kind}", 0), 1):
        check_object(item, f"{kind} {number}", ("name",), None)
        name = check_string(item["name"], f"{kind} {number}: name")
        if named.setdefault(name, item) != item:
            raise InputError(f"{kind} {name!r} is defined twice")
    return named


def look_up(items: dict[str, Json], name: Json, kind: str) -> Json:
    if check_string(name, f"the name of a {kind}") not in items:
        raise InputError(f"there is no {kind} {name!r}. {closest(name, items)}")
    return items[name]


def _version(document: Json) -> None:
    if document["version"] != VERSION:
        raise wrong("version", repr(VERSION), document["version"])


def wrong(where: str, wanted: str, value: Json) -> InputError:
    shown = json.dumps(value)
    if len(shown) > _SHOWN_CHARACTERS:
        shown = shown[:_SHOWN_CHARACTERS] + "…"
    return InputError(f"{where} must be {wanted}; got {shown}")
