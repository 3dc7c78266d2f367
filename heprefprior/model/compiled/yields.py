"""The plain evaluator: the yields of a model, from its tables, in numpy.

It is the definition that the kernel is tested against. Arrays have the shape (rows, draws).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.model.channel import Channel
from heprefprior.model.compiled.layout import components, layout, pruned
from heprefprior.model.compiled.tables import LEAST_NORMSYS, Tables, Terms, formulas, tabulate
from heprefprior.model.modifiers import Nuisance

LEAST_VARIANCE = 1e-300
"""Added under a square root, so that the error of an exact template can be divided by."""

Value: TypeAlias = Array | float
"""A number, (draws,), or (points, 1, draws) for several values per draw. With several parameters of
interest, there is one such for each, along a first axis."""
_CHUNK_ENTRIES = 2**18  # terms times draws that are evaluated together, which bounds the memory
_SLOW_REDUCEAT = 500  # numbers in a row, from which a loop over the rows is quicker


@dataclass(frozen=True, eq=False)
class Rates:
    """ν = background + Σ c·signal + pull·error, where each c is a product of parameters.

    The last term is Combine's autoMCStats, with error² = Σ c²·variance over all the totals.
    """

    totals: Array
    """The background and then the signal's components, (1 + components, bins, draws)."""
    powers: Indices
    """Of each parameter in each c, (components, parameters)."""
    variances: Array | None
    """Like `totals`; None if there are no pulls."""
    pull: Array
    floor: Array | None

    @classmethod
    def of(
        cls, tables: Tables, powers: Indices, totals: Array, variances: Array, pulls: Array
    ) -> "Rates":
        """From what either evaluator gives."""
        floor = tables.floors[:, None] if np.isfinite(tables.floors).any() else None
        return cls(totals, powers, variances if tables.pulls.size else None, pulls, floor)

    @property
    def background(self) -> Array:
        """(bins, draws)."""
        return np.asarray(self.totals[0])

    @property
    def signal(self) -> Array:
        """Per unit of the cross section, (bins, draws), if there is just one component."""
        (signal,) = self.totals[1:]
        return np.asarray(signal)

    def signal_at(self, value: Value) -> Array:
        """Σ c·signal."""
        return _sum(coefficients(self.powers, value), self.totals[1:])

    def expected(self, value: Value) -> Array:
        """ν."""
        mean = self.signal_at(value)
        mean += self.background
        if self.variances is not None:
            mean += self.pull * _error(coefficients(self.powers, value), self.variances)
        return mean if self.floor is None else np.maximum(mean, self.floor, out=mean)

    def slope(self, value: Value, expected: Array, parameter: int = 0) -> Array:
        """The derivative of ν by one parameter of interest, given ν."""
        rises = coefficients(self.powers, value, by=parameter)
        slope = _sum(rises, self.totals[1:])
        if self.variances is not None:
            own = coefficients(self.powers, value)
            half = _sum([c * rise for c, rise in zip(own, rises, strict=True)], self.variances[1:])
            slope = slope + self.pull * half / _error(own, self.variances)
        return slope if self.floor is None else slope * (expected > self.floor)

    def far_slope(self, component: int = 0) -> Array:
        """∂ν/∂c where that c is large, if no floor were in the way."""
        signal, variances = self.totals[1 + component], self.variances
        shift = 0 if variances is None else self.pull * np.sqrt(variances[1 + component])
        return np.asarray(signal + shift)

    def select(self, bins: np.ndarray | slice, draws: np.ndarray | slice = slice(None)) -> "Rates":
        """The same for some of the bins and draws."""
        parts: dict[str, Any] = {k: v[..., bins, :][..., draws] for k, v in self._arrays().items()}
        return replace(self, floor=None if self.floor is None else self.floor[bins], **parts)

    @classmethod
    def joined(cls, parts: Sequence["Rates"]) -> "Rates":
        """The draws of several, side by side."""
        arrays = [part._arrays() for part in parts]
        whole: dict[str, Any] = {k: np.concatenate([a[k] for a in arrays], -1) for k in arrays[0]}
        return replace(parts[0], **whole)

    def _arrays(self) -> dict[str, Array]:
        if self.variances is None:
            return {"totals": self.totals}
        return {"totals": self.totals, "variances": self.variances, "pull": self.pull}


def coefficients(powers: Indices, value: Value, by: int | None = None) -> list[Value]:
    """Each component's c or, with `by`, its derivative by that parameter."""
    values = [value] if powers.shape[1] == 1 else list(np.asarray(value))
    found: list[Value] = []
    for own in powers.tolist():
        factor = 1.0
        if by is not None:
            factor, own[by] = float(own[by]), max(own[by] - 1, 0)
        repeated = (x for x, power in zip(values, own, strict=True) for _ in range(power))
        found.append(math.prod(repeated, start=factor))
    return found


def _sum(factors: Sequence[Value], terms: Array) -> Array:
    total = factors[0] * terms[0]
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        total = total + factor * term
    return np.asarray(total)


def _error(own: Sequence[Value], variances: Array) -> Array:
    return np.asarray(
        np.sqrt(_sum([c * c for c in own], variances[1:]) + variances[0] + LEAST_VARIANCE)
    )


def smooth_step(x: Array) -> Array:
    """h(x) = (15x − 10x³ + 3x⁵)/8 for |x| < 1, and sign(x) beyond."""
    x = np.clip(x, -1, 1)
    return x * (15 + x * x * (3 * x * x - 10)) / 8


class Yields:
    """A model's channels as `tables`, and their yields at any values of the parameters."""

    def __init__(
        self,
        channels: Sequence[Channel],
        nuisances: Sequence[Nuisance],
        parameters: Sequence[str] = ("",),
        *,
        prune: bool = True,
    ) -> None:
        """`parameters` are the names of those of interest. With `prune`, only the nuisance
        parameters that vary and have an effect are in `names`."""
        by_name = {nuisance.name: nuisance for nuisance in nuisances}
        self.channels = tuple(pruned(c, by_name) for c in channels) if prune else tuple(channels)
        self.layout = layout(self.channels, nuisances, prune=prune)
        self.names, self.named = self.layout.names, len(self.layout.named)
        self.size = sum(channel.size for channel in channels)
        self.components, self.formulas = components(self.channels), formulas(self.channels)
        self.tables = tabulate(self.channels, by_name, self.layout)
        self.powers: Indices = np.array(
            [[own.count(name) if own else 1 for name in parameters] for own in self.components]
        )
        """Of each parameter of interest in what multiplies each component."""
        means = [p.mean[p.uncertain] for c in self.channels for p in c.bin_priors().values()]
        self.centre: Array = np.concatenate([[n.centre for n in self.layout.named], *means])
        """The parameters' central values, (parameters,)."""

        # A yield that is negative from the start is an artefact, which must not forbid any σ.
        meant = {s.scaling for c in self.channels for s in c.samples if s.interference}
        positive = [True, *(scaling not in meant for scaling in self.components)]
        nominal = self.totals(self.centre[:, None])[0][positive]
        self.negative = (nominal[:, :, 0] < 0).any(axis=0)
        """The bins whose mean is floored at zero for that reason."""
        np.maximum(self.tables.floors, 0, out=self.tables.floors, where=self.negative)

    def inputs(self, points: Array) -> Array:
        """What the modifiers read, at parameters of the shape (parameters, draws)."""
        constants = np.repeat(self.tables.constants[:, None], points.shape[1], axis=1)
        known = np.vstack([points, constants])
        derived = (
            formula.function(*(known[self.layout.inputs[name]] for name in formula.nuisances))
            for formula in self.formulas
        )
        return np.vstack([known, *derived])

    def totals(self, points: Array) -> tuple[Array, Array]:
        """The background and each signal component, (1 + components, bins, draws), and the
        variances of their templates."""
        inputs = self.inputs(points)
        return self._totals(inputs, *self._cells(inputs))

    def _totals(self, inputs: Array, cells: Array, factors: Array) -> tuple[Array, Array]:
        tables = self.tables
        totals = np.maximum(self._added(cells, tables.totals), tables.least_totals[:, None])
        totals *= inputs[tables.total_factors]
        variances = self._added(factors**2 * tables.variances[:, None], tables.totals)
        shape = (1 + len(self.components), self.size, -1)
        return totals.reshape(shape), variances.reshape(shape)

    def rates(self, points: Array) -> Rates:
        """The mean counts as a function of the parameters of interest."""
        tables = self.tables
        terms = tables.interpolations.sources.size + tables.normsys.sources.size
        chunks = 1 + points.shape[1] * (terms + tables.templates.size) // _CHUNK_ENTRIES
        parts = [
            self.totals(part) for part in np.array_split(points, min(chunks, points.shape[1]), 1)
        ]
        totals, variances = np.concatenate(parts, axis=-1)
        return Rates.of(tables, self.powers, totals, variances, self.inputs(points)[tables.pulls])

    def by_sample(self, points: Array) -> tuple[list[Array], Rates]:
        """For each channel, (samples, bins, draws), with signal per unit of its scaling; and
        the `rates`.

        The samples add up to the `totals`. Shifts and floors of a bin's mean belong to none.
        """
        tables, inputs = self.tables, self.inputs(points)
        cells, factors = self._cells(inputs)
        totals, variances = self._totals(inputs, cells, factors)
        rates = Rates.of(tables, self.powers, totals, variances, inputs[tables.pulls])
        kept = self._added(cells, tables.totals) >= tables.least_totals[:, None]
        cells *= (kept * inputs[tables.total_factors])[tables.totals]
        ends = np.cumsum([len(channel.samples) * channel.size for channel in self.channels])
        parts = zip(self.channels, np.split(cells, ends[:-1]), strict=True)
        return [part.reshape(len(c.samples), c.size, -1) for c, part in parts], rates

    def _added(self, cells: Array, totals: Indices) -> Array:
        sums = np.zeros((self.tables.least_totals.size, cells.shape[1]))
        np.add.at(sums, totals, cells)
        return sums

    def _cells(self, inputs: Array) -> tuple[Array, Array]:
        """What each cell adds to its total, and its sample's factor, (cells, draws) each."""
        tables = self.tables
        t = inputs[tables.ramp_inputs]
        bent = t * smooth_step(tables.ramp_sharpness[:, None] * t)
        ramp, (odd, even) = (
            tables.interpolations.sources,
            tables.interpolations.numbers.T[..., None],
        )
        changes = _reduced(np.add, tables.interpolations, odd * t[ramp] + even * bent[ramp])
        morphs, log_factors = np.split(changes, [tables.templates.size])

        factors = np.exp(log_factors) * _reduced(np.multiply, tables.normsys, self._normsys(inputs))
        factors *= _reduced(np.multiply, tables.factors, inputs[tables.factors.sources])
        sample = np.repeat(np.arange(len(factors)), np.diff(tables.first_cells))

        cells = tables.templates[:, None] + morphs
        np.exp(cells, out=cells, where=tables.logarithmic[sample, None])
        cells = np.maximum(cells, tables.least_yields[sample, None])
        sums = np.maximum(np.add.reduceat(cells, tables.first_cells[:-1]), np.finfo(float).tiny)
        rescaled = np.isfinite(tables.integrals)[:, None]
        scales = np.divide(tables.integrals[:, None], sums, out=np.ones_like(sums), where=rescaled)
        cells *= scales[sample]

        cells *= _reduced(np.multiply, tables.bin_factors, inputs[tables.bin_factors.sources])
        shifts = tables.bin_shifts
        cells += _reduced(np.add, shifts, shifts.numbers * inputs[shifts.sources])
        cells = tables.weights[:, None] * cells + tables.offsets[:, None]
        return factors[sample] * cells, factors[sample]

    def _normsys(self, inputs: Array) -> Array:
        """Each term: the polynomial between −1 and 1, continued by up^t and down^(−t)."""
        t, numbers = inputs[self.tables.normsys.sources], self.tables.normsys.numbers.T[..., None]
        inside, polynomial = np.clip(t, -1, 1), np.zeros_like(t)
        for coefficient in numbers[:1:-1]:
            polynomial = (polynomial + coefficient) * inside
        beyond = np.abs(t - inside) * np.where(t < 0, numbers[0], numbers[1])
        return np.asarray(np.maximum(1 + polynomial, LEAST_NORMSYS) * np.exp(beyond))


def _reduced(operation: np.ufunc, terms: Terms, values: Array) -> Array:
    """The sum or the product of each row's terms, from their values, (terms, draws)."""
    result = np.full((terms.starts.size - 1, values.shape[1]), operation.identity, np.float64)
    filled = np.flatnonzero(np.diff(terms.starts))
    if values.size < _SLOW_REDUCEAT * filled.size:
        result[filled] = operation.reduceat(values, terms.starts[filled])
    else:
        for row in filled.tolist():
            result[row] = operation.reduce(values[terms.starts[row] : terms.starts[row + 1]])
    return result
