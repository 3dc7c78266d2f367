"""Category axes that hold samples, channels or variations, as in the histograms of coffea."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from heprefprior._checks import closest, globbed, listed
from heprefprior.errors import InputError
from heprefprior.readers.io.histograms import Axis, Histogram, axis_number, axis_titles

_NOMINAL = ("nominal", "nom", "nosys")
# These are the nominal on a systematic axis, but on another "central" may be a region.
_ALSO_NOMINAL = ("central", "")
_SIDE = re.compile(r"(.+?)([-_. ]*)(up|down|dn|plus|minus)", re.IGNORECASE)
_UP = ("up", "plus")

# Expected events above which a category without data is refused. A single bin is one of many that
# can fluctuate to zero, so it takes more than a whole distribution does.
_EXPECTED_IN_A_BIN = 10.0
EXPECTED_IN_A_DISTRIBUTION = 3.0


@dataclass(frozen=True)
class Categories:
    """What to take from histograms that hold several samples, channels or variations."""

    chosen: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The sample axis and the channel axis, each with the labels or globs that are added up."""
    optional: tuple[str, ...] = ()
    """The axes that a histogram may lack, although a label is chosen on them."""
    systematic_axis: str | None = None
    systematic: str | None = None
    """The label to take from that axis; None for the one that reads as the nominal."""
    bins: tuple[str, ...] = ()
    """The axes whose categories the user has declared to be bins."""


def labels_on(histogram: Histogram, axis: str) -> dict[str, int]:
    """The bin number of each category of the axis with this name."""
    number = axis_number(histogram.axes, axis)
    if number is None:
        raise InputError(f"there is no axis {axis!r}; the axes are {axis_titles(histogram.axes)}")
    labels = histogram.axes[number].labels
    if labels is None:
        raise InputError(f"the axis {axis!r} has no categories")
    # ROOT leaves bins without a label when it extends an axis.
    bins = {name: k for k, name in enumerate(labels, 1) if name or labels.count("") == 1}
    if len(bins.keys() - {""}) < len(labels) - labels.count(""):
        raise InputError(f"the axis {axis!r} has the label {max(labels, key=labels.count)!r} twice")
    return bins


def matching_labels(pattern: str, labels: Collection[str]) -> list[str]:
    """The labels that a label or a glob stands for. A glob leaves out a bin without a label."""
    return [label for label in globbed(pattern, labels) if label or not pattern]


def projections(
    histogram: Histogram, wanted: Categories
) -> Iterator[tuple[tuple[str, ...], Histogram, dict[str, Histogram]]]:
    """For each sample and channel that is wanted: its labels, its histogram, and its variations."""
    axes = [replace(axis, letter="xyz"[k : k + 1]) for k, axis in enumerate(histogram.axes)]
    for name in wanted.bins:
        if (number := axis_number(axes, name)) is not None:
            axes[number] = replace(axes[number], holds_bins=True)
    numbers, choices = [], []
    for name, patterns in wanted.chosen:
        if (number := axis_number(axes, name)) is not None or name not in wanted.optional:
            bins = labels_on(histogram, name)
            numbers.append(number)
            choices.append(
                {label: bins[label] for p in patterns for label in matching_labels(p, bins)}
            )
    systematic, others, nominal = None, {}, None
    if wanted.systematic_axis is not None:
        systematic = axis_number(axes, wanted.systematic_axis)
        required = wanted.systematic is not None and wanted.systematic_axis not in wanted.optional
        if systematic is not None or required:
            others = labels_on(histogram, wanted.systematic_axis)
            nominal = others.pop(_nominal(others, wanted))
    taken = [number for number in (*numbers, systematic) if number is not None]
    if len(set(taken)) < len(taken):
        raise InputError("`axes` names one axis twice")
    kept = tuple(axis for number, axis in enumerate(axes) if number not in taken)

    def part(bins: Sequence[int | None]) -> Histogram:
        at = dict(zip((*numbers, systematic), bins, strict=True))
        index = tuple(at.get(number) or slice(None) for number in range(len(axes)))

        def cut(array: Any) -> Any:
            return None if array is None else array[index] if kept else np.pad([array[index]], 1)

        return replace(
            histogram,
            axes=kept or (Axis(np.array([0.0, 1.0]), ("events",)),),
            contents=cut(histogram.contents),
            sumw2=cut(histogram.sumw2),
            saturated=cut(histogram.saturated),
        )

    for labels in product(*choices):
        at = [bins[label] for bins, label in zip(choices, labels, strict=True)]
        varied = {label: part([*at, k]) for label, k in others.items()}
        yield labels, part([*at, nominal]), varied


def _nominal(labels: Collection[str], wanted: Categories) -> str:
    where = f"the axis {wanted.systematic_axis!r}"
    if wanted.systematic is not None:
        if wanted.systematic not in labels:
            offer = closest(wanted.systematic, labels)
            raise InputError(f"{where} has no category {wanted.systematic!r}. {offer}")
        return wanted.systematic
    for names in (_NOMINAL, *((name,) for name in _ALSO_NOMINAL)):
        found = [label for label in labels if label.lower() in names]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise InputError(
        f"which of {listed(list(labels))} on {where} is the nominal? Name it with "
        'categories={"systematic": ...}'
    )


def check_chosen(histograms: Sequence[Histogram], wanted: Categories) -> None:
    """Each label or glob must match in at least one of the histograms of a template."""
    for name, patterns in wanted.chosen:
        having = [h for h in histograms if axis_number(h.axes, name) is not None]
        known = dict.fromkeys(label for h in having for label in labels_on(h, name))
        for pattern in patterns:
            if having and not matching_labels(pattern, known):
                offer = closest(pattern, known)
                raise InputError(f"no category of the axis {name!r} matches {pattern!r}. {offer}")


def sides(labels: Collection[str]) -> dict[str, dict[str, str]]:
    """The labels that name variations, by systematic and side: "jesUp" is the "up" of "jes"."""
    found: dict[str, dict[str, str]] = {}
    marked = set()
    for label in labels:
        if parts := _SIDE.fullmatch(label):
            name, separator, suffix = parts.groups()
            side = "up" if suffix.lower() in _UP else "down"
            if (other := found.setdefault(name, {}).setdefault(side, label)) != label:
                raise InputError(f"both {other!r} and {label!r} are the {side} side of {name!r}")
            if separator or (suffix[0].isupper() and not label.isupper()):
                marked.add(name)
    # "pileup" is not the upper side of "pile".
    return {name: pair for name, pair in found.items() if len(pair) == 2 or name in marked}


def refuse_variations(histograms: Mapping[str, Histogram]) -> None:
    """Variations that were taken for bins would count each simulated event several times."""
    declared = {a.handle for h in histograms.values() for a in h.axes if a.holds_bins}
    for where, histogram in histograms.items():
        for number, axis in enumerate(histogram.axes):
            labels = [label for label in axis.labels or () if label]
            if len(labels) < 2 or axis.handle in declared:
                continue
            nominal = any(label.lower() in _NOMINAL for label in labels)
            if nominal or any(len(pair) == 2 for pair in sides(labels).values()):
                name = axis.handle or "xyz"[number : number + 1]
                raise InputError(
                    f"{where}: the axis {name!r} has the categories {listed(labels)}, which look "
                    f"like systematic variations. {_remedy(name, 'systematic')}"
                )


def refuse_unobserved(data: Histogram, background: Histogram, declared: Collection[int]) -> None:
    """A category with background and no data is more likely a sample or a region than a bin."""
    inner = (slice(1, -1),) * len(data.axes)
    least = _EXPECTED_IN_A_BIN if len(data.axes) == 1 else EXPECTED_IN_A_DISTRIBUTION
    for number, axis in enumerate(data.axes):
        if axis.labels is None or number in declared or not data.values.any():
            continue
        others = tuple(k for k in range(len(data.axes)) if k != number)
        with np.errstate(all="ignore"):  # the model refuses what is not finite
            counts, expected = (h.contents[inner].sum(axis=others) for h in (data, background))
        for label, count, events in zip(axis.labels, counts, expected, strict=True):
            if label and count == 0 and events >= least:
                name = axis.handle or "xyz"[number : number + 1]
                raise InputError(
                    f"the category {label!r} of the axis {name!r} has {events:.4g} background "
                    f"events and no data. {_remedy(name, 'sample', 'channel', 'systematic')}"
                )


def _remedy(axis: str, *roles: str) -> str:
    calls = " or ".join(f'axes={{"{role}": "{axis}"}}' for role in roles)
    return (
        f"Say what the axis holds, with {calls}; or, if its categories are bins of the "
        f'measurement, with axes={{"bins": "{axis}"}}. An analysis file has the same key'
    )
