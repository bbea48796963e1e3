"""The plainest call, which programs make thousands of times: it needs no conversion and next to no checks."""

import math
import os
from typing import Any

import numpy as np

from galahad_xp.backends.detect import HOST
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.options import IterationOptions


def backend_of(A: Any, b: Any, sigma: Any, *others: Any) -> Backend | None:
    """NumPy's, if A and b are its arrays of doubles for one problem, and every other argument is left out.

    Whether their entries are finite is still open.
    """
    if type(A) is not np.ndarray or type(b) is not np.ndarray or A.ndim != 2 or b.shape != A.shape[:1] or not A.size:
        return None
    if A.dtype != float or b.dtype != float or not A.flags.forc or not isinstance(sigma, int | float) or sigma != 0:
        return None
    for value in others:
        if value is not None:
            return None
    return None if os.environ.get("GALAHAD_XP_BACKEND") else HOST


def box(lower: Any, upper: Any, size: int, control: IterationOptions) -> tuple[Any, ...] | None:
    """The bounds as two vectors, or nothing for x >= 0. None if they need a closer look."""
    if _is_everywhere(lower, 0.0, size) and (upper is None or _is_everywhere(upper, math.inf, size)):
        return ()
    both = np.empty((2, size))
    for row, bound, absent in (0, lower, -math.inf), (1, upper, math.inf):
        if not (bound is None or isinstance(bound, float) or type(bound) is int or _is_vector(bound, size)):
            return None
        both[row] = absent if bound is None else bound
    if np.count_nonzero(np.isfinite(both) & (np.abs(both) >= control.infinity)):
        return None
    return tuple(both) if (both[1] > both[0] + control.identical_bounds_tol).all() else None


def _is_vector(bound: Any, size: int) -> bool:
    return type(bound) is np.ndarray and bound.shape == (size,) and bound.dtype == float


def _is_everywhere(bound: Any, value: float, size: int) -> bool:
    if _is_vector(bound, size):
        return not np.count_nonzero(bound != value)
    return isinstance(bound, int | float) and bound == value
