"""The Newton equations of a least-squares problem, and their form for a sparse matrix."""

from collections.abc import Callable
from typing import Protocol

from galahad_xp.backends.protocol import Kind, Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import quotient
from galahad_xp.linalg.structure import block
from galahad_xp.linalg.symmetric import SymmetricSystem
from galahad_xp.lsq.problem import Problem

Solve = Callable[[Array, Array | None], Array]
"""Maps (u, v) to the d with (H + diag(shift)) d = u + E'y in the free variables, d = 0 in the others,
and E d = v (zero for None)."""

LONG_ROW = 64  # a longer row would add too large a block to the Gram matrix


class NewtonSystem(Protocol):
    """Factorizations of the Hessian H = A'A + sigma I on faces, one for each column of a batch."""

    footprint: int  # the numbers that it stores for each column
    grows: bool  # whether small faces are much cheaper than large ones
    rough: bool  # whether a solve loses so many digits that it should only correct a nearby point
    compact: bool  # whether `hessian` is much cheaper than two products with A

    def hessian(self, V: Array) -> Array:
        """H V."""

    def factorize(self, free: Array, shift: Array | None) -> Solve:
        """A tiny multiple of H's diagonal is always added, so the solves are close but not exact."""


def hessian_product(problem: Problem, V: Array) -> Array:
    product = problem.A.T @ (problem.A @ V)
    return product + problem.sigma * V if problem.sigma else product


def with_exact_sums(problem: Problem, d: Array, v: Array | None, weights: Array) -> Array:
    """d, with what it misses of E d = v shared out by the weights."""
    cohorts = problem.region.cohorts
    if cohorts is None:
        return d
    return d + cohorts.shared_out(-cohorts.sum(d) if v is None else v - cohorts.sum(d), weights)


class SparseSystem:
    """[[G, B'], [B, -diag(I, 0)]], where G is the Gram matrix of A's short rows and B is its long rows
    above E. So neither a long row nor a large cohort fills in the factors.

    Every face has the same pattern: the variables that are held get a unit pivot. A dense A comes with its `band`.
    """

    grows = False

    def __init__(self, problem: Problem, library: str, ledger: Ledger, band: Matrix | None = None) -> None:
        backend, xp, A, cohorts = problem.backend, problem.backend.xp, problem.A, problem.region.cohorts
        self._problem, self._library, self._ledger = problem, library, ledger
        long = A.row_counts() > LONG_ROW if band is None else backend.full(0, False)
        self._long = int(xp.count_nonzero(long))
        short = A.take(xp.nonzero(~long)[0]) if self._long else A
        border = [A.take(xp.nonzero(long)[0])] if self._long else []
        border += [] if cohorts is None else [cohorts.matrix]
        self.matrix: Matrix = band or short.gram()
        self._gram = self.matrix if not self._long and self.matrix.nnz < 2 * A.nnz else None
        self.rough = self._long > 0
        self.compact = self._gram is not None and 4 * self._gram.nnz < A.nnz
        self._covered = self.matrix.diagonal()
        # A variable that only long rows see may be a pivot before they are, and must not be too small.
        self._floor = xp.where(
            self._covered < 1e-10 * problem.diagonal, 1e-10 * problem.diagonal, 1e-14 * problem.diagonal
        )
        self._kind: Kind = "quasidefinite" if border else "definite"
        if border:
            B = block([[rows] for rows in border])
            self.matrix, self._squares = block([[self.matrix, B.T], [B, None]]), B.squared()
        self.footprint = 4 * self.matrix.nnz + sum(A.shape)
        self._copies = 0

    def hessian(self, V: Array) -> Array:
        if self._gram is None:
            return hessian_product(self._problem, V)
        return self._gram @ V + self._problem.sigma * V if self._problem.sigma else self._gram @ V

    def factorize(self, free: Array, shift: Array | None) -> Solve:
        problem, backend, xp = self._problem, self._problem.backend, self._problem.backend.xp
        (n, count), inside = free.shape, xp.astype(free, xp.float64)
        added = problem.sigma if shift is None else problem.sigma + shift
        added = added + self._floor
        weights = inside / (self._covered + added)
        scale, diagonal, guard = xp.sqrt(weights), added * weights + (1 - inside), None
        if self._kind != "definite":
            unit = xp.astype(backend.arange(self._squares.shape[0]) < self._long, xp.float64)[:, None]
            pivots = self._squares @ weights + unit
            scale = xp.concat([scale, xp.sqrt(quotient(backend, 1.0, pivots))])
            diagonal = xp.concat([diagonal, -quotient(backend, unit, pivots)])
            guard = xp.concat([xp.zeros_like(inside), xp.broadcast_to(1e-9 * (unit - 1), pivots.shape)])
        system = self._system_for(count)
        system.factorize(self._stacked(scale, 0.0), self._stacked(diagonal, 1.0), self._stacked(guard, 0.0))

        def solve(u: Array, v: Array | None) -> Array:
            rest = scale.shape[0] - n - (0 if v is None else v.shape[0])
            rhs = (
                xp.concat([u, backend.full((rest, count), 0.0), *([] if v is None else [v])])
                if scale.shape[0] > n
                else u
            )
            stacked = system.solve(self._stacked(scale * rhs, 0.0))
            d = scale[:n, :] * xp.reshape(stacked, (self._copies, -1)).T[:n, :count]
            return with_exact_sums(problem, d, v, weights)

        return solve

    def _system_for(self, count: int) -> SymmetricSystem:
        """A batch is one block-diagonal system. It is analysed again only when it has shrunk by far."""
        if not count <= self._copies < 4 * count:
            K = self.matrix if count == 1 else self._problem.backend.repeat(self.matrix, count)
            self._copies, self._system = count, SymmetricSystem(K, self._kind, self._library, self._ledger)
        return self._system

    def _stacked(self, V: Array | None, padding: float) -> Array:
        """The columns one above another, with padding for the copies that are not in use."""
        if V is None or self._copies == 1:
            return V
        backend, xp = self._problem.backend, self._problem.backend.xp
        return xp.reshape(xp.concat([V.T, backend.full((self._copies - V.shape[1], V.shape[0]), padding)]), (-1, 1))
