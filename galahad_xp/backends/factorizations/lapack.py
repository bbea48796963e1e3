"""Dense symmetric factorizations on the host."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from galahad_xp.backends.protocol import NOT_DEFINITE, Factors
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Map

_SMALL_ORDER = 30  # up to this order, neither LAPACK's factorization nor its solves use threads
_BLOCK = 128  # columns that `_by_blocks` takes at a time


def cholesky(M: Any) -> Map:
    if not len(M):
        return lambda B: B
    if len(M) <= _SMALL_ORDER:
        factor, info = lapack.dpotrf(M.T)
        if info:
            raise FactorizationError(NOT_DEFINITE)
        return lambda B: lapack.dpotrs(factor, B)[0]
    # NumPy and SciPy each bring a pool of BLAS threads, and the two slow each other down. The
    # products are NumPy's, so the factorization is too.
    try:
        U = _by_blocks(M).T if len(M) >= 10 * _BLOCK else np.linalg.cholesky(M.T).T
    except np.linalg.LinAlgError:
        raise FactorizationError(NOT_DEFINITE) from None

    return lambda B: lapack.dpotrs(U, B)[0] if B.shape[1] > 4 else column_by_column(U, B)


def column_by_column(U: Any, B: Any) -> Any:
    """Solve U'U X = B by dtrsv, which never wakes SciPy's threads."""
    return np.array([blas.dtrsv(U, blas.dtrsv(U, b, trans=1)) for b in B.T]).T


def _by_blocks(M: Any) -> Any:
    """The lower factor, from products alone. NumPy's own spends half of its time on copies of a large matrix."""
    L = np.zeros_like(M, order="C")
    for begin in range(0, len(M), _BLOCK):
        block = slice(begin, begin + _BLOCK)
        panel = M[begin:, block] - L[begin:, :begin] @ L[block, :begin].T
        L[block, block] = corner = np.linalg.cholesky(panel[:_BLOCK])
        L[begin + _BLOCK :, block] = panel[_BLOCK:] @ np.linalg.inv(corner).T
    return L


def ldl(M: Any) -> Factors:
    """Bunch and Kaufman's factorization."""
    workspace, _ = lapack.dsytrf_lwork(len(M), lower=1)
    factors, pivots, info = lapack.dsytrf(M.T, lower=1, lwork=int(workspace))
    if info:
        raise FactorizationError("the dense factorization met a zero pivot")
    # Each 2 by 2 pivot has one eigenvalue of each sign.
    negatives = np.count_nonzero(factors.diagonal()[pivots > 0] < 0) + np.count_nonzero(pivots < 0) // 2
    return Factors(lambda B: lapack.dsytrs(factors, pivots, B, lower=1)[0], int(negatives))
