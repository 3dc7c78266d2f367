"""The built-in samplers on a density with known moments, from a poor covariance."""

import itertools

import numpy as np
import pytest
from scipy import special

from heprefprior.samplers import HMC, Emcee, Target
from heprefprior.samplers.scale import Scale

SHAPES = np.array([[1.0], [3.0], [50.0]])
MIXING = np.array([[1.0, 0, 0], [2.0, 0.3, 0], [-1.0, 1.0, 5.0]])


def mixed_log_gammas(points, _):
    logs = np.linalg.solve(MIXING, points)
    grown = np.exp(np.minimum(logs, 300))
    return (SHAPES * logs - grown).sum(axis=0), np.linalg.solve(MIXING.T, SHAPES - grown)


@pytest.mark.parametrize("sampler", [HMC(), Emcee()], ids=["hmc", "emcee"])
def test_draws_have_the_moments_of_the_target(sampler):
    start = MIXING @ np.log(SHAPES[:, 0])
    target = Target(("a", "b", "c"), start, Scale(np.eye(3), np.zeros(0)), mixed_log_gammas)
    batches = itertools.islice(sampler.sample(target, np.random.default_rng(0)), 300)
    logs = np.concatenate([batch.points for batch in batches]) @ np.linalg.inv(MIXING).T
    mean, variance = special.digamma(SHAPES[:, 0]), special.polygamma(1, SHAPES[:, 0])
    for values, expected in ((logs, mean), ((logs - mean) ** 2, variance)):
        by_chain = values.mean(axis=0)
        error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
        assert (np.abs(by_chain.mean(axis=0) - expected) < 4 * error).all()
        assert (error < 0.04 * np.maximum(variance, np.sqrt(variance))).all()
