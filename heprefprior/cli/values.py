"""The values of options that have a syntax of their own."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from heprefprior.errors import InputError

if TYPE_CHECKING:
    from heprefprior._types import Method
    from heprefprior.model.priors import PositivePrior

_LARGEST = 1e100
"""Of an estimate: its square, and the square of its inverse, must be ordinary floats."""


def real(text: str, option: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{option}: {text!r} is not a finite number")
    return value


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def items(texts: Iterable[str] | None) -> list[str]:
    """The values of an option that may be repeated, or hold several with commas between."""
    return [item.strip() for text in texts or () for item in text.split(",")]


def integers(texts: Iterable[str], option: str) -> list[int]:
    found = items(texts)
    for item in found:
        if not (item.isdecimal() and len(item) < 20):
            raise InputError(f"{option}: {item!r} is not a whole number")
    return [int(item) for item in found]


def named(texts: Iterable[str] | None, option: str, form: str) -> dict[str, str]:
    """The values of a repeated option of the form NAME=VALUE."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = text.rpartition("=")
        if not (name and value):
            raise InputError(f"{option} takes {form}; got {text!r}")
        if name in found:
            raise InputError(f"{option} is given twice for {name!r}")
        found[name] = value
    return found


def groups(texts: Iterable[str] | None) -> dict[str, list[str]]:
    found = named(texts, "--group", "NAME=GLOB,GLOB,...")
    return {name: items([globs]) for name, globs in found.items()}


def frozen(texts: Iterable[str] | None) -> dict[str, float | None]:
    """The items of --freeze, each NAME or NAME=VALUE."""
    parts = (item.partition("=") for item in items(texts))
    return {name: real(value, "--freeze") if equals else None for name, equals, value in parts}


def methods(texts: Iterable[str] | None, default: Iterable[str] = ("method1",)) -> list["Method"]:
    from heprefprior._checks import choice
    from heprefprior._types import ALL_METHODS

    return list(dict.fromkeys(choice(m, ALL_METHODS, "--method") for m in items(texts) or default))


def rebin(text: str | None) -> int | list[float] | None:
    if text is None:
        return None
    if "," in text:
        return [real(edge, "--rebin") for edge in items([text])]
    return integers([text], "--rebin")[0]


PRIOR_FORM = "NAME=FAMILY:VALUE,ERROR"


def priors(texts: Iterable[str] | None) -> dict[str, "PositivePrior"]:
    from heprefprior._checks import choice
    from heprefprior._types import FAMILIES
    from heprefprior.model.priors import FAMILY_CLASSES

    found = {}
    for name, text in named(texts, "--prior", PRIOR_FORM).items():
        family, _, numbers = text.rpartition(":")
        estimate = [real(number, "--prior") for number in items([numbers])]
        if len(estimate) != 2:
            raise InputError(f"--prior takes {PRIOR_FORM}, as in {name}=gamma:1,0.5; got {text!r}")
        kind = FAMILY_CLASSES[choice(family or "gamma", FAMILIES, "the family in --prior")]
        found[name] = kind.from_estimate(*estimate)
    return found


def estimate(text: str, option: str) -> tuple[float, float]:
    """A value and its absolute error, which is zero if it is left out."""
    numbers = [real(word, option) for word in text.split()]
    if not 1 <= len(numbers) <= 2 or numbers[-1] < 0 < len(numbers) - 1:
        raise InputError(f"{option} takes a value and an error that is not negative; got {text!r}")
    if any(x and not 1 / _LARGEST <= abs(x) <= _LARGEST for x in numbers):
        raise InputError(
            f"{option}: numbers other than 0 must lie between {1 / _LARGEST:g} and {_LARGEST:g}; "
            f"got {text!r}. Use other units"
        )
    return numbers[0], sum(numbers[1:])
