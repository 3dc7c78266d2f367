"""Independent draws of the per-bin efficiencies and backgrounds, given the counts.

Given σ, a bin's ε and μ are G·u and G·(1 − u) times constants. G has a gamma density, and the
density of u has one maximum, about which it is tabulated.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from heprefprior._types import Array, Indices, Method
from heprefprior.engines.formulas import conditional_prior
from heprefprior.model.binned import Model
from heprefprior.model.gamma_bins import GammaBins
from heprefprior.model.marginal import Means, Split, around, farthest_offsets
from heprefprior.results.posterior import Posterior

_GRID = np.linspace(-1, 1, 257)
_DEPTH = 25.0  # e-folds of the density of u that the table covers
# The trapezoid rule in the normal score of σ converges fast. The central nodes come first.
_SCORES = np.array(sorted(np.linspace(-6, 6, 41), key=abs))
_UNITS = 32
_NUMBERS, _DRAWS = 2**22, (4096, 2**16)


class Conditional:
    """The posterior of all the bins' parameters at one σ."""

    def __init__(self, bins: GammaBins, counts: Array, value: float) -> None:
        self._means = Means.at(bins, np.array([value]))
        self._split = split = Split.given(self._means, counts)
        self._open = np.flatnonzero(split.width > 0)
        cells = split[self._open]
        ends = farthest_offsets(cells, np.zeros(self._open.size), np.full(self._open.size, _DEPTH))
        low, high = np.arcsinh(ends / cells.width)
        self._t = (high + low) / 2 + (high - low) / 2 * _GRID[:, None]
        middles = (self._t[1:] + self._t[:-1]) / 2
        masses = np.exp(around(cells, cells.width * np.sinh(middles))[0]) * np.cosh(middles)
        cdf = np.vstack([np.zeros(self._open.size), np.cumsum(masses, axis=0)])
        # Each bin's cdf is raised by its number, so that one interpolation serves all.
        self._levels = (cdf / cdf[-1] + np.arange(self._open.size)).T.ravel()

    def ratios(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The efficiencies and the backgrounds over their prior means, (bins, count) each."""
        means, split, cells = self._means, self._split, self._split[self._open]
        logit = np.full((split.width.size, count), np.inf)
        if self._open.size:
            levels = rng.uniform(1e-9, 1 - 1e-9, (self._open.size, count))
            levels += np.arange(self._open.size)[:, None]
            offset = cells.width[:, None] * np.sinh(
                np.interp(levels, self._levels, self._t.T.ravel())
            )
            logit[self._open] = (
                offset + np.log(cells.signal_shape / cells.background_shape)[:, None]
            )
        total = rng.standard_gamma(split.total_shape[:, None], logit.shape)
        return (
            total * special.expit(logit) / (means.signal_shape + means.signal)[:, None],
            total * special.expit(-logit) / (means.background_shape + means.background)[:, None],
        )


def parameters(model: Model, efficiency: Array, background: Array) -> Array:
    """The model's varying parameters, (parameters, draws), from those `ratios`."""
    yields = model._yields
    ratios = np.vstack([background, efficiency])[yields.layout.prior_totals]
    return np.asarray(yields.centre[:, None] * ratios)


def joint_draws(
    model: Model, bins: GammaBins, posterior: Posterior, rng: np.random.Generator, effort: float
) -> Iterator[tuple[Array, Array, Array, Indices]]:
    """Batches of σ, the other parameters, weights and units. σ runs over quadrature nodes, and
    each unit has draws at all of them. `effort` multiplies their number."""
    shares = np.exp(-(_SCORES**2) / 2)
    shares /= shares.sum()
    draws = effort * np.clip(_NUMBERS // model.size, *_DRAWS)
    for value, share in zip(posterior.ppf(special.ndtr(_SCORES)).tolist(), shares, strict=True):
        if value < np.inf:
            count = _UNITS * int(np.ceil(draws * share / _UNITS))
            ratios = Conditional(bins, model.observed, value).ratios(count, rng)
            weights = _weights(bins, value, *ratios, posterior.method)
            yield (
                np.full(count, value),
                parameters(model, *ratios),
                share * weights / weights.sum(),
                np.arange(count) % _UNITS,
            )


def _weights(
    bins: GammaBins, value: float, efficiency: Array, background: Array, method: Method
) -> Array:
    """Only Method 1's prior depends on the nuisance parameters."""
    if method != "method1":
        return np.ones(efficiency.shape[1])
    signal = bins.efficiency[:, None] * efficiency
    mean = value * signal + bins.background[:, None] * background
    return conditional_prior(signal, mean) + 1e-300
