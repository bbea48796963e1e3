"""A stand-in for `galahad.sllsb`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from galahad_xp import sllsb
from galahad_xp.compat.package import Package, Pattern, start, unsolved, weight
from galahad_xp.compat.records import fill, ignore
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array, ArrayLike

__all__ = ["information", "initialize", "load", "solve", "terminate"]
_package = Package("sllsb", sllsb.Control)


def initialize() -> dict[str, Any]:
    """Start afresh, and return the options with GALAHAD's defaults."""
    return _package.initialize()


def load(
    n: int,
    o: int,
    m: int,
    Ao_type: str,
    Ao_ne: int,
    Ao_row: ArrayLike,
    Ao_col: ArrayLike,
    Ao_ptr_ne: int,
    Ao_ptr: ArrayLike,
    cohort: ArrayLike = None,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Take the pattern of the o by n matrix and the m cohorts, both 0-based, and the options."""
    with _package.loading(options):
        cohort = None if cohort is None else np.array(cohort)
        if cohort is None and m != 1:
            ignore(f"m is {m}, but without cohort all the variables are in one")
        if cohort is not None and not np.array_equal(found := np.unique(cohort[cohort >= 0]), np.arange(m)):
            raise InputError(f"m is {m}, so the cohorts must be 0 to {m - 1}, but they are {found}")
        A = Pattern.of(Ao_type, (o, n), Ao_ne, Ao_row, Ao_col, Ao_ptr)
        _package.loaded = {"n": n, "o": o, "m": m, "A": A, "cohort": cohort}


def solve(
    n: int,
    o: int,
    m: int,
    Ao_ne: int,
    Ao_val: ArrayLike,
    b: ArrayLike,
    sigma: float,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
) -> tuple[Array, ...]:
    """Solve from `x`, and return x, y, z, r and x_stat. The estimates `y` and `z` are not read."""
    if _package.solving(n=n, o=o, m=m):
        with _package.reporting():
            A, cohort = _package.loaded["A"].filled(Ao_val), _package.loaded["cohort"]
            fit = sllsb.solve(A, b, cohort=cohort, sigma=weight(sigma), w=w, x_s=x_s, x0=start(x), **_package.keywords)
            fill(_package.inform, fit, feasible=True)
            y = np.r_[fit.y, np.zeros(max(m, 0))][: max(m, 0)]  # m entries, even if there is only the one cohort
            return fit.x, y, fit.z, fit.r, fit.x_stat.astype(np.int32)
    return unsolved(n, m, n, o, n, statuses=1)


def information() -> dict[str, Any]:
    """The status and the figures of the last call."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.terminate()
