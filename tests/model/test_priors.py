"""The prior families, against scipy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import heprefprior as hrp

FAMILIES = {
    hrp.Gamma: lambda p: stats.gamma(p.shape, scale=1 / p.rate),
    hrp.LogNormal: lambda p: stats.lognorm(p.log_std, scale=p.median),
    hrp.TruncatedNormal: lambda p: stats.truncnorm(-p.loc / p.scale, np.inf, p.loc, p.scale),
}


@pytest.mark.parametrize("match", ["mean", "mode", "median"])
@pytest.mark.parametrize("family", FAMILIES)
@given(exponent=st.floats(-9, 9), relative=st.floats(0.001, 0.8))
def test_an_estimate_is_matched_by_the_summary_named(family, match, exponent, relative):
    value = 10**exponent
    prior = family.from_estimate(value, relative * value, match=match)
    frozen = FAMILIES[family](prior)
    assert frozen.std() == pytest.approx(relative * value, rel=1e-6, abs=0)
    assert [prior.mean(), prior.std()] == pytest.approx([frozen.mean(), frozen.std()], 1e-6, 0)
    if match == "mode":
        assert frozen.logpdf(value * (1 + 1e-3 * relative * np.arange(-1, 2))).argmax() == 1
    else:
        assert getattr(frozen, match)() == pytest.approx(value, rel=1e-8, abs=0)


def test_a_count_adds_one_half_to_the_shape():
    prior = hrp.Gamma.from_estimate([2.0, 3.0], [0.5, 1.0], match="count")
    assert prior.shape.tolist() == [16.5, 9.5]
    assert prior.rate.tolist() == [8.0, 3.0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hrp.Gamma(0.4, 1), "at least ½"),
        (lambda: hrp.Gamma(1, -1), "rate must be positive"),
        (lambda: hrp.Gamma([1, 2], [1, 2, 3]), "differ in length"),
        (lambda: hrp.Gamma("one", 1), "shape must be a number"),
        (lambda: hrp.Gamma.from_estimate(1, 0), "known exactly as a plain number"),
        (lambda: hrp.Gamma.from_estimate(1, 2), "no such prior has a mean below 0.707"),
        (lambda: hrp.TruncatedNormal.from_estimate(1, 1), "no such prior"),
        (lambda: hrp.LogNormal.from_estimate(1, 0.1, match="count"), "mean, mode, median"),
        (lambda: hrp.LogNormal(1, np.nan), "log_std must be positive"),
        (lambda: hrp.Normal(0, 0), "scale must be"),
    ],
)
def test_an_impossible_prior_is_refused(make, message):
    with pytest.raises(hrp.InputError, match=message):
        make()
