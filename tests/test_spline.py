import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from heprefprior._spline import Spline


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
