"""Expected limits with the nuisance parameters as the data constrain them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import heprefprior as hrp
from heprefprior.engines.options import Options
from heprefprior.model.priors import Normal
from heprefprior.studies.constrained import simulate_constrained, with_measurements

LEVELS = stats.norm.cdf([-2, -1, 0, 1, 2])

CARD = """
bin          signal_region  control
observation  {}             {}
bin      signal_region  signal_region  control
process  signal         top            top
process  0              1              1
rate     1              400            1e6
top_rate rateParam * top 1 [0,5]
"""


def card(folder, in_signal_region=1100, in_control=3_000_000, more=""):
    path = folder / f"card_{in_signal_region}_{in_control}.txt"
    path.write_text(CARD.format(in_signal_region, in_control) + more)
    return path


def assert_within_errors(found, truth, approximate=0.0):
    errors = np.hypot(found.upper_limit_errors, approximate * np.asarray(truth))
    assert np.abs((np.array(found.upper_limits) - truth) / errors).max() < 4
    assert np.all(np.array(found.upper_limit_errors) < 0.1 * np.asarray(truth))


def test_a_gamma_background_agrees_with_a_sum_over_both_repeated_counts():
    shape, rate, observed = 4.5, 0.5, 22
    counts = np.arange(70)

    def flat_limit(count, auxiliary):
        background = stats.nbinom.cdf(
            count - counts[: count + 1], auxiliary + 0.5, rate / (rate + 1)
        )
        own = counts[: count + 1]
        factorials = np.cumsum(np.log(np.maximum(own, 1)))
        return optimize.brentq(
            lambda s: np.exp(own * np.log(s) - s - factorials) @ background / background[0] - 0.05,
            0.1,
            200,
        )

    # The posterior of the background is a gamma. Given the new count, it is another.
    first = stats.nbinom.pmf(counts, shape + observed, (rate + 1) / (rate + 2))[:, None]
    chance = (rate + 2) / (2 * rate + 2)
    weights = first * stats.nbinom.pmf(counts, shape + observed + counts[:, None], chance)
    likely = np.argwhere(weights > 1e-6)
    limits = np.array([flat_limit(*pair) for pair in likely])
    order = np.argsort(limits)
    truth = limits[order][np.searchsorted(np.cumsum(weights[*likely.T][order]), LEVELS)]

    model = hrp.counting(observed=observed, signal=1.0, background=hrp.Gamma(shape, rate))
    found = hrp.expected(model, "flat", nuisances="data", asimov=True)
    assert (found.route, found.nuisances, found.control_regions) == ("exact", "data", ())
    assert_within_errors(found, truth)


@pytest.mark.parametrize("ensemble", [{"asimov": True}, {"toys": 60}])
def test_an_excess_that_a_systematic_absorbs_does_not_become_expected(ensemble):
    # In the normal limit, the bands are those of the LHC's asymptotic formula.
    shift = {"name": "a", "type": "histosys", "data": {"lo_data": [9800.0], "hi_data": [10200.0]}}
    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "signal", "data": [1.0], "modifiers": [strength]},
        {"name": "background", "data": [10000.0], "modifiers": [shift]},
    ]
    workspace = {
        "channels": [{"name": "one", "samples": samples}],
        "observations": [{"name": "one", "data": [10500]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    found = hrp.expected(hrp.load(workspace), "flat", nuisances="data", **ensemble)
    width = np.sqrt(10400 + 200**2)
    truth = width * (stats.norm.ppf(LEVELS) + stats.norm.isf(0.05 * LEVELS))
    inner = slice(None) if "asimov" in ensemble else slice(1, 4)
    errors = np.hypot(found.upper_limit_errors, 0.003 * truth)
    assert np.abs((found.upper_limits - truth) / errors)[inner].max() < 4
    assert errors[2] < 0.1 * truth[2]


def test_a_free_factor_is_what_a_blind_control_region_makes_it(tmp_path):
    model = hrp.load(card(tmp_path), blind=True, control_regions="con*")
    found = hrp.expected(model, "flat", nuisances="data", asimov=True)
    known = hrp.expected(hrp.counting(observed=None, signal=1.0, background=1200.0), "flat")
    assert found.control_regions == ("control",)
    assert_within_errors(found, known.upper_limits, approximate=0.005)


def test_no_count_outside_the_control_regions_matters(tmp_path):
    def bands(path, **reading):
        options = {"nuisances": "data", "control_regions": "control", "toys": 2, "precision": 0.03}
        with pytest.warns(hrp.HepRefPriorWarning, match="Of 2 toys"):
            return hrp.expected(hrp.load(path, **reading), **options).upper_limits

    found = bands(card(tmp_path))
    assert bands(card(tmp_path, 5000)) == found
    assert bands(card(tmp_path, "secret"), blind=True, control_regions="control") == found
    assert bands(card(tmp_path, in_control=1_000_000)) != found


def test_a_free_factor_outside_the_control_regions_stays_and_is_named(tmp_path):
    path = card(tmp_path, more="other rateParam signal_region top 2 [1,3]\n")
    model = hrp.load(path, blind=True, control_regions="control")
    toys, warnings = simulate_constrained(model, 0.0, 400, Options(), np.random.default_rng(0))
    assert toys[:, 0].mean() == pytest.approx(400 * 3 * 2, rel=0.01)
    assert [warning.places for warning in warnings] == [("'other'",)]


def test_toys_leave_out_what_makes_the_mean_of_a_blind_bin_negative(tmp_path):
    path = card(tmp_path, more="k rateParam signal_region top 1\nk param 0.1 1 [-9,9]\n")
    model = hrp.load(path, blind=True, control_regions="control")
    toys, _ = simulate_constrained(model, 0.0, 1000, Options(), np.random.default_rng(0))
    cut = stats.truncnorm(-0.1, np.inf, 0.1)
    assert toys[:, 0].mean() / 1200 == pytest.approx(cut.mean(), abs=4 * cut.std() / 1000**0.5)


@pytest.mark.parametrize("family", [hrp.Gamma, hrp.LogNormal, hrp.TruncatedNormal])
def test_the_measurements_of_the_signal_are_repeated_only_if_there_is_signal(family):
    signal = family.from_estimate([2.0, 5.0], [0.2, 0.25])
    model = hrp.counting(observed=[100, 100], signal=signal, background=[100.0, 100.0])

    def means(value):
        toys, _ = simulate_constrained(model, value, 500, Options(), np.random.default_rng(0))
        return np.array(
            [with_measurements(model, t[2:]).channels[0].signal_prior.mean for t in toys]
        )

    assert means(0.0) == pytest.approx(np.tile([2.0, 5.0], (500, 1)))
    # The truth scatters by the prior's width, and the new measurement by as much again.
    assert means(0.01).std(axis=0) == pytest.approx(np.sqrt(2) * np.array([0.2, 0.25]), rel=0.15)


def test_a_lopsided_constraint_is_repeated_without_moving_it(tmp_path):
    model = hrp.load(card(tmp_path, more="k rateParam signal_region top 1\nk param 1 -0.05/+0.2\n"))
    assert Normal(1, 0.2, 0.05) in [nuisance.prior for nuisance in model.nuisances]
    model = replace(model, channels=(replace(model.channels[0], observed=None), model.channels[1]))
    toys, _ = simulate_constrained(model, 0.0, 4000, Options(), np.random.default_rng(0))
    centres = toys[:, 2 + model._yields.names.index("k")]
    assert centres.mean() == pytest.approx(1, abs=4 * centres.std() / np.sqrt(4000))


def test_a_scan_has_the_same_bands_and_its_table_and_files_say_what_they_are(tmp_path):
    def channel(count, signal):
        return hrp.counting(observed=count, signal=signal, background=hrp.Gamma(9, 1))

    def model(signal):
        return hrp.combine({"SR": channel(12, signal), "CR": channel(20, 0.01)})

    options = {"nuisances": "data", "control_regions": "CR*", "toys": 44}
    alone = hrp.expected(model(2.0), **options)
    found = hrp.scan({100: model(1.0), 200: model(2.0)}, blind=True, **options)
    assert found.points[1].expected == alone.upper_limits
    assert found.points[1].observed is None
    (name,) = alone.control_regions
    for result in (alone, found):
        assert f"post-fit: the data in {name} constrain" in str(result)
        for file in ("result.json", "result.root"):
            hrp.write(tmp_path / file, result)
            back = hrp.read_result(tmp_path / file)
            assert (back.nuisances, back.control_regions) == ("data", (name,))


@pytest.mark.parametrize(
    ("reading", "options", "message"),
    [
        ({}, {"nuisances": "fit"}, "nuisances"),
        ({}, {"control_regions": "control"}, "no effect without nuisances='data'"),
        ({}, {"nuisances": "data", "control_regions": "contrl"}, "no channel 'contrl'"),
        ({}, {"nuisances": "data", "control_regions": [1]}, "takes names or globs"),
        ({"blind": True}, {"nuisances": "data"}, "the model is blind"),
        ({"blind": True}, {"nuisances": "data", "control_regions": "control"}, "was read blind"),
    ],
)
def test_options_that_cannot_be_met_are_refused(tmp_path, reading, options, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.expected(hrp.load(card(tmp_path), **reading), **options)


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
def test_a_signal_bin_at_its_morphing_floor_does_not_spoil_the_bands(public):
    card = public("datacards/tutorial-longexercise/datacard_part3.txt")
    found = hrp.expected(hrp.load(card, mass=200), asimov=True, nuisances="data")
    assert 3 < found.upper_limits[4] / found.upper_limits[0] < 5  # a normal measurement has 3.6
    assert max(np.divide(found.upper_limit_errors, found.upper_limits)) < 0.1
