"""Workspaces, patches and analyses that are Python objects, read as their JSON would be."""

import json
import os
from collections.abc import Mapping
from typing import Any

from heprefprior.errors import InputError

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
