"""The sampled density of a binned model, and its trajectories, as compiled code.

`density.py` says what the density is. The first coordinate is t, and the others are the z′.
"""

from typing import NamedTuple

from heprefprior._types import Array, Indices
from heprefprior.engines.formulas import LEAST_MEAN
from heprefprior.model.compiled.coordinates import LARGEST_LOG, PriorColumns
from heprefprior.model.compiled.kernel import Work, backward, forward, smooth_step, work_in
from heprefprior.model.compiled.lanes import (
    WIDTH,
    Lanes,
    Rows,
    anywhere,
    clipped,
    exp,
    exp_and_expm1,
    inlined,
    larger,
    log,
    magnitude,
    rows,
    scratch_rows,
    spread,
    sqrt,
    subroutine,
    where,
)
from heprefprior.model.compiled.rates import LEAST_VARIANCE
from heprefprior.model.compiled.tables import Tables, Terms

HEIGHTS = 6
"""Rows of the result for one point: ln of the stage's density, ln(joint/base), ln σ, ln of the
flat posterior over the joint density, the conditional information, and the gain in kinetic
energy."""
DIRECTIONS_AT_ONCE = 4
_INFINITY = float("inf")
_STRIP = 0.003  # which moves less than 10⁻⁴ of the probability


class Settings(NamedTuple):
    """All that the density depends on, beside the tables, the priors and the counts."""

    conditional: bool
    """Whether the density is ln p(n, z|σ), with σ itself as the first coordinate. A negative mean
    then stands for zero, and none of the fields after the next is used."""
    formulas: Terms
    """By formula: the inputs that it depends on."""
    beta: float
    base: Array
    """The centre, the width and the degrees of freedom, (3, coordinates)."""
    flattening: Array
    """Heights, centres and widths, (3, steps)."""
    shear: Array
    """Empty if there is none."""
    bin_weights: Array
    knee: float
    reach: float
    power: float
    held: float = -1.0
    """If it is not negative, σ has this value, and t is idle: it keeps the base's density."""


class Point(NamedTuple):
    """The rows of the scratch array that follow those of `Work`."""

    position: Rows
    gradient: Rows
    slopes: Rows
    """dθ/dz."""
    momentum: Rows
    velocity: Rows
    heights: Rows
    counts: Rows
    formulas: Rows
    """Their values, and then their slopes by each of their inputs."""


@inlined
def _student(settings: Settings, row: int, x: Lanes) -> tuple[Lanes, Lanes]:
    """The base's log density in one coordinate, and its slope."""
    centre, width, freedom = settings.base[0, row], settings.base[1, row], settings.base[2, row]
    curvature = 1 / (width * width * freedom)
    rise = 1.0 + (x - centre) * (x - centre) * curvature
    return -(freedom + 1) / 2 * log(rise), -(freedom + 1) * curvature * (x - centre) / rise


@inlined
def _prior(priors: PriorColumns, k: int, z: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """θ, dθ/dz, the prior's log density and its slope, as in `JointPrior.transform`."""
    y = clipped(z, priors.inner_low[k], priors.inner_high[k])
    bend, log_density, slope = spread(1.0), spread(0.0), spread(0.0)
    if anywhere(magnitude(z - y) > 0.0):
        width = priors.width[k]
        depth, side = magnitude(z - y) * (1 / width), where(z > y, 1.0, -1.0)
        fall = exp(-2.0 * depth)
        share = 2.0 / (1.0 + fall)
        bound = where(z > y, priors.high[k], priors.low[k])
        y = where(depth > 0.0, bound - side * width * fall * share, y)
        bend, log_density = fall * share * share, 2.0 * (log(share) - depth)
        slope = side * (1.0 - share) * (2 / width)
    offset = y - priors.centre[k]
    on_y = offset * where(offset > 0.0, -priors.precision_above[k], -priors.precision_below[k])
    log_density += 0.5 * on_y * offset
    if not priors.logarithmic[k]:
        return priors.unit[k] * y, priors.unit[k] * bend, log_density, on_y * bend + slope
    y = where(y > LARGEST_LOG, LARGEST_LOG, y)
    grown, excess = exp_and_expm1(y)
    log_density += priors.power[k] * y - priors.shape[k] * excess
    on_y += (priors.power[k] - priors.shape[k]) - priors.shape[k] * excess
    return priors.unit[k] * grown, priors.unit[k] * grown * bend, log_density, on_y * bend + slope


@subroutine
def _nuisances(
    tables: Tables, priors: PriorColumns, settings: Settings, work: Work, point: Point, u: Lanes
) -> tuple[Lanes, Lanes]:
    """Fill in the totals, and the priors' part of the gradient. Returns ln(prior) and ln(base)."""
    log_prior = log_base = spread(0.0)
    for k in range(priors.unit.size):
        z = point.position[1 + k]
        if settings.shear.size:
            z += settings.shear[k] * u
        work.inputs[k], point.slopes[k], height, slope = _prior(priors, k, z)
        log_prior += height
        if settings.beta < 1 and settings.base[2, 1 + k] > 0:
            height, base_slope = _student(settings, 1 + k, z)
            slope = base_slope + settings.beta * (slope - base_slope)
        log_base += height
        point.gradient[1 + k] = slope
    forward(tables, work)
    return log_prior, log_base


@inlined
def _far_slope(tables: Tables, work: Work, at: int) -> Lanes:
    signal = tables.floors.size + at
    if not tables.pulls.size:
        return work.totals[signal]
    return work.totals[signal] + work.inputs[tables.pulls[at]] * sqrt(work.variances[signal])


@inlined
def _capped(inverse: Lanes, cancelled: Lanes) -> Lanes:
    """1/ν for Method 1's prior, where `cancelled` is the size of the mean's negative part.

    If that takes the mean through zero, the prior has a spike 1/√ν there. Its integral is finite,
    but as a weight its variance is not. So within a thin strip it is replaced by its mean there.
    """
    strip = _STRIP * clipped(cancelled, 0.0, 3.0)
    return where(inverse * strip > 1.0, 4.0 / strip, inverse) if anywhere(strip > 0.0) else inverse


@inlined
def _poisson(
    tables: Tables, settings: Settings, work: Work, point: Point, value: Lanes, with_gradient: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """ln L, ∂ ln L/∂σ with the gradient, and the conditional information without it. With the
    gradient it fills in the derivatives of β·ln L by the totals, their variances and the pulls."""
    log_likelihood = score = information = lowest = spread(0.0)
    bins = tables.floors.size
    for at in range(bins):
        slope, count = work.totals[bins + at], point.counts[at]
        mean, pull, error = value * slope + work.totals[at], spread(0.0), spread(1.0)
        cancelled = larger(0.0 - value * slope, 0.0 - work.totals[at])
        if tables.pulls.size:
            pull, of_signal = work.inputs[tables.pulls[at]], work.variances[bins + at]
            error = sqrt(value * value * of_signal + work.variances[at] + LEAST_VARIANCE)
            mean += pull * error
            cancelled = larger(cancelled, 0.0 - pull * error)
            pull = pull / error
            slope += pull * value * of_signal
        floor = max(tables.floors[at], 0.0) if settings.conditional else tables.floors[at]
        free, mean = mean > max(floor, 0.0), larger(mean, floor)
        lowest = where(mean < lowest, mean, lowest)
        positive = larger(mean, LEAST_MEAN)
        inverse = 1.0 / positive
        log_likelihood += count - mean
        if anywhere(count > 0.0):
            log_likelihood -= count * log(larger(count, 1.0) * inverse)
        if not with_gradient:
            information += where(free, slope * slope * _capped(inverse, cancelled), 0.0)
        if with_gradient:
            residual = where(free, count * inverse - 1.0, 0.0)
            score += residual * slope
            work.on_totals[at] = residual = settings.beta * residual
            work.on_totals[bins + at] = residual * value
            if tables.pulls.size:
                work.on_inputs[tables.pulls[at]] += residual * error
                work.on_variances[at] = 0.5 * residual * pull
                work.on_variances[bins + at] = 0.5 * residual * pull * value * value
    return where(lowest < 0.0, -_INFINITY, log_likelihood), score, information


@inlined
def _through_size(tables: Tables, settings: Settings, work: Work, on_square: Lanes) -> None:
    """Add the derivatives that go through S², given twice the one by it."""
    bins = tables.floors.size
    for at in range(bins):
        on_slope = on_square * settings.bin_weights[at] * _far_slope(tables, work, at)
        work.on_totals[bins + at] += on_slope
        if tables.pulls.size:
            root = sqrt(work.variances[bins + at] + LEAST_VARIANCE)
            work.on_inputs[tables.pulls[at]] += on_slope * root
            work.on_variances[bins + at] += 0.5 * on_slope * work.inputs[tables.pulls[at]] / root


@inlined
def _through_nuisances(tables: Tables, settings: Settings, work: Work, point: Point) -> Lanes:
    """Finish the gradient by the z′. Returns the derivative by u that the shear adds."""
    backward(tables, work)
    size, terms = settings.base.shape[1] - 1, settings.formulas
    formulas, on_u = terms.starts.size - 1, spread(0.0)
    for formula in range(formulas):
        on_formula = work.on_inputs[size + tables.constants.size + formula]
        for term in range(terms.starts[formula], terms.starts[formula + 1]):
            work.on_inputs[terms.sources[term]] += on_formula * point.formulas[formulas + term]
    for k in range(size):
        point.gradient[1 + k] += work.on_inputs[k] * point.slopes[k]
        if settings.shear.size:
            on_u += settings.shear[k] * point.gradient[1 + k]
    return on_u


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
    """Fill in the heights and the gradient at the position.

    Returns what is `known` in the next call, if only t has changed by then and nothing has `moved`.
    """
    t, beta = point.position[0], settings.beta
    small = exp(0.0 - magnitude(t))
    soft = larger(t, 0.0) + where(small < 1e-8, small, log(1.0 + small))
    u = larger(settings.knee * settings.knee * soft * soft, LEAST_MEAN)
    if moved:
        known = _nuisances(tables, priors, settings, work, point, u)
    log_prior, log_base = known
    square = spread(0.0)
    for at in range(tables.floors.size):
        slope = _far_slope(tables, work, at)
        square += settings.bin_weights[at] * slope * slope
    value = t if settings.conditional else u / sqrt(square)
    if settings.held >= 0:
        value = spread(settings.held)
    if with_gradient:
        for row in range(
            priors.unit.size + tables.constants.size + settings.formulas.starts.size - 1
        ):
            work.on_inputs[row] = 0.0
    log_likelihood, score, point.heights[4] = _poisson(
        tables, settings, work, point, value, with_gradient
    )

    log_u, log_size, damping = (
        log(u),
        0.5 * log(square),
        -2.0 * log(1.0 + u * u * settings.reach**-2),
    )
    log_joint = log_likelihood + log_prior + t - soft + damping + (settings.power - 1) * log_size
    height, base_slope = _student(settings, 0, t)
    log_base += height
    if settings.held >= 0:
        log_joint = log_likelihood + log_prior + height
    flattening, on_log_value = spread(0.0), beta * value * score
    for k in range(settings.flattening.shape[1]):
        rise, centre, width = (
            settings.flattening[0, k],
            settings.flattening[1, k],
            settings.flattening[2, k],
        )
        step, slope = smooth_step((log_u - log_size - centre) * (1 / width))
        flattening += rise / 2 * step
        on_log_value += rise / 2 / width * slope
    log_density = beta * log_joint + (1 - beta) * log_base + flattening
    point.heights[0] = log_likelihood + log_prior if settings.conditional else log_density
    point.heights[1] = log_joint - log_base
    point.heights[2] = log_u - log_size
    point.heights[3] = 0.5 * log_u - settings.power * log_size - damping

    if with_gradient and (settings.conditional or settings.held >= 0):
        _through_nuisances(tables, settings, work, point)
        point.gradient[0] = score if settings.conditional else base_slope
    elif with_gradient:
        _through_size(tables, settings, work, (beta * (settings.power - 1) - on_log_value) / square)
        on_u = _through_nuisances(tables, settings, work, point) - 4 * beta * u / (
            settings.reach**2 + u * u
        )
        rise = where(t > 0.0, 1.0, small) / (1.0 + small)
        on_t = 2.0 * (on_log_value + u * on_u) * rise / soft
        point.gradient[0] = on_t + beta * (1.0 - rise) + (1 - beta) * base_slope
    return known


@subroutine
def _stretched(directions: Array, changes: Array, given: Rows, size: int, found: Rows) -> Lanes:
    """found = (1 + Uᵀ·diag(changes)·U)·given, as in `Scale`. Returns given·found/2."""
    for row in range(size):
        found[row] = given[row]
    for k in range(0, changes.size, DIRECTIONS_AT_ONCE):
        a = b = c = d = spread(0.0)
        for row in range(directions.shape[1]):
            a += directions[k, row] * given[row]
            b += directions[k + 1, row] * given[row]
            c += directions[k + 2, row] * given[row]
            d += directions[k + 3, row] * given[row]
        a, b, c, d = a * changes[k], b * changes[k + 1], c * changes[k + 2], d * changes[k + 3]
        for row in range(directions.shape[1]):
            pair = directions[k, row] * a + directions[k + 1, row] * b
            found[row] += pair + directions[k + 2, row] * c + directions[k + 3, row] * d
    energy = spread(0.0)
    for row in range(size):
        energy += given[row] * found[row]
    return 0.5 * energy


class Trajectories(NamedTuple):
    """Where the chains are, and what moves them. The gradient and position are overwritten."""

    position: Array
    gradient: Array
    momentum: Array
    """Standard normal numbers."""
    step: Array
    """(1, chains)."""
    steps: int
    widths: Array
    directions: Array
    changes: Array
    """1/stretch − 1 and stretch² − 1, (2, directions)."""


@inlined
def _leapfrog(
    tables: Tables,
    priors: PriorColumns,
    settings: Settings,
    work: Work,
    point: Point,
    given: Trajectories,
    column: int,
) -> None:
    """The momentum is kept in units of the widths."""
    size, widths, step = given.widths.size, given.widths, rows(given.step, 0, column)[0]
    unit, gradient = rows(given.momentum, 0, column), rows(given.gradient, 0, column)
    _copy(unit, size, point.velocity)
    _stretched(given.directions, given.changes[0], point.velocity, size, point.momentum)
    energy = spread(0.0)
    for row in range(size):
        energy += 0.5 * unit[row] * unit[row]
        point.momentum[row] += 0.5 * step * widths[row] * gradient[row]
    for remaining in range(given.steps, 0, -1):
        _stretched(given.directions, given.changes[1], point.momentum, size, point.velocity)
        for row in range(size):
            point.position[row] += step * widths[row] * point.velocity[row]
        _evaluate(tables, priors, settings, work, point, (step, step), size > 0, size > 0)
        kick = step * (1.0 if remaining > 1 else 0.5)
        for row in range(size):
            point.momentum[row] += kick * widths[row] * point.gradient[row]
    final = _stretched(given.directions, given.changes[1], point.momentum, size, point.velocity)
    point.heights[5] = final - energy


@inlined
def _copy(source: Rows, size: int, destination: Rows) -> None:
    for row in range(size):
        destination[row] = source[row]


def advance(
    tables: Tables,
    priors: PriorColumns,
    settings: Settings,
    counts: Array,
    formulas: Array,
    chains: Trajectories,
    firsts: Array,
    heights: Array,
    nuisances: Array,
    starts: Indices,
    scratch: Array,
    first: int,
    last: int,
) -> None:
    """The entry point, for the columns from `first` to `last`.

    It takes the trajectories' steps or, if there are none, evaluates the density with each row of
    `firsts` as t. `heights` gets `HEIGHTS` rows for each. An output without rows is not wanted,
    and `counts` with `WIDTH` columns serve all chains.
    """
    work, size = work_in(scratch, starts), chains.position.shape[0]
    fixed = size - 1 + tables.constants.size
    for row in range(tables.constants.size):
        work.inputs[size - 1 + row] = tables.constants[row]
    for column in range(first, last, WIDTH):
        point = Point(
            scratch_rows(scratch, starts[-7]),
            scratch_rows(scratch, starts[-6]),
            scratch_rows(scratch, starts[-5]),
            scratch_rows(scratch, starts[-4]),
            scratch_rows(scratch, starts[-3]),
            scratch_rows(scratch, starts[-2]),
            rows(counts, 0, column % counts.shape[1]),
            rows(formulas, 0, column),
        )
        for row in range(settings.formulas.starts.size - 1):
            work.inputs[fixed + row] = point.formulas[row]
        _copy(rows(chains.position, 0, column), size, point.position)
        point.heights[5] = 0.0
        if chains.steps:
            _leapfrog(tables, priors, settings, work, point, chains, column)
            _copy(point.position, size, rows(chains.position, 0, column))
            _copy(point.heights, HEIGHTS, rows(heights, 0, column))
        known = (spread(0.0), spread(0.0))
        for k in range(firsts.shape[0]):
            point.position[0] = rows(firsts, k, column)[0]
            moved, with_gradient = k == 0 or settings.shear.size > 0, chains.gradient.shape[0] > 0
            known = _evaluate(tables, priors, settings, work, point, known, moved, with_gradient)
            _copy(point.heights, HEIGHTS, rows(heights, HEIGHTS * k, column))
            if k == 0:
                _copy(work.inputs, nuisances.shape[0], rows(nuisances, 0, column))
        _copy(point.gradient, chains.gradient.shape[0], rows(chains.gradient, 0, column))
