"""Linear maps and products over rows, on arrays of shape (rows, draws)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from heprefprior._types import Array

# A dense product does about this many multiplications in the time that a sparse one does one.
_DENSE_ADVANTAGE = 25
_ALWAYS_DENSE = 2000


class Linear:
    """A matrix given by its entries, applied densely or sparsely, whichever is faster."""

    def __init__(
        self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]
    ) -> None:
        where = np.asarray(rows, dtype=np.intp), np.asarray(columns, dtype=np.intp)
        entries = np.broadcast_to(np.asarray(values, dtype=np.float64), where[0].shape)
        self._forward: Any
        self._backward: Any
        if shape[0] * shape[1] <= max(_ALWAYS_DENSE, _DENSE_ADVANTAGE * entries.size):
            dense = np.zeros(shape)
            np.add.at(dense, where, entries)
            self._forward, self._backward = dense, dense.T.copy()
        else:
            from scipy.sparse import csr_array

            sparse = csr_array((entries, where), shape=shape)
            self._forward, self._backward = sparse, sparse.T.tocsr()

    @classmethod
    def summing(cls, targets: ArrayLike, size: int, weights: ArrayLike = 1.0) -> "Linear":
        """The map that adds each input row, weighted, to the output row that `targets` names."""
        count = np.size(targets)
        return cls(targets, np.arange(count), weights, (size, count))

    def __call__(self, values: Array) -> Array:
        return np.asarray(self._forward @ values)

    def transposed(self, values: Array) -> Array:
        return np.asarray(self._backward @ values)


class Products:
    """For each output row, the product of some input rows. They may be zero or negative."""

    def __init__(self, factors: Sequence[Sequence[int]], inputs: int, one: int) -> None:
        """`one` is an input row that holds 1, which pads the shorter products."""
        slots = max(map(len, factors), default=0)
        self._index = np.full((slots, len(factors)), one, dtype=np.intp)
        for row, listed in enumerate(factors):
            self._index[: len(listed), row] = listed
        self._scatter = [Linear.summing(index, inputs) for index in self._index]

    def __bool__(self) -> bool:
        return bool(self._index.size)

    def __call__(self, values: Array) -> Array:
        product: Array = values[self._index[0]]
        for index in self._index[1:]:
            product *= values[index]
        return product

    def add_gradient(self, values: Array, weights: Array, gradient: Array) -> None:
        """Add the gradient of Σ weights × products."""
        for slot, scatter in enumerate(self._scatter):
            others = weights
            for other, index in enumerate(self._index):
                if other != slot:
                    others = others * values[index]
            gradient += scatter(others)
