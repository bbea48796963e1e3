"""A reference solver in 260 digits, for a few variables. It shares nothing with the library."""

import decimal
from decimal import Decimal

import numpy as np

DIGITS = decimal.Context(prec=260, Emin=-9999, Emax=9999)
RIDGE, RUNAWAY, ZERO = Decimal("1e-90"), Decimal("1e50"), Decimal("1e-135")
exact = np.vectorize(lambda value: value if isinstance(value, Decimal) else Decimal(float(value)), otypes=[object])


def _solved(K, v):
    """By Gaussian elimination."""
    K = np.c_[K, v]
    for j in range(len(v)):
        pivot = j + int(np.argmax(abs(K[j:, j])))
        K[[j, pivot]] = K[[pivot, j]]
        K[j] = K[j] / K[j, j]
        others = np.arange(len(v)) != j
        K[others] -= np.outer(K[others, j], K[j])
    return K[:, -1]


def minimize_under(H, c, lower, upper, C, x):
    """`minimize`, with bounds on (C x, x) in the place of the sums."""
    m, n = C.shape
    wide, E, v = exact(np.zeros((m + n, m + n))), np.c_[exact(-np.eye(m)), C], np.r_[C @ x, x]
    wide[m:, m:] = H
    v = minimize(wide, np.r_[exact(np.zeros(m)), c], lower, upper, E, v, 0 * v)
    return v if v is None else v[m:]


def minimize(H, c, lower, upper, E, x, target):
    """Of the minimizers of x'H x / 2 - c'x within the bounds and with E x as at the feasible start x, the one nearest
    to the target. None if the objective has no least value. A tiny ridge makes every face definite.

    The rows of E are the sums of cohorts, or each has a slack of its own as its first variable.
    """
    n = len(c)
    unit = max(*H.diagonal(), *abs(c)) or Decimal(1)
    H, c = H + RIDGE * unit * exact(np.eye(n)), c + RIDGE * unit * target
    free = (lower < x) & (x < upper)
    for row in E:  # each row keeps a variable that counts as free
        free[np.flatnonzero(row)[0]] = True
    for _ in range(100 * n):
        face, k, g = np.flatnonzero(free), np.count_nonzero(free), H @ x - c
        K = np.block([[H[np.ix_(face, face)], E[:, face].T], [E[:, face], exact(np.zeros((len(E),) * 2))]])
        step = _solved(K, np.r_[-g[face], exact(np.zeros(len(E)))])
        size = ZERO * (1 + max(abs(x)))
        stops = [
            ((lower[j] if d < 0 else upper[j]) - x[j]) / d if abs(d) > size else 2
            for j, d in zip(face, step, strict=False)
        ]
        alpha = min([1, *stops])
        x[face] += alpha * step[:k]
        if alpha < 1:
            j = face[i := stops.index(alpha)]
            x[j], free[j] = lower[j] if step[i] < 0 else upper[j], False
            continue
        z = H @ x - c + (E.T @ step[k:] if len(E) else 0)
        least = ZERO * unit * (1 + max(abs(x)))
        wrong = np.flatnonzero(~free & (((z < -least) & (x < upper - size)) | ((z > least) & (x > lower + size))))
        if not len(wrong):
            return x if max(abs(x)) < RUNAWAY else None
        free[wrong[0]] = True
    raise AssertionError("the oracle has cycled")
