"""A model with several parameters of interest, or a coupling, made ready for the sampled route."""

from functools import cached_property

import numpy as np

from heprefprior._checks import listed
from heprefprior._types import Array
from heprefprior.engines.sampled.binned.compiled import Compiled, Kernel
from heprefprior.engines.sampled.binned.trajectories import HEIGHTS
from heprefprior.engines.sampled.several.kernel import ROWS, Scalings, Settings, advance
from heprefprior.errors import InputError
from heprefprior.model.binned import Model


class SeveralCompiled(Compiled):
    def __init__(self, model: Model, first: str | None = None) -> None:
        """`first` is the parameter that Method 1 is to take first."""
        super().__init__(model)
        self.names = [parameter.name for parameter in model.parameters]
        self.signed = np.array([parameter.signed for parameter in model.parameters])
        size = len(self.names)
        pairs = [
            (*np.repeat(np.arange(size), powers).tolist(), size)[:2]
            for powers in self.yields.powers
        ]
        component = {pair: number for number, pair in enumerate(pairs)}
        linear = [component.get((a, size), -1) for a in range(size)]
        square = [component.get((a, a), -1) for a in range(size)]
        partner, alone = [size] * size, np.maximum(linear, square) >= 0
        for (a, b), number in component.items():
            if b < size and alone[a] != alone[b]:
                own, other = (b, a) if alone[a] else (a, b)
                linear[own], partner[own] = number, other
        number = -1 if first is None else self.names.index(first)
        signed, *columns = np.array([self.signed, linear, partner, square], np.intp)
        self.scalings = Scalings(
            factors=np.array(pairs, np.intp),
            signed=signed,
            linear=columns[0],
            partner=columns[1],
            square=columns[2],
            first=number,
            own_bins=self._own_bins(first),
        )

    def _own_bins(self, first: str | None) -> np.ndarray:
        """1 for the bins whose only signal, in any variation, scales with this parameter."""
        tables, size = self.yields.tables, self.yields.size
        if first is None:
            return np.zeros(size, np.intp)
        if self.signed.any() or (self.yields.powers.sum(axis=1) > 1).any():
            raise InputError(
                "`first` needs signals that each scale with one parameter, and parameters that "
                "are not signed. The order has a known limit for those only; leave `first` out"
            )
        moved = np.diff(tables.interpolations.starts)[: tables.templates.size] > 0
        samples = np.repeat(tables.logarithmic, np.diff(tables.first_cells))
        templates = np.where(samples, np.exp(tables.templates * samples) > 1e-100, tables.templates)
        cells = (((templates != 0) | moved) & (tables.weights != 0)) | (tables.offsets != 0)
        filled = np.bincount(tables.totals, cells, tables.least_totals.size).reshape(-1, size) > 0
        own = self.yields.powers[:, self.names.index(first)] > 0
        return np.asarray(filled[1:][own].any(axis=0) & ~filled[1:][~own].any(axis=0), np.intp)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.yields, advance, (HEIGHTS + len(self.names), ROWS))

    @cached_property
    def conditional(self) -> Settings:
        ones = np.ones(len(self.names))
        return Settings(*self._conditional_start(), self.scalings, ones, -ones, ones)

    def sizes(self, nuisances: Array, bin_weights: Array) -> Array:
        """Each parameter's S without its partner, (parameters, draws), as in the kernel."""
        rates, scalings = self.rates(nuisances), self.scalings
        squares = [bin_weights @ rates.far_slope(m) ** 2 for m in range(len(rates.powers))]
        found = np.array([*squares, np.zeros(nuisances.shape[1])])
        total = found[scalings.linear] + np.sqrt(found[scalings.square])
        return np.where(np.maximum(scalings.linear, scalings.square)[:, None] < 0, 1.0, total**0.5)

    @cached_property
    def units(self) -> Array:
        """For each parameter, a value at which its signal is about one standard deviation."""
        weights = 1 / np.maximum(self.linearisation.rates.background[:, 0], 1)
        sizes = self.sizes(self.prior.transform(self.start).values, weights)[:, 0]
        if absent := [name for name, size in zip(self.names, sizes, strict=True) if not size > 0]:
            raise InputError(
                f"no signal scales with {listed(absent)} at the nominal values of the nuisance "
                "parameters, so the data say nothing about them"
            )
        return np.asarray(1 / sizes / np.append(1 / sizes, 1)[self.scalings.partner])

    def trial_values(self, factors: Array) -> Array:
        signs = np.where(self.signed, -1.0, 1.0)
        return np.hstack([np.outer(self.units, factors), np.outer(signs * self.units, factors)])
