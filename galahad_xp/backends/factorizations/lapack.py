"""Dense symmetric factorizations on the host."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from galahad_xp.backends.protocol import NOT_DEFINITE, Factors
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Map

_SMALL_ORDER = 30  # up to this order, neither LAPACK's factorization nor its solves use threads
_BLOCK = 96  # rows that `_by_blocks` takes at a time
_INVERSE = 4  # an inverse costs as much as one right-hand side for every so many rows, since dsytrs has no blocks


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
        U = _by_blocks(M.T if M.flags.c_contiguous else M) if len(M) >= 12 * _BLOCK else np.linalg.cholesky(M.T).T
    except np.linalg.LinAlgError:
        raise FactorizationError(NOT_DEFINITE) from None
    corners = cache(lambda: [lapack.dtrtri(U[block, block])[0] for block in _blocks(len(U))])
    return lambda B: _substituted_by_blocks(U, corners(), B) if B.shape[1] > 4 else column_by_column(U, B)


def column_by_column(U: Any, B: Any) -> Any:
    """Solve U'U X = B by dtrsv, which never wakes SciPy's threads."""
    return np.array([blas.dtrsv(U, blas.dtrsv(U, b, trans=1)) for b in B.T]).T


def _blocks(order: int) -> list[slice]:
    return [slice(begin, begin + _BLOCK) for begin in range(0, order, _BLOCK)]


def _substituted_by_blocks(U: Any, corners: list[Any], B: Any) -> Any:
    """The same by NumPy's products, given the inverses of U's diagonal blocks."""
    X, steps = np.empty(B.shape), list(zip(_blocks(len(U)), corners, strict=True))
    for block, corner in steps:
        X[block] = corner.T @ (B[block] - U[: block.start, block].T @ X[: block.start])
    for block, corner in reversed(steps):
        X[block] = corner @ (X[block] - U[block, block.stop :] @ X[block.stop :])
    return X


def _by_blocks(M: Any) -> Any:
    """M's upper triangle becomes the factor, by products alone. NumPy's own spends half of its time on copies."""
    for block in _blocks(len(M)):
        begin = block.start
        panel = M[:begin, block].T @ M[:begin, begin:]
        np.subtract(M[block, begin:], panel, out=panel)
        corner = np.linalg.cholesky(panel[:, :_BLOCK])
        M[block, block] = corner.T
        np.matmul(lapack.dtrtri(corner, lower=1)[0], panel[:, _BLOCK:], out=M[block, begin + _BLOCK :])
    return M


def ldl(M: Any) -> Factors:
    """Bunch and Kaufman's factorization."""
    workspace, _ = lapack.dsytrf_lwork(len(M), lower=1)
    factors, pivots, info = lapack.dsytrf(M.T, lower=1, lwork=int(workspace))
    if info:
        raise FactorizationError("the dense factorization met a zero pivot")
    # Each 2 by 2 pivot has one eigenvalue of each sign.
    negatives = np.count_nonzero(factors.diagonal()[pivots > 0] < 0) + np.count_nonzero(pivots < 0) // 2
    inverse = cache(lambda: np.linalg.inv(M))

    def solve(B: Any) -> Any:
        if len(M) > _SMALL_ORDER and _INVERSE * B.shape[1] >= len(M):
            with suppress(np.linalg.LinAlgError):
                return inverse() @ B
        return lapack.dsytrs(factors, pivots, B, lower=1)[0]

    return Factors(solve, int(negatives))
