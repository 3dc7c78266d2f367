"""The summaries of posteriors whose distribution is known."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import heprefprior as hrp
from tests.results import made

KNOWN = {
    "gamma": (3, 2.0, "method1", stats.gamma(3.5, scale=0.5)),
    "exponential": (0, 1.0, "flat", stats.expon()),
    "pole at zero": (0, 1.0, "method2", stats.gamma(0.5)),
    "narrow": (10**6, 1e-3, "flat", stats.gamma(10**6 + 1, scale=1e3)),
    "heavy tail": (4, hrp.Gamma(2.25, 3), "method1", stats.betaprime(4.5, 2.25, scale=3)),
    "no variance": (4, hrp.Gamma(2, 3), "method1", stats.betaprime(4.5, 2, scale=3)),
    "no mean": (4, hrp.Gamma(2, 3), "flat", stats.betaprime(5, 1, scale=3)),
}


@pytest.fixture(scope="module", params=KNOWN)
def known(request):
    count, signal, method, truth = KNOWN[request.param]
    return hrp.posterior(hrp.counting(observed=count, signal=signal), method), truth


def test_it_behaves_like_the_frozen_distribution_far_into_both_tails(known):
    found, truth = known
    x = np.append(truth.ppf([1e-15, 1e-6, 0.1, 0.5]), truth.isf([0.1, 1e-6, 1e-12]))
    for name in ("pdf", "cdf", "sf"):
        assert getattr(found, name)(x) == pytest.approx(getattr(truth, name)(x), rel=1e-4, abs=0)
    assert found.ppf(found.cdf(x[:-1])) == pytest.approx(x[:-1], rel=1e-8, abs=0)


def test_the_moments_are_right_or_infinite(known):
    found, truth = known
    assert found.mean() == pytest.approx(truth.mean(), rel=1e-5)
    assert found.std() == pytest.approx(truth.std(), rel=1e-5)
    assert found.median() == pytest.approx(truth.median(), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_moments_hold_in_units_whose_square_is_no_float(unit):
    found = hrp.posterior(hrp.counting(observed=8, signal=1 / unit), "flat")
    assert [found.mean() / unit, found.std() / unit] == pytest.approx([9, 3], rel=1e-5)


def test_limits_and_intervals(known):
    found, truth = known
    assert found.upper_limit(0.9) == pytest.approx(truth.ppf(0.9), rel=1e-5)
    assert found.interval(0.9) == pytest.approx(truth.interval(0.9), rel=1e-5)

    def excess(below):
        return np.diff(truth.pdf(truth.ppf([below, below + 0.68])))[0]

    below = 0 if excess(1e-12) < 0 else optimize.brentq(excess, 1e-12, 0.32 - 1e-12)
    assert found.interval(kind="shortest") == pytest.approx(
        truth.ppf([below, below + 0.68]), rel=1e-4, abs=0
    )


@pytest.mark.parametrize(
    ("count", "background", "method", "mode"),
    [
        (3, 0, "method1", 2.5),
        (0, 0, "method1", 0),
        (5, 1.5, "flat", 3.5),
        (5, 4.9, "flat", 0.1),
        (5, 5, "flat", 0),
        (2, 6, "method2", 0),
        (10**6, 10**3, "flat", 999_000),
    ],
)
def test_the_mode(count, background, method, mode):
    found = hrp.posterior(hrp.counting(observed=count, signal=1, background=background), method)
    assert found.mode() == (pytest.approx(mode, abs=1e-3 * found.std()) if mode else 0)


def test_the_ends_of_the_range_and_beyond(known):
    found, truth = known
    x = [-1, 0, np.inf]
    assert found.cdf(x).tolist() == [0, 0, 1]
    assert found.sf(x).tolist() == [1, 1, 0]
    assert found.pdf(x) == pytest.approx([0, truth.pdf(0), 0], rel=1e-4)
    assert found.ppf([0, 1]).tolist() == [0, np.inf]
    assert np.isnan(found.ppf([-0.1, 1.1, np.nan])).all()
    assert np.isnan([found.pdf(np.nan), found.cdf(np.nan), found.ppf_error(2)]).all()


def test_results_take_the_shape_of_their_argument_and_survive_pickling(known):
    found = pickle.loads(pickle.dumps(known[0]))
    for function in (found.pdf, found.cdf, found.sf, found.ppf, found.ppf_error):
        assert isinstance(function(0.3), float)
        assert function(np.full((2, 3), 0.3)) == pytest.approx(np.full((2, 3), function(0.3)))
        assert function([]).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda found: found.upper_limit(95), "cl must be"),
        (lambda found: found.interval(0), "cl must be"),
        (lambda found: found.interval(kind="hpd"), "central, shortest, intrinsic"),
        (lambda found: found.pdf("one"), "x must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(hrp.InputError, match=message):
        call(hrp.posterior(hrp.counting(observed=1, signal=1)))


def test_the_errors_of_the_moments_follow_from_that_of_the_cdf():
    """With δF = ε·x·pdf, which a change of scale by ε gives, the mean moves by ε of itself."""
    gamma, step = stats.gamma(4.5), 1e-3
    density = made.tabulated(gamma, 4.5, nodes=600)
    x = np.exp(density.log_x)
    post = made.posterior(_density=replace(density, cdf_error=step * x * gamma.pdf(x)))
    assert post.mean_error() == pytest.approx(step * 4.5, rel=1e-3)
    variance_error = 2 * step * gamma.expect(lambda x: x * abs(x - 4.5))
    assert post.std_error() == pytest.approx(variance_error / (2 * gamma.std()), rel=1e-3)


def test_a_moment_that_does_not_exist_has_an_infinite_error():
    post = made.heavy_tailed()
    assert (post.mean_error(), post.std_error()) == (np.inf, np.inf)
