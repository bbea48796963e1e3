"""What the caller passed: which back end it calls for, and in what form the answers go back."""

import os
from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp

from galahad_xp.backends import sparse
from galahad_xp.backends.array_api import ArrayApiBackend
from galahad_xp.backends.dense import DenseMatrix
from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.backends.scipy import ScipyBackend
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import EPS, Array, ArrayLike

HOST = ScipyBackend()


@dataclass(frozen=True)
class Caller:
    """Where a call computes, and where and in what precision its answers go."""

    backend: Backend
    home: Backend
    single: bool

    @property
    def precision(self) -> float:
        """The rounding error of the caller's data."""
        return 2.0**-23 if self.single else EPS

    def give(self, array: Array) -> Array:
        """An array as the caller expects it."""
        source, xp = self.backend.xp, self.home.xp
        if array.dtype == source.float64:
            return self.home.asarray(array, xp.float32 if self.single else xp.float64)
        return self.home.asarray(array, xp.bool if array.dtype == source.bool else xp.int64)


def identify(backend: str | None, data: dict[str, Any], others: dict[str, Any]) -> Caller:
    """Find the back end from the arguments. `data` are those that also decide the precision.

    Host arguments follow the others to their device. If all are on the host, `backend` or else
    GALAHAD_XP_BACKEND may name a back end to visit.
    """
    homes = {name: home for name, value in (data | others).items() if (home := _home(value)) is not HOST}
    first, home = next(iter(homes.items()), ("", HOST))
    for name, other in homes.items():
        if other.xp is not home.xp or other.device != home.device:
            raise InputError(f"{first} and {name} belong to different array libraries or devices")
    dtypes = [_dtype(value) for value in data.values() if value is not None]
    single = _is_single(dtypes)
    if backend is None and home is HOST:
        backend = os.environ.get("GALAHAD_XP_BACKEND") or None
    return Caller(home if backend is None else named(backend), home, single)


def _dtype(value: Any) -> Any:
    """A data frame has its type on its values."""
    return value.dtype if hasattr(value, "dtype") else getattr(getattr(value, "values", None), "dtype", None)


def _is_single(dtypes: list[Any]) -> bool:
    """Whether some data are in single precision and none in double."""
    names = [getattr(getattr(dtype, "type", None), "__name__", None) or str(dtype) for dtype in dtypes]
    floats = [name for name in names if "float" in name]
    return bool(floats) and not any(name.endswith("64") for name in floats)


def named(name: str) -> Backend:
    """The back end of this name."""
    if name in ("numpy", "scipy"):
        return HOST
    raise InputError(f"backend must be 'numpy' or 'cupy', not {name!r}")


def _home(value: Any) -> Backend:
    value = getattr(value, "stored_values", value)
    if value is None or isinstance(value, np.ndarray | np.generic | int | float | list):
        return HOST
    if not array_api_compat.is_array_api_obj(value) or array_api_compat.is_dask_array(value):
        return HOST
    return ArrayApiBackend(array_api_compat.array_namespace(value), array_api_compat.device(value))


def is_sparse(value: Any) -> bool:
    return sp.issparse(value)


def sparse_matrix(backend: Backend, value: Any, name: str) -> Matrix:
    """A caller's sparse matrix, checked."""
    return sparse.adopt(backend, value, name)


def moved(M: Matrix, backend: Backend) -> Matrix:
    """The same matrix on another back end."""
    return sparse.SparseMatrix(backend, M.host()) if M.is_sparse else DenseMatrix(backend, backend.asarray(M.dense()))


def real_array(backend: Backend, value: ArrayLike, name: str) -> Array:
    """A caller's array, sequence or number, as doubles on the back end's device."""
    if (home := _home(value)) is not HOST:
        if home.xp.isdtype(value.dtype, "complex floating"):
            raise InputError(f"{name} must be real, not of type {value.dtype}")
        return backend.asarray(value)
    if hasattr(value, "mask") and np.ma.is_masked(value):
        at = ", ".join(map(str, np.argwhere(np.atleast_1d(value.mask))[0]))
        raise InputError(f"{name}[{at}] is masked; fill it in or leave it out")
    try:
        array = value.toarray() if is_sparse(value) else np.asarray(value)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real, not of type {array.dtype}")
    return backend.asarray(array)
