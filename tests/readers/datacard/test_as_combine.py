"""Cards whose meaning rests on a detail of Combine: its order of work, its names and its quirks."""

import gzip
import math

import numpy as np
import pytest
import uproot
from hist import Hist

import heprefprior as hrp
from tests.readers.datacard.cards import loaded, nuisance

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

CARD = "bin sr\nobservation 10\nbin sr sr\nprocess sig bkg\nprocess 0 1\nrate 5 10\n"
SHAPES = "shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\n" + CARD.replace(
    "observation 10", "observation -1"
).replace("5 10", "-1 -1")
NOMINAL = {"data_obs": [90, 10], "sig": [0, 5], "bkg": [90, 10]}
TILT = {"bkg_tiltUp": [80, 20], "bkg_tiltDown": [95, 5]}
QUADRATURE = math.exp(math.hypot(math.log(1.2), math.log(1.1)))


def write(folder, templates, prefix="", edges=(0, 1, 2)):
    folder.mkdir(exist_ok=True)
    with uproot.recreate(folder / "h.root") as file:
        for key, values in (NOMINAL | templates).items():
            histogram = Hist.new.Var(edges if key in templates else (0, 1, 2)).Weight()
            histogram[...] = np.column_stack([values, [0, 0]])
            file[prefix + key] = histogram


def together(folder, *texts, **options):
    for number, text in enumerate(texts):
        (folder / f"c{number}.txt").write_text(text)
    return hrp.load([folder / f"c{number}.txt" for number in range(len(texts))], **options)


def kinds(model):
    return {warning.kind for warning in model.warnings}


def edits(text):
    return text.replace("; ", "\n").replace("> ", "nuisance edit ")


@pytest.mark.parametrize(
    ("lines", "point", "signal", "background", "warning"),
    [
        ("k extArg 1 [const]; k extArg 2 [const]; f rateParam sr * @0 k",
         {}, 10, 20, "redefined-parameter"),
        ("s extArg -0.5; f rateParam sr bkg exp(@0) s", {}, 5, 10 / math.e**0.5,
         "unbounded-parameter"),
        ("k extArg 3 [const]; f rateParam sr bkg (1+1/2*@0) k", {}, 5, 10, "integer-division"),
        ("k extArg 3 [const]; f rateParam sr bkg (4/2+1./2*@0+@0/2) k", {}, 5, 50, None),
        ("e extArg 3 [0,5]; f rateParam sr bkg pi*sqrt2*TMath::Gaus(e,1,2) e",
         {}, 5, 26.94744, None),
        ("a lnN 1.1 -; b lnN - 1.3; > rename * * a b", {"b": 1}, 5.5, 10, "overwritten-entries"),
        ("a lnN - 1.1; b lnN - 1.3; > rename bkg sr a b", {"b": 1}, 5, 11, "overwritten-entries"),
        ("k rateParam sr bkg 1; k param 1 0.2; f rateParam sr sig 2*k k; > rename k q",
         {"q": 1.5}, 15, 15, None),
        ("a lnN - 1.2; > drop * * absent", {"a": 1}, 5, 12, "unused-line"),
        ("a lnN - 1.2; cr* autoMCStats 0", {"a": 1}, 5, 12, "unused-line"),
        ("a lnN 1.1 1.2; > drop (b|bkg) sr a", {"a": 1}, 5.5, 10, "edit-differs"),
        ("2a lnN 1.1 1.2; > drop bkg sr 2a", {"2a": 1}, 5.5, 10, "edit-differs"),
        ("a lnN - 1.2; > add bkg sr a lnN 1.1 addq", {"a": 1}, 5, 10 * QUADRATURE, None),
        ("a lnN - 1.2; b lnN 2 1.1; > merge * * a b", {"a": 1}, 10, 10 * QUADRATURE, None),
        ("a lnN - 1.2; > split * * a b c 1.1 1.5", {"b": 1, "c": 1}, 5, 16.5, None),
        ("a lnN 0.5 1.25; > flip * * a p2n", {"a": 1}, 2.5, 8, None),
        ("a lnN - 1.2; > changepdf a trG", {"a": 2}, 5, 10 + 20 * math.log(1.2), None),
        ("a trG -0.25 0.5", {"a": 2}, 2.5, 20, None),
        ("a unif -1 3 - 0.5", {"a": 3}, 5, 25, None),
    ],
)  # fmt: skip
def test_lines_give_the_yields_of_combine(tmp_path, lines, point, signal, background, warning):
    model = loaded(tmp_path, CARD + edits(lines))
    assert model.expected(0, point) == pytest.approx([background])
    assert model.expected(1, point) == pytest.approx([signal + background])
    assert kinds(model) == {warning} - {None}


@pytest.mark.parametrize(
    ("lines", "bounds"),
    [
        ("a extArg 0; f rateParam sr bkg exp(@0) a", (-math.inf, math.inf)),
        ("a lnN - 1.5; a param 0 1 [-1,1]", (-1, 1)),
        ("a lnN - 1.2; > changepdf a lnU", (-1, 1)),
        ("a trG -0.25 0.5", (-2, 4)),
    ],
)
def test_parameters_have_the_bounds_of_combine(tmp_path, lines, bounds):
    assert nuisance(loaded(tmp_path, CARD + edits(lines)), "a").bounds == bounds


@pytest.mark.parametrize(
    ("lines", "fixed"),
    [
        ("k rateParam sr bkg 1; k extArg 1 [const]", ["k"]),
        ("t_xs lnN 1.5 -; t_rate rateParam sr bkg 1 [0,5]; > freeze t_.*", ["t_rate"]),
        ("b1 lnN - 1.2; b2 lnN - 1.2; b3 lnN - 1.2; > freeze b[12]", ["b1", "b2"]),
    ],
)
def test_the_right_parameters_are_held(tmp_path, lines, fixed):
    assert [n.name for n in loaded(tmp_path, CARD + edits(lines)).nuisances if n.fixed] == fixed


def test_a_frozen_sideband_is_held_one_above_its_count(tmp_path):
    card = CARD.replace("5 10", "5 0") + "side gmN 0 - 2.0\n"
    assert loaded(tmp_path, card + edits("> freeze side")).expected(0) == pytest.approx([2])
    assert loaded(tmp_path, card, freeze="s*").expected(0) == pytest.approx([2])


def test_a_formula_may_depend_on_the_mass(tmp_path):
    model = loaded(tmp_path, CARD + "f rateParam sr bkg @0/100 MH", mass=125)
    assert model.expected(0) == pytest.approx([12.5])


def test_a_compressed_card_and_a_mass_that_is_not_needed(tmp_path):
    (tmp_path / "card.txt.gz").write_bytes(gzip.compress(CARD.encode()))
    assert hrp.load(tmp_path / "card.txt.gz", mass=125).expected(1) == pytest.approx([15])


def test_edits_follow_the_merging_of_cards(tmp_path):
    first = CARD + edits("eff lnN 1.2 1.3; > rename eff all")
    model = together(tmp_path, first, CARD + edits("eff lnN 1.2 1.3; > drop sig * eff"))
    assert [n.name for n in model.nuisances] == ["all"]
    assert model.expected(1, {"all": 1}) == pytest.approx([19, 18])
    assert not model.warnings
    model = together(tmp_path, first + edits("; > drop bkg * all"), first)
    assert model.expected(1, {"all": 1}) == pytest.approx([16, 19])
    assert kinds(model) == {"edit-differs"}


def test_a_process_cannot_be_signal_in_one_card_only(tmp_path):
    with pytest.raises(hrp.InputError, match=r"'sig' is signal in .*c0.txt but background in"):
        together(tmp_path, CARD, CARD.replace("sig bkg", "other sig"))


def test_the_patterns_that_combinecards_writes(tmp_path):
    card = "bin ch1_a ch1_b\nobservation 10 10\nbin ch1_a ch1_b\nprocess sig sig\nprocess 0 0\n"
    card += edits("rate 5 5; e lnN 1.1 1.1; f lnN 2 2; > drop sig ch1_(a|b) e ifexists")
    assert [n.name for n in loaded(tmp_path, card).nuisances] == ["f"]


def test_each_of_several_cards_reads_the_shapes_beside_it(tmp_path, monkeypatch):
    for year, data in (("y16", [10, 10]), ("y17", [45, 45])):
        write(tmp_path / year, {"data_obs": data})
        (tmp_path / year / "card.txt").write_text(SHAPES)
    monkeypatch.chdir(tmp_path / "y16")
    assert hrp.load(["card.txt", "../y17/card.txt"]).observed.tolist() == [10, 10, 45, 45]


@pytest.mark.parametrize(
    ("mode", "variations", "tilt", "wanted"),
    [
        (1, TILT, 3, [44.14, 55.86]),
        (2, {"bkg_tiltUp": [108, 22], "bkg_tiltDown": [72, 8]}, 1, [83.08, 16.92]),
    ],
)
def test_shape_n_keeps_its_integral_under_auto_mc_stats(tmp_path, mode, variations, tilt, wanted):
    write(tmp_path, variations)
    model = loaded(tmp_path, SHAPES + f"tilt shapeN - 1\nsr autoMCStats 0 0 {mode}")
    assert model.expected(0, {"tilt": tilt}) == pytest.approx(wanted, abs=0.005)


@pytest.mark.parametrize(
    ("line", "stored", "name", "warning"),
    [
        ("2016_jes shape? - 1", "theta2016_jes", "2016_jes", None),
        ("2016_jes shape? - 1", "2016_jes", "2016_jes", "template-name"),
        ("> add bkg sr tilt shape 1", "tilt", "tilt", "edit-differs"),
        ("tilt shapeU - 1", "tilt", "tilt", None),
    ],
)
def test_variations_are_found(tmp_path, line, stored, name, warning):
    write(tmp_path, {key.replace("tilt", stored): v for key, v in TILT.items()}, "sr/")
    model = loaded(tmp_path, SHAPES.replace(" $PROCESS", " sr//$PROCESS") + edits(line))
    assert model.expected(0, {name: 1}) == pytest.approx([80, 20])
    assert kinds(model) == {warning} - {None}
    assert (nuisance(model, name).prior is None) == ("shapeU" in line)


def test_keywords_fill_the_patterns_of_shapes(tmp_path):
    write(tmp_path, {"sig125": [2, 4]})
    card = "shapes sig * h.root sig$MH\n" + SHAPES
    assert loaded(tmp_path, card, keywords={"MH": 125}).expected(1) == pytest.approx([92, 14])
    with pytest.raises(hrp.InputError, match=r"line 1: \$MH has no value"):
        loaded(tmp_path, card)


def test_variations_are_aligned_by_label_or_reported(tmp_path):
    write(tmp_path, TILT, edges=(0, 0.5, 2))
    assert kinds(loaded(tmp_path, SHAPES + "tilt shape - 1")) == {"different-bins"}
    rows = [f"sr,{p},nominal,{i},{v[i]},0" for p, v in NOMINAL.items() for i in (0, 1)]
    rows += [f"sr,bkg,{key[4:]},{i},{v[i]},0" for key, v in TILT.items() for i in (1, 0)]
    heading = "channel,process,systematic,bin,sum_w,sum_ww"
    (tmp_path / "h.csv").write_text("\n".join([heading, *rows]))
    card = "shapes * sr h.csv sr:$PROCESS sr:$PROCESS:$SYSTEMATIC\n" + SHAPES + "tilt shape - 1"
    model = loaded(tmp_path, card)
    assert model.expected(0, {"tilt": 1}) == pytest.approx([80, 20])
    assert kinds(model) == {"reordered-bins"}


def test_a_zoomed_axis_is_read_whole_and_reported(tmp_path):
    write(tmp_path, {})
    signal = uproot.to_writable((np.array([1.0, 3.0]), np.array([0.0, 1.0, 2.0])))
    signal.member("fXaxis")._members.update(fFirst=1, fLast=1)
    with uproot.update(tmp_path / "h.root") as file:
        file["sig"] = signal
    model = loaded(tmp_path, SHAPES)
    assert model.expected(1) == pytest.approx([91, 13])
    assert kinds(model) == {"zoomed-axis"}
