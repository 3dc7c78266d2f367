"""Compiled parts of a sampled density that do not depend on how the parameters of interest enter:
the nuisance priors, the leapfrog, and the loop over the chains.

A position has the parameters of interest first, and then the nuisance coordinates z′.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from heprefprior._types import Array
from heprefprior.model.compiled.coordinates import LARGEST_LOG, PriorColumns
from heprefprior.model.compiled.kernel import Work, backward, forward, work_in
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
from heprefprior.model.compiled.launch import Share
from heprefprior.model.compiled.tables import Tables
from heprefprior.model.compiled.yields import LEAST_VARIANCE

HEIGHTS = 6
"""Rows of the result for one point: ln of the stage's density, ln(joint/base), ln σ, ln of the
flat posterior over the joint density, the conditional information, and the gain in kinetic
energy. A density may have more rows after them."""
DIRECTIONS_AT_ONCE = 4
INFINITY = float("inf")
_STRIP = 0.003  # which moves less than 10⁻⁴ of the probability


Settings: TypeAlias = Any
"""A density's own. It has `formulas`, `beta`, `base`, `shear`, `bin_weights` and `axis`."""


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
def student(settings: Settings, row: int, x: Lanes) -> tuple[Lanes, Lanes]:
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
def set_nuisances(
    tables: Tables, priors: PriorColumns, settings: Settings, work: Work, point: Point, u: Lanes
) -> tuple[Lanes, Lanes]:
    """Fill in the totals, and the priors' part of the gradient. Returns ln(prior) and ln(base)."""
    log_prior = log_base = spread(0.0)
    for k in range(priors.unit.size):
        row = settings.base.shape[1] - priors.unit.size + k
        z = point.position[row]
        if settings.shear.size:
            z += settings.shear[k] * u
        work.inputs[k], point.slopes[k], height, slope = _prior(priors, k, z)
        log_prior += height
        if settings.beta < 1 and settings.base[2, row] > 0:
            height, base_slope = student(settings, row, z)
            slope = base_slope + settings.beta * (slope - base_slope)
        log_base += height
        point.gradient[row] = slope
    forward(tables, work)
    return log_prior, log_base


@inlined
def clear_derivatives(tables: Tables, priors: PriorColumns, settings: Settings, work: Work) -> None:
    """Set the derivatives by the parameters, the constants and the formulas to zero."""
    formulas = settings.formulas.starts.size - 1
    for row in range(priors.unit.size + tables.constants.size + formulas):
        work.on_inputs[row] = 0.0


@inlined
def far_slope(tables: Tables, work: Work, component: int, at: int) -> Lanes:
    """As in `Rates`."""
    signal = (1 + component) * tables.floors.size + at
    if not tables.pulls.size:
        return work.totals[signal]
    return work.totals[signal] + work.inputs[tables.pulls[at]] * sqrt(work.variances[signal])


@inlined
def squared_size(tables: Tables, settings: Settings, work: Work, component: int) -> Lanes:
    """Σ sᵢ²/nᵢ, for the slopes s of one component."""
    square = spread(0.0)
    for at in range(tables.floors.size):
        slope = far_slope(tables, work, component, at)
        square += settings.bin_weights[at] * slope * slope
    return square


@inlined
def softplus(t: Lanes) -> tuple[Lanes, Lanes]:
    """ln(1 + eᵗ), and its slope."""
    small = exp(0.0 - magnitude(t))
    soft = larger(t, 0.0) + where(small < 1e-8, small, log(1.0 + small))
    return soft, where(t > 0.0, 1.0, small) / (1.0 + small)


@inlined
def capped(inverse: Lanes, cancelled: Lanes) -> Lanes:
    """1/ν for Method 1's prior, where `cancelled` is the size of the mean's negative part.

    If that takes the mean through zero, the prior has a spike 1/√ν there. Its integral is finite,
    but as a weight its variance is not. So within a thin strip it is replaced by its mean there.
    """
    strip = _STRIP * clipped(cancelled, 0.0, 3.0)
    return where(inverse * strip > 1.0, 4.0 / strip, inverse) if anywhere(strip > 0.0) else inverse


@inlined
def through_size(
    tables: Tables, settings: Settings, work: Work, component: int, on_square: Lanes
) -> None:
    """Add the derivatives that go through `squared_size`, given twice the one by it."""
    for at in range(tables.floors.size):
        total = (1 + component) * tables.floors.size + at
        on_slope = on_square * settings.bin_weights[at] * far_slope(tables, work, component, at)
        work.on_totals[total] += on_slope
        if tables.pulls.size:
            root = sqrt(work.variances[total] + LEAST_VARIANCE)
            work.on_inputs[tables.pulls[at]] += on_slope * root
            work.on_variances[total] += 0.5 * on_slope * work.inputs[tables.pulls[at]] / root


@inlined
def through_nuisances(
    tables: Tables, settings: Settings, work: Work, point: Point, leading: int
) -> Lanes:
    """Finish the gradient by the z′. Returns the derivative by u that the shear adds."""
    backward(tables, work)
    size, terms = settings.base.shape[1] - leading, settings.formulas
    formulas, on_u = terms.starts.size - 1, spread(0.0)
    for formula in range(formulas):
        on_formula = work.on_inputs[size + tables.constants.size + formula]
        for term in range(terms.starts[formula], terms.starts[formula + 1]):
            work.on_inputs[terms.sources[term]] += on_formula * point.formulas[formulas + term]
    for k in range(size):
        point.gradient[leading + k] += work.on_inputs[k] * point.slopes[k]
        if settings.shear.size:
            on_u += settings.shear[k] * point.gradient[leading + k]
    return on_u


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


Call: TypeAlias = tuple[Array, Array, Trajectories, Array, Array, Array]
"""The counts, formulas, chains and `firsts`; and then the outputs, heights and nuisances."""


@inlined
def _leapfrog(
    evaluate: Callable[..., tuple[Lanes, Lanes]],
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
        evaluate(tables, priors, settings, work, point, (step, step), size > 0, size > 0)
        kick = step * (1.0 if remaining > 1 else 0.5)
        for row in range(size):
            point.momentum[row] += kick * widths[row] * point.gradient[row]
    final = _stretched(given.directions, given.changes[1], point.momentum, size, point.velocity)
    point.heights[5] = final - energy


@inlined
def _copy(source: Rows, size: int, destination: Rows) -> None:
    for row in range(size):
        destination[row] = source[row]


@inlined
def run_chains(
    evaluate: Callable[..., tuple[Lanes, Lanes]],
    tables: Tables,
    priors: PriorColumns,
    settings: Settings,
    call: Call,
    share: Share,
) -> None:
    """The work of an entry point.

    It takes the trajectories' steps or, if there are none, evaluates the density with each row of
    `firsts` as the coordinate `settings.axis`. `heights` gets as many rows for each. An output
    without rows is not wanted, and `counts` with `WIDTH` columns serve all chains.
    """
    counts, formulas, chains, firsts, heights, nuisances = call
    scratch, starts = share.scratch, share.starts
    work, size = work_in(share), chains.position.shape[0]
    fixed = priors.unit.size + tables.constants.size
    each = heights.shape[0] // max(firsts.shape[0], 1)
    for row in range(tables.constants.size):
        work.inputs[priors.unit.size + row] = tables.constants[row]
    for column in range(share.first, share.last, WIDTH):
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
            _leapfrog(evaluate, tables, priors, settings, work, point, chains, column)
            _copy(point.position, size, rows(chains.position, 0, column))
            _copy(point.heights, HEIGHTS, rows(heights, 0, column))
        known = (spread(0.0), spread(0.0))
        for k in range(firsts.shape[0]):
            point.position[settings.axis] = rows(firsts, k, column)[0]
            moved, with_gradient = k == 0 or settings.shear.size > 0, chains.gradient.shape[0] > 0
            known = evaluate(tables, priors, settings, work, point, known, moved, with_gradient)
            _copy(point.heights, each, rows(heights, each * k, column))
            if k == 0:
                _copy(work.inputs, nuisances.shape[0], rows(nuisances, 0, column))
        _copy(point.gradient, chains.gradient.shape[0], rows(chains.gradient, 0, column))
