"""The Newton equations of one problem, on SBLS's layer."""

import math

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.krylov import norms, refine
from galahad_xp.linalg.saddle import AugmentedForm, CondensedForm, Saddle, diagonal_saddle
from galahad_xp.linalg.scaling import balanced
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import block, is_diagonal
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Rows

_RIGID = 1e30  # the stiffness, beside the usual one, that holds a variable. Its inverse lets a row go.
_LEAST = 1e-11  # the least stiffness of a variable, beside the usual one. It keeps flat directions from running away.
_PROXIMAL = 1e-6  # the same in the factors, where the inverse of less would swamp the rest of a row
_FILL = 30  # the entries of A'A, for each of A's, beyond which it is not formed

_HOPS = 4  # rows of C, through which a variable without curvature may get its unit from one with
_SHORT = 4  # the entries of a usual row of C, up to which C'C is about as sparse


class Equations:
    """(H + diag(t_x)) d - C'e = top and C d + e / t_c = bottom, for the steps d in x and e in y.

    The *stiffness* t has an entry for each of v: infinite where that is held, and zero where it is loose. A change of
    one `unit` costs about the same in each, and its inverse square is the *usual* stiffness.
    """

    def __init__(self, backend: Backend, library: str, ledger: Ledger) -> None:
        self.backend, self._libraries, self._ledger = backend, (library, library), ledger
        self._matrix: Matrix | None = None

    def pose(self, problem: Problem) -> None:
        """The problems of a batch that have the same matrix share its analysis."""
        backend, A, (C, lower, upper) = problem.backend, problem.A, problem.region.general
        self._sigma = 0.0 if problem.sigma is None else problem.sigma
        self._magnitudes = abs(C)
        is_empty = self._magnitudes @ backend.full((C.shape[1], 1), 1.0) == 0  # no step can change these rows
        rows = (backend.xp.where(is_empty, end, bound) for end, bound in ((-math.inf, lower), (math.inf, upper)))
        self.lower, self.upper = problem.region._replace(rows=Rows(C, *rows)).with_rows()
        self.is_fixed, self.unit = self.lower == self.upper, _units(problem, self.lower, self.upper)
        self.usual = self.unit**-2
        matrix = problem.shared.matrix if A.is_common else DenseMatrix(backend, A.columns()[0, ...].T)
        if matrix is self._matrix:
            return
        G: Matrix | None = matrix
        if not problem.is_gram and _has_long_rows(matrix):  # they join those of C, with a stiffness of one
            G, C = None, block([[C], [matrix]])
        elif not problem.is_gram:
            G = problem.shared.gram.matrix if A.is_common else matrix.gram()
        self._diagonal = backend.full((C.shape[1], 1), 0.0)
        if G is not None and is_diagonal(G):
            self._diagonal, G = G.diagonal(), None
        self._matrix, self._G, self._C = matrix, G, C
        self._whole = self._form(G, C)

    def _form(self, G: Matrix | None, C: Matrix) -> Saddle:
        xp, (m, n) = self.backend.xp, C.shape
        if G is None and m <= n:
            return diagonal_saddle(C, self._libraries, self._ledger)
        is_dense = (G is not None and not G.is_sparse) or (not C.is_sparse and 4 * m > n)
        is_condensed = is_dense or (_pairs(C) <= _SHORT * C.nnz and not xp.any(self.is_fixed[n:, :]))
        return (CondensedForm if is_condensed else AugmentedForm)(G, C, None, self._libraries, self._ledger)

    def factorize(self, stiffness: Array) -> None:
        backend, xp, G, usual, n = self.backend, self.backend.xp, self._G, self.usual, self._C.shape[1]
        g = self._diagonal + self._sigma + xp.minimum(stiffness[:n, :], _RIGID * usual[:n, :])
        is_kept = xp.isfinite(stiffness[:n, :])
        is_idle = xp.isinf(stiffness[n:, :]) & (self._magnitudes @ xp.astype(is_kept, xp.float64) == 0)  # y must stay
        c = xp.minimum(1 / xp.where(is_idle, 0.0, stiffness[n:, :]), _RIGID / usual[n:, :])
        c = xp.concat([c, backend.full((self._C.shape[0] - c.shape[0], 1), 1.0)])
        g = xp.maximum(g, _LEAST * usual[:n, :])
        raised = xp.maximum(g, _PROXIMAL * usual[:n, :])
        # A sparse matrix keeps its pattern, and a dense one loses the variables that are held.
        is_cut = G is not None and not G.is_sparse and 0 < int(xp.count_nonzero(is_kept)) < n
        self._kept, self._saddle = Subset(backend, is_kept) if is_cut else None, self._whole
        if G is not None and (kept := self._kept):
            self._saddle = self._form(G.take(kept.indices, kept.indices), self._C.take(columns=kept.indices))
            g, raised = kept.pick(g), kept.pick(raised)
        self._saddle.factorize(raised, c)
        self._added = xp.concat([raised - g, xp.zeros_like(c)])

    def solve(self, top: Array, bottom: Array, tolerance: float = 0.0, steps: int = 0) -> tuple[Array, Array]:
        """So many steps of refinement may make up for what was added to the diagonal."""
        backend, saddle, kept, scale, m = self.backend, self._saddle, self._kept, self._saddle.scale, bottom.shape[0]
        top = kept.pick(top) if kept else top
        rhs, n = backend.xp.concat([top, bottom, backend.full((self._C.shape[0] - m, 1), 0.0)]), top.shape[0]

        def product(V: Array) -> Array:
            return scale * (saddle.product(V) - self._added * V)

        if steps:
            goal = tolerance * norms(backend, scale * rhs)
            V = refine(backend, product, lambda R: saddle.approximate(R / scale), scale * rhs, goal, steps, scale)[0]
        else:
            V = saddle.approximate(rhs)
        return kept.place(V[:n, :]) if kept else V[:n, :], -V[n : n + m, :]


def _pairs(M: Matrix) -> float:
    """A bound on the entries of M'M."""
    xp = M.backend.xp
    return min(float(xp.sum(xp.astype(M.row_counts(), xp.float64) ** 2)), M.shape[1] ** 2)


def _has_long_rows(A: Matrix) -> bool:
    return _pairs(A) > _FILL * A.nnz if A.is_sparse else 2 * A.shape[0] < A.shape[1]


def proportions(problem: Problem) -> Array:
    """`Problem.weights`. But a variable without curvature takes its own from those that it shares rows of C with."""
    backend, xp = problem.backend, problem.backend.xp
    if not xp.any(problem.squares == 0):
        return problem.weights
    squares, known = problem.region.general.C.squared(), xp.where(problem.squares > 0, problem.weights, 0.0)

    def columns(V: Array) -> Array:
        return squares.T @ backend.quotient(1.0, squares @ V)

    for _ in range(_HOPS):
        known = xp.where(known > 0, known, backend.quotient(1.0, columns(known)))
    even = balanced(backend, columns, xp.ones_like(known), _HOPS)  # for those out of reach
    return xp.where(known > 0, known, even * (_typical(backend, known / even) or 1.0))


def _units(problem: Problem, lower: Array, upper: Array) -> Array:
    """If some variables have no curvature, the gradient and the bounds may call for smaller ones."""
    backend, xp, C, weights = problem.backend, problem.backend.xp, problem.region.general.C, proportions(problem)
    n, rows = C.shape[1], C.squared() @ weights
    unit = xp.sqrt(xp.concat([weights, xp.where(rows > 0, rows, 1.0)]))
    if weights is problem.weights:
        return unit
    x = problem.region.centre()
    v, bounds = xp.concat([x, C @ x]), xp.concat([lower / unit, upper / unit])
    missing = float(xp.sqrt(xp.mean(((backend.clip(v, lower, upper) - v) / unit) ** 2)))
    reach = max(_typical(backend, xp.where(xp.isfinite(bounds), bounds, 0.0)), missing)
    pull = _typical(backend, problem.gradient(x, problem.residual(x)) * unit[:n, :])
    return unit / math.sqrt(max(_typical(backend, problem.squares * weights), pull / (reach or 1.0)) or 1.0)


def _typical(backend: Backend, V: Array) -> float:
    """The geometric mean of the sizes that are not zero."""
    xp, sizes = backend.xp, backend.xp.abs(V[V != 0])
    return float(xp.exp(xp.mean(xp.log(sizes)))) if sizes.shape[0] else 0.0
