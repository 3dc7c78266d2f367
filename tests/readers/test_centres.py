"""Where a minimiser starts is kept apart from the centre, at which Asimov data are made."""

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.model.edits import with_factor_priors, without_systematics
from tests.readers.datacard import cards
from tests.readers.datacard.cards import nuisance
from tests.readers.histfactory import workspaces
from tests.readers.histfactory.workspaces import modifier, sample

CARD = """\
bin sr
observation 40
bin sr sr
process sig bkg
process 0 1
rate 5 20
k rateParam sr bkg {start} [0,5]
"""
PRIORS = {"k": hrp.Gamma.from_estimate(2, 0.1)}


def workspace(modifiers, *parameters, background=(20.0,)):
    signal = sample("sig", [5.0] * len(background), modifier("mu", "normfactor"))
    return {
        "channels": [
            {"name": "sr", "samples": [signal, sample("bkg", list(background), *modifiers)]}
        ],
        "observations": [{"name": "sr", "data": [40] * len(background)}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": list(parameters)}}],
        "version": "1.0.0",
    }


def test_the_expected_limit_follows_the_prior_and_not_the_first_value(tmp_path):
    models = [cards.loaded(tmp_path, CARD.format(start=s), priors=PRIORS) for s in (1, 4)]
    document = workspace(
        [modifier("k", "normfactor")], {"name": "k", "inits": [0.3], "bounds": [[0, 5]]}
    )
    models.append(workspaces.loaded(tmp_path, document, priors=PRIORS))
    assert [nuisance(model, "k").start for model in models] == [1, 4, 0.3]
    first, *others = (hrp.expected(model, asimov=True, workers=1) for model in models)
    assert abs(first.upper_limit - 2.87) < 0.005 + 3 * first.upper_limit_errors[2] < 0.15
    assert [other.upper_limits for other in others] == [first.upper_limits] * 2


def test_a_param_line_gives_the_centre_of_a_rate_param(tmp_path):
    model = cards.loaded(tmp_path, CARD.format(start=1).replace(" [0,5]", "") + "k param 1.5 0.2\n")
    assert (nuisance(model, "k").start, nuisance(model, "k").centre) == (1, 1.5)
    assert model.expected(0) == pytest.approx([30])


def test_a_free_factor_without_a_prior_is_centred_on_its_first_value(tmp_path):
    assert cards.loaded(tmp_path, CARD.format(start=3)).expected(0) == pytest.approx([60])


def test_a_prior_whose_mean_is_out_of_bounds_is_centred_on_the_nearest_bound(tmp_path):
    model = cards.loaded(tmp_path, CARD.format(start=1), priors={"k": hrp.Gamma(2, 0.25)})
    assert model.expected(0) == pytest.approx([100])
    assert hrp.posterior(model, "flat").diagnostics.converged


def test_a_prior_does_not_move_a_frozen_factor(tmp_path):
    text = CARD.format(start=3) + "nuisance edit freeze k\n"
    assert cards.loaded(tmp_path, text, priors=PRIORS).expected(0) == pytest.approx([60])


def test_without_systematics_a_factor_is_held_at_the_mean_of_its_prior(tmp_path):
    model = cards.loaded(tmp_path, CARD.format(start=1), priors=PRIORS)
    assert without_systematics(model).expected(0) == pytest.approx([40])


@pytest.mark.parametrize("mc_stats", ["source", "gamma"])
def test_the_first_value_does_not_choose_the_monte_carlo_terms(mc_stats, tmp_path):
    cards.write_shapes(tmp_path)
    texts = (f"{cards.SHAPES}k rateParam sr top {s} [0,5]\n* autoMCStats 10\n" for s in (0.01, 2))
    moved, centred = (cards.loaded(tmp_path, t, priors=PRIORS, mc_stats=mc_stats) for t in texts)
    assert [n.name for n in moved.nuisances] == [n.name for n in centred.nuisances]
    assert moved.expected(0) == pytest.approx([66, 19, 4.5])


def test_a_prior_for_a_factor_moves_the_per_bin_priors_too(tmp_path):
    document = workspace([modifier("k", "normfactor"), modifier("st", "staterror", [2.0])])
    templates = workspaces.loaded(tmp_path, document, mc_stats="gamma")
    assert templates.expected(0) == pytest.approx([20])
    assert with_factor_priors(templates, PRIORS).expected(0) == pytest.approx([40])


@pytest.mark.parametrize(
    ("kind", "data", "setting", "background"),
    [
        ("normsys", {"lo": 0.8, "hi": 1.2}, {}, 20),
        ("normsys", {"lo": 0.8, "hi": 1.2}, {"auxdata": [1.0]}, 24),
        ("histosys", {"lo_data": [15.0], "hi_data": [26.0]}, {}, 20),
        ("staterror", [2.0], {}, 20),
        ("shapesys", [2.0], {}, 20),
        ("shapesys", [2.0], {"auxdata": [150.0]}, 30),
        ("lumi", None, {"auxdata": [1.1], "sigmas": [0.1], "bounds": [[0, 3]]}, 22),
    ],
)
def test_the_centre_of_a_constrained_parameter_is_its_constraint_s(
    kind, data, setting, background, tmp_path
):
    name = "lumi" if kind == "lumi" else "x"
    document = workspace([modifier(name, kind, data)], {"name": name, "inits": [2.0], **setting})
    model = workspaces.loaded(tmp_path, document)
    assert model.nuisances[0].start == 2
    assert model.expected(0) == pytest.approx([background])


def test_inits_changes_no_digit_of_a_posterior(tmp_path):
    norm = [modifier("x", "normsys", {"lo": 0.8, "hi": 1.2})]
    documents = (workspace(norm, {"name": "x", "inits": [start]}) for start in (0.0, -3.0))
    usual, moved = (hrp.posterior(workspaces.loaded(tmp_path, d)) for d in documents)
    np.testing.assert_array_equal(usual.ppf([0.05, 0.5, 0.95]), moved.ppf([0.05, 0.5, 0.95]))


def test_a_bin_that_pyhf_would_float_stays_fixed_with_a_warning(tmp_path):
    errors = [modifier("st", "staterror", [1.0, 0.0])]
    document = workspace(errors, {"name": "st", "fixed": False}, background=(10.0, 10.0))
    with pytest.warns(hrp.HepRefPriorWarning, match="stays fixed"):
        model = workspaces.loaded(tmp_path, document)
    assert [(w.kind, w.places) for w in model.warnings] == [("stays-fixed", ("'st[1]'",))]
    assert [n.fixed for n in model.nuisances] == [False, True]
    assert not workspaces.loaded(tmp_path, workspace(errors, background=(10.0, 10.0))).warnings
