"""Evidence-based priors for efficiencies, backgrounds and other nuisance parameters.

Each field is a number or an array with one entry per bin.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from heprefprior._checks import choice, floats, number
from heprefprior._types import MATCHES, Array, Family, Match
from heprefprior.errors import InputError

MIN_SHAPE = 0.5
"""The shape that an auxiliary count of zero gives: x = 0 in the paper."""

# A normal cut this many widths above its centre is within 7% of the exponential that it tends to.
_DEEPEST_CUT = -3.0
# Beyond this many widths from the centre, a cut changes no digit of a float64.
_HARMLESS_CUT = 10.0
_BISECTIONS = 60


def _bisect(
    rising: Callable[[Array], Array], goal: Array, low: Array | float, high: Array | float
) -> Array:
    """Where a rising function reaches each goal, or the nearer end of the range.

    scipy.optimize is not used, since importing it would slow every start by a fifth of a second.
    """
    below, above = low + np.zeros_like(goal), high + np.zeros_like(goal)
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        short = rising(middle) < goal
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    return (below + above) / 2


@dataclass(frozen=True, eq=False)
class _PositivePrior:
    """What the families on [0, ∞) have in common."""

    _matches: ClassVar[tuple[Match, ...]] = ("mean", "mode", "median")

    def _store(self, **values: tuple[ArrayLike, float]) -> None:
        """Set each field to its value, after checking it against its exclusive lower end."""
        kind = type(self).__name__
        arrays = [floats(value, f"{kind}: {name}") for name, (value, _) in values.items()]
        if len({array.shape for array in arrays if array.ndim}) > 1:
            raise InputError(f"{kind}: {' and '.join(values)} differ in length")
        for (name, (_, low)), array in zip(
            values.items(), np.broadcast_arrays(*arrays), strict=True
        ):
            bad = ~(np.isfinite(array) & (array > low))
            if bad.any():
                wanted = "finite" if low == -np.inf else "positive and finite"
                raise InputError(f"{kind}: {name} must be {wanted}; got {array[bad][0]:g}")
            stored = array.copy()
            stored.flags.writeable = False
            object.__setattr__(self, name, stored)

    def _parameters(self) -> tuple[Array, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        parts = (f"{field.name}={getattr(self, field.name).tolist()}" for field in fields(self))
        return f"{type(self).__name__}({', '.join(parts)})"

    @classmethod
    def from_estimate(cls, value: ArrayLike, error: ArrayLike, *, match: Match = "mean") -> Self:
        """Make the prior that matches an estimate, value ± error.

        An estimate that the family cannot match is an `InputError`.

        Args:
            value: The estimate: a positive number, or one for each bin.
            error: Its absolute error, which becomes the standard deviation.
            match: Whether `value` is the prior's "mean", "mode" or "median". `Gamma` also takes
                "count", which reads the estimate as an auxiliary count of (value/error)² events.

        Example:
            >>> import heprefprior as hrp
            >>> hrp.Gamma.from_estimate(2.0, 0.5)
            Gamma(shape=16.0, rate=8.0)
            >>> hrp.Gamma.from_estimate(2.0, 0.5, match="count")
            Gamma(shape=16.5, rate=8.0)
        """
        where = f"{cls.__name__}.from_estimate"
        match = choice(match, cls._matches, f"{where}: match")
        values, errors = floats(value, f"{where}: value"), floats(error, f"{where}: error")
        if values.ndim and errors.ndim and values.shape != errors.shape:
            raise InputError(f"{where}: value and error differ in length")
        if not np.all(np.isfinite(values + errors) & (values > 0) & (errors > 0)):
            raise InputError(
                f"{where}: value and error must be positive and finite; got {values} ± {errors}. "
                "Give a quantity that is known exactly as a plain number"
            )
        least = cls._least_ratio(match)
        if np.any(values / errors < least * (1 - 1e-12)):
            raise InputError(
                f"{where}: no such prior has a {match} below {least:.3g} times its standard "
                f"deviation; got {values} ± {errors}. Give {cls.__name__} its parameters directly"
            )
        values, errors = np.broadcast_arrays(values, errors)
        return cls._matched(values, errors, match)

    @classmethod
    def _least_ratio(cls, match: Match) -> float:
        """The smallest value/error that the family can match."""
        return 0.0

    @classmethod
    def _matched(cls, value: Array, error: Array, match: Match) -> Self:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Gamma(_PositivePrior):
    """The paper's prior for an efficiency or a background: the density ∝ y^(shape − 1)·e^(−rate·y).

    Args:
        shape: At least ½. An auxiliary count of x events gives the shape x + ½.
        rate: The inverse of the scale. Like `shape`, it is a number or one for each bin.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.Gamma(shape=[25, 9], rate=[25, 3]).mean().tolist()
        [1.0, 3.0]
    """

    shape: Array
    rate: Array

    _matches: ClassVar[tuple[Match, ...]] = MATCHES

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self._store(shape=(shape, 0), rate=(rate, 0))
        if np.any(self.shape < MIN_SHAPE):
            raise InputError(f"Gamma: shape must be at least ½; got {self.shape.min():g}")

    def mean(self) -> Array:
        """Compute the mean, or that of each bin.

        Example:
            >>> import heprefprior as hrp
            >>> round(float(hrp.Gamma(shape=16, rate=8).mean()), 2)
            2.0
        """
        return self.shape / self.rate

    def std(self) -> Array:
        """Compute the standard deviation, or that of each bin.

        Example:
            >>> import heprefprior as hrp
            >>> round(float(hrp.Gamma(shape=16, rate=8).std()), 2)
            0.5
        """
        return np.sqrt(self.shape) / self.rate

    @classmethod
    def _least_ratio(cls, match: Match) -> float:
        if match == "median":
            return float(special.gammaincinv(MIN_SHAPE, 0.5) / np.sqrt(MIN_SHAPE))
        return float(np.sqrt(MIN_SHAPE)) if match == "mean" else 0.0

    @classmethod
    def _matched(cls, value: Array, error: Array, match: Match) -> Self:
        ratio = value / error
        if match == "count":
            return cls(ratio**2 + 0.5, ratio / error)
        if match == "mode":
            shape = ((ratio + np.sqrt(ratio**2 + 4)) / 2) ** 2
        elif match == "median":  # the median lies between shape − ⅓ and shape
            shape = _bisect(
                lambda k: special.gammaincinv(k, 0.5) / np.sqrt(k), ratio, ratio**2, ratio**2 + 1
            )
        else:
            shape = ratio**2
        shape = np.maximum(shape, MIN_SHAPE)
        return cls(shape, np.sqrt(shape) / error)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LogNormal(_PositivePrior):
    """The prior of a positive quantity whose logarithm has a normal distribution.

    Args:
        median: The median of the quantity: a number, or one for each bin.
        log_std: The standard deviation of its natural logarithm, which is about the relative error.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.LogNormal(median=2.0, log_std=0.1)
        LogNormal(median=2.0, log_std=0.1)
    """

    median: Array
    log_std: Array

    def __init__(self, median: ArrayLike, log_std: ArrayLike) -> None:
        self._store(median=(median, 0), log_std=(log_std, 0))

    def mean(self) -> Array:
        """Compute the mean, or that of each bin.

        Example:
            >>> import heprefprior as hrp
            >>> round(float(hrp.LogNormal(median=2.0, log_std=0.1).mean()), 2)
            2.01
        """
        return self.median * np.exp(self.log_std**2 / 2)

    def std(self) -> Array:
        """Compute the standard deviation, or that of each bin.

        Example:
            >>> import heprefprior as hrp
            >>> round(float(hrp.LogNormal(median=2.0, log_std=0.1).std()), 2)
            0.2
        """
        return self.mean() * np.sqrt(np.expm1(self.log_std**2))

    @classmethod
    def _matched(cls, value: Array, error: Array, match: Match) -> Self:
        # With w = log_std², each summary is median·exp(power·w).
        power = {"mean": 0.5, "median": 0.0, "mode": -1.0}[match]

        def relative_variance(w: Array) -> Array:
            return np.exp((1 - 2 * power) * w) * np.expm1(w)

        goal = (error / value) ** 2
        w = _bisect(relative_variance, goal, 0.0, np.log1p(goal))
        return cls(value * np.exp(-power * w), np.sqrt(w))


def _cut_normal(centre: Array) -> dict[str, Array]:
    """Summaries of a normal of unit width around `centre`, cut at zero."""
    hazard = np.exp(-(centre**2) / 2 - special.log_ndtr(centre)) / np.sqrt(2 * np.pi)
    return {
        "mean": centre + hazard,
        "mode": np.maximum(centre, 0.0),
        "median": centre - special.ndtri(special.ndtr(centre) / 2),
        "std": np.sqrt(1 - hazard * (centre + hazard)),
    }


@dataclass(frozen=True, eq=False, init=False, repr=False)
class TruncatedNormal(_PositivePrior):
    """The prior of a positive quantity with a normal density that is cut off below zero.

    Args:
        loc: The centre of the normal before it is cut: a number, or one for each bin.
        scale: Its standard deviation before it is cut.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.TruncatedNormal(loc=1.0, scale=0.5)
        TruncatedNormal(loc=1.0, scale=0.5)
    """

    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self._store(loc=(loc, -np.inf), scale=(scale, 0))

    def mean(self) -> Array:
        """Compute the mean, or that of each bin.

        Example:
            >>> import heprefprior as hrp
            >>> round(float(hrp.TruncatedNormal(loc=0.0, scale=1.0).mean()), 2)
            0.8
        """
        return self.scale * _cut_normal(self.loc / self.scale)["mean"]

    def std(self) -> Array:
        """Compute the standard deviation, or that of each bin.

        Example:
            >>> import heprefprior as hrp
            >>> round(float(hrp.TruncatedNormal(loc=0.0, scale=1.0).std()), 2)
            0.6
        """
        return self.scale * _cut_normal(self.loc / self.scale)["std"]

    @staticmethod
    def _ratio(centre: Array, match: Match) -> Array:
        summaries = _cut_normal(centre)
        return summaries[match] / summaries["std"]

    @classmethod
    def _least_ratio(cls, match: Match) -> float:
        return float(cls._ratio(np.array(_DEEPEST_CUT), match))

    @classmethod
    def _matched(cls, value: Array, error: Array, match: Match) -> Self:
        ratio = value / error
        solved = _bisect(lambda c: cls._ratio(c, match), ratio, _DEEPEST_CUT, _HARMLESS_CUT)
        centre = np.where(ratio < _HARMLESS_CUT, solved, ratio)
        scale = error / _cut_normal(centre)["std"]
        return cls(centre * scale, scale)


@dataclass(frozen=True)
class Normal:
    """The prior of a nuisance parameter of a `Likelihood` that may have either sign.

    Args:
        loc: The centre of the normal density.
        scale: Its standard deviation.
        scale_below: The standard deviation below `loc`, if it differs from that above.

    Example:
        >>> import heprefprior as hrp
        >>> hrp.Normal(0.0, 1.0, scale_below=0.5)
        Normal(loc=0.0, scale=1.0, scale_below=0.5)
    """

    loc: float = 0.0
    scale: float = 1.0
    scale_below: float | None = None

    def __post_init__(self) -> None:
        number(self.loc, "Normal: loc", above=-np.inf)
        number(self.scale, "Normal: scale", above=0)
        if self.scale_below is not None:
            number(self.scale_below, "Normal: scale_below", above=0)


PositivePrior: TypeAlias = Gamma | LogNormal | TruncatedNormal

FAMILY_CLASSES: dict[Family, type[Gamma] | type[LogNormal] | type[TruncatedNormal]] = {
    "gamma": Gamma,
    "lognormal": LogNormal,
    "truncated-normal": TruncatedNormal,
}
