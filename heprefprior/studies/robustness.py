"""The result under other methods and priors, and without some of the systematics."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np

from heprefprior._checks import choice, probability
from heprefprior._keywords import spelled_out
from heprefprior._notes import merged_warnings, report
from heprefprior._parallel import Runner
from heprefprior._types import EMPTY_BINS, FAMILIES, MATCHES, METHODS, Family, Match, Method
from heprefprior.engines.api import marginals, observed_model
from heprefprior.engines.options import Options, StudyKeywords
from heprefprior.engines.provenance import provenance
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import check_expectations
from heprefprior.model.channel import BinPrior
from heprefprior.model.edits import with_bin_priors, with_fixed
from heprefprior.model.mc_statistics import without_events
from heprefprior.model.priors import FAMILY_CLASSES
from heprefprior.results.robustness import Choice, Robustness, Variant, variant_name
from heprefprior.results.summary import INTERVAL_CL
from heprefprior.studies.bands import limits
from heprefprior.studies.groups import acting, chosen_groups, own_groups


@dataclass(frozen=True)
class Change:
    """A model that differs from the nominal one in one choice."""

    choice: Choice
    name: str
    model: Model | str
    """A text says why there is no such model."""


@spelled_out()
def robustness(
    model: Model,
    method: Method = "method1",
    *,
    groups: Mapping[str, str | Iterable[str]] | None = None,
    cl: float = 0.95,
    **keywords: Unpack[StudyKeywords],
) -> Robustness:
    """Compute the result again with one choice changed at a time.

    The choices are the method, the family of the per-bin priors, what these match, the rule for
    empty background bins if there are any, and each group of systematics, which is removed by
    holding it at its nominal values. A variant that does not exist, such as an improper
    posterior, has a `reason` in place of its numbers.

    With several parameters of interest the study has the marginal of each, and also Method 1 with
    each of them taken first. A signed parameter has both ends of its central interval at `cl`.

    Args:
        model: A binned model with data.
        method: The nominal method: "method1", "method2" or "flat".
        cl: The credibility of the limits.
        groups: Names for the systematics to remove together, each with names or globs. By
            default, the model's own groups and then the systematics that are in none.

    Raises:
        ImproperPosteriorError: If the nominal posterior does not exist.

    Example:
        >>> import heprefprior as hrp
        >>> study = hrp.robustness(hrp.counting(observed=0, signal=1.0, background=0.0))
        >>> {v.name: round(v.upper_limit, 2) for v in study.variants if v.reason is None}
        {'method1': 1.92, 'method2': 1.92, 'flat': 3.0}
    """
    model = observed_model(model, "robustness")
    method, cl = choice(method, METHODS, "method"), probability(cl, "cl")
    options = replace(Options.of(keywords), progress=False)
    names = [parameter.name for parameter in model.parameters if model._other_parameters]
    tasks = [Change("nominal", method, model)]
    tasks += [Change("order", name, model) for name in names]
    tasks += [Change("method", other, model) for other in METHODS if other != method]
    tasks += changes(model, groups)
    with Runner.of(keywords) as runner:
        outcomes = runner.map(partial(_variant, method, cl, options), tasks, title="Variants")
    further = merged_warnings(
        [
            (variant_name(variants[0]), (text for text in warnings if text not in model.warnings))
            for variants, warnings in outcomes
        ]
    )
    report(further)
    return Robustness(
        method,
        cl,
        model.parameter,
        tuple(
            replace(variants[number if variants[1:] else 0], parameter=name)
            for number, name in enumerate(names or [None])
            for variants, _ in outcomes
        ),
        **provenance(model, *further),
        _other_parameters=model._other_parameters,
    )


def _variant(
    method: Method, cl: float, options: Options, change: Change
) -> tuple[list[Variant], tuple[str, ...]]:
    """The variant for each parameter of interest, or one with a reason; and the warnings."""
    variant = Variant(change.choice, change.name)
    if isinstance(change.model, str):
        return [replace(variant, reason=change.model)], ()
    first = None
    if change.choice == "order":
        method, first = "method1", change.name
    elif change.choice == "method":
        method = choice(change.name, METHODS, "method")
    try:
        posteriors, joint = marginals(change.model, method, options, first)
    except HepRefPriorError as error:
        if change.choice == "nominal":
            raise
        return [replace(variant, reason=str(error))], ()
    variants = []
    for found in posteriors.values():
        upper, upper_error, lower, lower_error = limits(found, cl)
        variants.append(
            replace(
                variant,
                upper_limit=upper,
                upper_limit_error=upper_error,
                lower_limit=lower,
                lower_limit_error=lower_error,
                median=found.median(),
                median_error=float(found.ppf_error(0.5)) if found.parameter.signed else None,
                interval=found.interval(INTERVAL_CL),
                first_prior=joint.first_prior if joint else None,
            )
        )
    return variants, found.warnings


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
    matched = partial(FAMILY_CLASSES[family].from_estimate, match=match)
    return _each_prior(model, lambda old: old.changed(lambda p: matched(p.mean(), p.std())))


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
