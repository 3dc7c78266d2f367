"""Which files of an archive are meant, where the user has not said."""

import os
import re
from pathlib import Path

from heprefprior._checks import first_few
from heprefprior.errors import InputError
from heprefprior.readers.formats import read_content, reader_for
from heprefprior.readers.io.archives import archive_of, is_file, members, unpacked
from heprefprior.readers.io.text import InMemory
from heprefprior.readers.options import PathLike, ReadOptions
from heprefprior.readers.reader import Resemblance

_MEMBERS_SHOWN = 20
# Patches are most of an archive's bytes, so they are told without being parsed.
_PATCH = re.compile(rb'\W{0,99}\[\s*\{\s*"(op|path|value|from)"')
_PATCH_SET = re.compile(rb'"patches"\s*:\s*\[')
_OBJECT = re.compile(rb'\W{0,99}\{\s*"')


def chosen_input(path: PathLike) -> PathLike:
    """The only input in an archive, or in a folder of one. Any other path stays as it is."""
    files = members(path)
    if not files:
        return path
    found = list(filter(_is_input, files)) or list(filter(_is_patch_set, files))
    return _only(found or files, path, "inputs" if found else "files", "as the input")


def chosen_patch(path: PathLike, workspace: str) -> PathLike:
    """The file that `patch` means: it may be an archive, or lie beside the workspace in one."""
    if isinstance(path, InMemory):
        return path
    folder = Path(workspace).parent
    if archive_of(folder) and is_file(folder / path):
        if is_file(path) and not Path(path).is_absolute():
            raise InputError(
                f"{path} is both in the working directory and in {folder}. Give the whole path "
                "of the one that you mean"
            )
        path = folder / path
    files = members(path)
    if not files:
        return path
    found = list(filter(_is_patch_set, files)) or list(filter(_is_patch, files))
    beside = [file for file in found if Path(file).absolute().parent == folder.absolute()]
    return _only(beside or found or files, path, "patches" if found else "files", "as patch")


def patch_sets_beside(workspace: str) -> list[str]:
    """Those in the same folder of an archive."""
    folder = Path(workspace).parent
    return [file for file in members(folder) if Path(file).parent == folder and _is_patch_set(file)]


def _only(files: list[str], folder: PathLike, kind: str, role: str) -> str:
    if len(files) == 1:
        return files[0]
    head = f"{os.fspath(folder)} holds {len(files)} {kind}. Give the path of one {role}:"
    raise InputError(f"{head}\n  " + first_few(files, _MEMBERS_SHOWN, "\n  ", last="\n  "))


def _is_patch(file: str) -> bool:
    return bool(_PATCH.match(unpacked(file) or b""))


def _is_patch_set(file: str) -> bool:
    content = unpacked(file) or b""
    return bool(_OBJECT.match(content) and _PATCH_SET.search(content))


def _is_input(file: str) -> bool:
    """Whether a file describes a model, and is not a part of one or a text about it."""
    if _is_patch(file) or _is_patch_set(file) or file.lower().endswith((".md", ".rst")):
        return False
    try:
        content = read_content(file)
    except InputError:  # broken JSON may be the very workspace that is meant
        return bool(_OBJECT.match(unpacked(file) or b""))
    try:
        reader = reader_for(content)
    except InputError:
        return False
    if content.text.lstrip().startswith("<") and "<Combination" not in content.text:
        return False
    if content.text and reader.resemblance(content) < Resemblance.CLEAR:
        return False
    return not reader([content], ReadOptions()).refusal()
