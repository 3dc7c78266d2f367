"""Nuisance parameters, and the ways in which they change a sample's yields.

A sample yields

    (product of Norm, Factor and Formula) × (morphed yields × BinFactors + BinShifts).

Modifiers refer to nuisance parameters by name, which is what correlates them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from heprefprior._types import Array
from heprefprior.model.priors import Normal, PositivePrior


@dataclass(frozen=True)
class Nuisance:
    """One scalar nuisance parameter."""

    name: str
    prior: Normal | PositivePrior | None = Normal()  # noqa: RUF009 (frozen, so safe to share)
    """None is flat within the bounds."""
    centre: float = 0.0
    """The value that stands where the parameter is not varied, as in Asimov data.

    It comes from the constraint or the prior. A parameter that is fixed, or has neither, has only
    the value that its source gives it.
    """
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """The prior is cut to these."""
    fixed: bool = False
    free: bool = False
    """A free factor: it is flat because its source has no constraint for it, unlike `lnU`."""
    mc_stat: bool = False
    """A Monte Carlo statistics term of an imported model."""
    groups: tuple[str, ...] = ()
    start: float | None = None
    """Where the source's minimiser starts, if the source says. No engine may read it."""

    def centred_on(self, value: float) -> "Nuisance":
        """With its centre at `value`, or at the nearest bound. A fixed parameter stays as it is."""
        low, high = self.bounds
        return self if self.fixed else replace(self, centre=float(min(max(value, low), high)))


@dataclass(frozen=True)
class Norm:
    """A factor that is `down` at −1, 1 at 0 and `up` at +1. Both are positive."""

    nuisance: str
    down: float
    up: float
    interpolation: Literal["combine", "pyhf"] = "combine"
    """Combine's `lnN`, which is exactly up^t if down = 1/up, or pyhf's `normsys` (code 4)."""


@dataclass(frozen=True)
class Factor:
    """The parameter itself, as a factor."""

    nuisance: str


@dataclass(frozen=True)
class Formula:
    """A factor that is a function of other parameters."""

    name: str
    nuisances: tuple[str, ...]
    function: Callable[..., Array]
    """Picklable. Takes one array per nuisance, all of one shape, and returns that shape."""

    def at_centres(self, nuisances: Mapping[str, Nuisance]) -> float:
        """The factor with each of its parameters at its centre."""
        centres = (np.array([nuisances[name].centre]) for name in self.nuisances)
        return float(np.asarray(self.function(*centres)).item())


@dataclass(frozen=True, eq=False)
class Morph:
    """Vertical morphing between the templates `down` and `up`, of shape (bins,).

    With x = scale·t and d± = variation − nominal, it adds

        (x/2)·[(d₊ − d₋) + (d₊ + d₋)·h(x/smooth)],

    where h is the smooth step. `Sample.morphing` says what the sum is applied to.
    """

    nuisance: str
    down: Array
    up: Array
    scale: float = 1.0
    smooth: float = 1.0


@dataclass(frozen=True)
class BinFactor:
    """One parameter per bin as a factor; None leaves a bin alone."""

    nuisances: tuple[str | None, ...]


@dataclass(frozen=True)
class BinShift:
    """Adds, per bin, a parameter times the sample's own error; None leaves a bin alone."""

    nuisances: tuple[str | None, ...]


Modifier: TypeAlias = Norm | Factor | Formula | Morph | BinFactor | BinShift


def nuisances_of(modifier: Modifier) -> tuple[str, ...]:
    """The names of the parameters that a modifier depends on."""
    if isinstance(modifier, Norm | Factor | Morph):
        return (modifier.nuisance,)
    return tuple(name for name in modifier.nuisances if name is not None)
