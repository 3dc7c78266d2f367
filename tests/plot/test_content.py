from dataclasses import replace

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior import plot
from heprefprior._notes import Note
from tests.plot.gallery import blind_scan
from tests.results import made


def legend(ax):
    return [text.get_text() for text in (ax.get_legend().get_title(), *ax.get_legend().get_texts())]


def x_range(collection):
    x = np.concatenate([path.vertices[:, 0] for path in collection.get_paths()])
    return x.min(), x.max()


def test_a_posterior_is_drawn_with_its_interval_shaded_and_its_units():
    ax = plot.posterior(made.posterior(), cl=0.68, kind="central")
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(stats.gamma(4.5).pdf(x), abs=1e-5)
    assert x_range(ax.collections[-1]) == pytest.approx(stats.gamma(4.5).ppf([0.16, 0.84]), 1e-5)
    assert ax.get_xlabel() == r"$\sigma_{t\bar{t}}$ [pb]"
    assert ax.get_ylabel() == "Posterior density [1/pb]"


def test_a_heavy_tail_gets_a_logarithmic_axis_that_reaches_its_limit():
    heavy = made.heavy_tailed()
    ax = plot.posterior(heavy)
    assert ax.get_xscale() == "log"
    assert ax.get_xlim()[1] > heavy.upper_limit()
    assert plot.posterior(heavy, log_x=False).get_xscale() == "linear"
    assert plot.posterior(made.posterior(0.5)).get_xscale() == "linear"


def test_a_prior_is_scaled_to_one_at_the_reference_value():
    x, y = plot.prior(made.prior(background=2.0)).lines[0].get_data()
    assert y == pytest.approx(np.sqrt((3.46 + 2) / (x + 2)))


def test_names_stay_text_and_only_a_label_is_typeset():
    texts = legend(plot.templates(made.model()))
    assert {"t#bar{t}", r"\$PROCESS", "W_jets [b]", r"_\$\frac\$ <b>&", "$t$ channel"} < set(texts)


def test_a_sample_keeps_its_colour_from_channel_to_channel():
    model = made.model(2, backgrounds="ab")
    first, second = model.channels
    _, b, signal = second.samples
    second = replace(second, samples=(replace(b, yields=b.yields / 2), signal))
    model = replace(model, channels=(first, second))
    colours = []
    for channel in model.channels:
        key = plot.templates(model, channel=channel.name).get_legend()
        names = [text.get_text() for text in key.get_texts()]
        colours.append(key.legend_handles[names.index("b")].get_facecolor())
    assert "a" not in names
    assert colours[0] == colours[1]


def test_blind_plots_show_no_data():
    ax = plot.templates(made.model(blind=True))
    assert ("Data" in legend(ax), len(ax.figure.axes)) == (False, 1)
    assert not [text for text in legend(plot.scan(blind_scan())) if "Observed" in text]


def test_pulls_are_in_units_of_the_prior():
    posterior = made.sampled(3)
    posterior = replace(posterior, pulls=posterior.pulls[-1:])  # 2.1 ± 0.2, from 2 ± 0.25
    (bars,) = plot.pulls(posterior).containers
    assert x_range(bars.lines[2][0]) == pytest.approx((0.4 - 0.8, 0.4 + 0.8))


def test_of_too_many_pulls_those_that_change_most_are_shown():
    pulls = [replace(made.sampled().pulls[0], name=f"{x}", mean=x, std=1) for x in (0, -2, 0.1, 1)]
    ax = plot.pulls(replace(made.sampled(), pulls=tuple(pulls)), most=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["-2", "1"]
    assert "2 of 4 parameters" in legend(ax)


def test_a_scan_has_its_limits_its_bands_and_its_own_labels():
    scan = made.mass_scan()
    ax = plot.scan(scan, x_label="$m_H$ [GeV]")
    dots = ax.lines[0].get_xydata()[ax.lines[0].get_markevery()]
    np.testing.assert_allclose(dots, [[*p.coordinates, p.observed] for p in scan.points])
    for band, ends in zip(ax.collections, ((0, 4), (1, 3)), strict=True):
        for point in scan.points:
            x, y = band.get_paths()[0].vertices.T
            edges = np.unique(y[x == point.coordinates[0]])
            assert edges == pytest.approx([point.expected[end] for end in ends])
    assert ax.get_xlabel() == "$m_H$ [GeV]"
    assert "Observed crossing: 365.1" in legend(ax)


def test_the_contour_in_a_plane_lies_where_the_limit_equals_the_theory():
    _, observed, median, *_ = plot.scan(made.plane_scan(), kind="plane").collections
    for contour, total in ((observed, 700), (median, 700 + 300 * np.log(1.2))):
        assert contour.get_paths()[0].vertices.sum(axis=1) == pytest.approx(total)


def test_points_on_a_line_in_a_plane_have_no_contour():
    scan = made.plane_scan()
    line = tuple(p for p in scan.points if p.coordinates[0] == 200 + 4 * p.coordinates[1])
    assert len(line) == 3
    assert len(plot.scan(replace(scan, points=line), kind="plane").collections) == 1


def test_expected_coverage_and_robustness_show_their_numbers():
    expected, coverage, robustness = made.expected(), made.coverage(), made.robustness()
    wide, narrow = plot.expected(expected).patches
    ends = [end for bar in (wide, narrow) for end in bar.get_bbox().intervalx]
    assert ends == pytest.approx([expected.upper_limits[i] for i in (0, 4, 1, 3)])
    (points,) = plot.coverage(coverage, kind="central").containers
    assert tuple(points.lines[0].get_ydata()) == coverage.interval_coverage
    _, limits = plot.robustness(robustness).containers
    found = [variant.upper_limit for variant in robustness.variants if variant.reason is None]
    assert list(limits.lines[0].get_xdata()) == found


@pytest.mark.parametrize("kind", ["posterior", "expected", "scan", "robustness"])
def test_a_result_that_did_not_converge_is_marked(kind):
    result = made.sampled(converged=False) if kind == "posterior" else made.one_of_each()[kind]
    ax = getattr(plot, kind)(replace(result, warnings=(Note("not-converged", "Too few draws."),)))
    assert "NOT CONVERGED" in " ".join([*legend(ax), *map(str, ax.get_yticklabels())])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.posterior(made.model()), "takes a Posterior.*got Model"),
        (lambda: plot.posterior([]), "got nothing"),
        (lambda: plot.posterior(made.posterior(), style="D0"), "style must be one of"),
        (lambda: plot.posterior(made.posterior(), x_range=(0, 1), log_x=True), "above 0"),
        (lambda: plot.posterior(made.posterior(), luminosity=-1), "luminosity must be"),
        (lambda: plot.posterior(made.posterior(), ax="left"), "ax must be"),
        (
            lambda: plot.posterior([made.posterior(), made.posterior(parameter=hrp.Parameter())]),
            "different units",
        ),
        (lambda: plot.templates(made.model(), channel="SR_0"), "no channel 'SR_0'"),
        (lambda: plot.pulls(made.posterior()), "sampled route"),
        (lambda: plot.expected(made.expected(), observed=[1, 2]), "1 positive limits"),
        (lambda: plot.scan(made.mass_scan(), kind="plane"), "two numerical coordinates"),
        (lambda: plot.scan(made.mass_scan(), x_label=r"$\frac$"), "cannot be typeset"),
    ],
)
def test_what_cannot_be_drawn_is_refused_and_leaves_no_figure(draw, message):
    with pytest.raises(hrp.InputError, match=message):
        draw()
    assert plt.get_fignums() == []


def test_the_axis_of_a_flattened_histogram_names_both_variables():
    plane = hist.Hist.new.Reg(2, 0, 1, label="x").Reg(2, 0, 1, label="y").Double()
    model = hrp.from_hists(signal=plane.fill([0.1], [0.7]), blind=True)
    assert plot.templates(model).get_xlabel() == "y in slices of x"
