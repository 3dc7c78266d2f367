import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior._types import METHODS
from heprefprior.engines import exact
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.edits import with_observed
from heprefprior.model.gamma_bins import gamma_bins
from heprefprior.studies.replications import repeated, scaled
from tests.engines.exact import slow_exact as slow

SIGNAL, BACKGROUND = (1.0, 25), (1.0, 25)
ONE = slow.model(None, [SIGNAL], [BACKGROUND])


@pytest.mark.parametrize(
    ("method", "replications"), [*((method, 1) for method in METHODS), ("method1", 3)]
)
def test_one_bin_is_a_direct_sum_over_counts(method, replications):
    priors = [(replications * mean, shape) for mean, shape in (SIGNAL, BACKGROUND)]
    weights = slow.marginals(3.5, *priors, 24 * replications)[0]
    limits, lows, highs = np.transpose(
        [
            hrp.posterior(slow.model([n], priors[:1], priors[1:]), method).ppf([0.9, 0.25, 0.75])
            for n in range(weights.size)
        ]
    )
    found = hrp.coverage(
        ONE, method, true_value=3.5, cl=0.9, interval_cl=0.5, replications=replications
    )
    assert (found.toys, found.replications) == ((0,), (replications,))
    assert found.upper_limit_coverage[0] == pytest.approx(weights[limits >= 3.5].sum(), abs=1e-7)
    inside = (lows <= 3.5) & (highs >= 3.5)
    assert found.interval_coverage[0] == pytest.approx(weights[inside].sum(), abs=1e-7)
    assert found.upper_limit_coverage_errors[0] < 1e-6


def test_a_scale_that_is_all_the_uncertainty_is_covered_exactly():
    """With very many events, n/σ is a pivot, and the reference prior matches probabilities."""
    found = hrp.coverage(slow.model(None, [(1.0, 4)], [(0.0, 1)]), true_value=1e6)
    assert found.upper_limit_coverage[0] == pytest.approx(0.95, abs=2e-4)
    assert found.interval_coverage[0] == pytest.approx(0.68, abs=2e-4)


def test_toys_agree_with_the_sum_within_binomial_errors():
    two = hrp.counting(observed=None, signal=[1.0, 3.0], background=[0.5, 1.5])
    one = hrp.counting(observed=None, signal=4.0, background=2.0)
    options = {"true_value": 2.0, "replications": [1, 5]}
    truth, found = hrp.coverage(one, **options), hrp.coverage(two, toys=5000, **options)
    assert found.toys == (5000, 5000)
    for name in ("upper_limit_coverage", "interval_coverage"):
        p, errors = np.array(getattr(found, name)), np.array(getattr(found, f"{name}_errors"))
        assert errors == pytest.approx(np.sqrt(p * (1 - p) / 5000))
        assert (np.abs(p - getattr(truth, name)) < 3.5 * errors).all()


def test_toys_that_all_cover_still_have_an_error():
    two = hrp.counting(observed=None, signal=[1.0, 3.0], background=1.0)
    found = hrp.coverage(two, true_value=0, toys=100)
    assert (found.upper_limit_coverage, found.interval_coverage) == ((1.0,), (0.0,))
    assert found.upper_limit_coverage_errors[0] == pytest.approx(0.01, rel=0.01)


def test_method2_multiplies_marginal_likelihoods_under_one_prior():
    counts, levels = [0, 3, 3, 7], np.array([0.16, 0.95])

    def log_density(value):
        likelihood = sum(slow.log_marginal(n, value, SIGNAL, BACKGROUND) for n in counts)
        return likelihood + np.log(slow.information(value, SIGNAL, BACKGROUND)) / 2

    table = np.reshape(counts, (1, 4, 1)).astype(float)
    found = exact.quantiles(gamma_bins(ONE), table, "method2", levels)[0][0]
    assert found == pytest.approx(slow.quantiles(log_density, levels, 25), rel=1e-5)
    copies = with_observed(repeated(ONE, 4), table.ravel())
    assert hrp.posterior(copies, "method2").ppf(levels) == pytest.approx(found, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Monte Carlo error larger")
@pytest.mark.parametrize("family", ["gamma", "lognormal", "truncated-normal"])
def test_replications_keep_the_systematics(project, family):
    model = hrp.load(project / "examples" / "single_top_systematics.yaml", family=family)
    moved = {"jes": 0.7, "ttbar_rate": -1.2}
    assert scaled(model, 7).expected(2, moved) == pytest.approx(7 * model.expected(2, moved))
    for own, times in zip(*(m.channels for m in (model, scaled(model, 7))), strict=True):
        assert times.signal_prior.prior.std() == pytest.approx(7 * own.signal_prior.prior.std())

    twice = repeated(model, 2)
    second = {f"{name} (replication 2)": value for name, value in moved.items()}
    assert twice.expected(2, second) == pytest.approx(
        np.append(model.expected(2), model.expected(2, moved))
    )
    single, double = (len(Yields(m.channels, m.nuisances).names) for m in (model, twice))
    assert double == 2 * single


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_the_sampled_route_covers_as_often_as_the_exact_one(method):
    options = {"true_value": 3.0, "cl": 0.7, "interval_cl": 0.4, "replications": 2}
    truth = hrp.coverage(ONE, method, toys=2500, **options)
    found = hrp.coverage(ONE, method, toys=24, sampler="hmc", precision=0.05, **options)
    assert (found.route, found.toys) == ("sampled", (24,))
    for name in ("upper_limit_coverage", "interval_coverage"):
        covered = round(24 * getattr(found, name)[0])
        assert stats.binomtest(covered, 24, getattr(truth, name)[0]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications must be"),
        ({"replications": []}, "replications must be"),
        ({"replications": "10"}, "replications must be"),
        ({"replications": range(1, 10**12)}, "1,000 numbers"),
        ({"replications": [1, 10**6], "method": "method2"}, "keeps replications apart"),
        ({"replications": 10**6, "true_value": 1e4}, "1,000,000 replications"),
        ({"interval_cl": 68}, "interval_cl"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.coverage(ONE, **{"true_value": 1, **options})
