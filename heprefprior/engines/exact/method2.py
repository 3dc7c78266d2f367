"""Method 2: Jeffreys' rule for the marginal model, which is Eq. (30) for a single bin.

As a density in ln σ the prior is √(Σ Iᵢ), with each bin's Fisher information
I = Σₙ Pₙ·(∂ ln Pₙ/∂ ln σ)² and Pₙ = p(n|σ).
"""

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.exact.likelihood import CELLS_AT_ONCE
from heprefprior.model.count_sums import Span, rule_error
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import BLOCK, Means, marginal

# The recurrence is the quicker way up to here, and its first term, above e^(−600), is a float.
_LONGEST_RECURRENCE = 600
_RECURRENCE_ERROR = 1e-9  # from the counts that are left out
# Beyond this signal, floats cannot resolve the counts, and the limit of large signals has set in.
_HUGE_SIGNAL = 1e18
_PANELS = (2, 3, 5, 8, 16, 32, 64)


def least_information(means: Means) -> Array:
    """s²/Var(n), the Cramér–Rao bound. It is reached for closed cells and for large signals."""
    return means.signal * (means.signal / means.variance)


def _by_recurrence(means: Means, last: Array) -> Array:
    """The sum over counts up to `last`, which falls from cell to cell.

    From the generating function, with P₀ = (1 − p₁)^α·(1 − p₂)^β and U₋₁ = V₋₁ = 0:

        Uₙ = Pₙ + p₁·Uₙ₋₁,    Vₙ = Pₙ + p₂·Vₙ₋₁,
        (n + 1)·Pₙ₊₁ = αp₁·Uₙ + βp₂·Vₙ,    ∂Pₙ/∂ ln σ = αp₁·(Uₙ₋₁ − Uₙ).
    """
    shapes = np.array([means.signal_shape, means.background_shape])
    scales = np.array([means.signal, means.background]) / shapes
    p = scales / (1 + scales)
    rates = shapes * p
    probability = np.exp(-(shapes * np.log1p(scales)).sum(axis=0))
    sums, total = np.zeros_like(p), np.zeros_like(probability)
    tiny = np.finfo(float).tiny
    for n, active in enumerate(np.searchsorted(-last, -np.arange(int(last[0]) + 1), "right")):
        before, probability = sums[:, :active], probability[:active]
        sums = p[:, :active] * before + probability
        change = before[0] - sums[0]
        total[:active] += change * (change / (probability + tiny))
        parts = rates[:, :active] * sums
        probability = (parts[0] + parts[1]) / (n + 1)
    return np.asarray(rates[0] ** 2 * total)


def _by_integration(means: Means, tolerance: Array) -> tuple[Array, Array]:
    """The sum as an integral over the count, and its relative error."""
    information, error = np.zeros(tolerance.size), np.full(tolerance.size, np.inf)
    from_zero = Span.of(means).from_zero
    floor = np.zeros(tolerance.size)
    for panels in _PANELS:
        for group in (from_zero, ~from_zero):
            waiting = np.flatnonzero(group & (error > np.maximum(tolerance, floor)))
            step = max(CELLS_AT_ONCE // (64 * panels), 1)
            for start in range(0, waiting.size, step):
                cells = waiting[start : start + step]
                counts, weights = Span.of(means[cells]).rule(panels)
                each = np.repeat(cells, counts.shape[1])
                found = marginal(means[each], counts.ravel(), tolerance[each] / 10)
                mass = weights * np.exp(found.log_probability).reshape(counts.shape)
                terms = mass * found.score.reshape(counts.shape) ** 2
                information[cells] = terms.sum(axis=1)
                noise = (np.abs(mass) * found.error.reshape(counts.shape)).sum(axis=1)
                floor[cells] = 4 * noise
                error[cells] = rule_error(terms, panels) + np.abs(mass.sum(axis=1) - 1) + noise
    return information, error


def _information(means: Means, tolerance: Array) -> tuple[Array, Array]:
    """I and its relative error, (cells,) each."""
    information, error = least_information(means), np.zeros(tolerance.size)
    huge = ~means.closed & (means.signal > _HUGE_SIGNAL)
    ratio = np.minimum((1 + means.background[huge]) / means.signal[huge], 1)
    error[huge] = ratio ** np.minimum(means.signal_shape[huge], 1)

    last = np.ceil(Span.of(means).high)
    remaining = ~means.closed & ~huge
    short = np.flatnonzero(remaining & (last <= _LONGEST_RECURRENCE))
    short = short[np.argsort(-last[short])]
    for start in range(0, short.size, BLOCK // 2):
        cells = short[start : start + BLOCK // 2]
        information[cells] = _by_recurrence(means[cells], last[cells])
        error[cells] = _RECURRENCE_ERROR
    long = remaining & (last > _LONGEST_RECURRENCE)
    if long.any():
        information[long], error[long] = _by_integration(means[long], tolerance[long])
    return information, error


def log_prior(bins: GammaBins, log_values: Array, tolerance: Array) -> tuple[Array, Array]:
    """ln √(Σ Iᵢ) at ln σ, and its error. These and the tolerance are (points, 1)."""
    size = bins.efficiency.size
    values, errors = np.empty((2, log_values.size, 1))
    step = max(4 * CELLS_AT_ONCE // size, 1)
    for start in range(0, log_values.size, step):
        part = slice(start, start + step)
        means = Means.at(bins, np.exp(log_values[part]))
        found = _information(means, np.repeat(tolerance[part, 0] / 2, size))
        information, error = (array.reshape(-1, size) for array in found)
        total = information.sum(axis=1)
        values[part, 0] = np.log(total) / 2
        errors[part, 0] = (information * error).sum(axis=1) / total / 2
    return values, errors
