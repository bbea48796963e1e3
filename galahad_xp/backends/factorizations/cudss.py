"""NVIDIA's cuDSS, through nvmath-python: LDL' on the device, planned once for each pattern."""

import weakref
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.factorizations.plans import values_in_pattern
from galahad_xp.backends.protocol import Factors, Matrix
from galahad_xp.backends.sparse import SparseMatrix, row_indices
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Array

_probed: dict[int, bool] = {}  # by device


def works(backend: Any) -> bool:
    """Whether cuDSS solves a small indefinite system. nvmath imports even where cuDSS is missing."""
    if backend.device.id not in _probed:
        K = sp.csr_array([[2.0, 1.0], [1.0, -1.0]])
        with backend.device:
            try:
                plan = CudssPlan(SparseMatrix(backend, K), sp.triu(K, format="csr"), inertia=False)
                factors = plan.factorize(cupy.ones((2, 1)), cupy.zeros((2, 1)))
                _probed[backend.device.id] = np.allclose(factors.solve(cupy.asarray([[3.0], [0.0]])).get(), 1)
            except FactorizationError:
                _probed[backend.device.id] = False
    return _probed[backend.device.id]


class CudssPlan:
    """cuDSS reads its matrix and its right-hand side from two fixed arrays, which are overwritten in place."""

    name = "cudss"
    margin = 1.0
    pivots = False  # it does, but only within a supernode

    def __init__(self, K: Matrix, upper: Any, inertia: bool) -> None:
        backend: Any = K.backend
        self._upper, self._inertia, self._matrix = upper, inertia, backend.upload(upper)
        self._rows, self._columns, self._diagonal = (
            backend.asarray(index, cupy.int64) for index in (row_indices(upper), upper.indices, upper.indptr[:-1])
        )
        self._values = cupy.asarray(upper.data)
        self._solver: Any = None
        self._rhs = cupy.zeros((upper.shape[0], 1), order="F")
        self.entries = 0

    def update(self, K: Matrix) -> bool:
        if (values := values_in_pattern(self._upper, K)) is not None:
            self._values = cupy.asarray(values)
        return values is not None

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        values = scale[self._rows, 0] * self._values * scale[self._columns, 0]
        values[self._diagonal] += diagonal[:, 0]
        self._matrix.data[:] = values
        return Factors(self._solve, self._decompose())

    def _plan(self) -> None:
        from nvmath.bindings.cudss import PivotType
        from nvmath.sparse import advanced

        options = advanced.DirectSolverOptions(
            sparse_system_type=advanced.DirectSolverMatrixType.SYMMETRIC,
            sparse_system_view=advanced.DirectSolverMatrixViewType.UPPER,
        )
        self._solver = advanced.DirectSolver(self._matrix, self._rhs, options=options)
        self._free = weakref.finalize(self, self._solver.free)  # the solver has no finalizer of its own
        self._solver.plan_config.pivot_type = PivotType.PIVOT_BUNCH_KAUFMAN
        self._solver.plan_config.matching_algorithm = advanced.DirectSolverMatchingAlg.NONE  # it spoils the inertia
        self._solver.plan()

    def _discard(self) -> None:
        if self._solver is not None:
            self._free()
            self._solver = None

    def _decompose(self) -> int | None:
        try:
            if self._solver is None:
                self._plan()
            report = self._solver.factorize()
            if report.info:  # nvmath does not look at it, and never clears it
                raise RuntimeError(f"info is {report.info}")
        except Exception as error:  # cuDSS's errors and a missing library's share no narrower base
            self._discard()
            raise FactorizationError(f"cuDSS failed: {error}") from None
        self.entries = self.entries or int(report.lu_nnz)
        if not self._inertia or report.npivots:  # a perturbed pivot may have either sign
            return None
        positives, negatives = map(int, report.inertia)
        return negatives if positives + negatives == self._upper.shape[0] else None

    def _solve(self, B: Array) -> Array:
        count = B.shape[1]
        if count > self._rhs.shape[1] or 8 * count < self._rhs.shape[1]:  # a solver has one width
            self._discard()
            self._rhs = cupy.zeros(B.shape, order="F")
            self._decompose()
        self._rhs[:, :count] = B
        return self._solver.solve()[:, :count]
