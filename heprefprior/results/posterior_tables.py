"""The tables of posteriors: of one parameter or several, from zero up or on the whole line."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations

from heprefprior.results.histogram import axis_label
from heprefprior.results.joint import JointPosterior, marginals
from heprefprior.results.posterior import Posterior
from heprefprior.results.summary import Summary
from heprefprior.results.tables import Row, Table, measured, percent, rounded, with_error

_FIRST_PRIORS = {
    "own-bins": "Its prior is Jeffreys' for the bins that have no other signal, since there are "
    "such bins.",
    "flat-in-yield": "Its prior is flat in its yield, since each of its bins has another signal.",
}
_REGION_NOTE = "A highest-density region is the shortest set that holds its probability."


def posterior_tables(
    outcomes: Mapping[str, Posterior | JointPosterior | str],
    summaries: Mapping[str, Mapping[str, Summary]],
) -> list[Table]:
    """Both mappings are by the label of a method. A text says why it has no posterior."""
    found = {label: own for label, own in outcomes.items() if not isinstance(own, str)}
    parameters = [own.parameter for own in marginals(next(iter(found.values())))]
    several = len(parameters) > 1
    lead = ("Parameter", "") if several else ("",)
    title = "Marginal posteriors" if several else f"Posterior of {axis_label(parameters[0])}"
    limits: list[Row] = []
    moments: list[Row] = []
    intervals: list[Row] = []
    for parameter in parameters:
        rows = moments if parameter.signed else limits
        for label, outcome in outcomes.items():
            names = (axis_label(parameter), label) if several else (label,)
            if isinstance(outcome, str):
                why = f"none: {outcome}" if parameter is parameters[0] else "none"
                rows.append((*names, why))
                continue
            own = summaries[label][parameter.name]
            rows.append((*names, *(_signed_cells(own) if parameter.signed else _cells(own))))
            intervals += ((*names, *cells) for cells in _interval_cells(own))
    interval = f"{percent(own.interval_cl)} {own.interval_kind} interval"
    header = (f"{percent(own.cl)} upper limit", "Median", interval, "Mean", "Std. dev.")
    tables = [
        Table(title, (*lead, *header), tuple(limits), len(lead), "summary"),
        Table(title, (*lead, "Median", *header[3:]), tuple(moments), len(lead), "summary"),
        Table(
            "Two-sided intervals",
            (*lead, "", "From", "To"),
            tuple(intervals),
            len(lead) + 1,
            "intervals",
            _REGION_NOTE,
        ),
        _correlations({k: own for k, own in found.items() if isinstance(own, JointPosterior)}),
    ]
    return [table for table in tables if table.rows]


def shortfall(result: Posterior | JointPosterior) -> str:
    """How far a sampled run got."""
    run = result.diagnostics
    assert run is not None
    if isinstance(result, JointPosterior):
        reached = f"The least precise parameter has a relative error of {run.precision:.2%}"
    elif result.parameter.signed:
        reached = f"The ends of the 95% interval have an error of {run.precision:.2%} of its length"
    else:
        reached = f"The limit has a relative error of {run.precision:.2%}"
    chains = f"; R-hat is {run.r_hat:.3f}, with {run.divergences} divergences"
    return f"{reached}, where {run.requested_precision:.2%} was asked{chains * (not run.replicas)}."


def order_notes(result: object) -> list[str]:
    """Which of its priors Method 1 gave to several parameters, and why."""
    if not isinstance(result, JointPosterior) or result.method != "method1":
        return []
    if result.first is None or result.first_prior is None:
        return ["Method 1 takes the parameters in no order."]
    return [f"Method 1 takes {result.first} first. {_FIRST_PRIORS[result.first_prior]}"]


def _cells(found: Summary) -> Row:
    spread = found.interval[1] - found.interval[0]
    low, high = (
        rounded(end, error, spread=spread)
        for end, error in zip(found.interval, found.interval_errors, strict=True)
    )
    # Far out in a heavy tail, the width of the peak calls for no more digits.
    to_limit, to_mean = (
        max(spread, abs(x - found.median)) for x in (found.upper_limit, found.mean)
    )
    return (
        with_error(found.upper_limit, found.upper_limit_error, spread=to_limit),
        rounded(found.median, found.median_error, spread=spread),
        f"[{low}, {high}]",
        _moment_cell(found.mean, found.mean_error, to_mean),
        _moment_cell(found.std, found.std_error),
    )


def _moment_cell(value: float, error: float, spread: float = math.inf) -> str:
    """A moment that does not exist has no error to show."""
    return with_error(value, error, spread=spread) if math.isfinite(value) else rounded(value)


def _signed_cells(found: Summary) -> Row:
    """A value near zero has no more digits than its error, as one far from zero has."""
    mean = "none" if math.isnan(found.mean) else measured(found.mean, found.mean_error)
    return measured(found.median, found.median_error), mean, measured(found.std, found.std_error)


def _interval_cells(found: Summary) -> Iterator[Row]:
    for own in found.intervals:
        pieces = [
            other for other in found.intervals if (other.cl, other.kind) == (own.cl, own.kind)
        ]
        piece = f", piece {pieces.index(own) + 1} of {len(pieces)}" if pieces[1:] else ""
        yield f"{percent(own.cl)} {own.kind}{piece}", *map(measured, own.ends, own.errors)


def _correlations(found: Mapping[str, JointPosterior]) -> Table:
    names = next((own.names for own in found.values()), ())

    def cell(joint: JointPosterior, at: tuple[int, int]) -> str:
        value = joint.correlation[at]
        return "none" if math.isnan(value) else measured(value, joint.correlation_error[at])

    rows = tuple(
        (names[i], names[j], *(cell(joint, (i, j)) for joint in found.values()))
        for i, j in combinations(range(len(names)), 2)
    )
    lacking = any("none" in row[2:] for row in rows)
    note = "A parameter whose tail is too heavy for a variance has no correlation." * lacking
    header = ("Parameter", "With", *found)
    return Table("Correlations of the parameters of interest", header, rows, 2, "joint", note)
