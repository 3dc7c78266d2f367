"""The document of a result file: its head, its entries and their names, and its older versions.

The keys of each entry are in `records`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from heprefprior._notes import NOT_CONVERGED, OTHER, Note
from heprefprior._version import __version__
from heprefprior.errors import InputError
from heprefprior.results.coverage import Coverage
from heprefprior.results.evidence import Evidence
from heprefprior.results.expected import Expected
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior, summarise
from heprefprior.results.postfit import PostFit
from heprefprior.results.reports import Result as Result
from heprefprior.results.robustness import Robustness
from heprefprior.results.scan import Scan
from heprefprior.results.summary import Summary
from heprefprior.writers import codecs
from heprefprior.writers.codecs import one_of, require

FORMAT = "heprefprior-result"
FORMAT_VERSION = 2

_LONGEST_STEM = 60

Results: TypeAlias = Result | Sequence[Result] | Mapping[Any, Result]

KINDS = {
    "posterior": Posterior,
    "joint": JointPosterior,
    "expected": Expected,
    "coverage": Coverage,
    "scan": Scan,
    "robustness": Robustness,
    "postfit": PostFit,
    "evidence": Evidence,
}
DRAWS_FIELDS = {"draws": "draws", "joint_draws": "_points"}
"""The keys that hold weighted draws, and their fields."""


def kind_of(result: object) -> str:
    for kind, known in KINDS.items():
        if type(result) is known:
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


def safe_names(names: Iterable[str]) -> list[str]:
    """Users' names as distinct ones of letters, digits and underscores, harmless in a path."""
    taken: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:_LONGEST_STEM] or "unnamed"
        unique, number = stem, 1
        while unique.lower() in taken:  # some file systems ignore case
            number += 1
            unique = f"{stem}_{number}"
        taken[unique.lower()] = unique
    return list(taken.values())


def result_names(results: Results) -> list[str]:
    """For each result, a safe name: its key, or else its method, or else its kind."""
    return safe_names(
        key or getattr(result, "method", kind_of(result)) for key, result in members(results)
    )


def encode_result(result: Result, **levels: Any) -> dict[str, Any]:
    """A result as JSON. A posterior's summary, at the `levels` of `summarise`, is for others."""
    entry: dict[str, Any] = {"kind": kind_of(result)}
    if isinstance(posterior := getattr(result, "posterior", result), Posterior):
        entry["summary"] = codecs.encode(summarise(posterior, **levels), Summary)
    elif isinstance(posterior, JointPosterior):
        entry["summaries"] = codecs.encode(posterior._summaries(**levels), Mapping[str, Summary])
    return entry | codecs.encode_record(result, type(result))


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
            index = codecs.decode(draws["values_of"], int, f"{where}.{key}.values_of")
            owner = getattr(earlier[index], field, None) if 0 <= index < len(earlier) else None
            require(owner, f"{where}.{key}.values_of", f"the index of an earlier result with {key}")
            entry = entry | {key: draws | {"values": getattr(owner, "values", None)}}
    return entry


def decode(document: dict[str, Any]) -> Any:
    """What `encode` was given. The format and its version have been checked."""
    layout = one_of(document.get("layout"), ("single", "list", "mapping"), "layout")
    entries = document.get("results")
    require(isinstance(entries, list) and entries, "results", "a list, not empty")
    keys: list[str] = []
    results: list[Any] = []
    for index, entry in enumerate(entries or ()):
        where = f"results[{index}]"
        require(isinstance(entry, dict), where, "an object")
        kind = KINDS[one_of(entry.get("kind"), tuple(KINDS), f"{where}.kind")]
        entry = _migrated(entry, document["format_version"], where)
        results.append(codecs.decode(_with_shared_draws(entry, results, where), kind, where))
        if layout == "mapping":
            keys.append(codecs.decode(entry.get("key"), str, f"{where}.key"))
    if layout == "mapping":
        require(len(set(keys)) == len(keys), "the keys of the results", "distinct")
        return dict(zip(keys, results, strict=True))
    require(layout == "list" or len(results) == 1, "results", "a list of 1")
    return results if layout == "list" else results[0]


def _migrated(entry: dict[str, Any], version: int, where: str) -> dict[str, Any]:
    """One entry of a document's `results`, as the present version would hold it."""
    if version == 1:
        entry = _from_version_1(entry, where)
    # A result that does not name its rule for empty bins had the paper's.
    rule = "paper" if entry.get("match") else None
    return {"empty_bins": rule, "nuisances": "prior", "control_regions": []} | entry


def _from_version_1(entry: dict[str, Any], where: str) -> dict[str, Any]:
    """Version 1 has no errors of moments and pulls, and its warnings are texts alone."""
    texts = codecs.decode(entry.get("warnings"), tuple[str, ...], f"{where}.warnings")
    # These words are how version 1 says that a result is not to be quoted.
    notes = [Note(NOT_CONVERGED if "NOT CONVERGED" in text else OTHER, text) for text in texts]
    entry = entry | {
        "warning_details": codecs.encode(notes, tuple[Note, ...]),
        "moment_errors": None,
    }
    if isinstance(pulls := entry.get("pulls"), list):  # anything else is refused when decoded
        unknown = {"mean_error": None, "std_error": None}
        entry["pulls"] = [pull | unknown if isinstance(pull, dict) else pull for pull in pulls]
    return entry
