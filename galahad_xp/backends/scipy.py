"""The back end for NumPy arrays and SciPy's sparse matrices."""

from typing import Any

import numpy as np

from galahad_xp import kernels
from galahad_xp.backends import memory
from galahad_xp.backends.array_api import ArrayApiBackend, to_numpy
from galahad_xp.backends.factorizations import lapack, stacks
from galahad_xp.backends.protocol import Factors
from galahad_xp.core.types import Array, ArrayLike, Map
from galahad_xp.kernels.descent import HostStepper

_PIECE = 10_000  # the longest dot product that OpenBLAS leaves to one thread


class ScipyBackend(ArrayApiBackend):
    """NumPy's own quicker forms of the portable operations, and LAPACK."""

    name = "numpy"
    array_type = np.ndarray
    active_set: kernels.ActiveSet | None

    def __init__(self) -> None:
        super().__init__(np, "cpu")
        self.active_set = kernels.active_set
        self.stepper = kernels.build and HostStepper(kernels.build)
        memory.keep_heap_warm()

    def __reduce__(self) -> tuple[Any, ...]:
        return ScipyBackend, ()

    def owns(self, values: ArrayLike) -> bool:
        return isinstance(values, np.ndarray)

    def asarray(self, values: ArrayLike, dtype: Any = None) -> Array:
        array = np.asarray(
            values if type(values) is np.ndarray else to_numpy(values), float if dtype is None else dtype
        )
        return array if array.flags.forc and array.flags.aligned else array.copy()  # BLAS needs unit strides

    def read(self, *scalars: Array) -> list[float]:
        return [float(scalar) for scalar in scalars]

    def full(self, shape: int | tuple[int, ...], value: float) -> Array:
        array = np.empty(shape, np.int64 if type(value) is int else type(value))
        array.fill(value)
        return array

    def dot(self, U: Array, V: Array) -> Array:
        # BLAS is the quicker for columns that are contiguous. It would wake its threads for long ones.
        short = U.size < 1000 or (50 < len(U) <= _PIECE and U.strides[0] == V.strides[0] == U.itemsize)
        return np.vecdot(U.T, V.T) if short else np.einsum("ij,ij->j", U, V)

    def clip(self, V: Array, least: Array | float, most: Array | float) -> Array:
        return np.minimum(np.maximum(V, least), most)

    def take(self, V: Array, rows: Array) -> Array:
        # np.take would first copy all of a transposed array.
        return V.take(rows, axis=0) if V.flags.c_contiguous else V.T.take(rows.T, axis=-1).T

    def take_columns(self, V: Array, columns: Array) -> Array:
        return V.take(columns, axis=-1) if V.flags.c_contiguous else V[..., columns]

    def put(self, V: Array, rows: Array, values: Array) -> Array:
        V[rows] = values
        return V

    def put_columns(self, V: Array | None, begin: int, values: Array, count: int) -> Array:
        V = np.empty_like(values, shape=(*values.shape[:-1], count)) if V is None else V
        V[..., begin : begin + values.shape[-1]] = values
        return V

    def residual(self, A: Array, V: Array, B: Array) -> Array:
        # In a large batch, a second array or two different layouts would take longer than the product.
        R = (V.T @ A.T).T if B.strides[0] < B.strides[1] else A @ V
        return np.subtract(R, B, out=R if R.shape == B.shape else None)

    def scatter(self, values: Array, rows: Array, size: int) -> Array:
        result = np.zeros((size, *values.shape[1:]), values.dtype)
        result[rows] = values
        return result

    def add_to_diagonal(self, M: Array, values: Array) -> Array:
        diagonal = np.einsum("ii...->i...", M)  # a view
        diagonal += values
        return M

    def all_finite(self, array: Array) -> bool:
        if array.size < 8 * _PIECE:
            return np.count_nonzero(np.isfinite(array)) == array.size
        # A finite sum of squares settles it, at BLAS's speed. Short pieces do not wake its threads, which would spin.
        flat = array.ravel(order="K")
        pieces = flat[flat.size % _PIECE :].reshape(-1, _PIECE)
        with self.quiet():
            quick = np.isfinite(np.vecdot(pieces, pieces)).all() and np.isfinite(flat[:_PIECE]).all()
        return bool(quick or np.isfinite(flat).all())

    def cholesky(self, M: Array) -> Map:
        return lapack.cholesky(M) if M.ndim == 2 else super().cholesky(M)

    def semidefinite(self, M: Array, diagonal: Array) -> Map:
        return stacks.semidefinite(M, diagonal)

    def triangle(self, M: Array) -> Array:
        return np.linalg.qr(M, mode="r")

    def ldl(self, M: Array) -> Factors:
        return lapack.ldl(M)
