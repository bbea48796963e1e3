"""A caller's sparse matrix, of any library."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from galahad_xp.backends import foreign
from galahad_xp.backends.detect import HOST
from galahad_xp.backends.device.backend import DeviceBackend
from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.inputs.checks import not_real
from galahad_xp.inputs.device_sparse import device_matrix


def sparse_matrix(backend: Backend, value: Any, name: str) -> Matrix:
    """Check the matrix, and wrap it without changing it or, if possible, copying it."""
    if sp.issparse(value):
        return backend.from_host(_checked(value, name))
    if isinstance(backend, DeviceBackend) and backend.owns((parts := foreign.parts(value, name)).values):
        return device_matrix(backend, parts, name)
    return backend.from_host(_checked(foreign.as_scipy(value, name), name))


def _checked(given: Any, name: str) -> Any:
    if given.ndim != 2:
        raise InputError(f"{name} must have two dimensions, not shape {given.shape}")
    if given.dtype.kind not in "fiub":
        raise not_real(name, given.dtype)
    _check_structure(given, name)
    if given.format not in ("csr", "csc"):
        given = given.astype(float, copy=False).tocsr()
    kind = sp.csr_array if given.format == "csr" else sp.csc_array
    stored = kind((given.data.astype(float, copy=False), given.indices, given.indptr), given.shape)
    if not stored.has_canonical_format:
        stored = stored.copy()
        stored.sum_duplicates()
    if not HOST.all_finite(stored.data):
        entries = stored.tocoo()
        at = np.argmin(np.isfinite(entries.data))
        raise InputError(f"{name}[{entries.row[at]}, {entries.col[at]}] is {entries.data[at]}")
    return stored


def _check_structure(given: Any, name: str) -> None:
    """SciPy's compiled loops trust the indices, which a caller can overwrite after construction."""
    if given.format == "coo":
        indices = {"row": (given.row, given.shape[0]), "col": (given.col, given.shape[1])}
    elif given.format in ("csr", "csc", "bsr"):
        grid = np.floor_divide(given.shape, given.blocksize) if given.format == "bsr" else given.shape
        major, minor = grid[::-1] if given.format == "csc" else grid
        pointers = given.indptr
        if pointers.shape != (major + 1,) or pointers[0] != 0 or pointers[-1] > len(given.indices):
            raise InputError(f"{name}.indptr must run from 0 to the number of entries in {major} steps")
        if np.count_nonzero(falls := pointers[1:] < pointers[:-1]):
            raise InputError(f"{name}.indptr decreases at index {falls.argmax() + 1}")
        indices = {"indices": (given.indices, minor)}
    else:
        return
    for label, (index, size) in indices.items():
        if index.shape != given.data.shape[:1]:
            raise InputError(f"{name}.{label} and {name}.data differ in length")
        if index.size and not 0 <= np.minimum.reduce(index) <= np.maximum.reduce(index) < size:
            at = np.argmax((index < 0) | (index >= size))
            raise InputError(f"{name}.{label}[{at}] is {index[at]}, outside 0 to {size - 1}")
