"""The keys of each object in version 2 of the result format, which docs/results.md describes.

Files of every version must open in every later release. So the keys are spelled out here, and do
not follow the fields: when a field is renamed, add it to `FIELDS`. What a key holds is the
annotation of its field, so a change of that is a change of the format.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, NewType

import numpy as np

from heprefprior._files import InputFile
from heprefprior._notes import Note
from heprefprior._types import Array
from heprefprior.model.binned import Parameter
from heprefprior.model.channel import Axis
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results.coverage import Coverage
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import Expected
from heprefprior.results.joint import AnyPosterior, JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import Alone, Estimate, FitChannel, PostFit, Process
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.robustness import Robustness, Variant
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.scan import Crossing, Scan, ScanPoint
from heprefprior.results.summary import Interval, Summary

Matrix = NewType("Matrix", Array)
Marginal = NewType("Marginal", Posterior)
"""In a joint posterior, which holds only once what its marginals share."""
Summed = NewType("Summed", Prediction)
"""Sums or projections of yields, which have none of their own."""


@dataclass(frozen=True)
class Record:
    """A dataclass, as a JSON object. A reader ignores any other keys."""

    keys: str
    """In the order of the file. One with a "?" is left out while its field has the default."""
    check: Callable[[Any], None] = lambda value: None
    """Raises `MismatchError` if the parts of a value that was read do not fit together."""
    make: Callable[..., Any] | None = None
    """What makes the value from its fields, if its class does not."""
    types: Mapping[str, Any] = field(default_factory=dict)
    """What it adds to `TYPES`."""
    told_by: str = ""
    """A key that tells it from the other record that may stand in its place."""


class MismatchError(Exception):
    """Says what a value should have been."""


def _need(condition: object, wanted: str) -> None:
    if not condition:
        raise MismatchError(wanted)


def _one_length(*columns: Any) -> None:
    lengths = set(map(len, columns))
    _need(len(lengths) == 1 and 0 not in lengths, "lists of one length, not empty")


def _check_columns(value: Any) -> None:
    _one_length(*vars(value).values())


def _check_density(density: Density) -> None:
    table = (density.log_x, density.log_density, density.cdf_error)
    whole = len(set(map(len, table))) == 1 and density.log_x.size > 1
    _need(
        whole and np.isfinite(table[:2]).all(), "a table of finite numbers in columns of one length"
    )
    powers = (density.lower_power, density.upper_power, density.tail_index)
    rising = (np.diff(density.log_x) > 0).all() and all(power > 0 for power in powers)
    _need(rising, "a table with rising log_x and positive powers")


def _check_line(density: LineDensity) -> None:
    sound = np.isfinite(density.centre) and 0 < density.width < np.inf
    _need(sound, "a density with a finite centre and a positive width")


def _check_draws(draws: Draws) -> None:
    _one_length(draws.values, draws.weights)
    _one_length(draws.values.T, draws.names)


def _check_support(posterior: Posterior) -> None:
    _need(
        posterior.parameter.signed == isinstance(posterior._density, LineDensity),
        "a posterior whose density is on the whole line if, and only if, its parameter is signed",
    )


def _check_square(result: JointPosterior | PostFit, wanted: str) -> None:
    shapes = {result.correlation.shape, result.correlation_error.shape}
    _need(shapes == {(len(result.names),) * 2}, wanted)


def _joint(_marginals: Sequence[Posterior], pulls: Any, draws: Any, **fields: Any) -> Any:
    names = tuple(marginal.parameter.name for marginal in _marginals)
    whose = "a joint posterior"
    _need(0 < len(set(names)) == len(names), f"{whose} with one marginal for each parameter")
    run = {key: fields.pop(key) for key in _RUN.split() if key in fields}
    first, *others = (replace(marginal, **run) for marginal in _marginals)
    joint = JointPosterior((replace(first, pulls=pulls, draws=draws), *others), **fields)
    _check_square(joint, f"{whose} whose correlations have a row and a column for each marginal")
    named = joint._points.names == names and (not draws or draws.names[: len(names)] == names)
    _need(named, f"{whose} whose draws and joint_draws start with the names of its marginals")
    weighted = (joint._points.weights >= 0).all() and 0 < joint._points.weights.sum() < np.inf
    _need(weighted, f"{whose} whose joint_draws have finite weights that are not negative")
    ordered = joint.first in (names if joint.first_prior else [None])
    _need(ordered, f"{whose} with one of its parameters as first and a first_prior, or neither")
    return joint


def _check_limits(parameter: Parameter, *lower: object) -> None:
    agree = all((part is not None) == parameter.signed for part in lower)
    _need(agree, "a result that has lower limits if, and only if, its parameter is signed")


def _check_coverage(study: Coverage) -> None:
    limits = study.upper_limit_coverage, study.upper_limit_coverage_errors
    intervals = study.interval_coverage, study.interval_coverage_errors
    _one_length(study.replications, study.toys, *limits, *intervals)


def _check_scan(scan: Scan) -> None:
    sizes, count = {len(point.coordinates) for point in scan.points}, len(scan.coordinate_names)
    agree = sizes == {count} and scan.axis in (None, *range(count))
    _need(agree, "a scan with points that have one coordinate per name, and its axis among them")
    for point in scan.points:
        _check_limits(scan.parameter, point.expected_lower, point.expected_lower_errors)


def _check_channel(channel: FitChannel) -> None:
    sizes = {channel.observed.size}
    sizes |= set() if channel.edges is None else {channel.edges.size - 1}
    sizes |= set() if channel.bin_labels is None else {len(channel.bin_labels)}
    sizes |= {prod(axis.size for axis in channel.axes)} if channel.axes else set()
    _need(len(sizes) == 1, "a channel whose counts, edges, labels and axes agree")


def _postfit(_whole: AnyPosterior, **fields: Any) -> PostFit:
    """A file holds the joint posterior in place of its marginal, which is of the first name."""
    if isinstance(_whole, Posterior):
        return PostFit(_whole, **fields)
    chosen = fields["names"][: len(_whole.names)]
    _need(set(chosen) == set(_whole.names), "a fit whose first names are those of its marginals")
    return PostFit(_whole.marginal(chosen[0]), joint=_whole, **fields)


def _check_postfit(fit: PostFit) -> None:
    wanted = "a fit with yields for each process, in each bin and each channel"
    bins = sum(channel.observed.size for channel in fit.channels)
    for stage in (fit.prefit, fit.yields):
        for own, size in ((stage, bins), (stage.sums or stage, len(fit.channels))):
            _need(set(own.samples) == {process.name for process in fit.processes}, wanted)
            parts = (own.total, own.background, own.signal, *own.samples.values())
            _need(all(part.mean.size == size for part in parts), wanted)
    _check_square(fit, "a fit whose correlations have a row and a column for each name")


FIELDS = {
    # The texts are for other programs. The details come after them, and so are what is read back.
    "warning_details": "warnings",
    "moment_errors": "_moment_errors",
    "density": "_density",
    "gamma_bins": "_bins",
    "marginals": "_marginals",
    "joint_draws": "_points",
    "other_parameters": "_other_parameters",
    "posterior": "_whole",
}
"""The name of the field, for each key that differs from it."""

TYPES = {
    "warning_details": tuple[Note, ...],
    "correlation": Matrix,
    "correlation_error": Matrix,
    "marginals": tuple[Marginal, ...],
    "posterior": AnyPosterior,
    "sums": Summed,
    "projections": Mapping[str, tuple[Summed, ...]],
}
"""What a key holds, where the annotation of its field is not precise enough."""

_SOURCES = "warnings warning_details inputs"
COMMON = f"method parameter match family empty_bins {_SOURCES}"
_RUN = f"method match family empty_bins {_SOURCES} diagnostics pulls draws"

RECORDS: dict[Any, Record] = {
    Note: Record("kind problem places treatment numbers prefixes"),
    InputFile: Record("name checksum"),
    Parameter: Record("name unit reference label signed?"),
    Interval: Record("cl kind ends errors"),
    Summary: Record(
        "cl upper_limit upper_limit_error median median_error interval_cl interval_kind interval "
        "interval_errors mean std mode mean_error std_error intervals?"
    ),
    Diagnostics: Record(
        "sampler seed draws chains divergences effective_sample_size r_hat precision "
        "requested_precision converged replicas? remainder?"
    ),
    Density: Record(
        "log_x log_density cdf_error lower_power upper_power tail_index", _check_density
    ),
    LineDensity: Record("centre width stretched", _check_line, told_by="stretched"),
    Pull: Record("name mean std prior_mean prior_std per_bin mean_error std_error"),
    Draws: Record("names values weights", _check_draws, types={"values": Matrix}),
    GammaBins: Record("efficiency efficiency_shape background background_shape", _check_columns),
    Posterior: Record(
        f"{COMMON} diagnostics pulls moment_errors density gamma_bins draws", _check_support
    ),
    # Its method stands until `_joint` gives it that of the run.
    Marginal: Record("parameter moment_errors density", _check_support, partial(Posterior, "flat")),
    JointPosterior: Record(
        f"first first_prior correlation correlation_error marginals {_RUN} joint_draws",
        make=_joint,
        told_by="marginals",
    ),
    Expected: Record(
        f"{COMMON} true_value cl upper_limits upper_limit_errors estimates estimate_errors "
        "uncertainties uncertainty_errors ensemble nuisances control_regions route toys seed "
        "lower_limits? lower_limit_errors? region?",
        lambda study: _check_limits(study.parameter, study.lower_limits, study.lower_limit_errors),
    ),
    Coverage: Record(
        f"{COMMON} true_value cl interval_cl replications toys upper_limit_coverage "
        "upper_limit_coverage_errors interval_coverage interval_coverage_errors route seed",
        _check_coverage,
    ),
    ScanPoint: Record(
        "name coordinates observed observed_error expected expected_errors theory observed_lower? "
        "observed_lower_error? expected_lower? expected_lower_errors? observed_region? "
        "expected_region?"
    ),
    Crossing: Record("limit coordinate excluded"),
    Scan: Record(
        f"{COMMON} cl coordinate_names points axis toys ensemble nuisances control_regions theory "
        "crossings",
        _check_scan,
    ),
    Variant: Record(
        "choice name upper_limit upper_limit_error median interval reason lower_limit? "
        "lower_limit_error? median_error? parameter? first_prior?"
    ),
    Robustness: Record(
        f"{COMMON} cl variants other_parameters?",
        lambda study: _one_length(*(study.marginal(own.name).variants for own in study.parameters)),
    ),
    Estimate: Record("value error"),
    Moments: Record("mean std mean_error std_error", _check_columns),
    Summed: Record("total background signal samples"),
    Prediction: Record("total background signal samples sums projections"),
    Axis: Record("label edges categories"),
    Alone: Record("median median_error interval reason"),
    FitChannel: Record(
        "name axis_label observed edges bin_labels axes p_value alone", _check_channel
    ),
    Process: Record("name role label quadratic?"),
    PostFit: Record(
        f"{_SOURCES} p_value p_value_error impacts breakdown names correlation correlation_error "
        "channels processes prefit yields posterior",
        _check_postfit,
        _postfit,
    ),
    Evidence: Record(
        f"parameter {_SOURCES} route value log_bayes_factor log_bayes_factor_error significance "
        "significance_error best_value values log_bayes_factors log_bayes_factor_errors",
        lambda own: _one_length(own.values, own.log_bayes_factors, own.log_bayes_factor_errors),
    ),
}
