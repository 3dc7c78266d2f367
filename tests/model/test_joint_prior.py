"""The coordinates and the draws of the nuisance priors, against scipy's distributions."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import heprefprior as hrp
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.modifiers import Nuisance

OPEN, POSITIVE = (-math.inf, math.inf), (0, math.inf)


def split_normal(x):
    return np.where(x < 1, 0.4 * stats.norm.cdf(x, 1, 0.5), 1.6 * stats.norm.cdf(x, 1, 2) - 0.6)


CASES = {
    "normal": (hrp.Normal(0.5, 2), OPEN, False, stats.norm(0.5, 2).cdf),
    "cut normal": (hrp.Normal(), (-1, 2), False, stats.norm.cdf),
    "split normal": (hrp.Normal(1, 2, 0.5), OPEN, False, split_normal),
    "gamma": (hrp.Gamma(0.5, 3), POSITIVE, False, stats.gamma(0.5, scale=1 / 3).cdf),
    "cut gamma": (hrp.Gamma(2, 2), (0.3, 1.5), False, stats.gamma(2, scale=0.5).cdf),
    "log-normal": (hrp.LogNormal(3, 0.5), POSITIVE, False, stats.lognorm(0.5, scale=3).cdf),
    "truncated normal": (hrp.TruncatedNormal(-1, 2), POSITIVE, False, stats.norm(-1, 2).cdf),
    "uniform": (None, (-1, 1), False, lambda x: x),
    "free factor": (None, (0, 10), True, lambda x: x),
    "signed free factor": (None, (-3, 10), True, lambda x: x),
}


@pytest.fixture(params=CASES)
def case(request):
    prior, bounds, free, uncut = CASES[request.param]
    low, high = uncut(np.array(bounds, dtype=float))
    joint = JointPrior([Nuisance("x", prior, 1.0, bounds, free=free)])
    return joint, lambda x: (uncut(x) - low) / (high - low)


def test_the_density_of_the_coordinate_is_the_prior(case):
    joint, cdf = case
    z = np.linspace(-60, 60, 120_001) * joint.width[0]
    at = joint.transform(z[None])
    mass = integrate.cumulative_trapezoid(np.exp(at.log_density), z, initial=0)
    assert np.abs(mass / mass[-1] - cdf(at.values[0])).max() < 1e-5


def test_slopes_gradients_and_the_inverse_are_consistent(case):
    joint, _ = case
    z = np.linspace(-3.05, 3, 13)[None] * joint.width
    down, at, up = (joint.transform(z + step) for step in (-1e-6, 0, 1e-6))
    assert at.slopes == pytest.approx((up.values - down.values) / 2e-6, rel=1e-5, abs=1e-8)
    assert at.gradient[0] == pytest.approx((up.log_density - down.log_density) / 2e-6, abs=1e-5)
    assert joint.coordinates(at.values) == pytest.approx(z, abs=1e-7)


def test_draws_follow_the_prior(case):
    joint, cdf = case
    assert stats.kstest(joint.draw(20_000, np.random.default_rng(0))[0], cdf).pvalue > 1e-3
