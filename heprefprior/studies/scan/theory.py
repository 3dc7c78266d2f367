"""The predicted cross section of each hypothesis, as a number or from a text file, and where the
limits cross it."""

import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from heprefprior._checks import listed, number
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.datacard.card import Line, is_number
from heprefprior.readers.io.tables import Row, read_rows
from heprefprior.readers.io.text import read_text
from heprefprior.readers.masses import mass_coordinate, mass_text
from heprefprior.readers.options import PathLike
from heprefprior.results.scan import Crossing, ScanPoint
from heprefprior.studies.scan.hypotheses import Point

_VALUE_HEADINGS = ("crosssection", "xsec", "xsection", "xs")
_SIGMA_HEADINGS = ("sigma", "σ")
"""These head errors too, so any of the others goes first."""
_BARN_EXPONENTS = {"b": 0, "mb": -3, "μb": -6, "ub": -6, "nb": -9, "pb": -12, "fb": -15, "ab": -18}
_BARNS = "|".join(unit for unit in _BARN_EXPONENTS if unit != "b")
_BARN = re.compile(rf"(?<![^\W\d_])({_BARNS})(?![^\W\d_])")
_INVERSE_BARN = re.compile(rf"/\s*({_BARNS})|({_BARNS})\W{{0,3}}[-−]1")
_UNIT_AT_END = re.compile(rf"(?:[\[(]([^\[\]()]*)[\])]|(?:\bin)?[\s_/]+({_BARNS}|[gt]ev))$")
TheoryLike: TypeAlias = float | PathLike | Mapping[Any, float]
Curve: TypeAlias = tuple[tuple[float, float], ...]


class _Heading(NamedTuple):
    name: str
    """In lower case, and without blanks and punctuation."""
    unit: str


def read_table(
    text: str, file: str, labels: Sequence[str], unit_of_limits: Callable[[], str], notes: Notes
) -> tuple[str | None, dict[float | str, float]]:
    """The label of the scan that the header names, if any; and the values by coordinate or name.

    The values are in the unit of the limits, which is asked for only if the table has a unit.
    """
    rows = read_rows(text, file)
    start = _first_data(rows)
    if start is None:
        return None, {}
    lines = [Line(file, row.number, row.fields) for row in rows[start:] if not row.comment]
    for row in rows[start:]:
        if row.doubt:
            raise Line(file, row.number, ()).error(row.doubt)
    header = _header(rows[:start], file, labels)
    if (
        not all(map(all, (line.words for line in lines)))
        and "\t\t" in text
        and not _fits(header, lines)
    ):
        # Tabs may be repeated to align the columns.
        header, *lines = (
            Line(file, x.number, tuple(filter(None, x.words))) for x in (header, *lines)
        )
    label, key_column, value_column, width = _columns(header, labels, lines, notes)
    heading = header.words[value_column] if len(header.words) == width else ""
    unit = _heading(heading).unit
    if _BARN.search(_lower_case(heading)) and not unit:
        unit = _lower_case(heading)  # which is refused below
    factor = _conversion(unit, heading, header, unit_of_limits, notes)
    if not _BARN.search(unit):
        _note_other_units(rows[:start], file, unit_of_limits, notes)
    table: dict[float | str, float] = {}
    for line in lines:
        if not max(key_column, value_column) < len(line.words) <= width:
            raise line.error(
                f"it has {len(line.words)} fields, not {width}. A theory table has the mass or the "
                "name of the patch, and the cross section. Among more columns, head that one "
                "'cross_section'"
            )
        word = line.words[key_column]
        key, value = mass_coordinate(word), factor * line.real(line.words[value_column])
        if not 0 < value < float("inf"):
            raise line.error(f"the cross section must be positive and finite; got {value:g}")
        if key in table:
            raise line.error(f"{word} is listed twice")
        if not word or (isinstance(key, str) and not isinstance(next(iter(table), key), str)):
            line.real(word)  # among numbers, it is a slip and not a name
        table[key] = value
    return label, table


def _first_data(rows: Sequence[Row]) -> int | None:
    """The first row with a number below the header, since a title above it may have one too."""
    plain = {at: row.fields for at, row in enumerate(rows) if not row.comment}
    known = {*_VALUE_HEADINGS, *_SIGMA_HEADINGS}
    header = -1
    for at, fields in plain.items():
        if sum(map(is_number, fields)) > 1:
            break
        if known & {_heading(field).name for field in fields}:
            header = at
            break
    return next((at for at in plain if at > header and any(map(is_number, plain[at]))), None)


def _fits(header: Line, lines: Sequence[Line]) -> bool:
    return all(header.words) and len(header.words) == max(len(line.words) for line in lines)


def _lower_case(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().strip()


def _heading(text: str) -> _Heading:
    text = _lower_case(text)
    found = _UNIT_AT_END.search(text)
    name = re.sub(r"[\W_]", "", text[: found.start()] if found else text)
    return _Heading(name, (found[1] or found[2] or "").strip() if found else "")


def _header(above: Sequence[Row], file: str, labels: Sequence[str]) -> Line:
    """The last row with a known heading, joined with a row of units below it; else the last row."""
    known = {*_VALUE_HEADINGS, *_SIGMA_HEADINGS, *(_heading(label).name for label in labels)}
    plain = [row for row in above if not row.comment]
    headed = (
        row
        for row in (*plain[::-1], *above[::-1])
        if known & {_heading(f).name for f in row.fields}
    )
    row = next(headed, plain[-1] if plain else None)
    if row is None:
        return Line(file, 0, ())
    words, last = row.fields, above[-1]
    if last is not row and not last.comment and len(last.fields) <= len(words):
        units = zip_longest(words, (unit.strip("[]()") for unit in last.fields), fillvalue="")
        words = tuple(f"{word} [{unit}]" if unit else word for word, unit in units)
    return Line(file, row.number, words)


def _columns(
    header: Line, labels: Sequence[str], lines: Sequence[Line], notes: Notes
) -> tuple[str | None, int, int, int]:
    """The label that is named, the columns of the key and of the value, and how many there are."""
    headings = [_heading(word).name for word in header.words]
    named = {label: name for label in labels if (name := _heading(label).name) in headings}
    if len(named) > 1:
        raise header.error("a theory table can depend on one label only; list the points by name")
    label = next(iter(named), None)
    values = [column for column, name in enumerate(headings) if name in _VALUE_HEADINGS]
    sigmas = [column for column, name in enumerate(headings) if name in _SIGMA_HEADINGS]
    width = len(headings)
    if not (values or sigmas) or width != max(len(line.words) for line in lines):
        key = int(label is not None and headings[1:] == [named[label]])
        return label, key, 1 - key, 2
    value, *others = values or sigmas
    if others:
        both = listed([header.words[column] for column in (value, *others)])
        raise header.error(f"any of {both} may be the cross section. Keep one of them")
    # An unnamed first column is the row numbers that pandas and R write.
    keys = [
        column for column in range(width) if column != value and (headings[column] or width == 2)
    ]
    if not keys:
        raise header.error("no column is headed as the mass or the name of the patch")
    key = keys[0] if label is None else headings.index(named[label])
    if not values and any(column < value for column in keys if column != key):
        notes.add(
            "theory-column",
            "A column of the theory table that may be an error",
            f"{header.words[value]!r} in {header}",
            "It is taken as the cross section; head the right column 'cross_section'",
        )
    return label, key, value, width


def _conversion(
    unit: str, heading: str, header: Line, unit_of_limits: Callable[[], str], notes: Notes
) -> float:
    """The factor from the table's unit to that of the limits."""
    if not (unit in _BARN_EXPONENTS or _BARN.search(unit) or re.search(r"%|^[x×]?\s*1[0e]", unit)):
        return 1.0  # no unit, or a remark such as (NNLO)
    wanted = unit_of_limits()
    if unit == _lower_case(wanted):
        return 1.0
    if not wanted and unit in _BARN_EXPONENTS:
        notes.add(
            "theory-unit",
            "A theory table with a unit, for limits that have none",
            f"{heading!r} in {header}",
            f"That is right only if the signal is scaled to 1 {unit}; say what it is scaled to "
            "with parameter (--parameter)",
        )
        return 1.0
    if not {unit, _lower_case(wanted)} <= _BARN_EXPONENTS.keys():
        raise header.error(
            f"{heading!r} cannot be converted to the unit of the limits, {wanted!r}. Give the "
            "values in that unit"
        )
    return 10.0 ** (_BARN_EXPONENTS[unit] - _BARN_EXPONENTS[_lower_case(wanted)])


def _note_other_units(
    above: Sequence[Row], file: str, unit_of_limits: Callable[[], str], notes: Notes
) -> None:
    """A unit in a title or a comment is too loose to convert by, but it may show a mistake."""
    for row in above:
        units = set(_BARN.findall(_INVERSE_BARN.sub("", _lower_case(" ".join(row.fields)))))
        if units and (wanted := unit_of_limits()) and _lower_case(wanted) not in units:
            notes.add(
                "theory-unit",
                "A theory table that mentions another unit than that of the limits",
                f"{min(units)!r} in {file}, line {row.number}",
                f"Its values are taken as {wanted}; to convert them, head the column "
                f"'cross_section [{min(units)}]'",
            )


@dataclass(frozen=True)
class Theory:
    values: tuple[float | None, ...]
    """One per point."""
    curve: Curve = ()
    """Along the scan's axis, if it has one."""
    inputs: tuple[InputFile, ...] = ()
    warnings: tuple[str, ...] = ()


def theory_for(
    theory: TheoryLike | None, labels: Sequence[str], points: Sequence[Point], axis: int | None
) -> Theory:
    """The prediction at each point, from the argument `theory` of a scan."""
    if theory is None:
        return Theory((None,) * len(points))

    @cache
    def unit() -> str:
        subject = points[0].subject
        return (subject if isinstance(subject, Model) else subject.model()).parameter.unit

    notes, label, constant = Notes(), None, None
    inputs: tuple[InputFile, ...] = ()
    if isinstance(theory, str | os.PathLike):
        text, record = read_text(theory)
        label, table = read_table(text, os.fspath(theory), labels, unit, notes)
        inputs = (record,)
    elif isinstance(theory, Mapping):
        table = {
            mass_coordinate(mass_text(key)): number(value, f"theory[{key!r}]", above=0)
            for key, value in theory.items()
        }
    else:
        constant = number(theory, "theory, unless it is a file or a mapping,", above=0)
        table = {mass_coordinate(point.name): constant for point in points}
    if not table:
        raise InputError("the theory table has no values")

    curve: Curve = ()
    along = axis if label is None else labels.index(label)
    has_names = any(isinstance(key, str) for key in table)
    if constant or has_names or (along is None and len(labels) == 1):
        values = tuple(table.get(mass_coordinate(point.name)) for point in points)
    elif along is None:
        raise InputError(
            "the points do not lie along one coordinate, so the theory table must say what it "
            "depends on: list the points by name, or head its first column with one of the "
            f"scan's labels, {listed(labels)}"
        )
    else:
        curve = tuple(sorted((float(x), value) for x, value in table.items()))
        values = tuple(_interpolated(curve, point.coordinates[along]) for point in points)
    if not curve or along != axis:
        curve = _through_points(values, points, axis)

    missing = [point.name for point, value in zip(points, values, strict=True) if value is None]
    if len(missing) == len(points):
        raise InputError(f"the theory table covers none of the points, which are {listed(missing)}")
    for name in missing:
        problem = "Points that the theory table does not cover"
        notes.add("no-theory", problem, repr(name), "It is not extrapolated")
    return Theory(values, curve, inputs, notes.messages())


def crossings(points: Sequence[ScanPoint], axis: int | None, curve: Curve) -> tuple[Crossing, ...]:
    """Between their nodes, the logarithms of the limit and of the theory are straight lines."""
    if axis is None or not curve:
        return ()
    x = np.array([point.coordinates[axis] for point in points], dtype=float)
    theory_x, theory = np.array(curve).T
    nodes = np.union1d(x, theory_x)
    nodes = nodes[(nodes >= max(x[0], theory_x[0])) & (nodes <= min(x[-1], theory_x[-1]))]
    limits: dict[Literal["observed", "expected"], list[float | None]] = {
        "observed": [point.observed for point in points],
        "expected": [point.expected[2] for point in points],
    }
    found = []
    for kind, limit in limits.items():
        if None in limit:
            continue
        gap = np.interp(nodes, x, np.log(np.array(limit, dtype=float)))
        gap -= np.interp(nodes, theory_x, np.log(theory))
        excluded = gap < 0
        for i in np.flatnonzero(excluded[:-1] != excluded[1:]):
            place = nodes[i] + (nodes[i + 1] - nodes[i]) * gap[i] / (gap[i] - gap[i + 1])
            found.append(Crossing(kind, float(place), "below" if excluded[i] else "above"))
    return tuple(found)


def _interpolated(curve: Curve, x: float | str) -> float | None:
    nodes, values = np.array(curve).T
    if isinstance(x, str) or not nodes[0] <= x <= nodes[-1]:
        return None
    return dict(curve).get(x) or float(np.exp(np.interp(x, nodes, np.log(values))))


def _through_points(
    values: Sequence[float | None], points: Sequence[Point], axis: int | None
) -> Curve:
    if axis is None:
        return ()
    pairs = zip(points, values, strict=True)
    return tuple((float(point.coordinates[axis]), value) for point, value in pairs if value)
