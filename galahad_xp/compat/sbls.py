"""A stand-in for `galahad.sbls`."""

import warnings
from collections.abc import Mapping
from typing import Any

from galahad_xp import sbls
from galahad_xp.compat.package import Package, Pattern, unsolved
from galahad_xp.compat.records import fill, ignore
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike
from galahad_xp.inputs.matrices import StoredMatrix
from galahad_xp.sbls.control import FOR_ITERATION
from galahad_xp.sbls.leading import BLOCK, EXACT, GIVEN

__all__ = ["factorize_matrix", "information", "initialize", "load", "solve_system", "terminate"]
_package = Package("sbls", sbls.Control)


def initialize() -> dict[str, Any]:
    """Start afresh, and return the options with GALAHAD's defaults."""
    return _package.initialize()


def load(
    n: int,
    m: int,
    H_type: str,
    H_ne: int,
    H_row: ArrayLike,
    H_col: ArrayLike,
    H_ptr: ArrayLike,
    A_type: str,
    A_ne: int,
    A_row: ArrayLike,
    A_col: ArrayLike,
    A_ptr: ArrayLike,
    C_type: str,
    C_ne: int,
    C_row: ArrayLike,
    C_col: ArrayLike,
    C_ptr: ArrayLike,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Take the patterns of A and of the lower triangles of H and C, with 0-based indices, and the options."""
    with _package.loading(options):
        for name in _package.keywords.keys() & FOR_ITERATION:
            del _package.keywords[name]
            ignore(f"option {name} has no effect: solve_system does not iterate")
        if _package.keywords.get("preconditioner") == BLOCK:
            del _package.keywords["preconditioner"]
            ignore(f"preconditioner {BLOCK} has no factors, so the default holds")
        # As in GALAHAD, no other option chooses it.
        _package.keywords["preconditioner"] = _package.keywords.get("preconditioner") or EXACT
        patterns = (
            Pattern.of(H_type, (n, n), H_ne, H_row, H_col, H_ptr),
            Pattern.of(A_type, (m, n), A_ne, A_row, A_col, A_ptr),
            Pattern.of(C_type, (m, m), C_ne, C_row, C_col, C_ptr),
        )
        _package.loaded = {"n": n, "m": m, "patterns": patterns}


def factorize_matrix(
    n: int,
    m: int,
    H_ne: int,
    H_val: ArrayLike,
    A_ne: int,
    A_val: ArrayLike,
    C_ne: int,
    C_val: ArrayLike,
    D: ArrayLike = None,
) -> None:
    """Form and factorize the preconditioner. Only preconditioner 5 reads `D`. A later call reuses the analysis."""
    if _package.solving(n=n, m=m):
        loaded, keywords = _package.loaded, _package.keywords
        earlier = loaded.get("factors")
        loaded["factors"] = None  # until this call succeeds
        with _package.reporting(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* was added to the diagonal of H")  # GALAHAD says so in `perturbed`
            H, A, C = map(Pattern.filled, loaded["patterns"], (H_val, A_val, C_val))
            matrices = _lower_triangle(H), A, _lower_triangle(C)
            D = D if keywords.get("preconditioner") == GIVEN else None
            loaded["factors"] = (
                earlier.update(*matrices, D=D) if earlier else sbls.factorize(*matrices, D=D, **keywords)
            )
            fill(_package.inform, loaded["factors"])


def _lower_triangle(given: StoredMatrix) -> Any:
    """GALAHAD mirrors an entry that is above the diagonal. A whole symmetric matrix is taken as it is."""
    M, order = given.entries, given.shape[0]
    if not M.is_sparse or not (above := M.band(-1, order)).nnz:
        return given
    asymmetry = abs(M.band(order, -1) + -above.T).host().sum()
    return M.band(order, 0) + above.T if asymmetry else given


def solve_system(n: int, m: int, rhs: ArrayLike) -> Array:
    """Solve with the preconditioner. If it could not be factorized, that status stays."""
    if _package.solving(n=n, m=m):
        _package.require("factors" in _package.loaded, "factorize_matrix")
        if factors := _package.loaded["factors"]:
            with _package.reporting(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", Status.ILL_CONDITIONED.message)  # every failing status gets one
                solution = factors.solve(rhs)
                fill(_package.inform, factors, status=min(factors.status, 0))
                return solution
    return unsolved(n + m, statuses=0)[0]


def information() -> dict[str, Any]:
    """The status and the figures of the last call."""
    return _package.information()


def terminate() -> None:
    """Forget the problem."""
    _package.terminate()
