"""Finished points on disk. Each is an ordinary result file, named after all that it depends on."""

import hashlib
import io
import os
import pickle
import tempfile
from pathlib import Path

from heprefprior._checks import file_access
from heprefprior._version import __version__
from heprefprior.errors import InputError
from heprefprior.results.scan import Scan
from heprefprior.writers.files import read_result
from heprefprior.writers.schema import safe_names

_PICKLE_PROTOCOL = 4
_DIGEST_CHARACTERS = 32


def checkpoint_folder(checkpoints: object) -> Path:
    """The folder, after making sure that the first finished point will not be lost."""
    if not isinstance(checkpoints, str | os.PathLike):
        raise InputError(f"checkpoints must be the path of a folder; got {checkpoints!r}")
    folder = Path(checkpoints)
    with file_access(f"cannot keep checkpoints in {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return folder


def checkpoint_path(folder: Path, name: str, task: object) -> Path:
    """Where the result of `task` is kept. Any change to the task leads to another path."""
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream, _PICKLE_PROTOCOL)
    pickler.fast = True  # equal values give equal bytes, whether or not they are one object
    try:
        pickler.dump((__version__, task))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"checkpoints need a sampler that can be pickled ({error}); give it by its name"
        ) from error
    digest = hashlib.sha256(stream.getvalue()).hexdigest()[:_DIGEST_CHARACTERS]
    return folder / f"{safe_names([name])[0]}-{digest}.json"


def restored(path: Path) -> Scan | None:
    """The scan of one point that is kept there; None if there is none, or it is damaged."""
    try:
        found = read_result(path)
    except InputError:
        return None
    return found if isinstance(found, Scan) and len(found.points) == 1 else None
