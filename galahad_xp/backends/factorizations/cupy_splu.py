"""CuPy's baseline: SuperLU factorizes on the host, and the solves run on the device."""

from typing import Any

import cupyx.scipy.sparse.linalg

from galahad_xp.backends.factorizations.plans import SparsePlan
from galahad_xp.backends.factorizations.superlu import PivotingSuperLU, SuperLU
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Map


class SpluPlan(SparsePlan):
    """What `cupyx.scipy.sparse.linalg.splu` does, less the download, and keeping the ordering."""

    def __init__(self, K: Matrix, upper: Any, pivoting: bool) -> None:
        self._superlu = (PivotingSuperLU if pivoting else SuperLU)(upper)
        super().__init__(K, upper, self._superlu)

    def _solver(self) -> Map:
        backend, order = self._backend, self._superlu.order
        factors = cupyx.scipy.sparse.linalg.SuperLU(self._superlu.factors)
        if order is None:
            return factors.solve
        there, back = (backend.asarray(index, backend.xp.int64) for index in (order, order.argsort()))
        return lambda B: backend.take(factors.solve(backend.take(B, there)), back)
