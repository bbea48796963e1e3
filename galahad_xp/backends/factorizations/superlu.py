"""SciPy's SuperLU, the library that is always there."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from galahad_xp.backends.factorizations.guard import guarded

_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def _lu(K: Any, **settings: Any) -> Any:
    with guarded("SuperLU"):
        return splu(K, **settings)


def pivots(K: Any) -> Any:
    """The pivot of each row of a definite matrix."""
    lu = _lu(K.tocsc(), permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    return lu.U.diagonal()[lu.perm_c]


class SuperLU:
    """LU with pivots from the diagonal, which is LDL' in all but storage.

    SciPy keeps no symbolic factors, so only the ordering carries over to the next factorization.
    """

    name = "superlu"

    def __init__(self, upper: Any) -> None:
        self.entries = 0
        tags = sp.csr_array((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr), shape=upper.shape)
        self._tags = tags.maximum(tags.T).tocsc()  # 1 + the place of each entry's value
        self.order: Any = None  # the order that the matrix was put in before it was factorized, if any
        self.factors: Any = None

    def _decompose(self, values: Any, **settings: Any) -> None:
        tags = self._tags
        K = sp.csc_array((values[tags.data.astype(np.intp) - 1], tags.indices, tags.indptr), shape=tags.shape)
        self.factors = _lu(K, **settings)
        self.entries = self.factors.nnz

    def factorize(self, values: Any) -> int | None:
        if self.factors is not None and self.order is None:
            self.order = np.argsort(self.factors.perm_c)
            self._tags = self._tags[self.order][:, self.order].tocsc()
            self._tags.sort_indices()
        self._decompose(values, permc_spec="MMD_AT_PLUS_A" if self.order is None else "NATURAL", **_SYMMETRIC)
        if not np.array_equal(self.factors.perm_r, self.factors.perm_c):
            return None
        return int(np.sum(self.factors.U.diagonal() < 0))

    def solve(self, B: Any) -> Any:
        if self.order is None:
            return self.factors.solve(B)
        X = np.empty(B.shape)
        X[self.order] = self.factors.solve(B[self.order])
        return X


class PivotingSuperLU(SuperLU):
    """LU with partial pivoting: the slowest and the most stable. It cannot tell the inertia."""

    name = "superlu_pivoting"

    def factorize(self, values: Any) -> int | None:
        self._decompose(values)
        return None
