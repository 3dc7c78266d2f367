"""Reading the histograms that requests name, with each file opened once."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from heprefprior._checks import closest
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.analysis.requests import Key, Request, Stored
from heprefprior.readers.io.histograms import Histogram, histogram_keys, matching_keys, read_cycle
from heprefprior.readers.io.located import located
from heprefprior.readers.io.root_file import FIT_OUTPUT, RootFile, has_wildcard, identity

_VARIATION_SUFFIX = re.compile(r"(up|down|dn|plus|minus|nominal)$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Piece:
    """One of the histograms that add up to a template."""

    name: str
    histogram: Histogram
    file: str | None = None


@dataclass
class Found:
    pieces: dict[Stored, dict[Hashable, Piece]] = field(default_factory=dict)
    """By what tells one histogram from another, so that each is there once."""
    records: dict[str, InputFile] = field(default_factory=dict)


def read_stored(wanted: Sequence[tuple[Request, Stored]], notes: Notes) -> Found:
    found = Found({stored: {} for _, stored in wanted})
    by_file: dict[str, list[tuple[Request, Stored, Key]]] = {}
    for request, stored in wanted:
        for number, item in enumerate(stored.items, start=1):
            if isinstance(item, Histogram):
                name = f"histogram {number}" if len(stored.items) > 1 else "the histogram"
                found.pieces[stored][stored, number] = Piece(name, item)
                continue
            for name in item.files:
                by_file.setdefault(name, []).append((request, stored, item))

    holders: dict[Key, set[str]] = {}
    known: dict[str, None] = {}
    for name, readers in by_file.items():
        with located(readers[0][0].where):
            file = RootFile(name)
        with file:
            if file.is_fit_output:
                raise InputError(f"{name} is {FIT_OUTPUT}")
            found.records[name], unique = file.record, identity(name)
            known |= dict.fromkeys(histogram_keys(file))
            for request, stored, item in readers:
                with located(request.where):
                    keys = matching_keys(file, item.pattern, required=not item.search)
                    for key in keys:
                        histogram, full_key = read_cycle(file, key)
                        piece = Piece(f"{key!r} in {name}", histogram, name)
                        found.pieces[stored][unique, full_key] = piece
                        holders.setdefault(item, set()).add(name)
                if request.variation is None and has_wildcard(item.pattern):
                    note_variations(item.pattern, keys, notes)

    for request, stored in wanted:
        for item in stored.keys:
            files, pattern, having = item.files, item.pattern, holders.get(item, set())
            if not having:
                raise InputError(f"{request.where}: {no_histogram(pattern, files, list(known))}")
            if 1 < len(having) < len(files):
                lacking = next(name for name in files if name not in having)
                notes.add(
                    "missing-histogram",
                    "Histogram that is in several files but not in all",
                    f"{pattern!r} is not in {lacking}",
                    "It is summed over the files that have it",
                )
    return found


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


def with_variances(piece: Piece, request: Request, notes: Notes) -> Histogram:
    """The histogram with sums of squared weights, as far as they can be known."""
    histogram = piece.histogram
    where = request.where if piece.file is None else f"{request.where} ({piece.name})"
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
    if request.role == "data" or request.variation is not None:
        return Histogram(histogram.axes, contents, None)
    if histogram.sumw2 is not None:
        if (histogram.inner(histogram.sumw2) < 0).any():
            raise InputError(f"{where}: negative sums of squared weights")
        return histogram
    if not histogram.weighted and ((contents >= 0) & (contents == np.round(contents))).all():
        return Histogram(histogram.axes, contents, contents)
    if contents.any():
        notes.add(
            "no-sumw2",
            "Weighted template without sums of squared weights",
            request.where,
            "Its Monte Carlo statistics are unknown, and it is taken as exact. To supply them, "
            "call Sumw2() before filling, use hist's Weight storage, or scale raw counts",
        )
    return Histogram(histogram.axes, contents, None)
