"""A sparse matrix on the host, where SciPy has a compiled loop for each operation. Products with arrays are ours."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from galahad_xp import kernels
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.kernels.sparse import BACKWARD, FORWARD, NORMAL, Rows


class SparseMatrix:
    """The `Matrix` protocol on a SciPy CSR or CSC array without duplicates."""

    is_sparse = True

    def __init__(self, backend: Any, stored: Any) -> None:
        self.backend, self._stored = backend, stored
        self.shape: tuple[int, int] = stored.shape
        self.nnz: int = stored.nnz
        self._by_rows: bool = stored.format == "csr"

    def _like(self, stored: Any) -> Matrix:
        return SparseMatrix(self.backend, stored)

    def _with_values(self, values: Any) -> Matrix:
        stored = shallow_copy(self._stored)
        stored.data = values
        if not stored.has_sorted_indices:  # SciPy may later sort them in place
            stored.indices = stored.indices.copy()
        return self._like(stored)

    def _column(self, values: Any) -> Array:
        return self.backend.asarray(values)[:, None]

    def _flat(self, array: Array) -> Any:
        return self.backend.to_host(array).ravel()

    @cached_property
    def T(self) -> Matrix:
        return _Transpose(self)

    @cached_property
    def _rows(self) -> Rows | None:
        """The kernel's view of the stored arrays. For CSC, that is the transpose."""
        stored, length = self._stored, self.shape[self._by_rows]
        return kernels.build and Rows(stored.indptr, stored.indices, stored.data, length)

    def __matmul__(self, V: Array) -> Array:
        backend, rows, V = self.backend, self._rows, self.backend.to_host(V)
        return backend.asarray(rows.multiply(FORWARD if self._by_rows else BACKWARD, V) if rows else self._stored @ V)

    def normal(self, V: Array) -> Array:
        if self._rows and self._by_rows:
            return self.backend.asarray(self._rows.multiply(NORMAL, self.backend.to_host(V)))
        return self.T @ (self @ V)

    def __add__(self, other: Matrix) -> Matrix:
        if not other.is_sparse:
            return other + self
        return self._like(self.host() + other.host()) if other.nnz else self

    def __neg__(self) -> Matrix:
        return self._with_values(-self._stored.data)

    def __abs__(self) -> Matrix:
        return self._with_values(np.abs(self._stored.data))

    def copy(self) -> Matrix:
        stored = shallow_copy(self._stored)
        stored.data, stored.indices, stored.indptr = stored.data.copy(), stored.indices.copy(), stored.indptr.copy()
        return self._like(stored)

    def squared(self) -> Matrix:
        return self._with_values(np.square(self._stored.data))

    def logarithms(self) -> tuple[Matrix, Matrix]:
        pattern = (self._stored.data != 0).astype(float)
        return self._with_values(pattern), self._with_values(np.log(np.abs(self._stored.data) + (1 - pattern)))

    def column_squares(self) -> Array:
        squares = shallow_copy(self._stored)
        squares.data = np.square(squares.data)
        return self._like(squares).T @ self.backend.full((self.shape[0], 1), 1.0)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        stored = self._stored
        major, minor = (rows, columns) if self._by_rows else (columns, rows)
        values = stored.data
        if major is not None:
            values = values * np.repeat(self._flat(major), row_lengths(stored))
        if minor is not None:
            values = values * self._flat(minor).take(stored.indices)
        return self._with_values(values)

    def take(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        if rows is None and columns is not None and self._rows and self._by_rows:
            chosen = self._flat(columns)
            if np.all(chosen[1:] > chosen[:-1]):
                return self._like(sp.csr_array(self._rows.with_columns(chosen), (self.shape[0], len(chosen))))
        stored = self.T.host().T if rows is None else self.host()[self._flat(rows), :]  # whole slices are quickest
        return self._like(stored if columns is None else stored[:, self._flat(columns)])

    def band(self, below: int, above: int) -> Matrix:
        csr = self.host()
        offsets = csr.indices - row_indices(csr)
        return self._like(kept(csr, (offsets >= -below) & (offsets <= above)))

    def up_to(self, rows: Array, columns: Array) -> Matrix:
        csr = self.host()
        most = np.repeat(self._flat(rows), row_lengths(csr)) * self._flat(columns).take(csr.indices)
        return self._like(kept(csr, (np.abs(csr.data) <= most) & (csr.data != 0)))

    def is_symmetric(self) -> bool:
        own = self._stored
        other = own.tocsc() if self._by_rows else self._csr
        pairs = (own.indptr, other.indptr), (own.indices, other.indices), (own.data, other.data)
        return all(a.shape == b.shape and not np.count_nonzero(a != b) for a, b in pairs)

    def gram(self, weights: Array | None = None) -> Matrix:
        weighted = self if weights is None else self.scaled(rows=weights)
        return self.T.product(weighted)

    def dense_gram(self, weights: Array | None = None) -> Array:
        if not self._rows:
            return self.gram(weights).dense()
        rows: Any = (self if self._by_rows else SparseMatrix(self.backend, self.host()))._rows
        return self.backend.asarray(rows.gram(None if weights is None else self._flat(weights)))

    def product(self, other: Matrix) -> Matrix:
        return self._like(self.host() @ other.host())

    def diagonal(self) -> Array:
        return self._column(self._stored.diagonal())

    def row_counts(self) -> Array:
        stored = self._stored
        counts = row_lengths(stored) if self._by_rows else np.bincount(stored.indices, minlength=self.shape[0])
        return self.backend.asarray(counts, self.backend.xp.int64)

    def row_spans(self) -> Array:
        csr, spans = self.host(), np.zeros(self.shape[0], int)
        if self.nnz:
            csr = csr if csr.has_sorted_indices else csr.sorted_indices()
            last, first = (csr.indices.take(at, mode="clip") for at in (csr.indptr[1:] - 1, csr.indptr[:-1]))
            spans = (last - first) * (row_lengths(csr) > 0)
        return self.backend.asarray(spans, self.backend.xp.int64)

    def dense(self) -> Array:
        return self.backend.asarray(self._stored.toarray())

    @cached_property
    def _csr(self) -> Any:
        return self._stored.tocsr()

    def host(self) -> Any:
        return self._csr


class _Transpose(SparseMatrix):
    """Products need no SciPy array for it, which takes as long to make as several small ones."""

    def __init__(self, of: SparseMatrix) -> None:
        self.backend, self.shape, self.nnz = of.backend, of.shape[::-1], of.nnz
        self._by_rows, self._rows, self._other = not of._by_rows, of._rows, of._stored

    @cached_property
    def _stored(self) -> Any:
        return self._other.T


def shallow_copy(stored: Any) -> Any:
    """As `copy.copy`, in a fifth of the time."""
    new = object.__new__(type(stored))
    vars(new).update(vars(stored))
    return new


def row_lengths(csr: Any) -> Any:
    return csr.indptr[1:] - csr.indptr[:-1]


def row_indices(csr: Any) -> Any:
    """The row of each stored entry."""
    return np.repeat(np.arange(csr.shape[0], dtype=csr.indices.dtype), row_lengths(csr))


def kept(csr: Any, keep: Any) -> Any:
    """The matrix with only the stored entries that a mask picks."""
    at = np.flatnonzero(keep)
    part = shallow_copy(csr)  # SciPy's constructor would take longer than all this, for a small matrix
    part.data, part.indices = csr.data.take(at), csr.indices.take(at)
    part.indptr = np.searchsorted(at, csr.indptr).astype(csr.indices.dtype)
    return part
