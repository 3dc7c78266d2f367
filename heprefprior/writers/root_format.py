"""A result file in ROOT's format: the JSON document, beside histograms and trees for ROOT users."""

import json
from itertools import combinations
from pathlib import Path
from typing import Any

import awkward
import hist
import numpy as np
import uproot

from heprefprior.results.histogram import weighted_hist
from heprefprior.results.joint import JointPosterior
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import PostFit, samples_in
from heprefprior.results.reports import sheets
from heprefprior.results.sampling import Draws
from heprefprior.results.sheets import Sheet
from heprefprior.results.tables import METHOD_NAMES
from heprefprior.writers import schema
from heprefprior.writers.codecs import FormatError, json_text
from heprefprior.writers.schema import result_names, safe_names

DOCUMENT_KEY = "heprefprior.json"
"""No directory can have this name, since theirs have no dot."""

_DRAWS = schema.DRAWS_FIELDS
_IN_HISTOGRAMS = ("summary", "quantiles", "bins", "intervals")
"""The tables that get no tree, since the histograms hold their numbers."""
# ROOT draws its titles in its own dialect of LaTeX, and not in Unicode.
_GREEK = str.maketrans({"σ": "#sigma", "μ": "#mu", "×": "#times"})


def write_root(path: Path, document: dict[str, Any], results: schema.Results) -> None:
    entries = zip(result_names(results), schema.members(results), document["results"], strict=True)
    with path.open("wb+") as stream, uproot.recreate(stream) as file:
        for folder, (_, result), entry in entries:
            if isinstance(result, Posterior | JointPosterior):
                _write_posterior(file, folder, result, entry)
            if isinstance(result, PostFit):
                _write_posterior(file, folder, result._whole, entry["posterior"])
                _write_yields(file, folder, result)
            found = [] if isinstance(result, Posterior) else sheets(result)
            keys = (
                f"{own.key} {own.parameter.name}" if own.parameter else own.key for own in found
            )
            for name, sheet in zip(safe_names(keys), found, strict=True):
                if sheet.key not in _IN_HISTOGRAMS:
                    _write_tree(file, f"{folder}/{name}", _branches(sheet))
        file[DOCUMENT_KEY] = json_text(document)


def _write_posterior(
    file: Any, folder: str, posterior: Posterior | JointPosterior, entry: dict[str, Any]
) -> None:
    title = f"{METHOD_NAMES[posterior.method]}: posterior probability per bin"
    if isinstance(posterior, Posterior):
        file[f"{folder}/posterior"] = _histogram(posterior.to_hist(), title)
    else:
        safe = dict(zip(posterior.names, safe_names(posterior.names), strict=True))
        for name, own in zip(safe.values(), posterior._marginals, strict=True):
            file[f"{folder}/marginals/{name}"] = _histogram(own.to_hist(), title)
        for x, y in combinations(safe, 2):
            plane = _histogram(posterior.to_hist(names=(x, y)), title)
            file[f"{folder}/pairs/{safe[x]}/{safe[y]}"] = plane
    for key, field in _DRAWS.items():
        if (draws := getattr(posterior, field, None)) is not None:
            first = "parameter" if isinstance(posterior, Posterior) else draws.names[0]
            entry[key] = _write_draws(file, f"{folder}/{key}", draws, first)


def _write_yields(file: Any, folder: str, fit: PostFit) -> None:
    """A histogram for each sample and total, whose errors are the standard deviations."""
    totals = ("total", "total_background", "total_signal")
    keys = safe_names([*totals, *fit.samples])
    histograms = {}
    for place, channel in zip(safe_names(c.name for c in fit.channels), fit.channels, strict=True):
        bins, data, where = fit._bins(channel.name), channel.observed, f"{folder}/channels/{place}"
        axes = list(fit.to_hist(channel.name).axes)
        if len(axes) > 3:  # ROOT's TH3 is the last that uproot writes
            axes = [hist.axis.Integer(0, data.size, label="Bin")]
        histograms[f"{where}/data"] = weighted_hist(axes, data, data, "Data")
        present = samples_in(fit, bins)
        for stage, yields in (("prefit", fit.prefit), ("postfit", fit.yields)):
            parts = [yields.total, yields.background, yields.signal]
            parts += [yields.samples[name] for name in fit.samples]
            for key, title, own in zip(keys, (*totals, *fit.samples), parts, strict=True):
                if key in totals or title in present:
                    histogram = weighted_hist(axes, own.mean[bins], own.std[bins] ** 2, title)
                    histograms[f"{where}/{stage}/{key}"] = histogram
    file.update(histograms)


def _histogram(plain: Any, title: str) -> Any:
    """A TH1D or TH2D whose errors are zero, and not the square roots that ROOT would make up."""
    axes = [
        hist.axis.Regular(a.size, a.edges[0], a.edges[-1], name=n, label=a.label.translate(_GREEK))
        for a, n in zip(plain.axes, ("xaxis", "yaxis"), strict=False)
    ]
    values = plain.values(flow=True)
    return weighted_hist(axes, values, np.zeros_like(values), title)


def _branches(sheet: Sheet) -> dict[str, Any]:
    pairs: list[tuple[str, Any]] = []
    for key, column in sheet.flat():
        values = [np.nan if value is None else value for value in column]
        textual = any(isinstance(value, str) for value in values)
        pairs.append((key, np.array(values, dtype=str if textual else np.float64)))
    names = safe_names(name for name, _ in pairs)
    return {name: values for name, (_, values) in zip(names, pairs, strict=True)}


def _write_draws(file: Any, key: str, draws: Draws, first: str) -> dict[str, Any]:
    """Write the draws as a tree, and return what stands for them in the document."""
    branches = safe_names(["weight", first, *draws.names[1:]])
    _write_tree(file, key, dict(zip(branches, [draws.weights, *draws.values.T], strict=True)))
    return {"names": list(draws.names), "tree": key, "branches": branches}


def _write_tree(file: Any, key: str, branches: dict[str, Any]) -> None:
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
                    for draws in filter(None, map(entry.get("posterior", entry).get, _DRAWS)):
                        tree = file[draws["tree"]]
                        weights, *values = (tree[b].array(library="np") for b in draws["branches"])
                        draws["weights"], draws["values"] = weights, np.transpose(values)
            return document
    except FormatError:
        raise
    except Exception as error:  # damage shows in uproot and its decompressors as almost anything
        reason = " ".join(str(error).split())[:200]
        raise FormatError(f"{type(error).__name__}: {reason}") from error
