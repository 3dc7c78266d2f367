"""The description of a `Model`."""

import math
from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from heprefprior._notes import Notes, place
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import check_expectations
from heprefprior.model.central import central_yields
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import (
    BinFactor,
    BinShift,
    Factor,
    Formula,
    Morph,
    Norm,
    Nuisance,
    nuisances_of,
)
from heprefprior.model.priors import Normal
from heprefprior.results.description import (
    AxisSummary,
    ChannelSummary,
    Description,
    NuisanceSummary,
    SampleSummary,
)

_EFFECTS = {
    Norm: "normalisation",
    Morph: "shape",
    Factor: "factor",
    Formula: "factor",
    BinFactor: "per bin",
    BinShift: "per bin",
}


def describe(model: Model) -> Description:
    """The channels, yields, effective Monte Carlo counts, nuisance parameters and problems."""
    by_name = {nuisance.name: nuisance for nuisance in model.nuisances}
    effects: dict[str, set[str]] = {name: set() for name in by_name}
    for channel in model.channels:
        for name in filter(None, channel.total_shift or ()):
            effects[name].add("per bin")
        for modifier in (m for sample in channel.samples for m in sample.modifiers):
            for name in nuisances_of(modifier):
                effects[name].add(_EFFECTS[type(modifier)])
    refusal = None
    try:
        check_expectations(model)
    except InputError as error:
        refusal = str(error)
    return Description(
        "model",
        model.parameter,
        tuple(
            _channel(channel, by_name, yields)
            for channel, yields in zip(model.channels, central_yields(model), strict=True)
        ),
        tuple(_nuisance(n, effects[n.name]) for n in model.nuisances),
        problems=(*model.warnings, *_problems(model, effects)),
        refusal=refusal,
        inputs=model.inputs,
        parameters=model.parameters,
    )


def finite(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(value) if math.isfinite(value) else None


def mc_events(yields: Array, variances: Array | None) -> float | None:
    """The number of unweighted events that would have the same relative error."""
    if variances is None or not variances.sum() > 0:
        return None
    total = float(yields.sum())
    return finite(total * total / float(variances.sum()))


def axis_summary(label: str, bins: int, edges: Array | None) -> AxisSummary:
    return AxisSummary(label, bins, None if edges is None else (float(edges[0]), float(edges[-1])))


def _channel(channel: Channel, by_name: Mapping[str, Nuisance], central: Array) -> ChannelSummary:
    def summary(sample: Sample, expected: Array) -> SampleSummary:
        acting = {name for m in sample.modifiers for name in nuisances_of(m)}
        return SampleSummary(
            sample.name,
            sample.role,
            finite(float(expected.sum())),
            None if sample.interference else mc_events(sample.yields, sample.variances),
            sum(not (by_name[name].fixed or by_name[name].mc_stat) for name in acting),
            sample.scaling,
        )

    yields, variances = channel.sums("background", by_name)
    uncertain = variances > 0
    with np.errstate(over="ignore"):  # an infinite count is shown as none
        counts = np.maximum(yields[uncertain], 0) ** 2 / variances[uncertain]
    fewest = np.min(counts, initial=np.inf)
    observed = None if channel.observed is None else float(channel.observed.sum())
    samples = tuple(map(summary, channel.samples, central))
    axes = tuple(axis_summary(axis.label, axis.size, axis.edges) for axis in channel.axes)
    if not axes and channel.edges is not None:
        axes = (axis_summary(channel.axis_label, channel.size, channel.edges),)
    return ChannelSummary(channel.name, channel.size, observed, samples, finite(fewest), axes)


def _nuisance(nuisance: Nuisance, effects: set[str]) -> NuisanceSummary:
    prior = nuisance.prior
    if prior is None:
        text = "free" if nuisance.free else "flat"
    elif isinstance(prior, Normal):
        below = "" if prior.scale_below is None else f"-{prior.scale_below:g}/+"
        text = f"Normal({prior.loc:g}, {below}{prior.scale:g})"
    else:
        values = (f"{getattr(prior, field.name).item():g}" for field in fields(prior))
        text = f"{type(prior).__name__}({', '.join(values)})"
    low, high = map(finite, nuisance.bounds)
    return NuisanceSummary(
        nuisance.name,
        text,
        float(nuisance.centre),
        (low, high),
        nuisance.fixed,
        nuisance.mc_stat,
        tuple(sorted(effects)),
        nuisance.groups,
    )


def _problems(model: Model, effects: Mapping[str, set[str]]) -> tuple[str, ...]:
    """What is worth knowing although no reader has to repair it."""
    notes = Notes()
    varied = {n.name: n for n in model.nuisances if not n.fixed and effects[n.name]}
    for name, nuisance in varied.items():
        if nuisance.free and not all(map(math.isfinite, nuisance.bounds)):
            remedy = "Method 2 needs a prior for each: give it with priors (--prior)"
            notes.add("unbounded-factor", "Free factors without bounds", repr(name), remedy)
    for channel in model.channels:
        for sample in channel.samples:
            for norm in sample.modifiers:
                if (
                    isinstance(norm, Norm)
                    and (norm.down - 1) * (norm.up - 1) > 0
                    and norm.nuisance in varied
                ):
                    notes.add(
                        "same-side-normalisation",
                        "Normalisations that move the same way for up and down",
                        f"{norm.nuisance!r} in {place(channel.name, sample.name)}",
                        "They are used as they are",
                    )
    return notes.messages()
