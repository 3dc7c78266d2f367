"""Text files of predicted cross sections, with commas, semicolons, tabs or blanks."""

import csv
from collections.abc import Sequence

from heprefprior.readers.datacard.card import Line, is_number
from heprefprior.readers.options import mass_coordinate

_VALUE_HEADINGS = ("cross_section", "xsec", "sigma", "σ")


def read_table(
    text: str, file: str, labels: Sequence[str]
) -> tuple[str | None, dict[float | str, float]]:
    """The label of the scan that the header names, if any; and the values by coordinate or name."""
    lines = [
        Line(file, number, words)
        for number, raw in enumerate(text.split("\n"), 1)
        if (words := _fields(raw.partition("#")[0]))
    ]
    start = next((row for row, line in enumerate(lines) if _is_data(line)), len(lines))
    header = lines[start - 1] if start else Line(file, 0, ())
    found = max((len(line.words) for line in lines[start:]), default=0)
    label, key_column, value_column, width = _columns(header, labels, found)
    table: dict[float | str, float] = {}
    for line in lines[start:]:
        if not max(key_column, value_column) < len(line.words) <= width:
            raise line.error(
                f"it has {len(line.words)} fields, not {width}. A theory table has the mass or the "
                "name of the patch, and the cross section. Among more columns, head that one "
                "'cross_section'"
            )
        word = line.words[key_column]
        key, value = mass_coordinate(word), line.real(line.words[value_column])
        if value <= 0:
            raise line.error(f"the cross section must be positive; got {value:g}")
        if key in table:
            raise line.error(f"{word} is listed twice")
        if isinstance(key, str) and not isinstance(next(iter(table), key), str):
            line.real(key)  # among numbers, it is a slip and not a name
        table[key] = value
    return label, table


def _is_data(line: Line) -> bool:
    return is_number(line.words[0]) or (len(line.words) > 1 and is_number(line.words[1]))


def _columns(header: Line, labels: Sequence[str], found: int) -> tuple[str | None, int, int, int]:
    """The label that is named, the columns of the key and of the value, and how many there are."""
    headings = [word.lower() for word in header.words]
    named = [label for label in labels if label.lower() in headings]
    if len(named) > 1:
        raise header.error("a theory table can depend on one label only; list the points by name")
    label = named[0] if named else None
    values = [column for column, heading in enumerate(headings) if heading in _VALUE_HEADINGS]
    # Split at blanks, a heading with its unit is several words and no guide to the columns.
    if len(values) != 1 or len(headings) < 2 or len(headings) != found:
        key = int(label is not None and headings[1:] == [label.lower()])
        return label, key, 1 - key, 2
    key = int(values[0] == 0) if label is None else headings.index(label.lower())
    return label, key, values[0], len(headings)


def _fields(raw: str) -> tuple[str, ...]:
    delimiter = next((mark for mark in ";\t," if mark in raw.strip()), None)
    if delimiter in (None, "\t"):  # tabs may be repeated to align the columns
        return tuple(filter(None, (word.strip(' "') for word in raw.split(delimiter))))
    try:
        row = next(csv.reader([raw], delimiter=str(delimiter), skipinitialspace=True))
    except csv.Error:  # an oversized field, which is then refused as no number
        row = raw.split(delimiter)
    fields = [field.strip() for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return tuple(fields)
