"""Propriety and moments follow from the structure of the model."""

import math
from dataclasses import replace

import numpy as np
import pytest

import heprefprior as hrp
from heprefprior.model.edits import with_bin_priors
from heprefprior.model.modifiers import Factor, Formula, Morph, Norm, Nuisance
from tests.engines.sampled.sampled_cases import METHODS, channel, model, posteriors, sample

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")


def factor(name, prior=None):
    return Nuisance(name, prior, 1.0, (0, math.inf), free=prior is None)


def rough(subject, method):
    return hrp.posterior(subject, method, precision=0.1)


def test_one_truncated_normal_common_to_all_bins_makes_the_flat_posterior_improper():
    samples = sample("signal", [1, 2, 3], Factor("e")), sample("background", [1, 1, 1])
    subject = model([channel([2, 3, 4], *samples)], factor("e", hrp.TruncatedNormal(1, 0.01)))
    with pytest.raises(hrp.ImproperPosteriorError, match="'e'"):
        rough(subject, "flat")


def test_independent_ones_in_three_bins_leave_it_proper_with_a_mean_but_no_variance():
    subject = hrp.counting(observed=[2, 3, 4], signal=hrp.TruncatedNormal(1, 0.2), background=1.0)
    posterior = rough(subject, "flat")
    assert posterior.mean() == pytest.approx(2.5, abs=0.5)
    assert posterior.std() == math.inf


def test_data_in_a_control_bin_keep_a_common_factor_from_zero():
    common = Factor("e")
    samples = sample("signal", [1, 0], common), sample("background", [1, 20], common)
    subject = model([channel([2, 20], *samples)], factor("e", hrp.TruncatedNormal(1, 0.5)))
    assert rough(subject, "flat").std() < 5


def test_the_cheapest_way_to_lose_the_signal_sets_the_tail():
    both = sample("signal", [1.0], Factor("a"), Factor("b")), sample("background", [1.0])
    priors = factor("a", hrp.Gamma(30, 30)), factor("b", hrp.Gamma(1.5, 1.5))
    posterior = rough(model([channel([3], *both)], *priors), "method1")
    assert posterior.mean() < math.inf
    assert posterior.std() == math.inf


def test_a_log_normal_efficiency_leaves_all_moments():
    samples = sample("signal", [1.0], Norm("e", 1 / 1.5, 1.5)), sample("background", [1.0])
    assert rough(model([channel([3], *samples)], Nuisance("e")), "flat").std() < 10


def test_a_free_factor_on_the_signal_alone_is_refused_by_name():
    samples = sample("signal", [1.0, 2], Factor("k")), sample("background", [1.0, 1])
    for method, error in posteriors(model([channel([3, 3], *samples)], factor("k"))).items():
        assert isinstance(error, hrp.ImproperPosteriorError), method
        assert "'k' from the cross section" in str(error)


def test_two_free_factors_that_only_multiply_each_other_are_refused():
    samples = sample("signal", [1.0, 0]), sample("background", [1.0, 9], Factor("a"), Factor("b"))
    subject = model([channel([3, 9], *samples)], factor("a"), factor("b"))
    for method in METHODS:
        with pytest.raises(hrp.ImproperPosteriorError, match="'a', 'b' from each other"):
            rough(subject, method)


def test_a_free_factor_that_another_can_make_up_for_is_refused():
    signal_region = sample("signal", [1.0]), sample("background", [3.0], Factor("f"), Factor("g"))
    control = sample("background", [20.0], Factor("f")), sample("background", [20.0], name="other")
    channels = [channel([5], *signal_region), channel([40], *control, name="control")]
    with pytest.raises(hrp.ImproperPosteriorError, match=r"'g' can grow.*'f' vanish"):
        rough(model(channels, factor("f"), factor("g")), "method1")


@pytest.mark.parametrize(("power", "proper"), [(np.square, False), (np.sqrt, True)])
def test_the_power_of_a_factor_divides_its_price(power, proper):
    samples = sample("signal", [1.0], Formula("g", ("f",), power)), sample("background", [3.0])
    subject = model([channel([5], *samples)], factor("f", hrp.Gamma(1.8, 1.8)))
    assert isinstance(posteriors(subject, ["flat"], precision=0.1)["flat"], hrp.Posterior) == proper


def morphed(*changes):
    changes = np.array(changes)
    signal = sample("signal", np.ones(changes.size), Morph("x", 1 - changes, 1 + changes))
    samples = signal, sample("background", np.full(changes.size, 3.0))
    return model([channel(np.full(changes.size, 4), *samples)], Nuisance("x", bounds=(-5, 5)))


def test_a_morph_sets_the_tail_only_if_it_takes_all_bins_through_zero_at_once():
    with pytest.raises(hrp.ImproperPosteriorError, match=r"'x'.*σ\^\(−1\)"):
        rough(morphed(0.4, 0.4), "flat")
    assert rough(morphed(0.4, -0.4), "flat").std() < 3


def test_a_signal_that_can_be_cut_to_zero_leaves_only_method1():
    found = posteriors(with_bin_priors(morphed(0.3, 0.28)), precision=0.1)
    assert found.pop("method1").diagnostics.converged
    for error in found.values():
        assert "'x' can take the whole signal to zero" in str(error)


def with_width(width, count, background):
    """A normal factor on both samples of one bin, with a token bound, as pyhf's staterror is."""
    samples = sample("signal", [1.0], Factor("g")), sample("background", [background], Factor("g"))
    return model(
        [channel([count], *samples)], Nuisance("g", hrp.Normal(1, width), 1.0, (1e-10, 10))
    )


def test_a_region_without_signal_is_weighed_with_the_data():
    assert rough(with_width(0.16, 0, 0.1), "flat").diagnostics.converged
    # No event where 30 are expected draws the same factor to zero, 6 widths from its centre.
    with pytest.raises(hrp.ImproperPosteriorError, match=r"'g'.*only the bound of 1e-10"):
        rough(with_width(0.16, 0, 30.0), "flat")


def test_a_free_factor_that_the_data_hold_away_from_zero_leaves_the_flat_posterior_proper():
    signal_region = sample("signal", [1.0], Factor("k")), sample("background", [3.0])
    control = sample("background", [200.0], Factor("k")), sample("background", [50.0], name="other")
    channels = [channel([5], *signal_region), channel([250], *control, name="control")]
    assert rough(model(channels, Nuisance("k", None, 1.0, (0, 10), free=True)), "flat").std() < 3


@pytest.mark.parametrize(("count", "proper"), [(0, False), (5, True)])
def test_the_floor_of_automcstats_is_a_plateau_only_where_no_event_was_seen(count, proper):
    """With events the floor is ruled out, and the pull reaches the signal's zero too seldom."""
    samples = (
        replace(sample("signal", [1.0]), variances=np.array([0.03])),
        sample("background", [2.0]),
    )
    subject = replace(channel([count], *samples), total_shift=("p",), floor=1e-9)
    found = posteriors(model([subject], Nuisance("p", bounds=(-7, 7))), ["flat"], precision=0.1)
    assert isinstance(found["flat"], hrp.Posterior) == proper


def test_a_heavy_tail_is_followed_as_far_as_the_standard_deviation_needs():
    subject = hrp.counting(observed=4, signal=hrp.Gamma(2.3, 2.3), background=1.0)
    exact, sampled = hrp.posterior(subject), hrp.posterior(subject, sampler="hmc", precision=0.01)
    assert sampled.mean() == pytest.approx(exact.mean(), abs=3 * sampled.mean_error())
    assert sampled.std() == pytest.approx(exact.std(), abs=3 * sampled.std_error())
    assert sampled.std_error() < 0.05 * exact.std()


def test_a_mean_that_the_data_push_through_zero_is_named():
    shift = Morph("x", np.array([0.0, 5]), np.array([2.0, 5]))
    samples = sample("signal", [0.0, 1]), sample("background", [1.0, 5], shift)
    (note,) = rough(model([channel([0, 5], *samples)], Nuisance("x")), "method1").warnings
    assert (note.kind, note.places) == ("pressed-zero", ("channel 'only', bin 1",))


def test_too_many_shared_parameters_are_refused():
    names = [f"n{k}" for k in range(2001)]
    samples = sample("signal", [1.0, 1], *(Norm(name, 0.99, 1.01) for name in names))
    with pytest.raises(hrp.InputError, match=r"2,001 nuisance parameters.*limit is 2,000"):
        hrp.posterior(model([channel([1, 1], samples)], *map(Nuisance, names)))
