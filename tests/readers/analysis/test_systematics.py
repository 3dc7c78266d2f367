import math

import numpy as np
import pytest

import heprefprior as hrp
from tests.readers.analysis.made import (
    assert_same,
    kinds,
    load_text,
    plain,
    quietly,
    root_file,
    warning,
    weighted,
)

SIGNAL, TOP, W = np.array([[1.0, 2, 3], [10, 20, 30], [5, 5, 5]])


def model_with(*systematics, top=TOP, **options):
    return quietly(
        hrp.from_hists,
        data=plain([15, 25, 40]),
        signal=weighted(SIGNAL),
        background={"top": weighted(top), "w": weighted(W)},
        systematics=systematics,
        **options,
    )


def top_shape(up=None, down=None, **options):
    sides = {"up": up and weighted(up), "down": down and weighted(down)}
    return model_with(hrp.Shape("jes", samples="top", **sides), **options)


def top_at(model, value):
    return model.expected(0, {"jes": value}) - W


def test_a_normalisation_is_log_normal_on_all_samples_and_never_on_the_data():
    model = model_with(hrp.Normalisation("lumi", 1.1))
    for pull in (-2.5, 0, 0.3):
        np.testing.assert_allclose(
            model.expected(2, {"lumi": pull}), 1.1**pull * (2 * SIGNAL + TOP + W)
        )
    assert model.observed.tolist() == [15, 25, 40]


@pytest.mark.parametrize("interpolation", ["combine", "pyhf"])
def test_an_asymmetric_normalisation_is_down_then_up(interpolation):
    model = model_with(
        hrp.Normalisation("jes", (0.7, 1.1), samples="t*"), interpolation=interpolation
    )
    for pull, factor in ((-2, 0.49), (-1, 0.7), (1, 1.1)):
        np.testing.assert_allclose(top_at(model, pull), factor * TOP)


def test_the_interpolation_of_a_normalisation_is_that_of_the_tool_named():
    import pyhf

    systematic = hrp.Normalisation("jes", (0.7, 1.1), samples="top")
    x = 2 * 0.3
    step = (15 * x - 10 * x**3 + 3 * x**5) / 8
    combine = math.exp(0.3 * (math.log(1.1 / 0.7) + math.log(1.1 * 0.7) * step) / 2)
    code4 = pyhf.interpolators.code4([[[[0.7], [1.0], [1.1]]]])(np.array([[0.3]])).item()
    for name, factor in (("combine", combine), ("pyhf", code4)):
        np.testing.assert_allclose(
            top_at(model_with(systematic, interpolation=name), 0.3), factor * TOP
        )


@pytest.mark.parametrize("interpolation", ["combine", "pyhf"])
def test_a_shape_passes_through_its_templates(interpolation):
    up, down = [13, 21, 32], [8, 20, 26]
    model = top_shape(up, down, interpolation=interpolation)
    np.testing.assert_allclose([top_at(model, pull) for pull in (-1, 0, 1)], [down, TOP, up])
    assert model.warnings == ()


@pytest.mark.parametrize(("side", "sign"), [("up", 1), ("down", -1)])
def test_one_side_is_mirrored_in_shape_and_inverted_in_total(side, sign):
    model = top_shape(**{side: [1.1 * 12, 1.1 * 20, 1.1 * 28]})
    np.testing.assert_allclose(top_at(model, sign), 1.1 * np.array([12, 20, 28]))
    np.testing.assert_allclose(top_at(model, -sign), np.array([8, 20, 32]) / 1.1)


def test_a_shape_of_the_signal_is_in_units_of_the_reference():
    shape = hrp.Shape("jes", samples="signal", up=weighted([2, 2, 3]))
    model = model_with(shape, parameter=hrp.Parameter("σ", "pb", 4))
    np.testing.assert_allclose(model.expected(4, {"jes": 1}) - TOP - W, [2, 2, 3])


def test_one_name_is_one_parameter_across_kinds_samples_and_channels():
    model = hrp.from_hists(
        data={"SR": plain([3, 3]), "CR": plain([9])},
        signal={"SR": weighted([1, 1])},
        background={"top": {"SR": weighted([2, 4]), "CR": weighted([10])}},
        systematics=[
            hrp.Normalisation("jes", 1.5, samples="signal", groups="detector"),
            hrp.Normalisation("jes", 0.8, samples="top", channels="CR"),
            hrp.Shape("jes", samples="top", up={"SR": weighted([3, 4])}),
        ],
    )
    assert [(n.name, n.groups) for n in model.nuisances] == [("jes", ("detector",))]
    np.testing.assert_allclose(model.expected(1, {"jes": 1}), [4.5, 5.5, 8])


def test_a_free_factor_multiplies_its_samples_and_is_flat_unless_it_has_a_prior():
    model = model_with(hrp.FreeFactor("k", samples="top"))
    np.testing.assert_allclose(model.expected(1, {"k": 3}), SIGNAL + 3 * TOP + W)
    assert [(n.prior, n.bounds, n.free) for n in model.nuisances] == [(None, (0, math.inf), True)]
    prior = hrp.LogNormal.from_estimate(2, 0.5)
    model = model_with(hrp.FreeFactor("k", samples="top", prior=prior, bounds=(1, 5)))
    np.testing.assert_allclose(model.expected(0), 2 * TOP + W)
    np.testing.assert_allclose(model.expected(0, {"k": 3}), 3 * TOP + W)
    assert (model.nuisances[0].bounds, model.nuisances[0].free) == ((1, 5), False)


@pytest.mark.parametrize(
    ("up", "down", "problem", "at_plus_one"),
    [
        ([0, 0, 0], [5, 10, 15], "Empty variation", 2 * TOP),
        ([-1e9, 20, 30], [5, 10, 15], "Variation that is hugely negative", 2 * TOP),
        ([0, 0, 0], [0, 0, 0], "Empty variation", TOP),
        ([*TOP], [*TOP], "Variations identical to the nominal", TOP),
        ([12, 20, 30], [12, 20, 30], "Identical up and down", [12, 20, 30]),
        ([12, 20, 30], [11, 20, 30], "Up and down variations on the same side", [12, 20, 30]),
        ([*(6 * TOP)], [9, 19, 29], "Variations that change a yield by more", 6 * TOP),
    ],
)
def test_a_broken_variation_is_reported_by_name(up, down, problem, at_plus_one):
    model = top_shape(up, down)
    assert "'jes' in channel 'main', sample 'top'" in warning(model, problem)
    np.testing.assert_allclose(top_at(model, 1), at_plus_one)


def test_variations_of_an_empty_sample_are_reported():
    assert kinds(top_shape([1, 1, 1], top=[0, 0, 0])) == {"Variations of an empty sample"}


def test_ten_of_many_broken_variations_are_named_and_all_are_kept_as_places():
    names = [f"source{k}" for k in range(30)]
    model = model_with(*(hrp.Shape(n, samples="top", up=weighted([0, 0, 0])) for n in names))
    found = warning(model, "Empty variation")
    assert [name for name in names if repr(name) in found] == names[:10]
    assert "and 20 more" in found
    assert [place.split()[0] for place in found.places] == list(map(repr, names))


def test_a_relative_error_in_place_of_a_factor_is_pointed_out():
    assert "1.025 for 2.5%" in warning(model_with(hrp.Normalisation("lumi", 0.025)), "Normal")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hrp.Normalisation("a", -1), "'a': norm.*must be a number above 0"),
        (lambda: hrp.Normalisation("a", (1, 2, 3)), "'a': norm"),
        (lambda: hrp.Normalisation("", 1.1), "name of a systematic"),
        (lambda: hrp.Shape("a"), "needs `up`, `down` or both"),
        (lambda: hrp.FreeFactor("a"), "samples must be one name or more"),
        (lambda: hrp.FreeFactor("a", samples="top", bounds=(-1, 2)), "0 ≤ low < high"),
        (lambda: hrp.FreeFactor("a", samples="top", prior=1.0), "prior must be one Gamma"),
        (lambda: model_with(hrp.Normalisation("a", 1.1, samples="tpo")), "'a'.*Did you mean"),
        (lambda: model_with(hrp.Normalisation("a", 1.1, samples="data")), "matches 'data'"),
        (lambda: model_with(hrp.Normalisation("a", 1.1, channels="SR")), "no channel matches"),
        (lambda: model_with(*[hrp.Normalisation("a", 1.1)] * 2), "'a': it is applied twice"),
        (lambda: model_with(hrp.Shape("a", up=weighted(TOP))), "vary one sample"),
        (lambda: top_shape([1, math.nan, 1]), "up variation of 'jes': NaN or infinite"),
        (lambda: top_shape(down=[1, 2]), "the bins differ.*down variation of 'jes'"),
        (
            lambda: model_with(hrp.Normalisation("a", 1.1), hrp.FreeFactor("a", samples="w")),
            "both a free factor and a norm",
        ),
    ],
)
def test_bad_systematics_are_refused_by_name(make, message):
    with pytest.raises(hrp.InputError, match=message):
        make()


@pytest.fixture
def varied():
    return root_file(
        "in.root",
        data=plain([15, 25, 40, 9]),
        signal=weighted([1, 2, 3, 4]),
        top=plain([100, 200, 300, 40]),
        top_up=plain([130, 210, 320, 44]),
        top_down=plain([80, 200, 260, 33]),
    )


def test_variations_are_scaled_and_rebinned_with_their_nominal(varied):
    shape = hrp.Shape("jes", samples="top", up="{sample}_up", down="{histogram}_down")
    keys = {"data": "data", "signal": "signal", "background": "top"}
    model = hrp.read_templates(varied, **keys, systematics=[shape], scale={"top": 0.1}, rebin=2)
    np.testing.assert_allclose(model.expected(0, {"jes": 1}), [34, 36.4])
    np.testing.assert_allclose(model.expected(0, {"jes": -1}), [28, 29.3])


def test_a_missing_variation_is_an_error_that_names_it(varied):
    with pytest.raises(hrp.InputError, match=r"sample 'signal', up variation of 'jes'.*signal_up"):
        hrp.read_templates(
            varied,
            data="data",
            signal="signal",
            background="top",
            systematics=[hrp.Shape("jes", up="{sample}_up")],
        )


def test_the_analysis_file_and_python_give_the_same_systematics(varied):
    text = """
        interpolation: pyhf
        channels: [{name: main, files: in.root, histogram: "{sample}"}]
        samples:
          - {name: data, role: data}
          - {name: signal, role: signal}
          - {name: top, role: background}
        systematics:
          - {name: lumi, samples: ["*"], norm: 1.025, groups: beam}
          - {name: pdf, samples: signal, norm: {up: 1.1, down: 0.8}}
          - {name: jes, samples: top, norm: [0.9, 1.2], shape: {up: top_up, down: top_down}}
          - {name: k, samples: top, free: {bounds: [0, 9], prior: {value: 2, error: 1}}}
          - {name: c, samples: top, free: true}
    """
    systematics = [
        hrp.Normalisation("lumi", 1.025, groups="beam"),
        hrp.Normalisation("pdf", (0.8, 1.1), samples="signal"),
        hrp.Normalisation("jes", (0.9, 1.2), samples="top"),
        hrp.Shape("jes", samples="top", up="top_up", down="top_down"),
        hrp.FreeFactor("k", samples="top", bounds=(0, 9), prior=hrp.Gamma(shape=4, rate=2)),
        hrp.FreeFactor("c", samples="top"),
    ]
    keys = {"data": "data", "signal": "signal", "background": "top", "interpolation": "pyhf"}
    model = load_text(text)
    assert_same(model, hrp.read_templates(varied, **keys, systematics=systematics))
    assert model.nuisances[3].prior.shape == pytest.approx(4)
    np.testing.assert_allclose(load_text(text, systematics=False).expected(0), [200, 400, 600, 80])
