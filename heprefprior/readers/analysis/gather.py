"""Reading or filling every template of a plan, with nothing silently counted twice."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

from heprefprior._checks import listed, located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior._parallel import Runner
from heprefprior.errors import InputError
from heprefprior.readers.analysis.binning import Binning, added, scaled
from heprefprior.readers.analysis.categories import sides
from heprefprior.readers.analysis.filled import fill
from heprefprior.readers.analysis.plan import Plan
from heprefprior.readers.analysis.stored import (
    StoredTerms,
    Term,
    note_guessed_counts,
    read_stored,
    with_variances,
)
from heprefprior.readers.analysis.templates import (
    Filled,
    Stored,
    Template,
    friend_paths,
    source_identity,
)
from heprefprior.readers.io.histograms import Axis, Histogram


def gather(
    plan: Plan, runner: Runner, chunk_size: int, notes: Notes
) -> tuple[dict[Template, Histogram], list[InputFile]]:
    """The scaled histogram of each template, and the files that were read."""
    wanted = plan.origins
    found, stored_records = read_stored([(t, o) for t, o in wanted if isinstance(o, Stored)], notes)
    _check_variations(plan.templates, found, notes)
    _note_shared_variations(plan.templates, found, notes)
    _check_reuse(plan.templates, found, plan.binnings, notes)
    to_fill = [(t, o) for t, o in wanted if isinstance(o, Filled)]
    filled, records = fill(to_fill, plan.binnings, runner, chunk_size, notes)
    records |= stored_records

    def terms(origin: Stored | Filled) -> list[Term]:
        if isinstance(origin, Filled):
            return [Term("the filled histogram", filled[origin])]
        return list(found[origin].values())

    by_template = {template: terms(template.origin) for template in plan.templates}

    def summed(template: Template, parts: Sequence[Histogram]) -> Histogram:
        names = [term.name for term in by_template[template]]
        with located(template.where):
            scale = template.scale
            if template.sum_of_weights is not None:
                scale /= _sum_of_weights(terms(template.sum_of_weights), template.sum_bin)
            return scaled(added(parts, names), scale)

    histograms = {}
    for template, own in by_template.items():
        _note_copies(template, records, notes)
        histograms[template] = summed(template, [with_variances(t, template, notes) for t in own])
    histograms |= _labelled_variations(by_template, summed, notes)
    note_guessed_counts(by_template, notes)
    names = dict.fromkeys(file for _, o in wanted for file in o.paths + friend_paths(o))
    return histograms, [records[name] for name in names if name in records]


def _sum_of_weights(terms: Sequence[Term], number: int | None) -> float:
    total = 0.0
    for term in terms:
        values = term.histogram.values
        if number is not None and number > values.size:
            raise InputError(f"sum_of_weights: {term.name} has no bin {number}")
        total += float(term.histogram.contents.sum() if number is None else values[number - 1])
    if not 0 < total < math.inf:
        raise InputError(f"the sum of weights is {total:g}; it must be positive")
    return total


def _check_variations(templates: Sequence[Template], found: StoredTerms, notes: Notes) -> None:
    """A variation that lacks some of its nominal's histograms would pass for a large effect."""
    for template in templates:
        base = template.nominal and template.nominal.origin
        if not (isinstance(template.origin, Stored) and isinstance(base, Stored)):
            continue
        varied, nominal = found[template.origin].values(), found[base].values()
        if template.follows_nominal and len(varied) != len(nominal):
            raise InputError(
                f"{template.where}: it has {len(varied)} histograms for the {len(nominal)} of the "
                "nominal"
            )
        searched = any(key.search for key in template.origin.keys)
        if searched and len({t.file for t in varied}) < len({t.file for t in nominal}):
            notes.add(
                "missing-variation",
                "Variation that is in fewer files than its nominal",
                template.where,
                "It is summed over the files that have it",
            )


def _note_copies(template: Template, records: Mapping[str, InputFile], notes: Notes) -> None:
    first: dict[str, str] = {}
    for name in template.origin.paths:
        if name in records and first.setdefault(records[name].checksum, name) != name:
            where = f"{first[records[name].checksum]} and {name}"
            notes.add(
                "repeated-file", "Files that are copies of each other", where, "Both are counted"
            )


def _ingredients(
    template: Template, found: StoredTerms
) -> dict[Hashable, tuple[str, Sequence[Axis]]]:
    """By what identifies each histogram or filled file of a template, its name and its axes."""
    origin = template.origin
    if isinstance(origin, Stored):
        return {key: (term.name, term.histogram.axes) for key, term in found[origin].items()}
    axes = [origin.fill.axis]
    return {
        (source_identity(file), origin.tree, origin.fill, origin.friends_of(file)): (
            f"the same selection of {file if isinstance(file, str) else 'one array'}",
            axes,
        )
        for file in origin.files
    }


def _note_shared_variations(
    templates: Sequence[Template], found: StoredTerms, notes: Notes
) -> None:
    """A systematic that names no samples gives one sample's variation to all of them."""
    nominals: dict[Hashable, tuple[str, set[Hashable]]] = {}
    for template in templates:
        if template.nominal is not None:
            own = set(_ingredients(template.nominal, found))
            for key in _ingredients(template, found):
                scope = template.channel, template.variation, key
                sample, other = nominals.setdefault(scope, (template.sample, own))
                if sample != template.sample and other != own:
                    notes.add(
                        "shared-variation",
                        "Variation that is also that of another sample",
                        f"{template.where}, as for {sample!r}",
                        "It is used for both. Name the systematic's `samples`, or put {sample} "
                        "in its key or file",
                    )


def _check_reuse(
    templates: Sequence[Template],
    found: StoredTerms,
    binnings: Mapping[str, Binning],
    notes: Notes,
) -> None:
    users: dict[Hashable, list[Template]] = {}
    for template in templates:
        # Samples may share a variation, but the parts of one sample may not.
        scope = template.variation and (template.channel, template.sample, template.variation)
        for key, (name, axes) in _ingredients(template, found).items():
            for other in users.setdefault((scope, key), []):
                if other.channel != template.channel:  # two channels may divide its bins
                    with located(template.where):
                        if not binnings[other.channel].overlaps(binnings[template.channel], axes):
                            continue
                where = f"{name} is in {other.where} and in {template.where}"
                if not _deliberate(other, template):
                    raise InputError(f"{where}, and would be counted twice")
                notes.add(
                    "repeated-template",
                    "Template that is used twice",
                    where,
                    "The two are taken as independent",
                )
            users[scope, key].append(template)


def _deliberate(first: Template, second: Template) -> bool:
    """Whether using one histogram twice has a purpose, so that a warning is enough."""
    roles = {first.role, second.role}
    if roles == {"data"} or first.variation is not None:
        return False
    if first.channel != second.channel:  # one shape for several regions
        return True
    if first.globbed or second.globbed or roles == {"signal", "background"}:
        return False
    return "data" in roles or first.scale != second.scale  # pseudo-data, or a sample split in two


def _labelled_variations(
    terms: Mapping[Template, Sequence[Term]],
    summed: Callable[[Template, Sequence[Histogram]], Histogram],
    notes: Notes,
) -> dict[Template, Histogram]:
    """The templates of the variations that a systematic axis holds, with their histograms.

    `terms` are the histograms of every other template, which `summed` adds up and scales.
    """
    by_sample: dict[tuple[str, str], list[Template]] = {}
    for template in terms:
        if template.role != "data":
            by_sample.setdefault((template.channel, template.sample), []).append(template)
    found = {}
    used: set[str | None] = set()
    filled: dict[str, None] = {}
    for templates in by_sample.values():
        nominals = [template for template in templates if template.variation is None]
        own = [term for template in nominals for term in terms[template]]
        labels = dict.fromkeys(label for term in own for label in term.variations)
        filled |= {label: None for label in labels if any(_is_filled(t, label) for t in own)}
        # A systematic that the user describes outranks what the labels suggest.
        named = {template.variation[0] for template in templates if template.variation}
        origins = (template.origin for template in templates)
        taken = {o.categories.systematic for o in origins if isinstance(o, Stored)}
        used |= taken
        with located(nominals[0].where):
            systematics = sides(labels)
        for name, pair in systematics.items():
            used |= set(pair.values())
            varied = {
                term for term in own if any(_is_filled(term, label) for label in pair.values())
            }
            if not varied or name in named or taken & set(pair.values()):
                continue
            for side, label in pair.items():
                for nominal in nominals:
                    template = replace(nominal, variation=(name, side), nominal=nominal)
                    if any(label not in term.variations for term in varied):
                        raise InputError(
                            f"{template.where}: not all of its histograms have {label!r}"
                        )
                    # A process for which neither side was filled is not affected.
                    parts = [
                        t.variations[label] if t in varied else t.histogram for t in terms[nominal]
                    ]
                    found[template] = summed(nominal, parts)
    if unused := [label for label in filled if label not in used]:
        notes.add(
            "unused-variation",
            "Categories of a systematic axis whose names end in neither Up nor Down",
            listed(unused),
            "They are left out. To use one, name it as the `up` or `down` of a shape systematic",
        )
    return found


def _is_filled(term: Term, label: str) -> bool:
    return label in term.variations and bool(term.variations[label].contents.any())
