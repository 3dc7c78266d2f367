"""The ends of the exact route's range, against closed forms and limits."""

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior._types import METHODS
from heprefprior.engines import exact
from heprefprior.model.gamma_bins import gamma_bins
from tests.engines.exact import slow_exact as slow

pytestmark = pytest.mark.filterwarnings("ignore:Data that are not whole")

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.95])


def assert_quantiles(found, truth):
    assert (np.abs(found.ppf(LEVELS) - truth) <= found.ppf_error(LEVELS)).all()
    assert (found.ppf_error(LEVELS) < 1e-4 * truth).all()


@pytest.mark.parametrize("efficiency", [1e-9, 1e9])
@pytest.mark.parametrize("shape", [0.5, 1.25, 25, 1e8])
@pytest.mark.parametrize("count", [0, 2.5, 1e7])
def test_without_background_method1_and_flat_are_beta_primes(efficiency, shape, count):
    rate = shape / efficiency
    model = hrp.counting(observed=count, signal=hrp.Gamma(shape, rate))

    def beta_prime(a, b):  # from each end, since either fraction can be within rounding of 1
        return rate * special.betaincinv(a, b, LEVELS) / special.betaincinv(b, a, 1 - LEVELS)

    assert_quantiles(hrp.posterior(model), beta_prime(count + 0.5, shape))
    # For a negative binomial count, Jeffreys' prior is 1/√(σ·(rate + σ)), which gives the same.
    assert_quantiles(hrp.posterior(model, "method2"), beta_prime(count + 0.5, shape))
    if shape > 1:
        assert_quantiles(hrp.posterior(model, "flat"), beta_prime(count + 1, shape - 1))


@pytest.mark.parametrize(
    ("count", "background"),
    [(0, 1e-9), (0, 600), (2500, 4624), (400, 100), (1e7, 1e7), (1e7, 1e7 - 30 * 3162)],
    ids=["faint", "nothing seen", "30σ deficit", "30σ excess", "large", "large 30σ excess"],
)
@pytest.mark.parametrize(("method", "extra"), [("method1", 0.5), ("method2", 0.5), ("flat", 1)])
def test_with_exact_values_the_posterior_is_a_cut_gamma(count, background, method, extra):
    total = stats.gamma(count + extra)
    truth = total.isf((1 - LEVELS) * total.sf(background)) - background
    model = hrp.counting(observed=count, signal=2.0, background=background)
    assert_quantiles(hrp.posterior(model, method), truth / 2)


@pytest.mark.parametrize(("count", "mean"), [(2000, 1000), (100, 1500)], ids=["excess", "deficit"])
def test_thirty_deviations_with_an_uncertain_background(count, mean):
    case = [count], [(1.0, 400.0)], [(mean, 5000.0)]
    found = hrp.posterior(slow.model(*case), "flat")
    truth = slow.quantiles(slow.log_posterior("flat", *case), LEVELS, found.ppf(1 - 1e-13), 400)
    assert_quantiles(found, truth)


@pytest.mark.parametrize("method", METHODS)
def test_ever_narrower_priors_tend_to_exact_values(method):
    def limit(shape):
        signal, background = [(1.0, shape), (0.3, shape)], [(2.0, shape), (40.0, shape)]
        return hrp.posterior(slow.model([4, 35], signal, background), method).upper_limit()

    for shape in (1e9, 1e15, 1e30):
        assert limit(shape) == pytest.approx(limit(np.inf), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_ten_million_events_over_an_uncertain_background_leave_its_gamma(method):
    """Poisson noise is negligible, so σ = n − μ, and all three priors are flat across the peak."""
    background = stats.gamma(100, scale=1e3)
    model = hrp.counting(observed=1e7, signal=1, background=hrp.Gamma(100, 1e-3))
    found = hrp.posterior(model, method)
    assert found.mean() == pytest.approx(1e7 - background.mean(), abs=10)
    assert found.std() == pytest.approx(np.sqrt(background.var() + 1e7), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_ten_thousand_bins_without_background_are_one_bin(method):
    """With one rate for all efficiencies, the counts and the shapes add."""
    rng = np.random.default_rng(0)
    shapes = rng.uniform(0.5, 4, 10_000)
    counts = rng.poisson(rng.gamma(shapes))
    many = hrp.counting(observed=counts, signal=hrp.Gamma(shapes, 7.0))
    one = hrp.counting(observed=counts.sum(), signal=hrp.Gamma(shapes.sum(), 7.0))
    found = hrp.posterior(many, method)
    assert found.ppf(LEVELS) == pytest.approx(hrp.posterior(one, method).ppf(LEVELS), rel=1e-6)


def test_ten_thousand_poor_bins_without_events_give_a_power_law():
    """The likelihood is (1 + σ/rate)^(−Σ shapes), whatever the backgrounds."""
    shapes = np.random.default_rng(0).uniform(0.5, 2, 10_000)
    model = hrp.counting(
        observed=np.zeros(10_000), signal=hrp.Gamma(shapes, 3.0), background=hrp.Gamma(shapes, 1e4)
    )
    assert_quantiles(
        hrp.posterior(model, "flat"), 3 * ((1 - LEVELS) ** (1 / (1 - shapes.sum())) - 1)
    )


def test_both_modes_of_two_bins_that_disagree_are_found():
    """Either the second bin's background or the first bin's efficiency is far from its prior."""
    case = [[0, 300], [(1.0, 12), (0.1, np.inf)], [(0.0, np.inf), (2.3, 0.5)]]
    found = hrp.posterior(slow.model(*case), "flat")
    x = np.geomspace(0.1, 3500, 200)
    truth = np.array(list(map(slow.log_posterior("flat", *case), x)))
    assert np.count_nonzero(np.diff(np.sign(np.diff(truth)))) == 2
    assert 0.01 < found.cdf(100) < 0.99
    assert np.ptp(np.log(found.pdf(x)) - truth) < 1e-4


@pytest.mark.parametrize("shapes", [[0.5], [1.0], [0.5, 0.5]])
def test_the_flat_posterior_is_improper_unless_the_signal_shapes_exceed_one(shapes):
    signal = [*(hrp.Gamma(shape, 1.0) for shape in shapes), 0.0]
    model = hrp.counting(observed=[3] * len(signal), signal=signal, background=1.0)
    with pytest.raises(hrp.ImproperPosteriorError, match=f"add up to {sum(shapes):g}"):
        hrp.posterior(model, "flat")
    for method in ("method1", "method2"):
        found = hrp.posterior(model, method)
        far = found.ppf(1 - 1e-7)
        assert found.sf(10 * far) / found.sf(far) == pytest.approx(10 ** -sum(shapes), rel=1e-3)


def test_one_exact_efficiency_makes_the_flat_posterior_proper():
    model = hrp.counting(observed=[0, 0], signal=[hrp.Gamma(0.5, 1.0), 1.0])
    assert 0 < hrp.posterior(model, "flat").upper_limit() < -np.log(0.05)


def test_a_limit_beyond_the_range_of_floats_is_infinite_like_its_error():
    model = hrp.counting(observed=3, signal=hrp.Gamma(1.001, 1.0))
    found = exact.density(gamma_bins(model), model.observed, "flat")
    assert found.ppf(np.array(0.95)) == found.ppf_error(np.array(0.95)) == np.inf
    with pytest.raises(hrp.ImproperPosteriorError, match="nearly improper"):
        hrp.expected(model, "flat")


def test_more_bins_or_events_than_the_limits_are_refused():
    with pytest.raises(hrp.InputError, match="100,000"):
        hrp.counting(observed=np.zeros(100_001), signal=1.0)
    with pytest.raises(hrp.InputError, match=r"1e\+09"):
        hrp.counting(observed=2e9, signal=1.0)
