"""From the entries of an analysis to a plan: how each of its templates is to be made."""

import fnmatch
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from heprefprior._checks import listed, located, matching
from heprefprior._notes import place
from heprefprior.errors import InputError
from heprefprior.model.build import MAX_BINS
from heprefprior.model.edits import is_region
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.binning import Binning
from heprefprior.readers.analysis.categories import Categories
from heprefprior.readers.analysis.systematics import Shape, Systematic
from heprefprior.readers.analysis.templates import Filled, Key, Stored, Template, check_unseen
from heprefprior.readers.io.histograms import Histogram
from heprefprior.readers.io.root_file import as_part_of, find_files, has_wildcard, identity, is_url
from heprefprior.readers.masses import Mass
from heprefprior.readers.ntuples.expression import Expression
from heprefprior.readers.ntuples.filling import Fill
from heprefprior.readers.ntuples.quantities import Names
from heprefprior.readers.ntuples.trees import Friend

MAX_TEMPLATES = 200_000

_PLACEHOLDER = re.compile(r"\{(channel|sample|mass)\}")
_FILE_AND_KEY = re.compile(r"(.+\.root):(?!/?/|:)(.+)", re.DOTALL)
_EXPRESSIONS = ("variable", "selection", "weight")
_FOR_EVENTS = ("selection", "weight", "branches", "friends")


@dataclass(frozen=True)
class Plan:
    binnings: Mapping[str, Binning]
    """Of all channels, in their order."""
    axis_labels: Mapping[str, str]
    labels: Mapping[str, str]
    """Of samples."""
    templates: Sequence[Template]
    systematics: Sequence[Systematic]
    applied: Mapping[tuple[str, str], Sequence[Systematic]]
    """By channel and sample."""
    idle_luminosities: Sequence[str]
    """Where a luminosity is given that no sample uses."""

    @property
    def origins(self) -> list[tuple[Template, Stored | Filled]]:
        """All that has to be read or filled, each with the template that it serves."""
        return [(t, o) for t in self.templates for o in (t.origin, t.sum_of_weights) if o]


def split_key(key: str) -> tuple[str | None, str]:
    """The two parts of "file.root:key"; None for the file if there is only a key."""
    found = _FILE_AND_KEY.fullmatch(key)
    return (found[1], found[2]) if found else (None, key)


def make_plan(
    analysis: schema.Analysis,
    systematics: Sequence[Systematic],
    *,
    folder: Path,
    mass: Mass,
    overrides: Mapping[str, Any],
    search: bool = False,
    where: Callable[[tuple[str | int, ...]], str] | None = None,
) -> Plan:
    """`overrides` are binning keys that outrank the channels'; `where` names an entry's line."""
    channels = {channel.name: channel for channel in analysis.channels}
    if len(channels) < len(analysis.channels):
        names = [channel.name for channel in analysis.channels]
        raise InputError(f"the channel {max(names, key=names.count)!r} is defined more than once")
    _check_size(analysis, channels)
    maker = _TemplateMaker(analysis, folder, mass, search)
    nominals: dict[Template, dict[str, Any]] = {}
    hidden: list[Template] = []
    blind = {n for n in channels if analysis.blind and not is_region(n, analysis.control_regions)}
    common = analysis.given(schema.CommonKeys)
    roles: dict[str, str] = {}
    for index, sample in enumerate(analysis.samples):
        if roles.setdefault(sample.name, sample.role) != sample.role:
            raise InputError(
                f"the sample {sample.name!r} is both {roles[sample.name]} and {sample.role}"
            )
        with located(where(("samples", index)) if where else f"sample {sample.name!r}"):
            for name, keys in _keys_by_channel(sample, channels, common).items():
                if sample.role == "data" and name in blind:
                    with suppress(InputError):  # the data need not exist yet
                        hidden.append(maker.template(channels[name], sample, keys))
                else:
                    nominals[maker.template(channels[name], sample, keys)] = keys
    templates = list(nominals)
    check_unseen(hidden, templates)
    _check_complete(channels, templates, blind)

    applied = _systematics_by_sample(systematics, templates, channels)
    variations = {target: _variations(found) for target, found in applied.items()}
    _check_count(1 + len(variations.get((t.channel, t.sample), ())) for t in nominals)
    samples = {sample.name: sample for sample in analysis.samples}
    for nominal, keys in nominals.items():
        channel, sample = channels[nominal.channel], samples[nominal.sample]
        for (name, side), variation in variations.get((channel.name, sample.name), {}).items():
            changes = variation.given(schema.SampleKeys)
            with located(f"{nominal.where}, {side} variation of {name!r}"):
                template = maker.template(channel, sample, _overridden(keys, changes))
            follows = "files" not in changes and _derives(changes.get("histogram") or ())
            templates.append(
                replace(template, variation=(name, side), nominal=nominal, follows_nominal=follows)
            )
    binnings = {
        name: _binning(analysis.given(schema.BinningKeys) | c.given(schema.BinningKeys), overrides)
        for name, c in channels.items()
    }
    labels = {s.name: mass.in_label(s.label) for s in analysis.samples if s.label is not None}
    axis_labels = {c.name: mass.in_label(c.label) for c in analysis.channels if c.label is not None}
    normalised = {t.channel for t, keys in nominals.items() if keys.get("cross_section")}
    idle = [place(name) for name, c in channels.items() if c.luminosity and name not in normalised]
    if analysis.luminosity and not normalised:
        idle.append("that of the whole analysis")
    return Plan(binnings, axis_labels, labels, templates, systematics, applied, idle)


def _check_size(analysis: schema.Analysis, channels: Collection[str]) -> None:
    """Refuse what is too large before any time is spent on it."""
    binned = (channel.bins for channel in analysis.channels if channel.bins is not None)
    size = sum(bins.count or len(bins.edges or ()) - 1 for bins in binned)
    if size > MAX_BINS:
        raise InputError(f"the channels have {size:,} bins; the limit is {MAX_BINS:,}")
    _check_count(
        1 if pattern in channels else len(fnmatch.filter(channels, pattern))
        for sample in analysis.samples
        for pattern in sample.channels
    )


def _check_count(counts: Iterable[int]) -> None:
    if any(total > MAX_TEMPLATES for total in accumulate(counts)):
        raise InputError(f"there are more templates than the limit of {MAX_TEMPLATES:,}")


def _variations(systematics: Sequence[Systematic]) -> dict[tuple[str, str], schema.Variation]:
    """By the name of the systematic and the side."""
    return {
        (shape.name, side): variation
        for shape in systematics
        if isinstance(shape, Shape)
        for side, variation in (("up", shape.up), ("down", shape.down))
        if variation is not None
    }


def _derives(keys: Sequence[Any]) -> bool:
    return len(keys) == 1 and isinstance(keys[0], str) and "{histogram}" in keys[0]


def _binning(given: Mapping[str, Any], overrides: Mapping[str, Any]) -> Binning:
    keys = {**given, **overrides}
    ranges = {axis: (low, high) for axis, (low, high) in (keys.get("bin_range") or {}).items()}
    rebins = {
        axis: tuple(rebin.edges) if rebin.edges else rebin.factor or 1
        for axis, rebin in (keys.get("rebin") or {}).items()
    }
    return Binning(ranges, rebins, keys.get("flow", False))


def _keys_by_channel(
    sample: schema.SampleEntry,
    channels: Mapping[str, schema.ChannelEntry],
    common: Mapping[str, Any],
) -> dict[str, dict[str, Any]]:
    specials: dict[str, list[dict[str, Any]]] = {}
    for pattern, special in sample.channels.items():
        for name in matching([pattern], channels, "channel"):
            specials.setdefault(name, []).append(special.given(schema.SampleKeys))
    own = sample.given(schema.SampleKeys)
    bases = {name: channels[name].given(schema.SourceKeys) for name in specials}
    stored = {name for name in bases if _is_stored([bases[name], own, *specials[name]])}
    found: dict[str, dict[str, Any]] = {}
    for name, keys in bases.items():
        if sample.role == "data":  # a channel's weight is that of its simulation
            keys.pop("weight", None)
        shared = own
        if name in stored and len(stored) < len(bases):  # what is for events is for the others
            shared = {key: value for key, value in own.items() if key not in _FOR_EVENTS}
        found[name] = reduce(_overridden, [shared, *specials[name]], _overridden(common, keys))
    return found


def _is_stored(layers: Sequence[Mapping[str, Any]]) -> bool:
    """Whether the last of these keys to name a source names a histogram."""
    for keys in reversed(layers):
        if keys.get("histogram") or keys.get("tree") or keys.get("variable"):
            return bool(keys.get("histogram"))
    return False


def _overridden(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` on top of `base`. In a value, its own key in braces stands for the old value."""
    keys = {**base, **changes}
    if changes.get("histogram") and any(changes.get(key) for key in ("tree", *_EXPRESSIONS)):
        raise InputError("`histogram` cannot be given with a tree, variable, selection or weight")
    if changes.get("tree") or changes.get("variable"):
        keys.pop("histogram", None)
    elif keys.get("histogram") and any(changes.get(key) for key in _FOR_EVENTS):
        raise InputError(
            "a selection, a weight, branches or friends need a `tree`, not a `histogram`"
        )
    for key in _EXPRESSIONS:
        if changes.get(key):
            keys[key] = inherited(key, changes[key], base.get(key))
    if changes.get("tree") and base.get("tree"):
        keys["tree"] = changes["tree"].replace("{tree}", base["tree"])
    if changes.get("histogram") and base.get("histogram"):
        olds = [old for old in base["histogram"] if isinstance(old, str)]
        keys["histogram"] = [
            key
            for new in changes["histogram"]
            for key in ([_derived(new, old) for old in olds] if olds and _derives([new]) else [new])
        ]
    if changes.get("categories") and base.get("categories"):
        labels = changes["categories"].given(schema.CategoriesEntry)
        keys["categories"] = base["categories"].model_copy(update=labels)
    for key in ("define", "defaults"):
        keys[key] = base.get(key, {}) | changes.get(key, {})
    # Each set of replacements is written in terms of the one before it.
    keys["branches"] = (*base.get("branches", ()), *filter(None, [changes.get("branches")]))
    return keys


def inherited(key: str, new: str, old: str | None) -> str:
    """The expression `new`, with `old` in place of `{key}`."""
    return new.replace(f"{{{key}}}", f"({old or 1})")


def _derived(new: str, old: str) -> str:
    file, key = split_key(old)
    derived = new.replace("{histogram}", key.partition(";")[0])
    return derived if file is None or split_key(new)[0] else f"{file}:{derived}"


def _check_complete(
    channels: Mapping[str, schema.ChannelEntry], parts: Sequence[Template], blind: Collection[str]
) -> None:
    with_data = {part.channel for part in parts if part.role == "data"}
    with_samples = {part.channel for part in parts if part.role != "data"}
    filled = {part.channel for part in parts if isinstance(part.origin, Filled)}
    for name, channel in channels.items():
        if name not in blind and name not in with_data:
            raise InputError(f"{place(name)} has no data. Give data, or set `blind`")
        if name not in with_samples:
            raise InputError(f"{place(name)} has neither signal nor background")
        if channel.bins is not None and name not in filled:
            raise InputError(f"{place(name)}: `bins` is for trees; for histograms, use `rebin`")


def _systematics_by_sample(
    systematics: Sequence[Systematic], parts: Sequence[Template], channels: Collection[str]
) -> dict[tuple[str, str], list[Systematic]]:
    present = dict.fromkeys((part.channel, part.sample) for part in parts if part.role != "data")
    samples = dict.fromkeys(sample for _, sample in present)
    applied: dict[tuple[str, str], dict[tuple[str, type], Systematic]] = {}
    for systematic in systematics:
        with located(f"systematic {systematic.name!r}"):
            chosen = set(matching(systematic.samples, samples, "signal or background sample"))
            within = set(matching(systematic.channels, channels, "channel"))
            targets = [target for target in present if target[0] in within and target[1] in chosen]
            if not targets:
                raise InputError(f"{listed(sorted(chosen))} is in none of {listed(sorted(within))}")
            for target in targets:
                key = systematic.name, type(systematic)
                if key in applied.setdefault(target, {}):
                    raise InputError(f"it is applied twice to {place(*target)}")
                applied[target][key] = systematic
    return {target: list(found.values()) for target, found in applied.items()}


class _TemplateMaker:
    """Makes templates from merged keys: fills in placeholders, finds files, parses expressions."""

    def __init__(self, analysis: schema.Analysis, folder: Path, mass: Mass, search: bool) -> None:
        self._analysis, self._mass, self._search = analysis, mass, search
        self._find = cache(lambda pattern: find_files(pattern, folder))
        self._identity = cache(identity)
        self._expression = cache(lambda text, key: Expression(text, where=key))

    def template(
        self, channel: schema.ChannelEntry, sample: schema.SampleEntry, keys: Mapping[str, Any]
    ) -> Template:
        names = {"channel": channel.name, "sample": sample.name}

        def text(value: Any, written: Callable[[str, str], str] = lambda _, name: name) -> Any:
            if not isinstance(value, str):
                return value
            return _PLACEHOLDER.sub(
                lambda found: written(value, names.get(found[1]) or self._mass.text()), value
            )

        patterns = [text(pattern, as_part_of) for pattern in keys.get("files") or ()]
        histograms = [text(key, as_part_of) for key in keys.get("histogram") or ()]
        files = self._files(patterns)
        origin: Stored | Filled
        if histograms:
            categories = _categories(keys, names, text, is_data=sample.role == "data")
            origin = replace(self._stored(histograms, files), categories=categories)
            patterns += [p for _, labels in categories.chosen for p in labels]
        else:
            texts = {key: text(keys.get(key)) for key in ("tree", *_EXPRESSIONS)}
            branches = [{text(a): text(b) for a, b in one.items()} for one in keys["branches"]]
            meanings = Names(keys["define"], branches, keys["defaults"], self._expression, text)
            if not (texts["tree"] or texts["variable"] or texts["selection"] or self._search):
                raise InputError(f"{place(channel.name)} needs a `histogram` or a `tree`")
            fill = self._fill(texts, channel.bins, meanings, keys.get("per_object", False))
            optional = keys.get("allow_missing_tree", False)
            if optional and not texts["tree"]:
                raise InputError("`allow_missing_tree` needs the name of the `tree`")
            entries = [
                {key: text(value) for key, value in entry} for entry in keys.get("friends") or ()
            ]
            friends = self._friends(entries, _required_files(files), texts["tree"])
            origin = Filled(files, texts["tree"], fill, friends, optional)
        globbed = any(isinstance(p, str) and has_wildcard(p) for p in (*patterns, *histograms))
        scale = self._mass.number(keys.get("scale"), "scale")
        template = Template(
            channel.name,
            sample.name,
            sample.role,
            origin,
            scale,
            globbed=globbed,
            mc_stats=keys.get("mc_stats"),
        )

        total = keys.get("sum_of_weights")
        if (keys.get("cross_section") is None) != (total is None):
            raise InputError("`cross_section` and `sum_of_weights` must be given together")
        if total is None:
            return template
        luminosity = channel.luminosity or self._analysis.luminosity
        if luminosity is None:
            raise InputError("`cross_section` needs a `luminosity`")
        scale *= self._mass.number(keys["cross_section"], "cross_section", positive=True)
        scale *= self._mass.number(luminosity, "luminosity", positive=True)
        scale /= self._mass.number(total.value, "sum_of_weights", positive=True)
        source: Stored | Filled | None = None
        if total.histogram is not None:
            first, *others = (text(key) for key in total.histogram)
            (key,) = self._stored([first], files).keys
            source = Stored((replace(key, search=False, alternatives=tuple(others)),))
        elif total.tree is not None:
            fill = self._weight_sum(
                [text(weight) for weight in total.weight or ()],
                Names({}, (), keys["defaults"], self._expression, text),
            )
            if not all(isinstance(file, str) for file in files):
                raise InputError("sum_of_weights must be a number for events that are in memory")
            source = Filled(_required_files(files), text(total.tree), fill)
        return replace(template, scale=scale, sum_of_weights=source, sum_bin=total.bin)

    def _weight_sum(self, weights: Sequence[str], names: Names) -> Fill:
        """The sum of the first of these weights that a tree has."""
        weight = self._expression(weights[0], "sum_of_weights")
        if len(weights) == 1:
            inputs = names.inputs(weight)
        else:
            inputs = ((weights[0].strip("`"), names.first_present(weights, "sum_of_weights")),)
        return Fill(weight=weight, inputs=inputs, quantities=tuple(names.quantities.values()))

    def _friends(
        self, entries: Sequence[Mapping[str, Any]], files: tuple[Any, ...], tree: str | None
    ) -> dict[str, tuple[Friend, ...]]:
        """By file. A friend's own file is told from the name of that file, never from an order."""
        if not entries:
            return {}
        if not all(isinstance(file, str) for file in files):
            raise InputError("friends need files, not events in memory")

        def friend(entry: Mapping[str, Any], file: str) -> Friend:
            key = entry["tree"] and entry["tree"].replace("{tree}", tree or "{tree}")
            pattern = entry["file"]
            if pattern is None:
                return Friend(file, key, entry["name"])
            path = file if is_url(file) else Path(file).as_posix()
            folder, _, name = path.rpartition("/")
            for placeholder, part in (("{folder}", folder), ("{stem}", Path(name).stem)):
                pattern = pattern.replace(placeholder, as_part_of(entry["file"], part))
            found = self._find(pattern)
            if len(found) > 1:
                raise InputError(f"the friend {pattern!r} must be one file, not {len(found)}")
            return Friend(found[0], key, entry["name"])

        friends = {file: tuple(friend(entry, file) for entry in entries) for file in files}
        for entry, *chosen in zip(entries, *friends.values(), strict=True):
            if len({each.file for each in chosen}) < len(files):
                raise InputError(
                    f"each of the {len(files)} files needs a friend of its own, but they share "
                    f"{entry['file']!r}. Write {{stem}} for a file's name without its suffix, and "
                    "{folder} for its folder"
                )
        return friends

    def _files(self, patterns: Sequence[Any]) -> tuple[Any, ...]:
        """Each file once, under however many patterns and names it is found."""
        files: dict[object, Any] = {}
        for pattern in patterns:
            if isinstance(pattern, str):
                for name in self._find(pattern):
                    files.setdefault(self._identity(name), name)
            else:
                files[id(pattern)] = pattern
        return tuple(files.values())

    def _stored(self, histograms: Sequence[Any], files: tuple[Any, ...]) -> Stored:
        items: list[Key | Histogram] = []
        for item in histograms:
            if isinstance(item, Histogram):
                items.append(item)
                continue
            file, key = split_key(item)
            sources = self._files([file]) if file else _required_files(files)
            if not all(isinstance(source, str) for source in sources):
                raise InputError(f"the histogram {key!r} needs files, not events in memory")
            items.append(Key(sources, key, self._search and not file))
        return Stored(tuple(items))

    def _fill(
        self,
        texts: Mapping[str, str | None],
        bins: schema.Bins | None,
        names: Names,
        per_object: bool,
    ) -> Fill:
        variable, selection, weight = (
            self._expression(texts[key], key) if texts[key] else None for key in _EXPRESSIONS
        )
        if (variable is None) != (bins is None):
            raise InputError("a `variable` and its channel's `bins` must be given together")
        inputs = names.inputs(variable, selection, weight)
        quantities = tuple(names.quantities.values())
        fill = Fill(
            variable, selection=selection, weight=weight, inputs=inputs, quantities=quantities
        )
        if bins is None:
            return fill
        edges = np.array(bins.edges)
        if bins.count is not None and bins.range is not None:
            low, high = bins.range
            if not math.isfinite((high - low) * bins.count):
                raise InputError("the range of `bins` is too wide")
            edges = np.append(low + (high - low) * np.arange(bins.count) / bins.count, high)
            if not (np.diff(edges) > 0).all():
                raise InputError("the range of `bins` is too narrow for so many bins")
        regular = bins.edges is None
        return replace(fill, edges=tuple(edges.tolist()), regular=regular, per_object=per_object)


def _categories(
    keys: Mapping[str, Any], names: Mapping[str, str], text: Callable[[Any], Any], *, is_data: bool
) -> Categories:
    """By default, a template is the category that has the name of its sample and its channel."""
    axes = keys.get("axes") or schema.AxesEntry()
    labels = keys.get("categories") or schema.CategoriesEntry()
    for role, given in labels:
        if given is not None and getattr(axes, role) is None:
            raise InputError(f"`categories` has a {role}, so `axes` must name the {role} axis")
    chosen = tuple(
        (axis, tuple(map(text, getattr(labels, role) or [names[role]])))
        for role in ("sample", "channel")
        if (axis := getattr(axes, role)) is not None
    )
    # The data often have a histogram of their own.
    lacking = (None if labels.sample else axes.sample, axes.systematic)
    optional = tuple(filter(None, lacking)) if is_data else ()
    return Categories(chosen, optional, axes.systematic, text(labels.systematic), tuple(axes.bins))


def _required_files(files: tuple[Any, ...]) -> tuple[Any, ...]:
    if not files:
        raise InputError("no `files` are given")
    return files
