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
    return _with_plain_numbers(rows, file, delimiter)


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


def _with_plain_numbers(rows: list[Row], file: str, delimiter: str | None) -> list[Row]:
    """1,234 may have a decimal comma or a mark for thousands. The other numbers must say which."""
    fields = [field for row in rows if not row.comment for field in row.fields]
    commas = list(filter(_WITH_COMMA.fullmatch, fields))
    points = list(filter(_WITH_POINT.fullmatch, fields))
    sure = delimiter == ";" or not all(map(_MAYBE_THOUSANDS.fullmatch, commas))

    def plain(field: str, row: Row) -> str:
        if _WITH_COMMA.fullmatch(field):
            if points or not sure:
                cause = f"the table also has {points[0]!r}" if points else "it may mark thousands"
                raise InputError(
                    f"{file}, line {row.number}: the comma in {field!r} is ambiguous, since "
                    f"{cause}. Write a decimal point, and no mark for thousands"
                )
            return field.replace(",", ".")
        if not _WITH_POINT.fullmatch(field) and (grouped := _GROUPED.fullmatch(field)):
            return grouped[1].replace(grouped["mark"], "") + (
                f".{grouped[3]}" if grouped[3] else ""
            )
        return field

    return [
        row if row.comment else replace(row, fields=tuple(plain(f, row) for f in row.fields))
        for row in rows
    ]
