"""The `Plan` protocol for dense matrices, and for sparse ones on top of any library."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.factorizations.guard import guarded
from galahad_xp.backends.protocol import PIVOTING_MARGIN, Factors, Matrix
from galahad_xp.backends.sparse import kept, row_indices
from galahad_xp.core.types import Array, Map


class Library(Protocol):
    """A sparse factorization, built on an upper triangle in sorted CSR form with a full diagonal."""

    name: str
    entries: int

    def factorize(self, values: Any) -> int | None:
        """Factorize the triangle's values, and count the negative eigenvalues if possible."""

    def solve(self, B: Any) -> Any: ...


def upper_triangle(K: Matrix) -> Any:
    """The form that every library starts from. The first entry of each row is on the diagonal."""
    csr = K.host()
    upper = kept(csr, csr.indices >= row_indices(csr))
    upper.sort_indices()
    every = np.arange(K.shape[0], dtype=upper.indices.dtype)
    starts = upper.indptr[:-1]
    missing = (np.diff(upper.indptr) == 0) | (np.append(upper.indices, -1)[starts] != every)
    if not missing.any():
        return upper
    indptr = upper.indptr + np.append(0, np.cumsum(missing)).astype(upper.indptr.dtype)
    values = np.insert(upper.data, starts[missing], 0.0)
    return sp.csr_array((values, np.insert(upper.indices, starts[missing], every[missing]), indptr), K.shape)


def values_in_pattern(old: Any, K: Matrix) -> Any:
    """The values of K's upper triangle in the places of an earlier one, or None if they do not fit."""
    new = upper_triangle(K)
    if old.shape != new.shape:
        return None
    if np.array_equal(old.indptr, new.indptr) and np.array_equal(old.indices, new.indices):
        return new.data
    # Entries that are zero this time are not stored, so the pattern may have shrunk.
    known, wanted = (row_indices(M).astype(np.int64) * M.shape[0] + M.indices for M in (old, new))
    places = np.searchsorted(known, wanted)
    if not np.array_equal(known[places], wanted):
        return None
    values = np.zeros(old.nnz)
    values[places] = new.data
    return values


class SparsePlan:
    """Forms the values of each matrix where the library works: here, on the host."""

    def __init__(self, K: Matrix, upper: Any, library: Library, margin: float = 1.0) -> None:
        self._backend, self._upper, self._library = K.backend, upper, library
        self._values = upper.data
        self.name, self.pivots = library.name, library.name == "superlu_pivoting"
        self.margin = PIVOTING_MARGIN if self.pivots else margin

    @property
    def entries(self) -> int:
        return self._library.entries

    def update(self, K: Matrix) -> bool:
        if (values := values_in_pattern(self._upper, K)) is not None:
            self._values = values
        return values is not None

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        backend, upper, library = self._backend, self._upper, self._library
        scale = backend.to_host(scale)[:, 0]
        values = np.repeat(scale, np.diff(upper.indptr))
        values *= self._values
        values *= scale.take(upper.indices)
        values[upper.indptr[:-1]] += backend.to_host(diagonal)[:, 0]
        with guarded(library.name):
            negatives = library.factorize(values)
        return Factors(self._solver(), negatives)

    def _solver(self) -> Map:
        backend, library = self._backend, self._library

        def solve(B: Array) -> Array:
            with guarded(library.name):
                return backend.asarray(library.solve(backend.to_host(B)))

        return solve


class DensePlan:
    """The back end's own dense factorizations."""

    name = "dense"
    margin = PIVOTING_MARGIN

    def __init__(self, K: Matrix, definite: bool) -> None:
        self._K, self._definite, self.pivots = K, definite, not definite
        self.entries = K.shape[0] * (K.shape[0] + 1) // 2

    def update(self, K: Matrix) -> bool:
        fits = K.shape == self._K.shape
        self._K = K if fits else self._K
        return fits

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        backend = self._K.backend
        with guarded(self.name):
            M = scale * self._K.dense()
            M *= scale.T
            M = backend.add_to_diagonal(M, diagonal[:, 0])
            return Factors(backend.cholesky(M), 0) if self._definite else backend.ldl(M)
