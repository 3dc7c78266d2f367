"""A parsed expression, and its evaluation on the branches of some events."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from heprefprior._checks import closest, located
from heprefprior._types import Array, Indices, Mask
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression.columns import Column, from_array, truth
from heprefprior.readers.ntuples.expression.kinematics import is_vector
from heprefprior.readers.ntuples.expression.parser import Apply, Branch, Step, parse
from heprefprior.readers.ntuples.expression.vocabulary import OPERATIONS

_SHOWN_CHARACTERS = 200


class Values(NamedTuple):
    values: Array
    """(events,), or (objects,) if `events` is given. They may be read-only, NaN or infinite."""
    missing: Mask | None
    """The values that mean nothing, because the event lacks an indexed object."""
    events: Indices | None = None
    """For values per object, the event of each."""


@dataclass(frozen=True)
class Expression:
    """A formula over branches. `columns` maps their names to numpy or awkward arrays."""

    text: str
    where: str = field(default="expression", compare=False)
    """What errors call it, such as "selection of channel 'SR'"."""
    _steps: tuple[Step, ...] = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise InputError(f"{self.where} must be text; got {self.text!r}")
        with located(self._place):
            object.__setattr__(self, "_steps", parse(self.text))

    @property
    def branches(self) -> tuple[str, ...]:
        """The branches that it needs, each once."""
        return tuple(dict.fromkeys(step.name for step in self._steps if isinstance(step, Branch)))

    def passes(self, columns: Mapping[str, Any], size: int) -> Mask:
        """Which of the `size` events pass. One fails if the answer rests on a missing object."""
        with located(self._place):
            data, missing, _, _ = _per_event(_numbers(self._run(columns, size)))
            passed = truth(data) if missing is None else truth(data) & ~missing
            # TTree::Draw would take such a selection for a weight.
            if data.dtype.kind == "f" and np.any(passed & (data != 1)):
                raise InputError(
                    "it has values other than 0 and 1. Give a weight as the weight, or write "
                    "'(...) != 0'"
                )
        return passed if passed.ndim else np.full(size, passed)

    def evaluate(
        self, columns: Mapping[str, Any], size: int, *, per_object: bool = False
    ) -> Values:
        """The value in each of the `size` events or, if `per_object` allows it, of each object."""
        with located(self._place):
            result = _numbers(self._run(columns, size))
            if not per_object:
                _per_event(result)
        values = result.data.astype(np.float64, copy=False)
        if result.counts is not None:
            return Values(values, result.missing, result.events())
        return Values(values if values.ndim else np.broadcast_to(values, size), result.missing)

    def column(self, columns: Mapping[str, Any], size: int) -> Column:
        """The value as it is, which other expressions can take among their `columns`."""
        with located(self._place):
            return self._run(columns, size)

    @property
    def _place(self) -> str:
        more = "…" if len(self.text) > _SHOWN_CHARACTERS else ""
        return f"{self.where}, {self.text[:_SHOWN_CHARACTERS] + more!r}"

    def _run(self, columns: Mapping[str, Any], size: int) -> Column:
        branches = {}
        for name in self.branches:
            if name not in columns:
                raise InputError(f"there is no branch {name!r}. {closest(name, columns)}")
            branches[name] = from_array(columns[name], name, size)
        stack: list[Column] = []
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, Apply):
                    first = len(stack) - step.operands
                    stack[first:] = [_applied(step.name, stack[first:])]
                elif isinstance(step, Branch):
                    stack.append(branches[step.name])
                else:
                    stack.append(Column(np.array(step)))
        return stack[0]


def _applied(name: str, operands: list[Column]) -> Column:
    signature = "".join("v" if is_vector(operand) else "n" for operand in operands)
    if (name, signature) not in OPERATIONS:
        kinds = " and ".join("a four-vector" if kind == "v" else "a number" for kind in signature)
        raise InputError(
            f"{name!r} does not apply to {kinds}. p4(pt, eta, phi, mass) makes a four-vector, and "
            "mass(v) or pt(v) gives a number"
        )
    return OPERATIONS[name, signature](*operands)


def _numbers(column: Column) -> Column:
    if is_vector(column):
        raise InputError("it is a four-vector. Take a number from it, as in mass(v) or pt(v)")
    return column


def _per_event(column: Column) -> Column:
    if column.counts is not None:
        raise InputError(
            "it has a value for each object, so an event could count more than once. Pick one "
            "object, as in x[0], or combine them with Sum$(), Max$(), any() or all()"
        )
    return column
