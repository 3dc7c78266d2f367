import pickle

import numpy as np
import pytest

from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Formula, Morph, Norm, Nuisance
from tests.model import slow_model


def random_points(yields, count, seed=1):
    spread = np.where(yields.centre == 0, 1.3, 0.15 * yields.centre)[:, None]
    return yields.centre[:, None] + spread * np.random.default_rng(seed).normal(
        size=(spread.size, count)
    )


def test_every_modifier_agrees_with_the_slow_evaluation():
    model = slow_model.everything()
    yields = Yields(model.channels, model.nuisances)
    points = random_points(yields, 60)
    fast = yields.rates(points).expected(1.7)
    for point, column in zip(points.T, fast.T, strict=True):
        named = dict(zip(yields.names, point, strict=True))
        slow = slow_model.expected(model, 1.7, {"held": 1.5, "idle": 0.3} | named)
        np.testing.assert_allclose(column, slow, rtol=1e-10)
        np.testing.assert_allclose(model.expected(1.7, named), slow, rtol=1e-10)


@pytest.mark.parametrize("match", [None, "mean"])
def test_the_slope_agrees_with_finite_differences(match):
    yields = slow_model.everything(match)._yields
    rates = yields.rates(random_points(yields, 20))
    slope = (rates.expected(1.7 + 1e-6) - rates.expected(1.7 - 1e-6)) / 2e-6
    np.testing.assert_allclose(rates.slope(1.7, rates.expected(1.7)), slope, atol=1e-7)


@pytest.mark.parametrize("match", [None, "mean"])
def test_the_samples_add_up_to_the_totals(match):
    model = slow_model.everything(match)
    points = random_points(model._yields, 20)
    samples = np.concatenate([part.sum(axis=0) for part in model._yields.by_sample(points)[0]])
    np.testing.assert_allclose(samples, model._yields.totals(points)[0].sum(axis=0), rtol=1e-12)


def plain(name, role, yields, *modifiers, **fields):
    return Sample(name, role, np.array(yields), np.zeros(len(yields)), modifiers, **fields)


def test_each_signal_component_has_its_own_totals_and_keeps_its_negative_bins():
    samples = (
        plain("linear", "signal", [-3.0, 1], Norm("k", 0.5, 2), scaling=("c",), interference=True),
        plain("square", "signal", [1.5, 2], scaling=("c", "c")),
        plain("more", "signal", [0.5, 0], scaling=("c", "c")),
        plain("background", "background", [10.0, 4]),
    )
    yields = Yields([Channel("c", None, samples)], [Nuisance("k")])
    assert yields.components == (("c",), ("c", "c"))
    np.testing.assert_allclose(
        yields.totals(np.ones((1, 1)))[0][..., 0], [[10, 4], [-6, 2], [2, 2]]
    )
    assert not yields.negative.any()


def test_two_formulas_of_one_name_stay_apart():
    samples = [
        plain(name, "signal", [1.0], Formula("f", ("k",), function))
        for name, function in (("square", np.square), ("root", np.sqrt))
    ]
    yields = Yields([Channel("c", None, tuple(samples))], [Nuisance("k")])
    assert yields.rates(np.array([[4.0]])).signal.item() == 18


def test_only_a_bin_that_is_negative_from_the_start_is_floored_at_zero():
    shift = Morph("x", np.array([-1.0, -0.05]), np.array([3.0, -0.05]))
    samples = plain("s", "signal", [0.01, 0.01]), plain("b", "background", [1, -0.05], shift)
    model = build_model([Channel("c", None, samples)], [Nuisance("x")], notes=Notes())
    np.testing.assert_allclose(model.expected(1, {"x": -1}), [-0.99, 0])
    np.testing.assert_allclose(model.expected(10), [1.1, 0.05])


def test_fixed_and_idle_parameters_are_pruned():
    model = slow_model.everything()
    assert {"held", "idle"}.isdisjoint(Yields(model.channels, model.nuisances).names)


def test_a_normalisation_also_scales_repaired_bins():
    lumi = (Norm("lumi", 1 / 1.1, 1.1),)
    samples = (
        Sample("s", "signal", np.array([1.0, 1, 1]), np.zeros(3)),
        Sample("b", "background", np.array([8.0, -0.5, 0]), np.array([4.0, 2, 0]), lumi),
    )
    channel = Channel("c", np.zeros(3), samples)
    model = build_model([channel], [Nuisance("lumi")], notes=Notes(), match="mean")
    nominal = [8, np.sqrt(2 / 2), 0.5 * 6 / 7.5]
    np.testing.assert_allclose(model.expected(0), nominal)
    np.testing.assert_allclose(model.expected(0, {"lumi": 2}), 1.21 * np.array(nominal))


def test_an_unknown_parameter_is_named_with_the_nearest():
    with pytest.raises(InputError, match=r"'lumy'.*'lumi'"):
        slow_model.everything().expected(1, {"lumy": 1})


def test_a_model_is_immutable_also_after_pickling():
    model = pickle.loads(pickle.dumps(slow_model.everything()))
    np.testing.assert_array_equal(model.expected(1), slow_model.everything().expected(1))
    with pytest.raises(ValueError, match="read-only"):
        model.channels[0].samples[0].yields[0] = 5
