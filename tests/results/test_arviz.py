import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import heprefprior as hrp
from heprefprior.results.sampling import Draws
from tests.results import made

arviz = pytest.importorskip("arviz")


def weighted():
    """Draws from an exponential, weighted to a gamma distribution, and minus them."""
    x = stats.expon(scale=4).ppf(np.linspace(1e-4, 1 - 1e-4, 5000))
    weights = stats.gamma(4.5).pdf(x) / stats.expon(scale=4).pdf(x)
    draws = Draws(("σ", "a/b $x"), np.column_stack([x, -x]), weights / weights.sum())
    return replace(made.sampled(), draws=draws)


def test_arviz_sees_the_weighted_distribution_and_no_more_draws_than_it_is_worth():
    post = weighted()
    data = post.to_arviz()
    summary = arviz.summary(data, kind="stats")
    assert list(summary.index) == ["σ", "nuisances[a/b $x]"]
    assert list(summary["mean"]) == pytest.approx([4.5, -4.5], abs=0.01)
    assert list(summary["sd"]) == pytest.approx([4.5**0.5] * 2, abs=0.01)
    assert data.posterior.sizes["draw"] == round(1 / (post.draws.weights**2).sum())
    np.testing.assert_array_equal(data.weighted_draws["weight"][0], post.draws.weights)


def test_draws_of_equal_weight_are_kept_and_saved_with_the_diagnostics(tmp_path):
    post = replace(made.sampled(converged=False), parameter=hrp.Parameter("σ/σ_SM"))
    post.to_arviz().to_netcdf(str(tmp_path / "draws.nc"))
    found = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    np.testing.assert_array_equal(found["parameter"][0], post.draws.values[:, 0])
    np.testing.assert_array_equal(found["nuisances"][0], post.draws.values[:, 1:])
    assert (found.attrs["r_hat"], found.attrs["converged"]) == (1.002, 0)


def test_the_exact_route_gives_independent_draws_of_the_parameter_alone():
    found = made.posterior().to_arviz().posterior
    assert list(found) == ["σ"]
    assert stats.kstest(found["σ"][0], stats.gamma(4.5).cdf).pvalue > 1e-3


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(hrp.HepRefPriorError, match=r"heprefprior\[arviz\]"):
        made.posterior().to_arviz()
