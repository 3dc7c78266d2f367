"""The command report: all that a reviewer asks for, on one page."""

import re
import shlex
from dataclasses import asdict
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated, Any

import typer

from heprefprior._version import __version__
from heprefprior.cli import values
from heprefprior.cli.inputs import Source
from heprefprior.cli.options import First, given
from heprefprior.cli.output import Destination
from heprefprior.cli.posteriors import PosteriorJob, Request
from heprefprior.cli.studies import ChannelsAlone, Ensemble, Groups, Value
from heprefprior.errors import InputError

if TYPE_CHECKING:
    from heprefprior.cli.page import Section
    from heprefprior.model.binned import Model

_LIBRARIES = ("numpy", "scipy", "numba", "uproot", "pyhf")


def report(
    context: typer.Context,
    source: Source,
    request: Request,
    ensemble: Ensemble,
    first: First = None,
    group: Groups = None,
    channels_alone: ChannelsAlone = True,
    value: Value = None,
    max_variations: Annotated[
        int, typer.Option(help="The most systematics to plot.", metavar="N", min=0)
    ] = 20,
) -> None:
    """Write one HTML page with the inputs, warnings, results and plots, to send to a reviewer."""
    if request.output.out is None:
        raise InputError("name the folder for the report with --out DIR")
    from heprefprior.cli.page import Section, page
    from heprefprior.cli.sections import Sections

    job = PosteriorJob(request, first, progress=source.parallel.progress)
    expected, groups = ensemble.arguments() | source.parallel.arguments(), values.groups(group)
    stems = ("result", "expected", "postfit", "evidence")
    destination = Destination(request.output, *stems, page=True)
    regions = expected.get("control_regions")
    model = source.model(job.warnings, need_data=False, control_regions=regions)
    destination.protect(model.inputs)
    _check(model, job, expected, groups, value)

    make = Sections(model, job, destination)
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
    destination.write_page(page(f"Report on {names}", subtitle, _blinding(model), sections))
    destination.show(make.printed, lambda: {name: of() for name, of in make.documents.items()})
    destination.close()


def _check(
    model: "Model",
    job: PosteriorJob,
    expected: dict[str, Any],
    groups: dict[str, list[str]],
    value: float | None,
) -> None:
    """A mistake in an option is an error now, and not a part that is missing after the work."""
    from heprefprior._checks import number, whole
    from heprefprior.model.control_regions import with_counts_of
    from heprefprior.samplers.registry import resolve
    from heprefprior.studies.groups import acting, chosen_groups

    job.check(model)
    if job.options.sampler is not None:
        resolve(job.options.sampler)
    for name in expected.keys() & {"toys", "workers"}:
        whole(expected[name], f"--{name}", least=1)
    with_counts_of(model, expected.get("control_regions", ()))
    chosen_groups(groups, acting(model))
    if value is not None:
        number(value, "--value", above=0)


def _blinding(model: "Model") -> str:
    if not model.blind:
        return ""
    regions = ", ".join(c.name for c in model.channels if c.observed is not None)
    apart = f", except in the control regions: {regions}" if regions else ""
    return f"This report is blind. No observed count was read{apart}."


def _inputs(context: typer.Context, model: "Model", job: PosteriorJob) -> "Section":
    from importlib.metadata import version
    from platform import python_version

    from heprefprior.cli.page import Section
    from heprefprior.results.tables import Report, Table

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
