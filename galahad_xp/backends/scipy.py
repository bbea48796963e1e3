"""The back end for NumPy arrays and SciPy's sparse matrices."""

from typing import Any

import numpy as np

from galahad_xp.backends import lean_numpy
from galahad_xp.backends.array_api import ArrayApiBackend, to_numpy
from galahad_xp.backends.factorizations import lapack
from galahad_xp.backends.protocol import Factors
from galahad_xp.core.types import Array, ArrayLike, Map


class ScipyBackend(ArrayApiBackend):
    """NumPy's own quicker forms of the portable operations, and LAPACK."""

    name = "numpy"

    def __init__(self) -> None:
        super().__init__(lean_numpy, "cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return ScipyBackend, ()

    def owns(self, values: ArrayLike) -> bool:
        return isinstance(values, np.ndarray)

    def asarray(self, values: ArrayLike, dtype: Any = None) -> Array:
        array = np.asarray(
            values if type(values) is np.ndarray else to_numpy(values), float if dtype is None else dtype
        )
        return array if array.flags.forc else array.copy()  # BLAS needs unit strides

    def read(self, *scalars: Array) -> list[float]:
        return [float(scalar) for scalar in scalars]

    def dot(self, U: Array, V: Array) -> Array:
        return np.vecdot(U.T, V.T) if U.size < 1000 else np.einsum("ij,ij->j", U, V)

    def take(self, V: Array, rows: Array) -> Array:
        # np.take would first copy all of a transposed array.
        return V.take(rows, axis=0) if V.flags.c_contiguous else V.T.take(rows.T, axis=-1).T

    def scatter(self, values: Array, rows: Array, size: int) -> Array:
        result = np.zeros((size, *values.shape[1:]), values.dtype)
        result[rows] = values
        return result

    def add_to_diagonal(self, M: Array, values: Array) -> Array:
        diagonal = np.einsum("ii...->i...", M)  # a view
        diagonal += values
        return M

    def all_finite(self, array: Array) -> bool:
        flat = array.ravel(order="K")
        # BLAS makes a large matrix quick, but is not worth waking its threads for a vector.
        return bool((flat.size > 500_000 and np.isfinite(flat @ flat)) or np.isfinite(flat).all())

    def sparse_product(self, host: Any) -> Map:
        return host.__matmul__

    def cholesky(self, M: Array) -> Map:
        return lapack.cholesky(M)

    def ldl(self, M: Array) -> Factors:
        return lapack.ldl(M)
