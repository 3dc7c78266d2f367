"""From a histogram to a density, on histograms of known distributions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from heprefprior._threads import one_blas_thread
from heprefprior.engines.sampled.chain.smoothing import smooth_density

LEVELS = np.array([0.01, 0.05, 0.16, 0.3, 0.5, 0.7, 0.84, 0.95, 0.99])
GRID = np.geomspace(1e-9, 1e12, 400_001)


def mixture(*parts):
    return lambda x: sum(weight * part.cdf(x) for weight, part in parts)


def with_a_zero(x):
    """The cdf of |x − 2|·exp(−(x − 2)²/2) above zero."""
    left, rise = 1 - np.exp(-2), 1 - np.exp(-((x - 2) ** 2) / 2)
    return (left + np.sign(x - 2) * rise) / (left + 1)


# The cdf, its power at zero and the index of its tail.
CASES = {
    "one bump": (stats.gamma(4).cdf, 4, np.inf),
    "a heavy tail": (stats.betaprime(1, 0.5).cdf, 1, 0.5),
    "a zero": (with_a_zero, 1, np.inf),
    "three modes": (
        mixture((0.2, stats.norm(1, 0.05)), (0.4, stats.norm(3, 0.1)), (0.4, stats.norm(9, 0.3))),
        1,
        np.inf,
    ),
    "a mode on a heavy tail": (
        mixture((0.6, stats.betaprime(0.5, 1)), (0.4, stats.norm(5, 0.3))),
        0.5,
        1,
    ),
    "modes within a cell": (
        mixture((0.4, stats.norm(1, 0.002)), (0.6, stats.norm(5, 0.002))),
        1,
        np.inf,
    ),
}


@one_blas_thread()
def smoothed(case, draws, rng, following=0):
    """The density from a histogram of independent draws, and the true quantiles.

    Of the cells, this many are `following` the probability, which makes their widths uneven.
    """
    cdf, power, index = CASES[case]
    on_grid = cdf(GRID)
    low, median, high = np.log(np.interp([0.05, 0.5, 0.95], on_grid, GRID))
    width = max((high - median) / 2.2, (median - low) / 6)
    edges = median + 4 * width * np.sinh(np.linspace(-3.5, 3.5, 701 - following))
    levels = (np.arange(following) + 0.5) / max(following, 1)
    edges = np.union1d(edges, np.log(np.interp(levels, on_grid, GRID)))
    lattice = SimpleNamespace(log_edges=edges, log_centres=(edges[:-1] + edges[1:]) / 2)
    mass = np.maximum(np.diff(cdf(np.exp(lattice.log_edges))), 0)
    mass = rng.multinomial(draws, mass / mass.sum()) / draws
    found = np.append(0, np.cumsum(mass))
    error = np.sqrt(found * np.abs(1 - found) / draws)
    return smooth_density(lattice, mass, error, power, index), np.interp(LEVELS, on_grid, GRID)


@pytest.mark.parametrize(("draws", "following"), [(5000, 0), (500_000, 0), (50_000, 200)])
@pytest.mark.parametrize("case", CASES)
def test_the_quantiles_are_right_within_their_errors(case, draws, following):
    rng, pulls = np.random.default_rng(0), []
    for _ in range(20):  # the quantiles of one histogram move together
        density, truth = smoothed(case, draws, rng, following)
        pulls.append((density.ppf(LEVELS) - truth) / density.ppf_error(LEVELS))
    assert np.abs(pulls).max() < 4
    assert np.sqrt(np.mean(np.square(pulls))) < 1.3


@pytest.mark.parametrize("case", list(CASES)[:-1])
def test_modes_that_the_cells_resolve_add_little_to_the_error_of_the_draws(case):
    density, _ = smoothed(case, 50_000, np.random.default_rng(0))
    error = density.ppf_error(LEVELS) * density.pdf(density.ppf(LEVELS))
    assert np.median(error / np.sqrt(LEVELS * (1 - LEVELS) / 50_000)) < 1.5


def test_a_quantile_beside_a_gap_has_an_error_that_spans_it():
    density, _ = smoothed("three modes", 5000, np.random.default_rng(0))
    assert 3 * density.ppf_error(density.cdf(np.array(6.0)) - 0.005) > 4
