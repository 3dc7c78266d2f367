"""The kernel against the plain evaluator, and the density that samplers are given."""

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.engines import formulas
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import Weighting
from heprefprior.engines.sampled.chain.tempering import temper
from heprefprior.model.modifiers import Norm, Nuisance
from tests.engines.sampled import sampled_cases as cases
from tests.model.slow_model import everything
from tests.model.test_yields import random_points


def extreme_normsys():
    """Its polynomial dips below zero, and several terms share a sample."""
    norms = Norm("a", 1e-4, 30, "pyhf"), Norm("b", 0.9, 1.3, "pyhf"), Norm("c", 1.2, 1.1, "pyhf")
    samples = cases.sample("signal", [2.0], norms[1]), cases.sample("background", [3.0], *norms)
    return cases.model([cases.channel([6], *samples)], *map(Nuisance, "abc"))


MODELS = {
    "every modifier": everything,
    "per-bin priors": lambda: everything("mean"),
    "extreme normsys": extreme_normsys,
    "narrow ridge": lambda: hrp.counting(
        observed=1e6, signal=hrp.Gamma(100, 100), background=hrp.LogNormal(1e6, 0.02)
    ),
}
each_model = pytest.mark.parametrize("name", MODELS)


def start_of(name, power=1):
    model = MODELS[name]()
    joint = BinnedJoint(Compiled(model), model.observed, power)
    joint.particles = 256
    return model, temper(joint, np.random.default_rng(0), Clock(600))


@each_model
def test_the_rates_are_those_of_the_plain_evaluator(name):
    compiled = Compiled(MODELS[name]())
    points = random_points(compiled.yields, 53)
    fast, plain = compiled.rates(points), compiled.yields.rates(points)
    for value in (0.0, 1.7):
        np.testing.assert_allclose(fast.expected(value), plain.expected(value), rtol=1e-11)


@pytest.mark.parametrize("power", [0, 1])
@each_model
def test_the_weighted_density_is_likelihood_times_priors(name, power):
    model, start = start_of(name, power)
    joint, stage, points = start.joint, start.stage, start.particles
    heights, nuisances = start.heights
    u, slope = joint.ridge(points[0])
    priors = joint.prior.transform(points[1:] + np.outer(stage.shear, u))
    np.testing.assert_allclose(nuisances, priors.values, rtol=1e-11, atol=1e-12)
    rates, value = model._yields.rates(nuisances), np.exp(heights.log_value)
    mean = rates.expected(value)
    flat = formulas.log_likelihood(model.observed[:, None], mean) + priors.log_density
    flat += np.log(value / u * slope)  # dσ/dt
    found = heights.log_density - stage.flattening(heights.log_value) + heights.log_weights
    assert np.ptp(found[Weighting.FLAT] - flat) < 1e-7
    prior = formulas.conditional_prior(rates.slope(value, mean), mean)
    assert np.ptp(found[Weighting.REFERENCE] - flat - np.log(prior)) < 1e-7


@pytest.mark.parametrize("power", [0, 1])
@each_model
def test_the_gradient_is_that_of_the_log_density_at_every_stage(name, power):
    start = start_of(name, power)[1]
    points = start.particles[:, :5].T
    for rung in (start.ladder[0], start.ladder[-2], start.ladder[-1]):
        target = rung.target(start.joint, start.particles, Clock(600), np.inf)
        widths = np.diag(np.linalg.inv(target.covariance)) ** -0.5
        steps = 1e-4 * np.diag(widths)
        up, down = (target.log_density(points[:, None] + sign * steps) for sign in (1, -1))
        gradient = target.log_density_and_gradient(points)[1]
        assert gradient * widths == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", ["extreme normsys", "narrow ridge"])
def test_a_compiled_trajectory_is_the_plain_one(name):
    start, rng = start_of(name)[1], np.random.default_rng(1)
    compiled = start.target(Clock(600))
    start.joint.leapfrog = None
    points = compiled.initial_points(21, rng)
    gradient = compiled.log_density_and_gradient(points)[1]
    given = points, gradient, rng.standard_normal(points.shape), rng.uniform(0.05, 0.1, 21), 4
    for fast, plain in zip(
        compiled.leapfrog(*given), start.target(Clock(600)).leapfrog(*given), strict=True
    ):
        np.testing.assert_allclose(fast, plain, rtol=1e-6, atol=1e-6)


def test_absurd_points_have_zero_density_and_a_finite_gradient():
    target = start_of("every modifier")[1].target(Clock(600))
    heights, gradient = target.log_density_and_gradient(np.outer([1e200, np.nan], target.start))
    assert (heights == -np.inf).all()
    assert np.isfinite(gradient).all()
    with pytest.raises(ValueError, match="shape"):
        target.log_density([0.0])
