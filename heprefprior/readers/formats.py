"""What kind of input a file is, told from its content and never from its name."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.readers.histfactory.schema import Json, parse_json
from heprefprior.readers.io.root_file import is_url
from heprefprior.readers.io.text import read_text

Format: TypeAlias = Literal[
    "root", "analysis", "workspace", "xml", "patch", "patch set", "datacard"
]

FORMAT_NAMES: dict[Format, str] = {
    "root": "a ROOT file",
    "analysis": "an analysis file",
    "workspace": "a pyhf workspace",
    "xml": "a HistFactory configuration",
    "patch": "a JSON patch",
    "patch set": "a patch set",
    "datacard": "a Combine datacard",
}

_ROOT_START = b"root\0"  # the magic word, and the first byte of the version
_ARCHIVE_STARTS = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ")
_CARD_LINE = re.compile(r"^[ \t]*([ijk]max|process|rate)[ \t]+[^:\s]", re.MULTILINE)
_ANALYSIS_KEY = re.compile(
    r"""^[ \t]*["']?(channels|samples|parameter)["']?[ \t]*:""", re.MULTILINE
)
_WORKSPACE_KEY = re.compile(r'"observations"\s*:\s*\[')
_UNQUOTED_KEY = re.compile(r"\{\s*\w+\s*:")


@dataclass(frozen=True)
class Content:
    """A file that has been read as far as it takes to know its format."""

    format: Format
    name: str
    text: str = ""
    record: InputFile | None = None
    """None for a ROOT file."""
    document: Json = None


def recognise(path: str | os.PathLike[str]) -> Format:
    return read_content(path).format


def read_content(path: str | os.PathLike[str]) -> Content:
    name = os.fspath(path)
    start = b""
    with suppress(OSError, ValueError):  # reading it as text will say what is wrong
        if Path(name).is_file():
            with Path(name).open("rb") as stream:
                start = stream.read(len(_ROOT_START))
    if is_url(path) or start == _ROOT_START:
        return Content("root", name)
    if start.startswith(_ARCHIVE_STARTS):
        raise InputError(f"{name} is a compressed archive; unpack it first")
    text, record = read_text(path)
    first = text.lstrip()[:1]
    braced = first in ("{", "[") and not _UNQUOTED_KEY.match(text.lstrip())
    if braced or _WORKSPACE_KEY.search(text):
        try:
            document = parse_json(text, name)
        except InputError:
            if not _CARD_LINE.search(text):  # a card's title may start with anything
                raise
        else:
            return Content(_json_format(document, name), name, "", record, document)
    return Content(_text_format(text, name), name, text, record)


def _json_format(document: Json, name: str) -> Format:
    if isinstance(document, list):
        return "patch"
    if document.get("format") == "heprefprior-result":
        raise InputError(
            f"{name} is a result file of heprefprior, not an input. Open it with "
            "heprefprior.read_result in Python"
        )
    if "patches" in document:
        return "patch set"
    return "analysis" if "samples" in document else "workspace"


def _text_format(text: str, name: str) -> Format:
    card_lines = set(_CARD_LINE.findall(text))
    if {"process", "rate"} <= card_lines:
        return "datacard"
    if text.lstrip().startswith("<"):
        return "xml"
    if _ANALYSIS_KEY.search(text) or text.lstrip().startswith("{"):
        return "analysis"
    if card_lines:
        return "datacard"
    raise InputError(
        f"{name} is {'not recognised' if text.strip() else 'empty'}. An input is an analysis file "
        "(YAML with 'channels' and 'samples'), a pyhf workspace, a HistFactory XML file, a "
        "Combine datacard or a ROOT file"
    )
