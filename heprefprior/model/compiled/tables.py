"""A model's channels as flat arrays, from which every yield is computed.

A cell is one bin of one sample. Each cell yields

    factor × (weight × (morphed template × bin factors + bin shifts) + offset),

where the factor is its sample's. Cells add up to totals: one for each bin of the background, then
one for each bin of each signal component. A component is the signal that scales with one product
of the parameters of interest.

Modifiers read their parameters from numbered inputs: the varying parameters, the fixed ones, the
numbers 1 and 0, and then the formulas.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from heprefprior._types import Array, Indices, Mask
from heprefprior.model.channel import Channel, Sample
from heprefprior.model.compiled.layout import Layout, components
from heprefprior.model.modifiers import BinFactor, BinShift, Factor, Formula, Morph, Norm, Nuisance

Unsigned: TypeAlias = NDArray[np.uint32]
"""Indices that the kernel need not test for being negative."""

LEAST_NORMSYS = 1e-30
"""Extreme variations can bend pyhf's polynomial below zero. A yield cannot follow it there."""

_LOG_OF_EMPTY = -300.0
_LNN_SHARPNESS = 2.0  # Combine joins the two sides of a lnN between −½ and ½


class Terms(NamedTuple):
    """For each row, a list of terms: those from `starts[row]` up to `starts[row + 1]`."""

    starts: Unsigned
    sources: Unsigned
    """What each term reads, (terms,)."""
    numbers: Array
    """Each term's coefficients, (terms, coefficients)."""

    @classmethod
    def of(cls, entries: Iterable[Sequence[float]] | Array, rows: int, numbers: int) -> "Terms":
        """From entries of the form (row, source, coefficients...), in any order."""
        given = entries if isinstance(entries, np.ndarray) else list(entries)
        table = np.array(given, dtype=np.float64).reshape(-1, 2 + numbers)
        table = table[np.argsort(table[:, 0], kind="stable")]
        starts = np.searchsorted(table[:, 0], np.arange(rows + 1))
        return cls(starts.astype(np.uint32), table[:, 1].astype(np.uint32), table[:, 2:].copy())

    def rows(self) -> Indices:
        """The row of each term."""
        return np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))

    def transposed(self, sources: int) -> "Terms":
        """The same terms, listed by what they read."""
        entries = np.column_stack([self.sources, self.rows(), self.numbers])
        return Terms.of(entries, sources, self.numbers.shape[1])


class Tables(NamedTuple):
    """It holds nothing but arrays, so that the kernel can take it as it is."""

    constants: Array
    """The inputs after the varying parameters, up to the 1 and the 0."""
    ramp_inputs: Indices
    ramp_sharpness: Array
    """A ramp is the pair t and t·h(c·t), for one input t, one sharpness c and the smooth step h."""
    interpolations: Terms
    """By cell, and then by sample: odd·t + even·t·h(c·t) of a ramp. The sum is added to a cell's
    template, or to the logarithm of a sample's factor."""
    interpolations_by_ramp: Terms
    normsys: Terms
    """By sample: ln(down), ln(up), and the coefficients of t to t⁶ of pyhf's polynomial."""
    normsys_inputs: Indices
    """Those that any normsys reads."""
    extreme_normsys: Mask
    """By sample: whether one of its polynomials may come near zero."""
    factors: Terms
    """By sample: inputs that multiply it."""
    first_cells: Indices
    """Of each sample, (samples + 1,)."""
    logarithmic: Mask
    """By sample: whether its template is morphed as a logarithm."""
    least_yields: Array
    """By sample: the floor of its morphed template."""
    integrals: Array
    """By sample: what the morphed template is scaled back to, or NaN if it is not."""
    templates: Array
    """By cell, like the next six."""
    bin_factors: Terms
    bin_shifts: Terms
    weights: Array
    offsets: Array
    variances: Array
    totals: Indices
    """The total that the cell adds to."""
    least_totals: Array
    """By total, like the next one."""
    total_factors: Indices
    """The input that multiplies the total: its per-bin prior's parameter, or the 1."""
    pulls: Indices
    """By bin: the input that shifts the mean by its error. Empty if no bin has one."""
    floors: Array
    """By bin: the least mean."""


def formulas(channels: Sequence[Channel]) -> tuple[Formula, ...]:
    """In the order of their inputs. Two of one name can differ, as in combined models."""
    modifiers = (m for channel in channels for sample in channel.samples for m in sample.modifiers)
    return tuple(dict.fromkeys(m for m in modifiers if isinstance(m, Formula)))


def tabulate(
    channels: Sequence[Channel], nuisances: Mapping[str, Nuisance], layout: Layout
) -> Tables:
    """The tables of these channels, for parameters in the order of `layout`."""
    samples = [sample for channel in channels for sample in channel.samples]
    first_cells = np.cumsum([0, *(sample.yields.size for sample in samples)])
    inputs, cells = layout.inputs, int(first_cells[-1])
    zero = layout.one + 1
    of_formula = {formula: zero + 1 + k for k, formula in enumerate(formulas(channels))}

    morphs, lnn, normsys, factors = [np.zeros((0, 5))], [], [], []
    bin_factors: list[tuple[int, int]] = []
    bin_shifts: list[tuple[int, int, float]] = []
    for number, (sample, first) in enumerate(zip(samples, first_cells.tolist(), strict=False)):
        if own := [m for m in sample.modifiers if isinstance(m, Morph)]:
            morphs.append(_morph_terms(sample, own, first, inputs))
        for m in sample.modifiers:
            if isinstance(m, Norm) and m.interpolation == "pyhf":
                normsys.append((number, inputs[m.nuisance], m.down, m.up))
            elif isinstance(m, Norm):
                changes = np.log(m.down), np.log(m.up)
                lnn.append((cells + number, inputs[m.nuisance], _LNN_SHARPNESS, *changes))
            elif isinstance(m, Factor):
                factors.append((number, inputs[m.nuisance]))
            elif isinstance(m, Formula):
                factors.append((number, of_formula[m]))
            elif isinstance(m, BinFactor | BinShift):
                used = [(k, inputs[name]) for k, name in enumerate(m.nuisances) if name is not None]
                if isinstance(m, BinFactor):
                    bin_factors += [(first + k, row) for k, row in used]
                else:
                    bin_shifts += [(first + k, row, sample.variances[k] ** 0.5) for k, row in used]

    row, source, sharpness, down, up = np.vstack([*morphs, np.reshape(lnn, (-1, 5))]).T
    ramps, ramp = np.unique(source + 1j * sharpness, return_inverse=True)
    entries = np.column_stack([row, ramp, (up - down) / 2, (up + down) / 2])
    interpolations = Terms.of(entries, cells + len(samples), 2)
    row, source, down, up = np.reshape(normsys, (-1, 4)).T
    polynomials = np.column_stack(
        [row, source, np.log(down), np.log(up), normsys_polynomials(down, up)]
    )
    extreme = row[np.abs(polynomials[:, 4:]).sum(axis=1) > 0.99]

    least = np.array([sample.morphing_floor for sample in samples])
    morphing = [s.morphing if _morphs(s) or not s.morphing_floor else "additive" for s in samples]
    logarithmic = np.isin(morphing, ("logarithmic",))
    integrals = np.array([sample.yields.sum() for sample in samples])
    clipped = np.isin(morphing, ("clipped", "normalised"))
    templates = [
        _log(s.yields) if on else s.yields for s, on in zip(samples, logarithmic, strict=True)
    ]
    shifts = (name for c in channels for name in c.total_shift or (None,) * c.size)
    pulls = [zero if name is None else inputs[name] for name in shifts]
    totals, weights, offsets, least_totals, total_factors = _totals(channels, nuisances, layout)
    floors = [-np.inf if channel.floor is None else channel.floor for channel in channels]
    return Tables(
        constants=np.array([*(nuisance.centre for nuisance in layout.constants), 1.0, 0.0]),
        ramp_inputs=ramps.real.astype(np.intp),
        ramp_sharpness=ramps.imag.copy(),
        interpolations=interpolations,
        interpolations_by_ramp=interpolations.transposed(ramps.size),
        normsys=Terms.of(polynomials, len(samples), 8),
        normsys_inputs=np.unique(source).astype(np.intp),
        extreme_normsys=np.isin(np.arange(len(samples)), extreme),
        factors=Terms.of(factors, len(samples), 0),
        first_cells=first_cells,
        logarithmic=logarithmic,
        least_yields=np.where(clipped, least * np.abs(integrals), -np.inf),
        integrals=np.where(np.isin(morphing, ("normalised", "logarithmic")), integrals, np.nan),
        templates=np.concatenate(templates),
        bin_factors=Terms.of(bin_factors, cells, 0),
        bin_shifts=Terms.of(bin_shifts, cells, 1),
        weights=weights,
        offsets=offsets,
        variances=np.concatenate([sample.variances for sample in samples]),
        totals=totals,
        least_totals=least_totals,
        total_factors=total_factors,
        pulls=np.array(pulls if set(pulls) != {zero} else [], dtype=np.intp),
        floors=np.repeat(floors, [channel.size for channel in channels]),
    )


def _morphs(sample: Sample) -> bool:
    return any(isinstance(modifier, Morph) for modifier in sample.modifiers)


def _log(yields: Array) -> Array:
    return np.log(yields, out=np.full(yields.shape, _LOG_OF_EMPTY), where=yields > 0)


def _morph_terms(
    sample: Sample, morphs: Sequence[Morph], first: int, inputs: Mapping[str, int]
) -> Array:
    """Rows of (cell, input, sharpness, d₋, d₊), for the cells that each morph moves."""
    nominal, sides = sample.yields, np.array([(m.down, m.up) for m in morphs]).swapaxes(0, 1)
    if sample.morphing == "logarithmic":  # as in Combine, a bin that is empty on one side stays
        changes = np.where((sides > 0) & (nominal > 0), _log(sides) - _log(nominal), 0.0)
    else:
        changes = sides - nominal
    morph, cell = np.nonzero(changes.any(axis=0))
    source, scale, smooth = np.array([(inputs[m.nuisance], m.scale, m.smooth) for m in morphs]).T
    down, up = changes[:, morph, cell] * scale[morph]
    return np.column_stack([first + cell, source[morph], (scale / smooth)[morph], down, up])


def normsys_polynomials(down: Array, up: Array) -> Array:
    """The coefficients of t to t⁶, (terms, 6), of pyhf's normsys between −1 and 1.

    It passes through 1 at 0, and meets up^t at 1 and down^(−t) at −1 with two derivatives.
    """
    order = np.arange(1, 7)
    conditions, goals = [], []
    for end, factor in ((1.0, up), (-1.0, down)):
        conditions += [end**order, order * end ** (order - 1), order * (order - 1) * end**order]
        goals += [factor - 1, end * factor * np.log(factor), factor * np.log(factor) ** 2]
    return np.asarray(np.linalg.solve(conditions, goals).T)


def _totals(
    channels: Sequence[Channel], nuisances: Mapping[str, Nuisance], layout: Layout
) -> tuple[Indices, Array, Array, Array, Indices]:
    """The cells' totals, weights and offsets, and the totals' floors and factors.

    Under a per-bin prior, a total is scaled to 1 at the centres and multiplied by the prior's
    parameter, or scaled to the value if that is exact. A repaired bin has no usable sum, so its
    value is shared among the samples, as offsets that follow their factors.
    """
    size, scalings = sum(channel.size for channel in channels), components(channels)
    least = np.full((1 + len(scalings)) * size, -np.inf)
    factors = np.full(least.size, layout.one)
    factors[layout.prior_totals] = np.arange(len(layout.named), len(layout.names))
    totals, weights, offsets = [], [], []
    first = 0
    for channel in channels:
        bins = np.arange(first, first := first + channel.size)
        scales: dict[Sample, Array] = {}
        shares: dict[Sample, Array] = {}
        for (role, scaling), prior in channel.bin_priors().items():
            if own := channel.with_role(role, scaling):
                goal = np.where(prior.uncertain, 1.0, prior.mean)
                nominal = channel.sums(role, nuisances, scaling)[0]
                usable = ~prior.repaired & (nominal > 0)
                scale = np.divide(goal, nominal, out=np.zeros_like(goal), where=usable)
                scales |= dict.fromkeys(own, scale)
                shares |= zip(own, goal * _shares(own, nuisances) * prior.repaired, strict=True)
        for sample in channel.samples:
            signal = sample.role == "signal"
            totals.append(bins + size * (1 + scalings.index(sample.scaling) if signal else 0))
            weights.append(scales.get(sample, np.ones(channel.size)))
            offsets.append(shares.get(sample, np.zeros(channel.size)))
            if sample in scales:
                least[totals[-1]] = 0.0
    return np.concatenate(totals), np.concatenate(weights), np.concatenate(offsets), least, factors


def _shares(samples: Sequence[Sample], nuisances: Mapping[str, Nuisance]) -> Array:
    """Weights, (samples, bins), that give 1 in each bin when multiplied by the nominal factors.

    A sample's share is that of its squared weights in the bin or, in an empty bin, in the channel.
    """
    factors = np.array([[sample.nominal_factor(nuisances)] for sample in samples])
    variances = np.array([sample.variances for sample in samples]) * factors**2
    variances = np.where(variances.any(axis=0), variances, variances.sum(axis=1, keepdims=True))
    scale = variances.sum(axis=0) * factors
    shares: Array = np.zeros_like(variances)
    np.divide(variances, scale, out=shares, where=scale != 0)
    return shares
