"""Texts for matplotlib. A name stays text whatever is in it; only a label is typeset."""

import math
import re
from collections.abc import Mapping, Sequence
from unicodedata import normalize

from matplotlib import cbook
from matplotlib.mathtext import MathTextParser

from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.results.tables import percent, printable

MAX_NAME_LENGTH = 44
"""Longer names lose their middle, since what tells names apart is mostly at their ends."""

PLAIN_EXPONENTS = range(-3, 6)
"""Numbers of these orders are written without a power of ten."""
_POWER = re.compile("⁻[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_ROOT_LATEX = re.compile(r"\S*(#[A-Za-z]|[_^]\{)\S*")


def plain(name: str, *, most: int = MAX_NAME_LENGTH) -> str:
    """A name that matplotlib will not take for mathematics."""
    name = printable(name)
    if len(name) > most:
        name = f"{name[: most // 2]}…{name[-(most - 1 - most // 2) :]}"
    return name.replace("$", r"\$")


def typeset(label: str | None, name: str) -> str:
    """The label if there is one, checked now and not when the figure is saved; else the name."""
    if label is None:
        return plain(name)
    if not isinstance(label, str):
        raise InputError(f"the label of {name!r} must be text; got {label!r}")
    if not cbook.is_math_text(label):
        return label.replace(r"\$", "$").replace("$", r"\$")
    try:
        MathTextParser("path").parse(label)
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"the label {label!r} of {name!r} cannot be typeset: {reason}") from None
    return label


class Wording:
    """The user's replacements for the texts of one plot, and the texts that were met."""

    def __init__(self, replacements: Mapping[str, str] | None) -> None:
        if not isinstance(replacements, Mapping | None) or not all(
            isinstance(part, str) for pair in (replacements or {}).items() for part in pair
        ):
            raise InputError(
                f"text must map texts of the plot to their replacements; got {replacements!r}"
            )
        self._new = {_as_seen(old): typeset(new, old) for old, new in (replacements or {}).items()}
        self._met: list[str] = []

    def __call__(self, text: str) -> str:
        """What to write for a text. Each of its lines is replaced by itself."""
        lines = []
        for line in filter(None, text.split("\n")):
            self._met.append(_as_seen(line))
            lines.append(_with_powers(self._new.get(_as_seen(line), line)))
        return "\n".join(filter(None, lines))

    def check(self) -> None:
        """Refuse a replacement for a text that the finished plot does not have."""
        if unknown := [old for old in self._new if old not in self._met]:
            known = ", ".join(map(repr, dict.fromkeys(self._met)))
            raise InputError(f"text: this plot has no text {unknown[0]!r}. Its texts are {known}")


def _with_powers(line: str) -> str:
    """Typeset a power, as in TeV⁻², in a line with mathematics, whose fonts lack that minus."""
    parts = re.split(r"(?<!\\)\$", line)
    if cbook.is_math_text(line):
        parts[::2] = (
            _POWER.sub(lambda p: _maths(f"^{{{normalize('NFKC', p[0])}}}"), part)
            for part in parts[::2]
        )
    return "$".join(parts)


def _as_seen(text: str) -> str:
    return text.replace(r"\$", "$")


def axis_title(label: str) -> str:
    """A histogram's axis label: typeset if it is valid LaTeX or ROOT's dialect of it, else text."""
    candidate = printable(label)
    if "$" not in label:
        candidate = _ROOT_LATEX.sub(lambda word: _maths(word[0].replace("#", "\\")), candidate)
    try:
        return typeset(candidate, label)
    except InputError:
        return plain(label, most=2 * MAX_NAME_LENGTH)


def symbol(parameter: Parameter) -> str:
    return typeset(parameter.label, parameter.name)


def axis_label(parameter: Parameter, before: str = "") -> str:
    """As in "Impact on σ [pb]"."""
    return before + symbol(parameter) + (f" [{plain(parameter.unit)}]" if parameter.unit else "")


def with_unit(text: str, parameter: Parameter) -> str:
    return f"{text} {plain(parameter.unit)}".rstrip()


def equals(parameter: Parameter, value: float) -> str:
    """As in "σ = 3.46 pb"."""
    return with_unit(f"{symbol(parameter)} = {minus(f'{value:z.4g}')}", parameter)


def limit_name(parameter: Parameter, cl: float) -> str:
    """What the studies quote. A signed parameter's limits are the ends of its central interval."""
    return f"{percent(cl)} {'central limits' if parameter.signed else 'upper limit'}"


def limit_text(limit: float, width: float, noise: float) -> str:
    """Three digits, or enough to resolve the posterior's `width`, but none below the `noise`."""
    last = min(_exponent(limit) - 2, _exponent(width) - 1)
    last = min(max(last, _exponent(noise)), _exponent(limit) - 1)
    (digits,), factor = _down_to(last, limit)
    return _maths(digits + factor) if factor else digits


def estimate_text(value: float, low: float, high: float, noise: float) -> str:
    """A value with the distances to the ends of its interval, the shorter of them to two digits."""
    shorter = min(abs(distance) for distance in (high - value, value - low) if distance)
    # An interval that starts at zero can have its estimate next to that end.
    last = _second_digit(max(shorter, (high - low) / 100), noise)
    (centre, up, down), factor = _down_to(last, value, high - value, value - low)
    if up == down:
        both = f"{minus(centre)} ± {up}"
        return f"({both}){_maths(factor)}" if factor else both
    signed = f"^{{+{up}}}_{{-{down}}}".replace("+-", "-").replace("--", "+")
    return _maths(centre + signed + factor)


def region_text(pieces: Sequence[tuple[float, float]], noise: float) -> str:
    """As in "∈ [−2.1, −0.9] ∪ [1.2, 3.3]", with two digits for the length of the shortest piece."""
    last = _second_digit(min(high - low for low, high in pieces), noise)
    ends, factor = _down_to(last, *(end for piece in pieces for end in piece))
    union = r" $\cup$ ".join(map("[{}, {}]".format, ends[::2], ends[1::2]))
    return r"$\in$ " + minus(union) + (f" {_maths(factor)}" if factor else "")


def minus(text: str) -> str:
    return re.sub("(?<!e)-", "−", text)


def _maths(text: str) -> str:
    """Mathematics in the font of the text around it."""
    return rf"$\mathdefault{{{text}}}$"


def _exponent(value: float) -> int:
    return math.floor(math.log10(max(value, 1e-300)))


def _second_digit(length: float, noise: float) -> int:
    """Its place, or that of the first digit if the second is only noise."""
    return min(max(_exponent(length) - 1, _exponent(noise)), _exponent(length))


def _down_to(last: int, *values: float) -> tuple[list[str], str]:
    """Numbers that end in the place 10^last, and the power of ten that multiplies them all."""
    exponent = _exponent(max(map(abs, values)))
    power = 0 if exponent in PLAIN_EXPONENTS else exponent
    digits = [f"{round(v, -last) / 10.0**power:z.{max(power - last, 0)}f}" for v in values]
    return digits, rf"\times 10^{{{power}}}" if power else ""
