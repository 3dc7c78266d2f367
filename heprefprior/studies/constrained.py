"""Toys whose nuisance parameters are as the data constrain them.

A toy draws θ from its posterior given the observed counts and the true σ. It then repeats the
whole experiment at that θ: the counts, and the auxiliary measurement behind each prior. It is
analysed with the priors that its own measurements give. With the original priors, every toy would
repeat the pulls of the data, and an excess that θ can partly absorb would look expected.

A toy is one row of numbers: its counts, and then one measured value for each parameter.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from heprefprior._notes import Note
from heprefprior._types import Array
from heprefprior.engines.conditional import conditional_draws
from heprefprior.engines.options import Options
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.channel import ROLES, BinPrior, Channel, Sample
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.edits import with_fixed
from heprefprior.model.modifiers import nuisances_of
from heprefprior.model.priors import MIN_SHAPE, Gamma, LogNormal, Normal, PositivePrior

Prior: TypeAlias = Normal | PositivePrior

# A gamma prior's shape less its auxiliary count. HistFactory and Combine add 1 to the count.
_NAMED_OFFSET = 1.0
_OFFSETS = {"mean": 0.0, "median": 1 / 3, "mode": 1.0, "count": 0.5, None: 0.5}
_MOST_DRAWS_PER_TOY = 10
_ROUNDING = 1e-9  # events


class _Measurement(NamedTuple):
    """The auxiliary measurement behind the prior of one or several parameters."""

    rows: slice
    prior: Prior
    offset: float
    signal_only: bool

    def observed(self) -> Array:
        """Where the prior stands, (rows, 1)."""
        prior = self.prior
        if isinstance(prior, Gamma):
            return prior.mean().reshape(-1, 1)
        return np.reshape(prior.median if isinstance(prior, LogNormal) else prior.loc, (-1, 1))

    def repeated(self, truth: Array, rng: np.random.Generator) -> Array:
        """Where it would stand after another measurement of `truth`, (rows, toys)."""
        prior = self.prior
        if isinstance(prior, Gamma):
            rate = prior.rate.reshape(-1, 1)
            return np.asarray(np.maximum(rng.poisson(rate * truth) + self.offset, MIN_SHAPE) / rate)
        noise = rng.standard_normal(truth.shape)
        if isinstance(prior, LogNormal):
            return truth * np.exp(prior.log_std.reshape(-1, 1) * noise)
        if isinstance(prior, Normal) and (below := prior.scale_below) is not None:
            above = rng.random(truth.shape) < prior.scale / (prior.scale + below)
            return np.asarray(truth - np.abs(noise) * np.where(above, prior.scale, -below))
        return np.asarray(truth - np.reshape(prior.scale, (-1, 1)) * noise)


def _moved_prior(prior: PositivePrior, measured: Array) -> PositivePrior:
    if isinstance(prior, Gamma):
        return Gamma(np.maximum(measured * prior.rate, MIN_SHAPE), prior.rate)
    if isinstance(prior, LogNormal):
        return LogNormal(measured, prior.log_std)
    return type(prior)(measured, prior.scale)


def _signal_only(model: Model) -> set[str]:
    """The named parameters on which no background depends."""
    names = {nuisance.name for nuisance in model._yields.layout.named}
    for channel in model._yields.channels:
        names.difference_update(channel.total_shift or ())
        for sample in channel.with_role("background"):
            names.difference_update(*map(nuisances_of, sample.modifiers))
    return names


def _measurements(model: Model) -> Iterator[_Measurement]:
    signal_only, named = _signal_only(model), model._yields.layout.named
    for row, nuisance in enumerate(named):
        if nuisance.prior is not None:
            rows = slice(row, row + 1)
            yield _Measurement(rows, nuisance.prior, _NAMED_OFFSET, nuisance.name in signal_only)
    start = len(named)
    for channel in model.channels:
        for (role, _), own in channel.bin_priors().items():
            if own.prior is not None:
                rows = slice(start, start + int(own.uncertain.sum()))
                yield _Measurement(rows, own.prior, _OFFSETS[model.match], role == "signal")
                start = rows.stop


def with_measurements(model: Model, measured: Array) -> Model:
    """The model with each prior moved to a measured value, (parameters,). Its yields are the same
    functions of the parameters as before."""
    named = model._yields.layout.named
    moved = {}
    for nuisance, value in zip(named, measured, strict=False):
        if isinstance(nuisance.prior, Normal):
            moved[nuisance.name] = replace(nuisance, prior=replace(nuisance.prior, loc=value))
        elif nuisance.prior is not None:
            moved[nuisance.name] = replace(nuisance, prior=_moved_prior(nuisance.prior, value))
    rest = iter(measured[len(named) :])

    def bin_prior(old: BinPrior) -> BinPrior:
        values = np.fromiter(rest, np.float64, int(old.uncertain.sum()))
        return old.changed(lambda prior: _moved_prior(prior, values))

    channels = tuple(channel.with_bin_priors(bin_prior) for channel in model.channels)
    nuisances = tuple(moved.get(nuisance.name, nuisance) for nuisance in model.nuisances)
    return replace(model, channels=channels, nuisances=nuisances)


def _observed_part(model: Model, value: float) -> Model:
    """The channels that have counts, with the parameters on which these depend at σ = `value`."""
    channels = tuple(channel for channel in model.channels if channel.observed is not None)
    if not model._linear:  # the value is zero, where the backgrounds are all there is
        model = replace(model, parameter=replace(model.parameter, signed=False))
        channels = tuple(
            replace(channel, samples=backgrounds, component_priors={})
            for channel in channels
            if (backgrounds := channel.with_role("background"))
        )
    if not any(s.yields.any() for channel in channels for s in channel.with_role("signal")):
        # The sampler takes its unit from the signal. This bin has one, and depends on no θ.
        one = np.ones(1)
        samples = tuple(Sample(role, role, one, 0 * one) for role in ROLES)
        channels += (Channel("", one * round(value + 1), samples),)
    seen = replace(model, channels=channels)
    return with_fixed(seen, _signal_only(seen)) if value == 0 else seen


def _posterior_points(
    model: Model, value: float, count: int, options: Options, rng: np.random.Generator
) -> tuple[Array, tuple[str, ...]]:
    """θ given σ and the channels that have counts, (parameters, count); and the warnings.

    The priors are independent, so a parameter that those counts do not depend on keeps its own.
    """
    yields, prior = model._yields, JointPrior.of(model._yields)
    points, free = prior.draw_for_toys(yields.centre, count, rng), prior.free.copy()
    seen = _observed_part(model, value)
    row_of = {name: row for row, name in enumerate(yields.names)}
    rows = [row_of[name] for name in seen._yields.names]
    warnings: tuple[str, ...] = ()
    if rows:
        points[rows] = conditional_draws(seen, value, count, options)
    free[rows] = False
    idle = _signal_only(model) if value == 0 else set()
    if loose := [
        yields.names[row] for row in np.flatnonzero(free) if yields.names[row] not in idle
    ]:
        problem = "Free factors that the control regions do not constrain"
        treatment = "Toys hold them at their nominal values"
        warnings += (Note("unconstrained-factors", problem, map(repr, loose), treatment),)
    return points, warnings


def _allowed_points(
    model: Model, value: float, count: int, options: Options, rng: np.random.Generator
) -> tuple[Array, Array, tuple[str, ...]]:
    """`_posterior_points` and their mean counts, (bins, count), none of which is negative.

    The model forbids a negative mean in any bin, but a fit to the control regions sees only theirs.
    """
    for draws in (count, 2 * count, _MOST_DRAWS_PER_TOY * count):
        points, warnings = _posterior_points(model, value, draws, options, rng)
        means = model._yields.rates(points).expected(value)
        allowed = np.flatnonzero((means >= -_ROUNDING).all(axis=0))
        if allowed.size >= count:
            kept = rng.choice(allowed, count, replace=False)
            return points[:, kept], np.maximum(means[:, kept], 0), warnings
    raise InputError(
        f"in {1 - allowed.size / draws:.0%} of the toys, the nuisance parameters that the control "
        "regions allow make the mean of some bin negative. Merge bins, or name more control regions"
    )


def simulate_constrained(
    model: Model, value: float, toys: int, options: Options, rng: np.random.Generator
) -> tuple[Array, tuple[str, ...]]:
    """Toys at σ = `value`, (toys, bins + parameters), and the warnings about them.

    `model` has the counts that constrain θ. A parameter without a prior has no measurement, and
    its mean stands in for one.
    """
    points, means, warnings = _allowed_points(model, value, toys, options, rng)
    counts = rng.poisson(means)
    measured = np.repeat(points.mean(axis=1, keepdims=True), toys, axis=1)
    for one in _measurements(model):
        # Without signal the counts say nothing about its parameters, so their priors stay.
        stays = one.signal_only and value == 0
        measured[one.rows] = one.observed() if stays else one.repeated(points[one.rows], rng)
    return np.vstack([counts, measured]).T, warnings
