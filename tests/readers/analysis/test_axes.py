"""Axes by name, and histograms that hold several samples, channels and variations."""

import hist
import numpy as np
import pytest

import heprefprior as hrp
from tests.readers.analysis.made import (
    assert_same,
    load_text,
    models_among_mutations,
    quietly,
    root_file,
    sample,
    warning,
)

AXES = {"sample": "process", "channel": "region", "systematic": "syst"}
ROLES = {"data": "data", "signal": "tHq", "background": ["tt*", "wjets"]}
YIELDS = {"data": [20, 30], "tHq": [1, 3], "ttH": [2, 4], "ttbar": [10, 12], "wjets": [8, 11]}
REGIONS = {"SR": 1, "CR": 3}
FACTORS = {"jesUp": [1.1, 1.3], "jesDown": [0.9, 0.8], "scale_up": [1.5, 1.5]}


def made(values, *axes):
    histogram = hist.Hist(*axes, storage=hist.storage.Weight())
    histogram.view().value, histogram.view().variance = values, np.divide(values, 10)
    return histogram


def numerical(name, bins=2):
    return hist.axis.Regular(bins, 0, bins, name=name)


def labelled(name, labels):
    return hist.axis.StrCategory(list(labels), name=name, growth=True)


def coffea(factors=FACTORS):
    """Only ttbar has the variations other than those of jes, and the data have none."""
    variations = {"nominal": 1, **factors}
    values = np.zeros((len(YIELDS), 2, len(REGIONS), len(variations)))
    for p, (process, nominal) in enumerate(YIELDS.items()):
        for v, (label, factor) in enumerate(variations.items()):
            if v == 0 or process == "ttbar" or (label.startswith("jes") and process != "data"):
                values[p, :, :, v] = np.outer(np.multiply(nominal, factor), list(REGIONS.values()))
    axes = labelled("region", REGIONS), labelled("syst", variations)
    return made(values, labelled("process", YIELDS), numerical("x"), *axes)


def test_one_histogram_gives_the_model_of_its_slices():
    whole = coffea()

    def of(process, label="nominal"):
        return {r: whole[{"process": process, "region": r, "syst": label}] for r in REGIONS}

    shapes = [
        hrp.Shape("jes", samples=name, up=of(name, "jesUp"), down=of(name, "jesDown"))
        for name in list(YIELDS)[1:]
    ]
    shapes.append(hrp.Shape("scale", samples="ttbar", up=of("ttbar", "scale_up")))
    backgrounds = {name: of(name) for name in ("ttH", "ttbar", "wjets")}
    sliced = hrp.from_hists(
        data=of("data"), signal={"tHq": of("tHq")}, background=backgrounds, systematics=shapes
    )
    assert_same(hrp.from_hists(whole, axes=AXES, **ROLES, strict=True), sliced)
    apart = {name: whole[{"process": name}] for name in YIELDS}
    model = hrp.from_hists(
        data=apart.pop("data")[{"syst": "nominal"}],
        signal={"tHq": apart.pop("tHq")},
        background=apart,
        axes={"channel": "region", "systematic": "syst"},
    )
    assert_same(model, sliced)


@pytest.mark.parametrize("named", [False, True])
def test_in_a_sum_a_process_without_a_variation_keeps_its_nominal(named):
    label, shapes = (
        ("herwig", [hrp.Shape("q", samples="top", up="herwig")]) if named else ("qUp", [])
    )
    roles = {**ROLES, "background": {"top": "tt*"}}
    whole = coffea({label: 1.5})
    model = hrp.from_hists(
        whole, axes=AXES, **roles, channels="SR", systematics=shapes, strict=True
    )
    np.testing.assert_allclose(model.expected(0, {"q": 1}), [2 + 15, 4 + 18])


def test_a_label_that_is_no_side_warns_and_one_that_is_named_is_not_used_twice():
    model = quietly(hrp.from_hists, coffea({"pileup": 2}), axes=AXES, **ROLES)
    assert model.nuisances == ()
    assert "'pileup'" in warning(model, "Categories of a systematic axis")
    shape = hrp.Shape("energy", up="jesUp", down="jesDown")
    model = hrp.from_hists(coffea(), axes=AXES, **ROLES, systematics=[shape])
    assert [nuisance.name for nuisance in model.nuisances] == ["energy", "scale"]


ONE_FILE = """
    axes: {sample: process, systematic: syst, bins: []}
    channels:
      - {name: SR, files: in.root, histogram: "{channel}", rebin: {z: 1}}
      - {name: CR, files: in.root, histogram: "{channel}", categories: {systematic: nominal}}
    samples:
      - {name: data, role: data}
      - {name: tHq, role: signal}
      - {name: top, role: background, categories: {sample: ttH}}
      - {name: top, role: background, categories: {sample: ["ttb*"]}}
"""


@pytest.fixture
def in_file():
    parts = {r: coffea()[{"region": r}].project("process", "syst", "x") for r in REGIONS}
    return root_file("in.root", **parts)


def test_a_root_file_gives_the_same_from_python_and_from_an_analysis_file(in_file):
    roles = {**ROLES, "background": {"top": "tt*"}}
    wanted = hrp.from_hists(coffea(), axes=AXES, **roles)
    assert_same(load_text(ONE_FILE), wanted)
    axes = {"sample": "process", "systematic": "y"}
    keys = {"histogram": "{channel}", "channels": list(REGIONS), "axes": axes}
    assert_same(hrp.read_templates(in_file, **keys, **roles), wanted)
    assert_same(hrp.load(hrp.write_templates("saved.root", wanted)), wanted)


@pytest.mark.usefixtures("in_file")
@pytest.mark.parametrize(("blind", "message"), [(False, "counted twice"), (True, "blinded data")])
def test_a_glob_may_not_catch_the_data(blind, message):
    with pytest.raises(hrp.InputError, match=message):
        load_text(ONE_FILE.replace("sample: ttH", "sample: 'd*'"), blind=blind)
    assert load_text(ONE_FILE, blind=blind).blind == blind


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axes": None}, 'needs axes={"sample"'),
        ({"axes": {**AXES, "sample": "dataset"}}, "no axis 'dataset'; the axes are 'process', 'x'"),
        ({"axes": {**AXES, "systematic": "sys"}}, "no histogram has an axis 'sys'"),
        ({"axes": {**AXES, "systematic": "region"}}, "which of 'SR', 'CR'"),
        ({"axes": {**AXES, "channel": "x"}}, "'x' has no categories"),
        ({"axes": {"sample": "process"}}, 'axes={"systematic": "syst"}'),
        ({"signal": "thq"}, "Did you mean 'tHq'"),
        ({"background": "t*"}, "'tHq' is both signal and background"),
        ({"background": "[dw]*", "blind": True}, "'data' is both data and background"),
        ({"background": ["tt*", "ttH"], "channels": ["VR"]}, "no category matches 'VR'"),
        ({"background": {"a": "tt*", "b": "ttH"}}, "counted twice"),
        ({"categories": {"systematic": "central"}}, "has no category 'central'"),
        ({"signal": coffea()}, "are labels on its sample axis"),
    ],
)
def test_what_does_not_fit_the_histogram_is_refused(changes, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.from_hists(coffea(), **{"axes": AXES, **ROLES, **changes})


def test_variations_are_not_taken_for_bins():
    axis = labelled("systematic", ["nominal", "jesUp", "jesDown"])
    given = {"data": [100, 0, 0], "signal": [10, 10, 10], "background": [100, 100, 100]}
    given = {role: made(values, axis) for role, values in given.items()}
    with pytest.raises(hrp.InputError, match=r'axes=\{"systematic": "systematic"\}'):
        hrp.from_hists(**given)
    model = quietly(hrp.from_hists, **given, axes={"systematic": "systematic"}, mc_stats=False)
    counted = hrp.counting(observed=100, signal=10.0, background=100.0)
    assert hrp.posterior(model).upper_limit() == pytest.approx(hrp.posterior(counted).upper_limit())
    as_bins = hrp.from_hists(**given, axes={"bins": "systematic"})
    assert hrp.load(hrp.write_templates("saved.root", as_bins)).observed.tolist() == [100, 0, 0]


def test_a_nominal_of_another_name_is_named_and_the_data_need_no_systematic_axis():
    signal = made([[1, 2], [2, 4]], labelled("syst", ["base", "jesUp"]), numerical("x"))
    keys = {"axes": {"systematic": "syst"}, "categories": {"systematic": "base"}}
    model = hrp.from_hists(data=made([3, 4], numerical("x")), signal=signal, **keys)
    np.testing.assert_allclose([model.expected(1), model.expected(1, {"jes": 1})], [[1, 2], [2, 4]])


def test_a_category_with_background_and_no_data_is_refused_unless_that_can_be_chance():
    def read(expected, **options):
        axes = labelled("region", ["CR", "SR"]), numerical("x")
        given = {"data": [[5, 5], [0, 0]], "signal": 1, "background": [[5, 5], [expected] * 2]}
        return hrp.from_hists(**{role: made(v, *axes) for role, v in given.items()}, **options)

    with pytest.raises(hrp.InputError, match=r"'SR' of the axis 'region' has 8 background .*axes="):
        read(4)
    assert read(0.5).size == read(4, axes={"bins": "region"}).size == 4
    model = quietly(read, 4, axes={"channel": "region"})
    assert "'SR'" in warning(model, "Category with background and no data")


GRID = np.arange(1.0, 17).reshape(4, 4)
X, Y = numerical("mass", 4), numerical("score", 4)


@pytest.mark.parametrize("from_file", [False, True])
def test_named_axes_in_another_order_are_aligned(from_file):
    given = {"data": made(GRID, X, Y), "s": made(GRID, X, Y), "b": made(GRID.T, Y, X)}
    varied = made(2 * GRID, X, Y)
    if from_file:
        path, shape = root_file("in.root", **given, up=varied), hrp.Shape("j", samples="b", up="up")
        model = hrp.read_templates(path, data="data", signal="s", background="b", systematics=shape)
    else:
        shape = hrp.Shape("j", samples="b", up=varied)
        samples = {"signal": given["s"], "background": {"b": given["b"]}}
        model = hrp.from_hists(data=given["data"], **samples, systematics=shape)
    np.testing.assert_allclose(sample(model, "b").variances, GRID.ravel() / 10)
    np.testing.assert_allclose(model.expected(0, {"j": 1}), 2 * GRID.ravel())


def test_axes_whose_order_cannot_be_told_are_refused():
    unnamed = made(GRID, hist.axis.Regular(4, 0, 4), hist.axis.Regular(4, 0, 4))
    with pytest.raises(hrp.InputError, match="in different orders"):
        hrp.from_hists(data=unnamed, signal=made(GRID, X, Y), background=made(GRID, Y, X))
    with pytest.raises(hrp.InputError, match="the axes differ"):
        hrp.from_hists(data=made(GRID, X, Y), signal=made(GRID, Y, numerical("eta", 4)))


def test_a_variation_is_aligned_with_its_nominal_by_label():
    nominal, up = (
        made([4, 8], labelled("f", ["ee", "mm"])),
        made([9, 6], labelled("f", ["mm", "ee"])),
    )
    model = hrp.from_hists(signal=nominal, systematics=hrp.Shape("j", up=up), blind=True)
    np.testing.assert_allclose(model.expected(1, {"j": 1}), [6, 9])


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"rebin": {"score": 2}}, GRID[:, ::2] + GRID[:, 1::2]),
        ({"bin_range": {"x": (1, 3), "score": (None, 1)}}, GRID[1:3, :1]),
        ({"bin_range": {"y": (2, 4)}, "rebin": 2}, [3 + 4 + 7 + 8, 11 + 12 + 15 + 16]),
        ({"rebin": {"mass": [0, 1, 4], "y": 4}}, [10, 126]),
    ],
)
def test_each_axis_has_its_own_range_and_rebinning(options, wanted):
    model = hrp.from_hists(data=made(GRID, X, Y), signal=made(GRID.T, Y, X), **options)
    np.testing.assert_allclose([model.observed, model.expected(1)], [np.ravel(wanted)] * 2)


def test_two_channels_may_share_a_th2_if_their_ranges_do_not_overlap():
    root_file("in.root", data=made(GRID, X, Y), s=made(GRID, X, Y))
    text = """
        channels:
          - {name: low, files: in.root, histogram: "{sample}", bin_range: {score: [0, 1]}}
          - {name: high, files: in.root, histogram: "{sample}", bin_range: {y: [1, 4]}}
        samples: [{name: data, role: data}, {name: s, role: signal}]
    """
    assert [channel.observed.sum() for channel in load_text(text).channels] == [28, 108]
    with pytest.raises(hrp.InputError, match="counted twice"):
        load_text(text.replace("y: [1", "x: [1"))
    with pytest.raises(hrp.InputError, match="no axis 'z'; the axes are 'mass', 'score'"):
        load_text(text.replace("y: [1", "z: [1"))


@pytest.mark.usefixtures("in_file")
def test_mangled_keys_give_a_model_or_an_input_error():
    keys = ["axes", "categories", "sample", "channel", "systematic", "bins", "rebin", "bin_range"]
    values = [None, [], {}, "x", "y", "z", "syst", "process", "*", "jesUp", "nominal", "ttH", 2, ""]
    values += [{"x": 2}, {"z": [0, 1]}, {"sample": "y"}, {"systematic": "jesUp"}, {"bins": "y"}]
    assert models_among_mutations(ONE_FILE, keys, values, 250) > 10
