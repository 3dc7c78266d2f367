"""Several models of independent data as one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from heprefprior._checks import listed
from heprefprior._notes import Notes, as_note, report
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import MAX_BINS
from heprefprior.model.channel import Channel, Scaling, modifiers_in
from heprefprior.model.edits import with_observed, with_renamed
from heprefprior.model.modifiers import Formula, Nuisance
from heprefprior.model.priors import Normal
from heprefprior.model.scaling import MAX_PARAMETERS

_TOOLS_NAMES = ("μ", "mu", "r", "σ")
"""What tools call the parameter of interest when its author has given it no name."""
_FAR_BOUND = 4.0
"""In widths of a normal constraint. The tools' own bounds, which differ, are at least so far."""


def combine(
    models: Mapping[Any, Model] | Sequence[Model],
    *,
    poi: str | Sequence[str] | None = None,
    strict: bool = False,
) -> Model:
    """Make one model with the channels of several, whose data must be independent.

    Nuisance parameters of one name are shared, and must be defined alike. Monte Carlo statistics
    terms are never shared: where their names meet, each gets its model's label in front.

    Args:
        models: A mapping from labels to models. A label becomes the name of its model's only
            channel, or the prefix of its several. In a list, channels keep their names unless
            two have the same, and the labels are ch1, ch2 and so on.
        poi: The name of the common parameter of interest. It is needed if the models have
            different names for theirs, to say that these are one. A list of the names keeps them
            apart, in that order. If a model has several, those of one name are shared.
        strict: Make every warning an error.

    Example:
        >>> import heprefprior as hrp
        >>> early = hrp.counting(observed=3, signal=1.0, background=2.0)
        >>> late = hrp.counting(observed=5, signal=2.0, background=4.0)
        >>> hrp.combine({"2017": early, "2018": late}).expected(1.0).tolist()
        [3.0, 6.0]
    """
    parts, notes = _models_by_label(models), Notes()
    _note_repeated_data(parts, notes)
    if isinstance(poi, list | tuple) or any(model.parameters[1:] for model in parts.values()):
        parameters = _parameters_by_name(parts, poi)
    else:
        parameters = [_common_parameter(parts, poi, notes)]
    parts = _with_own_mc_terms(parts)
    if parameters[1:] or not all(model._linear for model in parts.values()):
        parts = {label: _scaled_with(model, parameters) for label, model in parts.items()}
    names = Counter(channel.name for model in parts.values() for channel in model.channels)
    keep_names = not isinstance(models, Mapping) and max(names.values()) == 1
    channels = tuple(
        channel
        if keep_names
        else replace(channel, name=f"{label}_{channel.name}" if len(model.channels) > 1 else label)
        for label, model in parts.items()
        for channel in model.channels
    )
    _refuse_repeats((channel.name for channel in channels), "channels")
    blind = [label for label, model in parts.items() if model.blind]
    if 0 < len(blind) < len(parts):
        notes.add("partly-blind", "Models without data", listed(blind), "The combination is blind")
    inherited = (as_note(w).prefixed(label) for label, m in parts.items() for w in m.warnings)
    rules = {(model.match, model.family, model.empty_bins) for model in parts.values()}
    match, family, empty_bins = rules.pop() if len(rules) == 1 else (None, None, None)
    firsts = sorted({model._first for model in parts.values() if model._first})
    if firsts[1:]:
        raise InputError(f"the models take different parameters first: {listed(firsts)}")
    combined = Model(
        channels,
        _shared_nuisances(parts, parameters),
        parameters[0],
        _other_parameters=tuple(parameters[1:]),
        _first=next(iter(firsts), None),
        warnings=(*inherited, *notes.messages()),
        inputs=tuple(dict.fromkeys(file for model in parts.values() for file in model.inputs)),
        match=match,
        family=family,
        empty_bins=empty_bins,
    )
    if combined.size > MAX_BINS:
        raise InputError(f"the models have {combined.size:,} bins; the limit is {MAX_BINS:,}")
    # The models' own warnings were issued when they were read.
    report(combined.warnings if strict else notes.messages(), strict=strict)
    return with_observed(combined, None) if 0 < len(blind) < len(parts) else combined


def _models_by_label(models: object) -> dict[str, Model]:
    if isinstance(models, Mapping):
        _refuse_repeats(map(str, models), "models")
        parts = {str(label): model for label, model in models.items()}
    elif isinstance(models, list | tuple):
        parts = {f"ch{number}": model for number, model in enumerate(models, 1)}
    else:
        raise InputError(
            f"combine takes a mapping or a list of models; got a {type(models).__name__}"
        )
    if not parts:
        raise InputError("there is no model to combine")
    for label, model in parts.items():
        if not isinstance(model, Model):
            raise InputError(
                f"{label!r} is a {type(model).__name__}. Only binned models can be combined, such "
                "as load and counting make"
            )
    return parts


def _refuse_repeats(names: Iterable[str], kind: str) -> None:
    for name, times in Counter(names).most_common(1):
        if times > 1:
            raise InputError(
                f"{times} {kind} would be named {name!r}. Give the models other labels"
            )


def _note_repeated_data(parts: Mapping[str, Model], notes: Notes) -> None:
    for (first, one), (second, other) in combinations(parts.items(), 2):
        same_files = bool(set(one.inputs) & set(other.inputs))
        same_counts = same_files and any(
            a.name == b.name and a.observed is not None and _equal(a.observed, b.observed)
            for a in one.channels
            for b in other.channels
        )
        if one is other or same_counts:
            notes.add(
                "repeated-data",
                "Models that seem to have a channel in common",
                f"{first!r} and {second!r}",
                "Its events count twice; leave it out of one with mask",
            )


def _each(parameters: Mapping[str, Parameter], field: str) -> str:
    return ", ".join(f"{getattr(p, field)!r} in {label!r}" for label, p in parameters.items())


def _check_alike(parameters: Mapping[str, Parameter]) -> None:
    """Signals are per unit of a parameter, so its reference values may differ but units may not."""
    if len({parameter.unit for parameter in parameters.values()}) > 1:
        raise InputError(
            f"the parameters of interest have different units: {_each(parameters, 'unit')}. Read "
            "the models with the same one, as load's parameter gives it"
        )
    if signed := {label: p for label, p in parameters.items() if p.signed}:
        for label in (label for label in parameters if label not in signed):
            raise InputError(
                f"the parameter of interest is signed as {_each(signed, 'name')}, but not in "
                f"{label!r}. Read the models with the same signed"
            )


def _parameters_by_name(parts: Mapping[str, Model], poi: object) -> list[Parameter]:
    found: dict[str, dict[str, Parameter]] = {}
    for label, model in parts.items():
        for parameter in model.parameters:
            found.setdefault(parameter.name, {})[label] = parameter
    names = list(found) if poi is None else poi
    if not (isinstance(names, list | tuple) and sorted(names, key=str) == sorted(found)):
        raise InputError(
            f"poi must list the models' parameters of interest, {listed(list(found))}, each once; "
            f"got {poi!r}. To rename one, read its model with scaling"
        )
    if len(found) > MAX_PARAMETERS:
        raise InputError(
            f"the models have {len(found)} parameters of interest; the limit is {MAX_PARAMETERS}"
        )
    for own in found.values():
        _check_alike(own)
    return [next(iter(found[name].values())) for name in names]


def _scaled_with(model: Model, parameters: Sequence[Parameter]) -> Model:
    """The model with each signal's scaling in the names and the order of the combination."""
    names = [parameter.name for parameter in parameters]

    def scaling(old: Scaling) -> Scaling:
        own = old or (model.parameter.name,)
        return tuple(sorted(own, key=names.index) if names[1:] else names * len(own))

    def channel(old: Channel) -> Channel:
        if not (signals := old.with_role("signal")):
            return old
        samples = (
            replace(s, scaling=scaling(s.scaling)) if s in signals else s for s in old.samples
        )
        priors = {
            scaling(key): p for (role, key), p in old.bin_priors().items() if role == "signal"
        }
        return replace(old, samples=tuple(samples), signal_prior=None, component_priors=priors)

    return replace(model, channels=tuple(map(channel, model.channels)))


def _common_parameter(parts: Mapping[str, Model], poi: object, notes: Notes) -> Parameter:
    parameters = {label: model.parameter for label, model in parts.items()}
    _check_alike(parameters)
    names = _each(parameters, "name")
    named = [p for p in parameters.values() if p.name not in _TOOLS_NAMES]
    first = (named or list(parameters.values()))[0]
    if poi is not None:
        if not (isinstance(poi, str) and poi):
            raise InputError(f"poi must be a name; got {poi!r}")
        return replace(first, name=poi, label=first.label if poi == first.name else None)
    if any(parameter.name != first.name for parameter in parameters.values()):
        scaled_alike = all(p.reference == first.reference for p in parameters.values())
        if len({p.name for p in named}) > 1 or not (first.unit or scaled_alike):
            raise InputError(
                f"the parameters of interest differ: {names}. If they are one and the same, name "
                "it with poi; to keep them apart, list them there"
            )
        notes.add(
            "different-parameters",
            "Parameters of interest with different names",
            names,
            f"They are taken as one, {first.name!r}; say so with poi",
        )
    return first


def _with_own_mc_terms(parts: Mapping[str, Model]) -> dict[str, Model]:
    """Two years' channels of one name have terms of one name, but not the same simulated events."""
    times = Counter(nuisance.name for model in parts.values() for nuisance in model.nuisances)
    renamed = {
        label: {n.name: f"{label}_{n.name}" for n in m.nuisances if n.mc_stat and times[n.name] > 1}
        for label, m in parts.items()
    }
    new = (name for names in renamed.values() for name in names.values())
    _refuse_repeats((*times, *new), "parameters")
    return {label: with_renamed(model, renamed[label]) for label, model in parts.items()}


def _shared_nuisances(
    parts: Mapping[str, Model], parameters: Sequence[Parameter]
) -> tuple[Nuisance, ...]:
    shared: dict[str, Nuisance] = {}
    owners: dict[str, str] = {}
    for label, model in parts.items():
        for nuisance in model.nuisances:
            owner = owners.setdefault(name := nuisance.name, label)
            shared[name] = _shared_definition(shared.get(name, nuisance), nuisance, owner, label)
    for label, model in parts.items():
        others = {
            m.name: "a formula" for m in modifiers_in(model.channels) if isinstance(m, Formula)
        }
        own = (*model.parameters, *([] if parameters[1:] else parameters))
        others |= {parameter.name: "the parameter of interest" for parameter in own}
        for name in sorted(others.keys() & shared.keys()):
            if owners[name] != label:
                raise InputError(
                    f"{name!r} is {others[name]} in {label!r}, but a nuisance parameter in "
                    f"{owners[name]!r}. Rename one of them"
                )
    return tuple(shared.values())


def _shared_definition(one: Nuisance, other: Nuisance, first: str, second: str) -> Nuisance:
    compared = {"fixed": "whether it is fixed", "prior": "its prior", "centre": "its value"}
    if one.fixed and other.fixed:
        del compared["prior"]
    elif not (_has_far_bounds(one) and _has_far_bounds(other)):
        compared |= {"bounds": "its bounds", "free": "whether it is a free factor"}
    for field, what in compared.items():
        values = getattr(one, field), getattr(other, field)
        if not _equal(*values):
            shown = ["flat" if value is None else repr(value) for value in values]
            raise InputError(
                f"the parameter {one.name!r} cannot be shared, since the models differ in {what}: "
                f"{shown[0]} in {first!r}, and {shown[1]} in {second!r}. Define it alike, or "
                "rename one"
            )
    bounds = max(one.bounds[0], other.bounds[0]), min(one.bounds[1], other.bounds[1])
    groups = tuple(dict.fromkeys((*one.groups, *other.groups)))
    return replace(one, bounds=one.bounds if one.fixed else bounds, groups=groups)


def _has_far_bounds(nuisance: Nuisance) -> bool:
    prior, (low, high) = nuisance.prior, nuisance.bounds
    if not isinstance(prior, Normal):
        return False
    below = prior.scale_below or prior.scale
    return low <= prior.loc - _FAR_BOUND * below and high >= prior.loc + _FAR_BOUND * prior.scale


def _equal(one: Any, other: Any) -> bool:
    """Of numbers, arrays or priors, but for rounding."""
    if one is None or other is None:
        return one is other
    if is_dataclass(one):
        names = (field.name for field in fields(one))
        alike = type(one) is type(other)
        return alike and all(_equal(getattr(one, name), getattr(other, name)) for name in names)
    return np.shape(one) == np.shape(other) and bool(np.allclose(one, other, rtol=1e-9, atol=0))
