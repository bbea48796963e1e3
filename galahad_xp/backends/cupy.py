"""The back end for CuPy arrays. Importing this imports CuPy, so `detect` does it only on demand."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import cached_property, partial
from typing import Any

import cupy
import cupy.cublas
import cupyx
import cupyx.scipy.linalg
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np

from galahad_xp.backends import cupy_kernels, fused, wide_cupy
from galahad_xp.backends.array_api import to_numpy
from galahad_xp.backends.device.backend import DeviceBackend
from galahad_xp.backends.device.matrix import DeviceMatrix, Stored
from galahad_xp.backends.device.pattern import Pattern
from galahad_xp.backends.factorizations import choice, cudss, cupy_splu, unsymmetric
from galahad_xp.backends.factorizations.plans import DensePlan, upper_triangle
from galahad_xp.backends.machine import GPU, Machine
from galahad_xp.backends.protocol import NOT_DEFINITE, Factors, Kind, Matrix, Plan
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike, Map
from galahad_xp.kernels import Batches
from galahad_xp.kernels.descent import Stepper

_CALLS_PER_COLUMN = 4  # of `triangle`, in units of one matrix's QR, which takes several launches
_UNEVEN = 3  # a factorization takes about so many times the operations that columns of one length would


class CupyBackend(DeviceBackend):
    """One CUDA device; by default, the current one."""

    name = "cupy"

    def __init__(self, device: Any = None) -> None:
        super().__init__(wide_cupy, cupy.cuda.Device() if device is None else device)
        self.on_host = False
        self._priced: weakref.WeakKeyDictionary[Matrix, cudss.CudssPlan] = weakref.WeakKeyDictionary()

    @cached_property
    def machine(self) -> Machine:
        return GPU.within(self.memory())

    @property
    def active_set(self) -> Batches | None:
        with self.device:
            return cupy_kernels.loaded(cupy_kernels.ACTIVE_SET, partial(cupy_kernels.ActiveSet, memory=self.memory))

    @cached_property
    def stepper(self) -> Stepper | None:
        with self.device:
            return cupy_kernels.loaded(cupy_kernels.DESCENT, cupy_kernels.Stepper)

    @contextmanager
    def quiet(self) -> Iterator[None]:
        # CuPy launches its kernels on the current device, wherever their operands are.
        with self.device, np.errstate(all="ignore"):
            yield

    def describe(self) -> str:
        name = cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        return f"{name} with {self.device.mem_info[1] / 1e9:.0f} GB"

    def owns(self, values: ArrayLike) -> bool:
        return isinstance(values, cupy.ndarray)

    def asarray(self, values: ArrayLike, dtype: Any = None) -> Array:
        dtype = dtype or cupy.float64
        with self.device:
            return cupy.asarray(values if self.owns(values) else to_numpy(values).astype(dtype, copy=False), dtype)

    def random(self, shape: tuple[int, int]) -> Array:
        return cupy.random.default_rng(0).standard_normal(shape)

    def dot(self, U: Array, V: Array) -> Array:
        if U.shape != V.shape or U.shape[1:] != (1,) or not U.size or not _are_doubles(U, V):
            return super().dot(U, V)
        return cupy.cublas.dot(cupy.ascontiguousarray(U[:, 0]), cupy.ascontiguousarray(V[:, 0]))[None]

    def clip(self, V: Array, least: Array | float, most: Array | float) -> Array:
        return (fused.clip if _are_doubles(V, least, most) else super().clip)(V, least, most)

    def quotient(self, top: Array | float, bottom: Array) -> Array:
        return (fused.quotient if _are_doubles(top, bottom) else super().quotient)(top, bottom)

    def moved(self, x: Array, alpha: Array, p: Array) -> Array:
        return fused.moved(x, alpha, p)

    def add_to_diagonal(self, M: Array, values: Array) -> Array:
        index = cupy.arange(M.shape[0])
        M[index, index] += values
        return M

    def as_cupyx(self, pattern: Pattern, values: Array) -> Any:
        """It shares the arrays."""
        arrays = (cupy.ascontiguousarray(V) for V in (values, pattern.columns, pattern.pointers))
        matrix = cupyx.scipy.sparse.csr_matrix(tuple(arrays), shape=pattern.shape)
        matrix.has_canonical_format = True
        return matrix

    def _from_cupyx(self, matrix: Any) -> Stored:
        matrix.sum_duplicates()  # cuSPARSE does not promise any order
        return Stored(Pattern(self, matrix.indptr, matrix.indices, matrix.shape), matrix.data)

    def multiplier(self, pattern: Pattern) -> Callable[[Array, Array], Array]:
        # cupyx's constructor waits for the device, so it runs once. The template holds no values.
        template = self.as_cupyx(pattern, cupy.empty(pattern.size))
        template.data = None

        def multiply(values: Array, V: Array) -> Array:
            A = copy(template)
            A.data = cupy.ascontiguousarray(values)
            return (A @ V[:, 0])[:, None] if V.shape[1] == 1 else A @ V

        return multiply

    def matrix_product(self, A: DeviceMatrix, B: DeviceMatrix) -> Stored:
        return self._from_cupyx(self.as_cupyx(A.pattern, A.values) @ self.as_cupyx(B.pattern, B.values))

    def transposed(self, A: DeviceMatrix) -> Stored:
        if not A.nnz:
            return super().transposed(A)
        return self._from_cupyx(self.as_cupyx(A.pattern, A.values).tocsc().T)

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
            raise FactorizationError(NOT_DEFINITE) from None
        L = cupy.asfortranarray(L) if L.ndim == 2 else L  # the layout that each solve would copy it to

        def solve(B: Array) -> Array:
            X = cupyx.scipy.linalg.solve_triangular(L, B, lower=True)
            return cupyx.scipy.linalg.solve_triangular(L, X, trans="T", lower=True)

        return solve

    def triangle(self, M: Array) -> Array:
        """CuPy loops over a stack. For a long one, Householder's reflections take fewer calls, a column at a time."""
        count, size = M.shape[0], min(M.shape[1:])
        if count <= _CALLS_PER_COLUMN * size:
            return cupy.linalg.qr(M, mode="r")
        M = M.copy()
        for j in range(size):
            rest = M[:, j:, j:]
            first = rest[:, :, :1]
            v = self.quotient(first, cupy.abs(first).max(axis=1, keepdims=True))  # or its squares might underflow
            length = cupy.sqrt(v.mT @ v)
            v[:, :1] += cupy.where(v[:, :1] < 0, -length, length)
            rest -= v * self.quotient(v.mT @ rest, length * cupy.abs(v[:, :1]))
        return cupy.triu(M[:, :size])

    def ldl(self, M: Array) -> Factors:
        with cupyx.errstate(linalg="raise"):
            return super().ldl(M)

    def libraries(self) -> tuple[str, ...]:
        return (*super().libraries(), *(["cudss"] if self.sparse_on_device else []))

    def rejected(self) -> dict[str, str]:
        return super().rejected() | ({} if self.sparse_on_device else {"cudss": cudss.fault(self)})

    @property
    def sparse_on_device(self) -> bool:
        return not cudss.fault(self)

    def estimate(self, K: Matrix) -> tuple[float, float]:
        """cuDSS's own plan tells, and is kept for the factorization."""
        if self.sparse_on_device and not choice.is_dense(K):
            with suppress(FactorizationError):
                plan = self._priced.get(K) or self._priced.setdefault(K, cudss.CudssPlan(K))
                factors, peak = plan.memory()
                return _UNEVEN * (factors / 8) ** 2 / K.shape[0], peak
        return super().estimate(K)

    def plans(self, K: Matrix, kind: Kind, library: str) -> Iterator[Plan]:
        first = self.library(library)
        if first not in ("auto", "cudss", "superlu") or (first == "auto" and choice.is_dense(K)):
            yield from choice.plans(K, kind, first)
            return
        if first != "superlu" and self.sparse_on_device:
            plan = self._priced.pop(K, None) or cudss.CudssPlan(K if K.is_sparse else self.compressed(K.dense()))
            plan.counts_negatives = kind == "indefinite"
            yield plan
            del plan
        choice.require_memory(K, choice.entries(K))
        upper = upper_triangle(K)
        yield cupy_splu.SpluPlan(K, upper, pivoting=False)
        if K.shape[0] <= choice.DENSE_FALLBACK:
            yield DensePlan(K, definite=False)
        yield cupy_splu.SpluPlan(K, upper, pivoting=True)

    def memory(self) -> float:
        with self.device:
            pool = cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            return (min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free) / 2

    def lu(self, A: Matrix, library: str) -> tuple[Map, Map]:
        if unsymmetric.is_dense(library) or not A.shape[0]:
            return super().lu(A, library)
        M = A if isinstance(A, DeviceMatrix) else self.compressed(A.dense())
        try:
            factors = cupyx.scipy.sparse.linalg.splu(self.as_cupyx(M.pattern, M.values))
        except RuntimeError as error:
            raise FactorizationError(f"the basis of A is singular: {error}", Status.BASIS_FAILED) from None
        return factors.solve, lambda B: factors.solve(B, trans="T")


def _are_doubles(*values: Any) -> bool:
    """A kernel takes Python's numbers, but converts no array."""
    return all(getattr(value, "dtype", cupy.float64) == cupy.float64 for value in values)
