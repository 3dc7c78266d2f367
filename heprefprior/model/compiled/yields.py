"""The expected yields of a model, and their gradient, for many parameter points at once.

Arrays have the shape (rows, draws), where a row is a parameter, a sample, a cell or a bin.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from heprefprior._types import Array
from heprefprior.model.channel import ROLES, Channel, Sample
from heprefprior.model.compiled._linear import Linear, Products
from heprefprior.model.compiled.cells import Cells
from heprefprior.model.compiled.interpolation import log_normalisations
from heprefprior.model.compiled.layout import layout
from heprefprior.model.compiled.pruning import pruned
from heprefprior.model.compiled.rates import Rates, TotalShift
from heprefprior.model.modifiers import BinFactor, BinShift, Factor, Formula, Norm, Nuisance

# Balances truncation against rounding in the central differences of formulas.
_FORMULA_STEP = 1e-6
_CHUNK_ENTRIES = 2**17
_LEAST_CHUNK = 16


class Yields:
    """A model's channels, compiled into a few matrix products."""

    def __init__(
        self,
        channels: Sequence[Channel],
        nuisances: Sequence[Nuisance],
        *,
        prune: bool = True,
        quick: bool = False,
    ) -> None:
        """With `prune`, only the parameters that vary and have an effect are inputs.

        With `quick`, each of pyhf's normalisation factors is right to 10⁻⁶ only.
        """
        by_name = {nuisance.name: nuisance for nuisance in nuisances}
        self.channels = tuple(pruned(c, by_name) for c in channels) if prune else tuple(channels)
        self.layout = layout(self.channels, nuisances, prune=prune)
        self.names, self.named = self.layout.names, len(self.layout.named)
        self.size = sum(channel.size for channel in channels)
        self._samples = [sample for channel in self.channels for sample in channel.samples]

        # The rows that modifiers read: named parameters, constants, 1, 0, then formulas.
        known = (*self.layout.named, *self.layout.constants)
        self._rows = {nuisance.name: row for row, nuisance in enumerate(known)}
        self._constants = np.array([[n.centre] for n in self.layout.constants] + [[1.0], [0.0]])
        self._one, self._zero = len(known), len(known) + 1
        formulas = {m.name: m for s in self._samples for m in s.modifiers if isinstance(m, Formula)}
        self._formulas = {
            name: (self._zero + 1 + k, formula)
            for k, (name, formula) in enumerate(formulas.items())
        }
        self._inputs = self._zero + 1 + len(formulas)

        self._cells = Cells(self._samples, self._rows, self._inputs)
        self._compile_sample_factors(quick)
        self._compile_bin_modifiers()
        self._compile_sums(by_name)
        self._compile_total_shift()

    def _compile_sample_factors(self, quick: bool) -> None:
        norms, factors = [], []
        for index, sample in enumerate(self._samples):
            rows = []
            for m in sample.modifiers:
                if isinstance(m, Norm):
                    row = self._rows[m.nuisance]
                    norms.append((index, row, m.down, m.up, m.interpolation == "pyhf"))
                elif isinstance(m, Factor):
                    rows.append(self._rows[m.nuisance])
                elif isinstance(m, Formula):
                    rows.append(self._formulas[m.name][0])
            factors.append(rows)
        self._norms = log_normalisations(norms, (len(self._samples), self._inputs), quick=quick)
        self._factors = Products(factors, self._inputs, self._one)
        self._by_sample = Linear.summing(self._cells.sample, len(self._samples))

    def _compile_bin_modifiers(self) -> None:
        factors: list[list[int]] = [[] for _ in self._cells.sample]
        shifts: list[tuple[int, int, float]] = []
        for sample, start in zip(self._samples, self._cells.starts, strict=False):
            for modifier in sample.modifiers:
                if not isinstance(modifier, BinFactor | BinShift):
                    continue
                for index, name in enumerate(modifier.nuisances):
                    if name is not None and isinstance(modifier, BinFactor):
                        factors[start + index].append(self._rows[name])
                    elif name is not None:
                        shifts.append((start + index, self._rows[name], sample.variances[index]))
        self._bin_factors = Products(factors, self._inputs, self._one)
        self._bin_shifts = None
        if shifts:
            cells, rows, variances = zip(*shifts, strict=True)
            self._bin_shifts = Linear(cells, rows, np.sqrt(variances), (len(factors), self._inputs))

    def _compile_sums(self, nuisances: Mapping[str, Nuisance]) -> None:
        """Cells add up to rows of signal, then of background, one per bin.

        Under a per-bin prior the sum is scaled to 1 at nominal and multiplied by the prior's
        parameter, or scaled to the value if that is exact. A repaired bin has no usable sum, so
        it is shared among the samples and follows their factors.
        """
        self._cell_rows = np.empty_like(self._cells.sample)
        weights = np.ones(self._cell_rows.size)
        least, means = np.full(2 * self.size, -np.inf), np.zeros(2 * self.size)
        stand_ins: list[tuple[int, int, float]] = []
        first_bin = first_sample = 0
        for channel in self.channels:
            for offset, role in zip((first_bin, first_bin + self.size), ROLES, strict=True):
                rows = offset + np.arange(channel.size)
                members = [
                    first_sample + k for k, s in enumerate(channel.samples) if s.role == role
                ]
                scale = np.ones(channel.size)
                if (prior := channel.bin_prior(role)) is not None and members:
                    least[rows], means[rows] = 0.0, prior.mean
                    goal = np.where(prior.uncertain, 1.0, prior.mean)
                    nominal = channel.sums(role, nuisances)[0]
                    usable = ~prior.repaired & (nominal > 0)
                    scale = np.divide(goal, nominal, out=np.zeros_like(goal), where=usable)
                    shares = goal * _shares(channel.with_role(role), nuisances) * prior.repaired
                    stand_ins += [
                        (rows[i], members[k], shares[k, i]) for k, i in np.argwhere(shares)
                    ]
                for member in members:
                    cells = slice(*self._cells.starts[member : member + 2])
                    self._cell_rows[cells], weights[cells] = rows, scale
            first_bin, first_sample = first_bin + channel.size, first_sample + len(channel.samples)
        self._sum = Linear.summing(self._cell_rows, 2 * self.size, weights)
        self._stand_ins = None
        if stand_ins:
            targets, sources, values = zip(*stand_ins, strict=True)
            self._stand_ins = Linear(targets, sources, values, (2 * self.size, len(self._samples)))
        self._least = least[:, None] if np.isfinite(least).any() else None
        named = [nuisance.centre for nuisance in self.layout.named]
        self.centre = np.concatenate([named, means[self.layout.prior_rows]])

    def _compile_total_shift(self) -> None:
        floors = [-np.inf if c.floor is None else c.floor for c in self.channels]
        floor = np.repeat(floors, [channel.size for channel in self.channels])
        self._floor = floor[:, None] if np.isfinite(floor).any() else None
        self._variances = None
        if any(channel.total_shift for channel in self.channels):
            names = [n for c in self.channels for n in c.total_shift or (None,) * c.size]
            self._pulls = np.array([self._zero if n is None else self._rows[n] for n in names])
            self._scatter_pulls = Linear.summing(self._pulls, self._inputs)
            variances = np.concatenate([sample.variances for sample in self._samples])
            shape = (2 * self.size, len(self._samples))
            self._variances = Linear(self._cell_rows, self._cells.sample, variances, shape)

    def _values(self, points: Array) -> Array:
        values = np.empty((self._inputs, points.shape[1]))
        values[: self.named] = points[: self.named]
        values[self.named : self._zero + 1] = self._constants
        for row, formula in self._formulas.values():
            values[row] = formula.function(*(values[self._rows[n]] for n in formula.nuisances))
        return values

    def _through_formulas(self, values: Array, gradient: Array) -> None:
        for row, formula in self._formulas.values():
            rows = [self._rows[name] for name in formula.nuisances]
            for position, source in enumerate(rows):
                step = _FORMULA_STEP * np.maximum(np.abs(values[source]), _FORMULA_STEP)
                up, down = values[rows], values[rows]
                up[position] += step
                down[position] -= step
                slope = (formula.function(*up) - formula.function(*down)) / (2 * step)
                gradient[source] += gradient[row] * slope

    def chunks(self, draws: int) -> list[slice]:
        """Slices of the draws that are evaluated well together: in cache, or at least in memory."""
        most = max(_LEAST_CHUNK, _CHUNK_ENTRIES // (self._cell_rows.size + 2 * self._inputs))
        ends = np.linspace(0, draws, math.ceil(draws / most) + 1).astype(int)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def rates(self, points: Array) -> Rates:
        """The rates, without their gradient, at any number of points."""
        chunks = self.chunks(points.shape[1])
        return Rates.joined([self.evaluate(points[:, c]).select(slice(None)) for c in chunks])

    def evaluate(self, points: Array) -> Rates:
        """The rates at `points`, of shape (parameters, draws)."""
        values, size, prior_rows = self._values(points), self.size, self.layout.prior_rows
        norms = [norm(values) for norm in self._norms]
        normalisation = np.zeros((len(self._samples), points.shape[1]))
        for logarithm, _ in norms:
            normalisation += logarithm
        np.exp(normalisation, out=normalisation)
        factor = normalisation * self._factors(values) if self._factors else normalisation

        morphed, through_morphs = self._cells(values)
        bin_factor = self._bin_factors(values) if self._bin_factors else None
        cells = morphed if bin_factor is None else morphed * bin_factor
        if self._bin_shifts is not None:
            cells = cells + self._bin_shifts(values)
        cell_factor = factor[self._cells.sample]
        sums = self._sum(cells * cell_factor)
        if self._stand_ins is not None:
            sums += self._stand_ins(factor)
        unclipped = None
        if self._least is not None and (sums < self._least).any():
            unclipped = sums > self._least
            np.maximum(sums, self._least, out=sums)
        ratios = sums[prior_rows]
        sums[prior_rows] = ratios * points[self.named :]

        shift = None
        if self._variances is not None:
            variances = self._variances(factor * factor)
            shift = TotalShift(values[self._pulls], variances[:size], variances[size:])

        def backward(on_signal: Array, on_background: Array, on_shift: TotalShift | None) -> Array:
            gradient, result = np.zeros_like(values), np.empty_like(points)
            on_sums = np.concatenate([on_signal, on_background])
            on_priors = on_sums[prior_rows]
            result[self.named :] = on_priors * ratios
            if not self.named:
                return result
            on_sums[prior_rows] = on_priors * points[self.named :]
            if unclipped is not None:
                on_sums *= unclipped
            on_cells = self._sum.transposed(on_sums)
            on_factor = self._by_sample(on_cells * cells)
            if self._stand_ins is not None:
                on_factor += self._stand_ins.transposed(on_sums)
            if on_shift is not None and self._variances is not None:
                on_variances = [on_shift.signal_variance, on_shift.background_variance]
                on_factor += 2 * factor * self._variances.transposed(np.concatenate(on_variances))
                gradient += self._scatter_pulls(on_shift.pull)

            on_cells *= cell_factor
            if self._bin_shifts is not None:
                gradient += self._bin_shifts.transposed(on_cells)
            if bin_factor is not None:
                self._bin_factors.add_gradient(values, on_cells * morphed, gradient)
                on_cells *= bin_factor
            if through_morphs is not None:
                through_morphs(on_cells, gradient)
            self._factors.add_gradient(values, on_factor * normalisation, gradient)
            on_factor *= factor
            for _, through_norm in norms:
                through_norm(on_factor, gradient)
            self._through_formulas(values, gradient)
            result[: self.named] = gradient[: self.named]
            return result

        return Rates(sums[:size], sums[size:], shift, self._floor, backward)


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
