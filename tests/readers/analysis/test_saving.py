from pathlib import Path

import hist
import numpy as np
import pytest
import uproot

import heprefprior as hrp
from tests.readers.analysis.made import assert_same, plain, quietly, root_file, weighted


def again(model):
    return quietly(hrp.load, hrp.write_templates("out/templates.root", model))


@pytest.mark.parametrize("name", ["single_top", "single_top_systematics", "ntuple"])
@pytest.mark.parametrize("options", [{}, {"blind": True, "match": "count"}, {"systematics": False}])
def test_written_templates_give_the_same_model(project, name, options):
    model = hrp.load(project / "examples" / f"{name}.yaml", **options)
    if options.get("systematics", True):
        assert_same(again(model), model)
    else:
        copy = again(model)
        assert copy.nuisances == ()
        for role in ("signal", "background"):
            priors = [each.channels[0].bin_prior(role).prior for each in (copy, model)]
            np.testing.assert_allclose(*([prior.shape, prior.rate] for prior in priors))


@pytest.mark.parametrize("interpolation", ["combine", "pyhf"])
def test_any_names_and_all_kinds_of_systematics_survive(interpolation):
    names = ["t#bar{t}", "W_jets [b]", "W/jets;(b)", "no", "[*", "{mass}"]
    systematics = [
        hrp.Normalisation("1e3", (0.9, 1.3), groups=["a", "b"]),
        hrp.Shape("1e3", samples="no", up=weighted([4.4, 2.2])),
        hrp.Shape("j/s", samples="W_jets [b]", down=weighted([1, 3])),
        hrp.Shape("j;s", samples="W_jets [b]", up=weighted([3, 1]), down=weighted([1, 2])),
        hrp.FreeFactor("k", samples="[*"),
        hrp.FreeFactor("c", samples="no", prior=hrp.TruncatedNormal.from_estimate(2, 1)),
    ]
    model = hrp.from_hists(
        data={"μμ *": plain([20, 20])},
        signal=weighted([1, 2], [0, 1]),
        background={name: weighted([k, 2]) for k, name in enumerate(names, start=1)},
        systematics=systematics,
        interpolation=interpolation,
    )
    assert_same(again(model), model, rtol=1e-8)


def test_axes_and_labels_are_kept():
    def filled():
        return hist.Hist.new.StrCat(["ee", "mm"], label="Final state").Double().fill(["ee", "mm"])

    channel = again(hrp.from_hists(data=filled(), signal=filled())).channels[0]
    assert (channel.bin_labels, channel.axis_label) == (("ee", "mm"), "Final state")
    channel = again(hrp.from_hists(signal=weighted([1, 2], edges=[1, 5, 6]), blind=True)).channels[
        0
    ]
    assert channel.edges.tolist() == [1, 5, 6]
    with uproot.open("out/templates.root") as file:
        assert file["main/signal"].values().tolist() == [1, 2]


def test_a_systematic_on_many_templates_is_written_as_one_entry():
    def everywhere(make):
        return {f"c{k}": make([3]) for k in range(5)}

    model = hrp.from_hists(
        data=everywhere(plain),
        signal=everywhere(weighted),
        background=[everywhere(weighted), everywhere(weighted)],
        systematics=[hrp.Normalisation("lumi", 1.1)],
    )
    assert_same(again(model), model)
    assert Path("out/templates.yaml").read_text(encoding="utf-8").count("lumi") == 1


def test_neither_an_input_nor_the_analysis_file_of_a_user_is_replaced():
    root_file("in.root", s=weighted([1, 2]))
    Path("mine.yaml").write_text("# my own\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    model = hrp.read_templates("in.root", signal="s", blind=True)
    for path, message in (("in.root", "is an input"), ("mine.root", "exists"), ("x", "end in")):
        with pytest.raises(hrp.InputError, match=message):
            hrp.write_templates(path, model)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_unwritable_folder_is_an_error():
    Path("file").touch()
    with pytest.raises(hrp.HepRefPriorError, match="cannot write"):
        hrp.write_templates("file/t.root", hrp.from_hists(signal=weighted([1]), blind=True))


def test_a_model_without_templates_is_refused():
    with pytest.raises(hrp.InputError, match="only a model that was read from histograms"):
        hrp.write_templates("t.root", hrp.counting(observed=1, signal=1.0, background=1.0))


@pytest.mark.parametrize("second", ["numbers", "categories"])
def test_the_axes_of_a_grid_survive_combination_and_writing(second):
    axes = [hist.axis.Variable([0, 1, 5], label="y"), hist.axis.Regular(3, 0, 3, label="b")]
    if second == "categories":
        axes[1] = hist.axis.StrCategory(["μμ", "ee", "eμ"], label="b")
    grid = hist.Hist(*axes, data=np.arange(10.0, 16).reshape(2, 3))
    model = quietly(
        hrp.from_hists, data=grid, signal={"s": grid + grid}, background={"b": 3 * grid}
    )
    copy = again(model)
    assert_same(copy, model)
    for each in (model, copy, hrp.combine({"one": model, "two": copy})):
        first, last = each.channels[-1].axes
        assert (first.label, first.edges.tolist(), last.label) == ("y", [0, 1, 5], "b")
        if second == "categories":
            assert last.categories == ("μμ", "ee", "eμ")
        else:
            assert last.edges.tolist() == [0, 1, 2, 3]
        assert each.channels[-1].observed.tolist() == [10, 11, 12, 13, 14, 15]
