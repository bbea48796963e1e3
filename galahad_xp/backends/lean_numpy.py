"""NumPy's namespace, with a few functions that skip its Python wrappers. A small solve is mostly such calls."""

from typing import Any

import numpy as np

_FOLD = 64  # the short rows that `max` joins into one


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    value = globals()[name] = getattr(np, name)
    return value


def sum(x: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    return np.add.reduce(x, axis, keepdims=True) if keepdims else np.add.reduce(x, axis)


def max(x: Any, axis: int | None = None) -> Any:
    if axis == 0 and x.size > 20_000 and x.ndim == 2 and 1 < x.shape[1] < _FOLD and x.flags.c_contiguous:
        # NumPy's inner loop runs along a row, so short rows are first joined into long ones.
        whole = len(x) // _FOLD * _FOLD
        joined = np.maximum.reduce(x[:whole].reshape(-1, _FOLD * x.shape[1]))
        x = np.concatenate([joined.reshape(_FOLD, -1), x[whole:]])
    return np.maximum.reduce(x, axis)


def min(x: Any, axis: int | None = None) -> Any:
    return np.minimum.reduce(x, axis)


def any(x: Any, axis: int | None = None) -> Any:
    return np.bool(np.count_nonzero(x)) if axis is None else np.logical_or.reduce(x, axis)


def all(x: Any, axis: int | None = None) -> Any:
    return np.bool(np.count_nonzero(x) == x.size) if axis is None else np.logical_and.reduce(x, axis)


def count_nonzero(x: Any, axis: int | None = None) -> Any:
    if axis is None:
        return np.count_nonzero(x)
    return np.add.reduce(x.astype(bool, copy=False), axis, np.int64)


def astype(x: Any, dtype: Any, copy: bool = True) -> Any:
    return np.asarray(x).astype(dtype, copy=copy)


def zeros_like(x: Any) -> Any:
    return np.zeros(x.shape, x.dtype)


def full(shape: tuple[int, ...], value: float, dtype: Any, device: Any = None) -> Any:
    array = np.empty(shape, dtype)
    array.fill(value)
    return array


def full_like(x: Any, value: float) -> Any:
    return full(x.shape, value, x.dtype)


def reshape(x: Any, shape: tuple[int, ...], copy: bool | None = None) -> Any:
    return x.reshape(shape) if copy is None else np.reshape(x, shape, copy=copy)


def nonzero(x: Any) -> Any:
    if x.ndim != 2:
        return x.nonzero()
    return np.divmod(x.ravel().nonzero()[0], x.shape[1])  # several times as fast


def sort(x: Any, axis: int = -1, stable: bool | None = None) -> Any:
    ordered = x.copy()
    ordered.sort(axis)
    return ordered
