"""The posteriors that `run`, `count` and `report` compute, and what is said of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

from heprefprior._checks import choice, probability
from heprefprior._notes import Note
from heprefprior._types import METHODS, Method
from heprefprior.cli import terminal
from heprefprior.cli.job import Job, chosen_methods, existing
from heprefprior.cli.options import Parallel, Request
from heprefprior.engines.api import exact_bins, solve, solve_joint
from heprefprior.errors import HepRefPriorError, ImproperPosteriorError, InputError
from heprefprior.model.binned import Model
from heprefprior.results.joint import AnyPosterior
from heprefprior.results.posterior import IntervalKind, Posterior
from heprefprior.results.posterior_tables import intrinsic_table, posteriors_report
from heprefprior.results.tables import Report


@dataclass(frozen=True)
class Solution:
    """The posteriors that exist, and all that is said of them."""

    posteriors: dict[Method, AnyPosterior]
    warnings: list[str]
    report: Report
    document: Callable[[Sequence[str]], dict[str, Any]]
    """What --json prints, given all the warnings."""


def _is_refusal(error: HepRefPriorError, method: Method, model: Model) -> bool:
    """Whether a method has no posterior for this model, rather than one that was not reached."""
    if method == "method2" and len(model.parameters) > 1:
        from heprefprior.engines.sampled.several.method2 import MOST_PARAMETERS

        if len(model.parameters) > MOST_PARAMETERS:
            return True
    return isinstance(error, ImproperPosteriorError)


class PosteriorJob(Job):
    """A job that computes the posteriors of all three methods, unless others are named."""

    default_methods = METHODS

    def __init__(
        self, request: Request, parallel: Parallel, first: str | None = None, *, page: bool = False
    ) -> None:
        if first is not None and "method1" not in chosen_methods(request, METHODS):
            raise InputError("--first is for Method 1 only, and --method leaves that out")
        probability(request.interval_cl, "--interval-cl")
        self.request, self.first = request, first
        self.kind = choice(request.kind, get_args(IntervalKind), "--kind")
        self.levels = {"cl": request.cl, "interval_cl": request.interval_cl, "kind": self.kind}
        stems = ("result", "expected", "postfit", "evidence") if page else ("result",)
        super().__init__(request, parallel, *stems, page=page)

    def run(self, model: Model) -> None:
        self.check(model)
        found, destination = self.solve(model), self.destination
        self.warnings.add(found.warnings)
        destination.show([found.report], lambda: found.document(self.warnings.seen))
        destination.write("result", found.posteriors, **self.levels)
        if destination.plots:
            from heprefprior.cli import plots  # a plain `count` starts sooner without it

            own = plots.posterior_plots(self.request, found.posteriors)
            destination.draw(*own, *plots.template_plots(model))
            destination.draw(*plots.prior_plots(self, model, found.posteriors, terminal.say))
        destination.close()

    def check(self, model: Model) -> None:
        names = [parameter.name for parameter in model.parameters]
        if self.request.output.log_x and all(parameter.signed for parameter in model.parameters):
            raise InputError(f"--log-x cannot show {names[0]!r}, which may be negative")
        if self.first is not None:
            if len(names) == 1:
                raise InputError(
                    f"--first needs several parameters of interest; there is only {names[0]!r}"
                )
            choice(self.first, names, "--first")

    def _outcomes(self, model: Model) -> Mapping[Method, AnyPosterior | HepRefPriorError]:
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

    def solve(self, model: Model) -> Solution:
        request = self.request
        if self.kind == "intrinsic" and exact_bins(model, self.options) is None:
            raise InputError("--kind intrinsic needs the exact route, and this run is sampled")
        outcomes: dict[Method, AnyPosterior | str] = {}
        notes: list[str] = []
        for method, found in self._outcomes(model).items():
            outcomes[method] = str(found) if isinstance(found, HepRefPriorError) else found
            if not isinstance(found, HepRefPriorError):
                notes += found.warnings
            elif not _is_refusal(found, method, model):
                notes.append(Note("no-result", str(found)).prefixed(method))
        posteriors = existing(outcomes)
        quoted = {
            method: found._summaries(request.cl, request.interval_cl, self.kind)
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
            from heprefprior.cli.documents import posteriors_document  # as for the plots

            return posteriors_document(outcomes, quoted, intrinsic, seen)

        return Solution(posteriors, notes, report, document)
