"""The predicted cross section of each hypothesis, and where the limits cross it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np

from heprefprior._checks import listed, number
from heprefprior._files import InputFile
from heprefprior._notes import Notes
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
