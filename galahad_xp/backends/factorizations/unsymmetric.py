"""Factorizations of unsymmetric matrices on the host, for ranks and bases."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from galahad_xp.backends.sparse import kept, row_indices
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.status import Status

_IS_DENSE = dict.fromkeys(["auto", "superlu", "gls", "ma28", "ma48"], False) | {"dense": True, "getr": True}
_KEEP_ORDER = {"SymmetricMode": True, "Equil": False}  # the first stops SuperLU from postordering


def independent_columns(A: Any, tolerance: float) -> Any:
    """The columns whose pivots in QR with pivoting exceed `tolerance` times the first."""
    if A.size == 0:
        return np.zeros(0, int)
    R, order = scipy.linalg.qr(A, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(R.diagonal())
    return np.sort(order[: np.sum(pivots > tolerance * pivots[0])])


def basis(A: Any, pivot_tolerance: float, by_transpose: bool) -> Any:
    """Columns of a wide A that make a square matrix, invertible unless A lacks full row rank."""
    A = A.copy()
    A.eliminate_zeros()
    try:
        return np.sort((_by_elimination if by_transpose else _by_matching)(A, pivot_tolerance))
    except (RuntimeError, ValueError) as error:
        raise FactorizationError(f"no basis of A was found: {error}", Status.BASIS_FAILED) from None


def _by_matching(A: Any, pivot_tolerance: float) -> Any:
    """Give each row a column of its own, with the largest product of entries. Cancellation goes unseen."""
    sizes = np.abs(A.data) / abs(A).max(axis=1).toarray().ravel()[row_indices(A)]
    costs = sp.csr_array((np.round(1 - 8 * np.log(sizes)), A.indices, A.indptr), shape=A.shape)
    try:
        return min_weight_full_bipartite_matching(kept(costs, sizes >= pivot_tolerance))[1]
    except ValueError:  # the large entries alone do not cover the rows
        return min_weight_full_bipartite_matching(costs)[1]


def _by_elimination(A: Any, pivot_tolerance: float) -> Any:
    """The pivot rows of Gaussian elimination on A'.

    SuperLU wants a square matrix, so A' is padded with columns that are eliminated last. Any padding
    that completes A' will do. Unit vectors outside a matching usually do, and a chain of tiny random
    entries covers the rest.
    """
    m, n = A.shape
    matched = _by_matching(A, 0.0)
    if m == n:
        return matched
    rng = np.random.default_rng(0)
    pattern = sp.csc_array(abs(A)[:, matched].T + m * abs(A).max() * sp.eye_array(m))
    order = np.argsort(splu(pattern, permc_spec="COLAMD").perm_c)
    rows = np.concatenate([matched[order], np.setdiff1d(np.arange(n), matched)])
    tall = sp.csc_array(A[order][:, rows].T)
    padding = sp.eye_array(n, n - m, k=-m)
    for _ in range(2):
        square = sp.hstack([tall, padding], format="csc")
        try:
            lu = splu(square, permc_spec="NATURAL", diag_pivot_thresh=pivot_tolerance, options=_KEEP_ORDER)
        except RuntimeError:
            padding = padding + sp.csc_array((rng.random(m), (np.arange(m), np.arange(m) % (n - m))), (n, n - m))
            continue
        return rows[np.isin(lu.perm_r, lu.perm_c[:m])]
    return matched


def is_dense(library: str) -> bool:
    """Whether the library that a caller named is LAPACK, and not SuperLU."""
    name = library.strip().lower()
    if name not in _IS_DENSE:
        known = ", ".join(_IS_DENSE)
        raise InputError(f"unsymmetric solver {library!r} is unknown; these are: {known}", Status.UNKNOWN_SOLVER)
    return _IS_DENSE[name]


def lu(A: Any, library: str) -> Callable[[Any, bool], Any]:
    """A solver for a square matrix or, if its second argument says so, for the transpose."""
    dense = is_dense(library)
    try:
        if A.shape[0] == 0:
            return lambda B, transposed: B
        if dense:
            factors, pivots, info = scipy.linalg.lapack.dgetrf(A.toarray())
            if info:
                raise RuntimeError("a pivot is zero")
            return lambda B, transposed: scipy.linalg.lapack.dgetrs(factors, pivots, B, trans=transposed)[0]
        sparse = splu(sp.csc_array(A, copy=True))
    except RuntimeError as error:
        raise FactorizationError(f"the basis of A is singular: {error}", Status.BASIS_FAILED) from None
    return lambda B, transposed: sparse.solve(B, trans="T" if transposed else "N")
