"""A dense A that is chunked by rows gives way to a triangular factor, with the same solution and condition number."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from galahad_xp.backends.detect import HOST, home_of
from galahad_xp.backends.machine import CPU
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array
from galahad_xp.dask._arrays import beside, checked, cut_like, may_be_masked
from galahad_xp.dask._batches import BY_VARIABLE, batch_of, by_problems, is_shared_weight, weights_like
from galahad_xp.dask._result import Result
from galahad_xp.inputs.batch import Batch
from galahad_xp.inputs.checks import rounded_within


def by_rows(package: Any, A: Array, b: Array, arguments: dict[str, Any]) -> Result:
    """Everything is done with the observations in the last axis, and moved back at the end."""
    batch, (o, n) = batch_of(A, b, arguments.get("axis")), A.shape
    w = weights_like(batch, arguments.get("w"), b)
    own_weights = may_be_masked(b) or not is_shared_weight(batch, w, o)
    b = b.rechunk({batch.axis: A.chunks[0]})
    A = checked(A, "A").rechunk({1: -1}).astype(float)
    B = da.moveaxis(checked(b, "b", weights=w).astype(float), batch.axis, -1)
    W = da.moveaxis(cut_like(checked(w, "w", least=0), b.shape, b.chunks), batch.axis, -1)
    W = W if home_of(B._meta) is HOST else da.map_blocks(beside, B, W, meta=B._meta)
    rest = {name: _last(batch, value, name, n) for name, value in arguments.items() if name not in ("w", "axis")}
    reduce = _each_apart if own_weights or not batch.shape else _all_together
    R, inside, outside = reduce(A, B, W)  # each objective is |R x - inside|^2 / 2 + outside
    small = by_problems(package, R, inside, rest | {"axis": -1})
    fields = vars(replace(small, obj=small.obj + outside, r=da.tensordot(small.x, A, (small.x.ndim - 1, 1)) - B))
    if batch.caller.single:
        fields = _in_single_precision(fields, rest)
    vectors = {name: V for name, V in fields.items() if V is not None and V.ndim > len(batch.shape)}
    return Result(**fields | {name: da.moveaxis(V, -1, batch.axis) for name, V in vectors.items()})


def _last(batch: Batch, value: Any, name: str, n: int) -> Any:
    if name not in BY_VARIABLE or not value.ndim:
        return value
    return value.ravel() if batch.is_shared(value.shape, name, n) else np.moveaxis(value, batch.axis, -1)


def _each_apart(A: Array, B: Array, W: Array) -> tuple[Array, Array, float]:
    """A factor of [A, b] for each problem, since each weights the rows for itself. Every chunk is read once."""
    n = A.shape[1]
    width = max(CPU.workspace // (A.chunksize[0] * (n + 1)), 1)  # the problems in a task
    B, W = (V.rechunk({axis: width if axis == V.ndim - 2 else 1 for axis in range(V.ndim - 1)}) for V in (B, W))

    def first(A: Array, B: Array, W: Array) -> Array:
        rows = np.concatenate([np.broadcast_to(A, (*B.shape, n)), np.nan_to_num(B)[..., None]], axis=-1)
        return _triangle(np.sqrt(W * ~np.isnan(B))[..., None] * rows)

    axes = tuple(map(str, range(B.ndim)))
    sizes = {axes[-1]: n + 1, "n": n + 1}
    R = da.blockwise(
        first, (*axes, "n"), A, (axes[-1], "n"), B, axes, W, axes, adjust_chunks=sizes, dtype=float, meta=A._meta
    )
    R = da.reduction(R, _triangle, _triangle, axis=-2, keepdims=True, dtype=float, output_size=n + 1, meta=R._meta)
    return R[..., :n], R[..., n], 0.0


def _triangle(M: Array, **_: Any) -> Array:
    """The square factor R of each M = Q R."""
    missing = max(M.shape[-1] - M.shape[-2], 0)
    return np.linalg.qr(np.pad(M, [*[(0, 0)] * (M.ndim - 2), (0, missing), (0, 0)]) if missing else M, mode="r")


def _all_together(A: Array, B: Array, W: Array) -> tuple[Array, Array, Any]:
    """One factor for all. Also the part of each b that it sees, and half the square of the rest."""
    n, root = A.shape[1], da.sqrt(W[(0,) * (W.ndim - 1)])
    A, B = root[:, None] * A, da.map_blocks(_weighted, B, cut_like(root, B.shape, B.chunks), dtype=float)
    if B.ndim == 2 and B.numblocks[0] == 1 and B.shape[0] <= n:  # Q is never kept, so each chunk is read once
        R = da.linalg.tsqr(da.concatenate([A, B.T], axis=1).rechunk({1: -1}))[1]
        return R[:, :n].rechunk(-1), R[:, n:].T, 0.0
    Q, R = da.linalg.tsqr(A)
    inside = da.tensordot(B, Q, (B.ndim - 1, 0))
    return R.rechunk(-1), inside, ((B - da.tensordot(inside, Q, (B.ndim - 1, 1))) ** 2).sum(axis=-1) / 2


def _weighted(B: Array, root: Array) -> Array:
    if (np.isnan(B) & (root > 0)).any():
        raise InputError("b has masked blocks, so its meta must be a masked array too")
    return root * np.nan_to_num(B)


def _in_single_precision(fields: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    x, bounds = fields["x"], {"x_l": np.array(-np.inf), "x_u": np.array(np.inf)} | arguments
    lower, upper = (cut_like(bounds[name], x.shape, x.chunks) for name in ("x_l", "x_u"))
    single = {name: V.astype(np.float32) for name, V in fields.items() if V is not None and V.dtype == float}
    return fields | single | {"x": da.map_blocks(rounded_within, x, lower, upper, dtype=np.float32)}
