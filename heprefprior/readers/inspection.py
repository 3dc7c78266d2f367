"""Descriptions of inputs, models and ROOT files: what they hold and what is wrong with them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Unpack

import numpy as np

from heprefprior._checks import located
from heprefprior._keywords import spelled_out
from heprefprior._notes import Note, Notes, place
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import check_expectations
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
from heprefprior.readers.datacard.card import FROM_TEMPLATE
from heprefprior.readers.datacard.format import DatacardReader
from heprefprior.readers.datacard.parse import parse_header
from heprefprior.readers.histfactory.format import RooWorkspaceReader, WorkspaceReader
from heprefprior.readers.histfactory.patches import PatchFile, patch_file
from heprefprior.readers.histfactory.schema import check_patch
from heprefprior.readers.io.histograms import Histogram, histogram_keys, read_histogram
from heprefprior.readers.io.root_file import FIT_OUTPUT, TREE_CLASSES, RootFile, reading
from heprefprior.readers.masses import mass_coordinate
from heprefprior.readers.options import Paths, ReadKeywords, ReadOptions
from heprefprior.readers.source import Source
from heprefprior.results.description import (
    AxisSummary,
    ChannelSummary,
    Description,
    HistogramSummary,
    Hypothesis,
    NuisanceSummary,
    SampleSummary,
    TreeSummary,
)


@spelled_out()
def inspect(path: Paths | Model, **options: Unpack[ReadKeywords]) -> Description:
    """Say what is in an input, and what is wrong with it.

    It takes what `load` takes, with the same options, and also a ROOT file or a patch set on its
    own. If `load` would refuse the content, `refusal` says why, and the rest is described as far
    as it can be. Warnings are not issued but listed in `problems`.

    Args:
        path: What `load` takes; or a `Model`, which has been read already and takes no options.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.inspect(hrp.counting(observed=3, signal=1.0, background=2.0)).channels[0].observed
        3.0
    """
    if isinstance(path, Model):
        if given := [name for name in ReadOptions(**options).given() if name != "progress"]:
            raise InputError(f"{given[0]} does not apply to a model; give it when that is read")
        return describe(path)
    source = Source(path, ReadOptions(**options))
    if source.reader.refusal():
        return _without_model(source)
    source.check_options()
    description = Description(source.format)
    try:
        description = _with_hypotheses(description, source)
        model, description = _with_model(description, source)
        source.check_signal(model)
    except InputError as error:
        description = replace(description, refusal=str(error))
        if isinstance(source.reader, RooWorkspaceReader) and not description.channels:
            listing = _describe_root_file(source.content.name, blind=source.options.blind)
            return replace(listing, refusal=str(error))
        if isinstance(source.reader, DatacardReader) and not description.channels:
            with suppress(InputError):  # then the refusal is all that can be said
                description = replace(description, channels=_stated_channels(source.reader))
    return replace(description, inputs=description.inputs or source.records)


def _with_model(listing: Description, source: Source) -> tuple[Model, Description]:
    """The model of the chosen signal, or else of the first, and its description."""
    is_chosen = source.options.mass is not None or source.options.patch_name is not None
    first = listing.hypotheses[0].name if listing.hypotheses and not is_chosen else None
    is_analysis = source.format == "analysis"
    model = source.model(mass=first) if is_analysis else source.model(patch_name=first)
    description = describe(model)
    problems = description.problems
    if first is not None and len(listing.hypotheses) > 1:
        remedy = (
            f"Choose one with {'mass (--mass)' if is_analysis else 'patch_name (--patch-name)'}"
        )
        shown = Note("several-signals", f"The signal shown is {first!r}", treatment=remedy)
        problems = (shown, *problems)
    return model, replace(
        description,
        format=source.format,
        measurements=listing.measurements,
        coordinate_names=listing.coordinate_names,
        hypotheses=listing.hypotheses,
        problems=problems,
    )


def _without_model(source: Source) -> Description:
    content = source.content
    for option in source.options.given():
        if option not in ("blind", "progress"):
            kind = source.reader.description
            raise InputError(f"{option} does not apply to {content.name}, which is {kind}")
    if content.record is None:
        return _describe_root_file(content.name, blind=source.options.blind)
    file = patch_file(content.document, content.record)
    for patch in file.patches:
        with located(content.name + (f", patch {patch.name!r}" if patch.name else "")):
            check_patch(patch.operations)
    hint = Note(
        "patch-alone",
        "To see its samples, inspect its workspace with this file as patch (--patch).",
    )
    description = Description(source.format, problems=(hint,), inputs=(content.record,))
    return _with_patches(description, file)


def _with_patches(description: Description, file: PatchFile) -> Description:
    named = (Hypothesis(p.name, p.values) for p in file.patches if p.name is not None)
    return replace(description, coordinate_names=file.labels, hypotheses=tuple(named))


def _with_hypotheses(description: Description, source: Source) -> Description:
    reader = source.reader
    if reader.masses:
        masses = tuple(Hypothesis(mass, (mass_coordinate(mass),)) for mass in reader.masses)
        return replace(description, coordinate_names=("mass",), hypotheses=masses)
    with suppress(InputError):  # a patch may yet mend it
        description = replace(description, measurements=reader.measurements)
    if isinstance(reader, WorkspaceReader) and reader.patch_set is not None:
        return _with_patches(description, reader.patch_set)
    return description


def _stated_channels(reader: DatacardReader) -> tuple[ChannelSummary, ...]:
    """What cards say of their channels themselves, without their templates."""

    def stated(value: float | None) -> float | None:
        return None if value == FROM_TEMPLATE else value

    channels = []
    for text in reader.cards:
        card = parse_header(text, blind=reader.options.blind)
        for name in card.channels:
            samples = tuple(
                SampleSummary(
                    process, "signal" if process in card.signals else "background", stated(rate)
                )
                for (channel, process), rate in card.rates.items()
                if channel == name
            )
            channels.append(ChannelSummary(name, None, stated(card.observed.get(name)), samples))
    return tuple(channels)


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
            _channel_summary(channel, by_name, yields)
            for channel, yields in zip(model.channels, model._central_yields(), strict=True)
        ),
        tuple(_nuisance_summary(n, effects[n.name]) for n in model.nuisances),
        problems=(*model.warnings, *_problems(model, effects)),
        refusal=refusal,
        inputs=model.inputs,
        parameters=model.parameters,
    )


def _finite(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(value) if math.isfinite(value) else None


def _mc_events(yields: Array, variances: Array | None) -> float | None:
    """The number of unweighted events that would have the same relative error."""
    if variances is None or not variances.sum() > 0:
        return None
    total = float(yields.sum())
    return _finite(total * total / float(variances.sum()))


def _axis_summary(label: str, bins: int, edges: Array | None) -> AxisSummary:
    return AxisSummary(label, bins, None if edges is None else (float(edges[0]), float(edges[-1])))


def _channel_summary(
    channel: Channel, by_name: Mapping[str, Nuisance], central: Array
) -> ChannelSummary:
    def summary(sample: Sample, expected: Array) -> SampleSummary:
        acting = {name for m in sample.modifiers for name in nuisances_of(m)}
        return SampleSummary(
            sample.name,
            sample.role,
            _finite(float(expected.sum())),
            None if sample.interference else _mc_events(sample.yields, sample.variances),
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
    axes = tuple(_axis_summary(axis.label, axis.size, axis.edges) for axis in channel.axes)
    if not axes and channel.edges is not None:
        axes = (_axis_summary(channel.axis_label, channel.size, channel.edges),)
    return ChannelSummary(channel.name, channel.size, observed, samples, _finite(fewest), axes)


def _nuisance_summary(nuisance: Nuisance, effects: set[str]) -> NuisanceSummary:
    prior = nuisance.prior
    if prior is None:
        text = "free" if nuisance.free else "flat"
    elif isinstance(prior, Normal):
        below = "" if prior.scale_below is None else f"-{prior.scale_below:g}/+"
        text = f"Normal({prior.loc:g}, {below}{prior.scale:g})"
    else:
        values = (f"{getattr(prior, field.name).item():g}" for field in fields(prior))
        text = f"{type(prior).__name__}({', '.join(values)})"
    low, high = map(_finite, nuisance.bounds)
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


def _describe_root_file(path: str, *, blind: bool = False) -> Description:
    """With `blind`, no contents are shown, because any histogram may be the data."""
    notes = Notes()
    histograms, trees, others = [], [], []
    with RootFile(path) as file, np.errstate(all="ignore"):
        keys = set(histogram_keys(file))
        for key, kind in file.classes.items():
            try:
                if key in keys:
                    histogram = read_histogram(file, key)
                    histograms.append(
                        _histogram_summary(key, kind, histogram, None if blind else notes)
                    )
                elif kind in TREE_CLASSES:
                    trees.append(_tree_summary(file, key, TREE_CLASSES[kind]))
                else:
                    others.append((key, kind))
            except InputError as error:
                notes.add(
                    "unreadable-object",
                    "Objects that cannot be read",
                    str(error),
                    "They are left out here",
                )
        return Description(
            "root",
            histograms=tuple(histograms),
            trees=tuple(trees),
            other_objects=tuple(others),
            problems=notes.messages(),
            inputs=(file.record,),
            refusal=f"{path} is {FIT_OUTPUT}" if file.is_fit_output else None,
        )


def _histogram_summary(
    key: str, kind: str, histogram: Histogram, notes: Notes | None
) -> HistogramSummary:
    bins = tuple(axis.size for axis in histogram.axes)
    axes = tuple(
        _axis_summary(axis.handle, axis.size, axis.edges if axis.labels is None else None)
        for axis in histogram.axes
    )
    if notes is None:
        return HistogramSummary(key, kind, bins, None, None, axes)
    values, variances = histogram.values, histogram.variances
    if variances is None and not (values % 1).any():
        variances = abs(values)
    note = partial(notes.add, place=repr(key))
    if not np.isfinite(values).all():
        note("non-finite-bin", "NaN or infinite bins", treatment="They cannot be used")
    if not values.any():
        note("empty-histogram", "Empty histograms", treatment="They add nothing")
    if (values < 0).any():
        treatment = "A sum of samples that is negative gets repaired"
        note("negative-template", "Negative bins", treatment=treatment)
    if variances is None:
        treatment = "Their Monte Carlo errors are unknown; call Sumw2() before filling"
        note("no-sumw2", "Weighted histograms without Sumw2", treatment=treatment)
    if np.count_nonzero(histogram.contents) > np.count_nonzero(values):
        treatment = "It is left out unless flow (--flow) folds it in"
        note("filled-flow", "Filled under- or overflow", treatment=treatment)
    if histogram.saturated is not None and histogram.saturated.any():
        problem = "Bins at the most that their type can count"
        note("saturated-bin", problem, treatment="They may have saturated")
    events = _finite(values.sum()), _mc_events(values, variances)
    return HistogramSummary(key, kind, bins, *events, axes)


def _tree_summary(file: RootFile, key: str, kind: str) -> TreeSummary:
    tree, _ = file.get(key)
    with reading(f"{key!r} in {file.name}"):
        return TreeSummary(key, kind, int(tree.num_entries), tuple(tree.keys(full_paths=False)))
