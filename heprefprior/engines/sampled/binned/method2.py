"""Method 2's prior for a binned model: √I(σ), with I = E[score²] of the marginalised model.

I is simulated at a few nodes: by sums over the prior if they can resolve a toy's posterior, and by
chains if not. What is interpolated between the nodes is its ratio to the information of the
linearised model, which varies slowly and tends to a constant at both ends.
"""

from collections.abc import Callable

import numpy as np

from heprefprior._moments import independent_changes
from heprefprior._spline import NaturalBasis
from heprefprior._types import Array
from heprefprior.engines import formulas
from heprefprior.engines.sampled.binned.compiled import Compiled
from heprefprior.engines.sampled.binned.method2_chains import ToyChains, simulation
from heprefprior.engines.sampled.binned.method2_toys import of_shape
from heprefprior.engines.sampled.budget import Clock
from heprefprior.engines.sampled.chain.problem import LatestDraws, SimulatedPrior

_NODE_SPACING = 0.7  # in ln(σ + shift)
_NODES = (4, 14, 56)  # at least, at most to begin with, and at most
COSTLY, _COSTLY_NODES = 3000, 4  # from this many of the kernel's terms, it begins with so few
_EXTENSIONS = 3


class LinearisedInformation:
    """ln of the linearised information, tabulated widely and continued by its end slopes."""

    def __init__(self, compiled: Compiled) -> None:
        self._log_values = np.log(compiled.sensitivity) + 2 * np.sinh(np.linspace(-2.8, 2.8, 29))
        values = np.exp(self._log_values)
        information = compiled.linear_information(values)
        # σ²·I never falls, except by rounding far out, or where a floor hides the signal.
        rising = np.maximum.accumulate(np.maximum(information * values**2, 1e-100))
        self._table = np.log(rising) - 2 * self._log_values
        self._basis = NaturalBasis(self._log_values)
        self.knee = float(values[np.argmax(self._table < self._table[0] - np.log(2))])
        """Below this σ, the information is about constant."""

    def __call__(self, value: Array) -> Array:
        return np.asarray(self._basis(np.log(np.maximum(value, 1e-300))) @ self._table)


class Information(SimulatedPrior):
    """Method 2's prior √I(σ), which is Eq. (15) for the marginal model."""

    def __init__(
        self,
        compiled: Compiled,
        span: Callable[[Callable[[Array], Array]], Array],
        rng: np.random.Generator,
    ) -> None:
        """`span` takes ln of a prior, and gives the σ at which its posterior starts, at which the
        bulk of it starts, and at which it ends."""
        self._compiled, self._linear, self._rng = compiled, LinearisedInformation(compiled), rng
        self._span: Callable[[Callable[[Array], Array]], Array] | None = span
        low, self._bulk, high = span(lambda value: self._linear(value) / 2)
        scale = min(self._linear.knee / 2, compiled.sensitivity / 2, _fastest(compiled, low, rng))
        self._shift = max(scale, (self._bulk - low) / 3)
        self._place_nodes(low, high)
        self._doubts: list[str] = []
        self.cost = 0.0

    def _place_nodes(self, low: float, high: float, count: int = 0) -> None:
        ends = np.log(np.array([low, high]) + self._shift)
        most = _COSTLY_NODES if self._compiled.kernel.terms > COSTLY else _NODES[1]
        count = count or int(np.clip(np.ceil(np.ptp(ends) / _NODE_SPACING) + 1, _NODES[0], most))
        self._nodes = np.maximum(np.exp(np.linspace(ends[0], ends[1], count)) - self._shift, low)
        # A node that lies wholly below the bulk moves little probability.
        self._care = np.where(np.append(self._nodes[1:], np.inf) < self._bulk, 0.2, 1.0)
        self._simulation = simulation(self._compiled, self._nodes, self._care, self._rng)

    @property
    def by_chains(self) -> bool:
        """Whether each toy's posterior is explored from the θ that made it, in that mode alone."""
        return isinstance(self._simulation, ToyChains)

    def refine(self, latest: LatestDraws | None, clock: Clock) -> None:
        self._simulate(clock)
        span, self._span = self._span, None
        for _ in range(_EXTENSIONS):  # the first estimate may move the posterior's end
            if span is None or (high := span(self.log_factor)[2]) < 1.2 * self._nodes[-1]:
                break
            self._place_nodes(self._nodes[0], 1.5 * high)
            self._simulate(clock)
        midway = self._misfit((self._knots[1:] + self._knots[:-1]) / 2) * self._care[:-1]
        noise = of_shape(self._modes @ self._modes.T, self._care)
        if np.mean(midway**2) > max(noise, 1e-7) and 2 * self._nodes.size <= _NODES[2]:
            self._place_nodes(self._nodes[0], self._nodes[-1], 2 * self._nodes.size - 1)

    def _simulate(self, clock: Clock) -> None:
        information, covariance, self._doubts, cost = self._simulation.refine(clock)
        self._knots, self.cost = np.log(self._nodes + self._shift), self.cost + cost
        self._basis = NaturalBasis(self._knots, level_outside=True)
        self._log_ratios = 2 * np.log(formulas.jeffreys_prior(information)) - self._linear(
            self._nodes
        )
        self._modes = independent_changes(covariance)

    def log_factor(self, value: Array) -> Array:
        x = np.log(value + self._shift)
        return np.asarray(
            np.asarray(self._linear(value) + self._basis(x) @ self._log_ratios + self._beyond(x))
            / 2
        )

    def error_modes(self, value: Array) -> Array:
        x = np.log(value + self._shift)
        return np.column_stack([self._basis(x) @ self._modes, self._misfit(x), self._beyond(x)]) / 2

    def _misfit(self, x: Array) -> Array:
        """What lies between the nodes is known to a part of the spline's bulge over its chords."""
        chords = np.interp(x, self._knots, self._log_ratios)
        return np.asarray(np.asarray(self._basis(x) @ self._log_ratios - chords) / 3)

    def _beyond(self, x: Array) -> Array:
        """Past the last node the ratio levels off within an e-fold. That is a guess, and so it is
        also the error there."""
        slope = np.diff(self._log_ratios[-2:]) / np.diff(self._knots[-2:])
        return np.asarray(-slope * np.expm1(np.minimum(self._knots[-1] - x, 0)))

    def problems(self) -> list[str]:
        return self._doubts


def _fastest(compiled: Compiled, value: float, rng: np.random.Generator) -> float:
    """The change in σ that halves the information when the background fluctuates low."""
    rates = compiled.rates(compiled.prior.draw(128, rng))
    mean = rates.expected(value)
    purity = np.divide(rates.signal, mean, out=np.zeros_like(mean), where=mean > 0)
    shares = rates.signal * purity
    falls = (shares * np.abs(purity)).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
    return float(1 / max(np.quantile(falls, 0.9), 1e-300))
