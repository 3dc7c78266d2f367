"""A blind input reads the counts of its control regions, and no others."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import uproot

import heprefprior as hrp

HISTFACTORY = Path(__file__).parent / "histfactory" / "inputs"


def counts(model):
    return {c.name: c.observed.tolist() for c in model.channels if c.observed is not None}


@pytest.mark.parametrize(
    "path",
    [
        "examples/datacard_counting.txt",
        "examples/workspace.json",
        HISTFACTORY / "two_channels.json",
        HISTFACTORY / "two_channels.root",
        HISTFACTORY / "xml" / "shapefactor-range" / "top.xml",
    ],
)
def test_each_format_gives_the_counts_of_the_named_channel_alone(project, path):
    if Path(path).suffix == ".root":
        pytest.importorskip("ROOT")
    patched = "workspace" in Path(path).name
    options = {"poi": "mu_ttbar"} if patched else {}
    with warnings.catch_warnings(action="ignore", category=hrp.HepRefPriorWarning):
        every = counts(hrp.load(project / path, **options))
        assert len(every) == 2
        for name, observed in every.items():
            model = hrp.load(project / path, blind=True, control_regions=name, **options)
            assert counts(model) == {name: observed}
            with pytest.raises(hrp.InputError, match="blind"):
                hrp.posterior(model)
        with pytest.raises(hrp.InputError, match="control_regions: the model has no channel 'x'"):
            hrp.load(project / path, blind=True, control_regions="x", **options)


@pytest.fixture
def analysis(tmp_path):
    """The data of its signal region do not exist."""
    edges = np.arange(3.0)
    with uproot.recreate(tmp_path / "histograms.root") as file:
        file["CR/data"] = np.array([30.0, 50.0]), edges
        for channel in ("SR", "CR"):
            file[f"{channel}/top"] = np.array([20.0, 40.0]), edges
            for mass in (1, 2):
                file[f"{channel}/signal{mass}"] = np.array([9.0, 16.0]) * mass, edges

    def write(**keys):
        common = {"files": "histograms.root", "histogram": "{channel}/{sample}"}
        samples = [
            {"name": "data", "role": "data"},
            {"name": "signal", "role": "signal", "histogram": "{channel}/signal{mass}"},
            {"name": "top", "role": "background"},
        ]
        content = {"channels": [{"name": name} | common for name in ("SR", "CR")]}
        (tmp_path / "a.yaml").write_text(json.dumps(content | {"samples": samples} | keys))
        return tmp_path / "a.yaml"

    return write


def test_an_analysis_file_takes_them_as_a_key_or_as_an_option(analysis):
    wanted = {"CR": [30, 50]}
    assert counts(hrp.load(analysis(blind=True, control_regions="C*"), mass=1)) == wanted
    assert counts(hrp.load(analysis(blind=True), mass=1, control_regions=["CR"])) == wanted
    assert counts(hrp.load(analysis(control_regions=["CR"]), mass=1, blind=True)) == wanted
    with pytest.raises(hrp.InputError, match="no channel 'VR'"):
        hrp.load(analysis(blind=True, control_regions="VR"), mass=1)


def test_a_blind_scan_reads_them(analysis):
    options = {"nuisances": "data", "control_regions": "CR", "toys": 44}
    found = hrp.scan(analysis(), mass=[1, 2], blind=True, **options)
    assert found.control_regions == ("CR",)
    assert [point.observed for point in found.points] == [None, None]


def test_a_combination_of_blind_models_keeps_them(analysis):
    model = hrp.load(analysis(blind=True, control_regions="CR"), mass=1)
    other = hrp.counting(observed=None, signal=1.0, background=2.0)
    assert list(counts(hrp.combine({"a": model, "b": other}, poi="σ")).values()) == [[30, 50]]
