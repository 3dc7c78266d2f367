import json
import random
import re
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import uproot
from pyhf import Workspace, writexml

import heprefprior as hrp
from tests.readers.histfactory.workspaces import all_modifiers, modifier, sample, saved
from tests.readers.mangling import SAVED_AS

CASES = Path(__file__).parent / "inputs/xml"


def workspace():
    document = all_modifiers()
    document["channels"][0]["samples"][0]["modifiers"][3]["name"] = "staterror_z"
    document["channels"][0]["samples"][1]["modifiers"][3]["name"] = "staterror_z"
    return document


@pytest.fixture
def top(tmp_path, monkeypatch):
    """A configuration laid out as hist2workspace wants it, read from another folder."""
    for folder in ("config", "data", "elsewhere"):
        (tmp_path / folder).mkdir()
    monkeypatch.chdir(tmp_path)
    text = writexml.writexml(json.loads(json.dumps(workspace())), "config", "data", "fit")
    (tmp_path / "config/fit.xml").write_bytes(text)
    monkeypatch.chdir(tmp_path / "elsewhere")
    return tmp_path / "config/fit.xml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_xml_gives_the_model_of_the_workspace_that_it_was_written_from(top):
    model = hrp.load(top)
    theirs = Workspace(workspace()).model()
    point = np.array(theirs.config.suggested_init())
    settings = {"lumi": 1.0, "jes": 0.6, "wild": -1.2, "k": 0.7}  # ROOT has lumi on every sample
    for name, value in settings.items():
        point[theirs.config.par_slice(name)] = value
    np.testing.assert_allclose(model.expected(1, settings), theirs.expected_actualdata(point))
    assert {source.name.rpartition("/")[2] for source in model.inputs} == {
        "fit.xml",
        "fit_a.xml",
        "fit_z.xml",
        "data.root",
    }


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_encoding_of_xml_changes_nothing(top, way):
    clean = hrp.load(top)
    for path in top.parent.glob("*.xml"):
        text = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- µ -->\n{path.read_text()}'
        path.write_bytes(SAVED_AS[way](text))
    assert repr(hrp.load(top).channels) == repr(clean.channels)


def test_a_blind_read_does_not_open_the_data(top):
    edit(top.with_name("fit_z.xml"), "histz_data", "hidden")
    assert hrp.load(top, blind=True).blind
    with pytest.raises(hrp.InputError, match=r"fit_z\.xml.*hidden"):
        hrp.load(top)


def test_a_channel_file_points_to_the_top_level_one(top):
    with pytest.raises(hrp.InputError, match="Give the top-level file"):
        hrp.load(top.with_name("fit_a.xml"))


def case(name, **options):
    return hrp.load(CASES / name / "top.xml", **options)


def parameters(model):
    return {nuisance.name: nuisance for nuisance in model.nuisances}


def kinds(model):
    return [warning.kind for warning in model.warnings]


@pytest.fixture
def edited(tmp_path):
    """Loads a case after replacing text in its top-level file and in its channel."""

    def load(name, top=("", ""), channel=("", ""), **options):
        folder = shutil.copytree(CASES / name, tmp_path / "case", dirs_exist_ok=True)
        edit(folder / "top.xml", *top)
        edit(folder / "sr.xml", *channel)
        return hrp.load(folder / "top.xml", **options)

    return load


@pytest.mark.parametrize(
    ("name", "point", "background"),
    [
        ("lumi-not-1", {}, [100]),
        ("lumi-not-1", {"lumi": 11}, [110]),
        ("histopath-shadowed", {}, [100]),
        ("histopath-file-prefix", {}, [2.5, 1.5]),
        ("histosys-path", {"jes": -1}, [90]),
        ("negative-morph", {"jes": -2}, [5]),
        ("th2", {}, [25] * 4),
    ],
)
def test_backgrounds_are_roots(name, point, background):
    np.testing.assert_allclose(case(name).expected(0, point), background, rtol=1e-14)


def test_a_channel_keeps_the_axes_of_its_th2():
    (file,) = (CASES / "th2").glob("*.root")
    with uproot.open(file) as histograms:
        wanted = [axis.edges().tolist() for axis in histograms.values()[0].axes]
    assert [axis.edges.tolist() for axis in case("th2").channels[0].axes] == wanted


def test_normalize_by_theory_changes_nothing():
    other = hrp.load(CASES / "lumi-not-1/top_as_root.xml")
    assert repr(case("lumi-not-1").channels) == repr(other.channels)
    assert parameters(other)["lumi"].prior.scale == 1


def test_a_side_of_an_overall_systematic_may_be_zero():
    model = case("normsys-low-zero")
    totals = [model.expected(0, {"n": alpha}).sum() for alpha in (-1, -0.5, 0, 0.5, 1)]
    assert totals == pytest.approx([0, 4.96, 18, 26.8, 36], rel=2e-3, abs=1e-9)


def test_factors_per_bin_have_roots_ranges_and_constraints():
    assert parameters(case("shapefactor-range"))["q[1]"].bounds == (0, 1000)
    assert parameters(case("shapefactor-const"))["f[0]"].fixed
    assert parameters(case("fixed-gamma"))["staterror_sr[0]"].fixed
    normal = parameters(case("shapesys-default"))["s[0]"]
    assert (normal.prior.loc, normal.prior.scale, normal.bounds) == (1, 0.5, (0, 3.5))
    from_file = parameters(case("staterror-inputfile"))["staterror_sr[0]"]
    assert from_file.prior.rate == pytest.approx(0.2**-2)
    small, large = (parameters(case("staterror-defaults"))[f"staterror_sr[{k}]"] for k in (0, 1))
    assert (small.fixed, large.fixed) == (True, False)
    assert (large.prior.shape, large.prior.rate) == pytest.approx((3, 2))


def test_a_stat_error_config_sets_the_constraint_and_the_threshold(edited):
    config = '<StatErrorConfig RelErrorThreshold="0.01" ConstraintType="Gaussian"/><Sample'
    factor = parameters(edited("staterror-defaults", channel=("<Sample", config)))[
        "staterror_sr[0]"
    ]
    assert (factor.fixed, factor.prior.scale) == (False, pytest.approx(0.04))


def test_the_first_data_are_observed():
    assert case("two-data").observed == [100]


def test_poi_chooses_among_the_parameters_of_interest():
    with pytest.warns(hrp.HepRefPriorWarning, match="Several parameters of interest"):
        assert case("two-pois").expected(2) == [120]
    other = case("two-pois", poi="k")
    assert (other.parameter.name, other.warnings, other.expected(2)) == ("k", (), [210])
    assert parameters(other)["mu"].bounds == (0, 50)
    with pytest.raises(hrp.InputError, match=r"no free factor 'kk'.*Did you mean 'k'"):
        case("two-pois", poi="kk")


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
def test_constraint_terms_act_in_their_own_measurement_only(edited):
    assert parameters(case("unused-measurement"))["xs"].prior.scale == 1
    gamma = case("unused-measurement", measurement="other")
    assert parameters(gamma).keys() == {"lumi", "beta_xs"}
    assert parameters(gamma)["beta_xs"].prior.rate == pytest.approx(0.3**-2)
    assert gamma.expected(0, {"beta_xs": 1.6}) == pytest.approx(100 * 1.3**2)
    assert kinds(gamma) == ["gamma-constraint"]

    def with_term(kind):
        return edited("unused-measurement", ("Gamma", kind), measurement="other")

    assert with_term("LogNormal").expected(0, {"xs": 2}) == pytest.approx(100 * 1.3**2.3)
    assert parameters(with_term("Uniform"))["xs"].prior.scale == 100
    assert parameters(with_term("NoConstraint")).keys() == {"lumi"}


def test_a_gamma_term_leaves_a_shape_variation_alone(edited):
    term = '</POI><ConstraintTerm Type="Gamma" RelativeUncertainty="0.5">jes</ConstraintTerm>'
    with pytest.warns(hrp.HepRefPriorWarning, match="without an OverallSys"):
        assert parameters(edited("histosys-path", ("</POI>", term))).keys() == {"lumi", "jes"}


def test_settings_take_roots_names(edited):
    def setting(text):
        return edited("histosys-path", ("</POI>", f"</POI><ParamSetting {text}</ParamSetting>"))

    assert setting('Val="1" Const="True">alpha_jes').expected(0) == [110]
    assert setting('Val="1">alpha_jes').expected(0) == [100]
    assert parameters(setting('Val="1">nom_alpha_jes'))["jes"].prior.loc == 1
    with pytest.warns(hrp.HepRefPriorWarning, match="does not have.*'jes'"):
        assert not parameters(setting('Const="True">jes'))["jes"].fixed


def test_a_systematic_may_be_called_lumi(edited):
    model = edited("histosys-path", channel=('"jes"', '"lumi"'))
    assert model.expected(0, {"alpha_lumi": 1, "lumi": 2}) == [220]


def test_a_function_stands_for_its_norm_factor(edited):
    function = '<Function Name="k" Expression="1-0.5*q" Dependents="q[0.4,0,1]"/><Input>'
    model = edited("two-pois", ("<Input>", function), poi="mu")
    assert [*model.expected(0), *model.expected(0, {"q": 1})] == pytest.approx([80, 50])
    with pytest.raises(hrp.InputError, match="'q' is used in the function 'k'"):
        edited("two-pois", ("<Input>", function), poi="q")


def test_a_patch_applies_to_xml(tmp_path):
    extra = sample("extra", [7.0], modifier("new", "normsys", {"lo": 0.5, "hi": 2.0}))
    patch = saved(tmp_path, [{"op": "add", "path": "/channels/0/samples/-", "value": extra}])
    assert case("negative-morph", patch=patch).expected(0, {"jes": -2, "new": 1}) == pytest.approx(
        19
    )


def test_a_patch_of_a_shape_systematic_is_refused_rather_than_lost(tmp_path):
    change = {"op": "replace", "path": "/channels/0/samples/1/modifiers/0/data", "value": [1.0]}
    with pytest.raises(hrp.InputError, match="cannot change the ShapeSys or ShapeFactor 's'"):
        case("shapesys-default", patch=saved(tmp_path, [change]))


def test_bins_of_three_axes_are_fixed_by_roots_names(edited, tmp_path):
    edges = [np.arange(n + 1.0) for n in (2, 3, 2)]
    with uproot.recreate(tmp_path / "cube.root") as file:
        for key in ("data", "sig", "bkg"):
            file[key] = (np.arange(1.0, 13).reshape(2, 3, 2), edges)
    model = edited("fixed-gamma", ("bin_0", "bin_1_0_1"), ("h.root", "cube.root"))
    assert model.observed.tolist() == list(range(1, 13))
    assert [n.name for n in model.nuisances if n.fixed] == ["staterror_sr[7]"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<HistoSys", "<HistoFactor", "line 5: <HistoFactor> in <Sample> is not supported"),
        ("HistoNameLow", "HistoNameLo", "line 5, <HistoSys>: unknown attribute.*'HistoNameLow'"),
        ('Val="1"', 'Val="1,5"', "Val is '1,5', not a number"),
        ('"lo"', '"low"', "line 5, <HistoSys>: .* has no object 'sr/low'"),
        ('<Data HistoName="data"/>', "", "no <Data>.*blind"),
        ("<Channel", '<!DOCTYPE Channel [<!ENTITY a "b">]><Channel', "entity 'a' is not expanded"),
        ('<Channel Name="', '<!DOCTYPE Channel SYSTEM "a.dtd"><Channel Name="&a;', "entity 'a'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(edited, old, new, message):
    with pytest.raises(hrp.InputError, match=message):
        edited("histosys-path", channel=(old, new))


WORDS = ["", "0", "-1", "1e300", "1e-300", "nan", "True", "lo", "mu", "lumi", "Lumi", "a/../", "&"]
ELEMENTS = [
    '<StatError Activate="True" HistoName="lo"/>',
    '<ShapeSys Name="s" HistoName="lo" ConstraintType="Poisson"/>',
    '<ShapeFactor Name="f" HistoName="hi" Const="True"/>',
    '<OverallSys Name="jes" Low="0.9" High="1.2"/>',
    '<NormFactor Name="k" Val="1" Low="0" High="2"/>',
]


@pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")
def test_damaged_xml_gives_a_model_or_an_input_error(edited, tmp_path):
    terms = (
        '<ConstraintTerm Type="Gamma" RelativeUncertainty="0.4">jes</ConstraintTerm>'
        '<ParamSetting Val="1" Const="True">Lumi nom_beta_jes</ParamSetting></Measurement>'
        '<Function Name="k" Expression="1-q" Dependents="q[0.4,0,1]"/>'
    )
    edited(
        "negative-morph", ("</Measurement>", terms), ("<HistoSys", "".join(ELEMENTS) + "<HistoSys")
    )
    texts = {path: path.read_text() for path in sorted((tmp_path / "case").glob("*.xml"))}
    rng, read = random.Random(0), 0
    for _ in range(150):
        path = rng.choice(list(texts))
        parts = list(re.finditer(r'(?<==")[^"]*|<\w+ [^<>]*/>|(?<=>)[\w .]+(?=<)', texts[path]))
        start, end = rng.choice(parts).span()
        word = rng.choice([rng.choice(WORDS), rng.choice(parts)[0]])
        path.write_text(texts[path][:start] + word + texts[path][end:])
        with suppress(hrp.InputError):
            read += hrp.load(tmp_path / "case/top.xml").size
        path.write_text(texts[path])
    assert 15 < read < 135


@pytest.mark.parametrize(
    ("name", "limit"),
    [("lumi-not-1", 3.515), ("shapefactor-range", 2.109), ("histopath-file-prefix", 1.763)],
)
def test_flat_limits_are_those_of_roots_model(name, limit):
    posterior = hrp.posterior(case(name), method="flat")
    error = 3.5 * posterior.ppf_error(0.95) + 0.002 * limit
    assert posterior.upper_limit() == pytest.approx(limit, abs=error)
