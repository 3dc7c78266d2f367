"""The Python readers: of histograms in ROOT files, of histograms in memory, and of ntuples."""

import fnmatch
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar, Unpack

import numpy as np

from heprefprior._checks import located, matching, whole
from heprefprior._keywords import Default, spelled_out
from heprefprior._notes import Notes, report
from heprefprior._parallel import ParallelKeywords, Runner
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.assemble import assemble
from heprefprior.readers.analysis.categories import labels_on
from heprefprior.readers.analysis.filled import CHUNK_SIZE
from heprefprior.readers.analysis.plan import inherited, make_plan, split_key
from heprefprior.readers.analysis.stored import no_histogram, note_variations
from heprefprior.readers.analysis.systematics import Shape, Systematic
from heprefprior.readers.io.histograms import (
    Histogram,
    axis_titles,
    from_uhi,
    histogram_keys,
    key_matches,
    matching_keys,
    read_histogram,
)
from heprefprior.readers.io.root_file import RootFile, as_part_of, find_files, has_wildcard
from heprefprior.readers.masses import Mass
from heprefprior.readers.options import CommonKeywords, PathLike, RebinKeywords
from heprefprior.readers.signals import Signals

_T = TypeVar("_T")
_Keys: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]]

_DEFAULT_CHANNEL = "main"
_FILE_DEFAULTS = {
    name: schema.Options.model_fields[name].default
    for name in ("match", "family", "empty_bins", "flow", "interpolation")
}
"""The Python readers have the defaults of an analysis file."""


class SampleKeywords(CommonKeywords, total=False):
    """The options of all three Python readers.

    Args:
        scale: The factors that samples are multiplied by, by sample name or glob.
        mc_stats: False for samples that are exact, and True for those whose contents are known
            to be numbers of Monte Carlo events. It is one value for all samples, or a mapping
            from their names or globs.
        systematics: A list of `Normalisation`, `Shape` and `FreeFactor` objects.
        interpolation: Whether systematics are interpolated as in "combine" or as in "pyhf".
        strict: Whether to make every warning an error.
    """

    scale: Mapping[str, float] | None
    mc_stats: bool | Mapping[str, bool] | None
    systematics: Annotated[Sequence[Systematic], Default(())]
    interpolation: schema.Interpolation
    strict: Annotated[bool, Default(False)]


class HistogramKeywords(SampleKeywords, RebinKeywords, total=False):
    """The options of `read_templates` and `from_hists`.

    Args:
        axes: The names of the category axes that hold the "sample", the "channel" and the
            "systematic", and of those whose categories are "bins". On a systematic axis, labels
            such as "jesUp" and "jesDown" become shape systematics.
        categories: The labels to take from those axes. `{"systematic": label}` names a nominal
            that is not called "nominal".
    """

    axes: Mapping[str, str | Sequence[str]] | None
    categories: Mapping[str, str | Sequence[str]] | None


class NtupleKeywords(SampleKeywords, ParallelKeywords, total=False):
    """The options that `read_ntuples` hands on as they are.

    Args:
        define: New names for expressions, which all other expressions can then use.
        defaults: What stands for a branch in a file that lacks it, by the name of the branch.
        allow_missing_tree: Whether a file without the tree adds no events, and is no error.
        luminosity: The integrated luminosity, for samples that have a `cross_section`.
        chunk_size: The number of events that are in memory at a time.
    """

    define: Mapping[str, str] | None
    defaults: Mapping[str, str | float | bool] | None
    allow_missing_tree: Annotated[bool, Default(False)]
    luminosity: float | None
    chunk_size: Annotated[int, Default(CHUNK_SIZE)]


@spelled_out(**_FILE_DEFAULTS)
def read_templates(
    files: PathLike | Sequence[PathLike] = (),
    *,
    data: _Keys | None = None,
    signal: _Keys,
    background: _Keys = (),
    channels: Sequence[str] | None = None,
    histogram: str | None = None,
    **options: Unpack[HistogramKeywords],
) -> Model:
    """Make a model of histograms that are in ROOT files.

    A histogram is named by its key, which is its path within the file. A key may also name its
    own file, as in "ttbar.root:mass".

    Args:
        files: Paths, globs or URLs. A key is summed over the files that have it.
        data: The key of the observed counts, or several keys, which are added up.
        signal: A key or a glob, or a list of them, which gives one sample for each histogram; or
            a mapping from sample names to keys, which are added up.
        background: The background samples, given like `signal`.
        channels: The names of the channels. `{channel}` in a key stands for each in turn.
        histogram: The key of one histogram that holds all samples. `data`, `signal` and
            `background` are then labels on its sample axis, which `axes` names.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.read_templates("data/single_top.root", data="data", signal="tchan",
        ...                    background=["ttbar", "wjets"], rebin=10).size
        5
    """
    roles: dict[str, Any] = {"data": data, "signal": signal, "background": background}
    strict = options.pop("strict")
    model = templates_model(files, channels=channels, histogram=histogram, **roles, **options)
    report(model.warnings, strict=strict)
    return model


def templates_model(
    files: PathLike | Sequence[PathLike],
    *,
    data: _Keys | None = None,
    signal: _Keys,
    background: _Keys = (),
    channels: Sequence[str] | None = None,
    histogram: str | None = None,
    **options: Any,
) -> Model:
    """`read_templates`, with the warnings left in the model."""
    names = _channel_names(channels)
    paths = schema.as_list(files)
    if any(hasattr(path, "classnames") or hasattr(path, "InheritsFrom") for path in paths):
        raise InputError("files must be paths or URLs, not open files")
    given = {"files": paths} if paths else {}
    entries = [schema.entry(schema.ChannelEntry, {"name": name, **given}) for name in names]
    paths, notes = entries[0].files or [], Notes()
    axes = schema.entry(schema.AxesEntry, options.get("axes") or {}, "axes")
    if histogram is not None:
        if not (isinstance(histogram, str) and histogram):
            raise InputError(f"histogram must be one key; got {histogram!r:.80}")
        file, key = split_key(histogram)
        patterns = dict.fromkeys(_for_channel(key, name) for name in names)
        whole = _search([file] if file else paths, patterns, key, read_histogram)
        names = _channels_on(whole, axes.channel, channels)
        entries = [entries[0].model_copy(update={"name": name}) for name in names]
        roles = {"data": data, "signal": signal, "background": background}
        samples = _samples_on(whole, axes.sample, histogram, **roles)
        shapes = schema.as_list(options.get("systematics", ()))
        options["systematics"] = [_on_axis(shape, axes.systematic) for shape in shapes]
        return _model_of(entries, samples, notes=notes, **options)
    if axes.channel is not None and channels is None:
        raise InputError("with a channel axis and a histogram for each sample, list the `channels`")
    data_keys = _key_list(data.values() if isinstance(data, Mapping) else data)
    samples = [{"name": "data", "role": "data", "histogram": data_keys}] if data_keys else []
    for role, keys in (("signal", signal), ("background", background)):
        if isinstance(keys, Mapping):
            samples += [
                {"name": n, "role": role, "histogram": _key_list(k)} for n, k in keys.items()
            ]
        else:
            found = _globbed_samples(paths, _key_list(keys), names, data_keys, notes)
            samples += [{"name": n, "role": role, "channels": own} for n, own in found.items()]
    return _model_of(entries, samples, notes=notes, **options)


def _flattened(given: object) -> list[Any]:
    """The items, from None, from one item, or from a list of items and lists."""
    items = [] if given is None else schema.as_list(given)
    return [each for item in items for each in schema.as_list(item)]


def _key_list(keys: object) -> list[str]:
    flat = _flattened(keys)
    if not all(isinstance(key, str) and key for key in flat):
        raise InputError(
            f"the key of a histogram must be text; got {keys!r:.80}. "
            "For histograms in memory, use from_hists"
        )
    return flat


def _for_channel(key: str, channel: str) -> str:
    return key.replace("{channel}", as_part_of(key, channel))


def _search(
    files: Sequence[str], patterns: Collection[str], shown: str, read: Callable[[RootFile, str], _T]
) -> list[_T]:
    """`read` of each histogram that a pattern matches. An error calls the patterns `shown`."""
    names = [name for each in files for name in find_files(each, Path.cwd())]
    found, known = [], []
    for name in names:
        with RootFile(name) as file:
            for pattern in patterns:
                found += [read(file, key) for key in matching_keys(file, pattern, required=False)]
            known += histogram_keys(file)
    if not found:
        raise InputError(no_histogram(shown, names, known))
    return found


def _globbed_samples(
    files: Sequence[str],
    patterns: Sequence[str],
    channels: Sequence[str],
    data: Sequence[str],
    notes: Notes,
) -> dict[str, dict[str, dict[str, str]]]:
    """One sample for each histogram that a pattern matches, with its entry for each channel."""
    samples: dict[str, dict[str, dict[str, str]]] = {}
    for pattern, channel in product(patterns, channels):
        file, written = split_key(pattern)
        wanted = _for_channel(written, channel)
        sources = [file.replace("{channel}", channel)] if file else files
        keys = [wanted]
        if has_wildcard(wanted) and sources:
            keys = list(dict.fromkeys(_search(sources, [wanted], wanted, lambda _, key: key)))
        note_variations(wanted, keys, notes)
        for key in keys:
            if key != wanted and _is_data(key, file, data, channel):
                raise InputError(f"{pattern!r} matches the data, {key!r}. Narrow it")
            name = _sample_name(key, written, channel)
            if file is not None:
                name = f"{Path(file).stem}:{name}"
            entry = {"histogram": key if file is None else f"{file}:{key}"}
            # Two histograms never share a name: the second keeps all that was written.
            if samples.get(name, {}).get(channel, entry) != entry:
                name = entry["histogram"]
            samples.setdefault(name, {})[channel] = entry
    return samples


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


@spelled_out(**_FILE_DEFAULTS)
def from_hists(
    histogram: Any = None,
    *,
    data: Any = None,
    signal: Any,
    background: Any = (),
    channels: Sequence[str] | None = None,
    **options: Unpack[HistogramKeywords],
) -> Model:
    """Make a model of histograms that are in memory.

    They may come from hist, boost-histogram, uproot, PyROOT or `numpy.histogram`, or from any
    library that follows UHI. For several channels, give a mapping from channel names in place of
    each histogram, or name a channel axis in `axes`.

    Args:
        histogram: One histogram, or a list of them, that holds all samples, as coffea fills it.
            `data`, `signal` and `background` are then labels or globs on its sample axis, or
            mappings from sample names to the labels that are added up.
        data: The histogram of the observed counts.
        signal: A histogram, a list or a stack of them, or a mapping from sample names to a
            histogram or a list.
        background: The background samples, given like `signal`.
        channels: The names of the channels. By default they are the keys of `data`, or all
            labels of the channel axis.

    Example:
        >>> import hist
        >>> import heprefprior as hrp
        >>> h = hist.Hist.new.StrCat(["data", "tHq", "ttbar"], name="process").Reg(2, 0, 1).Weight()
        >>> h = h.fill(["data", "tHq", "ttbar", "ttbar"], [0.2, 0.7, 0.2, 0.7])
        >>> model = hrp.from_hists(h, axes={"sample": "process"}, data="data", signal="tHq",
        ...                        background="tt*")
        >>> model.observed.tolist()
        [1.0, 0.0]
    """
    notes, axes = Notes(), schema.entry(schema.AxesEntry, options["axes"] or {}, "axes")
    roles = {"data": data, "signal": signal, "background": background}
    if histogram is None:
        listed = channels is None and axes.channel is None and isinstance(data, Mapping)
        names = _channel_names(list(data) if listed else channels)
        roles["data"] = None if options["blind"] else data
        samples = _separate_samples(roles, names if axes.channel is None else None, notes)
        if axes.channel is not None:
            whole = [h for sample in samples for h in sample["channels"]["*"]["histogram"]]
            names = _channels_on(whole, axes.channel, channels)
    else:
        whole = [from_uhi(h, "histogram") for h in _histogram_list(histogram) or [None]]
        names = _channels_on(whole, axes.channel, channels)
        samples = _samples_on(whole, axes.sample, whole, **roles)
    in_memory: list[Any] = []
    for systematic in schema.as_list(options["systematics"]):
        if not isinstance(systematic, Shape):
            in_memory.append(systematic)
        elif axes.systematic and all(
            isinstance(s, str | None) for s in (systematic.up, systematic.down)
        ):
            in_memory.append(_on_axis(systematic, axes.systematic))
        else:
            in_memory += _shapes(systematic, samples, names, axes)
    options["systematics"] = in_memory
    entries = [schema.entry(schema.ChannelEntry, {"name": name}) for name in names]
    strict = options.pop("strict")
    model = _model_of(entries, samples, notes=notes, **options)
    report(model.warnings, strict=strict)
    return model


def _separate_samples(
    roles: Mapping[str, Any], channels: Sequence[str] | None, notes: Notes
) -> list[dict[str, Any]]:
    """The entries of samples with histograms of their own.

    `channels` is None if an axis of each histogram holds them.
    """
    names = channels or ["*"]

    def by_channel(value: Any) -> bool:
        return isinstance(value, Mapping) and bool(value) and any(key in names for key in value)

    def histograms(value: Any, where: str) -> dict[str, dict[str, Any]]:
        if isinstance(value, Mapping) and channels is None:
            raise InputError(f"{where} must be a histogram with the channel axis, not a mapping")
        if not isinstance(value, Mapping):
            if len(names) > 1:
                raise InputError(f"{where} must be a mapping from channel names to histograms")
            value = {names[0]: value}
        return {
            channel: {"histogram": [from_uhi(h, where) for h in _histogram_list(given)]}
            for channel, given in value.items()
        }

    samples: list[dict[str, Any]] = []
    if (data := roles["data"]) is not None:
        samples.append({"name": "data", "role": "data", "channels": histograms(data, "data")})
    seen = set()
    for role in ("signal", "background"):
        given = roles[role]
        single = by_channel(given) or _is_numpy_histogram(given)
        for name, value in _by_role(role, [given] if single else _unstacked(given)).items():
            where = f"sample {name!r}"
            samples.append({"name": name, "role": role, "channels": histograms(value, where)})
            for channel, item in (
                value.items() if isinstance(value, Mapping) else [(names[0], value)]
            ):
                for histogram in _histogram_list(item):
                    if (channel, id(histogram)) in seen:
                        notes.add(
                            "repeated-histogram",
                            "Histogram that is given twice",
                            where,
                            "It is counted each time",
                        )
                    seen.add((channel, id(histogram)))
    return samples


def _is_numpy_histogram(value: object) -> bool:
    return isinstance(value, tuple) and len(value) > 1 and isinstance(value[0], np.ndarray)


def _unstacked(value: Any) -> Any:
    """The histograms of a `hist.Stack` or a THStack, by name if their names tell them apart."""
    if type(value).__name__ == "THStack":
        members = list(value.GetHists() or ())
        names = [str(member.GetName()) for member in members]
    elif type(value).__name__ == "Stack":
        members = list(value)
        names = [member.name for member in members]
    else:
        return value
    distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(names, members, strict=True)) if distinct else members


def _histogram_list(value: Any) -> list[Any]:
    several = isinstance(value, list | tuple) and not _is_numpy_histogram(value)
    return list(value) if several else [value]


def _shapes(
    shape: Shape,
    samples: Sequence[Mapping[str, Any]],
    channels: Sequence[str],
    axes: schema.AxesEntry,
) -> list[Shape]:
    """One shape for each channel, with its histograms converted."""
    simulated = {s["name"]: s.get("channels", ["*"]) for s in samples if s["role"] != "data"}
    with located(f"systematic {shape.name!r}"):
        chosen = matching(shape.samples, simulated, "sample")
        if len(chosen) > 1:
            raise InputError(
                "its histograms vary one sample, which `samples` must name. Shapes of one name "
                "for several samples are correlated"
            )
        present = simulated[chosen[0]]
        present = channels if "*" in present else present
        within = matching(shape.channels, present, "channel")
        sides: dict[str, dict[str, Any]] = {}
        for side, value in (("up", shape.up), ("down", shape.down)):
            if value is not None and not isinstance(value, Mapping):
                if len(within) > 1:
                    raise InputError(f"{side} must be a mapping from channel names to histograms")
                value = dict.fromkeys(within, value)
            for pattern, given in (value or {}).items():
                for channel in matching([str(pattern)], within, "channel"):
                    converted = [from_uhi(h, side) for h in _histogram_list(given)]
                    # They are the varied templates themselves, with no axis but those of bins.
                    keys = {"axes": {"bins": axes.bins}, "categories": None}
                    sides.setdefault(channel, {})[side] = {"histogram": converted, **keys}
    return [
        replace(shape, channels=channel, up=found.get("up"), down=found.get("down"))
        for channel, found in sides.items()
    ]


@spelled_out(**_FILE_DEFAULTS)
def read_ntuples(
    *,
    data: Any = None,
    signal: Any,
    background: Any = (),
    tree: str | None = None,
    variable: str | None = None,
    bins: Sequence[float] | Mapping[str, Any] | None = None,
    selection: str | None = None,
    weight: str | None = None,
    per_object: bool = False,
    friends: Any = None,
    channels: Mapping[str, Mapping[str, Any]] | None = None,
    **options: Unpack[NtupleKeywords],
) -> Model:
    """Make a model by filling templates from TTrees, RNTuples or awkward arrays.

    A source of events is a path, a glob, a URL or an awkward array. As `data`, or under a sample's
    name, it may also be a mapping with the keys that a sample has in an analysis file, such as
    `{"files": "zz*.root", "cross_section": 0.18, "sum_of_weights": 1.5e6}`.

    Args:
        data: The source of the observed events.
        signal: A source, a list with one for each sample, or a mapping from sample names to
            sources.
        background: The background samples, given like `signal`.
        tree: The name of the tree. It may be left out if each file has only one.
        variable: The expression that is histogrammed. Without one, events are counted in one bin.
        bins: A list of edges, a `hist` axis, or `{"count": 10, "range": (110, 140)}`.
        selection: The expression that an event must pass.
        weight: The expression for an event's weight. It does not apply to the data.
        per_object: Whether the variable may have a value for each object of an event, such as
            each jet, all of which are filled.
        friends: Trees with more branches of the same events.
        channels: A mapping from channel names to the keys that differ in each channel, where
            `{selection}` and `{weight}` stand for the common ones.

    Example:
        >>> import awkward as ak
        >>> import heprefprior as hrp
        >>> events = ak.Array({"Jet_pt": [[50.0, 35.0], [80.0, 20.0], []]})
        >>> model = hrp.read_ntuples(signal=events, define={"jets": "Jet_pt[Jet_pt > 30]"},
        ...                          variable="len(jets)", bins=[0, 2, 4], blind=True)
        >>> model.expected(1).round(6).tolist()
        [2.0, 1.0]
    """
    common = {"tree": tree, "variable": variable, "selection": selection, "weight": weight}
    more = {"name": _DEFAULT_CHANNEL, "bins": bins, "per_object": per_object, "friends": friends}
    shared = schema.entry(schema.ChannelEntry, common | more).given(schema.ChannelEntry)
    channels = {_DEFAULT_CHANNEL: {}} if channels is None else channels
    if not (
        isinstance(channels, Mapping) and all(isinstance(c, Mapping) for c in channels.values())
    ):
        raise InputError(
            f'channels must map names to keys, as in {{"SR": {{"selection": ...}}}}; '
            f"got {channels!r}"
        )
    entries = [
        schema.entry(schema.ChannelEntry, _channel_keys(name, shared, keys), f"channel {name!r}")
        for name, keys in channels.items()
    ]
    notes = Notes()
    for key in ("selection", "weight"):
        own = [keys[key] for keys in channels.values() if key in keys]
        if common[key] and len(own) == len(channels) and f"{{{key}}}" not in str(own):
            notes.add(
                "replaced-setting",
                f"A common {key} that every channel replaces",
                repr(common[key]),
                f"It is not applied; write {{{key}}} in a channel's own to keep it",
            )
    samples = [] if data is None else [_sample_keys("data", "data", data)]
    for role, given in (("signal", signal), ("background", background)):
        single = isinstance(given, Mapping) and "files" in given
        named = _by_role(role, [given] if single else given)
        samples += [_sample_keys(name, role, source) for name, source in named.items()]
    strict = options.pop("strict")
    model = _model_of(entries, samples, notes=notes, **options)
    report(model.warnings, strict=strict)
    return model


def _channel_keys(name: str, shared: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**shared, **keys, "name": name}
    for key in ("variable", "selection", "weight"):
        if isinstance(keys.get(key), str):
            merged[key] = inherited(key, keys[key], shared[key])
    return merged


def _sample_keys(name: str, role: str, source: Any) -> dict[str, Any]:
    keys = source if isinstance(source, Mapping) else {"files": source}
    return {**keys, "name": name, "role": role}


def _channel_names(channels: Sequence[str] | None) -> list[str]:
    names = [_DEFAULT_CHANNEL] if channels is None else schema.as_list(channels)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"channels must be a list of names; got {channels!r}")
    return names


def _by_role(role: str, given: Any) -> dict[Any, Any]:
    """Samples by name. Those that come without one are named after their role."""
    if isinstance(given, Mapping):
        return dict(given)
    items = (
        [] if given is None else [given] if isinstance(given, np.ndarray) else schema.as_list(given)
    )
    return {role if len(items) == 1 else f"{role}_{k}": item for k, item in enumerate(items, 1)}


def _model_of(
    channels: Sequence[schema.ChannelEntry],
    samples: Sequence[Mapping[str, Any]],
    *,
    notes: Notes,
    scale: Mapping[str, float] | None = None,
    mc_stats: bool | Mapping[str, bool] | None = None,
    systematics: Sequence[Systematic] = (),
    chunk_size: int = CHUNK_SIZE,
    need_signal: bool = True,
    **options: Any,
) -> Model:
    """The model, whose warnings the caller issues.

    `options` are the other keywords of the readers, and the top-level keys of an analysis file.
    """

    def taken(names: Iterable[str]) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    runner = Runner(**taken(ParallelKeywords.__annotations__))
    signals = Signals.of(**taken(["scaling", "signed", "parameter"]))
    if not any(sample["role"] != "data" for sample in samples):
        raise InputError("neither signal nor background is given")
    if isinstance(mc_stats, bool):
        samples = [{"mc_stats": mc_stats, **sample} for sample in samples]
    else:
        samples = _with_key(samples, "mc_stats", mc_stats, "True or False")
    entries = [
        schema.entry(schema.SampleEntry, sample, f"sample {sample['name']!r}")
        for sample in _with_key(samples, "scale", scale, "factors")
    ]
    given = {key: value for key, value in options.items() if value is not None}
    analysis = schema.entry(schema.Analysis, {**given, "channels": channels, "samples": entries})
    checked = [_with_parsed_sides(systematic) for systematic in schema.as_list(systematics)]
    plan = make_plan(analysis, checked, folder=Path.cwd(), mass=Mass(), overrides={}, search=True)
    chunk_size = whole(chunk_size, "chunk_size", least=1)
    return assemble(plan, analysis, signals, runner, notes, chunk_size, need_signal=need_signal)


def _with_key(
    samples: Sequence[Mapping[str, Any]], key: str, given: Mapping[str, Any] | None, kind: str
) -> Sequence[Mapping[str, Any]]:
    """The samples with a key whose values, of some `kind`, are given by sample name or glob."""
    if given is None:
        return samples
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must map sample names to {kind}; got {given!r}")
    names = [str(sample["name"]) for sample in samples if sample["role"] != "data"]
    values = {str(sample["name"]): sample[key] for sample in samples if key in sample}
    with located(key):
        for pattern, value in given.items():
            for name in matching([str(pattern)], names, "signal or background sample"):
                if name in values:
                    what = "factor" if key == "scale" else "value"
                    raise InputError(f"the sample {name!r} is given more than one {what}")
                values[name] = value
    return [
        {**sample, key: values[name]} if (name := str(sample["name"])) in values else sample
        for sample in samples
    ]


def _label_list(given: object) -> list[str]:
    """Labels or globs, from one of them or from lists of them."""
    labels = list(map(schema.as_text, _flattened(given)))
    if not all(isinstance(label, str) and label for label in labels):
        raise InputError(
            "with one histogram for all samples, data, signal and background are labels on its "
            f"sample axis; got {given!r:.80}"
        )
    return labels


def _channels_on(
    histograms: Sequence[Histogram], axis: str | None, channels: Sequence[str] | None
) -> list[str]:
    """The channels, among the labels of a channel axis if there is one: by default, all."""
    if axis is None:
        return _channel_names(channels)
    known = _labels(histograms, axis)
    patterns = ["*"] if channels is None else _label_list(channels)
    with located(f"the axis {axis!r}"):
        return matching(patterns, known, "category")


def _labels(histograms: Sequence[Histogram], axis: str) -> list[str]:
    with located("axes"):
        return list(dict.fromkeys(n for h in histograms for n in labels_on(h, axis) if n))


def _samples_on(
    histograms: Sequence[Histogram], axis: str | None, source: Any, **roles: Any
) -> list[dict[str, Any]]:
    """The entries of the samples that labels on a sample axis name. `source` is their histogram.

    A glob gives one sample for each label, and a mapping gives sums under its own names.
    """
    if axis is None:
        raise InputError(
            'one histogram for all samples needs axes={"sample": ...}, the name of the axis that '
            f"holds them; the axes are {axis_titles(histograms[0].axes)}"
        )
    known = _labels(histograms, axis)
    samples = []
    owners: dict[str, str] = {}
    for role, given in roles.items():
        named = given if isinstance(given, Mapping) else {None: given}
        for name, patterns in named.items():
            with located(f"{role}, on the axis {axis!r}"):
                labels = matching(_label_list(patterns), known, "category")
            for label in labels:
                # Told here, because a blind model does not read its data and would not see it.
                if owners.setdefault(label, role) != role:
                    raise InputError(f"the category {label!r} is both {owners[label]} and {role}")
            groups = {label: [label] for label in labels} if name is None else {name: labels}
            if role == "data":
                groups = {"data": labels} if labels else {}
            samples += [
                {"name": own, "role": role, "histogram": source, "categories": {"sample": chosen}}
                for own, chosen in groups.items()
            ]
    return samples


def _on_axis(systematic: Any, axis: str | None) -> Any:
    """A shape whose `up` and `down` are labels of the systematic axis, in the schema's terms."""
    if axis is None or not isinstance(systematic, Shape):
        return systematic
    given = {"up": systematic.up, "down": systematic.down}
    labels = {side: label for side, label in given.items() if isinstance(label, str)}
    sides: dict[str, Any] = {s: {"categories": {"systematic": n}} for s, n in labels.items()}
    return replace(systematic, **sides)


def _with_parsed_sides(systematic: object) -> Systematic:
    """The systematic, with the `up` and `down` of a shape as entries of the schema."""
    if not isinstance(systematic, Systematic):
        raise InputError(
            f"a systematic must be a Normalisation, a Shape or a FreeFactor; got {systematic!r:.80}"
        )
    if not isinstance(systematic, Shape):
        return systematic
    given = {"up": systematic.up, "down": systematic.down}
    sides = schema.entry(schema.ShapeEntry, given, f"systematic {systematic.name!r}")
    return replace(systematic, up=sides.up, down=sides.down)
