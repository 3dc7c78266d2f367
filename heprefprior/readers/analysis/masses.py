"""The signal hypothesis that an analysis is read for, and the numbers that depend on it."""

import math
from collections.abc import Collection, Mapping

from heprefprior._checks import listed
from heprefprior.errors import InputError
from heprefprior.readers.analysis.schema import ALL_MASSES, as_text
from heprefprior.readers.ntuples.expression import Expression


class Mass:
    """Gives the mass to whatever asks for it, and remembers whether anything did."""

    def __init__(self, mass: str | float | None = None, known: Collection[str] = ()) -> None:
        text = as_text(mass)
        if not (text is None or (isinstance(text, str) and text)):
            raise InputError(f"mass must be a number or a name; got {mass!r}")
        self._text: str | None = text and (_spelling(text, known) or text)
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
        value = _number(text)
        if value is None:
            expression = Expression(text, where=what)
            constant = not expression.branches
            value = float(expression.evaluate({}, 1).values[0]) if constant else math.nan
        if not math.isfinite(value) or (positive and value <= 0):
            wanted = "a positive number" if positive else "a finite number"
            raise InputError(f"{what} must be {wanted}; got {text!r}")
        return value


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _spelling(text: str, known: Collection[str]) -> str | None:
    """How `known` writes this mass: 125.0 finds "125"."""
    if text in known:
        return text
    value = _number(text)
    return next((other for other in known if value is not None and _number(other) == value), None)
