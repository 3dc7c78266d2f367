"""The report: all that a reviewer asks for, on one page."""

import re
import shlex
from dataclasses import asdict
from importlib.metadata import version
from pathlib import PurePath
from platform import python_version
from typing import Any

import typer

from heprefprior._checks import number, whole
from heprefprior._version import __version__
from heprefprior.cli.options import Source, given
from heprefprior.cli.page import Section, page
from heprefprior.cli.posteriors import PosteriorJob
from heprefprior.cli.sections import Sections
from heprefprior.model.binned import Model
from heprefprior.model.control_regions import with_counts_of
from heprefprior.results.tables import Report, Table
from heprefprior.samplers.registry import resolve
from heprefprior.studies.groups import acting, chosen_groups

_LIBRARIES = ("numpy", "scipy", "numba", "uproot", "pyhf")


def write_report(
    context: typer.Context,
    job: PosteriorJob,
    source: Source,
    expected: dict[str, Any],
    groups: dict[str, list[str]],
    value: float | None,
    channels_alone: bool,
    max_variations: int,
) -> None:
    """Compute all the parts, and write the page. `expected` has the arguments of that study."""
    model = job.read(source, need_data=False, control_regions=expected.get("control_regions"))
    _check(model, job, expected, groups, value)

    make = Sections(model, job)
    parts = [
        make.model(),
        make.templates(),
        make.variations(max_variations),
        make.posterior(),
        make.expected(**expected),
        *make.postfit(channels_alone=channels_alone, **given({"groups": groups})),
        make.evidence(value),
    ]
    seen = job.warnings.seen
    warnings = Section("warnings", "Warnings", [] if seen else ["There are none."], items=seen)
    names = ", ".join(PurePath(_public(name)).name for name in source.inputs)
    parameters = ", ".join(parameter.name for parameter in model.parameters)
    subtitle = f"Results for {parameters} from heprefprior {__version__}."
    sections = [_inputs(context, model, job), warnings, *parts]
    job.destination.write_page(page(f"Report on {names}", subtitle, _blinding(model), sections))
    job.destination.show(make.printed, lambda: {name: of() for name, of in make.documents.items()})
    job.destination.close()


def _check(
    model: Model,
    job: PosteriorJob,
    expected: dict[str, Any],
    groups: dict[str, list[str]],
    value: float | None,
) -> None:
    """A mistake in an option is an error now, and not a part that is missing after the work."""
    job.check(model)
    if job.options.sampler is not None:
        resolve(job.options.sampler)
    for name in expected.keys() & {"toys", "workers"}:
        whole(expected[name], f"--{name}", least=1)
    with_counts_of(model, expected.get("control_regions", ()))
    chosen_groups(groups, acting(model))
    if value is not None:
        number(value, "--value", above=0)


def _blinding(model: Model) -> str:
    if not model.blind:
        return ""
    regions = ", ".join(c.name for c in model.channels if c.observed is not None)
    apart = f", except in the control regions: {regions}" if regions else ""
    return f"This report is blind. No observed count was read{apart}."


def _inputs(context: typer.Context, model: Model, job: PosteriorJob) -> Section:

    sampling = asdict(job.options)
    settings = {
        "method": ", ".join(job.methods),
        "first": model._first_for("method1", job.first),
        **job.levels,
        **{name: sampling[name] for name in asdict(job.request.sampling)},
        **{name: getattr(model, name) for name in ("match", "family", "empty_bins")},
    }
    rows = tuple((name.replace("_", "-"), str(value)) for name, value in given(settings).items())
    libraries = ((name, version(name)) for name in _LIBRARIES)
    versions = (("heprefprior", __version__), ("Python", python_version()), *libraries)
    files = tuple((_public(file.name), file.checksum) for file in model.inputs)
    tables = (
        Table("Files", ("File", "Checksum"), files, names=2),
        Table("Settings, including defaults", ("Option", "Value"), rows, names=2),
        Table("Software", ("Package", "Version"), versions, names=2),
    )
    text = "This command makes the report again:"
    return Section("inputs", "Inputs", [text], _command(context), reports=[Report(tables)])


def _command(context: typer.Context) -> str:
    """The command line, from the options that are not at their defaults."""
    words = ["heprefprior", "report"]
    for parameter in context.command.params:
        value, flag = context.params[parameter.name or ""], parameter.opts[0]
        if value in (None, parameter.default):
            continue
        if not flag.startswith("-"):
            words += value
        elif isinstance(value, bool):
            words.append(flag if value else parameter.secondary_opts[0])
        else:
            for one in value if parameter.multiple else [value]:
                words += [flag, *map(str, one if parameter.nargs > 1 else [one])]
    return shlex.join(map(_public, words))


def _public(name: str) -> str:
    """The page is for others, so a URL loses its password and the tokens of its query."""
    name = re.sub(r"(?<=://)[^/]*@", "", name)
    return re.sub(r"(://[^?]*)\?.*=.*", r"\1", name)
