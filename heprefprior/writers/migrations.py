"""Results in the older versions of the file format, brought up to the present one."""

from typing import Any

from heprefprior._notes import NOT_CONVERGED, OTHER
from heprefprior.writers._codecs import Plain, Tuple


def migrated(entry: dict[str, Any], version: int, where: str) -> dict[str, Any]:
    """One entry of a document's `results`, as the present version would hold it."""
    for step in _STEPS[version - 1 :]:
        entry = step(entry, where)
    # A result that does not name its rule for empty bins had the paper's.
    entry = {"empty_bins": "paper" if entry.get("match") else None} | entry
    return {"nuisances": "prior", "control_regions": []} | entry


def _from_version_1(entry: dict[str, Any], where: str) -> dict[str, Any]:
    """Version 1 has no errors of moments and pulls, and its warnings are texts alone."""
    texts = Tuple(Plain(str)).decode(entry.get("warnings"), f"{where}.warnings")
    details = [
        {
            # These words are how version 1 says that a result is not to be quoted.
            "kind": NOT_CONVERGED if "NOT CONVERGED" in text else OTHER,
            "problem": text,
            "places": [],
            "treatment": "",
            "numbers": {},
            "prefixes": [],
        }
        for text in texts
    ]
    entry = entry | {"warning_details": details, "moment_errors": None}
    if isinstance(pulls := entry.get("pulls"), list):  # anything else is refused when decoded
        unknown = {"mean_error": None, "std_error": None}
        entry["pulls"] = [pull | unknown if isinstance(pull, dict) else pull for pull in pulls]
    return entry


_STEPS = (_from_version_1,)
