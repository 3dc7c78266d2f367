import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import heprefprior as hrp
from tests.engines.sampled.generator import generate
from tests.engines.sampled.plain_model import PlainModel
from tests.studies import grid_fit
from tests.studies.test_postfit import assert_within, card, gamma_model


@pytest.mark.parametrize("sampler", [None, "hmc"])
@pytest.mark.parametrize(("count", "background"), [(12, 4.0), (3, 0.01), (220, 100.0), (1, 6.0)])
def test_a_known_background(sampler, count, background):
    model = hrp.counting(observed=count, signal=2.0, background=background)
    found = hrp.evidence(model, 1.5, sampler=sampler)
    assert found.log_bayes_factor == pytest.approx(count * math.log1p(3 / background) - 3)
    wanted = math.sqrt(2 * special.kl_div(count, background)) if count > background else 0
    assert found.significance == pytest.approx(wanted, abs=0.002 if sampler else 1e-6)
    assert found.best_value == pytest.approx(max(count - background, 0) / 2, rel=0.02)
    curve = count * np.log1p(2 * found.values / background) - 2 * found.values
    assert found.log_bayes_factors == pytest.approx(curve, abs=0.03)


@pytest.mark.filterwarnings("ignore:.*presses on a bound")
@pytest.mark.parametrize("counts", [(24, 41, 95), (150, 90, 100), (2, 25, 110)])
def test_against_a_grid(tmp_path, counts):
    found = hrp.evidence(card(tmp_path, grid_fit.CARD.format(*counts)))
    wanted = grid_fit.log_bayes_factor(counts, 1.0)
    assert_within(found.log_bayes_factor, found.log_bayes_factor_error, wanted)
    peak = optimize.minimize_scalar(lambda v: -grid_fit.log_bayes_factor(counts, v), bounds=(0, 40))
    assert_within(found.significance, found.significance_error, math.sqrt(max(-2 * peak.fun, 0)))
    assert found.converged
    assert any("'shape' at its upper bound" in w for w in found.warnings) == (counts[0] == 150)


def test_the_exact_route_agrees_with_the_sampled_one():
    exact, sampled = (hrp.evidence(gamma_model(), sampler=s) for s in (None, "hmc"))
    assert (exact.route, sampled.route) == ("exact", "sampled")
    assert_within(sampled.significance, sampled.significance_error, exact.significance)
    assert_within(sampled.log_bayes_factor, sampled.log_bayes_factor_error, exact.log_bayes_factor)


def test_a_free_background_with_a_control_region(tmp_path):
    """With a flat factor, p(n, m|σ) is a sum over the number of signal events."""
    text = (
        "bin sr cr\nobservation 30 40\nbin sr sr cr\nprocess s b b\nprocess 0 1 1\nrate 10 10 40\n"
    )
    found = hrp.evidence(card(tmp_path, text + "k rateParam * b 1\n"))
    events = np.arange(31)
    weights = stats.nbinom.pmf(30 - events, 41, 0.8)
    wanted = math.log(stats.poisson.pmf(events, 10) @ weights / weights[0])
    assert_within(found.log_bayes_factor, found.log_bayes_factor_error, wanted)


def test_a_free_factor_on_the_signal_alone_is_refused(tmp_path):
    model = card(tmp_path, grid_fit.CARD.format(24, 41, 95) + "k rateParam b signal 1\n")
    with pytest.raises(hrp.ImproperPosteriorError, match="'k'"):
        hrp.evidence(model)


@pytest.mark.parametrize("sampler", [None, "hmc"])
def test_events_without_any_background(sampler):
    model = hrp.counting(observed=2, signal=hrp.Gamma(9, 9), background=0.0)
    with pytest.warns(hrp.HepRefPriorWarning, match="no background at all"):
        found = hrp.evidence(model, sampler=sampler)
    assert found.log_bayes_factor == found.significance == math.inf


def test_the_value_must_be_positive():
    with pytest.raises(hrp.InputError, match="value"):
        hrp.evidence(gamma_model(), -1)


@pytest.mark.filterwarnings("ignore:A free parameter")
def test_a_parameter_on_which_the_likelihood_levels_off_is_refused(tmp_path):
    lines = "slope extArg 0\nf rateParam a background exp(@0) slope\n"
    model = card(tmp_path, grid_fit.CARD.format(24, 41, 95) + lines)
    for study in (hrp.posterior, hrp.evidence):
        with pytest.raises(hrp.ImproperPosteriorError, match=r"levels off .* 'slope' goes to -inf"):
            study(model)


@pytest.mark.filterwarnings("ignore:.*presses on")
@pytest.mark.parametrize("seed", range(18, 24))
def test_generated_models_against_plain_sums(seed):
    """In the model of seed 21, the chains do not cross between two modes."""
    model = generate(seed).model
    found, plain = hrp.evidence(model), PlainModel(model)
    scores = np.array(np.meshgrid(*[np.linspace(-8, 8, 400)] * plain.dimensions))
    scores = scores.reshape(plain.dimensions, -1)
    means = np.maximum(plain.means(scores).at(np.array([[[found.value]], [[0.0]]])), plain.floor)
    terms = np.where(means >= 0, -special.kl_div(model.observed[:, None], means), -np.inf)
    with_signal, without = special.logsumexp(terms.sum(axis=1) - (scores**2).sum(axis=0) / 2, 1)
    assert found.converged
    assert_within(found.log_bayes_factor, found.log_bayes_factor_error, with_signal - without)
