import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from heprefprior._spline import NaturalBasis, Spline


@pytest.mark.parametrize("size", [2, 3, 4, 5, 40])
def test_it_is_scipys_spline(size):
    rng = np.random.default_rng(size)
    nodes, values = np.cumsum(rng.uniform(0.01, 1, size)), rng.normal(size=size)
    ours, scipys = Spline(nodes, values), CubicSpline(nodes, values)
    x = np.append(nodes, rng.uniform(nodes[0], nodes[-1], 100))
    assert ours(x) == pytest.approx(scipys(x), abs=1e-10)
    assert np.sort(ours.where_slope(1.0)) == pytest.approx(
        np.sort(scipys.derivative().solve(1.0, extrapolate=False))
    )


@pytest.mark.parametrize("size", [2, 3, 4, 9])
def test_the_natural_basis_is_scipys_and_goes_on_straight(size):
    knots = np.cumsum(np.random.default_rng(size).uniform(0.2, 2, size))
    x, spline = np.linspace(-1, 20, 50), CubicSpline(knots, np.eye(size), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    expected = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    np.testing.assert_allclose(NaturalBasis(knots)(x), expected, atol=1e-11)
    np.testing.assert_allclose(
        NaturalBasis(knots, level_outside=True)(x), spline(inside), atol=1e-11
    )
