"""cuDSS, behind the real nvmath's options. It keeps to the documented rules: layouts, the order of calls, one thread,
pivots that are perturbed in silence, and failures that nothing raises. Each call must fit nvmath's own class."""

import functools
import inspect
import threading

import cupyx.scipy.sparse
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from nvmath.bindings.cudss import PivotType
from nvmath.sparse import advanced
from nvmath.sparse._internal import cudss_data_ifc
from scipy.sparse.linalg import splu

from .device import COUNT
from .library import counted, on_device, on_host

_REAL = advanced.DirectSolver
_PIVOT_EPS = 1e-13
_DENSE = 1500  # the largest order that is factorized with pivots of two by two


def _like_real(method):
    signature = inspect.signature(getattr(_REAL, method.__name__))

    @functools.wraps(method)
    def call(*arguments, **keywords):
        signature.bind(*arguments, **keywords)
        return method(*arguments, **keywords)

    return call


class PlanConfig:
    matching_algorithm, pivot_type = advanced.DirectSolverMatchingAlg.AUTO, PivotType.PIVOT_AUTO

    def __setattr__(self, name, value):
        assert hasattr(advanced.DirectSolverPlanConfig, name) and isinstance(value, type(getattr(self, name)))
        super().__setattr__(name, value)


class Report:
    def __init__(self, solver, real, **fields):
        self._solver, self._real, self._fields = solver, real, fields

    def __getattr__(self, name):
        self._solver.require("planned")
        assert hasattr(self._real, name)
        cudss_data_ifc._tls.size_written[0] = 0  # as in nvmath, which makes it only for the thread that imports it
        COUNT["report"] += 1
        return self._fields[name]


class DirectSolver:
    failures = 0  # so many factorizations will fail, silently
    alive = 0

    @_like_real
    def __init__(self, a, b, *, options):
        if not (isinstance(a, cupyx.scipy.sparse.csr_matrix) and a.dtype == b.dtype and b.flags.f_contiguous):
            raise TypeError("the operands must be a CSR matrix, and a column-major array of its type")
        assert options.sparse_system_type == advanced.DirectSolverMatrixType.SYMMETRIC
        assert options.sparse_system_view == advanced.DirectSolverMatrixViewType.UPPER
        self._arrays, self._b = (a.data, a.indices, a.indptr), b  # it holds on to their memory
        self._done, self._info, self._thread = {"built"}, 0, threading.current_thread()
        self.plan_config = PlanConfig()
        DirectSolver.alive += 1

    def require(self, step):
        assert threading.current_thread() is self._thread, "a solver belongs to the thread that made it"
        if step not in self._done:
            raise RuntimeError(f"the solver is not {step}")

    @_like_real
    @counted
    def plan(self):
        self.require("built")
        COUNT["plan"] += 1
        self._done.add("planned")
        size = self._arrays[0].size
        sizes = {"permanent_device_memory": 24 * size, "peak_device_memory": 40 * size}
        self.plan_info = Report(self, advanced.DirectSolverPlanInfo, memory_estimates=sizes)

    @_like_real
    @counted
    def factorize(self):
        self.require("planned")
        if DirectSolver.failures:
            DirectSolver.failures, self._info = DirectSolver.failures - 1, 1  # and it stays set
        values, *pattern = map(on_host, self._arrays)
        upper = sp.csr_array((np.nan_to_num(values), *pattern), (len(self._b),) * 2, copy=True)
        K = sp.triu(upper) + sp.triu(upper, 1).T
        self._inverse, pivots, perturbed = (_dense if len(self._b) <= _DENSE else _sparse)(K)
        self._done.add("factorized")
        has_inertia = self.plan_config.matching_algorithm == advanced.DirectSolverMatchingAlg.NONE
        inertia = np.array([np.sum(pivots > 0), np.sum(pivots < 0)]) * has_inertia
        fields = {"info": self._info, "npivots": perturbed, "inertia": inertia, "lu_nnz": upper.nnz}
        return Report(self, advanced.DirectSolverFactorizationInfo, **fields)

    @_like_real
    @counted
    def solve(self):
        self.require("factorized")
        return on_device(self._inverse(on_host(self._b) * (not self._info)), "F")

    @_like_real
    def free(self):
        self.require("built")
        self._done.clear()
        DirectSolver.alive -= 1


def _dense(K):
    L, D, _ = scipy.linalg.ldl(K.toarray())
    lone = np.count_nonzero(D, axis=0) <= (D.diagonal() != 0)
    tiny = np.flatnonzero(lone & (np.abs(D.diagonal()) < _PIVOT_EPS))
    D[tiny, tiny] = _PIVOT_EPS
    outer, inner = scipy.linalg.lu_factor(L), scipy.linalg.lu_factor(D)

    def inverse(B):
        for factors, transposed in ((outer, 0), (inner, 0), (outer, 1)):
            B = scipy.linalg.lu_solve(factors, B, transposed, check_finite=False)
        return B

    return inverse, scipy.linalg.eigvalsh_tridiagonal(D.diagonal(), D.diagonal(1)), len(tiny)


def _sparse(K):
    factors = splu(K.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve, factors.U.diagonal(), np.count_nonzero(factors.perm_r != factors.perm_c)


advanced.DirectSolver = DirectSolver
