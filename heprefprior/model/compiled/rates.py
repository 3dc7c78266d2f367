"""The mean counts as a function of the parameters of interest, at given nuisance parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from heprefprior._types import Array, Indices
from heprefprior.model.compiled.tables import Tables

LEAST_VARIANCE = 1e-300
"""Added under a square root, so that the error of an exact template can be divided by."""

Value: TypeAlias = Array | float
"""A number, (draws,), or (points, 1, draws) for several values per draw. With several parameters of
interest, there is one such for each, along a first axis."""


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
