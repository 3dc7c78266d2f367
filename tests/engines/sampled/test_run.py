"""Seeds, budgets and diagnostics."""

import threading

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.samplers import Batch
from tests.engines.sampled.sampled_cases import METHODS, posteriors
from tests.engines.sampled.test_against_references import CORRELATED, correlated


@pytest.fixture(scope="module")
def subject():
    return correlated(CORRELATED["search"][0])


@pytest.mark.parametrize("method", METHODS)
def test_one_seed_gives_one_result_whichever_methods_run_beside_it(subject, method):
    limit = hrp.posterior(subject, method, seed=7, precision=0.01).upper_limit()
    assert posteriors(subject, seed=7, precision=0.01)[method].upper_limit() == limit
    assert hrp.posterior(subject, method, seed=8, precision=0.01).upper_limit() != limit


@pytest.mark.parametrize("sampler", ["hmc", "emcee"])
def test_the_global_random_state_is_neither_read_nor_changed(subject, sampler):
    limits = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        before = np.random.get_state()[1:3]  # noqa: NPY002
        limits.append(hrp.posterior(subject, sampler=sampler, precision=0.05).upper_limit())
        np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
    assert limits[0] == limits[1]


def test_the_reported_error_is_the_scatter_over_seeds(subject):
    """With 30 seeds the ratio is known to 13%. The benchmark `calibration` has the full study."""
    runs = [posteriors(subject, seed=seed, precision=0.01) for seed in range(30)]
    for method in METHODS:
        limits = np.array([run[method].upper_limit() for run in runs])
        error = np.mean([run[method].ppf_error(0.95) for run in runs])
        assert 0.5 < limits.std(ddof=1) / error < 1.4, method
        assert abs(limits.mean() - CORRELATED["search"][1][method][-1]) < 3 * error / np.sqrt(30)


def test_a_finer_precision_is_met_with_more_draws(subject):
    coarse, fine = (hrp.posterior(subject, precision=p).diagnostics for p in (0.01, 0.001))
    assert fine.precision <= fine.requested_precision == 0.001
    assert fine.draws > 4 * coarse.draws
    assert fine.effective_sample_size > 4 * coarse.effective_sample_size
    assert (fine.sampler, fine.converged, fine.divergences) == ("hmc", True, 0)
    assert fine.r_hat < 1.01


def test_moments_and_pulls_have_the_errors_of_their_scatter_over_seeds(subject):
    runs = [hrp.posterior(subject, seed=seed, precision=0.02) for seed in range(30)]
    pulls = [run.pulls[1] for run in runs]
    for values, errors in (
        ([run.mean() for run in runs], [run.mean_error() for run in runs]),
        ([run.std() for run in runs], [run.std_error() for run in runs]),
        ([pull.mean for pull in pulls], [pull.mean_error for pull in pulls]),
        ([pull.std for pull in pulls], [pull.std_error for pull in pulls]),
    ):
        assert 0.5 < np.std(values, ddof=1) / np.mean(errors) < 1.4
    fine = hrp.posterior(subject, precision=0.0005)
    assert fine.mean_error() < 0.5 * runs[0].mean_error()
    assert fine.pulls[1].mean_error < 0.5 * pulls[0].mean_error


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_the_result_does_not_depend_on_the_number_of_cores(project, monkeypatch, method):
    model, found = hrp.load(project / "examples" / "single_top_systematics.yaml"), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(hrp.posterior(model, method, precision=0.02))
    assert found[0].upper_limit() == found[1].upper_limit()
    np.testing.assert_array_equal(found[0].draws.values, found[1].draws.values)


def test_posteriors_gives_each_method_once_and_raises_a_refusal(subject):
    found = hrp.posteriors(subject, ["flat", "method1", "flat"], precision=0.02)
    assert [(key, value.method) for key, value in found.items()] == [
        ("flat",) * 2,
        ("method1",) * 2,
    ]
    assert (
        found["flat"].upper_limit() == hrp.posterior(subject, "flat", precision=0.02).upper_limit()
    )
    with pytest.raises(hrp.ImproperPosteriorError, match="flat"):
        hrp.posteriors(hrp.counting(observed=1, signal=hrp.Gamma(0.5, 1), background=1.0))
    for methods in ("method1", [], 3):
        with pytest.raises(hrp.InputError, match="a list of one or more methods"):
            hrp.posteriors(subject, methods)


def test_a_run_that_reaches_max_draws_says_so(subject):
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED.*max_draws = 5,000"):
        posterior = hrp.posterior(subject, precision=1e-4, max_draws=5000)
    assert not posterior.diagnostics.converged
    assert posterior.diagnostics.draws <= 5000
    assert posterior.upper_limit() == pytest.approx(1.9125, abs=4 * posterior.ppf_error(0.95))


@pytest.mark.parametrize("sampler", ["hmc", "emcee"])
def test_a_run_without_time_for_any_estimate_is_an_error(subject, sampler, capsys):
    with pytest.raises(hrp.HepRefPriorError, match=r"NOT CONVERGED.*max_seconds"):
        hrp.posterior(subject, sampler=sampler, max_seconds=1e-9)
    assert capsys.readouterr().out == ""


class Frozen:
    """Chains that never move."""

    def sample(self, target, rng):
        points = target.initial_points(64, rng)
        while True:
            yield Batch(points[None], divergences=8)


def test_chains_that_do_not_mix_are_reported(subject):
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED.*chains disagree.*diverged"):
        posterior = hrp.posterior(subject, sampler=Frozen(), precision=0.5, max_draws=4000)
    assert posterior.diagnostics.r_hat > 10


def test_runs_in_threads_give_what_they_give_alone(subject):
    found = {}

    def work(seed):
        found[seed] = hrp.posterior(subject, seed=seed, precision=0.02).upper_limit()

    threads = [threading.Thread(target=work, args=(seed,)) for seed in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    together = dict(found)
    for seed in range(3):
        work(seed)
    assert together == found


@pytest.mark.parametrize(
    "option", [{"precision": 0}, {"precision": 5}, {"seed": -1}, {"max_draws": 0.5}]
)
def test_a_bad_option_is_named(subject, option):
    with pytest.raises(hrp.InputError, match=next(iter(option))):
        hrp.posterior(subject, **option)
