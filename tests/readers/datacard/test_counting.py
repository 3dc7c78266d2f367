import math
import pickle

import pytest

import heprefprior as hrp
from tests.readers.datacard.cards import COUNTING, loaded, log_normal, nuisance


@pytest.mark.parametrize("t", [-2.0, -0.3, 0.2, 1.0])
def test_log_normal_and_log_uniform_factors(tmp_path, t):
    model = loaded(tmp_path, COUNTING + "a lnN 1.1 0.8/1.3 -\nb lnU - 0 2  any words")
    wanted = 3 * 2 * 1.1**t + 4 * log_normal(0.8, 1.3, t) + 1.5 * 2 ** (t / 2)
    assert model.expected(3, {"a": t, "b": t / 2}) == pytest.approx([wanted], rel=1e-12)
    a, b = model.nuisances
    assert (a.prior, a.bounds) == (hrp.Normal(0, 1), (-7, 7))
    assert (b.prior, b.bounds, b.free) == (None, (-1, 1), False)


@pytest.mark.parametrize(("count", "rate"), [(5, 1.5), (0, 0)])
def test_a_sideband_gives_the_posterior_of_its_count(tmp_path, count, rate):
    model = loaded(tmp_path, COUNTING.replace("1.5", str(rate)) + f"side gmN {count} - - 0.3")
    prior = nuisance(model, "side").prior
    assert (prior.shape, prior.rate) == (count + 1, 1)
    assert model.expected(0, {"side": 7}) == pytest.approx([4 + 0.3 * 7])


def test_a_gamma_factor_has_mean_one_and_its_width(tmp_path):
    model = loaded(tmp_path, COUNTING + "g gmM 0.2 0.2 -")
    prior = nuisance(model, "g").prior
    assert (prior.mean(), prior.std()) == pytest.approx((1, 0.2))
    assert model.expected(1, {"g": 1.5}) == pytest.approx([1.5 * 6 + 1.5])


def test_rate_parameters_their_formulas_and_their_constraints(tmp_path):
    lines = """
        k rateParam * t* 1.2 [0,5]
        k rateParam sr sig 1.2
        b extArg 3 [const]
        c param 2 -0.1/+0.2
        inner rateParam sr top (@0+@1) b,c
        outer rateParam sr qcd TMath::Sqrt(inner)*x[1]/@2 inner,k,c
        free rateParam sr qcd 1
    """
    model = pickle.loads(pickle.dumps(loaded(tmp_path, COUNTING + lines)))
    wanted = 2 * 2 + 4 * 2 * 5.5 + 1.5 * 0.7 * math.sqrt(5.5) * 2 / 2.5
    assert model.expected(1, {"k": 2, "c": 2.5, "free": 0.7}) == pytest.approx([wanted])
    assert (nuisance(model, "k").bounds, nuisance(model, "k").free) == ((0, 5), True)
    assert nuisance(model, "free").bounds == (0, math.inf)
    assert nuisance(model, "b").fixed
    assert nuisance(model, "c").prior == hrp.Normal(2, 0.2, 0.1)
    assert nuisance(model, "c").bounds == pytest.approx((1.6, 2.8))


def test_a_param_line_constrains_a_rate_parameter(tmp_path):
    k = nuisance(loaded(tmp_path, COUNTING + "k rateParam sr top 1\nk param 1.1 0.1 [0,3]"), "k")
    assert (k.prior, k.bounds, k.free) == (hrp.Normal(1.1, 0.1), (0, 3), False)


def test_the_older_syntax_and_either_order_of_the_process_lines(tmp_path):
    old = """A title, which is ignored
        imax 2 channels
        jmax 1
        kmax 1
        Observation 3 5
        bin      1  1  2  2
        process  0  1  -1 1
        process  s  b  s  b
        rate     1  2  0  4
        1 lnN 1.5 1 1 1.2
    """
    model = loaded(tmp_path, old)
    assert model.observed.tolist() == [3, 5]
    assert [len(channel.samples) for channel in model.channels] == [2, 1]
    assert model.expected(2, {"1": 1}) == pytest.approx([5, 4.8])


def test_edits_change_the_lines_above_them(tmp_path):
    lines = """
        a lnN 1.1 1.2 1.3
        b lnN 2 - -
        nuisance edit drop sig sr a
        nuisance edit rename q.* * a fake
        nuisance edit add sig|top sr new lnN 1.5
        nuisance edit freeze b
        nuisance edit drop * * absent ifexists
        theory group = a
        theory group += new
    """
    model = loaded(tmp_path, COUNTING + lines)
    wanted = 2 * 1.5 + 4 * 1.2 * 1.5 + 1.5 / 1.3
    assert model.expected(1, {"a": 1, "fake": -1, "new": 1}) == pytest.approx([wanted])
    assert [n.name for n in model.nuisances if n.fixed] == ["b"]
    assert {n.name for n in model.nuisances if n.groups == ("theory",)} == {"a", "new"}


def test_several_cards_are_channels_that_share_parameters_by_name(tmp_path):
    paths = [tmp_path / "ee.txt", tmp_path / "mm.txt"]
    paths[0].write_text(COUNTING + "lumi lnN 1.1 - -")
    paths[1].write_text(COUNTING.replace("7", "9") + "lumi lnN 1.2 - -")
    model = hrp.load(paths)
    assert [channel.name for channel in model.channels] == ["ee", "mm"]
    assert model.observed.tolist() == [7, 9]
    assert model.expected(1, {"lumi": 1}) == pytest.approx([7.7, 7.9])
    for named in ({"a": paths[0], "b": paths[1]}, [f"a={paths[0]}", f"b={paths[1]}"]):
        assert [channel.name for channel in hrp.load(named).channels] == ["a", "b"]
    with pytest.raises(hrp.InputError, match="given 2 times"):
        hrp.load([paths[0], paths[0]])
    paths[1].write_text(COUNTING + "lumi lnU 1.2 - -")
    with pytest.raises(hrp.InputError, match=r"mm.txt, line 10: 'lumi' has another constraint"):
        hrp.load(paths)


def test_the_mass_may_choose_the_card(tmp_path):
    (tmp_path / "card_125.txt").write_text(COUNTING)
    assert hrp.load(tmp_path / "card_$MASS.txt", mass=125.0).observed.tolist() == [7]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x dFD 1 0.1 - -", "'dFD' are not supported"),
        ("x discrete", "'discrete' are not supported"),
        ("nuisance edit join * * a b", "'nuisance edit join' is not known"),
        ("nuisance edit drop (top sr a", "not a regular expression"),
        ("nuisance edit drop (((.*)*)*)*x sr a", "could take too long"),
        ("nuisance edit add top sr a lnN 1.1 overwrit", "write 'nuisance edit add PROCESS"),
        ("nuisance edit drop * sr absent", "matches nothing"),
        ("x lnn 1.1 - -", "unknown type 'lnn'. Did you mean .*'lnN'"),
        ("x lnN 1.1 -", "2 entries for 3 columns"),
        ("x lnN 1,1 - -", "write a decimal point"),
        ("x lnN nan - -", "not a finite number"),
        ("x lnN 0/1.1 - -", "must be positive"),
        ("x gmN 10 - 0.1 -", "10 × 0.1 events, but its rate is 4"),
        ("x rateParam sr tpo 1", "no process matches 'tpo'. Did you mean 'top'"),
        ("x rateParam sr top 7 [0,5]", "outside its range"),
        ("x rateParam sr top file.root:w", "RooFit workspace"),
        ("x rateParam sr top (@0*2) x", "depends on itself"),
        ("x rateParam sr top (@0*2) r", "depends on 'r' is not supported"),
        ("x rateParam sr top pt(@0) k\nk extArg 1", "is for four-vectors"),
        ("r rateParam sr top 1", "signal strength"),
        ("g group = absent", "not defined"),
    ],
)
def test_a_line_that_cannot_be_used_is_refused_by_its_number(tmp_path, line, message):
    with pytest.raises(hrp.InputError, match=f"card.txt, line 10: .*{message}"):
        loaded(tmp_path, COUNTING + line)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kmax *", "kmax 2", "line 3: kmax is 2"),
        ("imax 1", "imax 2", "line 1: imax is 2"),
        ("4    1.5", "4", "line 9: it has 2 numbers for 3 columns"),
        ("4    1.5", "4 1e155", "line 9: 1e155 events are more than the limit"),
        ("observation  7", "observation -1", "line 5: .* read it blind"),
        ("process  0 ", "process  3 ", "there is no signal"),
    ],
)
def test_a_faulty_header_is_refused(tmp_path, old, new, message):
    with pytest.raises(hrp.InputError, match=message):
        loaded(tmp_path, COUNTING.replace(old, new))


def test_what_combine_passes_over_is_reported(tmp_path):
    with pytest.warns(hrp.HepRefPriorWarning, match="out of place.*line 1"):
        assert not loaded(tmp_path, "lumi lnN 1.1 - -\n" + COUNTING).nuisances
    with pytest.raises(hrp.InputError, match="strict mode:\nMore entries than columns"):
        loaded(tmp_path, COUNTING + "lumi lnN 1.1 - - 1.2", strict=True)


def test_a_blind_read_skips_the_observation(tmp_path):
    assert loaded(tmp_path, COUNTING.replace("7", "hidden"), blind=True).blind
