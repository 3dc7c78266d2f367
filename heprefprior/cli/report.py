"""The report: all that a reviewer asks for, on one page.

A part that is refused keeps its section, with the reason.
"""

import math
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import PurePath
from platform import python_version
from typing import Any, NamedTuple

import typer

import heprefprior as hrp
from heprefprior._checks import number, whole
from heprefprior._version import __version__
from heprefprior.cli import terminal
from heprefprior.cli.documents import studies_document
from heprefprior.cli.options import Source, given
from heprefprior.cli.output import Plot
from heprefprior.cli.page import Picture, Section, page
from heprefprior.cli.plots import (
    MAX_CHANNEL_PLOTS,
    fit_plots,
    posterior_plots,
    prior_plots,
    template_plots,
    variation_plots,
)
from heprefprior.cli.posteriors import PosteriorJob, Solution
from heprefprior.engines.api import exact_bins
from heprefprior.errors import HepRefPriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.model.edits import with_channels, with_counts_of
from heprefprior.plot._postfit import RESOLVED
from heprefprior.readers.inspection import describe
from heprefprior.results.reports import report
from heprefprior.results.tables import METHOD_NAMES, Report, Table
from heprefprior.samplers.registry import resolve
from heprefprior.studies.groups import acting, chosen_groups

_NO_VARIANCE = "the tail of the posterior is so heavy that it has no variance."
_BLIND = "it needs the observed data, and this report is blind."
_NO_NUISANCES = "the model has no nuisance parameters."
_MOST_ROWS = 5000
"""Of the tables by bin together. More would only slow the browser down."""
_LIBRARIES = ("numpy", "scipy", "numba", "uproot", "pyhf")


class _FitPart(NamedTuple):
    anchor: str
    title: str
    tables: tuple[str, ...]
    """By their keys."""
    plots: tuple[str, ...]
    """By their functions."""
    if_empty: str = ""


_FIT_PARTS = (
    _FitPart("postfit", "Yields after the fit", ("yields", "channels"), ("templates", "yields")),
    _FitPart("p-values", "Goodness of fit", ("p_values",), ()),
    _FitPart("impacts", "Ranking", ("impacts",), ("impacts",), _NO_NUISANCES),
    _FitPart("breakdown", "Sources of uncertainty", ("breakdown",), ("breakdown",)),
    _FitPart("correlations", "Correlations", ("correlations",), ("correlation",), _NO_NUISANCES),
    _FitPart("channels", "Each channel alone", ("alone",), ("channels",)),
    _FitPart("bins", "Yields by bin", ("bins",), ()),
)


class Sections:
    """Computes the parts of a report, and writes their files as their own commands do."""

    def __init__(self, model: Model, job: PosteriorJob) -> None:
        self._model, self._job, self._destination = model, job, job.destination
        self._method = job.methods[0]
        self.printed: list[Report] = []
        """The tables for the terminal."""
        self.documents: dict[str, Callable[[], dict[str, Any]]] = {}
        """By command, what --json prints."""

    def model(self) -> Section:
        description = describe(self._model)
        self._job.warnings.add(description.problems)
        shown = description._report()
        notes = tuple(note for note in shown.notes if not note.startswith("Format"))
        return Section("model", "The model", reports=[replace(shown, notes=notes)])

    def templates(self) -> Section:
        section = Section("templates", "Templates before the fit")
        model, plots = self._model, template_plots(self._model)
        if model.blind and (seen := {c.name for c in model.channels if c.observed is not None}):
            caption = "The control regions before the fit, with their data."
            regions = with_channels(model, seen)
            plots.append(Plot("control-regions", "templates", regions, caption, "y"))
        self._draw(section, plots)
        self._count_channels(section)
        return section

    def variations(self, most: int) -> Section:
        section = Section("variations", "Systematic variations")
        plots = variation_plots(self._model)
        if not plots:
            section.reason = "the model has no systematic with a prior, apart from MC statistics."
        elif not most:
            section.reason = "--max-variations is 0."
        elif len(plots) > most:
            section.gaps.append(
                f"Shown are the {most} of {len(plots):,} systematics that move the yields most. "
                "--max-variations shows more."
            )
        section.paragraphs.append("The systematics that move the yields most come first.")
        self._draw(section, plots[:most])
        return section

    def posterior(self) -> Section:
        section, job = Section("posterior", "Posterior and diagnostics"), self._job
        found: Solution | None = self._result(section, lambda: job.solve(self._model))
        if found is not None:
            self.documents["posterior"] = lambda: found.document(found.warnings)
            self.printed.append(found.report)
            self._destination.write("result", found.posteriors, **job.levels)
            first = report(next(iter(found.posteriors.values())), whole=True)
            section.reports += [found.report, _only(first, ("pulls",))]
            priors = prior_plots(job, self._model, found.posteriors, section.gaps.append)
            self._draw(section, [*posterior_plots(job.request, found.posteriors), *priors])
        return section

    def expected(self, **options: Any) -> Section:
        section, method = Section("expected", "Expected limits"), self._method
        # As in a scan: where each toy is a run of the sampler, the default is Asimov data.
        sampled = exact_bins(self._model, self._job.options) is None
        options.setdefault("asimov", sampled and "toys" not in options)
        options |= {"cl": self._job.cl, **self._job.sampling}
        found = self._result(
            section, lambda: hrp.expected(self._model, method, **options), needs_data=False
        )
        if found is not None:
            section.reports.append(self._keep("expected", method, found))
            limits = "two-sided limits" if self._model.parameter.signed else "upper limit"
            caption = f"The {limits} to expect without a signal."
            self._draw(section, [Plot("expected", "expected", {method: found}, caption, "x")])
        return section

    def postfit(self, *, channels_alone: bool, **options: Any) -> list[Section]:
        model, method = self._model, self._method
        several = len(model.channels) > 1
        options |= {"channels_alone": channels_alone and several, **self._job.sampling}
        first = model._first_for("method1", self._job.first)  # the parameter of most interest
        options |= {"parameter": first, "first": first if method == "method1" else None}
        whole = Section("postfit", "Results after the fit")
        fit = self._result(whole, lambda: hrp.postfit(model, method, **options))
        if fit is None:
            return [Section(part.anchor, part.title, reason=whole.reason) for part in _FIT_PARTS]
        tables = self._keep("postfit", method, fit)
        plots = [*template_plots(model, fit), *fit_plots(fit)]
        sections = {}
        for part in _FIT_PARTS:
            if part.anchor in ("impacts", "breakdown") and math.isinf(fit.posterior.std()):
                sections[part.anchor] = Section(part.anchor, part.title, reason=_NO_VARIANCE)
                continue
            own = _only(tables, part.tables)
            section = sections[part.anchor] = Section(part.anchor, part.title, reports=[own])
            self._draw(section, [plot for plot in plots if plot.function in part.plots])
            section.reason = "" if own.tables else part.if_empty
        start, alone, bins = sections["postfit"], sections["channels"], sections["bins"]
        start.paragraphs.append(
            f"This section and the next {len(sections) - 1} are averages over the posterior of "
            f"{METHOD_NAMES[method]}."
        )
        start.reports.insert(0, replace(tables, tables=()))
        for section in list(sections.values())[1:]:  # a link may skip the first, with its alerts
            section.gaps += () if section.reason else tables.alerts
        self._count_channels(start)
        if fit.impacts and all(abs(i.value) < RESOLVED * i.error for i in fit.impacts.values()):
            sections["impacts"].paragraphs.append(
                f"No impact is {RESOLVED} times its Monte Carlo error, so their order may be "
                "chance. A smaller --precision resolves them better."
            )
        if not options["channels_alone"]:
            alone.reason = "--no-channels-alone was given." if several else "there is one channel."
        if (rows := sum(len(table.rows) for table in bins.reports[0].tables)) > _MOST_ROWS:
            bins.reports, bins.reason = [], f"there are {rows:,} rows. The result files hold them."
        return list(sections.values())

    def evidence(self, value: float | None) -> Section:
        section = Section("evidence", "Evidence for a signal")
        found = self._result(
            section, lambda: hrp.evidence(self._model, value, **self._job.sampling)
        )
        if found is not None:
            self._keep("evidence", "evidence", found)
            section.reports.append(found._report())  # the plot stands for the table of the curve
            caption = "The Bayes factor against the background alone."
            self._draw(section, [Plot("evidence", "evidence", found, caption)])
        return section

    def _result(
        self, section: Section, compute: Callable[[], Any], *, needs_data: bool = True
    ) -> Any:
        """What `compute` returns; or None, with the reason in the section."""
        found = None
        if needs_data and self._model.blind:
            section.reason = _BLIND
        else:
            try:
                found = compute()
            except HepRefPriorError as error:
                section.reason = str(error)
        if found is None:
            self.documents[section.anchor] = lambda: {"reason": section.reason}
            terminal.say(f"The report leaves out {section.title!r}: {section.reason}")
        else:
            self._job.warnings.add(found.warnings)
        return found

    def _keep(self, name: str, key: str, found: Any) -> Report:
        """Print and write the result of a study, and return all of its tables."""
        self.documents[name] = lambda: studies_document({key: found}, found.warnings)
        self.printed.append(found._report())
        results = found if key == name else {key: found}
        self._destination.write(name, results, cl=self._job.cl)
        return report(found, whole=True)

    def _draw(self, section: Section, plots: Sequence[Plot]) -> None:
        for plot in plots:
            try:
                section.pictures.append(Picture(self._destination.picture(plot), plot.caption))
            except InputError as error:
                section.gaps.append(f"{plot.caption} This plot is left out: {error}")

    def _count_channels(self, section: Section) -> None:
        if MAX_CHANNEL_PLOTS < len(self._model.channels) < self._model.size:
            section.gaps.append(
                f"With more than {MAX_CHANNEL_PLOTS} channels, they have no plots of their own."
            )


def _only(whole: Report, keys: Sequence[str]) -> Report:
    return Report(tuple(table for table in whole.tables if table.key in keys))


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
