"""A result file in ROOT's format: the JSON document, beside histograms and trees for ROOT users."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from heprefprior.results.histogram import axis_label
from heprefprior.results.posterior import Posterior
from heprefprior.results.tables import METHOD_NAMES
from heprefprior.writers import schema
from heprefprior.writers._codecs import FormatError
from heprefprior.writers.columns import sheet
from heprefprior.writers.files import json_text, result_names, safe_names

DOCUMENT_KEY = "heprefprior.json"
"""No directory can have this name, since theirs have no dot."""

# ROOT draws its titles in its own dialect of LaTeX, and not in Unicode.
_GREEK = str.maketrans({"σ": "#sigma", "μ": "#mu", "×": "#times"})


def write_root(path: Path, document: dict[str, Any], results: schema.Results) -> None:
    entries = zip(result_names(results), schema.members(results), document["results"], strict=True)
    with path.open("wb+") as stream, uproot.recreate(stream) as file:
        for folder, (_, result), entry in entries:
            if isinstance(result, Posterior):
                file[f"{folder}/posterior"] = _histogram(result)
                if result.draws is not None:
                    entry["draws"] = _write_draws(file, f"{folder}/draws", result)
            else:
                _write_tree(file, f"{folder}/{entry['kind']}", _branches(result))
        file[DOCUMENT_KEY] = json_text(document)


def _histogram(posterior: Posterior) -> Any:
    """A TH1D whose errors are zero, and not the square roots that ROOT would make up."""
    import hist

    plain = posterior.to_hist()
    (axis,) = plain.axes
    label = axis_label(posterior.parameter).translate(_GREEK)
    weighted = hist.Hist(
        hist.axis.Regular(axis.size, axis.edges[0], axis.edges[-1], name="xaxis", label=label),
        storage=hist.storage.Weight(),
        label=f"{METHOD_NAMES[posterior.method]}: posterior probability per bin",
    )
    view: Any = weighted.view(flow=True)
    view.value = plain.values(flow=True)
    return weighted


def _branches(result: schema.Result) -> dict[str, Any]:
    table = sheet(result)
    pairs: list[tuple[str, Any]] = []
    for column in (*table.independent, *table.dependent):
        values = [np.nan if value is None else value for value in column.values]
        textual = any(isinstance(value, str) for value in values)
        pairs.append((column.key, np.array(values, dtype=str if textual else np.float64)))
        if column.errors is not None:
            pairs.append((f"{column.key}_error", np.array(column.errors, dtype=np.float64)))
    names = safe_names(name for name, _ in pairs)
    return {name: values for name, (_, values) in zip(names, pairs, strict=True)}


def _write_draws(file: Any, key: str, posterior: Posterior) -> dict[str, Any]:
    """Write the draws as a tree, and return what stands for them in the document."""
    draws = posterior.draws
    assert draws is not None
    branches = safe_names(["weight", "parameter", *draws.names[1:]])
    _write_tree(file, key, dict(zip(branches, [draws.weights, *draws.values.T], strict=True)))
    return {"names": list(draws.names), "tree": key, "branches": branches}


def _write_tree(file: Any, key: str, branches: dict[str, Any]) -> None:
    import awkward

    texts = {name for name, values in branches.items() if values.dtype.kind == "U"}
    file.mktree(key, {name: "string" if name in texts else np.float64 for name in branches})
    file[key].extend(
        {
            name: awkward.Array(values.tolist()) if name in texts else np.ascontiguousarray(values)
            for name, values in branches.items()
        }
    )


def read_root(path: Path) -> Any:
    """The document, with the draws put back; None if the file has none."""
    try:
        with path.open("rb") as stream, uproot.open(stream) as file:
            if path.stat().st_size < file.file.fEND:
                raise FormatError("it is cut short")
            if DOCUMENT_KEY not in file:
                return None
            document = json.loads(str(file[DOCUMENT_KEY]))
            if document["format_version"] <= schema.FORMAT_VERSION:
                for entry in document["results"]:
                    if draws := entry.get("draws"):
                        tree = file[draws["tree"]]
                        weights, *values = (tree[b].array(library="np") for b in draws["branches"])
                        draws["weights"], draws["values"] = weights, np.transpose(values)
            return document
    except FormatError:
        raise
    except Exception as error:  # damage shows in uproot and its decompressors as almost anything
        reason = " ".join(str(error).split())[:200]
        raise FormatError(f"{type(error).__name__}: {reason}") from error
