import numpy as np
import pytest

from heprefprior._panels import fit, sparing


@pytest.mark.parametrize(("frequency", "spared"), [(0.5, True), (40.0, False)])
def test_the_error_of_a_fit_covers_the_true_one_whether_or_not_nodes_are_spared(frequency, spared):
    calls = []

    def function(points, tolerance):
        calls.append(points.size)
        return np.sin(frequency * points)[:, None], np.full((points.size, 1), 1e-15)

    edges = np.array([0.0, 1.0, 2.0])
    panels = fit(
        sparing(function, 1.5), edges[:-1], edges[1:], lambda a, b: np.full((a.size, 1), 1e-7)
    )
    x = np.linspace(0, 2, 1000)
    values, errors = panels(x)
    assert (np.abs(values[:, 0] - np.sin(frequency * x)) <= errors[:, 0]).all()
    assert errors.max() < 1e-7
    assert (calls == [18]) == spared
