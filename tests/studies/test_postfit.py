import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior.engines.conditional import conditional_draws
from heprefprior.engines.options import Options
from heprefprior.studies.postfit import covariances
from tests.studies import grid_fit

COUNTS = (24, 41, 95)


def card(folder, text):
    (folder / "card.txt").write_text(text)
    return hrp.load(folder / "card.txt")


def gamma_model():
    return hrp.counting(
        observed=[12, 3, 40],
        signal=hrp.Gamma([9, 4, 20], [3, 2, 10]),
        background=hrp.Gamma([0.5, 4, 30], [0.3, 2, 1]),
    )


def assert_within(found, errors, wanted, sigmas=4, relative=0.0):
    allowed = sigmas * np.asarray(errors) + relative * np.abs(wanted) + 1e-12
    assert (np.abs(np.subtract(found, wanted)) <= allowed).all(), (found, errors, wanted)


@pytest.mark.parametrize("number", [0, 1])
def test_reference_values(tmp_path, number):
    case = json.loads(Path(__file__).with_name("postfit.json").read_text())[number]
    model = card(tmp_path, case["card"])
    fit, evidence = hrp.postfit(model, case["method"]), hrp.evidence(model)
    pairs = [(fit.total, case["total_mean_and_std"])]
    pairs += [(fit.samples[name], own) for name, own in case["samples_mean_and_std"].items()]
    checks = [([m.mean, m.std], [m.mean_error, m.std_error], np.transpose(own)) for m, own in pairs]
    checks += [(fit.impacts[n].value, fit.impacts[n].error, v) for n, v in case["impacts"].items()]
    checks.append((fit.p_value, fit.p_value_error, case["p_value"]))
    for name in ("log_bayes_factor", "significance"):
        checks.append((getattr(evidence, name), getattr(evidence, f"{name}_error"), case[name]))
    for check in checks:
        assert_within(*check, sigmas=3, relative=0.002)


@pytest.mark.parametrize("method", ["method1", "flat"])
def test_against_a_grid(tmp_path, method):
    fit = hrp.postfit(card(tmp_path, grid_fit.CARD.format(*COUNTS)), method)
    points, weights = grid_fit.posterior(COUNTS, method)
    means = grid_fit.means(*points)
    assert_within(fit.total.mean, fit.total.mean_error, means @ weights)
    spread = np.sqrt(np.diag(np.cov(means, aweights=weights, ddof=0)))
    assert_within(fit.total.std, fit.total.std_error, spread)

    covariance = np.cov(points, aweights=weights, ddof=0)
    std = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(std, std)
    assert fit.names[1:] == ("lumi", "shape")
    assert_within(fit.correlation, fit.correlation_error, correlation)
    for k, name in enumerate(fit.names[1:], start=1):
        assert_within(*vars(fit.impacts[name]).values(), covariance[0, k] / std[k])
        assert_within(*vars(fit.breakdown[name]).values(), correlation[0, k] ** 2)
    rest = 1 / np.linalg.inv(correlation)[0, 0]
    assert_within(*vars(fit.breakdown["data statistics"]).values(), rest)
    assert list(fit.impacts) == sorted(fit.impacts, key=lambda n: -abs(fit.impacts[n].value))


@pytest.mark.parametrize("method", ["method1", "method2", "flat"])
def test_the_exact_route_agrees_with_the_sampled_one(method):
    exact, sampled = (hrp.postfit(gamma_model(), method, sampler=s) for s in (None, "hmc"))
    assert (exact.posterior.route, sampled.posterior.route) == ("exact", "sampled")
    for name in exact.samples:
        a, b = exact.samples[name], sampled.samples[name]
        assert_within(a.mean, np.hypot(a.mean_error, b.mean_error), b.mean)
        assert_within(a.std, np.hypot(a.std_error, b.std_error), b.std)
    for field in ("impacts", "breakdown"):
        for name, a in getattr(exact, field).items():
            b = getattr(sampled, field)[name]
            assert_within(a.value, math.hypot(a.error, b.error), b.value)
    error = math.hypot(exact.p_value_error, sampled.p_value_error)
    assert_within(exact.p_value, error, sampled.p_value)


def test_the_p_value_counts_ties():
    """The flat posterior of ν is Gamma(n + 1), and the replicas are summed over."""
    fit = hrp.postfit(hrp.counting(observed=2, signal=1.0, background=0.0), "flat")
    means, counts = stats.gamma(3).ppf(np.arange(0.5, 4000) / 4000), np.arange(80)[:, None]
    worse = special.kl_div(counts, means) >= special.kl_div(2, means)
    wanted = (stats.poisson.pmf(counts, means) * worse).sum(axis=0).mean()
    assert_within(fit.p_value, fit.p_value_error, wanted, relative=0.01)
    assert fit.channels[0].p_value.value == fit.p_value


def test_a_channel_that_does_not_fit_has_a_small_p_value(tmp_path):
    fit = hrp.postfit(card(tmp_path, grid_fit.CARD.format(24, 5, 95)))
    a, b, _ = (channel.p_value.value for channel in fit.channels)
    assert b < 0.002 < 0.05 < a
    assert fit.p_value < 0.005


def test_the_prefit_band_is_the_spread_under_the_priors():
    fit = hrp.postfit(gamma_model())
    before = fit.prefit
    assert before.total.mean == pytest.approx([3 + 0.5 / 0.3, 4, 32])
    variances = np.array([1 + 0.5 / 0.09, 2, 30.2])
    assert_within(before.total.std, before.total.std_error, np.sqrt(variances))
    assert_within(before.sums.total.std, before.sums.total.std_error, np.sqrt(variances.sum()))
    assert fit.yields.sums.total.mean == pytest.approx(fit.total.mean.sum())
    histogram = fit.to_hist(sample="signal")
    assert histogram.values() == pytest.approx(fit.samples["signal"].mean)
    assert histogram.variances() == pytest.approx(fit.samples["signal"].std ** 2)


def test_sums_of_many_per_bin_parameters_explain_as_much_as_all_of_them(monkeypatch):
    rng = np.random.default_rng(1)
    signal, background = rng.uniform(0.2, 3, 90), rng.uniform(5, 40, 90)
    model = hrp.counting(
        observed=rng.poisson(2 * signal + background),
        signal=hrp.Gamma(np.full(90, 25.0), 25 / signal),
        background=hrp.Gamma(np.full(90, 30.0), 30 / background),
    )
    whole = hrp.postfit(model, precision=0.01).breakdown["MC statistics"]
    monkeypatch.setattr(covariances, "_MOST_LOCAL", 10)
    summed = hrp.postfit(model, precision=0.01, seed=1).breakdown["MC statistics"]
    assert 0.2 < whole.value < 0.8
    assert_within(summed.value, math.hypot(whole.error, summed.error), whole.value)


def test_each_channel_alone_keeps_the_control_region(tmp_path):
    model = card(tmp_path, grid_fit.CARD.format(*COUNTS))
    a, _, control = (c.alone for c in hrp.postfit(model, channels_alone=True).channels)
    masked = hrp.posterior(hrp.load(tmp_path / "card.txt", mask="b"), seed=1)
    assert_within(a.median, math.hypot(a.median_error, masked.ppf_error(0.5)), masked.median())
    assert control.median is None
    assert "control region" in control.reason


def test_groups_of_the_user(tmp_path):
    fit = hrp.postfit(card(tmp_path, grid_fit.CARD.format(*COUNTS)), groups={"all": "*"})
    assert list(fit.breakdown) == ["data statistics", "all"]
    assert sum(share.value for share in fit.breakdown.values()) == pytest.approx(1)


def test_without_a_variance_the_yields_still_hold():
    model = hrp.counting(observed=5, signal=hrp.Gamma(1.5, 1.5), background=0.0)
    with pytest.warns(hrp.HepRefPriorWarning, match="no variance"):
        fit = hrp.postfit(model)
    assert all(math.isnan(impact.value) for impact in fit.impacts.values())
    assert_within(fit.total.mean, fit.total.mean_error, 5.5, relative=0.001)  # Gamma(n + ½)


@pytest.mark.parametrize("study", [hrp.postfit, hrp.evidence])
def test_refusals(study):
    with pytest.raises(hrp.InputError, match="blind"):
        study(hrp.counting(observed=None, signal=1.0, background=1.0))
    with pytest.raises(hrp.InputError, match="takes a Model, not a str"):
        study("card.txt")


@pytest.mark.parametrize("sampler", [None, "hmc"])
def test_draws_at_no_signal_are_the_conjugate_posterior(sampler):
    model = hrp.counting(observed=12, signal=1.0, background=hrp.Gamma(2.5, 0.5))
    draws = conditional_draws(model, 0.0, 1000, Options(sampler))
    assert stats.kstest(draws[0], stats.gamma(14.5, scale=1 / 1.5).cdf).pvalue > 1e-3
