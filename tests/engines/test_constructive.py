"""The constructive prior against Method 2's and against closed forms, and where it is refused."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize, special, stats

import heprefprior as hrp
from heprefprior.engines.sampled.general.probe import Probe, regularity

GAMMA = hrp.Gamma(25, 25)
SINGLE_COUNT = hrp.counting(observed=4, signal=GAMMA, background=GAMMA)
LEVELS = np.array([0.01, 0.16, 0.5, 0.84, 0.95, 0.99])
VALUES = np.array([1.0, 0.0001, 0.01, 0.05, 0.3, 3.0, 10.0])


def likelihood(observed, log_likelihood, simulate, **more):
    return hrp.Likelihood(
        observed=observed, log_likelihood=log_likelihood, simulate=simulate, **more
    )


def uniform(low=lambda t: 0 * t, high=lambda t: t, observed=(0.3, 1.7, 0.9, 2.4, 1.1)):
    """Data that are uniform between two functions of the parameter."""
    return likelihood(
        np.array(observed),
        lambda x, t, _: np.where(
            (low(t) <= x.min()) & (x.max() <= high(t)), -x.size * np.log(high(t) - low(t)), -np.inf
        ),
        lambda t, _, rng: rng.uniform(low(t), high(t), len(observed)),
    )


def shifted(density, observed):
    return likelihood(
        observed,
        lambda x, t, _: density.logpdf(x - t),
        lambda t, _, rng: t + density.rvs(random_state=rng),
    )


def shifted_exponential(observed):
    return likelihood(
        np.array(observed),
        lambda x, t, _: np.where(t <= x.min(), (t - x.mean()) * x.size, -np.inf),
        lambda t, _, rng: t + rng.exponential(size=len(observed)),
    )


def poisson(observed, mean, **more):
    return likelihood(
        observed,
        lambda n, *point: special.xlogy(n, mean(*point)) - mean(*point),
        lambda t, nuisances, rng: rng.poisson(mean(t, nuisances)),
        **more,
    )


WRITTEN_COUNT = poisson(4, lambda t, p: t * p["e"] + p["b"], priors={"e": GAMMA, "b": GAMMA})
# Uniform on (θ, θ²) with θ = 1 + σ: Berger, Bernardo and Sun, Ann. Statist. 37, 905 (2009).
TWO_ENDS = uniform(lambda t: 1 + t, lambda t: (1 + t) ** 2, (2.2, 2.9, 3.5))


def two_ends_prior(value):
    theta = 1 + value
    return (2 * theta - 1) / (theta * value) * np.exp(special.digamma(2 * theta / (2 * theta - 1)))


def shape_pulls(prior, truth, values=VALUES):
    """Of the ratios to the first value."""
    logs, errors = np.log(prior(values) / truth(values)), prior.error(values) / prior(values)
    return (logs - logs[0])[1:] / np.hypot(errors, errors[0])[1:]


def assert_quantiles(post, truth):
    assert post.diagnostics.converged
    assert post.diagnostics.precision <= post.diagnostics.requested_precision
    np.testing.assert_array_less(np.abs(post.ppf(LEVELS) - truth), 3.5 * post.ppf_error(LEVELS))


def quantiles(density, low, high):
    edges = np.linspace(low, high, 400_001)
    cdf = np.append(0, np.cumsum(density((edges[1:] + edges[:-1]) / 2)))
    return np.interp(LEVELS, cdf / cdf[-1], edges)


@pytest.mark.parametrize("model", [SINGLE_COUNT, WRITTEN_COUNT], ids=["counting", "likelihood"])
def test_the_single_count_model_gets_the_prior_of_method_2(model):
    prior = hrp.prior(model, "constructive")
    assert prior.converged
    assert (prior.error(VALUES[2:]) < 0.005 * prior(VALUES[2:])).all()
    assert np.abs(shape_pulls(prior, hrp.prior(SINGLE_COUNT, "method2"))).max() < 3
    post = hrp.posterior(model, "constructive")
    assert_quantiles(post, hrp.posterior(SINGLE_COUNT, "method2").ppf(LEVELS))


def test_the_errors_hold_over_seeds_down_to_zero():
    truth = hrp.prior(SINGLE_COUNT, "method2")
    pulls = [shape_pulls(hrp.prior(WRITTEN_COUNT, "constructive", seed=s), truth) for s in range(6)]
    assert 0.3 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.mark.parametrize(
    ("observed", "signal", "background"),
    [
        (0, 1.0, 0.0),
        (0, 1e-9, 1e-3),
        (3, hrp.Gamma(0.5, 0.5), hrp.Gamma(0.5, 0.5)),
        (1_010_000, GAMMA, 1e6),
        ([0, 7, 300], hrp.Gamma([2, 9, 30], [9, 9, 3]), hrp.Gamma([1, 5, 900], [3, 1, 3])),
    ],
)
def test_counting_models_get_the_posterior_of_method_2(observed, signal, background):
    model = hrp.counting(observed=observed, signal=signal, background=background)
    found = hrp.posteriors(model, ["constructive", "method2"])
    assert list(found) == ["constructive", "method2"]
    assert_quantiles(found["constructive"], found["method2"].ppf(LEVELS))
    assert np.isfinite(found["constructive"].mean()) == np.isfinite(found["method2"].mean())


def test_a_prior_that_vanishes_where_a_yield_turns_is_followed():
    def mean(t, _=None):
        return 10 - 4 * t + t**2

    truth = quantiles(lambda t: np.abs(t - 2) * mean(t) ** 5.5 * np.exp(-mean(t)), 0, 12)
    assert_quantiles(hrp.posterior(poisson(6, mean), "constructive"), truth)


def test_a_uniform_endpoint_gets_one_over_theta():
    prior = hrp.prior(uniform(), "constructive")
    assert prior.converged
    assert (prior.error(VALUES) < 0.005 * prior(VALUES)).all()
    assert np.abs(shape_pulls(prior, lambda t: 1 / t)).max() < 3


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_uniform_data_get_a_pareto_posterior_at_any_scale(unit):
    post = hrp.posterior(uniform(observed=unit * np.array([0.3, 2.4, 1.1])), "constructive")
    truth = stats.pareto(3, scale=2.4 * unit)
    assert_quantiles(post, truth.ppf(LEVELS))
    points = unit * np.array([1.0, 2.3999, 2.4001, 5.0])
    assert post.pdf(points) == pytest.approx(truth.pdf(points), rel=1e-4, abs=0)
    found = post.mode(), post.mean(), post.std()
    assert found == pytest.approx((2.4 * unit, truth.mean(), truth.std()), rel=1e-4, abs=0)


@pytest.mark.parametrize("start", [0.6, 1e6])
def test_a_shifted_exponential_gets_a_flat_prior(start):
    post = hrp.posterior(shifted_exponential(start + np.array([0, 0.5, 2])), "constructive")
    assert_quantiles(post, start + np.log(LEVELS + (1 - LEVELS) * np.exp(-3 * start)) / 3)


def test_two_moving_ends_get_the_published_prior_and_not_one_over_theta():
    prior = hrp.prior(TWO_ENDS, "constructive", precision=0.1)
    assert np.abs(shape_pulls(prior, two_ends_prior)).max() < 3
    assert np.abs(shape_pulls(prior, lambda t: 1 / (1 + t))).max() > 5
    truth = quantiles(lambda t: two_ends_prior(t) / (t + t * t) ** 3, np.sqrt(3.5) - 1, 1.2)
    assert_quantiles(hrp.posterior(TWO_ENDS, "constructive"), truth)


def test_a_narrow_range_of_allowed_values_is_found():
    post = hrp.posterior(uniform(lambda t: t, lambda t: t + 1, (37.3, 38.2)), "constructive")
    assert_quantiles(post, 37.2 + 0.1 * LEVELS)


def test_a_posterior_follows_a_jump_at_every_event():
    def log_likelihood(x, t, _):
        return np.log(
            np.exp(t - x[:, None]) * (x[:, None] > t) + np.exp(-abs(x[:, None] - t) / 2) / 4
        )

    def simulate(t, _, rng):
        return t + np.where(rng.random(9) < 0.5, rng.exponential(size=9), rng.laplace(0, 2, 9))

    events = np.array([30.2, 31.0, 31.1, 31.4, 31.9, 32.5, 33.0, 29.0, 36.0])
    model = likelihood(events, lambda *point: log_likelihood(*point).sum(axis=0), simulate)
    truth = quantiles(lambda t: np.exp(log_likelihood(events, t, {}).sum(axis=0)), 20, 40)
    assert hrp.posterior(model, "constructive").ppf(LEVELS) == pytest.approx(truth, abs=2e-3)


def test_an_endpoint_with_an_uncertain_scale_is_averaged():
    model = likelihood(
        np.array([0.3, 1.7, 2.4]),
        lambda x, t, p: np.where(t * p["e"] >= x.max(), -3 * np.log(t * p["e"]), -np.inf),
        lambda t, p, rng: rng.uniform(0, t * p["e"], 3),
        priors={"e": GAMMA},
    )
    scale = stats.gamma(25, scale=1 / 25)

    def cdf(t):
        return integrate.quad(lambda e: scale.pdf(e) * (1 - (2.4 / (t * e)) ** 3), 2.4 / t, 4)[0]

    post = hrp.posterior(model, "constructive", precision=0.02)
    truth = optimize.brentq(lambda t: cdf(t) - 0.95, 3, 20)
    assert abs(post.upper_limit() - truth) < 3.5 * post.ppf_error(0.95) < 0.02 * truth


@pytest.mark.parametrize("method", ["method1", "method2"])
@pytest.mark.parametrize("entry", [hrp.posterior, hrp.prior])
@pytest.mark.parametrize(
    "model", [uniform(), shifted_exponential([0.4, 1.0]), TWO_ENDS, shifted(stats.gamma(1.5), 3.0)]
)
def test_jeffreys_rule_is_refused_where_the_likelihood_ends(model, entry, method):
    with pytest.raises(hrp.InputError, match=r'no Fisher information\. Use method="constructive"'):
        entry(model, method)


@pytest.mark.parametrize(
    "model",
    [
        shifted(stats.laplace(), 1.0),
        shifted(stats.gamma(4), 9.0),
        shifted(stats.norm(0, 1e-8), 1.0),
        poisson(100, lambda t, _: np.float32(t + 80)),
        likelihood(
            3,
            lambda n, t, _: np.where(t < 6, n * np.log(t + 1) - t, -np.inf),
            lambda t, _, rng: rng.poisson(t + 1),
        ),
    ],
    ids=["kink", "soft end", "narrow", "single precision", "fixed bound"],
)
def test_a_likelihood_with_an_information_is_not_refused(model):
    assert regularity(Probe(model)) != "irregular"


def test_an_improper_posterior_is_refused():
    # The width of a normal distribution, from one value that is exactly its mean.
    model = likelihood(
        0.0, lambda x, t, _: -np.log(t) - (x / t) ** 2 / 2, lambda t, _, rng: rng.normal(0, t)
    )
    with pytest.raises(hrp.ImproperPosteriorError, match="near zero"):
        hrp.posterior(model, "constructive")


@pytest.mark.parametrize(
    ("log_likelihood", "simulate"),
    [
        (uniform().log_likelihood, lambda t, _, rng: rng.uniform(0, 1.2 * t, 2)),
        (lambda x, t, _: -((x[0] - t) ** 2) / 2, lambda t, _, rng: rng.normal([t], 2)),
    ],
)
def test_two_functions_that_disagree_are_refused(log_likelihood, simulate):
    with pytest.raises(hrp.InputError, match="must describe the same model"):
        hrp.posterior(likelihood(np.ones(2), log_likelihood, simulate), "constructive")


def test_a_budget_that_ends_first_is_reported():
    options = {"precision": 1e-4, "max_draws": 100}
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED: with 64 .* max_draws = 100;"):
        post = hrp.posterior(TWO_ENDS, "constructive", **options)
    assert not post.diagnostics.converged
    assert "Constructive prior (NOT CONVERGED)" in str(post)
    with pytest.warns(hrp.HepRefPriorWarning, match="NOT CONVERGED"):
        assert not hrp.prior(TWO_ENDS, "constructive", **options).converged
    with pytest.raises(hrp.HepRefPriorError, match=r"NOT CONVERGED.*max_seconds = 1e-09"):
        hrp.posterior(TWO_ENDS, "constructive", max_seconds=1e-9)


def test_a_seed_fixes_the_result():
    limits = [hrp.posterior(SINGLE_COUNT, "constructive", seed=s).upper_limit() for s in (1, 1, 2)]
    assert limits[0] == limits[1] != limits[2]


@pytest.mark.parametrize("suffix", ["json", "root"])
@pytest.mark.parametrize("model", [SINGLE_COUNT, TWO_ENDS], ids=["counting", "endpoints"])
def test_results_are_pickled_and_read_back(model, suffix, tmp_path):
    post = hrp.posterior(model, "constructive")
    hrp.write(tmp_path / f"result.{suffix}", post)
    for copy in (hrp.read_result(tmp_path / f"result.{suffix}"), pickle.loads(pickle.dumps(post))):
        assert (copy.method, copy.diagnostics) == ("constructive", post.diagnostics)
        assert copy.ppf_error(LEVELS).tolist() == post.ppf_error(LEVELS).tolist()
        assert "replicas. More could still move the result" in " ".join(str(copy).split())


def test_a_prior_is_pickled_and_drawn_beside_another():
    prior = pickle.loads(pickle.dumps(hrp.prior(SINGLE_COUNT, "constructive")))
    assert f"replicas={prior.replicas}" in repr(prior)
    ax = Figure().subplots()
    hrp.plot.prior([hrp.prior(SINGLE_COUNT, "method2"), prior], ax=ax)
    assert "Constructive prior" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_it_is_not_among_the_default_methods():
    assert list(hrp.posteriors(SINGLE_COUNT)) == ["method1", "method2", "flat"]


def test_what_it_does_not_apply_to_is_refused_with_the_reason():
    sampled = hrp.counting(observed=4, signal=hrp.LogNormal(1, 0.2), background=1.0)
    for entry in (hrp.posterior, hrp.prior):
        with pytest.raises(hrp.InputError, match="needs independent gamma priors"):
            entry(sampled, "constructive")
    with pytest.raises(hrp.InputError, match="has a coupling or several parameters: 'c'"):
        hrp.posterior(hrp.load(Path(__file__).parents[2] / "examples/eft.yaml"), "constructive")
    with pytest.raises(hrp.InputError, match="takes no sampler"):
        hrp.posterior(SINGLE_COUNT, "constructive", sampler="hmc")
    for study in (hrp.expected, hrp.postfit, hrp.robustness):
        with pytest.raises(hrp.InputError, match="only the posterior and the prior"):
            study(SINGLE_COUNT, method="constructive")
