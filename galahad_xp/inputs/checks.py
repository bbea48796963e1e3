"""The front door for arrays: convert what the caller gave, or say exactly what is wrong with it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from galahad_xp.backends.detect import HOST, home_of, is_sparse
from galahad_xp.backends.foreign import densified
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import IterationOptions
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike
from galahad_xp.inputs.caller import Caller


def first_true(backend: Backend, mask: Array) -> tuple[int, ...]:
    """The index of a mask's first true entry."""
    return tuple(int(axis[0]) for axis in backend.xp.nonzero(mask)) if mask.ndim else ()


def reject(backend: Backend, bad: Array, array: Array, name: str, demand: str) -> None:
    """Raise for the first entry that a mask marks, if there is one."""
    if backend.xp.any(bad):
        at = first_true(backend, bad)
        place = f"{name}[{', '.join(map(str, at))}]" if at else name
        raise InputError(f"{place} is {float(array[at]):g}, but must be {demand}")


def not_real(name: str, dtype: Any) -> InputError:
    hint = "; for real x, stack the real part above the imaginary part" if "complex" in str(dtype) else ""
    return InputError(f"{name} must be real, not of type {dtype}{hint}")


def real_array(backend: Backend, value: ArrayLike, name: str) -> Array:
    """A caller's array, sequence or number, as doubles on the back end's device."""
    if type(value) is np.ndarray and value.dtype == float:
        return backend.asarray(value)
    value = densified(value) if is_sparse(value) else value
    if (home := home_of(value)) is not HOST:
        if home.xp.isdtype(value.dtype, "complex floating"):
            raise not_real(name, value.dtype)
        return backend.asarray(value)
    if hasattr(value, "mask") and np.ma.is_masked(value):
        at = ", ".join(map(str, np.argwhere(np.atleast_1d(value.mask))[0]))
        raise InputError(f"{name}[{at}] is masked; fill it in or leave it out")
    try:
        array = np.asarray(value)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise not_real(name, array.dtype)
    return backend.asarray(array)


def finite_array(backend: Backend, value: ArrayLike, name: str) -> Array:
    array = real_array(backend, value, name)
    if not backend.all_finite(array):
        reject(backend, ~backend.xp.isfinite(array), array, name, "finite")
    return array


def index_array(backend: Backend, value: ArrayLike, name: str) -> Array:
    """A 1-D array of whole numbers."""
    xp, array = backend.xp, finite_array(backend, value, name)
    if array.ndim != 1:
        raise InputError(f"{name} must have one dimension, not shape {tuple(array.shape)}")
    reject(backend, (array != xp.round(array)) | (xp.abs(array) > 2.0**53), array, name, "an integer")
    return xp.astype(array, xp.int64)


def as_columns(backend: Backend, array: Array, name: str, size: int) -> Array:
    """A scalar or vector as one column of this size."""
    shape = tuple(array.shape)
    if shape == (size,):
        return array[:, None]
    if shape == (size, 1):
        return array
    if shape == ():
        return backend.full((size, 1), float(array))
    raise InputError(f"{name} must be a scalar or have shape ({size},), not {shape}")


def vector(backend: Backend, value: ArrayLike, name: str, size: int) -> Array:
    """An optional finite vector, as `as_columns` shapes it."""
    if value is None:
        return None
    return as_columns(backend, finite_array(backend, value, name), name, size)


def right_hand_sides(backend: Backend, value: ArrayLike, name: str, size: int) -> tuple[Array, bool]:
    """One or more columns of this size, and whether they came as a 2-D array."""
    array = finite_array(backend, value, name)
    if array.ndim not in (1, 2) or array.shape[0] != size:
        raise InputError(f"{name} must have shape ({size},) or ({size}, k), not {tuple(array.shape)}")
    if array.ndim == 2 and array.shape[1] == 0:
        raise InputError(f"{name} has no columns")
    return (array, True) if array.ndim == 2 else (array[:, None], False)


def nonnegative_number(backend: Backend, value: Any, name: str) -> float:
    if not isinstance(value, float):
        value = real_array(backend, value, name)
        if value.ndim:
            raise InputError(f"{name} must be a number, not an array of shape {tuple(value.shape)}")
    if not 0 <= float(value) < math.inf:
        raise InputError(f"{name} is {float(value):g}, but must be finite and at least 0")
    return float(value)


def bounds(
    caller: Caller,
    lower: ArrayLike,
    upper: ArrayLike,
    name: str,
    size: int,
    control: IterationOptions,
    columns: Callable[[Array, str, int], Array] | None = None,
) -> tuple[Array, Array]:
    """`name`_l and `name`_u with true infinities, as `columns` shapes them or as one column. They may still cross."""
    backend, xp = caller.backend, caller.backend.xp
    columns = columns or partial(as_columns, backend)
    lower = columns(bound(backend, lower, f"{name}_l", -1.0, control.infinity), f"{name}_l", size)
    upper = columns(bound(backend, upper, f"{name}_u", 1.0, control.infinity), f"{name}_u", size)
    if control.identical_bounds_tol:
        close, mean = xp.abs(upper - lower) < control.identical_bounds_tol, (lower + upper) / 2
        lower, upper = xp.where(close, mean, lower), xp.where(close, mean, upper)
    return lower, upper


def bound(backend: Backend, value: ArrayLike, name: str, sign: float, infinity: float) -> Array:
    if value is None:
        return backend.full((), sign * math.inf)
    if isinstance(value, list | tuple) and type(None) in set(map(type, value)):
        value = [sign * math.inf if entry is None else entry for entry in value]
    array = real_array(backend, value, name)
    outward = sign * array
    reject(backend, ~(outward > -math.inf), array, name, f"a number or {sign * math.inf}")
    return backend.xp.where(outward >= infinity, sign * math.inf, array)


def crossing(backend: Backend, lower: Array, upper: Array, name: str) -> str:
    """A description of the first pair of crossed bounds, or nothing."""
    if not backend.xp.any(crossed := lower > upper):
        return ""
    at = first_true(backend, crossed)
    lower, upper = backend.xp.broadcast_arrays(lower, upper)
    where = f" in problem {at[1]}" if crossed.shape[1] > 1 else ""
    return f"{name}_l[{at[0]}] = {float(lower[at])!r} is above {name}_u[{at[0]}] = {float(upper[at])!r}{where}"


def require_order(backend: Backend, lower: Array, upper: Array, name: str) -> None:
    if fault := crossing(backend, lower, upper, name):
        raise InputError(fault, Status.INCONSISTENT_BOUNDS)


def representable(caller: Caller, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds moved inwards to the caller's precision, so that rounding the answer cannot cross them."""
    if not caller.single:
        return lower, upper
    xp = caller.backend.xp

    def rounded_up(bound: Array) -> Array:
        near = xp.astype(bound, xp.float32)
        above = xp.nextafter(near, xp.full_like(near, math.inf))
        return xp.astype(xp.where(xp.astype(near, xp.float64) < bound, above, near), xp.float64)

    inner = xp.where(xp.isfinite(lower), rounded_up(lower), lower), -rounded_up(-upper)
    fits = inner[0] <= inner[1]
    return xp.where(fits, inner[0], lower), xp.where(fits, inner[1], upper)


def rounded_within(x: Any, lower: Any, upper: Any) -> Any:
    """A NumPy array in single precision, rounded inwards where the nearest number is beyond a bound."""
    near = x.astype(np.float32)
    inner = np.nextafter(near, np.where(near < lower, np.float32(np.inf), np.float32(-np.inf)))
    return np.where(((near < lower) | (near > upper)) & (lower <= inner) & (inner <= upper), inner, near)
