"""Several datacards as one, as combineCards.py makes it: merged first, and edited afterwards."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.datacard.card import Card, Column, Header, common_kind
from heprefprior.readers.datacard.edits import apply_edit
from heprefprior.readers.datacard.parse import parse_card
from heprefprior.readers.datacard.selection import Edit, read_edit
from heprefprior.readers.io.root_file import identity
from heprefprior.readers.reader import Content


def read_cards(texts: Sequence[Content], notes: Notes, *, blind: bool) -> Card:
    """One card that says what all of these say, with their edits applied.

    A card's label is the name of its channel, or the prefix of its channels.
    """
    for first, times in Counter(identity(text.name) for text in texts).most_common(1):
        if times > 1:
            name = next(t.name for t in texts if identity(t.name) == first)
            raise InputError(f"{name} is given {times} times, so its events would count as often")
    alone = len(texts) == 1 and texts[0].label is None
    cards = [parse_card(text, notes, blind=blind, alone=alone) for text in texts]
    card = cards[0] if alone else _merged_card(cards, _channel_names(cards, texts), notes)
    for written, name in card.respelled.items():  # results use the card's own names
        card.rename(name, written, factors=True)
    return card


def _channel_names(cards: Sequence[Card], texts: Sequence[Content]) -> list[dict[str, str]]:
    """Channels keep their names, unless cards share one or have labels."""
    clash = max(Counter(name for card in cards for name in card.origins).values()) > 1
    stems = [Path(text.name.removesuffix(".gz")).stem for text in texts]
    if len(set(stems)) < len(stems):
        stems = [f"ch{number}" for number in range(1, len(cards) + 1)]
    names = []
    for card, text, stem in zip(cards, texts, stems, strict=True):
        label = text.label or (stem if clash else None)
        if label is not None and len(card.origins) == 1:
            names.append(dict.fromkeys(card.origins, label))
        else:
            names.append({name: f"{label}_{name}" if label else name for name in card.origins})
    for name, times in Counter(name for own in names for name in own.values()).items():
        if times > 1:
            raise InputError(
                f"the channel {name!r} is defined {times} times; label the cards apart"
            )
    return names


def _merged_card(cards: Sequence[Card], names: Sequence[Mapping[str, str]], notes: Notes) -> Card:
    _check_signals([next(iter(card.origins.values())).header for card in cards])
    merged, edits = Card({}, [], combined=True), []
    for card, channels in zip(cards, names, strict=True):
        _add_systematics(merged, card, channels, notes)
        _add_parameters(merged, card, channels, notes)
        merged.origins |= {channels[name]: origin for name, origin in card.origins.items()}
        merged.columns += [Column(channels[channel], process) for channel, process in card.columns]
        merged.mc_stats |= {channels[name]: settings for name, settings in card.mc_stats.items()}
        edits += [replace(read_edit(line), channels=channels) for line in card.edits]
    done = set()
    for edit in _in_order(merged, edits, notes):
        what = edit.command, edit.names, edit.values, edit.place and edit.line
        apply_edit(merged, edit, notes, repeated=what in done)
        done.add(what)
    return merged


def _check_signals(headers: Sequence[Header]) -> None:
    signals = {process: header for header in headers for process in header.signals}
    for header in headers:
        for _, process in header.rates:
            if process in signals and process not in header.signals:
                raise InputError(
                    f"process {process!r} is signal in {signals[process].file} but "
                    f"background in {header.file}. Give it an id of 0 or less in both "
                    "cards or in neither, or two names"
                )


def _add_systematics(merged: Card, card: Card, channels: Mapping[str, str], notes: Notes) -> None:
    """Lines of one name become one line, where their types allow it."""
    earlier = {s.name: s for s in reversed(merged.systematics) if s.listed}
    seen = set()
    for systematic in card.systematics:
        entries = {Column(channels[c], p): entry for (c, p), entry in systematic.entries.items()}
        acts = systematic.kind == "gmN" or any(map(card.rate, systematic.entries))
        if not (entries and acts):
            merged.systematics.append(replace(systematic, entries={}, listed=False))
            continue
        if systematic.name in seen:
            notes.add(
                "repeated-line",
                "A second line of one name in a card",
                str(systematic.line),
                "Both lines act, as in the card alone; combineCards.py keeps only the last",
            )
        seen.add(systematic.name)
        first = earlier.pop(systematic.name, None)
        kind = common_kind(first.kind, systematic.kind) if first else None
        if first and kind and first.arguments == systematic.arguments:
            first.kind = kind
            first.entries |= entries
        else:
            merged.systematics.append(replace(systematic, entries=entries))


def _add_parameters(merged: Card, card: Card, channels: Mapping[str, str], notes: Notes) -> None:
    first = {definition.name: definition.value for definition in merged.constraints}
    for definition in card.constraints:
        value = first.get(definition.name)
        if value is None or value.prior != definition.value.prior:  # the latter is refused later
            merged.constraints.append(definition)
        elif value != definition.value:
            notes.add(
                "redefined-parameter",
                "A parameter that is given another value or range",
                f"{definition.name!r} in {definition.line}",
                "Its first definition stands, as in Combine",
            )
    for external in card.external.values():
        merged.add_external(external, notes)
    # The order decides which of a rateParam's definitions is the first.
    for channel, process in sorted(card.factors, key="AND".join):
        merged.factors[Column(channels[channel], process)] = card.factors[Column(channel, process)]
    for group, members in card.groups.items():
        merged.groups.setdefault(group, {}).update(members)
    merged.flat |= card.flat
    merged.respelled |= card.respelled


def _in_order(card: Card, edits: Sequence[Edit], notes: Notes) -> Iterator[Edit]:
    """combineCards.py sorts the edits, longest first, so that those of single columns come before
    those of whole parameters. That order is kept, except between edits that build on each other
    in one card."""
    known = {s.name for s in card.systematics} | {name for e in edits for name in e.names}
    unreported = Notes()  # applying an edit reports the same
    names = {
        edit: {name for word in edit.names for name in edit.named(card, word, known, unreported)}
        for edit in edits
    }
    columns = {edit: set(edit.columns(card, unreported)) for edit in edits}

    def builds_on(edit: Edit, earlier: Edit) -> bool:
        commute = edit.command == earlier.command and edit.command in ("drop", "freeze")
        if edit.place and edit.command != "add" and earlier.command == "rename":
            # A name that has been given up everywhere can only mean the parameter before that.
            source = edit.names[edit.command == "merge"]
            if not earlier.place and source == earlier.names[0]:
                return False
        return (
            edit.channels is earlier.channels
            and not (commute or names[edit].isdisjoint(names[earlier]))
            and not columns[edit].isdisjoint(columns[earlier])
        )

    needs = {e: {o for o in edits[:index] if builds_on(e, o)} for index, e in enumerate(edits)}
    ranks = {edit: _rank(card, edit) for edit in edits}
    pending = dict.fromkeys(sorted(edits, key=ranks.__getitem__, reverse=True))
    while pending:
        edit = next(edit for edit in pending if needs[edit].isdisjoint(pending))
        if any(ranks[earlier] <= ranks[edit] for earlier in needs[edit]):
            edit.differs(notes, "combineCards.py sorts the edits, which moves it or one above it")
        del pending[edit]
        yield edit


def _rank(card: Card, edit: Edit) -> tuple[int, str]:
    """The length and the text of the line that combineCards.py writes for an edit."""
    words = list(edit.line.words[2:])
    if "*" in edit.place and "ifexists" not in edit.options:
        words.append("ifexists")
    if edit.place and edit.channels:
        header = card.origins[next(iter(edit.channels.values()))].header
        everything = dict.fromkeys(process for _, process in header.rates), header.channels
        for position, (pattern, names) in enumerate(zip(edit.place, everything, strict=True), 1):
            words[position] = f"({'|'.join(names)})" if pattern == "*" else pattern
    return len(words), " ".join(words)
