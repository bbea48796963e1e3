"""SciPy's compiled solver for small nonnegative fits, and the two ways to make a fit small for it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from galahad_xp.backends.machine import CPU

_SHIFT = 3e-14  # outweighs the rounding of a singular Gram matrix
_WORTHWHILE = 4000  # from so many entries on, a tall matrix repays its reduction to a square one
_SERIAL = 100  # up to this order, LAPACK wakes no threads
_POOL = 64  # columns that join the support in each round of sifting
_ROUNDS = 5, 20  # the usual number, and the most
_FACE = 30  # free variables, as a guess


class Nnls:
    """The `Kernel` protocol."""

    def price(self, o: int, n: int) -> float:
        if n > 6 * _POOL:
            return _ROUNDS[0] * (o * n * CPU.entry + self.price(o, _POOL + _FACE))
        rows = o if o < 2 * n else n
        return 30 * CPU.call + 2 * CPU.entry * rows * n * min(rows, n, _FACE) + 2 * CPU.flop * o * n * n

    def __call__(self, A: Any, B: Any, total: float | None) -> Any:
        solve = _sifted if A.shape[1] > 6 * _POOL else _whole
        try:
            return solve(A, B, total) if B.ndim == 1 else np.array([solve(A, b, total) for b in B.T]).T.copy()
        except (RuntimeError, ValueError):  # too many iterations, numbers that overflowed, or a zero column
            return None


@cache
def _nnls() -> Callable[..., Any]:
    from scipy.optimize import nnls  # this import takes as long as a thousand small fits

    return nnls


def _whole(A: Any, b: Any, total: float | None) -> Any:
    o, n = A.shape
    if total is not None:  # on a simplex A x - b is (A - b) x, and a further row keeps x from zero
        M, b, given = np.empty((o + 1, n)), np.zeros(o + 1), b
        np.subtract(A, (given / total)[:, None], out=M[:o])
        A, M[o] = M, (M[:o, 0] @ M[:o, 0]) ** 0.5 or 1.0
        b[o] = M[o, 0]
    x = _nnls()(A, b, maxiter=10 * n)[0] if o < 2 * n or A.size < _WORTHWHILE else _reduced(A, b)
    return x if total is None else x * (total / np.add.reduce(x))


def _reduced(A: Any, b: Any) -> Any:
    """For a tall A, solve on the Gram matrix's factor. If that is nearly singular, a step on the face wins back its
    lost digits."""
    G, n = A.T @ A, A.shape[1]
    diagonal = G.reshape(-1)[:: n + 1]
    U, failed = lapack.dpotrf(G.T) if n <= _SERIAL else (None, True)
    if failed:
        diagonal *= 1 + _SHIFT
        U = np.linalg.cholesky(G).T
    x = _nnls()(U, blas.dtrsv(U, b @ A, trans=1), maxiter=10 * n)[0]
    if failed and (free := x.nonzero()[0]).size:
        x[free] = np.maximum(x[free] + np.linalg.solve(G[free][:, free], ((b - A @ x) @ A)[free]), 0.0)
    return x


def _sifted(A: Any, b: Any, total: float | None) -> Any:
    """For many columns, solve on the support and the steepest column of each run."""
    n, support, values = A.shape[1], np.arange(0), np.zeros(0)
    length = -(-n // _POOL)
    starts, claims, r, level = np.arange(0, n, length), np.full(n + -n % length, -np.inf), b, -np.inf
    for _ in range(_ROUNDS[1]):
        np.matmul(r, A, out=claims[:n])
        if total is None or support.size:
            level = claims[support].max(initial=0.0 if total is None else -np.inf)
        best = starts + claims.reshape(-1, length).argmax(axis=1)
        best = best[claims[best] > level]
        if not best.size:
            break
        if support.size > _POOL:
            raise RuntimeError("the support is too large to sift")
        pool = np.concatenate([support, best])
        x = _whole(columns := A.take(pool, axis=1), b, total)
        gained = x[support.size :].any()
        r, support, values = b - columns @ x, pool[x > 0], x[x > 0]
        if not gained:
            break
    x = np.zeros(n)
    x[support] = values
    return x
