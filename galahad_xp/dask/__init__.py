"""BLLS and SLLSB on Dask arrays: a batch for each chunk of problems, and a QR factor for a tall A. Needs `dask`."""

import inspect
import math
from typing import Any

try:
    import dask.array as da
except ImportError as error:
    raise ImportError('galahad_xp.dask needs Dask: in the clone, run pip install ".[dask]"') from error

from galahad_xp import blls as _blls
from galahad_xp import sllsb as _sllsb
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import merged
from galahad_xp.core.types import ArrayLike, MatrixLike
from galahad_xp.dask._arrays import gathered, has_sparse_blocks, unwrapped
from galahad_xp.dask._batches import BY_VARIABLE, by_problems
from galahad_xp.dask._result import Result
from galahad_xp.dask._rows import by_rows
from galahad_xp.inputs.wrappers import require_same_labels, unwrapped_bounds

__all__ = ["Result", "blls", "sllsb"]


def blls(A: MatrixLike, b: ArrayLike, x_l: ArrayLike = None, x_u: ArrayLike = None, **arguments: Any) -> Result:
    """`galahad_xp.blls.solve` on Dask arrays. Nothing is solved until the result is computed.

    Each chunk of problems in `b`, or in a stack A, is one task, and data for each problem are cut to match. A dense
    A that is chunked by rows is never in one place. A sparse one is put together on one worker, and stays sparse.
    A callback runs on the workers.
    """
    return _solve(_blls, A, b, {"x_l": x_l, "x_u": x_u, **arguments})


def sllsb(A: MatrixLike, b: ArrayLike, **arguments: Any) -> Result:
    """`galahad_xp.sllsb.solve` on Dask arrays. The chunks are as for `blls`."""
    return _solve(_sllsb, A, b, arguments)


def _solve(package: Any, A: Any, b: Any, arguments: dict[str, Any]) -> Result:
    options = arguments.keys() - inspect.signature(package.solve).parameters.keys()
    merged(package.Control, arguments.get("control"), {name: arguments[name] for name in options})
    x_l, x_u = unwrapped_bounds(arguments.get("x_l"), arguments.get("x_u"), "x")
    arguments = {name: value for name, value in (arguments | {"x_l": x_l, "x_u": x_u}).items() if value is not None}
    by_variable = {name: arguments.get(name) for name in (*BY_VARIABLE, "cohort")}
    require_same_labels(A, {"b": b, "w": arguments.get("w")}, by_variable, arguments.get("axis"))
    arguments |= {name: unwrapped(arguments[name]) for name in arguments.keys() & {*BY_VARIABLE, "w", "sigma", "L"}}
    A, b = unwrapped(A), unwrapped(b)
    b = b if isinstance(b, da.Array) else da.from_array(b, asarray=False)
    if len(A.shape) < 2 or not b.ndim or any(math.isnan(size) for size in (*A.shape, *b.shape)):
        raise InputError(f"A and b must be a matrix and vectors with known shapes, not {A.shape} and {b.shape}")
    if has_sparse_blocks(arguments.get("L")):
        arguments["L"] = gathered(arguments["L"], "L")
    if isinstance(A, da.Array) and A.ndim == 2 and A.numblocks[0] > 1 and not has_sparse_blocks(A):
        return by_rows(package, A, b, arguments)
    return by_problems(package, A, b, arguments)
