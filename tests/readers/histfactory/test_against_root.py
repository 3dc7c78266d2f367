"""Comparisons with ROOT itself, where PyROOT is installed."""

import gzip

import pytest

import heprefprior as hrp
from tests.readers.histfactory.generated import Generated
from tests.readers.histfactory.test_hs3 import INPUTS, assert_meets_reference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def root():
    return pytest.importorskip("ROOT")


@pytest.mark.parametrize("seed", range(4))
def test_generated_models_are_roots_in_every_format(root, seed, tmp_path):
    generated = Generated(root, seed, tmp_path)
    generated.assert_same(hrp.load(tmp_path / "top.xml"))
    if generated.exportable:
        generated.assert_same(hrp.load(tmp_path / "hs3.json"))
        generated.assert_same(hrp.load(tmp_path / "workspace.root"))
    else:
        with pytest.raises(hrp.InputError, match="give the top-level XML file"):
            hrp.load(tmp_path / "workspace.root")


def test_a_compressed_workspace_is_read(root, tmp_path):
    (tmp_path / "w.root.gz").write_bytes(gzip.compress((INPUTS / "two_channels.root").read_bytes()))
    assert_meets_reference(hrp.load(tmp_path / "w.root.gz"), "two_channels")


def test_a_formula_survives_the_export(root, tmp_path):
    factory, path = root.RooStats.HistFactory, str(INPUTS / "xml/negative-morph/h.root")
    measurement, channel = factory.Measurement("m", "m"), factory.Channel("c")
    measurement.SetPOI("mu")
    measurement.AddPreprocessFunction("f", "1-q*r", "q[0.4,0,1],r[0.5,0,1]")
    channel.SetData("data", path)
    signal = factory.Sample("signal", "sig", path)
    for name in ("mu", "f"):
        signal.AddNormFactor(name, 1, 0, 5)
    channel.AddSample(signal)
    measurement.AddChannel(channel)
    measurement.CollectHistograms()
    workspace = factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)
    workspace.writeToFile(str(tmp_path / "w.root"))
    assert hrp.load(tmp_path / "w.root").expected(1, {"q": 1}) == pytest.approx(3 * (1 - 0.5))


def test_products_of_parameters_survive_the_export(root, tmp_path):
    factory, path = root.RooStats.HistFactory, str(INPUTS / "xml/negative-morph/h.root")
    measurement, channel = factory.Measurement("m", "m"), factory.Channel("c")
    measurement.SetPOI("a")
    measurement.AddPreprocessFunction("square", "a*a", "a[1,-5,5]")
    channel.SetData("data", path)
    for name, factors in (("cross", ("a", "b")), ("quadratic", ("square",))):
        sample = factory.Sample(name, "sig", path)
        for factor in factors:
            sample.AddNormFactor(factor, 1, -5, 5)
        channel.AddSample(sample)
    measurement.AddChannel(channel)
    measurement.CollectHistograms()
    workspace = factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement)
    workspace.writeToFile(str(tmp_path / "w.root"))
    model = hrp.load(tmp_path / "w.root", poi=["a", "b"], signed="a")
    assert model.expected([-4, 0.5]) == pytest.approx(3 * (-4 * 0.5 + 16))
