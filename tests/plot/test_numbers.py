"""The numbers, the theory and the crossings on plots of posteriors and scans."""

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior import plot
from tests.plot.test_content import legend, x_range
from tests.results import made


def entry(ax, name):
    handles, labels = ax.get_legend_handles_labels()
    return next(h for h, label in zip(handles, labels, strict=True) if label.startswith(name))


def band_edges(band, at):
    x, y = band.get_paths()[0].vertices.T
    return np.unique(y[np.isclose(x, at)])


# Γ(4.5) has the mode 3.5, and the quantiles 2.477, 4.171, 6.526 and 8.459 at 16, 50, 84 and 95%.
@pytest.mark.parametrize(
    ("result", "options", "text"),
    [
        (made.posterior, {}, "< 8.46 pb"),
        (made.posterior, {"kind": "central", "cl": 0.68}, "{4.2^{+2.4}_{-1.7}}"),
        (made.posterior, {"kind": "shortest", "cl": 0.68}, "{3.5^{+"),
        (lambda: made.posterior(4e4, 1e-4), {"kind": "central", "cl": 0.68}, "4.000 ± 0.020"),
        (lambda: made.posterior(scale=1e3), {}, "< 8460 pb"),
        (lambda: made.posterior(scale=1e-9), {}, r"{8.46\times 10^{-9}}"),
        (lambda: made.posterior(1e6, 1e-6), {}, f"< {stats.gamma(1e6).ppf(0.95) / 1e6:.4f} pb"),
        (lambda: made.posterior(0.5), {"kind": "shortest", "cl": 0.68}, "{0.00^{+0.49}"),
        (
            lambda: made.posterior(_density=made.tabulated(stats.gamma(4.5), 4.5, error=0.05)),
            {},
            "< 8.5 pb",
        ),
    ],
)
def test_a_posterior_shows_its_numbers_to_the_digits_that_mean_something(result, options, text):
    name, numbers = legend(plot.posterior(result(), numbers=True, **options))[1].split("\n")
    assert name == "Reference prior (Method 1)"
    assert text in numbers


@pytest.mark.parametrize("log_x", [False, True])
@pytest.mark.parametrize("theory", [0.01, 40])
def test_the_theory_and_its_band_are_in_view(theory, log_x):
    ax = plot.posterior(made.posterior(30, 0.1), theory=theory, theory_band=(0.1, 0.2), log_x=log_x)
    line, band = entry(ax, "Theory")
    assert list(line.get_xdata()) == [theory, theory]
    assert x_range(band) == pytest.approx((0.9 * theory, 1.2 * theory))
    assert ax.get_xlim()[0] < 0.9 * theory < 1.2 * theory < ax.get_xlim()[1]


@pytest.fixture(scope="module")
def coarse_scan():
    models = {m: hrp.counting(observed=5, signal=m / 100, background=3) for m in (100, 400, 1600)}
    return hrp.scan(models, theory={50: 20, 700: 0.9, 2000: 0.01}, workers=1)


@pytest.mark.parametrize(("log_x", "log_y"), [(False, False), (True, True)])
def test_each_crossing_lies_on_both_curves_as_they_are_drawn(coarse_scan, log_x, log_y):
    ax = plot.scan(coarse_scan, log_x=log_x, log_y=log_y)
    for limit, name in (("observed", "Observed"), ("expected", "Median expected")):
        stars = entry(ax, f"{limit.capitalize()} crossing").get_xydata()
        assert list(stars[:, 0]) == [
            c.coordinate for c in coarse_scan.crossings if c.limit == limit
        ]
        x, y = ax.transData.transform(stars).T
        for curve in (entry(ax, name), entry(ax, "Theory")):
            pixels = ax.transData.transform(curve.get_xydata())
            assert np.interp(x, *pixels.T) == pytest.approx(y, abs=0.01)


def test_a_theory_band_may_change_along_the_scan():
    ax = plot.scan(made.mass_scan(), theory_band={600: (0.3, 0.4), 200: 0.1, 400: 0.2})
    _, band = entry(ax, "Theory")
    assert band_edges(band, 400) == pytest.approx(40 / 2**5 * np.array([0.8, 1.2]))
    assert band_edges(band, 600) == pytest.approx(40 / 3**5 * np.array([0.7, 1.4]))


def test_points_side_by_side_take_their_theory_bands_by_name():
    scan = made.patch_scan(2)
    sizes = {point.name: size for point, size in zip(scan.points, (0.1, 0.3), strict=True)}
    _, band = entry(plot.scan(scan, theory_band=sizes), "Theory")
    heights = [np.ptp(path.vertices[:, 1]) for path in band.get_paths()]
    assert heights == pytest.approx([0.2, 0.6])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.posterior(made.posterior(), numbers=True, cl=None), "needs a cl"),
        (lambda: plot.posterior(made.posterior(), theory=-1), "theory must be"),
        (lambda: plot.posterior(made.posterior(), theory=9, x_range=(0, 5)), "outside x_range"),
        (lambda: plot.posterior(made.posterior(), theory_band=0.1), "needs a theory"),
        (lambda: plot.scan(made.mass_scan(), theory_band=15), "0.1 for 10%"),
        (lambda: plot.scan(made.mass_scan(), theory_band=(-0.1, 0.1)), "none negative"),
        (lambda: plot.scan(made.mass_scan(), theory_band={200: 0.1, 500: 0.1}), "200 to 600"),
        (lambda: plot.scan(made.patch_scan(), theory_band={"a": 0.1}), "no entry for .*150_0"),
    ],
)
def test_numbers_and_theories_that_cannot_be_drawn_are_refused(draw, message):
    with pytest.raises(hrp.InputError, match=message):
        draw()
