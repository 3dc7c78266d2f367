"""The independent priors of all nuisance parameters, on arrays of shape (parameters, draws).

Each parameter θ has an unconstrained coordinate z, in two steps:

- θ = unit·y, or θ = unit·exp(y) for positive factors, whose products then become sums;
- y = z, except within its `width` of a bound, where a tanh bends it. Unlike a logit, this leaves
  the model as linear as it was wherever the bounds do not matter.

In y every prior is  ln π = −½·precision·(y − centre)² + power·y − shape·(eʸ − 1).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from heprefprior._types import Array, Mask
from heprefprior.model.compiled.yields import Yields
from heprefprior.model.modifiers import Nuisance
from heprefprior.model.priors import Gamma, LogNormal, Normal, PositivePrior, TruncatedNormal

_COLUMNS = np.dtype(
    [
        ("logarithmic", bool),
        *(
            (name, float)
            for name in ("unit", "centre", "above", "below", "power", "shape", "low", "high")
        ),
        *((name, float) for name in ("mean", "std", "power_at_zero")),
    ]
)
LARGEST_LOG = 300.0
_Table: TypeAlias = dict[str, Array]


class Transformed(NamedTuple):
    """The parameters at some coordinates."""

    values: Array
    slopes: Array
    """dθ/dz."""
    log_density: Array
    """Of z, (draws,)."""
    gradient: Array


class PriorColumns(NamedTuple):
    """The priors as the kernel takes them, (parameters,) each."""

    logarithmic: Array
    unit: Array
    centre: Array
    precision_above: Array
    precision_below: Array
    power: Array
    shape: Array
    low: Array
    high: Array
    inner_low: Array
    inner_high: Array
    """Between these two, y = z."""
    width: Array


class JointPrior:
    """The product of the priors, each cut to its bounds."""

    def __init__(self, named: Sequence[Nuisance], per_bin: Sequence[PositivePrior] = ()) -> None:
        rows = [_rows(n.prior, *n.bounds, free=n.free) for n in named]
        rows += [_rows(prior, 0.0, np.inf, free=False) for prior in per_bin]
        table = np.frombuffer(b"".join(row.tobytes() for row in rows), _COLUMNS)  # joins quickly
        self.size = table.size
        self.mean: Array = table["mean"]
        """Before any cut; NaN for a free factor, like `std`."""
        self.std: Array = table["std"]
        self.power_at_zero: Array = table["power_at_zero"]
        """α where P(0 < θ < x) ∝ x^α as x → 0; infinite if θ keeps away from zero."""
        self.logarithmic: Mask = table["logarithmic"]
        self.free: Mask = np.isnan(self.mean)
        self._t = t = {name: table[name][:, None].copy() for name in _COLUMNS.names or ()}
        self._logs = np.flatnonzero(table["logarithmic"])
        self._precisions = t["above"] ** -2.0, t["below"] ** -2.0
        self._split = bool((t["above"] != t["below"]).any())
        span = t["high"] - t["low"]
        with np.errstate(divide="ignore"):
            own = np.minimum(np.minimum(t["above"], t["below"]), t["shape"] ** -0.5)
        self._flat: Mask = np.isinf(own[:, 0])
        own = np.where(np.isinf(own) & t["logarithmic"], 1.0, own)
        self.width: Array = np.where(np.isinf(own) & np.isinf(span), 1, np.minimum(own, span / 2))
        """A typical spread of each coordinate, (parameters, 1)."""
        self._inner = t["low"] + self.width, t["high"] - self.width
        self.improper: Mask = self._flat & np.where(
            table["logarithmic"], np.isinf(table["high"]), np.isinf(span[:, 0])
        )

    @classmethod
    def of(cls, yields: Yields, named: Sequence[Nuisance] | None = None) -> "JointPrior":
        """The prior of the parameters of `yields`. `named` stands in for its named ones."""
        priors = [prior for channel in yields.channels for prior in channel.bin_priors().values()]
        return cls(named or yields.layout.named, [p.prior for p in priors if p.prior])

    def columns(self) -> "PriorColumns":
        t, (above, below) = self._t, self._precisions
        given = t["logarithmic"], t["unit"], t["centre"], above, below, t["power"], t["shape"]
        bounds = t["low"], t["high"], *self._inner
        return PriorColumns(*(np.ravel(c).astype(float) for c in (*given, *bounds, self.width)))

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
            logarithm = np.minimum(y[logs], LARGEST_LOG)
            grown, power, shape = np.exp(logarithm), t["power"][logs], t["shape"][logs]
            values[logs] = slopes[logs] = t["unit"][logs] * grown
            # expm1 keeps the digits that a gamma shape of 1e11 would otherwise cancel.
            log_density += (power * logarithm - shape * np.expm1(logarithm)).sum(axis=0)
            gradient[logs] += power - shape * grown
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
        y[self._logs] = np.log(np.maximum(y[self._logs], np.exp(-LARGEST_LOG)))
        inner = np.clip(y, *self._inner)
        depth = np.arctanh(np.clip((y - inner) / self.width, -1 + 1e-15, 1 - 1e-15))
        return np.asarray(inner + self.width * depth)

    def start(self, centre: Array) -> Array:
        """Coordinates, (parameters, 1), near the central values but not deep in an edge."""
        usable = np.where(
            self._t["logarithmic"][:, 0] & (centre <= 0), self._t["unit"][:, 0], centre
        )
        z = self.coordinates(usable[:, None])
        return np.clip(z, self._inner[0] - self.width, self._inner[1] + self.width)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Parameter values from the prior; NaN for parameters whose prior is improper."""
        return self._at_levels(rng.random((self.size, count)), partial(_gamma_draws, rng))

    def draw_for_toys(self, centre: Array, count: int, rng: np.random.Generator) -> Array:
        """The same with the free factors at their `centre`, since their bounds are no belief."""
        return np.where(self.free[:, None], centre[:, None], self.draw(count, rng))

    def quantiles(self, levels: Array) -> Array:
        """Of each prior, (parameters, levels), at levels of that shape or the same for all; NaN for
        the priors that are improper."""
        return self._at_levels(np.broadcast_to(levels, (self.size, levels.shape[-1])), _gamma)

    def _at_levels(self, levels: Array, of_gamma: Callable[[_Table, Array], Array]) -> Array:
        y = np.full(levels.shape, np.nan)
        gamma = self._t["shape"][:, 0] > 0
        kinds = (
            (gamma, of_gamma),
            (self._flat & ~self.improper, _flat),
            (~gamma & ~self._flat, _normal),
        )
        for rows, quantile in kinds:
            if rows.any():
                y[rows] = quantile({k: column[rows] for k, column in self._t.items()}, levels[rows])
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
        rows["power"] = rows["shape"] = prior.shape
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
        rows["logarithmic"] = rows["power"] = free and low >= 0
        rows["mean"] = np.nan if free else (low + high) / 2
        rows["std"] = np.nan if free else (high - low) / np.sqrt(12)
    for name, bound in (("low", low), ("high", high)):
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = bound / rows["unit"]
            rows[name] = np.where(rows["logarithmic"], np.log(scaled), scaled)
    return rows


def _gamma(t: _Table, levels: Array) -> Array:
    """The y at these levels of the cdf, like `_flat` and `_normal`."""
    shape = t["shape"]
    low, high = (special.gammainc(shape, shape * np.exp(t[end])) for end in ("low", "high"))
    x = special.gammaincinv(shape, low + (high - low) * levels) / shape
    return np.asarray(np.log(np.maximum(x, np.exp(-LARGEST_LOG))))


def _gamma_draws(rng: np.random.Generator, t: _Table, levels: Array) -> Array:
    """The slow quantiles replace only those direct draws that fall outside the bounds."""
    x = rng.standard_gamma(t["shape"], levels.shape) / t["shape"]
    y = np.log(np.maximum(x, np.exp(-LARGEST_LOG)))
    outside = np.nonzero((y < t["low"]) | (y > t["high"]))
    y[outside] = _gamma({k: column[outside[0], 0] for k, column in t.items()}, levels[outside])
    return y


def _flat(t: _Table, levels: Array) -> Array:
    logs = t["logarithmic"][:, 0].astype(bool)
    low, high = t["low"].copy(), t["high"].copy()
    low[logs], high[logs] = np.exp(low[logs]), np.exp(high[logs])
    y = low + (high - low) * np.maximum(levels, 1e-300)
    y[logs] = np.log(y[logs])
    return y


def _normal(t: _Table, levels: Array) -> Array:
    """By inverting the survival function, which is accurate for a cut above the centre too."""
    centre, above, below = t["centre"], t["above"], t["below"]
    upper = above / (above + below)

    def survival(y: Array) -> Array:
        high_side = 2 * upper * special.ndtr((centre - y) / above)
        return np.where(
            y > centre, high_side, 1 - 2 * (1 - upper) * special.ndtr((y - centre) / below)
        )

    p = survival(t["low"]) + (survival(t["high"]) - survival(t["low"])) * np.maximum(levels, 1e-16)
    high_side = p < upper
    depth = special.ndtri(np.where(high_side, p / upper, (1 - p) / (1 - upper)) / 2)
    return np.asarray(centre + np.where(high_side, -above, below) * depth)
