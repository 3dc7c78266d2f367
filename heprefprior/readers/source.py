"""An input with the options for reading it, from which models for several signals can be made."""

import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from heprefprior._checks import choice
from heprefprior._files import InputFile
from heprefprior._notes import Note, Notes, report
from heprefprior._types import Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.build import build_model, check_expectations
from heprefprior.model.central import negative_bin_warnings
from heprefprior.model.edits import with_bin_priors, with_factor_priors, without_systematics
from heprefprior.model.priors import PositivePrior
from heprefprior.readers.datacard.card import is_number
from heprefprior.readers.datacard.model import CardText, datacard_model
from heprefprior.readers.formats import FORMAT_NAMES, Content, Format, read_content
from heprefprior.readers.histfactory.patches import PatchFile, read_patches
from heprefprior.readers.histfactory.workspace import Workspace, workspace_model
from heprefprior.readers.io.located import located

if TYPE_CHECKING:
    from heprefprior.readers.analysis.schema import Analysis

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
McStatistics: TypeAlias = Literal["source", "gamma"]

_FOR_WORKSPACES = ("patch", "patch_name", "measurement", "parameter")
_FOR_ANALYSES = ("flow", "rebin", "bin_range", "executor", "workers", "scheduler")
_APPLICABLE: dict[Format, tuple[str, ...]] = {
    "analysis": ("mass", *_FOR_ANALYSES),
    "datacard": ("mass", "parameter"),
    "workspace": _FOR_WORKSPACES,
    "xml": _FOR_WORKSPACES,
}
_LABELLED = re.compile(r"(\w+)=(.+)", re.DOTALL)


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `load`, which documents them. None is "not given"."""

    patch: PathLike | Sequence[PathLike] | None = None
    patch_name: str | None = None
    measurement: str | None = None
    mass: str | float | None = None
    parameter: Parameter | None = None
    mc_stats: McStatistics = "source"
    systematics: bool = True
    priors: Mapping[str, PositivePrior] | None = None
    match: Match | None = None
    family: Family | None = None
    flow: bool | None = None
    rebin: int | Sequence[float] | None = None
    bin_range: tuple[float | None, float | None] | None = None
    blind: bool = False
    executor: Executor | None = None
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        choice(self.mc_stats, ("source", "gamma"), "mc_stats")
        for name, kind, wanted in (
            ("systematics", bool, "True or False"),
            ("blind", bool, "True or False"),
            ("patch_name", str | None, "a name"),
            ("measurement", str | None, "a name"),
            ("parameter", Parameter | None, "a heprefprior.Parameter"),
            ("priors", Mapping | None, "a mapping from names to priors"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be {wanted}; got {getattr(self, name)!r}")
        if self.priors and not self.systematics:
            raise InputError("priors would have no effect: without systematics, factors are fixed")

    def given(self) -> list[str]:
        """The options that are not at their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return [
            field.name
            for field, value in values
            if not (value is field.default or (isinstance(value, str) and value == field.default))
        ]


def mass_text(mass: object) -> str:
    """A mass as it goes into names. As in Combine, 125.0 is "125"."""
    if isinstance(mass, numbers.Real) and not isinstance(mass, bool) and math.isfinite(mass):
        mass = repr(float(mass))
    if not (isinstance(mass, str) and mass):
        raise InputError(f"mass must be a number or a name; got {mass!r}")
    whole = re.fullmatch(r"(\d+)\.0*", mass)
    return whole[1] if whole else mass


def mass_coordinate(mass: str) -> float | str:
    """The number that a mass stands for, also if it is written as "125p5"; else its text."""
    number = re.sub(r"(?<=\d)p(?=\d)", ".", mass)
    return float(number) if is_number(number) else mass


def _labelled_paths(paths: Paths) -> list[tuple[str | None, PathLike]]:
    """The files, each with the label that "NAME=file" or a mapping gives it."""
    if isinstance(paths, Mapping):
        items: list[tuple[Any, Any]] = [(str(label), path) for label, path in paths.items()]
    else:
        items = [_labelled(path) for path in _several(paths)]
    if not items:
        raise InputError("no input file is given")
    for label, path in items:
        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f"{label!r} must name the path of one datacard; got a {type(path).__name__}. "
                "A workspace in memory must be saved as JSON first"
            )
    return items


def _several(paths: PathLike | Sequence[PathLike]) -> Sequence[PathLike]:
    several: Sequence[Any] = paths if isinstance(paths, list | tuple) else [paths]
    for path in several:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"an input must be the path of a file; got a {type(path).__name__}")
    return several


def _labelled(path: PathLike) -> tuple[str | None, PathLike]:
    found = _LABELLED.fullmatch(path) if isinstance(path, str) else None
    return (found[1], found[2]) if found and not os.path.lexists(path) else (None, path)


class Source:
    """The files of one input. What signal hypotheses have in common is read only once."""

    def __init__(self, paths: Paths, options: ReadOptions) -> None:
        """A `$MASS` in a path stands for `options.mass` here."""
        self.options = options
        self._paths = _labelled_paths(paths)
        self._mass_in_path = any("$MASS" in os.fspath(path) for _, path in self._paths)
        self._contents = self._read(options.mass)
        self.content = self._contents[0]
        self.format = self.content.format

    def _read(self, mass: str | float | None) -> list[Content]:
        if self._mass_in_path and mass is None:
            raise InputError("the path depends on $MASS; give it as mass (--mass)")
        contents = []
        for label, path in self._paths:
            if self._mass_in_path:
                path = os.fspath(path).replace("$MASS", mass_text(mass))
            content = read_content(path)
            if content.format != "datacard" and (
                label or self._mass_in_path or len(self._paths) > 1
            ):
                raise InputError(
                    f"{content.name} is {FORMAT_NAMES[content.format]}. Only datacards can be "
                    "combined, named, or chosen by $MASS; a patch is given as patch (--patch)"
                )
            contents.append(content)
        return contents

    def check_options(self) -> None:
        """Raise an error if this is no input of a model, or an option does not apply to it."""
        name, kind = self.content.name, FORMAT_NAMES[self.format]
        if self.format == "root":
            raise InputError(
                f"{name} is {kind}, which does not say what is signal and what is background. "
                "Name its histograms with read_templates (--data, --signal, --background), or "
                "write an analysis file; inspect lists what it holds"
            )
        if self.format not in _APPLICABLE:
            raise InputError(
                f"{name} is {kind}. Give the background-only workspace as the input, and this "
                "file as patch (--patch)"
            )
        restricted = {option for options in _APPLICABLE.values() for option in options}
        for option in self.options.given():
            if option in restricted and option not in _APPLICABLE[self.format]:
                raise InputError(f"{option} does not apply to {name}, which is {kind}")
            if option in ("match", "family") and not self._has_bin_priors:
                raise InputError(
                    f"{option} applies to {kind} only with mc_stats='gamma' (--mc-stats gamma)"
                )

    @property
    def _has_bin_priors(self) -> bool:
        return self.format == "analysis" or self.options.mc_stats == "gamma"

    @cached_property
    def patches(self) -> list[PatchFile]:
        paths = self.options.patch
        return [] if paths is None else [read_patches(path) for path in _several(paths)]

    @property
    def patch_set(self) -> PatchFile | None:
        return next((file for file in self.patches if file.labels), None)

    @property
    def masses(self) -> tuple[str, ...]:
        """Those that an analysis file lists."""
        return tuple(self._entries.masses) if self.format == "analysis" else ()

    @cached_property
    def _entries(self) -> "Analysis":
        from heprefprior.readers.analysis import analysis_entries

        return analysis_entries(self.content.name)

    @property
    def records(self) -> tuple[InputFile, ...]:
        """Of the files that were named, without those that they point to."""
        return tuple(content.record for content in self._contents if content.record is not None)

    @cached_property
    def workspace(self) -> Workspace:
        assert self.content.record is not None
        if self.format == "workspace":
            return Workspace(self.content.document, (self.content.record,))
        from heprefprior.readers.histfactory.xml import read_xml

        return read_xml(self.content.text, self.content.record, blind=self.options.blind)

    def cards(self, mass: str | None = None) -> list[CardText]:
        contents = self._read(mass) if self._mass_in_path and mass else self._contents
        return [
            CardText(content.text, content.record, label)
            for content, (label, _) in zip(contents, self._paths, strict=True)
            if content.record is not None
        ]

    def model(self, *, mass: str | None = None, patch_name: str | None = None) -> Model:
        """The model for one hypothesis, by default the options'. It may lack a signal."""
        self.check_options()
        options = self.options
        if mass is None and options.mass is not None:
            mass = mass_text(options.mass)
        if self.format == "analysis":
            model = self._analysis(mass)
        elif self.format == "datacard":
            model = datacard_model(
                self.cards(mass),
                mass=mass,
                mass_used=self._mass_in_path,
                blind=options.blind,
                need_errors=self._has_bin_priors,
                priors=options.priors,
            )
        else:
            model = workspace_model(
                self.workspace,
                self.patches,
                patch_name=patch_name or options.patch_name,
                measurement=options.measurement,
                blind=options.blind,
            )
        if options.parameter is not None:
            model = _with_parameter(model, options.parameter)
        if options.priors:
            model = with_factor_priors(model, options.priors)
        if not options.systematics:
            model = without_systematics(model)
        if self._has_bin_priors and self.format != "analysis":
            model = _with_gamma_priors(model, options)
        if not self._has_bin_priors:
            model = replace(model, warnings=(*model.warnings, *negative_bin_warnings(model)))
        return model

    def _analysis(self, mass: str | None) -> Model:
        from heprefprior.readers.analysis import read_analysis

        names = ("blind", "match", "family", "progress", *_FOR_ANALYSES)
        options = {name: getattr(self.options, name) for name in names}
        return read_analysis(self.content.name, mass=mass, **options)

    def check_signal(self, model: Model) -> None:
        """Raise an error unless a posterior can be asked of the model, as strictly as it says."""
        with located(", ".join(content.name for content in self._contents)):
            if not any(channel.with_role("signal") for channel in model.channels):
                if self.format == "datacard":
                    raise InputError(
                        "there is no signal: no process with a rate has an id of 0 or less. For "
                        "a control region, give the signal region's card along with it"
                    )
                if self.format != "analysis":
                    raise InputError(
                        "there is no signal: no sample has the parameter of interest, "
                        f"{model.parameter.name!r}. Add one with patch (--patch)"
                    )
            check_expectations(model)
            if self.format == "analysis" and model.warnings and self._entries.strict:
                report(model.warnings, strict=True)


def _with_parameter(model: Model, parameter: Parameter) -> Model:
    """An imported model, whose signal strength of 1 becomes the parameter's reference value."""
    if not any(channel.with_role("signal") for channel in model.channels):
        return model  # whose refusal names the file's own parameter
    scaled = build_model(
        model.channels, model.nuisances, notes=Notes(), parameter=parameter, need_signal=False
    )
    return replace(model, channels=scaled.channels, parameter=parameter)


def _with_gamma_priors(model: Model, options: ReadOptions) -> Model:
    model = with_bin_priors(model, match=options.match or "mean", family=options.family or "gamma")
    if any(sample.variances.any() for channel in model.channels for sample in channel.samples):
        return model
    remark = Note(
        "no-mc-errors",
        "The input has no Monte Carlo errors to make gamma priors of",
        treatment="Its yields are exact",
    )
    return replace(model, warnings=(*model.warnings, remark))
