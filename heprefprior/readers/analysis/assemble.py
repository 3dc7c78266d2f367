"""From the templates of a plan to the model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from heprefprior._checks import choice, listed, located, number
from heprefprior._notes import Notes, NotesByName, place
from heprefprior._parallel import Runner
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import MAX_BINS
from heprefprior.model.channel import Channel, Sample
from heprefprior.readers.analysis.binning import (
    AxisBinning,
    added,
    aligned,
    in_one_order,
    rebinned,
    squares,
)
from heprefprior.readers.analysis.categories import (
    EXPECTED_IN_A_DISTRIBUTION,
    refuse_unobserved,
    refuse_variations,
)
from heprefprior.readers.analysis.filled import CHUNK_SIZE
from heprefprior.readers.analysis.gather import gather
from heprefprior.readers.analysis.plan import Plan
from heprefprior.readers.analysis.schema import Analysis
from heprefprior.readers.analysis.systematics import (
    VARIATION_WARNINGS,
    Normalisation,
    Shape,
    factor_modifiers,
    morphing,
    nuisances,
    shape_modifiers,
)
from heprefprior.readers.analysis.templates import Stored, Template
from heprefprior.readers.io.histograms import Axis, Histogram, grid_axes
from heprefprior.readers.signals import Products, Signals, interfering, names_in

MAX_REFERENCE = 1e100
"""Variances are divided by its square, which must stay far from overflow."""

# 0.025 or 2.5, for 2.5%, would be a factor beyond this.
_SUSPECT_NORM = 2.0
# The model takes a count this close to zero for zero.
_ROUNDED_TO_ZERO = 1e-6


def assemble(
    plan: Plan,
    options: Analysis,
    signals: Signals,
    runner: Runner,
    notes: Notes,
    chunk_size: int = CHUNK_SIZE,
    *,
    need_signal: bool,
) -> Model:
    """Read or fill the templates, bring them onto their final bins, and make the model."""
    for parameter in signals.described:
        number(parameter.reference, "the reference", above=1 / MAX_REFERENCE, below=MAX_REFERENCE)
    nuisances(plan.systematics)  # a conflict among them shows before anything is filled
    signals, products, pois = _parameters_of_interest(plan, options, signals, notes)
    if options.first is not None:
        choice(options.first, list(pois), "`first`")
        if len(pois) == 1:
            raise InputError("`first` needs several parameters of interest, and there is only one")
    with runner:
        histograms, inputs = gather(plan, runner, chunk_size, notes)
    labelled = dict.fromkeys(template.variation[0] for template in histograms if template.variation)
    parameters = nuisances([*plan.systematics, *(Shape(name, up=name) for name in labelled)])
    by_channel: dict[str, dict[Template, Histogram]] = {name: {} for name in plan.binnings}
    for template, histogram in histograms.items():
        by_channel[template.channel][template] = histogram
    faults, signed = NotesByName(VARIATION_WARNINGS), interfering(products, pois)
    channels = [
        _make_channel(name, found, plan, options, signed, notes, faults)
        for name, found in by_channel.items()
    ]
    faults.add_to(notes)
    _note_factors(plan, notes)
    for channel in channels:
        _note_no_background(channel, notes)
    model = signals.model(
        channels,
        parameters,
        products,
        pois,
        notes=notes,
        match=options.match,
        family=options.family,
        empty_bins=options.empty_bins,
        inputs=inputs,
        need_signal=need_signal,
    )
    return replace(model, _first=options.first)


def _parameters_of_interest(
    plan: Plan, analysis: Analysis, given: Signals, notes: Notes
) -> tuple[Signals, Products, dict[str, Parameter]]:
    """The `scaling` of the top level, overridden by the samples' own, and then by the caller's."""
    own: dict[str, str] = {}
    for sample in analysis.samples:
        if sample.scaling and own.setdefault(sample.name, sample.scaling) != sample.scaling:
            raise InputError(f"the sample {sample.name!r} is given more than one scaling")
        if sample.scaling and sample.role == "data":
            raise InputError(f"the sample {sample.name!r} is data, which have no scaling")
    scaling: dict[str, object] = {}
    for patterns in (analysis.scaling, own, given.scaling):
        scaling = {key: value for key, value in scaling.items() if key not in patterns}
        scaling.update(patterns)  # they go last, since the last pattern that matches stands
    signals = replace(given, scaling=scaling, signed=[*analysis.signed, *given.signed])
    simulated = (template for template in plan.templates if template.role != "data")
    is_signal = {(t.channel, t.sample): t.role == "signal" for t in simulated}
    products = signals.products(is_signal, notes)
    names = [parameter.name for parameter in signals.described] or [Parameter.name]
    for key in (key for key, signal in is_signal.items() if signal and key not in products):
        if scaling or len(names) > 1:
            raise InputError(
                f"{place(*key)}: `scaling` must say which parameter of interest multiplies this "
                "signal, or 1 for none"
            )
        products[key] = (names[0],)
    names = names_in(products) or names[:1]
    if analysis.parameter and given.scaling:  # the caller may have replaced some of the file's
        signals = replace(signals, described=[p for p in signals.described if p.name in names])
    return signals, products, signals.parameters(names)


def _note_factors(plan: Plan, notes: Notes) -> None:
    """Those that are valid, but seldom what was meant."""
    for systematic in plan.systematics:
        if isinstance(systematic, Normalisation) and (
            np.min(systematic.norm) < 1 / _SUSPECT_NORM or np.max(systematic.norm) > _SUSPECT_NORM
        ):
            notes.add(
                "relative-normalisation",
                "Normalisation that looks like a relative error",
                f"{systematic.name!r} is {systematic.norm}",
                "It is used as a factor; write 1.025 for 2.5%",
            )
    for template in plan.templates:
        if template.role == "data" and (template.scale != 1 or template.sum_of_weights):
            notes.add(
                "scaled-data",
                "Scaled data",
                template.where,
                "They are taken for Poisson counts all the same",
            )
    for where in plan.idle_luminosities:
        notes.add(
            "unused-luminosity",
            "Luminosity that scales nothing",
            where,
            "Only a sample with a `cross_section` is multiplied by it; for others, use `scale`",
        )


def _note_no_background(channel: Channel, notes: Notes) -> None:
    """With no event in any bin, there is no typical weight to make a prior from."""
    samples = channel.with_role("background")
    if samples and not any(sample.yields.any() or sample.variances.any() for sample in samples):
        notes.add(
            "no-background",
            "Background without any Monte Carlo event",
            place(channel.name, " + ".join(sample.name for sample in samples)),
            "It is taken as exactly 0, so all data there count as signal",
        )


def _make_channel(
    name: str,
    found: Mapping[Template, Histogram],
    plan: Plan,
    options: Analysis,
    signed: Collection[tuple[str, str]],
    notes: Notes,
    faults: NotesByName,
) -> Channel:
    binned = _on_final_bins(name, found, plan, notes)
    parts: dict[tuple[str, tuple[str, str] | None], list[Template]] = {}
    for template in binned:
        parts.setdefault((template.sample, template.variation), []).append(template)
    sums = {key: added([binned[t] for t in templates]) for key, templates in parts.items()}
    varied: dict[str, dict[str, dict[str, Array]]] = {sample: {} for sample, _ in sums}
    for (sample, variation), histogram in sums.items():
        if variation is not None:
            varied[sample].setdefault(variation[0], {})[variation[1]] = histogram.values
    samples, data, interpolation = [], [], options.interpolation
    for (sample, variation), histogram in sums.items():
        if variation is not None:
            continue
        role, where, yields = parts[sample, None][0].role, place(name, sample), histogram.values
        _note_flow(histogram, where, notes)
        if role == "data":
            data.append(histogram)
            continue
        # Factors come first, so that the `Norm` right after a `Morph` is that of its templates.
        modifiers = factor_modifiers(plan.applied.get((name, sample), ()), interpolation)
        for systematic, sides in varied[sample].items():
            modifiers += shape_modifiers(
                systematic, yields, sides, interpolation, where, faults, (name, sample) in signed
            )
        variances, label = histogram.inner(squares(histogram)), plan.labels.get(sample)
        how = morphing(yields, interpolation)
        samples.append(Sample(sample, role, yields, variances, tuple(modifiers), how, label))
    axes = next(iter(sums.values())).axes
    labelled = len(axes) == 1 and axes[0].labels is not None and all(axes[0].labels)
    numerical = len(axes) == 1 and not labelled and np.isfinite(axes[0].edges).all()
    return Channel(
        name,
        added(data).values if data else None,
        tuple(samples),
        edges=axes[0].edges if numerical else None,
        axis_label=plan.axis_labels.get(name) or " × ".join(filter(None, (a.title for a in axes))),
        bin_labels=axes[0].labels if labelled else None,
        axes=grid_axes(axes),
    )


def _on_final_bins(
    name: str, found: Mapping[Template, Histogram], plan: Plan, notes: Notes
) -> dict[Template, Histogram]:
    """The channel's histograms on its final bins."""
    with located(place(name)):
        names = [template.where.removeprefix(f"{place(name)}, ") for template in found]
        refuse_variations(dict(zip(names, found.values(), strict=True)))
        ordered = in_one_order(list(found.values()), names)
        common = aligned(ordered, names)
        per_axis = plan.binnings[name].per_axis(max((h.axes for h in common), key=_count_names))
        binned = [rebinned(histogram, per_axis) for histogram in common]
        if binned[0].values.size > MAX_BINS:
            raise InputError(f"{binned[0].values.size:,} bins; the limit is {MAX_BINS:,}. Rebin it")
        declared = {k for h in ordered for k, axis in enumerate(h.axes) if axis.holds_bins}
        _check_observed(dict(zip(found, binned, strict=True)), declared, notes)
    for template, before, after in zip(found, ordered, common, strict=True):
        if template.role == "data":
            _check_counts(after, per_axis, template)
        for old, new in zip(before.axes, after.axes, strict=True):
            had = set(old.labels or ())
            if absent := [label for label in new.labels or () if label not in had]:
                where = f"{template.where} lacks {listed(absent)}"
                notes.add(
                    "missing-category",
                    "Categories that not all histograms have",
                    where,
                    "They count as empty",
                )
    return dict(zip(found, binned, strict=True))


def _count_names(axes: Sequence[Axis]) -> int:
    return sum(bool(axis.name) + bool(axis.handle) for axis in axes)


def _check_observed(binned: Mapping[Template, Histogram], declared: set[int], notes: Notes) -> None:
    """Data that are absent from a whole category would be read as a count of zero."""
    data = {template: h for template, h in binned.items() if template.role == "data"}
    parts = [h for t, h in binned.items() if t.role == "background" and t.variation is None]
    if not (data and parts):
        return
    observed, background = added(list(data.values())), added(parts)
    refuse_unobserved(observed, background, declared)
    template = next(iter(data))
    selected = isinstance(template.origin, Stored) and template.origin.categories.chosen
    expected = background.values.sum()
    if selected and not observed.values.any() and expected >= EXPECTED_IN_A_DISTRIBUTION:
        notes.add(
            "unobserved-channel",
            "Category with background and no data",
            f"{template.where} ({expected:.4g} events are expected)",
            "It is a count of 0. If it is blinded, leave it out of `channels` or set `blind`",
        )


def _check_counts(data: Histogram, per_axis: Sequence[AxisBinning], template: Template) -> None:
    """Merging bins could hide a negative count from the model's own check."""
    negative = np.where(data.contents < -_ROUNDED_TO_ZERO, 1.0, 0.0)
    bins = rebinned(Histogram(data.axes, negative, None), per_axis).values > 0
    if bins.any():
        raise InputError(f"{place(template.channel, template.sample, bins)}: negative counts")


def _note_flow(histogram: Histogram, where: str, notes: Notes) -> None:
    outside = histogram.contents.copy()
    outside[(slice(1, -1),) * outside.ndim] = 0
    if not np.isfinite(outside).all():
        raise InputError(
            f"{where}: NaN or infinite underflow or overflow. Mend the histogram, or cut its "
            "flow bins away with bin_range"
        )
    if outside.any():
        with np.errstate(all="ignore"):
            amount = outside.sum()
        notes.add(
            "filled-flow",
            "Filled underflow or overflow",
            f"{where} ({amount:.4g} events)",
            "It is left out; `flow` folds it into the outer bins",
            events=amount,
        )
