"""A covariance as a diagonal matrix with a few directions stretched or shrunk."""

from typing import NamedTuple

import numpy as np

from heprefprior._types import Array


class Scale(NamedTuple):
    """The covariance L·Lᵀ, with L = diag(widths)·(1 + Uᵀ·diag(stretches − 1)·U).

    The rows of U are orthonormal directions among the leading coordinates. Data constrain about as
    many directions as there are bins, so this costs far less than a dense matrix. It acts on arrays
    of shape (parameters, draws).
    """

    widths: Array
    """(parameters,)."""
    directions: Array
    """U, (directions, leading coordinates)."""
    stretches: Array
    """(directions,)."""

    @classmethod
    def diagonal(cls, widths: Array) -> "Scale":
        return cls(widths, np.zeros((0, widths.size)), np.zeros(0))

    def stretched(self, values: Array, power: float) -> Array:
        """The values, with their part along each direction multiplied by stretch^power."""
        leading, result = self.directions.shape[1], values.copy()
        along = (self.stretches[:, None] ** power - 1) * (self.directions @ values[:leading])
        result[:leading] += self.directions.T @ along
        return result

    def __call__(self, unit: Array) -> Array:
        """L applied to each column."""
        return self.widths[:, None] * self.stretched(unit, 1)

    def transposed(self, gradient: Array) -> Array:
        return self.stretched(self.widths[:, None] * gradient, 1)

    def covariance(self, values: Array) -> Array:
        """L·Lᵀ applied to each column."""
        return self.widths[:, None] * self.stretched(self.widths[:, None] * values, 2)

    def variances(self) -> Array:
        relative = np.ones(self.widths.size)
        relative[: self.directions.shape[1]] += (self.stretches**2 - 1) @ self.directions**2
        return self.widths**2 * relative
