"""Between the caller's arrays of any shape and ours, which have a column for each problem."""

import math
from dataclasses import dataclass
from typing import Any

from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array, ArrayLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller


@dataclass(frozen=True)
class Batch:
    """How the problems of one call are arranged."""

    caller: Caller
    shape: tuple[int, ...]  # that of `obj`, which is empty for one problem
    axis: int  # where a vector's own axis goes among those

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def shape_of(self, size: int) -> tuple[int, ...]:
        """Of an array with a vector of this size for each problem."""
        return (*self.shape[: self.axis], size, *self.shape[self.axis :])

    def is_shared(self, given: tuple[int, ...], name: str, size: int) -> bool:
        """Whether an argument of this shape is the same for all the problems. It raises if it fits neither way."""
        if not self.shape or given in ((), (size,)) or (given == (size, 1) and self.axis == 0):
            return True
        whole = self.shape_of(size)
        if not _broadcasts(given, whole):
            raise InputError(f"{name} must be a scalar or have shape ({size},) or {whole}, not {given}")
        if given[self.axis] < size == max(given) == math.prod(given):
            raise InputError(
                f"{name} has shape {given}, which could be one vector for all the problems or one number for each; "
                f"give it shape ({size},) for the first, or {whole} for the second"
            )
        return given[self.axis] == size == math.prod(given)

    def require_one_each(self, given: tuple[int, ...], name: str) -> None:
        if not _broadcasts(given, self.shape):
            raise InputError(f"{name} must be a number or have shape {self.shape}, not {given}")

    def columns(self, array: Array, name: str, size: int) -> Array:
        """A number or a vector as one column for all the problems, or else a column for each."""
        backend, xp, given = self.caller.backend, self.caller.backend.xp, tuple(array.shape)
        if self.is_shared(given, name, size):
            several_axes = self.shape and len(given) > 1
            return xp.reshape(array, (size, 1)) if several_axes else checks.as_columns(backend, array, name, size)
        whole = self.shape_of(size)
        array = array if given == whole else xp.broadcast_to(array, whole)
        if self.axis == 0:
            return xp.reshape(array, (size, self.count))
        others = [axis for axis in range(len(whole)) if axis != self.axis]
        return xp.reshape(xp.permute_dims(array, (*others, self.axis)), (self.count, size)).T

    def vector(self, value: ArrayLike, name: str, size: int) -> Array:
        """An optional finite argument, as `columns` shapes it."""
        if value is None:
            return None
        return self.columns(checks.finite_array(self.caller.backend, value, name), name, size)

    def weight(self, value: ArrayLike, name: str) -> Array | None:
        """A number that is at least 0: one for all the problems, or one for each. None stands for zero."""
        backend, xp = self.caller.backend, self.caller.backend.xp
        if not isinstance(value, float) and (value := checks.finite_array(backend, value, name)).ndim and self.shape:
            self.require_one_each(tuple(value.shape), name)
            checks.reject(backend, value < 0, value, name, "at least 0")
            return xp.reshape(xp.broadcast_to(value, self.shape), (self.count,))
        number = checks.nonnegative_number(backend, value, name)
        return backend.full(1, number) if number else None

    def give(self, array: Array) -> Any:
        """A vector or a number for each problem, as the caller expects it."""
        xp = self.caller.backend.xp
        if not self.shape:
            return self.caller.give(array[:, 0]) if array.ndim == 2 else float(array[0])
        array = xp.reshape(array, (*array.shape[:-1], *self.shape))
        if array.ndim > len(self.shape) and self.axis:
            array = self.along_axis(array)
        return self.caller.give(array)

    def along_axis(self, array: Array) -> Array:
        """Move an array's first axis to where the caller has the vectors."""
        order = (*range(1, self.axis + 1), 0, *range(self.axis + 1, array.ndim))
        return self.caller.backend.xp.permute_dims(array, order)

    def give_some(self, V: Array) -> Any:
        """A copy of the vectors of the problems that are still running. They have lost their places in the batch."""
        V = self.caller.backend.xp.asarray(V, copy=True)
        return self.caller.give(V.T if self.axis else V) if self.shape else self.give(V)


def _broadcasts(given: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return len(given) == len(whole) and all(have in (1, want) for have, want in zip(given, whole, strict=True))


def arranged(caller: Caller, shape: tuple[int, ...], name: str, size: int, axis: Any, stack: tuple[int, ...]) -> Batch:
    """The batch that an array of observations makes with a matrix, or with a stack of them of this shape."""
    ndim = max(len(shape), 1)
    if axis is None:
        axis = -1 if stack else 0
    if not hasattr(axis, "__index__") or not -ndim <= axis < ndim:
        raise InputError(f"axis is {axis!r}, but {name} has shape {shape}")
    at = int(axis) % ndim
    if stack and at != ndim - 1:
        raise InputError(f"beside a stack of matrices, the vectors of {name} lie along its last axis, not axis {axis}")
    if shape[at : at + 1] != (size,):
        fits = [i for i, length in enumerate(shape) if length == size and not stack]
        hint = f"; did you mean axis={fits[-1]}?" if fits else ""
        hint += f". Each matrix of the stack has {size} rows, along its second-last axis" if stack else ""
        raise InputError(f"{name} must have {size} entries along axis {axis}, but has shape {shape}{hint}")
    own = shape[:at] + shape[at + 1 :]
    if not stack:
        return Batch(caller, own, at)
    width = max(len(own), len(stack))
    pairs = list(zip((1,) * (width - len(own)) + own, (1,) * (width - len(stack)) + stack, strict=True))
    if any(first != second and 1 not in (first, second) for first, second in pairs):
        raise InputError(f"a stack of {stack} matrices does not broadcast with {name}, which has {own} vectors")
    if own == (*stack, size) and size > 1:
        raise InputError(
            f"{name} has shape {shape}, which could be columns for each matrix or rows that broadcast with the stack; "
            f"for the first swap its last two axes and add an axis to the stack after {stack}, for the second before"
        )
    return Batch(caller, tuple(first if second == 1 else second for first, second in pairs), width)
