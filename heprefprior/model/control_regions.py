"""Control regions: the channels whose counts may be looked at while the others are blind."""

from collections.abc import Iterable
from dataclasses import replace

from heprefprior._checks import globbed
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.edits import matching_names, name_patterns

_OPTION = "control_regions"


def region_patterns(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names or globs that the user gave."""
    return () if given is None else tuple(name_patterns(given, _OPTION))


def is_region(channel: str, patterns: Iterable[str]) -> bool:
    return any(globbed(pattern, [channel]) for pattern in patterns)


def with_counts_of(model: Model, patterns: Iterable[str]) -> Model:
    """The model with the counts of the channels that are named or matched, and no others."""
    names = [channel.name for channel in model.channels]
    kept = {name for p in patterns for name in matching_names(p, names, _OPTION, "channel")}
    for channel in model.channels:
        if channel.name in kept and channel.observed is None:
            raise InputError(
                f"the control region {channel.name!r} was read blind. Name it in {_OPTION} "
                "(--control-region) when the input is read, too"
            )
    channels = (c if c.name in kept else replace(c, observed=None) for c in model.channels)
    return replace(model, channels=tuple(channels))
