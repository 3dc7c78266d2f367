from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

import heprefprior as hrp
from tests.engines.exact import slow_exact as slow

INF = np.inf


def direct_loss(found, signal, background, size):
    """d(σ₀) by plain sums over counts, and a midpoint rule in the posterior's probability."""
    angles = (np.arange(300) + 0.5) * np.pi / 300
    points, mass = found.ppf((1 - np.cos(angles)) / 2), np.sin(angles) / np.sin(angles).sum()

    def probabilities(value):
        priors = zip(signal, background, strict=True)
        found = np.concatenate([slow.marginals(value, *bin, size)[0] for bin in priors])
        return np.maximum(found, 1e-300) if value else found  # underflow is not impossibility

    table = np.array([probabilities(x) for x in points])

    def loss(value):
        own = probabilities(value)
        both = special.rel_entr(own, table), special.rel_entr(table, own)
        return mass @ np.sum(both, axis=2).min(axis=0)

    return loss


@pytest.mark.parametrize(
    ("method", "counts", "signal", "background"),
    [
        ("method1", [4], [(1.0, 25)], [(1.0, 25)]),
        ("method2", [0], [(2.0, INF)], [(0.0, INF)]),
        (
            "flat",
            [9, 2, 40],
            [(1.0, 30), (0.2, INF), (2.0, 50)],
            [(3.0, 0.5), (0.0, INF), (25.0, 60)],
        ),
    ],
)
def test_the_summaries_are_those_of_direct_sums(method, counts, signal, background):
    found = hrp.posterior(slow.model(counts, signal, background), method)
    loss = direct_loss(found, signal, background, 160)
    assert found.reference_criterion() == pytest.approx(loss(0.0), rel=1e-4)
    best = optimize.minimize_scalar(loss, bounds=found.interval(0.9), options={"xatol": 1e-6})
    assert found.intrinsic_estimate() == pytest.approx(best.x, rel=2e-4)
    for cl in (0.3, 0.95):
        low, high = found.interval(cl, kind="intrinsic")
        assert found.cdf(high) - found.cdf(low) == pytest.approx(cl, abs=1e-7)
        if low:
            assert loss(low) == pytest.approx(loss(high), rel=2e-4)
        else:
            assert loss(0.0) < loss(high)


@pytest.mark.parametrize("z", [6, 30])
def test_a_normal_measurement_has_the_criterion_of_the_normal_model(z):
    model = hrp.counting(observed=1e8 + z * 1e4, signal=0.5, background=1e8)
    found = hrp.posterior(model)
    assert found.reference_criterion() == pytest.approx((1 + z**2) / 2, rel=3e-3)
    assert found.intrinsic_estimate() == pytest.approx(2e4 * z, abs=20)
    assert found.interval(0.95, "intrinsic") == pytest.approx(found.interval(0.95), abs=20)


def test_an_interval_can_reach_beyond_a_posterior_that_ends_abruptly():
    signal, background = [(1.0, INF)], [(60.0, 0.5)]
    found = hrp.posterior(slow.model([200], signal, background), "flat")
    low, high = found.interval(0.99999, "intrinsic")
    loss = direct_loss(found, signal, background, 2000)
    assert found.sf(high) < 1e-9
    assert loss(low) == pytest.approx(loss(high), rel=1e-4)


def test_a_tail_without_a_mean_has_intrinsic_summaries_unless_it_outruns_floats():
    found = hrp.posterior(hrp.counting(observed=3, signal=hrp.Gamma(0.5, 1)))
    x, mass = found._density.quadrature()
    assert found.reference_criterion() == pytest.approx(mass @ np.log1p(x) / 2, rel=1e-4)
    low, high = found.interval(kind="intrinsic")
    assert low < found.intrinsic_estimate() < high
    heavy = hrp.posterior(hrp.counting(observed=3, signal=hrp.Gamma(1.1, 1)), "flat")
    with pytest.raises(hrp.InputError, match="too heavy"):
        heavy.intrinsic_estimate()


@pytest.mark.parametrize("suffix", ["json", "root"])
def test_a_result_from_a_file_gives_the_same_summaries(tmp_path, suffix):
    found = hrp.posterior(slow.model([4, 1], [(1.0, 9), (0.0, INF)], [(1.0, INF), (2.0, 4)]))
    hrp.write(tmp_path / f"result.{suffix}", found)
    back = hrp.read_result(tmp_path / f"result.{suffix}")
    assert back.intrinsic_estimate() == found.intrinsic_estimate()
    assert back.reference_criterion() == found.reference_criterion()
    assert back.interval(kind="intrinsic") == found.interval(kind="intrinsic")


def test_they_are_refused_on_the_sampled_route_and_past_the_limit():
    found = hrp.posterior(hrp.counting(observed=np.ones(10_001), signal=1.0))
    with pytest.raises(hrp.InputError, match="10,001 bins"):
        found.reference_criterion()
    with pytest.raises(hrp.InputError, match="exact route"):
        replace(found, _bins=None).interval(kind="intrinsic")


def test_a_model_that_cannot_be_resolved_is_refused():
    found = hrp.posterior(hrp.counting(observed=1e6, signal=1, background=hrp.Gamma(2, 4e-6)))
    with pytest.raises(hrp.InputError, match="cannot be resolved"):
        found.intrinsic_estimate()
