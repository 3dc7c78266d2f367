"""Likelihoods whose prior dips, vanishes or diverges, against quadrature."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior._threads import one_blas_thread
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import LatestDraws
from heprefprior.engines.sampled.general.method1 import ConditionalJeffreys
from heprefprior.engines.sampled.general.probe import Probe
from heprefprior.engines.sampled.general.regression import Points, Regression

LEVELS = np.array([0.16, 0.5, 0.95])
FACTORS = np.linspace(0.55, 1.6, 43)


@dataclass
class Count:
    """One count with the mean `mean(σ, b)`. The factor b is 1, exactly or to 10%."""

    mean: object
    observed: int
    highest: float
    uncertain: bool = False

    def likelihood(self):
        def mean(value, nuisances):
            return self.mean(value, nuisances.get("b", 1.0))

        return hrp.Likelihood(
            observed=self.observed,
            log_likelihood=lambda n, *point: special.xlogy(n, mean(*point)) - mean(*point),
            simulate=lambda value, nuisances, rng: rng.poisson(mean(value, nuisances)),
            priors={"b": hrp.Gamma(100, 100)} if self.uncertain else {},
        )

    def prior_and_posterior(self, method, values):
        b = FACTORS if self.uncertain else np.ones(1)
        weights = special.softmax(stats.gamma(100, scale=0.01).logpdf(b))
        mean, shifted = (self.mean(values[:, None] * step, b) for step in (1, 1 + 1e-6))
        slope = (shifted - mean) / (1e-6 * values[:, None])
        likelihood = stats.poisson.pmf(self.observed, mean)
        if method == "method1":
            conditional = np.abs(slope) / np.sqrt(mean)
            return conditional @ weights, (likelihood * conditional) @ weights
        information = 0
        for n in range(int(3 * mean.max()) + 20):
            p = np.exp(n * np.log(mean) - mean - special.gammaln(n + 1))
            information += ((p * (n / mean - 1) * slope) @ weights) ** 2 / (p @ weights + 1e-300)
        return np.sqrt(information), np.sqrt(information) * (likelihood @ weights)

    def quantiles(self, method):
        edges = np.linspace(0, np.sqrt(self.highest), 2001)
        roots = (edges[:-1] + edges[1:]) / 2
        cdf = np.append(0, np.cumsum(roots * self.prior_and_posterior(method, roots**2)[1]))
        return np.interp(LEVELS * cdf[-1], cdf, edges) ** 2


CASES = {
    "a zero": Count(lambda s, b: 10 - 4 * s + s**2, 6, 10),
    "a pole and a zero": Count(lambda s, b: 10 + s - 4 * np.sqrt(s), 7, 80),
    "a dip": Count(lambda s, b: 6 + (s - 2 * b) ** 2, 6, 10, uncertain=True),
    "two zeros": Count(lambda s, b: 6 + s * (s - 3) ** 2, 8, 7),
}


def test_the_quadrature_gives_the_known_quantiles():
    assert CASES["a zero"].quantiles("method1")[2] == pytest.approx(4.292, abs=5e-4)
    found = CASES["a pole and a zero"].quantiles("method1")[1:]
    assert found == pytest.approx([7.553, 20.12], rel=2e-4)


@pytest.mark.parametrize(
    ("case", "method"), [*((case, "method1") for case in CASES), ("a dip", "method2")]
)
def test_the_posterior_is_that_of_quadrature(case, method):
    posterior = hrp.posterior(CASES[case].likelihood(), method, precision=0.01)
    assert posterior.diagnostics.converged, posterior.warnings
    miss = np.abs(posterior.ppf(LEVELS) - CASES[case].quantiles(method))
    assert (miss < 3 * posterior.ppf_error(LEVELS)).all()


@pytest.mark.parametrize("case", ["a zero", "a pole and a zero", "a dip"])
def test_the_marginal_prior_is_right_within_its_errors(case):
    values = np.array([0.5, 0.01, 1.5, 1.9, 2.1, 3.0, 3.9, 4.5, 8.0])
    prior = hrp.prior(CASES[case].likelihood(), precision=0.02)
    truth = CASES[case].prior_and_posterior("method1", values)[0]
    scale = prior(values[0]) / truth[0]
    error = np.hypot(prior.error(values), truth * prior.error(values[0]) / truth[0])
    assert (np.abs(prior(values) - scale * truth) < 3 * error).all()
    assert (error < 0.05 * prior(values).max()).all()


@pytest.mark.parametrize(
    ("mean", "observed", "prior_power", "power"),
    [
        (lambda s, b: 3 + s, 2, 0, 1),
        (lambda s, b: 10 + s - 4 * np.sqrt(s), 7, -0.5, 0.5),
        (lambda s, b: 1e6 + s**0.25, 10**6, -0.75, 0.25),
        (lambda s, b: 3 + s**2, 2, 1, 2),
        (lambda s, b: s, 2, -0.5, 2.5),
        (lambda s, b: s**2, 0, 0, 1),
    ],
)
def test_the_power_at_zero_is_measured(mean, observed, prior_power, power):
    probe = Probe(Count(mean, observed, 0).likelihood())
    assert probe.prior_power == pytest.approx(prior_power, abs=0.011)
    assert probe.power_at_zero(reference=True) == pytest.approx(power, abs=0.011)


def test_weighted_draws_do_not_depend_on_how_the_simulated_ones_are_spread():
    case, rng = Count(lambda s, b: 1 + s * b**8, 3, 0, uncertain=True), np.random.default_rng(0)
    factor = ConditionalJeffreys(Probe(case.likelihood()), rng)
    for _ in range(2):
        values, nuisances = np.geomspace(1, 3, 512) ** 2, rng.gamma(100, 0.01, (1, 512))
        factor.refine(LatestDraws(values, nuisances, np.ones(512), np.arange(512)), Clock(100))
    flat = np.array([rng.uniform(1, 9, 50_000), rng.gamma(100, 0.01, 50_000)])
    prior = flat[1] ** 8 / np.sqrt(case.mean(*flat))
    draws, weights = factor.reweighted(flat, np.ones(50_000))
    miss = np.average(draws, 1, weights) - np.average(flat, 1, prior)
    # Three errors of 1,024 draws; leaving out the prior would miss by over twice as much.
    assert (np.abs(miss) < 3 * flat.std(axis=1) / np.sqrt(1024)).all()


@pytest.mark.parametrize("size", [128, 4096])
@one_blas_thread()
def test_the_error_of_an_integral_of_the_regression_is_its_scatter(size):
    def mean(value):
        return np.abs(np.sin(value)) / np.sqrt(value)

    rng, grid, pulls = np.random.default_rng(0), np.linspace(0.5, 7.5, 701), []
    for _ in range(40):
        values = rng.uniform(0.1, 8, size)
        noisy = mean(values) * rng.gamma(25, 0.04, size)
        fit = Regression(Points(values, noisy, 0 * values, np.ones(size), np.arange(size)), 0, 1)
        found = np.exp(fit.log_mean(grid))
        pulls.append((found - mean(grid)).sum() / np.linalg.norm(found @ fit.error_modes(grid)))
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.3
    far = np.array([0, 1e-200, 1e200])
    assert np.isfinite(fit.log_mean(far)).all()
    assert np.isfinite(fit.error_modes(far)).all()
