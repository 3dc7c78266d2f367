"""A result file in ROOT's format: the JSON document, beside histograms and trees for ROOT users."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from heprefprior.results.histogram import axis_label
from heprefprior.results.posterior import Posterior
from heprefprior.results.postfit import PostFit
from heprefprior.results.postfit_tables import samples_in
from heprefprior.results.tables import METHOD_NAMES
from heprefprior.writers import schema
from heprefprior.writers._codecs import FormatError
from heprefprior.writers.columns import Sheet, sheets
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
                _write_posterior(file, folder, result, entry)
                continue
            if isinstance(result, PostFit):
                _write_posterior(file, folder, result.posterior, entry["posterior"])
                _write_yields(file, folder, result)
            for key, sheet in sheets(result).items():
                if key not in ("summary", "quantiles", "bins"):  # the histograms hold these
                    _write_tree(file, f"{folder}/{key}", _branches(sheet))
        file[DOCUMENT_KEY] = json_text(document)


def _write_posterior(file: Any, folder: str, posterior: Posterior, entry: dict[str, Any]) -> None:
    file[f"{folder}/posterior"] = _histogram(posterior)
    if posterior.draws is not None:
        entry["draws"] = _write_draws(file, f"{folder}/draws", posterior)


def _write_yields(file: Any, folder: str, fit: PostFit) -> None:
    """A histogram for each sample and total, whose errors are the standard deviations."""
    import hist

    totals = ("total", "total_background", "total_signal")
    keys = safe_names([*totals, *fit.samples])
    histograms = {}
    for place, channel in zip(safe_names(c.name for c in fit.channels), fit.channels, strict=True):
        bins = fit._bins(channel.name)
        axes = list(fit.to_hist(channel.name).axes)
        if len(axes) > 3:  # ROOT's TH3 is the last that uproot writes
            axes = [hist.axis.Integer(0, channel.observed.size, label="Bin")]
        cells = {"data": ("Data", channel.observed, channel.observed)}
        present = samples_in(fit, bins)
        for stage, yields in (("prefit", fit.prefit), ("postfit", fit.yields)):
            parts = [yields.total, yields.background, yields.signal]
            parts += [yields.samples[name] for name in fit.samples]
            for key, title, own in zip(keys, (*totals, *fit.samples), parts, strict=True):
                if key in totals or title in present:
                    cells[f"{stage}/{key}"] = title, own.mean[bins], own.std[bins] ** 2
        for key, (title, values, variances) in cells.items():
            histogram = hist.Hist(*axes, storage=hist.storage.Weight(), label=title)
            histogram[...] = np.stack([values, variances], -1).reshape(*histogram.shape, 2)
            histograms[f"{folder}/channels/{place}/{key}"] = histogram
    file.update(histograms)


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


def _branches(sheet: Sheet) -> dict[str, Any]:
    pairs: list[tuple[str, Any]] = []
    for key, column in sheet.flat():
        values = [np.nan if value is None else value for value in column]
        textual = any(isinstance(value, str) for value in values)
        pairs.append((key, np.array(values, dtype=str if textual else np.float64)))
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
                    if draws := entry.get("posterior", entry).get("draws"):
                        tree = file[draws["tree"]]
                        weights, *values = (tree[b].array(library="np") for b in draws["branches"])
                        draws["weights"], draws["values"] = weights, np.transpose(values)
            return document
    except FormatError:
        raise
    except Exception as error:  # damage shows in uproot and its decompressors as almost anything
        reason = " ".join(str(error).split())[:200]
        raise FormatError(f"{type(error).__name__}: {reason}") from error
