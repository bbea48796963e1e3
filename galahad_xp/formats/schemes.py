"""GALAHAD's storage schemes."""

import numbers
from typing import Any

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array, ArrayLike
from galahad_xp.inputs.caller import identify
from galahad_xp.inputs.checks import finite_array, first_true, index_array, reject
from galahad_xp.inputs.matrices import StoredMatrix
from galahad_xp.linalg.dense import DenseMatrix

_ARRAYS = {  # the arrays that each scheme takes
    "dense_by_rows": {"val"},
    "dense_by_columns": {"val"},
    "coordinate": {"val", "row", "col"},
    "sparse_by_rows": {"val", "col", "ptr"},
    "sparse_by_columns": {"val", "row", "ptr"},
    "diagonal": {"val"},
    "scaled_identity": {"val"},
    "identity": set(),
    "zero": set(),
}
_SYNONYMS = {
    "dense": "dense_by_rows",
    "dense_by_row": "dense_by_rows",
    "dense_by_column": "dense_by_columns",
    "none": "zero",
}


def matrix(
    scheme: str,
    shape: tuple[int, int],
    val: ArrayLike = None,
    *,
    row: ArrayLike = None,
    col: ArrayLike = None,
    ptr: ArrayLike = None,
    f_indexing: bool = False,
) -> StoredMatrix:
    """Describe a matrix in one of GALAHAD's storage schemes.

    Parameters
    ----------
    scheme : str
        In any letter case, with the arrays that it takes:

        - ``"dense"`` or ``"dense_by_rows"``, and ``"dense_by_columns"``: `val`. For a symmetric
          matrix, ``"dense"`` also takes the lower triangle, packed by rows.
        - ``"coordinate"``: `val`, `row`, `col`.
        - ``"sparse_by_rows"``: `val`, `col`, `ptr`.
        - ``"sparse_by_columns"``: `val`, `row`, `ptr`.
        - ``"diagonal"`` and ``"scaled_identity"``: `val`.
        - ``"identity"``, and ``"zero"`` or ``"none"``: nothing.
    shape : (int, int)
        The numbers of rows and columns.
    val, row, col, ptr : array_like
        The values, their indices, and where each row or column starts. Duplicates are summed.
    f_indexing : bool
        Whether indices and pointers count from 1.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.matrix("coordinate", (2, 3), [1.0, 2.0], row=[0, 1], col=[2, 0])
    StoredMatrix(scheme='coordinate', shape=(2, 3))
    """
    name = _canonical(scheme)
    sizes = shape if isinstance(shape, tuple | list) else ()
    if len(sizes) != 2 or not all(isinstance(size, numbers.Integral) and int(size) >= 0 for size in sizes):
        raise InputError(f"shape must be two integers, neither negative, not {shape!r}")
    arrays = {"val": val, "row": row, "col": col, "ptr": ptr}
    given = {label for label, array in arrays.items() if array is not None}
    if wrong := given ^ _ARRAYS[name]:
        label = min(wrong)
        raise InputError(f"scheme {name!r} {'does not take' if label in given else 'needs'} {label}")

    m, n = int(sizes[0]), int(sizes[1])
    backend = identify(None, {}, arrays).home
    values: Array = None if val is None else backend.xp.reshape(finite_array(backend, val, "val"), (-1,))
    packed = name == "dense_by_rows" and m == n > 1 and values.shape[0] == n * (n + 1) // 2
    if name.startswith("dense"):
        entries = _packed(backend, values, n) if packed else _dense(backend, name, values, m, n)
    elif given & {"row", "col"}:
        entries = _indexed(backend, values, arrays, m, n, int(f_indexing))
    else:
        entries = _diagonal(backend, name, values, m, n)
    return StoredMatrix(name, (m, n), entries, packed, val)


def _canonical(scheme: str) -> str:
    name = str(scheme).strip().lower()
    name = _SYNONYMS.get(name, name)
    if name not in _ARRAYS:
        raise InputError(f"unknown storage scheme {scheme!r}; these are known: {', '.join(_ARRAYS)}")
    return name


def arrays_of(scheme: str) -> set[str]:
    """The names of the arrays that a scheme takes."""
    return _ARRAYS[_canonical(scheme)]


def _require_length(array: Array, name: str, length: int) -> None:
    if array.shape[0] != length:
        raise InputError(f"{name} must have {length} entries, not {array.shape[0]}")


def _dense(backend: Backend, scheme: str, values: Array, m: int, n: int) -> Matrix:
    _require_length(values, "val", m * n)
    if scheme == "dense_by_rows":
        return DenseMatrix(backend, backend.xp.reshape(values, (m, n), copy=True))
    return DenseMatrix(backend, backend.xp.reshape(values, (n, m), copy=True).T)


def _packed(backend: Backend, values: Array, n: int) -> Matrix:
    """A lower triangle from its rows, laid end to end."""
    i, j = backend.arange(n)[:, None], backend.arange(n)[None, :]
    places = i * (i + 1) // 2 + backend.xp.minimum(i, j)
    return DenseMatrix(backend, backend.xp.tril(backend.take(values, places)))


def _indexed(backend: Backend, values: Array, arrays: dict[str, Any], m: int, n: int, base: int) -> Matrix:
    indices = []
    for label, size in (("row", m), ("col", n)):
        if arrays[label] is None:
            indices.append(_expanded(backend, arrays["ptr"], size, values.shape[0], base))
            continue
        index = index_array(backend, arrays[label], label)
        _require_length(index, label, values.shape[0])
        reject(backend, (index < base) | (index >= size + base), index, label, f"in {base} to {size + base - 1}")
        indices.append(index - base)
    return backend.sparse(values, indices[0], indices[1], (m, n))


def _expanded(backend: Backend, ptr: ArrayLike, size: int, count: int, base: int) -> Array:
    """The row or column of each entry, from where each one starts."""
    xp, starts = backend.xp, index_array(backend, ptr, "ptr")
    _require_length(starts, "ptr", size + 1)
    if int(starts[0]) != base or int(starts[-1]) != count + base:
        raise InputError(f"ptr must run from {base} to {count + base}, not {int(starts[0])} to {int(starts[-1])}")
    if xp.any(falls := starts[1:] < starts[:-1]):
        raise InputError(f"ptr decreases at index {first_true(backend, falls)[0] + 1}")
    return xp.searchsorted(starts, backend.arange(count) + base, side="right") - 1


def _diagonal(backend: Backend, scheme: str, values: Array, m: int, n: int) -> Matrix:
    size = 0 if scheme == "zero" else min(m, n)
    if values is not None:
        _require_length(values, "val", size if scheme == "diagonal" else 1)
    ones, index = backend.full(size, 1.0), backend.arange(size)
    return backend.sparse(ones if values is None else ones * values, index, index, (m, n))
