"""The models of a robustness study, each of which differs from the nominal one in one choice."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heprefprior._types import EMPTY_BINS, FAMILIES, MATCHES, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import check_expectations
from heprefprior.model.channel import BinPrior
from heprefprior.model.edits import with_bin_priors, with_fixed
from heprefprior.model.mc_statistics import without_events
from heprefprior.model.priors import FAMILY_CLASSES
from heprefprior.results.robustness import Choice
from heprefprior.studies.groups import acting, chosen_groups, own_groups


@dataclass(frozen=True)
class Change:
    choice: Choice
    name: str
    model: Model | str
    """A text says why there is no such model."""


def changes(model: Model, groups: Mapping[str, object] | None) -> list[Change]:
    return [*_of_priors(model), *_of_empty_bins(model), *_of_systematics(model, groups)]


def _change(choice: Choice, name: str, make: Callable[[], Model]) -> Change:
    try:
        model = make()
        check_expectations(model)
    except InputError as error:
        return Change(choice, name, str(error))
    return Change(choice, name, model)


def _bin_priors(model: Model) -> list[BinPrior]:
    priors = (prior for channel in model.channels for prior in channel.bin_priors().values())
    return [prior for prior in priors if prior.prior is not None]


def _of_priors(model: Model) -> Iterator[Change]:
    """An imported model's own terms are of no family, so all three are changes to it."""
    kinds = {type(prior.prior) for prior in _bin_priors(model)}
    if not (kinds or any(nuisance.mc_stat for nuisance in acting(model))):
        reason = "the model has no per-bin uncertainties"
        yield from (Change("family", "of priors", reason), Change("match", "of priors", reason))
        return
    family = next((name for name, kind in FAMILY_CLASSES.items() if kinds == {kind}), None)
    match = model.match or "mean"
    rebuild = _with_estimates if kinds and model.match is None else with_bin_priors
    for other_family in FAMILIES:
        if other_family != family:
            make = partial(rebuild, model, match=match, family=other_family)
            yield _change("family", other_family, make)
    for other_match in MATCHES:
        if other_match != match:
            make = partial(rebuild, model, match=other_match, family=family or "gamma")
            yield _change("match", other_match, make)


def _of_empty_bins(model: Model) -> Iterator[Change]:
    """The other rules, if there is a bin that they apply to."""
    by_name = {nuisance.name: nuisance for nuisance in model.nuisances}
    sums = (channel.sums("background", by_name) for channel in model.channels)
    if model.match and model.family and any(without_events(w, v).any() for w, v in sums):
        rebuild = partial(with_bin_priors, model, match=model.match, family=model.family)
        for rule in EMPTY_BINS:
            if rule != model.empty_bins:
                yield _change("empty_bins", rule, partial(rebuild, empty_bins=rule))


def _each_prior(model: Model, change: Callable[[BinPrior], BinPrior]) -> Model:
    return replace(model, channels=tuple(c.with_bin_priors(change) for c in model.channels))


def _with_estimates(model: Model, *, match: Match, family: Family) -> Model:
    """Priors that were given directly are read as estimates: their mean ± standard deviation."""

    def matched(old: BinPrior) -> BinPrior:
        if old.prior is None:
            return old
        prior = FAMILY_CLASSES[family].from_estimate(old.prior.mean(), old.prior.std(), match=match)
        mean = old.mean.copy()
        mean[old.uncertain] = prior.mean()
        return replace(old, mean=mean, prior=prior)

    return _each_prior(model, matched)


def _without_mc_statistics(model: Model) -> Model:
    """Each bin is held at its sum of weights, or where that had to be repaired, at the repair."""
    held = model if model.match in (None, "mean") else with_bin_priors(model)
    held = _each_prior(
        held, lambda old: replace(old, uncertain=np.zeros_like(old.uncertain), prior=None)
    )
    held = with_fixed(held, {nuisance.name for nuisance in held.nuisances if nuisance.mc_stat})
    return replace(held, warnings=model.warnings)


def _of_systematics(model: Model, groups: Mapping[str, object] | None) -> Iterator[Change]:
    nuisances = acting(model)
    removed = own_groups(nuisances) if groups is None else chosen_groups(groups, nuisances)
    everything = {nuisance.name for nuisance in nuisances if not nuisance.mc_stat}
    if everything and everything not in removed.values():
        removed["all systematics"] = everything
    for name, members in removed.items():
        yield _change("systematics", f"without {name}", partial(with_fixed, model, members))
    if _bin_priors(model) or any(nuisance.mc_stat for nuisance in nuisances):
        name = "without per-bin uncertainties"
        yield _change("systematics", name, partial(_without_mc_statistics, model))
