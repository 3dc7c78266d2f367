"""Factors that are functions of parameters: `rateParam` formulas, which are C++, and `trG`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from heprefprior._checks import located
from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.readers.datacard.card import FormulaText, Line
from heprefprior.readers.ntuples.expression.columns import Column
from heprefprior.readers.ntuples.expression.kinematics import is_vector
from heprefprior.readers.ntuples.expression.parser import Apply, Branch, Step, parse
from heprefprior.readers.ntuples.expression.vocabulary import FUNCTIONS, OPERATORS

_OPERATIONS = OPERATORS | FUNCTIONS
_POSITIONAL = re.compile(r"\bx\[(\d+)\]")
_CONSTANTS = {
    "pi": math.pi,
    "sqrt2": math.sqrt(2),
    "e": math.e,
    "ln10": math.log(10),
    "loge": math.log10(math.e),
    "infinity": math.inf,
}
_ALWAYS_WHOLE = ("<", "<=", ">", ">=", "==", "!=", "&&", "||", "!", "%", "int", "nint", "bool")
_STAYS_WHOLE = ("+", "-", "*", "/", "abs", "min", "max", "sign")


@dataclass(frozen=True)
class Linear:
    """1 + slope·t, the factor of `trG` and `unif`."""

    slope: float

    def __call__(self, t: Array) -> Array:
        return 1 + self.slope * t


@dataclass(frozen=True)
class CardFunction:
    """A `rateParam` formula as a function of plain parameters."""

    parameters: tuple[str, ...]
    formulas: tuple[tuple[str, tuple[Step, ...]], ...]
    """The name and the steps of each formula that it is made of, and last its own."""

    def __call__(self, *arguments: Array) -> Array:
        values = dict(zip(self.parameters, map(np.ravel, arguments), strict=True))
        for name, steps in self.formulas:
            values[name] = _evaluate(steps, values) + np.zeros(np.size(arguments[0]))
        return values[self.formulas[-1][0]].reshape(np.shape(arguments[0]))


def _evaluate(steps: Sequence[Step], values: Mapping[str, Array]) -> Array:
    """An `Expression` would not do: it is made from text, and C++'s division changes the steps."""
    stack: list[Column] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, Apply):
                first = len(stack) - step.operands
                result = _OPERATIONS[step](*stack[first:]) if step in _OPERATIONS else None
                if result is None or is_vector(result):
                    raise InputError(f"{step.name!r} is for four-vectors, which a card has not")
                stack[first:] = [result]
            else:
                stack.append(
                    Column(values[step.name] if isinstance(step, Branch) else np.array(step))
                )
    return stack[0].data


def formula_steps(name: str, formula: FormulaText, line: Line, notes: Notes) -> tuple[Step, ...]:
    """RooFit lets a formula call its first argument @0, x[0], or by its name."""
    meanings: dict[str, Step] = dict(_CONSTANTS)
    for position, argument in enumerate(formula.arguments):
        meanings[formula.symbols[position]] = meanings[f"@{position}"] = Branch(argument)
    with located(f"{line}: formula {name!r}"):
        parsed = parse(_POSITIONAL.sub(r"@\1", formula.text))
    for step in parsed:
        if isinstance(step, Branch) and step.name not in meanings:
            raise line.error(
                f"{step.name!r} is not among the arguments {','.join(formula.symbols)}"
            )
    meant = [meanings[step.name] if isinstance(step, Branch) else step for step in parsed]
    with located(f"{line}: formula {name!r}"):
        steps, rounded = _with_integer_division(meant)
    if rounded:
        notes.add(
            "integer-division",
            "A formula that divides whole numbers",
            f"{name!r} in {line}",
            "The remainder is dropped, as in Combine: 1/2 is 0. For a half, write 1./2",
        )
    return steps


def _with_integer_division(given: Sequence[Step]) -> tuple[tuple[Step, ...], bool]:
    """The steps with C++'s division, and whether that can lose a remainder."""
    steps: list[Step] = []
    operands: list[tuple[int, bool]] = []  # where the steps of each begin, and whether it is an int
    rounded = False
    for step in given:
        start, whole = len(steps), isinstance(step, int)
        steps.append(step)
        if isinstance(step, Apply) and step.operands:
            starts, kinds = zip(*operands[-step.operands :], strict=True)
            del operands[-step.operands :]
            start = starts[0]
            if step.name == "?":
                whole = all(kinds[1:])
            else:
                whole = step.name in _ALWAYS_WHOLE or (step.name in _STAYS_WHOLE and all(kinds))
            if whole and step.name == "/":
                varies = any(isinstance(part, Branch) for part in steps[start:])
                rounded = rounded or varies or not float(_evaluate(steps[start:], {})).is_integer()
                steps.append(Apply("trunc", 1))
        operands.append((start, whole))
    return tuple(steps), rounded
