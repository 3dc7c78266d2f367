"""The exact route against numbers that were computed independently, and against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp

CASES = json.loads(Path(__file__).with_name("counts.json").read_text())
# Below 1e-5, scipy's own quantile of a gamma of shape 1e7 is off, by 0.007 standard deviations.
LEVELS = np.array([1e-5, 0.025, 0.16, 0.5, 0.84, 0.95, 1 - 1e-6])


@pytest.mark.parametrize(
    ("case", "method"),
    [pytest.param(c, m, id=f"{c['name']}, {m}") for c in CASES for m in c["quantiles"]],
)
def test_quantiles_match_direct_convolution_and_quadrature(case, method):
    model = hrp.counting(
        observed=case["observed"],
        signal=hrp.Gamma(case["signal_shape"], case["signal_rate"]),
        background=hrp.Gamma(case["background_shape"], case["background_rate"]),
    )
    found = hrp.posterior(model, method)
    assert found.route == "exact"
    assert found.ppf(case["probabilities"]) == pytest.approx(case["quantiles"][method], rel=1e-5)


def test_the_copy_of_the_reference_values_is_whole(project):
    original = project.parent / "shared" / "reference" / "counts.json"
    if not original.exists():
        pytest.skip("the original of counts.json is absent")
    assert json.loads(original.read_text()) == CASES


def test_method2_prior_is_the_root_of_casadeis_fisher_information():
    """The series of arXiv:1108.4270, for an exact efficiency."""
    prior = hrp.prior(hrp.counting(observed=0, signal=1, background=hrp.Gamma(4, 0.4)), "method2")
    assert prior([0, 1, 10]) ** 2 == pytest.approx(
        [0.04189707437, 0.03862844429, 0.02567512859], rel=1e-7
    )


@pytest.mark.filterwarnings("ignore:Data that are not whole")
@pytest.mark.parametrize("count", [0, 1, 3, 2.75, 1000, 1e7])
@pytest.mark.parametrize(("method", "extra"), [("method1", 0.5), ("method2", 0.5), ("flat", 1)])
def test_without_background_or_uncertainty_the_posterior_is_a_gamma(count, method, extra):
    found = hrp.posterior(hrp.counting(observed=count, signal=1), method)
    miss = np.abs(found.ppf(LEVELS) - stats.gamma(count + extra).ppf(LEVELS))
    assert (miss <= found.ppf_error(LEVELS)).all()
    assert (found.ppf_error(LEVELS) <= 1e-4 * found.ppf(LEVELS)).all()


def test_the_shortest_interval_for_three_events():
    found = hrp.posterior(hrp.counting(observed=3, signal=1), "flat")
    assert found.interval(0.6827, kind="shortest") == pytest.approx((1.553, 5.148), abs=5e-4)
