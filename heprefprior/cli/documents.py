"""What --json prints. Keys and values are spelled as in result files."""

from collections.abc import Mapping, Sequence
from typing import Any

from heprefprior._types import Method
from heprefprior.results.posterior import Posterior
from heprefprior.results.reports import converged
from heprefprior.results.summary import Summary
from heprefprior.writers import schema
from heprefprior.writers.files import plain_json

_SHARED = ("parameter", "match", "family", "empty_bins", "inputs")


def posteriors_document(
    outcomes: Mapping[Method, Posterior | str],
    summaries: Mapping[Method, Summary],
    intrinsic: Mapping[Method, tuple[float, float]],
    warnings: Sequence[str],
) -> dict[str, Any]:
    results: dict[Method, dict[str, Any]] = {}
    for method, found in outcomes.items():
        if isinstance(found, str):
            results[method] = dict.fromkeys(schema.SUMMARY.keys) | {"reason": found}
            continue
        run = found.diagnostics
        results[method] = {
            "converged": converged(found),
            **schema.SUMMARY.encode(summaries[method]),
            "route": found.route,
            "diagnostics": run and schema.DIAGNOSTICS.encode(run),
            "pulls": schema.PULLS.encode(found.pulls),
        }
        if method in intrinsic:
            keys = ("intrinsic_estimate", "reference_criterion")
            results[method] |= dict(zip(keys, plain_json(intrinsic[method]), strict=True))
    return _document(results, outcomes, warnings)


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
    first = getattr(first, "posterior", first)
    shared = {key: schema.COMMON[key].encode(getattr(first, key, None)) for key in _SHARED}
    details = schema.WARNING_DETAILS.encode(warnings)
    return {"results": results, "warnings": list(warnings), "warning_details": details, **shared}
