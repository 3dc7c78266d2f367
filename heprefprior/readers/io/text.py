"""The one place where the bytes of a text input become text."""

import codecs
import hashlib
import os
from pathlib import Path

from heprefprior._files import InputFile
from heprefprior.errors import InputError
from heprefprior.readers.io.archives import unpacked
from heprefprior.readers.io.in_memory import InMemory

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
    try:
        with file.open("rb") as stream:
            _check_size(os.fstat(stream.fileno()).st_size, file)
            return stream.read(MAX_TEXT_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {file}: {getattr(error, 'strerror', error)}") from error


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
