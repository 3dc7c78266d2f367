"""From the text of a datacard to a `Card`: the lines below `rate`, and the whole."""

import itertools
import re
from collections.abc import Callable

from heprefprior._checks import closest, globbed, located, matching
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.priors import Normal
from heprefprior.readers.datacard.card import (
    KINDS,
    Bounds,
    Card,
    Column,
    Constraint,
    Definition,
    Entry,
    FormulaText,
    FreeParameter,
    Header,
    Line,
    McStats,
    Origin,
    Systematic,
    combine_name,
    is_number,
    read_effect,
)
from heprefprior.readers.datacard.edits import apply_edit
from heprefprior.readers.datacard.header import KEYWORDS, check_count, keyword, read_header
from heprefprior.readers.datacard.selection import read_edit
from heprefprior.readers.reader import Content

_PARAM_WIDTHS = 4
"""How far a `param` without a range reaches on each side."""

_UNSUPPORTED = ("constr", "dFD", "dFD2", "discrete", "shapeL")
_COMMENT = re.compile(r"(?:^|(?<=[\s\d\]])|(?<=\s-))#")  # elsewhere it is part of a name: t#bar{t}


def _split(content: Content) -> tuple[list[Line], list[Line]]:
    """The lines down to `rate`, and those below."""
    lines = [
        Line(content.name, number, tuple(words))
        for number, raw in enumerate(content.text.split("\n"), 1)
        if (words := _COMMENT.split(raw, maxsplit=1)[0].split()) and not words[0].startswith("--")
    ]
    end = next((i + 1 for i, line in enumerate(lines) if keyword(line) == "rate"), None)
    if end is None:
        raise InputError(f"{content.name} has no 'rate' line")
    return lines[:end], lines[end:]


def parse_header(content: Content, *, blind: bool) -> Header:
    """The card without the lines below `rate`."""
    return read_header(_split(content)[0], blind=blind)


def parse_card(content: Content, notes: Notes, *, blind: bool, alone: bool) -> Card:
    """In a card that is `alone`, an edit changes the lines above it. Otherwise it is kept."""
    header, body = _split(content)
    top = read_header(header, blind=blind)
    origins = {channel: Origin(top, channel) for channel in top.channels}
    card = Card(origins, list(top.rates), combined=not alone)
    kinds = {*KINDS, *_READERS}
    ignored = [
        line for line in header if keyword(line) not in KEYWORDS and kinds & set(line.words[1:2])
    ]
    for line in body:
        if len(line.words) > 1:
            _read(card, line, notes)
        elif line.words[0].strip("-=_*"):
            ignored.append(line)
    for line in ignored:
        notes.add(
            "ignored-line",
            "A line that is out of place or incomplete",
            str(line),
            "It is ignored, as in Combine",
        )
    found = [line.words[1] for line in body if len(line.words) > 1]
    if "edit" not in found:
        count = sum(kind in KINDS or kind == "param" for kind in found)
        check_count(header, "kmax", count, "constrained nuisance parameters")
    return card


def _read(card: Card, line: Line, notes: Notes) -> None:
    # The suffix only tells Combine how to throw frequentist toys.
    name, kind = line.words[0].removesuffix("[nofloat]"), line.words[1]
    written = name
    if kind not in ("autoMCStats", "edit", "group") and combine_name(name) != name:
        card.respelled[written] = name = combine_name(name)
    if kind in KINDS:
        _systematic(card, written, line, notes)
    elif kind in _READERS:
        _READERS[kind](card, name, line, notes)
    elif kind in _UNSUPPORTED:
        raise line.error(f"{name!r}: lines of type {kind!r} are not supported")
    elif keyword(line) in KEYWORDS:
        raise line.error(f"{name!r} belongs above the 'rate' line")
    else:
        raise line.error(f"{name!r}: unknown type {kind!r}. {closest(kind, [*KINDS, *_READERS])}")


def _systematic(card: Card, name: str, line: Line, notes: Notes) -> None:
    """Read a line with one entry per column."""
    kind, columns = line.words[1], card.columns
    arguments = _arguments(name, line)
    words, size = line.words[2 + len(arguments) :], len(columns)
    if len(words) < size:
        raise line.error(f"{name!r} has {len(words)} entries for {size} columns")
    if len(words) > size and (is_number(words[size].split("/")[0]) or words[size] == "-"):
        notes.add(
            "extra-entries",
            "More entries than columns",
            str(line),
            "The rest is taken as a comment, as in Combine",
        )
    entries = {
        column: Entry(kind, effect, name, line)
        for column, word in zip(columns, words, strict=False)
        if word != "-" and (effect := read_effect(line, kind, word)) is not None
    }
    card.systematics.append(Systematic(combine_name(name), kind, entries, line, arguments))


def _arguments(name: str, line: Line) -> tuple[float, ...]:
    """The numbers between the type and the entries."""
    match line.words[1:]:
        case "gmN", word, *_:
            if line.whole(word) < 0:
                raise line.error(f"the count of gmN {name!r} is negative")
            return (line.events(word),)
        case "unif", low, high, *_:
            if line.real(low) >= line.real(high):
                raise line.error(f"the range of unif {name!r}, from {low} to {high}, is empty")
            return line.real(low), line.real(high)
        case ("unif", *_):
            raise line.error("write 'NAME unif LOW HIGH', and then the entries")
    return ()


def _range(line: Line, words: tuple[str, ...]) -> Bounds | None:
    if not words:
        return None
    text = "".join(words)
    if not (text.startswith("[") and text.endswith("]") and text.count(",") == 1):
        raise line.error(f"{' '.join(words)!r} is not a range [low,high]; start a comment with #")
    low, high = map(line.real, text[1:-1].split(","))
    if low > high:
        raise line.error(f"the range {text} is empty")
    return low, high


def _free_parameter(name: str, line: Line, words: tuple[str, ...]) -> FreeParameter:
    if ":" in words[0]:
        raise line.error(
            f"{name!r} comes from a RooFit workspace ({words[0]}), which is not supported. "
            f"Give its value in the card, as in '{name} extArg 1.0 [const]'"
        )
    start = line.real(words[0])
    if words[1:] == ("[const]",):
        return FreeParameter(start, None, fixed=True)
    return FreeParameter(start, _range(line, words[1:]))


def _rate_param(card: Card, name: str, line: Line, notes: Notes) -> None:
    if len(line.words) < 5:
        raise line.error("write 'NAME rateParam CHANNEL PROCESS START [low,high]'")
    channel, process, words = line.words[2], line.words[3], line.words[4:]
    with located(str(line)):
        channels = matching([channel], card.origins, "channel")
        processes = matching([process], [column.process for column in card.columns], "process")
    definition: FormulaText | FreeParameter
    if len(words) == 2 and not words[1].startswith("[") and not is_number(words[0]):
        symbols = tuple(words[1].split(","))
        definition = FormulaText(words[0], tuple(map(combine_name, symbols)), symbols)
    else:
        definition = _free_parameter(name, line, words)
    for process, channel in itertools.product(processes, channels):
        own = card.factors.setdefault(Column(channel, process), [])
        own.append(Definition(name, definition, line))


def _edit(card: Card, name: str, line: Line, notes: Notes) -> None:
    if card.combined:
        card.edits.append(line)
    else:
        apply_edit(card, read_edit(line), notes)


def _ext_arg(card: Card, name: str, line: Line, notes: Notes) -> None:
    if len(line.words) < 3:
        raise line.error("write 'NAME extArg VALUE [low,high]'")
    card.add_external(Definition(name, _free_parameter(name, line, line.words[2:]), line), notes)


def _param(card: Card, name: str, line: Line, notes: Notes) -> None:
    if len(line.words) < 4:
        raise line.error("write 'NAME param MEAN SIGMA [low,high]'")
    mean, width = line.real(line.words[2]), line.words[3]
    if "/" in width:
        left, _, right = width.partition("/")
        if not (left.startswith("-") and right.startswith("+")):
            raise line.error(f"write two widths as -x/+y; got {width!r}")
        below, above = -line.real(left), line.real(right)
    else:
        below = above = line.real(width)
    if min(below, above) <= 0:
        raise line.error(f"the width of {name!r} must be positive; got {width!r}")
    usual = (mean - _PARAM_WIDTHS * below, mean + _PARAM_WIDTHS * above)
    prior = Normal(mean, above, None if below == above else below)
    constraint = Constraint(prior, _range(line, line.words[4:]) or usual)
    card.constraints.append(Definition(name, constraint, line))


def _flat_param(card: Card, name: str, line: Line, notes: Notes) -> None:
    card.flat[name] = line


def _group(card: Card, name: str, line: Line, notes: Notes) -> None:
    wanted = "+=" if name in card.groups else "="
    if line.words[2:3] != (wanted,):
        state = "is defined already" if name in card.groups else "is new"
        raise line.error(f"group {name!r} {state}: write '{name} group {wanted} NAME ...'")
    card.groups.setdefault(name, {}).update(dict.fromkeys(map(combine_name, line.words[3:]), line))


def _auto_mc_stats(card: Card, name: str, line: Line, notes: Notes) -> None:
    if not 3 <= len(line.words) <= 5:
        raise line.error("write 'CHANNEL autoMCStats THRESHOLD [INCLUDE-SIGNAL] [MODE]'")
    given = [line.whole(word) for word in line.words[3:]]
    include_signal, mode = given + [0, 1][len(given) :]
    if mode not in (1, 2):
        raise line.error(f"autoMCStats with histogram mode {mode} is not supported; use 1 or 2")
    settings = McStats(line.real(line.words[2]), bool(include_signal), mode == 1)
    if "*" in name and not globbed(name, card.origins):
        treatment = "It has no effect, as in Combine"
        notes.add("unused-line", "A line that matches nothing", str(line), treatment)
    else:
        with located(str(line)):
            card.mc_stats |= dict.fromkeys(matching([name], card.origins, "channel"), settings)


_READERS: dict[str, Callable[[Card, str, Line, Notes], None]] = {
    "autoMCStats": _auto_mc_stats,
    "edit": _edit,
    "extArg": _ext_arg,
    "flatParam": _flat_param,
    "group": _group,
    "param": _param,
    "rateParam": _rate_param,
}
