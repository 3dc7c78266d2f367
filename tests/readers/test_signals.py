"""Several parameters of interest and couplings from every input, against pyhf and hand sums."""

import json
import shutil
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pyhf
import pytest
import uproot

import heprefprior as hrp
from heprefprior.cli import main
from tests.readers.datacard.cards import loaded, step

CARD = """bin a b
observation 9 6
bin a a a a b b b
process schan tchan tchan_bar bkg schan tchan bkg
process -2 -1 0 1 -2 -1 1
rate 0.5 3 1 4 2 0.75 1.5
k lnN 1.1 1.2 1.2 - 1.1 1.2 -
"""
TWO = {"schan": "r_s", "tchan*": "r_t"}
COUPLING = {"scaling": {"lin": "c", "quad": "c^2"}, "signed": ["c"]}
SM, QUAD = np.array([20.0, 10.0, 4.0]), np.array([0.5, 1.0, 2.0])
INPUTS = Path(__file__).parent / "histfactory/inputs"


def names(model):
    return [parameter.name for parameter in model.parameters]


def weighted(values):
    histogram = hist.Hist.new.Reg(len(values), 0, 1).Weight()
    histogram[...] = np.stack([values, np.full(len(values), 0.01)], -1)
    return histogram


@pytest.mark.parametrize(
    ("scaling", "expected"),
    [
        (TWO, [17, 7.75]),
        ({"*chan*": "r_s", "t*": "r_t"}, [17, 7.75]),
        ({".*/s": "r_s", "(a|b)/tchan": "r_t"}, [17, 7.75]),
        (TWO | {"b/tchan": "r_s"}, [17, 7]),
        (TWO | {"tchan_bar": 1}, [15, 7.75]),
        (TWO | {"a/t*": "0"}, [5, 7.75]),
        (TWO | {"bkg": "r_t * r_s"}, [37, 15.25]),
        (TWO | {"tchan_bar": "r_t**2"}, [23, 7.75]),
    ],
)
def test_scaling_maps_the_processes_of_a_card(tmp_path, scaling, expected):
    model = loaded(tmp_path, CARD, scaling=scaling, strict=True)
    assert names(model) == ["r_s", "r_t"]
    assert model.expected([2, 3]) == pytest.approx(expected)


def test_unnamed_signals_stay_nominal_and_matched_backgrounds_become_signals(tmp_path):
    with pytest.warns(hrp.HepRefPriorWarning, match="does not name.*'tchan'"):
        assert loaded(tmp_path, CARD, scaling={"schan": "s"}).expected(2) == pytest.approx(
            [9, 6.25]
        )
    with pytest.warns(hrp.HepRefPriorWarning, match="Backgrounds that a pattern.*'bkg'"):
        assert loaded(tmp_path, CARD, scaling={"*": "s"}).expected(2) == pytest.approx([17, 8.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scaling": {"shcan": "a"}}, "no sample matches 'shcan'. Did you mean 'schan'"),
        ({"scaling": {"*/none": "a"}}, "no sample matches"),
        ({"scaling": {"schan": "a^3"}}, "at most two"),
        ({"scaling": {"schan": "2*a"}}, "at most two"),
        ({"scaling": {"schan": "1+a"}}, "at most two"),
        ({"scaling": {"schan": None}}, "at most two"),
        ({"scaling": {"schan": "a[1,0,9]"}}, "needs no range"),
        ({"scaling": {"schan": "k"}}, "'k' is a nuisance parameter"),
        ({"scaling": {"*": 1}}, "no signal: scaling"),
        ({"scaling": "schan"}, "must map samples"),
        ({"scaling": TWO, "signed": "c"}, "signed: 'c' is no parameter of interest"),
        ({"scaling": TWO, "parameter": hrp.Parameter("σ")}, "'σ' is no parameter of interest"),
        ({"scaling": TWO, "freeze": ["r_s", "r_t"]}, "freeze leaves none"),
        ({"scaling": TWO | {"tchan_bar": "x"}, "mask": "a"}, "no signal that scales with 'x'"),
    ],
)
def test_a_wrong_scaling_is_refused_with_its_cause(tmp_path, options, message):
    with pytest.raises(hrp.InputError, match=message):
        loaded(tmp_path, CARD, **options)


def test_each_parameter_has_its_reference_and_may_be_frozen(tmp_path):
    described = [hrp.Parameter("r_t", "pb", 4), hrp.Parameter("r_s", "fb", 10)]
    options = {"scaling": TWO | {"tchan_bar": "r_s*r_t"}, "parameter": described}
    model = loaded(tmp_path, CARD, **options)
    assert model.parameters == tuple(described)
    assert model.expected({"r_s": 20, "r_t": 12}) == pytest.approx([20, 7.75])
    for freeze, value in (({"r_t": 12}, 12), ("r_t", 4)):
        held = loaded(tmp_path, CARD, **options, freeze=freeze)
        assert names(held) == ["r_s"]
        assert held.expected(20) == pytest.approx(model.expected([value, 20]))


def test_the_negative_rate_of_interference_is_a_rate(tmp_path):
    card = "bin a\nobservation 7\nbin a a a\nprocess lin quad sm\nprocess -1 0 1\nrate -1 2 9\n"
    model = loaded(tmp_path, card, **COUPLING, strict=True)
    assert [*model.expected(-2), *model.expected(2)] == [19, 15]


@pytest.mark.parametrize("mc_stats", ["", "* autoMCStats 10"])
@pytest.mark.parametrize(
    ("lin", "up", "down"),
    [
        ([1, -2, -3], [1.5, -2.5, -4], [0.5, -1, -2]),  # a negative integral
        ([2, 1, -3], [2.5, 1, -3], [1, 1, -3.5]),  # none at all
        ([3, 1, -3], [4, 1, -3], [2, 0.5, -3]),  # one that turns its sign
        ([3, 1, 0.5], [4, 1, -1], [2.5, 1.5, 1]),  # negative only when varied
    ],
)
def test_interference_keeps_its_negative_bins_in_every_format(tmp_path, mc_stats, lin, up, down):
    lin, up, down = (np.array(values, float) for values in (lin, up, down))
    templates = {"sm": SM, "quad": QUAD, "lin": lin, "lin_jesUp": up, "lin_jesDown": down}
    with uproot.recreate(tmp_path / "eft.root") as file:
        for key, values in (templates | {"data_obs": SM}).items():
            file[key] = weighted(values)
    card = (
        "shapes * * eft.root $PROCESS $PROCESS_$SYSTEMATIC\nbin a\nobservation -1\nbin a a a\n"
        f"process lin quad sm\nprocess -1 0 1\nrate -1 -1 -1\njes shape 1 - -\n{mc_stats}\n"
    )
    read = hrp.read_templates(
        tmp_path / "eft.root",
        data="data_obs",
        signal=["lin", "quad"],
        background="sm",
        systematics=[hrp.Shape("jes", up="lin_jesUp", down="lin_jesDown", samples="lin")],
        **COUPLING,
    )
    models = [
        loaded(tmp_path, card, **COUPLING, strict=True),
        loaded(tmp_path, card, **COUPLING, mc_stats="gamma", strict=True),
        read,
        hrp.load(hrp.write_templates(tmp_path / "again.root", read)),
    ]
    for model in models:
        for c in (-1.5, 0.8):
            for jes, template in ((0, lin), (1, up), (-1, down)):
                wanted = SM + c * template + c * c * QUAD
                assert model.expected(c, {"jes": jes}) == pytest.approx(wanted)
        between = model.expected(1, {"jes": 0.4}) - SM - QUAD
        assert between == pytest.approx(models[0].expected(1, {"jes": 0.4}) - SM - QUAD)
        if not lin.sum():
            shift = 0.4 * ((up - down) + (up + down - 2 * lin) * step(0.4)) / 2
            assert between == pytest.approx(lin + shift)


def workspace():
    def sample(name, data, *factors):
        free = [{"name": factor, "type": "normfactor", "data": None} for factor in factors]
        shape = {"lo_data": [0.9 * x for x in data], "hi_data": [x + 0.3 for x in data]}
        varied = {"name": "jes", "type": "histosys", "data": shape}
        return {"name": name, "data": data, "modifiers": [*free, varied]}

    samples = [
        sample("lin", [1.0, -2.0], "a"),
        sample("quad", [0.5, 1.0], "a2"),
        sample("cross", [0.2, 0.4], "a", "b"),
        sample("sm", [30.0, 20.0]),
    ]
    return {
        "version": "1.0.0",
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": [31, 18]}],
        "measurements": [{"name": "m", "config": {"poi": "a", "parameters": []}}],
    }


def pyhf_yields(document, values):
    theirs = pyhf.Workspace(document).model()
    point = np.array(theirs.config.suggested_init())
    for name, value in values.items():
        point[theirs.config.par_slice(name)] = value
    return theirs.expected_actualdata(point)


def test_a_sample_with_two_parameters_of_interest_scales_with_their_product():
    model = hrp.load(workspace(), poi=["b", "a"], signed="a", strict=True)
    assert [(p.name, p.signed) for p in model.parameters] == [("b", False), ("a", True)]
    others = {"jes": 0.6, "a2": 1.7}
    wanted = pyhf_yields(workspace(), {"a": -2, "b": 3, **others})
    assert model.expected([3, -2], others) == pytest.approx(wanted)


def test_scaling_squares_a_factor_of_a_workspace():
    options = {"scaling": {"quad": "a*a"}, "signed": "a"}
    with pytest.warns(hrp.HepRefPriorWarning, match="only on samples.*'a2'"):
        hrp.load(workspace(), **options)
    model = hrp.load(workspace(), **options, freeze={"a2": 1}, strict=True)
    wanted = pyhf_yields(workspace(), {"a": -2, "a2": 4, "jes": -0.5})
    assert model.expected(-2, {"jes": -0.5}) == pytest.approx(wanted)


@pytest.mark.parametrize("expression", ["mu*mu", "pow(mu, 2)", "(mu^2)+0"])
def test_a_function_that_is_a_product_is_a_scaling(expression):
    document = json.loads((INPUTS / "two_channels.json").read_text())
    linear = hrp.load(document)
    for channel in document["distributions"]:
        for sample in channel.get("samples", []):
            for modifier in sample["modifiers"]:
                if modifier.get("parameter", modifier.get("name")) == "mu":
                    modifier.update(name="square", parameter="square")
    function = {"name": "square", "type": "generic_function", "expression": expression}
    document["functions"] = [*document.get("functions", []), function]
    assert hrp.load(document, signed="mu").expected(-3) == pytest.approx(linear.expected(9))
    function["expression"] = "mu*(mu+1)"
    with pytest.raises(hrp.InputError, match="used in the function 'square'"):
        hrp.load(document)


def test_xml_gives_both_of_the_parameters_that_it_declares(tmp_path, monkeypatch):
    shutil.copytree(INPUTS / "xml", tmp_path, dirs_exist_ok=True)
    (top,) = (p for p in (tmp_path / "two-pois").glob("*.xml") if "<POI" in p.read_text())
    monkeypatch.chdir(top.parent)
    both, one = hrp.load(top, poi=["mu", "k"], strict=True), hrp.load(top, poi="mu")
    assert names(both) == ["mu", "k"]
    assert both.expected([2, 0.5]) == pytest.approx(one.expected(2, {"k": 0.5}))


def test_combines_card_with_two_signals(public, capsys):
    path = public("datacards/combine-paper/datacard-5-multi-signal.txt")
    model = hrp.load(path, scaling={".*/ggH_hgg": "r_ggH", "qqH*": "r_qqH"}, strict=True)
    wanted = [140 + 2 * 21 * 1.08 + 3 * 1.6, 3.2 + 2 * 0.4 * 1.08 + 3 * 0.95]
    assert model.expected([2, 3], {"pdf_gg": 1}) == pytest.approx(wanted)
    flags = ["--scaling", "ggH*=a", "--scaling", "qqH_hgg=b^2", "--signed", "b"]
    assert main(["inspect", str(path), *flags]) == 0
    assert "Parameters of interest: a, b (signed)." in capsys.readouterr().out


def test_the_free_factors_of_the_ttz_workspace(public):
    path = public("pyhf/atlas-ttz-4l/atlas-ttz-4l.json")
    document = json.loads(path.read_text())
    modifiers = (m for c in document["channels"] for s in c["samples"] for m in s["modifiers"])
    factors = sorted({m["name"] for m in modifiers if m["type"] == "normfactor"})
    values = {name: 0.7 + 0.6 * index for index, name in enumerate(factors)}
    model = hrp.load(path, poi=factors)
    assert len(model.parameters) == len(factors) > 1
    assert model.expected(values) == pytest.approx(pyhf_yields(document, values), rel=1e-9)


def test_histograms_and_events_take_a_scaling():
    lin = np.array([1.0, -2.0, -3.0])
    wanted = SM - 2 * lin + 4 * QUAD
    signal = {"lin": weighted(lin), "quad": weighted(QUAD)}
    common = {"signal": signal, "background": weighted(SM), "blind": True}
    assert hrp.from_hists(**common, **COUPLING).expected(-2) == pytest.approx(wanted)
    merged = hrp.from_hists(**common, **COUPLING, rebin=3)
    assert merged.expected(-2) == pytest.approx([wanted.sum()])
    with pytest.raises(hrp.InputError, match="sample 'lin': `scaling` must say"):
        hrp.from_hists(**common, scaling={"quad": "c^2"})

    def events(weights):
        return ak.Array({"x": [0.5, 1.5, 2.5], "w": weights})

    filled = hrp.read_ntuples(
        signal={"lin": events(lin), "quad": events(QUAD)},
        background=events(SM),
        variable="x",
        weight="w",
        bins=[0, 1, 2, 3],
        blind=True,
        **COUPLING,
    )
    assert filled.expected(-2) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("name", "options", "value"),
    [
        ("s_and_t_channel", {}, [2.0, 3.0]),
        ("s_and_t_channel", {"scaling": {"one_tag/schan": 1, "ttbar": "σ_s*σ_t"}}, [2.0, 3.0]),
        ("s_and_t_channel", {"scaling": {"?chan": "r"}, "blind": True}, 2.0),
        ("s_and_t_channel", {"freeze": {"σ_t": 3.0}, "mask": "one_tag"}, 2.0),
        ("eft", {}, -0.7),
    ],
)
def test_written_templates_give_the_same_model(project, tmp_path, name, options, value):
    model = hrp.load(project / f"examples/{name}.yaml", strict=True, **options)
    again = hrp.load(hrp.write_templates(tmp_path / "templates.root", model), strict=True)
    assert again.parameters == model.parameters
    point = {n.name: 0.7 for n in model.nuisances if not n.fixed}
    assert set(point) == {n.name for n in again.nuisances}
    assert again.expected(value, point) == pytest.approx(model.expected(value, point))


def test_the_analysis_file_scales_each_template_by_its_reference(project):
    model = hrp.load(project / "examples/s_and_t_channel.yaml")
    totals = [model.expected(value).sum() for value in ([0, 0], [1.12, 0], [0, 2 * 2.34])]
    assert totals == pytest.approx([430, 430 + 38, 430 + 2 * 61])


def test_models_are_combined_by_the_names_of_their_parameters(project, tmp_path):
    def single(name):
        return hrp.counting(observed=3, signal=2.0, background=1.0, name=name)

    two = loaded(tmp_path, CARD, scaling=TWO | {"tchan_bar": "r_s*r_t"}, mc_stats="gamma")
    r_t, x = (single(name) for name in ("r_t", "x"))
    model = hrp.combine([r_t, two, x])
    assert names(model) == ["r_t", "r_s", "x"]
    assert model.expected([3, 2, 5]) == pytest.approx([7, 20, 7.75, 11])
    assert hrp.combine([r_t, x], poi=["x", "r_t"]).expected([5, 3]) == pytest.approx([7, 11])
    eft = hrp.load(project / "examples/eft.yaml")
    renamed = hrp.combine(
        {"a": eft, "b": hrp.load(project / "examples/eft.yaml", rebin=6)}, poi="g"
    )
    assert renamed.expected(-1)[-1] == pytest.approx(eft.expected(-1).sum())
    with pytest.raises(hrp.InputError, match="is signed as 'c' in 'ch1', but not in 'ch2'"):
        hrp.combine([eft, single("c")])
    with pytest.raises(hrp.InputError, match="poi must list"):
        hrp.combine([two, x], poi="x")
