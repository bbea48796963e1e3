"""A dense matrix, held on the back end's device."""

from typing import Any

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import Array

_STRIP = 128  # rows that stay in the cache while their transpose is read


class DenseMatrix:
    """The `Matrix` protocol on a 2-D array."""

    is_sparse = False

    def __init__(self, backend: Backend, array: Array) -> None:
        self.backend, self._array = backend, array
        self.shape: tuple[int, int] = (array.shape[0], array.shape[1])
        self.nnz = self.shape[0] * self.shape[1]

    def _like(self, array: Array) -> Matrix:
        return DenseMatrix(self.backend, array)

    @property
    def T(self) -> Matrix:
        return self._like(self._array.T)

    def __matmul__(self, V: Array) -> Array:
        return self._array @ V

    def normal(self, V: Array) -> Array:
        return self.T @ (self @ V)

    def __add__(self, other: Matrix) -> Matrix:
        return self._like(self._array + other.dense())

    def __neg__(self) -> Matrix:
        return self._like(-self._array)

    def __abs__(self) -> Matrix:
        return self._like(abs(self._array))

    def copy(self) -> Matrix:
        return self._like(self.backend.xp.asarray(self._array, copy=True))

    def squared(self) -> Matrix:
        return self._like(self._array * self._array)

    def logarithms(self) -> tuple[Matrix, Matrix]:
        xp = self.backend.xp
        pattern = xp.astype(self._array != 0, xp.float64)
        return self._like(pattern), self._like(xp.log(xp.abs(self._array) + (1 - pattern)))

    def column_squares(self) -> Array:
        return self.backend.dot(self._array, self._array)[:, None]

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        array = self._array if rows is None else rows * self._array
        return self._like(array if columns is None else array * columns.T)

    def take(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        array = self._array if rows is None else self.backend.take(self._array, rows)
        return self._like(array if columns is None else self.backend.take(array.T, columns).T)

    def band(self, below: int, above: int) -> Matrix:
        xp = self.backend.xp
        return self._like(xp.triu(xp.tril(self._array, k=above), k=-below))

    def up_to(self, rows: Array, columns: Array) -> Matrix:
        return self._like(self.backend.xp.where(abs(self._array) <= rows * columns.T, self._array, 0.0))

    def is_symmetric(self) -> bool:
        array, order = self._array, self.shape[0]
        strips = (slice(begin, min(begin + _STRIP, order)) for begin in range(0, order, _STRIP))
        return all(self.backend.xp.all(array[rows, rows.start :] == array[rows.start :, rows].T) for rows in strips)

    def gram(self, weights: Array | None = None) -> Matrix:
        xp, array = self.backend.xp, self._array
        if weights is None:
            return self._like(array.T @ array)
        if 16 * self.shape[0] < self.shape[1] or xp.any(weights < 0):  # with few rows, mirroring costs the most
            return self._like(array.T @ (weights * array))
        root = xp.sqrt(weights) * array  # a product with one's own transpose costs half
        return self._like(root.T @ root)

    def dense_gram(self, weights: Array | None = None) -> Array:
        return self.gram(weights).dense()

    def product(self, other: Matrix) -> Matrix:
        return self._like(self._array @ other.dense())

    def diagonal(self) -> Array:
        return self.backend.xp.linalg.diagonal(self._array)[:, None]

    def row_counts(self) -> Array:
        return self.backend.xp.count_nonzero(self._array, axis=1)

    def row_spans(self) -> Array:
        return self.backend.full(self.shape[0], self.shape[1] - 1)

    def dense(self) -> Array:
        return self._array

    def host(self) -> Any:
        return self.backend.compressed(self._array).host()
