"""ROOT files, local or remote, with errors that name the file and the cause."""

import glob
import hashlib
import io
import os
import re
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from heprefprior._checks import closest, file_access
from heprefprior._files import InputFile
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.readers.io.archives import archive_of, members, unpacked

ANSWER_SECONDS = 26.0
"""With the start of the program, a silent server takes less than the documented 30 s."""

ROOT_MAGIC = b"root"
_WEB = re.compile(r"(?:^|::)(https?)://")
MAX_HASHED_BYTES = 16 * 2**20
"""A larger file, like a remote one, is not read in full for the sake of its checksum."""
MAX_FILES = 100_000

RNTUPLE = "ROOT::RNTuple"
TREE_CLASSES = {"TTree": "TTree", "TNtuple": "TTree", "TNtupleD": "TTree", RNTUPLE: "RNTuple"}
"""ROOT's classes that hold events, and what each is a kind of."""

FIT_OUTPUT = (
    "the output of Combine's FitDiagnostics. Its shapes are divided by the bin width, and their "
    "errors are not Monte Carlo errors but include all systematics. Give the datacard that was "
    "fitted as the input"
)

_FIT_DIAGNOSTICS_KEYS = (
    "shapes_prefit",
    "shapes_fit_b",
    "shapes_fit_s",
    "tree_fit_sb",
    "tree_fit_b",
)
_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
_CYCLE = re.compile(r";\d+$")


def storage_options(url: str) -> dict[str, Any]:
    """For fsspec, so that a web server cannot stall a read. A long download may go on."""
    # fsspec asks twice for the size of a file before it gives up.
    return {web: _web_options(ANSWER_SECONDS / 2) for web in _WEB.findall(url)}


def _web_options(seconds: float) -> dict[str, Any]:
    from aiohttp import ClientTimeout

    timeout = ClientTimeout(total=None, connect=None, sock_connect=seconds, sock_read=seconds)
    return {"client_kwargs": {"timeout": timeout}}


def root_source(url: str) -> str | io.BytesIO:
    """The URL; or the whole file, from a web server that cannot send a part of one."""
    if not _WEB.match(url):
        check_answers(url)
        return url
    import fsspec

    system = fsspec.filesystem("http", **_web_options(ANSWER_SECONDS))
    start = system.cat_file(url, start=0, end=len(ROOT_MAGIC))
    if not start.startswith(ROOT_MAGIC):
        raise InputError(f"{url} is not a ROOT file")
    return url if len(start) == len(ROOT_MAGIC) else io.BytesIO(start)


def check_answers(url: str) -> None:
    """Raise `TimeoutError` if the server is silent, whatever the protocol and its library."""
    import fsspec

    def ask() -> None:
        with suppress(Exception):  # a refusal is an answer, which the real request will report
            system, path = fsspec.core.url_to_fs(url)
            system.info(path.partition("*")[0])

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(ANSWER_SECONDS)
    if asking.is_alive():
        raise TimeoutError


def is_url(name: str | os.PathLike[str]) -> bool:
    return isinstance(name, str) and _URL.match(name) is not None


def has_wildcard(pattern: str) -> bool:
    return any(character in pattern for character in "*?[")


def as_part_of(pattern: str, name: str) -> str:
    """A name as it must be written into a pattern to stand for itself."""
    return glob.escape(name) if has_wildcard(pattern) else name


def find_files(pattern: str | os.PathLike[str], folder: Path) -> list[str]:
    """The absolute paths or URLs that a name or a glob stands for, relative to `folder`."""
    text = os.fspath(pattern)
    if is_url(pattern):
        return _find_remote(text)
    try:
        path = folder.absolute() / Path(text).expanduser()
        if not has_wildcard(text) or path.exists():
            return [str(path)]
        relative = str(Path(text).expanduser())
        # Unlike pathlib's, this glob takes absolute patterns and leaves hidden files alone.
        found = glob.glob(relative, root_dir=folder, recursive=True)  # noqa: PTH207
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot look for {text!r}: {error}") from error
    found = found or _find_packed(path)
    if not found:
        raise InputError(f"no file matches {path}")
    if len(found) > MAX_FILES:
        raise InputError(f"{path} matches {len(found):,} files; the limit is {MAX_FILES:,}")
    return sorted(str(folder.absolute() / name) for name in found)


def _find_packed(pattern: Path) -> list[str]:
    folder = next(parent for parent in pattern.parents if not has_wildcard(str(parent)))
    return [name for name in members(folder) if Path(name).match(str(pattern))]


def _find_remote(url: str) -> list[str]:
    if "*" not in url.partition("?")[0] or "::" in url:
        return [url]
    import fsspec

    with reading(url):
        check_answers(url)
        system, path = fsspec.core.url_to_fs(url, **storage_options(url))
        found = sorted(system.glob(path))
    if not found:
        raise InputError(f"no file matches {url}")
    prefix = url.removesuffix(path) if url.endswith(path) else ""
    return [prefix + name if prefix else system.unstrip_protocol(name) for name in found]


def identity(name: str) -> Hashable:
    """What is equal for all names of one file."""
    with suppress(OSError, ValueError):
        status = Path(name).stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return name if is_url(name) else os.path.normpath(name)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn a failure to read into an error that names `what`.

    Damage shows in uproot, its decompressors and its transports as almost any exception.
    """
    try:
        yield
    except HepRefPriorError:
        raise
    except ImportError as error:
        over_http = re.search("https?://", what)
        hint = '. Install it with: pip install "heprefprior[http]"' if over_http else ""
        raise InputError(f"cannot read {what}: a package is missing ({error}){hint}") from error
    except Exception as error:
        cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
        # Before 5.7.8, uproot takes the error of a late request for its bytes, and trips over it.
        if isinstance(cause or error, TimeoutError) or "TimeoutError' object" in str(error):
            raise InputError(f"cannot read {what}: the server does not answer") from error
        text = " ".join(str(cause or error).split())[:300]
        raise InputError(
            f"cannot read {what}, which is damaged or out of reach "
            f"({type(cause or error).__name__}: {text})"
        ) from error


def check_local(path: Path) -> int:
    """The size of a file, after checking that it can be read and starts as a ROOT file does."""
    with file_access(f"cannot read {path}"):
        try:
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise InputError(f"{path} is not a regular file")
            content = unpacked(path)
            with path.open("rb") if content is None else io.BytesIO(content) as stream:
                start, size = stream.read(len(ROOT_MAGIC)), stream.seek(0, os.SEEK_END)
        except FileNotFoundError:
            if ".root:" in path.name:
                raise InputError(
                    f"{path} does not exist. Name the file alone, and its tree or histogram apart"
                ) from None
            others = [other.name for other in path.parent.glob("*.root")]
            hint = f". {closest(path.name, others)}" if others else ""
            raise InputError(f"{path} does not exist{hint}") from None
    if start != ROOT_MAGIC:
        raise InputError(f"{path} is not a ROOT file{'' if size else ': it is empty'}")
    return size


class RootFile:
    """An open ROOT file, to be used as a context manager."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        import uproot

        self._remote = is_url(path)
        self.name = os.fspath(path) if self._remote else str(Path(path).absolute())
        self._archive = None if self._remote else archive_of(self.name)
        self._unpacked = unpacked(self.name) if self._archive else None
        size = None if self._remote else check_local(Path(self.name))
        # Plain reads are faster than fsspec's, take no character of a path for syntax and, unlike
        # a memory map, leave nothing of a large file in memory.
        local = {"handler": uproot.MultithreadedFileSource, "use_threads": False}
        with reading(self.name):
            if self._remote:
                source, options = root_source(self.name), storage_options(self.name)
            elif self._unpacked is not None:
                source, options = io.BytesIO(self._unpacked), {}
            else:
                source, options = self.name, local
            self._file = uproot.ReadOnlyFile(source, array_cache=None, object_cache=None, **options)
            try:
                size = size or self._file.source.num_bytes
                if size is not None and size < self._file.fEND:
                    raise InputError(
                        f"{self.name} is truncated: it has {size:,} of {self._file.fEND:,} bytes"
                    )
                self.size = int(self._file.fEND)
                self._top = self._file.root_directory
                self._directories = {"": self._top}
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        with suppress(Exception):  # nothing was written, and a lost connection fails here too
            self._file.close()

    @cached_property
    def record(self) -> InputFile:
        """The name and the checksum: of all bytes, or of the UUID, the size and the key list."""
        with reading(self.name):
            if self._unpacked is not None:
                return InputFile(self.name, f"sha256:{hashlib.sha256(self._unpacked).hexdigest()}")
            if not self._remote and self.size <= MAX_HASHED_BYTES:
                with Path(self.name).open("rb") as stream:
                    digest = hashlib.file_digest(stream, "sha256").hexdigest()
                return InputFile(self.name, f"sha256:{digest}")
            keys = map(self._top.key, self._top.keys(recursive=False))
            index = [(key.fName, key.fCycle, key.fSeekKey, key.fNbytes) for key in keys]
            summary = repr((self._file.hex_uuid, self._file.fEND, index)).encode()
        return InputFile(self.name, f"root-index:{hashlib.sha256(summary).hexdigest()}")

    @cached_property
    def classes(self) -> dict[str, str]:
        """The class of the newest cycle of every object, by its path; directories left out."""
        newest: dict[str, tuple[int, str]] = {}
        with reading(self.name):
            for key, kind in self._top.iterclassnames(cycle=True):
                name, _, cycle = key.rpartition(";")
                if not kind.startswith("TDirectory"):
                    newest[name] = max(newest.get(name, (-1, "")), (int(cycle), kind))
        return {name: kind for name, (_, kind) in newest.items()}

    @property
    def is_fit_output(self) -> bool:
        """Whether Combine's FitDiagnostics wrote it."""
        return any(key.partition("/")[0] in _FIT_DIAGNOSTICS_KEYS for key in self.classes)

    def __contains__(self, key: str) -> bool:
        return _CYCLE.sub("", key).strip("/") in self.classes

    def _directory(self, path: str) -> Any:
        """Each is kept, or every look-up would read its list of keys again."""
        if path not in self._directories:
            parent, _, name = path.rpartition("/")
            self._directories[path] = self._directory(parent).key(name).get()
        return self._directories[path]

    def get(self, key: str) -> tuple[Any, str]:
        """The uproot object at a path, which may end in a cycle; and its path with its cycle."""
        name = _CYCLE.sub("", key).strip("/")
        if key not in self:
            raise InputError(f"{self.name} has no object {key!r}. {closest(name, self.classes)}")
        with reading(f"{key!r} in {self.name}"):
            try:
                folder, _, last = key.strip("/").rpartition("/")
                found = self._directory(folder).key(last)
            except KeyError:
                found = None
            wanted = _CYCLE.search(key)
            if found is None or (wanted and int(wanted[0][1:]) != found.fCycle):
                cycles = [k for k in self._top.iterkeys() if _CYCLE.sub("", k) == name]
                raise InputError(f"{self.name} has no cycle {key!r}. {closest(key, cycles)}")
            return found.get(), f"{name};{found.fCycle}"
