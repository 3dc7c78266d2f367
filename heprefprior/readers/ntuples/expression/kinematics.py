"""Four-vectors as values of expressions. The vector package does their arithmetic."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from heprefprior.errors import InputError
from heprefprior.readers.ntuples.expression import objects
from heprefprior.readers.ntuples.expression.columns import Column, Data, either
from heprefprior.readers.ntuples.expression.operators import Operation, entrywise

POLAR = ("pt", "eta", "phi", "mass")
CARTESIAN = ("px", "py", "pz", "energy")
# Both sets are kept. A cut on `pt` must see the number that was given and not its rounding after
# two conversions, and a sum without transverse momentum has no finite `eta`.
_FOUR_VECTOR = np.dtype([(name, np.float64) for name in POLAR + CARTESIAN])


def is_vector(column: Column) -> bool:
    return bool(column.data.dtype == _FOUR_VECTOR)


def _momenta(**coordinates: Data) -> Any:
    import vector

    return vector.array({name: np.atleast_1d(values) for name, values in coordinates.items()})


def _polar(data: Data) -> Any:
    return _momenta(**{name: data[name] for name in POLAR})


def _four_vectors(**coordinates: Data) -> Data:
    arrays = np.broadcast_arrays(*(np.asarray(c, np.float64) for c in coordinates.values()))
    given = dict(zip(coordinates, arrays, strict=True))
    momenta, data = _momenta(**given), np.empty(arrays[0].shape, _FOUR_VECTOR)
    for name in POLAR + CARTESIAN:
        data[name] = given[name] if name in given else getattr(momenta, name).reshape(data.shape)
    return data


def made_from(*names: str) -> Operation:
    """The four-vectors that have these coordinates."""
    return entrywise(lambda *data: _four_vectors(**dict(zip(names, data, strict=True))))


def coordinate(name: str) -> Operation:
    return entrywise(lambda data: data[name])


def componentwise(function: np.ufunc) -> Operation:
    """The sum or the difference of two four-vectors."""
    return entrywise(lambda a, b: _four_vectors(**{n: function(a[n], b[n]) for n in CARTESIAN}))


def total(column: Column) -> Column:
    """The sum of each event's four-vectors."""
    sums = [objects.total(column._replace(data=column.data[name])) for name in CARTESIAN]
    return made_from(*CARTESIAN)(*sums)


def invariant_mass(*polar: Column) -> Column:
    """ROOT's `InvariantMass(pt, eta, phi, mass)`: that of all of an event's objects."""
    return coordinate("mass")(total(made_from(*POLAR)(*polar)))


def _between(function: Callable[[Any, Any], Data]) -> Operation:
    def apply(first: Data, second: Data) -> Data:
        first, second = np.broadcast_arrays(first, second)
        return np.asarray(function(_polar(first), _polar(second))).reshape(first.shape)

    return entrywise(apply)


@entrywise
def rapidity(data: Data) -> Data:
    momenta = _momenta(**{name: data[name] for name in CARTESIAN})
    return np.asarray(momenta.rapidity).reshape(data.shape)


delta_r = _between(lambda first, second: first.deltaR(second))
delta_phi = _between(lambda first, second: first.deltaphi(second))


def wrapped(angle: Data) -> Data:
    """The same angle in [−π, π)."""
    return (angle + math.pi) % math.tau - math.pi


def transverse_mass(pt1: Data, phi1: Data, pt2: Data, phi2: Data) -> Data:
    """√(2·pt1·pt2·(1 − cos Δφ)), in a form that keeps its digits at small Δφ."""
    return np.asarray(2 * np.sqrt(pt1 * pt2) * np.abs(np.sin((phi1 - phi2) / 2)))


def min_delta_r(own: Column, others: Column) -> Column:
    """For each of `own`, ΔR to the nearest of `others`; infinite if the event has none."""
    if others.counts is None:
        raise InputError("min_delta_r needs a list of objects as its second argument")
    events = np.arange(others.counts.size) if own.counts is None else own.events()
    partners = others.counts[events]
    starts = (np.cumsum(others.counts) - others.counts)[events]
    rows = objects.positions(partners) + np.repeat(starts, partners)
    first = np.repeat(np.broadcast_to(own.data, events.shape), partners)
    distances = delta_r(Column(first), Column(others.data[rows])).data
    nearest = objects.per_event(np.minimum, distances, partners, np.array(np.inf))
    unknown = objects.incomplete(others)
    missing = either([own.missing, None if unknown is None else unknown[events]])
    return own._replace(data=nearest, missing=missing)
