"""Observed and expected limits at each point of a scan."""

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mode
from typing import Any, Unpack

from heprefprior._checks import choice, probability
from heprefprior._keywords import spelled_out
from heprefprior._notes import Note, report
from heprefprior._parallel import Runner
from heprefprior._types import METHODS, Method
from heprefprior.engines.api import exact_bins, solve
from heprefprior.engines.options import (
    DEFAULT_MAX_DRAWS,
    DEFAULT_MAX_SECONDS,
    DEFAULT_PRECISION,
    DEFAULT_SEED,
    Options,
)
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.model.control_regions import region_patterns, with_counts_of
from heprefprior.readers.options import ModelKeywords, PathLike, Paths, ReadOptions
from heprefprior.results.expected import Nuisances
from heprefprior.results.scan import Scan, ScanPoint
from heprefprior.samplers.protocol import Sampler
from heprefprior.studies._labelled import merged_warnings
from heprefprior.studies.bands import limits
from heprefprior.studies.expected import check_ensemble, check_model, check_nuisances, find_expected
from heprefprior.studies.scan.checkpoints import checkpoint_path, restored
from heprefprior.studies.scan.hypotheses import Point, at_point, axis_of, hypotheses
from heprefprior.studies.scan.theory import Theory, TheoryLike, crossings, theory_for
from heprefprior.writers.files import write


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
    sampler: str | Sampler | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = DEFAULT_SEED,
    max_draws: int = DEFAULT_MAX_DRAWS,
    max_seconds: float = DEFAULT_MAX_SECONDS,
    executor: Executor | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **reading: Unpack[ModelKeywords],
) -> Scan:
    """Observed and expected upper limits over masses or patches.

    Each point has the numbers that `posterior` and `expected` give for its model with the same
    options, wherever it runs. Options that are not listed here are those of `load` and of these.
    A signed parameter gets both ends of its central interval, and takes no `theory`. Several
    parameters of interest are refused.

    Args:
        path: What `load` takes; or a mapping from masses to models.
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
    """
    method, cl = choice(method, METHODS, "method"), probability(cl, "cl")
    check_ensemble(toys, asimov)
    regions = region_patterns(control_regions)
    check_nuisances(nuisances, regions)
    options = Options(sampler, precision, seed, max_draws, max_seconds, progress=False)
    runner = Runner(workers=workers, scheduler=scheduler, executor=executor, progress=progress)
    read = ReadOptions(**reading, control_regions=regions or None, progress=progress)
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
    blind = reading.get("blind", False) or any(model.blind for model in models.values())
    ensemble = toys, asimov, nuisances, regions
    tasks = [
        _Task(p, labels, method, cl, *ensemble, blind, strict, options, theory is not None)
        for p in points
    ]
    with runner:
        parts = _finished(tasks, runner, None if checkpoints is None else _folder(checkpoints))
    _check_signs([part.parameter for part in parts], theory is not None)
    result = _joined(parts, axis, predicted)
    report(result.warnings, strict=strict)
    return result


@dataclass(frozen=True)
class _Task:
    """All that the result at one point depends on."""

    point: Point
    labels: tuple[str, ...]
    method: Method
    cl: float
    toys: int | None
    asimov: bool | None
    nuisances: Nuisances
    control_regions: tuple[str, ...]
    blind: bool
    strict: bool
    options: Options
    has_theory: bool
    """It changes no number, so a checkpoint holds with it or without."""

    def identity(self) -> object:
        return vars(self) | {"point": self.point.identity(), "has_theory": None}


def _check_signs(parameters: list[Parameter], has_theory: bool) -> None:
    signs = {parameter.signed for parameter in parameters}
    if len(signs) > 1:
        raise InputError("the parameter is signed at some points only; scan the two kinds apart")
    if has_theory and True in signs:
        raise InputError(
            f"{parameters[0].name!r} is signed and has two limits, but a theory curve is compared "
            "with an upper limit alone. Leave out theory (--theory)"
        )


def _folder(checkpoints: PathLike) -> Path:
    """The folder, after making sure that the first finished point will not be lost."""
    if not isinstance(checkpoints, str | os.PathLike):
        raise InputError(f"checkpoints must be the path of a folder; got {checkpoints!r}")
    folder = Path(checkpoints)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot keep checkpoints in {folder}: {cause}") from error
    return folder


def _finished(tasks: list[_Task], runner: Runner, folder: Path | None) -> list[Scan]:
    if folder is None:
        return runner.map(_one_point, tasks, title="Scanning")
    paths = [checkpoint_path(folder, task.point.name, task.identity()) for task in tasks]
    parts = {index: part for index, path in enumerate(paths) if (part := restored(path))}
    rest = [index for index in range(len(tasks)) if index not in parts]
    title = f"Scanning ({len(parts)} of {len(tasks)} points resumed)" if parts else "Scanning"
    for position, part in runner.run(_one_point, [tasks[i] for i in rest], title=title):
        write(paths[rest[position]], part)
        parts[rest[position]] = part
    return [parts[index] for index in range(len(tasks))]


def _one_point(task: _Task) -> Scan:
    point, method, options = task.point, task.method, task.options
    with at_point(point.name):
        model = point.subject if isinstance(point.subject, Model) else point.subject.model()
        if not set(model.inputs) <= set(point.subject.inputs):
            raise InputError("an input has changed since the scan began; start it again")
        check_model(model, "scan", task.toys)
        _check_signs([model.parameter], task.has_theory)
        if task.strict:
            report(model.warnings, strict=True)
        if task.blind and not model.blind:
            model = with_counts_of(model, task.control_regions)
        asimov = task.asimov
        if asimov is None:
            asimov = task.toys is None and exact_bins(model, options) is None
        with Runner(progress=False) as here:
            expected = find_expected(
                model,
                method,
                options,
                here,
                cl=task.cl,
                toys=task.toys,
                asimov=asimov,
                nuisances=task.nuisances,
                control_regions=task.control_regions,
            )
        (limit, error, lower, lower_error), region, warnings = (None,) * 4, None, expected.warnings
        if not model.blind:
            posterior = solve(model, [method], options)[method]
            if isinstance(posterior, HepRefPriorError):
                raise posterior
            limit, error, lower, lower_error = limits(posterior, task.cl)
            region = tuple(posterior.region(task.cl)) if model.parameter.signed else None
            warnings = tuple(dict.fromkeys((*posterior.warnings, *warnings)))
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
        match=model.match,
        family=model.family,
        empty_bins=model.empty_bins,
        warnings=warnings,
        inputs=model.inputs,
        nuisances=expected.nuisances,
        control_regions=expected.control_regions,
    )


def _joined(parts: list[Scan], axis: int | None, theory: Theory) -> Scan:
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
