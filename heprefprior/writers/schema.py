"""Version 2 of the result format, which docs/results.md describes.

Files of every version must open in every later release. So the keys are spelled out here, and do
not follow the fields: when a field is renamed, add it to the record's `fields`. Older files pass
through `migrations` first.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, TypeAlias, get_args

import numpy as np

from heprefprior._files import InputFile
from heprefprior._notes import Note, as_note
from heprefprior._types import ALL_METHODS, EMPTY_BINS, FAMILIES, MATCHES
from heprefprior._version import __version__
from heprefprior.errors import InputError
from heprefprior.model.binned import Parameter
from heprefprior.model.channel import ROLES, Axis
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.results.coverage import Coverage
from heprefprior.results.density import Density, LineDensity
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import NUISANCES, Expected
from heprefprior.results.joint import FirstPrior, JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import Alone, Estimate, FitChannel, PostFit, Process
from heprefprior.results.prediction import Moments, Prediction
from heprefprior.results.reports import Result as Result
from heprefprior.results.robustness import Choice, Robustness, Variant
from heprefprior.results.sampling import Diagnostics, Draws, Pull
from heprefprior.results.scan import Crossing, Scan, ScanPoint
from heprefprior.results.summary import Interval, Summary, summaries, summarise
from heprefprior.writers._codecs import (
    Codec,
    Either,
    FormatError,
    Named,
    NamedNumbers,
    Nullable,
    Number,
    NumberOrText,
    Numbers,
    Plain,
    Record,
    Tuple,
    require,
)
from heprefprior.writers.migrations import migrated

FORMAT = "heprefprior-result"
FORMAT_VERSION = 2

Results: TypeAlias = Result | Sequence[Result] | Mapping[Any, Result]

_TEXT, _WHOLE, _TRUTH, _NUMBER, _ARRAY = Plain(str), Plain(int), Plain(bool), Number(), Numbers()
_NUMBERS, _PAIR, _BAND = Tuple(_NUMBER), Tuple(_NUMBER, 2), Tuple(_NUMBER, 5)
_ENSEMBLE = Plain(str, ("toys", "sum", "asimov"))
_CONSTRAINT: dict[str, Codec] = {
    "nuisances": Plain(str, NUISANCES),
    "control_regions": Tuple(_TEXT),
}
_FIRST_PRIOR = Plain(str, get_args(FirstPrior))
_REGION = Tuple(_PAIR)
_ROUTE = Plain(str, ("exact", "sampled"))


def _all(codec: Codec, *keys: str) -> dict[str, Codec]:
    return dict.fromkeys(keys, codec)


def _one_length(*columns: Any) -> str | None:
    lengths = set(map(len, columns))
    return None if len(lengths) == 1 and 0 not in lengths else "lists of one length, not empty"


def _check_density(density: Density) -> str | None:
    table = (density.log_x, density.log_density, density.cdf_error)
    if _one_length(*table) or density.log_x.size < 2 or not np.isfinite(table[:2]).all():
        return "a table of finite numbers in columns of one length"
    powers = (density.lower_power, density.upper_power, density.tail_index)
    rising = (np.diff(density.log_x) > 0).all() and all(power > 0 for power in powers)
    return None if rising else "a table with rising log_x and positive powers"


def _check_line(density: LineDensity) -> str | None:
    sound = np.isfinite(density.centre) and 0 < density.width < np.inf
    return None if sound else "a density with a finite centre and a positive width"


def _check_support(posterior: Posterior) -> str | None:
    if posterior.parameter.signed == isinstance(posterior._density, LineDensity):
        return None
    return "a posterior whose density is on the whole line if, and only if, its parameter is signed"


def _check_joint(joint: JointPosterior) -> str | None:
    names, weights = joint.names, joint._points.weights
    if not 0 < len(set(names)) == len(names):
        return "a joint posterior with one marginal for each parameter"
    if {joint.correlation.shape, joint.correlation_error.shape} != {(len(names),) * 2}:
        return "a joint posterior whose correlations have a row and a column for each marginal"
    if joint._points.names != names or (joint.draws and joint.draws.names[: len(names)] != names):
        return "a joint posterior whose draws and joint_draws start with the names of its marginals"
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        return "a joint posterior whose joint_draws have finite weights that are not negative"
    if joint.first not in (names if joint.first_prior else [None]):
        return "a joint posterior with one of its parameters as first and a first_prior, or neither"
    return None


def _joint(
    _marginals: Sequence[Posterior], pulls: Any, draws: Draws | None, **fields: Any
) -> JointPosterior:
    """A file holds only once what the marginals share."""
    run = {key: fields.pop(key) for key in _RUN if key in fields}
    made = [replace(marginal, **run) for marginal in _marginals]
    made[:1] = [replace(first, pulls=pulls, draws=draws) for first in made[:1]]
    return JointPosterior(tuple(made), **fields)


def _check_limits(parameter: Parameter, *lower: object) -> str | None:
    if all((part is not None) == parameter.signed for part in lower):
        return None
    return "a result that has lower limits if, and only if, its parameter is signed"


def _check_robustness(study: Robustness) -> str | None:
    return _one_length(*(study.marginal(own.name).variants for own in study.parameters))


def _postfit(_whole: Posterior | JointPosterior, **fields: Any) -> PostFit:
    """A file holds the joint posterior in place of its marginal, which is of the first name."""
    if isinstance(_whole, Posterior):
        return PostFit(_whole, **fields)
    chosen = fields["names"][: len(_whole.names)]
    require(set(chosen) == set(_whole.names), "a fit's first names", "those of its marginals")
    return PostFit(_whole.marginal(chosen[0]), joint=_whole, **fields)


def _check_scan(scan: Scan) -> str | None:
    sizes = {len(point.coordinates) for point in scan.points}
    if sizes != {len(scan.coordinate_names)} or scan.axis not in (
        None,
        *range(len(scan.coordinate_names)),
    ):
        return "a scan with points that have one coordinate per name, and its axis among them"
    lower = (part for p in scan.points for part in (p.expected_lower, p.expected_lower_errors))
    return _check_limits(scan.parameter, *lower)


def _check_channel(channel: FitChannel) -> str | None:
    sizes = {channel.observed.size}
    sizes |= set() if channel.edges is None else {channel.edges.size - 1}
    sizes |= set() if channel.bin_labels is None else {len(channel.bin_labels)}
    sizes |= {prod(axis.size for axis in channel.axes)} if channel.axes else set()
    return None if len(sizes) == 1 else "a channel whose counts, edges, labels and axes agree"


def _check_postfit(fit: PostFit) -> str | None:
    names = {process.name for process in fit.processes}

    def holds(yields: Prediction | None, size: int) -> bool:
        if yields is None or set(yields.samples) != names:
            return False
        parts = (yields.total, yields.background, yields.signal, *yields.samples.values())
        return all(part.mean.size == size for part in parts)

    bins = sum(channel.observed.size for channel in fit.channels)
    for yields in (fit.prefit, fit.yields):
        if not (holds(yields, bins) and holds(yields.sums, len(fit.channels))):
            return "a fit with yields for each process, in each bin and each channel"
    if {fit.correlation.shape, fit.correlation_error.shape} != {(len(fit.names),) * 2}:
        return "a fit whose correlations have a row and a column for each name"
    return None


class _Warning:
    """A warning's parts, from which its text is made again."""

    _parts = Record(
        Note,
        {
            **_all(_TEXT, "kind", "problem"),
            "places": Tuple(_TEXT),
            "treatment": _TEXT,
            "numbers": NamedNumbers(),
            "prefixes": Tuple(_TEXT),
        },
    )

    def encode(self, value: Any) -> Any:
        return self._parts.encode(as_note(value))

    def decode(self, data: Any, where: str) -> Any:
        try:
            return self._parts.decode(data, where)
        except ValueError as error:
            raise FormatError(f"{where}.numbers must fit the fields of its text") from error


WARNING_DETAILS = Tuple(_Warning())
INPUTS = Tuple(Record(InputFile, _all(_TEXT, "name", "checksum")))
PARAMETER = Record(
    Parameter,
    {
        **_all(_TEXT, "name", "unit"),
        "reference": _NUMBER,
        "label": Nullable(_TEXT),
        "signed": _TRUTH,
    },
    defaults={"signed": False},
)
COMMON: dict[str, Codec] = {
    "method": Plain(str, ALL_METHODS),
    "parameter": PARAMETER,
    "match": Nullable(Plain(str, MATCHES)),
    "family": Nullable(Plain(str, FAMILIES)),
    "empty_bins": Nullable(Plain(str, EMPTY_BINS)),
    "warnings": Tuple(_TEXT),
    "warning_details": WARNING_DETAILS,
    "inputs": INPUTS,
}
# The texts are for other programs. The details come after them, and so are what is read back.
_COMMON_FIELDS = {"warning_details": "warnings"}

_INTERVAL = Record(Interval, {"cl": _NUMBER, "kind": _TEXT, **_all(_PAIR, "ends", "errors")})
SUMMARY = Record(
    Summary,
    {
        **_all(_NUMBER, "cl", "upper_limit", "upper_limit_error", "median", "median_error"),
        "interval_cl": _NUMBER,
        "interval_kind": _TEXT,
        **_all(_PAIR, "interval", "interval_errors"),
        **_all(_NUMBER, "mean", "std", "mode", "mean_error", "std_error"),
        "intervals": Tuple(_INTERVAL),
    },
    defaults={"intervals": ()},
)
DIAGNOSTICS = Record(
    Diagnostics,
    {
        "sampler": _TEXT,
        **_all(_WHOLE, "seed", "draws", "chains", "divergences"),
        **_all(_NUMBER, "effective_sample_size", "r_hat", "precision", "requested_precision"),
        "converged": _TRUTH,
        "replicas": _WHOLE,
        "remainder": _NUMBER,
    },
    defaults={"replicas": None, "remainder": None},
)
_DENSITY = Record(
    Density,
    {
        **_all(_ARRAY, "log_x", "log_density", "cdf_error"),
        **_all(_NUMBER, "lower_power", "upper_power", "tail_index"),
    },
    check=_check_density,
)
_LINE_DENSITY = Record(
    LineDensity, {**_all(_NUMBER, "centre", "width"), "stretched": _DENSITY}, check=_check_line
)
_PULL = Record(
    Pull,
    {
        "name": _TEXT,
        **_all(_NUMBER, "mean", "std"),
        **_all(Nullable(_NUMBER), "prior_mean", "prior_std"),
        "per_bin": _TRUTH,
        **_all(Nullable(_NUMBER), "mean_error", "std_error"),
    },
)
PULLS = Tuple(_PULL)
_DRAWS = Record(
    Draws,
    {"names": Tuple(_TEXT), "values": Numbers(2), "weights": _ARRAY},
    check=lambda d: _one_length(d.values, d.weights) or _one_length(d.values.T, d.names),
)
_GAMMA_BINS = Record(
    GammaBins,
    _all(_ARRAY, "efficiency", "efficiency_shape", "background", "background_shape"),
    check=lambda b: _one_length(b.efficiency, b.efficiency_shape, b.background, b.background_shape),
)
_POSTERIOR = Record(
    Posterior,
    {
        **COMMON,
        "diagnostics": Nullable(DIAGNOSTICS),
        "pulls": PULLS,
        "moment_errors": Nullable(_PAIR),
        "density": Either(_DENSITY, _LINE_DENSITY, "stretched"),
        "gamma_bins": Nullable(_GAMMA_BINS),
        "draws": Nullable(_DRAWS),
    },
    fields={
        **_COMMON_FIELDS,
        "moment_errors": "_moment_errors",
        "density": "_density",
        "gamma_bins": "_bins",
    },
    check=_check_support,
)
_MARGINAL = replace(
    _POSTERIOR,
    keys={key: _POSTERIOR.keys[key] for key in ("parameter", "moment_errors", "density")},
    make=partial(Posterior, method="flat"),  # until `_joint` gives it that of the run
)
_RUN = {
    key: codec
    for key, codec in _POSTERIOR.keys.items()
    if key not in (*_MARGINAL.keys, "gamma_bins")
}
_JOINT = Record(
    JointPosterior,
    {
        "first": Nullable(_TEXT),
        "first_prior": Nullable(_FIRST_PRIOR),
        **_all(Numbers(2), "correlation", "correlation_error"),
        "marginals": Tuple(_MARGINAL),
        **_RUN,
        "joint_draws": _DRAWS,
    },
    fields={**_COMMON_FIELDS, "marginals": "_marginals", "joint_draws": "_points"},
    check=_check_joint,
    make=_joint,
)
DRAWS_FIELDS = {"draws": "draws", "joint_draws": "_points"}
"""The keys that hold weighted draws, and their fields."""

_LOWER_BAND = {**_all(_BAND, "lower_limits", "lower_limit_errors"), "region": _REGION}
_EXPECTED = Record(
    Expected,
    {
        **COMMON,
        **_all(_NUMBER, "true_value", "cl"),
        **_all(_BAND, "upper_limits", "upper_limit_errors", "estimates", "estimate_errors"),
        **_all(_BAND, "uncertainties", "uncertainty_errors"),
        "ensemble": _ENSEMBLE,
        **_CONSTRAINT,
        "route": _ROUTE,
        **_all(_WHOLE, "toys", "seed"),
        **_LOWER_BAND,
    },
    fields=_COMMON_FIELDS,
    check=lambda e: _check_limits(e.parameter, e.lower_limits, e.lower_limit_errors),
    defaults=dict.fromkeys(_LOWER_BAND),
)
_COVERAGE_COLUMNS = {
    **_all(Tuple(_WHOLE), "replications", "toys"),
    **_all(_NUMBERS, "upper_limit_coverage", "upper_limit_coverage_errors"),
    **_all(_NUMBERS, "interval_coverage", "interval_coverage_errors"),
}
_COVERAGE = Record(
    Coverage,
    {
        **COMMON,
        **_all(_NUMBER, "true_value", "cl", "interval_cl"),
        **_COVERAGE_COLUMNS,
        "route": _ROUTE,
        "seed": _WHOLE,
    },
    fields=_COMMON_FIELDS,
    check=lambda coverage: _one_length(*(getattr(coverage, key) for key in _COVERAGE_COLUMNS)),
)

_LOWER_ENDS = {
    **_all(_NUMBER, "observed_lower", "observed_lower_error"),
    **_all(_BAND, "expected_lower", "expected_lower_errors"),
    **_all(_REGION, "observed_region", "expected_region"),
}
_SCAN_POINT = Record(
    ScanPoint,
    {
        "name": _TEXT,
        "coordinates": Tuple(NumberOrText()),
        **_all(Nullable(_NUMBER), "observed", "observed_error"),
        **_all(_BAND, "expected", "expected_errors"),
        "theory": Nullable(_NUMBER),
        **_LOWER_ENDS,
    },
    defaults=dict.fromkeys(_LOWER_ENDS),
)
_CROSSING = Record(
    Crossing,
    {
        "limit": Plain(str, ("observed", "expected")),
        "coordinate": _NUMBER,
        "excluded": Plain(str, ("below", "above")),
    },
)
_SCAN = Record(
    Scan,
    {
        **COMMON,
        "cl": _NUMBER,
        "coordinate_names": Tuple(_TEXT),
        "points": Tuple(_SCAN_POINT),
        "axis": Nullable(_WHOLE),
        "toys": _WHOLE,
        "ensemble": _ENSEMBLE,
        **_CONSTRAINT,
        "theory": Tuple(_PAIR),
        "crossings": Tuple(_CROSSING),
    },
    fields=_COMMON_FIELDS,
    check=_check_scan,
)

_VARIANT_EXTRAS = {
    **_all(_NUMBER, "lower_limit", "lower_limit_error", "median_error"),
    "parameter": _TEXT,
    "first_prior": _FIRST_PRIOR,
}
_VARIANT = Record(
    Variant,
    {
        "choice": Plain(str, get_args(Choice)),
        "name": _TEXT,
        **_all(Nullable(_NUMBER), "upper_limit", "upper_limit_error", "median"),
        "interval": Nullable(_PAIR),
        "reason": Nullable(_TEXT),
        **_VARIANT_EXTRAS,
    },
    defaults=dict.fromkeys(_VARIANT_EXTRAS),
)
_ROBUSTNESS = Record(
    Robustness,
    {**COMMON, "cl": _NUMBER, "variants": Tuple(_VARIANT), "other_parameters": Tuple(PARAMETER)},
    fields={**_COMMON_FIELDS, "other_parameters": "_other_parameters"},
    check=_check_robustness,
    defaults={"other_parameters": ()},
)

_ESTIMATE = Record(Estimate, _all(_NUMBER, "value", "error"))
_MOMENTS = Record(
    Moments,
    _all(_ARRAY, "mean", "std", "mean_error", "std_error"),
    check=lambda moments: _one_length(*vars(moments).values()),
)
_YIELDS = {**_all(_MOMENTS, "total", "background", "signal"), "samples": Named(_MOMENTS)}
_SUMMED = Record(Prediction, _YIELDS)
_PREDICTION = Record(Prediction, {**_YIELDS, "sums": _SUMMED, "projections": Named(Tuple(_SUMMED))})
_AXIS = Record(
    Axis, {"label": _TEXT, "edges": Nullable(_ARRAY), "categories": Nullable(Tuple(_TEXT))}
)
_ALONE = Record(
    Alone,
    {
        **_all(Nullable(_NUMBER), "median", "median_error"),
        "interval": Nullable(_PAIR),
        "reason": Nullable(_TEXT),
    },
)
_FIT_CHANNEL = Record(
    FitChannel,
    {
        **_all(_TEXT, "name", "axis_label"),
        "observed": _ARRAY,
        "edges": Nullable(_ARRAY),
        "bin_labels": Nullable(Tuple(_TEXT)),
        "axes": Tuple(_AXIS),
        "p_value": _ESTIMATE,
        "alone": Nullable(_ALONE),
    },
    check=_check_channel,
)
_PROCESS = Record(Process, {"name": _TEXT, "role": Plain(str, ROLES), "label": Nullable(_TEXT)})
_PROVENANCE = {key: COMMON[key] for key in ("warnings", "warning_details", "inputs")}
_POSTFIT = Record(
    PostFit,
    {
        **_PROVENANCE,
        **_all(_NUMBER, "p_value", "p_value_error"),
        **_all(Named(_ESTIMATE), "impacts", "breakdown"),
        "names": Tuple(_TEXT),
        **_all(Numbers(2), "correlation", "correlation_error"),
        "channels": Tuple(_FIT_CHANNEL),
        "processes": Tuple(_PROCESS),
        **_all(_PREDICTION, "prefit", "yields"),
        "posterior": Either(_POSTERIOR, _JOINT, "marginals"),
    },
    fields={**_COMMON_FIELDS, "posterior": "_whole"},
    check=_check_postfit,
    make=_postfit,
)
_EVIDENCE = Record(
    Evidence,
    {
        "parameter": PARAMETER,
        **_PROVENANCE,
        "route": _ROUTE,
        **_all(_NUMBER, "value", "log_bayes_factor", "log_bayes_factor_error"),
        **_all(_NUMBER, "significance", "significance_error", "best_value"),
        **_all(_ARRAY, "values", "log_bayes_factors", "log_bayes_factor_errors"),
    },
    fields=_COMMON_FIELDS,
    check=lambda e: _one_length(e.values, e.log_bayes_factors, e.log_bayes_factor_errors),
)

RECORDS = {
    "posterior": _POSTERIOR,
    "joint": _JOINT,
    "expected": _EXPECTED,
    "coverage": _COVERAGE,
    "scan": _SCAN,
    "robustness": _ROBUSTNESS,
    "postfit": _POSTFIT,
    "evidence": _EVIDENCE,
}


def kind_of(result: object) -> str:
    for kind, record in RECORDS.items():
        if type(result) is record.kind:
            return kind
    raise InputError(
        "a result is a posterior or the result of a study, and several go in one list or mapping; "
        f"got {type(result).__name__}"
    )


def members(results: Results) -> Iterator[tuple[str | None, Result]]:
    """Each result with its key, if it has one; checked."""
    pairs: list[tuple[Any, Any]]
    if isinstance(results, Mapping):
        pairs = list(results.items())
        if not all(isinstance(key, str) for key, _ in pairs):
            raise InputError(f"the keys of results must be text; got {list(results)!r}")
    else:
        pairs = [(None, r) for r in (results if isinstance(results, list | tuple) else [results])]
    if not pairs:
        raise InputError("there are no results to write")
    for key, result in pairs:
        kind_of(result)
        yield key, result


def encode_result(result: Result, **levels: Any) -> dict[str, Any]:
    """A result as JSON. A posterior's summary, at the `levels` of `summarise`, is for others."""
    kind = kind_of(result)
    entry: dict[str, Any] = {"kind": kind}
    if isinstance(posterior := getattr(result, "posterior", result), Posterior):
        entry["summary"] = SUMMARY.encode(summarise(posterior, **levels))
    elif isinstance(posterior, JointPosterior):
        entry["summaries"] = Named(SUMMARY).encode(summaries(posterior, **levels))
    return entry | RECORDS[kind].encode(result)


def encode(results: Results, **levels: Any) -> dict[str, Any]:
    """The whole document of a file."""
    many = isinstance(results, list | tuple)
    entries = [{"key": key, **encode_result(result, **levels)} for key, result in members(results)]
    for key in DRAWS_FIELDS:
        _share_draws(entries, key)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "software": f"heprefprior {__version__}",
        "layout": "mapping" if isinstance(results, Mapping) else "list" if many else "single",
        "results": entries,
    }


def _share_draws(entries: list[dict[str, Any]], key: str) -> None:
    """Methods that come from one run differ only in their weights: keep the values once."""
    stored: dict[int, Any] = {}
    for index, entry in enumerate(entries):
        if draws := entry.get(key):
            first = next((i for i, values in stored.items() if values == draws["values"]), None)
            if first is None:
                stored[index] = draws["values"]
            else:
                del draws["values"]
                draws["values_of"] = first


def _with_shared_draws(entry: dict[str, Any], earlier: list[Any], where: str) -> dict[str, Any]:
    for key, field in DRAWS_FIELDS.items():
        if isinstance(draws := entry.get(key), dict) and "values_of" in draws:
            index = _WHOLE.decode(draws["values_of"], f"{where}.{key}.values_of")
            owner = getattr(earlier[index], field, None) if 0 <= index < len(earlier) else None
            require(owner, f"{where}.{key}.values_of", f"the index of an earlier result with {key}")
            entry = entry | {key: draws | {"values": getattr(owner, "values", None)}}
    return entry


def decode(document: dict[str, Any]) -> Any:
    """What `encode` was given. The format and its version have been checked."""
    layout = Plain(str, ("single", "list", "mapping")).decode(document.get("layout"), "layout")
    entries = document.get("results")
    require(isinstance(entries, list) and entries, "results", "a list, not empty")
    keys: list[str] = []
    results: list[Any] = []
    for index, entry in enumerate(entries or ()):
        where = f"results[{index}]"
        require(isinstance(entry, dict), where, "an object")
        kind = Plain(str, tuple(RECORDS)).decode(entry.get("kind"), f"{where}.kind")
        entry = migrated(entry, document["format_version"], where)
        results.append(RECORDS[kind].decode(_with_shared_draws(entry, results, where), where))
        if layout == "mapping":
            keys.append(_TEXT.decode(entry.get("key"), f"{where}.key"))
    if layout == "mapping":
        require(len(set(keys)) == len(keys), "the keys of the results", "distinct")
        return dict(zip(keys, results, strict=True))
    require(layout == "list" or len(results) == 1, "results", "a list of 1")
    return results if layout == "list" else results[0]
