"""The back end for CuPy arrays. Importing this imports CuPy, so `detect` does it only on demand."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import cupyx.scipy.linalg
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np

from galahad_xp.backends import machine
from galahad_xp.backends.array_api import ArrayApiBackend, to_numpy
from galahad_xp.backends.factorizations import choice, cudss, cupy_splu, unsymmetric
from galahad_xp.backends.factorizations.plans import DensePlan, upper_triangle
from galahad_xp.backends.protocol import Factors, Kind, Matrix, Plan
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike, Map


class CupyBackend(ArrayApiBackend):
    """One CUDA device; by default, the current one."""

    name = "cupy"

    def __init__(self, device: Any = None) -> None:
        super().__init__(array_api_compat.cupy, cupy.cuda.Device() if device is None else device)
        self.on_host, self.machine = False, machine.GPU

    @contextmanager
    def quiet(self) -> Iterator[None]:
        # CuPy launches its kernels on the current device, wherever their operands are.
        with self.device, np.errstate(all="ignore"):
            yield

    def asarray(self, values: ArrayLike, dtype: Any = None) -> Array:
        with self.device:
            return cupy.asarray(values if self.owns(values) else to_numpy(values), dtype=dtype or cupy.float64)

    def put(self, V: Array, rows: Array, values: Array) -> Array:
        V[rows] = values
        return V

    def scatter(self, values: Array, rows: Array, size: int) -> Array:
        result = cupy.zeros((size, *values.shape[1:]), dtype=values.dtype)
        result[rows] = values
        return result

    def add_to_diagonal(self, M: Array, values: Array) -> Array:
        index = cupy.arange(M.shape[0])
        M[index, index] += values
        return M

    def sparse_product(self, host: Any) -> Map:
        # A transpose gets rows of its own: cuSPARSE's transposed product does not repeat its rounding.
        matrix = self.upload(host)
        if not host.nnz:
            return lambda V: cupy.zeros((host.shape[0], V.shape[1]))
        return lambda V: (matrix @ V[:, 0])[:, None] if V.shape[1] == 1 else matrix @ V

    def upload(self, host: Any) -> Any:
        """A SciPy matrix on the device, in the form that cupyx never rebuilds: sorted CSR with small indices."""
        csr = host.tocsr(copy=True).astype(float, copy=False)
        csr.sum_duplicates()
        with self.device:
            matrix = cupyx.scipy.sparse.csr_matrix(csr)  # unlike csr_array, it narrows the indices if they fit
            matrix.sum_duplicates()
        return matrix

    def linear_operator(self, order: int, apply: Map, single: bool) -> Any:
        dtype = cupy.float32 if single else cupy.float64
        return cupyx.scipy.sparse.linalg.LinearOperator(
            (order, order), matvec=apply, rmatvec=apply, matmat=apply, dtype=dtype, rmatmat=apply
        )

    def cholesky(self, M: Array) -> Map:
        if M.shape[0] == 0:
            return lambda B: B
        try:
            with cupyx.errstate(linalg="raise"):  # otherwise a failure leaves finite nonsense
                L = cupy.linalg.cholesky(M)
        except np.linalg.LinAlgError:
            raise FactorizationError("Cholesky's factorization met a matrix that is not definite") from None
        L = cupy.asfortranarray(L) if L.ndim == 2 else L  # the layout that each solve would copy it to

        def solve(B: Array) -> Array:
            X = cupyx.scipy.linalg.solve_triangular(L, B, lower=True)
            return cupyx.scipy.linalg.solve_triangular(L, X, trans="T", lower=True)

        return solve

    def ldl(self, M: Array) -> Factors:
        with cupyx.errstate(linalg="raise"):
            return super().ldl(M)

    def libraries(self) -> tuple[str, ...]:
        return (*super().libraries(), *(["cudss"] if cudss.works(self) else []))

    @property
    def sparse_on_device(self) -> bool:
        return cudss.works(self)

    def plans(self, K: Matrix, kind: Kind, library: str) -> Iterator[Plan]:
        first = self.library(library)
        if first not in ("auto", "cudss", "superlu") or (first == "auto" and choice.is_dense(K)):
            yield from choice.plans(K, kind, first)
            return
        choice.require_memory(K, choice.entries(K))
        upper = upper_triangle(K)
        if first != "superlu" and cudss.works(self):
            yield cudss.CudssPlan(K, upper, inertia=kind == "indefinite")
        yield cupy_splu.SpluPlan(K, upper, pivoting=False)
        if K.shape[0] <= choice.DENSE_FALLBACK:
            yield DensePlan(K, definite=False)
        yield cupy_splu.SpluPlan(K, upper, pivoting=True)

    def memory(self) -> float:
        with self.device:
            free = self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
        return min(super().memory(), free / 2)

    def lu(self, A: Matrix, library: str) -> tuple[Map, Map]:
        if unsymmetric.is_dense(library) or not A.shape[0]:
            return super().lu(A, library)
        try:
            factors = cupyx.scipy.sparse.linalg.splu(self.upload(A.host()))
        except RuntimeError as error:
            raise FactorizationError(f"the basis of A is singular: {error}", Status.BASIS_FAILED) from None
        return factors.solve, lambda B: factors.solve(B, trans="T")
