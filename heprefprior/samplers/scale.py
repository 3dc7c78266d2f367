"""A covariance as a map from unit normals: dense for the leading parameters, then diagonal."""

from dataclasses import dataclass

import numpy as np

from heprefprior._types import Array


@dataclass(frozen=True, eq=False)
class Scale:
    """The matrix L of a covariance L·Lᵀ. It acts on arrays of shape (parameters, draws)."""

    dense: Array
    """(leading, leading)."""
    diagonal: Array
    """The widths of the other parameters, which only very large models have."""

    @property
    def leading(self) -> int:
        return len(self.dense)

    def __call__(self, unit: Array) -> Array:
        return self._apply(self.dense, unit)

    def transposed(self, gradient: Array) -> Array:
        return self._apply(self.dense.T, gradient)

    def _apply(self, dense: Array, values: Array) -> Array:
        if not self.diagonal.size:
            return dense @ values
        head, rest = values[: self.leading], values[self.leading :]
        return np.concatenate([dense @ head, self.diagonal[:, None] * rest])

    def solve(self, values: Array) -> Array:
        head, rest = values[: self.leading], values[self.leading :]
        return np.concatenate([np.linalg.solve(self.dense, head), rest / self.diagonal[:, None]])

    def then(self, inner: "Scale") -> "Scale":
        """The product with a scale that is given in this one's unit coordinates."""
        return Scale(self.dense @ inner.dense, self.diagonal * inner.diagonal)

    def variances(self) -> Array:
        return np.concatenate([(self.dense**2).sum(axis=1), self.diagonal**2])

    def covariance(self) -> Array:
        matrix = np.diag(self.variances())
        matrix[: self.leading, : self.leading] = self.dense @ self.dense.T
        return matrix


def matrix_power(symmetric: Array, power: float, least: float = 1e-14) -> Array:
    """A power of a symmetric matrix, whose eigenvalues count by size and as at least `least`."""
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray((vectors * np.maximum(np.abs(values), least) ** power) @ vectors.T)
