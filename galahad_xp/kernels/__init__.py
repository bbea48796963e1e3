"""Compiled inner loops, and the few lines that load them. Each starts at a header: active_set, descent, sparse or band.

They are optional. Without them `build` is None, and the portable methods do all the work.
"""

import importlib
import os
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from galahad_xp.core.types import Array

# The arrays that a call returns, with a column for each problem: x, r, g, z, x_stat, y and the figures below.
Answers = tuple[Array, Array, Array, Array, Array, Array, Array]
OUTCOME, ERROR, STEPS, OBJECTIVE, MISFIT, DUAL, PRIMAL, FIGURES = range(8)  # these three lists are those of batch.h
MEASURED, DOUBTFUL, CUT_SHORT, RAY, DECLINED = range(5)
SQUARES, TRUSTED_GRAM, UNCHECKED_GRAM = range(3)

_INTEGER = np.dtype(np.int64)
_LIMITS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")


class Settings(NamedTuple):
    """See batch.h."""

    goal: float
    rounding: float
    cancelled: float
    least_fall: float
    largest: float
    infinity: float
    dust: float
    forms_gram: float
    face: float
    steps: float


def builds() -> dict[str, ModuleType]:
    """The builds that this processor can run, by their vector instructions, with the best one last."""
    found: dict[str, ModuleType] = {}
    try:
        found["baseline"] = baseline = importlib.import_module(f"{__name__}._baseline")
        if baseline.has_avx2():
            found["avx2"] = importlib.import_module(f"{__name__}._avx2")
    except ImportError:
        pass
    return found


def threads() -> int:
    """As many as BLAS may use: this process's cores, within the limits of threadpoolctl or the environment."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if "threadpoolctl" in sys.modules and (pools := _blas().info()):
        return max(min(cores, *(pool["num_threads"] for pool in pools)), 1)
    limits = (os.environ.get(name, "").partition(",")[0] for name in _LIMITS)
    return min(cores, next((int(limit) for limit in limits if limit.isdecimal() and int(limit) > 0), cores))


@cache
def _blas() -> Any:
    return sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas")


class Batches(Protocol):
    """The active-set kernel on any device. `ActiveSet.many` tells its arguments."""

    @property
    def many(self) -> Callable[..., Answers]: ...


class ActiveSet:
    """The active-set kernel on NumPy's arrays.

    `terms` are w, sigma, x_s, linear, lower, upper, cohort, totals, x0 and A'A. Each may be None or a number.
    """

    def __init__(self, build: ModuleType) -> None:
        self._solve, self.is_set = build.active_set, build.is_set

    def one(
        self, A: Array, b: Any, terms: tuple[Any, ...], form: int, has_total: bool, settings: Settings
    ) -> tuple[Answers, tuple[float, ...]]:
        """For a vector b. The figures come apart, and are false if an argument has the wrong type or shape."""
        (o, n), empty = A.shape, np.empty
        answers = empty(n), empty(o), empty(n), empty(n), empty(n, _INTEGER), empty(1) if has_total else None, None
        return answers, self._solve(A, b, terms, form, answers, settings, 1, None)

    def many(
        self,
        A: Array,
        B: Array,
        terms: tuple[Any, ...],
        form: int,
        cohorts: int,
        settings: Settings,
        poll: Callable[[int], bool],
    ) -> Answers:
        """For the columns of B. Now and then `poll` hears how many have been begun, and returns whether to stop."""
        (o, n), count = A.shape[-2:], B.shape[1]
        x, r, g, z, y, figures = (np.empty((count, size)).T for size in (n, o, n, n, cohorts, FIGURES))
        answers = x, r, g, z, np.empty((count, n), _INTEGER).T, y, figures
        if not self._solve(A, B, terms, form, answers, settings, threads() if count > 1 else 1, poll):
            raise ValueError("an argument of the kernel has the wrong type or shape")
        return answers


build: Any = next(reversed(builds().values()), None)
active_set: ActiveSet | None = build and ActiveSet(build)
