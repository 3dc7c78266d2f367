"""The parameters of one or more datacards, which share them by name."""

import math
from dataclasses import replace
from typing import Any

from heprefprior._checks import closest, located
from heprefprior._notes import Notes
from heprefprior.model.modifiers import Factor, Formula, Nuisance
from heprefprior.model.priors import MIN_SHAPE, Gamma, Normal
from heprefprior.readers.datacard.card import (
    Bounds,
    Card,
    FormulaText,
    FreeParameter,
    Line,
    Systematic,
    is_number,
)
from heprefprior.readers.datacard.formulas import CardFunction, formula_steps
from heprefprior.readers.ntuples.expression.parser import Step

POI = "r"
MASS = "MH"
NORMAL_BOUNDS = (-7.0, 7.0)
MAX_FORMULA_DEPTH = 50
"""Formulas of formulas."""

_SHAPE_BOUNDS = (-4.0, 4.0)
_GMM_WIDTHS = 5
_GMM_LEAST = 0.01
_POSITIVE = (0.0, math.inf)
_UNBOUNDED = (-math.inf, math.inf)


class Parameters:
    """`nuisances` holds every parameter that the cards define, used or not."""

    def __init__(self, card: Card, notes: Notes, mass: str | None = None) -> None:
        self.nuisances: dict[str, Nuisance] = {}
        self._notes = notes
        self._lines: dict[str, Line] = {}
        self._texts: dict[str, FormulaText] = {}
        self._formulas: dict[str, Formula] = {}
        # In Combine's order: a name that exists is not defined again.
        for systematic in card.systematics:
            if systematic.entries:
                self._constrain(_nuisance(systematic), systematic.line)
        for systematic in card.systematics:
            if systematic.kind == "trG" and systematic.entries:
                bounds = _positive_range(systematic, self.nuisances[systematic.name].bounds)
                self._change(systematic.name, bounds=bounds)
        for param in card.constraints:
            prior, bounds = param.value.prior, param.value.bounds
            self._constrain(Nuisance(param.name, prior, prior.loc, bounds), param.line)
            self._change(param.name, bounds=bounds, fixed=bounds[0] == bounds[1])
        for external in card.external.values():
            self._free(external.name, external.value, external.line, _UNBOUNDED)
        factors = dict.fromkeys(card.rate_parameters())
        for factor in factors:
            if isinstance(factor.value, FreeParameter):
                usual = _POSITIVE if factor.value.start >= 0 else _UNBOUNDED
                self._free(factor.name, factor.value, factor.line, usual)
        for factor in factors:
            if isinstance(factor.value, FormulaText):
                self._formula(factor.name, factor.value, factor.line)
        if mass is not None and is_number(mass) and MASS not in self._lines:
            self.nuisances[MASS] = Nuisance(MASS, None, float(mass), fixed=True)
        if POI in self._lines:
            raise self._lines[POI].error(f"{POI!r} is the signal strength; it cannot be redefined")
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
        flat_elsewhere = first.prior is None and first.bounds != nuisance.bounds
        if repr(first.prior) != repr(nuisance.prior) or flat_elsewhere:  # a Gamma has no ==
            raise line.error(f"{name!r} has another constraint in {self._lines[name]}")
        self._lines.setdefault(name, line)
        ends = (*first.bounds, *nuisance.bounds)
        self.nuisances[name] = replace(first, bounds=(min(ends), max(ends)))

    def _change(self, name: str, **fields: Any) -> None:
        self.nuisances[name] = replace(self.nuisances[name], **fields)

    def _free(self, name: str, parameter: FreeParameter, line: Line, usual: Bounds) -> None:
        low, high = bounds = parameter.bounds or usual
        fixed = parameter.fixed or low == high
        start = parameter.start
        nuisance = Nuisance(name, None, start, bounds, fixed=fixed, free=True, start=start)
        first = self.nuisances.setdefault(name, nuisance)
        if first.start is None:  # a constraint has given the centre
            self._change(name, start=start)
        self._lines.setdefault(name, line)
        other_range = parameter.bounds not in (None, first.bounds) or fixed > first.fixed
        if first.free and (other_range or first.start != start):
            self._notes.add(
                "redefined-parameter",
                "A parameter that is given another value or range",
                f"{name!r} in {line}",
                "Its extArg stands, or else its first definition, as in Combine",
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
        known = {*self._lines, *card.flat, *(systematic.name for systematic in card.systematics)}
        for group, members in card.groups.items():
            for name, line in members.items():
                if name not in known:
                    offer = closest(name, known)
                    raise line.error(
                        f"group {group!r} lists {name!r}, which is not defined. {offer}"
                    )
                if (nuisance := self.nuisances.get(name)) and group not in nuisance.groups:
                    self._change(name, groups=(*nuisance.groups, group))
        for name in card.frozen & self.nuisances.keys():
            self._change(name, fixed=True)
        for systematic in card.systematics:
            if systematic.kind == "gmN" and systematic.entries and systematic.name in card.frozen:
                # It is held at Combine's starting value, N + 1.
                self._change(systematic.name, centre=systematic.arguments[0] + 1)

    def _compiled(self, name: str, callers: tuple[str, ...]) -> Formula:
        if name in self._formulas:
            return self._formulas[name]
        text, line = self._texts[name], self._lines[name]
        if name in callers or len(callers) >= MAX_FORMULA_DEPTH:
            raise line.error(
                f"{name!r} depends on itself, or on formulas more than {MAX_FORMULA_DEPTH} deep"
            )
        parameters: dict[str, None] = {}
        steps: dict[str, tuple[Step, ...]] = {}
        for argument in text.arguments:
            if argument in self.nuisances:
                parameters[argument] = None
            elif argument in self._texts:
                inner = self._compiled(argument, (*callers, name)).function
                assert isinstance(inner, CardFunction)
                parameters |= dict.fromkeys(inner.parameters)
                steps |= dict(inner.formulas)
            elif argument == MASS:
                raise line.error(f"{name!r} depends on {MASS}; give it as mass (--mass)")
            elif argument == POI:
                raise line.error(f"a formula that depends on {argument!r} is not supported")
            else:
                offer = closest(argument, self._lines)
                raise line.error(f"{name!r} depends on {argument!r}, which is not defined. {offer}")
        steps[name] = formula_steps(name, text, line, self._notes)
        function = CardFunction(tuple(parameters), tuple(steps.items()))
        formula = self._formulas[name] = Formula(name, function.parameters, function)
        with located(f"{line}: formula {name!r}"):
            value = formula.at_centres(self.nuisances)
        if not math.isfinite(value):
            raise line.error(f"{name!r} is not finite at the starting values of its parameters")
        return formula


def _positive_range(systematic: Systematic, bounds: Bounds) -> Bounds:
    """The part of the bounds where every factor 1 + slope·t of a `trG` is positive."""
    slopes = (entry.effect for entry in systematic.entries.values())
    zeros = [-1 / slope for slope in slopes if isinstance(slope, float) and slope]
    low = max([bounds[0], *(zero for zero in zeros if zero < 0)])
    return low, min([bounds[1], *(zero for zero in zeros if zero > 0)])


def _nuisance(systematic: Systematic) -> Nuisance:
    name, kind = systematic.name, systematic.kind
    if kind in ("lnU", "shapeU"):
        return Nuisance(name, None, 0.0, (-1.0, 1.0))
    if kind == "unif":
        low, high = systematic.arguments
        return Nuisance(name, None, low / 2 + high / 2, (low, high))
    if kind == "gmN":
        (count,) = systematic.arguments
        return Nuisance(name, Gamma(count + 1, 1), count, _POSITIVE, start=count + 1)
    if kind == "gmM":
        width, *others = {entry.effect for entry in systematic.entries.values()}
        if others:
            raise systematic.line.error(f"gmM {name!r} must have the same width in all columns")
        assert isinstance(width, float)
        if not 1e-100 < width <= math.sqrt(2):
            raise systematic.line.error(f"the width of gmM {name!r} must be above 0 and at most √2")
        bounds = (max(_GMM_LEAST, 1 - _GMM_WIDTHS * width), 1 + _GMM_WIDTHS * width)
        shape = max(width**-2, MIN_SHAPE)
        return Nuisance(name, Gamma(shape, shape), 1.0, bounds)
    return Nuisance(name, Normal(), 0.0, _SHAPE_BOUNDS if kind == "shape" else NORMAL_BOUNDS)
