"""How the cross section varies with the nuisance parameters: impacts, shares and correlations.

The errors are the jackknife's: each result is worked out again with one part of the draws left out.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from heprefprior._moments import by_unit
from heprefprior._types import Array, Indices
from heprefprior.engines.sampled.binned.linearised import Linearisation
from heprefprior.model.binned import Model
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.results.postfit import Estimate

MOST_CORRELATED = 500
"""With more parameters, the correlation matrix has those of the largest impacts."""

_UNITS = 32
# With more parameters of single bins, the regression takes this many sums of each group's instead.
_MOST_LOCAL, _BLOCKS = 400, 16
_PARTS = ((300, 32), (1000, 16), (np.inf, 8))  # up to each number of regressors
_DRAWS_PER_REGRESSOR = 2


class Covariances:
    """Running sums of products of the parameters.

    σ is the parameter of interest whose number is `chosen`. It comes first, and then any others,
    which have correlations but no impacts and no shares.
    """

    def __init__(self, model: Model, groups: Mapping[str, Collection[str]], chosen: int) -> None:
        self._yields = yields = model._yields
        self._lead = len(model.parameters)
        self._order = [chosen, *(k for k in range(self._lead) if k != chosen)]
        size, shared = len(yields.names), yields.layout.shared
        self._own = shared if size - shared > _MOST_LOCAL else size
        """This many leading parameters are regressors by themselves."""
        self._groups = list(groups)
        self._member_of = [
            tuple(group for group, members in groups.items() if name in members)
            for name in yields.names
        ]
        self._weights, self._draws = np.zeros((_UNITS, 1)), 0
        self._sums = np.zeros((3, _UNITS, self._lead + size))

    def add(self, values: Array, nuisances: Array, weights: Array, units: Indices) -> None:
        """The first call must have draws from the bulk of the posterior."""
        x = np.vstack([np.atleast_2d(values)[self._order], nuisances]).T
        if not self._draws:
            self._begin(weights @ x / weights.sum())
        x = np.ascontiguousarray(x - self._origin)
        adding = by_unit(weights, units % _UNITS, _UNITS)
        self._weights[:, 0] += adding.sum(axis=1)
        self._sums += [adding @ x, adding @ x**2, adding @ (x * x[:, :1])]
        self._draws += weights.size
        combined = np.asarray(x[:, self._lead :] @ self._combinations)
        columns = [np.ones((len(x), 1)), x[:, : self._lead + self._own], combined]
        rows = np.hstack(columns) * np.sqrt(weights)[:, None]
        for part, products in enumerate(self._products):
            own = rows[units % len(self._products) == part]
            products += own.T @ own

    def _begin(self, origin: Array) -> None:
        self._origin, self._regressors = origin, self._member_of[: self._own]
        self._combinations = sparse.csc_array((origin.size - self._lead, 0))
        if self._own < origin.size - self._lead:
            self._combine_local_parameters()
        size = 1 + self._lead + len(self._regressors)
        self._products = np.zeros((next(n for most, n in _PARTS if size <= most), size, size))

    def _combine_local_parameters(self) -> None:
        """In the linearised model, σ depends on them through two weighted sums: one if the shared
        parameters are known, and one if they are not. Each parameter of interest adds its two."""
        yields, prior = self._yields, JointPrior.of(self._yields)
        z, value = prior.start(self._origin[self._lead :]), self._origin[np.argsort(self._order)]
        around = Linearisation(yields, yields.rates, prior, z)
        linear = around.at(value.squeeze())
        per_unit = 1 / (prior.width * prior.transform(z).slopes)
        slopes = [around.rates.slope(value.squeeze(), linear.mean, k) for k in self._order]
        if self._lead == 1 and len(yields.components) > 1:  # a coupling's slope turns between them
            slopes = list(around.rates.totals[1:])
        slope = np.hstack(slopes) * (linear.mean > 0)
        pulls = np.hstack([slope / np.maximum(linear.mean, 1e-100), -linear._solve(slope)])
        directions = linear.transposed(pulls) * per_unit
        alike = defaultdict(list)
        for row in range(self._own, prior.size):
            alike[self._member_of[row]].append(row)
        columns = []
        for groups, rows in alike.items():
            for block in np.array_split(rows, min(_BLOCKS, len(rows))):
                for direction in directions.T:
                    entries = direction[block], (block, 0 * block)
                    columns.append(sparse.csc_array(entries, shape=(prior.size, 1)))
                    self._regressors.append(groups)
        self._combinations = sparse.csc_array(sparse.hstack(columns))

    def impacts(self) -> dict[str, Estimate]:
        """Cov(σ, θ)/sd(θ), the largest first."""
        mean, square, product = _leaving_out(self._sums.swapaxes(0, 1)).swapaxes(0, 1) / (
            _leaving_out(self._weights)
        )
        spread = np.sqrt(np.maximum(square - mean**2, 1e-300))
        found = ((product - mean * mean[:, :1]) / spread)[:, self._lead :]
        values, errors = found[0].tolist(), _error(found).tolist()
        order = np.argsort(-np.abs(found[0]), kind="stable")
        return {self._yields.names[k]: Estimate(values[k], errors[k]) for k in order}

    @cached_property
    def _correlations(self) -> Array:
        """Of those of interest and the regressors: from all draws, then without each part."""
        found = _leaving_out(self._products)
        for products in found:
            products -= np.outer(products[0], products[0] / products[0, 0])
            spread = np.sqrt(np.maximum(np.diag(products), 1e-300))
            products /= spread
            products /= spread[:, None]
        return found[:, 1:, 1:]

    def correlation(self, ranked: Collection[str]) -> tuple[list[str], Array, Array]:
        """The nuisance parameters that follow those of interest, the matrix and its errors."""
        rows = {name: self._lead + k for k, name in enumerate(self._yields.names[: self._own])}
        names = sorted([n for n in ranked if n in rows][:MOST_CORRELATED], key=rows.__getitem__)
        chosen = np.array([*range(self._lead), *map(rows.__getitem__, names)])
        found = self._correlations[:, chosen[:, None], chosen]
        found[:, np.arange(chosen.size), np.arange(chosen.size)] = 1
        return names, np.clip(found[0], -1, 1), _error(found)

    def shares(self) -> tuple[Estimate, dict[str, Estimate]]:
        """The part of σ's variance that no parameter explains, and the part that each group does.

        They are NaN if there are too few draws for a regression on so many parameters.
        """

        def unexplained(rows: list[int]) -> Estimate:
            if not rows or _DRAWS_PER_REGRESSOR * len(rows) > self._draws:
                return Estimate(np.nan, np.nan) if rows else Estimate(1.0, 0.0)
            # With σ last, the last entry of the Cholesky factor is the residuals' spread.
            chosen, ridge = np.array([*rows, 0]), 1e-9 * np.eye(len(rows) + 1)
            matrices = (c[chosen[:, None], chosen] + ridge for c in self._correlations)
            found = np.array([linalg.cholesky(matrix)[-1, -1] ** 2 for matrix in matrices])
            # Each regressor explains some noise. The jackknife measures that, and takes it out.
            value = found[0] + (found.size - 2) * (found[0] - found[1:].mean())
            return Estimate(float(np.clip(value, 0, 1)), float(_error(found)))

        regressors = dict(enumerate(self._regressors, self._lead))
        groups = {
            group: unexplained([row for row, of in regressors.items() if group in of])
            for group in self._groups
        }
        rest = unexplained(list(regressors))
        return rest, {name: Estimate(1 - left.value, left.error) for name, left in groups.items()}


def _leaving_out(parts: Array) -> Array:
    """The sum of all the parts, and then the sums without each."""
    total = parts.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - parts])


def _error(found: Array) -> Array:
    return np.asarray(np.sqrt(len(found) - 2) * found[1:].std(axis=0))
