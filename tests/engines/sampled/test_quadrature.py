"""The quadrature that judges the sampled route, against values that were found otherwise."""

import numpy as np
import pytest
from scipy import optimize, special

import heprefprior as hrp
from tests.engines.sampled import hard_cases, quadrature, sampled_cases
from tests.engines.sampled.generator import generate
from tests.engines.sampled.hard_cases import HARD, loaded
from tests.engines.sampled.plain_model import PlainModel, at_score
from tests.engines.sampled.quadrature import LEVELS, references
from tests.engines.sampled.test_against_references import CORRELATED, correlated
from tests.model import slow_model

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

ACCURACY = 3e-4


def test_the_vectorised_means_are_those_of_the_slow_model():
    model = slow_model.everything()
    plain = PlainModel(model)
    scores = 1.5 * np.random.default_rng(0).normal(size=(plain.dimensions, 20))
    means = np.maximum(plain.means(scores).at(2.0), plain.floor)
    varying = [n for n in model.nuisances if not n.fixed]
    values = {n.name: at_score(n.prior, n.bounds, z) for n, z in zip(varying, scores, strict=True)}
    for index, mean in enumerate(means.T):
        point = {name: column[index] for name, column in values.items()} | {"held": 1.5}
        assert mean == pytest.approx(slow_model.expected(model, 2.0, point), rel=1e-10)


@pytest.mark.parametrize("case", HARD, ids=lambda case: case["name"])
def test_it_gives_the_quantiles_of_the_hard_cases(case):
    found = references(loaded(case["files"]), budget=3e9 if "method2" in case["quantiles"] else 0)
    for method, truth in case["quantiles"].items():
        if truth == "improper":
            assert found[method].open_tail
            assert found[method].drift > 1
        else:
            assert found[method].whole.values == pytest.approx(truth[:5], rel=ACCURACY), method


@pytest.mark.parametrize("name", CORRELATED)
def test_it_gives_the_quantiles_of_two_correlated_nuisances(name):
    bins, expected = CORRELATED[name]
    found = references(correlated(bins), sampled_cases.LEVELS)
    for method, truth in expected.items():
        assert found[method].whole.trusted
        assert found[method].whole.values == pytest.approx(truth, rel=ACCURACY), method


@pytest.mark.parametrize(
    ("count", "signal", "background"), [(0, 3, 0.5), (4, 25, 25), (900, 90, 400)]
)
def test_it_gives_the_quantiles_of_the_exact_route(count, signal, background):
    model = hrp.counting(
        observed=count,
        signal=hrp.Gamma(signal, signal),
        background=hrp.Gamma(background, background / (1 + count / 2)),
    )
    found = references(model, budget=3e9)
    for method in sampled_cases.METHODS:
        truth = hrp.posterior(model, method).ppf(LEVELS)
        assert found[method].whole.values == pytest.approx(truth, rel=ACCURACY), method


def test_it_gives_the_limits_of_two_modes_and_of_a_cut_at_negative_means():
    two_modes = references(loaded({"card.txt": hard_cases.TWO_MODES}))
    cut = references(hard_cases.empty_control_region(negative=False))
    limits = [
        found.whole.values[-1]
        for found in (two_modes["method1"], two_modes["flat"], cut["method1"])
    ]
    assert limits == pytest.approx([2.442, 2.530, 1.732], abs=1e-3)


def test_the_listed_tail_over_a_floor_is_that_of_the_closed_form():
    """With no count in one bin, Method 1's mass along σ is the distance that erf(√ν) travels."""
    (case,) = (case for case in HARD if case["name"] == "autoMC-sig30-n0")
    pull = np.linspace(-7, 7, 140_000)
    turn = np.sqrt(0.3 / np.maximum(0.09 * (0.09 * pull**2 - 1), 1e-99))

    def height(value):
        mean = value + 2 + pull * np.sqrt(0.09 * value**2 + 0.3)
        return special.erf(np.sqrt(np.maximum(mean, 1e-9)))

    def mass(value):
        top = height(np.minimum(turn, value))
        return np.exp(-(pull**2) / 2) @ (abs(top - height(0)) + abs(height(value) - top))

    total = mass(1e12)
    found = [optimize.brentq(lambda x, p=p: mass(x) / total - p, 1, 20) for p in (0.95, 0.99)]
    assert found == pytest.approx(case["quantiles"]["method1"][-2:], rel=ACCURACY)


@pytest.mark.parametrize("seed", range(12))
def test_finer_grids_and_a_deeper_cut_change_nothing(seed, monkeypatch):
    model = generate(seed).model
    usual = references(model, budget=0)
    monkeypatch.setattr(quadrature, "_DEPTH", 30.0)
    for method, finer in references(model, budget=0, finer=2).items():
        assert usual[method].bulk.trusted
        assert usual[method].bulk.values == pytest.approx(finer.bulk.values, rel=ACCURACY)
