"""The parameters of one or more datacards, which share them by name."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heprefprior._checks import closest
from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.model.modifiers import Factor, Formula, Nuisance
from heprefprior.model.priors import MIN_SHAPE, Gamma, Normal
from heprefprior.readers.datacard.card import (
    Card,
    Constraint,
    FormulaText,
    FreeParameter,
    Line,
    Systematic,
)
from heprefprior.readers.ntuples.expression import Expression

POI = "r"
NORMAL_BOUNDS = (-7.0, 7.0)
MAX_FORMULA_DEPTH = 50
"""Formulas of formulas."""

_SHAPE_BOUNDS = (-4.0, 4.0)
_GMM_WIDTHS = 5
_GMM_LEAST = 0.01
_POSITIONAL = re.compile(r"\bx\[(\d+)\]")


@dataclass(frozen=True)
class _Step:
    name: str
    expression: Expression
    symbols: tuple[tuple[str, str], ...]
    """Each symbol of the expression, with the parameter or the earlier step that it stands for."""


@dataclass(frozen=True)
class CardFunction:
    """A `rateParam` formula as a function of plain parameters. The last step is its value."""

    parameters: tuple[str, ...]
    steps: tuple[_Step, ...]

    def __call__(self, *arguments: Array) -> Array:
        values = dict(zip(self.parameters, map(np.ravel, arguments), strict=True))
        for step in self.steps:
            columns = {symbol: values[name] for symbol, name in step.symbols}
            values[step.name] = step.expression.evaluate(columns, np.size(arguments[0])).values
        return values[self.steps[-1].name].reshape(np.shape(arguments[0]))


class Parameters:
    """`nuisances` holds every parameter that the cards define, used or not."""

    def __init__(self, cards: Sequence[Card], notes: Notes) -> None:
        self.nuisances: dict[str, Nuisance] = {}
        self._notes = notes
        self._lines: dict[str, Line] = {}
        self._texts: dict[str, FormulaText] = {}
        self._formulas: dict[str, Formula] = {}
        for systematic in (s for card in cards for s in card.systematics):
            self._constrain(_nuisance(systematic), systematic.line)
        definitions = [definition for card in cards for definition in card.definitions]
        for name, definition, line in definitions:
            if isinstance(definition, Constraint):
                nuisance = Nuisance(name, definition.prior, definition.prior.loc, definition.bounds)
                self._constrain(nuisance, line)
        for name, definition, line in definitions:
            if isinstance(definition, FreeParameter):
                self._free(name, definition, line)
        for name, definition, line in definitions:
            if isinstance(definition, FormulaText):
                self._formula(name, definition, line)
        if POI in self._lines:
            raise self._lines[POI].error(f"{POI!r} is the signal strength; it cannot be redefined")
        for card in cards:
            self._mark(card)
        for name, nuisance in self.nuisances.items():
            low, high = nuisance.bounds
            if not (nuisance.fixed or low <= nuisance.centre <= high):
                raise self._lines[name].error(
                    f"{name!r} starts at {nuisance.centre:g}, outside its range [{low:g},{high:g}]"
                )

    def factor(self, name: str) -> Factor | Formula:
        """The modifier of a `rateParam`."""
        return Factor(name) if name in self.nuisances else self._compiled(name, ())

    def _constrain(self, nuisance: Nuisance, line: Line) -> None:
        name = nuisance.name
        first = self.nuisances.get(name, nuisance)
        if repr(first.prior) != repr(nuisance.prior):  # a Gamma has no ==
            raise line.error(f"{name!r} has another constraint in {self._lines[name]}")
        self._lines.setdefault(name, line)
        low, high = (
            min(first.bounds[0], nuisance.bounds[0]),
            max(first.bounds[1], nuisance.bounds[1]),
        )
        self.nuisances[name] = replace(first, bounds=(low, high), fixed=low == high)

    def _free(self, name: str, parameter: FreeParameter, line: Line) -> None:
        low, high = bounds = parameter.bounds or (0.0, math.inf)
        fixed = parameter.fixed or low == high
        start = parameter.start
        nuisance = Nuisance(name, None, start, bounds, fixed=fixed, free=True, start=start)
        first = self.nuisances.setdefault(name, nuisance)
        if first.start is None:  # a constraint has given the centre
            self.nuisances[name] = replace(first, start=start)
        self._lines.setdefault(name, line)
        other_range = parameter.bounds not in (None, first.bounds)
        if first.free and (other_range or first.start != start):
            self._notes.add(
                "redefined-parameter",
                "A parameter that is given another value or range",
                f"{name!r} in {line}",
                "Its first definition stands, as in Combine",
            )
        elif other_range:
            self._notes.add(
                "ignored-range",
                "A range for a constrained parameter",
                f"{name!r} in {line}",
                "The range of its constraint stands, as in Combine; give it on the 'param' line",
            )

    def _formula(self, name: str, text: FormulaText, line: Line) -> None:
        if name in self.nuisances or self._texts.setdefault(name, text) != text:
            raise line.error(f"{name!r} is defined otherwise in {self._lines[name]}")
        self._lines.setdefault(name, line)

    def _mark(self, card: Card) -> None:
        """Apply the card's `group` and `freeze` lines."""
        for group, members in card.groups.items():
            for name, line in members.items():
                if name not in self._lines:
                    offer = closest(name, self._lines)
                    raise line.error(
                        f"group {group!r} lists {name!r}, which is not defined. {offer}"
                    )
                if (nuisance := self.nuisances.get(name)) and group not in nuisance.groups:
                    self.nuisances[name] = replace(nuisance, groups=(*nuisance.groups, group))
        for name in card.frozen & self.nuisances.keys():
            self.nuisances[name] = replace(self.nuisances[name], fixed=True)

    def _compiled(self, name: str, callers: tuple[str, ...]) -> Formula:
        if name in self._formulas:
            return self._formulas[name]
        text, line = self._texts[name], self._lines[name]
        if name in callers or len(callers) >= MAX_FORMULA_DEPTH:
            raise line.error(
                f"{name!r} depends on itself, or on formulas more than {MAX_FORMULA_DEPTH} deep"
            )
        parameters: dict[str, None] = {}
        steps: dict[str, _Step] = {}
        for argument in text.arguments:
            if argument in self.nuisances:
                parameters[argument] = None
            elif argument in self._texts:
                inner = self._compiled(argument, (*callers, name)).function
                assert isinstance(inner, CardFunction)
                parameters |= dict.fromkeys(inner.parameters)
                steps |= {step.name: step for step in inner.steps}
            elif argument in (POI, "MH"):
                raise line.error(f"a formula that depends on {argument!r} is not supported")
            else:
                offer = closest(argument, self._lines)
                raise line.error(f"{name!r} depends on {argument!r}, which is not defined. {offer}")
        function = CardFunction(tuple(parameters), (*steps.values(), _step(name, text, line)))
        if not np.isfinite(function(*(np.array([self.nuisances[n].centre]) for n in parameters))):
            raise line.error(f"{name!r} is not finite at the starting values of its parameters")
        self._formulas[name] = Formula(name, function.parameters, function)
        return self._formulas[name]


def _step(name: str, text: FormulaText, line: Line) -> _Step:
    """RooFit lets a formula call its first argument @0, x[0], or by its name."""
    expression = Expression(_POSITIONAL.sub(r"@\1", text.text), f"{line}: formula {name!r}")
    meanings = {argument: argument for argument in text.arguments}
    meanings |= {f"@{position}": argument for position, argument in enumerate(text.arguments)}
    for symbol in expression.branches:
        if symbol not in meanings:
            raise line.error(f"{symbol!r} is not among the arguments {','.join(text.arguments)}")
    return _Step(name, expression, tuple((s, meanings[s]) for s in expression.branches))


def _nuisance(systematic: Systematic) -> Nuisance:
    name, kind = systematic.name, systematic.kind
    if kind == "lnU":
        return Nuisance(name, None, 0.0, (-1.0, 1.0))
    if kind == "gmN":
        return Nuisance(name, Gamma(systematic.count + 1.0, 1), systematic.count, (0.0, math.inf))
    if kind == "gmM":
        width = next(iter(systematic.effects.values()), 1.0)
        assert isinstance(width, float)
        if not 1e-100 < width <= math.sqrt(2):
            raise systematic.line.error(f"the width of gmM {name!r} must be above 0 and at most √2")
        bounds = (max(_GMM_LEAST, 1 - _GMM_WIDTHS * width), 1 + _GMM_WIDTHS * width)
        shape = max(width**-2, MIN_SHAPE)
        return Nuisance(name, Gamma(shape, shape), 1.0, bounds)
    return Nuisance(name, Normal(), 0.0, _SHAPE_BOUNDS if kind == "shape" else NORMAL_BOUNDS)
