"""The commands. Their parameters are their options, and their docstrings their help."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import heprefprior as hrp
from heprefprior._files import InputFile
from heprefprior.cli import lazy, terminal, values
from heprefprior.cli.options import (
    ChannelsAlone,
    Ensemble,
    Family,
    First,
    Groups,
    Inputs,
    IntervalCl,
    Json,
    Match,
    Methods,
    Output,
    Parallel,
    Reading,
    Request,
    Sampling,
    Source,
    Strict,
    Study,
    Texts,
    Toys,
    TrueValue,
    Value,
    option,
)
from heprefprior.errors import InputError


def run(source: Source, request: Request, first: First = None) -> None:
    """Compute the posteriors of an analysis: all three, unless --method is given."""
    job = lazy.posteriors.PosteriorJob(request, source.parallel, first)
    job.run(job.read(source))


def count(
    observed: Annotated[list[str], option("The count, or one for each bin.", "N,N,...")],
    signal: Annotated[
        list[str], option("Efficiency times luminosity, and its error.", "VALUE ERROR")
    ],
    request: Request,
    background: Annotated[
        Texts, option("The expected background. An error of 0 is exact.", "VALUE ERROR")
    ] = None,
    match: Match = None,
    family: Family = None,
    progress: Annotated[bool, option("Show progress on a terminal.")] = True,
) -> None:
    """Compute the posteriors of a counting experiment, from numbers."""
    from heprefprior.model.counting import counting_from_estimates  # --help needs no numpy

    job = lazy.posteriors.PosteriorJob(request, Parallel(progress=progress))
    counts = [values.real(text, "--observed") for text in values.items(observed)]
    model = counting_from_estimates(
        counts,
        values.estimates(signal, "--signal", len(counts)),
        values.estimates(background or ["0"], "--background", len(counts)),
        match=match or "mean",
        family=family or "gamma",
    )
    job.warnings.add(model.warnings)
    job.run(model)


def inspect(source: Source, as_json: Json = False, strict: Strict = False) -> None:
    """Say what is in an input, and what is wrong with it."""
    found = lazy.inputs.description(source)
    terminal.out(lazy.output.as_json(asdict(found)) if as_json else str(found))
    if strict:
        terminal.Warnings(strict).add(found.problems)


def fill(
    source: Source,
    out: Annotated[Path, option("The ROOT file to write.", "FILE")],
    strict: Strict = False,
) -> None:
    """Write an analysis's templates to a ROOT file, with an analysis file that reads them."""
    lazy.output.check_writable(out.parent)
    model = lazy.inputs.read_model(source, terminal.Warnings(strict), need_data=False)
    analysis = hrp.write_templates(out, model)
    terminal.say(f"Wrote {out} and {analysis}")


def expected(source: Source, study: Study, ensemble: Ensemble, true_value: TrueValue = 0.0) -> None:
    """Compute the limit and the precision to expect, with their bands."""
    job = lazy.job.Job(study, source.parallel, "expected")
    arguments = lazy.job.toy_arguments(ensemble)
    model = job.read(source, need_data=False, control_regions=arguments.get("control_regions"))
    results = job.each_method(hrp.expected, model, true_value=true_value, **arguments)
    job.destination.draw(lazy.output.Plot("expected", "expected", results, axes="x"))
    job.destination.close()


def scan(
    inputs: Inputs,
    reading: Reading,
    parallel: Parallel,
    study: Study,
    ensemble: Ensemble,
    mass: Annotated[Texts, option("The masses; by default the file's own.", "M,M,...")] = None,
    patch_name: Annotated[Texts, option("Patches to scan; by default all.", "GLOB")] = None,
    theory: Annotated[
        str | None, option("The predicted value, or a table of it.", "X|FILE")
    ] = None,
    checkpoints: Annotated[
        Path | None, option("Where finished points are kept; by default in --out.", "DIR")
    ] = None,
    x_label: Annotated[
        str | None, option("A label for the x axis.", "TEXT", panel="Output")
    ] = None,
    y_label: Annotated[
        str | None, option("A label for the y axis.", "TEXT", panel="Output")
    ] = None,
) -> None:
    """Compute observed and expected limits over masses or patches. Resumes if interrupted."""
    job = lazy.job.Job(study, parallel, "scan")
    labels = job.destination.labels(x_label=x_label, y_label=y_label)
    named = (*inputs, *(reading.patch or ()), *([theory] if theory else ()))
    job.destination.protect(InputFile(name, "") for name in named)
    folder = job.destination.folder
    results = job.each_method(
        hrp.scan,
        lazy.inputs.one_or_many(inputs),
        mass=values.items(mass),
        patch_name=patch_name,
        theory=float(theory) if theory and values.is_number(theory) else theory,
        checkpoints=checkpoints or (folder and folder / "points"),
        strict=study.strict,
        **lazy.job.toy_arguments(ensemble),
        **lazy.inputs.load_arguments(reading),
    )
    for method, result in results.items() if job.destination.plots else ():
        for ending, plot in lazy.plots.scan_plots(result, labels).items():
            job.destination.draw(job.named(plot, method, ending))
    job.destination.close()


def coverage(
    source: Source,
    study: Study,
    true_value: TrueValue,
    interval_cl: IntervalCl = 0.68,
    replications: Annotated[
        Texts, option("Repetitions of the experiment in each posterior.", "N,N,...")
    ] = None,
    toys: Toys = None,
) -> None:
    """Compute how often upper limits and intervals contain a true cross section."""
    job = lazy.job.Job(study, source.parallel, "coverage")
    counts = values.integers(replications or (), "--replications")
    results = job.each_method(
        hrp.coverage,
        job.read(source, need_data=False),
        true_value=true_value,
        interval_cl=interval_cl,
        replications=counts,
        toys=toys,
    )
    plot = lazy.output.Plot("coverage", "coverage", results, axes="x")
    job.destination.draw(plot, replace(plot, name="coverage-interval", options={"kind": "central"}))
    job.destination.close()


def robustness(source: Source, study: Study, group: Groups = None) -> None:
    """Compare methods, prior families and conventions, and remove systematics group by group."""
    job = lazy.job.Job(study, source.parallel, "robustness")
    groups = values.groups(group)
    for method, found in job.each_method(hrp.robustness, job.read(source), groups=groups).items():
        for plot in lazy.plots.robustness_plots(found):
            job.destination.draw(job.named(plot, method))
    job.destination.close()


def postfit(
    source: Source,
    sampling: Sampling,
    output: Output,
    methods: Methods = None,
    group: Groups = None,
    channels_alone: ChannelsAlone = False,
    impacts_on: Annotated[
        str | None, option("Which of several parameters; by default the first.", "NAME")
    ] = None,
    first: First = None,
    strict: Strict = False,
) -> None:
    """Compute the yields after the fit, its goodness, and what the uncertainty comes from."""
    job = lazy.job.Job(Study(sampling, output, methods, strict=strict), source.parallel, "postfit")
    job.arguments = job.sampling  # it has no limit of its own, and no work for other processes
    groups, model = values.groups(group), job.read(source)

    def fit_of(model: "hrp.Model", method: Any, **options: Any) -> Any:
        # Beside Method 1, the other methods have no order. Without it, they refuse one.
        unordered = method != "method1" and "method1" in job.methods
        return hrp.postfit(model, method, first=None if unordered else first, **options)

    fits = job.each_method(
        fit_of, model, groups=groups, channels_alone=channels_alone, parameter=impacts_on
    )
    for method, fit in fits.items():
        for plot in (*lazy.plots.template_plots(model, fit), *lazy.plots.fit_plots(fit)):
            job.destination.draw_possible(job.named(plot, method))
    job.destination.close()


def evidence(
    source: Source, sampling: Sampling, output: Output, value: Value = None, strict: Strict = False
) -> None:
    """Compute the Bayes factor of a signal against the background alone, and the significance."""
    job = lazy.job.Job(Study(sampling, output, strict=strict), source.parallel, "evidence")
    found = hrp.evidence(job.read(source), value, **job.sampling)
    job.warnings.add(found.warnings)
    job.show([found._report()], {"evidence": found})
    job.destination.write("evidence", found)
    job.destination.draw_possible(lazy.output.Plot("evidence", "evidence", found))
    job.destination.close()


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
    expected = lazy.job.toy_arguments(ensemble) | source.parallel.given()
    groups = values.groups(group)
    job = lazy.posteriors.PosteriorJob(request, source.parallel, first, page=True)
    lazy.report.write_report(
        context, job, source, expected, groups, value, channels_alone, max_variations
    )
