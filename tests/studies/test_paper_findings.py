"""The findings of Phys. Rev. D 82, 034002, in the numbers behind examples/paper_figures.py.

The script as a whole is run from docs/validation.md.
"""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import heprefprior as hrp


@pytest.fixture(scope="module")
def paper(project):
    return SimpleNamespace(**runpy.run_path(str(project / "examples" / "paper_figures.py")))


@pytest.mark.parametrize("count", [0, 1, 4])
def test_the_two_methods_nearly_agree_and_favour_smaller_values_than_a_flat_prior(paper, count):
    x = np.linspace(0.05, 12, 100)
    first, second, flat = (
        hrp.posterior(paper.single_count(count), m).cdf(x) for m in paper.METHODS
    )
    assert np.abs(first - second).max() < 0.012
    assert (flat < np.minimum(first, second)).all()


@pytest.mark.parametrize("method", ["method1", "method2"])
def test_the_posterior_tends_to_a_normal(paper, method):
    series = paper.replicated_posteriors(method, (1, 10, 100, 1000)).values()
    distances = [
        np.abs(paper.recentred_quantiles(posterior) - paper.DEVIATIONS).max()
        for _, posterior in series
    ]
    assert distances[0] > 1
    assert (np.diff(distances) < 0).all()
    assert distances[-1] < 0.1


def test_coverage_tends_to_the_credibility(paper):
    for found in paper.coverages((1, 200)):
        for cl, (one, many), (_, error) in (
            (0.95, found.upper_limit_coverage, found.upper_limit_coverage_errors),
            (0.68, found.interval_coverage, found.interval_coverage_errors),
        ):
            assert one > cl + 0.045
            # Whole counts leave steps of about half a percent.
            assert abs(many - cl) < 0.005 + 3 * error


@pytest.mark.parametrize("count", [0, 2, 6])
def test_limits_flatten_at_large_background_and_grow_with_the_uncertainties(paper, count):
    backgrounds = np.array([0, 10, 100, 1000, 10_000])
    small, large = (paper.limits(count, spread, backgrounds) for spread in (0.2, 0.5))
    assert (large > 1.2 * small).all()
    for limits in (small, large):
        assert abs(limits[1] / limits[0] - 1) > 0.1
        assert limits[-1] == pytest.approx(limits[-2], rel=0.01)


def test_with_500_events_the_prior_hardly_matters(paper):
    first, second, flat = (hrp.posterior(paper.single_top(), m) for m in paper.METHODS)
    assert second.upper_limit() == pytest.approx(first.upper_limit(), rel=1e-3)
    assert 0 < flat.median() - first.median() < 0.1 * first.std()
