"""The simulated files in data/, and the analysis files in examples/ that read them."""

import runpy

import awkward as ak
import numpy as np
import pytest
import uproot

import heprefprior as hrp


def contents(path):
    """Every histogram's edges, values and variances and every branch, as flat arrays."""
    found = {}
    with uproot.open(path) as file:
        for key, item in file.items(filter_classname="T[TH]*"):
            if item.classname == "TTree":
                for name, column in item.arrays(how=dict).items():
                    found[key, name] = ak.ravel(column).to_numpy()
            else:
                found[key, item.weighted] = np.concatenate(
                    [item.axis().edges(), item.values(flow=True), item.variances(flow=True)]
                )
    return found


def test_the_files_are_what_the_script_makes(project, tmp_path):
    runpy.run_path(project / "data" / "simulate.py")["main"](tmp_path)
    kept, made = (
        {path.relative_to(folder): contents(path) for path in folder.rglob("*.root")}
        for folder in (project / "data", tmp_path)
    )
    assert len(kept) == 8
    assert kept.keys() == made.keys()
    for path, arrays in kept.items():
        assert arrays.keys() == made[path].keys()
        for key, values in arrays.items():
            np.testing.assert_allclose(values, made[path][key], rtol=1e-6, err_msg=f"{path} {key}")


@pytest.mark.parametrize(
    ("name", "options", "bins", "expected"),
    [
        ("single_top", {}, 50, 500),
        ("single_top_systematics", {}, 50, 500),
        ("ntuple", {}, 8, 230),
        ("mass_scan", {"mass": 200}, 50, 508),
        ("s_and_t_channel", {}, 20, 529),
    ],
)
def test_the_examples_load_without_warnings_and_describe_their_data(
    project, name, options, bins, expected
):
    model = hrp.load(project / "examples" / f"{name}.yaml", strict=True, **options)
    total = model.expected({own.name: own.reference for own in model.parameters}).sum()
    assert (model.size, round(total)) == (bins, expected)
    assert abs(model.observed.sum() - total) < 3 * total**0.5
