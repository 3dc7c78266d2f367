import numpy as np
import pytest
from scipy import integrate, stats

import heprefprior as hrp
from tests.engines.exact import slow_exact as slow


@pytest.mark.parametrize("shapes", [(25, 25), (0.5, 4), (3, 0.5)])
def test_method1_is_the_mean_of_the_conditional_prior(shapes):
    efficiency, background = stats.gamma(shapes[0], scale=0.4), stats.gamma(shapes[1], scale=0.3)
    roots = np.linspace(0, 1, 2002)[1:-1]
    nodes = [prior.isf(1e-14) * roots**4 for prior in (efficiency, background)]
    weights = [
        prior.pdf(x) * x / roots for prior, x in zip((efficiency, background), nodes, strict=True)
    ]
    e, m = nodes[0][:, None], nodes[1]
    points = np.array([0.01, 1.0, 30.0])
    truth = np.array([weights[0] @ (e / np.sqrt(e * x + m)) @ weights[1] for x in points])
    model = hrp.counting(
        observed=None, signal=hrp.Gamma(shapes[0], 2.5), background=hrp.Gamma(shapes[1], 1 / 0.3)
    )
    found = hrp.prior(model, "method1")(points)
    assert found / found[1] == pytest.approx(truth / truth[1], rel=1e-5)


def test_method1_with_many_bins_is_the_mean_over_draws():
    rng = np.random.default_rng(0)
    shapes, rates = rng.uniform(2, 30, (2, 2, 6))
    model = hrp.counting(
        observed=None,
        signal=hrp.Gamma(shapes[0], rates[0]),
        background=hrp.Gamma(shapes[1], rates[1]),
    )
    e, m = rng.gamma(shapes, 1 / rates, (100_000, 2, 6)).swapaxes(0, 1)
    points = np.array([0.1, 1.0, 10.0])
    draws = np.array([np.sqrt((e**2 / (e * x + m)).sum(axis=1)) for x in points])
    found = hrp.prior(model)(points)
    assert found / found[1] == pytest.approx(draws.mean(axis=1) / draws[1].mean(), rel=2e-3)


@pytest.mark.parametrize(
    "background",
    [[(1.0, 25), (0.0, np.inf)], [(3.0, 0.5), (8.0, np.inf)], [(900.0, 200), (30.0, 0.5)]],
    ids=["small", "poor", "past the recurrence"],
)
def test_method2_is_the_root_of_the_summed_information(background):
    signal, points = [(1.0, 25), (0.5, 0.5)], np.array([0.01, 1.0, 20.0, 200.0])
    truth = np.sqrt(
        [sum(slow.information(x, *b) for b in zip(signal, background, strict=True)) for x in points]
    )
    found = hrp.prior(slow.model([0, 0], signal, background), "method2")(points)
    assert found / found[1] == pytest.approx(truth / truth[1], rel=1e-6)


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_with_exact_values_both_priors_are_jeffreys(method):
    prior = hrp.prior(hrp.counting(observed=None, signal=[2.0, 0.5], background=[1.0, 3.0]), method)
    x = np.append(0, np.geomspace(1e-40, 1e60, 300))  # enough points to be interpolated
    truth = np.sqrt(4 / (2 * x + 1) + 0.25 / (0.5 * x + 3))
    assert prior(x) / prior(0) == pytest.approx(truth / truth[0], rel=1e-6, abs=0)


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_without_background_a_prior_diverges_at_zero_but_can_be_integrated(method):
    prior = hrp.prior(hrp.counting(observed=None, signal=hrp.Gamma(9, 9)), method)
    assert prior([-1, 0]).tolist() == [0, np.inf]
    assert prior(1e-40) / prior(1e-10) == pytest.approx(1e15, rel=1e-6)
    area = integrate.fixed_quad(lambda root: 2 * root * prior(root**2), 0, 1e-3)[0]
    assert area == pytest.approx(2e-6 * prior(1e-6), rel=1e-5)


def test_at_large_values_method1_falls_like_a_root_and_method2_like_one_over_the_value():
    model = hrp.counting(observed=None, signal=hrp.Gamma(9, 9), background=hrp.Gamma(4, 2))
    for method, power in (("method1", 0.5), ("method2", 1.0)):
        prior = hrp.prior(model, method)
        for x in (1e10, 1e60):
            assert prior(x) / prior(100 * x) == pytest.approx(100**power, rel=1e-5)
