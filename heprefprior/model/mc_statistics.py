"""From Monte Carlo sums, w = Σ weights and v = Σ weights², to a prior per bin."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from heprefprior._notes import Notes, place
from heprefprior._types import Array, Family, Mask, Match
from heprefprior.errors import InputError
from heprefprior.model.channel import BinPrior, Channel, Role
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import FAMILY_CLASSES, MIN_SHAPE

_SUMS = "where w = Σ weights and v = Σ weights²"
PROBLEMS = {
    "poor-background": f"Background with w < √(v/2), {_SUMS}",
    "empty-background": "Data where the background has no Monte Carlo event",
    "negative-background": "Negative background with no Monte Carlo error",
    "negative-signal": "Negative signal",
    "poor-signal": f"Signal with 0 < w < √(v/2), {_SUMS}",
    "narrowed-prior": "Monte Carlo error larger than a truncated normal can have",
}
"""The warnings of this module by kind. They are replaced whenever the priors are."""

_SAMPLES_NAMED = 5


def attach_bin_priors(
    channel: Channel,
    nuisances: Mapping[str, Nuisance],
    notes: Notes,
    *,
    match: Match,
    family: Family,
) -> Channel:
    """The channel with priors for its summed signal and its summed background."""
    if match == "count" and family != "gamma":
        raise InputError(f"match 'count' is defined for the gamma family only, not for {family}")

    def note(kind: str, role: Role, bins: Mask, treatment: str) -> None:
        if bins.any():
            where = _place(channel, role, bins)
            notes.add(kind, PROBLEMS[kind], where, treatment, bins=int(bins.sum()))

    def bin_prior(role: Role, value: Array, error: Array, repaired: Mask) -> BinPrior:
        prior, narrowed = _matched(value, error, repaired, match, family)
        note(
            "narrowed-prior",
            role,
            narrowed,
            "The prior keeps the value and is as wide as it can be",
        )
        return prior

    w, v = channel.sums("signal", nuisances)
    poor = (w > 0) & (w < np.sqrt(MIN_SHAPE * v))
    note("negative-signal", "signal", w < 0, "The efficiency there is exactly 0")
    note("poor-signal", "signal", poor, "The prior there has shape ½ and keeps the mean w")
    value = np.maximum(w, 0)
    signal = bin_prior("signal", value, np.minimum(np.sqrt(v), value / np.sqrt(MIN_SHAPE)), poor)

    w, v = channel.sums("background", nuisances)
    poor = (v > 0) & (w < np.sqrt(MIN_SHAPE * v))
    weight = _typical_weight(w, v)
    empty = (w == 0) & (v == 0) & (weight > 0)
    note("poor-background", "background", poor, "The prior there has shape ½ and variance v")
    note("negative-background", "background", (w < 0) & (v == 0), "It is taken as exactly 0")
    if channel.observed is not None:
        treatment = "The prior there has shape ½, with the template's typical weight as its scale"
        note("empty-background", "background", empty & (channel.observed > 0), treatment)
    error = np.where(empty, weight * np.sqrt(MIN_SHAPE), np.sqrt(v))
    value = np.where(poor | empty, error * np.sqrt(MIN_SHAPE), np.maximum(w, 0))
    background = bin_prior("background", value, error, poor | empty)
    return replace(channel, signal_prior=signal, background_prior=background)


def _typical_weight(w: Array, v: Array) -> float:
    """Σv/Σw. If weights of both signs cancel in Σw, the largest that one of them can be."""
    total, variance = float(w.sum()), float(v.sum())
    largest = variance**0.5
    return variance / total if total > largest else largest


def _matched(
    value: Array, error: Array, repaired: Mask, match: Match, family: Family
) -> tuple[BinPrior, Mask]:
    """The priors for value ± error, and the bins whose error the family cannot reach.

    In a repaired bin `value` is the mean, whatever the convention.
    """
    kind = FAMILY_CLASSES[family]
    uncertain = error > 0
    parameters = np.zeros((2, value.size))
    narrowed = np.zeros_like(uncertain)
    conventions: tuple[tuple[Mask, Match], ...] = ((~repaired, match), (repaired, "mean"))
    for selected, convention in conventions:
        bins = selected & uncertain
        least = kind._least_ratio(convention)
        too_wide = value[bins] < least * (1 - 1e-12) * error[bins]
        narrowed[bins] = too_wide
        reachable = np.where(too_wide, value[bins] / (least or 1.0), error[bins])
        parameters[:, bins] = kind._matched(value[bins], reachable, convention)._parameters()
    prior = kind(*parameters[:, uncertain]) if uncertain.any() else None
    mean = value.copy()
    if prior is not None:
        mean[uncertain] = prior.mean()
    return BinPrior(mean, uncertain, prior, repaired), narrowed


def _place(channel: Channel, role: Role, bins: Mask) -> str:
    names = [sample.name for sample in channel.with_role(role)]
    if len(names) > _SAMPLES_NAMED + 1:
        names[_SAMPLES_NAMED:] = [f"{len(names) - _SAMPLES_NAMED} more"]
    return place(channel.name, " + ".join(names), bins)
