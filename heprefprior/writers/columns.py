"""Each result as columns of numbers, for the formats that are tables: ROOT, CSV and HEPData."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from heprefprior.model.binned import Parameter
from heprefprior.results import postfit_tables
from heprefprior.results.coverage import Coverage
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import BAND_SIGMAS, Expected, constraint_notes, limit_names
from heprefprior.results.histogram import axis_label
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import Alone, Estimate, PostFit
from heprefprior.results.reports import ensemble, equals, variant_name
from heprefprior.results.robustness import Robustness
from heprefprior.results.sampling import Pull
from heprefprior.results.scan import Scan
from heprefprior.results.summary import INTERVAL_CL, Summary, summarise
from heprefprior.results.tables import percent
from heprefprior.writers.schema import Result

_BAND_KEYS = ("minus2", "minus1", "median", "plus1", "plus2")
_BAND_TITLES = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
_LEVELS = (0.005, 0.025, 0.05, 0.1, 0.16, 0.25, 0.5, 0.75, 0.84, 0.9, 0.95, 0.975, 0.99, 0.995)


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    values: Sequence[float | str | None]
    unit: str = ""
    errors: Sequence[float | None] | None = None
    """Numerical or Monte Carlo standard errors."""
    stds: Sequence[float] | None = None
    """The physical uncertainties, where HEPData is to have them beside the values."""


@dataclass(frozen=True)
class Sheet:
    description: str
    independent: tuple[Column, ...]
    dependent: tuple[Column, ...]
    parameter: Parameter | None = None
    """Of a joint posterior, the one whose marginal this describes."""

    def flat(self) -> list[tuple[str, Sequence[float | str | None]]]:
        """Each column by its key, and after it its errors, as a column of their own."""
        pairs: list[tuple[str, Sequence[float | str | None]]] = []
        for column in (*self.independent, *self.dependent):
            pairs.append((column.key, column.values))
            if column.errors is not None:
                pairs.append((f"{column.key}_error", column.errors))
        return pairs


def sheets(result: Result, cl: float = 0.95, **interval: Any) -> dict[str, Sheet]:
    """The tables of a result by key, without empty ones. The levels are those of `summarise`.

    The key of a marginal's table is its `table_name`, a space and the parameter's name.
    """
    if isinstance(result, Posterior):
        summary = summarise(result, cl, **interval)
        found = {
            "summary": _summary(summary, result.parameter),
            "intervals": _intervals(summary, result.parameter),
            "quantiles": _quantiles(result, cl),
            "pulls": _pulls(result.pulls),
        }
    elif isinstance(result, JointPosterior):
        found = {
            f"{key} {own.parameter.name}": replace(sheet, parameter=own.parameter)
            for own in result._marginals
            for key, sheet in sheets(replace(own, pulls=()), cl, **interval).items()
        }
        pairs = list(combinations(range(len(result.names)), 2))
        description = "The posterior correlation of each pair of parameters of interest."
        found |= {"joint": _correlations(result, pairs, description), "pulls": _pulls(result.pulls)}
    elif isinstance(result, PostFit):
        found = sheets(result._whole, cl, **interval) | _postfit(result)
    elif isinstance(result, Evidence):
        found = _evidence(result)
    elif isinstance(result, Expected):
        pieces: list[tuple[tuple[str, ...], tuple[float, float]]]
        pieces = [((), piece) for piece in result.region or ()]
        found = {"expected": _expected(result), "regions": _regions(result, (), pieces)}
    elif isinstance(result, Coverage):
        found = {"coverage": _coverage(result)}
    elif isinstance(result, Scan):
        pieces = [
            ((point.name, kind), piece)
            for point in result.points
            for kind, region in point._regions().items()
            for piece in region
        ]
        found = {"scan": _scan(result), "regions": _regions(result, ("name", "data"), pieces)}
    elif result._other_parameters:
        found = {
            f"robustness {own.name}": replace(_robustness(result.marginal(own.name)), parameter=own)
            for own in result.parameters
        }
    else:
        found = {"robustness": _robustness(result)}
    return {key: sheet for key, sheet in found.items() if sheet.dependent[0].values}


def table_name(key: str) -> str:
    return key.partition(" ")[0]


def _summary(own: Summary, parameter: Parameter) -> Sheet:
    cl, unit = own.cl, parameter.unit
    end = f"end of the {own.interval_kind} {percent(own.interval_cl)} interval"
    numbers = (
        ("upper_limit", f"{percent(cl)} upper limit", own.upper_limit, own.upper_limit_error),
        ("median", "Median", own.median, own.median_error),
        ("interval_low", f"Lower {end}", own.interval[0], own.interval_errors[0]),
        ("interval_high", f"Upper {end}", own.interval[1], own.interval_errors[1]),
        ("mean", "Mean", own.mean, own.mean_error),
        ("std", "Standard deviation", own.std, own.std_error),
    )
    return Sheet(
        f"Summary of the posterior of {parameter.name}.",
        (
            Column("cl", "Credibility of the limit", [cl]),
            Column("interval_cl", "Credibility of the interval", [own.interval_cl]),
            Column("interval_kind", "Kind of interval", [own.interval_kind]),
        ),
        tuple(
            Column(key, title, [value], unit, [error])
            for key, title, value, error in numbers
            if not (parameter.signed and key == "upper_limit")
        ),
    )


def _intervals(summary: Summary, parameter: Parameter) -> Sheet:
    found, unit = summary.intervals, parameter.unit
    low, high = ([Estimate(own.ends[end], own.errors[end]) for own in found] for end in (0, 1))
    return Sheet(
        f"Two-sided intervals for {parameter.name}. A highest-density region has a row for each "
        "of its pieces, which hold its probability together.",
        (
            Column("interval_cl", "Credibility", [own.cl for own in found]),
            Column("interval_kind", "Kind of interval", [own.kind for own in found]),
        ),
        (
            _estimates("interval_low", "Lower end", low, unit),
            _estimates("interval_high", "Upper end", high, unit),
        ),
    )


def _correlations(
    result: PostFit | JointPosterior, pairs: Sequence[tuple[int, int]], description: str
) -> Sheet:
    found = (Estimate(result.correlation[at], result.correlation_error[at]) for at in pairs)
    return Sheet(
        description,
        (
            Column("name", "Parameter", [result.names[i] for i, _ in pairs]),
            Column("other", "Other parameter", [result.names[j] for _, j in pairs]),
        ),
        (_estimates("correlation", "Correlation", found),),
    )


def _pulls(pulls: Sequence[Pull]) -> Sheet:
    def each(field: str) -> list[Any]:
        return [getattr(pull, field) for pull in pulls]

    return Sheet(
        "The posterior and the prior of each nuisance parameter. A free factor has no prior.",
        (Column("name", "Parameter", each("name")),),
        (
            Column("mean", "Posterior mean", each("mean"), errors=each("mean_error")),
            Column("std", "Posterior standard deviation", each("std"), errors=each("std_error")),
            Column("prior_mean", "Prior mean", each("prior_mean")),
            Column("prior_std", "Prior standard deviation", each("prior_std")),
        ),
    )


def _quantiles(result: Posterior, cl: float) -> Sheet:
    levels = np.unique([*_LEVELS, cl])
    values, errors = result.ppf(levels).tolist(), result.ppf_error(levels).tolist()
    name, unit = result.parameter.name, result.parameter.unit
    limits = "" if result.parameter.signed else " Each is the upper limit at its probability."
    return Sheet(
        f"Quantiles of the posterior of {name}.{limits}",
        (Column("probability", "Cumulative probability", levels.tolist()),),
        (Column("quantile", name, values, unit, errors),),
    )


def _estimates(key: str, title: str, found: Iterable[Estimate], unit: str = "") -> Column:
    listed = list(found)
    return Column(key, title, [own.value for own in listed], unit, [own.error for own in listed])


def _postfit(fit: PostFit) -> dict[str, Sheet]:
    name, unit = fit.parameter.name, fit.parameter.unit
    channels = [postfit_tables.ALL_CHANNELS, *(channel.name for channel in fit.channels)]
    p_values = [Estimate(fit.p_value, fit.p_value_error), *(c.p_value for c in fit.channels)]
    return {
        "yields": _yields(fit, by_bin=False),
        "bins": _yields(fit, by_bin=True),
        "p_values": Sheet(
            postfit_tables.P_VALUE_NOTE,
            (Column("channel", "Channel", channels),),
            (_estimates("p_value", "p-value", p_values),),
        ),
        "impacts": Sheet(
            f"The impact of each nuisance parameter θ, Cov({name}, θ)/sd(θ)."
            + postfit_tables.remarks(fit, shares=False),
            (Column("name", "Parameter", list(fit.impacts)),),
            (_estimates("impact", f"Impact on {name}", fit.impacts.values(), unit),),
        ),
        "breakdown": Sheet(
            f"The sources of the uncertainty of {name}. {postfit_tables.BREAKDOWN_NOTE}"
            + postfit_tables.remarks(fit, shares=True),
            (Column("source", "Source", list(fit.breakdown)),),
            (
                _estimates("share", "Share of the variance", fit.breakdown.values()),
                _estimates(
                    "std", "Standard deviation", postfit_tables.spread_of(fit).values(), unit
                ),
            ),
        ),
        "correlations": _correlations(
            fit,
            postfit_tables.ranked_pairs(fit),
            "The posterior correlation of each pair of parameters, the strongest first.",
        ),
        "alone": _alone({c.name: c.alone for c in fit.channels if c.alone}, name, unit),
    }


def _yields(fit: PostFit, *, by_bin: bool) -> Sheet:
    """A row for each sample, each total and the data, in each channel or in each bin."""
    stages = [y if by_bin else postfit_tables.channel_sums(y) for y in (fit.prefit, fit.yields)]
    roles = {process.name: process.role for process in fit.processes}
    places: list[tuple[Any, ...]] = []
    numbers: list[list[float | None]] = []
    for number, channel in enumerate(fit.channels):
        bins = fit._bins(channel.name)
        samples = postfit_tables.samples_in(fit, bins)
        before, after = (postfit_tables.yield_lines(stage, samples) for stage in stages)
        kinds = [*(roles[sample] for sample in samples), "total", "total"]
        cells: list[tuple[tuple[Any, ...], int, float]]
        cells = [((channel.name,), number, channel.observed.sum())]
        if by_bin:
            names = enumerate(postfit_tables.bin_names(channel))
            cells = [
                ((channel.name, i + 1, n), bins.start + i, channel.observed[i]) for i, n in names
            ]
        for place, at, data in cells:
            for kind, (sample, old), (_, new) in zip(kinds, before, after, strict=True):
                places.append((*place, sample, kind))
                found = (old.mean, old.std, old.std_error, *vars(new).values())
                numbers.append([values[at] for values in found])
            places.append((*place, "Data", "data"))
            numbers.append([data, None, None, data, None, None, None])
    keys = ("channel", *(("bin", "bin_label") if by_bin else ()), "sample", "role")
    nominal, prior_std, prior_std_error, mean, std, mean_error, std_error = zip(
        *numbers, strict=True
    )
    return Sheet(
        "Yields before and after the fit.",
        tuple(map(Column, keys, keys, zip(*places, strict=True))),
        (
            Column("prefit", "Pre-fit yield", nominal),
            Column("prefit_std", "Its standard deviation", prior_std, errors=prior_std_error),
            Column("postfit", "Post-fit yield", mean, errors=mean_error),
            Column("postfit_std", "Its standard deviation", std, errors=std_error),
        ),
    )


def _alone(found: dict[str, Alone], name: str, unit: str) -> Sheet:
    each = found.values()
    low, high = ([own.interval[end] if own.interval else None for own in each] for end in (0, 1))
    interval = f"end of the central {percent(INTERVAL_CL)} interval"
    return Sheet(
        f"The result for {name} from each channel alone.",
        (Column("channel", "Channel", list(found)),),
        (
            Column(
                "median", "Median", [a.median for a in each], unit, [a.median_error for a in each]
            ),
            Column("interval_low", f"Lower {interval}", low, unit),
            Column("interval_high", f"Upper {interval}", high, unit),
        ),
    )


def _evidence(result: Evidence) -> dict[str, Sheet]:
    name, unit = result.parameter.name, result.parameter.unit
    meaning = f"B = p(data | {name}) / p(data | 0), with the nuisance parameters integrated out"
    at_value = Estimate(result.log_bayes_factor, result.log_bayes_factor_error)
    significance = Estimate(result.significance, result.significance_error)
    curve = map(Estimate, result.log_bayes_factors, result.log_bayes_factor_errors)
    return {
        "evidence": Sheet(
            f"The Bayes factor {meaning}, and the significance √(2 max ln B).",
            (Column("value", name, [result.value], unit),),
            (
                _estimates("log_bayes_factor", "ln B", [at_value]),
                _estimates("significance", "Significance", [significance]),
                Column("best_value", f"{name} of the largest B", [result.best_value], unit),
            ),
        ),
        "curve": Sheet(
            f"The Bayes factor {meaning}.",
            (Column("value", name, result.values.tolist(), unit),),
            (_estimates("log_bayes_factor", "ln B", curve),),
        ),
    }


def _regions(
    result: Expected | Scan,
    keys: tuple[str, ...],
    pieces: Sequence[tuple[tuple[str, ...], tuple[float, float]]],
) -> Sheet:
    """Each piece comes with its value for each of the `keys`."""
    places = [Column(key, key, [own[i] for own, _ in pieces]) for i, key in enumerate(keys)]
    low, high = ([piece[end] for _, piece in pieces] for end in (0, 1))
    return Sheet(
        f"Highest-density regions of {result.parameter.name}, with a row for each piece. An "
        "expected region is that of counts that equal their means.",
        (*places, Column("interval_cl", "Credibility", [result.cl] * len(pieces))),
        (
            Column("interval_low", "Lower end", low, result.parameter.unit),
            Column("interval_high", "Upper end", high, result.parameter.unit),
        ),
    )


def _expected(result: Expected) -> Sheet:
    *lower, upper = limit_names(result.parameter, result.cl)
    bands = (
        *(("lower_limit", t, result.lower_limits or (), result.lower_limit_errors) for t in lower),
        ("upper_limit", upper, result.upper_limits, result.upper_limit_errors),
        ("estimate", "Posterior median", result.estimates, result.estimate_errors),
        (
            "uncertainty",
            f"Half width of the {percent(INTERVAL_CL)} interval",
            result.uncertainties,
            result.uncertainty_errors,
        ),
    )
    truth = equals(result.parameter, result.true_value)
    title = f"Results for {result.parameter.name} expected if {truth}, from {ensemble(result)}."
    return Sheet(
        " ".join([title, *constraint_notes(result.nuisances, result.control_regions)]),
        (Column("sigmas", "Quantile over experiments, in standard deviations", BAND_SIGMAS),),
        tuple(Column(k, title, v, result.parameter.unit, e) for k, title, v, e in bands),
    )


def _coverage(result: Coverage) -> Sheet:
    limit = f"Coverage of the {percent(result.cl)} upper limit"
    interval = f"Coverage of the central {percent(result.interval_cl)} interval"
    return Sheet(
        f"Coverage at {equals(result.parameter, result.true_value)}, averaged over the priors of "
        "the nuisance parameters.",
        (Column("replications", "Replications", result.replications),),
        (
            Column(
                "upper_limit_coverage",
                limit,
                result.upper_limit_coverage,
                errors=result.upper_limit_coverage_errors,
            ),
            Column(
                "interval_coverage",
                interval,
                result.interval_coverage,
                errors=result.interval_coverage_errors,
            ),
        ),
    )


def _scan(result: Scan) -> Sheet:
    points, unit = result.points, result.parameter.unit
    independent = [
        Column(label, label, [point.coordinates[i] for point in points])
        for i, label in enumerate(result.coordinate_names)
    ]
    if result.axis is None:
        independent.append(Column("name", "Signal", [point.name for point in points]))
    dependent, signed = [], result.parameter.signed
    for end in points[0]._limits():
        observed, its_errors, bands, errors = zip(*(p._limits()[end] for p in points), strict=True)
        side, limit = "_lower" * (end == "lower"), f"{end} end" if signed else "limit"
        if any(value is not None for value in observed):
            title = f"Observed {limit}"
            dependent.append(Column(f"observed{side}", title, observed, unit, its_errors))
        for i, (key, level) in enumerate(zip(_BAND_KEYS, _BAND_TITLES, strict=True)):
            values, own = [band[i] for band in bands], [band[i] for band in errors]
            title = f"Expected {limit}, {level}"
            dependent.append(Column(f"expected{side}_{key}", title, values, unit, own))
    if any(point.theory is not None for point in points):
        dependent.append(Column("theory", "Theory", [point.theory for point in points], unit))
    what = "central intervals for" if signed else "upper limits on"
    description = f"{percent(result.cl)} {what} {axis_label(result.parameter)}."
    notes = constraint_notes(result.nuisances, result.control_regions)
    return Sheet(" ".join([description, *notes]), tuple(independent), tuple(dependent))


def _robustness(result: Robustness) -> Sheet:
    variants, unit = result.variants, result.parameter.unit
    limits, errors = [v.upper_limit for v in variants], [v.upper_limit_error for v in variants]
    lows, low_errors = [v.lower_limit for v in variants], [v.lower_limit_error for v in variants]
    *lower, upper = limit_names(result.parameter, result.cl)
    median_errors = [v.median_error for v in variants] if lower else None
    low, high = ([v.interval[end] if v.interval else None for v in variants] for end in (0, 1))
    interval = f"end of the central {percent(INTERVAL_CL)} interval"
    return Sheet(
        f"The result for {result.parameter.name}, with one choice changed at a time.",
        (Column("variant", "Variant", [variant_name(variant) for variant in variants]),),
        (
            *(Column("lower_limit", title, lows, unit, low_errors) for title in lower),
            Column("upper_limit", upper, limits, unit, errors),
            Column("median", "Median", [v.median for v in variants], unit, median_errors),
            Column("interval_low", f"Lower {interval}", low, unit),
            Column("interval_high", f"Upper {interval}", high, unit),
        ),
    )
