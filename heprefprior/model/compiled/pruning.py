"""Dropping the modifiers that do nothing. In a real workspace they are the majority."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from heprefprior._types import Mask
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import BinFactor, BinShift, Modifier, Morph, Norm, Nuisance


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
