"""The kernels of `galahad_xp.kernels` on CuPy. Each is compiled when it is first needed, and may fail to be."""

import re
import struct
from collections.abc import Callable
from importlib import resources
from typing import Any

import cupy
import numpy as np

from galahad_xp import kernels
from galahad_xp.core.types import Array
from galahad_xp.kernels.descent import PHASES, RECORD

ACTIVE_SET, DESCENT = "cuda_active_set.h", "cuda_descent.h"
OPTIONS = ("-std=c++17",)
FAULTS: dict[tuple[int, str], str] = {}  # why a kernel is not used, by device and header

_WARP, _WARPS = 32, 4  # threads, and the warps in a block of the step
_TEAMS = 4096  # warps that keep a large GPU busy
_LAUNCH = 32 * _TEAMS  # problems, after which the caller's limits get a look
_loaded: dict[tuple[int, str], Any] = {}


def source(header: str) -> str:
    """With the headers that it includes, since CuPy's cache would not notice a change in those."""
    seen: set[str] = set()

    def text(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        own = resources.files(kernels).joinpath(name).read_text("utf-8").replace("#pragma once", "")
        return re.sub(r'#include "(\w+\.h)"', lambda match: text(match[1]), own)

    return text(header)


def loaded(header: str, kind: Callable[[Any], Any]) -> Any:
    """The kernel for the current device, or None if it has failed there."""
    key = cupy.cuda.Device().id, header
    if key not in _loaded and key not in FAULTS:
        try:
            _loaded[key] = kind(cupy.RawModule(code=source(header), options=OPTIONS))
        except Exception as error:  # those of the compiler, the driver and the runtime share no narrower base
            _give_up(header, error)
    return None if key in FAULTS else _loaded[key]


def _give_up(header: str, error: Exception) -> None:
    if isinstance(error, MemoryError):  # which is no fault of the kernel
        raise error
    FAULTS[cupy.cuda.Device().id, header] = f"{type(error).__name__}: {error}"


def _by_value(record: bytes) -> Any:
    return np.frombuffer(record, [("words", np.uint64, len(record) // 8)])


class Stepper:
    """See `kernels.descent.Stepper`."""

    xp, largest_cohort = cupy, 2**13

    def __init__(self, module: Any) -> None:
        self._descend = module.get_function("galahad_xp_descend")
        self._descend((1,), (_WARPS * _WARP,), (_by_value(bytes(RECORD.size)), np.int64(0)))  # a trial, with no problem

    def address(self, array: Array) -> int:
        return array.data.ptr

    def piece(self, variables: int) -> int:
        return max(4 * _WARP, variables // (_TEAMS * _WARP) * _WARP)

    def for_size(self, variables: int, is_dense: bool) -> "Stepper":
        return self

    def descend(self, record: bytes, count: int, pieces: int, is_first: bool) -> None:
        given = _by_value(record)
        for phase in range(2 * is_first, PHASES):
            tasks = count if phase % 2 else count * pieces
            self._descend((-(-tasks // _WARPS),), (_WARPS * _WARP,), (given, np.int64(phase)))


class ActiveSet:
    """See `kernels.ActiveSet`. If a launch fails, it declines the problems, and is not used again."""

    def __init__(self, module: Any, memory: Callable[[], float]) -> None:
        names = (f"galahad_xp_{name}" for name in ("measure", "prepare", "solve"))
        self._measure, self._prepare, self._solve = map(module.get_function, names)
        self._memory = memory

    def many(
        self,
        A: Array,
        B: Array,
        terms: tuple[Any, ...],
        form: int,
        cohorts: int,
        settings: kernels.Settings,
        poll: Callable[[int], bool],
    ) -> kernels.Answers:
        (o, n), count, (*numbers, labels, totals, x0, gram) = A.shape[-2:], B.shape[1], terms
        x, r, g, z, y, figures = (cupy.empty((count, size)).T for size in (n, o, n, n, cohorts, kernels.FIGURES))
        x_stat, figures[kernels.OUTCOME] = cupy.empty((count, n), np.int64).T, kernels.DECLINED
        given = [_doubles(V) for V in (B, *numbers, totals, x0)]
        labels = None if labels is None else labels.astype(np.int64, copy=False)
        views = [*map(_matrix, (A, gram)), *map(_vectors, (*given, labels, x, r, g, z, y, figures, x_stat))]
        head = count, o, n, cohorts, form != kernels.SQUARES, form != kernels.UNCHECKED_GRAM
        batch = _by_value(struct.pack(f"q3i2?{len(settings)}d", *head, *settings) + b"".join(views))
        try:
            self._launch(batch, count, count > 1 and (A.ndim == 2 or len(A) == 1 or not A.strides[0]), poll)
        except (cupy.cuda.driver.CUDADriverError, cupy.cuda.runtime.CUDARuntimeError) as error:
            _give_up(ACTIVE_SET, error)
        return x, r, g, z, x_stat, y, figures

    def _launch(self, batch: Any, count: int, shares_matrix: bool, poll: Callable[[int], bool]) -> None:
        sizes = cupy.empty(2, np.int64)
        self._measure((1,), (_WARP,), (batch, sizes))
        common, each = sizes.tolist()
        shared = cupy.empty(common)
        teams = max(min(count, _TEAMS, int(self._memory() / 16) // each), 1)
        memory = cupy.empty(teams * each)
        if shares_matrix:
            self._prepare((1,), (_WARP,), (batch, shared))
        for begin in range(0, count, _LAUNCH):
            if begin:
                cupy.cuda.get_current_stream().synchronize()
                if poll(begin):
                    break
            limits = map(np.int64, (each, begin, min(begin + _LAUNCH, count)))
            self._solve((teams,), (_WARP,), (batch, shared, memory, *limits))


def _doubles(value: Any) -> Array | None:
    return None if value is None else cupy.asarray(value, float)


def _view(array: Array | None, axes: tuple[int | None, ...]) -> bytes:
    """batch.h's `View`, whose row, column and problem are these axes."""
    if array is None:
        return bytes(32)
    strides = (0 if axis is None or array.shape[axis] == 1 else array.strides[axis] // 8 for axis in axes)
    return struct.pack("Q3q", array.data.ptr, *strides)


def _matrix(array: Array | None) -> bytes:
    return _view(array, (1, 2, 0) if array is not None and array.ndim == 3 else (0, 1, None))


def _vectors(array: Array | None) -> bytes:
    rank = 0 if array is None else array.ndim
    return _view(array, (0 if rank else None, None, 1 if rank == 2 else None))
