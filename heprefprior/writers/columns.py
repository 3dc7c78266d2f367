"""Each result as columns of numbers, for the formats that are tables: ROOT trees and HEPData."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heprefprior.results.coverage import Coverage
from heprefprior.results.expected import BAND_SIGMAS, Expected
from heprefprior.results.histogram import axis_label
from heprefprior.results.posterior import Posterior
from heprefprior.results.reports import ensemble, equals, variant_name
from heprefprior.results.robustness import Robustness
from heprefprior.results.scan import Scan
from heprefprior.results.summary import INTERVAL_CL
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


@dataclass(frozen=True)
class Sheet:
    description: str
    independent: tuple[Column, ...]
    dependent: tuple[Column, ...]


def sheet(result: Result, cl: float = 0.95) -> Sheet:
    """The table of a study, or the quantiles of a posterior, `cl` among them."""
    if isinstance(result, Posterior):
        return _quantiles(result, cl)
    if isinstance(result, Expected):
        return _expected(result)
    if isinstance(result, Coverage):
        return _coverage(result)
    return _scan(result) if isinstance(result, Scan) else _robustness(result)


def _quantiles(result: Posterior, cl: float) -> Sheet:
    levels = np.unique([*_LEVELS, cl])
    values, errors = result.ppf(levels).tolist(), result.ppf_error(levels).tolist()
    name, unit = result.parameter.name, result.parameter.unit
    return Sheet(
        f"Quantiles of the posterior of {name}. Each is the upper limit at its probability.",
        (Column("probability", "Cumulative probability", levels.tolist()),),
        (Column("quantile", name, values, unit, errors),),
    )


def _expected(result: Expected) -> Sheet:
    bands = (
        (
            "upper_limit",
            f"{percent(result.cl)} upper limit",
            result.upper_limits,
            result.upper_limit_errors,
        ),
        ("estimate", "Posterior median", result.estimates, result.estimate_errors),
        (
            "uncertainty",
            f"Half width of the {percent(INTERVAL_CL)} interval",
            result.uncertainties,
            result.uncertainty_errors,
        ),
    )
    truth = equals(result.parameter, result.true_value)
    return Sheet(
        f"Results for {result.parameter.name} expected if {truth}, from {ensemble(result)}.",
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
    dependent = []
    if any(point.observed is not None for point in points):
        values, errors = [p.observed for p in points], [p.observed_error for p in points]
        dependent.append(Column("observed", "Observed limit", values, unit, errors))
    for i, (key, title) in enumerate(zip(_BAND_KEYS, _BAND_TITLES, strict=True)):
        values, errors = [p.expected[i] for p in points], [p.expected_errors[i] for p in points]
        dependent.append(
            Column(f"expected_{key}", f"Expected limit, {title}", values, unit, errors)
        )
    if any(point.theory is not None for point in points):
        dependent.append(Column("theory", "Theory", [point.theory for point in points], unit))
    description = f"{percent(result.cl)} upper limits on {axis_label(result.parameter)}."
    return Sheet(description, tuple(independent), tuple(dependent))


def _robustness(result: Robustness) -> Sheet:
    variants, unit = result.variants, result.parameter.unit
    limits, errors = [v.upper_limit for v in variants], [v.upper_limit_error for v in variants]
    low, high = ([v.interval[end] if v.interval else None for v in variants] for end in (0, 1))
    interval = f"end of the central {percent(INTERVAL_CL)} interval"
    return Sheet(
        f"The result for {result.parameter.name}, with one choice changed at a time.",
        (Column("variant", "Variant", [variant_name(variant) for variant in variants]),),
        (
            Column("upper_limit", f"{percent(result.cl)} upper limit", limits, unit, errors),
            Column("median", "Median", [variant.median for variant in variants], unit),
            Column("interval_low", f"Lower {interval}", low, unit),
            Column("interval_high", f"Upper {interval}", high, unit),
        ),
    )
