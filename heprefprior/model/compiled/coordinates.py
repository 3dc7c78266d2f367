"""The independent priors of all nuisance parameters, on arrays of shape (parameters, draws).

Each parameter θ has an unconstrained coordinate z, in two steps:

- θ = unit·y, or θ = unit·exp(y) for positive factors, whose products then become sums;
- y = z, except within `edge` of a bound, where a tanh bends it. Unlike a logit, this leaves the
  model as linear as it was wherever the bounds do not matter.

In y every prior is  ln π = −½·precision·(y − centre)² + tilt·y − wall·(eʸ − 1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from heprefprior._types import Array, Mask
from heprefprior.model.channel import ROLES
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import Gamma, LogNormal, Normal, PositivePrior, TruncatedNormal

_COLUMNS = np.dtype(
    [
        ("logarithmic", bool),
        *(
            (name, float)
            for name in ("unit", "centre", "above", "below", "tilt", "wall", "low", "high")
        ),
        *((name, float) for name in ("mean", "std", "power_at_zero")),
    ]
)
_LARGEST_LOG = 300.0


class Transformed(NamedTuple):
    """The parameters at some coordinates."""

    values: Array
    slopes: Array
    """dθ/dz."""
    log_density: Array
    """Of z, (draws,)."""
    gradient: Array


class JointPrior:
    """The product of the priors, each cut to its bounds."""

    def __init__(self, named: Sequence[Nuisance], per_bin: Sequence[PositivePrior] = ()) -> None:
        rows = [_rows(n.prior, *n.bounds, free=n.free) for n in named]
        rows += [_rows(prior, 0.0, np.inf, free=False) for prior in per_bin]
        table = np.concatenate([np.empty(0, _COLUMNS), *rows])
        self.size = table.size
        self.mean: Array = table["mean"]
        """Before any cut; NaN for a free factor, like `std`."""
        self.std: Array = table["std"]
        self.power_at_zero: Array = table["power_at_zero"]
        """α where P(0 < θ < x) ∝ x^α as x → 0; infinite if θ keeps away from zero."""
        self._t = t = {name: table[name][:, None].copy() for name in _COLUMNS.names or ()}
        self._logs = np.flatnonzero(table["logarithmic"])
        self._precisions = t["above"] ** -2.0, t["below"] ** -2.0
        self._split = bool((t["above"] != t["below"]).any())
        span = t["high"] - t["low"]
        with np.errstate(divide="ignore"):
            own = np.minimum(np.minimum(t["above"], t["below"]), t["wall"] ** -0.5)
        self._flat: Mask = np.isinf(own[:, 0])
        own = np.where(np.isinf(own) & t["logarithmic"], 1.0, own)
        self.width: Array = np.where(np.isinf(own) & np.isinf(span), 1, np.minimum(own, span / 2))
        """A typical spread of each coordinate, (parameters, 1)."""
        self._inner = t["low"] + self.width, t["high"] - self.width
        self.improper: Mask = self._flat & np.where(
            table["logarithmic"], np.isinf(table["high"]), np.isinf(span[:, 0])
        )

    @classmethod
    def of(cls, yields: Yields) -> "JointPrior":
        """The prior of the inputs of `yields`."""
        priors = [channel.bin_prior(role) for channel in yields.channels for role in ROLES]
        return cls(yields.layout.named, [p.prior for p in priors if p and p.prior])

    def transform(self, z: Array) -> Transformed:
        t, logs = self._t, self._logs
        y = np.clip(z, *self._inner)
        bent = np.nonzero(y != z)
        rows = bent[0]
        if rows.size:
            edge = self.width[rows, 0]
            depth = (z[bent] - y[bent]) / edge
            fall = np.exp(-2 * np.abs(depth))
            gap = 2 * edge * fall / (1 + fall)
            y[bent] = np.where(depth > 0, t["high"][rows, 0] - gap, t["low"][rows, 0] + gap)

        offset = y - t["centre"]
        precision = np.where(offset > 0, *self._precisions) if self._split else self._precisions[0]
        gradient = -precision * offset
        log_density = np.einsum("pd,pd->d", gradient, offset) / 2
        values, slopes = t["unit"] * y, np.repeat(t["unit"], z.shape[1], axis=1)
        if logs.size:
            logarithm = np.minimum(y[logs], _LARGEST_LOG)
            grown, tilt, wall = np.exp(logarithm), t["tilt"][logs], t["wall"][logs]
            values[logs] = slopes[logs] = t["unit"][logs] * grown
            # expm1 keeps the digits that a gamma shape of 1e11 would otherwise cancel.
            log_density += (tilt * logarithm - wall * np.expm1(logarithm)).sum(axis=0)
            gradient[logs] += tilt - wall * grown
        if rows.size:
            slope = 4 * fall / (1 + fall) ** 2
            slopes[bent] *= slope
            gradient[bent] = gradient[bent] * slope - 2 * np.tanh(depth) / edge
            log_slope = np.log(4) - 2 * np.abs(depth) - 2 * np.log1p(fall)
            log_density += np.bincount(bent[1], log_slope, minlength=z.shape[1])
        return Transformed(values, slopes, log_density, gradient)

    def coordinates(self, values: Array) -> Array:
        """The z of some parameter values. Those on or past a bound are moved just inside."""
        y = values / self._t["unit"]
        y[self._logs] = np.log(np.maximum(y[self._logs], np.exp(-_LARGEST_LOG)))
        inner = np.clip(y, *self._inner)
        depth = np.arctanh(np.clip((y - inner) / self.width, -1 + 1e-15, 1 - 1e-15))
        return np.asarray(inner + self.width * depth)

    def start(self, nominal: Array) -> Array:
        """Coordinates, (parameters, 1), near the nominal values but not deep in an edge."""
        usable = np.where(
            self._t["logarithmic"][:, 0] & (nominal <= 0), self._t["unit"][:, 0], nominal
        )
        z = self.coordinates(usable[:, None])
        return np.clip(z, self._inner[0] - self.width, self._inner[1] + self.width)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Parameter values from the prior; NaN for parameters whose prior is improper."""
        y = np.full((self.size, count), np.nan)
        gamma = self._t["wall"][:, 0] > 0
        kinds = (
            (gamma, _gamma),
            (self._flat & ~self.improper, _flat),
            (~gamma & ~self._flat, _normal),
        )
        for rows, sample in kinds:
            if rows.any():
                y[rows] = sample({k: column[rows] for k, column in self._t.items()}, count, rng)
        y[self._logs] = np.exp(y[self._logs])
        return np.asarray(self._t["unit"] * y)


def _rows(
    prior: Normal | PositivePrior | None, low: float, high: float, *, free: bool
) -> np.ndarray:
    """The table rows of a prior with one entry or several."""
    rows = np.zeros(prior.mean().size if isinstance(prior, PositivePrior) else 1, _COLUMNS)
    rows["unit"], rows["above"], rows["below"] = 1.0, np.inf, np.inf
    rows["power_at_zero"] = 1.0 if low <= 0 <= high else np.inf
    if isinstance(prior, PositivePrior):
        low = max(low, 0.0)
        rows["mean"], rows["std"] = prior.mean(), prior.std()
    if isinstance(prior, Gamma):
        rows["logarithmic"], rows["unit"] = True, prior.mean()
        rows["tilt"] = rows["wall"] = prior.shape
        rows["power_at_zero"] *= prior.shape
    elif isinstance(prior, LogNormal):
        rows["logarithmic"], rows["unit"], rows["power_at_zero"] = True, prior.median, np.inf
        rows["above"] = rows["below"] = prior.log_std
    elif isinstance(prior, TruncatedNormal):
        rows["unit"], rows["centre"] = prior.scale, prior.loc / prior.scale
        rows["above"] = rows["below"] = 1.0
    elif isinstance(prior, Normal):
        rows["centre"], rows["above"] = prior.loc, prior.scale
        rows["below"] = prior.scale_below or prior.scale
        rows["mean"], rows["std"] = prior.loc, (rows["above"] + rows["below"]) / 2
    else:
        rows["logarithmic"] = rows["tilt"] = free and low >= 0
        rows["mean"] = np.nan if free else (low + high) / 2
        rows["std"] = np.nan if free else (high - low) / np.sqrt(12)
    for name, bound in (("low", low), ("high", high)):
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = bound / rows["unit"]
            rows[name] = np.where(rows["logarithmic"], np.log(scaled), scaled)
    return rows


def _gamma(t: dict[str, Array], count: int, rng: np.random.Generator) -> Array:
    shape, low, high = t["wall"], np.exp(t["low"]), np.exp(t["high"])
    x = rng.standard_gamma(shape, (shape.size, count)) / shape
    outside = np.nonzero((x < low) | (x > high))
    k, ends = shape[outside[0], 0], (low[outside[0], 0], high[outside[0], 0])
    x[outside] = (
        special.gammaincinv(k, rng.uniform(*(special.gammainc(k, k * e) for e in ends))) / k
    )
    return np.log(np.maximum(x, np.exp(-_LARGEST_LOG)))


def _flat(t: dict[str, Array], count: int, rng: np.random.Generator) -> Array:
    logs = t["logarithmic"][:, 0].astype(bool)
    low, high = t["low"].copy(), t["high"].copy()
    low[logs], high[logs] = np.exp(low[logs]), np.exp(high[logs])
    y = high - (high - low) * rng.random((low.size, count))
    y[logs] = np.log(y[logs])
    return y


def _normal(t: dict[str, Array], count: int, rng: np.random.Generator) -> Array:
    """By inverting the survival function, which is accurate for a cut above the centre too."""
    centre, above, below = t["centre"], t["above"], t["below"]
    upper = above / (above + below)

    def survival(y: Array) -> Array:
        high_side = 2 * upper * special.ndtr((centre - y) / above)
        return np.where(
            y > centre, high_side, 1 - 2 * (1 - upper) * special.ndtr((y - centre) / below)
        )

    p = rng.uniform(survival(t["high"]), survival(t["low"]), (centre.size, count))
    high_side = p < upper
    depth = special.ndtri(np.where(high_side, p / upper, (1 - p) / (1 - upper)) / 2)
    return np.asarray(centre + np.where(high_side, -above, below) * depth)
