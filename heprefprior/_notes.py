"""Warnings about the input: gathered while it is read, and grouped into one per kind."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

import numpy as np

from heprefprior._types import Mask
from heprefprior.errors import HepRefPriorWarning, InputError

_PLACES_SHOWN = 12
_RUNS_SHOWN = 10
_PACKAGE = str(Path(__file__).parent)


class Notes:
    """Collects what was wrong, where, and what was done about it."""

    def __init__(self) -> None:
        self._places: dict[tuple[str, str], dict[str, None]] = {}

    def add(self, problem: str, place: str, treatment: str) -> None:
        """Record one occurrence. Those with equal `problem` and `treatment` make one warning."""
        self._places.setdefault((problem, treatment), {})[place] = None

    def messages(self) -> tuple[str, ...]:
        """One message per kind, of the form "problem: places. treatment."."""
        messages = []
        for (problem, treatment), places in self._places.items():
            shown = list(places)[:_PLACES_SHOWN]
            if len(places) > len(shown):
                shown.append(f"and {len(places) - len(shown)} more")
            messages.append(f"{problem}: {'; '.join(shown)}. {treatment}.")
        return tuple(messages)


def place(channel: str, sample: str | None = None, bins: Mask | None = None) -> str:
    """Name a place in a model, with bins counted from 1 as in ROOT."""
    parts = [f"channel {channel!r}"]
    if sample is not None:
        parts.append(f"sample {sample!r}")
    if bins is not None:
        parts.append(_bin_ranges(bins))
    return ", ".join(parts)


def _bin_ranges(bins: Mask) -> str:
    numbers = np.flatnonzero(bins) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = [str(run[0]) if run.size == 1 else f"{run[0]}-{run[-1]}" for run in runs[:_RUNS_SHOWN]]
    more = f" and others, {numbers.size} in all" if len(runs) > _RUNS_SHOWN else ""
    return f"bin{'s' if numbers.size > 1 else ''} {', '.join(texts)}{more}"


def report(messages: Iterable[str], *, strict: bool = False) -> None:
    """Issue each message as a warning at the user's call, or, if `strict`, all as one error."""
    messages = list(messages)
    if strict and messages:
        raise InputError("warnings are errors in strict mode:\n" + "\n".join(messages))
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, HepRefPriorWarning, stacklevel=level)
