"""The values of options that have a syntax of their own."""

import math
from collections.abc import Iterable

from heprefprior.errors import InputError

PRIOR_FORM = "NAME=FAMILY:VALUE,ERROR"

_ESTIMATES = ("--signal", "--background")
_LARGEST = 1e100
"""Of an estimate: its square, and the square of its inverse, must be ordinary floats."""


def real(text: str, option: str) -> float:
    if not (is_number(text) and math.isfinite(value := float(text))):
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


def rebin(text: str | None) -> int | list[float] | None:
    if text is None:
        return None
    if "," in text:
        return [real(edge, "--rebin") for edge in items([text])]
    return integers([text], "--rebin")[0]


def join_estimates(words: list[str]) -> list[str]:
    """Make one word of each value and its error in `count`: typer cannot repeat a pair."""
    if words[:1] != ["count"]:
        return words
    joined: list[str] = []
    for word in words:
        if len(joined) > 1 and joined[-2] in _ESTIMATES and is_number(word):
            joined[-1] += f" {word}"
        else:
            joined += word.split("=", 1) if word.partition("=")[0] in _ESTIMATES else [word]
    return joined


def estimates(texts: list[str], flag: str, bins: int) -> list[tuple[float, float]]:
    """A value and its error for each bin."""
    if len(texts) not in (1, bins):
        raise InputError(
            f"{flag} is given {len(texts)} times, and there are {bins} counts; "
            "give it once for all, or once for each"
        )
    return [_estimate(text, flag) for text in texts] * (bins // len(texts))


def _estimate(text: str, option: str) -> tuple[float, float]:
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
