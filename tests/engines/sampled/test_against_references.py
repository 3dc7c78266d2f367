"""The sampled route against the exact one, and against values computed independently."""

import json
from pathlib import Path

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.model.modifiers import Norm, Nuisance
from tests.engines.exact.test_reference_values import CASES
from tests.engines.sampled.sampled_cases import (
    LEVELS,
    METHODS,
    channel,
    model,
    posteriors,
    pulls,
    sample,
)

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

# Two bins with two log-normal nuisances; by Gauss–Hermite quadrature and a sum over all counts.
CORRELATED = {
    "search": (
        [(9, 1.0, 8.0, 1.15, 1.3), (1, 2.0, 0.7, 1.15, 1.3)],
        {
            "method1": [0.13311, 0.49223, 1.2117, 1.9125],
            "method2": [0.13169, 0.48832, 1.2039, 1.9012],
            "flat": [0.19705, 0.65723, 1.4937, 2.2726],
        },
    ),
    "measurement": (
        [(30, 2.0, 25.0, 1.2, 1.25), (16, 6.0, 4.0, 1.2, 1.1)],
        {
            "method1": [1.3225, 2.0376, 2.9662, 3.7158],
            "method2": [1.3155, 2.0274, 2.9511, 3.6963],
            "flat": [1.4454, 2.1974, 3.1726, 3.9593],
        },
    ),
}


def correlated(bins):
    def one(index, count, signal, background, lumi, norm):
        common, own = Norm("lumi", 1 / lumi, lumi), Norm("norm", 1 / norm, norm)
        samples = (
            sample("signal", [signal], common),
            sample("background", [background], common, own),
        )
        return channel([count], *samples, name=str(index))

    return model([one(i, *row) for i, row in enumerate(bins)], Nuisance("lumi"), Nuisance("norm"))


@pytest.mark.parametrize("name", CORRELATED)
def test_correlated_nuisances_give_the_quantiles_of_quadrature(name):
    bins, expected = CORRELATED[name]
    for method, posterior in posteriors(correlated(bins)).items():
        assert posterior.route == "sampled"
        assert pulls(posterior, expected[method]).max() < 3, method


def test_emcee_gives_them_too():
    bins, expected = CORRELATED["measurement"]
    for method, posterior in posteriors(correlated(bins), sampler="emcee", precision=0.01).items():
        assert posterior.diagnostics.sampler == "emcee"
        assert pulls(posterior, expected[method]).max() < 3, method


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_forced_sampler_gives_the_quantiles_of_the_gamma_model(case):
    priors = {
        role: hrp.Gamma(case[f"{role}_shape"], case[f"{role}_rate"])
        for role in ("signal", "background")
    }
    subject = hrp.counting(observed=case["observed"], **priors)
    # With a shape of ½ the limit grows as the square of the odds, and 0.5% takes a minute.
    precision = 0.03 if sum(case["signal_shape"]) < 1 else 0.01
    found = posteriors(subject, list(case["quantiles"]), sampler="hmc", precision=precision)
    for method, posterior in found.items():
        levels = case["probabilities"]
        assert pulls(posterior, case["quantiles"][method], levels).max() < 3, method


estimate = hrp.Gamma.from_estimate
EXTREMES = {
    "efficiency 1e-9": (4, estimate(1e-9, 2e-10), estimate(1, 0.2)),
    "efficiency 1e9": (4, estimate(1e9, 2e8), estimate(1, 0.2)),
    "30σ excess": (400, estimate(1, 0.1), estimate(100, 1)),
    "30σ deficit": (7000, estimate(1, 0.1), estimate(10_000, 10)),
    "no background": (0, estimate(1, 0.1), 0.0),
    "a million events and no background": (1e6, estimate(1, 0.025), 0.0),
    "tiny background": (1, 1.0, estimate(1e-4, 5e-5)),
    "no nuisance": (3, 1.0, 2.0),
    "background of shape ½": (20, 1.0, hrp.Gamma(0.5, 0.05)),
    "systematics dominate": (1e6, estimate(1, 0.1), estimate(1e6, 2e4)),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_extremes_agree_with_the_exact_route(name):
    observed, signal, background = EXTREMES[name]
    subject = hrp.counting(observed=observed, signal=signal, background=background)
    for method, posterior in posteriors(subject, sampler="hmc", precision=0.02).items():
        exact = hrp.posterior(subject, method)
        assert pulls(posterior, exact.ppf(LEVELS)).max() < 3, method
        assert posterior.mean() == pytest.approx(exact.mean(), abs=0.1 * exact.std())
        assert posterior.std() == pytest.approx(exact.std(), rel=0.1)


def test_the_density_is_smooth_and_follows_the_exact_one():
    subject = hrp.counting(observed=4, signal=estimate(1, 0.2), background=estimate(1, 0.2))
    for method, posterior in posteriors(subject, sampler="hmc").items():
        exact = hrp.posterior(subject, method)
        values = np.linspace(0, exact.ppf(0.999), 400)
        heights = posterior.pdf(values)
        assert np.abs(heights - exact.pdf(values)).max() < 0.03 * heights.max()
        assert np.count_nonzero(np.diff(np.sign(np.diff(heights)))) == 1


def workspace(public, index):
    case = json.loads(Path(__file__).with_name("workspaces.json").read_text())[index]
    path, patch = (case[key] and public(case[key]) for key in ("workspace", "patch"))
    return case, hrp.load(path, patch=patch, patch_name=case["patch_name"])


@pytest.mark.parametrize("index", range(5))
def test_published_likelihoods_give_the_quantiles_of_long_runs(public, index):
    case, subject = workspace(public, index)
    # 0.5% of the limit says little of a precise measurement, so a run must know its width to 1%.
    (median, _), (limit, _) = case["flat"].values()
    precision = 0.01 * (1 - median / limit) if median > 0.9 * limit else 0.005
    for method, posterior in posteriors(subject, ("method1", "flat"), precision=precision).items():
        assert posterior.diagnostics.converged, posterior.warnings
        for level, (value, error) in case[method].items():
            combined = np.hypot(error, posterior.ppf_error(float(level)))
            assert abs(posterior.ppf(float(level)) - value) < 3 * combined, (method, level)


@pytest.mark.parametrize("index", [0, 1, 3])
def test_method2_on_published_likelihoods_lies_near_method1(public, index):
    """The other two take longer, and are run by the benchmark of the workspaces."""
    found = posteriors(workspace(public, index)[1], METHODS[:2], precision=0.02)
    first, second = found.values()
    assert second.diagnostics.converged, second.warnings
    assert 0 < second.ppf_error(0.95) <= 0.02 * second.upper_limit()
    assert second.upper_limit() == pytest.approx(first.upper_limit(), rel=0.1)
