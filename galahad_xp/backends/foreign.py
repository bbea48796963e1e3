"""The sparse matrices of other libraries, taken apart. No library is imported for the sake of asking."""

import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.array_api import to_numpy
from galahad_xp.core.errors import InputError


class Parts(NamedTuple):
    """The arrays of a sparse matrix, in their own library and not yet checked."""

    format: str  # "csr", "csc" or "coo"
    shape: tuple[int, ...]
    values: Any
    indices: tuple[Any, ...]  # the pointers and the indices, or the rows and the columns


def library_of(value: Any) -> str | None:
    """The library of which this is a sparse matrix, SciPy apart."""
    modules = sys.modules
    if (cupyx := modules.get("cupyx.scipy.sparse")) and cupyx.issparse(value):
        return "cupyx"
    if (torch := modules.get("torch")) and isinstance(value, torch.Tensor):
        return None if value.layout == torch.strided else "torch"
    if isinstance(value, getattr(modules.get("sparse"), "SparseArray", ())):
        return "pydata"
    return "jax" if isinstance(value, getattr(modules.get("jax.experimental.sparse"), "JAXSparse", ())) else None


def parts(value: Any, name: str) -> Parts:
    if len(value.shape) != 2:
        raise InputError(f"{name} must have two dimensions, not shape {tuple(value.shape)}")
    return {"cupyx": _cupyx, "torch": _torch, "pydata": _pydata, "jax": _jax}[str(library_of(value))](value, name)


def as_scipy(value: Any, name: str) -> Any:
    kind, shape, values, indices = parts(value, name)
    values, (first, second) = to_numpy(values), map(to_numpy, indices)
    try:
        if kind == "coo":
            return sp.coo_array((values, (first, second)), shape=shape)
        return (sp.csr_array if kind == "csr" else sp.csc_array)((values, second, first), shape=shape)
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from None


def densified(value: Any) -> Any:
    """Any library's sparse array as its dense one."""
    return next(getattr(value, name) for name in ("toarray", "to_dense", "todense") if hasattr(value, name))()


def _cupyx(value: Any, name: str) -> Parts:
    if value.format in ("csr", "csc"):
        return Parts(value.format, value.shape, value.data, (value.indptr, value.indices))
    value = value if value.format == "coo" else value.tocoo()
    return Parts("coo", value.shape, value.data, (value.row, value.col))


def _torch(value: Any, name: str) -> Parts:
    torch, value, shape = sys.modules["torch"], value.detach(), tuple(value.shape)
    if value.dense_dim():
        raise InputError(f"{name} is sparse in only one dimension; make it dense, or sparse in both")
    if value.layout == torch.sparse_csr:
        return Parts("csr", shape, value.values(), (value.crow_indices(), value.col_indices()))
    if value.layout == torch.sparse_csc:
        return Parts("csc", shape, value.values(), (value.ccol_indices(), value.row_indices()))
    value = value.to_sparse(layout=torch.sparse_coo)
    return Parts("coo", shape, value._values(), tuple(value._indices()))  # `coalesce` would trust the indices


def _pydata(value: Any, name: str) -> Parts:
    if value.fill_value != 0:
        raise InputError(f"{name} has the fill value {value.fill_value}, but a sparse matrix must have 0")
    value = value.asformat("coo")
    return Parts("coo", value.shape, value.data, tuple(value.coords))


def _jax(value: Any, name: str) -> Parts:
    value = value.to_bcoo() if hasattr(value, "to_bcoo") else value
    if getattr(value, "n_sparse", None) != 2:
        raise InputError(f"{name} must be a BCOO or BCSR matrix that is sparse in both dimensions")
    values, indices = to_numpy(value.data), to_numpy(value.indices)
    real = np.all(indices < value.shape, axis=1)  # the rest is padding
    return Parts("coo", value.shape, values[real], tuple(indices[real].T))
