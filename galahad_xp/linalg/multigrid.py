"""One cycle of multigrid by smoothed aggregation: a definite approximation to the inverse of a symmetric matrix.

Vanek, Mandel and Brezina (1996), Computing 56, 179-196. The smoother is a polynomial, so the cycle is only products.
"""

from typing import NamedTuple

from galahad_xp.backends.aggregation import aggregates
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array

_COARSEST = 200  # the order up to which a matrix is inverted
_STRENGTH = 0.2  # on the finest level. It halves on each, since coarse rows have more and smaller entries.
_STEPS = (1.12, 3.2)  # of Jacobi's method, for eigenvalues up to one: a Chebyshev polynomial that damps the upper ones
_SMOOTHING = 1.5  # the length of the one step that smooths an aggregate
_BOLDER = 1.18  # those steps are stable up to 1.2, and the eigenvalues of a coarse level stay well below their bound
_NULL = 1e-11  # a scaled eigenvalue or row below this is the rounding of a zero


class _Level(NamedTuple):
    K: Matrix
    steps: list[Array]  # the weights of each of Jacobi's steps
    P: Matrix | None  # from the next level to this one


class Multigrid:
    """For a sparse K whose small eigenvalues belong to vectors that are locally constant. K may be singular."""

    def __init__(self, K: Matrix) -> None:
        backend, xp = K.backend, K.backend.xp
        self._levels: list[_Level] = []
        gathered = backend.full((K.shape[0], 1), 0.0)  # the sizes of the finest rows that each row is made of
        while True:
            # With these weights, no eigenvalue is above one.
            sums = abs(K) @ xp.ones_like(gathered)
            weights, gathered = xp.where(sums > _NULL * gathered, 1 / sums, 0.0), xp.maximum(gathered, sums)
            if K.shape[0] <= _COARSEST:
                self._coarsest = _pseudoinverse(K, weights)
                return
            weights = _BOLDER * weights if self._levels else weights
            groups, P = aggregates(K, _STRENGTH / 2 ** len(self._levels)), None
            if groups.nnz:
                P = groups + K.product(groups).scaled(rows=-_SMOOTHING * weights)
            self._levels.append(_Level(K, [step * weights for step in _STEPS], P))
            if P is None:
                return
            K, gathered = P.T.product(K.product(P)), groups.T @ gathered

    def __call__(self, rhs: Array, depth: int = 0) -> Array:
        if depth == len(self._levels):
            return self._coarsest @ rhs
        K, steps, P = self._levels[depth]
        x = steps[0] * rhs
        for weights in steps[1:]:
            x += weights * (rhs - K @ x)
        if P is not None:
            x += P @ self(P.T @ (rhs - K @ x), depth + 1)
        for weights in steps:
            x += weights * (rhs - K @ x)
        return x


def _pseudoinverse(K: Matrix, weights: Array) -> Array:
    """With every eigenvalue made positive."""
    xp, root = K.backend.xp, K.backend.xp.sqrt(weights)
    values, vectors = xp.linalg.eigh(root * K.dense() * root.T)
    vectors = root * vectors
    return (vectors * xp.where(abs(values) > _NULL, 1 / abs(values), 1.0)) @ vectors.T
