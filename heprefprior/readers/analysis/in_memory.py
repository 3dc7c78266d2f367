"""Histograms that are in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from heprefprior._notes import Notes, report
from heprefprior._types import BinRange, EmptyBins, Family, Match, Rebinning
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.arguments import (
    by_role,
    channel_names,
    channels_on,
    model_of,
    on_axis,
    samples_on,
)
from heprefprior.readers.analysis.plan import matching
from heprefprior.readers.analysis.systematics import Shape, Systematic
from heprefprior.readers.analysis.variations import Interpolation
from heprefprior.readers.io.histograms import from_uhi
from heprefprior.readers.io.located import located


def from_hists(
    histogram: Any = None,
    *,
    data: Any = None,
    signal: Any,
    background: Any = (),
    channels: Sequence[str] | None = None,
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
    """The model of histograms in memory: any that follow UHI, or the result of `numpy.histogram`.

    `signal` and `background` are each a histogram, a list or a stack of them, or a mapping from
    sample names to a histogram or a list. For several channels, give a mapping from channel names
    in place of each histogram. The channels are the keys of `data`, unless `channels` lists them.

    Or one `histogram`, or a list of them, holds all samples, as coffea fills it. `data`, `signal`
    and `background` are then labels or globs on its sample axis, or mappings from sample names to
    the labels that are added up.

    `axes` names the category axes that hold the "sample", the "channel" and the "systematic", and
    those whose categories are "bins". Each label of a channel axis is a channel, unless `channels`
    chooses some. Labels such as "jesUp" and "jesDown" become shape systematics, and
    `categories={"systematic": label}` names a nominal that is not called "nominal". The other
    options are those of `read_templates`.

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
    notes, held = Notes(), schema.entry(schema.AxesEntry, axes or {}, "axes")
    if histogram is None:
        listed = channels is None and held.channel is None and isinstance(data, Mapping)
        names = channel_names(list(data) if listed else channels)
        given = {"data": None if blind else data, "signal": signal, "background": background}
        samples = _separate_samples(given, names if held.channel is None else None, notes)
        if held.channel is not None:
            whole = [h for sample in samples for h in sample["channels"]["*"]["histogram"]]
            names = channels_on(whole, held.channel, channels)
    else:
        whole = [from_uhi(h, "histogram") for h in _histogram_list(histogram) or [None]]
        names = channels_on(whole, held.channel, channels)
        samples = samples_on(
            whole, held.sample, whole, data=data, signal=signal, background=background
        )
    in_memory: list[Any] = []
    for systematic in schema.as_list(systematics):
        if not isinstance(systematic, Shape):
            in_memory.append(systematic)
        elif held.systematic and all(
            isinstance(s, str | None) for s in (systematic.up, systematic.down)
        ):
            in_memory.append(on_axis(systematic, held.systematic))
        else:
            in_memory += _shapes(systematic, samples, names, held)
    model = model_of(
        [schema.entry(schema.ChannelEntry, {"name": name}) for name in names],
        samples,
        notes=notes,
        axes=axes,
        categories=categories,
        scale=scale,
        mc_stats=mc_stats,
        systematics=in_memory,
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
        for name, value in by_role(role, [given] if single else _unstacked(given)).items():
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
        chosen = {
            name for pattern in shape.samples for name in matching(pattern, simulated, "sample")
        }
        if len(chosen) > 1:
            raise InputError(
                "its histograms vary one sample, which `samples` must name. Shapes of one name "
                "for several samples are correlated"
            )
        present = simulated[chosen.pop()]
        present = channels if "*" in present else present
        within = dict.fromkeys(n for p in shape.channels for n in matching(p, present, "channel"))
        sides: dict[str, dict[str, Any]] = {}
        for side, value in (("up", shape.up), ("down", shape.down)):
            if value is not None and not isinstance(value, Mapping):
                if len(within) > 1:
                    raise InputError(f"{side} must be a mapping from channel names to histograms")
                value = dict.fromkeys(within, value)
            for pattern, given in (value or {}).items():
                for channel in matching(str(pattern), within, "channel"):
                    converted = [from_uhi(h, side) for h in _histogram_list(given)]
                    # They are the varied templates themselves, with no axis but those of bins.
                    keys = {"axes": {"bins": axes.bins}, "categories": None}
                    sides.setdefault(channel, {})[side] = {"histogram": converted, **keys}
    return [
        replace(shape, channels=channel, up=found.get("up"), down=found.get("down"))
        for channel, found in sides.items()
    ]
