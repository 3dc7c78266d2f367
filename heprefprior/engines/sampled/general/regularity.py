"""Whether a user's likelihood is smooth in σ, has kinks, or has no Fisher information at all."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.errors import InputError

Regularity: TypeAlias = Literal["smooth", "kinked", "irregular"]

_TOYS = 12
_OFFSETS = np.geomspace(1e-7, 4.0, 160)  # in ln σ, to either side of the toys' σ
_ZOOMS, _POINTS = 4, 97  # three cells become 96, so each zoom is by 32
# Over the last zoom, (Δ√L)²/Δσ falls by 32 if it adds up to an information, and else does not fall.
_FALL = 4.0
_LEAST_JUMP = 0.01  # of the largest √L. Single precision makes smaller steps
_LEAST_KINK = 1e-3  # relative change of the slope
_NEGLIGIBLE = 50.0  # e-folds below its maximum, where a likelihood may underflow to zero
_PLACES = 3  # a flaw that does not move with the data is a bound or a kink of the parametrisation


def regularity(
    probe: Probe, averaged: Callable[[object, Array], Array] | None = None
) -> Regularity:
    """Of simulated data sets' ln L at the nominal nuisance parameters, or `averaged` over them."""
    rng, places = np.random.default_rng(0), defaultdict(set)
    for value in (probe.scale, probe.scale - probe.width / 2):
        for _ in range(_TOYS // 2):
            toy = probe.likelihood._toy(value, probe.nominal[:, 0], rng)
            with np.errstate(all="ignore"):
                kind, place = _roughest(partial(averaged or probe._at_nominal, toy), value)
            places[kind].add(float(f"{place / probe.width:.2e}"))
    if len(places["irregular"]) >= _PLACES:
        return "irregular"
    return "kinked" if len(places["irregular"] | places["kinked"]) >= _PLACES else "smooth"


def require_information(probe: Probe) -> None:
    """Refuse a likelihood to which Jeffreys' rule does not apply."""
    if regularity(probe) == "irregular":
        raise InputError(
            f"Likelihood: Jeffreys' rule, and with it Methods 1 and 2, does not apply: the "
            f"likelihood jumps or ends at a value of {probe.likelihood.name} that depends on the "
            'data, so it has no Fisher information. Use method="constructive"'
        )


def _roughest(log_likelihood: Callable[[Array], Array], value: float) -> tuple[Regularity, float]:
    """Zoom in on the largest third difference of √L: what is there, and how far from `value`."""
    values = value * np.exp(np.concatenate([-_OFFSETS[::-1], _OFFSETS]))
    heights = log_likelihood(values)
    if not np.isfinite(top := heights.max()):
        return "smooth", 0.0
    ends = np.flatnonzero(np.isinf(heights[:-1]) != np.isinf(heights[1:]))
    ends = ends[np.maximum(heights[ends], heights[ends + 1]) > top - _NEGLIGIBLE]
    end, information = values[ends[:1]], []
    for _ in range(_ZOOMS):
        at = int(np.argmax(np.abs(np.diff(np.exp((heights - top) / 2), 3))))
        values = np.linspace(values[at], values[at + 3], _POINTS)
        heights = log_likelihood(values)
        top = max(top, heights.max())
        steps = np.diff(np.exp((heights - top) / 2))
        information.append((steps**2).max() / (values[-1] - values[0]))
    step, place = np.abs(steps).max(), float(values[0] - value)
    large = step > _LEAST_JUMP or (step > 0 and np.isinf(heights).any())
    if large and _FALL * information[-1] > information[-2]:
        return "irregular", place
    rounding = np.spacing(1 + abs(top)) + step * np.spacing(value) / (values[-1] - values[0])
    if np.abs(np.diff(steps, 2)).max() > max(_LEAST_KINK * step, 1e4 * rounding):
        return "kinked", place
    return ("kinked", float(end[0] - value)) if end.size else ("smooth", 0.0)
