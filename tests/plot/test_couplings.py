"""The plots of one parameter, when it is signed or is one of several."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior import plot
from heprefprior.cli.plots import joint_plots, robustness_plots, variation_plots
from heprefprior.results.prior import Prior
from heprefprior.results.robustness import Robustness, Variant
from tests.plot.extents import faults
from tests.plot.test_content import legend
from tests.results import made

COUPLING = made.coupling().parameter
CARD = """imax *
jmax *
kmax *
bin a b
observation 14 7
bin a a a b b b
process lin quad bkg lin quad bkg
process -1 0 1 -1 0 1
rate -3.0 1.5 10.0 -0.6 1.2 2.0
k lnN 1.1 1.1 1.2 1.1 1.1 1.2
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "card.txt").write_text(CARD)
    own = hrp.load(tmp_path / "card.txt", scaling={"lin": "c", "quad": "c*c"}, signed=["c"])
    return replace(own, parameter=hrp.Parameter("c", reference=1.5, signed=True))


def steps(ax):
    return {p.get_label(): p.get_data().values for p in ax.patches if hasattr(p, "get_data")}


def test_each_piece_of_a_region_is_shaded_and_quoted():
    ax = plot.posterior(made.coupling(), numbers=True, theory=-0.5)
    ends = np.array([path.get_extents().intervalx for path in ax.collections[1].get_paths()])
    assert made.two_modes(ends) == pytest.approx(made.two_modes(ends[0, 0]), rel=1e-3)
    held = 0.3 * np.diff(stats.norm.cdf(ends[0], -2, 0.3))
    assert held + 0.7 * np.diff(stats.norm.cdf(ends[1], 2.5, 0.5)) == pytest.approx(0.95, abs=1e-4)
    assert r"[−2.6, −1.4] $\cup$ [1.5, 3.5] TeV$\mathdefault{^{−2}}$" in legend(ax)[1]
    assert legend(ax)[2:] == ["95% highest-density region", "Theory: c = −0.5 TeV⁻²"]
    assert ax.get_xlim()[0] < ends.min()


def test_a_negative_estimate_is_quoted_with_its_interval():
    below = made.coupling(made.on_the_line(stats.norm(-3, 0.5).pdf, (-7, 1)))
    ax = plot.posterior(below, kind="central", cl=0.6827, numbers=True, x_range=(-6, -1))
    assert "c = −3.00 ± 0.50" in legend(ax)[1]


def test_a_prior_that_vanishes_at_the_reference_is_scaled_elsewhere():
    ax = plot.prior(Prior("method1", COUPLING, lambda x: (np.abs(x - 1), 0 * x)))
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1], ax.get_ylabel()) == (-5, 5, "Prior, relative to c = −5 TeV⁻²")
    assert y == pytest.approx(np.abs(x - 1) / 6)


def test_destructive_interference_is_drawn_below_zero_and_leaves_the_background_whole(model):
    ax = plot.templates(model)
    drawn = steps(ax)
    assert drawn["bkg"] == pytest.approx([10, 2])
    assert drawn["lin"] == pytest.approx([-4.5, -0.9])
    assert drawn["quad"] == pytest.approx([3.375, 2.7])
    assert drawn["Signal + background"] == pytest.approx([8.875, 3.8])
    assert ax.get_ylim()[0] < -4.5
    assert faults(ax.figure) == []


def test_a_squared_parameter_is_not_quoted_for_yields_that_its_mean_does_not_give(tmp_path):
    card = tmp_path / "card.txt"
    card.write_text(CARD.replace("-3.0", "3.0").replace("-0.6", "0.6"))
    fit = hrp.postfit(hrp.load(card, scaling={"lin": "c", "quad": "c*c"}), precision=0.05)
    assert not fit.parameter.signed
    hrp.write(tmp_path / "fit.json", fit)
    for result in (fit, hrp.read_result(tmp_path / "fit.json")):
        assert legend(plot.templates(result))[0].endswith("\nSignal averaged over the posterior")
    linear = replace(fit, processes=tuple(replace(p, quadratic=False) for p in fit.processes))
    assert "\nSignal at c = " in legend(plot.templates(linear))[0]


def test_variations_scale_each_signal_by_its_own_power(model):
    (only,) = variation_plots(model)
    ax = plot.variations(model, **only.options, samples=["lin", "quad"])
    assert steps(ax)["quad"] == pytest.approx([3.375, 2.7])
    assert ax.figure.axes[1].patches[0].get_data().values == pytest.approx([1.1, 1.1])


def test_the_legend_gives_each_signal_its_reference():
    title = legend(plot.templates(hrp.load("examples/s_and_t_channel.yaml")))[0]
    assert "$\\sigma_s$ = 1.12 pb,\n$\\sigma_t$ = 2.34 pb" in title


def test_expected_limits_have_a_band_at_each_end():
    lower = tuple(-made.BAND[::-1])
    result = replace(made.expected(), parameter=COUPLING, lower_limits=lower)
    ax = plot.expected(replace(result, region=((-1, 0.5), (2, 3))), observed=(-1.2, 4))
    spans = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.patches]
    wanted = [(-2.01, -0.52), (1.56, 6.03), (-1.43, -0.71), (2.13, 4.29), (-1, 0.5), (2, 3)]
    assert np.array(spans) == pytest.approx(np.array(wanted))
    assert ax.lines[0].get_xdata().tolist() == [-1.2, 4]
    with pytest.raises(hrp.InputError, match=r"pairs \(low, high\)"):
        plot.expected(result, observed=4)


def signed_scan():
    scan = made.mass_scan()
    points = tuple(
        replace(
            point,
            theory=None,
            observed_lower=-2 * point.observed,
            expected_lower=tuple(-np.array(point.expected[::-1])),
            observed_region=((-2 * point.observed, -point.observed), (0, point.observed)),
        )
        for point in scan.points
    )
    return replace(scan, parameter=COUPLING, points=points, theory=(), crossings=())


def test_a_scan_has_both_limits_and_the_pieces_of_each_region():
    scan = signed_scan()
    ax = plot.scan(scan)
    upper, lower = (line.get_ydata() for line in ax.lines if line.get_marker() == "o")
    assert lower == pytest.approx(-2 * upper)
    assert ax.get_ylim()[0] < lower.min()
    assert len(ax.collections[-1].get_segments()) == 2 * len(scan.points)
    assert legend(ax).count("Observed") == 1


def test_robustness_draws_one_parameter_with_both_limits_and_names_the_orders():
    variants = [
        Variant(choice, name, 3, 0.1, 1, (0.5, 2), None, lower, 0.1, parameter)
        for parameter, lower in (("σ", None), ("c", -2))
        for choice, name in (("nominal", "method1"), ("order", "σ"))
    ]
    study = Robustness("method1", 0.95, made.PARAMETER, variants, _other_parameters=(COUPLING,))
    assert len(plot.robustness(study).get_yticks()) == 2
    ax = plot.robustness(study, **robustness_plots(study)[1].options)
    assert ax.get_yticklabels()[1].get_text() == f"Method 1, {made.PARAMETER.label} first"
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() in "<>"] == [3, -2]
    assert ax.get_xlim()[0] < -2


def test_logarithms_of_a_signed_parameter_are_refused():
    for draw in (
        lambda: plot.posterior(made.coupling(), log_x=True),
        lambda: plot.prior(replace(made.prior(), parameter=COUPLING), log_x=True),
        lambda: plot.expected(replace(made.expected(), parameter=COUPLING), log_x=True),
        lambda: plot.scan(signed_scan(), log_y=True),
        lambda: plot.scan(signed_scan(), kind="plane"),
    ):
        with pytest.raises(hrp.InputError, match="'c' is signed"):
            draw()


def test_the_command_line_leaves_many_pairs_to_the_corner_plot():
    counts = [len(joint_plots({"flat": made.joint(tuple("abcde")[:n], 20)})) for n in (2, 4, 5)]
    assert counts == [2, 7, 1]
