"""The paper's equations against scipy's distributions, and the exact route against them."""

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.engines import formulas

ESTIMATES = [((1.0, 0.2), (1.0, 0.2)), ((0.5, 0.5), (3.0, 1.2))]
VALUES = np.array([0.05, 1.0, 4.0, 9.0])


def single_count(count, estimates):
    signal, background = (hrp.Gamma.from_estimate(m, m * error) for m, error in estimates)
    model = hrp.counting(observed=count, signal=signal, background=background)
    return model, formulas.SingleCount.from_estimates(*estimates)


def test_the_likelihood_is_poissons_relative_to_a_perfect_fit():
    counts, mean = np.array([[0.0], [3], [40]]), np.array([[0.5, 2], [1, 7], [55, 38]])
    expected = stats.poisson.logpmf(counts, mean) - stats.poisson.logpmf(counts, counts)
    assert formulas.log_likelihood(counts, mean) == pytest.approx(expected.sum(axis=0))


def test_the_conditional_prior_is_the_standard_deviation_of_the_score():
    slope, mean = np.array([[2.0], [0.3]]), np.array([[5.0], [0.4]])
    counts = np.arange(60)
    variance = (stats.poisson.pmf(counts, mean) * (slope * (counts / mean - 1)) ** 2).sum()
    assert formulas.conditional_prior(slope, mean) == pytest.approx([np.sqrt(variance)])


@pytest.mark.parametrize("estimates", ESTIMATES)
@pytest.mark.parametrize("count", [0, 4])
def test_the_exact_route_gives_the_closed_forms_for_a_single_count(count, estimates):
    model, priors = single_count(count, estimates)
    tails = [formulas.method1_tail_probability(value, count, priors) for value in VALUES]
    assert hrp.posterior(model, "method1").sf(VALUES) == pytest.approx(tails, rel=1e-5)
    for found, formula in (
        (
            hrp.posterior(model, "flat").pdf,
            lambda v: formulas.marginal_likelihood(v, count, priors),
        ),
        (hrp.prior(model, "method2"), lambda v: formulas.method2_prior(v, priors, 150)),
        (
            hrp.posterior(model, "method2").pdf,
            lambda v: formulas.method2_posterior(v, count, priors, 150),
        ),
    ):
        ratios = found(VALUES) / [formula(value) for value in VALUES]
        assert ratios / ratios[0] == pytest.approx(1, rel=1e-5)
