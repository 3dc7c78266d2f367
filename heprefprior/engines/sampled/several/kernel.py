"""The sampled density for several parameters of interest, or a coupling, as compiled code.

`density.py` says what the density is.
"""

from typing import NamedTuple

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.engines.formulas import LEAST_MEAN
from heprefprior.engines.sampled.binned.trajectories import (
    HEIGHTS,
    INFINITY,
    Call,
    Point,
    capped,
    clear_derivatives,
    run_chains,
    set_nuisances,
    softplus,
    squared_size,
    student,
    through_nuisances,
    through_size,
)
from heprefprior.model.compiled.coordinates import PriorColumns
from heprefprior.model.compiled.kernel import Work
from heprefprior.model.compiled.lanes import (
    Lanes,
    Rows,
    anywhere,
    inlined,
    larger,
    log,
    magnitude,
    spread,
    sqrt,
    subroutine,
    where,
)
from heprefprior.model.compiled.launch import Share
from heprefprior.model.compiled.tables import Tables, Terms
from heprefprior.model.compiled.yields import LEAST_VARIANCE
from heprefprior.model.scaling import MAX_PARAMETERS

# Blocks of rows that follow the heights. Those by parameter have a last row for the number 1.
_EACH = MAX_PARAMETERS + 1
_COMPONENTS = MAX_PARAMETERS * (MAX_PARAMETERS + 3) // 2
_VALUE, _SLOPE, _U, _RISE, _UNIT, _SIZE, _SQUARE = range(HEIGHTS, HEIGHTS + 7 * _EACH, _EACH)
_COEFFICIENT = _SQUARE + _EACH
_INFORMATION = _COEFFICIENT + _COMPONENTS
ROWS = _INFORMATION + MAX_PARAMETERS**2
_TINY = 1e-300
_LEAST_PARTNER = 1e-13  # in u. Below it lies under 10⁻⁶ of the probability, and rounding takes over


class Scalings(NamedTuple):
    """How the parameters enter. A parameter's index, if it is their number, stands for 1."""

    factors: Indices
    """The two parameters whose product multiplies each component, (components, 2)."""
    signed: Indices
    linear: Indices
    """By parameter: the component that is its product with its `partner`, or −1."""
    partner: Indices
    """The 1, unless the parameter has no signal of its own."""
    square: Indices
    """By parameter: the component that is its square, or −1."""
    first: int
    """The parameter that Method 1 takes first, or −1."""
    own_bins: Indices
    """By bin: whether the first parameter's is the only signal there."""


class Settings(NamedTuple):
    """As for one cross section. `knee`, `offset` and `reach` are by parameter."""

    conditional: bool
    formulas: Terms
    beta: float
    base: Array
    bin_weights: Array
    power: float
    scalings: Scalings
    knee: Array
    offset: Array
    """It is negative where the density has no factor 1/√(u + offset)."""
    reach: Array
    shear: Array = np.zeros(0)
    axis: int = 0


@inlined
def _mean(
    tables: Tables, scalings: Scalings, work: Work, own: Rows, at: int
) -> tuple[Lanes, Lanes, Lanes]:
    """One bin's ν before its floor, its error if it has a pull, and its negative part."""
    bins, mean, variance = tables.floors.size, work.totals[at], work.variances[at]
    cancelled, error = larger(0.0 - mean, 0.0), spread(1.0)
    for m in range(scalings.factors.shape[0]):
        coefficient, total = own[_COEFFICIENT + m], (1 + m) * bins + at
        term = coefficient * work.totals[total]
        mean, cancelled = mean + term, cancelled + larger(0.0 - term, 0.0)
        if tables.pulls.size:
            variance += coefficient * coefficient * work.variances[total]
    if tables.pulls.size:
        error = sqrt(variance + LEAST_VARIANCE)
        term = work.inputs[tables.pulls[at]] * error
        mean, cancelled = mean + term, cancelled + larger(0.0 - term, 0.0)
    return mean, error, cancelled


@inlined
def _add_slopes(
    tables: Tables, scalings: Scalings, work: Work, own: Rows, at: int, pull: Lanes, weight: Lanes
) -> None:
    """Add weight·∂ν/∂σ to each parameter's slope. `pull` is over the bin's error."""
    for m in range(scalings.factors.shape[0]):
        total, a, b = (
            (1 + m) * tables.floors.size + at,
            scalings.factors[m, 0],
            scalings.factors[m, 1],
        )
        slope = work.totals[total]
        if tables.pulls.size:
            slope += pull * own[_COEFFICIENT + m] * work.variances[total]
        slope *= weight
        own[_SLOPE + a] += slope * own[_VALUE + b]
        own[_SLOPE + b] += slope * own[_VALUE + a]


@inlined
def _determinant(own: Rows, size: int) -> Lanes:
    """Of the information, whose lower triangle it overwrites, by Gaussian elimination."""
    product = spread(1.0)
    for a in range(size):
        pivot = own[_INFORMATION + a * size + a]
        product *= larger(pivot, 0.0)
        inverse = where(pivot > 0.0, 1.0 / pivot, 0.0)
        for b in range(a + 1, size):
            ratio = own[_INFORMATION + b * size + a] * inverse
            for c in range(a + 1, b + 1):
                own[_INFORMATION + b * size + c] -= ratio * own[_INFORMATION + c * size + a]
    return product


@inlined
def _likelihood_and_information(
    tables: Tables, settings: Settings, work: Work, point: Point, with_gradient: bool
) -> tuple[Lanes, Lanes]:
    """ln L and, without the gradient, the square of Method 1's prior for the u.

    That prior is √det H, with H = Σ J·Jᵀ/ν and J = ∂ν/∂u. With one parameter first, its row and
    column of H are replaced by Σ J²/ν over its own bins or, if it has none, by (Σ J)².

    With the gradient, the slopes end as the scores, and the derivatives of β·ln L by the totals,
    their variances and the pulls are filled in.
    """
    own, scalings, bins = point.heights, settings.scalings, tables.floors.size
    size, first = scalings.signed.size, scalings.first
    log_likelihood = lowest = of_own = yield_of_first = spread(0.0)
    for row in range(size * size):
        own[_INFORMATION + row] = 0.0
    for a in range(size + 1):
        own[_SLOPE + a] = 0.0
    any_own = False
    for at in range(bins):
        mean, error, cancelled = _mean(tables, scalings, work, own, at)
        pull = work.inputs[tables.pulls[at]] / error if tables.pulls.size else spread(0.0)
        floor = max(tables.floors[at], 0.0) if settings.conditional else tables.floors[at]
        free, mean, count = mean > max(floor, 0.0), larger(mean, floor), point.counts[at]
        lowest, inverse = where(mean < lowest, mean, lowest), 1.0 / larger(mean, LEAST_MEAN)
        log_likelihood += count - mean
        if anywhere(count > 0.0):
            log_likelihood -= count * log(larger(count, 1.0) * inverse)
        weight = where(free, count * inverse - 1.0 if with_gradient else spread(1.0), 0.0)
        _add_slopes(tables, scalings, work, own, at, pull, weight)
        if with_gradient:
            residual = settings.beta * weight
            for m in range(-1, scalings.factors.shape[0]):
                coefficient = own[_COEFFICIENT + m] if m >= 0 else spread(1.0)
                work.on_totals[(1 + m) * bins + at] = on_total = residual * coefficient
                work.on_variances[(1 + m) * bins + at] = 0.5 * on_total * pull * coefficient
            if tables.pulls.size:
                work.on_inputs[tables.pulls[at]] += residual * error
            continue
        inverse = capped(inverse, cancelled)
        for a in range(size):  # at a fixed u, a partner does not change the product
            partner = scalings.partner[a]
            if partner < size:
                own[_SLOPE + partner] -= own[_SLOPE + a] * own[_VALUE + a] / own[_VALUE + partner]
        for a in range(size):
            own[_SLOPE + a] = slope = own[_SLOPE + a] * own[_UNIT + a]
            for b in range(a + 1):
                own[_INFORMATION + a * size + b] += slope * inverse * own[_SLOPE + b]
            if a == first:
                yield_of_first += slope
                if scalings.own_bins[at]:
                    of_own, any_own = of_own + slope * slope * inverse, True
        for a in range(size):
            own[_SLOPE + a] = 0.0
    if first >= 0:
        for a in range(size):
            own[_INFORMATION + max(a, first) * size + min(a, first)] = 0.0
        of_first = of_own if any_own else yield_of_first * yield_of_first
        own[_INFORMATION + first * size + first] = of_first
    determinant = spread(1.0) if with_gradient else _determinant(own, size)
    return where(lowest < 0.0, -INFINITY, log_likelihood), determinant


@inlined
def _measure_signals(tables: Tables, settings: Settings, work: Work, own: Rows) -> None:
    """Fill in each parameter's S², without its partner, and its square's part of that."""
    scalings = settings.scalings
    for a in range(scalings.signed.size):
        linear, square = scalings.linear[a], scalings.square[a]
        own[_SQUARE + a] = 0.0
        own[_SIZE + a] = 1.0 if max(linear, square) < 0 else _TINY
        if square >= 0:
            own[_SQUARE + a] = sqrt(squared_size(tables, settings, work, square) + _TINY)
            own[_SIZE + a] += own[_SQUARE + a]
        if linear >= 0:
            own[_SIZE + a] += squared_size(tables, settings, work, linear)


@inlined
def _parameters(settings: Settings, point: Point) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in the values and the coefficients. Returns ln Π du/dt, ln Π S, and ln of the factor in
    the u that the density has beside the likelihood."""
    own, scalings = point.heights, settings.scalings
    size = scalings.signed.size
    log_rise, units, wide, damping = spread(0.0), spread(1.0), spread(1.0), spread(1.0)
    own[_VALUE + size] = 1.0
    for partnered in (False, True):
        for a in range(size):
            if (scalings.partner[a] < size) != partnered:
                continue
            t = point.position[a]
            soft, own[_RISE + a] = (t, spread(1.0)) if scalings.signed[a] else softplus(t)
            own[_U + a] = u = settings.knee[a] * soft
            unit = 1.0 / (sqrt(own[_SIZE + a]) * magnitude(own[_VALUE + scalings.partner[a]]))
            own[_UNIT + a], own[_VALUE + a] = unit, t if settings.conditional else u * unit
            log_rise, units = log_rise + (t - soft), units * unit
            if partnered:
                tiny = magnitude(own[_U + scalings.partner[a]]) < _LEAST_PARTNER
                log_rise = where(tiny, -INFINITY, log_rise)
            wide *= u + settings.offset[a] if settings.offset[a] >= 0 else spread(1.0)
            damping *= 1.0 + u * u * settings.reach[a] ** -2
    for m in range(scalings.factors.shape[0]):
        a, b = scalings.factors[m, 0], scalings.factors[m, 1]
        own[_COEFFICIENT + m] = own[_VALUE + a] * own[_VALUE + b]
    return log_rise, 0.0 - log(units), -0.5 * log(larger(wide, _TINY)) - 2.0 * log(damping)


@inlined
def _through_parameters(tables: Tables, settings: Settings, work: Work, point: Point) -> None:
    """From the scores to the gradient by the t, and to the derivatives that go through each S."""
    own, scalings, beta = point.heights, settings.scalings, settings.beta
    size = scalings.signed.size
    for partnered in (True, False):
        for a in range(size):
            if (scalings.partner[a] < size) != partnered:
                continue
            u, rise = own[_U + a], own[_RISE + a]
            on_log_size = settings.power - 1 - own[_SLOPE + a] * own[_VALUE + a]
            own[_SLOPE + scalings.partner[a]] += on_log_size / own[_VALUE + scalings.partner[a]]
            on_size = beta * on_log_size / own[_SIZE + a]
            if scalings.linear[a] >= 0:
                through_size(tables, settings, work, scalings.linear[a], on_size)
            if scalings.square[a] >= 0:
                on_square = 0.5 * on_size / own[_SQUARE + a]
                through_size(tables, settings, work, scalings.square[a], on_square)
            on_u = own[_SLOPE + a] * own[_UNIT + a] - 4.0 * u / (settings.reach[a] ** 2 + u * u)
            if settings.offset[a] >= 0:
                on_u -= 0.5 / (u + settings.offset[a])
            on_t = on_u * settings.knee[a] * rise + 1.0 - rise
            point.gradient[a] = beta * on_t + (1 - beta) * point.gradient[a]


@subroutine
def _evaluate(
    tables: Tables,
    priors: PriorColumns,
    settings: Settings,
    work: Work,
    point: Point,
    known: tuple[Lanes, Lanes],
    moved: bool,
    with_gradient: bool,
) -> tuple[Lanes, Lanes]:
    """As for one cross section. The third height is 0, the fifth is ln of Method 1's prior, and
    the parameters' values follow the heights."""
    own, beta, size = point.heights, settings.beta, settings.scalings.signed.size
    if moved:
        known = set_nuisances(tables, priors, settings, work, point, spread(0.0))
        _measure_signals(tables, settings, work, own)
    log_prior, log_base = known
    log_rise, log_size, log_factor = _parameters(settings, point)
    if with_gradient:
        clear_derivatives(tables, priors, settings, work)
    log_likelihood, determinant = _likelihood_and_information(
        tables, settings, work, point, with_gradient
    )

    log_joint = log_likelihood + log_prior
    if not settings.conditional:
        log_joint += log_rise + log_factor + (settings.power - 1) * log_size
    for a in range(size):
        height, point.gradient[a] = student(settings, a, point.position[a])
        log_base += height
    own[0] = log_joint if beta == 1 else beta * log_joint + (1 - beta) * log_base
    own[1], own[2] = log_joint - log_base, 0.0
    own[3] = 0.0 - log_factor - settings.power * log_size
    own[4] = 0.5 * log(larger(determinant, _TINY)) + log_size

    if with_gradient:
        if settings.conditional:
            for a in range(size):
                point.gradient[a] = own[_SLOPE + a]
        else:
            _through_parameters(tables, settings, work, point)
        through_nuisances(tables, settings, work, point, size)
    return known


def advance(
    tables: Tables, priors: PriorColumns, settings: Settings, call: Call, share: Share
) -> None:
    """The entry point: `run_chains` on this density."""
    run_chains(_evaluate, tables, priors, settings, call, share)
