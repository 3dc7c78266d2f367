import random

import numpy as np
import pytest

import heprefprior as hrp
from tests.readers.datacard.cards import (
    COUNTING,
    SHAPES,
    TEMPLATES,
    VARIANCES,
    loaded,
    morphed,
    nuisance,
    write_shapes,
)
from tests.readers.mangling import SAVED_AS, mangled

SIG, TOP, QCD = (np.array(TEMPLATES[name]) for name in ("sig", "top", "qcd"))
CSV_CARD = SHAPES.replace(
    SHAPES.partition("\n")[0],
    "shapes * * shapes.csv $CHANNEL:$PROCESS:nominal,sum_w:sum_ww "
    "$CHANNEL:$PROCESS:$SYSTEMATIC,sum_w:sum_ww",
)


@pytest.fixture
def folder(tmp_path):
    write_shapes(tmp_path)
    return tmp_path


def csv_text():
    rows = ["channel,process,systematic,bin,sum_w,sum_ww"]
    for key, values in TEMPLATES.items():
        process, _, name = key.partition("_") if key != "data_obs" else (key, "", "")
        for index, pair in enumerate(zip(values, VARIANCES.get(key, values), strict=True)):
            rows.append(f"sr,{process},{name or 'nominal'},{index},{pair[0]},{pair[1]}")
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize(("kind", "bound"), [("shape", 4), ("shapeN", 7)])
def test_templates_morph_as_in_combine(folder, kind, bound):
    model = loaded(folder, SHAPES + f"jes {kind} - 1 -\nisr {kind} - 0.5 -")
    assert model.observed.tolist() == TEMPLATES["data_obs"]
    assert nuisance(model, "jes").bounds == (-bound, bound)
    for jes, isr in [(0, 0), (1, 0), (0.3, -0.7), (-3.5, 2.5)]:
        top = morphed([("jes", 1, jes), ("isr", 0.5, isr)], logarithmic=kind == "shapeN")
        found = model.expected(2, {"jes": jes, "isr": isr})
        assert found == pytest.approx(2 * SIG + top + QCD, rel=1e-12)


def test_an_optional_shape_is_a_normalisation_where_it_has_no_templates(folder):
    model = loaded(folder, SHAPES + "jes shape? - 1 1.2")
    assert model.expected(0, {"jes": 1}) == pytest.approx(TEMPLATES["top_jesUp"] + 1.2 * QCD)


def test_a_stated_rate_scales_the_template_if_it_is_close(folder):
    model = loaded(folder, SHAPES.replace("-1   -1   -1", "6 40.2 0"))
    assert model.expected(0) == pytest.approx(TOP * 40.2 / 40)
    with pytest.raises(hrp.InputError, match=r"line 7: .*'top' is 41 here but 40 in its histogram"):
        loaded(folder, SHAPES.replace("-1   -1   -1", "6 41 0"))


def test_the_most_specific_shapes_line_wins_and_takes_the_mass(folder):
    write_shapes(folder, "signal_125.root", h125=[7.0, 8.0, 9.0])
    card = "shapes sig * signal_$MASS.root $CHANNEL/h$MASS\n" + SHAPES
    assert loaded(folder, card, mass=125).expected(1) == pytest.approx(TOP + QCD + [7, 8, 9])
    with pytest.raises(hrp.InputError, match=r"line 1: the shapes depend on \$MASS"):
        loaded(folder, card)


def test_a_fake_channel_is_a_plain_count(folder):
    assert loaded(folder, "shapes * sr FAKE\n" + COUNTING).expected(1) == pytest.approx([7.5])


def test_template_errors_count_only_with_auto_mc_stats(folder):
    assert not loaded(folder, SHAPES).nuisances
    model = loaded(folder, SHAPES + "sr autoMCStats 20\nk rateParam sr top 1")
    # The summed background has 864, 17 and 6 effective events. Only the first bin is above 20.
    total = "prop_binsr_bin0"
    assert model.channels[0].total_shift == (total, None, None)
    error = np.sqrt(3**2 * 0.01 + 2**2 * 1.0 + 0.5)
    base = 3 * SIG + 2 * TOP + QCD
    assert model.expected(3, {total: 1.5, "k": 2}) == pytest.approx(
        base + np.array([1.5 * error, 0, 0])
    )
    # In the second bin top has 16 events, and so a Poisson term. In the third it has 40, and
    # the yield of qcd is below its error: both are normal.
    prior = nuisance(model, "prop_binsr_bin1_top").prior
    assert (prior.shape, prior.rate) == (17, 16)
    values = {"prop_binsr_bin1_top": 1.25, "prop_binsr_bin2_top": 1, "prop_binsr_bin2_qcd": -0.2}
    shifts = [0, 2 * 8 * 0.25, 2 * np.sqrt(0.1) - 0.2]
    assert model.expected(3, values | {"k": 2}) == pytest.approx(base + shifts)
    assert model.expected(0, {"prop_binsr_bin2_qcd": -7})[2] == 1e-9


def test_gamma_priors_without_systematics_take_the_exact_route(folder):
    card = SHAPES + "sr autoMCStats 0\njes shape - 1 -"
    posterior = hrp.posterior(loaded(folder, card, mc_stats="gamma", systematics=False))
    typed = hrp.counting(
        observed=TEMPLATES["data_obs"],
        signal=hrp.Gamma.from_estimate(SIG, np.sqrt(VARIANCES["sig"])),
        background=hrp.Gamma.from_estimate(
            TOP + QCD, np.sqrt(np.add(VARIANCES["top"], VARIANCES["qcd"]))
        ),
    )
    assert posterior.route == "exact"
    assert posterior.upper_limit() == pytest.approx(hrp.posterior(typed).upper_limit(), rel=1e-6)


def test_negative_bins_are_emptied_and_reported(folder):
    write_shapes(folder, qcd=[6.0, 3.0, -1.0])
    with pytest.warns(hrp.HepRefPriorWarning, match="Negative bins.*'qcd', bin 3"):
        model = loaded(folder, SHAPES)
    assert model.expected(0) == pytest.approx(TOP + np.array([6, 3, 0]) * 8 / 9)


@pytest.mark.parametrize(
    ("card", "message"),
    [
        (SHAPES + "jer shape - 1 -", "line 1: .*no object 'sr/top_jerDown'. Did you mean"),
        (SHAPES + "jes shape - 1 -\nisr shapeN - 1 -", "line 9: .*both shape"),
        (SHAPES.replace("$CHANNEL/$PROCESS ", "w:$PROCESS "), "line 1: 'w:sig' is a RooFit"),
        (SHAPES.replace("shapes.root", "gone.root"), "line 1: gone.root is neither"),
        (SHAPES.replace("* *", "sig *"), "no 'shapes' line covers process 'top'"),
        (SHAPES.replace("observation  -1", "observation 50"), "line 3: the observation"),
    ],
)
def test_a_shape_that_cannot_be_used_is_refused(folder, card, message):
    with pytest.raises(hrp.InputError, match=message):
        loaded(folder, card)


def test_a_blind_read_does_not_open_the_data(folder):
    assert loaded(folder, "shapes data_obs * hidden.root data\n" + SHAPES, blind=True).blind


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_card_and_its_table_give_the_model_of_the_root_file_in_any_encoding(folder, way):
    lines = "jes  shape  -  1  -  # µ+jets, à la 2016\nsr  autoMCStats  10\n"
    clean = loaded(folder, SHAPES + lines)
    (folder / "shapes.csv").write_bytes(SAVED_AS[way](csv_text()))
    (folder / "saved").write_bytes(SAVED_AS[way](CSV_CARD + lines))
    model = hrp.load(folder / "saved")
    assert repr(model.channels[0].samples) == repr(clean.channels[0].samples)
    assert repr(model.nuisances) == repr(clean.nuisances)
    assert model.observed.tolist() == clean.observed.tolist()


def test_the_columns_of_a_table_are_found_by_their_headings(folder):
    rows = [",".join(["x", *row.split(",")[::-1], ""]) for row in csv_text().split()]
    (folder / "shapes.csv").write_text("\n".join([rows[0].upper(), *rows[1:]]))
    assert loaded(folder, CSV_CARD).expected(1) == pytest.approx(SIG + TOP + QCD)


WORDS = (
    "- 0 -1 1 2 1e308 1e-320 1e-200 nan inf 9" + "9" * 400 + " 0/0 1/2/3 1e-300/1e300 * # ( [ ] , "
)
WORDS += (
    "[0,0] [1,0] [const] -1/+1 @0 @9 (@0/0) $MASS $PROCESS $ / .. : ; é r FAKE lnN lnU gmN gmM "
)
WORDS += "shape shapeN shape? param rateParam extArg group edit flatParam autoMCStats bin rate "
WORDS += "trG unif shapeU addq overwrite ifexists p2n (a|b) [a-z]+ (.*)* (?#) a{9999999999} 2x 1/2"
BODY = """\
lumi lnN 1.1 0.9/1.2 -
flat lnU - - 2
jes shape? - 1 1.1
factor gmM 0.2 - -
k rateParam * top 1 [0,5]
c param 1 -0.1/+0.2 [0,3]
e extArg 2 [const]
f rateParam sr qcd (@0*@1/@2+3/2*pi) k,c,e
g group = lumi jes
nuisance edit rename top sr lumi other
nuisance edit add sig * new lnN 1.3
lin trG -0.2 0.1 -
nuisance edit add s.g sr new lnN 0.9/1.2 addq
nuisance edit split (top|qcd) * other one two 1.1 1.2
nuisance edit merge * * one tw[a-z]
nuisance edit flip * * one p2n
nuisance edit changepdf flat trG
nuisance edit rename c 2c
nuisance edit freeze k|e
sr autoMCStats 10 0 1
"""


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
@pytest.mark.parametrize(
    ("card", "rounds"),
    [(COUNTING + BODY + "side gmN 5 - - 0.3", 600), (CSV_CARD + BODY, 250), (SHAPES + BODY, 60)],
    ids=["counting", "csv", "root"],
)
def test_mangled_cards_give_a_model_or_our_own_error(folder, card, rounds):
    rng, read = random.Random(5), 0
    (folder / "other.txt").write_text(COUNTING + BODY)
    for _ in range(rounds):
        table, text = csv_text(), mangled(card, WORDS.split(), rng)
        if "csv" in card and rng.random() < 0.5:
            table, text = mangled(table.replace(",", " , "), WORDS.split(), rng), card
        (folder / "shapes.csv").write_text(table, encoding="utf-8")
        try:
            (folder / "card.txt").write_text(text, encoding="utf-8")
            cards = [folder / "card.txt", folder / "other.txt"]
            model = hrp.load(cards if rng.random() < 0.4 else cards[0])
        except hrp.InputError:
            continue
        assert not np.isnan(model.expected(1)).any(), text
        read += 1
    assert rounds / 30 < read < rounds
