"""Highest-density regions, against the level sets of known densities."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import heprefprior as hrp
from heprefprior.results.density import Density
from tests.results import made


def level_set(pdf, grid, cl):
    """By root finding and quadrature on the formula itself."""

    def pieces(height):
        at = np.flatnonzero(np.diff(pdf(grid) > height))
        ends = [
            optimize.brentq(lambda x: pdf(x) - height, *grid[i : i + 2], xtol=1e-14) for i in at
        ]
        return np.reshape([0.0] * (len(ends) % 2) + ends, (-1, 2))

    def excess(height):
        return sum(integrate.quad(pdf, *piece)[0] for piece in pieces(height)) - cl

    return pieces(optimize.brentq(excess, 1e-3, 0.999 * pdf(grid).max(), xtol=1e-13))


def from_zero(pdf, lower_power, error=1e-8, stop=14.0):
    log_x = np.log(np.append(np.geomspace(1e-8, 0.1, 150), np.arange(0.11, stop, 0.01)))
    table = Density(log_x, np.log(pdf(np.exp(log_x))) + log_x, 0 * log_x, lower_power, 30.0, np.inf)
    x = table.nodes()
    errors = error * np.sqrt(table.cdf(x) * table.sf(x))
    return made.posterior(_density=replace(table, cdf_error=errors))


@pytest.mark.parametrize("cl", [0.05, 0.68, 0.95, 0.99])
def test_an_exact_posterior_has_the_region_of_its_gamma_distribution(cl):
    post = hrp.posterior(hrp.counting(observed=3, signal=1.0, background=0.0), "flat")
    wanted = level_set(stats.gamma(4).pdf, np.linspace(0, 30, 3001), cl)
    assert np.array(post.region(cl)) == pytest.approx(wanted, abs=2e-4)


@pytest.mark.parametrize(("method", "shape"), [("method1", 0.5), ("flat", 1.0)])
@pytest.mark.parametrize("cl", [1e-4, 0.68, 0.95, 1 - 1e-6])
def test_a_falling_density_has_one_piece_from_zero_even_if_it_is_infinite_there(method, shape, cl):
    post = hrp.posterior(hrp.counting(observed=0, signal=1.0, background=0.0), method)
    assert post.region(cl) == [(0.0, pytest.approx(stats.gamma(shape).ppf(cl), rel=1e-4))]


def test_a_piece_starts_at_zero_exactly_if_the_density_there_is_above_the_level():
    model = hrp.counting(observed=4, signal=hrp.Gamma(25, 25), background=hrp.Gamma(25, 25))
    assert hrp.posterior(model).region(0.95) == [(0.0, pytest.approx(8.1694, abs=1e-4))]


def test_a_pole_at_zero_beside_a_peak_is_a_piece_of_its_own():
    def pdf(x):
        return 0.1 * np.exp(-x) / np.sqrt(np.pi * x) + 0.9 * np.exp(-((x - 7) ** 2) / 2) / np.sqrt(
            2 * np.pi
        )

    wanted = level_set(pdf, np.geomspace(1e-3, 14, 3000), 0.9)
    assert len(wanted) == 2
    assert np.array(from_zero(pdf, 0.5).region(0.9)) == pytest.approx(wanted, abs=1e-4)


def test_a_tail_without_a_mean_does_no_harm():
    assert made.heavy_tailed().region() == [
        (0.0, pytest.approx(stats.betaprime(0.5, 0.5).ppf(0.95), rel=1e-4))
    ]


@pytest.mark.parametrize(("cl", "count"), [(0.3, 1), (0.55, 2), (0.68, 2), (0.95, 2)])
def test_two_modes_on_the_line_give_as_many_pieces_as_reach_the_level(cl, count):
    post = made.coupling()
    region, wanted = (
        np.array(post.region(cl)),
        level_set(made.two_modes, np.arange(-4, 6, 0.01), cl),
    )
    assert len(region) == count
    assert region == pytest.approx(wanted, abs=1e-4)
    assert np.diff(post.cdf(region)).sum() == pytest.approx(cl, abs=1e-8)


@pytest.mark.parametrize(("cl", "count"), [(0.5, 3), (0.95, 1)])
def test_pieces_join_once_the_level_is_below_their_valleys(cl, count):
    def pdf(x):
        return sum(stats.norm.pdf(x, mean) for mean in (-3, 0, 3)) / 3

    region = np.array(made.coupling(made.on_the_line(pdf, (-9, 9))).region(cl))
    assert len(region) == count
    assert region == pytest.approx(level_set(pdf, np.arange(-9, 9, 0.01), cl), abs=1e-4)


@pytest.mark.parametrize(("mean", "std"), [(1e6, 1e-2), (-3e-20, 1e-20), (0.0, 1e30)])
def test_the_scale_and_the_place_do_not_matter(mean, std):
    normal = stats.norm(mean, std)
    density = made.on_the_line(normal.pdf, normal.interval(1 - 1e-12), mean, std)
    (piece,) = made.coupling(density).region()
    assert (np.array(piece) - mean) / std == pytest.approx([-1.959964, 1.959964], abs=1e-4)


@pytest.mark.parametrize("cl", [0.1, 0.5, 0.68, 0.95])
def test_ripples_count_as_modes_only_if_they_exceed_the_errors(cl):
    def pdf(x):
        return (1 + 0.04 * np.sin(9 * x)) * stats.norm.sf(x, 8, 0.7) / 8

    noisy = from_zero(pdf, 1.0, error=0.007)
    (piece,) = noisy.region(cl)
    assert np.diff(noisy.cdf(piece))[0] == pytest.approx(cl, abs=1e-6)
    if cl < 0.7:
        assert len(from_zero(pdf, 1.0).region(cl)) > 8


def test_a_mode_that_reaches_the_level_by_less_than_the_errors_adds_no_sliver():
    exact = made.coupling(made.on_the_line(made.two_modes, (-4, 6)))
    cl = 0.7 * (2 * stats.norm.cdf(np.sqrt(2 * np.log(1.4))) - 1) + 0.005
    assert len(exact.region(cl)) == 2
    (piece,) = made.coupling().region(cl)
    assert piece == pytest.approx(stats.norm(2.5, 0.5).interval(cl / 0.7), abs=1e-4)


def test_a_plateau_gives_one_piece_with_the_probability_asked():
    ((low, high),) = from_zero(lambda x: stats.norm.sf(x, 8, 0.5) / 8, 1.0).region(0.3)
    assert high - low == pytest.approx(0.3 * 8, rel=1e-4)


@pytest.mark.parametrize("cl", [0, 1, 95, "0.95", None])
def test_a_level_that_is_no_probability_is_refused(cl):
    with pytest.raises(hrp.InputError, match="cl must be a number between 0 and 1"):
        made.posterior().region(cl)
