"""Dense symmetric factorizations on the host."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from galahad_xp.backends.protocol import Factors
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Map

_SMALL_ORDER = 30  # up to this order, LAPACK uses no threads
_SWEPT_ORDER = 24  # up to this order, one array operation a pivot beats one LAPACK call a matrix


def cholesky(M: Any) -> Map:
    """Factorize the matrices M[:, :, i]."""
    order, _, count = M.shape
    if order == 0:
        return lambda B: B
    if order == 1 and (M > 0).all():
        return lambda B: B / M
    if count == 1 and order <= _SMALL_ORDER:
        factor, info = lapack.dpotrf(M[:, :, 0].T)
        if info:
            raise FactorizationError("Cholesky's factorization met a matrix that is not definite")
        return lambda B: lapack.dpotrs(factor, B[:, :, 0])[0][:, :, None]
    if count > 16 * order and order <= _SWEPT_ORDER:
        return _substitution(_swept_factors(M))
    # NumPy and SciPy each bring a pool of BLAS threads, and the two slow each other down. The
    # products are NumPy's, so the factorization is too.
    try:
        L = np.linalg.cholesky(M.T)
    except np.linalg.LinAlgError:
        raise FactorizationError("Cholesky's factorization met a matrix that is not definite") from None
    if count > 1:
        return _substitution(L.transpose(1, 2, 0))
    U = L[0].T

    def solve(B: Any) -> Any:
        if B.shape[1] > 4:
            return lapack.dpotrs(U, B[:, :, 0])[0][:, :, None]
        # dtrsv never wakes SciPy's threads.
        return np.array([blas.dtrsv(U, blas.dtrsv(U, b, trans=1)) for b in B[:, :, 0].T]).T[:, :, None]

    return solve


def _swept_factors(M: Any) -> Any:
    """All the factors at once, a column at a time. The upper triangles hold nothing of use."""
    L = np.empty_like(M)
    for j in range(M.shape[0]):
        column = M[j:, j] - np.einsum("ipk,pk->ik", L[j:, :j], L[j, :j])
        if not (column[0] > 0).all():
            raise FactorizationError("Cholesky's factorization met a matrix that is not definite")
        np.multiply(column, 1 / np.sqrt(column[0]), out=L[j:, j])
    return L


def _substitution(L: Any) -> Map:
    def solve(B: Any) -> Any:
        X = np.empty(B.shape)
        for j in range(len(L)):
            X[j] = (B[j] - np.einsum("pk,pck->ck", L[j, :j], X[:j])) / L[j, j]
        for j in reversed(range(len(L))):
            X[j] = (X[j] - np.einsum("pk,pck->ck", L[j + 1 :, j], X[j + 1 :])) / L[j, j]
        return X

    return solve


def ldl(M: Any) -> Factors:
    """Bunch and Kaufman's factorization."""
    workspace, _ = lapack.dsytrf_lwork(len(M), lower=1)
    factors, pivots, info = lapack.dsytrf(M.T, lower=1, lwork=int(workspace))
    if info:
        raise FactorizationError("the dense factorization met a zero pivot")
    # Each 2 by 2 pivot has one eigenvalue of each sign.
    negatives = np.count_nonzero(factors.diagonal()[pivots > 0] < 0) + np.count_nonzero(pivots < 0) // 2
    return Factors(lambda B: lapack.dsytrs(factors, pivots, B, lower=1)[0], int(negatives))
