"""LAPACK's Cholesky factorization of a definite band matrix."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from galahad_xp.backends.factorizations.plans import upper_triangle
from galahad_xp.backends.protocol import Factors, Matrix
from galahad_xp.backends.sparse import row_indices
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Array


def band_width(upper: Any) -> int:
    """The number of diagonals in the band of a triangle, its own included."""
    return 1 + int(np.max(upper.indices[upper.indptr[1:] - 1] - np.arange(upper.shape[0])))


class BandPlan:
    """Row k of the band holds the k-th diagonal of K."""

    name = "banded"
    pivots = False

    def __init__(self, K: Matrix, upper: Any) -> None:
        self._backend, self._band = K.backend, np.zeros((band_width(upper), K.shape[0]))
        self.entries = self._band.size
        self._fill(upper)

    def _fill(self, upper: Any) -> None:
        rows = row_indices(upper)
        self._band[upper.indices - rows, rows] = upper.data

    def update(self, K: Matrix) -> bool:
        upper = upper_triangle(K)
        if K.shape[0] != self._band.shape[1] or band_width(upper) > len(self._band):
            return False
        self._band[:] = 0
        self._fill(upper)
        return True

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        backend, (width, order) = self._backend, self._band.shape
        scale = np.append(backend.to_host(scale), np.zeros(width - 1))
        band = self._band * sliding_window_view(scale, order)
        band *= scale[:order]
        band[0] += backend.to_host(diagonal)[:, 0]
        factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info:
            raise FactorizationError("the band matrix is not definite")
        return Factors(lambda B: backend.asarray(lapack.dpbtrs(factor, backend.to_host(B), lower=1)[0]), 0)
