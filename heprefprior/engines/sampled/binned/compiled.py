"""A binned model made ready for the sampled route, with the kernel's entry points as methods."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from heprefprior._types import Array
from heprefprior.engines.sampled.binned import kernel as density
from heprefprior.engines.sampled.binned.linearised import Linearisation
from heprefprior.engines.sampled.binned.trajectories import (
    DIRECTIONS_AT_ONCE,
    HEIGHTS,
    Settings,
    Trajectories,
)
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.compiled import kernel
from heprefprior.model.compiled.coordinates import JointPrior, PriorColumns
from heprefprior.model.compiled.launch import Launcher, aligned, padded
from heprefprior.model.compiled.tables import Terms
from heprefprior.model.compiled.yields import Rates, Yields
from heprefprior.samplers.leapfrog import State
from heprefprior.samplers.scale import Scale

_FORMULA_STEP = 1e-6  # balances truncation against rounding in central differences
_NOTHING = np.zeros((0, 0))
MAX_SHARED = 2000
"""Nuisance parameters that act on more than one bin. Their covariance is dense."""
MAX_PARAMETERS = 50_000
MAX_JACOBIAN = 20_000_000
"""Bins times shared parameters."""

_SENSITIVITY_ITERATIONS = 8

SharedSettings: TypeAlias = tuple[bool, Terms, float, Array, Array, float]
"""The fields with which the `Settings` of every kernel begin."""


class Kernel:
    """Points have the shape (coordinates, draws), and counts (bins, 1) or (bins, draws)."""

    def __init__(
        self,
        yields: Yields,
        advance: Callable[..., None] = density.advance,
        rows: tuple[int, int] = (HEIGHTS, HEIGHTS),
    ) -> None:
        """`advance` is a density's entry point. `rows` are how many heights it gives, and how many
        it has room for."""
        self._yields, tables, self._heights = yields, yields.tables, rows[0]
        inputs = yields.layout.one + 2 + len(yields.formulas)
        sizes = kernel.work_sizes(tables, inputs)
        self._totals = Launcher(kernel.totals, sizes)
        coordinates = yields.powers.shape[1] + len(yields.names)
        self._advance = Launcher(advance, [*sizes, *[coordinates] * 5, rows[1]])
        self.terms = (
            tables.interpolations.sources.size
            + 4 * (tables.normsys.sources.size + tables.templates.size + inputs)
            + 30 * (yields.size + 5)
        )
        """Roughly the work of one evaluation, in units of some 0.1 ns."""
        used = [[yields.layout.inputs[name] for name in f.nuisances] for f in yields.formulas]
        pairs = ((number, row) for number, own in enumerate(used) for row in own)
        self.formulas = Terms.of(pairs, len(used), 0)

    def rates(self, points: Array) -> Rates:
        """At values of the nuisance parameters, (parameters, draws)."""
        tables, inputs = self._yields.tables, self._yields.inputs(points)
        given, kinds = padded(inputs), 2 if tables.pulls.size else 1
        found = aligned(kinds * tables.least_totals.size, given.shape[1])
        self._totals(tables, given, found, columns=given.shape[1], terms=self.terms)
        parts = found[:, : points.shape[1]].reshape(kinds, -1, self._yields.size, points.shape[1])
        return Rates.of(tables, self._yields.powers, parts[0], parts[-1], inputs[tables.pulls])

    def formula_rows(self, nuisances: Array, *, with_slopes: bool) -> Array:
        """The formulas' values and their slopes, which the kernel cannot work out itself."""
        with np.errstate(all="ignore"):
            inputs = self._yields.inputs(nuisances)
            found = [inputs[self._yields.layout.one + 2 :]]
            for formula in self._yields.formulas if with_slopes else ():
                at = inputs[[self._yields.layout.inputs[name] for name in formula.nuisances]]
                step = _FORMULA_STEP * np.maximum(np.abs(at), _FORMULA_STEP)
                shifts = np.eye(len(at))[:, :, None] * step
                ends = formula.function(*(at[:, None] + np.hstack([shifts, -shifts])))
                found.append((ends[: len(at)] - ends[len(at) :]) / (2 * step))
        return np.vstack(found)

    def evaluate(
        self,
        priors: PriorColumns,
        settings: Settings,
        counts: Array,
        formulas: Array,
        points: Array,
        firsts: Array | None = None,
    ) -> tuple[Array, Array]:
        """The heights, (heights, rows, draws), and the gradient or, with `firsts`, the nuisance
        parameters. `formulas` are the `formula_rows` at the points."""
        position, draws = padded(points), points.shape[1]
        lines, columns = padded(points[:1] if firsts is None else firsts), position.shape[1]
        heights = aligned(self._heights * len(lines), columns)
        found = aligned(len(points if firsts is None else priors.unit), columns)
        gradient, nuisances = (found, _NOTHING) if firsts is None else (_NOTHING, found)
        still = Trajectories(
            position, gradient, _NOTHING, _NOTHING, 0, np.zeros(0), *[_NOTHING] * 2
        )
        call = padded(counts), padded(formulas), still, lines, heights, nuisances
        terms = (
            self.terms * (len(lines) if settings.shear.size else 2)
            + 200 * len(lines) * self._yields.powers.size
        )
        self._advance(self._yields.tables, priors, settings, call, columns=columns, terms=terms)
        table = heights[:, :draws].reshape(len(lines), self._heights, draws).swapaxes(0, 1)
        if firsts is None:
            _make_finite(table[0, 0], found[:, :draws])
        return table, found[:, :draws]

    def leapfrog(
        self,
        priors: PriorColumns,
        settings: Settings,
        counts: Array,
        scale: Scale,
        start: tuple[Array, Array, Array, Array],
        steps: int,
    ) -> tuple[State, Array]:
        """`start` has the points, the gradient, unit momenta and the step sizes. No formulas."""
        position, gradient, draws = padded(start[0]).copy(), padded(start[1]).copy(), start[3].size
        spare = -scale.stretches.size % DIRECTIONS_AT_ONCE
        stretches = np.append(scale.stretches, np.ones(spare))
        directions = np.vstack([scale.directions, np.zeros((spare, scale.directions.shape[1]))])
        chains = Trajectories(
            position,
            gradient,
            padded(start[2]),
            padded(start[3][None]),
            steps,
            scale.widths,
            np.ascontiguousarray(directions),
            np.array([1 / stretches - 1, stretches**2 - 1]),
        )
        heights, columns = aligned(HEIGHTS, position.shape[1]), position.shape[1]
        call = padded(counts), _NOTHING, chains, _NOTHING, heights, _NOTHING
        terms = steps * 2 * (self.terms + directions.size)
        self._advance(self._yields.tables, priors, settings, call, columns=columns, terms=terms)
        end = State(position[:, :draws], heights[0, :draws], gradient[:, :draws])
        _make_finite(end.log_density, end.gradient)
        return end, np.where(np.isfinite(heights[5, :draws]), heights[5, :draws], np.inf)


def _make_finite(log_density: Array, gradient: Array) -> None:
    """Samplers try absurd points, where the density is taken as zero."""
    with np.errstate(all="ignore"):
        broken = ~np.isfinite(gradient.sum(axis=0))
    log_density[broken | ~(log_density < np.inf)] = -np.inf
    gradient[:, broken] = 0.0


class Compiled:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.yields = yields = model._yields
        shared = yields.layout.shared
        for count, limit, what in (
            (shared, MAX_SHARED, "nuisance parameters that act on several bins"),
            (len(yields.names), MAX_PARAMETERS, "nuisance parameters and per-bin priors"),
            (shared * yields.size, MAX_JACOBIAN, "bins times shared nuisance parameters"),
        ):
            if count > limit:
                raise InputError(
                    f"the model has {count:,} {what}; the sampled route's limit is {limit:,}"
                )
        self.prior = JointPrior.of(yields)
        self.start = self.prior.start(yields.centre)
        """The coordinates of the nominal point, (parameters, 1)."""

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.yields)

    @cached_property
    def conditional(self) -> Settings:
        """With which the kernel gives ln p(n, z|σ)."""
        return density.Settings(*self._conditional_start())

    def _conditional_start(self) -> SharedSettings:
        base = np.ones((3, len(self.model.parameters) + self.prior.size))
        return True, self.kernel.formulas, 1.0, base, np.ones(self.yields.size), 1.0

    def rates(self, points: Array) -> Rates:
        """`Yields.rates`, by the kernel."""
        return self.kernel.rates(points)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.yields, self.rates, self.prior, self.start)

    def trial_values(self, factors: Array) -> Array:
        """Values of the parameters of interest, (parameters, points), in units of their own."""
        return self.sensitivity * factors[None]

    def linear_information(self, values: Array) -> Array:
        """The information on σ in the model linearised at its nominal point."""
        return np.array([self.linearisation.at(value).information[0] for value in values])

    @cached_property
    def sensitivity(self) -> float:
        """The σ that is one standard deviation from zero: the model's own unit."""
        rates = self.linearisation.rates
        signal = np.abs(rates.signal).sum()
        if not signal > 0:
            raise InputError("the model has no signal at the nominal values of its parameters")
        value = 1 / float(signal)
        for _ in range(_SENSITIVITY_ITERATIONS):
            information = self.linearisation.at(value).information[0]
            if information > 0:
                value = float(np.sqrt(value / np.sqrt(information)))
        return value
