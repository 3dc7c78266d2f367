"""Tables for a terminal and a notebook, and numbers rounded to the digits that mean something.

The text is laid out here and not by rich, whose tables change with the width of the terminal.
"""

import html
import math
import textwrap
from dataclasses import dataclass, replace
from typing import TypeAlias

from heprefprior.model.binned import Parameter

MAX_DIGITS = 5
"""Significant digits of a number whose error would allow more."""

METHOD_NAMES = {
    "method1": "Method 1",
    "method2": "Method 2",
    "flat": "Flat prior",
    "constructive": "Constructive prior",
}

_WIDTH = 100
_GAP = "  "
_PLAIN_EXPONENTS = range(-4, 7)
_MOST_DECIMALS = 7

Row: TypeAlias = tuple[str, ...]


def rounded(value: float, error: float = 0.0, *, spread: float = math.inf) -> str:
    """`value` down to the last digit that its error supports, as the Particle Data Group rounds.

    It has at most `MAX_DIGITS` digits, unless more are needed to resolve a hundredth of `spread`,
    the width of the distribution that it describes.
    """
    if not math.isfinite(value):
        return {math.inf: "∞", -math.inf: "-∞"}.get(value, "NaN")
    return _down_to(value, _last_digit(value, error, spread)) if value else "0"


def with_error(value: float, error: float, *, spread: float = math.inf) -> str:
    """The value ± its error, or the value alone if the error is below the last digit shown."""
    text = rounded(value, error, spread=spread)
    if not math.isfinite(error):
        return f"{text} ± {rounded(error)}"
    if error == 0 or not math.isfinite(value):
        return text
    last = _last_digit(value or error, error, spread)
    return f"{text} ± {_down_to(error, last)}" if round(error, -last) else text


def measured(value: float, error: float) -> str:
    """The value ± its error, both down to the error's last digit, even if that leaves 0.00."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return with_error(value, error) if math.isfinite(value) else rounded(value)
    last = _last_supported(error)
    if value and _exponent(value) - last > MAX_DIGITS + 1:
        return rounded(value)
    if -_MOST_DECIMALS <= last < 0:
        return f"{value:z.{-last}f} ± {error:.{-last}f}"
    return f"{_down_to(value, last) if round(value, -last) else 0} ± {_down_to(error, last)}"


def percent(probability: float) -> str:
    return f"{100 * probability:.10g}%"


def interval_cell(ends: tuple[float, float], errors: tuple[float, float]) -> str:
    """An interval in brackets, with enough digits to resolve its own length."""
    low, high = (rounded(*end, spread=ends[1] - ends[0]) for end in zip(ends, errors, strict=True))
    return f"[{low}, {high}]"


def axis_label(parameter: Parameter) -> str:
    return f"{parameter.name} [{parameter.unit}]" if parameter.unit else parameter.name


def equals(parameter: Parameter, value: float) -> str:
    return f"{parameter.name} = {value:g} {parameter.unit}".rstrip()


def printable(name: str) -> str:
    """A user's name with its control characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _last_digit(value: float, error: float, spread: float) -> int:
    """The power of ten of the last digit to show. At least two digits are."""
    last = _exponent(value) - MAX_DIGITS + 1
    if 0 < spread < math.inf:
        last = max(min(last, _exponent(spread) - 2), _exponent(value) - 14)
    if 0 < error < math.inf:
        last = max(last, min(_last_supported(error), _exponent(value) - 1))
    return last


def _last_supported(error: float) -> int:
    """An error keeps two digits if they are at most 35, and else one."""
    return _exponent(error) - int(error < 3.55 * 10.0 ** _exponent(error))


def _down_to(value: float, last: int) -> str:
    """`value` with its last digit in the place 10^last."""
    value = round(float(value), -last)
    exponent = _exponent(value)
    if exponent in _PLAIN_EXPONENTS:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{exponent - last}e}"


@dataclass(frozen=True)
class Table:
    """Cells of plain text. In a row shorter than the header, the last cell spans the rest."""

    title: str
    header: Row
    rows: tuple[Row, ...]
    names: int = 1
    """How many columns, from the left, hold names rather than numbers."""
    key: str = ""
    """What `write` selects it by."""
    note: str = ""

    def cut(self, most: int, rest: str = "heprefprior.write exports them all") -> "Table":
        """The first rows, with a note that says where the `rest` is."""
        if len(self.rows) <= most:
            return self
        note = f"Shown are {most} of {len(self.rows):,} rows; {rest}. {self.note}"
        return replace(self, rows=self.rows[:most], note=note.strip())

    def text(self) -> str:
        rows = [tuple(map(printable, row)) for row in (self.header, *self.rows)]
        size = len(self.header)
        columns = [row if len(row) == size else row[:-1] for row in rows]
        widths = [max(len(row[i]) for row in columns if i < len(row)) for i in range(size)]
        lines = []
        for row, cells in zip(rows, columns, strict=True):
            line = _GAP.join(
                cell.ljust(width) if i < self.names else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(cells, widths, strict=False))
            )
            if len(row) < size:
                line = _wrapped(row[-1], line + _GAP)
            lines.append(line.rstrip())
        lines.insert(1, _GAP.join("-" * width for width in widths))
        lines += [_wrapped(self.note)] if self.note else []
        return "\n".join([printable(self.title), *lines] if self.title else lines)

    def html(self) -> str:
        def line(row: Row, tag: str) -> str:
            cells = []
            for i, cell in enumerate(row):
                span = len(self.header) - i if i == len(row) - 1 else 1
                side = "left" if i < self.names or len(self.header) > len(row) == i + 1 else "right"
                style = f'colspan="{span}" style="text-align: {side}"'
                cells.append(f"<{tag} {style}>{_escaped(cell)}</{tag}>")
            return f"<tr>{''.join(cells)}</tr>"

        return (
            f"<table><caption>{_escaped(self.title)}</caption>"
            f"<thead>{line(self.header, 'th')}</thead>"
            f"<tbody>{''.join(line(row, 'td') for row in self.rows)}</tbody></table>"
        ) + (f"<p>{_escaped(self.note)}</p>" if self.note else "")


@dataclass(frozen=True)
class Report:
    """All that is printed of a result."""

    tables: tuple[Table, ...]
    notes: tuple[str, ...] = ()
    alerts: tuple[str, ...] = ()
    """Reasons not to use the numbers."""
    warnings: tuple[str, ...] = ()

    def text(self) -> str:
        remarks = [_wrapped(note) for note in self.notes]
        remarks += [_wrapped(alert, "!!! ") for alert in self.alerts]
        remarks += [_wrapped(warning, "warning: ") for warning in self.warnings]
        parts = [*(table.text() for table in self.tables), "\n".join(remarks)]
        return "\n\n".join(part for part in parts if part)

    def html(self) -> str:
        alert = '<p style="color: #fff; background: #b00020; padding: 0.3em"><b>{}</b></p>'
        parts = [table.html() for table in self.tables]
        parts += [f"<p>{_escaped(note)}</p>" for note in self.notes]
        parts += [alert.format(_escaped(text)) for text in self.alerts]
        parts += [f"<p><b>Warning:</b> {_escaped(text)}</p>" for text in self.warnings]
        # The two classes keep MathJax from typesetting whatever stands between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _wrapped(text: str, start: str = "") -> str:
    return textwrap.fill(
        printable(" ".join(text.splitlines())),
        max(_WIDTH, len(start) + _WIDTH // 2),
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _escaped(text: str) -> str:
    # Notebooks that ignore those classes still leave a dollar sign alone in its own element.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


class Tabulated:
    """Makes a result print as its tables. Declare the dataclass with `repr=False`."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
