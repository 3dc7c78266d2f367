"""The warnings of a study that has several named parts, such as points or variants."""

from collections.abc import Iterable, Sequence

from heprefprior._checks import listed
from heprefprior._notes import as_note


def merged_warnings(parts: Sequence[tuple[str, Iterable[str]]]) -> tuple[str, ...]:
    """Each warning once, after the names of the parts that have it unless all do."""
    names: dict[str, list[str]] = {}
    for name, warnings in parts:
        for text in dict.fromkeys(warnings):
            names.setdefault(text, []).append(name)
    return tuple(
        text if len(having) == len(parts) else as_note(text).prefixed(f"For {listed(having)}")
        for text, having in names.items()
    )
