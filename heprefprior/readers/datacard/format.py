"""The reader of Combine datacards: from one or more cards to a `Model`."""

import fnmatch
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from heprefprior._checks import located
from heprefprior._notes import Notes, place
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.channel import Channel, nuisances_in
from heprefprior.model.edits import constrained
from heprefprior.model.modifiers import Nuisance
from heprefprior.readers.datacard.card import Card, Column, Header, Systematic
from heprefprior.readers.datacard.header import stated_count
from heprefprior.readers.datacard.mc_stats import with_mc_stats
from heprefprior.readers.datacard.merge import read_cards
from heprefprior.readers.datacard.parameters import MASS, POI, Parameters
from heprefprior.readers.datacard.samples import Context, SampleReader, check_integral
from heprefprior.readers.datacard.templates import DATA, Template, Templates, aligned
from heprefprior.readers.masses import mass_text
from heprefprior.readers.reader import Content, Reader, Resemblance
from heprefprior.readers.signals import Products, Signals, interfering, names_in

_CARD_LINE = re.compile(r"^[ \t]*([ijk]max|process|rate)[ \t]+[^:\s]", re.MULTILINE)


def _keyword_texts(keywords: Mapping[str, str | float]) -> dict[str, str]:
    """What each `$KEY` stands for. A number is written as a mass is."""
    texts = {}
    for name, value in keywords.items():
        if not (isinstance(name, str) and re.fullmatch(r"\$?\w+", name)):
            raise InputError(f"a keyword is a word such as 'ERA'; got {name!r}")
        if not isinstance(value, str | numbers.Real):
            raise InputError(f"the keyword {name!r} needs a text or a number; got {value!r}")
        texts[name.removeprefix("$")] = value if isinstance(value, str) else mass_text(value)
    return texts


class DatacardReader(Reader):
    format = "datacard"
    description = "a Combine datacard"
    takes = ("mass", "keywords", "parameter", "scaling", "signed")
    several_files = True

    @classmethod
    def resemblance(cls, content: Content) -> Resemblance:
        lines = set(_CARD_LINE.findall(content.text))
        if {"process", "rate"} <= lines:
            return Resemblance.CERTAIN
        return Resemblance.SLIGHT if lines else Resemblance.NONE

    @property
    def cards(self) -> list[Content]:
        """Under their full paths, by which messages name them and their shapes are found."""
        return [replace(c, name=c.record.name) for c in self.contents if c.record]

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        """The cards' channels side by side. The model need not have a signal."""
        options, notes = self.options, Notes()
        # A mass that nothing uses is harmless, except in a scan, whose points would be equal.
        must_use_mass = mass is not None and not self.mass_in_path
        mass = mass or (None if options.mass is None else mass_text(options.mass))
        keywords, signals = _keyword_texts(options.keywords or {}), options.signals()
        card = read_cards(self.cards, notes, blind=options.blind)
        # A gmN that the user freezes is held where a card's own `freeze` holds it.
        counts = [systematic.name for systematic in card.systematics if systematic.kind == "gmN"]
        card.frozen.update(n for glob in signals.frozen for n in fnmatch.filter(counts, glob))
        names = ", ".join(text.name for text in self.cards)
        with located(names):
            products = _products(card, signals, notes)
            pois = signals.parameters(names_in(products) or [POI])
        parameters = Parameters(card, notes, mass)
        # autoMCStats chooses its terms by the yields at the centres, which the user's priors move.
        centred = constrained(parameters.nuisances.values(), options.priors or {})
        with Templates(mass, keywords, notes, combined=card.combined) as templates:
            need_errors, negative = options.mc_stats == "gamma", interfering(products, pois)
            context = Context(card, templates, parameters, notes, need_errors, products, negative)
            channels, per_bin = _channels(context, {n.name: n for n in centred}, options.hides)
            inputs = [*(c.record for c in self.contents if c.record), *templates.inputs]
        nuisances = [*_used_parameters(card, parameters, channels, notes), *per_bin]
        if must_use_mass and not (templates.mass_used or any(n.name == MASS for n in nuisances)):
            raise InputError(
                f"mass does not apply to {inputs[0].name}: none of its shapes has $MASS"
            )
        if not any(products.get((c.name, s.name)) for c in channels for s in c.samples):
            pois = {POI: Parameter(POI)}
        with located(names):
            return signals.model(
                channels, nuisances, products, pois, notes=notes, inputs=inputs, need_signal=False
            )

    def missing_signal(self, model: Model) -> str:
        if self.options.scaling:
            return "scaling (--scaling) gives no process with a rate a parameter"
        return (
            "no process with a rate has an id of 0 or less. For a control region, give the signal "
            "region's card along with it"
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


@np.errstate(all="ignore")  # what overflows ends as NaN or infinity, and is refused with its place
def _channels(
    context: Context, centred: Mapping[str, Nuisance], hides: Callable[[str], bool]
) -> tuple[list[Channel], list[Nuisance]]:
    """The channels, and the parameters of their `autoMCStats`."""
    card = context.card
    acting: dict[str, dict[Column, list[Systematic]]] = {name: {} for name in card.origins}
    for column in card.columns:
        acting[column.channel][column] = []
    for systematic in card.systematics:
        for column in systematic.entries:
            acting[column.channel][column].append(systematic)
    channels, per_bin = [], []
    for name, columns in acting.items():
        channel, has_shapes = _channel(context, columns, name, hides(name))
        if has_shapes and name in card.mc_stats:
            channel, terms = with_mc_stats(channel, card.mc_stats[name], centred)
            per_bin += terms
        channels.append(channel)
    return channels, per_bin


def _channel(
    context: Context, columns: dict[Column, list[Systematic]], name: str, blind: bool
) -> tuple[Channel, bool]:
    """The channel, and whether it has histograms."""
    header, own_name = context.card.origins[name]
    readers = {c.process: SampleReader(context, c, acting) for c, acting in columns.items()}
    templates = {p: reader.template for p, reader in readers.items() if reader.template is not None}
    if not templates:
        raise header.rate_line.error(f"{place(name)} has no process with a rate")
    first, model = next(iter(templates.items()))

    def like_the_first(template: Template, process: str) -> Template:
        if template.values.size != model.values.size:
            raise InputError(
                f"{header.file}: {place(name, process)} has {template.values.size} bins, "
                f"where {first!r} has {model.values.size}"
            )
        return aligned(template, model, place(name, process), context.notes)

    templates = {process: like_the_first(own, process) for process, own in templates.items()}
    samples = tuple(readers[process].sample(own) for process, own in templates.items())
    observed = None if blind else like_the_first(_data(context, header, own_name), DATA).values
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


def _used_parameters(
    card: Card, parameters: Parameters, channels: Sequence[Channel], notes: Notes
) -> list[Nuisance]:
    """The parameters that some yield depends on."""
    used = nuisances_in(channels)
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
