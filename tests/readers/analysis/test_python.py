"""read_templates and from_hists: how samples, files and channels are named."""

import hashlib
import pickle
import shutil
from pathlib import Path

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot

import heprefprior as hrp
from tests.readers.analysis.made import (
    assert_same,
    kinds,
    plain,
    quietly,
    root_file,
    sample,
    tree_file,
    warning,
    weighted,
)


@pytest.fixture
def top():
    return root_file(
        "top.root",
        data=plain([9, 8]),
        tchan=weighted([1, 2]),
        bkg_top=weighted([3, 4]),
        bkg_w=weighted([5, 1]),
    )


def read(files, **options):
    keys = {"data": "data", "signal": "tchan", "background": "bkg_*"}
    return quietly(hrp.read_templates, files, **(keys | options))


def yields(model, channel=0):
    return {each.name: each.yields.tolist() for each in model.channels[channel].samples}


def test_a_glob_gives_one_sample_for_each_histogram_and_a_mapping_adds_them_up(top):
    assert yields(read(top)) == {"tchan": [1, 2], "bkg_top": [3, 4], "bkg_w": [5, 1]}
    assert yields(read(top, background={"all": "bkg_*"})) == {"tchan": [1, 2], "all": [8, 5]}
    assert_same(read(top, background=["bkg_top", "bkg_*"]), read(top))


def test_a_negative_scale_subtracts_the_yield_and_adds_the_variance(top):
    prior = read(top, scale={"bkg_w": -0.2}).channels[0].background_prior.prior
    np.testing.assert_allclose([prior.mean(), prior.std() ** 2], [[2, 3.8], [0.32, 0.404]])


def test_the_result_is_in_units_of_the_reference(top):
    in_pb = read(top, parameter=hrp.Parameter("σ", "pb", 3.46))
    limit = hrp.posterior(read(top)).upper_limit()
    assert hrp.posterior(in_pb).upper_limit() == pytest.approx(3.46 * limit, rel=1e-6)


def test_a_key_is_summed_over_the_files_that_have_it_and_each_file_counts_once(top):
    root_file("more.root", data=plain([1, 1]))
    Path("link.root").symlink_to(top)
    model = read(["*.root", top, Path("more.root").absolute()])
    assert (model.observed.tolist(), yields(model)["tchan"]) == ([10, 9], [1, 2])
    assert (len(model.inputs), model.warnings) == (2, ())


def test_copies_of_a_file_and_gaps_in_a_set_of_files_are_pointed_out(top):
    shutil.copy(top, "copy.root")
    root_file("other.root", data=plain([0, 0]))
    assert kinds(read("*.root")) == {
        "Files that are copies of each other",
        "Histogram that is in several files but not in all",
    }


def test_a_key_can_name_its_own_file():
    for name, value in (("data", 5), ("higgs", 1), ("mc_zz", 2), ("mc_dy", 3)):
        root_file(f"{name}.root", **{"plots/mass": plain([value])})
    model = hrp.read_templates(
        data="data.root:plots/mass",
        signal="higgs.root:plots/mass",
        background={"mc": "mc_*.root:plots/mass"},
    )
    assert yields(model) == {"higgs:plots/mass": [1], "mc": [5]}


def test_channels_fill_a_placeholder_and_need_not_have_the_same_samples():
    histograms = {
        "SR/data": plain([4, 5]),
        "SR/sig": weighted([1, 2]),
        "SR/bkg_a": weighted([3, 3]),
        "SR/old/bkg_a": weighted([100, 100]),
        "CR/data": plain([50]),
        "CR/sig": weighted([0]),
        "CR/bkg_a": weighted([20]),
        "CR/bkg_b": weighted([30]),
    }
    model = hrp.read_templates(
        root_file("in.root", **histograms),
        data="{channel}/data",
        signal="{channel}/sig",
        background="{channel}/bkg_*",
        channels=["SR", "CR"],
    )
    assert model.observed.tolist() == [4, 5, 50]
    assert yields(model, 0) == {"sig": [1, 2], "bkg_a": [3, 3]}
    assert yields(model, 1) == {"sig": [0], "bkg_a": [20], "bkg_b": [30]}


@pytest.mark.parametrize("background", ["{channel}/b*", {"b": "{channel}/b*"}])
def test_the_name_of_a_channel_is_no_glob(background):
    histograms = {"SR [b]/s": weighted([1]), "SR [b]/b": weighted([2]), "SR b/b": weighted([9])}
    keys = {"signal": "{channel}/s", "background": background, "channels": ["SR [b]"]}
    model = hrp.read_templates(root_file("in.root", **histograms), **keys, blind=True)
    assert yields(model) == {"s": [1], "b": [2]}


def test_the_newest_cycle_counts_once_and_an_explicit_one_is_honoured(top):
    with uproot.update(top) as file:
        file["bkg_top"] = weighted([30, 40])
    for key, wanted in (("bkg_top", [30, 40]), ("bkg_t*", [30, 40]), ("bkg_top;1", [3, 4])):
        np.testing.assert_allclose(read(top, background=key).expected(0), wanted)
    np.testing.assert_allclose(
        read(top, background={"b": ["bkg_top", "bkg_top;2"]}).expected(0), [30, 40]
    )
    with pytest.raises(hrp.InputError, match="has no cycle 'bkg_top;3'"):
        read(top, background="bkg_top;3")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "tchann"}, "matches 'tchann'. Did you mean 'tchan'"),
        ({"background": "bgk_*"}, r"matches 'bgk_\*'. Did you mean 'bkg_w'"),
        ({"background": "*"}, "matches the data"),
        ({"background": "t*"}, "'tchan' is both signal and background"),
        ({"background": {"all": "[bt]*"}}, "would be counted twice"),
        ({"background": {"a": "bkg_w", "b": "bkg_w"}}, "would be counted twice"),
        ({"data": None}, "has no data"),
        ({"signal": []}, "no signal"),
        ({"signal": weighted([1, 2])}, "use from_hists"),
        ({"channels": ["a", "a"]}, "defined more than once"),
        ({"channels": ["a", "b"]}, "'data' in .* would be counted twice"),
        ({"parameter": "σ"}, "parameter must be a heprefprior.Parameter"),
        ({"systematics": [1.05]}, "must be a Normalisation"),
    ],
)
def test_bad_keys_are_refused(top, options, message):
    with pytest.raises(hrp.InputError, match=message):
        read(top, **options)


def test_an_object_that_is_no_histogram_is_refused():
    tree_file("trees.root", data={"x": [1.0]})
    with pytest.raises(hrp.InputError, match="is a TTree, not a TH1"):
        hrp.read_templates("trees.root", signal="data", blind=True)


def test_a_glob_that_catches_variations_is_pointed_out(top):
    with uproot.update(top) as file:
        file["bkg_w_jesUp"] = weighted([5, 2])
    assert "'bkg_w_jesUp'" in warning(read(top), "Glob that seems to match systematic variations")


def test_a_blind_model_does_not_read_the_data(top):
    with uproot.update(top) as file:
        file["data"] = "no histogram, so that reading it would fail"
    model = read(top, blind=True)
    assert model.blind
    with pytest.raises(hrp.InputError, match="blind"):
        hrp.posterior(model)


@pytest.mark.parametrize("background", ["[bd]*", {"all": "[bd]*"}])
def test_a_blind_model_does_not_take_the_data_for_a_background(top, background):
    with pytest.raises(hrp.InputError, match=r"matches the (blinded )?data"):
        read(top, background=background, blind=True)


def test_the_model_records_its_inputs_and_survives_pickling(top):
    model = pickle.loads(pickle.dumps(read(top)))
    digest = hashlib.sha256(Path(top).read_bytes()).hexdigest()
    assert [(i.name, i.checksum) for i in model.inputs] == [
        (str(Path(top).absolute()), f"sha256:{digest}")
    ]
    assert_same(model, read(top))


def test_a_hundred_channels_give_the_posterior_of_their_bins():
    rng = np.random.default_rng(1)
    counts, signal, background = rng.poisson(6, (3, 100, 2)) + 1
    rows = {"data": counts, "s": signal, "b": background}
    names = [f"c{k}" for k in range(100)]
    histograms = {f"{n}_c{k}": plain(row[k]) for n, row in rows.items() for k in range(100)}
    model = hrp.read_templates(
        root_file("in.root", **histograms),
        data="data_{channel}",
        signal="s_{channel}",
        background="b_{channel}",
        channels=names,
        scale={"s": 0.1},
    )
    typed = hrp.counting(
        observed=counts.ravel(),
        signal=hrp.Gamma(shape=signal.ravel(), rate=10),
        background=hrp.Gamma(shape=background.ravel(), rate=1),
    )
    limit = hrp.posterior(typed).upper_limit()
    assert hrp.posterior(model).upper_limit() == pytest.approx(limit, rel=1e-7)


VALUES = [0.5, 0.5, 1.5]


@pytest.mark.parametrize(
    "make",
    [
        lambda: hist.Hist.new.Reg(2, 0, 2).Double().fill(VALUES),
        lambda: hist.Hist.new.Reg(2, 0, 2, flow=False).Int64().fill(VALUES),
        lambda: hist.Hist.new.Reg(2, 0, 2, underflow=False).Weight().fill(VALUES),
        lambda: bh.Histogram(bh.axis.Integer(0, 2)).fill([0, 0, 1]),
        lambda: np.histogram(VALUES, bins=2, range=(0, 2)),
        lambda: uproot.to_writable(plain([2, 1])),
    ],
)
def test_any_histogram_in_memory_is_read(make):
    model = hrp.from_hists(data=plain([1, 1]), signal=make(), background=[make(), make()])
    assert [(s.yields.tolist(), s.variances.tolist()) for s in model.channels[0].samples] == [
        ([2, 1], [2, 1])
    ] * 3


def test_plain_storage_that_has_seen_weights_is_not_taken_for_raw_counts():
    signal = hist.Hist.new.Reg(2, 0, 2).Double().fill(VALUES, weight=2.0)
    model = quietly(hrp.from_hists, data=plain([1, 1]), signal=signal)
    assert not sample(model, "signal").variances.any()
    assert kinds(model) == {"Weighted template without sums of squared weights"}


def test_histograms_in_memory_come_by_sample_and_by_channel():
    model = hrp.from_hists(
        data={"SR": plain([3]), "CR": plain([20, 30])},
        signal={"SR": weighted([1])},
        background={
            "top": {"SR": weighted([2]), "CR": [weighted([5, 5]), weighted([1, 2])]},
            "w": {"CR": weighted([10, 20])},
        },
    )
    assert yields(model, 0) == {"signal": [1], "top": [2]}
    assert yields(model, 1) == {"top": [6, 7], "w": [10, 20]}


def test_the_model_keeps_its_own_copy_of_a_histogram():
    signal = weighted([1, 2])
    model = hrp.from_hists(data=plain([1, 1]), signal=signal)
    signal.reset()
    assert yields(model) == {"signal": [1, 2]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "tchan"}, "sample 'signal' must be a histogram"),
        ({"signal": [1.0, 2.0]}, "must be a histogram"),
        ({"signal": None}, "neither signal nor background"),
        ({"signal": hist.Hist.new.Reg(2, 0, 2).Mean()}, "holds means"),
        ({"data": {"a": plain([1]), "b": plain([1])}}, "must be a mapping from channel names"),
        ({"signal": hist.Hist.new.Reg(2, 0, 2).Reg(2, 0, 2).Double()}, "the bins differ"),
    ],
)
def test_what_is_no_histogram_of_counts_is_refused(options, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.from_hists(**({"data": plain([1, 1]), "signal": weighted([1, 2])} | options))
