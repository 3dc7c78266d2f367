"""Observed and expected limits at each point of a scan."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import mode
from typing import Any, Unpack

from heprefprior._checks import choice, probability
from heprefprior._keywords import picked, spelled_out
from heprefprior._notes import Note, merged_warnings, report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Method
from heprefprior.engines.api import solve_one
from heprefprior.engines.options import Options, StudyKeywords
from heprefprior.engines.provenance import provenance
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.edits import region_patterns, with_counts_of
from heprefprior.readers.options import ModelKeywords, PathLike, Paths, ReadOptions
from heprefprior.results.expected import Nuisances
from heprefprior.results.scan import Scan, ScanPoint
from heprefprior.studies.bands import limits
from heprefprior.studies.expected import ToySettings, check_model, find_expected
from heprefprior.studies.scan.checkpoints import checkpoint_folder, checkpoint_path, restored
from heprefprior.studies.scan.hypotheses import Point, at_point, axis_of, hypotheses
from heprefprior.studies.scan.theory import Theory, TheoryLike, crossings, theory_for
from heprefprior.writers.files import write


class ScanKeywords(ModelKeywords, StudyKeywords, total=False):
    """The keywords that say how each point is read, and how it is run."""


@spelled_out()
def scan(
    path: Paths | Mapping[Any, Model],
    method: Method = "method1",
    *,
    mass: str | float | Iterable[str | float] | None = None,
    patch_name: str | Iterable[str] | None = None,
    theory: TheoryLike | None = None,
    cl: float = 0.95,
    toys: int | None = None,
    asimov: bool | None = None,
    nuisances: Nuisances = "prior",
    control_regions: str | Sequence[str] | None = None,
    checkpoints: PathLike | None = None,
    strict: bool = False,
    **keywords: Unpack[ScanKeywords],
) -> Scan:
    """Compute observed and expected upper limits over masses or patches.

    Each point has the numbers that `posterior` and `expected` give for its model with the same
    options, wherever it runs. A signed parameter gets both ends of its central interval, and takes
    no `theory`. Several parameters of interest are refused.

    Args:
        path: What `load` takes; or a mapping from masses to models.
        method: "method1", "method2" or "flat".
        cl: The credibility of the limits.
        toys: How many experiments to simulate for the expected limits of each point.
        strict: Whether warnings are errors.
        mass: The masses; by default those that an analysis file lists.
        patch: A patch set, along with any patches that all points need. Without a patch set,
            each patch is one point.
        patch_name: Names or globs that choose from the patch set; by default all.
        theory: The predicted cross section: a number, a mapping from masses or the names of
            patches, or a file with these two columns.
        asimov: Whether the expected limits come from representative data. Without `toys`, they
            do so by default on the sampled route, where each toy is a run of the sampler.
        nuisances: "data" makes the expected limits post-fit, as for `expected`.
        control_regions: The only channels whose counts then constrain the nuisance parameters,
            by name or glob. A blind scan reads the counts of these and of no others.
        checkpoints: A folder that keeps each finished point. A later scan takes a point from
            there only if its inputs, its options and the version of heprefprior are the same.
        blind: Do not read the data, and give expected limits only.

    Example:
        >>> import heprefprior as hrp
        >>> efficiencies = {200: 1.0, 400: 2.0}
        >>> models = {
        ...     mass: hrp.counting(observed=0, signal=signal, background=0.0)
        ...     for mass, signal in efficiencies.items()
        ... }
        >>> [(point.name, round(point.observed, 2)) for point in hrp.scan(models).points]
        [('200', 1.92), ('400', 0.96)]
    """
    method, cl = choice(method, METHODS, "method"), probability(cl, "cl")
    regions = region_patterns(control_regions)
    settings = ToySettings(toys, asimov, nuisances, regions)
    options, runner = replace(Options.of(keywords), progress=False), Runner.of(keywords)
    reading = picked(ModelKeywords, keywords)
    read = ReadOptions(**reading, control_regions=regions or None, progress=keywords["progress"])
    labels, points = hypotheses(path, mass, patch_name, read)
    axis = axis_of(points)
    models = {p.name: p.subject for p in points if isinstance(p.subject, Model)}
    for name, model in models.items():
        with at_point(name):
            check_model(model, "scan", toys)
    _check_signs([model.parameter for model in models.values()], theory is not None)
    predicted = theory_for(theory, labels, points, axis)
    if strict:
        known = [(name, model.warnings) for name, model in models.items()]
        report((*merged_warnings(known), *predicted.warnings), strict=True)
    blind = read.blind or any(model.blind for model in models.values())
    task = _Task(labels, method, cl, settings, blind, strict, options, theory is not None)
    with runner:
        parts = _one_scan_each(task, points, runner, checkpoints)
    _check_signs([part.parameter for part in parts], theory is not None)
    result = _whole_scan(parts, axis, predicted)
    report(result.warnings, strict=strict)
    return result


@dataclass(frozen=True)
class _Task:
    """What is to be done at each point."""

    labels: tuple[str, ...]
    method: Method
    cl: float
    settings: ToySettings
    blind: bool
    strict: bool
    options: Options
    has_theory: bool
    """It changes no number, so a checkpoint holds with it or without."""

    def identity(self, point: Point) -> object:
        """All that the result at a point depends on."""
        return vars(self) | {"point": point.identity(), "has_theory": None}


def _check_signs(parameters: list[Parameter], has_theory: bool) -> None:
    signs = {parameter.signed for parameter in parameters}
    if len(signs) > 1:
        raise InputError("the parameter is signed at some points only; scan the two kinds apart")
    if has_theory and True in signs:
        raise InputError(
            f"{parameters[0].name!r} is signed and has two limits, but a theory curve is compared "
            "with an upper limit alone. Leave out theory (--theory)"
        )


def _one_scan_each(
    task: _Task, points: list[Point], runner: Runner, checkpoints: PathLike | None
) -> list[Scan]:
    """Each point as a scan of its own, which is restored from its checkpoint if it has one."""
    work = partial(_one_point, task)
    if checkpoints is None:
        return runner.map(work, points, title="Scanning")
    folder = checkpoint_folder(checkpoints)
    paths = [checkpoint_path(folder, point.name, task.identity(point)) for point in points]
    parts = {index: part for index, path in enumerate(paths) if (part := restored(path))}
    rest = [index for index in range(len(points)) if index not in parts]
    title = f"Scanning ({len(parts)} of {len(points)} points resumed)" if parts else "Scanning"
    for position, part in runner.run(work, [points[i] for i in rest], title=title):
        write(paths[rest[position]], part)
        parts[rest[position]] = part
    return [parts[index] for index in range(len(points))]


def _one_point(task: _Task, point: Point) -> Scan:
    method, options = task.method, task.options
    with at_point(point.name):
        model = point.subject if isinstance(point.subject, Model) else point.subject.model()
        if not set(model.inputs) <= set(point.subject.inputs):
            raise InputError("an input has changed since the scan began; start it again")
        check_model(model, "scan", task.settings.toys)
        _check_signs([model.parameter], task.has_theory)
        if task.strict:
            report(model.warnings, strict=True)
        if task.blind and not model.blind:
            model = with_counts_of(model, task.settings.control_regions)
        with Runner(progress=False) as here:
            expected = find_expected(model, method, options, here, task.settings, task.cl)
        (limit, error, lower, lower_error), region, warnings = (None,) * 4, None, expected.warnings
        if not model.blind:
            posterior = solve_one(model, method, options)
            limit, error, lower, lower_error = limits(posterior, task.cl)
            region = tuple(posterior.region(task.cl)) if model.parameter.signed else None
            warnings = (*posterior.warnings, *warnings)
    further = [warning for warning in dict.fromkeys(warnings) if warning not in model.warnings]
    found = ScanPoint(
        point.name,
        point.coordinates,
        limit,
        error,
        expected.upper_limits,
        expected.upper_limit_errors,
        observed_lower=lower,
        observed_lower_error=lower_error,
        expected_lower=expected.lower_limits,
        expected_lower_errors=expected.lower_limit_errors,
        observed_region=region,
        expected_region=expected.region,
    )
    return Scan(
        method,
        task.cl,
        model.parameter,
        task.labels,
        (found,),
        axis=None,
        toys=expected.toys,
        ensemble=expected.ensemble,
        **provenance(model, *further),
        nuisances=expected.nuisances,
        control_regions=expected.control_regions,
    )


def _whole_scan(parts: list[Scan], axis: int | None, theory: Theory) -> Scan:
    points = tuple(
        replace(part.points[0], theory=value)
        for part, value in zip(parts, theory.values, strict=True)
    )
    commonest = mode(part.ensemble for part in parts)
    usual = next(part for part in parts if part.ensemble == commonest)
    warnings = merged_warnings([(part.points[0].name, _remarks(part, usual)) for part in parts])
    inputs = (source for part in parts for source in part.inputs)
    return replace(
        parts[0],
        parameter=_common_parameter([part.parameter for part in parts]),
        points=points,
        axis=axis,
        toys=usual.toys,
        ensemble=usual.ensemble,
        control_regions=tuple(dict.fromkeys(n for part in parts for n in part.control_regions)),
        theory=theory.curve,
        crossings=crossings(points, axis, theory.curve),
        warnings=(*warnings, *theory.warnings),
        inputs=tuple(dict.fromkeys((*inputs, *theory.inputs))),
    )


def _remarks(part: Scan, usual: Scan) -> tuple[str, ...]:
    """A point's warnings. The default ensemble follows the route, which may differ by point."""
    if part.ensemble != usual.ensemble:
        text = f"The ensemble of the expected limits is {part.ensemble!r}."
        return (*part.warnings, Note("other-ensemble", text))
    return part.warnings


def _common_parameter(parameters: list[Parameter]) -> Parameter:
    """The reference value and the label may depend on the mass, and then hold for no scan."""
    first = parameters[0]
    if any(parameter.reference != first.reference for parameter in parameters):
        first = replace(first, reference=Parameter.reference)
    same_label = all(parameter.label == first.label for parameter in parameters)
    return first if same_label else replace(first, label=None)
