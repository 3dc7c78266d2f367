"""What every HistFactory format is read into, and the one way from there to a `Model`."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from heprefprior._checks import closest, listed
from heprefprior._files import InputFile
from heprefprior._notes import Notes, place
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import Factor, Formula, Nuisance, nuisances_of


@dataclass(frozen=True)
class Description:
    """A likelihood in which no parameter is singled out, so every sample is a background."""

    channels: tuple[Channel, ...]
    parameters: dict[str, Nuisance]

    def factors(self) -> list[str]:
        """The parameters without a constraint that scale whole samples."""
        modifiers = (m for c in self.channels for sample in c.samples for m in sample.modifiers)
        names = dict.fromkeys(m.nuisance for m in modifiers if isinstance(m, Factor))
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


def chosen_poi(declared: Sequence[str], poi: str | None, notes: Notes) -> str:
    """The parameter of interest that was asked for, or else the first that the file declares."""
    if poi is None and len(declared) > 1:
        notes.add(
            "several-pois",
            "Several parameters of interest",
            listed(declared),
            "The first is used, and the others are nuisance parameters; choose with poi (--poi)",
        )
    return next(iter(declared), "") if poi is None else poi


def described_model(
    description: Description, poi: str, inputs: Iterable[InputFile], notes: Notes, *, required: bool
) -> Model:
    """The model whose signal is every sample that `poi` scales.

    Unless `required`, the parameter may be absent, as from a workspace that awaits its patch.
    """
    factors = description.factors()
    if required and poi not in description.parameters:
        raise InputError(f"there is no free factor {poi!r} to be the poi. {closest(poi, factors)}")
    channels = [
        replace(channel, samples=tuple(_with_role(channel.name, s, poi) for s in channel.samples))
        for channel in description.channels
    ]
    if poi in description.parameters and poi not in factors:
        raise not_a_factor(poi, "not a free factor", factors)
    return build_model(
        channels,
        (nuisance for name, nuisance in description.parameters.items() if name != poi),
        notes=notes,
        parameter=Parameter(poi or Parameter.name),
        inputs=inputs,
        need_signal=False,
    )


def not_a_factor(poi: str, what: str, factors: Collection[str] = ()) -> InputError:
    offer = f". Choose with poi (--poi) from {listed(list(factors))}" if factors else ""
    return InputError(
        f"the parameter of interest {poi!r} is {what}; only a normfactor scales a signal as a "
        f"cross section does{offer}"
    )


def _with_role(channel: str, sample: Sample, poi: str) -> Sample:
    uses = [m for m in sample.modifiers if poi in nuisances_of(m)]
    if not uses:
        return sample
    if uses != [Factor(poi)]:
        functions = [m.name for m in uses if isinstance(m, Formula)]
        how = f"in the function {functions[0]!r}" if functions else "other than as one factor"
        raise not_a_factor(poi, f"used {how} in {place(channel, sample.name)}")
    others = tuple(m for m in sample.modifiers if m is not uses[0])
    return replace(sample, role="signal", modifiers=others)
