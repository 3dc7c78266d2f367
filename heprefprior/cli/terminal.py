"""Printing that survives a closed pipe and a terminal without Unicode."""

import os
import sys
import unicodedata
from collections.abc import Iterable
from typing import TextIO

from heprefprior.errors import HepRefPriorError

_SPELLED = {"±": "+/-", "∞": "inf", "½": "1/2", "√": "sqrt", "²": "^2", "×": "x", "−": "-"}
_SPELLED |= {"≤": "<=", "≥": ">=", "…": "...", "–": "-", "Σ": "sum", "·": "*"}
_COLOURS = {"error:": "bold red", "!!!": "bold white on red", "warning:": "yellow"}


def out(text: str) -> None:
    """Print a result."""
    try:
        _print(text, sys.stdout)
    except BrokenPipeError:  # the reader has seen enough; any files are still to be written
        _discard(sys.stdout)
    except OSError as error:
        _discard(sys.stdout)
        raise HepRefPriorError(f"cannot write to standard output: {error.strerror}") from error


def say(text: str) -> None:
    """Print anything but a result."""
    try:
        _print(text, sys.stderr)
    except OSError:
        _discard(sys.stderr)


class Warnings:
    """Prints each warning once, as soon as it is known; or, if strict, fails."""

    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self.seen: list[str] = []

    def add(self, messages: Iterable[str]) -> None:
        from heprefprior._notes import report

        new = [message for message in dict.fromkeys(messages) if message not in self.seen]
        if self.strict:
            report(new, strict=True)
        for message in new:
            say(f"warning: {message}")
        self.seen += new


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:  # the process was started with it closed
        return
    encoding = stream.encoding or "utf-8"
    if not (text.isascii() and text.replace("\n", "").isprintable()):
        text = "".join(_shown(character, encoding) for character in text)
    if not stream.isatty():
        stream.write(text + "\n")
        stream.flush()
        return
    from rich.console import Console
    from rich.text import Text

    styled = Text(text)
    for start, style in _COLOURS.items():
        styled.highlight_regex(f"(?m)^{start}", style)
    styled.highlight_regex("NOT CONVERGED", _COLOURS["!!!"])
    Console(file=stream).print(styled, soft_wrap=True)


def _shown(character: str, encoding: str) -> str:
    if character == "\n" or (character.isprintable() and character.encode(encoding, "ignore")):
        return character
    name = unicodedata.name(character, "")
    if character not in _SPELLED and name.startswith("GREEK"):
        return name.split()[-1].lower()
    return _SPELLED.get(character, ascii(character)[1:-1])


def _discard(stream: TextIO) -> None:
    """Send what is still buffered nowhere, or Python would complain of it at exit."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)
