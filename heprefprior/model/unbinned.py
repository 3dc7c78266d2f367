"""The unbinned extended likelihood, written on the interface for any likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._checks import floats, number
from heprefprior._types import Array
from heprefprior.errors import InputError
from heprefprior.model.likelihood import Likelihood
from heprefprior.model.priors import PositivePrior

MAX_EVENTS = 20_000
"""Every toy is a data set of about this size. With more events, fine bins lose nothing."""

# Toys pick their events from this many of each kind, as one call of `rvs` per toy would dominate.
_POOL = 200_000
_BLOCK = 2**16
_INCONSISTENT_IN_ERRORS = 6.0


class Distribution(Protocol):
    """What a frozen `scipy.stats` distribution offers."""

    def pdf(self, x: Any) -> ArrayLike: ...

    def rvs(self, *, size: int, random_state: np.random.Generator) -> ArrayLike: ...


def unbinned(
    *,
    observed: ArrayLike,
    signal: float | PositivePrior,
    background: float | PositivePrior,
    signal_density: Distribution,
    background_density: Distribution,
    name: str = "σ",
    unit: str = "",
) -> Likelihood:
    """Make the extended likelihood exp(−σε − μ)·Π (σε·s(x) + μ·b(x)) of the observed events x.

    Args:
        observed: The events, one number or one row of numbers each.
        signal: ε, the efficiency times the luminosity: a prior, or a number that is known exactly.
        background: μ, the expected background, given in the same ways.
        signal_density: s(x), with the methods `pdf` and `rvs` of a frozen scipy distribution.
        background_density: b(x), likewise. It must be normalised over the same range as s(x).
        name: What the parameter of interest is called.
        unit: Its unit, such as "fb".

    Example:
        >>> import heprefprior as hrp
        >>> from scipy import stats
        >>> search = hrp.unbinned(
        ...     observed=[112.0, 124.1, 125.3, 126.2, 141.5],
        ...     signal=1.0,
        ...     background=hrp.Gamma.from_estimate(2.0, 0.4),
        ...     signal_density=stats.norm(125, 2),
        ...     background_density=stats.uniform(100, 50),
        ... )
        >>> 2 < hrp.posterior(search, "flat", precision=0.05).median() < 5
        True
    """
    events = np.atleast_1d(floats(observed, "observed"))
    if len(events) > MAX_EVENTS:
        raise InputError(f"{len(events):,} events exceed the limit of {MAX_EVENTS:,}; bin them")
    densities = {"signal_density": signal_density, "background_density": background_density}
    for role, density in densities.items():
        if not (hasattr(density, "pdf") and hasattr(density, "rvs")):
            raise InputError(f"{role} must have the methods pdf and rvs; got {density!r}")
    rng = np.random.default_rng(0)
    pools = [
        _fractions(densities, np.asarray(density.rvs(size=_POOL, random_state=rng)), f"{role}.rvs")
        for role, density in densities.items()
    ]
    _check_normalisation(*pools)

    priors, exact = {}, {}
    for role, quantity in (("signal", signal), ("background", background)):
        if isinstance(quantity, PositivePrior) and quantity.mean().ndim == 0:
            priors[role] = quantity
        else:
            exact[role] = (
                0.0 if role == "background" and quantity == 0 else number(quantity, role, above=0)
            )
    extended = _Extended(pools[0], pools[1], exact)
    return Likelihood(
        observed=_fractions(densities, events, "observed"),
        log_likelihood=extended.log_likelihood,
        simulate=extended.simulate,
        priors=priors,
        name=name,
        unit=unit,
    )


def _fractions(densities: Mapping[str, Distribution], events: Array, source: str) -> Array:
    """s/(s + b) for each event, which is all that the likelihood needs of it."""
    if not len(events):
        return np.zeros(0)
    signal, background = (
        floats(density.pdf(events), f"{role}.pdf").reshape(-1)
        for role, density in densities.items()
    )
    if not signal.size == background.size == len(events):
        raise InputError(
            f"pdf must give one number for each of the {len(events)} events of {source}"
        )
    total = signal + background
    bad = np.flatnonzero(~((signal >= 0) & (background >= 0) & (total > 0) & np.isfinite(total)))
    if bad.size:
        raise InputError(
            f"{source}: at event {bad[0]}, {events[bad[0]]}, the signal and background densities "
            f"are {signal[bad[0]]:g} and {background[bad[0]]:g}. One must be positive, both finite"
        )
    return signal / total


def _check_normalisation(signal: Array, background: Array) -> None:
    """Both ∫ s·b/(s + b) dx, estimated from the events of either density, must agree."""
    first, second = 1 - signal, background
    error = np.sqrt((first.var() + second.var()) / _POOL)
    # A narrow density is hit by so few of the other's events that the variance misses their noise.
    if abs(first.mean() - second.mean()) > _INCONSISTENT_IN_ERRORS * (error + 1 / _POOL):
        raise InputError(
            "the two densities are not normalised alike, or a pdf does not describe what its rvs "
            f"draws: their overlap is {first.mean():.4g} by one, {second.mean():.4g} by the other"
        )


@dataclass(frozen=True, eq=False)
class _Extended:
    """A data set is the array of its events' signal fractions."""

    signal_pool: Array
    background_pool: Array
    exact: Mapping[str, float]

    def log_likelihood(self, data: Array, value: Array, nuisances: Mapping[str, Array]) -> Array:
        known: dict[str, Any] = {**self.exact, **nuisances}
        yields = np.empty((value.size, 2))
        yields[:, 0], yields[:, 1] = value * known["signal"], known["background"]
        total: Array = -yields.sum(axis=1)
        fractions, points = np.array([data, 1 - data]), max(1, _BLOCK // max(data.size, 1))
        for start in range(0, value.size, points):
            block = slice(start, start + points)
            total[block] += np.log(yields[block] @ fractions).sum(axis=1)
        return total

    def simulate(
        self, value: float, nuisances: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        known = {**self.exact, **nuisances}
        means = (
            (self.signal_pool, value * known["signal"]),
            (self.background_pool, known["background"]),
        )
        if sum(mean for _, mean in means) > 100 * MAX_EVENTS:
            raise InputError(f"at σ = {value:g} a simulated data set would have too many events")
        return np.concatenate(
            [pool[rng.integers(_POOL, size=rng.poisson(mean))] for pool, mean in means]
        )
