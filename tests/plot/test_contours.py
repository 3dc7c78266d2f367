from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.path import Path
from scipy import stats

import heprefprior as hrp
from heprefprior import plot
from heprefprior.model.binned import Parameter
from heprefprior.results.sampling import Draws
from tests.plot.extents import faults
from tests.plot.test_content import legend
from tests.results import made

DRAWS = 20_000
LEVELS = np.array([0.95, 0.68])


def joint_of(values, signed, weights=None):
    """A result with these draws. The contours read nothing else of it."""
    base = made.joint(("x", "y"), 100)
    parts = [
        replace(m, parameter=Parameter(m.parameter.name, signed=signed)) for m in base._marginals
    ]
    weights = np.ones(len(values)) if weights is None else weights
    draws = Draws(("x", "y"), values, weights / weights.sum())
    return replace(base, _marginals=tuple(parts), _points=draws)


def regions(ax):
    """The polygons that bound each shaded region, from the outermost inwards."""
    (filled,) = (c for c in ax.collections if isinstance(c, ContourSet) and c.filled)
    starts = [np.flatnonzero(path.codes == Path.MOVETO)[1:] for path in filled.get_paths()]
    bands = [np.split(p.vertices, s) for p, s in zip(filled.get_paths(), starts, strict=True)]
    return [[polygon for band in bands[k:] for polygon in band] for k in range(len(bands))]


def inside(region, points):
    return sum(Path(polygon).contains_points(points).astype(int) for polygon in region) % 2 == 1


def area(region):
    return sum((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 for x, y in map(np.transpose, region))


def ellipse(rng, n, width=1.0):
    x = rng.normal(size=n)
    return np.column_stack([x, width * rng.normal(size=n) - x])


def two_modes(rng, n):
    """The second is 100 times as narrow, and 3000 of its widths away."""
    points = rng.normal(size=(n, 2))
    return np.where(rng.random((n, 1)) < 0.4, 30 + points / 100, points)


def two_modes_area(cl):
    # Each mode leaves out 2πσ² times the density on the contour.
    height = (1 - cl) / (2 * np.pi * (1 + 1e-4))
    modes = ((0.6, 1), (0.4, 1e-4))
    return sum(2 * np.pi * v * np.log(w / (2 * np.pi * v * height)) for w, v in modes)


def ring(rng, n):
    angle, radius = rng.uniform(0, 2 * np.pi, n), np.sqrt(rng.normal(1, 0.04, n))
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def simplex_ridge(rng, n):
    """Only the sum is measured, to 0.3%."""
    share = rng.random((n, 1))
    return np.hstack([share, 1 - share]) * np.sqrt(rng.normal(1, 0.006, (n, 1)))


def normal_area(cl):
    return -2 * np.pi * np.log(1 - cl)


def band_width(cl):
    return 2 * stats.norm.ppf((1 + cl) / 2)


# How to draw, whether the parameters are signed, and the area of the highest-density region.
SHAPES = {
    "normal": (ellipse, True, normal_area),
    "ridge": (lambda r, n: ellipse(r, n, 1e-3), True, lambda cl: 1e-3 * normal_area(cl)),
    "two modes": (two_modes, True, two_modes_area),
    "ring": (ring, True, lambda cl: np.pi * 0.04 * band_width(cl)),
    "peak at zero": (
        lambda r, n: r.exponential([1e-9, 1e9], (n, 2)),
        False,
        lambda cl: stats.gamma(2).ppf(cl) ** 2 / 2,
    ),
    "ridge from axis to axis": (simplex_ridge, False, lambda cl: 0.003 * band_width(cl)),
    "heavy tails": (
        lambda r, n: r.normal(size=(n, 2)) / r.normal(size=(n, 1)),
        True,
        lambda cl: np.pi * ((1 - cl) ** -2 - 1),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_region_holds_its_probability_in_the_least_area(shape):
    draw, signed, exact = SHAPES[shape]
    rng = np.random.default_rng(0)
    found = regions(plot.contours(joint_of(draw(rng, DRAWS), signed), theory=False))
    fresh = draw(rng, DRAWS)
    held = np.array([inside(region, fresh).mean() for region in found])
    error = np.sqrt(2 * LEVELS * (1 - LEVELS) / DRAWS)
    assert (np.abs(held - LEVELS) < 4 * error).all()
    # No region that holds as much can be smaller. The rest is the noise of `held`.
    noise = exact(held + 3 * error / np.sqrt(2)) / exact(held) - 1
    assert (np.abs([area(region) for region in found] / exact(held) - 1) < 0.04 + noise).all()
    assert signed or min(polygon.min() for polygon in found[0]) == 0


def test_few_draws_of_an_intricate_shape_do_not_flatter_their_contour():
    rng = np.random.default_rng(0)
    found = [regions(plot.contours(joint_of(ring(rng, 1000), True), cl=0.68)) for _ in range(5)]
    held = np.mean([inside(region, ring(rng, 2000)).mean() for (region,) in found])
    assert held == pytest.approx(0.68, abs=4 * np.sqrt(0.68 * 0.32 * (1 / 5000 + 1 / 10_000)))


def test_weights_count_and_repeated_draws_add_no_wiggles():
    wide = np.repeat(np.random.default_rng(0).normal(0, 1.5, (DRAWS // 4, 2)), 8, axis=0)
    weights = np.exp(-(wide**2).sum(axis=1) * (1 - 1 / 1.5**2) / 2)
    (outline,), *_ = regions(plot.contours(joint_of(wide, True, weights), cl=0.68))
    assert np.hypot(*outline.T) == pytest.approx(stats.rayleigh.ppf(0.68), rel=0.06)


def test_the_medians_are_not_marked_between_two_modes():
    rng = np.random.default_rng(0)
    assert "Medians" not in legend(plot.contours(joint_of(ring(rng, 2000), True)))
    assert "Medians" in legend(plot.contours(joint_of(ellipse(rng, 2000), True)))


def stars(ax):
    return [line.get_xydata()[0].tolist() for line in ax.lines if line.get_marker() in "*D"]


def test_the_theory_point_is_the_reference_and_zero_for_a_coupling():
    assert stars(plot.contours(made.joint())) == [[1, 0]]
    assert stars(plot.contours(made.joint(), ["c", "$r_s"])) == [[0, 1]]
    assert stars(plot.contours(made.joint(), theory=False)) == []


def test_theory_points_have_errors_and_labels_and_are_in_view():
    theory = {"A": {"c": (-40, 1, 2), "σ/t": (3, 0.5), "$r_s": 7}, "B": [1, 2]}
    ax = plot.contours(made.joint(), theory=theory)
    assert stars(ax) == [[3, -40], [1, 2]]
    assert legend(ax)[-2:] == ["A", "B"]
    bars = [bar.get_segments()[0].tolist() for bar in ax.containers[1][2]]
    assert bars == [[[2.5, -40], [3.5, -40]], [[3, -41], [3, -38]]]
    assert ax.get_ylim()[0] < -41


def test_a_distant_default_theory_does_not_shrink_the_contours():
    ax = plot.contours(joint_of(500 + ellipse(np.random.default_rng(0), 2000), False))
    assert ax.get_xlim()[0] > 490
    assert legend(ax)[-1] == "Theory (off scale)"


def test_methods_and_orders_are_named():
    joints = [made.joint(), made.joint(first="σ/t"), made.joint(method="flat")]
    names = ["Reference prior (Method 1)", "Reference prior (Method 1, σ/t first)", "Flat prior"]
    assert legend(plot.contours(joints))[1:4] == names


def test_a_corner_plot_has_each_marginal_and_each_pair_in_its_place():
    ax = plot.corner(made.joint(), ["c", "$r_s", "σ/t"], text={"c": "$c_{tW}$"})
    assert [p.get_xlabel() for p in ax.child_axes[3:]] == ["$c_{tW}$", r"\$r_s", "σ/t [pb]"]
    x, y = ax.child_axes[0].lines[0].get_data()
    assert y == pytest.approx(stats.norm.pdf(x), abs=1e-5)
    for number, correlated in ((1, False), (3, True), (4, False)):
        (outline,) = regions(ax.child_axes[number])[1]
        assert (np.corrcoef(outline.T)[0, 1] > 0.4) == correlated
    assert ax.child_axes[3].get_xlim() == ax.child_axes[0].get_xlim()
    assert ax.child_axes[3].get_ylim() == ax.child_axes[5].get_xlim()


def test_joint_plots_go_on_the_axes_that_they_are_given():
    figure, axes = plt.subplots(1, 2, figsize=(13, 6), layout="constrained")
    assert plot.corner(made.joint(), ax=axes[0], style="ATLAS") is axes[0]
    assert plot.contours(made.joint(), ax=axes[1], style="CMS") is axes[1]
    assert faults(figure) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["c", "d"]}, "'d'"),
        ({"parameters": ["c", "c"]}, "different names"),
        ({"parameters": ["c", "σ/t", "$r_s"]}, "corner"),
        ({"cl": 68}, "cl must be"),
        ({"cl": 0.9999}, "too few for a 99.99% contour"),
        ({"theory": {"c": 1}}, "a value for each of"),
        ({"theory": [-1, 0]}, "only the value of a signed"),
        ({"theory": [1, (0, -1)]}, "only the value of a signed"),
        ({"x_range": (-1, 1)}, "x_range must be two rising numbers from 0 up"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(hrp.InputError, match=message):
        plot.contours(made.joint(), **options)


def test_the_wrong_kind_of_posterior_is_pointed_to_its_plot():
    with pytest.raises(hrp.InputError, match="marginal"):
        plot.posterior(made.joint())
    with pytest.raises(hrp.InputError, match="drawn by `posterior`"):
        plot.corner(made.posterior())


def test_the_regions_of_a_sampled_posterior_hold_their_exact_probability(tmp_path):
    """Without background, Method 1 gives gamma distributions. The first has a pole at zero."""
    rows = "bin a b\nobservation 0 3\nbin a b\nprocess x y\nprocess -1 0\nrate 1 1\n"
    (tmp_path / "card.txt").write_text(f"imax *\njmax *\nkmax *\n{rows}")
    model = hrp.load(tmp_path / "card.txt", scaling={"x": "x", "y": "y"})
    joint = hrp.joint_posterior(model, precision=0.01)
    exact = np.random.default_rng(0).gamma([0.5, 3.5], size=(DRAWS, 2))
    held = np.array([inside(region, exact).mean() for region in regions(plot.contours(joint))])
    draws = min(joint.diagnostics.effective_sample_size, joint._points.weights.size)
    error = np.sqrt(LEVELS * (1 - LEVELS) * (1 / DRAWS + 1 / draws))
    assert (np.abs(held - LEVELS) < 4 * error).all()
