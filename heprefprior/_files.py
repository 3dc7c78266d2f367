"""Records of input files, and output that is never half written or put over an input."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from heprefprior.errors import HepRefPriorError, InputError


@dataclass(frozen=True)
class InputFile:
    """A file that a model was read from."""

    name: str
    """Its absolute path, or its URL."""
    checksum: str
    """The algorithm and the digest, as in "sha256:9f86..."."""


def refuse_input(path: Path, inputs: Iterable[InputFile]) -> None:
    """Raise an error if `path` is one of the inputs, under whatever name."""
    for source in inputs:
        for file in (Path(source.name), *Path(source.name).parents):  # an archive is like a folder
            with suppress(OSError):  # one of the two does not exist, or is remote
                if path.samefile(file) and file.is_file():
                    raise InputError(f"{path} is an input of this result; write to another path")


@contextmanager
def atomic_path(
    path: str | os.PathLike[str], *, inputs: Iterable[InputFile] = ()
) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` once it is complete."""
    target = Path(path)
    refuse_input(target, inputs)
    temporary = target.parent / f".{secrets.token_hex(6)}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:  # a full disk may show only when data are flushed
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise HepRefPriorError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
