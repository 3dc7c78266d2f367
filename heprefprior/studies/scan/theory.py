"""The predicted cross section of each hypothesis, and where the limits cross it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np

from heprefprior._checks import listed, number
from heprefprior._files import InputFile
from heprefprior._notes import Note, Notes
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.io.text import read_text
from heprefprior.readers.masses import mass_coordinate, mass_text
from heprefprior.readers.options import PathLike
from heprefprior.results.scan import Crossing, ScanPoint
from heprefprior.studies.scan.hypotheses import Point
from heprefprior.studies.scan.theory_table import read_table

TheoryLike: TypeAlias = float | PathLike | Mapping[Any, float]
Curve: TypeAlias = tuple[tuple[float, float], ...]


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
    if theory is None:
        return Theory((None,) * len(points))
    notes = Notes()
    found = _theory(theory, labels, points, axis, notes)
    return replace(found, warnings=(*notes.messages(), *found.warnings))


def _theory(
    theory: TheoryLike,
    labels: Sequence[str],
    points: Sequence[Point],
    axis: int | None,
    notes: Notes,
) -> Theory:
    @cache
    def unit() -> str:
        subject = points[0].subject
        return (subject if isinstance(subject, Model) else subject.model()).parameter.unit

    label: str | None = None
    inputs: tuple[InputFile, ...] = ()
    table: dict[float | str, float] = {}
    if isinstance(theory, str | os.PathLike):
        text, record = read_text(theory)
        label, table = read_table(text, os.fspath(theory), labels, unit, notes)
        inputs = (record,)
    elif isinstance(theory, Mapping):
        for key, value in theory.items():
            table[mass_coordinate(mass_text(key))] = number(value, f"theory[{key!r}]", above=0)
    else:
        constant = number(theory, "theory, unless it is a file or a mapping,", above=0)
        table = {mass_coordinate(point.name): constant for point in points}
        return _by_name(table, points, axis, ())
    if not table:
        raise InputError("the theory table has no values")
    if any(isinstance(key, str) for key in table):
        return _by_name(table, points, axis, inputs)
    along = axis if label is None else labels.index(label)
    if along is None and len(labels) == 1:
        return _by_name(table, points, axis, inputs)
    if along is None:
        raise InputError(
            "the points do not lie along one coordinate, so the theory table must say what it "
            "depends on: list the points by name, or head its first column with one of the "
            f"scan's labels, {listed(labels)}"
        )
    curve = tuple(sorted((float(x), value) for x, value in table.items()))
    values = tuple(_interpolated(curve, point.coordinates[along]) for point in points)
    if along != axis:
        return _found(values, points, _curve(values, points, axis), inputs)
    return _found(values, points, curve, inputs)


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


def _by_name(
    table: Mapping[float | str, float],
    points: Sequence[Point],
    axis: int | None,
    inputs: tuple[InputFile, ...],
) -> Theory:
    values = tuple(table.get(mass_coordinate(point.name)) for point in points)
    return _found(values, points, _curve(values, points, axis), inputs)


def _curve(values: Sequence[float | None], points: Sequence[Point], axis: int | None) -> Curve:
    if axis is None:
        return ()
    pairs = zip(points, values, strict=True)
    return tuple((float(point.coordinates[axis]), value) for point, value in pairs if value)


def _found(
    values: tuple[float | None, ...],
    points: Sequence[Point],
    curve: Curve,
    inputs: tuple[InputFile, ...],
) -> Theory:
    missing = [point.name for point, value in zip(points, values, strict=True) if value is None]
    if len(missing) == len(points):
        raise InputError(f"the theory table covers none of the points, which are {listed(missing)}")
    warning = Note(
        "no-theory",
        "Points that the theory table does not cover",
        map(repr, missing),
        "It is not extrapolated",
    )
    return Theory(values, curve, inputs, (warning,) if missing else ())
