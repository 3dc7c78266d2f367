"""The model made linear in its nuisance parameters, around each of several points.

With A = ∂ν/∂z in units of the priors' widths and s = ∂ν/∂σ, the counts have the covariance
M = diag(ν) + A·Aᵀ and the information on σ is sᵀM⁻¹s. No result relies on this approximation: it
supplies metrics, control variates and scales, which need only be roughly right.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from heprefprior._types import Array
from heprefprior.model.compiled.coordinates import JointPrior
from heprefprior.model.compiled.yields import Rates, Value, Yields

_ENTRIES = 2**20  # of the stepped points that are evaluated together
_LEAST_VARIANCE = 1e-100


class Linearisation:
    """Forward differences at the coordinates `z`, (parameters, points), for any σ."""

    STEP = 1e-6

    def __init__(
        self, yields: Yields, rates: Callable[[Array], Rates], prior: JointPrior, z: Array
    ) -> None:
        self.shared, self.bins = yields.layout.shared, yields.layout.local_bins
        entries = np.ones(self.bins.size), (self.bins, np.arange(self.bins.size))
        self.to_bins = sparse.csr_array(entries, shape=(yields.size, self.bins.size))
        # Parameters of different bins are stepped together: each bin's first, then its second.
        order = np.argsort(self.bins, kind="stable")
        self.slots = np.empty_like(order)
        self.slots[order] = np.arange(order.size) - np.searchsorted(
            self.bins[order], self.bins[order]
        )
        direction = np.concatenate([np.arange(self.shared), self.shared + self.slots])
        self.points = z.shape[1]
        values, moved = (prior.transform(at).values for at in (z, z + self.STEP * prior.width))
        self.rates = rates(values)
        parts, directions = [self.rates], np.arange(direction.max(initial=-1) + 1)
        together = max(1, _ENTRIES // max(z.size, 1))
        for first in directions[::together]:
            chosen = direction[:, None, None] == directions[first : first + together, None]
            stepped = np.where(chosen, moved[:, None], values[:, None])
            parts.append(rates(stepped.reshape(len(z), -1)))
        self.stepped = Rates.joined(parts)

    def at(self, value: Value) -> "Linearised":
        return Linearised(self, value)


class Linearised:
    """The linear model at one σ. Columns run over the points, any number of times in a row."""

    def __init__(self, around: Linearisation, value: Value) -> None:
        self._around, self._value = around, value
        means = around.stepped.expected(value).reshape(
            len(around.rates.background), -1, around.points
        )
        alive = means[:, 0] > 0
        self.mean: Array = np.maximum(means[:, 0], 0)
        jacobian = (means[:, 1:] - means[:, :1]) * (alive / around.STEP)[:, None]
        self._local = jacobian[around.bins, around.shared + around.slots]
        self._shared = np.ascontiguousarray(jacobian[:, : around.shared].transpose(2, 0, 1))
        variance = self.mean + around.to_bins @ self._local**2
        self._noise = np.maximum(variance, _LEAST_VARIANCE) ** -0.5
        # M⁻¹ is inverted among the bins or, by Woodbury's identity, among the shared parameters.
        scaled = self._shared * self._noise.T[:, :, None]
        self._few_bins = scaled.shape[1] <= scaled.shape[2]
        gram = scaled @ scaled.mT if self._few_bins else scaled.mT @ scaled
        self._inverse: Array = np.linalg.inv(gram + np.eye(gram.shape[1])).astype(np.float64)

        self.slope, self.statistic, self.drift = self.of_parameter(0)
        self.information: Array = (self.statistic * self.slope).sum(axis=0)

    def of_parameter(self, number: int) -> tuple[Array, Array, Array]:
        """For one parameter of interest: the slope s; the statistic M⁻¹s, which gives the score if
        it multiplies the counts' excess; and how the posterior mode of z drifts with it."""
        slope = self._around.rates.slope(self._value, self.mean, number) * (self.mean > 0)
        statistic = self._solve(slope)
        return slope, statistic, -self.transposed(statistic)

    def of_all(self) -> tuple[Array, Array, Array]:
        """The same, each with a first axis over the parameters of interest."""
        others = map(self.of_parameter, range(1, self._around.rates.powers.shape[1]))
        found = zip((self.slope, self.statistic, self.drift), *others, strict=True)
        slopes, statistics, drifts = map(np.array, found)
        return slopes, statistics, drifts

    def _each(self, factors: Array, columns: Array) -> Array:
        shape = (len(columns), columns.shape[1] // self._around.points, self._around.points)
        return (factors[:, None] * columns.reshape(shape)).reshape(columns.shape)

    def _product(self, matrices: Array, columns: Array) -> Array:
        points = self._around.points
        stacked = columns.reshape(len(columns), columns.shape[1] // points, points)
        product = matrices @ np.ascontiguousarray(stacked.transpose(2, 0, 1))
        return product.transpose(1, 2, 0).reshape(matrices.shape[1], columns.shape[1])

    def _apply(self, z: Array) -> Array:
        shared = self._around.shared
        local = self._around.to_bins @ self._each(self._local, z[shared:])
        return np.asarray(self._product(self._shared, z[:shared]) + local)

    def transposed(self, bins: Array) -> Array:
        """Aᵀ applied to each column."""
        local = self._each(self._local, bins[self._around.bins])
        return np.concatenate([self._product(self._shared.mT, bins), local])

    def _solve(self, bins: Array) -> Array:
        if self._few_bins:
            return self._each(
                self._noise, self._product(self._inverse, self._each(self._noise, bins))
            )
        plain = self._each(self._noise**2, bins)
        shared = self._product(self._inverse, self._product(self._shared.mT, plain))
        return plain - self._each(self._noise**2, self._product(self._shared, shared))

    def covariance(self, bins: Array) -> Array:
        """M applied to each column."""
        return self._each(self.mean, bins) + self._apply(self.transposed(bins))

    def velocity(self, momentum: Array) -> Array:
        """The posterior covariance of z, which is 1 − AᵀM⁻¹A, applied to each column."""
        return momentum - self.transposed(self._solve(self._apply(momentum)))

    def momentum(self, columns: int, rng: np.random.Generator) -> Array:
        """Normal draws whose covariance is the inverse of that: 1 + Aᵀ·diag(1/ν)·A."""
        noise = rng.standard_normal((len(self.mean), columns))
        data = self.transposed(self._each(np.maximum(self.mean, _LEAST_VARIANCE) ** -0.5, noise))
        return data + rng.standard_normal(data.shape)

    def conditional_widths(self) -> Array:
        """Of each coordinate with the others held, in the priors' widths, at the first point."""
        weights = 1 / np.maximum(self.mean[:, 0], _LEAST_VARIANCE)
        local = self._local[:, 0] ** 2 * weights[self._around.bins]
        return np.asarray((1 + np.concatenate([weights @ self._shared[0] ** 2, local])) ** -0.5)
