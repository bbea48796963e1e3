"""BLLS and SLLSB on Dask arrays: a batch for each chunk of columns, and TSQR for a tall A. Needs the extra `dask`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

try:
    import dask
    import dask.array as da
except ImportError as error:
    raise ImportError("galahad_xp.dask needs Dask: install galahad-xp[dask]") from error

from galahad_xp import blls as _blls
from galahad_xp import sllsb as _sllsb
from galahad_xp.backends.detect import HOST
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import merged
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks

__all__ = ["Result", "blls", "sllsb"]


@dataclass(frozen=True, eq=False)
class Result:
    """The arrays of `solve`'s result, as Dask arrays. Nothing is solved until one of them is computed.

    Computing two of them apart solves twice; `compute` and `persist` solve once. `y` is None for BLLS.
    """

    x: Array
    z: Array
    g: Array
    x_stat: Array
    y: Array | None
    obj: Array
    status: Array
    r: Array

    @property
    def success(self) -> Array:
        """Whether every column was solved."""
        return (self.status == 0).all()

    def compute(self, **keywords: Any) -> Self:
        """A result with NumPy arrays, but for `r`, which is as large as b and stays lazy."""
        return self._with(dask.compute, keywords)

    def persist(self, **keywords: Any) -> Self:
        """The same, with the arrays left on the workers."""
        return self._with(dask.persist, keywords)

    def _with(self, action: Callable[..., Any], keywords: dict[str, Any]) -> Self:
        small = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "r"}
        return replace(self, **dict(zip(small, action(*small.values(), **keywords), strict=True)))


def blls(A: MatrixLike, b: ArrayLike, x_l: ArrayLike = None, x_u: ArrayLike = None, **arguments: Any) -> Result:
    """`galahad_xp.blls.solve`, lazily.

    `b` may be chunked by columns, with `x0` and `x_stat` if they have as many. A dense A may be chunked by
    rows, with `b` and `w`; then no worker holds all of it. A callback runs on the workers.
    """
    return _solve(_blls, A, b, {"x_l": x_l, "x_u": x_u, **arguments})


def sllsb(A: MatrixLike, b: ArrayLike, **arguments: Any) -> Result:
    """`galahad_xp.sllsb.solve`, lazily. The chunks are as for `blls`."""
    return _solve(_sllsb, A, b, arguments)


def _solve(package: Any, A: Any, b: Any, arguments: dict[str, Any]) -> Result:
    if arguments.get("axis") not in (None, 0):
        raise InputError("on Dask arrays the observations must lie along axis 0")
    named = inspect.signature(package.solve).parameters
    merged(
        package.Control, arguments.get("control"), {name: arguments[name] for name in arguments.keys() - named.keys()}
    )
    A, b = A if hasattr(A, "shape") else np.asarray(A), da.asarray(b)
    if len(A.shape) != 2 or b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise InputError(f"A and b must have known shapes (o, n) and (o,) or (o, k), not {A.shape} and {b.shape}")
    single = {getattr(A, "dtype", None), b.dtype} == {np.dtype(np.float32)}
    B = _checked(b if b.ndim == 2 else b[:, None], "b")
    if isinstance(A, da.Array) and A.numblocks[0] > 1:
        result = _by_rows(package, _checked(A, "A"), B, arguments)
    else:
        result = _by_columns(package, A, B, arguments)
    arrays = {name: array for name, array in vars(result).items() if array is not None}
    arrays = {
        name: array.astype(np.float32) if single and array.dtype == float else array for name, array in arrays.items()
    }
    return replace(result, **{name: array if b.ndim == 2 else array[..., 0] for name, array in arrays.items()})


def _checked(array: Array, name: str, least: float = -np.inf) -> Array:
    """The array as doubles. A bad entry raises, with its index in the whole, when its chunk is computed."""
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real, not of type {array.dtype}")

    def check(block: Array, block_info: Any = None) -> Array:
        if (bad := ~np.isfinite(block) | (block < least)).any():
            at = checks.first_true(HOST, bad)
            place = ", ".join(str(i + span[0]) for i, span in zip(at, block_info[0]["array-location"], strict=True))
            raise InputError(f"{name}[{place}] is {block[at]}")
        return block.astype(float, copy=False)

    return array.map_blocks(check, meta=np.empty((0,) * array.ndim))


def _by_columns(package: Any, A: Any, B: Array, arguments: dict[str, Any]) -> Result:
    """One task for each chunk of columns."""
    (o, n), B = A.shape, B.rechunk({0: -1})
    starts = {
        name: da.asarray(arguments[name]).rechunk((-1, B.chunks[1])).to_delayed()[0]
        for name in ("x0", "x_stat")
        if np.shape(arguments.get(name, 0)) == (n, B.shape[1])
    }
    shared = {
        name: dask.delayed(value) if hasattr(value, "shape") else value
        for name, value in ({"A": A} | arguments).items()
        if name not in starts
    }
    solve = dask.delayed(package.solve)
    batches = [
        solve(b=block, **shared, **{name: pieces[j] for name, pieces in starts.items()})
        for j, block in enumerate(B.to_delayed()[0])
    ]

    def gathered(name: str, *rows: int) -> Array:
        dtype = np.int64 if name in ("x_stat", "status") else float
        pieces = zip(batches, B.chunks[1], strict=True)
        return da.concatenate(
            [da.from_delayed(getattr(batch, name), (*rows, width), dtype) for batch, width in pieces], axis=-1
        )

    cohort = arguments.get("cohort")
    y = gathered("y", 1 if cohort is None else max(int(np.max(cohort)) + 1, 0)) if package is _sllsb else None
    by_variable = {name: gathered(name, n) for name in ("x", "z", "g", "x_stat")}
    return Result(**by_variable, y=y, obj=gathered("obj"), status=gathered("status"), r=gathered("r", o))


def _by_rows(package: Any, A: Array, B: Array, arguments: dict[str, Any]) -> Result:
    """Replace the rows of A by the few of a triangular factor, which keeps the solution and the condition number."""
    A, n, w = A.rechunk({1: -1}), A.shape[1], arguments.pop("w", None)
    B, root = B.rechunk({0: A.chunks[0]}), 1.0
    if w is not None:
        if np.shape(w) not in ((), A.shape[:1]):
            raise InputError(f"w must be a scalar or have shape {A.shape[:1]}, not {np.shape(w)}")
        root = da.sqrt(_checked(da.broadcast_to(w, A.shape[:1]).rechunk(A.chunks[:1]), "w", least=0))[:, None]
    if B.numblocks[1] == 1 and B.shape[1] <= n:  # Q is never kept, so each chunk is read once and dropped
        R = da.linalg.tsqr(root * da.concatenate([A, B], axis=1).rechunk({1: -1}))[1]
        small = _by_columns(package, R[:, :n], R[:, n:], arguments)
        return replace(small, r=A @ small.x - B)
    Q, R = da.linalg.tsqr(root * A)
    inside = Q.T @ (root * B)
    small = _by_columns(package, R, inside, arguments)
    return replace(small, r=A @ small.x - B, obj=small.obj + ((root * B - Q @ inside) ** 2).sum(axis=0) / 2)
