"""Compiled inner loops, and the few lines that load them. Start reading at `active_set.h`.

They are optional. Without them `active_set` is None, and the portable methods do all the work.
"""

import importlib
import os
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from galahad_xp.core.types import Array

# The arrays that a call returns, with a column for each problem: x, r, g, z, x_stat, y and the figures below.
Answers = tuple[Array, Array, Array, Array, Array, Array, Array]
OUTCOME, ERROR, STEPS, OBJECTIVE, MISFIT, DUAL, PRIMAL, FIGURES = range(8)  # these three lists are those of batch.h
MEASURED, DOUBTFUL, CUT_SHORT, RAY, DECLINED = range(5)
SQUARES, TRUSTED_GRAM, UNCHECKED_GRAM = range(3)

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


class ActiveSet:
    """The active-set kernel on NumPy's arrays."""

    def __init__(self, build: ModuleType) -> None:
        self._solve = build.active_set

    def __call__(
        self,
        A: Array,
        b: Array,
        terms: tuple[Any, ...],
        form: int,
        cohorts: int,
        settings: Settings,
        poll: Callable[[int], bool] | None = None,
    ) -> Answers | None:
        """None if an argument has the wrong type or shape.

        b is a vector, or has a column for each problem. `terms` are w, sigma, x_s, linear, lower, upper, cohort,
        totals, x0 and A'A. `poll` hears how many problems have been begun, and returns whether to stop.
        """
        n = A.shape[-1]
        if b.ndim == 1:
            x, r, g, z, x_stat = np.empty(n), np.empty(len(b)), np.empty(n), np.empty(n), np.empty(n, np.int64)
            answers = x, r, g, z, x_stat, np.empty(cohorts) if cohorts else None, np.empty(FIGURES)
            return answers if self._solve(A, b, terms, form, answers, settings, 1, poll) else None
        o, count = b.shape
        x, r, g, z, y, figures = (np.empty((count, size)).T for size in (n, o, n, n, cohorts, FIGURES))
        answers = x, r, g, z, np.empty((count, n), np.int64).T, y, figures
        return (
            answers if self._solve(A, b, terms, form, answers, settings, threads() if count > 1 else 1, poll) else None
        )


active_set = next(map(ActiveSet, reversed(builds().values())), None)
