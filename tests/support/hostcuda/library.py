"""What the imitations of the closed libraries share: arrays on raw pointers, and modules that count their calls."""

import ctypes
import functools
import sys
import types

import numpy as np
from cupy_backends.cuda import libs
from numpy.lib.stride_tricks import as_strided

from .device import COUNT, returning

TYPES = {0: "f4", 1: "f8"}  # by CUDA's numbers for them


def vector(pointer, size, dtype="f8"):
    if not size:
        return np.empty(0, dtype)
    return np.frombuffer((ctypes.c_char * (int(size) * np.dtype(dtype).itemsize)).from_address(int(pointer)), dtype)


def stack(pointer, count, m, n, leading, step, dtype="f8"):
    """Matrices by columns, `step` numbers apart."""
    assert leading >= max(m, 1), "the leading dimension is too small"
    first = vector(pointer, bool(m and n), dtype)
    return as_strided(first, (count, m, n), np.multiply((step, 1, leading), first.itemsize))


def matrix(pointer, m, n, leading, dtype="f8"):
    return stack(pointer, 1, m, n, leading, 0, dtype)[0]


def on_host(array):
    """The memory of one of CuPy's arrays."""
    return as_strided(vector(array.data.ptr, bool(array.size), array.dtype), array.shape, array.strides)


def on_device(values, order="C"):
    """An array that a library has filled, so that nothing crosses the bus."""
    array = sys.modules["cupy"].empty(np.shape(values), values.dtype, order)
    on_host(array)[...] = values
    return array


def counted(function):
    @functools.wraps(function)
    def call(*arguments, **keywords):
        COUNT["library"] += 1
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return call


class Library(types.ModuleType):
    """It takes the place of one of CuPy's bindings. The functions in `trivial` do nothing, and return 1."""

    def __init__(self, name, trivial, **constants):
        super().__init__(f"{libs.__name__}.{name}")
        vars(self).update(dict.fromkeys(f"create destroy setStream {trivial}".split(), returning(1)))
        vars(self).update({f"{name.upper()}_{key}": value for key, value in constants.items()})
        sys.modules[self.__name__] = self
        setattr(libs, name, self)

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)

        def missing(*arguments):
            raise NotImplementedError(f"{self.__name__}.{name} has no imitation yet")

        return missing

    def helper(self, function):
        """A function that does no work on the device."""
        setattr(self, function.__name__, function)
        return function

    def routine(self, function):
        return self.helper(counted(function))
