"""`nvmath.sparse.advanced`, for device operands."""

import enum
import threading
import types

import numpy as np
import scipy.linalg

from support.cuda.arrays import CALLS, TRAFFIC, module, ndarray, recorded
from support.cuda.sparse import csr_matrix

ADVANCED = "nvmath.sparse.advanced"
PIVOT_EPS = 1e-13
_tls = threading.local()
_tls.size_written = np.empty(1, np.uint64)  # as in nvmath, only for the thread that imports it


def members(name, *names):
    CALLS.update((f"{name}.{member}", None, ()) for member in names)
    return enum.Enum(name, names)


MatrixType = members(f"{ADVANCED}.DirectSolverMatrixType", "GENERAL", "SYMMETRIC")
ViewType = members(f"{ADVANCED}.DirectSolverMatrixViewType", "FULL", "UPPER")
Matching = members(f"{ADVANCED}.DirectSolverMatchingAlg", "AUTO", "NONE")
PivotType = members("nvmath.bindings.cudss.PivotType", "PIVOT_AUTO", "PIVOT_BUNCH_KAUFMAN")


@recorded(f"{ADVANCED}.DirectSolverOptions")
def options(sparse_system_type=MatrixType.GENERAL, sparse_system_view=ViewType.FULL):
    return sparse_system_type, sparse_system_view


class PlanConfig:
    matching_algorithm, pivot_type = Matching.AUTO, PivotType.PIVOT_AUTO

    def __setattr__(self, name, value):
        assert isinstance(value, type(getattr(self, name)))
        CALLS.add((f"{ADVANCED}.DirectSolverPlanConfig.{name}", None, ()))
        super().__setattr__(name, value)


class Report:
    def __init__(self, solver, **fields):
        self._solver, self._fields = solver, fields

    def __getattr__(self, name):
        self._solver.require("planned")
        CALLS.add((f"{ADVANCED}.DirectSolverFactorizationInfo.{name}", None, ()))
        TRAFFIC["reads"] += 1
        _tls.size_written[0] = 0
        return self._fields[name]


class DirectSolver:
    library_found = True
    failures = 0  # so many factorizations will fail, silently
    alive = 0

    @recorded(f"{ADVANCED}.DirectSolver.__init__")
    def __init__(self, a, b, *, options):
        if not self.library_found:
            raise RuntimeError("cuDSS is not installed")
        if not (isinstance(a, csr_matrix) and a.dtype == b.dtype and b.memory.flags.f_contiguous):
            raise TypeError("the operands must be a CSR matrix, and a column-major array of its type")
        assert options == (MatrixType.SYMMETRIC, ViewType.UPPER)
        self._a, self._b, self._done, self._info = a.memory, b.memory, {"built"}, 0  # it holds on to their memory
        self.plan_config, self._thread = PlanConfig(), threading.current_thread()
        DirectSolver.alive += 1

    def require(self, step):
        assert threading.current_thread() is self._thread, "a solver belongs to the thread that made it"
        if step not in self._done:
            raise RuntimeError(f"the solver is not {step}")

    @recorded(f"{ADVANCED}.DirectSolver.plan")
    def plan(self):
        self.require("built")
        TRAFFIC["plans"] += 1
        self._done.add("planned")
        CALLS.add((f"{ADVANCED}.DirectSolverPlanInfo.memory_estimates", None, ()))
        sizes = {"permanent_device_memory": 24 * self._a.nnz, "peak_device_memory": 40 * self._a.nnz}
        self.plan_info = types.SimpleNamespace(memory_estimates=sizes)

    @recorded(f"{ADVANCED}.DirectSolver.factorize")
    def factorize(self):
        self.require("planned")
        if DirectSolver.failures:
            DirectSolver.failures, self._info = DirectSolver.failures - 1, 1  # and it stays set
        upper = np.triu(np.nan_to_num(self._a.toarray()))
        L, D, _ = scipy.linalg.ldl(upper + np.triu(upper, 1).T)
        lone = np.count_nonzero(D, axis=0) <= (D.diagonal() != 0)
        tiny = np.flatnonzero(lone & (np.abs(D.diagonal()) < PIVOT_EPS))
        D[tiny, tiny] = PIVOT_EPS
        self._factors = scipy.linalg.lu_factor(L), scipy.linalg.lu_factor(D)
        self._done.add("factorized")
        pivots = scipy.linalg.eigvalsh_tridiagonal(D.diagonal(), D.diagonal(1))
        inertia = np.array([np.sum(pivots > 0), np.sum(pivots < 0)]) * (
            self.plan_config.matching_algorithm is Matching.NONE
        )
        return Report(self, info=self._info, npivots=len(tiny), inertia=inertia, lu_nnz=self._a.nnz)

    @recorded(f"{ADVANCED}.DirectSolver.solve")
    def solve(self):
        self.require("factorized")
        (L, D), x = self._factors, self._b * (not self._info)
        for factors, transposed in ((L, 0), (D, 0), (L, 1)):
            x = scipy.linalg.lu_solve(factors, x, transposed, check_finite=False)
        return ndarray(np.asfortranarray(x))

    @recorded(f"{ADVANCED}.DirectSolver.free")
    def free(self):
        self.require("built")
        self._done.clear()
        DirectSolver.alive -= 1


for _name in ("nvmath", "nvmath.sparse", "nvmath.bindings", "nvmath.sparse._internal"):
    module(_name)
module("nvmath.sparse._internal.cudss_data_ifc", _tls=_tls)
module("nvmath.bindings.cudss", PivotType=PivotType)
module(
    ADVANCED,
    DirectSolver=DirectSolver,
    DirectSolverOptions=options,
    DirectSolverMatrixType=MatrixType,
    DirectSolverMatrixViewType=ViewType,
    DirectSolverMatchingAlg=Matching,
)
