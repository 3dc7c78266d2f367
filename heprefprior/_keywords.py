"""Keyword arguments that several public functions share, each declared and documented once.

A group of them is a `TypedDict`, so that type checkers know them. Its docstring explains each
under `Args:`, and `Default` marks a default other than None. A function takes the group as
`**options: Unpack[Group]`, and `spelled_out` makes it look and behave as if it listed them.
"""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ParamSpec, TypeVar, get_args, get_origin

from typing_extensions import TypedDict

from heprefprior._checks import closest

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_ARGS_SECTION = re.compile(r"^Args:(?:\n    .+)*", re.MULTILINE)
_ARGS_ENTRY = re.compile(r"\n    (\w+):.*(?:\n     .+)*")


class Keywords(TypedDict):  # unlike typing's on Python 3.11, this one remembers its bases
    """The base of every group. Declare a group with `total=False`."""


@dataclass(frozen=True)
class Default:
    """The default of a keyword, as in `blind: Annotated[bool, Default(False)]`."""

    value: object


def parameters(group: Any) -> dict[str, inspect.Parameter]:
    """The keywords of a group, with their types and defaults."""
    found = {}
    for name, hint in group.__annotations__.items():
        kind, default = get_args(hint) if get_origin(hint) is Annotated else (hint, Default(None))
        found[name] = inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default.value, annotation=kind
        )
    return found


def picked(group: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's keywords that belong to one group."""
    return {name: keywords[name] for name in group.__annotations__}


def _documented(owner: Any) -> dict[str, str]:
    """The entries under `Args:` of a function, or of a group and of those that it extends."""
    entries: dict[str, str] = {}
    for base in getattr(owner, "__orig_bases__", ()):
        entries |= _documented(base)
    if section := _ARGS_SECTION.search(inspect.cleandoc(owner.__doc__ or "")):
        entries |= {entry[1]: entry[0] for entry in _ARGS_ENTRY.finditer(section[0])}
    return entries


def spelled_out(
    **defaults: object,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """A decorator that puts the keywords of `**options` into a function's signature and `Args:`.

    The function receives every keyword of the group, given or not, and any other is a TypeError.
    What its own docstring says of a keyword stands.

    Args:
        defaults: Those that differ, for this function, from the group's.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(function)
        *own, options = signature.parameters.values()
        (group,) = get_args(options.annotation)
        shared = parameters(group)
        shared |= {name: shared[name].replace(default=value) for name, value in defaults.items()}
        signature = signature.replace(parameters=[*own, *shared.values()])

        @functools.wraps(function)
        def with_defaults(*args: _Arguments.args, **given: _Arguments.kwargs) -> _Result:
            for name in given:
                if name not in signature.parameters:
                    raise TypeError(
                        f"{function.__name__}() got an unexpected keyword argument {name!r}. "
                        + closest(name, signature.parameters)
                    )
            for name, parameter in shared.items():
                given.setdefault(name, parameter.default)
            return function(*args, **given)

        entries = _documented(group) | _documented(function)
        section = "Args:" + "".join(entries.get(name, "") for name in signature.parameters)
        text = inspect.cleandoc(function.__doc__ or "")
        with_defaults.__doc__ = _ARGS_SECTION.sub(lambda _: section, text)
        vars(with_defaults)["__signature__"] = signature
        return with_defaults

    return decorate
