"""Finds the public inputs that tests and benchmarks read. docs/public-data.md lists them."""

import os
from pathlib import Path

SETTING = "HEPREFPRIOR_PUBLIC_DATA"
_PROJECT = Path(__file__).parent.parent


class AbsentInput(Exception):
    """A public input is not on this machine, so what needs it is skipped."""


def folder() -> Path:
    """The folder of the public inputs. A relative path starts at the root of the project."""
    named = os.environ.get(SETTING)
    if not named:
        return _PROJECT.parent / "shared" / "data"
    path = _PROJECT / Path(named).expanduser()
    if not path.is_dir():  # skipping would hide a misspelling
        raise NotADirectoryError(f"{SETTING} names {path}, which is not a folder")
    return path


def find(name: str) -> Path:
    """The file or folder with this path inside the folder of the public inputs."""
    path = folder() / name
    if not path.exists():
        raise AbsentInput(f"the public input {name} is absent; see docs/public-data.md")
    return path
