"""Bands from representative data sets, against sums over all counts and against real toys."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior._types import METHODS
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.toys import simulate
from heprefprior.studies.asimov import run as _asimov
from heprefprior.studies.bands import LEVELS, level_error, quantile_error
from tests.engines.exact import slow_exact as slow

CASES = json.loads(Path(__file__).with_name("bands.json").read_text(encoding="utf-8"))
GAMMAS = slow.model(None, [(2.0, 25), (1.0, 16), (0.5, 9)], [(9.0, 3), (2.0, 25), (0.3, 1)])


@pytest.fixture
def card(tmp_path):
    def load(text):
        (tmp_path / "card.txt").write_text(text, encoding="utf-8")
        return hrp.load(tmp_path / "card.txt")

    return load


def counting_card(rates, lines):
    """`rates` has a row for each bin, with the signal first."""
    bins, processes = np.indices(np.shape(rates)).reshape(2, -1)
    rows = [
        "imax *\njmax *\nkmax *",
        "bin " + " ".join(f"b{i}" for i in range(len(rates))),
        "observation" + " 0" * len(rates),
        "bin " + " ".join(f"b{i}" for i in bins),
        "process " + " ".join(f"p{k}" for k in processes),
        "process " + " ".join(map(str, processes)),
        "rate " + " ".join(map(str, np.ravel(rates))),
    ]
    return "\n".join([*rows, *lines, ""])


def bands(found):
    return np.array(
        [
            [found.upper_limits, found.estimates, found.uncertainties],
            [found.upper_limit_errors, found.estimate_errors, found.uncertainty_errors],
        ]
    )


def summed_bands(signal, background, prior, value, largest, top):
    """Flat-prior bands, (3, 5), by a sum over all counts and a grid in one nuisance parameter.

    `signal` is (bins,), `background` (bins, nodes) and `prior` (nodes,).
    """
    counts = np.indices(largest).reshape(len(largest), -1).T
    constant = special.gammaln(counts + 1).sum(axis=1, keepdims=True)

    def marginal(at):
        mean = at * np.array(signal)[:, None] + background
        return np.exp(counts @ np.log(mean) - mean.sum(axis=0) - constant) @ prior / prior.sum()

    weights = marginal(value)
    assert weights.sum() > 0.9995
    counts, constant, weights = (a[weights > 1e-8] for a in (counts, constant, weights))
    edges = top * np.linspace(0, 1, 201) ** 2
    mass = np.diff(edges) * np.array([marginal(at) for at in (edges[1:] + edges[:-1]) / 2]).T
    below = np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0)))
    wanted = np.array([0.95, 0.5, 0.16, 0.84])
    limit, median, low, high = np.array([np.interp(wanted * b[-1], b, edges) for b in below]).T
    results = [limit, median, (high - low) / 2]
    return np.array(
        [np.quantile(r, LEVELS, weights=weights, method="inverted_cdf") for r in results]
    )


def assert_agree(found, truth, truth_errors=0.0, largest_error=0.06):
    values, errors = bands(found)
    assert (np.abs(values - truth) < 3.5 * np.hypot(errors, truth_errors)).all()
    assert (errors < largest_error * values).all()


@pytest.mark.filterwarnings("ignore:.*presses on a bound")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_one_bin_has_the_bands_of_a_sum_over_all_counts(card, case):
    found = hrp.expected(card(case["card"]), case["method"], asimov=True)
    assert (found.ensemble, found.route, found.toys) == ("asimov", "sampled", 0)
    truth, errors = np.array(case["upper_limits"]), np.array(found.upper_limit_errors)
    assert (np.abs(found.upper_limits - truth) < 3 * errors + 0.01 * truth).all()
    assert np.median(errors / truth) < 0.015


def test_all_three_bands_of_one_folded_bin_are_those_of_quadrature(card):
    model = card(counting_card([[1, 20, 20]], ["b lnN - 2 0.5"]))
    theta = np.linspace(-5, 5, 401)
    background = 20 * (2**theta + 0.5**theta)
    truth = summed_bands([1], background[None], stats.norm.pdf(theta), 30, (500,), 700)
    assert_agree(hrp.expected(model, "flat", true_value=30, asimov=True, precision=0.01), truth)


@pytest.mark.parametrize("value", [0.0, 8.0])
def test_opposite_effects_in_two_bins_have_the_bands_of_quadrature(card, value):
    model = card(counting_card([[1, 10, 10], [1, 4, 1]], ["b lnN - 1.5 0.6 - 1.5 0.6"]))
    theta = np.linspace(-5, 5, 81)
    background = np.array([[10, 10], [4, 1]]) @ np.array([[1.5], [0.6]]) ** theta
    truth = summed_bands([1, 1], background, stats.norm.pdf(theta), value, (110, 45), 80)
    assert_agree(hrp.expected(model, "flat", true_value=value, asimov=True), truth)


def test_bins_with_few_events_keep_the_steps_between_whole_counts(card):
    model = card(counting_card([[1, 0.1], [0.5, 0.25]], ["b lnN - 1.5 - 1.5"]))
    theta = np.linspace(-5, 5, 41)
    background = np.array([[0.1], [0.25]]) * 1.5**theta
    truth = summed_bands([1, 0.5], background, stats.norm.pdf(theta), 0.0, (8, 8), 30)
    found = hrp.expected(model, "flat", asimov=True)
    assert_agree(found, truth, largest_error=0.2)
    assert found.upper_limits[0] == found.upper_limit == pytest.approx(np.log(20) / 1.5, rel=0.02)


def test_millions_of_events_have_the_bands_of_a_linear_fit(card):
    # Each of 40 bins holds two backgrounds, whose rates the data fix far better than their priors.
    x = np.linspace(0, 1, 40)
    rates = np.array([np.exp(-((x - 0.5) ** 2) * 50), 1e6 * (1 - x / 2), 1e6 * x**2 + 1]).T
    model = card(counting_card(rates, ["a lnN" + " - 1.05 -" * 40, "b lnN" + " - - 1.05" * 40]))
    deviation = np.sqrt(np.linalg.inv(rates.T @ (rates / rates.sum(1, keepdims=True)))[0, 0])
    values, errors = bands(hrp.expected(model, true_value=1e4, asimov=True))
    assert (np.abs(values[1] - 1e4 - deviation * np.arange(-2, 3)) < 3.5 * errors[1]).all()
    assert (errors[1] < 0.15 * deviation).all()


def test_a_large_signal_with_a_wide_prior_has_the_bands_of_its_efficiency(card):
    # The count fixes εσ, so the median is log-normal like ε, and the limit a multiple of it.
    model = card(counting_card([[1e3, 0], [2e3, 3]], ["e lnN 2 - 2 -"]))
    values, errors = bands(hrp.expected(model, true_value=1e3, asimov=True, precision=0.01))
    truth = 1e3 * 2.0 ** (np.arange(-2, 3) + np.array([[stats.norm.ppf(0.95)], [0]]))
    assert (np.abs(values[:2] - truth) < 3.5 * errors[:2]).all()
    assert (errors < 0.08 * values).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_sampled_route_has_the_bands_of_exact_toys(method):
    truth = bands(hrp.expected(GAMMAS, method, true_value=1))
    found = hrp.expected(GAMMAS, method, true_value=1, asimov=True, sampler="hmc", precision=0.015)
    assert_agree(found, *truth)


def test_a_poor_approximation_costs_runs_and_precision_but_is_not_wrong(monkeypatch):
    good = _asimov.approximate_quantiles

    def poor(*arguments, **options):
        quantiles = good(*arguments, **options)
        return 3 * quantiles * np.random.default_rng(0).lognormal(0, 0.5, (len(quantiles), 1))

    monkeypatch.setattr(_asimov, "approximate_quantiles", poor)
    with pytest.warns(hrp.HepRefPriorWarning, match="After 20 runs"):
        found = hrp.expected(GAMMAS, asimov=True, sampler="hmc", precision=0.03)
    assert_agree(found, *bands(hrp.expected(GAMMAS)), largest_error=0.6)


def test_runs_that_do_not_converge_are_counted_and_not_repeated():
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED for 8 of 8 representative"):
        found = hrp.expected(GAMMAS, asimov=True, sampler="hmc", precision=1e-5, max_draws=500)
    assert [warning.kind for warning in found.warnings] == ["not-converged"]


def test_the_bands_do_not_depend_on_where_the_runs_are_made():
    options = {"asimov": True, "sampler": "hmc", "precision": 0.02}
    with ThreadPoolExecutor(3) as threads:
        assert hrp.expected(GAMMAS, executor=threads, **options) == hrp.expected(GAMMAS, **options)


def test_a_jump_at_the_level_is_within_three_errors():
    below = np.arange(1, 10_001) / 10_000
    near, far = (np.where(below > 0.5 + gap, 2.0, 1.0) for gap in (0.012, 0.02))
    assert quantile_error(near, below, level_error(10_000)) == pytest.approx([0, 0, 1 / 3, 0, 0])
    assert not quantile_error(far, below, level_error(10_000)).any()


def test_toys_hold_a_free_factor_at_its_centre_and_not_at_its_start(card):
    model = card(counting_card([[1, 100], [0, 1000]], ["f rateParam * p1 1 [0,10]"]))
    (factor,) = model.nuisances
    model = replace(model, nuisances=(replace(factor, centre=2.0, start=7.0),))
    counts = simulate(Compiled(model), 0.0, 4000, np.random.default_rng(0))
    assert counts.mean(axis=0) == pytest.approx([200, 2000], rel=0.005)
    assert counts.var(axis=0) == pytest.approx([200, 2000], rel=0.1)
