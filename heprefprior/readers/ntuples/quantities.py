"""What the names in expressions stand for: branches, definitions, variations and defaults."""

import fnmatch
import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from heprefprior._types import Indices
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression import Expression

MAX_DEPTH = 50
"""Definitions that rest on each other, which keeps far from Python's recursion limit."""

Inputs: TypeAlias = tuple[tuple[str, str], ...]
"""For each name in an expression, the branch, or the key of the `Quantity`, that it stands for."""

_ARITHMETIC = re.compile(r"[*()\[\]]")


@dataclass(frozen=True)
class Quantity:
    """A value that is computed from branches and from other quantities."""

    key: str
    """Equal for quantities that are computed alike, and unlike the name of any branch."""
    expression: Expression
    inputs: Inputs
    branch: str | None = None
    """What is read in its place, if the tree has it."""
    is_default: bool = False


class Names:
    """Traces the names of expressions back to branches, and gathers the quantities on the way.

    Args:
        definitions: Expressions by name. They follow the replacements of what they use.
        replacements: The `branches` of the channel, the sample and the variation, in this order.
            Each is written in terms of the values before it.
        defaults: By name or glob, what stands for a branch that a tree lacks.
        parse: Makes an expression from a text and what errors call it.
        fill_in: Puts names in place of the placeholders of a text.
    """

    def __init__(
        self,
        definitions: Mapping[str, str],
        replacements: Sequence[Mapping[str, str]],
        defaults: Mapping[str, str],
        parse: Callable[[str, str], Expression],
        fill_in: Callable[[str], str],
    ) -> None:
        self._definitions, self._replacements, self._defaults = definitions, replacements, defaults
        self._parse, self._fill_in = parse, fill_in
        self._keys: dict[tuple[str, int], str] = {}
        self._open: list[tuple[str, int]] = []
        self._depths: dict[str, int] = {}
        self.quantities: dict[str, Quantity] = {}

    def inputs(self, *expressions: Expression | None) -> Inputs:
        names = sorted({name for e in expressions if e is not None for name in e.branches})
        return self._inputs(names, len(self._replacements))

    def _inputs(self, names: Iterable[str], level: int) -> Inputs:
        return tuple((name, self._key(name, level)) for name in names)

    def _key(self, name: str, level: int) -> str:
        """What a name stands for after `level` sets of replacements; at −1, in the tree."""
        if (name, level) in self._open:
            if level < 0:  # branches that are each other's defaults
                return name
            circle = [other for other, _ in self._open[self._open.index((name, level)) :]]
            raise InputError(
                f"the definition of {name!r} rests on itself: {' → '.join([*circle, name])}. "
                "Give it a new name; or, to change a branch, use `branches`"
            )
        if (name, level) not in self._keys:
            _check_depth(len(self._open), name)
            self._open.append((name, level))
            self._keys[name, level] = self._in_tree(name) if level < 0 else self._named(name, level)
            self._open.pop()
        return self._keys[name, level]

    def _named(self, name: str, level: int) -> str:
        for before in reversed(range(level)):
            if name in self._replacements[before]:
                return self._replaced(name, self._replacements[before][name], before)
        owner, _, attribute = name.partition(".")
        if name in self._definitions:
            text = self._fill_in(self._definitions[name])
            return self._add(self._parse(text, f"definition of {name!r}"), level)
        if owner in self._definitions:  # as in leptons.pt
            return self._add(self._parse(f"({owner}).{attribute}", repr(name)), level)
        return self._key(name, -1)

    def _replaced(self, name: str, text: str, level: int) -> str:
        try:
            expression = self._parse(text, f"replacement of {name!r}")
        except InputError:
            if _ARITHMETIC.search(text):
                raise
            return self._key(text, -1)  # a branch may have any name
        if expression.branches != (text,):
            return self._add(expression, level, branch=text)
        return self._key(text, level if text.partition(".")[0] in self._definitions else -1)

    def _in_tree(self, name: str) -> str:
        globs = (pattern for pattern in self._defaults if fnmatch.fnmatchcase(name, pattern))
        pattern = name if name in self._defaults else next(globs, None)
        if pattern is None:
            return name
        expression = self._parse(self._fill_in(self._defaults[pattern]), f"default of {name!r}")
        return self._add(expression, -1, branch=name, is_default=True)

    def first_present(self, texts: Sequence[str], where: str) -> str:
        """The key of the first of these branches that a tree has. The last may be an expression."""
        *branches, last = (self._parse(text, where) for text in texts)
        key = self._add(last, -1)
        for branch in reversed(branches):
            if len(branch.branches) != 1 or branch.text.strip("`") != branch.branches[0]:
                raise InputError(f"{where}: {branch.text!r} must be the name of a branch")
            key = self._stored(self._parse("other", where), (("other", key),), branch.branches[0])
        return key

    def _add(
        self,
        expression: Expression,
        level: int,
        branch: str | None = None,
        is_default: bool = False,
    ) -> str:
        return self._stored(
            expression, self._inputs(expression.branches, level), branch, is_default
        )

    def _stored(
        self, expression: Expression, inputs: Inputs, branch: str | None, is_default: bool = False
    ) -> str:
        # No expression can name a branch that has a backquote.
        key = "`" + hashlib.sha256(repr((expression.text, inputs, branch)).encode()).hexdigest()
        self._depths[key] = 1 + max((self._depths.get(other, 0) for _, other in inputs), default=0)
        _check_depth(self._depths[key], expression.text)
        self.quantities[key] = Quantity(key, expression, inputs, branch, is_default)
        return key


def _check_depth(depth: int, what: str) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{what!r:.80}: definitions rest on each other more than {MAX_DEPTH} deep")


def needed(
    inputs: Inputs, quantities: Iterable[Quantity], has: Callable[[str], bool]
) -> tuple[set[str], set[str]]:
    """The branches to read for these inputs, and those that the tree lacks and defaults supply."""
    by_key = {quantity.key: quantity for quantity in quantities}
    branches, defaulted, seen = set(), set(), set()
    waiting = [key for _, key in inputs]
    while waiting:
        key = waiting.pop()
        quantity = by_key.get(key)
        if quantity is None:
            branches.add(key)
        elif quantity.branch is not None and has(quantity.branch):
            branches.add(quantity.branch)
        elif key not in seen:
            seen.add(key)
            waiting += [other for _, other in quantity.inputs]
            if quantity.is_default and quantity.branch is not None:
                defaulted.add(quantity.branch)
    return branches, defaulted


class Events:
    """Some events of a chunk. A branch is cut, and a quantity computed, when it is first needed."""

    def __init__(
        self,
        branches: Mapping[str, Any],
        quantities: Mapping[str, Quantity],
        size: int,
        rows: Indices | None = None,
    ) -> None:
        self._branches, self._quantities = branches, quantities
        self._values: dict[str, Any] = {}
        self.size, self.rows = size, rows
        """Their number, and their places in the chunk; None for all of it."""

    def columns(self, expression: Expression, inputs: Inputs) -> dict[str, Any]:
        keys = dict(inputs)
        return {name: self._value(keys[name]) for name in expression.branches}

    def at(self, rows: Indices) -> "Events":
        """The events at these places of the chunk."""
        return Events(self._branches, self._quantities, rows.size, rows)

    def _value(self, key: str) -> Any:
        if key not in self._values:
            quantity = self._quantities.get(key)
            if quantity is None:
                column = self._branches[key]
                self._values[key] = column if self.rows is None else column[self.rows]
            elif quantity.branch is not None and quantity.branch in self._branches:
                self._values[key] = self._value(quantity.branch)
            else:
                columns = self.columns(quantity.expression, quantity.inputs)
                self._values[key] = quantity.expression.column(columns, self.size)
        return self._values[key]
