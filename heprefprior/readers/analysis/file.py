"""The analysis file."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior._parallel import Runner
from heprefprior._types import BinRange, EmptyBins, Family, Match, Rebinning
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.control_regions import region_patterns, with_counts_of
from heprefprior.model.priors import FAMILY_CLASSES
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.assemble import assemble
from heprefprior.readers.analysis.gather import files_of, friend_files, origins
from heprefprior.readers.analysis.masses import Mass
from heprefprior.readers.analysis.plan import Plan, make_plan
from heprefprior.readers.analysis.systematics import FreeFactor, Normalisation, Shape, Systematic
from heprefprior.readers.analysis.yaml_text import Document, parse_yaml
from heprefprior.readers.io.located import located
from heprefprior.readers.io.root_file import RootFile, is_url
from heprefprior.readers.io.text import read_text
from heprefprior.readers.signals import Signals


def read_analysis(
    path: str | os.PathLike[str],
    *,
    mass: str | float | None = None,
    blind: bool = False,
    control_regions: str | Sequence[str] | None = None,
    signals: Signals | None = None,
    match: Match | None = None,
    family: Family | None = None,
    empty_bins: EmptyBins | None = None,
    flow: bool | None = None,
    rebin: Rebinning | None = None,
    bin_range: BinRange | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Model:
    """The model of an analysis file. An option that is None is as the file says.

    The model may lack a signal. Its warnings are in it, and the caller issues them.
    """
    runner = Runner(workers=workers, scheduler=scheduler, executor=executor, progress=progress)
    binning = {"flow": flow, "rebin": rebin, "bin_range": bin_range}
    options = {
        "match": match,
        "family": family,
        "empty_bins": empty_bins,
        **_blinding(blind, control_regions),
        **binning,
    }
    analysis, plan, parameters, record = _planned(path, mass, options)
    signals = replace(signals or Signals(), described=parameters)
    with located(str(path)):
        model = assemble(plan, analysis, signals, runner, notes=Notes(), need_signal=False)
        if analysis.blind:
            model = with_counts_of(model, analysis.control_regions)
    return replace(model, inputs=(record, *model.inputs))


def analysis_entries(path: str | os.PathLike[str]) -> schema.Analysis:
    """What the file says, without a look at the files that it names."""
    return _read(path)[0]


def analysis_inputs(
    path: str | os.PathLike[str],
    *,
    mass: str | float | None = None,
    blind: bool = False,
    control_regions: str | Sequence[str] | None = None,
) -> tuple[InputFile, ...]:
    """The records of the file and of all that it reads, without filling anything."""
    _, plan, _, record = _planned(path, mass, _blinding(blind, control_regions))
    records = [record]
    names = [file for _, origin in origins(plan) for file in files_of(origin)]
    # A skim without its tree need not have friends.
    friends = (file for _, origin in origins(plan) for file in friend_files(origin))
    names += [file for file in friends if is_url(file) or Path(file).exists()]
    for name in dict.fromkeys(names):
        with located(str(path)), RootFile(name) as file:
            records.append(file.record)
    return tuple(records)


def _blinding(blind: bool, control_regions: str | Sequence[str] | None) -> dict[str, Any]:
    regions = None if control_regions is None else list(region_patterns(control_regions))
    return {"blind": blind or None, "control_regions": regions}


def _read(path: str | os.PathLike[str]) -> tuple[schema.Analysis, Document, InputFile]:
    text, record = read_text(path)
    document = parse_yaml(text, str(path))
    if not isinstance(document.content, dict):
        raise InputError(f"{path} is not an analysis file: it needs `channels` and `samples`")
    return schema.validated(schema.Analysis, document.content, document.where), document, record


def _planned(
    path: str | os.PathLike[str], mass: str | float | None, options: dict[str, Any]
) -> tuple[schema.Analysis, Plan, list[Parameter], InputFile]:
    given = {key: value for key, value in options.items() if value is not None}
    overrides = schema.entry(schema.Options, given)
    analysis, document, record = _read(path)
    analysis = analysis.model_copy(update=overrides.given(schema.Options))
    hypothesis = Mass(mass, analysis.masses)
    systematics: list[Systematic] = []
    for index, entry in enumerate(analysis.systematics or ()):
        with located(document.where(("systematics", index))):
            systematics += _systematics(entry)
    with located(str(path)):
        plan = make_plan(
            analysis,
            systematics,
            folder=Path(path).absolute().parent,
            mass=hypothesis,
            overrides=overrides.given(schema.BinningKeys),
            where=replace(document, name="").where,
        )
    with located(document.where(("parameter",))):
        parameters = [_parameter(entry, hypothesis) for entry in analysis.parameter or ()]
    with located(str(path)):
        hypothesis.check_used()
    return analysis, plan, parameters, record


def _parameter(entry: schema.ParameterEntry, mass: Mass) -> Parameter:
    if entry.unit and entry.reference is None:
        raise InputError("a `unit` needs a `reference`: the value that the signal is scaled to")
    name = entry.name or (Parameter.name if entry.reference is None else "σ")
    reference = mass.number(entry.reference, "reference", positive=True)
    label = entry.label and mass.in_label(entry.label)
    return Parameter(name, entry.unit, reference, label, entry.signed)


def _systematics(entry: schema.SystematicEntry) -> list[Systematic]:
    scope: dict[str, Any] = {
        "samples": entry.samples or "*",
        "channels": entry.channels,
        "groups": entry.groups,
    }
    found: list[Systematic] = []
    if (norm := entry.norm) is not None:
        factors = norm.up if norm.down is None else (norm.down, norm.up)
        found.append(Normalisation(entry.name, factors, **scope))
    if (shape := entry.shape) is not None:
        found.append(Shape(entry.name, up=shape.up, down=shape.down, **scope))
    if (free := entry.free) is not None:
        prior = None
        if (given := free.prior) is not None:
            kind = FAMILY_CLASSES[given.family]
            prior = kind.from_estimate(given.value, given.error, match=given.match)
        bounds = None if free.bounds is None else (free.bounds[0], free.bounds[1])
        found.append(FreeFactor(entry.name, bounds=bounds, prior=prior, **scope))
    return found
