"""The lines of a datacard down to `rate`: channels, processes, observations and shapes."""

import itertools
from collections.abc import Sequence

from heprefprior._checks import closest
from heprefprior.readers.datacard.card import FROM_TEMPLATE, Column, Header, Line, is_number

KEYWORDS = ("imax", "jmax", "kmax", "shapes", "bin", "observation", "process", "rate")


def keyword(line: Line) -> str:
    return "observation" if line.words[0] == "Observation" else line.words[0]


def read_header(lines: Sequence[Line], *, blind: bool) -> Header:
    """The last of `lines` is `rate`."""
    rate = lines[-1]
    bins = named_bins = observation = None
    processes: list[Line] = []
    for line in lines:
        if keyword(line) == "bin":
            bins = line
        elif keyword(line) == "process":
            processes.append(line)
        elif keyword(line) == "observation":
            if observation is not None:
                raise line.error(f"there is an observation already, in line {observation.number}")
            observation = line
            if not processes:
                named_bins, bins = bins, None
    if bins is None or len(processes) != 2:
        raise rate.error("above 'rate' there must be a 'bin' line and two 'process' lines")

    columns, signals = _columns(bins, *processes)
    channels = _channels(columns, bins, named_bins)
    rates = dict(zip(columns, _numbers(rate, len(columns), "columns"), strict=True))
    observed = {}
    if observation is not None and not blind:
        counts = _numbers(observation, len(channels), "channels")
        observed = dict(zip(channels, counts, strict=True))
    check_count(lines, "imax", len(channels), "channels")
    check_count(lines, "jmax", len({c.process for c in columns}) - 1, "processes, less one")
    return Header(rate.file, channels, observed, observation, rates, rate, signals, _shapes(lines))


def stated_count(header: Header, channel: str) -> float:
    """A channel's observation. In a card that was read blind, no other one is looked at."""
    line = header.observation_line
    if line is None or channel in header.observed:
        return header.observed.get(channel, FROM_TEMPLATE)
    if (found := len(line.words) - 1) < len(header.channels):
        raise line.error(f"it has {found} numbers for {len(header.channels)} channels")
    return line.events(line.words[1 + header.channels.index(channel)])


def check_count(lines: Sequence[Line], name: str, found: int, what: str) -> None:
    """Compare with what `imax`, `jmax` or `kmax` declares, which shows a truncated card."""
    for line in lines:
        if keyword(line) == name:
            if len(line.words) < 2:
                raise line.error(f"{name} needs a number or '*'")
            if line.words[1] != "*" and line.whole(line.words[1]) != found:
                raise line.error(f"{name} is {line.words[1]}, but the number of {what} is {found}")


def _columns(bins: Line, names: Line, ids: Line) -> tuple[list[Column], frozenset[str]]:
    for line in (names, ids):
        if len(line.words) != len(bins.words) or len(line.words) < 2:
            raise line.error(
                f"it has {len(line.words) - 1} columns, and the 'bin' line {len(bins.words) - 1}"
            )
    if all(map(is_number, names.words[1:])) and not all(map(is_number, ids.words[1:])):
        names, ids = ids, names
    columns: dict[Column, None] = {}
    is_signal: dict[str, bool] = {}
    for channel, process, word in zip(bins.words[1:], names.words[1:], ids.words[1:], strict=True):
        signal = ids.whole(word) <= 0
        if is_signal.setdefault(process, signal) != signal:
            raise ids.error(f"process {process!r} is signal in one channel, background in another")
        if Column(channel, process) in columns:
            raise names.error(f"process {process!r} is listed twice in channel {channel!r}")
        columns[Column(channel, process)] = None
    return list(columns), frozenset(name for name, signal in is_signal.items() if signal)


def _channels(columns: list[Column], bins: Line, named: Line | None) -> tuple[str, ...]:
    """The channels in the order of their observations."""
    used = dict.fromkeys(column.channel for column in columns)
    if named is None:
        return tuple(used)
    declared = dict.fromkeys(named.words[1:])
    if len(declared) != len(named.words) - 1:
        raise named.error("a channel is listed twice")
    for name in used:
        if name not in declared:
            raise bins.error(f"channel {name!r} has no observation. {closest(name, declared)}")
    for name in declared:
        if name not in used:
            raise named.error(f"channel {name!r} has no processes")
    return tuple(declared)


def _numbers(line: Line, wanted: int, what: str) -> list[float]:
    """The numbers after the keyword. Words after the last of them are a comment."""
    extra = itertools.takewhile(is_number, line.words[wanted + 1 :])
    numbers = [line.events(word) for word in (*line.words[1 : wanted + 1], *extra)]
    if len(numbers) != wanted:
        raise line.error(f"it has {len(numbers)} numbers for {wanted} {what}")
    return numbers


def _shapes(lines: Sequence[Line]) -> dict[Column, Line]:
    shapes: dict[Column, Line] = {}
    for line in lines:
        if keyword(line) == "shapes":
            if len(line.words) < 5 and line.words[3:] != ("FAKE",):
                raise line.error("write 'shapes PROCESS CHANNEL FILE NOMINAL [SYSTEMATIC]'")
            first = shapes.setdefault(Column(line.words[2], line.words[1]), line)
            if first is not line:
                raise line.error(f"line {first.number} gives these shapes already")
    return shapes
