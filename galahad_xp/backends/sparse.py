"""A sparse matrix on the host, where SciPy has a compiled loop for each operation."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array, Map


class SparseMatrix:
    """The `Matrix` protocol on a SciPy CSR or CSC array without duplicates."""

    is_sparse = True

    def __init__(self, backend: Any, stored: Any) -> None:
        self.backend, self._stored = backend, stored
        self.shape: tuple[int, int] = stored.shape
        self.nnz: int = stored.nnz

    def _like(self, stored: Any) -> Matrix:
        return SparseMatrix(self.backend, stored)

    def _with_values(self, values: Any) -> Matrix:
        stored = copy.copy(self._stored)  # SciPy's constructors take longer than a small product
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
        return self._like(self._stored.T)

    @cached_property
    def _product(self) -> Map:
        return self.backend.sparse_product(self._stored)

    def __matmul__(self, V: Array) -> Array:
        return self._product(V)

    def __add__(self, other: Matrix) -> Matrix:
        if not other.is_sparse:
            return other + self
        return self._like(self.host() + other.host()) if other.nnz else self

    def __neg__(self) -> Matrix:
        return self._with_values(-self._stored.data)

    def __abs__(self) -> Matrix:
        return self._with_values(np.abs(self._stored.data))

    def copy(self) -> Matrix:
        stored = copy.copy(self._stored)
        stored.data, stored.indices, stored.indptr = stored.data.copy(), stored.indices.copy(), stored.indptr.copy()
        return self._like(stored)

    def squared(self) -> Matrix:
        return self._with_values(np.square(self._stored.data))

    def logarithms(self) -> tuple[Matrix, Matrix]:
        pattern = (self._stored.data != 0).astype(float)
        return self._with_values(pattern), self._with_values(np.log(np.abs(self._stored.data) + (1 - pattern)))

    def column_squares(self) -> Array:
        stored = self._stored
        squares = type(stored)((np.square(stored.data), stored.indices, stored.indptr), shape=self.shape)
        return self._column(squares.T @ np.ones(self.shape[0]))

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        stored = self._stored
        major, minor = (rows, columns) if stored.format == "csr" else (columns, rows)
        values = stored.data
        if major is not None:
            values = values * np.repeat(self._flat(major), np.diff(stored.indptr))
        if minor is not None:
            values = values * self._flat(minor).take(stored.indices)
        return self._with_values(values)

    def take(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        stored = self.T.host().T if rows is None else self.host()[self._flat(rows), :]  # whole slices are quickest
        return self._like(stored if columns is None else stored[:, self._flat(columns)])

    def band(self, below: int, above: int) -> Matrix:
        csr = self.host()
        offsets = csr.indices - row_indices(csr)
        return self._like(kept(csr, (offsets >= -below) & (offsets <= above)))

    def up_to(self, rows: Array, columns: Array) -> Matrix:
        csr = self.host()
        most = np.repeat(self._flat(rows), np.diff(csr.indptr)) * self._flat(columns).take(csr.indices)
        return self._like(kept(csr, (np.abs(csr.data) <= most) & (csr.data != 0)))

    def is_symmetric(self) -> bool:
        own = self._stored
        other = own.tocsc() if own.format == "csr" else self._csr
        return all(np.array_equal(getattr(own, part), getattr(other, part)) for part in ("indptr", "indices", "data"))

    def gram(self, weights: Array | None = None) -> Matrix:
        weighted = self if weights is None else self.scaled(rows=weights)
        return self._like(self.T.host() @ weighted.host())

    def product(self, other: Matrix) -> Matrix:
        return self._like(self.host() @ other.host())

    def diagonal(self) -> Array:
        return self._column(self._stored.diagonal())

    def row_counts(self) -> Array:
        stored = self._stored
        by_rows = stored.format == "csr"
        counts = np.diff(stored.indptr) if by_rows else np.bincount(stored.indices, minlength=self.shape[0])
        return self.backend.asarray(counts, self.backend.xp.int64)

    def row_spans(self) -> Array:
        csr, spans = self.host(), np.zeros(self.shape[0], int)
        if self.nnz:
            csr = csr if csr.has_sorted_indices else csr.sorted_indices()
            last, first = (csr.indices.take(at, mode="clip") for at in (csr.indptr[1:] - 1, csr.indptr[:-1]))
            spans = (last - first) * (np.diff(csr.indptr) > 0)
        return self.backend.asarray(spans, self.backend.xp.int64)

    def dense(self) -> Array:
        return self.backend.asarray(self._stored.toarray())

    @cached_property
    def _csr(self) -> Any:
        return self._stored.tocsr()

    def host(self) -> Any:
        return self._csr


def row_indices(csr: Any) -> Any:
    """The row of each stored entry."""
    return np.repeat(np.arange(csr.shape[0], dtype=csr.indices.dtype), np.diff(csr.indptr))


def kept(csr: Any, keep: Any) -> Any:
    """The matrix with only the stored entries that a mask picks."""
    at = np.flatnonzero(keep)
    indptr = np.searchsorted(at, csr.indptr).astype(csr.indices.dtype)
    return sp.csr_array((csr.data.take(at), csr.indices.take(at), indptr), shape=csr.shape)
