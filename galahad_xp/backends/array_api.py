"""The back end for any array-API namespace. Dense work stays on its device; sparse work visits the host."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, cached_property
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from galahad_xp.backends import memory
from galahad_xp.backends.factorizations import choice, superlu, unsymmetric
from galahad_xp.backends.factorizations.ordering import envelope
from galahad_xp.backends.factorizations.shifted import least_shifted
from galahad_xp.backends.machine import CPU, GPU, Machine
from galahad_xp.backends.protocol import NOT_DEFINITE, Factors, Kind, Matrix, Plan
from galahad_xp.backends.sparse import SparseMatrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Array, ArrayLike, Map
from galahad_xp.kernels import Batches
from galahad_xp.kernels.descent import Stepper

_KEPT = 2**14  # random numbers


@cache
def _first_normals() -> Any:
    """Starting a generator takes as long as a step of a small solve."""
    return np.random.default_rng(0).standard_normal(_KEPT)


def to_numpy(array: ArrayLike) -> Any:
    """The values of an array of any namespace and device."""
    if isinstance(array, np.ndarray) or not array_api_compat.is_array_api_obj(array):
        return np.asarray(array)
    if array_api_compat.is_cupy_array(array):
        return array.get()
    if array_api_compat.is_torch_array(array):
        return (array.float() if "bfloat16" in str(array.dtype) else array).detach().cpu().numpy()
    if array_api_compat.is_jax_array(array) or not hasattr(array, "__dlpack__"):
        return np.asarray(array, np.float32 if "bfloat16" in str(array.dtype) else None)
    return np.from_dlpack(array, device="cpu")


class ArrayApiBackend:
    """The `Backend` protocol in the standard's own terms. The other back ends refine it."""

    name = "array_api"

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp, self.device = xp, device
        self.on_host = "cpu" in str(device).lower()

    @cached_property
    def machine(self) -> Machine:
        return CPU if self.on_host else GPU

    @cached_property
    def active_set(self) -> Batches | None:
        return None

    @cached_property
    def stepper(self) -> Stepper | None:
        return None

    def describe(self) -> str:
        return str(self.device)

    def owns(self, values: ArrayLike) -> bool:
        """Whether this is an array of this namespace."""
        is_array = array_api_compat.is_array_api_obj(values)
        return is_array and array_api_compat.array_namespace(values) is self.xp

    def asarray(self, values: ArrayLike, dtype: Any = None) -> Array:
        dtype = self.xp.float64 if dtype is None else dtype
        if not self.owns(values):
            values = self.xp.asarray(np.array(to_numpy(values), order="C"), device=self.device)
        elif array_api_compat.is_torch_array(values):
            values = values.detach()
        return self.xp.astype(values, dtype, copy=False)

    def to_host(self, array: Array) -> Any:
        return to_numpy(array)

    def read(self, *scalars: Array) -> list[float]:
        xp = self.xp
        return self.to_host(xp.stack([xp.astype(scalar, xp.float64) for scalar in scalars])).tolist()

    def full(self, shape: int | tuple[int, ...], value: float) -> Array:
        shape = (shape,) if isinstance(shape, int) else shape
        xp = self.xp
        dtype = xp.bool if isinstance(value, bool) else xp.int64 if isinstance(value, int) else xp.float64
        return xp.full(shape, value, dtype=dtype, device=self.device)

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop, dtype=self.xp.int64, device=self.device)

    def random(self, shape: tuple[int, int]) -> Array:
        size = shape[0] * shape[1]
        numbers = _first_normals()[:size].copy() if size <= _KEPT else np.random.default_rng(0).standard_normal(size)
        return self.asarray(numbers.reshape(shape))

    def dot(self, U: Array, V: Array) -> Array:
        return self.xp.sum(U * V, axis=0)

    def clip(self, V: Array, least: Array | float, most: Array | float) -> Array:
        return self.xp.where(least > V, least, self.xp.where(most < V, most, V))

    def quotient(self, top: Array | float, bottom: Array) -> Array:
        return self.xp.where(bottom > 0, top / bottom, 0.0)

    def moved(self, x: Array, alpha: Array, p: Array) -> Array:
        return x + alpha * p

    def take(self, V: Array, rows: Array) -> Array:
        xp = self.xp
        return xp.reshape(xp.take(V, xp.reshape(rows, (-1,)), axis=0), (*rows.shape, *V.shape[1:]))

    def take_columns(self, V: Array, columns: Array) -> Array:
        return self.xp.take(V, columns, axis=-1)

    def put(self, V: Array, rows: Array, values: Array) -> Array:
        given = self.scatter(self.xp.ones_like(values, dtype=self.xp.bool), rows, V.shape[0])
        return self.xp.where(given, self.scatter(values, rows, V.shape[0]), V)

    def put_columns(self, V: Array | None, begin: int, values: Array, count: int) -> Array:
        end = begin + values.shape[-1]
        whole = self.xp.zeros((*values.shape[:-1], count), dtype=values.dtype, device=self.device) if V is None else V
        if array_api_compat.is_jax_array(values):  # which cannot be written to
            return self.xp.concat([whole[..., :begin], values, whole[..., end:]], axis=-1)
        whole[..., begin:end] = values
        return whole

    def residual(self, A: Array, V: Array, B: Array) -> Array:
        return A @ V - B

    def scatter(self, values: Array, rows: Array, size: int) -> Array:
        # The standard cannot assign through an index array, so each row looks up its source.
        xp = self.xp
        zero = xp.zeros((1, *values.shape[1:]), dtype=values.dtype, device=self.device)
        order, every = xp.argsort(rows), self.arange(size)
        ordered = xp.concat([xp.take(rows, order), self.full(1, size)])
        at = xp.searchsorted(ordered, every)
        source = xp.where(xp.take(ordered, at) == every, at, rows.shape[0])
        return xp.take(xp.concat([xp.take(values, order, axis=0), zero]), source, axis=0)

    def add_to_diagonal(self, M: Array, values: Array) -> Array:
        identity = self.xp.eye(M.shape[0], dtype=M.dtype, device=self.device)
        return M + self.xp.reshape(identity, (*M.shape[:2], *[1] * (M.ndim - 2))) * values

    def all_finite(self, array: Array) -> bool:
        return bool(self.xp.all(self.xp.isfinite(array)))

    def quiet(self) -> AbstractContextManager[Any]:
        return np.errstate(all="ignore")

    def from_host(self, host: Any) -> Matrix:
        return SparseMatrix(self, host)

    def sparse(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
        small = np.int32 if max(*shape, values.shape[0]) < 2**31 else np.int64
        indices = tuple(self.to_host(index).astype(small) for index in (rows, columns))
        return SparseMatrix(self, sp.csr_array((self.to_host(values), indices), shape=shape))

    def diagonal_matrix(self, diagonal: Array) -> Matrix:
        size = diagonal.shape[0]
        index = np.arange(size + 1, dtype=np.int32)
        entries = self.to_host(diagonal).flatten(), index[:-1].copy(), index
        return SparseMatrix(self, sp.csr_array(entries, shape=(size, size)))

    def sparse_block(
        self, blocks: Sequence[Sequence[Matrix | None]], heights: Sequence[int], widths: Sequence[int]
    ) -> Matrix:
        pieces = [
            [sp.csr_array((height, width)) if M is None else M.host() for M, width in zip(row, widths, strict=True)]
            for row, height in zip(blocks, heights, strict=True)
        ]
        return SparseMatrix(self, sp.block_array(pieces, format="csr"))

    def compressed(self, array: Array) -> Matrix:
        return SparseMatrix(self, sp.csr_array(self.to_host(array)))

    def repeat(self, K: Matrix, copies: int) -> Matrix:
        return SparseMatrix(self, sp.kron(sp.eye_array(copies), K.host(), format="csr"))

    def linear_operator(self, order: int, apply: Map, single: bool) -> Any:
        def on_host(V: Any) -> Any:
            return self.to_host(apply(V))

        dtype = np.float32 if single else np.float64
        return LinearOperator((order, order), on_host, on_host, on_host, dtype, on_host)

    def cholesky(self, M: Array) -> Map:
        xp = self.xp
        try:  # the standard has no triangular solve, so the factor is inverted
            inverse = xp.linalg.inv(xp.linalg.cholesky(M))
        except (ValueError, RuntimeError) as error:
            raise FactorizationError(f"Cholesky's factorization failed: {error}") from None
        if not self.all_finite(inverse):
            raise FactorizationError(NOT_DEFINITE)
        return lambda B: inverse.mT @ (inverse @ B)

    def semidefinite(self, M: Array, diagonal: Array) -> Map:
        count, order, _ = M.shape
        identity = self.xp.eye(order, dtype=M.dtype, device=self.device)

        def factorize(shift: float) -> Map:
            shifted = M + identity * (diagonal + shift)[:, None, :]
            return self.cholesky(shifted if count > 1 else shifted[0, ...])

        solve = least_shifted(factorize, order)
        return solve if count > 1 else lambda B: solve(B[0, ...])[None, ...]

    def triangle(self, M: Array) -> Array:
        return self.xp.linalg.qr(M)[1]

    def ldl(self, M: Array) -> Factors:
        try:
            values, vectors = self.xp.linalg.eigh(M)
        except (ValueError, RuntimeError) as error:
            raise FactorizationError(f"the eigenvalue decomposition failed: {error}") from None
        negatives = int(self.xp.count_nonzero(values < 0))
        return Factors(lambda B: vectors @ ((vectors.T @ B) / values[:, None]), negatives)

    def plans(self, K: Matrix, kind: Kind, library: str) -> Iterator[Plan]:
        return choice.plans(K, kind, self.library(library))

    def libraries(self) -> tuple[str, ...]:
        return choice.available()

    def rejected(self) -> dict[str, str]:
        return dict(choice.REJECTED)

    def library(self, name: str) -> str:
        return name if name == "auto" else choice.resolve(name, self.libraries(), self.rejected())

    @property
    def sparse_on_device(self) -> bool:
        return False

    def estimate(self, K: Matrix) -> tuple[float, float]:
        return choice.estimate(K)

    def bandwidth(self, K: Matrix) -> int:
        return envelope(K).width

    def memory(self) -> float:
        return memory.allowance()

    def independent_columns(self, A: Matrix, tolerance: float) -> Array:
        return self.asarray(unsymmetric.independent_columns(self.to_host(A.dense()), tolerance), self.xp.int64)

    def pivots(self, K: Matrix) -> Array:
        return self.asarray(superlu.pivots(K.host()))[:, None]

    def basis(self, A: Matrix, pivot_tolerance: float, by_transpose: bool) -> Array:
        return self.asarray(unsymmetric.basis(A.host(), pivot_tolerance, by_transpose), self.xp.int64)

    def lu(self, A: Matrix, library: str) -> tuple[Map, Map]:
        solve = unsymmetric.lu(A.host(), library)
        return (
            lambda B: self.asarray(solve(self.to_host(B), False)),
            lambda B: self.asarray(solve(self.to_host(B), True)),
        )
