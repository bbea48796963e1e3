"""QDLDL: LDL' without pivoting or supernodes, the quickest where the factor stays very sparse."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from galahad_xp.core.errors import FactorizationError


class Qdldl:
    name = "qdldl"

    def __init__(self, upper: Any, inertia: bool) -> None:
        numbered = (np.arange(upper.nnz, dtype=float), upper.indices, upper.indptr)
        self._matrix = sp.csr_matrix(numbered, shape=upper.shape).tocsc()
        self._places = self._matrix.data.astype(np.intp)
        self._inertia = inertia  # reading the pivots costs a copy of the factor
        self._solver: Any = None
        self.entries = 0

    def factorize(self, values: Any) -> int | None:
        self._matrix.data = values.take(self._places)
        first = self._solver is None
        if first:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        else:
            self._solver.update(self._matrix, upper=True)
        if not (first or self._inertia):
            return None
        L, pivots, _ = self._solver.factors()
        if not pivots.all():  # an update stops there in silence, and keeps the old factors beyond
            raise FactorizationError("qdldl met a zero pivot")
        self.entries = L.nnz + len(pivots)
        return int(np.sum(pivots < 0))

    def solve(self, B: Any) -> Any:
        if B.shape[1] == 1:
            return self._solver.solve(B[:, 0])[:, None]
        return np.array([self._solver.solve(b) for b in B.T]).T  # the library takes one at a time
