import numpy as np
import pytest
import uproot

import heprefprior as hrp


def test_a_card_is_described_with_its_yields_and_parameters(project):
    found = hrp.inspect(project / "examples/datacard_counting.txt")
    assert (found.format, found.refusal) == ("datacard", None)
    assert [(c.name, c.observed) for c in found.channels] == [
        ("signal_region", 14),
        ("top_control", 212),
    ]
    samples = found.channels[0].samples
    assert [s.events for s in samples] == pytest.approx([6, 8.5, 2.4])
    assert [(s.role, s.systematics) for s in samples[:2]] == [("signal", 2), ("background", 2)]
    priors = {n.name: n.prior for n in found.nuisances}
    assert (priors["sideband"], priors["top_rate"]) == ("Gamma(13, 1)", "free")


def test_a_workspace_shows_its_patches_and_its_effective_counts(project):
    examples = project / "examples"
    found = hrp.inspect(examples / "workspace.json", patch=examples / "workspace_patchset.json")
    assert [(h.name, *h.coordinates) for h in found.hypotheses] == [
        (f"stop_{mass}", mass) for mass in (400, 600, 800)
    ]
    assert "The signal shown is 'stop_400'" in found.problems[0]
    channel = found.channels[0]
    assert channel.samples[0].mc_events == pytest.approx(32**2 / (1 + 0.6**2 + 0.35**2))
    assert channel.least_mc_events == pytest.approx(4**2 / (0.35**2 + 0.2**2))
    assert hrp.inspect(examples / "workspace_patchset.json").hypotheses == found.hypotheses


def test_an_input_that_load_refuses_is_still_described(project, tmp_path):
    found = hrp.inspect(project / "examples/workspace.json")
    assert "no signal" in found.refusal
    assert len(found.channels) == 2
    text = (project / "examples/datacard_counting.txt").read_text()
    (tmp_path / "card").write_text(text + "index discrete")
    found = hrp.inspect(tmp_path / "card")
    assert "'discrete' are not supported" in found.refusal
    assert "discrete" in str(found)
    assert [s.events for s in found.channels[1].samples] == [190, 11]


def test_problems_that_need_no_repair_are_listed(project, tmp_path):
    text = (project / "examples/datacard_counting.txt").read_text()
    (tmp_path / "card").write_text(text.replace("[0,5]", "").replace("0.92/", "1.02/"))
    unbounded, one_way = hrp.inspect(tmp_path / "card").problems
    assert unbounded.startswith("Free factors without bounds: 'top_rate'")
    assert "same way for up and down: 'efficiency'" in one_way


def test_a_root_file_lists_its_histograms(project):
    path = project / "data/single_top.root"
    with uproot.open(path) as file:
        values, variances, keys = file["ttbar"].values(), file["ttbar"].variances(), len(file)
    found = {h.key: h for h in hrp.inspect(path).histograms}
    assert len(found) == keys
    assert found["ttbar"].events == pytest.approx(values.sum())
    assert found["ttbar"].mc_events == pytest.approx(values.sum() ** 2 / variances.sum())


def test_a_root_file_lists_its_trees_and_other_objects(tmp_path):
    with uproot.recreate(tmp_path / "f.root") as file:
        file.mktree("old", {"x": "f8"}).extend({"x": [1.0, 2.0]})
        file.mkrntuple("new", {"y": "float64"})
        file["note"] = "text"
    found = hrp.inspect(tmp_path / "f.root")
    trees = [(t.key, t.kind, t.entries, t.branches) for t in found.trees]
    assert trees == [("old", "TTree", 2, ("x",)), ("new", "RNTuple", 0, ("y",))]
    assert found.other_objects == (("note", "TObjString"),)


def test_a_blind_description_shows_no_data(project):
    for name in ("datacard_counting.txt", "workspace.json", "mass_scan.yaml"):
        found = hrp.inspect(project / "examples" / name, blind=True)
        assert {channel.observed for channel in found.channels} == {None}
    found = hrp.inspect(project / "data/single_top.root", blind=True)
    assert {histogram.events for histogram in found.histograms} == {None}


def test_a_model_is_described_like_its_file(project):
    path = project / "examples/single_top.yaml"
    model = hrp.load(path)
    assert hrp.inspect(model).channels == hrp.inspect(path).channels
    with pytest.raises(hrp.InputError, match="blind does not apply to a model"):
        hrp.inspect(model, blind=True)


def test_the_ranges_of_a_histogram_are_shown(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = np.ones((2, 1)), np.array([-2.5, 0, 2.5]), np.array([20.0, 300])
    found = hrp.inspect(tmp_path / "h.root", blind=True)
    assert [axis.range for axis in found.histograms[0].axes] == [(-2.5, 2.5), (20, 300)]
    assert "-2.5 to 2.5 × 20 to 300" in str(found)
