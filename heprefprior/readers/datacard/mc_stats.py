"""Combine's `autoMCStats`: which bins get which parameter for their Monte Carlo error."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from heprefprior._types import Array, Mask
from heprefprior.model.channel import Channel
from heprefprior.model.modifiers import BinFactor, BinShift, Modifier, Nuisance
from heprefprior.model.priors import Gamma, Normal
from heprefprior.readers.datacard.card import McStats
from heprefprior.readers.datacard.parameters import NORMAL_BOUNDS

_FLOOR = 1e-9
_ONE_EVENT = 0.999
"""A yield of at least this times its error counts as one event, whatever the rounding."""


def with_mc_stats(
    channel: Channel, settings: McStats, nuisances: Mapping[str, Nuisance]
) -> tuple[Channel, list[Nuisance]]:
    """The channel with its per-bin terms, and their parameters, named as Combine names them."""
    channel = replace(channel, floor=_FLOOR)
    if settings.threshold < 0:
        return channel, []
    total, variance = np.zeros(channel.size), np.zeros(channel.size)
    for sample in channel.samples:
        if settings.include_signal or sample.role != "signal":
            factor = sample.nominal_factor(nuisances)
            total += factor * np.maximum(sample.yields, 0)
            variance += factor * factor * sample.variances
    separate = (variance > 0) & (_events(total, variance) <= settings.threshold)
    created: list[Nuisance] = []

    def names(bins: Mask, suffix: str = "", events: Array | None = None) -> tuple[str | None, ...]:
        """New parameters for these bins: Poisson-constrained factors if `events` is given."""
        result: list[str | None] = [None] * channel.size
        for index in np.flatnonzero(bins):
            result[index] = name = f"prop_bin{channel.name}_bin{index}{suffix}"
            nuisance = Nuisance(name, Normal(), 0.0, NORMAL_BOUNDS, mc_stat=True)
            if events is not None:
                prior = Gamma(events[index] + 1, events[index])
                nuisance = Nuisance(name, prior, 1.0, (0.0, math.inf), mc_stat=True)
            created.append(nuisance)
        return tuple(result)

    together = (variance > 0) & ~separate
    total_shift = names(together) if together.any() else None
    samples = []
    for sample in channel.samples:
        uncertain = separate & (sample.variances > 0)
        events = _events(sample.yields, sample.variances)
        enough = sample.yields >= _ONE_EVENT * np.sqrt(sample.variances)
        poisson = uncertain & enough & (events <= settings.threshold)
        terms: list[Modifier] = []
        if poisson.any():
            terms.append(BinFactor(names(poisson, f"_{sample.name}", events)))
        if (uncertain & ~poisson).any():
            terms.append(BinShift(names(uncertain & ~poisson, f"_{sample.name}")))
        samples.append(replace(sample, modifiers=(*sample.modifiers, *terms)))
    return replace(channel, samples=tuple(samples), total_shift=total_shift), created


def _events(yields: Array, variances: Array) -> Array:
    """The effective number of events, w²/v, rounded half up."""
    ratio = np.divide(yields**2, variances, out=np.zeros(yields.size), where=variances > 0)
    return np.floor(ratio + 0.5)
