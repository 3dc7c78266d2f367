"""The edge of the model: where what a reader found is checked, once, and becomes a `Model`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from heprefprior._checks import number
from heprefprior._files import InputFile
from heprefprior._notes import Note, Notes, place
from heprefprior._types import Array, EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.channel import ROLES, Channel, Role
from heprefprior.model.edits import with_bin_priors
from heprefprior.model.modifiers import Morph, Nuisance, nuisances_of
from heprefprior.model.scaling import with_components

MAX_BINS = 100_000
MAX_COUNT = 1e9
"""In one bin. Beyond it, differences of log-probabilities lose the digits that results need."""

# Counts that passed through float32 are off by a few units in the last place, and workspaces
# write a count of zero as 1e-8.
_RELATIVE_ROUNDING = 2.0**-22
_ABSOLUTE_ROUNDING = 1e-6


def build_model(
    channels: Sequence[Channel],
    nuisances: Iterable[Nuisance] = (),
    *,
    notes: Notes,
    parameter: Parameter | None = None,
    other_parameters: Sequence[Parameter] = (),
    match: Match | None = None,
    family: Family = "gamma",
    empty_bins: EmptyBins = "capped",
    inputs: Iterable[InputFile] = (),
    need_signal: bool = True,
) -> Model:
    """Check the channels and make the model, with all of `notes` as its warnings.

    Signal yields come in scaled to the parameters' `reference`. With `match`, per-bin priors are
    made from the samples' sums. The caller issues the warnings, with `report(model.warnings)`.
    """
    parameter = parameter or Parameter()
    model = Model((), tuple(nuisances), parameter, _other_parameters=tuple(other_parameters))
    for own in model.parameters:
        number(own.reference, "the parameter's reference value", above=0)
    _check_structure(channels, model.nuisances)
    channels = with_components(channels, model.parameters)
    built = tuple(_valid_channel(channel, model, notes) for channel in channels)
    inputs = tuple(dict.fromkeys(inputs))
    model = replace(model, channels=built, warnings=notes.messages(), inputs=inputs)
    if match is not None:
        model = with_bin_priors(model, match=match, family=family, empty_bins=empty_bins)
    if need_signal:
        check_expectations(model)
    return model


def check_expectations(model: Model) -> None:
    """Raise an error if there is no signal, or if there are data where nothing can be expected."""
    by_name = {nuisance.name: nuisance for nuisance in model.nuisances}

    def possible(channel: Channel, role: Role) -> Array:
        prior = channel.bin_prior(role)
        if prior is not None and (model._linear or role == "background"):
            return prior.mean
        largest = np.zeros(channel.size)
        for sample in channel.with_role(role):
            morphs = [m for m in sample.modifiers if isinstance(m, Morph)]
            variations = [
                v for m in morphs if not by_name[m.nuisance].fixed for v in (m.down, m.up)
            ]
            sizes = np.abs(sample.yields) if sample.interference else sample.yields
            largest = np.max([largest, sizes, *variations], axis=0)
        return largest

    signals = [possible(channel, "signal") for channel in model.channels]
    if not any(signal.any() for signal in signals):
        raise InputError("the model has no signal: no bin has a positive signal yield")
    for channel, signal in zip(model.channels, signals, strict=True):
        if channel.observed is not None:
            orphans = (channel.observed > 0) & (signal + possible(channel, "background") == 0)
            if orphans.any():
                raise InputError(
                    f"{place(channel.name, bins=orphans)}: there are data, but signal and "
                    "background are exactly zero. Add the missing background, or leave out or "
                    "merge these bins"
                )


def negative_bin_warnings(model: Model) -> tuple[Note, ...]:
    """About the bins whose summed signal or background is negative, and has no per-bin prior."""
    notes = Notes()
    for channel, yields in zip(model.channels, model._central_yields(), strict=True):
        for role in ROLES:
            total = yields[[s.role == role and not s.interference for s in channel.samples]].sum(0)
            negative = total < 0
            if not channel.bin_priors() and negative.any():
                notes.add(
                    "negative-bin",
                    f"Bins whose nominal {role} is negative",
                    f"{place(channel.name, bins=negative)} ({total[negative].sum():.4g} events)",
                    "The mean count there is floored at zero, so that it forbids no value of the "
                    "parameter of interest",
                    bins=int(negative.sum()),
                    events=float(total[negative].sum()),
                )
    return notes.messages()


def _check_structure(channels: Sequence[Channel], nuisances: Sequence[Nuisance]) -> None:
    if not channels:
        raise InputError("the model has no channel")
    for kind, things in (("channel", channels), ("nuisance parameter", nuisances)):
        for name, times in Counter(thing.name for thing in things).items():
            if times > 1:
                raise InputError(f"the {kind} {name!r} is defined {times} times")
    for nuisance in nuisances:
        low, high = nuisance.bounds
        if not (np.isfinite(nuisance.centre) and (nuisance.fixed or low < high)):
            raise InputError(
                f"nuisance parameter {nuisance.name!r}: the value {nuisance.centre:g} must be "
                f"finite and the bounds [{low:g}, {high:g}] must enclose a range"
            )
    known = {nuisance.name for nuisance in nuisances}
    for channel in channels:
        if not channel.samples or not channel.size:
            raise InputError(f"{place(channel.name)} has no samples or no bins")
        for sample in channel.samples:
            for name in {n for m in sample.modifiers for n in nuisances_of(m)} - known:
                raise InputError(f"{place(channel.name, sample.name)}: {name!r} is not defined")
    size = sum(channel.size for channel in channels)
    if size > MAX_BINS:
        raise InputError(f"the model has {size:,} bins; the limit is {MAX_BINS:,}. Rebin it")


def _valid_channel(channel: Channel, model: Model, notes: Notes) -> Channel:
    """The channel once its numbers are checked, with rounded counts and signals per unit."""

    def check(values: Array, sample: str, what: str, *, signed: bool) -> None:
        if values.shape != (channel.size,):
            raise InputError(
                f"{place(channel.name, sample)}: {what} with {values.size} bins, "
                f"where {channel.samples[0].name!r} has {channel.size}"
            )
        if not np.isfinite(values).all():
            where = place(channel.name, sample, ~np.isfinite(values))
            raise InputError(f"{where}: NaN or infinite {what}")
        if not signed and (values < 0).any():
            raise InputError(f"{place(channel.name, sample, values < 0)}: negative {what}")

    for sample in channel.samples:
        check(sample.yields, sample.name, "yields", signed=True)
        check(sample.variances, sample.name, "variances", signed=False)
        for morph in sample.modifiers:
            if isinstance(morph, Morph):
                for variation in (morph.down, morph.up):
                    check(variation, sample.name, f"variation {morph.nuisance!r}", signed=True)
    counts = channel.observed
    if counts is not None:
        check(counts, "data", "counts", signed=True)
        counts = _rounded(counts)
        check(counts, "data", "counts", signed=False)
        if (counts > MAX_COUNT).any():
            where = place(channel.name, "data", counts > MAX_COUNT)
            raise InputError(f"{where}: more events than the limit of {MAX_COUNT:.0e} in a bin")
        if (counts % 1).any():
            notes.add(
                "fractional-data",
                "Data that are not whole numbers",
                place(channel.name, bins=counts % 1 != 0),
                "They are used as they are, through the gamma function",
            )
    samples = tuple(s.divided(model._coefficient(s, model._reference)) for s in channel.samples)
    return replace(channel, observed=counts, samples=samples)


def _rounded(counts: Array) -> Array:
    nearest = np.round(counts) + 0.0  # adding zero turns −0 into 0
    tolerance = np.maximum(_RELATIVE_ROUNDING * nearest, _ABSOLUTE_ROUNDING)
    return np.where(np.abs(counts - nearest) <= tolerance, nearest, counts)
