"""Reads the code blocks of the manual, and compares what they show with what they print.

A block's language says what is done with it:

    python    run, in one namespace per page
    console   each line that starts with "$ " is run; the lines below it are its output
    text      the output of the python block before it
    yaml      loaded as an analysis file
    math      a formula, with nothing to run

A comment on the line above a block changes that:

    <!-- file: NAME -->      the block, of any language, is written to a file for later blocks
    <!-- tolerance: 3% -->   its output has Monte Carlo noise of up to this size

In output, "..." stands for anything, and spacing does not count. A number must agree to its last
digit or, if it is followed by "± error", within that error four times over.
"""

import re
from dataclasses import dataclass
from decimal import Decimal

_FENCE = re.compile(r"(?P<indent> *)(?P<fence>```+|~~~+) *(?P<language>\S*)")
_COMMENT = re.compile(r"\s*<!--\s*(file|tolerance):\s*(\S+)\s*-->\s*")
_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?")
_TOKEN = re.compile(rf"\.\.\.|-{{2,}}|[^\W\d]\w*|{_NUMBER.pattern}|\S")


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    text: str
    file: str | None = None
    tolerance: float = 0.0


def blocks(page):
    lines = page.splitlines()
    found, row = [], 0
    while row < len(lines):
        if opening := _FENCE.match(lines[row]):
            closing = (
                r for r in range(row + 1, len(lines)) if lines[r].strip() == opening["fence"]
            )
            end = next(closing, None)
            assert end is not None, f"the block at line {row + 1} is never closed"
            body = "".join(
                f"{line.removeprefix(opening['indent'])}\n" for line in lines[row + 1 : end]
            )
            comment = _COMMENT.fullmatch(lines[row - 1]) if row else None
            options = {comment[1]: comment[2]} if comment else {}
            tolerance = float(options.get("tolerance", "0").rstrip("%")) / 100
            found.append(Block(row + 1, opening["language"], body, options.get("file"), tolerance))
            row = end
        row += 1
    return found


def commands(text):
    """The commands of a console block, each with the output that is shown for it."""
    first, *parts = re.split(r"^\$ ", text.replace("\\\n", " "), flags=re.MULTILINE)
    assert parts, "a console block needs a command, which starts with '$ '"
    assert not first.strip(), "a console block starts with a command"
    return [part.partition("\n")[::2] for part in parts]


def agrees(shown, printed, tolerance=0.0):
    """Whether `printed` is what `shown` says."""
    wanted, got = _tokens(shown), _tokens(printed)
    reached = {0}
    for index, token in enumerate(wanted):
        if token == "..." and reached:
            reached = set(range(min(reached), len(got) + 1))
        else:
            inside = (at for at in reached if at < len(got))
            reached = {at + 1 for at in inside if _same(wanted, index, got[at], tolerance)}
    return len(got) in reached


def _tokens(text):
    return ["--" if token.startswith("--") else token for token in _TOKEN.findall(text)]


def _same(wanted, index, got, tolerance):
    if not (_NUMBER.fullmatch(wanted[index]) and _NUMBER.fullmatch(got)):
        return wanted[index] == got
    shown, value = (Decimal(token.replace(",", "")) for token in (wanted[index], got))
    if index and wanted[index - 1] == "±":
        return shown / 2 <= value <= shown * 2
    whole = not re.search("[.e]", wanted[index] + got)
    allowed = 0 if whole else Decimal(10) ** shown.as_tuple().exponent
    sign, error = [*wanted[index + 1 : index + 3], "", ""][:2]
    if sign == "±" and _NUMBER.fullmatch(error):
        allowed += 4 * Decimal(error.replace(",", ""))
    return abs(value - shown) <= allowed + Decimal(tolerance) * abs(shown)
