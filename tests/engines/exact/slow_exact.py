"""The gamma model by the most obvious means, for whole counts. It shares no code with the package.

A prior is (mean, shape), and an infinite shape is an exact value.
"""

import numpy as np
from scipy import optimize, special, stats

import heprefprior as hrp


def model(counts, signal, background):
    """From lists of priors, one per bin."""

    def priors(given):
        return [hrp.Gamma(k, k / mean) if mean and k < np.inf else mean for mean, k in given]

    return hrp.counting(observed=counts, signal=priors(signal), background=priors(background))


def log_pmf(counts, mean, shape):
    if mean == 0 or shape == np.inf:
        return stats.poisson.logpmf(counts, mean)
    return (
        special.gammaln(counts + shape)
        - special.gammaln(shape)
        - special.gammaln(counts + 1)
        - shape * np.log1p(mean / shape)
        - counts * np.log1p(shape / mean)
    )


def log_marginal(count, value, signal, background):
    """ln p(n|σ), as a sum over the number of signal events."""
    k = np.arange(count + 1)
    terms = log_pmf(k, value * signal[0], signal[1]) + log_pmf(count - k, *background)
    return np.logaddexp.reduce(terms)


def marginals(value, signal, background, size):
    """p(n|σ) and ∂p/∂ ln σ for n below `size`, by convolution."""
    k, mean = np.arange(size), value * signal[0]
    own, other = np.exp(log_pmf(k, mean, signal[1])), np.exp(log_pmf(k, *background))
    slope = own * (k - mean) / (1 + mean / signal[1])
    return np.convolve(own, other)[:size], np.convolve(slope, other)[:size]


def information(value, signal, background):
    """The Fisher information on σ in one bin."""
    mean = value * signal[0] + background[0]
    scale = max(value * signal[0] / signal[1], background[0] / background[1])
    size = int(mean + 10 * np.sqrt(mean * (1 + scale)) + 40 * (1 + scale))
    p, slope = marginals(value, signal, background, size)
    return (slope[p > 1e-290] ** 2 / p[p > 1e-290]).sum() / value**2


def method1_factor(counts, value, signal, background):
    """E[√Σ ε²/(εσ + μ) | σ, n], by plain fine grids in logit u and ln t. No prior is exact."""
    z, log_t = np.arange(-60, 60, 0.125), np.arange(-50, 50, 0.5)
    log_u, log_rest = -np.logaddexp(0, -z), -np.logaddexp(0, z)
    bins = []
    for n, (efficiency, alpha), (mean, beta) in zip(counts, signal, background, strict=True):
        a, b = alpha / efficiency, beta / mean
        q = value / (a + value) * np.exp(log_u) + np.exp(log_rest) / (b + 1)
        weights = special.softmax(alpha * log_u + beta * log_rest + n * np.log(q))
        bins.append((weights, (np.exp(log_u) / (a + value)) ** 2 / q, n + alpha + beta))
    unit = sum((weights @ np.sqrt(c * total)) ** 2 for weights, c, total in bins)
    t = np.exp(log_t)[:, None] / unit
    losses = [np.expm1(-total * np.log1p(t * c)) @ weights for weights, c, total in bins]
    log_transform = np.log1p(np.maximum(losses, -1 + 1e-16)).sum(axis=0)
    return np.sqrt(unit / np.pi) / 2 * 0.5 * (-np.expm1(log_transform) @ np.exp(-log_t / 2))


def log_posterior(method, counts, signal, background):
    """As a function of σ, up to a constant."""
    bins = list(zip(counts, signal, background, strict=True))

    def function(value):
        result = sum(log_marginal(n, value, *priors) for n, *priors in bins)
        if method == "method1":
            return result + np.log(method1_factor(counts, value, signal, background))
        if method == "method2":
            return result + np.log(sum(information(value, *priors) for _, *priors in bins)) / 2
        return result

    return function


def quantiles(log_density, levels, highest, degree=100):
    """Of a density that is negligible above `highest`, from one polynomial in σ^(1/4)."""
    top = highest**0.25
    offset = max(log_density(x) for x in highest * np.geomspace(1e-3, 1, 12))

    def density(roots):
        return np.array([r**3 * np.exp(log_density(r**4) - offset) for r in roots])

    cdf = np.polynomial.Chebyshev.interpolate(density, degree, domain=(0, top)).integ(lbnd=0)
    return np.array(
        [optimize.brentq(cdf - q * cdf(top), 0, top, xtol=1e-14 * top) ** 4 for q in levels]
    )
