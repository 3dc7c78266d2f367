"""What must hold for any model of the exact route."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import heprefprior as hrp
from heprefprior._types import METHODS
from heprefprior.engines import formulas
from tests.engines.exact import slow_exact as slow

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.95])


def between(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


def priors(means, least_shape=0.5, *, exact=True):
    shapes = between(least_shape, 300).map(lambda k: max(k, least_shape))
    return st.tuples(means, shapes | st.just(np.inf) if exact else shapes)


def bins(most, least_shape=0.5, *, exact=True):
    """Lists of counts, signal priors and background priors."""
    means = between(0.05, 10)
    one = st.tuples(
        st.integers(0, 15),
        priors(between(0.3, 3), least_shape, exact=exact),
        priors(means | st.just(0.0) if exact else means, exact=exact),
    )
    return st.lists(one, min_size=1, max_size=most).map(
        lambda rows: list(map(list, zip(*rows, strict=True)))
    )


def solved(method, counts, signal, background):
    found = hrp.posterior(slow.model(counts, signal, background), method)
    return found.ppf(LEVELS), found.ppf_error(LEVELS)


@given(
    n=st.integers(0, 40),
    signal=priors(between(1e-3, 1e3), exact=False),
    background=priors(between(0.01, 30), exact=False),
)
def test_method1_for_one_bin_is_the_papers_tail_formula(n, signal, background):
    (efficiency, alpha), (mean, beta) = signal, background
    found = hrp.posterior(slow.model([n], [signal], [background]))
    points = found.ppf(LEVELS)
    constants = formulas.SingleCount(alpha - 0.5, alpha / efficiency, beta - 0.5, beta / mean)
    miss = np.abs(
        [formulas.method1_tail_probability(x, n, constants) for x in points] - (1 - LEVELS)
    )
    assert (miss <= found.ppf_error(LEVELS) * found.pdf(points)).all()
    assert (miss < 1e-6).all()


@given(bins(5, 1.5), st.sampled_from(METHODS), between(1e-9, 1e9))
def test_rescaling_the_efficiency_rescales_the_quantiles(case, method, factor):
    counts, signal, background = case
    scaled = [(mean * factor, shape) for mean, shape in signal]
    assert solved(method, counts, scaled, background)[0] * factor == pytest.approx(
        solved(method, *case)[0], rel=1e-6, abs=0
    )


@given(bins(6, 1.5), st.sampled_from(METHODS), st.randoms(use_true_random=False))
def test_the_order_of_bins_and_bins_without_signal_change_nothing(case, method, random):
    rows = [*zip(*case, strict=True), (7, (0.0, np.inf), (2.0, 0.5)), (0, (0.0, np.inf), (0.0, 1))]
    random.shuffle(rows)
    assert solved(method, *map(list, zip(*rows, strict=True)))[0] == pytest.approx(
        solved(method, *case)[0], rel=1e-6, abs=0
    )


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=10)
@given(data=st.data())
def test_the_reported_error_covers_the_true_one(method, data):
    # The slow implementation needs a light tail, since it integrates over a finite range.
    case = data.draw(bins(3, 30, exact=method != "method1"))
    found = hrp.posterior(slow.model(*case), method)
    truth = slow.quantiles(slow.log_posterior(method, *case), LEVELS, found.ppf(1 - 1e-12))
    assert (np.abs(found.ppf(LEVELS) - truth) <= found.ppf_error(LEVELS)).all()
    assert (found.ppf_error(LEVELS) < 2e-5 * truth).all()


@pytest.mark.parametrize("shape", [0.5, 300])
def test_method1_with_many_bins_has_the_density_of_plain_quadrature(shape):
    """Well-known bins take shortcuts, in the grid and in the prior, that poor ones do not."""
    rng = np.random.default_rng(3)
    signal = [(mean, 40.0) for mean in rng.uniform(0.1, 1, 25)]
    background = [(mean, shape * rng.uniform(1, 2)) for mean in rng.uniform(1, 20, 25)]
    counts = rng.poisson([mean for mean, _ in background])
    found = hrp.posterior(slow.model(counts, signal, background))
    points = found.ppf([1e-4, 0.1, 0.5, 0.9, 0.999])
    truth = list(map(slow.log_posterior("method1", counts, signal, background), points))
    assert np.ptp(np.log(found.pdf(points)) - truth) < 3e-6
