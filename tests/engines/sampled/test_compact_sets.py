"""Method 1's normalisation on compact sets, against closed forms and direct integrals."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior.engines.sampled.general.compact_sets import Normalisation, growing_sizes
from heprefprior.engines.sampled.general.methods import prescriber
from heprefprior.engines.sampled.general.probe import Probe
from tests.engines.sampled.sampled_cases import pulls
from tests.engines.sampled.test_general import TWENTY_PERCENT, lifetime, single_count

LEVELS = np.array([0.05, 0.16, 0.5, 0.84, 0.95])
WIDTH = hrp.Gamma(4, 4)


def rectangles(nuisances, size):
    return 0, size


def by_yield(nuisances, size):
    return 0, size / nuisances["efficiency"]


def slowly_rectangles(nuisances, size):
    return 0, size + 5 * nuisances["efficiency"] * size**0.8


def count(sets, efficiency=TWENTY_PERCENT, background=TWENTY_PERCENT, observed=4, **changes):
    priors = {"efficiency": efficiency, "background": background}
    return single_count(observed, compact_sets=sets, priors=priors, **changes)


def measurement(sets=rectangles, width=WIDTH, of=lambda value: value, kinked=False):
    """One measurement of a function of σ, with a normal or a Laplace error of uncertain width."""

    def log_likelihood(data, value, nuisances):
        pull = (data - of(value)) / nuisances["width"]
        return -(np.abs(pull) if kinked else pull**2 / 2) - np.log(nuisances["width"])

    def simulate(value, nuisances, rng):
        return (rng.laplace if kinked else rng.normal)(of(value), nuisances["width"])

    return hrp.Likelihood(
        observed=3.0,
        log_likelihood=log_likelihood,
        simulate=simulate,
        priors={"width": width},
        compact_sets=sets,
    )


def three_bins(sets):
    def mean(value, nuisances):
        return np.asarray(value)[..., None] * nuisances["efficiency"] + [1.0, 2.0, 3.0]

    return hrp.Likelihood(
        observed=np.array([3, 1, 5]),
        log_likelihood=lambda n, *at: (n * np.log(mean(*at)) - mean(*at)).sum(axis=-1),
        simulate=lambda value, nuisances, rng: rng.poisson(mean(value, nuisances)),
        priors={"efficiency": hrp.Gamma([4, 4, 4], [4, 8, 2])},
        compact_sets=sets,
    )


def binomial():
    """The probability rises from that of the background alone to 1, so K is finite."""

    def chance(value, nuisances):
        return (value + nuisances["odds"]) / (1 + value + nuisances["odds"])

    return hrp.Likelihood(
        observed=8,
        log_likelihood=lambda k, *at: k * np.log(chance(*at)) + (20 - k) * np.log1p(-chance(*at)),
        simulate=lambda value, nuisances, rng: rng.binomial(20, chance(value, nuisances)),
        priors={"odds": hrp.Gamma(2, 4)},
        compact_sets=rectangles,
    )


def interference():
    """The information vanishes at σ = 4, where one of the sets ends."""

    def mean(value, nuisances):
        return nuisances["efficiency"] * (20 - 8 * value + value**2)

    return hrp.Likelihood(
        observed=12,
        log_likelihood=lambda n, *at: n * np.log(mean(*at)) - mean(*at),
        simulate=lambda value, nuisances, rng: rng.poisson(mean(value, nuisances)),
        priors={"efficiency": TWENTY_PERCENT},
        compact_sets=rectangles,
    )


def failing_above(most):
    def simulate(value, nuisances, rng):
        if (mean := value * nuisances["efficiency"] + nuisances["background"]) > most:
            raise RuntimeError("too many events")
        return rng.poisson(mean)

    return simulate


def normalisation(likelihood):
    probe = Probe(likelihood)
    return Normalisation(probe, growing_sizes(probe))


def misses_and_remainders(likelihood, integral):
    """At draws from the priors, and less their means, since a constant factor is free."""
    factor = normalisation(likelihood)
    points = Probe(likelihood).prior.draw(12, np.random.default_rng(1))
    with np.errstate(all="ignore"):
        found = np.transpose([factor(point, seed) for seed, point in enumerate(points.T)])
    found[0] += np.log(integral(likelihood._by_name(points)))
    return found - found.mean(axis=1, keepdims=True)


def root_of_efficiency(nuisances):
    return np.sqrt(nuisances["efficiency"])


def test_the_rectangles_of_the_paper_give_the_quantiles_of_its_prior():
    posterior = hrp.posterior(count(rectangles))
    assert posterior.diagnostics.converged
    assert pulls(posterior, [0.7416, 1.5215, 3.3019, 5.9742, 8.3509], LEVELS).max() < 3
    assert pulls(posterior, [8.1694], [0.95]).min() > 3


def test_sets_that_bound_the_yield_give_the_usual_limit():
    posterior = hrp.posterior(count(by_yield), precision=0.003)
    assert pulls(posterior, [8.1694], [0.95]).max() < 3
    assert pulls(posterior, [8.3509], [0.95]).min() > 3


def test_a_normal_mean_gets_a_flat_prior_that_does_not_depend_on_the_width():
    widths = stats.gamma(4, scale=1 / 4).ppf((np.arange(2000) + 0.5) / 2000)
    weights = special.ndtr(3 / widths)  # of each width, with σ integrated over (0, ∞)
    posterior, flat = hrp.posteriors(measurement(), ["method1", "flat"], precision=0.01).values()
    assert pulls(posterior, flat.ppf(LEVELS), LEVELS).max() < 0.1  # they share their draws
    (width,) = posterior.pulls  # without the sets its mean is 0.75
    assert abs(width.mean - np.average(widths, weights=weights)) < 3 * width.mean_error < 0.1
    prior = hrp.prior(measurement())([0.1, 1, 3, 10])
    assert prior == pytest.approx(prior[0], rel=1e-6)


def test_the_marginal_prior_is_the_mean_of_the_normalised_one():
    values = np.array([0.1, 1, 3, 10, 20])
    efficiency = stats.gamma(2, scale=1 / 2).ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    expected = np.sqrt(efficiency / (efficiency * values + 1)).mean(axis=0)
    likelihood = count(rectangles, hrp.Gamma(2, 2), hrp.Gamma(1e6, 1e6))
    ratios = hrp.prior(likelihood, precision=0.01)(values) / expected
    assert ratios == pytest.approx(ratios.mean(), rel=0.03)


@pytest.mark.parametrize(
    ("likelihood", "integral"),
    [
        (count(rectangles), root_of_efficiency),
        (count(lambda _, size: (1 / size, math.exp(size))), root_of_efficiency),
        (count(lambda _, size: np.array([0, math.ceil(size)])), root_of_efficiency),
        (count(rectangles, hrp.Gamma(25, 25e-12)), root_of_efficiency),
        (count(rectangles, hrp.Gamma(25, 25e12)), root_of_efficiency),
        (count(rectangles, hrp.LogNormal(1, 2)), root_of_efficiency),
        (count(rectangles, background=hrp.Gamma(1e4, 0.01), observed=1e6), root_of_efficiency),
        (count(rectangles, simulate=failing_above(2000)), root_of_efficiency),
        (interference(), root_of_efficiency),
        (three_bins(rectangles), lambda at: np.sqrt(at["efficiency"].sum(axis=1))),
        (three_bins(lambda at, size: (0, size / at["efficiency"].sum(axis=1))), lambda _: 1),
        (measurement(lambda _, size: (-size, size)), lambda at: 1 / at["width"]),
        (measurement(lambda _, size: (1 / size, size), of=np.log), lambda at: 1 / at["width"]),
        (
            measurement(lambda at, size: (size ** -at["width"], size), of=np.log),
            lambda at: 1 + 1 / at["width"],
        ),
        (binomial(), lambda at: np.arctan(at["odds"] ** -0.5)),
    ],
)
def test_the_limit_is_that_of_the_closed_form(likelihood, integral):
    assert np.abs(misses_and_remainders(likelihood, integral)[0]).max() < 0.002


def test_far_from_the_mean_efficiency_other_sets_are_used():
    factor, efficiencies = normalisation(count(rectangles)), 10.0 ** np.arange(-12, 5, 2)
    logs = [factor(np.array([efficiency, 1.0]), 0)[0] for efficiency in efficiencies]
    assert logs == pytest.approx(-np.log(efficiencies) / 2, abs=0.005)


def test_a_likelihood_with_a_kink_is_normalised_too():
    misses, _ = misses_and_remainders(measurement(kinked=True), lambda at: 1 / at["width"])
    assert misses.std() < 0.02  # of 0.5 without the factor


def test_a_slow_approach_is_extrapolated_and_the_remainder_covers_what_is_missed():
    misses, remainders = misses_and_remainders(count(slowly_rectangles), root_of_efficiency)
    assert 3 * misses.std() < remainders.std()
    assert remainders.std() > 0.003


def test_the_remainder_is_part_of_the_reported_error():
    def slower(nuisances, size):
        return 0, size + 5 * nuisances["efficiency"] ** 2 * size**0.8

    with pytest.warns(hrp.HepRefPriorWarning, match="max_draws"):
        quick, slow = (
            hrp.posterior(count(sets, hrp.Gamma(6, 6)), max_draws=4096)
            for sets in (rectangles, slower)
        )
    assert slow.diagnostics.draws == quick.diagnostics.draws
    added = np.sqrt(slow.ppf_error(0.95) ** 2 - quick.ppf_error(0.95) ** 2)
    assert added > max(abs(slow.ppf(0.95) - quick.ppf(0.95)), 0.005 * slow.ppf(0.95))


def test_a_simulator_of_single_events_is_not_asked_for_huge_samples():
    sizes = []

    def simulate(value, nuisances, rng):
        sizes.append(rng.poisson(2 * (value * nuisances["efficiency"] + nuisances["background"])))
        return np.count_nonzero(rng.random(sizes[-1]) < 0.5)

    misses, _ = misses_and_remainders(count(rectangles, simulate=simulate), root_of_efficiency)
    assert np.abs(misses).max() < 0.002
    assert max(sizes) < 1e6
    assert np.median(sizes[-100:]) < 5000


@pytest.mark.parametrize(("sets", "index"), [(rectangles, 1.0), (by_yield, 1.5)])
def test_the_factor_sets_the_tail(sets, index):
    [(_, tail_index)] = prescriber(Probe(count(sets, hrp.Gamma(1.5, 1))))("method1").powers
    assert tail_index == index


def test_a_heavier_tail_is_sampled_and_has_no_mean():
    # √ε times the prior of shape 3/2 is ε times that of shape 1, which the exact route knows.
    exact = hrp.counting(observed=4, signal=hrp.Gamma(1, 1.5), background=TWENTY_PERCENT)
    posterior = hrp.posterior(count(rectangles, hrp.Gamma(1.5, 1.5)), precision=0.05)
    assert pulls(posterior, hrp.posterior(exact).ppf(LEVELS), LEVELS).max() < 3
    assert posterior.mean() == np.inf


def against_background(nuisances, size):
    return 0, size * nuisances["background"] ** 2


@pytest.mark.parametrize(
    ("function", "likelihood", "cause"),
    [
        (hrp.posterior, count(rectangles, hrp.Gamma(0.5, 1)), "efficiency"),
        (hrp.posterior, count(against_background, background=hrp.Gamma(1, 1)), "background"),
        (hrp.prior, count(against_background, background=hrp.Gamma(1, 1)), "background"),
        (
            hrp.posterior,
            measurement(lambda at, size: (0, size * at["width"] ** 2), hrp.Gamma(2, 2)),
            "width",
        ),
    ],
)
def test_sets_that_leave_no_proper_result_are_refused(function, likelihood, cause):
    with pytest.raises(hrp.ImproperPosteriorError, match=f"compact_sets.*'{cause}'"):
        function(likelihood)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (count(lambda _, size: size), "two finite numbers"),
        (count(lambda _, size: (0, np.inf)), "two finite numbers"),
        (three_bins(by_yield), "two finite numbers"),
        (count(lambda at, size: (0, size / at["eff"])), r"failed with KeyError\('eff'\)"),
        (count(lambda _, size: (0, 10)), "grow without bound"),
        (replace(lifetime(1.0, 2.0), compact_sets=lambda _, size: (1, 9)), "grow without bound"),
        (count(lambda _, size: (0, 1 / size)), "nested"),
        (count(lambda _, size: (size, 2 * size)), "nested"),
        (count(by_yield, hrp.Normal(1, 2)), "nested"),
        (count(lambda _, size: (1, size)), "lower end of compact_sets stays at 1"),
        (measurement(of=np.log), "lower end such as 1 / size"),
        (count(lambda at, size: (0, size ** at["efficiency"])), "no limit"),
        (
            count(lambda at, size: (0, size * (9 + np.sin(np.log(size)) * at["efficiency"]))),
            "no limit",
        ),
        (count(rectangles, simulate=failing_above(50)), "σ = 64.*too many events"),
    ],
)
def test_unusable_sets_are_refused_with_the_cause(likelihood, message):
    with pytest.raises(hrp.InputError, match=message):
        hrp.posterior(likelihood)


def test_sets_must_be_a_function():
    with pytest.raises(hrp.InputError, match="compact_sets must be a function"):
        count((0, 10))


@pytest.mark.parametrize(
    ("likelihood", "method"),
    [(count(None), "flat"), (count(None), "method2"), (lifetime(1.0, 2.0, 3.0), "method1")],
)
def test_where_the_sets_have_no_role_they_change_no_digit(likelihood, method):
    plain, with_sets = (
        hrp.posterior(replace(likelihood, compact_sets=sets), method, precision=0.05).ppf(LEVELS)
        for sets in (None, rectangles)
    )
    assert (plain == with_sets).all()
