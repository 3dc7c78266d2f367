"""Small models with correlated nuisance parameters, and their posteriors by brute force."""

import numpy as np
from scipy import integrate, stats

from heprefprior._notes import Notes
from heprefprior.engines.api import solve
from heprefprior.engines.options import Options
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample

METHODS = ("method1", "method2", "flat")
LEVELS = np.array([0.16, 0.5, 0.84, 0.95])


def sample(role, yields, *modifiers, name=None):
    yields = np.array(yields, dtype=float)
    return Sample(name or role, role, yields, np.zeros_like(yields), modifiers)


def channel(observed, *samples, name="only"):
    return Channel(name, np.array(observed, dtype=float), samples)


def model(channels, *nuisances):
    return build_model(channels, nuisances, notes=Notes())


def posteriors(subject, methods=METHODS, **options):
    """Several methods from one run."""
    return solve(subject, methods, Options(**options))


def pulls(posterior, expected, levels=LEVELS):
    """How many reported errors each quantile is off."""
    assert posterior.diagnostics.converged, posterior.warnings
    return np.abs(posterior.ppf(levels) - expected) / posterior.ppf_error(levels)


def quantiles(values, density, levels=LEVELS):
    cdf = integrate.cumulative_trapezoid(density, values, initial=0)
    return np.interp(levels, cdf / cdf[-1], values)


def by_quadrature(counts, values, signal, background, weights, method):
    """Quantiles over the grid `values`, for yields (bins, nodes) at nodes with prior `weights`."""
    mean = values[:, None, None] * signal + background
    density = stats.poisson.pmf(np.reshape(counts, (-1, 1)), mean).prod(axis=1)
    if method == "method1":
        density = density * np.sqrt((signal**2 / mean).sum(axis=1))
    density = density @ weights
    if method == "method2":
        density = density * np.sqrt(information(values, signal, background, weights))
    return quantiles(values, density)


def information(values, signal, background, weights, most=150):
    """I(σ) of the marginalised model of one bin, by a sum over counts."""
    (signal,), (background,) = signal, background
    counts, found = np.arange(most)[:, None], []
    for value in values:
        mean = value * signal + background
        terms = stats.poisson.pmf(counts, mean) * weights
        slopes = (terms * (counts / mean - 1) * signal).sum(axis=1)
        found.append((slopes**2 / np.maximum(terms.sum(axis=1), 1e-300)).sum())
    return np.array(found)
