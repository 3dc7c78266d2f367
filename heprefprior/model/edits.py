"""Models derived from a model: other data, other priors, fewer systematics, or the counts of its
control regions alone."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from heprefprior._checks import choice, closest, globbed, number
from heprefprior._notes import Notes, as_note
from heprefprior._types import EMPTY_BINS, FAMILIES, MATCHES, Array, EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.channel import Channel, nuisances_in
from heprefprior.model.mc_statistics import PROBLEMS, attach_bin_priors, with_interference_errors
from heprefprior.model.modifiers import Factor, Modifier, Morph, Norm, Nuisance
from heprefprior.model.priors import PositivePrior

_OPTION = "control_regions"


def with_observed(model: Model, counts: Array | None) -> Model:
    """The model with other counts, (bins,), which are trusted; blind with None."""
    channels = (
        replace(channel, observed=None if counts is None else counts[span])
        for channel, span in zip(model.channels, model._spans, strict=True)
    )
    return replace(model, channels=tuple(channels))


def with_fixed(model: Model, names: Collection[str]) -> Model:
    """The model with the named nuisance parameters held at their centres."""
    nuisances = (replace(n, fixed=True) if n.name in names else n for n in model.nuisances)
    return replace(model, nuisances=tuple(nuisances))


def with_frozen(model: Model, frozen: str | Iterable[str] | Mapping[str, float | None]) -> Model:
    """The model with nuisance parameters held at the given values, or else at their centres.

    They are named or matched by globs. Of several entries that match, the last stands.
    """
    by_name = {nuisance.name: nuisance for nuisance in model.nuisances}
    for pattern in name_patterns(frozen, "freeze"):
        value = frozen[pattern] if isinstance(frozen, Mapping) else None
        for name in matching_names(pattern, by_name, "freeze", "nuisance parameter"):
            centre, (low, high) = by_name[name].centre, by_name[name].bounds
            if value is not None:
                centre = number(value, f"freeze: the value of {pattern!r}", above=-math.inf)
                if not low <= centre <= high:
                    raise InputError(
                        f"freeze: {centre:g} is outside the bounds of {name!r}, [{low:g}, {high:g}]"
                    )
            by_name[name] = replace(by_name[name], fixed=True, centre=centre)
    return _with_nuisances(model, tuple(by_name.values()))


def without_channels(model: Model, masked: str | Iterable[str]) -> Model:
    """The model without the channels that are named or matched, and what only they depend on."""
    names = [channel.name for channel in model.channels]
    patterns = name_patterns(masked, "mask")
    gone = {name for p in patterns for name in matching_names(p, names, "mask", "channel")}
    if gone.issuperset(names):
        raise InputError("mask leaves no channel")
    return with_channels(model, set(names) - gone)


def with_channels(model: Model, names: Collection[str]) -> Model:
    """The model with these channels only, and the parameters that they depend on."""
    kept = tuple(channel for channel in model.channels if channel.name in names)
    unused = _parameters_of(model.channels) - _parameters_of(kept)
    nuisances = tuple(nuisance for nuisance in model.nuisances if nuisance.name not in unused)
    return replace(model, channels=kept, nuisances=nuisances)


def with_renamed(model: Model, names: Mapping[str, str]) -> Model:
    """The model with new names for some nuisance parameters."""

    def each(old: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(names.get(name, name) for name in old)

    def modifier(old: Modifier) -> Modifier:
        if isinstance(old, Norm | Factor | Morph):
            return replace(old, nuisance=names.get(old.nuisance, old.nuisance))
        return replace(old, nuisances=each(old.nuisances))

    def channel(old: Channel) -> Channel:
        samples = (replace(s, modifiers=tuple(map(modifier, s.modifiers))) for s in old.samples)
        shift = old.total_shift and each(old.total_shift)
        return replace(old, samples=tuple(samples), total_shift=shift)

    nuisances = tuple(replace(n, name=names.get(n.name, n.name)) for n in model.nuisances)
    return replace(model, channels=tuple(map(channel, model.channels)), nuisances=nuisances)


def _parameters_of(channels: Collection[Channel]) -> set[str]:
    shifts = {name for channel in channels for name in channel.total_shift or () if name}
    return nuisances_in(channels) | shifts


def name_patterns(given: object, option: str) -> list[str]:
    """The one or several names or globs that were given for an option."""
    patterns = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{option} takes names or globs; got {given!r}")
    return list(map(str, patterns))


def matching_names(pattern: str, names: Collection[str], option: str, kind: str) -> list[str]:
    """The names that an option's pattern stands for, of which there must be some."""
    found = globbed(pattern, names)
    if not found:
        raise InputError(
            f"{option}: the model has no {kind} {pattern!r}. {closest(pattern, names)}"
        )
    return found


def without_systematics(model: Model) -> Model:
    """The model with Monte Carlo statistics as its only uncertainty."""
    return with_fixed(model, {n.name for n in model.nuisances if not n.mc_stat})


def with_bin_priors(
    model: Model,
    *,
    match: Match = "mean",
    family: Family = "gamma",
    empty_bins: EmptyBins | None = None,
) -> Model:
    """The model with per-bin priors from its samples' sums, in place of its MC statistics terms.

    Without `empty_bins`, the model's own rule stays, or else the default holds.
    """
    rule = model.empty_bins or "capped"
    if empty_bins is not None:
        rule = choice(empty_bins, EMPTY_BINS, "empty_bins")
    match, family = choice(match, MATCHES, "match"), choice(family, FAMILIES, "family")
    if model.match is None:
        model = with_fixed(model, {n.name for n in model.nuisances if n.mc_stat})
        shifted, added = zip(*map(with_interference_errors, model.channels), strict=True)
        model = replace(model, channels=shifted, nuisances=(*model.nuisances, *chain(*added)))
    by_name = {nuisance.name: nuisance for nuisance in model.nuisances}
    notes = Notes()
    model = replace(model, match=match, family=family, empty_bins=rule)
    channels = tuple(attach_bin_priors(c, model, by_name, notes) for c in model.channels)
    kept = tuple(warning for warning in model.warnings if as_note(warning).kind not in PROBLEMS)
    return replace(model, channels=channels, warnings=kept + notes.messages())


def with_factor_priors(model: Model, priors: Mapping[str, PositivePrior]) -> Model:
    """The model with priors for its free factors. Keys are names or globs."""
    return _with_nuisances(model, constrained(model.nuisances, priors))


def _with_nuisances(model: Model, nuisances: tuple[Nuisance, ...]) -> Model:
    model = replace(model, nuisances=nuisances)
    if model.match is None or model.family is None:
        return model
    # Per-bin priors are made from the yields at the centres, which have moved.
    return with_bin_priors(model, match=model.match, family=model.family)


def constrained(
    nuisances: Collection[Nuisance], priors: Mapping[str, PositivePrior]
) -> tuple[Nuisance, ...]:
    """The parameters with priors for the free factors, each then centred on its prior's mean."""
    free = [nuisance.name for nuisance in nuisances if nuisance.free]
    chosen: dict[str, PositivePrior] = {}
    for pattern, prior in priors.items():
        if not isinstance(prior, PositivePrior) or prior.mean().size != 1:
            raise InputError(
                f"the prior of {pattern!r} must be one Gamma, LogNormal or TruncatedNormal; "
                f"got {prior!r}"
            )
        if not (names := globbed(pattern, free)):
            raise InputError(f"the model has no free factor {pattern!r}. {closest(pattern, free)}")
        chosen.update(dict.fromkeys(names, prior))
    return tuple(_with_prior(n, chosen[n.name]) if n.name in chosen else n for n in nuisances)


def _with_prior(factor: Nuisance, prior: PositivePrior) -> Nuisance:
    low, high = factor.bounds
    bounds = (max(low, 0.0), high if high > 0 else math.inf)
    return replace(factor, prior=prior, free=False, bounds=bounds).centred_on(prior.mean().item())


def region_patterns(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names or globs that the user gave."""
    return () if given is None else tuple(name_patterns(given, _OPTION))


def is_region(channel: str, patterns: Iterable[str]) -> bool:
    return any(globbed(pattern, [channel]) for pattern in patterns)


def with_counts_of(model: Model, patterns: Iterable[str]) -> Model:
    """The model with the counts of the channels that are named or matched, and no others."""
    names = [channel.name for channel in model.channels]
    kept = {name for p in patterns for name in matching_names(p, names, _OPTION, "channel")}
    for channel in model.channels:
        if channel.name in kept and channel.observed is None:
            raise InputError(
                f"the control region {channel.name!r} was read blind. Name it in {_OPTION} "
                "(--control-region) when the input is read, too"
            )
    channels = (c if c.name in kept else replace(c, observed=None) for c in model.channels)
    return replace(model, channels=tuple(channels))
