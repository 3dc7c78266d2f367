from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior._types import METHODS
from heprefprior.engines import exact
from heprefprior.model.edits import with_observed
from heprefprior.model.gamma_bins import gamma_bins
from tests.engines.exact import slow_exact as slow

LEVELS = stats.norm.cdf([-2, -1, 0, 1, 2])
SIGNAL, BACKGROUND = (2.0, 25), (3.0, 9)
ONE = slow.model(None, [SIGNAL], [BACKGROUND])
# With one rate and no uncertainty, a flat prior sees only the sum of the two counts.
TWO = hrp.counting(observed=None, signal=[1.0, 3.0], background=[50.0, 150.0])
SUMMED = hrp.counting(observed=None, signal=4.0, background=200.0)


@pytest.fixture(scope="module")
def single_top(project):
    return hrp.load(project / "examples" / "single_top.yaml")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0.0, 1.5])
def test_one_bin_is_a_direct_sum_over_counts(method, value):
    weights = slow.marginals(value, SIGNAL, BACKGROUND, 20)[0]
    rows = []
    for count in range(weights.size):
        found = hrp.posterior(with_observed(ONE, np.array([count], float)), method)
        rows.append([found.upper_limit(0.9), found.median(), np.diff(found.interval())[0] / 2])
    bands = np.array(rows)[np.searchsorted(np.cumsum(weights), LEVELS)].T
    found = hrp.expected(ONE, method, true_value=value, cl=0.9)
    assert (found.ensemble, found.toys, found.route) == ("sum", 0, "exact")
    assert [found.upper_limits, found.estimates, found.uncertainties] == pytest.approx(
        bands, rel=1e-5
    )


@pytest.mark.parametrize(("mean", "shape"), [(3000, 50), (1e7, 400)])
def test_a_sum_over_very_many_counts_finds_the_limits_of_their_quantiles(mean, shape):
    model = slow.model(None, [(1.0, 25), (0.0, 1)], [(mean, shape), (5.0, 2)])
    counts = stats.nbinom(shape, shape / (shape + mean)).ppf(LEVELS)
    limits = [hrp.posterior(with_observed(model, np.array([n, 0]))).upper_limit() for n in counts]
    found = hrp.expected(model)
    assert (np.abs(np.subtract(found.upper_limits, limits)) <= found.upper_limit_errors).all()
    assert (np.divide(found.upper_limit_errors, limits) < 1e-3).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("poor", [False, True])
def test_fast_toys_give_the_limits_of_single_posteriors(single_top, method, poor):
    model = single_top
    if poor:
        signal, background = [(1, 0.5), (2, 1), (0.1, 9)], [(0.0, 1), (4, 0.5), (300, 2)]
        model = slow.model(None, signal, background)
    bins, levels = gamma_bins(model), np.array([0.16, 0.5, 0.95])
    counts = exact.simulate(bins, 2.0, (100, 1), np.random.default_rng(0))
    values, errors = exact.quantiles(bins, counts, method, levels)
    for toy in np.argsort(values[:, 2])[[0, 33, 66, -1]]:
        single = hrp.posterior(with_observed(model, counts[toy, 0]), method)
        assert values[toy] == pytest.approx(single.ppf(levels), rel=1e-5)
        assert (
            abs(values[toy] - single.ppf(levels)) <= errors[toy] + single.ppf_error(levels)
        ).all()


def test_toys_draw_efficiency_and_background_from_their_priors():
    bins = gamma_bins(slow.model(None, [SIGNAL, (1.0, np.inf)], [BACKGROUND, (0.0, 1)]))
    counts = exact.simulate(bins, 1.5, (100_000,), np.random.default_rng(0)).astype(int)
    for column, priors in zip(
        counts.T, [(SIGNAL, BACKGROUND), ((1.0, np.inf), (0, 1))], strict=True
    ):
        cdf = np.cumsum(slow.marginals(1.5, *priors, column.max() + 1)[0])
        assert np.cumsum(np.bincount(column)) / column.size == pytest.approx(cdf, abs=0.006)


def test_toys_scatter_around_the_direct_sum_as_their_errors_say():
    truth = hrp.expected(SUMMED, "flat", true_value=3)
    found = [hrp.expected(TWO, "flat", true_value=3, toys=500, seed=seed) for seed in range(40)]
    for name in ("upper_limit", "estimate"):
        misses = np.array([getattr(f, f"{name}s") for f in found]) - getattr(truth, f"{name}s")
        errors = np.array([getattr(f, f"{name}_errors") for f in found])
        assert 0.7 < np.sqrt(np.mean((misses / errors.mean(axis=0)) ** 2)) < 1.4


@pytest.mark.parametrize("value", [0.0, 3.46])
def test_quick_bands_on_the_exact_route_are_those_of_more_toys(single_top, value):
    quick = hrp.expected(single_top, "flat", true_value=value, asimov=True)
    toys = hrp.expected(single_top, "flat", true_value=value, seed=1)
    assert (quick.ensemble, quick.route, quick.toys) == ("asimov", "exact", 0)
    assert quick.upper_limits == pytest.approx(toys.upper_limits, rel=0.05)
    errors = np.hypot(quick.upper_limit_errors, toys.upper_limit_errors)
    assert (np.abs(np.subtract(quick.upper_limits, toys.upper_limits)) < 3 * errors).all()


def test_quick_bands_of_a_normal_measurement_are_whole_standard_deviations():
    model = slow.model(None, [(1.0, np.inf)] * 2, [(1e6, 1e6), (4e6, np.inf)])
    found = hrp.expected(model, true_value=5e4, asimov=True)
    deviation = (1 / 2.05e6 + 1 / 4.05e6) ** -0.5
    assert found.uncertainty == pytest.approx(0.9945 * deviation, rel=1e-3)
    misses = np.array(found.estimates) - 5e4 - deviation * np.arange(-2, 3)
    assert (np.abs(misses) < 3 * np.array(found.estimate_errors)).all()
    assert max(found.estimate_errors) < 0.1 * deviation


def test_quick_bands_of_one_exact_bin_are_the_direct_sum():
    model = hrp.counting(observed=None, signal=1, background=0.05)
    found = hrp.expected(model, "flat", asimov=True)
    assert found.upper_limits[:4] == pytest.approx([np.log(20)] * 4, rel=1e-4)
    assert replace(found, ensemble="sum") == hrp.expected(model, "flat")


def test_too_few_toys_are_warned_of():
    with pytest.warns(hrp.HepRefPriorWarning, match="Of 10 toys"):
        assert [warning.kind for warning in hrp.expected(TWO, toys=10).warnings] == ["few-toys"]


def test_sampled_toys_agree_with_the_direct_sum():
    model = slow.model(None, [SIGNAL], [(30.0, 50)])
    truth, found = hrp.expected(model), hrp.expected(model, toys=48, sampler="hmc")
    assert (found.ensemble, found.toys, found.route) == ("toys", 48, "sampled")
    misses = np.subtract(found.upper_limits, truth.upper_limits)
    assert (np.abs(misses) < 3.5 * np.array(found.upper_limit_errors))[1:-1].all()
    assert found.upper_limit_errors[2] < 0.15 * truth.upper_limit


@pytest.mark.filterwarnings("ignore:Of 6 toys")
def test_toys_that_do_not_converge_are_counted():
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED for 6 of 6 toys"):
        hrp.expected(ONE, toys=6, sampler="hmc", precision=1e-5, max_draws=500)


@pytest.mark.filterwarnings("ignore:Of 6 toys")
@pytest.mark.parametrize(
    "options", [{"toys": 6000}, {"toys": 6, "sampler": "hmc", "precision": 0.03}]
)
def test_the_numbers_do_not_depend_on_where_toys_run(options):
    model = slow.model(None, [SIGNAL, (1.0, 16)], [BACKGROUND, (2.0, 25)])
    here = hrp.expected(model, **options)
    assert hrp.expected(model, workers=2, **options) == here
    with ThreadPoolExecutor(3) as threads:
        assert hrp.expected(model, executor=threads, **options) == here
    assert hrp.expected(model, seed=1, **options).upper_limits != here.upper_limits


def test_the_numbers_are_the_same_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        found = hrp.expected(TWO, toys=6000, scheduler=cluster.scheduler_address)
    assert found == hrp.expected(TWO, toys=6000)


def test_the_observed_data_play_no_part():
    seen = hrp.expected(with_observed(TWO, np.array([500.0, 0.0])), toys=100)
    assert asdict(seen) == asdict(hrp.expected(TWO, toys=100))


def test_an_improper_posterior_is_refused():
    with pytest.raises(hrp.ImproperPosteriorError):
        hrp.expected(hrp.counting(observed=None, signal=hrp.Gamma(1, 1)), "flat")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"true_value": -1}, "true_value"),
        ({"true_value": np.nan}, "true_value"),
        ({"true_value": 1e308}, "the limit is 1e"),
        ({"toys": 10**7}, "toys must be"),
        ({"toys": 0}, "toys must be"),
        ({"toys": 10**6, "sampler": "hmc"}, "100,000"),
        ({"toys": 100, "asimov": True}, "only one"),
        ({"cl": 95}, "cl must be"),
        ({"method": "method3"}, "method must be"),
        ({"model": "analysis.yaml"}, "binned Model"),
        ({"model": hrp.counting(observed=None, signal=np.ones(2000)), "toys": 10**6}, "fewer toys"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.expected(**{"model": TWO, **options})
