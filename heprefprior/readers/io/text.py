"""The one place where the bytes of a text input become text.

A workspace, a patch or an analysis that is a Python object is read as its JSON would be.
"""

import codecs
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from heprefprior._checks import file_access
from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.readers.io.archives import unpacked

MAX_TEXT_BYTES = 512 * 2**20
"""Above the largest published patch sets, and below what would exhaust memory when parsed."""

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFFED_BYTES = 4096
_DOCUMENT_KEYS = ("channels", "samples", "distributions", "patches")


class InMemory(str):
    """A name for messages, which stands in for a path and carries the file's content with it."""

    content: bytes


def is_document(given: object) -> bool:
    """Whether this is an input itself, and not a mapping from labels to the paths of cards."""
    return isinstance(given, Mapping) and any(
        not isinstance(given.get(key, ""), str | os.PathLike) for key in _DOCUMENT_KEYS
    )


def as_file(document: object, what: str) -> InMemory:
    """A copy of the document as it is now, so that the caller's is never changed."""
    name = InMemory(f"<{what} in memory>")
    try:
        name.content = json.dumps(document, default=_plain, ensure_ascii=False).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{name} must hold only what a file can: {error}") from None
    return name


def patch_paths(given: Any) -> list[Any]:
    """One path for each patch or patch set. A list of operations is one patch."""
    is_list = isinstance(given, list | tuple)
    operations = is_list and any(isinstance(item, Mapping) and "op" in item for item in given)
    patches = given if is_list and not operations else [given]
    return [
        patch if isinstance(patch, str | os.PathLike) else as_file(patch, f"patch {number}")
        for number, patch in enumerate(patches, 1)
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # numpy's arrays and numbers
        return value.tolist()
    if hasattr(value, "patches"):  # pyhf.PatchSet
        patches = [{"metadata": patch.metadata, "patch": patch} for patch in value.patches]
        return {"metadata": value.metadata, "patches": patches, "version": value.version}
    if hasattr(value, "patch"):  # jsonpatch.JsonPatch, which pyhf's patches are too
        return value.patch
    hint = ". Histograms in memory are read by from_hists" if hasattr(value, "axes") else ""
    raise TypeError(f"it has a {type(value).__name__}{hint}")


def read_text(path: str | os.PathLike[str]) -> tuple[str, InputFile]:
    """The text of a file, with "\\n" line ends and no byte-order mark, and its record."""
    file = Path(path)
    raw = path.content if isinstance(path, InMemory) else unpacked(file)
    if raw is None:
        raw = _read_bytes(file)
    _check_size(len(raw), file)
    name = str(path if isinstance(path, InMemory) else file.absolute())
    record = InputFile(name, f"sha256:{hashlib.sha256(raw).hexdigest()}")
    return _decode(raw, file).replace("\r\n", "\n").replace("\r", "\n"), record


def _read_bytes(file: Path) -> bytes:
    with file_access(f"cannot read {file}"), file.open("rb") as stream:
        _check_size(os.fstat(stream.fileno()).st_size, file)
        return stream.read(MAX_TEXT_BYTES + 1)


def _check_size(size: int, file: Path) -> None:
    if size > MAX_TEXT_BYTES:
        raise InputError(f"{file} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for text")


def _decode(raw: bytes, file: Path) -> str:
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{file} starts as {encoding} text but is not: {error}") from None
        # Line by line, so that one Latin-1 comment does not garble a UTF-8 name elsewhere.
        text = "".join(map(_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    if "\0" in text:
        raise InputError(f"{file} is not a text file: it holds NUL bytes")
    return text


def _line(raw: bytes) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII UTF-16 shows as a NUL in every other byte.
    start = raw[:_SNIFFED_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
