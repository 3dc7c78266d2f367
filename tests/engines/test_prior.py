"""The errors, precision and pickling of marginal priors, on every route."""

import pickle
import pickletools

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.engines import formulas

VALUES = np.array([0.1, 1.0, 3.0, 10.0])
GRID = np.linspace(0.1, 3, 300)
GAMMA = hrp.Gamma(25, 25)
MODELS = {
    "exact": hrp.counting(observed=4, signal=GAMMA, background=GAMMA),
    "sampled": hrp.counting(
        observed=4, signal=hrp.LogNormal.from_estimate(1, 0.5), background=GAMMA
    ),
    "likelihood": hrp.Likelihood(
        observed=4,
        log_likelihood=lambda n, value, known: n * np.log(value + known["b"]) - value - known["b"],
        simulate=lambda value, known, rng: rng.poisson(value + known["b"]),
        priors={"b": GAMMA},
    ),
}


@pytest.mark.parametrize("method", ["method1", "method2", "flat"])
@pytest.mark.parametrize("route", MODELS)
def test_a_prior_has_the_precision_asked_for_and_can_be_pickled(route, method):
    prior = hrp.prior(MODELS[route], method, precision=0.02)
    assert prior.converged
    assert (prior.error(VALUES) < 0.02 * prior(VALUES)).all()
    assert prior.error([-1.0, np.inf]).tolist() == [0, 0]
    stored = pickle.dumps(prior)
    assert not [arg for _, arg, _ in pickletools.genops(stored) if "engines.sampled" in str(arg)]
    copy = pickle.loads(stored)
    assert (copy(VALUES) == prior(VALUES)).all()
    assert (copy.error(VALUES) == prior.error(VALUES)).all()


def test_the_error_of_an_exact_prior_covers_its_difference_from_the_papers_sum():
    prior = hrp.prior(MODELS["exact"], "method2")
    constants = formulas.SingleCount(24.5, 25, 24.5, 25)
    ratios = prior(VALUES) / [formulas.method2_prior(value, constants, 100) for value in VALUES]
    errors = prior.error(VALUES) / prior(VALUES)
    assert (np.abs(ratios / ratios[0] - 1) < errors + errors[0]).all()
    assert errors.max() < 1e-6


def test_the_error_of_method1_is_its_scatter_and_falls_with_the_precision():
    priors = [hrp.prior(MODELS["sampled"], seed=seed) for seed in range(40)]
    scatter = np.std([prior(VALUES) for prior in priors], axis=0, ddof=1)
    ratios = scatter / np.mean([prior.error(VALUES) for prior in priors], axis=0)
    assert ((ratios > 0.7) & (ratios < 1.4)).all()

    fine = hrp.prior(MODELS["sampled"], precision=5e-4)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    efficiency, background = 1.25**-0.5 * np.exp(np.sqrt(np.log(1.25)) * nodes), GRID[:, None]
    truth = [
        GRID**24
        * np.exp(-25 * GRID)
        @ (efficiency / np.sqrt(x * efficiency + background))
        @ weights
        for x in VALUES
    ]
    ratios, errors = fine(VALUES) / truth, fine.error(VALUES) / fine(VALUES)
    assert errors.max() < 5e-4
    assert (np.abs(ratios / ratios[0] - 1) < 3 * (errors + errors[0])).all()


def test_a_prior_whose_budget_ends_first_says_so():
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED.*max_draws = 2,000"):
        prior = hrp.prior(MODELS["sampled"], precision=1e-5, max_draws=2000)
    assert not prior.converged
    assert prior.warnings[0].kind == "not-converged"
