"""SciPy's SuperLU, the library that is always there."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from galahad_xp.core.errors import FactorizationError

_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def _lu(K: Any, **settings: Any) -> Any:
    try:
        return splu(K, **settings)
    except RuntimeError as error:
        raise FactorizationError(f"SuperLU failed: {error}") from None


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
        self._order: Any = None
        self._reordered = False

    def _decompose(self, values: Any, **settings: Any) -> None:
        tags = self._tags
        K = sp.csc_array((values[tags.data.astype(np.intp) - 1], tags.indices, tags.indptr), shape=tags.shape)
        self._lu = _lu(K, **settings)
        self.entries = self._lu.nnz

    def factorize(self, values: Any) -> int | None:
        if self._order is not None and not self._reordered:
            self._tags, self._reordered = self._tags[self._order][:, self._order].tocsc(), True
            self._tags.sort_indices()
        ordering = "NATURAL" if self._reordered else "MMD_AT_PLUS_A"
        self._decompose(values, permc_spec=ordering, **_SYMMETRIC)
        if not self._reordered:
            self._order = np.argsort(self._lu.perm_c)
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):
            return None
        return int(np.sum(self._lu.U.diagonal() < 0))

    def solve(self, B: Any) -> Any:
        if not self._reordered:
            return self._lu.solve(B)
        X = np.empty(B.shape)
        X[self._order] = self._lu.solve(B[self._order])
        return X


class PivotingSuperLU(SuperLU):
    """LU with partial pivoting: the slowest and the most stable. It cannot tell the inertia."""

    name = "superlu_pivoting"

    def factorize(self, values: Any) -> int | None:
        self._decompose(values)
        return None
