"""Stacks of semidefinite matrices on the host. Which way is the quickest depends on their order and number."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import lapack

from galahad_xp.backends.factorizations.lapack import column_by_column
from galahad_xp.backends.factorizations.shifted import least_shifted
from galahad_xp.backends.protocol import NOT_DEFINITE, SHIFTS
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Map

_SMALL = 22  # up to this order, a call to LAPACK costs more than its arithmetic
SERIAL = 100  # up to this order, LAPACK's factorization wakes no threads


def semidefinite(M: Any, diagonal: Any) -> Map:
    """See `Backend.semidefinite`."""
    count, order, _ = M.shape
    diagonal = diagonal + SHIFTS[0] * order**0.5
    if order == 1:
        pivots = M + diagonal[:, :, None]
        return lambda B: B / pivots
    if order <= _SMALL and count >= 20 * order:
        return _swept(M, diagonal)
    shifted = M.copy()
    shifted.reshape(count, -1)[:, :: order + 1] += diagonal
    if order <= _SMALL and count > 2:
        return lambda B: _eliminated(shifted, B)
    factors = [_factor(copy, M[i], diagonal[i]) for i, copy in enumerate(shifted)]
    return lambda B: np.array([_substituted(U, V) for U, V in zip(factors, B, strict=True)])


def _factor(shifted: Any, M: Any, diagonal: Any) -> Any:
    """An upper triangle in Fortran's order. It may overwrite `shifted`."""
    return least_shifted(lambda shift: _upper(shifted if shift < SHIFTS[1] else M + np.diag(diagonal + shift)), len(M))


def _upper(M: Any) -> Any:
    if len(M) <= SERIAL:
        U, failed = lapack.dpotrf(M.T, 0, 0, 1)  # upper, not cleaned, in place
        if not failed:
            return U
    else:
        # NumPy and SciPy each bring a pool of BLAS threads, and the two slow each other down. The
        # products are NumPy's, so this is too.
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(M.T).T
    raise FactorizationError(NOT_DEFINITE)


def _substituted(U: Any, B: Any) -> Any:
    if B.size <= SERIAL * 4 and (len(U) <= SERIAL or B.shape[1] > 1):
        return lapack.dpotrs(U, B)[0]
    if B.shape[1] > max(8, len(U) / 6):
        return np.linalg.solve(np.triu(U), np.linalg.solve(np.triu(U).T, B))
    return column_by_column(U, B)


def _eliminated(M: Any, B: Any) -> Any:
    try:
        return np.linalg.solve(M, B)
    except np.linalg.LinAlgError:
        return np.linalg.solve(M + SHIFTS[1] * np.eye(M.shape[1]), B)


def _swept(M: Any, diagonal: Any) -> Map:
    """Cholesky's method on all the matrices at once. With the batch last, each operation runs along it."""
    L = M.transpose(1, 2, 0).copy()
    floor = SHIFTS[0] * M.shape[1] ** 0.5
    for j, added in enumerate(diagonal.T):
        column = L[j:, j]
        column[0] += added
        if j:
            column -= np.einsum("ipk,pk->ik", L[j:, :j], L[j, :j])
        if column[0].min() < floor:  # rounding has eaten a pivot, and the entries below it must not grow
            column[0, column[0] < floor] = SHIFTS[1]
        column *= 1 / np.sqrt(column[0])

    def solve(B: Any) -> Any:
        X = B.transpose(1, 2, 0).copy()
        for j in range(len(L)):
            X[j] -= np.einsum("pk,pck->ck", L[j, :j], X[:j])
            X[j] /= L[j, j]
        for j in reversed(range(len(L))):
            X[j] -= np.einsum("pk,pck->ck", L[j + 1 :, j], X[j + 1 :])
            X[j] /= L[j, j]
        return X.transpose(2, 0, 1)

    return solve
