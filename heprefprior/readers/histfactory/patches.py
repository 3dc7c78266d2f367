"""JSON patches and patch sets, which add a signal to a background-only workspace."""

import copy
import hashlib
import json
import os
from collections import Counter
from dataclasses import dataclass, replace

import jsonpatch
import jsonpointer

from heprefprior._checks import closest, listed, located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.histfactory.schema import Json, check_patch, check_patch_set, parse_json
from heprefprior.readers.io.text import read_text

MAX_COPIED_CHARACTERS = 2**23
"""What the `copy` operations of a patch may add. Each of them can double the workspace."""

_SHOWN_CHARACTERS = 100


class _Text(str):
    """Unlike a string that stands in a patch set where a patch should be, it is to be parsed."""


@dataclass(frozen=True)
class Patch:
    content: Json
    """The operations, or the text of a file of them."""
    name: str | None = None
    values: tuple[float | str, ...] = ()
    """The coordinates of this signal hypothesis, one per label of its patch set."""

    @property
    def operations(self) -> Json:
        """Text is parsed only when it is needed, since a scan may hold thousands of files."""
        if isinstance(self.content, _Text):
            return parse_json(self.content, "the patch")
        return self.content


@dataclass(frozen=True)
class PatchFile:
    """A patch set, or a lone patch, which is like a set of one that has no labels."""

    record: InputFile
    patches: tuple[Patch, ...]
    labels: tuple[str, ...] = ()
    digests: tuple[tuple[str, str], ...] = ()

    def select(self, name: str | None) -> Patch:
        """The patch of this name; without a name, the only one."""
        by_name = {patch.name: patch for patch in self.patches if patch.name is not None}
        if name is None and len(self.patches) == 1:
            return self.patches[0]
        if name is None:
            raise InputError(
                f"{self.record.name} holds {len(by_name)} patches. Choose one with patch_name "
                f"(--patch-name), or scan them all. There are: {listed(list(by_name))}"
            )
        if name not in by_name:
            raise InputError(f"{self.record.name} has no patch {name!r}. {closest(name, by_name)}")
        return by_name[name]

    def only(self, name: str) -> "PatchFile":
        """The same file with none but this patch."""
        return replace(self, patches=(self.select(name),))

    def verify(self, workspace: Json, notes: Notes) -> None:
        """Warn if the patch set says that it was made for another workspace."""
        if not self.digests:
            return
        # This is the canonical form that pyhf takes digests of.
        text = json.dumps(workspace, sort_keys=True, ensure_ascii=False)
        content = text.encode(errors="surrogatepass")
        for algorithm, digest in self.digests:
            if hashlib.new(algorithm, content, usedforsecurity=False).hexdigest() != digest.lower():
                notes.add(
                    "patch-digest",
                    "A patch set whose digest is not that of this workspace",
                    self.record.name,
                    "It is applied all the same; check that the two files belong together",
                )


def read_patches(path: str | os.PathLike[str]) -> PatchFile:
    text, record = read_text(path)
    if text.lstrip().startswith("["):
        return PatchFile(record, (Patch(_Text(text)),))
    return patch_file(parse_json(text, str(path)), record)


def patch_file(document: Json, record: InputFile) -> PatchFile:
    """The patch or the patch set in a parsed file."""
    with located(record.name):
        if isinstance(document, list):
            return PatchFile(record, (Patch(document),))
        if isinstance(document, dict) and "channels" in document:
            raise InputError("this is a workspace, not a patch or a patch set")
        check_patch_set(document)
        patches = tuple(
            Patch(entry["patch"], entry["metadata"]["name"], tuple(entry["metadata"]["values"]))
            for entry in document["patches"]
        )
        name, times = Counter(patch.name for patch in patches).most_common(1)[0]
        if times > 1:
            raise InputError(f"{times} patches are named {name!r}")
    metadata = document["metadata"]
    return PatchFile(record, patches, tuple(metadata["labels"]), tuple(metadata["digests"].items()))


def apply_patch(workspace: Json, operations: Json) -> Json:
    """The patched workspace. The one that is passed in is used up."""
    check_patch(operations)
    copied = 0
    for number, operation in enumerate(operations, 1):
        try:
            if operation["op"] == "copy":
                copied += len(json.dumps(jsonpointer.resolve_pointer(workspace, operation["from"])))
            if copied <= MAX_COPIED_CHARACTERS:
                # A later operation may change, in the workspace, the value that this one adds.
                step = [copy.deepcopy(operation)]
                workspace = jsonpatch.apply_patch(workspace, step, in_place=True)
        except (
            jsonpatch.JsonPatchException,
            jsonpointer.JsonPointerException,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise InputError(
                f"operation {number} ({operation['op']} {operation['path']}) does not fit the "
                f"workspace: {str(error)[:_SHOWN_CHARACTERS]}"
            ) from None
        if copied > MAX_COPIED_CHARACTERS:
            raise InputError(f"the patch copies more than {MAX_COPIED_CHARACTERS >> 20} MiB")
    return workspace
