"""What every HistFactory format is read into, and the one way from there to a `Model`."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from heprefprior._checks import closest, listed
from heprefprior._files import InputFile
from heprefprior._notes import Notes, place
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.channel import Channel, Sample, Scaling, modifiers_in
from heprefprior.model.modifiers import Factor, Formula, Nuisance, nuisances_of
from heprefprior.readers.histfactory.root_terms import function_product
from heprefprior.readers.signals import Products, Signals, names_in


@dataclass(frozen=True)
class Description:
    """A likelihood in which no parameter is singled out, so every sample is a background."""

    channels: tuple[Channel, ...]
    parameters: dict[str, Nuisance]

    def factors(self) -> list[str]:
        """The parameters without a constraint that scale whole samples."""
        names = dict.fromkeys(
            m.nuisance for m in modifiers_in(self.channels) if isinstance(m, Factor)
        )
        return [name for name in names if self.parameters[name].free]


def chosen_measurement(names: Sequence[str], name: str | None, notes: Notes) -> str:
    """The measurement that was asked for, or else the first."""
    if name is None and len(names) > 1:
        notes.add(
            "several-measurements",
            "Several measurements",
            listed(names),
            "The first is used, as in pyhf; choose with measurement (--measurement)",
        )
    if name is not None and name not in names:
        raise InputError(f"no measurement {name!r}. {closest(name, names)}")
    return names[0] if name is None else name


def chosen_pois(
    declared: Sequence[str], pois: Sequence[str] | None, signals: Signals, notes: Notes
) -> list[str]:
    """The parameters of interest that were asked for, or else the first that the file declares.

    The names in `scaling` come after them.
    """
    if pois is None and len(declared) > 1:
        notes.add(
            "several-pois",
            "Several parameters of interest",
            listed(declared),
            "The first is used, and the others are nuisance parameters; choose one, or list "
            "several, with poi (--poi)",
        )
    chosen = [name for name in declared[:1] if name] if pois is None else pois
    return list(dict.fromkeys([*chosen, *signals.names(chosen)]))


def described_model(
    description: Description,
    pois: Sequence[str],
    signals: Signals,
    inputs: Iterable[InputFile],
    notes: Notes,
    *,
    required: Collection[str],
) -> Model:
    """The model whose signal is every sample that any of `pois` multiplies, or `scaling` names.

    Unless `required`, a parameter may be absent, as from a workspace that awaits its patch.
    """
    factors, parameters = description.factors(), description.parameters
    for poi in required:
        if poi not in parameters and poi not in signals.names(pois):
            offer = closest(poi, factors)
            raise InputError(f"there is no free factor {poi!r} to be the poi. {offer}")
    split = {
        (channel.name, sample.name): _split(channel.name, sample, pois)
        for channel in description.channels
        for sample in channel.samples
    }
    for poi in pois:
        if poi in parameters and not parameters[poi].free:
            raise not_a_factor(poi, "not a free factor", factors)
    products: Products = {key: own for key, (_, own) in split.items() if own}
    named = signals.products({key: key in products for key in split}, notes, pois)
    products |= named
    _note_own_factors(description, named, pois, signals, notes)
    channels = [
        replace(channel, samples=tuple(split[channel.name, s.name][0] for s in channel.samples))
        for channel in description.channels
    ]
    used = names_in(products)
    # Without any signal, the refusal names the file's own parameter.
    own = next(iter(pois), Parameter.name)
    return signals.model(
        channels,
        (nuisance for name, nuisance in parameters.items() if name not in pois),
        products,
        signals.parameters(n for n in pois if n in used or n in required)
        if used
        else {own: Parameter(own)},
        notes=notes,
        inputs=inputs,
        need_signal=False,
    )


def _note_own_factors(
    description: Description, named: Products, pois: Sequence[str], signals: Signals, notes: Notes
) -> None:
    """A workspace that cannot write c² often has a second free factor in its place."""
    users: dict[str, list[Scaling | None]] = {name: [] for name in description.factors()}
    for channel in description.channels if named else ():
        for sample in channel.samples:
            for name in users.keys() & {n for m in sample.modifiers for n in nuisances_of(m)}:
                users[name].append(named.get((channel.name, sample.name)))
    for name, own in users.items():
        idle = name in pois or name in signals.frozen or description.parameters[name].fixed
        if own and all(own) and not idle:
            notes.add(
                "second-factor",
                "Free factors that act only on samples which `scaling` names",
                repr(name),
                "They multiply those too; if `scaling` is meant to replace them, hold them at 1 "
                "with freeze (--freeze NAME=1)",
            )


def not_a_factor(poi: str, what: str, factors: Collection[str] = ()) -> InputError:
    offer = f". Choose with poi (--poi) from {listed(list(factors))}" if factors else ""
    return InputError(
        f"the parameter of interest {poi!r} is {what}; only a normfactor scales a signal as a "
        f"cross section does{offer}"
    )


def _split(channel: str, sample: Sample, pois: Sequence[str]) -> tuple[Sample, Scaling]:
    """The sample without the parameters of interest, and those that multiply it."""
    factors: list[str] = []
    others = []
    for modifier in sample.modifiers:
        names = nuisances_of(modifier)
        if not (used := [name for name in pois if name in names]):
            others.append(modifier)
        elif isinstance(modifier, Factor):
            factors += used
        elif isinstance(modifier, Formula) and (own := function_product(modifier)):
            factors += [name for name in own if name in pois]
            others += [Factor(name) for name in own if name not in pois]
        else:
            how = "other than as a factor"
            if isinstance(modifier, Formula):
                how = f"in the function {modifier.name!r}"
            raise not_a_factor(used[0], f"used {how} in {place(channel, sample.name)}")
    return replace(sample, modifiers=tuple(others)) if factors else sample, tuple(factors)
