"""What the Python readers share: from their arguments to an analysis, and on to its model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from heprefprior._checks import matching, whole
from heprefprior._keywords import Default
from heprefprior._notes import Notes
from heprefprior._parallel import ParallelKeywords, Runner
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.assemble import assemble
from heprefprior.readers.analysis.categories import labels_on
from heprefprior.readers.analysis.filled import CHUNK_SIZE
from heprefprior.readers.analysis.plan import make_plan
from heprefprior.readers.analysis.systematics import Shape, Systematic
from heprefprior.readers.io.histograms import Histogram, axis_titles
from heprefprior.readers.io.located import located
from heprefprior.readers.masses import Mass
from heprefprior.readers.options import CommonKeywords, RebinKeywords
from heprefprior.readers.signals import Signals

DEFAULT_CHANNEL = "main"
FILE_DEFAULTS = {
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


def channel_names(channels: Sequence[str] | None) -> list[str]:
    names = [DEFAULT_CHANNEL] if channels is None else schema.as_list(channels)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"channels must be a list of names; got {channels!r}")
    return names


def by_role(role: str, given: Any) -> dict[Any, Any]:
    """Samples by name. Those that come without one are named after their role."""
    if isinstance(given, Mapping):
        return dict(given)
    items = (
        [] if given is None else [given] if isinstance(given, np.ndarray) else schema.as_list(given)
    )
    return {role if len(items) == 1 else f"{role}_{k}": item for k, item in enumerate(items, 1)}


def model_of(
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
            for name in matching(str(pattern), names, "signal or background sample"):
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
    items = [] if given is None else schema.as_list(given)
    labels = [schema.as_text(label) for item in items for label in schema.as_list(item)]
    if not all(isinstance(label, str) and label for label in labels):
        raise InputError(
            "with one histogram for all samples, data, signal and background are labels on its "
            f"sample axis; got {given!r:.80}"
        )
    return labels


def channels_on(
    histograms: Sequence[Histogram], axis: str | None, channels: Sequence[str] | None
) -> list[str]:
    """The channels, among the labels of a channel axis if there is one: by default, all."""
    if axis is None:
        return channel_names(channels)
    known = _labels(histograms, axis)
    patterns = ["*"] if channels is None else _label_list(channels)
    with located(f"the axis {axis!r}"):
        return list(dict.fromkeys(n for p in patterns for n in matching(p, known, "category")))


def _labels(histograms: Sequence[Histogram], axis: str) -> list[str]:
    with located("axes"):
        return list(dict.fromkeys(n for h in histograms for n in labels_on(h, axis) if n))


def samples_on(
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
                found = (n for p in _label_list(patterns) for n in matching(p, known, "category"))
                labels = list(dict.fromkeys(found))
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


def on_axis(systematic: Any, axis: str | None) -> Any:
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
