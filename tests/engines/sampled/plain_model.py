"""A model's means and priors, written out again without the package's evaluators.

The formulas are those of `tests/model/slow_model.py`, for many points at once. A point is given by
normal scores: z stands for the value at which the prior, cut to its bounds, has the cdf Φ(z).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import KroghInterpolator

from heprefprior.model.modifiers import BinFactor, BinShift, Factor, Formula, Morph, Norm
from heprefprior.model.priors import Gamma, LogNormal, Normal


def _normal(loc, below, above):
    """The cdf, the survival function and their inverses, for a width on each side."""

    def tail(x, near, far):
        inner = near + far * (2 * special.ndtr(x / far) - 1)
        return np.where(x < 0, 2 * near * special.ndtr(x / near), inner) / (near + far)

    def inverse(p, near, far):
        p = p * (near + far)
        inner = far * special.ndtri(((p - near) / far + 1) / 2)
        return np.where(p < near, near * special.ndtri(p / (2 * near)), inner)

    return (
        lambda x: tail(x - loc, below, above),
        lambda x: tail(loc - x, above, below),
        lambda p: loc + inverse(p, below, above),
        lambda p: loc - inverse(p, above, below),
    )


def _gamma(shape, rate):
    return (
        lambda x: special.gammainc(shape, rate * x),
        lambda x: special.gammaincc(shape, rate * x),
        lambda p: special.gammaincinv(shape, p) / rate,
        lambda p: special.gammainccinv(shape, p) / rate,
    )


def at_score(prior, bounds, z, entry=0):
    """The values at the normal scores `z`. `entry` picks one bin of a per-bin prior."""
    low, high = bounds

    def field(name):
        return np.ravel(getattr(prior, name))[entry]

    if prior is None:
        return low + (high - low) * special.ndtr(z)
    if isinstance(prior, LogNormal):
        with np.errstate(divide="ignore"):
            logarithms = np.log([max(low, 0), high])
        return np.exp(at_score(Normal(np.log(field("median")), field("log_std")), logarithms, z))
    if isinstance(prior, Normal):
        functions = _normal(prior.loc, prior.scale_below or prior.scale, prior.scale)
    elif isinstance(prior, Gamma):
        low, functions = max(low, 0), _gamma(field("shape"), field("rate"))
    else:
        low, functions = max(low, 0), _normal(field("loc"), field("scale"), field("scale"))
    cdf, sf, ppf, isf = functions
    z, places = np.unique(z, return_inverse=True)  # a lattice repeats its values
    share = (1 - cdf(low) - sf(high)) * special.ndtr(-np.abs(z))
    values = np.where(z < 0, ppf(cdf(low) + share), isf(sf(high) + share))
    return np.clip(values, low, high)[places]


def _step(x):
    x = np.clip(x, -1, 1)
    return x * (15 + x * x * (3 * x * x - 10)) / 8


def _norm_factor(norm, t):
    up, down = np.log(norm.up), np.log(norm.down)
    if norm.interpolation == "combine":
        return np.exp(t * (up - down + (up + down) * _step(2 * t)) / 2)
    at_minus = [norm.down, -norm.down * down, norm.down * down**2]
    at_plus = [norm.up, norm.up * up, norm.up * up**2]
    inner = KroghInterpolator([-1, -1, -1, 0, 1, 1, 1], [*at_minus, 1, *at_plus])
    return np.where(np.abs(t) < 1, inner(t), np.exp(np.where(t > 0, up, -down) * t))


def _per_bin(names, point, default, size):
    return np.array([point[name] if name else np.full(size, default) for name in names])


def _sample_yields(sample, point, size):
    """The sample's overall factor, (points,), and its yields without that, (bins, points)."""
    on_logarithms = sample.morphing == "logarithmic"
    scale = np.log if on_logarithms else np.asarray
    nominal = scale(sample.yields)[:, None]
    yields, factor = np.repeat(nominal, size, axis=1), np.ones(size)
    morphs = [m for m in sample.modifiers if isinstance(m, Morph)]
    for m in morphs:
        x = m.scale * point[m.nuisance]
        up, down = (scale(side)[:, None] - nominal for side in (m.up, m.down))
        yields += x / 2 * (up - down + (up + down) * _step(x / m.smooth))
    if on_logarithms:
        yields = np.exp(yields)
    elif morphs and sample.morphing != "additive":
        yields = np.maximum(yields, 1e-9 * sample.yields.sum())
    if sample.morphing in ("normalised", "logarithmic"):
        yields *= sample.yields.sum() / yields.sum(axis=0)
    for m in sample.modifiers:
        if isinstance(m, Norm):
            factor *= _norm_factor(m, point[m.nuisance])
        elif isinstance(m, Factor):
            factor *= point[m.nuisance]
        elif isinstance(m, Formula):
            factor *= m.function(*(point[name] for name in m.nuisances))
        elif isinstance(m, BinFactor):
            yields *= _per_bin(m.nuisances, point, 1.0, size)
    for m in sample.modifiers:
        if isinstance(m, BinShift):
            yields += np.sqrt(sample.variances)[:, None] * _per_bin(m.nuisances, point, 0.0, size)
    return factor, yields


def _sums(channel, role, point, size):
    """The yields and the variances of one role, (bins, points) each."""
    total, variance = np.zeros((2, channel.size, size))
    for sample in channel.samples:
        if sample.role == role:
            factor, yields = _sample_yields(sample, point, size)
            total += factor * yields
            variance += factor**2 * sample.variances[:, None]
    return total, variance


@dataclass(frozen=True)
class Means:
    """ν = σ·signal + background + shift·√(σ²·signal_variance + background_variance).

    Each array is (bins, points), and σ is (points,) or (values, 1, points). No floor is applied.
    """

    signal: np.ndarray
    signal_variance: np.ndarray
    background: np.ndarray
    background_variance: np.ndarray
    shift: np.ndarray

    def take(self, points):
        return Means(*(array[:, points] for array in vars(self).values()))

    def _error(self, value):
        return np.sqrt(value**2 * self.signal_variance + self.background_variance + 1e-300)

    def at(self, value):
        mean = value * self.signal + self.background
        return mean + self.shift * self._error(value) if self.shift.any() else mean

    def slope(self, value):
        if not self.shift.any():
            return self.signal
        return self.signal + self.shift * value * self.signal_variance / self._error(value)

    def final_slope(self):
        """The slope at large σ."""
        return self.signal + self.shift * np.sqrt(self.signal_variance)

    def turns(self):
        """The values of σ at which the slope changes sign, (roots, points); else NaN."""
        excess = self.signal_variance * (self.shift**2 * self.signal_variance - self.signal**2)
        roots = np.sqrt(self.signal**2 * self.background_variance / excess)
        return np.where(self.shift * self.signal < 0, roots, np.nan)[self.shift.any(axis=1)]

    def crossings(self, level):
        """The values of σ at which ν is `level`, (roots, points); NaN where there is none."""
        gap = level - self.background
        if not self.shift.any():
            return gap / self.signal
        on_signal, on_background = (
            self.shift**2 * v for v in (self.signal_variance, self.background_variance)
        )
        a, b, c = self.signal**2 - on_signal, gap * self.signal, gap**2 - on_background
        root = np.sqrt(on_signal * gap**2 + a * on_background)
        stable = b + np.copysign(root, b)
        roots = np.array([stable / a, c / stable])
        # Squaring adds the roots of the opposite shift.
        return np.vstack(np.where((gap - roots * self.signal) * self.shift >= 0, roots, np.nan))


class PlainModel:
    """`floor` is each bin's least mean, (bins, 1); −∞ where a negative mean has no likelihood."""

    def __init__(self, model):
        self._channels = model.channels
        self._centres = {n.name: n.centre for n in model.nuisances}
        self._varying = {n.name: (n.prior, n.bounds, 0) for n in model.nuisances if not n.fixed}
        centre = {name: np.array([value]) for name, value in self._centres.items()}
        self._nominal, floors = {}, []
        for channel in model.channels:
            negative = np.zeros(channel.size, dtype=bool)
            for role in ("signal", "background"):
                nominal = self._nominal[channel.name, role] = _sums(channel, role, centre, 1)[0]
                negative |= nominal[:, 0] < 0
                if priors := channel.bin_prior(role):
                    for entry, index in enumerate(np.flatnonzero(priors.uncertain)):
                        self._varying[channel.name, role, index] = priors.prior, (0, np.inf), entry
            floors.append(np.where(negative & (not channel.floor), 0, channel.floor or -np.inf))
        self.floor = np.concatenate(floors)[:, None]
        self.dimensions = len(self._varying)

    def means(self, scores):
        """At the normal scores of the varying parameters, (dimensions, points)."""
        size = scores.shape[1]
        point = {name: np.full(size, value) for name, value in self._centres.items()}
        for (name, (prior, bounds, entry)), z in zip(self._varying.items(), scores, strict=True):
            point[name] = at_score(prior, bounds, z, entry)
        rows = []
        for channel in self._channels:
            shift = _per_bin(channel.total_shift or [None] * channel.size, point, 0.0, size)
            signal, background = (
                self._role(channel, role, point, size) for role in ("signal", "background")
            )
            rows.append([*signal, *background, shift])
        return Means(*np.concatenate(rows, axis=1))

    def _role(self, channel, role, point, size):
        total, variance = _sums(channel, role, point, size)
        if priors := channel.bin_prior(role):
            nominal = self._nominal[channel.name, role]
            total = np.divide(total, nominal, out=np.ones_like(total), where=nominal != 0)
            for index, mean in enumerate(priors.mean):
                total[index] *= point.get((channel.name, role, index), mean)
        return total, variance
