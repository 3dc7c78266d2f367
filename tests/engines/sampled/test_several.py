"""Several parameters of interest, and couplings: against quadrature, closed forms and symmetry."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import heprefprior as hrp
from heprefprior.engines import formulas
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import Weighting
from heprefprior.engines.sampled.chain.tempering import temper
from heprefprior.engines.sampled.several.compiled import SeveralCompiled
from heprefprior.engines.sampled.several.density import SeveralJoint
from heprefprior.model.modifiers import Factor, Morph, Norm, Nuisance
from tests.engines.sampled import several_cases as cases
from tests.engines.sampled.sampled_cases import channel, sample
from tests.engines.sampled.several_cases import LEVELS, Plain, signal

pytestmark = pytest.mark.filterwarnings("ignore::heprefprior.HepRefPriorWarning")

methods = st.sampled_from(["method1", "method2", "flat"])
counts, yields = st.integers(0, 12), st.floats(0.3, 5)
few = settings(max_examples=6)


def assert_quantiles(posterior, expected, levels=LEVELS, beside=0.0):
    """Within four errors, since these tests compare some hundreds of quantiles."""
    assert posterior.diagnostics.converged, posterior.warnings
    errors = np.hypot(posterior.ppf_error(levels), beside)
    assert (np.abs(posterior.ppf(levels) - expected) < 4 * errors).all()


def simulated(made, relative_error):
    return replace(made, variances=(made.yields * relative_error) ** 2)


@pytest.mark.parametrize(
    ("number", "key"),
    [(k, key) for k, case in enumerate(cases.REFERENCE) for key in case["quantiles"]],
)
def test_every_method_and_order_gives_the_quantiles_of_quadrature(number, key):
    case, (method, first) = cases.REFERENCE[number], cases.method_and_first(key)
    joint = hrp.joint_posterior(cases.reference_model(case), method, first=first)
    assert joint.converged
    truth = case["quantiles"][key]
    for name in joint.names:
        found, errors = joint.marginal(name).ppf(LEVELS), joint.marginal(name).ppf_error(LEVELS)
        assert (np.abs(found - truth[name]) < 3 * errors + 0.005).all()
    if "correlation" in truth:
        allowed = 3 * joint.correlation_error[0, 1] + 0.005
        assert joint.correlation[0, 1] == pytest.approx(truth["correlation"], abs=allowed)
    own_bins = (number, first) == (1, "r_s")
    assert joint.first_prior == (first and ("own-bins" if own_bins else "flat-in-yield"))


@few
@given(methods, st.tuples(counts, yields, yields), st.tuples(counts, yields, yields))
def test_signals_in_separate_channels_give_their_single_posteriors(method, one, other):
    channels = [
        channel(
            [count],
            simulated(signal(name, [efficiency]), 0.2),
            simulated(sample("background", [background]), 0.3),
            name=name,
        )
        for name, (count, efficiency, background) in zip("ab", (one, other), strict=True)
    ]
    joint = hrp.joint_posterior(cases.model(channels, match="mean"), method)
    for own in channels:
        single = hrp.posterior(cases.model([own], match="mean"), method)
        assert single.route == "exact"
        assert_quantiles(joint.marginal(own.name), single.ppf(LEVELS))
    assert abs(joint.correlation[0, 1]) < 4 * joint.correlation_error[0, 1]


@few
@given(st.sampled_from(["method1", "method2"]), st.booleans(), counts, yields, yields)
def test_a_purely_quadratic_coupling_gives_the_linear_posterior_for_its_square(
    method, signed, count, efficiency, background
):
    def model(scaling, **options):
        samples = signal(scaling, [efficiency, 1]), sample("background", [background, 4])
        return cases.model(
            [channel([count, 3], *(simulated(s, 0.2) for s in samples))], match="mean", **options
        )

    roots = np.sqrt(hrp.posterior(model("c"), method).ppf(LEVELS))
    coupling = hrp.posterior(model("c*c", signed="c" * signed), method)
    if signed:
        assert_quantiles(coupling, roots[2:], (1 + LEVELS[2:]) / 2)
        assert_quantiles(coupling, -roots[2:], (1 - LEVELS[2:]) / 2)
    else:
        assert_quantiles(coupling, roots)


@few
@given(methods, st.integers(-9, 9), st.booleans())
def test_rescaling_a_parameter_rescales_its_marginal(method, decades, coupling):
    def joint(unit, seed):
        terms = {"a": np.array([-1.0, 2]) * unit, "a*a": np.array([1.0, 1]) * unit**2}
        terms = terms if coupling else {"a": np.array([1.0, 2]) * unit}
        kappas = [1.1] * len(terms) + [0.9, 1.2]
        plain = Plain([6, 4], {**terms, "b": [3, 0.5], "": [4, 5]}, kappas, "a" * coupling)
        return hrp.joint_posterior(plain.model(), method, seed=seed)

    before, after = joint(1.0, 1), joint(10.0**decades, 2)
    for name, unit in (("a", 10.0**decades), ("b", 1.0)):
        old = before.marginal(name)
        assert_quantiles(
            after.marginal(name), old.ppf(LEVELS) / unit, beside=old.ppf_error(LEVELS) / unit
        )


@pytest.mark.parametrize(
    ("seed", "method"), [(1, "method2"), (2, "method2"), (8, "method1"), (14, "flat")]
)
def test_generated_models_give_the_quantiles_of_a_grid(seed, method):
    plain = cases.generated(seed)
    joint = hrp.joint_posterior(plain.model(), method)
    marginals = [joint.marginal(name) for name in plain.names]
    reach = [1.5 * np.abs(marginal.ppf([1e-4, 1 - 1e-4])).max() for marginal in marginals]
    truth = plain.quantiles(method, reach, 160 if reach[1:] else 600, nodes=15)
    for marginal, expected in zip(marginals, truth, strict=True):
        assert_quantiles(marginal, expected)


@pytest.mark.parametrize("method", ["method1", "method2", "flat"])
def test_without_background_each_signal_has_a_gamma_posterior(method):
    samples = signal("a", [1, 0]), signal("b", [0, 2]), sample("background", [0, 0])
    joint = hrp.joint_posterior(cases.model([channel([0, 3], *samples)]), method, precision=0.02)
    extra = 1 if method == "flat" else 0.5
    assert_quantiles(joint.marginal("a"), stats.gamma(extra).ppf(LEVELS))
    assert_quantiles(joint.marginal("b"), stats.gamma(3 + extra).ppf(LEVELS) / 2)
    assert joint.marginal("a").pdf(0) == pytest.approx(np.inf if extra < 1 else 1, rel=0.05)


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_a_signed_strength_reaches_down_to_a_mean_of_zero(method):
    samples = signal("a", [1]), sample("background", [3])
    with pytest.warns(hrp.HepRefPriorWarning, match="signed parameter.*negative"):
        post = hrp.posterior(
            cases.model([channel([0], *samples)], signed="a"), method, precision=0.02
        )
    exact = stats.gamma(0.5, loc=-3)
    assert_quantiles(post, exact.ppf(LEVELS[2:]), LEVELS[2:])
    assert post.mean() == pytest.approx(exact.mean(), abs=4 * post.mean_error())


def test_a_ratio_of_two_yields_has_its_closed_form_and_no_flat_posterior():
    samples = signal("a", [1, 0]), signal("a*b", [0, 1]), sample("background", [0, 0])
    model = cases.model([channel([3, 5], *samples)])
    ratio = hrp.joint_posterior(model, precision=0.02).marginal("b")
    assert_quantiles(ratio, stats.betaprime(5.5, 3.5).ppf(LEVELS))
    with pytest.raises(hrp.ImproperPosteriorError, match="'b' enters only multiplied by 'a'"):
        hrp.joint_posterior(
            replace(model, channels=(replace(model.channels[0], observed=np.zeros(2)),)), "flat"
        )


def test_ten_parameters_in_bins_of_their_own_have_their_gamma_posteriors():
    signals = [signal(f"p{k}", np.eye(10)[k]) for k in range(10)]
    model = cases.model([channel(np.arange(10), *signals, sample("background", np.zeros(10)))])
    joint = hrp.joint_posterior(model, precision=0.02)
    for count, name in enumerate(joint.names):
        assert_quantiles(joint.marginal(name), stats.gamma(count + 0.5).ppf(LEVELS))
    with pytest.raises(hrp.InputError, match="Method 2 takes up to 3 parameters"):
        hrp.joint_posterior(model, "method2")


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    model = Plain(
        [5, 7, 1], {"a": [2, 1, 0], "b": [4, 2, 0], "c": [0, 1, 1], "": [3, 4, 1]}, [1.1] * 4
    )
    with pytest.raises(
        hrp.ImproperPosteriorError, match="cannot tell the parameters 'a', 'b' apart"
    ):
        hrp.joint_posterior(model.model())


def test_an_efficiency_that_two_signals_share_must_vanish_faster_than_for_one():
    def model(*names):
        signals = (signal(n, np.eye(2)[k], Factor("e")) for k, n in enumerate(names))
        efficiency = Nuisance("e", hrp.Gamma(1.5, 1.5), 1.0, (0.0, np.inf))
        return cases.model([channel([2, 3], *signals, sample("background", [1, 1]))], efficiency)

    assert hrp.joint_posterior(model("a"), "flat", precision=0.3).marginal("a").mean() == np.inf
    with pytest.raises(hrp.ImproperPosteriorError, match="'e' let the signal of 'a', 'b' vanish"):
        hrp.joint_posterior(model("a", "b"), "flat")
    assert np.isnan(hrp.joint_posterior(model("a", "b"), precision=0.1).correlation[0, 1])


def test_a_signed_strength_that_can_cancel_a_free_factor_is_refused():
    samples = signal("a", [1, 2]), sample("background", [3, 6], Factor("k"))
    free = Nuisance("k", None, 1.0, (0.0, np.inf), free=True)
    with pytest.raises(hrp.ImproperPosteriorError, match="cannot tell 'a', 'k' apart"):
        hrp.posterior(cases.model([channel([3, 5], *samples)], free, signed="a"))


def test_a_floor_makes_the_flat_posterior_of_a_signed_strength_improper():
    floored = replace(channel([0], signal("a", [1]), sample("background", [3])), floor=1e-9)
    with pytest.raises(hrp.ImproperPosteriorError, match="far out in 'a' the means stay"):
        hrp.posterior(cases.model([floored], signed="a"), "flat")


def test_what_does_not_apply_is_refused_with_the_reason():
    two, coupling = (cases.reference_model(cases.REFERENCE[k]) for k in (0, 2))
    for call, message in (
        (lambda: hrp.posterior(two), "'r_s', 'r_t'. Use `joint_posterior`"),
        (lambda: hrp.prior(two), "several parameters of interest"),
        (lambda: hrp.joint_posterior(two, "flat", first="r_s"), "only Method 1"),
        (lambda: hrp.joint_posterior(two, first="r"), "first.*r_s"),
        (lambda: hrp.joint_posterior(coupling, first="c"), "each scale with one parameter"),
    ):
        with pytest.raises(hrp.InputError, match=message):
            call()


def test_the_marginal_priors_of_a_coupling_are_those_of_plain_sums():
    plain = Plain([14, 7], {"c": [-3, -0.6], "c*c": [1.5, 1.2], "": [10, 2]}, [1.1, 1.1, 1.15], "c")
    x, (theta, weights) = np.array([[-3, -1, 0, 0.5, 1, 3]]), np.polynomial.hermite_e.hermegauss(21)
    mean, slopes = plain.means(x, theta), plain.means(x + 0.5, theta) - plain.means(x - 0.5, theta)
    truths = {
        "method1": np.sqrt((slopes**2 / mean).sum(axis=2)) @ weights,
        "method2": cases.jeffreys(mean, slopes[None], weights),
    }
    for method, truth in truths.items():
        prior = pickle.loads(pickle.dumps(hrp.prior(plain.model(), method)))
        ratios, errors = prior(x[0]) / truth, prior.error(x[0]) / truth
        assert prior.converged
        assert (np.abs(ratios - np.average(ratios, weights=errors**-2)) < 4 * errors).all()


def intricate(power):
    """A coupling, a cross section and a ratio, with morphing, a free factor and autoMCStats."""
    norm, morph = (
        Norm("k", 0.9, 1.2),
        Morph("m", np.array([1, 1, 2, 1.0]), np.array([3, 2, 0.5, 1])),
    )
    samples = (
        signal("c", [-1, 0.5, 1, 0], norm),
        signal("c*c", [1, 2, 0.5, 0.2], norm),
        signal("r", [2, 1, 1, 1], morph),
        signal("r*b" if power else "b", [0, 0.2, 1, 3], Factor("f")),  # else it is improper
        signal("c*r", [0.1, -0.1, 0, 0.1]),
        sample("background", [30, 20, 25, 28], norm),
    )
    only = channel([40, 30, 35, 38], *(simulated(s, 0.05) for s in samples))
    nuisances = *map(Nuisance, "kmwxyz"), Nuisance("f", hrp.Gamma(50, 50), 1.0, (0.0, np.inf))
    model = cases.model([replace(only, total_shift=tuple("wxyz"))], *nuisances, signed="c")
    joint = SeveralJoint(SeveralCompiled(model), model.observed, power)
    joint.particles = 256
    return model, temper(joint, np.random.default_rng(0), Clock(600))


@pytest.mark.parametrize("power", [0, 1])
def test_the_weighted_density_is_likelihood_times_priors(power):
    model, start = intricate(power)
    (heights, nuisances), points = start.heights, start.particles

    def values(shift):
        moved = points + np.append(shift, np.zeros(len(points) - 3))[:, None]
        return start.joint.along(start.stage, moved, moved[:1])[0].values[:, 0]

    jacobian = np.array([values(h) - values(-h) for h in 1e-5 * np.eye(3)]).T
    rates = model._yields.rates(nuisances)
    mean = rates.expected(heights.values)
    flat = formulas.log_likelihood(model.observed[:, None], mean) + np.linalg.slogdet(jacobian)[1]
    flat += start.joint.prior.transform(points[3:]).log_density
    found = heights.log_density + heights.log_weights
    assert np.ptp(found[Weighting.FLAT] - flat) < 1e-6
    steps = 1e-4 * np.eye(3)[..., None]
    slopes = np.array(
        [rates.expected(heights.values + h) - rates.expected(heights.values - h) for h in steps]
    )
    prior = np.linalg.slogdet(np.einsum("abd,cbd->dac", slopes, slopes / mean))[1] / 2
    assert np.ptp(found[Weighting.REFERENCE] - flat - prior) < 1e-5


@pytest.mark.parametrize("power", [0, 1])
def test_the_gradient_is_that_of_the_log_density(power):
    start = intricate(power)[1]
    points, steps = start.particles[:, :5].T, 1e-6 * np.eye(len(start.particles))
    for rung in (start.ladder[0], start.ladder[-1]):
        target = rung.target(start.joint, start.particles, Clock(600), np.inf)
        up, down = (target.log_density(points[:, None] + sign * steps) for sign in (1, -1))
        gradient = target.log_density_and_gradient(points)[1]
        np.testing.assert_allclose(gradient, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_the_ttz_workspace_measures_its_free_factor_beside_its_signal(public):
    """Under flat priors, it makes no difference which of the two is called a nuisance."""
    path = public("pyhf/atlas-ttz-4l/atlas-ttz-4l.json")
    joint = hrp.joint_posterior(hrp.load(path, poi=["mu_XS_ttZ", "mu_ZZ"]), "flat")
    single = hrp.posterior(hrp.load(path), "flat")
    assert_quantiles(
        joint.marginal("mu_XS_ttZ"), single.ppf(LEVELS), beside=single.ppf_error(LEVELS)
    )
    (pull,), factor = (p for p in single.pulls if p.name == "mu_ZZ"), joint.marginal("mu_ZZ")
    assert abs(factor.mean() - pull.mean) < 4 * np.hypot(factor.mean_error(), pull.mean_error)
