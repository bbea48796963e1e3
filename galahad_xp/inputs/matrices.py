"""The front door for matrices."""

from dataclasses import dataclass, field
from typing import Any

from galahad_xp.backends.detect import is_sparse
from galahad_xp.backends.device.matrix import DeviceMatrix
from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.backends.sparse import SparseMatrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import MatrixLike
from galahad_xp.inputs.checks import finite_array, first_true
from galahad_xp.inputs.operators import is_operator
from galahad_xp.inputs.sparse import sparse_matrix
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.structure import is_diagonal

ASYMMETRY = 100  # the roundings by which a row of a symmetric matrix may differ from its column


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """What `matrix` returns: pass it to a solver."""

    scheme: str
    shape: tuple[int, int]
    entries: Matrix = field(repr=False)
    packed: bool = field(repr=False)  # a dense lower triangle, which only a symmetric matrix may be
    stored_values: Any = field(repr=False)  # as given: they tell the namespace and the precision

    @property
    def dtype(self) -> Any:
        return getattr(self.stored_values, "dtype", None)


def as_matrix(backend: Backend, value: MatrixLike, name: str, symmetric: bool = False) -> Matrix:
    """A caller's matrix, checked. It may share the caller's memory."""
    if isinstance(value, StoredMatrix):
        if value.packed and not symmetric:
            raise InputError(f"{name} is not symmetric, so its val must have {value.shape[0] ** 2} entries")
        M = value.entries  # it may be on another back end
        if isinstance(M, DeviceMatrix) and M.backend.xp is backend.xp and M.backend.device == backend.device:
            return M
        return backend.from_host(M.host()) if M.is_sparse else DenseMatrix(backend, backend.asarray(M.dense()))
    if isinstance(value, DenseMatrix | SparseMatrix | DeviceMatrix):
        return value
    if is_sparse(value):
        return sparse_matrix(backend, value, name)
    if is_operator(value):
        raise InputError(f"{name} must be a matrix here: this solver needs its entries, not an operator")
    array = finite_array(backend, value, name)
    if array.ndim != 2:
        raise InputError(f"{name} must have two dimensions, not shape {tuple(array.shape)}")
    return DenseMatrix(backend, array)


def as_symmetric(backend: Backend, value: MatrixLike, name: str, order: int, precision: float) -> Matrix:
    """A new whole matrix, from one that is symmetric to this precision or from its lower triangle."""
    xp, M = backend.xp, as_matrix(backend, value, name, symmetric=True)
    if M.shape != (order, order):
        raise InputError(f"{name} must have shape {(order, order)}, not {M.shape}")
    if is_diagonal(M):
        return backend.diagonal_matrix(M.diagonal())
    if M.is_symmetric():
        return M.copy()
    below, above = M.band(order, -1), M.band(-1, order)
    if xp.any(above.row_counts() > 0):
        ones = backend.full((order, 1), 1.0)
        skew, size = abs(below + -above.T) @ ones, abs(M) @ ones
        if xp.any(bad := skew > ASYMMETRY * precision * size):
            row = first_true(backend, bad)[0]
            raise InputError(f"{name} is neither symmetric nor lower triangular: see row {row}")
        if not xp.any(skew > 0):
            return M.copy()
    return M.band(order, 0) + below.T
