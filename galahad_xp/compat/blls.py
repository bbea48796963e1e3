"""A stand-in for `galahad.blls`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from galahad_xp import blls
from galahad_xp.compat.package import Package, Pattern, start, unsolved, weight
from galahad_xp.compat.records import fill, ignore
from galahad_xp.core.types import Array, ArrayLike

__all__ = ["information", "initialize", "load", "solve", "terminate"]
_package = Package("blls", blls.Control)


def initialize() -> dict[str, Any]:
    """Start afresh, and return the options with GALAHAD's defaults."""
    return _package.initialize()


def load(
    n: int,
    o: int,
    Ao_type: str,
    Ao_ne: int,
    Ao_row: ArrayLike,
    Ao_col: ArrayLike,
    Ao_ptr_ne: int,
    Ao_ptr: ArrayLike,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Take the pattern of the o by n matrix, with 0-based indices, and the options."""
    with _package.loading(options):
        if _package.keywords.get("preconditioner") == 2:
            del _package.keywords["preconditioner"]
            ignore("option preconditioner asks for the caller's own, which this module cannot take")
        _package.loaded = {"n": n, "o": o, "A": Pattern.of(Ao_type, (o, n), Ao_ne, Ao_row, Ao_col, Ao_ptr)}


def solve(
    n: int,
    o: int,
    Ao_ne: int,
    Ao_val: ArrayLike,
    b: ArrayLike,
    sigma: float,
    x_l: ArrayLike,
    x_u: ArrayLike,
    x: ArrayLike,
    z: ArrayLike,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
) -> tuple[Array, ...]:
    """Solve from `x`, and return x, z, r, g and x_stat. `z` follows from x, so its estimate is not read."""
    if _package.solving(n=n, o=o):
        with _package.reporting():
            # There is no x_stat here, so x is the warm start whatever cold_start says.
            keywords = {name: value for name, value in _package.keywords.items() if name != "cold_start"}
            A = _package.loaded["A"].filled(Ao_val)
            fit = blls.solve(A, b, x_l, x_u, sigma=weight(sigma), w=w, x_s=x_s, x0=start(x), **keywords)
            fill(_package.inform, fit, norm_pg=fit.dual_infeasibility)
            return fit.x, fit.z, fit.r, fit.g, fit.x_stat.astype(np.int32)
    return unsolved(n, n, o, n, n, statuses=1)


def information() -> dict[str, Any]:
    """The status and the figures of the last call."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.terminate()
