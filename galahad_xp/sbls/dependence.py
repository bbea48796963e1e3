"""Constraints that depend on each other: finding them with the factors at hand, or by a search of their own."""

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.saddle import Saddle
from galahad_xp.linalg.scaling import rounding_noise
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import block
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.nullspace import Basis, find_basis

_WIDTHS = (1, 1, 16)  # random vectors in turn. With more null vectors than that, it is cheaper to remove rows.
_STEPS = 6  # of refinement, for each block of them
_VANISHED = 5e-4  # a random vector's part along a null vector is of order one
_EXACT = 1e-13  # what the scaled matrix may leave of a null vector of length one
_STILL = 1e-8  # the share of a null vector that may be in x, as the error of its refinement


class Constraints:
    """The rows of [A, -C]. Those that depend on others are either removed, or stay and have a `NullSpace`.

    `whole` has the caller's two matrices, and `A` and `C` the rows that are `kept`.
    """

    def __init__(self, A: Matrix, C: Matrix | None, control: Control, precision: float, ledger: Ledger) -> None:
        self._backend, self._control, self._precision, self._ledger = A.backend, control, precision, ledger
        self.whole, self.A, self.C = (A, C), A, C
        self.kept = Subset(A.backend, A.backend.full((A.shape[0], 1), True))
        self.null: NullSpace | None = None
        self._independent = None if A.shape[0] else 0  # their number, once they have been searched for

    @property
    def rank(self) -> int:
        if self.null:
            return self.kept.size - self.null.size
        return self.kept.size if self._independent is None else self._independent

    @property
    def _are_all_kept(self) -> bool:
        return self.kept.size == self.whole[0].shape[0]

    @property
    def are_all_used(self) -> bool:
        """Whether a solve takes the right-hand side as it is."""
        return self._are_all_kept and not self.null

    def remove_dependent(self) -> bool:
        """Search for them once. True if some were removed."""
        if self._independent is not None:
            return False
        A, C = self.whole
        rows = A if C is None else block([[A, C]])
        noise = rounding_noise(rows) if rows.shape[0] > 1 else None
        mask = independent_rows(rows if noise is None else rows + -noise, self._precision, self._ledger)
        kept = Subset(self._backend, mask)
        self._independent = kept.size
        if kept.size == A.shape[0] or not self._control.remove_dependencies:
            return False
        self.kept, self.null = kept, None
        self.A, self.C = A.take(kept.indices), C and C.take(kept.indices, kept.indices)
        return True

    def adopt(self, vectors: Array, scale: Array) -> bool:
        """Take the result of `null_vectors` as the `NullSpace`. False if rows have been removed as well."""
        if vectors.shape[1] and self._are_all_kept:
            self.null = NullSpace(self._backend, vectors, scale)
        return self._are_all_kept or not vectors.shape[1]

    def find_basis(self) -> Basis:
        self.remove_dependent()
        A = self.A
        if self.C is not None:
            A = A.take(Subset(self._backend, independent_rows(A, self._precision, self._ledger)).indices)
        elif self.rank < self.kept.size:
            raise FactorizationError("A has dependent rows, so a basis needs remove_dependencies", Status.SINGULAR)
        return find_basis(A, self._control)

    def _with_bottom(self, V: Array, change: Map) -> Array:
        n = self.A.shape[1]
        return V if self.are_all_used else self._backend.xp.concat([V[:n, :], change(V[n:, :])])

    def reduced(self, rhs: Array) -> Array:
        """The right-hand side for the factors, which has a solution."""
        return self._with_bottom(rhs, self.null.consistent if self.null else self.kept.pick)

    def restored(self, V: Array) -> Array:
        """Their solution, with a multiplier for every row."""
        if self.null:
            return self._with_bottom(V, self.null.without_rows) if self._control.remove_dependencies else V
        return self._with_bottom(V, self.kept.place)

    def without_conflicts(self, residual: Array) -> Array:
        """The part of a residual that a solve answers for."""
        return self.reduced(residual) if self.null else self.restored(self.reduced(residual))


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


def _along(backend: Backend, N: Array, Y: Array) -> Array:
    """The part of Y in the span of orthonormal columns. One is not worth waking BLAS's threads, which would then
    slow those of the factors."""
    return N * backend.dot(N, Y) if N.shape[1] == 1 else N @ (N.T @ Y)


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
        in_y = xp.concat([0 * Y[:n, :], Y[n:, :]])  # only this part is kept, so it must be null by itself
        left, moved = (float(xp.max(norms(backend, V))) / length for V in (_image(saddle, in_y), Y[:n, :]))
        if not (left <= max(100 * _EXACT, 10 * precision) and moved <= max(_STILL, 100 * precision)):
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
