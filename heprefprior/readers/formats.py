"""The registry of formats. Each recognises its own files, by content and never by name."""

import os
import re
from contextlib import suppress
from pathlib import Path

from heprefprior.errors import InputError
from heprefprior.readers.analysis.format import AnalysisReader, HistogramFileReader
from heprefprior.readers.datacard.format import DatacardReader
from heprefprior.readers.histfactory import format as histfactory
from heprefprior.readers.histfactory.schema import parse_json
from heprefprior.readers.io.archives import unpacked
from heprefprior.readers.io.root_file import is_url
from heprefprior.readers.io.text import read_text
from heprefprior.readers.reader import Content, Reader, Resemblance

FORMATS: tuple[type[Reader], ...] = (
    histfactory.PatchReader,
    histfactory.PatchSetReader,
    histfactory.XmlReader,
    histfactory.Hs3Reader,
    histfactory.RooWorkspaceReader,
    AnalysisReader,
    histfactory.WorkspaceReader,
    DatacardReader,
    HistogramFileReader,
)

_ROOT_START = b"root\0"  # the magic word, and the first byte of the version
_WORKSPACE_KEY = re.compile(r'"observations"\s*:\s*\[')
_UNQUOTED_KEY = re.compile(r"\{\s*\w+\s*:")


def recognise(path: str | os.PathLike[str]) -> str:
    """The name of a file's format."""
    return reader_for(read_content(path)).format


def reader_for(content: Content) -> type[Reader]:
    """The format that a file resembles most."""
    if isinstance(content.document, dict) and (
        content.document.get("format") == "heprefprior-result"
    ):
        raise InputError(
            f"{content.name} is a result file of heprefprior, not an input. Open it with "
            "heprefprior.read_result in Python"
        )
    resemblances = {reader: reader.resemblance(content) for reader in FORMATS}
    best = max(resemblances, key=resemblances.__getitem__)
    if not resemblances[best]:
        empty = content.document is None and not content.text.strip()
        raise InputError(
            f"{content.name} is {'empty' if empty else 'of an unknown format'}. These are read: "
            + ", ".join(dict.fromkeys(reader.description for reader in FORMATS))
        )
    return best


def read_content(path: str | os.PathLike[str]) -> Content:
    name = os.fspath(path)
    start = (unpacked(name) or b"")[: len(_ROOT_START)]
    with suppress(OSError, ValueError):  # reading it as text will say what is wrong
        if not start and Path(name).is_file():
            with Path(name).open("rb") as stream:
                start = stream.read(len(_ROOT_START))
    if is_url(path) or start == _ROOT_START:
        return Content(name)
    text, record = read_text(path)
    plain = Content(name, text, record)
    braced = text.lstrip()[:1] in ("{", "[") and not _UNQUOTED_KEY.match(text.lstrip())
    if braced or _WORKSPACE_KEY.search(text):
        try:
            return Content(name, "", record, parse_json(text, name))
        except InputError:
            # A card's title may start with anything.
            if all(reader.resemblance(plain) < Resemblance.CERTAIN for reader in FORMATS):
                raise
    return plain
