"""From one or more datacards to a `Model`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heprefprior._files import InputFile
from heprefprior._notes import Notes, place
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel
from heprefprior.model.edits import constrained
from heprefprior.model.modifiers import Nuisance, nuisances_of
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.datacard.card import FROM_TEMPLATE, Card, Column, Systematic
from heprefprior.readers.datacard.mc_stats import with_mc_stats
from heprefprior.readers.datacard.parameters import POI, Parameters
from heprefprior.readers.datacard.parse import parse_card
from heprefprior.readers.datacard.samples import Context, SampleReader, check_integral
from heprefprior.readers.datacard.templates import DATA, Template, Templates
from heprefprior.readers.io.located import located
from heprefprior.readers.io.root_file import identity


@dataclass(frozen=True)
class CardText:
    text: str
    record: InputFile
    label: str | None = None
    """The name of its channel, or the prefix of its channels, as in combineCards.py."""


def datacard_model(
    texts: Sequence[CardText],
    *,
    mass: str | None = None,
    mass_used: bool = False,
    blind: bool = False,
    need_errors: bool = False,
    priors: Mapping[str, PositivePrior] | None = None,
) -> Model:
    """The cards' channels side by side. The model need not have a signal.

    `mass_used` says that the mass has chosen the cards, so that their shapes need not use it.
    `priors` are those that the caller will give to free factors: `autoMCStats` chooses its terms
    by the yields at their centres.
    """
    notes = Notes()
    for first, times in Counter(identity(text.record.name) for text in texts).most_common(1):
        if times > 1:
            name = next(t.record.name for t in texts if identity(t.record.name) == first)
            raise InputError(f"{name} is given {times} times, so its events would count as often")
    cards = [parse_card(text.text, text.record, notes, blind=blind) for text in texts]
    parameters = Parameters(cards, notes)
    centred = {n.name: n for n in constrained(parameters.nuisances.values(), priors or {})}
    channels: list[Channel] = []
    per_bin: list[Nuisance] = []
    # Whatever overflows ends as NaN or infinity, which is refused with its place.
    with ExitStack() as stack, np.errstate(all="ignore"):
        context = Context(Templates(mass, notes, stack), parameters, notes, need_errors)
        for card, names in zip(cards, _channel_names(cards, texts), strict=True):
            for own, columns in _by_channel(card).items():
                channel, has_shapes = _channel(context, card, columns, names[own], blind)
                if has_shapes and own in card.mc_stats:
                    channel, terms = with_mc_stats(channel, card.mc_stats[own], centred)
                    per_bin += terms
                channels.append(channel)
        inputs = [*(text.record for text in texts), *context.templates.inputs]
    if mass is not None and not (mass_used or context.templates.mass_used):
        raise InputError(f"mass does not apply to {inputs[0].name}: none of its shapes has $MASS")
    nuisances = [*_used(cards, parameters, channels, notes), *per_bin]
    with located(", ".join(text.record.name for text in texts)):
        return build_model(
            channels,
            nuisances,
            notes=notes,
            parameter=Parameter(POI),
            inputs=inputs,
            need_signal=False,
        )


def _channel_names(cards: Sequence[Card], texts: Sequence[CardText]) -> list[dict[str, str]]:
    """Channels keep their names, unless cards share one or have labels."""
    clash = max(Counter(name for card in cards for name in card.channels).values()) > 1
    stems = [Path(card.record.name).stem for card in cards]
    if len(set(stems)) < len(stems):
        stems = [f"ch{number}" for number in range(1, len(cards) + 1)]
    names = []
    for card, text, stem in zip(cards, texts, stems, strict=True):
        label = text.label or (stem if clash else None)
        if label is not None and len(card.channels) == 1:
            names.append({card.channels[0]: label})
        else:
            names.append({name: f"{label}_{name}" if label else name for name in card.channels})
    return names


def _by_channel(card: Card) -> dict[str, dict[Column, list[Systematic]]]:
    """The columns of each channel, each with the systematics that act on it."""
    channels: dict[str, dict[Column, list[Systematic]]] = {name: {} for name in card.channels}
    for column in card.rates:
        channels[column.channel][column] = []
    for systematic in card.systematics:
        for column in systematic.effects:
            channels[column.channel][column].append(systematic)
    return channels


def _channel(
    context: Context, card: Card, columns: dict[Column, list[Systematic]], name: str, blind: bool
) -> tuple[Channel, bool]:
    """The channel, and whether it has histograms."""
    readers = {c.process: SampleReader(context, card, c, name, s) for c, s in columns.items()}
    templates = {p: reader.template for p, reader in readers.items() if reader.template is not None}
    if not templates:
        raise card.rate_line.error(f"{place(name)} has no process with a rate")
    samples = tuple(readers[process].sample() for process in templates)
    observed = None
    if not blind:
        templates[DATA] = data = _data(context, card, next(iter(columns)).channel)
        observed = data.values
    first, axis = next(iter(templates.items()))
    for process, template in templates.items():
        if template.values.size != axis.values.size:
            raise InputError(
                f"{card.record.name}: {place(name, process)} has {template.values.size} bins, "
                f"where {first!r} has {axis.values.size}"
            )
        if template.axis != axis.axis:
            context.notes.add(
                "different-bins",
                "Bins that differ from those of the channel's first template",
                place(name, process),
                "Bins are matched by their position, as in Combine",
            )
    channel = Channel(name, observed, samples, edges=axis.edges, axis_label=axis.title)
    return channel, bool(axis.axis)


def _data(context: Context, card: Card, channel: str) -> Template:
    column = Column(channel, DATA)
    stated = card.observed.get(channel, FROM_TEMPLATE)
    line = card.observation_line or card.rate_line
    shapes = context.templates.line(card, column)
    if shapes is None:
        if stated < 0:
            raise line.error(
                f"{place(channel)} needs an observation of 0 or more. For expected limits "
                "alone, read it blind (--blind)"
            )
        return Template(np.array([stated]), None)
    data = context.templates.read(shapes, column)
    check_integral(stated, float(data.values.sum()), line, f"the observation of {place(channel)}")
    return data


def _used(
    cards: Sequence[Card], parameters: Parameters, channels: Sequence[Channel], notes: Notes
) -> list[Nuisance]:
    """The parameters that some yield depends on."""
    samples = [sample for channel in channels for sample in channel.samples]
    used = {name for sample in samples for m in sample.modifiers for name in nuisances_of(m)}
    for card in cards:
        lines = {name: line for name, _, line in card.definitions if name in parameters.nuisances}
        for name, line in (lines | card.flat).items():
            if name not in used:
                notes.add(
                    "unused-parameter",
                    "A parameter that nothing depends on",
                    f"{name!r} in {line}",
                    "It is left out",
                )
    return [nuisance for name, nuisance in parameters.nuisances.items() if name in used]
