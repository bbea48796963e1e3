"""The plainest call, which programs make thousands of times: it needs no conversion and next to no checks."""

import os
from typing import Any

import numpy as np

from galahad_xp.backends.detect import HOST
from galahad_xp.backends.protocol import Backend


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


def is_everywhere(bound: Any, value: float, size: int) -> bool:
    """Whether a bound is this value for each variable."""
    if type(bound) is np.ndarray:
        return bound.shape == (size,) and bound.dtype == float and not np.count_nonzero(bound != value)
    return isinstance(bound, int | float) and bound == value
