"""Each kind of prior and modifier, against a brute-force integral over one nuisance parameter."""

import math

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.model.modifiers import Factor, Morph, Norm, Nuisance
from tests.engines.sampled.sampled_cases import (
    by_quadrature,
    channel,
    information,
    model,
    posteriors,
    pulls,
    sample,
)
from tests.model.slow_model import step

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

VALUES = np.linspace(0, 8, 401) ** 2
NODES = (np.arange(400) + 0.5) / 400
ONES = np.ones((1, NODES.size))
PULLS = np.linspace(-6, 6, 241)
NORMAL = stats.norm.pdf(PULLS) * (PULLS[1] - PULLS[0])


@pytest.mark.parametrize(
    ("prior", "frozen"),
    [
        (hrp.LogNormal(2.0, 0.4), stats.lognorm(0.4, scale=2.0)),
        (hrp.TruncatedNormal(2.0, 1.5), stats.truncnorm(-2 / 1.5, np.inf, 2.0, 1.5)),
    ],
    ids=["lognormal", "truncated normal"],
)
def test_other_families_of_background_priors(prior, frozen):
    background = np.linspace(0, 25, 1001)[1::2][None]
    weights = frozen.pdf(background[0])
    for method, posterior in posteriors(
        hrp.counting(observed=5, signal=1.0, background=prior)
    ).items():
        expected = by_quadrature([5], VALUES, np.ones_like(background), background, weights, method)
        assert pulls(posterior, expected).max() < 3, method


def test_a_truncated_normal_efficiency_has_reference_posteriors_but_no_flat_one():
    subject = hrp.counting(observed=3, signal=hrp.TruncatedNormal(1, 0.2), background=1.0)
    with pytest.raises(hrp.ImproperPosteriorError, match=r"efficiency\[counts\]\[0\]"):
        hrp.posterior(subject, "flat")
    signal = 2.2 * NODES[None]
    weights = stats.norm(1, 0.2).pdf(signal[0])
    for method in ("method1", "method2"):
        posterior = hrp.posterior(subject, method)
        expected = by_quadrature([3], VALUES, signal, ONES, weights, method)
        assert pulls(posterior, expected).max() < 3, method
        assert posterior.mean() == math.inf


def test_a_bounded_free_factor_is_flat_and_method2_warns_about_it():
    samples = sample("signal", [1.0]), sample("background", [2.0], Factor("k"))
    subject = model([channel([6], *samples)], Nuisance("k", None, 1.0, (0.5, 3), free=True))
    background = 2 * (0.5 + 2.5 * NODES[None])
    for method, posterior in posteriors(subject).items():
        expected = by_quadrature([6], VALUES, ONES, background, ONES[0], method)
        assert pulls(posterior, expected).max() < 3, method
        kinds = {note.kind: note for note in posterior.warnings}
        assert ("flat-free-factors" in kinds) == (method == "method2")
        assert "'k' at its lower bound of 0.5" in kinds["pressed-bound"].places


def test_an_unbounded_free_factor_is_measured_in_a_control_bin():
    samples = sample("signal", [1.0, 0]), sample("background", [2.0, 10], Factor("k"))
    subject = model([channel([6, 14], *samples)], Nuisance("k", None, 1, (0, math.inf), free=True))
    found = posteriors(subject)
    assert isinstance(found.pop("method2"), hrp.ImproperPosteriorError)
    signal, background = np.array([[1.0], [0]]) * ONES, np.array([[2.0], [10]]) * 5 * NODES
    for method, posterior in found.items():
        expected = by_quadrature([6, 14], VALUES, signal, background, ONES[0], method)
        assert pulls(posterior, expected).max() < 3, method


@pytest.mark.parametrize("down", [(10_600, 98), (11_500, 90)])
def test_a_variation_that_goes_one_way_on_both_sides_has_two_modes(down):
    nominal, down, up = np.array([[10_000, 100], down, [11_000, 110]], dtype=float)
    samples = sample("signal", [0, 10]), sample("background", nominal, Morph("x", down, up))
    subject = model([channel([11_000, 105], *samples)], Nuisance("x"))
    t = np.linspace(-3, 3, 601)
    even = np.outer(up + down - 2 * nominal, [step(x) for x in t])
    background = nominal[:, None] + t / 2 * ((up - down)[:, None] + even)
    signal = np.outer([0, 10], np.ones_like(t))
    posterior = hrp.posterior(subject, "flat")
    grid = np.linspace(0, 8, 801)
    expected = by_quadrature([11_000, 105], grid, signal, background, stats.norm.pdf(t), "flat")
    assert pulls(posterior, expected).max() < 3
    draws = posterior.draws
    assert 0.3 < draws.weights @ (draws.values[:, 1] < 0) < 0.8


@pytest.fixture(scope="module")
def shared_luminosity():
    """One bin whose signal and background share a 30% uncertainty; and its yields at PULLS."""
    lumi = Norm("lumi", 1 / 1.3, 1.3)
    samples = sample("signal", [1.0], lumi), sample("background", [20.0], lumi)
    factor = 1.3 ** PULLS[None]
    return model([channel([31], *samples)], Nuisance("lumi")), factor, 20 * factor


def test_the_marginal_priors_are_those_of_quadrature(shared_luminosity):
    subject, signal, background = shared_luminosity
    values = np.array([0, 2, 10, 25, 50.0])
    first = (signal / np.sqrt(values[:, None] * signal + background)) @ NORMAL
    second = np.sqrt(information(values, signal, background, NORMAL, most=400))
    for method, expected in (("method1", first), ("method2", second)):
        ratios = hrp.prior(subject, method)(values) / expected
        assert ratios == pytest.approx(ratios.mean(), rel=0.02), method
    assert (second / first)[0] > 1.3 * (second / first)[-1]  # so neither could pass for the other


def test_pulls_and_draws_are_those_of_the_joint_posterior(shared_luminosity):
    subject, signal, background = shared_luminosity
    values = np.linspace(0.05, 200, 2000)
    joint = stats.poisson.pmf(31, values[:, None] * signal + background) * NORMAL
    marginal = joint.sum(axis=0) / joint.sum()
    mean = marginal @ PULLS
    posterior = hrp.posterior(subject, "flat", precision=0.01)
    (pull,) = posterior.pulls
    assert (pull.name, pull.prior_mean, pull.prior_std) == ("lumi", 0, 1)
    assert pull.mean == pytest.approx(mean, abs=0.05)
    assert pull.std == pytest.approx(np.sqrt(marginal @ (PULLS - mean) ** 2), rel=0.05)
    draws = posterior.draws
    assert draws.names == ("μ", "lumi")
    expected = values @ joint.sum(axis=1) / joint.sum()
    assert draws.weights @ draws.values[:, 0] == pytest.approx(expected, rel=0.05)
