"""From one or more datacards to a `Model`."""

import fnmatch
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from heprefprior._notes import Notes, place
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.channel import Channel
from heprefprior.model.edits import constrained
from heprefprior.model.modifiers import Nuisance, nuisances_of
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.datacard.card import Card, Column, Header, Systematic
from heprefprior.readers.datacard.header import stated_count
from heprefprior.readers.datacard.mc_stats import with_mc_stats
from heprefprior.readers.datacard.merge import CardText, read_cards
from heprefprior.readers.datacard.parameters import MASS, POI, Parameters
from heprefprior.readers.datacard.samples import Context, SampleReader, check_integral
from heprefprior.readers.datacard.templates import DATA, Template, Templates, aligned
from heprefprior.readers.io.located import located
from heprefprior.readers.signals import Products, Signals, interfering, names_in


def datacard_model(
    texts: Sequence[CardText],
    *,
    mass: str | None = None,
    mass_used: bool = False,
    keywords: Mapping[str, str] | None = None,
    signals: Signals,
    blind: bool = False,
    hides: Callable[[str], bool],
    need_errors: bool = False,
    priors: Mapping[str, PositivePrior] | None = None,
) -> Model:
    """The cards' channels side by side. The model need not have a signal.

    `mass_used` says that the shapes need not use the mass. A `gmN` that the caller will freeze,
    as `signals` tells, is held where a card's own `freeze` holds it.
    `priors` are those that the caller will give to free factors: `autoMCStats` chooses its terms
    by the yields at their centres. `hides` tells the channels whose counts are not read, and
    `blind` says that there may be some.
    """
    notes = Notes()
    card = read_cards(texts, notes, blind=blind)
    counts = [systematic.name for systematic in card.systematics if systematic.kind == "gmN"]
    card.frozen.update(n for glob in signals.frozen for n in fnmatch.filter(counts, glob))
    names = ", ".join(text.record.name for text in texts)
    with located(names):
        products = _products(card, signals, notes)
        pois = signals.parameters(names_in(products) or [POI])
    parameters = Parameters(card, notes, mass)
    centred = {n.name: n for n in constrained(parameters.nuisances.values(), priors or {})}
    channels: list[Channel] = []
    per_bin: list[Nuisance] = []
    # Whatever overflows ends as NaN or infinity, which is refused with its place.
    with ExitStack() as stack, np.errstate(all="ignore"):
        templates = Templates(mass, keywords or {}, notes, stack, combined=card.combined)
        context = Context(
            templates, parameters, notes, need_errors, products, interfering(products, pois)
        )
        for name, columns in _by_channel(card).items():
            channel, has_shapes = _channel(context, card, columns, name, hides(name))
            if has_shapes and name in card.mc_stats:
                channel, terms = with_mc_stats(channel, card.mc_stats[name], centred)
                per_bin += terms
            channels.append(channel)
        inputs = [*(text.record for text in texts), *templates.inputs]
    nuisances = [*_used(card, parameters, channels, notes), *per_bin]
    mass_used = mass_used or templates.mass_used or any(n.name == MASS for n in nuisances)
    if mass is not None and not mass_used:
        raise InputError(f"mass does not apply to {inputs[0].name}: none of its shapes has $MASS")
    if not any(products.get((c.name, s.name)) for c in channels for s in c.samples):
        pois = {POI: Parameter(POI)}
    with located(names):
        return signals.model(
            channels, nuisances, products, pois, notes=notes, inputs=inputs, need_signal=False
        )


def _products(card: Card, signals: Signals, notes: Notes) -> Products:
    """What multiplies each signal. With `scaling`, as in Combine's multiSignalModel."""
    is_signal: dict[tuple[str, str], bool] = {
        column: column.process in card.origins[column.channel].header.signals
        for column in card.columns
    }
    products = signals.products(is_signal, notes)
    for column in card.columns:
        if is_signal[column] and column not in products:
            products[column] = () if signals.scaling else (POI,)
            if signals.scaling and card.rate(column):
                notes.add(
                    "unscaled-signal",
                    "Signals that `scaling` does not name",
                    place(*column),
                    "They are backgrounds at their nominal rates, as in Combine; to say that this "
                    "is meant, give them the scaling 1",
                )
    return products


def _by_channel(card: Card) -> dict[str, dict[Column, list[Systematic]]]:
    """The columns of each channel, each with the systematics that act on it."""
    channels: dict[str, dict[Column, list[Systematic]]] = {name: {} for name in card.origins}
    for column in card.columns:
        channels[column.channel][column] = []
    for systematic in card.systematics:
        for column in systematic.entries:
            channels[column.channel][column].append(systematic)
    return channels


def _channel(
    context: Context, card: Card, columns: dict[Column, list[Systematic]], name: str, blind: bool
) -> tuple[Channel, bool]:
    """The channel, and whether it has histograms."""
    header = card.origins[name].header
    readers = {c.process: SampleReader(context, card, c, s) for c, s in columns.items()}
    templates = {p: reader.template for p, reader in readers.items() if reader.template is not None}
    if not templates:
        raise header.rate_line.error(f"{place(name)} has no process with a rate")
    first, model = next(iter(templates.items()))

    def like_the_first(template: Template, process: str) -> Template:
        if template.values.size != model.values.size:
            raise InputError(
                f"{header.record.name}: {place(name, process)} has {template.values.size} bins, "
                f"where {first!r} has {model.values.size}"
            )
        return aligned(template, model, place(name, process), context.notes)

    for process, template in templates.items():
        readers[process].template = like_the_first(template, process)
    samples = tuple(readers[process].sample() for process in templates)
    observed = None if blind else like_the_first(_data(context, *card.origins[name]), DATA).values
    channel = Channel(name, observed, samples, edges=model.edges, axis_label=model.title)
    return channel, not model.is_count


def _data(context: Context, card: Header, channel: str) -> Template:
    column = Column(channel, DATA)
    stated = stated_count(card, channel)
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
    card: Card, parameters: Parameters, channels: Sequence[Channel], notes: Notes
) -> list[Nuisance]:
    """The parameters that some yield depends on."""
    samples = [sample for channel in channels for sample in channel.samples]
    used = {name for sample in samples for m in sample.modifiers for name in nuisances_of(m)}
    definitions = (*card.constraints, *card.external.values(), *card.rate_parameters())
    lines = {d.name: d.line for d in definitions if d.name in parameters.nuisances}
    for name, line in lines.items():
        nuisance = parameters.nuisances[name]
        if name in used and not nuisance.fixed and nuisance.bounds[0] == -np.inf:
            notes.add(
                "unbounded-parameter",
                "A free parameter that is unbounded on both sides, as in Combine",
                f"{name!r} in {line}",
                "Unless the data bound it on both, no posterior exists; give it a range, [const] "
                "or a 'param' line",
            )
    for name, line in (lines | card.flat).items():
        if name not in used:
            notes.add(
                "unused-parameter",
                "A parameter that nothing depends on",
                f"{name!r} in {line}",
                "It is left out",
            )
    return [nuisance for name, nuisance in parameters.nuisances.items() if name in used]
