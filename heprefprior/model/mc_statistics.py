"""From Monte Carlo sums, w = Σ weights and v = Σ weights², to a prior per bin."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from heprefprior._notes import Notes, place
from heprefprior._types import Array, EmptyBins, Family, Mask, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.channel import BinPrior, Channel, Role, Scaling
from heprefprior.model.modifiers import BinShift, Nuisance
from heprefprior.model.priors import FAMILY_CLASSES, MIN_SHAPE

_SUMS = "where w = Σ weights and v = Σ weights²"
PROBLEMS = {
    "poor-background": f"Background with w < √(v/2), {_SUMS}",
    "empty-background": "Data where the background has no Monte Carlo event",
    "negative-background": "Negative background with no Monte Carlo error",
    "negative-signal": "Negative signal",
    "poor-signal": f"Signal with 0 < w < √(v/2), {_SUMS}",
    "narrowed-prior": "Monte Carlo error larger than a truncated normal can have",
    "repaired-total": "Repairs that move the total of a channel",
}
"""The warnings of this module by kind. They are replaced whenever the priors are."""

_SAMPLES_NAMED = 5
# Repairs that move a total by less than either of these are not worth a warning of their own.
_NOTICEABLE_FRACTION = 0.01
_NOTICEABLE_EVENTS = 0.1

_IN_EMPTY_BINS: dict[EmptyBins, str] = {
    "capped": "The prior there has shape ½, with at most the template's typical weight as its "
    "scale, which adds {events:.3g} events",
    "paper": "The prior there has shape ½, with the template's typical weight as its scale, "
    "which adds {events:.3g} events",
    "zero": "The background there is exactly 0, so these data count as signal",
}


def attach_bin_priors(
    channel: Channel, model: Model, nuisances: Mapping[str, Nuisance], notes: Notes
) -> Channel:
    """The channel with priors for the sum of each signal component and of its background.

    They follow the model's `match`, `family` and `empty_bins`. The size of a repair of a signal is
    given at the reference value of what multiplies it.
    """
    match, family = model.match or "mean", model.family or "gamma"
    empty_bins = model.empty_bins or "capped"
    if match == "count" and family != "gamma":
        raise InputError(f"match 'count' is defined for the gamma family only, not for {family}")

    def note(kind: str, role: Role, bins: Mask, treatment: str, added: Array | None = None) -> None:
        if bins.any():
            size = {} if added is None else {"events": float(added[bins].sum())}
            where = _place(channel, role, scaling, bins)
            notes.add(kind, PROBLEMS[kind], where, treatment, bins=int(bins.sum()), **size)

    def note_total(role: Role, before: float, after: float, remedy: str) -> None:
        if abs(after - before) > max(_NOTICEABLE_FRACTION * abs(before), _NOTICEABLE_EVENTS):
            where = f"{_place(channel, role, scaling)} ({before:.4g} events become {after:.4g})"
            kind = "repaired-total"
            notes.add(kind, PROBLEMS[kind], where, remedy, before=before, after=after)

    def bin_prior(role: Role, value: Array, error: Array, repaired: Mask) -> BinPrior:
        prior, narrowed = _matched_priors(value, error, repaired, match, family)
        treatment = "The prior keeps the value and is as wide as it can be"
        note("narrowed-prior", role, narrowed, treatment)
        return prior

    adds = ", which adds {events:.3g} events"
    remedy = "Merge bins with `rebin`, or simulate more events"
    signals: dict[Scaling, BinPrior] = {}
    positive = [sample for sample in channel.with_role("signal") if not sample.interference]
    units = {sample.scaling: model._coefficient(sample, model._reference) for sample in positive}
    for scaling, unit in (units if channel.with_role("signal") else {(): 1.0}).items():
        w, v = channel.sums("signal", nuisances, scaling)
        poor = (w > 0) & (w < np.sqrt(MIN_SHAPE * v))
        value = np.maximum(w, 0)
        treatment = f"The efficiency there is exactly 0{adds}"
        note("negative-signal", "signal", w < 0, treatment, unit * (value - w))
        note("poor-signal", "signal", poor, "The prior there has shape ½ and keeps the mean w")
        note_total("signal", unit * w.sum(), unit * value.sum(), remedy)
        error = np.minimum(np.sqrt(v), value / np.sqrt(MIN_SHAPE))
        signals[scaling] = bin_prior("signal", value, error, poor)

    scaling = ()
    w, v = channel.sums("background", nuisances)
    poor, empty = (v > 0) & (w < np.sqrt(MIN_SHAPE * v)), without_events(w, v)
    scale = _empty_scale(w, v, empty_bins) if empty.any() else 0.0
    error = np.where(empty, scale * np.sqrt(MIN_SHAPE), np.sqrt(v))
    repaired = poor | (empty & (scale > 0))
    value = np.where(repaired, error * np.sqrt(MIN_SHAPE), np.maximum(w, 0))
    treatment = f"The prior there has shape ½ and variance v{adds}"
    note("poor-background", "background", poor, treatment, value - w)
    treatment = f"It is taken as exactly 0{adds}"
    note("negative-background", "background", (w < 0) & (v == 0), treatment, value - w)
    if channel.observed is not None:
        with_data = empty & (channel.observed > 0)
        note("empty-background", "background", with_data, _IN_EMPTY_BINS[empty_bins], value)
    if scale:
        remedy += f". `empty_bins`, now {empty_bins!r}, says what bins without events get"
    note_total("background", w.sum(), value.sum(), remedy)
    background = bin_prior("background", value, error, repaired)
    plain = signals.pop((), None)
    return replace(
        channel, signal_prior=plain, component_priors=signals, background_prior=background
    )


def with_interference_errors(channel: Channel) -> tuple[Channel, list[Nuisance]]:
    """The channel with a normal error on each bin of each interference, and those parameters.

    A prior for a positive yield would not do, since even the sign of such a bin may be in doubt.
    """
    samples, nuisances = [], []
    for sample in channel.samples:
        if sample.interference and sample.variances.any():
            names = [
                f"interference[{channel.name}][{sample.name}][{index}]" if variance else None
                for index, variance in enumerate(sample.variances)
            ]
            nuisances += [Nuisance(name, mc_stat=True) for name in names if name]
            sample = replace(sample, modifiers=(*sample.modifiers, BinShift(tuple(names))))
        samples.append(sample)
    return replace(channel, samples=tuple(samples)), nuisances


def without_events(w: Array, v: Array) -> Mask:
    """The empty bins of a template that has Monte Carlo events in others."""
    return np.asarray((w == 0) & (v == 0) & v.any())


def _empty_scale(w: Array, v: Array, rule: EmptyBins) -> float:
    """The scale θ of the prior of each of n empty bins, which has shape ½ and so mean θ/2.

    The paper's θ is the typical weight, so that what is added grows with n without limit. The cap
    is nθ/2 ≤ √Σv: together they add no more than the template's own Monte Carlo error.
    """
    if rule == "zero":
        return 0.0
    cap = float(np.sqrt(v.sum()) / (MIN_SHAPE * without_events(w, v).sum()))
    return _typical_weight(w, v) if rule == "paper" else min(_typical_weight(w, v), cap)


def _typical_weight(w: Array, v: Array) -> float:
    """Σv/Σw. If weights of both signs cancel in Σw, the largest that one of them can be."""
    total, variance = float(w.sum()), float(v.sum())
    largest = variance**0.5
    return variance / total if total > largest else largest


def _matched_priors(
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


def _place(channel: Channel, role: Role, scaling: Scaling, bins: Mask | None = None) -> str:
    names = [sample.name for sample in channel.with_role(role, scaling)]
    if len(names) > _SAMPLES_NAMED + 1:
        names[_SAMPLES_NAMED:] = [f"{len(names) - _SAMPLES_NAMED} more"]
    return place(channel.name, " + ".join(names), bins)
