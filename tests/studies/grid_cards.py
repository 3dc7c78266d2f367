"""Cards of two bins, two signals and one nuisance parameter k, and their posteriors on a grid."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import heprefprior as hrp

K = np.linspace(-5, 5, 41)


@dataclass(frozen=True)
class Card:
    counts: tuple
    rates: tuple
    """For each of the two signals and the background, the rate in each bin."""
    kappas: tuple
    """For each of them, the factors at k = −1 and k = 1."""
    scaling: tuple
    signed: tuple = ()

    def model(self, folder, **options):
        columns = [
            (f"b{i}", name, number, rate, "{}/{}".format(*kappa))
            for number, name, rates, kappa in zip(
                (-1, 0, 1), ("s0", "s1", "bkg"), self.rates, self.kappas, strict=True
            )
            for i, rate in enumerate(rates)
            if rate
        ]
        heads = ("bin", "process", "process", "rate", "k lnN")
        lines = ["bin b0 b1", "observation {} {}".format(*self.counts)]
        lines += [" ".join(map(str, row)) for row in zip(heads, *columns, strict=True)]
        (folder / "card.txt").write_text("\n".join(lines) + "\n")
        scaling = {f"s{i}": self.scaling[i] for i in (0, 1) if any(self.rates[i])}
        signed = list(self.signed) or None
        return hrp.load(folder / "card.txt", scaling=scaling, signed=signed, **options)

    def yields(self, k):
        """(3, bins, points), by Combine's rule for an asymmetric lnN."""
        t = np.clip(2 * k, -1, 1)
        down, up = np.log(self.kappas).T[..., None]
        logs = k * ((up - down) + (up + down) * t * (15 - 10 * t**2 + 3 * t**4) / 8) / 2
        return np.array(self.rates)[..., None] * np.exp(logs)[:, None]

    def posterior(self, method, first=None):
        """For two cross sections: points (r_s, r_t, k), their means, and their probabilities."""
        axis = np.arange(0.02, 3.8, 0.04) ** 2
        points = np.array(np.meshgrid(axis, axis, K)).reshape(3, -1)
        s, t, b = self.yields(points[2])
        means = points[0] * s + points[1] * t + b
        prior = np.sqrt(points[0] * points[1]) * np.exp(-(points[2] ** 2) / 2)
        if first == "r_t":  # which has no bin to itself on either card
            prior *= t.sum(axis=0) * np.sqrt((s**2 / means).sum(axis=0))
        elif method == "method1":
            prior *= np.abs(s[0] * t[1] - s[1] * t[0]) / np.sqrt(means.prod(axis=0))
        weights = prior * np.exp(np.dot(self.counts, np.log(means)) - means.sum(axis=0))
        return points, means, weights / weights.sum()

    def coupling(self, method, counts):
        """For a coupling: points (c, k), their means, and probabilities, (data sets, points)."""
        c, k = np.array(np.meshgrid(self.axis, K, indexing="ij")).reshape(2, -1)
        linear, square, b = self.yields(k)
        means = b + c * linear + c**2 * square
        logs = np.atleast_2d(counts) @ np.log(means) - means.sum(axis=0) - k**2 / 2
        if method == "method1":
            logs += np.log(((linear + 2 * c * square) ** 2 / means).sum(axis=0)) / 2
        return np.array([c, k]), means, special.softmax(logs, axis=1)

    @property
    def axis(self):
        return np.arange(-6.99 if self.signed else 0.01, 7, 0.02)

    def quantiles(self, method, counts, levels):
        """Of the coupling, (data sets, levels)."""
        weights = self.coupling(method, counts)[2]
        below = weights.reshape(len(weights), -1, K.size).sum(axis=2).cumsum(axis=1)
        return np.array([np.interp(levels, own, self.axis + 0.01) for own in below])

    def bands(self, method, value, levels):
        """Those quantiles at −2σ to +2σ, by a sum over all counts, (levels, 5)."""
        counts = np.array(np.meshgrid(np.arange(36), np.arange(20))).reshape(2, -1).T
        means = np.tensordot([value, value**2, 1], self.yields(K), 1)
        logs = counts @ np.log(means) - means.sum(axis=0) - K**2 / 2
        chances = np.exp(logs - special.gammaln(counts + 1).sum(axis=1, keepdims=True)).sum(axis=1)
        likely = chances > 1e-5 * chances.sum()
        found, weights = self.quantiles(method, counts[likely], levels), chances[likely]
        at = special.ndtr(np.arange(-2, 3))
        return np.quantile(found, at, axis=0, weights=weights, method="inverted_cdf").T


_SINGLE_TOP = ((0.9, 1.111), (0.85, 1.15), (0.8, 1.25)), ("r_s", "r_t")
MIXED = Card((9, 6), ((0.6, 2.0), (3.0, 0.7), (4.0, 1.5)), *_SINGLE_TOP)
OWN_BIN = Card((7, 2), ((1.0, 1.5), (2.5, 0), (3.0, 0.6)), *_SINGLE_TOP)
COUPLING = Card(
    (14, 7),
    ((-3.0, -0.6), (1.5, 1.2), (10.0, 2.0)),
    ((0.9, 1.1), (0.9, 1.1), (0.85, 1.15)),
    ("c", "c*c"),
    ("c",),
)
