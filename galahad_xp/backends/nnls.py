"""SciPy's compiled solver for small nonnegative fits, and the two ways to make a fit small for it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from galahad_xp.backends.factorizations.stacks import SERIAL
from galahad_xp.backends.least_distance import LeastDistance
from galahad_xp.backends.machine import CPU

_SHIFT = 3e-14  # outweighs the rounding of a singular Gram matrix
_DEPENDENT = 1e-8  # a pivot's share of its diagonal entry, below which its column adds little to the ones before
_WORTHWHILE = 4000  # from so many entries on, a tall matrix repays its reduction to a square one
_POOL, _SMALL_POOL = 64, 32  # columns that join the support in each round of sifting: of A, and of its factor
_WIDE = 6 * _POOL  # a matrix with more columns is sifted
_USUAL_ROUNDS, _MOST_ROUNDS = 5, 20
_FACE = 30  # free variables, as a guess


class Nnls:
    """The `Kernel` protocol."""

    def price(self, o: int, n: int) -> float:
        if n > _WIDE:
            return _USUAL_ROUNDS * (o * n * CPU.entry + self.price(o, _POOL + _FACE))
        rows = o if o < 2 * n else n
        return 30 * CPU.call + 2 * CPU.entry * rows * n * min(rows, n, _FACE) + 2 * CPU.flop * o * n * n

    def price_in_box(self, o: int, n: int) -> float:
        return 100 * CPU.call + CPU.entry * (2 * n**3 + o * n)  # without the Gram matrix, which any method would form

    def in_box(self, A: Any, B: Any, lower: Any, upper: Any, sums: tuple[Any, Any] | None = None) -> Any:
        E, totals = sums or (np.empty((0, A.shape[1])), B[:0])
        try:
            fit = LeastDistance(A, E, _nnls())
            if B.ndim == 1:
                return fit(B, lower, upper, totals)
            columns = (np.broadcast_to(V, (len(V), B.shape[1])).T for V in (B, lower, upper, totals))
            return np.array([fit(*given) for given in zip(*columns, strict=True)]).T.copy()
        except (RuntimeError, ValueError):
            return None

    def __call__(self, A: Any, B: Any, total: float | None) -> Any:
        try:
            if A.shape[1] > _WIDE:
                return _sifted(A, B.reshape(len(B), -1), total).reshape(-1, *B.shape[1:])
            return _whole(A, B, total) if B.ndim == 1 else np.array([_whole(A, b, total) for b in B.T]).T.copy()
        except (RuntimeError, ValueError):  # too many iterations, numbers that overflowed, or a zero column
            return None


@cache
def _nnls() -> Callable[..., Any]:
    from scipy.optimize import nnls  # this import takes as long as a thousand small fits

    return nnls


def _whole(A: Any, b: Any, total: float | None) -> Any:
    o, n = A.shape
    if total is not None:  # on a simplex A x - b is (A - b) x, and a further row keeps x from zero
        M = np.empty((o + 1, n))
        np.subtract(A, (b / total)[:, None], out=M[:o])
        A, b = M, np.zeros(o + 1)
        M[o] = b[o] = (M[:o, 0] @ M[:o, 0]) ** 0.5 or 1.0
    x = _nnls()(A, b, maxiter=10 * n)[0] if o < 2 * n or A.size < _WORTHWHILE else _reduced(A, b)
    return x if total is None else x * (total / np.add.reduce(x))


def _reduced(A: Any, b: Any) -> Any:
    """For a tall A, solve on the Gram matrix's factor. If that is nearly singular, a step on the face wins back its
    lost digits."""
    G, n = A.T @ A, A.shape[1]
    diagonal = G.reshape(-1)[:: n + 1]
    U, failed = lapack.dpotrf(G.T) if n <= SERIAL else (None, True)
    if failed:
        diagonal *= 1 + _SHIFT
        U = np.linalg.cholesky(G).T
    x = _on_factor(U, blas.dtrsv(U, b @ A, trans=1), diagonal)
    if failed and (free := x.nonzero()[0]).size:
        x[free] = np.maximum(x[free] + np.linalg.solve(G[free][:, free], ((b - A @ x) @ A)[free]), 0.0)
    return x


def _on_factor(U: Any, c: Any, diagonal: Any) -> Any:
    """If most columns nearly depend on the ones before them, few will be free, and sifting is the quicker."""
    if len(c) > 3 * _SMALL_POOL and np.count_nonzero(U.diagonal() ** 2 > _DEPENDENT * diagonal) < _SMALL_POOL:
        with suppress(RuntimeError):
            return _sifted(U, c[:, None], None, _SMALL_POOL)[:, 0]
    return _nnls()(U, c, maxiter=10 * len(c))[0]


def _sifted(A: Any, B: Any, total: float | None, runs: int = _POOL) -> Any:
    """For many columns: cut them into runs, and solve on the support and the steepest column of each run."""
    n, count = A.shape[1], B.shape[1]
    length = -(-n // runs)  # of a run, rounded up
    starts = np.arange(0, n, length)
    X, R = np.zeros((n, count)), B.T.copy()
    slopes = np.full((count, n + -n % length), -np.inf)  # A'r for each problem, padded to whole runs
    supports = dict.fromkeys(range(count), np.arange(0))  # of the problems that are still running
    for turn in range(_MOST_ROUNDS):
        running = list(supports)
        np.matmul(R[running], A, out=slopes[: len(running), :n])
        if total is not None and turn == 0:  # on a simplex, start from the vertices nearest to b
            slopes[:, :n] -= total / 2 * np.einsum("ij,ij->j", A, A)
        steepest = starts + slopes[: len(running)].reshape(len(running), -1, length).argmax(axis=2)
        for i, slope, best in zip(running, slopes, steepest, strict=False):
            support = supports.pop(i)
            best = best[slope[best] > slope[support].max(initial=0.0 if total is None else -np.inf)]
            if not best.size:
                continue
            if support.size > runs:
                raise RuntimeError("the support is too large to sift")
            pool = np.concatenate([support, best])
            X[pool, i] = x = _whole(columns := A.take(pool, axis=1), B[:, i], total)
            if x[support.size :].any():
                R[i], supports[i] = B[:, i] - columns @ x, pool[x > 0]
        if not supports:
            break
    return X
