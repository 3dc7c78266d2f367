"""Keeping the data of a blind analysis out of its other samples, without opening a file."""

from collections.abc import Iterable, Sequence

from heprefprior.errors import InputError
from heprefprior.readers.analysis.categories import matches
from heprefprior.readers.analysis.filled import source_identity
from heprefprior.readers.analysis.requests import Categories, Filled, Request, Stored
from heprefprior.readers.io.histograms import key_matches


def check_unseen(data: Sequence[Request], requests: Sequence[Request]) -> None:
    """Raise an error if the glob of a signal or a background catches the data of its channel."""
    for hidden in data:
        for request in requests:
            if request.globbed and request.channel == hidden.channel and _overlap(hidden, request):
                raise InputError(f"{request.where}: its glob matches the blinded data. Narrow it")


def _overlap(data: Request, other: Request) -> bool:
    first, second = data.origin, other.origin
    if isinstance(first, Stored) and isinstance(second, Stored):
        in_memory = any(a is b for a in first.items for b in second.items)
        return _share_a_category(first, second) and (
            in_memory
            or any(
                (key_matches(a.pattern, b.pattern) or key_matches(b.pattern, a.pattern))
                and _share_a_file(a.files, b.files)
                for a in first.keys
                for b in second.keys
            )
        )
    return (
        isinstance(first, Filled)
        and isinstance(second, Filled)
        and (first.tree == second.tree or None in (first.tree, second.tree))
        and first.fill.selection == second.fill.selection
        and _share_a_file(first.files, second.files)
    )


def _share_a_category(first: Stored, second: Stored) -> bool:
    ours, theirs = (dict((one.categories or Categories()).chosen) for one in (first, second))
    return all(
        any(matches(a, [b]) or matches(b, [a]) for a in ours[axis] for b in theirs[axis])
        for axis in ours.keys() & theirs.keys()
    )


def _share_a_file(first: Iterable[object], second: Iterable[object]) -> bool:
    return not set(map(source_identity, first)).isdisjoint(map(source_identity, second))
