"""What the caller passed: which back end it calls for, and in what form the answers go back."""

import os
import sys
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
        source, home = self.backend.xp, self.home
        if self.backend is home and not self.single:
            return array
        if array.dtype == source.float64:
            name = "float32" if self.single else "float64"
        else:
            name = "bool" if array.dtype == source.bool else "int64" if _has_doubles(home) else "int32"
        return home.asarray(source.astype(array, getattr(source, name), copy=False), getattr(home.xp, name))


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
    if not _has_doubles(home):  # the work needs them, so it visits the host
        return Caller(named(backend or "numpy"), home, True)
    return Caller(home if backend in (None, home.name) else named(backend or ""), home, single)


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
    if name not in ("numpy", "cupy"):
        raise InputError(f"backend must be 'numpy' or 'cupy', not {name!r}")
    return HOST if name == "numpy" else _cupy(None)


def _cupy(device: Any) -> Backend:
    try:
        import cupy

        if not cupy.cuda.is_available():
            raise InputError("backend 'cupy' needs an NVIDIA GPU and its driver, and CuPy finds none")
        from galahad_xp.backends.cupy import CupyBackend
    except ImportError as error:
        raise InputError(
            f"backend 'cupy' needs CuPy and the CUDA libraries: install galahad-xp[cuda12] or [cuda13] ({error})"
        ) from error
    return CupyBackend(device)


def _is_cupyx_sparse(value: Any) -> bool:
    module = sys.modules.get("cupyx.scipy.sparse")
    return module is not None and module.issparse(value)


def _home(value: Any) -> Backend:
    value = getattr(value, "stored_values", value)
    if value is None or isinstance(value, np.ndarray | np.generic | int | float | list):
        return HOST
    if _is_cupyx_sparse(value):
        return _cupy(value.data.device)
    if not array_api_compat.is_array_api_obj(value) or array_api_compat.is_dask_array(value):
        # An operator has no device, but cupyx's can only be for the current one.
        return _cupy(None) if any(kind.__module__.startswith("cupyx.") for kind in type(value).__mro__) else HOST
    if array_api_compat.is_cupy_array(value):
        return _cupy(value.device)
    return ArrayApiBackend(array_api_compat.array_namespace(value), array_api_compat.device(value))


def _has_doubles(backend: Backend) -> bool:
    if type(backend) is not ArrayApiBackend:
        return True
    return {"float64", "int64"} <= backend.xp.__array_namespace_info__().dtypes(device=backend.device).keys()


def is_sparse(value: Any) -> bool:
    return sp.issparse(value) or _is_cupyx_sparse(value)


def sparse_matrix(backend: Backend, value: Any, name: str) -> Matrix:
    """A caller's sparse matrix, checked. One from a device is copied to the host, where its pattern is analysed."""
    return sparse.adopt(backend, value.get() if _is_cupyx_sparse(value) else value, name)


def moved(M: Matrix, backend: Backend) -> Matrix:
    """The same matrix on another back end."""
    return sparse.SparseMatrix(backend, M.host()) if M.is_sparse else DenseMatrix(backend, backend.asarray(M.dense()))


def real_array(backend: Backend, value: ArrayLike, name: str) -> Array:
    """A caller's array, sequence or number, as doubles on the back end's device."""
    value = value.toarray() if is_sparse(value) else value
    if (home := _home(value)) is not HOST:
        if home.xp.isdtype(value.dtype, "complex floating"):
            raise InputError(f"{name} must be real, not of type {value.dtype}")
        return backend.asarray(value)
    if hasattr(value, "mask") and np.ma.is_masked(value):
        at = ", ".join(map(str, np.argwhere(np.atleast_1d(value.mask))[0]))
        raise InputError(f"{name}[{at}] is masked; fill it in or leave it out")
    try:
        array = np.asarray(value)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real, not of type {array.dtype}")
    return backend.asarray(array)
