import pickle

import numpy as np
import pytest

from heprefprior._notes import Notes
from heprefprior.errors import InputError
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Norm, Nuisance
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
    fast = yields.evaluate(points).expected(1.7)
    for point, column in zip(points.T, fast.T, strict=True):
        named = dict(zip(yields.names, point, strict=True))
        slow = slow_model.expected(model, 1.7, {"held": 1.5, "idle": 0.3} | named)
        np.testing.assert_allclose(column, slow, rtol=1e-10)
        np.testing.assert_allclose(model.expected(1.7, named), slow, rtol=1e-10)


@pytest.mark.parametrize("match", [None, "mean"])
def test_gradient_and_slope_agree_with_finite_differences(match):
    model = slow_model.everything(match)
    yields = Yields(model.channels, model.nuisances)
    points = random_points(yields, 20)
    weights, on_signal = np.random.default_rng(2).normal(size=(2, model.size, 20))

    def objective(at):
        rates = yields.evaluate(at)
        return (weights * rates.expected(1.7) + on_signal * rates.signal).sum(axis=0)

    steps = 1e-6 * np.eye(len(points))[:, :, None]
    numerical = [(objective(points + h) - objective(points - h)) / 2e-6 for h in steps]
    rates = yields.evaluate(points)
    mean = rates.expected(1.7)
    np.testing.assert_allclose(rates.gradient(1.7, mean, weights, on_signal), numerical, atol=1e-6)
    slope = (rates.expected(1.7 + 1e-6) - rates.expected(1.7 - 1e-6)) / 2e-6
    np.testing.assert_allclose(rates.slope(1.7, mean), slope, atol=1e-7)


def test_the_series_for_normsys_is_right_to_a_millionth():
    model = slow_model.everything()
    exact, quick = (Yields(model.channels, model.nuisances, quick=q) for q in (False, True))
    points = random_points(exact, 200)
    ratios = quick.rates(points).background / exact.rates(points).background
    assert 0 < np.abs(ratios - 1).max() < 1e-6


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
