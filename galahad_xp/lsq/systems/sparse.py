"""The Newton equations by a sparse factorization."""

import math
from functools import cached_property

from galahad_xp.backends.machine import CPU
from galahad_xp.backends.protocol import Kind, Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.structure import block
from galahad_xp.linalg.symmetric import SymmetricSystem
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.systems.protocol import Prices, Solve, has_memory, with_exact_sums

_DISSECTED = 1e9  # from so many operations on, the analysis tries nested dissection, which takes long
_LONG_ROW = 64  # a longer row would add too large a block to the Gram matrix, unless many rows are as long
_SHIFT = 1e-14  # the share of the Hessian's diagonal that is always added
_LEAST_PIVOT = 1e-10  # the same for a variable that only long rows see, since it may be a pivot before they are
_GUARD = 1e-9  # comes off the zero diagonal of the cohorts' rows, in the factors alone


class SparseSystem:
    """[[G, B'], [B, -diag(I, 0)]], where G is the Gram matrix of A's short rows and B is its long rows
    above E. So neither a long row nor a large cohort fills in the factors.

    Every face has the same pattern: the variables that are held get a unit pivot. Rows that each problem weights
    for itself count as long.
    """

    def __init__(self, problem: Problem, ledger: Ledger, library: str) -> None:
        xp, A = problem.backend.xp, problem.shared
        self._backend, self._A, self._cohorts = problem.backend, A.matrix, problem.region.cohorts
        self._library, self._ledger, self._is_gram = library, ledger, problem.is_gram
        self._copies = 0  # of the matrix, in the block-diagonal system
        counts = xp.astype(A.matrix.row_counts(), xp.float64)
        longest = max(_LONG_ROW, min(4 * A.matrix.nnz / A.shape[0], A.shape[1] / 8)) if A.is_common else -1
        self._is_long = (counts > longest) & (not problem.is_gram)
        self._long = int(xp.count_nonzero(self._is_long))
        # The products of two entries that form G.
        self._pairs = float(xp.sum(counts if problem.is_gram else xp.where(self._is_long, counts, counts * counts)))
        self._kind: Kind = "quasidefinite" if self._long or self._cohorts else "definite"
        self._width = 0.0  # what `measure` finds
        self._counts: tuple[float, float] | None = None  # what `analyse` finds
        self.footprint = 8 * int(self._entries) + sum(A.shape)

    @cached_property
    def _matrix(self) -> Matrix:
        xp, A = self._backend.xp, self._A
        short = A.take(xp.nonzero(~self._is_long)[0]) if self._long else A
        border = [A.take(xp.nonzero(self._is_long)[0])] if self._long else []
        border += [] if self._cohorts is None else [self._cohorts.matrix]
        G = A if self._is_gram else short.gram()
        self._covered = G.diagonal()  # the short rows' part of the Hessian's diagonal
        if not border:
            return G
        B = block([[rows] for rows in border])
        self._squares = B.squared()
        return block([[G, B.T], [B, None]])

    def prices(self, problem: Problem, size: int) -> Prices:
        """Until `analyse` has been called, as if there were no fill."""
        machine, n, count = CPU, self._A.shape[1], problem.count  # the host analyses, even for a device
        work, entries = self._counts or (self._entries**2 / n, self._entries)
        flop = (self._backend.machine if self._backend.sparse_on_device else CPU).flop
        forming = machine.entry * (30 * self._entries + 100 * n + 4 * entries)
        factors = 200 * machine.call + count * (forming + 3 * work * flop)
        solve = 30 * machine.call + count * machine.entry * (4 * entries + 30 * n)
        analysis = 400 * machine.call + machine.entry * (8 * self._pairs + 300 * self._entries)
        analysis += 1e5 * machine.entry * n if n * self._width**2 > _DISSECTED else 0.0
        ordering = 0.0 if self._cohorts is None else 5 * machine.entry * n * min(n / self._cohorts.count, 10 * n**0.5)
        return Prices(factors + ordering + (0.0 if self._counts else analysis), factors, solve)

    @cached_property
    def _entries(self) -> float:
        """About how many a triangle of the matrix has. Where rows may overlap, a few columns show how far."""
        backend, xp, A, n = self._backend, self._backend.xp, self._A, self._A.shape[1]
        if self._pairs <= 8 * A.nnz:
            return self._pairs / 2 + n
        sample = xp.astype(backend.arange(n)[:, None] == (1 + 2 * backend.arange(3)) * n // 6, xp.float64)
        columns = A.T @ ((A @ sample) * xp.astype(~self._is_long, xp.float64)[:, None])
        return min(int(xp.count_nonzero(columns)) / 3 * n, self._pairs) / 2 + n

    @property
    def is_full(self) -> bool:
        """Whether it would be factorized as a dense matrix, and a whole one for every face."""
        return 8 * self._entries > self._A.shape[1] ** 2

    def measure(self) -> None:
        """Find the width of a band that holds the Gram matrix, which tells how dear `analyse` will be."""
        backend, xp, n = self._backend, self._backend.xp, self._A.shape[1]
        self._width = self._width or float(xp.max(xp.where(self._is_long, 0, self._A.row_spans())))
        is_dear = self._counts is None and n * self._width**2 > _DISSECTED
        if is_dear and not backend.sparse_on_device and self._can_be_formed():  # the host would need the matrix
            self._width = min(self._width, backend.bandwidth(self._matrix))  # the variables may be in any order

    def _can_be_formed(self) -> bool:
        return has_memory(self._backend, 6 * min(self._pairs, self._A.shape[1] ** 2))

    def analyse(self) -> None:
        """Find the operations and the entries of the factors."""
        if self._counts is None:
            backend = self._backend
            work, memory = backend.estimate(self._matrix) if self._can_be_formed() else (math.inf, math.inf)
            self._counts = (work, memory / 16) if has_memory(backend, memory / 8) else (math.inf, math.inf)

    def factorize(self, problem: Problem, free: Array, shift: Array | None) -> Solve:
        backend, xp, (n, count) = self._backend, self._backend.xp, free.shape
        system = self._system_for(count)
        inside = xp.astype(free, xp.float64)
        least = _LEAST_PIVOT * problem.diagonal
        added = xp.where(self._covered < least, least, _SHIFT * problem.diagonal)
        added = added + (0.0 if problem.sigma is None else problem.sigma) + (0.0 if shift is None else shift)
        weights = inside / (self._covered + added)
        scale = xp.sqrt(weights)
        diagonal = added * weights + (1 - inside)
        guard = None
        if self._kind != "definite":  # B's rows are scaled by the diagonal of the Schur complement
            unit = xp.astype(backend.arange(self._squares.shape[0]) < self._long, xp.float64)[:, None]
            roots = 1.0
            if problem.shared.roots is not None:
                roots = xp.concat([problem.shared.roots, backend.full((unit.shape[0] - self._long, count), 1.0)])
            pivots = roots * roots * (self._squares @ weights) + unit
            scale = xp.concat([scale, roots * xp.sqrt(backend.quotient(1.0, pivots))])
            diagonal = xp.concat([diagonal, -xp.where(pivots > 0, unit / pivots, 1.0)])
            guard = xp.concat([xp.zeros_like(inside), xp.broadcast_to(_GUARD * (unit - 1), pivots.shape)])
        system.factorize(self._stacked(scale, 0.0), self._stacked(diagonal, 1.0), self._stacked(guard, 0.0))

        def solve(u: Array, v: Array | None) -> Array:
            rhs = u
            if scale.shape[0] > n:
                rest = scale.shape[0] - n - (0 if v is None else v.shape[0])
                rhs = xp.concat([u, backend.full((rest, u.shape[1]), 0.0), *([] if v is None else [v])])
            d = system.solve(self._stacked(scale * rhs, 0.0))
            d = d[:n, :] if self._copies == 1 else xp.reshape(d, (self._copies, -1)).T[:n, :count]
            return with_exact_sums(problem, scale[:n, :] * d, v, weights)

        return solve

    def _system_for(self, count: int) -> SymmetricSystem:
        """A batch is one block-diagonal system. It is analysed again only when it has shrunk by far."""
        if not count <= self._copies < (4 * count if count > 1 else 2):
            K = self._matrix if count == 1 else self._backend.repeat(self._matrix, count)
            self._copies, self._system = count, SymmetricSystem(K, self._kind, self._library, self._ledger)
        return self._system

    def _stacked(self, V: Array | None, padding: float) -> Array:
        """The columns one above another, with padding for the copies that are not in use."""
        if V is None or self._copies == 1:
            return V
        backend, xp = self._backend, self._backend.xp
        return xp.reshape(xp.concat([V.T, backend.full((self._copies - V.shape[1], V.shape[0]), padding)]), (-1, 1))
