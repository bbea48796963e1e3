"""SciPy's sparse operations without its Python wrappers, which take longer than the arithmetic of a small matrix.

The compiled loops and the fields of a sparse array are private to SciPy. So they are used only if they agree with its
public operations at import, and only for doubles with 32-bit indices. Otherwise those operations take over.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

_loops: Any = getattr(sp, "_sparsetools", None)
_FIELDS = dict(vars(sp.csr_array((1, 1))))
_OTHER = {"csr": sp.csc_array, "csc": sp.csr_array}
_INDEX, _VALUE = np.dtype(np.int32), np.dtype(float)
_ROOM = 2**24  # up to so many entries, reserving too many for a product costs less than counting them
enabled = True


def _suits(M: Any) -> bool:
    return enabled and M.indptr.dtype is _INDEX and M.indices.dtype is _INDEX and M.data.dtype is _VALUE


def made(kind: Any, data: Any, indices: Any, indptr: Any, shape: tuple[int, int]) -> Any:
    """A `csr_array` or a `csc_array` on these parts, which must be valid."""
    M = object.__new__(kind)
    vars(M).update(_FIELDS, _shape=shape, data=data, indices=indices, indptr=indptr)
    return M if _suits(M) and indptr[-1] == len(data) else kind((data, indices, indptr), shape=shape)


def transposed(M: Any) -> Any:
    return made(_OTHER[M.format], M.data, M.indices, M.indptr, M.shape[::-1])


def converted(M: Any) -> Any:
    """By columns if it was stored by rows, and the other way round."""
    if not _suits(M):
        return M.tocsc() if M.format == "csr" else M.tocsr()
    major, minor = M.shape if M.format == "csr" else M.shape[::-1]
    indptr, indices, data = _room(minor, len(M.data))
    _loops.csr_tocsc(major, minor, M.indptr, M.indices, M.data, indptr, indices, data)
    return made(_OTHER[M.format], data, indices, indptr, M.shape)


def applied(M: Any, V: Any) -> Any:
    """M @ V, for an array."""
    m, n = M.shape
    if V.shape != (n, 1) or V.dtype is not _VALUE or not _suits(M):
        return M @ V
    image = np.zeros((m, 1))
    (_loops.csr_matvec if M.format == "csr" else _loops.csc_matvec)(m, n, M.indptr, M.indices, M.data, V, image)
    return image


def diagonal(M: Any) -> Any:
    if not _suits(M) or (order := M.shape[0]) != M.shape[1]:
        return M.diagonal()
    values = np.empty(order)
    _loops.csr_diagonal(0, order, order, M.indptr, M.indices, M.data, values)
    return values


def product(M: Any, N: Any) -> Any:
    """M @ N, both by rows."""
    if not (_suits(M) and _suits(N) and M.shape[1] == N.shape[0] and len(M.data) <= _ROOM):
        return M @ N
    most = int(np.add.reduce((N.indptr[1:] - N.indptr[:-1]).take(M.indices), dtype=np.int64))
    return _combined(_loops.csr_matmat, M, N, most) if most <= _ROOM else M @ N


def added(M: Any, N: Any) -> Any:
    """M + N, both by rows."""
    if not (_suits(M) and _suits(N) and M.shape == N.shape and (most := len(M.data) + len(N.data)) <= _ROOM):
        return M + N
    return _combined(_loops.csr_plus_csr, M, N, most)


def _room(lines: int, entries: int) -> tuple[Any, Any, Any]:
    return np.empty(lines + 1, _INDEX), np.empty(entries, _INDEX), np.empty(entries)


def _combined(loop: Any, M: Any, N: Any, most: int) -> Any:
    shape = M.shape[0], N.shape[1]
    indptr, indices, data = _room(shape[0], most)
    loop(*shape, M.indptr, M.indices, M.data, N.indptr, N.indices, N.data, indptr, indices, data)
    indices.resize(indptr[-1], refcheck=False)
    data.resize(indptr[-1], refcheck=False)
    return made(sp.csr_array, data, indices, indptr, shape)


def _agrees() -> bool:
    A = np.array([[1.0, 0, 2], [0, 3, 4]])
    M, v = sp.csr_array(A), np.array([[5.0], [6], [7]])
    with suppress(Exception):
        T = converted(transposed(M))
        pairs = [(T.toarray(), A.T), (product(T, M).toarray(), A.T @ A), (added(M, M).toarray(), 2 * A)]
        pairs += [(applied(M, v), A @ v), (applied(converted(M), v), A @ v), (diagonal(product(T, M)), (A * A).sum(0))]
        return vars(T).keys() == _FIELDS.keys() and all(np.array_equal(*pair) for pair in pairs)
    return False


enabled = _agrees()
