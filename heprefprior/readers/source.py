"""An input with the options for reading it, from which models for several signals can be made."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from heprefprior._checks import listed, located
from heprefprior._files import InputFile
from heprefprior._notes import Note, report
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.build import check_expectations, negative_bin_warnings
from heprefprior.model.edits import (
    region_patterns,
    with_bin_priors,
    with_counts_of,
    with_factor_priors,
    with_frozen,
    without_channels,
    without_systematics,
)
from heprefprior.readers.formats import read_content, reader_for
from heprefprior.readers.io.archives import archive_of
from heprefprior.readers.io.text import as_file, is_document, patch_paths
from heprefprior.readers.masses import mass_text
from heprefprior.readers.members import chosen_input, chosen_patch, patch_sets_beside
from heprefprior.readers.options import PathLike, Paths, ReadOptions, several
from heprefprior.readers.reader import Reader

_FOR_ANY_MODEL = (
    "mc_stats",
    "systematics",
    "priors",
    "mask",
    "freeze",
    "blind",
    "control_regions",
    "progress",
)
_FOR_BIN_PRIORS = ("match", "family", "empty_bins")
_LABELLED = re.compile(r"(\w+)=(.+)", re.DOTALL)


def _labelled_paths(paths: Paths) -> list[tuple[str | None, PathLike]]:
    """The files, each with the label that "NAME=file" or a mapping gives it."""
    if is_document(paths):
        return [(None, as_file(paths, "input"))]
    if isinstance(paths, Mapping):
        items: list[tuple[Any, Any]] = [(str(label), path) for label, path in paths.items()]
    else:
        items = [_labelled(path) for path in several(paths)]
    if not items:
        raise InputError("no input file is given")
    for label, path in items:
        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f"{label!r} must name the path of one datacard; got a {type(path).__name__}. "
                "Other inputs are loaded one by one, and joined with combine"
            )
    return items


def _labelled(path: PathLike) -> tuple[str | None, PathLike]:
    found = _LABELLED.fullmatch(path) if isinstance(path, str) else None
    return (found[1], found[2]) if found and not os.path.lexists(path) else (None, path)


class Source:
    """The files of one input, their format's reader, and the edits that any model can have."""

    def __init__(self, paths: Paths, options: ReadOptions) -> None:
        """A `$MASS` in a path stands for `options.mass` here."""
        self.options = options
        self._paths = _labelled_paths(paths)
        self._mass_in_path = any("$MASS" in os.fspath(path) for _, path in self._paths)
        self._archives: list[object] = []
        self.reader = self._with_patches(self._read(options.mass))
        self.options = self.reader.options
        self.content = self.reader.content
        self.format = self.reader.format

    def _read(self, mass: str | float | None) -> Reader:
        if self._mass_in_path and mass is None:
            raise InputError("the path depends on $MASS; give it as mass (--mass)")
        contents = []
        for label, path in self._paths:
            if self._mass_in_path:
                path = os.fspath(path).replace("$MASS", mass_text(mass))
            self._archives.append(archive_of(path))  # so that it is unpacked only once
            content = read_content(chosen_input(path))
            reader = reader_for(content)
            if not reader.several_files and (label or self._mass_in_path or len(self._paths) > 1):
                raise InputError(
                    f"{content.name} is {reader.description}. Only datacards can be "
                    "combined, named, or chosen by $MASS; a patch is given as patch (--patch)"
                )
            contents.append(replace(content, label=label))
        return reader(contents, self.options, mass_in_path=self._mass_in_path)

    def _with_patches(self, reader: Reader) -> Reader:
        """The reader with the path of each patch, and with those that its archive has for it."""
        given, name = self.options.patch, reader.content.name
        if "patch" not in reader.takes:
            return reader
        if given is not None:
            paths = patch_paths(given)
        elif patch_sets_beside(name) and (self.options.patch_name or not _has_signal(reader)):
            paths = [Path(name).absolute().parent]
        else:
            return reader
        self._archives += map(archive_of, paths)
        options = replace(self.options, patch=[chosen_patch(path, name) for path in paths])
        return type(reader)(reader.contents, options)

    def __getstate__(self) -> dict[str, Any]:
        """A copy, as for a worker, leaves the unpacked archives behind."""
        return vars(self) | {"_archives": []}

    def check_options(self) -> None:
        """Raise an error if this is no input of a model, or an option does not apply to it."""
        name, kind = self.content.name, self.reader.description
        if refusal := self.reader.refusal():
            raise InputError(f"{name} is {kind}{refusal}")
        for option in self.options.given():
            if option in self.reader.takes or option in _FOR_ANY_MODEL:
                continue
            if option not in _FOR_BIN_PRIORS:
                raise InputError(f"{option} does not apply to {name}, which is {kind}")
            if self.options.mc_stats != "gamma":
                raise InputError(
                    f"{option} applies to {kind} only with mc_stats='gamma' (--mc-stats gamma)"
                )

    @property
    def records(self) -> tuple[InputFile, ...]:
        """Of the files that were named, without those that they point to."""
        return tuple(c.record for c in self.reader.contents if c.record is not None)

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        """The model for one hypothesis, by default the options'. It may lack a signal."""
        self.check_options()
        options = self.options
        reader = self._read(mass) if self._mass_in_path and mass else self.reader
        model = reader.model(mass=mass, patch_name=patch_name)
        if options.blind and (regions := region_patterns(options.control_regions)):
            model = with_counts_of(model, regions)
        if options.priors:
            model = with_factor_priors(model, options.priors)
        if options.freeze is not None:
            model = with_frozen(model, options.freeze)
        if options.mask is not None:
            model = without_channels(model, options.mask)
        if not options.systematics:
            model = without_systematics(model)
        if reader.has_bin_priors:
            return model
        if options.mc_stats == "gamma":
            return _with_gamma_priors(model, options)
        return replace(model, warnings=(*model.warnings, *negative_bin_warnings(model)))

    def check_signal(self, model: Model) -> None:
        """Raise an error unless a posterior can be asked of the model, as strictly as it says."""
        with located(", ".join(content.name for content in self.reader.contents)):
            if not any(channel.with_role("signal") for channel in model.channels):
                cause = self.reader.missing_signal(model)
                if self.options.mask:
                    cause = "none of the channels that mask (--mask) leaves has one"
                raise InputError(f"there is no signal: {cause}")
            used = {name for c in model.channels for s in c.samples for name in s.scaling}
            if used and (idle := [p.name for p in model.parameters if p.name not in used]):
                raise InputError(
                    f"mask (--mask) leaves no signal that scales with {listed(idle)}. Name it in "
                    "freeze (--freeze) too"
                )
            check_expectations(model)
            if model.warnings and self.reader.strict:
                report(model.warnings, strict=True)


def _has_signal(reader: Reader) -> bool:
    try:
        return any(channel.with_role("signal") for channel in reader.model().channels)
    except InputError:  # a patch may yet mend it
        return False


def _with_gamma_priors(model: Model, options: ReadOptions) -> Model:
    model = with_bin_priors(
        model,
        match=options.match or "mean",
        family=options.family or "gamma",
        empty_bins=options.empty_bins,
    )
    if any(sample.variances.any() for channel in model.channels for sample in channel.samples):
        return model
    remark = Note(
        "no-mc-errors",
        "The input has no Monte Carlo errors to make gamma priors of",
        treatment="Its yields are exact",
    )
    return replace(model, warnings=(*model.warnings, remark))
