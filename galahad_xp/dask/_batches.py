"""One task for each chunk of problems."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from galahad_xp import sllsb
from galahad_xp.backends.detect import HOST, home_of
from galahad_xp.core.types import Array
from galahad_xp.dask._arrays import checked, cut_like, gathered, has_sparse_blocks, plain_meta
from galahad_xp.dask._result import Result
from galahad_xp.inputs.batch import Batch, arranged
from galahad_xp.inputs.caller import Caller, is_single
from galahad_xp.inputs.cohorts import numbered

BY_VARIABLE = ("x_l", "x_u", "x_s", "linear", "x0", "x_stat")


def batch_of(A: Any, b: Array, axis: int | None) -> Batch:
    caller = Caller(HOST, HOST, is_single([getattr(A, "dtype", None), b.dtype]))
    return arranged(caller, tuple(b.shape), "b", A.shape[-2], axis, tuple(A.shape[:-2]))


def weights_like(batch: Batch, w: Any, b: Array) -> Array:
    """w with as many axes as b has once it is broadcast."""
    o = b.shape[min(batch.axis, b.ndim - 1)]
    w = da.asarray(np.ones(()) if w is None else w)
    if w.shape != b.shape and batch.is_shared(w.shape, "w", o) and w.ndim:
        return w.reshape([o if axis == batch.axis else 1 for axis in range(len(batch.shape) + 1)])
    return w


def is_shared_weight(batch: Batch, w: Array, o: int) -> bool:
    """For the result of `weights_like`."""
    return not batch.shape or not w.ndim or (w.ndim == len(batch.shape) + 1 and w.size == w.shape[batch.axis] == o)


def by_problems(package: Any, A: Any, b: Array, arguments: dict[str, Any]) -> Result:
    batch, (o, n) = batch_of(A, b, arguments.get("axis")), A.shape[-2:]
    problems, own = _axis_names(batch), _for_each_problem(batch, A, b, arguments)
    whole = {"A": gathered(A, "A") if has_sparse_blocks(A) else A} | arguments
    shared = {name: dask.delayed(V) if hasattr(V, "shape") else V for name, V in whole.items() if name not in own}
    results = da.blockwise(
        partial(_solve_block, package.solve, tuple(own)),
        problems,
        *(item for pair in own.values() for item in pair),
        shared=dask.delayed(shared),
        concatenate=True,
        meta=np.empty((0,) * len(problems), object),
    )

    def field(name: str, size: int | None = None) -> Array:
        dtype = np.int64 if name in ("x_stat", "status") else np.float32 if batch.caller.single else np.float64
        axes, new = (problems, {}) if size is None else (_with_vector(batch, problems, "own"), {"own": size})
        meta = plain_meta(b, len(axes), dtype)
        return da.blockwise(partial(_field, name, dtype), axes, results, problems, new_axes=new, meta=meta)

    cohorts = numbered(HOST, arguments["cohort"], n)[1].shape[0] if "cohort" in arguments else 1
    y = field("y", cohorts) if package is sllsb else None
    by_variable = {name: field(name, n) for name in ("x", "z", "g", "x_stat")}
    return Result(**by_variable, y=y, obj=field("obj"), status=field("status"), r=field("r", o))


def _axis_names(batch: Batch) -> tuple[str, ...]:
    return tuple(map(str, range(len(batch.shape))))


def _with_vector(batch: Batch, axes: tuple[Any, ...], own: Any) -> tuple[Any, ...]:
    return (*axes[: batch.axis], own, *axes[batch.axis :])


def _for_each_problem(batch: Batch, A: Any, b: Array, arguments: dict[str, Any]) -> dict[str, tuple[Array, Any]]:
    """The arguments that differ between the problems, cut alike. `blockwise` also needs a name for each axis."""
    (o, n), chunks, problems = A.shape[-2:], _chunks(batch, A, b), _axis_names(batch)

    def cut(value: Any, size: int) -> Array:
        return cut_like(value, batch.shape_of(size), _with_vector(batch, chunks, (size,)))

    w, by_row = weights_like(batch, arguments.get("w"), b), _with_vector(batch, problems, "rows")
    own = {"b": (checked(cut(b, o), "b", weights=w), by_row)}
    if "w" in arguments and not is_shared_weight(batch, w, o):
        own["w"] = cut(w, o), by_row
    for name in BY_VARIABLE:
        if name in arguments and not batch.is_shared(arguments[name].shape, name, n):
            own[name] = cut(arguments[name], n), _with_vector(batch, problems, "columns")
    if np.ndim(sigma := arguments.get("sigma", 0)) and batch.shape:
        batch.require_one_each(sigma.shape, "sigma")
        own["sigma"] = cut_like(sigma, batch.shape, chunks), problems
    if len(A.shape) > 2:
        own["A"] = cut_like(A, (*batch.shape, o, n), (*chunks, (o,), (n,))), (*problems, "rows", "columns")
    return own


def _chunks(batch: Batch, A: Any, b: Array) -> tuple[Any, ...]:
    """Those of the problems: in each axis, the finer of b's and a stack's."""
    at = min(batch.axis, b.ndim - 1)
    offers = [b.chunks[:at] + b.chunks[at + 1 :], A.chunks[:-2] if isinstance(A, da.Array) else ()]
    if b.numblocks[at] > 1:  # with the whole of each vector in it, a chunk could outgrow a worker
        moderate = b.rechunk({axis: -1 if axis == at else "auto" for axis in range(b.ndim)}).chunks
        offers.append(moderate[:at] + moderate[at + 1 :])
    padded = [((),) * (len(batch.shape) - len(offer)) + offer for offer in offers]
    return tuple(
        max((chunk for chunk in offered if chunk and sum(chunk) == size), key=len, default=(size,))
        for size, *offered in zip(batch.shape, *padded, strict=True)
    )


def _solve_block(solve: Any, names: tuple[str, ...], *blocks: Array, shared: dict[str, Any]) -> Any:
    given = shared | dict(zip(names, blocks, strict=True))
    if (missing := np.isnan(given["b"])).any():  # `checked` has left NaN only where b is masked or has no weight
        given["b"] = np.ma.masked_array(given["b"], missing) if home_of(missing) is HOST else given["b"]
    return solve(**given)


def _field(name: str, dtype: Any, result: Any) -> Array:
    value = getattr(result, name)
    return value if hasattr(value, "shape") else np.array(value, dtype)
