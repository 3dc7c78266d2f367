"""The numba kernel: the plain evaluator's totals, and their gradient, for many points at once.

`forward` turns the inputs into totals. `backward` takes the derivatives of some quantity by the
totals, which are called `on_totals`, and adds its derivatives by the inputs to `on_inputs`.
Nothing here allocates memory: every intermediate value has its rows in one scratch array.
"""

from typing import NamedTuple

import numpy as np

from heprefprior._types import Array
from heprefprior.model.compiled.lanes import (
    WIDTH,
    Lanes,
    Rows,
    clipped,
    exp,
    inlined,
    larger,
    rows,
    scratch_rows,
    spread,
    subroutine,
    where,
)
from heprefprior.model.compiled.launch import Share
from heprefprior.model.compiled.tables import LEAST_NORMSYS, Tables, Terms

_TINY = 1e-300


class Work(NamedTuple):
    inputs: Rows
    on_inputs: Rows
    ramps: Rows
    """t and t·h(c·t), in turn."""
    pieces: Rows
    """For each input of a normsys: its part between −1 and 1, that below, and that above."""
    normsys_products: Rows
    """By term: the product of its sample's earlier polynomials."""
    exponentials: Rows
    """By sample: the part of its factor that is an exponential."""
    normalisations: Rows
    """That, times the normsys polynomials."""
    factors: Rows
    rescalings: Rows
    morphed: Rows
    """By cell: the template after its floor, and before it is scaled back."""
    cells: Rows
    """By cell: what the sample's factor multiplies."""
    on_interpolations: Rows
    sums: Rows
    """By total: before the per-bin prior's parameter multiplies it."""
    totals: Rows
    on_totals: Rows
    variances: Rows
    on_variances: Rows


def work_sizes(tables: Tables, inputs: int) -> list[int]:
    """How many rows each field of `Work` has."""
    samples, cells, totals = (
        tables.logarithmic.size,
        tables.templates.size,
        tables.least_totals.size,
    )
    sizes = [inputs, inputs, 2 * tables.ramp_inputs.size, 3 * inputs, tables.normsys.sources.size]
    return [*sizes, *[samples] * 4, cells, cells, cells + samples, *[totals] * 5]


@inlined
def work_in(share: Share) -> Work:
    part, s, at = scratch_rows, share.scratch, share.starts
    return Work(
        part(s, at[0]), part(s, at[1]), part(s, at[2]), part(s, at[3]),
        part(s, at[4]), part(s, at[5]), part(s, at[6]), part(s, at[7]),
        part(s, at[8]), part(s, at[9]), part(s, at[10]), part(s, at[11]),
        part(s, at[12]), part(s, at[13]), part(s, at[14]), part(s, at[15]),
        part(s, at[16]),
    )  # fmt: skip


@inlined
def smooth_step(x: Lanes) -> tuple[Lanes, Lanes]:
    """h(x) and h′(x)."""
    x = clipped(x, -1.0, 1.0)
    square = x * x
    return x * (1.875 + square * (0.375 * square - 1.25)), 1.875 * (1.0 - square) * (1.0 - square)


@inlined
def _interpolated(terms: Terms, row: int, ramps: Rows) -> Lanes:
    odd = even = spread(0.0)
    for term in range(terms.starts[row], terms.starts[row + 1]):
        odd += terms.numbers[term, 0] * ramps[2 * terms.sources[term]]
        even += terms.numbers[term, 1] * ramps[2 * terms.sources[term] + 1]
    return odd + even


@inlined
def _product(terms: Terms, row: int, inputs: Rows, left_out: int) -> Lanes:
    product = spread(1.0)
    for term in range(terms.starts[row], terms.starts[row + 1]):
        if term != left_out:
            product *= inputs[terms.sources[term]]
    return product


@inlined
def _through_product(terms: Terms, row: int, on_product: Lanes, work: Work) -> None:
    for term in range(terms.starts[row], terms.starts[row + 1]):
        work.on_inputs[terms.sources[term]] += on_product * _product(terms, row, work.inputs, term)


@inlined
def _polynomial(numbers: Array, term: int, t: Lanes) -> tuple[Lanes, Lanes]:
    """A normsys between −1 and 1, and its slope."""
    value = numbers[term, 7] * t + numbers[term, 6]
    slope = spread(numbers[term, 7])
    for order in (5, 4, 3, 2):
        slope, value = slope * t + value, value * t + numbers[term, order]
    return value * t + 1.0, slope * t + value


@inlined
def _sample_factor(tables: Tables, sample: int, work: Work) -> Lanes:
    exponent = _interpolated(tables.interpolations, tables.templates.size + sample, work.ramps)
    terms, product, below = tables.normsys, spread(1.0), spread(0.0)
    for term in range(terms.starts[sample], terms.starts[sample + 1]):
        row = 3 * terms.sources[term]
        below += terms.numbers[term, 0] * work.pieces[row + 1]
        exponent += terms.numbers[term, 1] * work.pieces[row + 2]
        work.normsys_products[term] = product
        value = _polynomial(terms.numbers, term, work.pieces[row])[0]
        product *= larger(value, LEAST_NORMSYS) if tables.extreme_normsys[sample] else value
    work.exponentials[sample] = exp(exponent + below)
    work.normalisations[sample] = work.exponentials[sample] * product
    return work.normalisations[sample] * _product(tables.factors, sample, work.inputs, -1)


@inlined
def _through_sample_factor(tables: Tables, sample: int, on_factor: Lanes, work: Work) -> None:
    work.on_interpolations[tables.templates.size + sample] = on_factor * work.factors[sample]
    _through_product(tables.factors, sample, on_factor * work.normalisations[sample], work)
    terms = tables.normsys
    later = (
        on_factor * work.exponentials[sample] * _product(tables.factors, sample, work.inputs, -1)
    )
    for earlier in range(terms.starts[sample + 1] - terms.starts[sample]):
        term = np.uint32(terms.starts[sample + 1] - 1 - earlier)
        # At ±1 the polynomial has the slope of the exponential, so its end serves beyond it too.
        source = terms.sources[term]
        value, slope = _polynomial(terms.numbers, term, work.pieces[3 * source])
        if tables.extreme_normsys[sample]:
            value, slope = larger(value, LEAST_NORMSYS), where(value < LEAST_NORMSYS, 0.0, slope)
        work.on_inputs[source] += later * work.normsys_products[term] * slope
        later *= value


@inlined
def _morph(tables: Tables, sample: int, work: Work) -> Lanes:
    """Fill in the sample's morphed template. Returns what scales it back to its integral."""
    integral = spread(_TINY)
    for cell in range(tables.first_cells[sample], tables.first_cells[sample + 1]):
        value = tables.templates[cell] + _interpolated(tables.interpolations, cell, work.ramps)
        if tables.logarithmic[sample]:
            value = exp(value)
        work.morphed[cell] = value = larger(value, tables.least_yields[sample])
        integral += value
    rescaled = tables.integrals[sample] == tables.integrals[sample]
    return tables.integrals[sample] / integral if rescaled else spread(1.0)


@inlined
def _through_morph(tables: Tables, sample: int, work: Work) -> None:
    """Turn the derivatives by the finished template into those by its interpolations, in place."""
    cells = range(tables.first_cells[sample], tables.first_cells[sample + 1])
    on_cells, scale, common = work.on_interpolations, work.rescalings[sample], spread(0.0)
    if tables.integrals[sample] > 0 or tables.integrals[sample] < 0:
        for cell in cells:
            common += on_cells[cell] * work.morphed[cell]
        common *= scale * (1 / tables.integrals[sample])
    for cell in cells:
        on_cell = (on_cells[cell] - common) * scale
        if tables.logarithmic[sample]:
            on_cell *= work.morphed[cell]
        on_cells[cell] = where(work.morphed[cell] > tables.least_yields[sample], on_cell, 0.0)


@subroutine
def forward(tables: Tables, work: Work) -> None:
    for ramp in range(tables.ramp_inputs.size):
        t = work.inputs[tables.ramp_inputs[ramp]]
        work.ramps[2 * ramp] = t
        work.ramps[2 * ramp + 1] = t * smooth_step(tables.ramp_sharpness[ramp] * t)[0]
    for source in tables.normsys_inputs:
        t = work.inputs[source]
        work.pieces[3 * source] = clipped(t, -1.0, 1.0)
        work.pieces[3 * source + 1] = larger(-1.0 - t, 0.0)
        work.pieces[3 * source + 2] = larger(t - 1.0, 0.0)
    for total in range(tables.least_totals.size):
        work.sums[total] = work.variances[total] = 0.0
    shifts = tables.bin_shifts
    for sample in range(tables.logarithmic.size):
        work.factors[sample] = factor = _sample_factor(tables, sample, work)
        work.rescalings[sample] = scale = _morph(tables, sample, work)
        for cell in range(tables.first_cells[sample], tables.first_cells[sample + 1]):
            value = work.morphed[cell] * scale * _product(tables.bin_factors, cell, work.inputs, -1)
            for term in range(shifts.starts[cell], shifts.starts[cell + 1]):
                value += shifts.numbers[term, 0] * work.inputs[shifts.sources[term]]
            work.cells[cell] = value = tables.weights[cell] * value + tables.offsets[cell]
            work.sums[tables.totals[cell]] += factor * value
            if tables.pulls.size:
                work.variances[tables.totals[cell]] += factor * factor * tables.variances[cell]
    for total in range(tables.least_totals.size):
        work.sums[total] = larger(work.sums[total], tables.least_totals[total])
        work.totals[total] = work.sums[total] * work.inputs[tables.total_factors[total]]


@subroutine
def backward(tables: Tables, work: Work) -> None:
    """It follows `forward`, and overwrites `on_totals`."""
    for total in range(tables.least_totals.size):
        source, on_total = tables.total_factors[total], work.on_totals[total]
        work.on_inputs[source] += on_total * work.sums[total]
        above = work.sums[total] > tables.least_totals[total]
        work.on_totals[total] = where(above, on_total * work.inputs[source], 0.0)
    shifts, bin_factors = tables.bin_shifts, tables.bin_factors
    for sample in range(tables.logarithmic.size):
        factor, scale, on_factor = work.factors[sample], work.rescalings[sample], spread(0.0)
        for cell in range(tables.first_cells[sample], tables.first_cells[sample + 1]):
            total = tables.totals[cell]
            on_factor += work.on_totals[total] * work.cells[cell]
            if tables.pulls.size:
                on_factor += work.on_variances[total] * factor * (2 * tables.variances[cell])
            on_cell = work.on_totals[total] * factor * tables.weights[cell]
            for term in range(shifts.starts[cell], shifts.starts[cell + 1]):
                work.on_inputs[shifts.sources[term]] += on_cell * shifts.numbers[term, 0]
            _through_product(bin_factors, cell, on_cell * work.morphed[cell] * scale, work)
            work.on_interpolations[cell] = on_cell * _product(bin_factors, cell, work.inputs, -1)
        first, last = tables.first_cells[sample], tables.first_cells[sample + 1]
        if tables.interpolations.starts[last] > tables.interpolations.starts[first]:
            _through_morph(tables, sample, work)
        _through_sample_factor(tables, sample, on_factor, work)
    terms = tables.interpolations_by_ramp
    for ramp in range(tables.ramp_inputs.size):
        on_odd = on_even = spread(0.0)
        for term in range(terms.starts[ramp], terms.starts[ramp + 1]):
            on_odd += terms.numbers[term, 0] * work.on_interpolations[terms.sources[term]]
            on_even += terms.numbers[term, 1] * work.on_interpolations[terms.sources[term]]
        x = tables.ramp_sharpness[ramp] * work.ramps[2 * ramp]
        step, slope = smooth_step(x)
        work.on_inputs[tables.ramp_inputs[ramp]] += on_odd + on_even * (step + x * slope)


def totals(tables: Tables, inputs: Array, found: Array, share: Share) -> None:
    """An entry point. For these columns of `inputs`, it fills `found` with the totals and then,
    if the model has pulls, their variances."""
    work, size = work_in(share), tables.least_totals.size
    for column in range(share.first, share.last, WIDTH):
        given, wanted = rows(inputs, 0, column), rows(found, 0, column)
        for row in range(inputs.shape[0]):
            work.inputs[row] = given[row]
        forward(tables, work)
        for total in range(size):
            wanted[total] = work.totals[total]
            if tables.pulls.size:
                wanted[size + total] = work.variances[total]
