"""The commands for studies: expected, scan, coverage, robustness, postfit and evidence."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

import heprefprior as hrp
from heprefprior._files import InputFile
from heprefprior.cli import terminal, values
from heprefprior.cli.inputs import Source, load_arguments, one_or_many
from heprefprior.cli.options import (
    OUTPUT,
    Cl,
    First,
    Inputs,
    IntervalCl,
    Methods,
    Output,
    Parallel,
    Reading,
    Sampling,
    Strict,
    Texts,
    given,
    option,
)
from heprefprior.cli.output import Destination
from heprefprior.cli.plots import Plot, fit_plots, robustness_plots, template_plots
from heprefprior.errors import ImproperPosteriorError

if TYPE_CHECKING:
    from heprefprior._types import Method
    from heprefprior.model.binned import Model

Toys: TypeAlias = Annotated[int | None, option(None, "The number of simulated experiments.", "N")]
TrueValue: TypeAlias = Annotated[float, typer.Option(help="The true cross section.", metavar="X")]
Groups: TypeAlias = Annotated[
    Texts, option(None, "Systematics to treat together.", "NAME=GLOB,GLOB,...", "--group")
]
ChannelsAlone: TypeAlias = Annotated[bool, typer.Option(help="Also fit each channel on its own.")]
Value: TypeAlias = Annotated[
    float | None, option(None, "The cross section to test; by default the reference.", "X")
]


@dataclass(frozen=True)
class Study:
    """What all studies take."""

    sampling: Sampling
    output: Output
    methods: Methods = None
    cl: Cl = 0.95
    strict: Strict = False


@dataclass(frozen=True)
class Ensemble:
    """What expected limits are made from."""

    toys: Toys = None
    asimov: Annotated[bool | None, option(None, "Solve only a few representative toys.")] = None
    nuisances: Annotated[
        str | None,
        option(None, "The toys' nuisance parameters: prior (the default) or data.", "NAME"),
    ] = None
    control_region: Annotated[
        Texts, option(None, "A channel or a glob to constrain them, even if blind.", "NAME")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Those that the user gave, checked."""
        from heprefprior.studies.expected import ToySettings

        regions = values.items(self.control_region)
        arguments = given(asdict(self) | {"control_region": None, "control_regions": regions})
        ToySettings(**arguments)
        return arguments


class _Job:
    """Checks the options of a study when it is made, before the input is read."""

    def __init__(self, name: str, study: Study, parallel: Parallel) -> None:
        from heprefprior._checks import probability

        self.name, self.cl = name, probability(study.cl, "--cl")
        self.methods = values.methods(study.methods)
        self.sampling = {**study.sampling.arguments(), "progress": parallel.progress}
        self.arguments = {"cl": self.cl, **self.sampling, **parallel.arguments()}
        self.warnings = terminal.Warnings(study.strict)
        self.destination = Destination(study.output, name)

    def model(self, source: Source, *, need_data: bool, **reading: Any) -> "Model":
        model = source.model(self.warnings, need_data=need_data, **reading)
        self.destination.protect(model.inputs)
        return model

    def run(
        self, study: Callable[..., Any], subject: object, **arguments: Any
    ) -> dict["Method", Any]:
        """Run the study for each method, print and write it, and return the results that exist."""
        from heprefprior.cli.documents import studies_document
        from heprefprior.results.tables import METHOD_NAMES, Report

        outcomes: dict[Method, Any] = {}
        for method in self.methods:
            try:
                outcomes[method] = study(subject, method, **self.arguments, **given(arguments))
                self.warnings.add(outcomes[method].warnings)
            except ImproperPosteriorError as error:
                outcomes[method] = str(error)
        results = {m: found for m, found in outcomes.items() if not isinstance(found, str)}
        if not results:
            raise ImproperPosteriorError("\n".join(dict.fromkeys(outcomes.values())))
        reports = [
            results[method]._report()
            if method in results
            else Report((), (f"{METHOD_NAMES[method]}: none: {outcomes[method]}",))
            for method in outcomes
        ]
        self.destination.show(reports, lambda: studies_document(outcomes, self.warnings.seen))
        self.destination.protect(source for found in results.values() for source in found.inputs)
        self.destination.write(self.name, results, cl=self.cl)
        return results

    def name_of(self, plot: str, method: "Method") -> str:
        return f"{plot}-{method}" if len(self.methods) > 1 else plot

    def draw_each(
        self, results: dict["Method", Any], *, suffix: str = "", axes: str = "", **options: Any
    ) -> None:
        for method, result in results.items():
            name = self.name_of(self.name, method) + suffix
            self.destination.draw(Plot(name, self.name, result, axes=axes, options=options))


def expected(source: Source, study: Study, ensemble: Ensemble, true_value: TrueValue = 0.0) -> None:
    """Compute the limit and the precision to expect, with their bands."""
    job = _Job("expected", study, source.parallel)
    arguments = ensemble.arguments()
    model = job.model(source, need_data=False, control_regions=arguments.get("control_regions"))
    results = job.run(hrp.expected, model, true_value=true_value, **arguments)
    job.destination.draw(Plot("expected", "expected", results, axes="x"))
    job.destination.close()


def scan(
    inputs: Inputs,
    reading: Reading,
    parallel: Parallel,
    study: Study,
    ensemble: Ensemble,
    mass: Annotated[
        Texts, option(None, "The masses; by default the file's own.", "M,M,...")
    ] = None,
    patch_name: Annotated[Texts, option(None, "Patches to scan; by default all.", "GLOB")] = None,
    theory: Annotated[
        str | None, option(None, "The predicted value, or a table of it.", "X|FILE")
    ] = None,
    checkpoints: Annotated[
        Path | None, option(None, "Where finished points are kept; by default in --out.", "DIR")
    ] = None,
    x_label: Annotated[str | None, option(OUTPUT, "A label for the x axis.", "TEXT")] = None,
    y_label: Annotated[str | None, option(OUTPUT, "A label for the y axis.", "TEXT")] = None,
) -> None:
    """Compute observed and expected limits over masses or patches. Resumes if interrupted."""
    job = _Job("scan", study, parallel)
    labels = job.destination.labels(x_label=x_label, y_label=y_label)
    named = (*inputs, *(reading.patch or ()), *([theory] if theory else ()))
    job.destination.protect(InputFile(name, "") for name in named)
    folder = job.destination.folder
    results = job.run(
        hrp.scan,
        one_or_many(inputs),
        mass=values.items(mass),
        patch_name=patch_name,
        theory=float(theory) if theory and values.is_number(theory) else theory,
        checkpoints=checkpoints or (folder and folder / "points"),
        strict=study.strict,
        **ensemble.arguments(),
        **load_arguments(reading),
    )
    if job.destination.plots:
        from heprefprior.plot._plane import plane_axes

        if plane_axes(next(iter(results.values()))):
            job.draw_each(results, axes="y")
            job.draw_each(results, suffix="-plane", kind="plane", **labels)
        else:
            job.draw_each(results, axes="xy", **labels)
    job.destination.close()


def coverage(
    source: Source,
    study: Study,
    true_value: TrueValue,
    interval_cl: IntervalCl = 0.68,
    replications: Annotated[
        Texts, option(None, "Repetitions of the experiment in each posterior.", "N,N,...")
    ] = None,
    toys: Toys = None,
) -> None:
    """Compute how often upper limits and intervals contain a true cross section."""
    job = _Job("coverage", study, source.parallel)
    counts = values.integers(replications or (), "--replications")
    results = job.run(
        hrp.coverage,
        job.model(source, need_data=False),
        true_value=true_value,
        interval_cl=interval_cl,
        replications=counts,
        toys=toys,
    )
    job.destination.draw(
        Plot("coverage", "coverage", results, axes="x"),
        Plot("coverage-interval", "coverage", results, axes="x", options={"kind": "central"}),
    )
    job.destination.close()


def robustness(source: Source, study: Study, group: Groups = None) -> None:
    """Compare methods, prior families and conventions, and remove systematics group by group."""
    job = _Job("robustness", study, source.parallel)
    groups = values.groups(group)
    found = job.run(hrp.robustness, job.model(source, need_data=True), groups=groups)
    for method, own in found.items():
        for plot in robustness_plots(own):
            job.destination.draw(replace(plot, name=job.name_of(plot.name, method)))
    job.destination.close()


def postfit(
    source: Source,
    sampling: Sampling,
    output: Output,
    methods: Methods = None,
    group: Groups = None,
    channels_alone: ChannelsAlone = False,
    impacts_on: Annotated[
        str | None, option(None, "Which of several parameters; by default the first.", "NAME")
    ] = None,
    first: First = None,
    strict: Strict = False,
) -> None:
    """Compute the yields after the fit, its goodness, and what the uncertainty comes from."""
    job = _Job("postfit", Study(sampling, output, methods, strict=strict), source.parallel)
    job.arguments = job.sampling  # it has no limit of its own, and no work for other processes
    groups, model = values.groups(group), job.model(source, need_data=True)

    def fit_of(model: "Model", method: "Method", **options: Any) -> Any:
        # Beside Method 1, the other methods have no order. Without it, they refuse one.
        unordered = method != "method1" and "method1" in job.methods
        return hrp.postfit(model, method, first=None if unordered else first, **options)

    fits = job.run(
        fit_of, model, groups=groups, channels_alone=channels_alone, parameter=impacts_on
    )
    for method, fit in fits.items():
        for plot in (*template_plots(model, fit), *fit_plots(fit)):
            job.destination.draw_possible(replace(plot, name=job.name_of(plot.name, method)))
    job.destination.close()


def evidence(
    source: Source, sampling: Sampling, output: Output, value: Value = None, strict: Strict = False
) -> None:
    """Compute the Bayes factor of a signal against the background alone, and the significance."""
    from heprefprior.cli.documents import studies_document

    job = _Job("evidence", Study(sampling, output, strict=strict), source.parallel)
    found = hrp.evidence(job.model(source, need_data=True), value, **job.sampling)
    job.warnings.add(found.warnings)
    job.destination.show(
        [found._report()], lambda: studies_document({"evidence": found}, job.warnings.seen)
    )
    job.destination.write("evidence", found)
    job.destination.draw_possible(Plot("evidence", "evidence", found))
    job.destination.close()
