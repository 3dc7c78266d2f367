"""Reading or filling every template of a plan, with nothing silently counted twice."""

import math
from collections.abc import Hashable, Mapping, Sequence

from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior._parallel import Runner
from heprefprior.errors import InputError
from heprefprior.readers.analysis.binning import Binning, added, scaled
from heprefprior.readers.analysis.filled import fill, source_identity
from heprefprior.readers.analysis.labelled_variations import labelled_variations
from heprefprior.readers.analysis.plan import Plan
from heprefprior.readers.analysis.requests import Filled, Request, Stored
from heprefprior.readers.analysis.stored import (
    Found,
    Piece,
    note_guessed_counts,
    read_stored,
    with_variances,
)
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.io.located import located


def origins(plan: Plan) -> list[tuple[Request, Stored | Filled]]:
    """All that has to be read or filled, each with the request that it serves."""
    return [(r, origin) for r in plan.requests for origin in (r.origin, r.sum_of_weights) if origin]


def files_of(origin: Stored | Filled) -> list[str]:
    if isinstance(origin, Filled):
        return [file for file in origin.files if isinstance(file, str)]
    return [file for key in origin.keys for file in key.files]


def friend_files(origin: Stored | Filled) -> list[str]:
    friends = origin.friends.values() if isinstance(origin, Filled) else ()
    return [friend.file for group in friends for friend in group]


def gather(
    plan: Plan, runner: Runner, chunk_size: int, notes: Notes
) -> tuple[dict[Request, Histogram], list[InputFile]]:
    """The scaled histogram of each request, and the files that were read."""
    wanted = origins(plan)
    found = read_stored([(r, o) for r, o in wanted if isinstance(o, Stored)], notes)
    _check_variations(plan.requests, found, notes)
    _note_shared_variations(plan.requests, found, notes)
    _check_reuse(plan.requests, found, plan.binnings, notes)
    to_fill = [(r, o) for r, o in wanted if isinstance(o, Filled)]
    filled, records = fill(to_fill, plan.binnings, runner, chunk_size, notes)
    records |= found.records

    def pieces(origin: Stored | Filled) -> list[Piece]:
        if isinstance(origin, Filled):
            return [Piece("the filled histogram", filled[origin])]
        return list(found.pieces[origin].values())

    by_request = {request: pieces(request.origin) for request in plan.requests}

    def template(request: Request, parts: Sequence[Histogram]) -> Histogram:
        names = [piece.name for piece in by_request[request]]
        with located(request.where):
            scale = request.scale
            if request.sum_of_weights is not None:
                scale /= _sum_of_weights(pieces(request.sum_of_weights), request.sum_bin)
            return scaled(added(parts, names), scale)

    histograms = {}
    for request, own in by_request.items():
        _note_copies(request, records, notes)
        histograms[request] = template(request, [with_variances(p, request, notes) for p in own])
    histograms |= labelled_variations(by_request, template, notes)
    note_guessed_counts(by_request, notes)
    names = dict.fromkeys(
        file for _, origin in wanted for file in files_of(origin) + friend_files(origin)
    )
    return histograms, [records[name] for name in names if name in records]


def _sum_of_weights(pieces: Sequence[Piece], number: int | None) -> float:
    total = 0.0
    for piece in pieces:
        values = piece.histogram.values
        if number is not None and number > values.size:
            raise InputError(f"sum_of_weights: {piece.name} has no bin {number}")
        total += float(piece.histogram.contents.sum() if number is None else values[number - 1])
    if not 0 < total < math.inf:
        raise InputError(f"the sum of weights is {total:g}; it must be positive")
    return total


def _check_variations(requests: Sequence[Request], found: Found, notes: Notes) -> None:
    """A variation that lacks some of its nominal's histograms would pass for a large effect."""
    for request in requests:
        base = request.nominal and request.nominal.origin
        if not (isinstance(request.origin, Stored) and isinstance(base, Stored)):
            continue
        varied, nominal = found.pieces[request.origin].values(), found.pieces[base].values()
        if request.follows_nominal and len(varied) != len(nominal):
            raise InputError(
                f"{request.where}: it has {len(varied)} histograms for the {len(nominal)} of the "
                "nominal"
            )
        searched = any(key.search for key in request.origin.keys)
        if searched and len({p.file for p in varied}) < len({p.file for p in nominal}):
            problem = "Variation that is in fewer files than its nominal"
            notes.add(
                "missing-variation",
                problem,
                request.where,
                "It is summed over the files that have it",
            )


def _note_copies(request: Request, records: Mapping[str, InputFile], notes: Notes) -> None:
    first: dict[str, str] = {}
    for name in files_of(request.origin):
        if name in records and first.setdefault(records[name].checksum, name) != name:
            where = f"{first[records[name].checksum]} and {name}"
            notes.add(
                "repeated-file", "Files that are copies of each other", where, "Both are counted"
            )


def _ingredients(request: Request, found: Found) -> dict[Hashable, str]:
    """What identifies each histogram or filled file of a request, and its name."""
    origin = request.origin
    if isinstance(origin, Stored):
        pieces = found.pieces[origin].items()
        return {key: piece.name for key, piece in pieces}
    return {
        (source_identity(file), origin.tree, origin.fill, origin.friends_of(file)): (
            f"the same selection of {file if isinstance(file, str) else 'one array'}"
        )
        for file in origin.files
    }


def _note_shared_variations(requests: Sequence[Request], found: Found, notes: Notes) -> None:
    """A systematic that names no samples gives one sample's variation to all of them."""
    nominals: dict[Hashable, tuple[str, set[Hashable]]] = {}
    for request in requests:
        if request.nominal is not None:
            own = set(_ingredients(request.nominal, found))
            for key in _ingredients(request, found):
                scope = request.channel, request.variation, key
                sample, other = nominals.setdefault(scope, (request.sample, own))
                if sample != request.sample and other != own:
                    notes.add(
                        "shared-variation",
                        "Variation that is also that of another sample",
                        f"{request.where}, as for {sample!r}",
                        "It is used for both. Name the systematic's `samples`, or put {sample} "
                        "in its key or file",
                    )


def _check_reuse(
    requests: Sequence[Request], found: Found, binnings: Mapping[str, Binning], notes: Notes
) -> None:
    users: dict[Hashable, list[Request]] = {}
    for request in requests:
        # Samples may share a variation, but the parts of one sample may not.
        scope = request.variation and (request.channel, request.sample, request.variation)
        for key, name in _ingredients(request, found).items():
            for other in users.setdefault((scope, key), []):
                if other.channel != request.channel and not _overlap(
                    binnings[other.channel], binnings[request.channel], request, key, found
                ):
                    continue
                where = f"{name} is in {other.where} and in {request.where}"
                if not _deliberate(other, request):
                    raise InputError(f"{where}, and would be counted twice")
                notes.add(
                    "repeated-template",
                    "Template that is used twice",
                    where,
                    "The two are taken as independent",
                )
            users[scope, key].append(request)


def _overlap(
    first: Binning, second: Binning, request: Request, key: Hashable, found: Found
) -> bool:
    """Whether two channels can keep the same bin of one of a request's histograms."""
    origin = request.origin
    axes = (
        [origin.fill.axis]
        if isinstance(origin, Filled)
        else found.pieces[origin][key].histogram.axes
    )
    with located(request.where):
        return first.overlaps(second, axes)


def _deliberate(first: Request, second: Request) -> bool:
    """Whether using one histogram twice has a purpose, so that a warning is enough."""
    roles = {first.role, second.role}
    if roles == {"data"} or first.variation is not None:
        return False
    if first.channel != second.channel:  # one shape for several regions
        return True
    if first.globbed or second.globbed or roles == {"signal", "background"}:
        return False
    return "data" in roles or first.scale != second.scale  # pseudo-data, or a sample split in two
