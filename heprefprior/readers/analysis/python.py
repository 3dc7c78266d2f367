"""Histograms in ROOT files, named from Python or on the command line."""

import fnmatch
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from heprefprior._notes import Notes, report
from heprefprior._types import BinRange, EmptyBins, Family, Match, Rebinning
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.arguments import (
    channel_names,
    channels_on,
    model_of,
    on_axis,
    samples_on,
)
from heprefprior.readers.analysis.plan import split_key
from heprefprior.readers.analysis.stored import no_histogram, note_variations
from heprefprior.readers.analysis.systematics import Systematic
from heprefprior.readers.analysis.variations import Interpolation
from heprefprior.readers.io.histograms import (
    Histogram,
    histogram_keys,
    key_matches,
    matching_keys,
    read_histogram,
)
from heprefprior.readers.io.root_file import RootFile, as_part_of, find_files, has_wildcard

_File: TypeAlias = str | os.PathLike[str]
_Keys: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]


def read_templates(
    files: _File | Sequence[_File] = (),
    *,
    data: _Keys | None = None,
    signal: _Keys,
    background: _Keys = (),
    channels: Sequence[str] | None = None,
    histogram: str | None = None,
    axes: Mapping[str, str | Sequence[str]] | None = None,
    categories: Mapping[str, str | Sequence[str]] | None = None,
    scale: Mapping[str, float] | None = None,
    mc_stats: bool | Mapping[str, bool] | None = None,
    systematics: Sequence[Systematic] = (),
    interpolation: Interpolation = "combine",
    parameter: Parameter | Sequence[Parameter] | None = None,
    scaling: Mapping[str, str | int] | None = None,
    signed: str | Sequence[str] | None = None,
    match: Match = "mean",
    family: Family = "gamma",
    empty_bins: EmptyBins = "capped",
    flow: bool = False,
    rebin: Rebinning | None = None,
    bin_range: BinRange | None = None,
    blind: bool = False,
    strict: bool = False,
) -> Model:
    """The model of the histograms in ROOT files.

    `files` are paths, globs or URLs, and a key is summed over those that have it. `data`, `signal`
    and `background` are each a key or a glob, or a list of them, which gives one sample for each
    histogram; or a mapping from sample names to keys, which are added up. A key may name its own
    file, as in "ttbar.root:mass". With `channels`, `{channel}` in a key stands for each in turn.

    `histogram` is the key of one histogram that holds all samples. `data`, `signal` and
    `background` are then labels on its sample axis; `from_hists` explains `axes` and `categories`.

    `scale` maps sample names or globs to factors, and `mc_stats` to False for samples that are
    exact. `bin_range` is in the units of the axis, and `rebin` is a factor or a list of edges; for
    several axes, each is a mapping from their names. `flow` folds under- and overflow into the
    outer bins. `match` and `family` choose the priors from Monte Carlo statistics, and
    `empty_bins` ("capped", "paper" or "zero") what background bins without events get.
    `systematics` are `Normalisation`, `Shape` and `FreeFactor` objects, which act by the
    `interpolation` of "combine" or "pyhf". With `blind` the data are not read, and with `strict`
    warnings are errors.

    `parameter` is the cross section that the signal is scaled to, or a list of several. `scaling`
    maps samples, by name or glob, to the parameter of interest that multiplies each, or to a
    product such as "c^2". `signed` names the parameters that may be negative.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.read_templates("data/single_top.root", data="data", signal="tchan",
        ...                    background=["ttbar", "wjets"], rebin=10).size
        5
    """
    model = templates_model(
        files,
        data=data,
        signal=signal,
        background=background,
        channels=channels,
        histogram=histogram,
        axes=axes,
        categories=categories,
        scale=scale,
        mc_stats=mc_stats,
        systematics=systematics,
        interpolation=interpolation,
        parameter=parameter,
        scaling=scaling,
        signed=signed,
        match=match,
        family=family,
        empty_bins=empty_bins,
        flow=flow,
        rebin=rebin,
        bin_range=bin_range,
        blind=blind,
    )
    report(model.warnings, strict=strict)
    return model


def templates_model(
    files: _File | Sequence[_File],
    *,
    data: _Keys | None = None,
    signal: _Keys,
    background: _Keys = (),
    channels: Sequence[str] | None = None,
    histogram: str | None = None,
    **options: Any,
) -> Model:
    """`read_templates`, with the warnings left in the model."""
    names = channel_names(channels)
    paths = schema.as_list(files)
    if any(hasattr(path, "classnames") or hasattr(path, "InheritsFrom") for path in paths):
        raise InputError("files must be paths or URLs, not open files")
    given = {"files": paths} if paths else {}
    entries = [schema.entry(schema.ChannelEntry, {"name": name, **given}) for name in names]
    axes = schema.entry(schema.AxesEntry, options.get("axes") or {}, "axes")
    if histogram is not None:
        if not (isinstance(histogram, str) and histogram):
            raise InputError(f"histogram must be one key; got {histogram!r:.80}")
        key = histogram
        whole = _read_all(entries[0].files or [], key, names)
        names = channels_on(whole, axes.channel, channels)
        entries = [entries[0].model_copy(update={"name": name}) for name in names]
        named = samples_on(whole, axes.sample, key, data=data, signal=signal, background=background)
        shapes = schema.as_list(options.pop("systematics", ()))
        options["systematics"] = [on_axis(shape, axes.systematic) for shape in shapes]
        return model_of(entries, named, notes=Notes(), **options)
    if axes.channel is not None and channels is None:
        raise InputError("with a channel axis and a histogram for each sample, list the `channels`")
    finder = _KeyFinder(entries[0].files or [], names)
    data_keys = _keys(data.values() if isinstance(data, Mapping) else data)
    samples: list[dict[str, Any]] = (
        [{"name": "data", "role": "data", "histogram": data_keys}] if data_keys else []
    )
    notes = Notes()
    for role, keys in (("signal", signal), ("background", background)):
        if isinstance(keys, Mapping):
            samples += [{"name": n, "role": role, "histogram": _keys(k)} for n, k in keys.items()]
        else:
            for name, found in finder.samples(_keys(keys), data_keys, notes).items():
                samples += [{"name": name, "role": role, "channels": found}]
    return model_of(entries, samples, notes=notes, **options)


def _keys(keys: object) -> list[str]:
    flat = [
        key
        for item in ([] if keys is None else schema.as_list(keys))
        for key in schema.as_list(item)
    ]
    if not all(isinstance(key, str) and key for key in flat):
        raise InputError(
            f"the key of a histogram must be text; got {keys!r:.80}. "
            "For histograms in memory, use from_hists"
        )
    return flat


def _read_all(files: Sequence[str], key: str, channels: Sequence[str]) -> list[Histogram]:
    """The histograms that a key stands for, to see what categories they have."""
    file, template = split_key(key)
    patterns = {
        template.replace("{channel}", as_part_of(template, name)): None for name in channels
    }
    names = [name for each in ([file] if file else files) for name in find_files(each, Path.cwd())]
    histograms, known = [], []
    for name in names:
        with RootFile(name) as opened:
            keys = [
                k for pattern in patterns for k in matching_keys(opened, pattern, required=False)
            ]
            histograms += [read_histogram(opened, found) for found in keys]
            known += histogram_keys(opened)
    if not histograms:
        raise InputError(no_histogram(template, names, known))
    return histograms


class _KeyFinder:
    """Makes one sample of each histogram that a glob matches."""

    def __init__(self, files: Sequence[str], channels: Sequence[str]) -> None:
        self._files, self._channels = files, channels

    def samples(
        self, patterns: Sequence[str], data: Sequence[str], notes: Notes
    ) -> dict[str, dict[str, dict[str, str]]]:
        """By sample and channel, the keys of the entry."""
        samples: dict[str, dict[str, dict[str, str]]] = {}
        for pattern in patterns:
            file, template = split_key(pattern)
            for channel in self._channels:
                wanted = template.replace("{channel}", as_part_of(template, channel))
                keys = self._matches(file and file.replace("{channel}", channel), wanted)
                note_variations(wanted, keys, notes)
                for key in keys:
                    if key != wanted and _is_data(key, file, data, channel):
                        raise InputError(f"{pattern!r} matches the data, {key!r}. Narrow it")
                    name = _sample_name(key, template, channel)
                    if file is not None:
                        name = f"{Path(file).stem}:{name}"
                    entry = {"histogram": key if file is None else f"{file}:{key}"}
                    # Two histograms never share a name: the second keeps all that was written.
                    if samples.get(name, {}).get(channel, entry) != entry:
                        name = entry["histogram"]
                    samples.setdefault(name, {})[channel] = entry
        return samples

    def _matches(self, file: str | None, pattern: str) -> list[str]:
        patterns = [file] if file else self._files
        if not (has_wildcard(pattern) and patterns):
            return [pattern]
        names = [name for files in patterns for name in find_files(files, Path.cwd())]
        keys, known = [], []
        for name in names:
            with RootFile(name) as opened:
                keys += matching_keys(opened, pattern, required=False)
                known += histogram_keys(opened)
        if not keys:
            raise InputError(no_histogram(pattern, names, known))
        return list(dict.fromkeys(keys))


def _is_data(key: str, file: str | None, data: Sequence[str], channel: str) -> bool:
    """Told by the name alone, so that a blind model does not read the data as a background."""
    return any(
        data_file == file and key_matches(key, pattern.replace("{channel}", channel))
        for data_file, pattern in map(split_key, data)
    )


def _sample_name(key: str, pattern: str, channel: str) -> str:
    """The key without its channel: "SR/ttbar" for "{channel}/*" is the sample "ttbar"."""
    before, placeholder, _ = pattern.partition("{channel}")
    for start in range(len(key) if placeholder else 0):
        if key.startswith(channel, start) and fnmatch.fnmatchcase(key[:start], before):
            head, tail = key[:start], key[start + len(channel) :]
            return (head + tail.lstrip("/_-.") if tail else head.rstrip("/_-.")) or key
    return key
