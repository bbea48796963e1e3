"""Constraints that depend on each other: finding them with the factors at hand, and whether their data agree."""

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.saddle import Saddle

_WIDTHS = (1, 1, 16)  # random vectors in turn. With more null vectors than that, it is cheaper to remove rows.
_STEPS = 6  # of refinement, for each block of them
_VANISHED = 5e-4  # a random vector's part along a null vector is of order one
_EXACT = 1e-13  # what the scaled matrix may leave of a null vector of length one
_ROUNDING = 1e-12  # the share of its terms that a sum of constraints may miss by
_INHERITED = 1e-8  # the same for the rounding of a right-hand side that was computed from larger numbers


class NullSpace:
    """Combinations of the constraints that vanish. The shifted factors solve a consistent system in spite of them."""

    def __init__(self, backend: Backend, vectors: Array, scale: Array) -> None:
        """`vectors` are orthonormal in the scaled system."""
        xp = backend.xp
        self._backend, self.size = backend, vectors.shape[1]
        self.rows = backend.independent_columns(DenseMatrix(backend, vectors.T), 0.0)
        # Each of these is one in a row of its own, and zero in those of the others.
        self._sums = scale * xp.linalg.solve(backend.take(scale * vectors, self.rows).T, vectors.T).T
        self._vectors, self._scale = vectors, scale
        self._kept = 1 - backend.scatter(backend.full((self.size, 1), 1.0), self.rows, scale.shape[0])

    def consistent(self, b: Array) -> Array:
        """The nearest right-hand sides of the constraints that have a solution."""
        return b - _along(self._backend, self._vectors, self._scale * b) / self._scale

    def without_rows(self, y: Array) -> Array:
        """Multipliers that do the same, and are zero in the rows that count as removed."""
        return self._kept * (y - self._sums @ self._backend.take(y, self.rows))

    def conflicts(self, b: Array, terms: Array) -> tuple[Array, Array, Array]:
        """For each of those rows: how far b misses, the terms of that sum, and their root sum of squares."""
        backend, sums = self._backend, self._sums
        miss, spread = _products(backend, sums, b), _products(backend, sums * sums, terms * terms)
        return abs(miss), _products(backend, abs(sums), terms), backend.xp.sqrt(spread)


def _products(backend: Backend, N: Array, Y: Array) -> Array:
    """N'Y. One column is not worth waking BLAS's threads, which would then slow those of the factors."""
    return backend.dot(N, Y)[None, :] if N.shape[1] == 1 else N.T @ Y


def _along(backend: Backend, N: Array, Y: Array) -> Array:
    """The part of Y in the span of orthonormal columns."""
    return N @ _products(backend, N, Y)


def null_vectors(backend: Backend, saddle: Saddle, n: int, precision: float) -> Array | None:
    """An orthonormal basis of the scaled matrix's null space, as multipliers. It has no columns if that is regular.

    None if there are many null vectors, if they move x, or if they are slow to show.
    """
    xp, size = backend.xp, saddle.scale.shape[0]
    found, used = backend.full((size, 0), 0.0), 0
    for width in _WIDTHS:
        # `random` repeats itself, so the vectors that were used are skipped.
        Y = _null_parts(backend, saddle, backend.random((used + width, size))[used:, :].T, found, n)
        used += width
        if Y is None:
            return found[n:, :]
        length = float(xp.max(norms(backend, Y)))
        left, moved = (float(xp.max(norms(backend, V))) / length for V in (_image(saddle, Y), Y[:n, :]))
        if not (left <= max(100 * _EXACT, 10 * precision) and moved <= max(_INHERITED, 100 * precision)):
            return None
        Q, values, _ = xp.linalg.svd(Y, full_matrices=False)
        count = int(xp.count_nonzero(values > _VANISHED))
        found = xp.concat([found, Q[:, :count]], axis=1)
        if count < width:
            return found[n:, :]
    return None


def _image(saddle: Saddle, Y: Array) -> Array:
    return saddle.scale * saddle.product(saddle.scale * Y)


def _null_parts(backend: Backend, saddle: Saddle, Y: Array, known: Array, n: int) -> Array | None:
    """Refinement towards a right-hand side of zero leaves of Y only its null part, less that which is known.

    None if it has none. A random null vector that leaves x alone shows that all do, and then only y counts.
    """
    xp = backend.xp
    image, left = _image(saddle, Y), float("inf")
    for _ in range(_STEPS):
        Y = Y - saddle.approximate(image / saddle.scale) / saddle.scale
        Y = Y - _along(backend, known, Y) if known.shape[1] else Y
        if (length := float(xp.max(norms(backend, Y[n:, :] if known.shape[1] else Y)))) < _VANISHED:
            return None
        image = _image(saddle, Y)
        left, before = float(xp.max(norms(backend, image))) / length, left
        if not _EXACT < left < before / 10:
            break
    return Y


def require_agreement(
    backend: Backend, rows: Array, conflicts: tuple[Array, Array, Array], rhs: Array, precision: float
) -> None:
    """Raise unless each conflict is rounding: that of the solution, or some that the right-hand side inherited."""
    xp, (miss, terms, spread) = backend.xp, conflicts
    inherited = _INHERITED * xp.minimum(spread, xp.max(abs(rhs), axis=0))
    if xp.any(bad := miss > max(_ROUNDING, 100 * precision) * terms + inherited):
        place, column = (int(index[0]) for index in xp.nonzero(bad))
        raise FactorizationError(
            f"the system has no solution: row {int(rows[place])} of A depends on others, "
            f"but its right-hand side conflicts with theirs by {float(miss[place, column]):.3g}",
            Status.SINGULAR,
        )
