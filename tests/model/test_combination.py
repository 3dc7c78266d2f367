"""Models joined by `combine`, and the edits `mask` and `freeze`."""

import numpy as np
import pytest

import heprefprior as hrp

CARD = """
bin sr
observation {observed}
bin sr sr
process sig bkg
process 0 1
rate 2 {background}
{lines}
"""


@pytest.fixture
def card(tmp_path):
    def write(name, lines="", observed=5, background=4):
        path = tmp_path / f"{name}.txt"
        path.write_text(CARD.format(observed=observed, background=background, lines=lines))
        return path

    return write


def workspace(background, poi="mu"):
    factor = {"name": poi, "type": "normfactor", "data": None}
    modifiers = [
        {"name": "stat", "type": "staterror", "data": [1.0]},
        {"name": "lumi_all", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}},
    ]
    samples = [
        {"name": "sig", "data": [2.0], "modifiers": [factor]},
        {"name": "bkg", "data": [background], "modifiers": modifiers},
    ]
    return {
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": [background]}],
        "measurements": [{"name": "m", "config": {"poi": poi, "parameters": []}}],
        "version": "1.0.0",
    }


def test_two_counts_give_the_posterior_of_one_model_with_both():
    signal, background = hrp.Gamma(25, 25), hrp.Gamma(16, 8)
    parts = [hrp.counting(observed=n, signal=signal, background=background) for n in (1, 6)]
    whole = hrp.counting(observed=[1, 6], signal=signal, background=background)
    for method in ("method1", "flat"):
        limits = [hrp.posterior(m, method).upper_limit() for m in (hrp.combine(parts), whole)]
        assert limits[0] == pytest.approx(limits[1], rel=1e-9)


def test_a_model_with_priors_per_bin_combines_with_one_without(card):
    prior = hrp.Gamma(16, 8)
    model = hrp.combine(
        [hrp.counting(observed=1, signal=1.0, background=prior), hrp.load(card("a"))], poi="σ"
    )
    whole = hrp.counting(observed=[1, 5], signal=[1.0, 2.0], background=[prior, 4.0])
    found, wanted = (hrp.posterior(m).upper_limit() for m in (model, whole))
    assert found == pytest.approx(wanted)


def test_combined_cards_are_the_cards_loaded_together(card):
    paths = {"a": card("a", "jes lnN - 1.2\nx lnN 1.1 -"), "b": card("b", "jes lnN 1.3 -", 7, 6)}
    combined, together = hrp.combine({k: hrp.load(p) for k, p in paths.items()}), hrp.load(paths)
    assert [channel.name for channel in combined.channels] == ["a", "b"]
    assert combined.nuisances == together.nuisances
    assert combined.observed.tolist() == [5, 7]
    assert combined.expected(1, {"jes": 1}) == pytest.approx([2 + 4.8, 2.6 + 6])


def test_monte_carlo_terms_of_one_name_stay_apart_while_systematics_are_shared():
    model = hrp.combine({2017: hrp.load(workspace(10)), 2018: hrp.load(workspace(20))})
    widths = {nuisance.name: nuisance.prior.scale for nuisance in model.nuisances}
    assert widths == pytest.approx({"2017_stat[0]": 0.1, "2018_stat[0]": 0.05, "lumi_all": 1})
    assert model.expected(0, {"2017_stat[0]": 2, "lumi_all": 1}) == pytest.approx([22, 22])


def test_models_of_different_tools_are_combined(card, project):
    native = hrp.load(project / "examples/single_top.yaml")
    parameter = hrp.Parameter("σ", "pb", 4)
    parts = {
        "native": native,
        "card": hrp.load(card("a", "lumi_all lnN - 1.5"), parameter=parameter),
        "pyhf": hrp.load(workspace(10), parameter=parameter),
    }
    model = hrp.combine(parts)
    wanted = [*native.expected(2), 1 + 6, 1 + 11]
    assert model.expected(2, {"lumi_all": 1}) == pytest.approx(wanted)
    assert {n.name: n.bounds for n in model.nuisances}["lumi_all"] == (-5, 5)
    assert model.match is None


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        ("k lnN - 1.2", "k lnU - 1.2", "'k' cannot be shared.*its prior: Normal.* flat in 'b'"),
        ("k rateParam sr bkg 1 [0,5]", "k rateParam sr bkg 1 [0,9]", "'k'.*its bounds"),
        ("k rateParam sr bkg 1", "k rateParam sr bkg 2", "'k'.*its value: 1.0 in 'a'"),
        ("k gmN 4 - 1", "k gmN 8 - 0.5", "'k'.*its prior"),
        ("k lnN - 1.2", "k lnN - 1.2\nnuisance edit freeze k", "'k'.*whether it is fixed"),
        ("k rateParam sr bkg 1", "k rateParam sr bkg 2*@0 q\nq extArg 1 [0,2]", "'k' is a formula"),
    ],
)
def test_a_parameter_that_is_defined_in_two_ways_is_refused_by_name(card, one, other, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.combine({"a": hrp.load(card("a", one)), "b": hrp.load(card("b", other))})


def test_different_parameters_of_interest_are_never_merged_silently(card):
    top, higgs = hrp.load(workspace(10, "mu_tt")), hrp.load(workspace(20, "mu_H"))
    with pytest.raises(hrp.InputError, match="'mu_tt' in 'ch1', 'mu_H' in 'ch2'"):
        hrp.combine([top, higgs])
    assert hrp.combine([top, higgs], poi="mu").parameter.name == "mu"
    with pytest.warns(hrp.HepRefPriorWarning, match="taken as one, 'mu_tt'"):
        hrp.combine([hrp.load(card("a")), top])
    with pytest.raises(hrp.InputError, match="different units"):
        hrp.combine([top, hrp.counting(observed=1, signal=1.0, unit="fb")], poi="mu")
    with pytest.raises(hrp.InputError, match="'mu_tt' is the parameter of interest in 'ch1'"):
        hrp.combine([top, hrp.load(card("b", "mu_tt rateParam sr bkg 1"))], poi="mu")


def test_data_that_count_twice_or_are_missing_are_pointed_out(card):
    path = card("a")
    with pytest.warns(hrp.HepRefPriorWarning, match="count twice"):
        hrp.combine([hrp.load(path), hrp.load(path)])
    with pytest.warns(hrp.HepRefPriorWarning, match="without data: 'ch2'"):
        assert hrp.combine([hrp.load(path), hrp.load(card("b"), blind=True)]).blind
    for given in ({}, [path], path):
        with pytest.raises(hrp.InputError, match="combine"):
            hrp.combine(given)


def test_a_masked_channel_takes_its_own_parameters_along(card):
    paths = {"sr": card("a", "jes lnN - 1.2"), "cr1": card("b", "k rateParam sr bkg 1", 9)}
    model = hrp.load(paths, mask="cr*")
    assert (model.observed.tolist(), [n.name for n in model.nuisances]) == ([5], ["jes"])
    for mask, message in (("cr2", "Did you mean 'cr1'"), ("*", "no channel"), (3, "names")):
        with pytest.raises(hrp.InputError, match=message):
            hrp.load(paths, mask=mask)


@pytest.mark.parametrize("mc_stats", ["source", "gamma"])
def test_a_frozen_parameter_acts_at_its_value(mc_stats):
    document = workspace(100)
    factor = {"name": "k", "type": "normfactor", "data": None}
    document["channels"][0]["samples"][1]["modifiers"].append(factor)
    model = hrp.load(document, freeze={"lumi*": 1, "k": 2, "stat[0]": None}, mc_stats=mc_stats)
    assert all(nuisance.fixed for nuisance in model.nuisances)
    assert model.expected(0) == pytest.approx([220])
    background = 220 if mc_stats == "source" else hrp.Gamma.from_estimate(220, 2.2)
    plain = hrp.counting(observed=100, signal=2.0, background=background)
    assert hrp.posterior(model).upper_limit() == pytest.approx(hrp.posterior(plain).upper_limit())


def test_a_parameter_cannot_be_frozen_where_it_does_not_exist():
    for freeze, message in (
        ("lumi", "no nuisance parameter 'lumi'"),
        ({"lumi_all": 6}, "outside the bounds"),
        ({"lumi_all": np.nan}, "must be a number"),
    ):
        with pytest.raises(hrp.InputError, match=message):
            hrp.load(workspace(10), freeze=freeze)
