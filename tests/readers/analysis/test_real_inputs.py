"""Public files of experiments and other tools, against values computed independently."""

import json
from pathlib import Path

import numpy as np
import pytest
import uproot

import heprefprior as hrp
from heprefprior.cli import main
from tests.readers.analysis.made import assert_same, kinds, load_text, quietly, sample, warning

METHODS = ("method1", "method2", "flat")
FLOW = "Filled underflow or overflow"
NO_SUMW2 = "Weighted template without sums of squared weights"
NO_MC = "Data where the background has no Monte Carlo event"


@pytest.fixture
def reference():
    return json.loads(Path(__file__).with_name("real_inputs.json").read_text())


def assert_reference(model, case):
    channel = model.channels[0]
    assert model.observed.tolist() == case["observed"]
    for role in ("signal", "background"):
        prior = channel.bin_prior(role).prior
        wanted = [case[f"{role}_shape"], case[f"{role}_rate"]]
        np.testing.assert_allclose([prior.shape, prior.rate], wanted, rtol=1e-6)
    for method, quantiles in case["quantiles"].items():
        found = quietly(hrp.posterior, model, method=method).ppf(case["probabilities"])
        np.testing.assert_allclose(found, quantiles, rtol=1e-4)


def assert_limits(model):
    """Each method has a limit, and they are as close as a few expected events make them."""
    limits = [quietly(hrp.posterior, model, method=method).upper_limit() for method in METHODS]
    assert 0 < max(limits) < 1.15 * min(limits)
    return limits


def test_the_t_channel_command_gives_the_reference_values(public, reference, capsys):
    path = public("templates/cms-singletop-tchannel") / "lqeta.root"
    backgrounds = [f"eta_lj__{name}" for name in ("top", "wzjets", "qcd")]
    keys = {"data": "eta_lj__DATA", "signal": "eta_lj__tchan"}
    model = quietly(hrp.read_templates, path, **keys, background=backgrounds)
    assert_reference(model, reference[0])
    assert kinds(model) == {FLOW}

    flags = [f"--{role}={key}" for role, key in keys.items()]
    flags += [f"--background={key}" for key in backgrounds]
    assert main(["run", str(path), *flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    for method, (low, median, high, limit) in reference[0]["quantiles"].items():
        result = printed["results"][method]
        assert [result["median"], result["upper_limit"]] == pytest.approx([median, limit], rel=1e-4)
        assert result["interval"] == pytest.approx([low, high], rel=1e-3)  # 68.27%, not 68%
    assert printed["warnings"] == list(model.warnings)


def test_t_channel_variations_that_do_not_bracket_the_nominal_are_named(public):
    shapes = [
        hrp.Shape(name, up=f"{{sample}}__{name}__plus", down=f"{{sample}}__{name}__minus")
        for name in ("En", "Res")
    ]
    model = quietly(
        hrp.read_templates,
        public("templates/cms-singletop-tchannel") / "lqeta.root",
        data="eta_lj__DATA",
        signal="eta_lj__tchan",
        background=["eta_lj__top", "eta_lj__wzjets"],
        systematics=shapes,
    )
    assert "'En' in" in warning(model, "Identical up and down variations")
    assert "'Res' in" in warning(model, "Up and down variations on the same side")


def test_tzq_has_no_sumw2_and_broken_variations(public):
    path = public("templates/cms-singletop-tzq-bdt") / "template_theta.root"
    backgrounds = [f"MVA__{name}" for name in ("TTZ", "TTW", "TT", "Zjets", "WZ", "ZZ")]
    keys = {"data": "MVA__DATA", "signal": "MVA__tZq", "background": backgrounds}
    model = quietly(hrp.read_templates, path, **keys)
    assert kinds(model) == {NO_SUMW2}
    assert not model.channels[0].background_prior.uncertain.any()
    assert_limits(model)

    shapes = [
        hrp.Shape(name, up=f"{{sample}}__{name}__plus", down=f"{{sample}}__{name}__minus")
        for name in ("lept", "trig", "jes", "jer", "metuncls")
    ]
    varied = quietly(hrp.read_templates, path, **keys, systematics=shapes)
    assert {"Empty variation", "Variation that is hugely negative, relative to the nominal"} <= (
        kinds(varied)
    )
    for shape in shapes:
        for pull in (-1, 1):
            assert varied.expected(1, {shape.name: pull}).min() >= 0


H4L = """
    luminosity: 11580
    channels:
      - name: 4mu
        histogram: &key "demo/mass{{channel}}_8TeV_low"
        files: &f "{0}/{{sample}}.root"
      - {{name: 4e, histogram: *key, files: *f}}
      - {{name: 2mu2e, histogram: *key, files: *f}}
    samples:
      - {{name: DoubleMu12, role: data, channels: [4mu, 2mu2e]}}
      - {{name: DoubleE12, role: data, channels: [4e]}}
"""
# Cross section in pb, factor, generated events.
H4L_SAMPLES = {
    "HZZ12": (0.0065, 1, 299973),
    "ZZ4mu12": (0.077, 1.386, 1499064),
    "ZZ4e12": (0.077, 1.386, 1499093),
    "ZZ2mu2e12": (0.18, 1.386, 1497445),
    "TTBar12": (200, 1, 6423106),
    "DY50TuneZ12": (2955, 1.12, 29426492),
    "DY1012": (10.742, 1.12, 6462290),
}


def test_four_leptons_are_one_analysis_of_three_channels(public):
    folder = public("templates/cms-opendata-h4l-2011-2012")
    entries = [
        f"      - {{name: {name}, role: {'signal' if name == 'HZZ12' else 'background'}, "
        f"cross_section: {pb} * {factor}, sum_of_weights: {events}}}\n"
        for name, (pb, factor, events) in H4L_SAMPLES.items()
    ]
    model = load_text(H4L.format(folder) + "".join(entries))
    for name, (pb, factor, events) in H4L_SAMPLES.items():
        scale = 11580 * pb * factor / events
        with uproot.open(folder / f"{name}.root") as file:
            for index, channel in enumerate(("4mu", "4e", "2mu2e")):
                counts = file[f"demo/mass{channel}_8TeV_low"].values().astype(float)
                found = sample(model, name, index)
                np.testing.assert_allclose(found.yields, scale * counts, rtol=1e-12)
                np.testing.assert_allclose(found.variances, scale**2 * counts, rtol=1e-12)
    assert kinds(model) == {FLOW}
    assert_limits(model)


def test_tau_pairs_have_filled_flow_bins(public):
    model = quietly(
        hrp.read_templates,
        public("templates/cms-opendata-htautau") / "histograms.root",
        data="dataRun?_m_vis",
        signal="??H_m_vis",
        background=["Z??_m_vis", "W?J_m_vis", "TT_m_vis"],
    )
    assert (kinds(model), model.observed.sum()) == ({FLOW}, 7527 - 235)
    assert "sample 'data' (235 events)" in warning(model, FLOW)
    assert_limits(model)


def test_two_dimensional_raw_counts_are_scaled_to_their_yields(public):
    model = quietly(
        hrp.read_templates,
        public("templates/prosper-pgammafit") / "histograms.root",
        data="hdata",
        signal="htop",
        background=["hW", "hQCD"],
        scale={"htop": 69.6 / 5000, "hW": 146.7 / 4971, "hQCD": 47.5 / 244},
        flow=True,
    )
    totals = [each.yields.sum() for each in model.channels[0].samples]
    assert totals == pytest.approx([69.6, 146.7, 47.5])
    assert (model.size, model.observed.sum(), kinds(model)) == (100, 263, {NO_MC})
    assert_limits(model)


def test_cabinetry_histograms_in_directories_equal_those_filled_from_its_ntuples(public):
    stored = hrp.read_templates(
        public("templates/cabinetry-tutorial") / "histograms.root",
        data="SR/Data/Nominal",
        signal={"signal": "SR/Signal/Nominal"},
        background={"background": "SR/Background/Nominal"},
        systematics=[hrp.Shape("model", samples="background", up="SR/Background/Modeling_Up")],
    )
    assert stored.warnings == ()
    folder = public("ntuples/cabinetry-tutorial")
    filled = quietly(
        hrp.read_ntuples,
        data=folder / "data.root",
        signal={"files": folder / "prediction.root", "tree": "signal"},
        background={"files": folder / "prediction.root", "tree": "background"},
        variable="jet_pt",
        selection="lep_charge > 0",
        weight="weight",
        bins=stored.channels[0].edges,
        systematics=[hrp.Shape("model", samples="background", up={"tree": "{tree}_varied"})],
    )
    assert_same(filled, stored, rtol=1e-6)
    keys = {"data": "SR/Data/*", "signal": "SR/Signal/*", "background": "SR/Background/Nominal"}
    assert_limits(hrp.read_templates(public("templates/cabinetry-tutorial") / "*.root", **keys))


def test_four_lepton_ntuples_give_the_reference_values(public, reference):
    folder = public("ntuples/cms-opendata-h4l-2e2mu")
    model = load_text(f"""
        channels:
          - {{name: 2e2mu, tree: Events, variable: Higgs_mass,
             bins: {{count: 10, range: [110, 140]}}}}
        samples:
          - {{name: data, role: data, files: ["{folder}/*DoubleMuParked*"]}}
          - {{name: higgs, role: signal, files: ["{folder}/SMHiggs*"], weight: Weight}}
          - {{name: zz, role: background, files: ["{folder}/ZZTo*"], weight: Weight}}
    """)
    assert_reference(model, reference[1])


TAU_SAMPLES = {
    "ggH": "GluGluToHToTauTau",
    "qqH": "VBF_HToTauTau",
    "TT": "TTbar",
    **{f"W{jets}J": f"W{jets}JetsToLNu" for jets in (1, 2, 3)},
}


@pytest.mark.parametrize(("suffix", "charges"), [("", "q_1*q_2<0"), ("_cr", "q_1*q_2>0")])
def test_tau_pair_ntuples_reproduce_their_histograms(public, suffix, charges):
    folder = public("ntuples/cms-opendata-htautau")
    sources = {name: folder / f"{file}Skim.root" for name, file in TAU_SAMPLES.items()}
    for name, cut in (("ZTT", "gen_match"), ("ZLL", "!gen_match")):
        sources[name] = {"files": folder / "DYJets*", "selection": f"{{selection}} && {cut}"}
    keys = {name: f"{name}_m_vis{suffix}" for name in sources}
    for flow in (False, True):
        filled = quietly(
            hrp.read_ntuples,
            data=folder / "Run2012*",
            signal=sources,
            variable="m_vis",
            selection=f"mt_1<30 && iso_1<0.1 && {charges}",
            weight="weight",
            bins={"count": 30, "range": (20, 140)},
            flow=flow,
        )
        stored = quietly(
            hrp.read_templates,
            public("templates/cms-opendata-htautau") / "histograms.root",
            data=f"dataRun?_m_vis{suffix}",
            signal=keys,
            flow=flow,
        )
        assert_same(filled, stored, rtol=1e-9)


def test_nanoaod_gives_the_same_as_ttree_and_as_rntuple(public):
    folder = public("ntuples/coffea-nanoaod")
    ttree, rntuple = (
        quietly(
            hrp.read_ntuples,
            signal={"files": [folder / name, folder / "nano_dy_empty.root"]},
            tree="Events",
            variable="Jet_pt[1]",
            selection="Sum$(Muon_pt > 10) >= 1 || nElectron > 0 && MET_pt > 20",
            weight="genWeight",
            bins=[0, 30, 50, 1000],
            blind=True,
        )
        for name in ("nano_dy.root", "nano_dy_rntuple.root")
    )
    assert_same(ttree, rntuple, rtol=0)
    with uproot.open(folder / "nano_dy.root") as file:
        events = file["Events"].arrays(["Jet_pt", "Muon_pt", "nElectron", "MET_pt", "genWeight"])
    weights = [
        event["genWeight"]
        for event in events.to_list()
        if len(event["Jet_pt"]) > 1
        and (max([0, *event["Muon_pt"]]) > 10 or (event["nElectron"] and event["MET_pt"] > 20))
    ]
    assert min(weights) < 0
    assert sample(ttree, "signal").yields.sum() == pytest.approx(sum(weights), rel=1e-12)
