"""A stand-in for `galahad.wcp`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from galahad_xp import wcp
from galahad_xp.compat.package import Package, Pattern, unsolved
from galahad_xp.compat.records import fill, ignore
from galahad_xp.core.types import Array, ArrayLike

__all__ = ["find_wcp", "information", "initialize", "load", "terminate"]
_package = Package("wcp", wcp.Control)


def initialize() -> dict[str, Any]:
    """Start afresh, and return the options with GALAHAD's defaults."""
    return _package.initialize()


def load(
    n: int,
    m: int,
    A_type: str,
    A_ne: int,
    A_row: ArrayLike,
    A_col: ArrayLike,
    A_ptr: ArrayLike,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Take the pattern of the m by n matrix, with 0-based indices, and the options."""
    with _package.loading(options):
        keywords, strategy = _package.keywords, _package.keywords.get("perturbation_strategy", 2)
        if keywords.get("perturb_start", 0) > 0 and (keywords.get("initial_point") or strategy <= 0):
            del keywords["perturb_start"]
            ignore("option perturb_start has no effect: it needs initial_point 0 and a strategy that relaxes")
        if keywords.get("sbls_control", {}).get("factorization") == 3:
            del keywords["sbls_control"]["factorization"]
            ignore("option sbls_options.factorization has no effect: WCP has no null-space form")
        _package.loaded = {"n": n, "m": m, "A": Pattern.of(A_type, (m, n), A_ne, A_row, A_col, A_ptr)}


def find_wcp(
    n: int,
    m: int,
    A_ne: int,
    A_val: ArrayLike,
    c_l: ArrayLike,
    c_u: ArrayLike,
    x_l: ArrayLike,
    x_u: ArrayLike,
    x: ArrayLike,
    y_l: ArrayLike,
    y_u: ArrayLike,
    z_l: ArrayLike,
    z_u: ArrayLike,
    g: ArrayLike = None,
) -> tuple[Array, ...]:
    """Solve from `x`, and return x, c, y_l, y_u, z_l, z_u, x_stat and c_stat. The dual estimates are not read."""
    if _package.solving(n=n, m=m):
        with _package.reporting():
            found = wcp.solve(_package.loaded["A"].filled(A_val), c_l, c_u, x_l, x_u, g=g, x0=x, **_package.keywords)
            fill(_package.inform, found)
            x_stat, c_stat = (
                np.zeros(size, np.int32) if marks is None else marks.astype(np.int32)
                for marks, size in ((found.x_stat, n), (found.c_stat, m))
            )
            return found.x, found.c, found.y_l, found.y_u, found.z_l, found.z_u, x_stat, c_stat
    return unsolved(n, m, m, m, n, n, n, m, statuses=2)


def information() -> dict[str, Any]:
    """The status and the figures of the last call."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.terminate()
