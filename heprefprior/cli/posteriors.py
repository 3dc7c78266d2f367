"""The commands that compute posteriors: run and count."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from heprefprior.cli import terminal, values
from heprefprior.cli.inputs import Source
from heprefprior.cli.options import (
    Cl,
    Family,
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
from heprefprior.errors import (
    HepRefPriorError,
    HepRefPriorWarning,
    ImproperPosteriorError,
    InputError,
)

if TYPE_CHECKING:
    from heprefprior._types import Method
    from heprefprior.model.binned import Model
    from heprefprior.results.posterior import Posterior

MAX_CHANNEL_PLOTS = 12
"""With more channels, only the plot of them all is drawn."""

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


def run(source: Source, request: Request) -> None:
    """Compute the posteriors of an analysis: all three, unless --method is given."""
    job = _Job(request, progress=source.parallel.progress)
    job.solve(source.model(job.warnings))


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
    job = _Job(request, progress=progress)
    counts = [values.real(text, "--observed") for text in values.items(observed)]
    model = _counting_model(counts, signal, background or ["0"], match or "mean", family or "gamma")
    job.warnings.add(model.warnings)
    job.solve(model)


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


def _counting_model(
    counts: list[float], signal: list[str], background: list[str], match: Any, family: Any
) -> "Model":
    import numpy as np

    from heprefprior._notes import Notes
    from heprefprior.model.binned import Parameter
    from heprefprior.model.build import build_model
    from heprefprior.model.channel import ROLES, Channel, Sample

    samples = []
    for role, texts in zip(ROLES, (signal, background), strict=True):
        if len(texts) not in (1, len(counts)):
            raise InputError(
                f"--{role} is given {len(texts)} times, and there are {len(counts)} counts; "
                "give it once for all, or once for each"
            )
        estimates = [values.estimate(text, f"--{role}") for text in texts]
        made = [Sample(role, role, np.array([v]), np.array([e * e])) for v, e in estimates]
        samples.append(made * (len(counts) // len(made)))
    # A channel each: within one, a background of exactly zero would pass for a lack of MC events.
    channels = [
        Channel(f"count {index + 1}", np.array([number]), tuple(both))
        for index, (number, *both) in enumerate(zip(counts, *samples, strict=True))
    ]
    return build_model(
        channels, notes=Notes(), parameter=Parameter("σ"), match=match, family=family
    )


class _Job:
    """Checks a request when it is made, before the input is read."""

    def __init__(self, request: Request, *, progress: bool) -> None:
        from heprefprior._checks import choice, probability
        from heprefprior._types import METHODS
        from heprefprior.engines.options import Options

        self.request = request
        self.methods = values.methods(request.methods, METHODS)
        probability(request.cl, "--cl")
        probability(request.interval_cl, "--interval-cl")
        self.kind: Any = choice(request.kind, _KINDS, "--kind")
        self.options = Options(**request.sampling.arguments(), progress=progress)
        self.warnings = terminal.Warnings(request.strict)
        self.destination = Destination(request.output, "result")

    def solve(self, model: "Model") -> None:
        from heprefprior._notes import Note
        from heprefprior.engines.api import exact_bins, solve
        from heprefprior.results.reports import intrinsic_table, posteriors_report
        from heprefprior.results.summary import summarise

        request = self.request
        self.destination.protect(model.inputs)
        if self.kind == "intrinsic" and exact_bins(model, self.options) is None:
            raise InputError("--kind intrinsic needs the exact route, and this run is sampled")
        solved = solve(model, self.methods, self.options)
        outcomes = {
            method: str(found) if isinstance(found, HepRefPriorError) else found
            for method in self.methods
            for found in [solved[method]]
        }
        posteriors = {m: found for m, found in outcomes.items() if not isinstance(found, str)}
        if not posteriors:
            raise HepRefPriorError("\n".join(dict.fromkeys(map(str, outcomes.values()))))
        for method, found in solved.items():
            if not isinstance(found, HepRefPriorError):
                self.warnings.add(found.warnings)
            elif not isinstance(found, ImproperPosteriorError):  # it exists, and was not reached
                self.warnings.add([Note("no-result", str(found)).prefixed(method)])
        summaries = {
            method: summarise(found, request.cl, request.interval_cl, self.kind)
            for method, found in posteriors.items()
        }
        intrinsic = {
            method: (found.intrinsic_estimate(), found.reference_criterion())
            for method, found in posteriors.items()
            if self.kind == "intrinsic"
        }
        report = posteriors_report(outcomes, summaries)
        if intrinsic:
            report = replace(report, tables=(*report.tables, intrinsic_table(intrinsic)))

        def document() -> dict[str, Any]:
            from heprefprior.cli.documents import posteriors_document

            return posteriors_document(outcomes, summaries, intrinsic, self.warnings.seen)

        self.destination.show([report], document)
        self.destination.write(
            posteriors, request.cl, interval_cl=request.interval_cl, kind=self.kind
        )
        if self.destination.plots:
            self._draw(model, posteriors)
        self.destination.close()

    def _draw(self, model: "Model", posteriors: dict["Method", "Posterior"]) -> None:
        from heprefprior.writers.files import safe_names

        request, draw = self.request, self.destination.draw
        upper = self.kind == "central" and request.interval_cl == Request.interval_cl
        shaded = {"cl": request.cl} if upper else {"cl": request.interval_cl, "kind": self.kind}
        draw("posterior", "posterior", posteriors, axes="xy", **shaded)
        draw("templates", "templates", model, axes="y")
        names = [channel.name for channel in model.channels]
        if 1 < len(names) <= MAX_CHANNEL_PLOTS and model.size > len(names):
            for name, safe in zip(names, safe_names(names), strict=True):
                draw(f"templates-{safe}", "templates", model, axes="y", channel=name)
        first = next(iter(posteriors.values()))
        if first.pulls:
            draw("pulls", "pulls", first)
        self._draw_priors(model, posteriors)

    def _draw_priors(self, model: "Model", posteriors: dict["Method", "Posterior"]) -> None:
        """Draw those that can be had. The posteriors stand whatever happens here."""
        from heprefprior._notes import all_converged
        from heprefprior.engines.api import prior
        from heprefprior.results.histogram import bulk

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
                terminal.say(f"The plot of the priors leaves out {method}: {' '.join(problems)}")
            else:
                priors.append(found)
        if priors:
            stop = min(bulk([found._density])[1] for found in posteriors.values())
            start = stop / 1000 if self.request.output.log_x else 0.0
            self.destination.draw("prior", "prior", priors, axes="xy", x_range=(start, stop))
