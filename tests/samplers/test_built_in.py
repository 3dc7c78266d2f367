"""The built-in samplers on a density with known moments, from a start that is too narrow."""

import ast
import inspect
import itertools

import numpy as np
import pytest
from scipy import special

from heprefprior.engines.sampled.chain.metric import mean_curvature
from heprefprior.samplers import HMC, Emcee, Target, ensemble, hmc
from heprefprior.samplers.scale import Scale

SHAPES = np.array([[1.0], [3.0], [50.0]])
MIXING = np.array([[1.0, 0, 0], [2.0, 0.3, 0], [-1.0, 1.0, 5.0]])


def mixed_log_gammas(points, _):
    logs = np.linalg.solve(MIXING, points)
    grown = np.exp(np.minimum(logs, 300))
    return (SHAPES * logs - grown).sum(axis=0), np.linalg.solve(MIXING.T, SHAPES - grown)


@pytest.mark.parametrize("sampler", [HMC(), Emcee()], ids=["hmc", "emcee"])
def test_draws_have_the_moments_of_the_target(sampler):
    particles = MIXING @ (np.log(SHAPES) + 0.1 * np.random.default_rng(1).normal(size=(3, 128)))
    gradient, unit = mixed_log_gammas(particles, True)[1], Scale.diagonal(np.ones(3))
    scale = mean_curvature(particles, gradient, unit.widths, 3, unit)
    target = Target(("a", "b", "c"), particles, scale, mixed_log_gammas)
    assert target.start == pytest.approx(MIXING @ np.log(SHAPES[:, 0]), abs=0.01)
    batches = itertools.islice(sampler.sample(target, np.random.default_rng(0)), 50, 350)
    logs = np.concatenate([batch.points for batch in batches]) @ np.linalg.inv(MIXING).T
    mean, variance = special.digamma(SHAPES[:, 0]), special.polygamma(1, SHAPES[:, 0])
    for values, expected in ((logs, mean), ((logs - mean) ** 2, variance)):
        by_chain = values.mean(axis=0)
        error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
        assert (np.abs(by_chain.mean(axis=0) - expected) < 4 * error).all()
        assert (error < 0.04 * np.maximum(variance, np.sqrt(variance))).all()


@pytest.mark.parametrize("module", [hmc, ensemble])
def test_they_use_nothing_that_a_plug_in_could_not(module):
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    used = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("target")
    }
    assert "initial_points" in used
    assert [name for name in used if name.startswith("_")] == []
