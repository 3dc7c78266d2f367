"""The sampled density of a binned model with one cross section, as compiled code.

`density.py` says what the density is. The first coordinate is t, and the others are the z′.
"""

from typing import NamedTuple

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.formulas import LEAST_MEAN
from heprefprior.engines.sampled.binned.trajectories import (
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
from heprefprior.model.compiled.kernel import Work, smooth_step
from heprefprior.model.compiled.lanes import (
    Lanes,
    anywhere,
    inlined,
    larger,
    log,
    spread,
    sqrt,
    subroutine,
    where,
)
from heprefprior.model.compiled.launch import Share
from heprefprior.model.compiled.tables import Tables, Terms
from heprefprior.model.compiled.yields import LEAST_VARIANCE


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
    bin_weights: Array
    power: float
    flattening: Array = np.zeros((3, 0))
    """Heights, centres and widths, (3, steps)."""
    shear: Array = np.zeros(0)
    """Empty if there is none."""
    knee: float = 1.0
    reach: float = 1.0
    held: float = -1.0
    """If it is not negative, σ has this value, and t is idle: it keeps the base's density."""
    axis: int = 0


@inlined
def _likelihood_and_information(
    tables: Tables, settings: Settings, work: Work, point: Point, value: Lanes, with_gradient: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """ln L of Eq. (32); ∂ ln L/∂σ; and Σ (∂ν/∂σ)²/ν, whose root is Method 1's prior, Eq. (33).

    The second is worked out only with the gradient, and the third only without it. With the
    gradient it fills in the derivatives of β·ln L by the totals, their variances and the pulls.
    """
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
            information += where(free, slope * slope * capped(inverse, cancelled), 0.0)
        if with_gradient:
            residual = where(free, count * inverse - 1.0, 0.0)
            score += residual * slope
            work.on_totals[at] = residual = settings.beta * residual
            work.on_totals[bins + at] = residual * value
            if tables.pulls.size:
                work.on_inputs[tables.pulls[at]] += residual * error
                work.on_variances[at] = 0.5 * residual * pull
                work.on_variances[bins + at] = 0.5 * residual * pull * value * value
    return where(lowest < 0.0, -INFINITY, log_likelihood), score, information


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
    soft, rise = softplus(t)
    u = larger(settings.knee * settings.knee * soft * soft, LEAST_MEAN)
    if moved:
        known = set_nuisances(tables, priors, settings, work, point, u)
    log_prior, log_base = known
    square = squared_size(tables, settings, work, 0)
    value = t if settings.conditional else u / sqrt(square)
    if settings.held >= 0:
        value = spread(settings.held)
    if with_gradient:
        clear_derivatives(tables, priors, settings, work)
    log_likelihood, score, point.heights[4] = _likelihood_and_information(
        tables, settings, work, point, value, with_gradient
    )

    log_u, log_size, damping = (
        log(u),
        0.5 * log(square),
        -2.0 * log(1.0 + u * u * settings.reach**-2),
    )
    log_joint = log_likelihood + log_prior + t - soft + damping + (settings.power - 1) * log_size
    height, base_slope = student(settings, 0, t)
    log_base += height
    if settings.held >= 0:
        log_joint = log_likelihood + log_prior + height
    flattening, on_log_value = spread(0.0), beta * value * score
    for k in range(settings.flattening.shape[1]):
        lift, centre, width = (
            settings.flattening[0, k],
            settings.flattening[1, k],
            settings.flattening[2, k],
        )
        step, slope = smooth_step((log_u - log_size - centre) * (1 / width))
        flattening += lift / 2 * step
        on_log_value += lift / 2 / width * slope
    log_density = beta * log_joint + (1 - beta) * log_base + flattening
    point.heights[0] = log_likelihood + log_prior if settings.conditional else log_density
    point.heights[1] = log_joint - log_base
    point.heights[2] = log_u - log_size
    point.heights[3] = 0.5 * log_u - settings.power * log_size - damping

    if with_gradient and (settings.conditional or settings.held >= 0):
        through_nuisances(tables, settings, work, point, 1)
        point.gradient[0] = score if settings.conditional else base_slope
    elif with_gradient:
        through_size(
            tables, settings, work, 0, (beta * (settings.power - 1) - on_log_value) / square
        )
        on_u = through_nuisances(tables, settings, work, point, 1) - 4 * beta * u / (
            settings.reach**2 + u * u
        )
        on_t = 2.0 * (on_log_value + u * on_u) * rise / soft
        point.gradient[0] = on_t + beta * (1.0 - rise) + (1 - beta) * base_slope
    return known


def advance(
    tables: Tables, priors: PriorColumns, settings: Settings, call: Call, share: Share
) -> None:
    """The entry point: `run_chains` on this density."""
    run_chains(_evaluate, tables, priors, settings, call, share)
