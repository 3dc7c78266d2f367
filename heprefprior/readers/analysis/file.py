"""The analysis file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from heprefprior._checks import located
from heprefprior._files import InputFile
from heprefprior._notes import Notes
from heprefprior._parallel import Runner
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.edits import region_patterns, with_counts_of
from heprefprior.model.priors import FAMILY_CLASSES
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.assemble import assemble
from heprefprior.readers.analysis.plan import Plan, make_plan
from heprefprior.readers.analysis.systematics import FreeFactor, Normalisation, Shape, Systematic
from heprefprior.readers.analysis.templates import friend_paths
from heprefprior.readers.analysis.yaml_text import Document, parse_yaml
from heprefprior.readers.io.root_file import RootFile, is_url
from heprefprior.readers.io.text import read_text
from heprefprior.readers.masses import Mass
from heprefprior.readers.options import ReadOptions


def read_analysis(path: str, options: ReadOptions, mass: str | None) -> Model:
    """The model of an analysis file. It may lack a signal, and the caller issues its warnings."""
    runner = Runner.of(vars(options))
    analysis, plan, parameters, record = _plan_file(path, options, mass)
    signals = replace(options.signals(), described=parameters)
    with located(path):
        model = assemble(plan, analysis, signals, runner, notes=Notes(), need_signal=False)
        if analysis.blind:
            model = with_counts_of(model, analysis.control_regions)
    return replace(model, inputs=(record, *model.inputs))


def analysis_inputs(path: str, options: ReadOptions, mass: str) -> tuple[InputFile, ...]:
    """The records of the file and of all that it reads, without filling anything."""
    _, plan, _, record = _plan_file(path, options, mass)
    records = [record]
    names = [file for _, origin in plan.origins for file in origin.paths]
    # A skim without its tree need not have friends.
    friends = (file for _, origin in plan.origins for file in friend_paths(origin))
    names += [file for file in friends if is_url(file) or Path(file).exists()]
    for name in dict.fromkeys(names):
        with located(path), RootFile(name) as file:
            records.append(file.record)
    return tuple(records)


def parse_analysis(path: str) -> tuple[schema.Analysis, Document, InputFile]:
    """What the file says, without a look at the files that it names."""
    text, record = read_text(path)
    document = parse_yaml(text, str(path))
    if not isinstance(document.content, dict):
        raise InputError(f"{path} is not an analysis file: it needs `channels` and `samples`")
    return schema.validated(schema.Analysis, document.content, document.where), document, record


def _overrides(options: ReadOptions) -> schema.Options:
    """The caller's options that are also keys of the file, and outrank them."""
    given = {n: getattr(options, n) for n in options.given() if n in schema.Options.model_fields}
    if "control_regions" in given:
        given["control_regions"] = region_patterns(options.control_regions)
    return schema.entry(schema.Options, given)


def _plan_file(
    path: str, options: ReadOptions, mass: str | None
) -> tuple[schema.Analysis, Plan, list[Parameter], InputFile]:
    overrides = _overrides(options)
    analysis, document, record = parse_analysis(path)
    analysis = analysis.model_copy(update=overrides.given(schema.Options))
    hypothesis = Mass(mass, analysis.masses)
    systematics: list[Systematic] = []
    for index, entry in enumerate(analysis.systematics or ()):
        with located(document.where(("systematics", index))):
            systematics += _systematics(entry)
    with located(path):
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
    with located(path):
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
