"""The description of a bare ROOT file."""

import numpy as np

from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.readers.inspection.models import axis_summary, finite, mc_events
from heprefprior.readers.io.histograms import Histogram, histogram_keys, read_histogram
from heprefprior.readers.io.root_file import FIT_OUTPUT, RootFile, reading
from heprefprior.results.description import Description, HistogramSummary, TreeSummary

_TREES = {
    "TTree": "TTree",
    "TNtuple": "TTree",
    "TNtupleD": "TTree",
    "ROOT::RNTuple": "RNTuple",
}
_FAULTS = {
    "non-finite-bin": ("NaN or infinite bins", "They cannot be used"),
    "empty-histogram": ("Empty histograms", "They add nothing"),
    "negative-template": ("Negative bins", "A sum of samples that is negative gets repaired"),
    "no-sumw2": (
        "Weighted histograms without Sumw2",
        "Their Monte Carlo errors are unknown; call Sumw2() before filling",
    ),
    "filled-flow": ("Filled under- or overflow", "It is left out unless flow (--flow) folds it in"),
    "saturated-bin": ("Bins at the most that their type can count", "They may have saturated"),
}


def describe_root_file(path: str, *, blind: bool = False) -> Description:
    """With `blind`, no contents are shown, because any histogram may be the data."""
    notes = Notes()
    histograms, trees, others = [], [], []
    with RootFile(path) as file, np.errstate(all="ignore"):
        keys = set(histogram_keys(file))
        for key, kind in file.classes.items():
            try:
                if key in keys:
                    histogram = read_histogram(file, key)
                    histograms.append(_histogram(key, kind, histogram, None if blind else notes))
                elif kind in _TREES:
                    trees.append(_tree(file, key, _TREES[kind]))
                else:
                    others.append((key, kind))
            except InputError as error:
                notes.add(
                    "unreadable-object",
                    "Objects that cannot be read",
                    str(error),
                    "They are left out here",
                )
        return Description(
            "root",
            histograms=tuple(histograms),
            trees=tuple(trees),
            other_objects=tuple(others),
            problems=notes.messages(),
            inputs=(file.record,),
            refusal=f"{path} is {FIT_OUTPUT}" if file.is_fit_output else None,
        )


def _histogram(key: str, kind: str, histogram: Histogram, notes: Notes | None) -> HistogramSummary:
    bins = tuple(axis.size for axis in histogram.axes)
    axes = tuple(
        axis_summary(axis.handle, axis.size, axis.edges if axis.labels is None else None)
        for axis in histogram.axes
    )
    if notes is None:
        return HistogramSummary(key, kind, bins, None, None, axes)
    values, variances = histogram.values, histogram.variances
    if variances is None and not (values % 1).any():
        variances = abs(values)
    saturated = histogram.saturated is not None and histogram.saturated.any()
    filled_flow = np.count_nonzero(histogram.contents) > np.count_nonzero(values)
    found = {
        "non-finite-bin": not np.isfinite(values).all(),
        "empty-histogram": not values.any(),
        "negative-template": (values < 0).any(),
        "no-sumw2": variances is None,
        "filled-flow": filled_flow,
        "saturated-bin": saturated,
    }
    for fault, (problem, consequence) in _FAULTS.items():
        if found[fault]:
            notes.add(fault, problem, repr(key), consequence)
    events = finite(values.sum()), mc_events(values, variances)
    return HistogramSummary(key, kind, bins, *events, axes)


def _tree(file: RootFile, key: str, kind: str) -> TreeSummary:
    tree, _ = file.get(key)
    with reading(f"{key!r} in {file.name}"):
        return TreeSummary(key, kind, int(tree.num_entries), tuple(tree.keys(full_paths=False)))
