"""The density that samplers are given."""

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.density import BinnedJoint
from heprefprior.engines.sampled.chain.problem import Clock
from tests.model.slow_model import everything

MODELS = {
    "every modifier": everything,
    "per-bin priors": lambda: everything("mean"),
    "narrow ridge": lambda: hrp.counting(
        observed=1e6, signal=hrp.Gamma(100, 100), background=hrp.LogNormal(1e6, 0.02)
    ),
}


@pytest.mark.parametrize("power", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_log_density(name, power):
    model = MODELS[name]()
    target = BinnedJoint(Compiled(model), model.observed, power).target(Clock(600))
    points = target.initial_points(5, np.random.default_rng(0))
    widths = np.sqrt(np.diag(target.covariance))
    steps = 1e-5 * np.diag(widths)
    up, down = (target.log_density(points[:, None] + sign * steps) for sign in (1, -1))
    gradient = target.log_density_and_gradient(points)[1]
    assert gradient * widths == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-4)


def test_absurd_points_have_zero_density_and_a_finite_gradient():
    model = everything()
    target = BinnedJoint(Compiled(model), model.observed, 1).target(Clock(600))
    heights, gradient = target.log_density_and_gradient(np.outer([1e200, np.nan], target.start))
    assert (heights == -np.inf).all()
    assert np.isfinite(gradient).all()
    with pytest.raises(ValueError, match="shape"):
        target.log_density([0.0])
