"""From a sample's varied templates to its modifiers, with a report of what is wrong with them."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.channel import Morphing
from heprefprior.model.modifiers import Modifier, Morph, Norm
from heprefprior.readers.signals import CANCELLING

Interpolation: TypeAlias = Literal["combine", "pyhf"]

# A variation is broken if its bins of the wrong sign outweigh this part of the nominal.
_WRONG_SIGN = 0.5
_SUSPECT_RATIO = 5.0
# Smaller changes of a total are what a variation of the shape alone has.
_NOTICEABLE = 0.005
# Totals that were made equal and then stored as float32 agree to this.
_ROUNDING = 1e-7
_PLACES_SHOWN = 6

_IGNORED = (
    "It is ignored: the other side is mirrored or, if there is none, the sample is not varied"
)
_UNCHANGED = "They are used as they are"
_FAULTS = {
    "varied-empty-sample": ("Variations of an empty sample", "They are ignored"),
    "empty-variation": ("Empty variation", _IGNORED),
    "negative-variation": ("Variation that is hugely negative, relative to the nominal", _IGNORED),
    "idle-variation": ("Variations identical to the nominal", "They have no effect"),
    "identical-variations": ("Identical up and down variations", _UNCHANGED),
    "same-side-variations": ("Up and down variations on the same side of the nominal", _UNCHANGED),
    "large-variation": (
        f"Variations that change a yield by more than a factor of {_SUSPECT_RATIO:g}",
        _UNCHANGED,
    ),
}
"""The problem and the treatment of each kind of warning."""


class Faults:
    """Gathers what is wrong with variations by systematic, so that none crowds out the others."""

    def __init__(self) -> None:
        self._places: dict[str, dict[str, list[str]]] = {}

    def add(self, kind: str, name: str, where: str) -> None:
        self._places.setdefault(kind, {}).setdefault(name, []).append(where)

    def report(self, notes: Notes) -> None:
        for kind, by_name in self._places.items():
            problem, treatment = _FAULTS[kind]
            shown = max(1, _PLACES_SHOWN // len(by_name))
            for name, places in by_name.items():
                more = f" and {len(places) - shown} more" if len(places) > shown else ""
                where = f"{name!r} in {' and '.join(places[:shown])}{more}"
                notes.add(kind, problem, where, treatment, templates=len(places))


def morphing(nominal: Array, interpolation: Interpolation) -> Morphing:
    """Combine's morphing floors every bin, which would change a nominal that has negative ones."""
    floored = interpolation == "combine" and (nominal >= 0).all() and nominal.any()
    return "normalised" if floored else "additive"


def shape_modifiers(
    name: str,
    nominal: Array,
    sides: Mapping[str, Array],
    interpolation: Interpolation,
    where: str,
    faults: Faults,
    signed: bool = False,
) -> list[Modifier]:
    """A `Morph` between templates with the nominal total, then a `Norm` for the totals.

    So the total stays positive however far the parameter goes. `sides` has "up", "down" or both,
    (bins,) each; `where` names the channel and the sample. If it is `signed`, as interference is,
    its total may pass through zero, and then the `Morph` is between the templates as they are.
    """
    note = partial(faults.add, name=name, where=where)
    for side, values in sides.items():
        if not np.isfinite(values).all():
            raise InputError(f"{where}, {side} variation of {name!r}: NaN or infinite yields")
    if not nominal.any():
        if any(values.any() for values in sides.values()):
            note("varied-empty-sample")
        return []
    if not np.isfinite(nominal).all():
        return []  # the model refuses it, naming the bins
    total = float(nominal.sum())
    cancels = abs(total) < CANCELLING * np.abs(nominal).sum()
    if signed and (nominal < 0).any():
        cancels |= any(values.any() and values.sum() * total <= 0 for values in sides.values())
    usable = {}
    for side, values in sides.items():
        fault = _fault(nominal, values, cancels)
        if fault is None:
            usable[side] = values
        else:
            note(fault, where=f"{where} ({side})")
    if not usable:
        return []
    if all(_equal(values, nominal) for values in usable.values()):
        note("idle-variation")
        return []

    ratios = {side: 1.0 if cancels else float(v.sum()) / total for side, v in usable.items()}
    changes = ", ".join(f"{side} {ratio - 1:+.1%}" for side, ratio in ratios.items())
    for oddity in _oddities(usable, ratios):
        note(oddity, where=f"{where} ({changes})")
    shapes = {side: values / ratios[side] for side, values in usable.items()}
    for side, other in (("up", "down"), ("down", "up")):
        if side not in usable:
            shapes[side], ratios[side] = 2 * nominal - shapes[other], 1 / ratios[other]
    modifiers: list[Modifier] = []
    if not all(_equal(shape, nominal) for shape in shapes.values()):
        modifiers.append(Morph(name, shapes["down"], shapes["up"]))
    if any(abs(ratio - 1) > _ROUNDING for ratio in ratios.values()):
        modifiers.append(Norm(name, ratios["down"], ratios["up"], interpolation))
    return modifiers


def _equal(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=0))


def _fault(nominal: Array, values: Array, cancels: bool) -> str | None:
    if not values.any():
        return "empty-variation"
    sign, size = np.sign(nominal.sum()), np.abs(nominal).sum()
    if cancels:
        broken = np.abs(values).sum() > _SUSPECT_RATIO * size
    else:
        wrong = np.maximum(-sign * values, 0).sum() - np.maximum(-sign * nominal, 0).sum()
        broken = sign * values.sum() <= 0 or wrong > _WRONG_SIGN * size
    return "negative-variation" if broken else None


def _oddities(sides: Mapping[str, Array], ratios: Mapping[str, float]) -> Iterator[str]:
    least, most = min(ratios.values()), max(ratios.values())
    if len(sides) == 2 and _equal(sides["up"], sides["down"]):
        yield "identical-variations"
    elif len(sides) == 2 and (least > 1 + _NOTICEABLE or most < 1 - _NOTICEABLE):
        yield "same-side-variations"
    if least < 1 / _SUSPECT_RATIO or most > _SUSPECT_RATIO:
        yield "large-variation"
