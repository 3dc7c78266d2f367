"""What --json prints. Keys and values are spelled as in result files."""

from collections.abc import Mapping, Sequence
from typing import Any

from heprefprior._types import Method
from heprefprior.results.joint import JointPosterior
from heprefprior.results.reports import AnyPosterior, converged
from heprefprior.results.summary import Summary
from heprefprior.writers import schema
from heprefprior.writers.files import plain_json

_SHARED = ("match", "family", "empty_bins", "inputs")
_OF_JOINT = ("first", "first_prior", "correlation", "correlation_error")


def posteriors_document(
    outcomes: Mapping[Method, AnyPosterior | str],
    summaries: Mapping[Method, Mapping[str, Summary]],
    intrinsic: Mapping[Method, tuple[float, float]],
    warnings: Sequence[str],
) -> dict[str, Any]:
    results: dict[Method, dict[str, Any]] = {}
    numbers = {method: _numbers(outcomes[method], own) for method, own in summaries.items()}
    for method, found in outcomes.items():
        if isinstance(found, str):
            results[method] = dict.fromkeys(next(iter(numbers.values()))) | {"reason": found}
            continue
        run = found.diagnostics
        results[method] = {
            "converged": converged(found),
            **numbers[method],
            "route": found.route,
            "diagnostics": run and schema.DIAGNOSTICS.encode(run),
            "pulls": schema.PULLS.encode(found.pulls),
        }
        if method in intrinsic:
            keys = ("intrinsic_estimate", "reference_criterion")
            results[method] |= dict(zip(keys, plain_json(intrinsic[method]), strict=True))
    return _document(results, outcomes, warnings)


def _numbers(found: object, summaries: Mapping[str, Summary]) -> dict[str, Any]:
    encoded = {name: schema.SUMMARY.encode(own) for name, own in summaries.items()}
    if not isinstance(found, JointPosterior):
        return next(iter(encoded.values()))
    keys = schema.RECORDS["joint"].keys
    return {"summaries": encoded, **{k: keys[k].encode(getattr(found, k)) for k in _OF_JOINT}}


def studies_document(
    outcomes: Mapping[Any, schema.Result | str], warnings: Sequence[str]
) -> dict[str, Any]:
    """The keys of `outcomes` are methods, or "evidence", which has none."""
    results: dict[Method, dict[str, Any]] = {}
    for method, found in outcomes.items():
        if isinstance(found, str):
            results[method] = {"reason": found}
            continue
        entry = {"converged": converged(found), **schema.encode_result(found)}
        results[method] = {key: entry[key] for key in entry if key not in schema.COMMON}
    return _document(results, outcomes, warnings)


def _document(
    results: Mapping[Method, Any],
    outcomes: Mapping[Method, schema.Result | str],
    warnings: Sequence[str],
) -> dict[str, Any]:
    first = next(found for found in outcomes.values() if not isinstance(found, str))
    parameters, first = getattr(first, "parameters", ()), getattr(first, "posterior", first)
    shared = {key: schema.COMMON[key].encode(getattr(first, key, None)) for key in _SHARED}
    if parameters[1:]:
        shared = {"parameters": list(map(schema.PARAMETER.encode, parameters)), **shared}
    if not isinstance(first, JointPosterior):
        shared = {"parameter": schema.PARAMETER.encode(first.parameter), **shared}
    details = schema.WARNING_DETAILS.encode(warnings)
    return {"results": results, "warnings": list(warnings), "warning_details": details, **shared}
