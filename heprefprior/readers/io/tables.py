"""Tables of text as spreadsheets and scripts save them, split into fields."""

import csv
import re
from dataclasses import dataclass, replace

from heprefprior.errors import InputError

_DECLARED = re.compile(r'\s*"?sep=([^\w\n"])"?[^\w\n]*$', re.IGNORECASE | re.MULTILINE)
_DELIMITERS = ";\t|,"
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": "", "\ufeff": "", "\x1a": ""})
_QUOTED = re.compile(r'"[^"]*"')
# Between blanks, what is in quotes is one field, and a unit in brackets belongs to its heading.
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\[\]()]*[\])])?')
_BLANKS_AND_DECIMAL_COMMA = re.compile(r"\s*[^\s,]+(,\d+)?\s+[+-]?\d+,\d+([eE][+-]?\d+)?(\s.*)?")
_KEPT_AS_TEXT = re.compile(r"""^(?:="(.*)"|'([^']*)'?)$""")
_NUMBER = r"[+-]?\d*{}\d+([eE][+-]?\d+)?"
_WITH_COMMA, _WITH_POINT = (re.compile(_NUMBER.format(mark)) for mark in (",", r"\."))
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}(?P<mark>[.,'\u00a0\u202f])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?:(?!(?P=mark))[.,](\d+))?"
)


@dataclass(frozen=True)
class Row:
    number: int
    """Of its line, from 1."""
    fields: tuple[str, ...]
    """Without empty ones at the end. Numbers have a decimal point, and no mark for thousands."""
    comment: bool
    """Whether the line starts with "#", as numpy writes a header."""
    doubt: str = ""
    """Why a field that looks like a number was left as text, if one was."""


def read_rows(text: str, file: str) -> list[Row]:
    """The rows that are not empty. Columns that are empty throughout are left out on the left."""
    text = text.translate(_TIDY)
    declared = _DECLARED.match(text)
    lines = text.split("\n")
    if declared:
        last = declared[0].count("\n")
        lines[last] = ""
    delimiter = declared[1] if declared else _delimiter(lines)
    rows = []
    for number, line in enumerate(lines, 1):
        comment = line.lstrip().startswith("#")
        content = line.lstrip().lstrip("#") if comment else re.split(r"(?<=[\s\d])#", line)[0]
        # A script may write its header with other marks than its numbers.
        own = (
            delimiter if not comment or (delimiter and delimiter in line) else _delimiter([content])
        )
        try:
            fields = _fields(content, own)
        except csv.Error as error:
            raise InputError(f"{file}, line {number}: {error}") from None
        if fields:
            rows.append(Row(number, fields, comment))
    starts = (next(i for i, f in enumerate(row.fields) if f) for row in rows if not row.comment)
    margin = min(starts, default=0)
    rows = [row if row.comment else replace(row, fields=row.fields[margin:]) for row in rows]
    return _with_decimal_points(_without_thousands(rows), delimiter)


def _delimiter(lines: list[str]) -> str | None:
    """The first mark that most lines with numbers have; None for blanks."""
    bare = [_QUOTED.sub("0", line).partition("#")[0].strip() for line in lines]
    bare = [line for line in bare if re.search(r"\d", line)] or bare
    counts = {mark: sum(mark in line for line in bare) for mark in _DELIMITERS}
    counts[","] -= sum(bool(_BLANKS_AND_DECIMAL_COMMA.fullmatch(line)) for line in bare)
    usual = next((mark for mark in _DELIMITERS if counts[mark] > len(bare) / 2), None)
    # Under a long title, the last line decides.
    return usual or next((mark for mark in _DELIMITERS if counts[mark] and mark in bare[-1]), None)


def _fields(line: str, delimiter: str | None) -> tuple[str, ...]:
    if delimiter is None:
        words = [word.strip('"') for word in _WORD.findall(line)]
    else:
        words = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    fields = [_KEPT_AS_TEXT.sub(r"\1\2", word.strip()) for word in words]
    while fields and not fields[-1]:
        fields.pop()
    return tuple(fields)


def _without_thousands(rows: list[Row]) -> list[Row]:
    """1,234.5 leaves no doubt about its comma, and so none about that of 1,234 in its table."""
    fields = (field for row in rows if not row.comment for field in row.fields)
    clear = (_GROUPED.fullmatch(f) for f in fields if not _MAYBE_THOUSANDS.fullmatch(f))
    marks = {found["mark"] for found in clear if found}

    def plain(field: str) -> str:
        found = _GROUPED.fullmatch(field)
        if not (found and found["mark"] in marks):
            return field
        # As an exponent, the fraction cannot be taken for a sign of the table's decimal mark.
        fraction = found[3] or ""
        return found[1].replace(found["mark"], "") + (fraction and f"{fraction}e-{len(fraction)}")

    return [replace(row, fields=tuple(map(plain, row.fields))) for row in rows] if marks else rows


def _with_decimal_points(rows: list[Row], delimiter: str | None) -> list[Row]:
    """1,234 may have a decimal comma or a mark for thousands. The other numbers must say which."""
    fields = [field for row in rows if not row.comment for field in row.fields]
    commas = set(filter(_WITH_COMMA.fullmatch, fields))
    point = next(filter(_WITH_POINT.fullmatch, fields), None)
    sure = not point and (delimiter == ";" or not all(map(_MAYBE_THOUSANDS.fullmatch, commas)))
    cause = f"the table also has {point!r}" if point else "it may mark thousands"

    def plain(row: Row) -> Row:
        first = next((field for field in row.fields if field in commas), None)
        if first is None or row.comment:
            return row
        if sure:
            numbers = (f.replace(",", ".") if f in commas else f for f in row.fields)
            return replace(row, fields=tuple(numbers))
        remedy = "Write a decimal point, and no mark for thousands"
        return replace(row, doubt=f"the comma in {first!r} is ambiguous, since {cause}. {remedy}")

    return list(map(plain, rows))
