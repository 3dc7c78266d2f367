"""Models derived from a model: other data, other priors, fewer systematics."""

import fnmatch
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from heprefprior._checks import choice, closest
from heprefprior._notes import Notes, as_note
from heprefprior._types import FAMILIES, MATCHES, Array, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.mc_statistics import PROBLEMS, attach_bin_priors
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import PositivePrior


def with_observed(model: Model, counts: Array | None) -> Model:
    """The model with other counts, (bins,), which are trusted; blind with None."""
    ends = np.cumsum([channel.size for channel in model.channels])
    channels = (
        replace(channel, observed=None if counts is None else counts[end - channel.size : end])
        for channel, end in zip(model.channels, ends, strict=True)
    )
    return replace(model, channels=tuple(channels))


def with_fixed(model: Model, names: Collection[str]) -> Model:
    """The model with the named nuisance parameters held at their centres."""
    nuisances = (replace(n, fixed=True) if n.name in names else n for n in model.nuisances)
    return replace(model, nuisances=tuple(nuisances))


def without_systematics(model: Model) -> Model:
    """The model with Monte Carlo statistics as its only uncertainty."""
    return with_fixed(model, {n.name for n in model.nuisances if not n.mc_stat})


def with_bin_priors(model: Model, *, match: Match = "mean", family: Family = "gamma") -> Model:
    """The model with per-bin priors from its samples' sums, in place of its MC statistics terms."""
    match, family = choice(match, MATCHES, "match"), choice(family, FAMILIES, "family")
    model = with_fixed(model, {n.name for n in model.nuisances if n.mc_stat})
    by_name = {nuisance.name: nuisance for nuisance in model.nuisances}
    notes = Notes()
    channels = tuple(
        attach_bin_priors(channel, by_name, notes, match=match, family=family)
        for channel in model.channels
    )
    kept = tuple(warning for warning in model.warnings if as_note(warning).kind not in PROBLEMS)
    return replace(
        model, channels=channels, match=match, family=family, warnings=kept + notes.messages()
    )


def with_factor_priors(model: Model, priors: Mapping[str, PositivePrior]) -> Model:
    """The model with priors for its free factors. Keys are names or globs."""
    model = replace(model, nuisances=constrained(model.nuisances, priors))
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
        names = [pattern] if pattern in free else fnmatch.filter(free, pattern)
        if not names:
            raise InputError(f"the model has no free factor {pattern!r}. {closest(pattern, free)}")
        chosen.update(dict.fromkeys(names, prior))
    return tuple(_with_prior(n, chosen[n.name]) if n.name in chosen else n for n in nuisances)


def _with_prior(factor: Nuisance, prior: PositivePrior) -> Nuisance:
    low, high = factor.bounds
    bounds = (max(low, 0.0), high if high > 0 else math.inf)
    return replace(factor, prior=prior, free=False, bounds=bounds).centred_on(prior.mean().item())
