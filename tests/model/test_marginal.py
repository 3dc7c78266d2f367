import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heprefprior.model.count_sums import Span
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Means, laplace, marginal
from tests.engines.exact import slow_exact as slow

MEANS = st.floats(-6, 3).map(lambda x: 10**x)
SHAPES = st.floats(0.5, 2) | st.floats(2, 1e4) | st.just(np.inf)


def cells(signal, background, size=1):
    bins = GammaBins(*(np.array([x], dtype=float) for x in (*signal, *background)))
    return Means.at(bins, np.ones(size))


@given(st.integers(0, 2000), st.tuples(MEANS, SHAPES), st.tuples(MEANS | st.just(0.0), SHAPES))
def test_the_probability_and_its_score_are_those_of_a_convolution(count, signal, background):
    found = marginal(cells(signal, background), np.array([float(count)]), 1e-10)
    below, truth, above = (
        slow.log_marginal(count, np.exp(step), signal, background) for step in (-1e-4, 0, 1e-4)
    )
    assert found.log_probability[0] == pytest.approx(truth, abs=1e-9, rel=1e-12)
    assert found.score[0] == pytest.approx((above - below) / 2e-4, abs=1e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("count", "s", "alpha", "m", "beta"),
    [(2.5, 1, 0.5, 3, 0.5), (0.01, 7, 4, 1e-3, 2), (1e7 + 0.5, 4e6, 0.5, 5e6, 3)],
)
def test_fractional_and_huge_counts_follow_the_hypergeometric_form(count, s, alpha, m, beta):
    with mpmath.workdps(40):
        n, p1, p2 = mpmath.mpf(count), s / mpmath.mpf(alpha + s), m / mpmath.mpf(beta + m)
        truth = mpmath.log(
            (1 - p1) ** alpha
            * (1 - p2) ** beta
            * mpmath.binomial(n + alpha + beta - 1, n)
            * p2**n
            * mpmath.hyp2f1(-n, alpha, alpha + beta, 1 - p1 / p2)
        )
    found = marginal(cells((s, alpha), (m, beta)), np.array([count]), 1e-9)
    assert abs(found.log_probability[0] - float(truth)) <= found.error[0] < 1e-8 + 1e-14 * count


@given(st.integers(0, 300), st.floats(0.5, 100), st.floats(0.5, 100))
def test_laplaces_error_moves_by_less_than_one_over_the_smaller_shape(count, alpha, beta):
    bins = GammaBins(*np.array([[1.0], [alpha], [5.0], [beta]]))
    means, counts = Means.at(bins, np.geomspace(1e-6, 1e6, 100)), np.full(100, float(count))
    miss = laplace(means, counts).log_probability - marginal(means, counts, 1e-9).log_probability
    assert np.ptp(miss) < (1 / min(alpha, beta) if count else 1e-8)


@pytest.mark.parametrize(
    ("signal", "background"),
    [((3, 0.5), (20, 4)), ((1e7, 100), (1e3, 0.5)), ((50, np.inf), (1e6, 1e9))],
)
def test_a_rule_over_counts_gives_their_total_mean_and_variance(signal, background):
    means = cells(signal, background)
    (counts,), (weights,) = Span.of(means).rule(8)
    mass = weights * np.exp(
        marginal(cells(signal, background, counts.size), counts, 1e-10).log_probability
    )
    mean = signal[0] + background[0]
    assert [mass.sum(), mass @ counts, mass @ (counts - mean) ** 2] == pytest.approx(
        [1, mean, means.variance[0]], rel=1e-7
    )
