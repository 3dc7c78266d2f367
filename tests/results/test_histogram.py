import hist
import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from tests.results import made


@pytest.mark.parametrize("bins", [None, 7, [1, 2, 4.5, 60], hist.axis.Regular(4, 1, 9)])
def test_bins_hold_the_probability_and_the_flow_holds_the_rest(bins):
    histogram = made.posterior().to_hist(bins)
    edges = [-np.inf, *histogram.axes[0].edges, np.inf]
    assert histogram.values(flow=True) == pytest.approx(
        np.diff(stats.gamma(4.5).cdf(edges)), abs=2e-6
    )
    assert histogram.sum(flow=True) == pytest.approx(1, abs=1e-14)
    assert histogram.axes[0].label == "σ [pb]"


@pytest.mark.parametrize(("shape", "scale"), [(0.5, 1), (4.5, 1e-9), (4.5, 1e9), (1e7, 1)])
def test_the_default_axis_resolves_the_peak_in_any_units(shape, scale):
    values = made.posterior(shape, scale).to_hist().values()
    assert values.sum() > 0.99
    assert (values > 1e-3).sum() > 30


def test_a_heavy_tail_goes_into_the_overflow():
    histogram = made.heavy_tailed().to_hist()
    overflow = histogram.values(flow=True)[-1]
    assert overflow == pytest.approx(
        stats.betaprime(0.5, 0.5).sf(histogram.axes[0].edges[-1]), 1e-5
    )
    assert 0.02 < overflow < 0.15
    assert histogram.values().max() < 0.5


@pytest.mark.parametrize("bins", [0, 2.5, True, 10**9, [1], [2, 1], [0, np.inf], [[0, 1]], "many"])
def test_unusable_bins_are_refused(bins):
    with pytest.raises(hrp.InputError, match="bins must be"):
        made.posterior().to_hist(bins)
