"""A slow, obvious evaluation of a Model, and a model that uses every kind of modifier."""

import math

import numpy as np

from heprefprior._notes import Notes
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.modifiers import (
    BinFactor,
    BinShift,
    Factor,
    Formula,
    Morph,
    Norm,
    Nuisance,
)
from heprefprior.model.priors import Gamma, LogNormal, Normal


def step(x):
    return (15 * x - 10 * x**3 + 3 * x**5) / 8 if abs(x) < 1 else math.copysign(1, x)


def norm_factor(norm, t):
    up, down = math.log(norm.up), math.log(norm.down)
    if norm.interpolation == "combine":
        return math.exp(t * (up - down + (up + down) * step(2 * t)) / 2)
    if abs(t) >= 1:
        return norm.up**t if t > 0 else norm.down**-t
    from scipy.interpolate import KroghInterpolator

    at_minus = [norm.down, -norm.down * down, norm.down * down**2]
    at_plus = [norm.up, norm.up * up, norm.up * up**2]
    return float(KroghInterpolator([-1, -1, -1, 0, 1, 1, 1], [*at_minus, 1, *at_plus])(t))


def sample_yields(sample, point):
    """The sample's overall factor, and its yields without that."""
    on_logarithms = sample.morphing == "logarithmic"
    scale = np.log if on_logarithms else np.asarray
    yields, factor = scale(sample.yields).copy(), 1.0
    morphs = [m for m in sample.modifiers if isinstance(m, Morph)]
    for m in morphs:
        x = m.scale * point[m.nuisance]
        up, down = (scale(side) - scale(sample.yields) for side in (m.up, m.down))
        yields += x / 2 * (up - down + (up + down) * step(x / m.smooth))
    if on_logarithms:
        yields = np.exp(yields)
    elif morphs and sample.morphing != "additive":
        yields = np.maximum(yields, 1e-9 * sample.yields.sum())
    if sample.morphing in ("normalised", "logarithmic"):
        yields *= sample.yields.sum() / yields.sum()
    for m in sample.modifiers:
        if isinstance(m, Norm):
            factor *= norm_factor(m, point[m.nuisance])
        elif isinstance(m, Factor):
            factor *= point[m.nuisance]
        elif isinstance(m, Formula):
            factor *= m.function(*(point[name] for name in m.nuisances))
        elif isinstance(m, BinFactor):
            yields *= [point.get(name, 1.0) for name in m.nuisances]
    for m in sample.modifiers:
        if isinstance(m, BinShift):
            yields += np.sqrt(sample.variances) * [point.get(name, 0.0) for name in m.nuisances]
    return factor, yields


def expected(model, value, point):
    """For models without per-bin priors."""
    means = []
    for channel in model.channels:
        total, variance = np.zeros(channel.size), np.zeros(channel.size)
        for sample in channel.samples:
            factor, yields = sample_yields(sample, point)
            factor *= value if sample.role == "signal" else 1
            total += factor * yields
            variance += factor**2 * sample.variances
        if channel.total_shift:
            total += np.sqrt(variance) * [point.get(name, 0.0) for name in channel.total_shift]
        means.append(total if channel.floor is None else np.maximum(total, channel.floor))
    return np.concatenate(means)


def ratio(a, b):
    return a * a / b


def everything(match=None):
    def sample(name, role, yields, morphing, *modifiers):
        yields = np.array(yields, dtype=float)
        tilt = np.linspace(-1, 1, yields.size)
        morphs = (
            Morph("tilt", yields * (1 - 0.5 * tilt), yields * (1 + 0.7 * tilt)),
            Morph("bulge", yields * (1 + 0.1 * tilt**2), yields * 0.9, scale=0.5, smooth=0.5),
        )
        return Sample(name, role, yields, 0.05 * yields, morphs + modifiers, morphing)

    first = Channel(
        "first",
        np.array([12.0, 9, 6]),
        (
            sample("s", "signal", [1, 2, 3], "normalised", Norm("lumi", 0.9, 1.2)),
            sample(
                "a",
                "background",
                [9, 4, 1],
                "clipped",
                Norm("lumi", 0.99, 1.02, "pyhf"),
                Norm("rate", 0.4, 1.9, "pyhf"),
                BinFactor(("gamma0", None, "gamma2")),
                BinShift((None, "shift", None)),
            ),
            sample("b", "background", [3, 3, 2], "logarithmic", Factor("free"), Factor("held")),
        ),
        total_shift=("total", None, None),
        floor=1e-9,
    )
    second = Channel(
        "second",
        np.array([30.0, 20]),
        (
            sample("s", "signal", [0.5, 0.2], "additive", Factor("trigger")),
            sample(
                "c", "background", [25, 22], "additive", Formula("f", ("free", "trigger"), ratio)
            ),
            sample("e", "background", [0.3, 0.6], "logarithmic"),
            Sample("d", "background", np.array([4.0, 5]), np.zeros(2), (Norm("idle", 1, 1),)),
        ),
    )
    nuisances = [
        *(Nuisance(name, bounds=(-5, 5)) for name in ("tilt", "bulge", "lumi", "shift", "total")),
        Nuisance("rate", Normal(0.1, 1.0, 0.5)),
        Nuisance("idle"),
        Nuisance("gamma0", Gamma(30, 29), 1.0, (0, math.inf)),
        Nuisance("gamma2", Normal(1, 0.1), 1.0, (1e-10, 10)),
        Nuisance("free", None, 1.0, (0.2, 3), free=True),
        Nuisance("held", None, 1.5, (0, 3), fixed=True),
        Nuisance("trigger", LogNormal(1, 0.1), 1.0, (0, math.inf)),
    ]
    return build_model([first, second], nuisances, notes=Notes(), match=match)
