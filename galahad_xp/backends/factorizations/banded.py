"""Cholesky's factorization of a definite band, which a few dense rows may border."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from galahad_xp import kernels
from galahad_xp.backends.factorizations.lapack import ldl
from galahad_xp.backends.factorizations.plans import upper_triangle
from galahad_xp.backends.protocol import Factors, Matrix
from galahad_xp.backends.sparse import kept, row_indices, row_lengths
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Array, Map

_NARROW = 8  # diagonals. With more, LAPACK is as quick as the kernel.
_NOT_DEFINITE = "the band matrix is not definite"
_BORDER = 8  # each of its rows costs a solve with the band


def diagonals(csr: Any) -> int:
    """The number of them that a symmetric matrix has in its upper triangle."""
    filled = row_lengths(csr).nonzero()[0]
    return 1 + int((np.maximum.reduceat(csr.indices, csr.indptr[filled]) - filled).max()) if len(filled) else 1


def band_shape(upper: Any) -> tuple[int, int]:
    """The order of a triangle's band, and its number of diagonals. The last rows are a border if their own
    entries are not positive."""
    positive = np.flatnonzero(upper.data[upper.indptr[-_BORDER - 2 : -1]][::-1] > 0)
    order = upper.shape[0] - (int(positive[0]) if len(positive) else 0)
    if order == upper.shape[0]:
        return order, 1 + int(np.max(upper.indices[upper.indptr[1:] - 1] - np.arange(order)))
    return order, 1 + int(np.max(upper.indices - row_indices(upper), where=upper.indices < order, initial=0))


class BandPlan:
    """Row k of the band holds the k-th diagonal of K, and the border holds K's last rows whole."""

    name = "banded"
    pivots, margin = False, 1.0

    def __init__(self, K: Matrix, stored: Any, shape: tuple[int, int]) -> None:
        """`stored` is K's upper triangle, or all of K if it has no border."""
        self._backend = K.backend
        self._fill(stored, *shape, is_whole=stored.nnz == K.nnz)

    def _fill(self, upper: Any, order: int, width: int, is_whole: bool = False) -> None:
        size = upper.shape[0]
        self._border = np.zeros((size - order, size))
        self.entries = width * order + self._border.size
        if order < size:
            rows, outside = row_indices(upper), upper.indices >= order
            self._border[upper.indices[outside] - order, rows[outside]] = upper.data[outside]
            self._border[:, order:] += np.tril(self._border[:, order:], -1).T
            upper = kept(upper, ~outside)
        # Column by column, as LAPACK has it. Making room for the other triangle is quicker than picking it out.
        spare = width - 1 if is_whole else 0
        starts = (spare + width - 1) * np.arange(size) + spare
        both = np.zeros((order, spare + width))
        both.reshape(-1)[starts.repeat(row_lengths(upper)) + upper.indices] = upper.data
        self._band = np.asfortranarray(both[:, spare:].T)

    def update(self, K: Matrix) -> bool:
        upper = upper_triangle(K)
        order, width = band_shape(upper)
        if fits := order == self._band.shape[1] and width <= len(self._band):
            self._fill(upper, order, width)
        return fits

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        backend, (width, order) = self._backend, self._band.shape
        scale, diagonal = backend.to_host(scale)[:, 0], backend.to_host(diagonal)[:, 0]
        is_narrow = kernels.build and 2 < width <= _NARROW
        factors = Factors((_by_kernel if is_narrow else _by_lapack)(self._band, scale[:order], diagonal[:order]), 0)
        if len(self._border):
            factors = _bordered(factors.solve, scale[order:, None] * self._border * scale, diagonal[order:])
        return Factors(lambda B: backend.asarray(factors.solve(backend.to_host(B))), factors.negatives)


class ReorderedBandPlan(BandPlan):
    """For a matrix that is a band once its rows and columns are put in this order."""

    def __init__(self, K: Matrix, order: Any) -> None:
        self._order = K.backend.asarray(order.copy(), K.backend.xp.int64)
        stored = K.take(self._order, self._order).host()
        super().__init__(K, stored, (K.shape[0], diagonals(stored)))

    def update(self, K: Matrix) -> bool:
        return K.shape[0] == self._order.shape[0] and super().update(K.take(self._order, self._order))

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        backend, order = self._backend, self._order
        solve, negatives = super().factorize(backend.take(scale, order), backend.take(diagonal, order))
        return Factors(lambda B: backend.scatter(solve(backend.take(B, order)), order, B.shape[0]), negatives)


def _by_kernel(band: Any, scale: Any, diagonal: Any) -> Map:
    width, order = band.shape
    factors = np.empty((order, width))
    kernels.build.factorize_band(*map(np.ascontiguousarray, (band.T, scale, diagonal)), factors, order, width)
    if not factors[-1, 0] > 0:
        raise FactorizationError(_NOT_DEFINITE)

    def solve(B: Any) -> Any:
        X = np.array(B.T, float, order="C").reshape(B.shape[1], order)
        kernels.build.solve_band(factors, X, order, width, len(X))
        return X.T

    return solve


def _by_lapack(band: Any, scale: Any, diagonal: Any) -> Map:
    padded = np.concatenate([scale, np.zeros(len(band) - 1)])
    ahead = np.ndarray(band.shape, buffer=padded, strides=2 * padded.strides)  # row k starts at entry k
    band = np.multiply(band, ahead, order="F" if len(band) > 2 else "C")
    band *= scale
    band[0] += diagonal
    if len(band) == 1:
        if (band > 0).all():
            return lambda B: B / band.T
    elif len(band) == 2 < band.shape[1]:  # a tridiagonal matrix has routines that are several times as fast
        pivots, below, info = lapack.dpttrf(band[0], band[1, :-1], overwrite_d=1, overwrite_e=1)
        if not info:
            return lambda B: lapack.dpttrs(pivots, below, B)[0]
    else:
        factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if not info:
            return lambda B: lapack.dpbtrs(factor, B, lower=1)[0]
    raise FactorizationError(_NOT_DEFINITE)


def _bordered(inner: Map, border: Any, diagonal: Any) -> Factors:
    """Eliminate the band. The products are too thin to be worth waking BLAS's threads."""
    order = border.shape[1] - len(border)
    edge, bent = border[:, :order], inner(border[:, :order].T)
    corner = ldl(border[:, order:] + np.diag(diagonal) - np.einsum("in,nj->ij", edge, bent))

    def solve(B: Any) -> Any:
        X = inner(B[:order])
        Y = corner.solve(B[order:] - np.einsum("in,nj->ij", edge, X))
        return np.concatenate([X - np.einsum("ni,ij->nj", bent, Y), Y])

    return Factors(solve, corner.negatives)
