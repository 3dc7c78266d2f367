"""What --json prints. Keys and values are spelled as in result files."""

from collections.abc import Mapping, Sequence
from typing import Any

from heprefprior._notes import Note
from heprefprior._types import Method
from heprefprior.model.binned import Parameter
from heprefprior.results.joint import AnyPosterior, JointPosterior
from heprefprior.results.reports import converged
from heprefprior.results.summary import Summary
from heprefprior.writers import records, schema
from heprefprior.writers.codecs import encode, encode_record, plain_json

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
        results[method] = {
            "converged": converged(found),
            **numbers[method],
            "route": found.route,
            **encode_record(found, type(found), only=("diagnostics", "pulls")),
        }
        if method in intrinsic:
            keys = ("intrinsic_estimate", "reference_criterion")
            results[method] |= dict(zip(keys, plain_json(intrinsic[method]), strict=True))
    return _document(results, outcomes, warnings)


def _numbers(found: object, summaries: Mapping[str, Summary]) -> dict[str, Any]:
    encoded = {name: encode_record(own, Summary) for name, own in summaries.items()}
    if not isinstance(found, JointPosterior):
        return next(iter(encoded.values()))
    return {"summaries": encoded, **encode_record(found, JointPosterior, only=_OF_JOINT)}


def studies_document(
    outcomes: Mapping[Any, schema.Result | str], warnings: Sequence[str]
) -> dict[str, Any]:
    """The keys of `outcomes` are methods, or "evidence", which has none."""
    return _document({key: _entry(own) for key, own in outcomes.items()}, outcomes, warnings)


def _entry(found: schema.Result | str) -> dict[str, Any]:
    if isinstance(found, str):
        return {"reason": found}
    entry = {"converged": converged(found), **schema.encode_result(found)}
    return {key: entry[key] for key in entry if key not in records.COMMON.split()}


def _document(
    results: Mapping[Method, Any],
    outcomes: Mapping[Method, schema.Result | str],
    warnings: Sequence[str],
) -> dict[str, Any]:
    first: Any = next(found for found in outcomes.values() if not isinstance(found, str))
    parameters, first = getattr(first, "parameters", ()), getattr(first, "posterior", first)
    shared = dict.fromkeys(_SHARED) | encode_record(first, type(first), only=_SHARED)
    if parameters[1:]:
        shared = {"parameters": encode(parameters, tuple[Parameter, ...]), **shared}
    if not isinstance(first, JointPosterior):
        shared = {"parameter": encode(first.parameter, Parameter), **shared}
    details = encode(warnings, tuple[Note, ...])
    return {"results": results, "warnings": list(warnings), "warning_details": details, **shared}
