"""Rows that depend on the others."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.saddle import Saddle, diagonal_saddle
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import short_columns

_DENSE_WORK = 3e7  # operations up to which QR with pivoting is the quicker way
_BLOCK_ENTRIES, _WIDEST = 4_000_000, 256  # the most entries and columns in a block of random vectors
_LEAST_TOLERANCE = 1e-11  # rows that are nearer each other count as dependent, however exact the data
_LOCKED = 1e20  # in C, it keeps a row's entry of Y from changing
_VANISHED = 1e-6  # a random vector that shrinks to this length has no part in the null space
_CANCELLATIONS = 4
_PURIFICATIONS = 5
_COLLAPSED = 1e-6  # an entry that keeps less of itself in a projection was noise


def cancel(saddle: Saddle, A: Matrix, Y: Array, movable: Array | float = 1.0) -> Array:
    """Remove from Y what A' sees of it, given the factors of [[I, A'], [A, -C]] for a tiny C."""
    backend, (m, n) = A.backend, A.shape
    for _ in range(_CANCELLATIONS):
        rhs = backend.xp.concat([A.T @ Y, backend.full((m, Y.shape[1]), 0.0)])
        Y = Y - movable * saddle.solve(rhs, 1.0, 0)[0][n:, :]
    return Y


def null_component(A: Matrix, Y: Array, tolerance: float, ledger: Ledger) -> Array:
    """The part of Y that A' maps to zero, or within `tolerance` of it, in the metric that gives A's rows length one."""
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    if m == 0 or n == 0:
        return Y
    squares = A.T.column_squares()
    lengths = xp.where(squares > 0, xp.sqrt(squares), 1.0)
    A = A.scaled(rows=1 / lengths)
    if not A.is_sparse and m > n:
        Q, values, _ = xp.linalg.svd(A.dense(), full_matrices=False)
        Q = Q * xp.astype(values > 10 * tolerance * values[0], xp.float64)
        Q = Q * xp.astype(squares > 0, xp.float64)  # an empty row has no scale, so even rounding must not mix it in
        return (lengths * Y - Q @ (Q.T @ (lengths * Y))) / lengths
    saddle = diagonal_saddle(A, ("auto", "auto"), ledger)
    saddle.factorize(backend.full((n, 1), 1.0), xp.astype(squares == 0, xp.float64) + (10 * tolerance) ** 2)
    return cancel(saddle, A, lengths * Y) / lengths


def exact_null_vector(A: Matrix, y: Array, tolerance: float, ledger: Ledger) -> Array | None:
    """From a y with a small A'y, one that makes each entry of A'y small beside that entry's own terms.

    Such a y is exact for a matrix within `tolerance` of A, entry by entry. Weighing each equation by its terms
    makes the entries of y that are mere noise collapse, and leaves the others nearly as they were.
    """
    backend, xp, magnitudes = A.backend, A.backend.xp, abs(A).T
    for _ in range(_PURIFICATIONS):
        terms = magnitudes @ abs(y)
        if xp.all(abs(A.T @ y) <= tolerance * terms):
            return y
        rows, columns = Subset(backend, y != 0), Subset(backend, terms > 0)
        weighed = A.take(rows.indices, columns.indices).scaled(abs(rows.pick(y)), 1 / columns.pick(terms))
        share = rows.place(null_component(weighed, rows.pick(y / abs(y)), tolerance, ledger))
        y = xp.where(abs(share) > _COLLAPSED, share * abs(y), 0.0)
    return None


def independent_rows(A: Matrix, precision: float, ledger: Ledger) -> Array:
    """A mask of rows that span all the rows of A, to about the precision of its entries."""
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    if m == 0 or n == 0:
        return backend.full((m, 1), False)
    with ledger.timing("find_dependent"):
        A = A.scaled(*equilibration(A))
        tolerance = max(_LEAST_TOLERANCE, 10 * precision)
        if A.is_sparse and m * n * min(m, n) > _DENSE_WORK:
            return _NullSpace(A, tolerance, ledger).independent_rows()
        kept = backend.independent_columns(A.T, tolerance)
        return backend.scatter(xp.ones_like(kept, dtype=xp.bool), kept, m)[:, None]


class _NullSpace:
    """Finds combinations of a sparse matrix's rows that vanish, by solves alone.

    A combination counts once A itself confirms it, so a row that is merely close to the others stays.
    """

    def __init__(self, A: Matrix, tolerance: float, ledger: Ledger) -> None:
        self._A, self._tolerance, self._backend = A, tolerance, A.backend
        self._saddle = diagonal_saddle(A, ("auto", "auto"), ledger)

    def independent_rows(self) -> Array:
        """Drop one row for each null vector of a block, and repeat until a block falls short."""
        backend, xp, (m, n) = self._backend, self._backend.xp, self._A.shape
        keep, width = self._A.T.column_squares() > 0, 2
        while (null := self._null_vectors(keep, width)) is not None:
            dropped = backend.independent_columns(DenseMatrix(backend, null), 1e-8)
            keep = keep & ~backend.scatter(xp.ones_like(dropped, dtype=xp.bool), dropped, m)[:, None]
            if null.shape[0] < width:
                break
            if width == 8:  # there may be thousands
                keep = self._without_small_pivots(keep)
            width = max(2, min(4 * width, _BLOCK_ENTRIES // (m + n), m // 2, _WIDEST))
        return keep

    def _cancel(self, Y: Array, keep: Array) -> Array:
        """Change the kept rows of Y to make A'Y as small as they can."""
        backend, xp, n = self._backend, self._backend.xp, self._A.shape[1]
        inside = xp.astype(keep, xp.float64)
        self._saddle.factorize(backend.full((n, 1), 1.0), _LOCKED * (1 - inside) + 100 * self._tolerance**2)
        return cancel(self._saddle, self._A, Y, inside)

    def _null_vectors(self, keep: Array, width: int) -> Array | None:
        """At most so many orthonormal combinations of the kept rows, as the rows of an array."""
        backend, xp = self._backend, self._backend.xp
        inside = xp.astype(keep, xp.float64)
        Y = self._cancel(inside * backend.random((keep.shape[0], width)), keep)
        if xp.max(norms(backend, Y)) < _VANISHED:
            return None
        Q = xp.linalg.qr(Y)[0]
        _, values, rotation = xp.linalg.svd(xp.linalg.qr(xp.concat([self._A.T @ Q, (1 - inside) * Q]))[1])
        found = int(xp.count_nonzero(values <= self._tolerance))
        return rotation[width - found :, :] @ Q.T if found else None

    def _without_small_pivots(self, keep: Array) -> Array:
        """Drop at once the rows with tiny pivots in A A', if the rest can make random combinations of them.

        Long columns are left out of that product. Each may then make one row look dependent that is not.
        """
        backend, xp = self._backend, self._backend.xp
        inside, short = xp.astype(keep, xp.float64), Subset(backend, short_columns(self._A))
        A, doubtful = self._A.take(columns=short.indices), self._A.shape[1] - short.size
        if doubtful > _WIDEST or float(xp.sum(xp.astype(A.T.row_counts(), xp.float64) ** 2)) > 1e3 * self._A.nnz:
            return keep  # A A' would be too large
        shift = max(1e-14, 100 * self._tolerance**2)
        pivots = backend.pivots(A.scaled(rows=inside).T.gram() + backend.diagonal_matrix(1 - inside + shift))
        for threshold in (1e5 * shift, 1e3 * shift):
            suspect = pivots < threshold
            if doubtful:
                suspect = suspect & ~self._rows_behind(self._unmade(keep, suspect, doubtful), suspect)
            if not self._unmade(keep, suspect, 1).shape[1]:
                return keep & ~suspect
        return keep

    def _unmade(self, keep: Array, suspect: Array, width: int) -> Array:
        """Orthonormal columns for what the other rows cannot make of so many random combinations of the suspects."""
        backend, xp = self._backend, self._backend.xp
        Y = self._cancel(xp.astype(suspect, xp.float64) * backend.random((keep.shape[0], width)), keep & ~suspect)
        Q, values, _ = xp.linalg.svd(self._A.T @ Y, full_matrices=False)
        least = self._tolerance * (width * float(xp.count_nonzero(suspect))) ** 0.5
        return Q[:, : int(xp.count_nonzero(values > least))]

    def _rows_behind(self, directions: Array, suspect: Array) -> Array:
        """A mask of as few suspects as span these directions."""
        backend, xp = self._backend, self._backend.xp
        parts = xp.where(suspect, self._A @ directions, 0.0)
        rows = backend.independent_columns(DenseMatrix(backend, parts.T), 1e-8)
        return backend.scatter(xp.ones_like(rows, dtype=xp.bool), rows, suspect.shape[0])[:, None]
