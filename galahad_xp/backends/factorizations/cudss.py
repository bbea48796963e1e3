"""NVIDIA's cuDSS, through nvmath-python: LDL' on the device, planned once for each pattern."""

import functools
import importlib
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.device.blocks import upper_triangle, values_in
from galahad_xp.backends.protocol import Factors
from galahad_xp.core.errors import FactorizationError, StatusError
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array

_WIDTH = 8  # a solver has one number of right-hand sides. Reading the factors costs more than a few idle ones.
_faults: dict[int, str] = {}  # by device


def fault(backend: Any) -> str:
    """Why cuDSS cannot solve a small indefinite system, or nothing if it can. nvmath imports even without it."""
    if backend.device.id not in _faults:
        with backend.device:
            try:
                plan = CudssPlan(backend.from_host(sp.csr_array([[2.0, 1.0], [1.0, -1.0]])))
                x = plan.factorize(cupy.ones((2, 1)), cupy.zeros((2, 1))).solve(cupy.asarray([[3.0], [0.0]])).get()
                _faults[backend.device.id] = "" if np.allclose(x, 1) else f"cuDSS gave {x.ravel()} in place of ones"
            except FactorizationError as error:
                _faults[backend.device.id] = str(error)
    return _faults[backend.device.id]


@functools.cache
def _thread() -> ThreadPoolExecutor:
    """cuDSS is not thread-safe, and nvmath ties a solver to the thread that made it. So one thread does it all."""
    importlib.import_module("nvmath.sparse.advanced")
    return ThreadPoolExecutor(1, "cudss", _give_nvmath_its_buffers)


def _give_nvmath_its_buffers() -> None:
    """nvmath 1.1 makes them only for the thread that imports it, and on any other no status can be read."""
    for name in ("cudss_data_ifc", "cudss_config_ifc"):
        with suppress(ImportError, AttributeError):
            importlib.import_module(f"nvmath.sparse._internal.{name}")._tls.size_written = np.empty(1, np.uint64)


def _free(solver: Any) -> None:
    with suppress(RuntimeError):  # the interpreter is ending
        _thread().submit(solver.free)


class CudssPlan:
    """cuDSS reads its matrix and its right-hand sides from two fixed arrays, which are overwritten in place."""

    name = "cudss"
    margin = 1.0
    pivots = False  # it does, but only within a supernode

    def __init__(self, K: Any) -> None:
        upper = upper_triangle(K)
        self._backend, self._pattern, self._values = K.backend, upper.pattern, upper.values
        self._matrix = K.backend.as_cupyx(upper.pattern, upper.values.copy())
        self._rhs = cupy.zeros((K.shape[0], _WIDTH), order="F")
        self._solver: Any = None
        self.counts_negatives, self.entries = False, 0

    def update(self, K: Any) -> bool:
        if (values := values_in(self._pattern, upper_triangle(K))) is not None:
            self._values = values
        return values is not None

    def memory(self) -> tuple[float, float]:
        """The bytes of the factors, and the most that the device holds while they are made."""
        return self._run(self._estimates)

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        if self._solver is None and (needed := self.memory()[1]) > (allowed := self._backend.memory()):
            self._discard()
            raise FactorizationError(
                f"cuDSS would need about {needed / 1e9:.2g} GB, and {allowed / 1e9:.2g} GB may be used.",
                Status.OUT_OF_MEMORY,
            )
        values, pattern = self._matrix.data, self._pattern
        values[:] = self._values
        values *= cupy.take(scale[:, 0], pattern.rows())
        values *= cupy.take(scale[:, 0], pattern.columns)
        values[pattern.pointers[:-1]] += diagonal[:, 0]
        return Factors(lambda B: self._run(self._solve, B), self._run(self._decompose))

    def _run(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Do it on cuDSS's thread, in the caller's stream."""
        stream = cupy.cuda.get_current_stream()
        private = stream.ptr == cupy.cuda.Stream.ptds.ptr  # this handle means another stream on each thread

        def in_stream() -> Any:
            with self._backend.device, stream:
                result = work(*arguments)
                if private:
                    stream.synchronize()
                return result

        if private:
            stream.synchronize()
        try:
            return _thread().submit(in_stream).result()
        except StatusError:
            raise
        except Exception as error:  # cuDSS's errors and a missing library's share no narrower base
            self._discard()
            raise FactorizationError(f"cuDSS failed: {type(error).__name__}: {error}") from None

    def _discard(self) -> None:
        if self._solver is not None:
            self._finalizer()
            self._solver = None

    def _planned(self) -> Any:
        if self._solver is not None:
            return self._solver
        from nvmath.bindings.cudss import PivotType
        from nvmath.sparse import advanced

        cupy.get_default_memory_pool().free_all_blocks()  # cuDSS draws on another pool
        options = advanced.DirectSolverOptions(
            sparse_system_type=advanced.DirectSolverMatrixType.SYMMETRIC,
            sparse_system_view=advanced.DirectSolverMatrixViewType.UPPER,
        )
        self._solver = advanced.DirectSolver(self._matrix, self._rhs, options=options)
        self._finalizer = weakref.finalize(self, _free, self._solver)  # the solver has none of its own
        self._solver.plan_config.pivot_type = PivotType.PIVOT_BUNCH_KAUFMAN
        # A matching follows the values that were there at planning, and a plan serves many.
        self._solver.plan_config.matching_algorithm = advanced.DirectSolverMatchingAlg.NONE
        self._solver.plan()
        return self._solver

    def _estimates(self) -> tuple[float, float]:
        estimates = self._planned().plan_info.memory_estimates
        return float(estimates["permanent_device_memory"]), float(estimates["peak_device_memory"])

    def _decompose(self) -> int | None:
        report = self._planned().factorize()
        if report.info:  # nvmath does not look at it, and never clears it
            raise RuntimeError(f"info is {report.info}")
        self.entries = self.entries or int(report.lu_nnz)
        if not self.counts_negatives or report.npivots:  # a perturbed pivot may have either sign
            return None
        positives, negatives = map(int, report.inertia)
        return negatives if positives + negatives == self._pattern.shape[0] else None

    def _solve(self, B: Array) -> Array:
        slices = []
        for begin in range(0, B.shape[1], _WIDTH):
            width = min(_WIDTH, B.shape[1] - begin)
            self._rhs[:, :width] = B[:, begin : begin + width]
            slices.append(self._solver.solve()[:, :width])
        return slices[0] if len(slices) == 1 else cupy.concatenate(slices, axis=1)
