"""Which nuisance parameters of a model vary, and the order in which arrays hold them.

Modifiers that do nothing are dropped first. In a real workspace they are the majority.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from heprefprior._types import Indices, Mask
from heprefprior.model.channel import Channel, Sample, Scaling
from heprefprior.model.modifiers import (
    BinFactor,
    BinShift,
    Factor,
    Formula,
    Modifier,
    Morph,
    Norm,
    Nuisance,
)

_EVERYWHERE = -1


def pruned(channel: Channel, nuisances: Mapping[str, Nuisance]) -> Channel:
    """The channel without the modifiers that cannot change a yield."""
    shift = channel.total_shift
    if shift is not None:
        uncertain = sum(sample.variances for sample in channel.samples) > np.zeros(channel.size)
        shift = _acting(shift, uncertain, 0.0, nuisances)
    samples = tuple(_pruned_sample(sample, nuisances) for sample in channel.samples)
    return replace(channel, samples=samples, total_shift=shift)


def _held_at(nuisance: Nuisance, value: float) -> bool:
    return nuisance.fixed and nuisance.centre == value


def _acting(
    names: tuple[str | None, ...], bins: Mask, neutral: float, nuisances: Mapping[str, Nuisance]
) -> tuple[str | None, ...] | None:
    kept = tuple(
        name if name is not None and acts and not _held_at(nuisances[name], neutral) else None
        for name, acts in zip(names, bins, strict=True)
    )
    return kept if any(name is not None for name in kept) else None


def _pruned_sample(sample: Sample, nuisances: Mapping[str, Nuisance]) -> Sample:
    morphs = [m for m in sample.modifiers if isinstance(m, Morph)]
    sides = np.array([(m.down, m.up) for m in morphs]).reshape(-1, 2, sample.yields.size)
    moved = (sides != sample.yields).any(axis=1)
    moved[[_held_at(nuisances[morph.nuisance], 0.0) for morph in morphs]] = False
    kept: list[Modifier] = list(compress(morphs, moved.any(axis=1).tolist()))
    filled = (sample.yields != 0) | moved.any(axis=0)
    if not (filled.any() or sample.variances.any()):
        return replace(sample, modifiers=())
    for modifier in sample.modifiers:
        if isinstance(modifier, Norm):
            if not (modifier.down == modifier.up == 1 or _held_at(nuisances[modifier.nuisance], 0)):
                kept.append(modifier)
        elif isinstance(modifier, BinFactor):
            if names := _acting(modifier.nuisances, filled, 1.0, nuisances):
                kept.append(BinFactor(names))
        elif isinstance(modifier, BinShift):
            if names := _acting(modifier.nuisances, sample.variances > 0, 0.0, nuisances):
                kept.append(BinShift(names))
        elif not isinstance(modifier, Morph):
            kept.append(modifier)
    return replace(sample, modifiers=tuple(kept))


@dataclass(frozen=True, eq=False)
class Layout:
    """Shared parameters come first, then named ones that act on one bin, then per-bin priors."""

    named: tuple[Nuisance, ...]
    constants: tuple[Nuisance, ...]
    """The fixed parameters that modifiers refer to."""
    shared: int
    """How many parameters act on more than one bin, or may."""
    local_bins: Indices
    """For each parameter after those, its bin."""
    prior_totals: Indices
    """For each per-bin prior, its place among the totals."""
    names: tuple[str, ...]

    @property
    def one(self) -> int:
        """The input that holds 1. Those before it are the parameters, and then the constants."""
        return len(self.names) + len(self.constants)

    @cached_property
    def inputs(self) -> dict[str, int]:
        """The input of each named parameter, whether it varies or not."""
        varying = {nuisance.name: row for row, nuisance in enumerate(self.named)}
        return varying | {n.name: len(self.names) + k for k, n in enumerate(self.constants)}


def components(channels: Sequence[Channel]) -> tuple[Scaling, ...]:
    """The `scaling` of each signal component."""
    samples = (sample for channel in channels for sample in channel.with_role("signal"))
    return tuple(dict.fromkeys(sample.scaling for sample in samples)) or ((),)


def layout(channels: Sequence[Channel], nuisances: Sequence[Nuisance], *, prune: bool) -> Layout:
    """Order the parameters. With `prune`, fixed and unused ones do not vary."""
    reach: dict[str, set[int]] = defaultdict(set)
    size = sum(channel.size for channel in channels)
    prior_totals: list[int] = []
    prior_names: list[str] = []
    start, scalings = 0, components(channels)
    for channel in channels:
        per_bin = [channel.total_shift or ()]
        for sample in channel.samples:
            for modifier in sample.modifiers:
                if isinstance(modifier, (Norm, Morph, Factor)):
                    reach[modifier.nuisance].add(_EVERYWHERE)
                elif isinstance(modifier, Formula):
                    for name in modifier.nuisances:
                        reach[name].add(_EVERYWHERE)
                else:
                    per_bin.append(modifier.nuisances)
        for names in per_bin:
            for index, used in enumerate(names):
                if used is not None:
                    reach[used].add(start + index)
        for (role, scaling), prior in channel.bin_priors().items():
            if bins := np.flatnonzero(prior.uncertain).tolist():
                offset = size * (1 + scalings.index(scaling)) if role == "signal" else 0
                title = "efficiency" if role == "signal" else "background"
                title += f"[{'*'.join(scaling)}]" if scaling else ""
                prior_totals += [offset + start + index for index in bins]
                prior_names += [f"{title}[{channel.name}][{index}]" for index in bins]
        start += channel.size

    varying = [n for n in nuisances if not prune or (n.name in reach and not n.fixed)]
    only_bin = {name: min(bins) for name, bins in reach.items() if len(bins) == 1}
    local = [n for n in varying if only_bin.get(n.name, _EVERYWHERE) != _EVERYWHERE]
    shared = [n for n in varying if only_bin.get(n.name, _EVERYWHERE) == _EVERYWHERE]
    local_bins = [only_bin[n.name] for n in local] + [row % size for row in prior_totals]
    return Layout(
        named=(*shared, *local),
        constants=tuple(n for n in nuisances if prune and n.fixed and n.name in reach),
        shared=len(shared),
        local_bins=np.array(local_bins, dtype=np.intp),
        prior_totals=np.array(prior_totals, dtype=np.intp),
        names=(*(n.name for n in (*shared, *local)), *prior_names),
    )
