"""Checks of arguments, with errors that name the argument or the place, and say what would do."""

import difflib
import fnmatch
import importlib
import math
import numbers
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import TypeVar

import numpy as np

from heprefprior._types import METHODS, Array
from heprefprior.errors import HepRefPriorError, InputError

_Choice = TypeVar("_Choice", bound=str)

_NAMES_SHOWN = 8


def closest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to a name that was not found."""
    names = list(dict.fromkeys(known))
    same = [known for known in names if known.casefold() == name.casefold()]
    near = same or difflib.get_close_matches(name, names, n=3, cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    if not names:
        return "There are none."
    return f"There are: {listed(names)}."


def first_few(texts: Sequence[str], most: int, separator: str, last: str = " ") -> str:
    """At most `most` of the texts and then, after `last`, how many more there are."""
    more = len(texts) - most
    return separator.join(texts[:most]) + (f"{last}and {more} more" if more > 0 else "")


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted, and how many more there are."""
    return first_few([repr(name) for name in names], _NAMES_SHOWN, ", ")


def globbed(pattern: str, names: Collection[str]) -> list[str]:
    """A name stands for itself, even if it has brackets; anything else is a glob."""
    return [pattern] if pattern in names else [n for n in names if fnmatch.fnmatchcase(n, pattern)]


def matching(patterns: Iterable[str], names: Collection[str], kind: str) -> list[str]:
    """The names that some names or globs stand for. `kind` says in an error what they name."""
    found = []
    for pattern in patterns:
        if not (own := globbed(pattern, names)):
            raise InputError(f"no {kind} matches {pattern!r}. {closest(pattern, names)}")
        found += own
    return list(dict.fromkeys(found))


def choice(value: object, choices: Sequence[_Choice], what: str) -> _Choice:
    """`value`, if it is one of `choices`."""
    for known in choices:
        if isinstance(value, str) and value == known:
            return known
    if choices is METHODS and isinstance(value, str) and value == "constructive":
        raise InputError(
            f"{what} cannot be 'constructive' here: that gives only the posterior and the prior of "
            "one parameter, with the nuisance parameters averaged out. Use method2, which is its "
            "limit for any binned model"
        )
    raise InputError(f"{what} must be one of {', '.join(choices)}; got {value!r}")


def number(value: object, what: str, *, above: float, below: float = math.inf) -> float:
    """`value` as a float, if it lies strictly between the two ends."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
        if above < result < below:
            return result
    wanted = f" above {above:g}" if below == math.inf else f" between {above:g} and {below:g}"
    raise InputError(f"{what} must be a number{wanted * (above > -math.inf)}; got {value!r}")


def probability(value: object, what: str) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    return number(value, what, above=0, below=1)


def whole(value: object, what: str, *, least: int, most: float = math.inf) -> int:
    """`value` as an int, if it is a whole number in the closed range."""
    integer = int(value) if isinstance(value, float) and value.is_integer() else value  # as 1e5
    if isinstance(integer, int | np.integer) and not isinstance(integer, bool):
        result = int(integer)
        if least <= result <= most:
            return result
    wanted = f"of at least {least}" if most == math.inf else f"from {least} to {most:,.0f}"
    raise InputError(f"{what} must be a whole number {wanted}; got {value!r}")


def as_float(text: str) -> float | None:
    """The number that `text` spells, if any."""
    try:
        return float(text)
    except ValueError:
        return None


def floats(value: object, what: str) -> Array:
    """A float64 copy of a number or an array of numbers."""
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a number or an array of numbers; got {value!r}") from None


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__


@contextmanager
def file_access(failure: str) -> Iterator[None]:
    """Turn what the system refuses into an `InputError`: `failure`, and then the reason."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:  # the latter is for a name with a null in it
        raise InputError(f"{failure}: {getattr(error, 'strerror', None) or error}") from error


def optional_module(name: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise HepRefPriorError(
            f"{purpose} needs the package {name!r}, which cannot be imported ({error}). "
            f'Install it with: pip install "heprefprior[{extra}]"'
        ) from error
