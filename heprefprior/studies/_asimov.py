"""Asimov data, and the same moved by some standard deviations: an ensemble without toys."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, special

from heprefprior._types import Array
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import GammaBins

_ITERATIONS = 8
_MAX_TILT = 30.0  # e-folds by which a bin's count may change; downwards, that is to nothing


def _fluctuation(model: Model, bins: GammaBins | None, value: float) -> Array:
    """The mean change of the counts, (bins,), when the best linear test moves by one deviation.

    With V the covariance of the counts and s the signal, the test has the weights w = V⁻¹s, taken
    at one deviation above the true value, where limits are decided. The change is V·w/√(wᵀV·w),
    with V at the true value.
    """
    test: Callable[[float], tuple[Array, Array]]
    covary: Callable[[Array], Array]
    if bins is None:
        from heprefprior.engines.sampled.binned.compiled import Compiled

        linearisation = Compiled(model).linearisation
        truth, total = linearisation.at(value), np.abs(linearisation.rates.signal).sum()

        def test(at: float) -> tuple[Array, Array]:
            linear = linearisation.at(at)
            return linear.statistic[:, 0], linear.slope[:, 0]

        def covary(weights: Array) -> Array:
            return truth.covariance(weights[:, None])[:, 0]

    else:
        total = bins.efficiency.sum()

        def variance(at: float) -> Array:
            s, m = at * bins.efficiency, bins.background
            return s * (1 + s / bins.efficiency_shape) + m * (1 + m / bins.background_shape)

        def test(at: float) -> tuple[Array, Array]:
            return bins.efficiency / np.maximum(variance(at), np.finfo(float).tiny), bins.efficiency

        def covary(weights: Array) -> Array:
            return variance(value) * weights

    deviation = 1 / total
    for _ in range(_ITERATIONS):
        weights, signal = test(value + deviation)
        deviation = np.sqrt(deviation / np.sqrt(weights @ signal))
    change = covary(weights)
    spread = np.sqrt(max(float(weights @ change), 0))
    return np.asarray(change / spread) if spread > 0 else np.zeros_like(change)


def shifted_asimov(
    model: Model, bins: GammaBins | None, value: float, sigmas: Sequence[float]
) -> tuple[Array, float]:
    """Counts, (sigmas, bins), and the Poisson mean that is about as skewed as they are.

    With the fluctuation d, the mean ν is tilted to n = ν·exp(τ·d/ν), which is never negative. The
    deviance 2·Σ (n·ln(n/ν) − n + ν) is made k²·Σ d²/ν for k deviations. So τ tends to k for large
    counts, and small ones get the skew of a Poisson distribution.
    """
    mean = np.maximum(model.expected(value), 0)
    change = _fluctuation(model, bins, value)
    rate = np.divide(change, mean, out=np.zeros_like(mean), where=mean > 0)
    unit = float(rate @ change)

    def tilted(tilt: float) -> Array:
        return mean * np.exp(np.clip(tilt * rate, -_MAX_TILT, _MAX_TILT))

    def counts(sigma: float) -> Array:
        def excess(tilt: float) -> float:
            return float(2 * special.kl_div(tilted(tilt), mean).sum() / unit - sigma**2)

        if sigma == 0 or unit == 0:
            return mean
        # With few events, even counts of zero are less than k deviations below the mean.
        reach = sigma * _MAX_TILT
        return tilted(reach if excess(reach) <= 0 else optimize.brentq(excess, 0, reach))

    third = float(np.abs(rate) ** 3 @ mean)
    return np.array([counts(sigma) for sigma in sigmas]), (unit / third) ** 2 if third else np.inf
