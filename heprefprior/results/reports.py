"""What each result prints."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from heprefprior._types import Method
from heprefprior.model.binned import Parameter
from heprefprior.results.coverage import Coverage
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import Expected, Region, constraint_notes, limit_names
from heprefprior.results.histogram import axis_label
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.posterior_tables import order_notes, posterior_tables, shortfall
from heprefprior.results.postfit import PostFit
from heprefprior.results.postfit_tables import postfit_tables
from heprefprior.results.robustness import Robustness, Variant
from heprefprior.results.sampling import Pulls
from heprefprior.results.scan import Scan, ScanPoint
from heprefprior.results.study import StudyResult
from heprefprior.results.summary import INTERVAL_CL, Summary, summaries
from heprefprior.results.tables import (
    METHOD_NAMES,
    Report,
    Row,
    Table,
    measured,
    percent,
    rounded,
    with_error,
)

AnyPosterior: TypeAlias = Posterior | JointPosterior
Result: TypeAlias = AnyPosterior | Expected | Coverage | Scan | Robustness | PostFit | Evidence

BAND_NAMES = ("-2σ", "-1σ", "Median", "+1σ", "+2σ")
NOT_CONVERGED = "NOT CONVERGED"

_INTERVAL = f"{percent(INTERVAL_CL)} interval"
_ORDER_NOTE = (
    "A parameter that is taken first gets Jeffreys' prior from its own bins, which have no other "
    "signal. If it has none, its prior is flat in its yield. The other rows take no order."
)
_ROUTE_NOTES = {
    "exact": "Exact route: numerical errors are below the last digit unless shown.",
    "sampled": "Sampled route: ± is the Monte Carlo error.",
}


def report(result: Result, *, whole: bool = False, **levels: Any) -> Report:
    """What is printed; or, if `whole`, all the tables uncut. `levels` are those of `summarise`."""
    if isinstance(result, AnyPosterior):
        summary = summaries(result, **levels)
        found = posteriors_report({result.method: result}, {result.method: summary})
        pulls = (Pulls(result.pulls)._table(),) if whole and result.pulls else ()
        return replace(found, tables=(*found.tables, *pulls))
    alert = f"Part of this study is {NOT_CONVERGED}: do not quote it. A warning says which part."
    alerts = () if converged(result) else (alert,)
    if isinstance(result, PostFit):
        found = report(result._whole, **levels)
        notes = [*order_notes(result._whole), *conventions(result)]
        return Report(
            (*found.tables, *postfit_tables(result, whole=whole)),
            ("± is the Monte Carlo error, except in the yields.", *notes),
            found.alerts or alerts,
            tuple(dict.fromkeys((*result.warnings, *found.warnings))),
        )
    if isinstance(result, Evidence):
        return replace(_evidence(result, whole), alerts=alerts, warnings=result.warnings)
    if isinstance(result, Robustness):
        parts = tuple(_robustness(result.marginal(own.name)) for own in result.parameters)
        ordered = [_ORDER_NOTE] * any(variant.first_prior for variant in result.variants)
        return Report(parts, (*ordered, *conventions(result)), alerts, result.warnings)
    if isinstance(result, Expected):
        tables, notes = _expected(result)
    elif isinstance(result, Coverage):
        tables, notes = _coverage(result)
    else:
        tables, notes = _scan(result)
    tables = replace(tables, key=type(result).__name__.lower())
    return Report((tables,), (*notes, *conventions(result)), alerts, result.warnings)


def converged(result: object) -> bool:
    """Whether every sampled run behind a result converged."""
    if isinstance(result, AnyPosterior):
        return result.diagnostics is None or bool(result.diagnostics.converged)
    if isinstance(result, PostFit) and not converged(result.posterior):
        return False
    return not isinstance(result, StudyResult) or result.converged


def posteriors_report(
    outcomes: Mapping[Method, AnyPosterior | str], quoted: Mapping[Method, Mapping[str, Summary]]
) -> Report:
    """The methods side by side. A text in place of a posterior says why there is none."""
    found = [outcome for outcome in outcomes.values() if not isinstance(outcome, str)]
    labels: dict[Method, str] = {method: METHOD_NAMES[method] for method in outcomes}
    alerts = []
    for own in found:
        if not converged(own):
            name = labels[own.method]
            alerts.append(f"{name} is {NOT_CONVERGED}: do not quote it. {shortfall(own)}")
            labels[own.method] = f"{name} ({NOT_CONVERGED})"
    tables = posterior_tables(
        {labels[method]: own for method, own in outcomes.items()},
        {labels[method]: own for method, own in quoted.items()},
    )
    notes = []
    if any(posterior.route == "exact" for posterior in found):
        notes.append(_ROUTE_NOTES["exact"])
    if sampled := [p for p in found if p.diagnostics and not p.diagnostics.replicas]:
        tables.append(_diagnostics(sampled))
        notes.append(_ROUTE_NOTES["sampled"])
    notes += [
        f"The constructive prior is from {p.diagnostics.replicas:,.5g} replicas. More could still "
        f"move the result by {max(p.diagnostics.remainder or 0, 1e-4):.2%}, which is part of ±."
        for p in found
        if p.diagnostics and p.diagnostics.replicas
    ]
    warnings = dict.fromkeys(text for posterior in found for text in posterior.warnings)
    notes += (note for own in found for note in order_notes(own))
    return Report(tuple(tables), (*notes, *conventions(found[0])), tuple(alerts), tuple(warnings))


class Posteriors(dict[Method, Posterior]):
    """A dict that prints as one table, for as long as it holds one model's posteriors by method."""

    def _report(self) -> Report | None:
        by_method = all(isinstance(p, Posterior) and p.method == m for m, p in self.items())
        if by_method and len({(p.parameter, conventions(p)) for p in self.values()}) == 1:
            return posteriors_report(self, {m: summaries(p) for m, p in self.items()})
        return None

    def __repr__(self) -> str:
        return found.text() if (found := self._report()) else super().__repr__()

    def _repr_html_(self) -> str | None:
        return found.html() if (found := self._report()) else None


def intrinsic_table(found: Mapping[Method, tuple[float, float]]) -> Table:
    """From each method's intrinsic estimate and its reference criterion against no signal."""
    rows = tuple((METHOD_NAMES[m], *(f"{x:.4g}" for x in numbers)) for m, numbers in found.items())
    return Table("", ("", "Intrinsic estimate", "Reference criterion"), rows)


def conventions(result: Any) -> tuple[str, ...]:
    if isinstance(result, PostFit):
        result = result.posterior
    if getattr(result, "match", None) is None:
        return ()
    return (f"Priors per bin: family {result.family}, match {result.match}.",)


def _diagnostics(posteriors: Sequence[AnyPosterior]) -> Table:
    rows = tuple(
        (
            METHOD_NAMES[posterior.method],
            run.sampler,
            f"{run.draws:,}",
            f"{run.effective_sample_size:,.0f}",
            f"{run.r_hat:.3f}",
            f"{run.divergences:,}",
        )
        for posterior in posteriors
        if (run := posterior.diagnostics) is not None
    )
    header = ("", "Sampler", "Draws", "Effective", "R-hat", "Divergences")
    return Table("", header, rows, names=2, key="diagnostics")


def equals(parameter: Parameter, value: float) -> str:
    return f"{parameter.name} = {value:g} {parameter.unit}".rstrip()


def _evidence(result: Evidence, whole: bool) -> Report:
    name, label, best = result.parameter.name, axis_label(result.parameter), result.best_value
    rows = (
        (
            f"ln B at {equals(result.parameter, result.value)}",
            measured(result.log_bayes_factor, result.log_bayes_factor_error),
        ),
        ("Significance", measured(result.significance, result.significance_error)),
        (f"{label} of the largest B", "none" if math.isnan(best) else f"{best:.3g}"),
    )
    note = (
        f"B is the Bayes factor p(data | {name}) / p(data | 0), with the nuisance parameters "
        "integrated out. The significance is √(2 max ln B), in standard deviations."
    )
    tables = [Table("Evidence for a signal", ("", "Value"), rows, key="evidence", note=note)]
    if whole:
        points = zip(
            result.values, result.log_bayes_factors, result.log_bayes_factor_errors, strict=True
        )
        curve = tuple((rounded(x), measured(y, error)) for x, y, error in points)
        tables.append(Table("The Bayes factor", (label, "ln B"), curve, names=0, key="curve"))
    return Report(tuple(tables), (_ROUTE_NOTES[result.route],))


def ensemble(result: Expected) -> str:
    """Where the expectations come from."""
    return {
        "toys": f"{result.toys:,} toys",
        "sum": "a sum over all counts",
        "asimov": "Asimov data",
    }[result.ensemble]


def _band(values: Sequence[float], errors: Sequence[float]) -> Row:
    spread = values[3] - values[1]
    cells = [rounded(v, e, spread=spread) for v, e in zip(values, errors, strict=True)]
    cells[2] = with_error(values[2], errors[2], spread=spread)
    return tuple(cells)


def _pieces(region: Region) -> str:
    """The ends have enough digits to resolve a thirtieth of the narrowest piece."""
    resolution = min(high - low for low, high in region) / 30
    ends = ((measured(end, resolution).split(" ±")[0] for end in piece) for piece in region)
    return " and ".join(f"[{low}, {high}]" for low, high in ends)


def _expected(result: Expected) -> tuple[Table, list[str]]:
    limits = [_band(result.upper_limits, result.upper_limit_errors)]
    if result.lower_limits and result.lower_limit_errors:
        limits.insert(0, _band(result.lower_limits, result.lower_limit_errors))
    names = limit_names(result.parameter, result.cl)
    rows = (
        *((name, *cells) for name, cells in zip(names, limits, strict=True)),
        ("Posterior median", *_band(result.estimates, result.estimate_errors)),
        (f"Half of {_INTERVAL}", *_band(result.uncertainties, result.uncertainty_errors)),
    )
    title = (
        f"{METHOD_NAMES[result.method]}: expected if "
        f"{equals(result.parameter, result.true_value)}, from {ensemble(result)}"
    )
    notes = constraint_notes(result.nuisances, result.control_regions)
    if result.region:
        notes.append(
            f"If the counts are their means, the {percent(result.cl)} highest-density region is "
            f"{_pieces(result.region)}."
        )
    return Table(title, (axis_label(result.parameter), *BAND_NAMES), rows), notes


def _coverage(result: Coverage) -> tuple[Table, list[str]]:
    rows = tuple(
        (
            f"{replications:,}",
            with_error(result.upper_limit_coverage[i], result.upper_limit_coverage_errors[i]),
            with_error(result.interval_coverage[i], result.interval_coverage_errors[i]),
            f"{result.toys[i]:,}" if result.toys[i] else "direct sum",
        )
        for i, replications in enumerate(result.replications)
    )
    limit, interval = percent(result.cl), percent(result.interval_cl)
    header = ("Replications", f"{limit} upper limit", f"{interval} interval", "Toys")
    truth = equals(result.parameter, result.true_value)
    return Table(f"{METHOD_NAMES[result.method]}: coverage at {truth}", header, rows, names=0), []


def _is_named_by_value(point: ScanPoint) -> bool:
    try:
        return point.coordinates == (point.name,) or point.coordinates == (float(point.name),)
    except ValueError:
        return False


def _scan(result: Scan) -> tuple[Table, list[str]]:
    observed = any(point.observed is not None for point in result.points)
    theory = any(point.theory is not None for point in result.points)
    signed, rows = result.parameter.signed, list[Row]()
    for point in result.points:
        for end, (value, error, band, errors) in point._limits().items():
            row = [point.name, *[end] * signed]
            if observed:
                row.append("" if value is None else with_error(value, error or 0.0))
            row += _band(band, errors)
            if theory:
                row.append("" if point.theory is None else f"{point.theory:.5g}")
            rows.append(tuple(row))
        rows += [(point.name, f"{k} region", _pieces(own)) for k, own in point._regions().items()]
    first = result.coordinate_names[0] if all(map(_is_named_by_value, result.points)) else "Point"
    header = (first, *[""] * signed, *["Observed"] * observed, *BAND_NAMES, *["Theory"] * theory)
    what = "central intervals for" if signed else "upper limits on"
    title = (
        f"{METHOD_NAMES[result.method]}: {percent(result.cl)} {what} "
        f"{axis_label(result.parameter)}, {'observed and ' * observed}expected without signal"
    )
    notes = constraint_notes(result.nuisances, result.control_regions)
    if result.ensemble != "sum":
        source = f"{result.toys:,} toys per point" if result.ensemble == "toys" else "Asimov data"
        notes.append(f"The expected limits are from {source}.")
    if signed:
        notes.append("The regions are of highest density. The expected one is for the mean counts.")
    for crossing in result.crossings:
        notes.append(
            f"The {crossing.limit} limit crosses the theory curve at "
            f"{result.coordinate_names[result.axis or 0]} = {crossing.coordinate:.4g}, "
            f"and excludes the side {crossing.excluded}."
        )
    return Table(title, header, tuple(rows), 1 + signed), notes


def variant_name(variant: Variant) -> str:
    """What a variant of a robustness study is called, on its own."""
    name = METHOD_NAMES.get(variant.name, variant.name)
    case = f" ({variant.first_prior.replace('-', ' ')})" if variant.first_prior else ""
    return {
        "nominal": f"Nominal ({name})",
        "method": name,
        "order": f"Method 1, {variant.name} first{case}",
        "systematics": variant.name,
    }.get(variant.choice, f"{variant.choice} {variant.name}")


def _robustness(result: Robustness) -> Table:
    """Of one parameter."""
    signed, nominal = result.parameter.signed, result.variants[0]._length
    rows: list[Row] = []
    for variant in result.variants:
        name, limit, error = variant_name(variant), variant.upper_limit, variant.upper_limit_error
        if limit is None or error is None or variant.median is None or variant.interval is None:
            rows.append((name, f"none: {variant.reason}"))
            continue
        spread = variant.interval[1] - variant.interval[0]
        median, low, high = (
            rounded(value, error, spread=spread) for value in (variant.median, *variant.interval)
        )
        changed = nominal and variant.choice != "nominal"
        change = f"{variant._length / nominal - 1:+.1%}" if changed else ""
        limits = [with_error(limit, error, spread=spread)]
        if variant.lower_limit is not None:
            limits.insert(0, with_error(variant.lower_limit, variant.lower_limit_error or 0.0))
        if variant.median_error is not None:
            median = measured(variant.median, variant.median_error)
        rows.append((name, *limits, change, median, f"[{low}, {high}]"))
    level = percent(result.cl)
    ends = (f"{level} from", "to") if signed else (f"{level} upper limit",)
    note = f"The {level} interval is central, and the change is that of its length." * signed
    title = f"Robustness of {axis_label(result.parameter)}"
    header = ("", *ends, "Change", "Median", _INTERVAL)
    return Table(title, header, tuple(rows), key="robustness", note=note)
