"""A caller's arrays and their blocks: unwrapped, checked as they are computed, and put together."""

from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.array.utils import meta_from_array

from galahad_xp.backends.detect import HOST, home_of, is_sparse
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array
from galahad_xp.inputs import checks
from galahad_xp.inputs.matrices import as_matrix


def unwrapped(value: Any) -> Any:
    """The array in a list, or in an object of pandas, xarray or `dask.dataframe`."""
    if hasattr(value, "to_dask_array"):
        return value.to_dask_array(lengths=True)
    if hasattr(value, "dims"):
        return value.data
    return np.asarray(value) if hasattr(value, "iloc") or not hasattr(value, "shape") else value


def has_sparse_blocks(value: Any) -> bool:
    return isinstance(value, da.Array) and is_sparse(meta_from_array(value))


def may_be_masked(array: Array) -> bool:
    return isinstance(meta_from_array(array), np.ma.MaskedArray)


def gathered(A: Array, name: str) -> Any:
    """The sparse blocks of a matrix as one matrix, lazily."""

    def together(blocks: list[list[Any]]) -> Any:
        matrices = [[as_matrix(HOST, M, name).host() for M in row] for row in blocks]
        return sp.block_array(matrices, format="csr").astype(A.dtype)

    return dask.delayed(together)(A.to_delayed().tolist())


def plain_meta(like: Array, ndim: int, dtype: Any) -> Array:
    """An empty array of the library whose blocks `like` has."""
    home = home_of(meta_from_array(like))
    return home.asarray(np.empty((0,) * ndim), dtype)


def beside(block: Array, other: Array) -> Array:
    """Another block, in the library and on the device of this one."""
    home = home_of(block)
    return other if home is HOST else home.asarray(other, other.dtype)


def checked(array: Array, name: str, least: float = -np.inf, weights: Array | None = None) -> Array:
    """The array without masks. A bad entry raises, with its index in the whole, when its chunk is computed.

    With `weights`, a masked entry becomes NaN, and so may one of weight 0 be.
    """
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real, not of type {array.dtype}")
    dtype = array.dtype if array.dtype.kind == "f" else np.dtype(float)

    def check(block: Array, w: Array = None, block_info: Any = None) -> Array:
        if is_sparse(block):
            raise InputError(f"{name} has sparse blocks, so its meta must be sparse too")
        masked = np.ma.getmaskarray(block) if np.ma.is_masked(block) else None
        values = (block.data if isinstance(block, np.ma.MaskedArray) else block).astype(dtype, copy=False)
        bad = ~np.isfinite(values) | (values < least)
        if w is not None:
            bad &= ~(np.isnan(values) & (beside(values, w) == 0))
        if masked is not None:
            bad = bad | masked if w is None else bad & ~masked
            values = np.where(masked, np.nan, values)
        if bad.any():
            at = checks.first_true(home_of(bad), bad)
            place = ", ".join(str(i + span[0]) for i, span in zip(at, block_info[0]["array-location"], strict=True))
            raise InputError(f"{name}[{place}] is {'masked' if masked is not None and masked[at] else values[at]}")
        return values

    others = [] if weights is None else [cut_like(weights, array.shape, array.chunks)]
    return da.map_blocks(check, array, *others, meta=plain_meta(array, array.ndim, dtype))


def cut_like(value: Any, shape: tuple[int, ...], chunks: Any) -> Array:
    """Broadcast, and in these chunks. No whole broadcast array is ever formed."""
    array = value if isinstance(value, da.Array) else da.from_array(value, asarray=False)
    array = array[(None,) * (len(shape) - array.ndim)]
    own = tuple(chunk if have == want else (1,) for have, want, chunk in zip(array.shape, shape, chunks, strict=True))
    return da.broadcast_to(array.rechunk(own), shape, chunks)
