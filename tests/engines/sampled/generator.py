"""Seeded small models over all kinds of modifier, with simulated data.

A model has 1 to 4 bins, 1 or 2 varying nuisance parameters and up to about 10⁴ events in a bin.
Every third one has opposite or same-side effects, which can fold its posterior into several modes.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import heprefprior as hrp
from heprefprior._notes import Notes
from heprefprior.model.build import build_model
from heprefprior.model.channel import BinPrior, Channel, Sample
from heprefprior.model.modifiers import BinFactor, BinShift, Factor, Formula, Morph, Norm, Nuisance
from tests.engines.sampled.plain_model import PlainModel

_MOST_EVENTS = 1e4
_COMBINE, _SHAPE, _PYHF, _GAMMA = (-7.0, 7.0), (-4.0, 4.0), (-5.0, 5.0), (1e-10, 10.0)
_BACKGROUNDS = ("first", "second")


@dataclass(frozen=True)
class Generated:
    model: hrp.Model
    kinds: tuple[str, ...]


class _Draft:
    """One channel with a signal and two backgrounds, to which each kind adds one parameter."""

    def __init__(self, rng, signal, first, second):
        self.rng, self.size, self.nuisances = rng, len(signal), []
        self.samples = {
            name: Sample(name, "background" if name in _BACKGROUNDS else "signal", y, 0 * y)
            for name, y in (("signal", signal), ("first", first), ("second", second))
        }
        self.settings, self.bin_priors = {}, {}

    def spread(self, low, high, size=None):
        """Uniform in the logarithm."""
        return np.exp(self.rng.uniform(math.log(low), math.log(high), size))

    def chance(self, probability):
        return self.rng.random() < probability

    def sign(self, size=None):
        return self.rng.choice([-1, 1], size)

    def some(self):
        """The names of one or more samples."""
        return [name for name in self.samples if self.chance(0.5)] or ["first"]

    def one(self, signal=0.3):
        return "signal" if self.chance(signal) else str(self.rng.choice(_BACKGROUNDS))

    def bin_of(self, name):
        return int(self.rng.choice(np.flatnonzero(self.samples[name].yields)))

    def parameter(self, *arguments, **options):
        self.nuisances.append(Nuisance(f"p{len(self.nuisances)}", *arguments, **options))
        return self.nuisances[-1].name

    def only(self, index, parameter):
        return tuple(parameter if i == index else None for i in range(self.size))

    def add(self, name, *modifiers, **changes):
        sample = self.samples[name]
        self.samples[name] = replace(sample, modifiers=sample.modifiers + modifiers, **changes)

    def add_error(self, name, index, relative):
        variances = self.samples[name].variances.copy()
        variances[index] = (relative * self.samples[name].yields[index]) ** 2
        self.add(name, variances=variances)

    def morph(self, name, parameter, down, up, morphing):
        """`down` and `up` are ratios to the nominal yields. A sample keeps its first morphing."""
        sample = self.samples[name]
        if any(isinstance(modifier, Morph) for modifier in sample.modifiers):
            morphing = sample.morphing
        down, up = down * sample.yields, up * sample.yields
        if morphing == "additive":
            self.add(name, Morph(parameter, down, up))
            return
        strength = 0.5 if self.chance(0.2) else 1.0
        less, more = (float(side.sum() / sample.yields.sum()) for side in (down, up))
        morph = Morph(parameter, down / less, up / more, strength, strength)
        self.add(name, morph, Norm(parameter, less**strength, more**strength), morphing=morphing)

    def channel(self):
        samples = tuple(self.samples.values())
        if "floor" in self.settings:  # under autoMCStats, only a shapeN is scaled back
            names = {"normalised": "clipped"}
            samples = tuple(replace(s, morphing=names.get(s.morphing, s.morphing)) for s in samples)
        channel = Channel("main", None, samples, **self.settings)
        priors = {}
        for role, (family, index, relative) in self.bin_priors.items():
            mean = channel.sums(role, {n.name: n for n in self.nuisances})[0]
            prior = family.from_estimate(mean[[index]], relative * mean[[index]])
            uncertain = np.arange(self.size) == index
            priors[f"{role}_prior"] = BinPrior(mean, uncertain, prior, np.zeros_like(uncertain))
        return replace(channel, **priors)


def _norm(draft, *, symmetric=False, flat=False, interpolation="combine"):
    bounds = (-1.0, 1.0) if flat else _PYHF if interpolation == "pyhf" else _COMBINE
    parameter = draft.parameter(None if flat else hrp.Normal(), bounds=bounds)
    for name in draft.some():
        up = draft.spread(0.02, 1.1 if draft.chance(0.25) else 0.35) * (1 - 2 * draft.chance(0.2))
        down = -up * (1 if symmetric else draft.spread(0.3, 1.5))
        draft.add(name, Norm(parameter, math.exp(down), math.exp(up), interpolation))


def _gmn(draft):
    name = draft.one(signal=0.15)
    count = int(draft.spread(3, 200) if name == "signal" else draft.spread(0.4, 100))
    parameter = draft.parameter(hrp.Gamma(count + 1, 1), float(count), (0.0, math.inf))
    weight, sample = 1 / max(count, 1), draft.samples[name]
    modifiers = tuple(
        replace(m, down=m.down * weight, up=m.up * weight) if isinstance(m, Morph) else m
        for m in sample.modifiers
    )
    draft.samples[name] = replace(sample, modifiers=modifiers)
    scaled = {"yields": sample.yields * weight, "variances": sample.variances * weight**2}
    draft.add(name, Factor(parameter), **scaled)


def _gmm(draft):
    width = draft.spread(0.05, 0.5)
    bounds = max(0.01, 1 - 5 * width), 1 + 5 * width
    parameter = draft.parameter(hrp.Gamma(width**-2, width**-2), 1.0, bounds)
    for name in draft.some():
        draft.add(name, Factor(parameter))


def _shape(draft, morphing, bounds):
    parameter = draft.parameter(bounds=bounds)
    for name in draft.some():
        up = draft.spread(0.03, 0.35) * draft.rng.uniform(-1, 1, draft.size)
        down = -up * draft.spread(0.5, 1.5, draft.size)
        positive = draft.samples[name].yields.all()
        kind = morphing if positive or morphing != "logarithmic" else "normalised"
        draft.morph(name, parameter, 1 + down, 1 + up, kind)


def _staterror(draft):
    index, width = draft.bin_of("first"), draft.spread(0.02, 0.4)
    parameter = draft.parameter(hrp.Normal(1, width), 1.0, _GAMMA, mc_stat=True)
    for name in draft.samples if draft.chance(0.4) else _BACKGROUNDS:
        draft.add(name, BinFactor(draft.only(index, parameter)))


def _poisson_term(draft, *, automatic):
    name = draft.one(signal=0.25)
    index, events = (
        draft.bin_of(name),
        draft.spread(3 if name == "signal" else 1, 10 if automatic else 400),
    )
    if automatic:
        events, draft.settings["floor"] = round(events), 1e-9
    bounds = (0.0, math.inf) if automatic else _GAMMA
    parameter = draft.parameter(hrp.Gamma(events + 1, events), 1.0, bounds, mc_stat=True)
    draft.add_error(name, index, events**-0.5)
    draft.add(name, BinFactor(draft.only(index, parameter)))


def _sample_shift(draft):
    name = draft.one()
    index, parameter = draft.bin_of(name), draft.parameter(bounds=_COMBINE, mc_stat=True)
    draft.add_error(name, index, draft.spread(0.05, 0.3 if name == "signal" else 1.5))
    draft.add(name, BinShift(draft.only(index, parameter)))
    draft.settings["floor"] = 1e-9


def _total_shift(draft):
    index, parameter = draft.bin_of("signal"), draft.parameter(bounds=_COMBINE, mc_stat=True)
    for name in draft.samples:
        draft.add_error(name, index, draft.spread(0.03, 0.35))
    draft.settings |= {"floor": 1e-9, "total_shift": draft.only(index, parameter)}


def _lumi(draft):
    bounds = [(0.0, 10.0), _GAMMA, (0.5, 1.5)][draft.rng.integers(3)]
    parameter = draft.parameter(hrp.Normal(1, draft.spread(0.015, 0.12)), 1.0, bounds)
    for name in ("signal", *_BACKGROUNDS[: draft.rng.integers(3)]):
        draft.add(name, Factor(parameter))


def _free_factor(draft):
    name = draft.one(signal=0.1)
    low = draft.spread(0.2, 0.8) if name == "signal" or draft.chance(0.4) else 0.0
    draft.add(name, Factor(draft.parameter(None, 1.0, (low, draft.spread(1.5, 10)), free=True)))


def _constrained(draft):
    """Combine's `param`, with one width or two."""
    above = draft.spread(0.04, 0.3)
    below = above * draft.spread(0.5, 1.2) if draft.chance(0.5) else None
    bounds = 1 - 4 * (below or above), 1 + 4 * above
    return draft.parameter(hrp.Normal(1, above, below), 1.0, bounds)


def _param(draft):
    draft.add(draft.one(), Factor(_constrained(draft)))


def _saturating(x):
    return 2 * (0.1 + x * x) / (1.2 + x * x)


def _transfer(x, y):
    return (1 + x * x) / (1 + y * y)


def _parabola(x, curvature):
    return 1 + curvature * x * x


def _formula(draft):
    parameters = (*(n.name for n in draft.nuisances if n.centre == 1), _constrained(draft))
    function = _transfer if len(parameters) == 2 else _saturating
    draft.add(draft.one(), Formula(f"f{len(draft.nuisances)}", parameters, function))


def _bin_prior(draft, family):
    role = "signal" if draft.chance(0.4) else "background"
    if role in draft.bin_priors:
        role = "background" if role == "signal" else "signal"
    widest = 0.5 if role == "signal" else 1.3 if family is hrp.Gamma else 0.8
    index = draft.bin_of("signal" if role == "signal" else "first")
    draft.bin_priors[role] = family, index, draft.spread(0.05, widest)


_BIN_PRIORS = {
    "gamma prior": partial(_bin_prior, family=hrp.Gamma),
    "log-normal prior": partial(_bin_prior, family=hrp.LogNormal),
    "truncated-normal prior": partial(_bin_prior, family=hrp.TruncatedNormal),
}
_MC_TERMS = {
    "staterror": _staterror,
    "shapesys": partial(_poisson_term, automatic=False),
    "autoMCStats, Poisson": partial(_poisson_term, automatic=True),
    "autoMCStats, one sample": _sample_shift,
    "autoMCStats, total": _total_shift,
}
KINDS = {
    "lnN": partial(_norm, symmetric=True),
    "asymmetric lnN": _norm,
    "lnU": partial(_norm, symmetric=True, flat=True),
    "gmN": _gmn,
    "gmM": _gmm,
    "normsys": partial(_norm, interpolation="pyhf"),
    "histosys": partial(_shape, morphing="additive", bounds=_PYHF),
    "shape": partial(_shape, morphing="normalised", bounds=_SHAPE),
    "shapeN": partial(_shape, morphing="logarithmic", bounds=_COMBINE),
    "lumi": _lumi,
    "free factor": _free_factor,
    "param": _param,
    "formula": _formula,
    **_MC_TERMS,
    **_BIN_PRIORS,
}


def _opposite(draft, *, symmetric):
    parameter, size = draft.parameter(bounds=_COMBINE), draft.spread(0.15, 0.5)
    for name, sign in zip(_BACKGROUNDS, (1, -1), strict=True):
        rise = size * draft.spread(0.8, 1.25)
        fall = rise * (1 if symmetric else draft.rng.uniform(0.2, 0.7))
        draft.add(name, Norm(parameter, *(math.exp(-fall), math.exp(rise))[::sign]))


def _same_side_norm(draft, interpolation):
    parameter = draft.parameter(bounds=_PYHF if interpolation == "pyhf" else _COMBINE)
    down, up = np.exp(draft.sign() * draft.spread(0.08, 0.3) * draft.spread(0.6, 1.6, 2))
    draft.add("first", Norm(parameter, down, up, interpolation))
    other = math.exp(draft.sign() * draft.spread(0.05, 0.4))
    name = "signal" if draft.chance(0.4) else "second"
    draft.add(name, Norm(parameter, 1 / other, other, interpolation))


def _same_side_shape(draft, morphing, bounds):
    parameter = draft.parameter(bounds=bounds)
    down, up = draft.spread(0.03, 0.2, draft.size) * draft.spread(0.6, 1.6, (2, draft.size))
    up[0] = draft.sign() * draft.spread(0.05, 0.2)
    down[0] = -up[0]
    draft.morph("first", parameter, 1 + down, 1 + up, morphing)


def _same_side_formula(draft):
    parameter, other = draft.parameter(bounds=_SHAPE), math.exp(draft.spread(0.05, 0.3))
    function = partial(_parabola, curvature=draft.spread(0.05, 0.3))
    draft.add("first", Formula(f"f{len(draft.nuisances)}", (parameter,), function))
    draft.add("signal", Norm(parameter, 1 / other, other))


def _signal_or_background(draft):
    parameter, factor = draft.parameter(bounds=_COMBINE), draft.spread(1.7, 3)
    for name in _BACKGROUNDS:
        draft.add(name, Norm(parameter, 1 / factor, factor))


FOLDS = {
    "opposite lnN": partial(_opposite, symmetric=True),
    "opposite asymmetric lnN": partial(_opposite, symmetric=False),
    "same-side lnN": partial(_same_side_norm, interpolation="combine"),
    "same-side normsys": partial(_same_side_norm, interpolation="pyhf"),
    "same-side histosys": partial(_same_side_shape, morphing="additive", bounds=_PYHF),
    "same-side shape": partial(_same_side_shape, morphing="normalised", bounds=_SHAPE),
    "same-side shapeN": partial(_same_side_shape, morphing="logarithmic", bounds=_COMBINE),
    "same-side formula": _same_side_formula,
    "signal or background": _signal_or_background,
}


def _ordinary(rng):
    size = rng.choice([1, 2, 3, 4], p=[0.3, 0.35, 0.2, 0.15])
    events = 10 ** rng.uniform(-0.7, 1.5 if rng.random() < 0.5 else 3.9)
    background, share = events * 10 ** rng.uniform(-1, 0, size), rng.uniform(0.15, 0.85, size)
    signal = np.sqrt(background + 1) * 10 ** rng.uniform(-0.7, 0.3, size)
    signal[1:] *= rng.random(size - 1) < 0.7
    return _Draft(
        rng, signal * 10 ** rng.uniform(-1, 1), background * share, background * (1 - share)
    )


def _with_control_regions(rng):
    """The backgrounds are mixed otherwise in the first bin, so that modes differ in σ."""
    size = rng.choice([2, 3, 4], p=[0.65, 0.25, 0.1])
    background = 10 ** np.append(rng.uniform(0.5, 2.3), rng.uniform(1.7, 3.8, size - 1))
    share = np.append(rng.choice([0.2, 0.8]), np.full(size - 1, 0.5)) + rng.uniform(
        -0.05, 0.05, size
    )
    signal = np.append(np.sqrt(background[0]), np.zeros(size - 1))
    return _Draft(rng, signal, background * share, background * (1 - share))


def _look_alike(rng):
    """A small background that is shaped nearly like the signal, and can take its place."""
    background = rng.uniform(2, 10, 2)
    signal = background * [2, 2 * rng.uniform(0.6, 0.85)]
    return _Draft(rng, signal, background / 2, background / 2)


def _negative_bin(draft):
    """A channel whose nominal signal or background is negative, as subtractions leave them."""
    signal = draft.samples["signal"].yields.max() * draft.spread(0.003, 0.1)
    background = draft.spread(0.03, 1)
    yields = (signal, -background) if draft.chance(0.6) else (-signal, background)
    samples = tuple(
        Sample(role, role, np.array([value]), np.zeros(1))
        for role, value in zip(("signal", "background"), yields, strict=True)
    )
    return Channel("negative", None, samples)


def _simulated_counts(draft, blind, *, folded, large):
    """Drawn from the model, with pulls that are sometimes 2 to 3σ, and sometimes a deficit."""
    rng, plain = draft.rng, PlainModel(blind)
    scores = rng.normal(size=plain.dimensions)
    pulled = draft.sign(scores.size) * rng.uniform(2, 3, scores.size)
    scores = np.where(rng.random(scores.size) < 0.25, pulled, scores)
    if folded:  # away from the turning point, where the two solutions meet
        scores[0] = math.copysign(max(abs(scores[0]), rng.uniform(0.7, 2)), scores[0])
    means = plain.means(scores[:, None])
    signal, background = np.abs(means.signal) + 1e-9, np.maximum(means.background, 0)
    significance = 0 if draft.chance(0.3) else draft.spread(0.5, 100 if draft.chance(0.3) else 6)
    value = significance / np.sqrt((signal**2 / (background + 1)).sum())
    value = draft.spread(5, 40) if large else min(value, _MOST_EVENTS / signal.max())
    mean = np.maximum(means.at(value)[:, 0], 0)
    if draft.chance(0.15):
        mean[0] = max(mean[0] - rng.uniform(1, 2.5) * math.sqrt(mean[0]), 0)
    return rng.poisson(mean).astype(float)


def _kinds(seed, rng):
    """The first kind goes by turns, so that a few dozen seeds have them all."""
    first = list(FOLDS)[seed // 3 % len(FOLDS)] if seed % 3 == 0 else None
    first = first or list(KINDS)[(seed - seed // 3 - 1) % len(KINDS)]
    if rng.random() < 0.4:
        return (first,)
    choices = list(FOLDS)[:-1] if first in FOLDS and rng.random() < 0.4 else list(KINDS)
    # Per-bin priors stand in place of an imported model's terms, and a bin has one total.
    barred = _MC_TERMS if first in _BIN_PRIORS else _BIN_PRIORS if first in _MC_TERMS else ()
    choices = [k for k in choices if k not in barred and not k == first == "autoMCStats, total"]
    return first, str(rng.choice(choices))


def generate(seed):
    rng = np.random.default_rng(seed)
    kinds = _kinds(seed, rng)
    folded, large = kinds[0] in FOLDS, kinds[0] == "signal or background"
    draft = (_look_alike if large else _with_control_regions if folded else _ordinary)(rng)
    for kind in kinds:
        (KINDS | FOLDS)[kind](draft)
    channels = [draft.channel()]
    if draft.size < 4 and not draft.bin_priors and draft.chance(0.08):
        channels, kinds = [*channels, _negative_bin(draft)], (*kinds, "negative bin")
    blind = hrp.Model(tuple(channels), tuple(draft.nuisances))
    counts = np.split(_simulated_counts(draft, blind, folded=folded, large=large), [draft.size])
    channels = [replace(c, observed=n) for c, n in zip(channels, counts, strict=False)]
    return Generated(build_model(channels, draft.nuisances, notes=Notes()), kinds)
