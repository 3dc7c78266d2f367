"""Histograms that are in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from heprefprior._notes import Notes, report
from heprefprior._types import EmptyBins, Family, Match
from heprefprior.errors import InputError
from heprefprior.model.binned import Model, Parameter
from heprefprior.readers.analysis import schema
from heprefprior.readers.analysis.arguments import by_role, channel_names, model_of
from heprefprior.readers.analysis.plan import matching
from heprefprior.readers.analysis.systematics import Shape, Systematic
from heprefprior.readers.analysis.variations import Interpolation
from heprefprior.readers.io.histograms import from_uhi
from heprefprior.readers.io.located import located


def from_hists(
    *,
    data: Any = None,
    signal: Any,
    background: Any = (),
    channels: Sequence[str] | None = None,
    scale: Mapping[str, float] | None = None,
    systematics: Sequence[Systematic] = (),
    interpolation: Interpolation = "combine",
    parameter: Parameter | None = None,
    match: Match = "mean",
    family: Family = "gamma",
    empty_bins: EmptyBins = "capped",
    flow: bool = False,
    rebin: int | Sequence[float] | None = None,
    bin_range: tuple[float | None, float | None] | None = None,
    blind: bool = False,
    strict: bool = False,
) -> Model:
    """The model of histograms in memory: any that follow UHI, or the result of `numpy.histogram`.

    `signal` and `background` are each a histogram, a list or a stack of them, or a mapping from
    sample names to a histogram or a list. For several channels, give a mapping from channel names
    in place of each histogram. The channels are the keys of `data`, unless `channels` lists them.
    The options are those of `read_templates`.
    """
    names = channel_names(
        list(data) if channels is None and isinstance(data, Mapping) else channels
    )

    def by_channel(value: Any) -> bool:
        return isinstance(value, Mapping) and bool(value) and any(key in names for key in value)

    def histograms(value: Any, where: str) -> dict[str, dict[str, Any]]:
        if not isinstance(value, Mapping):
            if len(names) > 1:
                raise InputError(f"{where} must be a mapping from channel names to histograms")
            value = {names[0]: value}
        return {
            channel: {"histogram": [from_uhi(h, where) for h in _histogram_list(given)]}
            for channel, given in value.items()
        }

    samples = []
    if data is not None and not blind:
        samples.append({"name": "data", "role": "data", "channels": histograms(data, "data")})
    notes, seen = Notes(), set()
    for role, given in (("signal", signal), ("background", background)):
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
    in_memory = [
        each
        for systematic in schema.as_list(systematics)
        for each in (
            _shapes(systematic, samples) if isinstance(systematic, Shape) else [systematic]
        )
    ]
    model = model_of(
        [schema.entry(schema.ChannelEntry, {"name": name}) for name in names],
        samples,
        notes=notes,
        scale=scale,
        systematics=in_memory,
        interpolation=interpolation,
        parameter=parameter,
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


def _shapes(shape: Shape, samples: Sequence[Mapping[str, Any]]) -> list[Shape]:
    """One shape for each channel, with its histograms converted."""
    simulated = {s["name"]: s["channels"] for s in samples if s["role"] != "data"}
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
                    sides.setdefault(channel, {})[side] = converted
    return [
        replace(shape, channels=channel, up=found.get("up"), down=found.get("down"))
        for channel, found in sides.items()
    ]
