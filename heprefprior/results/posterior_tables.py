"""The tables of posteriors, of one parameter or several, with the methods side by side."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

from heprefprior._types import Method
from heprefprior.results.reports import NOT_CONVERGED, ROUTE_NOTES, Result
from heprefprior.results.sampling import Diagnostics, Draws, Pull, Pulls
from heprefprior.results.summary import Summary
from heprefprior.results.tables import METHOD_NAMES, Report, Row, Table, axis_label

_REGION_NOTE = "A highest-density region is the shortest set that holds its probability."


class PosteriorResult(Result):
    """What the tables need of a `Posterior` or a `JointPosterior`."""

    method: Method
    diagnostics: Diagnostics | None
    pulls: tuple[Pull, ...]
    draws: Draws | None

    @property
    def route(self) -> Literal["exact", "sampled"]:
        """How it was computed: "exact" if by sums and integrals, and "sampled" if from draws."""
        return "exact" if self.diagnostics is None else "sampled"

    def _summaries(self, *levels: Any, **named: Any) -> dict[str, Summary]:
        """Of each parameter of interest, by name."""
        raise NotImplementedError

    def _precision_text(self, precision: float) -> str:
        """What the precision of a run refers to."""
        raise NotImplementedError

    def _joint_tables(self, posteriors: Mapping[str, Any]) -> list[Table]:
        """What else there is to compare among posteriors like this one, by their labels."""
        return []

    def _converged(self) -> bool:
        return self.diagnostics is None or bool(self.diagnostics.converged)

    def _report(self, whole: bool = False, **levels: Any) -> Report:
        found = posteriors_report({self.method: self}, {self.method: self._summaries(**levels)})
        pulls = (Pulls(self.pulls)._table(),) if whole and self.pulls else ()
        return replace(found, tables=(*found.tables, *pulls))


def posteriors_report(
    outcomes: Mapping[Method, PosteriorResult | str], quoted: Mapping[Method, Mapping[str, Summary]]
) -> Report:
    """The methods side by side. A text in place of a posterior says why there is none."""
    found = {method: own for method, own in outcomes.items() if not isinstance(own, str)}
    runs = {method: own.diagnostics for method, own in found.items() if own.diagnostics}
    labels, alerts = dict(METHOD_NAMES), []
    for method, run in runs.items():
        if not run.converged:
            chains = f"; R-hat is {run.r_hat:.3f}, with {run.divergences} divergences"
            alerts.append(
                f"{labels[method]} is {NOT_CONVERGED}: do not quote it. "
                f"{found[method]._precision_text(run.precision)}, where "
                f"{run.requested_precision:.2%} was asked{'' if run.replicas else chains}."
            )
            labels[method] += f" ({NOT_CONVERGED})"
    first = next(iter(found.values()))
    numbers = {labels[m]: own if isinstance(own, str) else quoted[m] for m, own in outcomes.items()}
    tables = list(_summary_tables(numbers))
    tables += first._joint_tables({labels[method]: own for method, own in found.items()})
    notes = [ROUTE_NOTES["exact"]] if len(runs) < len(found) else []
    if rows := tuple(_run_row(method, run) for method, run in runs.items() if not run.replicas):
        header = ("", "Sampler", "Draws", "Effective", "R-hat", "Divergences")
        tables.append(Table("", header, rows, names=2, key="diagnostics"))
        notes.append(ROUTE_NOTES["sampled"])
    notes += [
        f"The constructive prior is from {run.replicas:,.5g} replicas. More could still "
        f"move the result by {max(run.remainder or 0, 1e-4):.2%}, which is part of ±."
        for run in runs.values()
        if run.replicas
    ]
    notes += (note for own in found.values() for note in own._order_notes())
    warnings = dict.fromkeys(text for own in found.values() for text in own.warnings)
    filled = tuple(table for table in tables if table.rows)
    return Report(filled, (*notes, *first._conventions()), tuple(alerts), tuple(warnings))


def _summary_tables(outcomes: Mapping[str, Mapping[str, Summary] | str]) -> Iterator[Table]:
    """From the summaries of each method, by its label. Signed parameters get their own tables."""
    summaries = list(next(own for own in outcomes.values() if not isinstance(own, str)).values())
    several = len(summaries) > 1
    lead = ("Parameter", "") if several else ("",)
    first = summaries[0].parameter
    title = "Marginal posteriors" if several else f"Posterior of {axis_label(first)}"
    by_header: dict[Row, list[Row]] = {}
    intervals: list[Row] = []
    for summary in sorted(summaries, key=lambda own: own.parameter.signed):
        rows = by_header.setdefault((*lead, *summary.cells()), [])
        for label, outcome in outcomes.items():
            names = (axis_label(summary.parameter), label) if several else (label,)
            if isinstance(outcome, str):
                rows.append((*names, f"none: {outcome}" if summary.parameter is first else "none"))
                continue
            own = outcome[summary.parameter.name]
            rows.append((*names, *own.cells().values()))
            intervals += ((*names, *cells) for cells in own.interval_rows())
    for header, rows in by_header.items():
        yield Table(title, header, tuple(rows), len(lead), "summary")
    header, title = (*lead, "", "From", "To"), "Two-sided intervals"
    yield Table(title, header, tuple(intervals), len(lead) + 1, "intervals", _REGION_NOTE)


def _run_row(method: Method, run: Diagnostics) -> Row:
    draws = f"{run.draws:,}", f"{run.effective_sample_size:,.0f}"
    return METHOD_NAMES[method], run.sampler, *draws, f"{run.r_hat:.3f}", f"{run.divergences:,}"


def intrinsic_table(found: Mapping[Method, tuple[float, float]]) -> Table:
    """From each method's intrinsic estimate and its reference criterion against no signal."""
    rows = tuple((METHOD_NAMES[m], *(f"{x:.4g}" for x in numbers)) for m, numbers in found.items())
    return Table("", ("", "Intrinsic estimate", "Reference criterion"), rows)
