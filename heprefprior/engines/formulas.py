"""The paper's equations as plain functions, cited by their numbers there.

The paper is Demortier, Jain and Prosper, Phys. Rev. D 82, 034002 (2010). A bin has the count n with
the mean ν = εσ + μ. The efficiency ε has the prior Gamma(shape x + ½, rate a), and the background μ
has Gamma(shape y + ½, rate b): Eq. (17) for one bin, and Eq. (34) for several.

The first functions serve the engines. Those for a single count are written to be read beside the
paper, not to be fast, and the tests compare the exact route with them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from heprefprior._types import Array

LEAST_MEAN = 1e-200
"""Stands for a mean of zero under a logarithm or a fraction bar."""

_TAIL_ACCURACY = 1e-10  # well below the errors that the exact route reports


def log_likelihood(counts: Array, mean: Array) -> Array:
    """Eqs. (16) and (32): ln Π ν^n·e^(−ν)/n!, less a constant, as Σ n·ln(ν/n) − (ν − n).

    That is relative to a perfect fit, which keeps the digits of large counts. A negative mean has
    zero likelihood. The arrays are (..., bins, draws), and the result is (..., draws).
    """
    terms = np.maximum(mean, LEAST_MEAN)
    terms *= 1 / np.maximum(counts, 1)
    np.log(terms, out=terms)
    terms *= counts
    terms -= mean
    total = terms.sum(axis=-2) + counts.sum(axis=-2)
    return np.where(mean.min(axis=-2) >= 0, total, -np.inf)


def conditional_information(slope: Array, mean: Array) -> Array:
    """X = Σ (∂ν/∂σ)²/ν: the Fisher information on σ at given nuisance parameters.

    It is what stands under the root of Eq. (33). The arrays are (..., bins, draws).
    """
    return np.asarray((slope * slope / np.maximum(mean, LEAST_MEAN)).sum(axis=-2))


def conditional_prior(slope: Array, mean: Array) -> Array:
    """Method 1's prior, Eqs. (25) and (33): π(σ|ε, μ) ∝ √(Σ ε²/(εσ + μ)), with ε = ∂ν/∂σ."""
    return jeffreys_prior(conditional_information(slope, mean))


def jeffreys_prior(information: Array) -> Array:
    """Eq. (15): π(σ) = √I, with I = E[−∂² ln p/∂σ²]. An estimate of I below zero counts as zero."""
    return np.asarray(np.sqrt(np.maximum(information, 0)))


class SingleCount(NamedTuple):
    """The constants of Eq. (17), the priors of one bin's efficiency and background."""

    x: float
    a: float
    y: float
    b: float

    @classmethod
    def from_estimates(
        cls, efficiency: tuple[float, float], background: tuple[float, float]
    ) -> "SingleCount":
        """Eq. (18): a prior has the mean (x + ½)/a and the relative error 1/√(x + ½)."""
        alpha, beta = efficiency[1] ** -2, background[1] ** -2
        return cls(alpha - 0.5, alpha / efficiency[0], beta - 0.5, beta / background[0])


def method1_tail_probability(value: float, count: float, priors: SingleCount) -> float:
    """Eq. (26): the probability above σ = `value` in Method 1's posterior for the count n.

        ∫ Beta(u; n + y + 1, x + ½)·B_z(y + ½, n + ½)/B_{b/(b+1)}(y + ½, n + ½) du

    runs from σ/(a + σ) to 1. B_z is the incomplete beta function of Eq. (27), and
    z = b/(b + 1)·(1 − (1 − u)/u·σ/a).
    """
    from scipy import integrate  # it would slow every start-up

    x, a, y, b = priors
    whole = special.betainc(y + 0.5, count + 0.5, b / (b + 1))

    def integrand(probability: float) -> float:
        """In the beta distribution's own tail probability, which absorbs its singular end."""
        rest = special.betaincinv(x + 0.5, count + y + 1, probability)  # 1 − u
        z = b / (b + 1) * max(1 - rest / (1 - rest) * value / a, 0)
        return float(special.betainc(y + 0.5, count + 0.5, z) / whole)

    reach = special.betainc(x + 0.5, count + y + 1, a / (a + value))
    return float(integrate.quad(integrand, 0, reach, epsabs=_TAIL_ACCURACY, epsrel=0, limit=200)[0])


def count_sum(order: int, value: float, count: int, priors: SingleCount) -> float:
    """Eq. (29), for m = `order`:

    Sₙᵐ(σ) = Σₖ kᵐ·C(k + x − ½, k)·C(n − k + y − ½, n − k)·(b + 1)^(k − n)·(σ/(a + σ))ᵏ.
    """
    x, a, y, b = priors
    k = np.arange(count + 1.0)
    signal = special.binom(k + x - 0.5, k) * (value / (a + value)) ** k
    background = special.binom(count - k + y - 0.5, count - k) * (b + 1) ** (k - count)
    return float(k**order @ (signal * background))


def marginal_likelihood(value: float, count: int, priors: SingleCount) -> float:
    """Eq. (28): p(n|σ) = (a/(a + σ))^(x + ½)·(b/(b + 1))^(y + ½)·Sₙ⁰(σ)."""
    x, a, y, b = priors
    no_events = (a / (a + value)) ** (x + 0.5) * (b / (b + 1)) ** (y + 0.5)
    return float(no_events * count_sum(0, value, count, priors))


def method2_prior(value: float, priors: SingleCount, terms: int) -> float:
    """Eq. (30): π(σ) ∝ √(Σₙ ((x + ½)·Sₙ⁰ − a/σ·Sₙ¹)²/((a + σ)^(x + 5/2)·Sₙ⁰)), for n < `terms`."""
    x, a = priors.x, priors.a
    sums = [[count_sum(order, value, count, priors) for count in range(terms)] for order in (0, 1)]
    plain, weighted = np.array(sums)
    total = (((x + 0.5) * plain - a / value * weighted) ** 2 / plain).sum()
    return float(np.sqrt(total / (a + value) ** (x + 2.5)))


def method2_posterior(value: float, count: int, priors: SingleCount, terms: int) -> float:
    """Eq. (31): π(σ|n) ∝ p(n|σ)·π(σ)."""
    return marginal_likelihood(value, count, priors) * method2_prior(value, priors, terms)
