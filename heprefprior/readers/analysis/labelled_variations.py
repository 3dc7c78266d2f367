"""The variations that a systematic axis holds, as templates of their samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from heprefprior._checks import listed
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.analysis.categories import sides
from heprefprior.readers.analysis.requests import Request, Stored
from heprefprior.readers.analysis.stored import Piece
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.io.located import located


def labelled_variations(
    pieces: Mapping[Request, Sequence[Piece]],
    template: Callable[[Request, Sequence[Histogram]], Histogram],
    notes: Notes,
) -> dict[Request, Histogram]:
    """A request for each side of each variation, with its template.

    `pieces` are the histograms of every request, which `template` adds up and scales.
    """
    by_sample: dict[tuple[str, str], list[Request]] = {}
    for request in pieces:
        if request.role != "data":
            by_sample.setdefault((request.channel, request.sample), []).append(request)
    found = {}
    used: set[str] = set()
    filled: dict[str, None] = {}
    for requests in by_sample.values():
        nominals = [request for request in requests if request.variation is None]
        own = [piece for request in nominals for piece in pieces[request]]
        labels = dict.fromkeys(label for piece in own for label in piece.variations)
        filled |= {label: None for label in labels if any(_has(p, label) for p in own)}
        # A systematic that the user describes outranks what the labels suggest.
        named = {request.variation[0] for request in requests if request.variation}
        taken = {label for request in requests if (label := _chosen_label(request))}
        used |= taken
        with located(nominals[0].where):
            systematics = sides(labels)
        for name, pair in systematics.items():
            used |= set(pair.values())
            varied = {piece for piece in own if any(_has(piece, label) for label in pair.values())}
            if not varied or name in named or taken & set(pair.values()):
                continue
            for side, label in pair.items():
                for nominal in nominals:
                    request = replace(nominal, variation=(name, side), nominal=nominal)
                    if any(label not in piece.variations for piece in varied):
                        raise InputError(
                            f"{request.where}: not all of its histograms have {label!r}"
                        )
                    # A process for which neither side was filled is not affected.
                    parts = [
                        p.variations[label] if p in varied else p.histogram for p in pieces[nominal]
                    ]
                    found[request] = template(nominal, parts)
    if unused := [label for label in filled if label not in used]:
        notes.add(
            "unused-variation",
            "Categories of a systematic axis whose names end in neither Up nor Down",
            listed(unused),
            "They are left out. To use one, name it as the `up` or `down` of a shape systematic",
        )
    return found


def _has(piece: Piece, label: str) -> bool:
    return label in piece.variations and bool(piece.variations[label].contents.any())


def _chosen_label(request: Request) -> str | None:
    origin = request.origin
    return (
        origin.categories.systematic if isinstance(origin, Stored) and origin.categories else None
    )
