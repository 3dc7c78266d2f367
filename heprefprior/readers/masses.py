"""How the mass of a signal hypothesis is spelled, and the numbers that depend on it."""

import math
import numbers
import re
from collections.abc import Collection, Mapping

from heprefprior._checks import as_float, listed
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression import Expression

ALL_MASSES = ""
"""The key of a value that holds for every mass."""


def mass_text(mass: object) -> str:
    """A mass as it goes into names. As in Combine, 125.0 is "125"."""
    if isinstance(mass, numbers.Real) and not isinstance(mass, bool) and math.isfinite(mass):
        mass = repr(float(mass))
    if not (isinstance(mass, str) and mass):
        raise InputError(f"mass must be a number or a name; got {mass!r}")
    whole = re.fullmatch(r"(\d+)\.0*", mass)
    return whole[1] if whole else mass


def mass_coordinate(mass: str) -> float | str:
    """The number that a mass stands for, also if it is written as "125p5"; else its text."""
    value = as_float(re.sub(r"(?<=\d)p(?=\d)", ".", mass))
    return mass if value is None or "_" in mass or not math.isfinite(value) else value


class Mass:
    """The mass that an analysis file is read for. It remembers whether anything asked for it."""

    def __init__(self, text: str | None = None, known: Collection[str] = ()) -> None:
        self._text = text and (_spelling(text, known) or text)
        self._known = list(known)
        self._used = False

    def text(self) -> str:
        if self._text is None:
            choices = f", one of {listed(self._known)}" if self._known else ""
            raise InputError(f"this depends on the mass: give `mass`{choices}, or run a scan")
        self._used = True
        return self._text

    def in_label(self, label: str) -> str:
        return label if self._text is None else label.replace("{mass}", self._text)

    def check_used(self) -> None:
        if self._text is not None and not self._used:
            raise InputError(f"the mass {self._text} is given, but nothing depends on {{mass}}")

    def number(
        self, quantity: Mapping[str, str] | None, what: str, *, positive: bool = False
    ) -> float:
        """The value of a number or a constant expression at this mass; 1 if there is none."""
        if quantity is None:
            return 1.0
        key = ALL_MASSES if ALL_MASSES in quantity else _spelling(self.text(), quantity)
        if key is None:
            raise InputError(f"{what} has no value for the mass {self._text}")
        text = quantity[key]
        if "{mass}" in text:
            text = text.replace("{mass}", f"({self.text()})")
        value = as_float(text)
        if value is None:
            expression = Expression(text, where=what)
            constant = not expression.branches
            value = float(expression.evaluate({}, 1).values[0]) if constant else math.nan
        if not math.isfinite(value) or (positive and value <= 0):
            wanted = "a positive number" if positive else "a finite number"
            raise InputError(f"{what} must be {wanted}; got {text!r}")
        return value


def _spelling(text: str, known: Collection[str]) -> str | None:
    """How `known` writes this mass: 125.0 finds "125"."""
    if text in known:
        return text
    value = as_float(text)
    return next((other for other in known if value is not None and as_float(other) == value), None)
