"""The mean counts as a function of the cross section, at given nuisance parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array
from heprefprior.model.compiled.tables import Tables

LEAST_VARIANCE = 1e-300
"""Added under a square root, so that the error of an exact template can be divided by."""


@dataclass(frozen=True, eq=False)
class TotalShift:
    """Combine's autoMCStats term, pull·√(σ²·signal_variance + background_variance)."""

    pull: Array
    signal_variance: Array
    background_variance: Array

    def error(self, value: Array | float) -> Array:
        return np.sqrt(value**2 * self.signal_variance + self.background_variance + LEAST_VARIANCE)


@dataclass(frozen=True, eq=False)
class Rates:
    """ν = σ·signal + background, with arrays of shape (bins, draws).

    `value` is σ: a number, (draws,), or (points, 1, draws) for several values per draw.
    """

    signal: Array
    background: Array
    shift: TotalShift | None
    floor: Array | None

    @classmethod
    def of(cls, tables: Tables, totals: Array, variances: Array, pulls: Array) -> "Rates":
        """From what either evaluator gives: the background's totals first, then the signal's."""
        background, signal = totals
        shift = TotalShift(pulls, variances[1], variances[0]) if tables.pulls.size else None
        floor = tables.floors[:, None] if np.isfinite(tables.floors).any() else None
        return cls(signal, background, shift, floor)

    def expected(self, value: Array | float) -> Array:
        """ν."""
        mean = value * self.signal
        mean += self.background
        if self.shift is not None:
            mean += self.shift.pull * self.shift.error(value)
        return mean if self.floor is None else np.maximum(mean, self.floor, out=mean)

    def slope(self, value: Array | float, expected: Array) -> Array:
        """∂ν/∂σ, given ν."""
        slope = self.signal
        if (shift := self.shift) is not None:
            slope = slope + shift.pull * value * shift.signal_variance / shift.error(value)
        return slope if self.floor is None else slope * (expected > self.floor)

    def far_slope(self) -> Array:
        """∂ν/∂σ at large σ, if no floor were in the way."""
        shift = self.shift
        return self.signal + (0 if shift is None else shift.pull * np.sqrt(shift.signal_variance))

    def select(self, bins: np.ndarray | slice, draws: np.ndarray | slice = slice(None)) -> "Rates":
        """The same for some of the bins and draws."""

        def part(values: Array) -> Array:
            return values[bins][:, draws]

        shift = self.shift and TotalShift(*map(part, vars(self.shift).values()))
        floor = None if self.floor is None else self.floor[bins]
        return Rates(part(self.signal), part(self.background), shift, floor)

    @classmethod
    def joined(cls, parts: Sequence["Rates"]) -> "Rates":
        """The draws of several, side by side."""
        shifts = [vars(part.shift).values() for part in parts if part.shift is not None]
        return cls(
            np.hstack([part.signal for part in parts]),
            np.hstack([part.background for part in parts]),
            TotalShift(*map(np.hstack, zip(*shifts, strict=True))) if shifts else None,
            parts[0].floor,
        )
