"""What the plots of yields show: `templates`, `yields` and `variations`."""

from dataclasses import replace

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import optimize, stats

import heprefprior as hrp
from heprefprior import plot
from heprefprior.plot._stack import pulls
from tests.plot.test_content import legend
from tests.results import made

SIGNAL, TOP, W = np.array([1.0, 2, 4]), np.array([40.0, 20, 10]), np.array([5.0, 4, 3])
DATA = np.array([50.0, 20, 25])
DRAWS = 0.045
"""Four standard errors of a width from the 4096 draws of the priors."""


def exact(values, *axes):
    """A histogram without Monte Carlo errors."""
    histogram = hist.Hist(*axes, storage=hist.storage.Weight())
    histogram.view().value = values
    return histogram


def model(edges=(0, 10, 20, 40), top=TOP, data=DATA):
    axis = hist.axis.Variable(edges, label="m [GeV]")
    return hrp.from_hists(
        data=hist.Hist(axis, data=data),
        signal={"s": exact(SIGNAL, axis)},
        background={"top": exact(top, axis), "w": exact(W, axis)},
        systematics=[hrp.Normalisation("rate", (0.8, 1.25), samples="w")],
        parameter=hrp.Parameter("σ", "pb", 2.0),
    )


MODEL = model()
W_STD = W * stats.lognorm(np.log(1.25)).std()


def drawn(function, *arguments, **options):
    """The two panels. Without a layout engine, they are drawn much faster."""
    panels = Figure().subplots(2, sharex=True)
    function(*arguments, ax=panels, **options)
    return panels


def steps(ax):
    return [patch.get_data() for patch in ax.patches]


def dots(ax):
    return np.asarray(ax.containers[0].lines[0].get_ydata(), dtype=float)


def test_the_stack_the_band_and_the_ratio_are_the_model_s():
    upper, lower = drawn(plot.templates, MODEL)
    *layers, band = steps(upper)
    total = SIGNAL + TOP + W
    assert np.array([layer.values for layer in layers]) == pytest.approx(
        np.array([total, TOP + W, W])
    )
    assert (band.values + band.baseline) / 2 == pytest.approx(total)
    assert (band.values - band.baseline) / 2 == pytest.approx(W_STD, rel=DRAWS)
    assert dots(upper) == pytest.approx(DATA)
    assert dots(lower) == pytest.approx(DATA / total)
    assert steps(lower)[0].values == pytest.approx(band.values / total)
    assert legend(upper) == ["Pre-fit\nSignal at σ = 2 pb", "Data", "s", "top", "w", "Uncertainty"]
    bars = np.array(upper.containers[0].lines[2][-1].get_segments())[:, :, 1]
    tail = stats.norm.sf(1)
    assert pytest.approx(stats.gamma([DATA, DATA + 1]).ppf([[tail], [1 - tail]])) == bars.T


def test_an_overlaid_signal_is_scaled_above_but_not_in_the_ratio():
    upper, lower = drawn(plot.templates, MODEL, signal="overlaid", signal_scale=10)
    line, top, *_ = steps(upper)
    assert (line.values, top.values) == (pytest.approx(10 * SIGNAL), pytest.approx(TOP + W))
    assert "s × 10" in legend(upper)
    assert (lower.get_ylabel(), dots(lower)) == ("Data / Bkg.", pytest.approx(DATA / (TOP + W)))
    assert steps(lower)[-1].values == pytest.approx(1 + SIGNAL / (TOP + W))


def test_events_per_width_and_a_wide_last_bin_keep_their_true_numbers():
    upper, lower = drawn(plot.templates, model(edges=(0, 10, 30, 1030)), per_width=10)
    factors = np.array([1, 0.5, 0.01])
    assert steps(upper)[0].values == pytest.approx((SIGNAL + TOP + W) * factors)
    assert steps(upper)[0].edges.tolist() == [0, 10, 30, 50]
    assert dots(upper) == pytest.approx(DATA * factors)
    assert dots(lower) == pytest.approx(DATA / (SIGNAL + TOP + W))
    assert upper.get_ylabel() == "Events / 10 GeV"
    assert (lower.get_xticks()[-1], lower.get_xticklabels()[-1].get_text()) == (50, "1030")


def test_the_user_sets_colours_order_and_labels():
    options = {"colors": {"w": "#123456"}, "order": ["top", "w"], "labels": {"w": "$W$+jets"}}
    upper, _ = drawn(plot.templates, MODEL, style="CMS", **options)
    assert legend(upper)[2:5] == ["s", "$W$+jets", "top"]
    assert steps(upper)[2].values == pytest.approx(TOP)
    blue, _, red, *_ = mplhep.style.CMS["axes.prop_cycle"].by_key()["color"]
    assert [to_hex(patch.get_fc()) for patch in upper.patches[:3]] == [red, "#123456", blue]
    upper, _ = drawn(plot.templates, MODEL, labels={"top": "All", "w": "All"})
    assert legend(upper)[2:-1] == ["s", "All"]
    assert steps(upper)[1].values == pytest.approx(TOP + W)


def test_a_negative_sample_leaves_the_top_of_the_stack_at_the_total():
    upper, _ = drawn(plot.templates, model(top=-W / 2))
    assert steps(upper)[0].values == pytest.approx(SIGNAL + W / 2)
    assert "top (subtracted)" in legend(upper)


def test_a_projection_sums_the_grid_and_its_band_is_correlated():
    axes = hist.axis.Regular(2, 0, 1, label="a"), hist.axis.Variable([0, 1, 3, 7], label="b")
    grid = np.array([[10.0, 20, 30], [1, 2, 3]])
    plane = hrp.from_hists(
        data=hist.Hist(*axes, data=2 * grid),
        signal=exact(grid / 10, *axes),
        background={"b": exact(grid, *axes)},
        systematics=[hrp.Normalisation("rate", 1.1, samples="b")],
    )
    for key, kept in ((0, 0), ("b", 1)):
        upper, lower = drawn(plot.templates, plane, projection=key)
        top, _, band = steps(upper)
        summed = grid.sum(axis=1 - kept)
        assert (top.values, dots(upper)) == (pytest.approx(1.1 * summed), pytest.approx(2 * summed))
        assert (top.edges.tolist(), lower.get_xlabel()) == ([*axes[kept].edges], "ab"[kept])
        spread = summed * stats.lognorm(np.log(1.1)).std()
        assert band.values - top.values == pytest.approx(spread, rel=DRAWS)


def test_sparse_data_lose_their_empty_bins_and_a_log_axis_ignores_negligible_ones():
    axis, counts = hist.axis.Regular(200, 0, 1), np.zeros(200)
    counts[[3, 50]] = 2, 1
    falling = exact(np.exp(-np.arange(200) / 5), axis)
    sparse = hrp.from_hists(
        data=hist.Hist(axis, data=counts), signal=falling, background=0.5 * falling
    )
    upper, lower = drawn(plot.templates, sparse, log_y=True)
    assert np.flatnonzero(np.isfinite(dots(upper))).tolist() == [3, 50]
    assert 1e-3 < upper.get_ylim()[0] < 1e-2
    assert np.isfinite(dots(lower)).sum() == 2


def test_after_the_fit_the_signal_is_fitted_or_at_its_reference():
    fit = made.postfit()
    after, before, first = fit.yields, fit.prefit, {"channel": fit.channels[0].name}
    for options, top, band in (
        ({}, after.total.mean, after.total),
        ({"prefit": True}, before.total.mean, before.total),
        ({"signal": "stacked"}, after.background.mean + before.signal.mean, after.background),
        ({"signal": "none"}, after.background.mean, after.background),
    ):
        upper, lower = drawn(plot.templates, fit, **first, **options)
        assert steps(upper)[0].values == pytest.approx(top[:3])
        assert steps(upper)[-1].values == pytest.approx((band.mean + band.std)[:3])
        assert dots(lower) == pytest.approx([12, 25, 31] / band.mean[:3])
        assert legend(upper)[0].split("\n")[1] == ("Pre-fit" if "prefit" in options else "Post-fit")


def test_the_summary_has_one_bin_per_channel():
    fit = made.postfit()
    upper, lower = drawn(plot.yields, fit)
    assert dots(upper).tolist() == [68, 242, 52]
    assert steps(upper)[0].values == pytest.approx(np.add.reduceat(fit.total.mean, [0, 3, 7]))
    assert [label.get_text() for label in lower.get_xticklabels()] == [r"SR \$1", "<i>/CR", "count"]


@pytest.mark.parametrize(("count", "mean", "std"), [(9, 2, 0.5), (0, 3, 1), (1, 0.01, 0.02)])
def test_a_pull_is_the_root_of_the_likelihood_ratio_of_a_count_and_a_sideband(count, mean, std):
    sideband, ratio = (mean / std) ** 2, mean / std**2

    def deviance(b):
        terms = ((count, b), (sideband, ratio * b))
        return 2 * sum(m - n + (n and n * np.log(n / m)) for n, m in terms)

    best = optimize.minimize_scalar(deviance, bounds=(1e-6, 20), options={"xatol": 1e-10})
    found = pulls(*np.array([[count], [mean], [std**2]], dtype=float))
    assert found == pytest.approx(np.sign(count - mean) * np.sqrt(best.fun))


def test_pulls_after_the_fit_are_not_widened_by_the_band():
    fit = made.postfit()
    _, lower = drawn(plot.templates, fit, channel="count", panel="pulls")
    mean = fit.total.mean[-1]
    deviance = 2 * (stats.poisson.logpmf(52, 52) - stats.poisson.logpmf(52, mean))
    assert steps(lower)[0].values == pytest.approx([np.sign(52 - mean) * np.sqrt(deviance)])


def test_variations_are_the_templates_that_were_given():
    axis, up, down = hist.axis.Regular(3, 0, 3), TOP * [1.2, 1, 0.9], TOP * [0.7, 1, 1.05]
    shape = hrp.Shape("jes", samples="top", up=exact(up, axis), down=exact(down, axis))
    blind = hrp.from_hists(
        signal={"s": exact(SIGNAL, axis)},
        background={"top": exact(TOP, axis), "w": exact(W, axis)},
        systematics=[shape, hrp.Normalisation("jes", (0.9, 1.3), samples="s")],
        parameter=hrp.Parameter("σ", "pb", 2.0),
        blind=True,
    )
    upper, lower = drawn(plot.variations, blind, "jes")
    wanted = np.array([TOP, up, down, SIGNAL, 1.3 * SIGNAL, 0.9 * SIGNAL])
    assert np.array([step.values for step in steps(upper)]) == pytest.approx(wanted)
    assert steps(lower)[1].values == pytest.approx(down / TOP)
    assert legend(upper) == ["jes", "top", "s", "Nominal", "+1σ", "−1σ"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "fitted"}, "needs the result of postfit"),
        ({"signal_scale": 5}, "is for signal='overlaid'"),
        ({"panel": "pull"}, "panel must be one of"),
        ({"colors": {"tpo": "red"}}, "no sample 'tpo'.*top"),
        ({"colors": {"top": "reddish"}}, "not a matplotlib colour"),
        ({"order": "top"}, "must be a list"),
        ({"projection": 0}, "only one axis"),
        ({"log_x": True}, "starts above 0"),
        ({"per_width": -1}, "per_width must be"),
    ],
)
def test_wrong_options_are_refused_and_leave_no_figure(options, message):
    with pytest.raises(hrp.InputError, match=message):
        plot.templates(MODEL, **options)
    assert plt.get_fignums() == []


def test_a_variation_that_does_not_exist_is_refused():
    with pytest.raises(hrp.InputError, match=r"no nuisance parameter 'rat'.*rate"):
        plot.variations(MODEL, "rat")
    free = replace(MODEL, nuisances=(replace(MODEL.nuisances[0], prior=None),))
    with pytest.raises(hrp.InputError, match="flat prior"):
        plot.variations(free, "rate")
