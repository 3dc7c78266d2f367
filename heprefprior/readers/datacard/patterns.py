"""The regular expressions of `nuisance edit` lines, matched in bounded time."""

import re
import warnings
from collections.abc import Collection

from heprefprior.errors import InputError
from heprefprior.readers.datacard.card import Line

MAX_WAYS = 10**8
"""In which a pattern may be tried on one name. `(a+)+b` has enough of them to run for years."""

_TOKEN = re.compile(
    r"""\\. | \[ \^? \]? (?: \\. | [^\]\\] )* \]
      | (?P<open> \( (?: \? (?: [:=!>] | <[=!] | P<\w+> | i:? ) | (?!\?) ) )
      | (?P<unknown> \(\? )
      | (?P<repeat> [*+?] | \{ (?P<least>\d*) (?P<comma>,?) (?P<most>\d*) \} ) [?+]?
      | .""",
    re.VERBOSE,
)


def matching(line: Line, pattern: str, names: Collection[str]) -> set[str]:
    """The names that match as a whole. A name such as W+jets also stands for itself."""
    if pattern == "*":
        return set(names)
    own = {pattern} if pattern in names else set()
    if re.escape(pattern) == pattern:
        return own
    try:
        return own.union(filter(_compiled(line, pattern, names).fullmatch, names))
    except InputError:
        if not own:
            raise
        return own


def matching_in_combine(line: Line, pattern: str, names: Collection[str]) -> set[str]:
    """Combine keeps a name only if the first match is the whole of it, so that `tt|ttW` misses
    ttW."""
    if re.escape(pattern) == pattern:
        return {pattern} if pattern in names else set()
    try:
        match = _compiled(line, pattern, names).match
    except InputError:
        return set()
    return {name for name in names if (found := match(name)) and found.end() == len(name)}


def _compiled(line: Line, pattern: str, names: Collection[str]) -> re.Pattern[str]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about what later versions of Python may change
            compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError, ValueError) as error:
        raise line.error(
            f"{pattern!r} is not a regular expression ({error}). For any text, write '.*'"
        ) from None
    if _ways(line, pattern, max(map(len, names), default=0)) > MAX_WAYS:
        raise line.error(
            f"the pattern {pattern!r} could take too long to match. Write it with fewer "
            "repetitions, and with none inside another"
        )
    return compiled


def _ways(line: Line, pattern: str, length: int) -> int:
    """A bound on the ways to try a valid pattern on a name of this length, capped past the limit.

    Those of alternatives add up, and those of consecutive items multiply.
    """
    outer: list[tuple[int, int]] = []
    alternatives, before, last = 0, 1, 1
    for token in _TOKEN.finditer(pattern):
        if token["unknown"]:
            raise line.error(f"{pattern!r}: groups that start as this '(?' are not supported")
        if token["open"]:
            outer.append((alternatives, before * last))
            alternatives, before, last = 0, 1, 1
        elif token[0] == ")":
            last = alternatives + before * last
            alternatives, before = outer.pop()
        elif token[0] == "|":
            alternatives, before, last = alternatives + before * last, 1, 1
        elif token["repeat"]:
            times = _most_repeats(token, length)
            last = (times + 1) * last ** min(times, MAX_WAYS.bit_length())
        else:
            before, last = before * last, 1
        if alternatives + before * last > MAX_WAYS:
            return MAX_WAYS + 1
    return alternatives + before * last


def _most_repeats(token: re.Match[str], length: int) -> int:
    if token["repeat"] == "?":
        return 1
    least = int(token["least"] or 0)
    if token["most"]:
        return int(token["most"])
    return least if token["least"] and not token["comma"] else least + length
