"""Studies of models with several parameters of interest, or with a coupling."""

import csv
import tarfile
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import heprefprior as hrp
from heprefprior._notes import Notes
from heprefprior.engines.options import Options
from heprefprior.model.binned import Parameter
from heprefprior.model.build import build_model
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.studies.asimov.coupling import coupling_quantiles
from heprefprior.studies.constrained import simulate_constrained, with_measurements
from heprefprior.studies.ensemble import Study
from heprefprior.studies.postfit import covariances
from heprefprior.studies.robustness import changes
from heprefprior.writers import schema
from tests.engines.sampled.several_cases import REFERENCE
from tests.studies.grid_cards import COUPLING, MIXED, OWN_BIN
from tests.studies.test_postfit import assert_within

SQUARE = replace(COUPLING, rates=((0, 0), *COUPLING.rates[1:]))
ROUGH = {"precision": 0.02}
CHANNELS = """\
bin s t both control
observation 14 20 17 215
bin s s t t both both both control
process schan bkg tchan bkg schan tchan bkg bkg
process -1 1 0 1 -1 0 1 1
rate 5 10 8 10 3 4 10 200
norm lnN - 1.3 - 1.3 - - 1.3 1.3
"""


def read(folder, text, **options):
    (folder / "other.txt").write_text(text)
    return hrp.load(folder / "other.txt", **options)


def templates(scalings, parameter, *others):
    """Simulated counts in 40 bins, with Monte Carlo statistics of 20% on every template."""
    rng = np.random.default_rng(1)
    yields = rng.uniform(0.2, 3, (3, 40)) * [[2], [2], [10]]
    kinds = [*(("signal", scaling) for scaling in scalings), ("background", ())]
    samples = tuple(
        Sample(f"s{i}", role, own, (0.2 * own) ** 2, scaling=scaling)
        for i, ((role, scaling), own) in enumerate(zip(kinds, yields, strict=True))
    )
    channel = Channel("all", rng.poisson(yields.sum(axis=0)).astype(float), samples)
    return build_model(
        [channel], notes=Notes(), parameter=parameter, other_parameters=others, match="mean"
    )


def assert_exports(result, folder, *columns):
    """It comes back whole from both kinds of file, and the tables have these columns."""
    for name in ("result.json", "result.root"):
        hrp.write(folder / name, result)
        back = hrp.read_result(folder / name)
        assert schema.encode(back) == schema.encode(result)
        assert repr(back) == repr(result)
    hrp.write(folder / "tables.tex", result)
    hrp.write(folder / "tables.csv", result)
    hrp.write_hepdata(folder / "hepdata.tar.gz", result)
    assert tarfile.is_tarfile(folder / "hepdata.tar.gz")
    with (folder / "tables.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert set(columns) <= set(rows[0])
    return back, rows


def assert_fit_matches(fit, points, means, weights, order):
    assert_within(fit.total.mean, fit.total.mean_error, means @ weights)
    spread = np.sqrt(np.diag(np.cov(means, aweights=weights, ddof=0)))
    assert_within(fit.total.std, fit.total.std_error, spread)
    covariance = np.cov(points[order], aweights=weights, ddof=0)
    widths = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(widths, widths)
    assert_within(fit.correlation, fit.correlation_error, correlation)
    assert list(fit.impacts) == ["k"]
    assert_within(fit.impacts["k"].value, fit.impacts["k"].error, covariance[0, -1] / widths[-1])
    rest = fit.breakdown["data statistics"]
    assert_within(rest.value, rest.error, 1 - correlation[0, -1] ** 2)


def p_value(counts, means, weights):
    rng = np.random.default_rng(0)
    drawn = means[:, rng.choice(weights.size, 200_000, p=weights)]
    replicas, observed = rng.poisson(drawn), np.array(counts)[:, None]
    return np.mean((special.kl_div(replicas, drawn) - special.kl_div(observed, drawn)).sum(0) >= 0)


@pytest.mark.parametrize(("number", "card"), [(0, MIXED), (1, OWN_BIN)])
def test_robustness_tabulates_the_orders(tmp_path, number, card):
    wanted = REFERENCE[number]["quantiles"]
    study = hrp.robustness(card.model(tmp_path), **ROUGH)
    assert [parameter.name for parameter in study.parameters] == ["r_s", "r_t"]
    for name in ("r_s", "r_t"):
        rows = {variant.name: variant for variant in study.marginal(name).variants}
        for key, quantiles in wanted.items():
            row = rows[key.removeprefix("method1, ").removesuffix(" first")]
            assert_within(row.upper_limit, row.upper_limit_error, quantiles[name][4])
        cases = ["own-bins" if card is OWN_BIN else "flat-in-yield", "flat-in-yield", None]
        assert [rows[key].first_prior for key in ("r_s", "r_t", "method1")] == cases
        assert rows["without k"].upper_limit < rows["method1"].upper_limit
    assert "Method 1, r_t first (flat in yield)" in repr(study)
    back, rows = assert_exports(study, tmp_path, "upper_limit")
    assert back.variants == study.variants
    assert [row["parameter"] for row in rows] == [variant.parameter for variant in study.variants]


def test_robustness_of_a_coupling_has_both_ends(tmp_path):
    study = hrp.robustness(COUPLING.model(tmp_path), cl=0.9, **ROUGH)
    for row in (study.variants[0], study.variants[2]):
        wanted = COUPLING.quantiles(row.name, COUPLING.counts, [0.05, 0.95])[0]
        errors = row.lower_limit_error, row.upper_limit_error
        assert_within((row.lower_limit, row.upper_limit), errors, wanted)
    assert assert_exports(study, tmp_path, "lower_limit")[0].variants == study.variants


def test_an_order_that_does_not_exist_is_a_row_with_its_reason(tmp_path):
    model = read(tmp_path, CHANNELS, scaling={"schan": "c*c", "tchan": "r"}, signed=["c"])
    study = hrp.robustness(model, "flat", precision=0.05)
    for name in ("c", "r"):
        nominal, c_first, *_ = study.marginal(name).variants
        assert (nominal.lower_limit is None) == (name == "r")
        assert c_first.upper_limit is None
        assert "not signed" in c_first.reason


@pytest.mark.parametrize(
    ("card", "method", "first", "chosen"),
    [
        (MIXED, "method1", None, None),
        (MIXED, "flat", None, "r_t"),
        (OWN_BIN, "method1", "r_t", "r_t"),
    ],
)
def test_postfit_of_two_signals_against_a_grid(tmp_path, card, method, first, chosen):
    fit = hrp.postfit(card.model(tmp_path), method, parameter=chosen, first=first, precision=0.01)
    order = [1, 0, 2] if chosen else [0, 1, 2]
    assert fit.names == tuple(("r_s", "r_t", "k")[row] for row in order)
    assert fit.parameter.name == fit.names[0]
    assert fit.joint.first == first
    points, means, weights = card.posterior(method, first)
    assert_fit_matches(fit, points, means, weights, order)
    assert_within(fit.p_value, fit.p_value_error, p_value(card.counts, means, weights))
    own = fit.samples["s1"]
    assert_within(own.mean, own.mean_error, (points[1] * card.yields(points[2])[1]) @ weights)
    assert fit.prefit.total.mean == pytest.approx(np.sum(card.rates, axis=0))
    if first:
        back, _ = assert_exports(fit, tmp_path, "impact")
        assert back.parameter.name == "r_t"
        assert back.joint.names == ("r_s", "r_t")


def test_postfit_of_a_coupling_against_a_grid(tmp_path):
    fit = hrp.postfit(COUPLING.model(tmp_path), channels_alone=True)
    points, means, (weights,) = COUPLING.coupling("method1", COUPLING.counts)
    assert_fit_matches(fit, points, means, weights, [0, 1])
    assert_within(fit.p_value, fit.p_value_error, p_value(COUPLING.counts, means, weights))
    own = fit.samples["s0"]
    assert_within(own.mean, own.mean_error, (points[0] * COUPLING.yields(points[1])[0]) @ weights)
    single = hrp.posterior(COUPLING.model(tmp_path, mask="b0"))
    assert fit.channels[1].alone.interval == pytest.approx(single.interval(), abs=0.2)
    assert assert_exports(fit, tmp_path, "impact")[0].joint is None


def test_a_channel_alone_keeps_the_parameters_that_it_has(tmp_path):
    model = read(tmp_path, CHANNELS, scaling={"schan": "r_s", "tchan": "r_t"})
    fit = hrp.postfit(model, parameter="r_t", first="r_s", channels_alone=True, precision=0.01)
    s, t, both, control = (channel.alone for channel in fit.channels)
    single = hrp.posterior(read(tmp_path, CHANNELS, mask=["s", "both"]))
    assert_within(t.median, np.hypot(t.median_error, single.ppf_error(0.5)), single.median())
    assert "scales with 'r_t'" in s.reason
    assert "control region" in control.reason
    assert "r_s" in both.reason
    assert both.median is None


def test_sums_of_per_bin_parameters_keep_their_share(monkeypatch):
    model = templates([("a",), ("b",)], Parameter("a"), Parameter("b"))
    whole = hrp.postfit(model, parameter="b", precision=0.01).breakdown["MC statistics"]
    monkeypatch.setattr(covariances, "_MOST_LOCAL", 10)
    summed = hrp.postfit(model, parameter="b", precision=0.01, seed=1).breakdown["MC statistics"]
    assert 0.2 < whole.value < 0.8
    assert_within(summed.value, np.hypot(whole.error, summed.error), whole.value)


def test_the_variants_change_the_priors_of_every_component():
    model = templates([("c",), ("c", "c")], Parameter("c", signed=True))
    found = {change.name: change.model for change in changes(model, None)}
    priors = found["lognormal"].channels[0].bin_priors()
    assert ("signal", ("c", "c")) in priors
    assert all(isinstance(own.prior, hrp.LogNormal) for own in priors.values())
    assert found["without per-bin uncertainties"]._yields.names == ()


def test_constrained_toys_move_the_backgrounds_priors_and_not_the_signals():
    model = templates([("c",), ("c", "c")], Parameter("c", signed=True))
    toys, _ = simulate_constrained(model, 0.0, 2, Options(), np.random.default_rng(0))
    moved = with_measurements(model, toys[0, model.size :]).channels[0].bin_priors()
    for key, old in model.channels[0].bin_priors().items():
        assert np.allclose(moved[key].mean, old.mean) == (key[0] == "signal")


@pytest.mark.parametrize("signed", [("c",), ()])
@pytest.mark.parametrize("scale", [1, 100])
def test_the_approximate_posteriors_follow_both_modes(tmp_path, signed, scale):
    rates = scale * np.array([[-3, -1.5], [1.5, 0.8], [10, 2]])
    card = replace(COUPLING, rates=tuple(map(tuple, rates.tolist())), signed=signed)
    model, rng, levels = card.model(tmp_path), np.random.default_rng(0), np.array([0.025, 0.975])
    yields, prior = model._yields, JointPrior.of(model._yields)
    counts = rng.poisson(yields.rates(prior.draw(50, rng)).expected(0.0)).T.astype(float)
    study = Study(model, "method1", Options(), 0.0, levels)
    found = coupling_quantiles(
        study, yields, yields.rates, lambda n: prior.draw(n, rng), counts, None
    )
    assert np.quantile(abs(found - card.quantiles("method1", counts, levels)), 0.9) < 0.03


def test_the_approximate_posteriors_cross_a_range_that_is_ruled_out(tmp_path):
    exact = ((1, 1),) * 3
    model = replace(COUPLING, rates=((-5, 1), (1, 0.2), (4, 3)), kappas=exact).model(tmp_path)
    yields, prior, rng = model._yields, JointPrior.of(model._yields), np.random.default_rng(0)
    c = np.linspace(-4, 9, 13001)
    means = np.array([4 - 5 * c + c**2, 3 + c + 0.2 * c**2])
    counts, levels = np.array([[4.0, 3.0], [4.0, 8.0]]), np.array([0.025, 0.975])
    weights = stats.poisson.pmf(counts[..., None], means.clip(0)).prod(axis=1) * (means[0] > 0)
    wanted = [np.interp(levels, own.cumsum() / own.sum(), c) for own in weights]
    study, draw = Study(model, "flat", Options(), 0.0, levels), partial(prior.draw, rng=rng)
    found = coupling_quantiles(study, yields, yields.rates, draw, counts, None)
    assert wanted[1][1] > 4
    assert found == pytest.approx(np.array(wanted), abs=0.05)


@pytest.mark.parametrize(("method", "value"), [("method1", 0.0), ("flat", -1.0)])
def test_expected_interval_against_a_sum_over_counts(tmp_path, method, value):
    found = hrp.expected(COUPLING.model(tmp_path, blind=True), method, true_value=value, **ROUGH)
    lower, upper = COUPLING.bands(method, value, [0.025, 0.975])
    assert_within(found.lower_limits, found.lower_limit_errors, lower)
    assert_within(found.upper_limits, found.upper_limit_errors, upper)
    assert max(found.lower_limit_errors[2], found.upper_limit_errors[2]) < 0.1
    assert found.interval == (found.lower_limits[2], found.upper_limit)
    assert found.ensemble == "asimov"
    means = np.dot([value, value**2, 1], COUPLING.rates)
    points, _, (weights,) = COUPLING.coupling(method, means)
    held = sum(weights[(low < points[0]) & (points[0] < high)].sum() for low, high in found.region)
    assert held == pytest.approx(0.95, abs=0.02)
    assert assert_exports(found, tmp_path, "lower_limit", "interval_low")[0] == found


@pytest.mark.parametrize(
    ("signed", "options"), [((), {}), (("c",), {"nuisances": "data", "control_regions": "control"})]
)
def test_a_quadratic_coupling_expects_the_root_of_the_linear_limit(tmp_path, signed, options):
    reading = {"blind": True, "control_regions": "control", "mask": ["t", "both"]}
    text = CHANNELS.replace("215", "300")
    linear = hrp.expected(read(tmp_path, text, **reading), asimov=True, **options, **ROUGH)
    model = read(tmp_path, text, scaling={"*chan": "c*c"}, signed=list(signed) or None, **reading)
    found = hrp.expected(model, asimov=True, **options, **ROUGH)
    roots = np.sqrt(linear.upper_limits)
    errors = np.array(linear.upper_limit_errors) / (2 * roots)
    assert_within(found.upper_limits, np.hypot(found.upper_limit_errors, errors), roots)
    if signed:
        errors = np.hypot(found.lower_limit_errors, errors[::-1])
        assert_within(found.lower_limits, errors, -roots[::-1])
    else:
        assert found.lower_limits is found.region is None


def test_a_scan_has_both_ends_and_resumes(tmp_path):
    models = {1: COUPLING.model(tmp_path), 2: SQUARE.model(tmp_path)}
    found = hrp.scan(models, checkpoints=tmp_path / "points", **ROUGH)
    for point, card in zip(found.points, (COUPLING, SQUARE), strict=True):
        wanted = card.quantiles("method1", card.counts, [0.025, 0.975])[0]
        errors = point.observed_lower_error, point.observed_error
        assert_within((point.observed_lower, point.observed), errors, wanted)
        lower = card.bands("method1", 0.0, [0.025])[0]
        assert_within(point.expected_lower, point.expected_lower_errors, lower)
        assert len(point.observed_region) == 2
    assert hrp.scan(models, checkpoints=tmp_path / "points", **ROUGH).points == found.points
    back, _ = assert_exports(found, tmp_path, "observed_lower", "expected_lower_median")
    assert back.points == found.points


@pytest.mark.parametrize(
    ("card", "study", "options", "message"),
    [
        (MIXED, hrp.expected, {"asimov": True}, "expected is about one parameter .* 'r_t'"),
        (MIXED, hrp.coverage, {"true_value": 1}, "coverage is about one parameter"),
        (MIXED, hrp.evidence, {}, "evidence is about one parameter"),
        (MIXED, hrp.scan, {}, "point '1': scan is about one parameter"),
        (MIXED, hrp.postfit, {"parameter": "r_u"}, "parameter must be one of r_s, r_t"),
        (COUPLING, hrp.postfit, {"first": "c"}, "only 'c'"),
        (COUPLING, hrp.coverage, {"true_value": 1}, "'c' is signed.* use expected"),
        (replace(SQUARE, signed=()), hrp.evidence, {}, "'c' enters squared"),
        (COUPLING, hrp.expected, {"toys": 10}, "Leave out toys"),
        (COUPLING, hrp.scan, {"toys": 10}, "Leave out toys"),
        (COUPLING, hrp.scan, {"theory": 1}, "Leave out theory"),
        (COUPLING, hrp.expected, {"nuisances": "data", "true_value": 1}, "true_value=0"),
        (replace(SQUARE, signed=()), hrp.expected, {"true_value": -1}, "must not be negative"),
        (
            replace(COUPLING, rates=((-3, -1), (0, 0), (10, 2))),
            hrp.expected,
            {"true_value": 3},
            "rules out true_value 3",
        ),
    ],
)
def test_what_does_not_apply_is_refused(tmp_path, card, study, options, message):
    model = card.model(tmp_path)
    with pytest.raises(hrp.InputError, match=message):
        study({1: model} if study is hrp.scan else model, **options)
