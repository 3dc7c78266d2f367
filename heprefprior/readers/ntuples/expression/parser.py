"""From text to a list of steps for a stack machine.

Where ROOT's and Python's rules would give a text different meanings, or where their common rule
is a well-known trap, the text is refused with a way to write either meaning. Python's `ast`
does not serve here, since it cannot read ROOT's `&&`, `? :` or `Sum$`.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from heprefprior._checks import closest
from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression.vocabulary import (
    CONSTANTS,
    METHODS,
    NAMESPACES,
    OPERATIONS,
    OPERATORS,
    REDUCTIONS,
)

MAX_LENGTH = 10_000
"""Characters in an expression: room for some hundred trigger names."""
MAX_NESTING = 100
"""Operands within operands, which keeps the parser far from Python's recursion limit."""


class Branch(NamedTuple):
    name: str


class Apply(NamedTuple):
    """Replaces the last `operands` values by the result of an operator or function."""

    name: str
    operands: int


Step: TypeAlias = Branch | Apply | bool | int | float

_TOKEN = re.compile(
    r"""(?P<number> 0[xX][0-9a-fA-F]+ | 0[bB][01]+
                  | (?: [0-9]+\.?[0-9]* | \.[0-9]+ ) (?: [eE][-+]?[0-9]+ )? [fF]? )
      | (?P<name> @[0-9]+ | @?[^\W\d]\w* (?: (?:\.|::) [^\W\d]\w* )* \$? )
      | (?P<quoted> `[^`]+` )
      | (?P<symbol> \*\* | // | && | \|\| | << | >> | [<>=!]= | [-+*/%^<>!~&|?:()\[\],=.] )
      | (?P<space> \s+ )
      | (?P<other> . )""",
    re.VERBOSE | re.DOTALL,
)
KEYWORDS = ("and", "or", "not", "if", "else")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (
    ("?", "if"),
    ("||", "or"),
    ("&&", "and"),
    ("not",),
    _COMPARISONS,
    ("|",),
    ("&",),
    ("<<", ">>"),
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("!", "~"),
    ("**", "^"),
)
_LEVEL = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_ONLY_PREFIX = ("not", "!", "~")
_FUNCTIONS = sorted({(name, len(kinds)) for name, kinds in OPERATIONS} - set(OPERATORS))
_REDUCTIONS = {name for names in REDUCTIONS for name in names.split()}
_LARGEST_INTEGER = 2**64 - 1


class _Token(NamedTuple):
    kind: str
    text: str
    column: int

    def error(self, message: str) -> InputError:
        return InputError(f"column {self.column}: {message}")


def parse(text: str) -> tuple[Step, ...]:
    """The steps that evaluate `text`, operands first."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    parser = _Parser(text)
    parser.expression(0)
    parser.expect("", "an operator")
    return tuple(parser.steps)


def _tokens(text: str) -> Iterator[_Token]:
    for found in _TOKEN.finditer(text):
        kind, word, column = str(found.lastgroup), found.group(), found.start() + 1
        owner, _, method = word.rpartition(".")
        if kind == "other":
            raise _Token(kind, word, column).error(f"{word!r} has no meaning here")
        called = owner and f"{owner}." not in NAMESPACES and text.startswith("(", found.end())
        if kind == "name" and called and method.lower() in METHODS:
            yield _Token(kind, owner.removeprefix("@"), column)
            yield _Token("symbol", ".", column + len(owner))
            yield _Token(kind, method, column + len(owner) + 1)
        elif kind != "space":
            yield _Token("symbol" if word in KEYWORDS else kind, word, column)
    yield _Token("end", "", len(text) + 1)


class _Parser:
    """Precedence climbing. Each rule returns the outermost operator that is not in parentheses."""

    def __init__(self, text: str) -> None:
        self.tokens = list(_tokens(text))[::-1]
        self.steps: list[Step] = []
        self.nesting = 0

    def accept(self, text: str) -> bool:
        found = self.tokens[-1].text == text
        if found:
            self.tokens.pop()
        return found

    def expect(self, text: str, wanted: str | None = None) -> None:
        token = self.tokens[-1]
        if not self.accept(text):
            raise _unexpected(token, wanted or repr(text))

    def expression(self, least: int) -> str:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.tokens[-1].error(f"it is nested more than {MAX_NESTING} deep")
        left = self.prefixed(least)
        while (token := self.tokens[-1]).text not in _ONLY_PREFIX:
            if _LEVEL.get(token.text, -1) < least:
                break
            self.infix(self.tokens.pop(), left)
            left = token.text
        self.nesting -= 1
        return left

    def infix(self, token: _Token, left: str) -> None:
        symbol, level = token.text, _LEVEL[token.text]
        if symbol in ("?", "if"):
            self.expression(0 if symbol == "?" else level + 1)
            self.expect(":" if symbol == "?" else "else")
            self.expression(0)
            self.steps.append(Apply(symbol, 3))
            return
        self.allow_complement(symbol, left)
        right = self.expression(level if symbol in ("**", "^") else level + 1)
        self.allow_complement(symbol, right)
        _refuse_traps(token, left, right)
        self.steps.append(Apply(symbol, 2))

    def allow_complement(self, symbol: str, operand: str) -> None:
        """Beside `&`, and only there, `~` may act on the bits of an integer."""
        if symbol == "&" and operand == "~":
            self.steps[-1] = Apply("&~", 1)

    def prefixed(self, least: int) -> str:
        token = self.tokens[-1]
        if token.text not in (*_ONLY_PREFIX, "+", "-"):
            self.primary()
            self.suffixes()
            return ""
        self.tokens.pop()
        level = _LEVEL["not" if token.text == "not" else "!"]
        if token.text == "not" and least > level:
            raise token.error("put 'not' and its operand in parentheses")
        operand = self.expression(level)
        self.steps.append(Apply(token.text, 1))
        return operand if token.text in "+-" and operand in ("**", "^") else token.text

    def primary(self) -> None:
        token = self.tokens.pop()
        if token.kind == "number":
            self.steps.append(_number(token))
        elif token.kind == "quoted":
            self.steps.append(Branch(token.text[1:-1]))
        elif token.kind == "name" and self.accept("("):
            self.call(token)
        elif token.kind == "name":
            if token.text.endswith("$") or "::" in token.text:
                raise token.error(f"{token.text!r} is not a branch; a function needs parentheses")
            self.steps.append(CONSTANTS.get(token.text, Branch(token.text)))
        elif token.text == "(":
            self.expression(0)
            self.expect(")")
        else:
            raise _unexpected(token, "a value")

    def suffixes(self) -> None:
        while True:
            if self.accept("["):
                if self.accept(":"):  # awkward's spelling of a position in each event
                    self.expect(",", "',' as in [:, 0] (slices are not supported)")
                elif self.accept("]"):  # ROOT's spelling of all objects
                    continue
                self.expression(0)
                self.expect("]")
                self.steps.append(Apply("[", 2))
            elif self.accept("."):
                self.method(self.tokens.pop())
            else:
                return

    def method(self, token: _Token) -> None:
        if token.kind != "name" or token.text.lower() not in METHODS:
            raise _unexpected(token, "size(), at() or a part of a four-vector, such as pt")
        step = Apply(*METHODS[token.text.lower()])
        if step.operands == 2:
            self.expect("(")
            self.expression(0)
            self.expect(")")
        elif self.accept("("):
            self.expect(")")
        self.steps.append(step)

    def call(self, token: _Token) -> None:
        prefix = next((start for start in NAMESPACES if token.text.startswith(start)), "")
        name = token.text.removeprefix(prefix).lower()
        takes = sorted(operands for known, operands in _FUNCTIONS if known == name)
        if not takes:
            offer = closest(name, (known for known, _ in _FUNCTIONS))
            raise token.error(f"there is no function {token.text!r}. {offer}")
        operands = 0
        while not self.accept(")"):
            if operands:
                self.expect(",", "',' or ')'")
            if operands == 1 and name in _REDUCTIONS and self.axis():
                self.expect(")")
                break
            self.expression(0)
            operands += 1
        if operands not in takes:
            wanted = " or ".join(map(str, takes))
            hint = ", both four-vectors from p4()" if name in ("delta_r", "deltar") else ""
            raise token.error(f"the number of arguments of {token.text} must be {wanted}{hint}")
        self.steps.append(Apply(name, operands))

    def axis(self) -> bool:
        """Skip `axis=1` or `axis=-1`, which say what a reduction does anyway."""
        if [token.text for token in self.tokens[-2:]] != ["=", "axis"]:
            return False
        del self.tokens[-2:]
        self.accept("-")
        self.expect("1", "1 or -1, the axis of the objects in an event")
        return True


def _number(token: _Token) -> int | float:
    text = token.text.lower()
    if text.startswith(("0x", "0b")):
        if int(text, 0) > _LARGEST_INTEGER:
            raise token.error("the number has more than 64 bits")
        return int(text, 0)
    if not text.isdigit():
        return float(text.removesuffix("f"))
    if text.startswith("0") and text.strip("0"):
        raise token.error(f"{text} is octal in C; write it without the leading zero")
    fits = len(text) <= len(str(_LARGEST_INTEGER)) and int(text) <= _LARGEST_INTEGER
    return int(text) if fits else float(text)


def _unexpected(token: _Token, wanted: str) -> InputError:
    if token.text == "=":
        return token.error("'=' assigns; write '==' to compare")
    return token.error(
        f"expected {wanted}, but found {repr(token.text) if token.text else 'the end'}"
    )


def _refuse_traps(token: _Token, left: str, right: str) -> None:
    symbol = token.text
    if symbol in _COMPARISONS:
        if left in _COMPARISONS:
            raise token.error(
                "ROOT and Python read a chain of comparisons differently. Write "
                f"'a {left} b && b {symbol} c', or use parentheses"
            )
        if mask := next((side for side in (left, right) if side in ("&", "|")), None):
            raise token.error(
                f"ROOT and Python differ on whether '{mask}' or '{symbol}' comes first. Write "
                f"'{mask * 2}' between conditions, or use parentheses"
            )
        if left in ("!", "~"):
            raise token.error(f"write '{left}(a {symbol} b)' or '({left}a) {symbol} b'")
    for inner in (left, right):
        if _regrouped(symbol, inner):
            raise token.error(
                f"ROOT and Python may group '{inner}' and '{symbol}' differently; use parentheses"
            )


def _regrouped(outer: str, inner: str) -> bool:
    """TTree::Draw has a%b*c = a%(b*c), a>>b+c = (a>>b)+c and a**b**c = (a**b)**c."""
    shifts, powers = ("<<", ">>"), ("**", "^")
    return (
        (inner == "%" and _LEVEL[outer] == _LEVEL[inner])
        or (outer in shifts and inner != "")
        or (inner in shifts and outer in _COMPARISONS)
        or (inner in powers and outer in powers)
    )
