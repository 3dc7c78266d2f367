"""From a sample's varied templates to its modifiers, with a report of what is wrong with them."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from heprefprior._notes import Notes
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.channel import Morphing
from heprefprior.model.modifiers import Modifier, Morph, Norm

Interpolation: TypeAlias = Literal["combine", "pyhf"]

# A total below this part of Σ|bins| is mostly cancellation, and its ratios mean little.
_CANCELLING = 0.1
# A variation is broken if its bins of the wrong sign outweigh this part of the nominal.
_WRONG_SIGN = 0.5
_SUSPECT_RATIO = 5.0
# Smaller changes of a total are what a variation of the shape alone has.
_NOTICEABLE = 0.005
# Totals that were made equal and then stored as float32 agree to this.
_ROUNDING = 1e-7

_IGNORED = (
    "It is ignored: the other side is mirrored or, if there is none, the sample is not varied"
)
_AS_GIVEN = "They are used as they are"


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
    notes: Notes,
) -> list[Modifier]:
    """A `Morph` between templates with the nominal total, then a `Norm` for the totals.

    So the total stays positive however far the parameter goes. `sides` has "up", "down" or both,
    (bins,) each; `where` names the channel and the sample.
    """
    where = f"{name!r} of {where}"
    for side, values in sides.items():
        if not np.isfinite(values).all():
            raise InputError(f"systematic {where}: NaN or infinite values in the {side} template")
    if not nominal.any():
        if any(values.any() for values in sides.values()):
            notes.add("Variations of an empty sample", where, "They are ignored")
        return []
    if not np.isfinite(nominal).all():
        return []  # the model refuses it, naming the bins
    total = float(nominal.sum())
    cancels = abs(total) < _CANCELLING * np.abs(nominal).sum()
    usable = {}
    for side, values in sides.items():
        problem = _fault(nominal, values, cancels)
        if problem is None:
            usable[side] = values
        else:
            notes.add(problem, f"{side} of {where}", _IGNORED)
    if not usable:
        return []
    if all(_equal(values, nominal) for values in usable.values()):
        notes.add("Variations identical to the nominal", where, "They have no effect")
        return []

    ratios = {side: 1.0 if cancels else float(v.sum()) / total for side, v in usable.items()}
    _report_oddities(usable, ratios, where, notes)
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
        return "Empty variation"
    sign, size = np.sign(nominal.sum()), np.abs(nominal).sum()
    if cancels:
        broken = np.abs(values).sum() > _SUSPECT_RATIO * size
    else:
        wrong = np.maximum(-sign * values, 0).sum() - np.maximum(-sign * nominal, 0).sum()
        broken = sign * values.sum() <= 0 or wrong > _WRONG_SIGN * size
    return "Variation that is hugely negative, relative to the nominal" if broken else None


def _report_oddities(
    sides: Mapping[str, Array], ratios: Mapping[str, float], where: str, notes: Notes
) -> None:
    changes = np.array(list(ratios.values())) - 1
    detail = ", ".join(f"{side} {ratio - 1:+.1%}" for side, ratio in ratios.items())
    if len(sides) == 2 and _equal(sides["up"], sides["down"]):
        notes.add("Identical up and down variations", where, _AS_GIVEN)
    elif len(sides) == 2 and (changes.min() > _NOTICEABLE or changes.max() < -_NOTICEABLE):
        problem = "Up and down variations on the same side of the nominal"
        notes.add(problem, f"{where} ({detail})", _AS_GIVEN)
    if any(not 1 / _SUSPECT_RATIO <= ratio <= _SUSPECT_RATIO for ratio in ratios.values()):
        problem = f"Variations that change a yield by more than a factor of {_SUSPECT_RATIO:g}"
        notes.add(problem, f"{where} ({detail})", _AS_GIVEN)
