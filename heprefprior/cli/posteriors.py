"""The commands that compute posteriors: run and count."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from heprefprior.cli import terminal, values
from heprefprior.cli.inputs import Source
from heprefprior.cli.options import (
    Cl,
    Family,
    First,
    IntervalCl,
    Match,
    Methods,
    Output,
    Sampling,
    Strict,
    Texts,
    option,
)
from heprefprior.cli.output import Destination
from heprefprior.cli.plots import Plot, joint_plots, template_plots
from heprefprior.errors import (
    HepRefPriorError,
    HepRefPriorWarning,
    ImproperPosteriorError,
    InputError,
)

if TYPE_CHECKING:
    from heprefprior._types import Method
    from heprefprior.model.binned import Model
    from heprefprior.results.reports import AnyPosterior
    from heprefprior.results.tables import Report

_ESTIMATES = ("--signal", "--background")
_KINDS = ("central", "shortest", "intrinsic")


@dataclass(frozen=True)
class Request:
    """What is asked of a model."""

    sampling: Sampling
    output: Output
    methods: Methods = None
    cl: Cl = 0.95
    interval_cl: IntervalCl = 0.68
    kind: Annotated[
        str, option(None, "Of the interval: central (the default), shortest or intrinsic.", "NAME")
    ] = "central"
    strict: Strict = False


def run(source: Source, request: Request, first: First = None) -> None:
    """Compute the posteriors of an analysis: all three, unless --method is given."""
    job = PosteriorJob(request, first, progress=source.parallel.progress)
    destination = Destination(request.output, "result")
    job.run(source.model(job.warnings), destination)


def count(
    observed: Annotated[list[str], option(None, "The count, or one for each bin.", "N,N,...")],
    signal: Annotated[
        list[str], option(None, "Efficiency times luminosity, and its error.", "VALUE ERROR")
    ],
    request: Request,
    background: Annotated[
        Texts, option(None, "The expected background. An error of 0 is exact.", "VALUE ERROR")
    ] = None,
    match: Match = None,
    family: Family = None,
    progress: Annotated[bool, option(None, "Show progress on a terminal.")] = True,
) -> None:
    """Compute the posteriors of a counting experiment, from numbers."""
    from heprefprior.model.counting import counting_from_estimates

    job = PosteriorJob(request, progress=progress)
    destination = Destination(request.output, "result")
    counts = [values.real(text, "--observed") for text in values.items(observed)]
    model = counting_from_estimates(
        counts,
        _estimates(signal, "--signal", len(counts)),
        _estimates(background or ["0"], "--background", len(counts)),
        match=match or "mean",
        family=family or "gamma",
    )
    job.warnings.add(model.warnings)
    job.run(model, destination)


def join_estimates(words: list[str]) -> list[str]:
    """Make one word of each value and its error in `count`: typer cannot repeat a pair."""
    if words[:1] != ["count"]:
        return words
    joined: list[str] = []
    for word in words:
        if len(joined) > 1 and joined[-2] in _ESTIMATES and values.is_number(word):
            joined[-1] += f" {word}"
        else:
            joined += word.split("=", 1) if word.partition("=")[0] in _ESTIMATES else [word]
    return joined


def _estimates(texts: list[str], flag: str, bins: int) -> list[tuple[float, float]]:
    """A value and its error for each bin."""
    if len(texts) not in (1, bins):
        raise InputError(
            f"{flag} is given {len(texts)} times, and there are {bins} counts; "
            "give it once for all, or once for each"
        )
    return [values.estimate(text, flag) for text in texts] * (bins // len(texts))


@dataclass(frozen=True)
class Solution:
    """The posteriors that exist, and all that is said of them."""

    posteriors: dict["Method", "AnyPosterior"]
    warnings: list[str]
    report: "Report"
    document: Callable[[Sequence[str]], dict[str, Any]]
    """What --json prints, given all the warnings."""


def _is_refusal(error: HepRefPriorError, method: "Method", model: "Model") -> bool:
    """Whether a method has no posterior for this model, rather than one that was not reached."""
    if method == "method2" and len(model.parameters) > 1:
        from heprefprior.engines.sampled.several.method2 import MOST_PARAMETERS

        if len(model.parameters) > MOST_PARAMETERS:
            return True
    return isinstance(error, ImproperPosteriorError)


class PosteriorJob:
    """Checks a request when it is made, before the input is read."""

    def __init__(self, request: Request, first: str | None = None, *, progress: bool) -> None:
        from heprefprior._checks import choice, probability
        from heprefprior._types import METHODS
        from heprefprior.engines.options import Options

        self.request, self.first = request, first
        self.methods = values.methods(request.methods, METHODS)
        if first is not None and "method1" not in self.methods:
            raise InputError("--first is for Method 1 only, and --method leaves that out")
        probability(request.cl, "--cl")
        probability(request.interval_cl, "--interval-cl")
        self.kind: Any = choice(request.kind, _KINDS, "--kind")
        self.levels = {"cl": request.cl, "interval_cl": request.interval_cl, "kind": self.kind}
        self.options = Options(**request.sampling.arguments(), progress=progress)
        self.warnings = terminal.Warnings(request.strict)

    def run(self, model: "Model", destination: Destination) -> None:
        destination.protect(model.inputs)
        self.check(model)
        found = self.solve(model)
        self.warnings.add(found.warnings)
        destination.show([found.report], lambda: found.document(self.warnings.seen))
        destination.write("result", found.posteriors, **self.levels)
        if destination.plots:
            destination.draw(*self.plots(found.posteriors), *template_plots(model))
            destination.draw(*self.prior_plots(model, found.posteriors, terminal.say))
        destination.close()

    def check(self, model: "Model") -> None:
        from heprefprior._checks import choice

        names = [parameter.name for parameter in model.parameters]
        if self.request.output.log_x and all(parameter.signed for parameter in model.parameters):
            raise InputError(f"--log-x cannot show {names[0]!r}, which may be negative")
        if self.first is not None:
            if len(names) == 1:
                raise InputError(
                    f"--first needs several parameters of interest; there is only {names[0]!r}"
                )
            choice(self.first, names, "--first")

    def _solved(self, model: "Model") -> Mapping["Method", "AnyPosterior | HepRefPriorError"]:
        from heprefprior.engines.api import solve, solve_joint

        if len(model.parameters) == 1:
            return solve(model, self.methods, self.options)
        found: dict[Method, AnyPosterior | HepRefPriorError] = {}
        for method in self.methods:
            first = model._first_for(method, self.first) if method == "method1" else None
            try:
                found[method] = solve_joint(model, method, self.options, first)
            except HepRefPriorError as error:
                found[method] = error
        return found

    def solve(self, model: "Model") -> Solution:
        from heprefprior._notes import Note
        from heprefprior.engines.api import exact_bins
        from heprefprior.results.posterior import Posterior
        from heprefprior.results.reports import intrinsic_table, posteriors_report
        from heprefprior.results.summary import summaries

        request = self.request
        if self.kind == "intrinsic" and exact_bins(model, self.options) is None:
            raise InputError("--kind intrinsic needs the exact route, and this run is sampled")
        solved = self._solved(model)
        outcomes = {
            method: str(found) if isinstance(found, HepRefPriorError) else found
            for method in self.methods
            for found in [solved[method]]
        }
        posteriors = {m: found for m, found in outcomes.items() if not isinstance(found, str)}
        if not posteriors:
            raise HepRefPriorError("\n".join(dict.fromkeys(map(str, outcomes.values()))))
        notes: list[str] = []
        for method, found in solved.items():
            if not isinstance(found, HepRefPriorError):
                notes += found.warnings
            elif not _is_refusal(found, method, model):
                notes.append(Note("no-result", str(found)).prefixed(method))
        quoted = {
            method: summaries(found, request.cl, request.interval_cl, self.kind)
            for method, found in posteriors.items()
        }
        intrinsic = {
            method: (found.intrinsic_estimate(), found.reference_criterion())
            for method, found in posteriors.items()
            if self.kind == "intrinsic" and isinstance(found, Posterior)
        }
        report = posteriors_report(outcomes, quoted)
        if intrinsic:
            report = replace(report, tables=(*report.tables, intrinsic_table(intrinsic)))

        def document(seen: Sequence[str]) -> dict[str, Any]:
            from heprefprior.cli.documents import posteriors_document

            return posteriors_document(outcomes, quoted, intrinsic, seen)

        return Solution(posteriors, notes, report, document)

    def plots(self, posteriors: dict["Method", Any]) -> list[Plot]:
        from heprefprior.results.joint import JointPosterior
        from heprefprior.results.tables import METHOD_NAMES
        from heprefprior.writers.files import safe_names

        request = self.request
        upper = self.kind == "central" and request.interval_cl == Request.interval_cl
        shaded = {"cl": request.cl} if upper else {"cl": request.interval_cl, "kind": self.kind}
        plots = [Plot("posterior", "posterior", posteriors, "The posterior.", "xy", shaded)]
        first = next(iter(posteriors.values()))
        if isinstance(first, JointPosterior):
            plots = joint_plots(posteriors)
            for name, safe in zip(first.names, safe_names(first.names), strict=True):
                own = {method: joint.marginal(name) for method, joint in posteriors.items()}
                caption = f"The posterior of {name}, with the other parameters integrated out."
                axes = "y" if first.marginal(name).parameter.signed else "xy"
                plots.append(Plot(f"posterior-{safe}", "posterior", own, caption, axes, shaded))
        if first.pulls:
            caption = f"The nuisance parameters beside their priors ({METHOD_NAMES[first.method]})."
            plots.append(Plot("pulls", "pulls", first, caption))
        return plots

    def prior_plots(
        self, model: "Model", posteriors: dict["Method", Any], say: Callable[[str], None]
    ) -> list[Plot]:
        """A plot of the priors that can be had, if any can. `say` is told of the others."""
        from heprefprior._notes import all_converged
        from heprefprior.engines.api import prior
        from heprefprior.results.histogram import bulk

        if len(model.parameters) > 1:
            say("There is no plot of the priors, which are functions of several parameters.")
            return []
        arguments = self.request.sampling.arguments() | {"progress": self.options.progress}
        arguments.pop("sampler", None)  # a prior is averaged over direct draws
        priors = []
        for method in posteriors:
            try:
                with warnings.catch_warnings(record=True, action="always") as issued:
                    found = prior(model, method, **arguments)
                notes = [
                    w.message.args[0]
                    for w in issued or ()
                    if isinstance(w.message, HepRefPriorWarning)
                ]
                problems = [note for note in notes if not all_converged([note])]
            except HepRefPriorError as error:
                problems = [str(error)]
            if problems:
                say(f"The plot of the priors leaves out {method}: {' '.join(problems)}")
            else:
                priors.append(found)
        if not priors:
            return []
        stop = min(bulk([found._density])[1] for found in posteriors.values())
        start = stop / 1000 if self.request.output.log_x else 0.0
        if model.parameter.signed:
            start, stop = bulk([found._density for found in posteriors.values()])
        caption = "The prior of the parameter of interest, up to a constant."
        return [Plot("prior", "prior", priors, caption, "xy", {"x_range": (start, stop)})]
