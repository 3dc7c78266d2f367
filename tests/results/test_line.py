"""A posterior on the whole line, against scipy's distributions."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from tests.results import made

LEVELS = np.array([1e-6, 0.025, 0.16, 0.5, 0.84, 0.975, 1 - 1e-6])


def student(degrees, **changes):
    known = stats.t(degrees, -1.0, 2.0)
    density = made.on_the_line(known.pdf, (-3e3, 3e3), power=degrees, index=degrees, error=1e-3)
    return known, made.coupling(density, **changes)


@pytest.mark.parametrize("degrees", [1, 2, 2.5, 6])
def test_the_distribution_and_its_intervals_are_those_of_scipy(degrees):
    known, post = student(degrees)
    post, x = pickle.loads(pickle.dumps(post)), known.ppf(LEVELS)
    assert post.ppf(LEVELS) == pytest.approx(x, rel=2e-3)
    for name in ("pdf", "cdf", "sf"):
        assert getattr(post, name)(x) == pytest.approx(getattr(known, name)(x), rel=2e-3)
    for kind in ("central", "shortest"):
        assert post.interval(0.95, kind) == pytest.approx(known.interval(0.95), rel=1e-4)
    assert post.region(0.95) == [pytest.approx(known.interval(0.95), rel=1e-4)]
    assert (post.mode(), post.median()) == pytest.approx((-1, -1), abs=1e-4)
    binomial = 1e-3 * np.sqrt(LEVELS * (1 - LEVELS)) / known.pdf(x)
    assert post.ppf_error(LEVELS[1:-1]) == pytest.approx(binomial[1:-1], rel=0.01)


def test_the_ends_of_the_line():
    post, ends = made.coupling(), [-np.inf, -1e308, 1e308, np.inf]
    assert post.ppf([0, 1]).tolist() == [-np.inf, np.inf]
    assert (post.pdf(ends).tolist(), post.cdf(ends).tolist()) == ([0] * 4, [0, 0, 1, 1])
    assert np.isnan([post.pdf(np.nan), post.cdf(np.nan), post.ppf(2), post.ppf_error(2)]).all()


@pytest.mark.parametrize("degrees", [1, 2, 2.5, 6])
def test_moments_exist_as_far_as_the_tails_allow(degrees):
    known, post = student(degrees)
    mean, std = (known.mean(), known.std()) if degrees > 1 else (math.nan, math.inf)
    assert (post.mean(), post.std()) == pytest.approx((mean, std), rel=1e-3, nan_ok=True)
    errors = (0.015 if degrees > 1 else math.inf, 0.012 if degrees > 2 else math.inf)
    assert (post.mean_error(), post.std_error()) == errors
    assert "NaN" not in str(post)


def test_without_a_run_the_errors_of_the_moments_bound_those_of_independent_draws():
    density = made.on_the_line(stats.norm(-5, 2).pdf, (-19, 9), error=1e-2)
    post = made.coupling(density, _moment_errors=None)
    assert 1 < post.mean_error() / 2e-2 < 2
    assert 1 < post.std_error() / (2e-2 / math.sqrt(2)) < 3


def test_the_mode_and_the_shortest_interval_are_at_the_higher_peak():
    post = made.coupling()
    assert post.mode() == pytest.approx(2.5, abs=1e-4)
    assert post.interval(0.35, "shortest") == pytest.approx(
        stats.norm(2.5, 0.5).interval(0.5), abs=1e-4
    )
    with pytest.raises(hrp.InputError, match="one linear parameter"):
        post.interval(0.68, "intrinsic")


@pytest.mark.parametrize("degrees", [1, 6])
def test_the_histogram_has_both_tails_in_its_flow_bins(degrees):
    known, post = student(degrees)
    histogram = post.to_hist()
    edges = histogram.axes[0].edges
    assert -40 < edges[0] < -8
    assert 6 < edges[-1] < 40
    wanted = np.diff(known.cdf([-np.inf, *edges, np.inf]))
    assert histogram.values(flow=True) == pytest.approx(wanted, rel=1e-3)


def test_the_histogram_shows_a_small_mode_far_away():
    def pdf(x):
        return 0.02 * stats.norm.pdf(x, -8, 0.3) + 0.98 * stats.norm.pdf(x, 0, 0.3)

    assert made.coupling(made.on_the_line(pdf, (-10, 2))).to_hist().sum() > 0.998


def test_the_table_has_two_sided_intervals_and_each_piece_of_the_regions():
    post = made.coupling()
    for shown in (str(post), post._repr_html_()):
        assert "upper limit" not in shown
        assert "68% central" in shown
    rows = {row[1]: row[2:] for row in post._report().tables[1].rows}
    pieces = [rows[f"95% highest-density, piece {k} of 2"] for k in (1, 2)]
    for cells, ends in zip(
        [rows["95% central"], *pieces], [post.interval(0.95), *post.region()], strict=True
    ):
        for cell, end in zip(cells, ends, strict=True):
            value, error = map(float, cell.split("±"))
            assert abs(value - end) < error < 0.1
