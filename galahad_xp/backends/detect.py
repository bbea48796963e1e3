"""Which back end an array belongs to. No library is imported for the sake of asking."""

from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.array_api import ArrayApiBackend
from galahad_xp.backends.foreign import library_of
from galahad_xp.backends.protocol import Backend
from galahad_xp.backends.scipy import ScipyBackend
from galahad_xp.core.errors import InputError

HOST = ScipyBackend()
VARIABLE = "GALAHAD_XP_BACKEND"  # of the environment: it names a back end for arrays on the host
_PLAIN = (np.ndarray, np.generic, int, float, list)
_ON_HOST = (*_PLAIN, sp.sparray, sp.spmatrix)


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
            "backend 'cupy' needs CuPy and the CUDA libraries: in the clone, run "
            f'pip install ".[cuda12]" or ".[cuda13]" ({error})'
        ) from error
    return CupyBackend(device)


def home_of(value: Any) -> Backend:
    """The back end of the library and the device that hold a caller's value."""
    value = getattr(value, "stored_values", value)
    if value is None or isinstance(value, _ON_HOST) or (library := library_of(value)) == "pydata":
        return HOST
    if any(kind.__name__ == "Tracer" for kind in type(value).__mro__):
        raise InputError("JAX cannot trace a solve, so jit, vmap and grad do not work; use jax.pure_callback")
    if library in ("cupyx", "jax"):
        return home_of(value.data)
    if not array_api_compat.is_array_api_obj(value) or array_api_compat.is_dask_array(value):
        # An operator has no device, but cupyx's can only be for the current one.
        return _cupy(None) if any(kind.__module__.startswith("cupyx.") for kind in type(value).__mro__) else HOST
    if array_api_compat.is_cupy_array(value):
        return _cupy(value.device)
    if array_api_compat.is_torch_array(value):
        from galahad_xp.backends.torch import TorchBackend

        return TorchBackend(value.device)
    return ArrayApiBackend(array_api_compat.array_namespace(value), array_api_compat.device(value))


def has_doubles(backend: Backend) -> bool:
    if backend.name != "array_api":
        return True
    return {"float64", "int64"} <= backend.xp.__array_namespace_info__().dtypes(device=backend.device).keys()


def is_sparse(value: Any) -> bool:
    return not isinstance(value, _PLAIN) and (sp.issparse(value) or library_of(value) is not None)
