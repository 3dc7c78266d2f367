"""What physicists write without a look at the manual: it works, or they are told."""

import hist
import numpy as np
import pytest
import uproot

import heprefprior as hrp
from tests.readers.analysis.made import (
    assert_same,
    kinds,
    load_text,
    plain,
    quietly,
    root_file,
    sample,
    tree_file,
    warning,
    weighted,
)

KEYS = {"data": "data", "signal": "sig", "background": ["top", "w"]}
TEXT = """
channels:
  - {{name: SR, files: in.root, histogram: "{{sample}}"{channel}}}
samples:
  - {{name: data, role: data{data}}}
  - {{name: sig, role: signal}}
  - {{name: top, role: background{top}}}
  - {{name: w, role: background}}
{more}
"""
MIXED = """
channels:
  - {name: stored, histogram: mass}
  - {name: filled, tree: Events, variable: m, bins: {count: 2, range: [0, 2]}, selection: m > 0.2}
samples:
  - {name: data, role: data, files: [both_data.root]}
  - {name: higgs, role: signal, files: [both_higgs.root], scale: 0.5}
  - {name: zz, role: background, files: [both_zz*.root], weight: Weight}
"""


@pytest.fixture(autouse=True)
def _histograms(_in_a_new_folder):
    root_file(
        "in.root",
        data=plain([7, 4]),
        sig=weighted([1, 2]),
        top=weighted([4, 2]),
        top_up=weighted([4.4, 2.1]),
        w=weighted([3, 2.5]),
        w_up=weighted([3.1, 2.7]),
        empty=weighted([0, 0]),
        **{"SR [b]/top": weighted([4, 2]), "SR [b]/w": weighted([3, 2.5])},
    )


def analysis(channel="", data="", top="", more=""):
    return load_text(TEXT.format(channel=channel, data=data, top=top, more=more))


def test_a_sample_with_a_weight_may_be_in_channels_of_histograms_and_of_trees():
    for number, name in enumerate(("data", "higgs", "zz")):
        path = tree_file(f"both_{name}.root", Events={"m": [0.1, 0.5, 1.5], "Weight": [9, 2, 3]})
        with uproot.update(path) as file:
            file["mass"] = plain([5, 6 + number])
    model = load_text(MIXED)
    assert sample(model, "zz", channel=0).yields.tolist() == [5, 8]
    assert sample(model, "zz", channel=1).yields.tolist() == [2, 3]
    assert model.observed.tolist() == [5, 6, 1, 1]


def test_a_weight_that_no_channel_can_use_is_refused():
    with pytest.raises(hrp.InputError, match="need a `tree`"):
        analysis(top=", weight: w")


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"more": "luminosity: 3000"}, "Luminosity that scales nothing"),
        ({"channel": ", luminosity: 3000"}, "Luminosity that scales nothing"),
        ({"data": ", scale: 2"}, "Scaled data"),
        (
            {"more": "systematics: [{name: lumi, norm: 2.5}]"},
            "Normalisation that looks like a relative error",
        ),
        (
            {"more": "systematics: [{name: jes, samples: [top, w], shape: {up: top_up}}]"},
            "Variation that is also that of another sample",
        ),
    ],
)
def test_what_is_seldom_meant_gives_a_warning(change, problem):
    assert kinds(analysis(**change)) == {problem}


def test_what_is_meant_gives_none():
    more = (
        "luminosity: 10\n"
        "systematics: [{name: jes, norm: 2, samples: [top, w], shape: {up: '{sample}_up'}}]"
    )
    assert not analysis(top=", cross_section: 2, sum_of_weights: 20", more=more).warnings


def test_a_background_that_is_empty_throughout_gives_a_warning():
    model = quietly(hrp.read_templates, "in.root", **KEYS | {"background": "empty"})
    assert "sample 'empty'" in warning(model, "Background without any Monte Carlo event")
    assert not hrp.read_templates("in.root", **KEYS | {"background": ["empty", "w"]}).warnings
    assert not hrp.read_templates("in.root", **KEYS | {"background": None}).warnings


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("files: in.root", "belongs in a channel or in a sample"),
        ("method: flat", "option of the run, not of the analysis: --method"),
        ("systematics: [{name: jes, up: top_up}]", "belongs under `shape`"),
    ],
)
def test_a_misplaced_key_is_shown_its_place(more, message):
    with pytest.raises(hrp.InputError, match=message):
        analysis(more=more)


def test_iterators_and_ranges_serve_as_lists(tmp_path):
    keys = KEYS | {"background": dict.fromkeys(["top", "w"]).keys()}
    model = hrp.read_templates(tmp_path.glob("*.root"), **keys, rebin=range(0, 3, 2))
    assert_same(model, hrp.read_templates("in.root", **KEYS, rebin=2))


def test_a_glob_may_lie_in_a_directory_with_brackets_in_its_name():
    model = hrp.read_templates("in.root", **KEYS | {"background": "SR [b]/*"})
    assert [each.name for each in model.channels[0].samples] == ["sig", "SR [b]/top", "SR [b]/w"]


def test_an_open_file_is_refused_as_such():
    with uproot.open("in.root") as file, pytest.raises(hrp.InputError, match="not open files"):
        hrp.read_templates(file, **KEYS)


def test_a_stack_gives_a_sample_for_each_histogram():
    given = {"data": plain([7, 4]), "signal": weighted([1, 2])}
    parts = {"top": weighted([4, 2]), "w": weighted([3, 2.5])}
    unnamed = hrp.from_hists(**given, background=hist.Stack(*parts.values()))
    assert_same(unnamed, hrp.from_hists(**given, background=list(parts.values())))
    named = hrp.from_hists(**given, background=hist.Stack.from_dict(parts))
    assert_same(named, hrp.from_hists(**given, background=parts))
    np.testing.assert_allclose(named.expected(0), [7, 4.5])
