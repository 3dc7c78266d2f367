"""The paper's general algorithms, on likelihoods that the user writes."""

import runpy

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior.model.modifiers import Factor, Nuisance
from tests.engines.sampled.sampled_cases import (
    LEVELS,
    METHODS,
    channel,
    model,
    posteriors,
    pulls,
    quantiles,
    sample,
)

TWENTY_PERCENT = hrp.Gamma(25, 25)


def single_count(observed, **changes):
    def mean(value, nuisances):
        return value * nuisances["efficiency"] + nuisances["background"]

    def log_likelihood(count, value, nuisances):
        return special.xlogy(count, mean(value, nuisances)) - mean(value, nuisances)

    arguments = {
        "log_likelihood": log_likelihood,
        "simulate": lambda value, nuisances, rng: rng.poisson(mean(value, nuisances)),
        "priors": {"efficiency": TWENTY_PERCENT, "background": TWENTY_PERCENT},
    }
    return hrp.Likelihood(observed=observed, **arguments | changes)


@pytest.mark.parametrize("observed", [0, 4])
def test_the_single_count_model_gives_what_the_exact_route_gives(observed):
    exact = hrp.counting(observed=observed, signal=TWENTY_PERCENT, background=TWENTY_PERCENT)
    for method, posterior in posteriors(single_count(observed), precision=0.01).items():
        assert pulls(posterior, hrp.posterior(exact, method).ppf(LEVELS)).max() < 3, method


@pytest.mark.parametrize("method", METHODS[:2])
def test_its_marginal_priors_are_the_exact_ones(method):
    exact = hrp.counting(observed=4, signal=TWENTY_PERCENT, background=TWENTY_PERCENT)
    values = np.array([0.2, 1, 3, 10])
    ratios = hrp.prior(single_count(4), method)(values) / hrp.prior(exact, method)(values)
    assert ratios == pytest.approx(ratios.mean(), rel=0.04)


def lifetime(*times):
    return hrp.Likelihood(
        observed=sum(times),
        log_likelihood=lambda total, value, _: -len(times) * np.log(value) - total / value,
        simulate=lambda value, _, rng: rng.gamma(len(times), value),
    )


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_lifetime_gets_jeffreys_prior_of_a_scale(method):
    times = (0.3, 2.1, 0.9, 4.0, 1.2, 0.5, 2.6, 1.7)
    posterior = hrp.posterior(lifetime(*times), method, precision=0.01)
    assert pulls(posterior, stats.invgamma(len(times), scale=sum(times)).ppf(LEVELS)).max() < 3


def test_a_likelihood_that_falls_like_a_power_sets_the_tail():
    with pytest.raises(hrp.ImproperPosteriorError, match=r"σ\^\(−1\)"):
        hrp.posterior(lifetime(1.0), "flat")
    posterior = hrp.posterior(lifetime(1.0, 2.0, 3.0), "flat", precision=0.03)
    assert pulls(posterior, stats.invgamma(2, scale=6).ppf(LEVELS)).max() < 3
    assert posterior.mean() == pytest.approx(6, rel=0.1)
    assert posterior.std() == np.inf


def test_a_likelihood_with_a_kink_gets_the_flat_prior_of_a_location():
    likelihood = hrp.Likelihood(
        observed=3.0,
        log_likelihood=lambda data, value, _: -np.abs(data - value),
        simulate=lambda value, _, rng: rng.laplace(value),
    )
    below = stats.laplace(3).cdf(0)
    expected = stats.laplace(3).ppf(below + (1 - below) * LEVELS)
    assert pulls(hrp.posterior(likelihood), expected).max() < 3


def test_both_solutions_of_an_interference_are_found():
    def mean(value):
        return 20 * (10 - 6 * value + value**2)

    likelihood = hrp.Likelihood(
        observed=100,
        log_likelihood=lambda count, value, _: count * np.log(mean(value)) - mean(value),
        simulate=lambda value, _, rng: rng.poisson(mean(value)),
    )
    values, levels = np.linspace(0, 8, 8001), [0.16, 0.84, 0.95]
    expected = quantiles(values, stats.poisson.pmf(100, mean(values)), levels)
    assert pulls(hrp.posterior(likelihood, "flat"), expected, levels).max() < 3


def test_the_unbinned_example_agrees_with_fine_bins(project):
    example = runpy.run_path(str(project / "examples" / "unbinned.py"))
    edges = np.concatenate([[100], np.linspace(115, 135, 1001), [160]])
    samples = (
        sample("signal", np.diff(example["PEAK"].cdf(edges)), Factor("e")),
        sample("background", np.diff(example["CONTINUUM"].cdf(edges)), Factor("b")),
    )
    binned = model(
        [channel(np.histogram(example["simulated_masses"](), edges)[0], *samples)],
        Nuisance("e", example["EFFICIENCY"], 2.0, (0, np.inf)),
        Nuisance("b", example["BACKGROUND"], 40.0, (0, np.inf)),
    )
    references = posteriors(binned, precision=0.004)
    for method, posterior in posteriors(example["likelihood"](), precision=0.01).items():
        assert posterior.diagnostics.converged, posterior.warnings
        reference = references[method]
        error = np.hypot(posterior.ppf_error(LEVELS), reference.ppf_error(LEVELS))
        assert (np.abs(posterior.ppf(LEVELS) - reference.ppf(LEVELS)) < 3 * error).all(), method


def test_an_improper_flat_posterior_is_recognised():
    priors = {"efficiency": hrp.TruncatedNormal(1, 0.1), "background": TWENTY_PERCENT}
    with pytest.raises(hrp.ImproperPosteriorError, match="'efficiency'"):
        hrp.posterior(single_count(3, priors=priors), "flat")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_likelihood": lambda *_: 0.0}, "one number per point"),
        ({"log_likelihood": lambda _, value, __: np.nan * value}, "not finite at any σ"),
        ({"log_likelihood": lambda _, value, __: 0 * value}, "does not fall"),
        ({"simulate": lambda *_: np.nan}, "must describe the same model"),
        ({"simulate": lambda value, _, rng: rng.poisson(value + 3)}, "does not peak there"),
        ({"simulate": lambda value, _, rng: rng.binomial(9, value)}, "simulate failed at σ"),
        ({"simulate": None}, "simulate must be a function"),
        ({"priors": {"efficiency": 1.0}}, "the prior of 'efficiency'"),
    ],
)
def test_a_faulty_likelihood_is_explained(changes, message):
    with pytest.raises(hrp.HepRefPriorError, match=message):
        hrp.posterior(single_count(3, **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": [0.5, 7.0]}, "at event 1"),
        ({"signal_density": stats.expon(), "observed": [0.5], "signal": -1.0}, "signal must be"),
        ({"signal_density": np.exp}, "signal_density must have the methods"),
        ({"observed": np.full(20_001, 0.5)}, "limit of 20,000"),
    ],
)
def test_faulty_unbinned_input_is_explained(changes, message):
    densities = {"signal_density": stats.beta(5, 5), "background_density": stats.uniform()}
    arguments = {"observed": [0.5], "signal": 1.0, "background": 2.0, **densities}
    with pytest.raises(hrp.InputError, match=message):
        hrp.unbinned(**arguments | changes)


def test_densities_that_are_not_normalised_alike_are_refused():
    class Doubled:
        rvs = stats.beta(5, 5).rvs

        def pdf(self, x):
            return 2 * stats.beta(5, 5).pdf(x)

    densities = {"signal_density": Doubled(), "background_density": stats.uniform()}
    with pytest.raises(hrp.InputError, match="not normalised alike"):
        hrp.unbinned(observed=[0.5], signal=1.0, background=2.0, **densities)
