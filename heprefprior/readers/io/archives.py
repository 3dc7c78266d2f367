"""Compressed files and archives, unpacked in memory.

An archive is like a folder, so that "likelihoods.tar.gz/RegionA/BkgOnly.json" is the path of a
file, and what that file names is found beside it. A compressed file stands for its content.
"""

import bz2
import gzip
import io
import lzma
import os
import posixpath
import re
import tarfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import IO, Any

from heprefprior._checks import closest
from heprefprior.errors import InputError

MAX_UNPACKED_BYTES = 2**30
"""Of one archive with those inside it. Published likelihoods take a few hundred MiB at most."""
MAX_MEMBERS = 20_000
MAX_NESTING = 4

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh[1-9]1AY&SY": bz2.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_TAR = re.compile(rb".{257}ustar[\0 ]", re.DOTALL)
_CHUNK_BYTES = 2**22
_DAMAGE = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError, LookupError),
    *(zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
)


class Archive:
    """The files in an archive, by their paths in it. A compressed file has one, named ""."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: dict[str, bytes] = {}
        self._bytes = self._members = 0
        try:
            with path.open("rb") as stream:
                self._unpack(stream, "", 0)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"cannot unpack {path}, which is damaged, incomplete or encrypted ({error})"
            ) from None

    def _unpack(self, stream: IO[bytes], name: str, depth: int) -> None:
        if depth > MAX_NESTING:
            raise InputError(f"{self.path} has archives nested more than {MAX_NESTING} deep")
        start = _start(stream)
        if start.startswith(_ZIP):
            self._unzip(stream, name, depth)
            return
        if decompress := _compression(start):
            stream = decompress(stream)
        if _TAR.match(_start(stream)):
            self._untar(stream, name, depth)
            self._read(stream)  # the checksum comes last
        else:
            self._add(name, self._read(stream), depth)

    def _unzip(self, stream: IO[bytes], folder: str, depth: int) -> None:
        with zipfile.ZipFile(stream) as archive:
            self._check_size(sum(member.file_size for member in archive.infolist()))
            for member in archive.infolist():
                name = self._member_name(folder, member.filename.replace("\\", "/"))
                if not member.is_dir():
                    with archive.open(member) as content:
                        self._add(name, self._read(content), depth)

    def _untar(self, stream: IO[bytes], folder: str, depth: int) -> None:
        links = {}
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            for member in archive:
                name = self._member_name(folder, member.name)
                self._check_size(member.size)
                if member.issym() or member.islnk():
                    base = posixpath.dirname(name) if member.issym() else folder
                    links[name] = posixpath.normpath(posixpath.join(base, member.linkname))
                elif content := archive.extractfile(member):
                    self._add(name, self._read(content), depth)
        self.files |= {name: self.files[to] for name, to in links.items() if to in self.files}

    def _member_name(self, folder: str, name: str) -> str:
        self._members += 1
        if self._members > MAX_MEMBERS:
            raise InputError(f"{self.path} has more members than the limit of {MAX_MEMBERS:,}")
        return posixpath.normpath(posixpath.join(folder, name.lstrip("/")))

    def _add(self, name: str, content: bytes, depth: int) -> None:
        if _is_packed(content):
            self._unpack(io.BytesIO(content), name, depth + 1)
        elif not posixpath.basename(name).startswith("._"):  # macOS keeps attributes in these
            self.files[name] = content

    def _read(self, stream: IO[bytes]) -> bytes:
        content = io.BytesIO()
        while chunk := stream.read(_CHUNK_BYTES):
            self._check_size(len(chunk))
            self._bytes += content.write(chunk)
        return content.getvalue()

    def _check_size(self, more: int) -> None:
        if self._bytes + more > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{self.path} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20:,} MiB. "
                "Unpack the files that you need, and name those"
            )


def _start(stream: IO[bytes]) -> bytes:
    start = stream.read(tarfile.BLOCKSIZE)
    stream.seek(0)
    return start


def _compression(start: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((found for mark, found in _COMPRESSIONS.items() if re.match(mark, start)), None)


def _is_packed(start: bytes) -> bool:
    return bool(start.startswith(_ZIP) or _compression(start) or _TAR.match(start))


_UNPACKED: weakref.WeakValueDictionary[Hashable, Archive] = weakref.WeakValueDictionary()


def archive_of(path: str | os.PathLike[str]) -> Archive | None:
    """The archive that a path names or leads into. It is not read again while it is held."""
    try:
        whole = Path(path).absolute()
        file = next(part for part in (whole, *whole.parents) if part.exists())
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            if not _is_packed(_start(stream)):
                return None
        status = file.stat()
    except (OSError, ValueError):  # whoever reads it as an ordinary file will say what is wrong
        return None
    key = (file, status.st_ino, status.st_size, status.st_mtime_ns)
    archive = _UNPACKED[key] = _UNPACKED.get(key) or Archive(file)
    return archive


def _inside(archive: Archive, path: str | os.PathLike[str]) -> str:
    name = posixpath.normpath(Path(path).absolute().relative_to(archive.path).as_posix())
    return "" if name == "." else name


def is_file(path: str | os.PathLike[str]) -> bool:
    """Like `os.path.isfile`, and also true of a file in an archive."""
    if os.path.isfile(path):  # noqa: PTH113 (unlike pathlib's, it takes any text for a name)
        return True
    archive = archive_of(path)
    return archive is not None and _inside(archive, path) in archive.files


def members(path: str | os.PathLike[str]) -> list[str]:
    """The paths of all files under `path`, if it is an archive or a folder in one."""
    archive = archive_of(path)
    if archive is None or (folder := _inside(archive, path)) in archive.files:
        return []
    prefix = f"{folder}/" if folder else ""
    names = sorted(name.removeprefix(prefix) for name in archive.files if name.startswith(prefix))
    return [str(Path(path, name)) for name in names]


def unpacked(path: str | os.PathLike[str]) -> bytes | None:
    """The content of a compressed file or of a file in an archive; None for any other path."""
    archive = archive_of(path)
    if archive is None:
        return None
    name = _inside(archive, path)
    if name in archive.files:
        return archive.files[name]
    if not name:
        raise InputError(
            f"{path} is an archive. Name one of its files, as {path}/NAME. "
            + closest("", archive.files)
        )
    raise InputError(f"{archive.path} has no file {name!r}. {closest(name, archive.files)}")
