"""Reading the histograms that templates name, with each file opened once."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from heprefprior._checks import closest, listed, located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.analysis.categories import Categories, check_chosen, projections
from heprefprior.readers.analysis.templates import Key, Stored, Template
from heprefprior.readers.io.histograms import (
    Histogram,
    axis_number,
    axis_titles,
    histogram_keys,
    matching_keys,
    read_cycle,
)
from heprefprior.readers.io.root_file import FIT_OUTPUT, RootFile, has_wildcard, identity

_VARIATION_SUFFIX = re.compile(r"(up|down|dn|plus|minus|nominal)$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Term:
    """One of the histograms that add up to a template."""

    name: str
    histogram: Histogram
    file: str | None = None
    variations: Mapping[str, Histogram] = field(default_factory=dict)
    """The other categories of its systematic axis, by label."""


StoredTerms: TypeAlias = dict[Stored, dict[Hashable, Term]]
"""The terms of each sum, by what tells one histogram from another, so that each is there once."""


def read_stored(
    wanted: Sequence[tuple[Template, Stored]], notes: Notes
) -> tuple[StoredTerms, dict[str, InputFile]]:
    """The histograms, and the records of their files."""
    found: StoredTerms = {stored: {} for _, stored in wanted}
    records = {}
    by_file: dict[str, list[tuple[Template, Stored, Key]]] = {}
    for template, stored in wanted:
        # A histogram with such axes serves other templates too.
        shared = stored.categories.chosen or stored.categories.systematic_axis
        for number, item in enumerate(stored.items, start=1):
            if isinstance(item, Histogram):
                name = f"histogram {number}" if len(stored.items) > 1 else "the histogram"
                found[stored][id(item) if shared else (stored, number)] = Term(name, item)
                continue
            for name in item.files:
                by_file.setdefault(name, []).append((template, stored, item))

    holders: dict[Key, set[str]] = {}
    known: dict[str, None] = {}
    for name, readers in by_file.items():
        with located(readers[0][0].where):
            file = RootFile(name)
        with file:
            if file.is_fit_output:
                raise InputError(f"{name} is {FIT_OUTPUT}")
            records[name], unique = file.record, identity(name)
            known |= dict.fromkeys(histogram_keys(file))
            read = cache(partial(read_cycle, file))  # one histogram may hold many templates
            for template, stored, item in readers:
                with located(template.where):
                    keys = _first_present(file, item)
                    for key in keys:
                        histogram, full_key = read(key)
                        term = Term(f"{key!r} in {name}", histogram, name)
                        found[stored][unique, full_key] = term
                        holders.setdefault(item, set()).add(name)
                if template.variation is None and has_wildcard(item.pattern):
                    note_variations(item.pattern, keys, notes)

    for template, stored in wanted:
        for item in stored.keys:
            files, pattern, having = item.files, item.pattern, holders.get(item, set())
            if not having:
                raise InputError(f"{template.where}: {no_histogram(pattern, files, list(known))}")
            if 1 < len(having) < len(files):
                lacking = next(name for name in files if name not in having)
                notes.add(
                    "missing-histogram",
                    "Histogram that is in several files but not in all",
                    f"{pattern!r} is not in {lacking}",
                    "It is summed over the files that have it",
                )
    _check_axes(wanted, found)
    for template, stored in wanted:
        if stored.categories != Categories():
            with located(template.where):
                found[stored] = _chosen_categories(found[stored], stored.categories)
    for template, stored in wanted:
        nominal = template.nominal and template.nominal.origin
        if stored.categories.systematic and isinstance(nominal, Stored):
            found[stored] = _with_unvaried_terms(found[stored], found[nominal])
    return found, records


def _with_unvaried_terms(
    varied: dict[Any, Term], nominal: Mapping[Any, Term]
) -> dict[Hashable, Term]:
    """In a sum of processes, one for which a variation was not filled keeps its nominal."""
    if not any(term.histogram.contents.any() for term in varied.values()):
        return varied  # which is reported as an empty variation
    unvaried = {key[:2]: term for key, term in nominal.items()}
    return {
        key: term if term.histogram.contents.any() else unvaried.get(key[:2], term)
        for key, term in varied.items()
    }


def _check_axes(wanted: Sequence[tuple[Template, Stored]], found: StoredTerms) -> None:
    """A histogram may lack the systematic axis, or one of bins. If all do, its name is wrong."""
    histograms: dict[str, list[Histogram]] = {}
    for _, stored in wanted:
        for name in filter(None, (stored.categories.systematic_axis, *stored.categories.bins)):
            histograms.setdefault(name, []).extend(t.histogram for t in found[stored].values())
    for name, some in histograms.items():
        if all(axis_number(histogram.axes, name) is None for histogram in some):
            known = axis_titles(max((histogram.axes for histogram in some), key=len))
            raise InputError(f"axes: no histogram has an axis {name!r}; the axes are {known}")


def _chosen_categories(
    terms: Mapping[Hashable, Term], categories: Categories
) -> dict[Hashable, Term]:
    parts: dict[Hashable, Term] = {}
    for key, term in terms.items():
        with located(term.name):
            for labels, histogram, variations in projections(term.histogram, categories):
                name = f"{listed(labels)} of {term.name}" if labels else term.name
                parts[key, labels, categories.systematic] = Term(
                    name, histogram, term.file, variations
                )
    check_chosen([term.histogram for term in terms.values()], categories)
    if not parts:
        raise InputError("none of its histograms has both its sample and its channel")
    return parts


def _first_present(file: RootFile, item: Key) -> list[str]:
    for pattern in (item.pattern, *item.alternatives):
        if keys := matching_keys(file, pattern, required=False):
            return keys
    return matching_keys(file, item.pattern, required=not item.search)


def no_histogram(pattern: str, files: Sequence[str], known: Sequence[str]) -> str:
    source = files[0] if len(files) == 1 else f"the {len(files)} files"
    return f"no histogram in {source} matches {pattern!r}. {closest(pattern, known)}"


def note_variations(pattern: str, keys: Sequence[str], notes: Notes) -> None:
    """Warn if a glob has caught a template together with what look like its variations."""
    suspects = [key for key in keys if _VARIATION_SUFFIX.search(key)]
    if suspects and len(keys) > 1:
        notes.add(
            "glob-matches-variation",
            "Glob that seems to match systematic variations",
            f"{pattern!r} matches {suspects[0]!r}",
            "All that it matches is added up; narrow it if that is not meant",
        )


def _seems_raw(histogram: Histogram) -> bool:
    """Whether it has no Sumw2, and contents that could be numbers of events."""
    contents = histogram.contents
    if histogram.sumw2 is not None or histogram.weighted:
        return False
    return bool(((contents >= 0) & (contents == np.round(contents))).all())


def note_guessed_counts(terms: Mapping[Template, Sequence[Term]], notes: Notes) -> None:
    """Whole contents may be a function's values. That is likely if the others are not counts."""
    seems_raw = [
        (template, _seems_raw(term.histogram))
        for template, own in terms.items()
        if template.role != "data" and template.variation is None and template.mc_stats is None
        for term in own
        if term.histogram.contents.any()
    ]
    if not all(raw for _, raw in seems_raw):
        for template in (template for template, raw in seems_raw if raw):
            notes.add(
                "guessed-counts",
                "Whole contents without sums of squared weights, unlike other templates",
                template.where,
                "They are taken for numbers of Monte Carlo events. Set the sample's `mc_stats` to "
                "false if it is exact, or to true if they are",
            )


def with_variances(term: Term, template: Template, notes: Notes) -> Histogram:
    """The histogram with sums of squared weights, as far as they can be known."""
    histogram = term.histogram
    where = template.where if term.file is None else f"{template.where} ({term.name})"
    if histogram.saturated is not None and histogram.saturated.any():
        notes.add(
            "saturated-bin",
            "Bin that may have saturated, as that of a TH1F does at 2²⁴",
            f"{where}, bin {np.argmax(histogram.inner(histogram.saturated)) + 1}"
            if histogram.inner(histogram.saturated).any()
            else f"{where}, flow",
            "It is used as it is; fill a TH1D instead",
        )
    contents = histogram.contents
    if template.role == "data" or template.variation is not None or template.mc_stats is False:
        return Histogram(histogram.axes, contents, None)
    if histogram.sumw2 is not None:
        if (histogram.inner(histogram.sumw2) < 0).any():
            raise InputError(f"{where}: negative sums of squared weights")
        return histogram
    if _seems_raw(histogram):
        return Histogram(histogram.axes, contents, contents)
    if contents.any():
        notes.add(
            "no-sumw2",
            "Weighted template without sums of squared weights",
            template.where,
            "Its Monte Carlo statistics are unknown, and it is taken as exact. To supply them, "
            "call Sumw2() before filling, use hist's Weight storage, or scale raw counts. "
            "If it is exact, set `mc_stats` to false",
        )
    return Histogram(histogram.axes, contents, None)
