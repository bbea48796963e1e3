"""Saddle-point systems [[G + diag(g), A'], [A, -C - diag(c)]], in the forms that SBLS and WCP share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend, Kind, Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg import scaling
from galahad_xp.linalg.krylov import norms, refine
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import block, is_diagonal, short_columns
from galahad_xp.linalg.symmetric import SymmetricSystem

_CONDENSED_SHIFT = 1e-7  # its error in the solution about equals that of the rounding which it magnifies
# For the scaled matrices, whose entries are of order one. Refinement takes the shifts out again.
_DEFINITE_SHIFT = 1e-14
_AUGMENTED_SHIFT = 1e-10
_BORDERED_SHIFT = 1e-13
_HEAVY_COLUMN = 1000  # a squared length, beside rows of length one
_INVERSE_OF_ZERO = 1e6  # for a zero in g, in the Schur complement
_BALANCING = 100  # steps of Ruiz's scaling on the whole matrix
_SCHUR_FILL, _SMALL_SCHUR = 30, 5e5  # a Schur complement may have so many entries for each of A's, and so many more


class Solution(NamedTuple):
    V: Array
    error: Array  # for each column, the relative residual of the scaled system
    residual: Array  # that residual, in multiples of `unit`
    unit: Array


class Saddle(ABC):
    """The system itself: its scaling, its products and its refinement. A subclass factorizes it.

    G and C may be None. `libraries` names the ones for definite and for other matrices.
    """

    def __init__(
        self, G: Matrix | None, A: Matrix, C: Matrix | None, libraries: tuple[str, str], ledger: Ledger
    ) -> None:
        self._backend, self._libraries, self._ledger = A.backend, libraries, ledger
        self._system: SymmetricSystem | None = None
        self.update(G, A, C)

    def update(self, G: Matrix | None, A: Matrix, C: Matrix | None) -> None:
        """Take new matrices. The symbolic work is kept as far as their patterns allow."""
        self._G, self._A, self._C = G, A, C
        self._squares, self._assembled = A.squared(), False
        self._abs_G, self._abs_C = G and abs(G), C and abs(C)
        self._abs_A: Matrix | None = None  # until `terms` needs it
        self._C_is_diagonal = C is None or is_diagonal(C)

    def factorize(self, g: Array, c: Array, balanced: bool = False) -> None:
        self._g, self._c = g, c
        # Where reading is free, a diagonal of zeros is left out of the products.
        self._has_g, self._has_c = (not self._backend.on_host or bool(self._backend.xp.any(V != 0)) for V in (g, c))
        self._scale_x, self._scale_y = self._equilibration()
        self.scale = self._backend.xp.concat([self._scale_x, self._scale_y])
        if balanced:
            self.rebalance()
        else:
            self._decompose()

    def rebalance(self) -> None:
        """Factorize again with the whole matrix balanced. The usual scaling lets a tiny entry of G swamp A."""
        n = self._A.shape[1]
        self.scale = scaling.balanced(self._backend, self.terms, self.scale, _BALANCING)
        self._scale_x, self._scale_y = self.scale[:n, :], self.scale[n:, :]
        self._decompose()

    @abstractmethod
    def _decompose(self) -> None: ...

    @abstractmethod
    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        """An approximate solution (x, y) for the right-hand side (a, b)."""

    @property
    def negatives(self) -> int | None:
        """The number of negative eigenvalues, if the factors tell it. By default they are those of a matrix in x alone,
        and each row of A adds one."""
        inner = self._counted_negatives
        return None if inner is None else self._A.shape[0] + inner

    def _equilibration(self) -> tuple[Array, Array]:
        """Scale the leading block to entries of order one, and then the rows of A to length one.

        A shift of the second block is then small beside the Schur complement, whatever the units.
        """
        backend, xp = self._backend, self._backend.xp
        weights = _balancing_weights(backend, self._abs_G, self._g)
        own = (
            abs(self._c)
            if self._C is None
            else backend.quotient(1.0, _balancing_weights(backend, self._abs_C, self._c))
        )
        rows = self._squares @ weights + own
        if xp.any(unseen := weights == 0):  # these variables take their scale from the constraints
            rows = xp.where(rows > 0, rows, self._squares @ xp.ones_like(weights))
            columns = self._squares.T @ backend.quotient(1.0, rows)
            weights = xp.where(unseen, xp.where(columns > 0, 1 / columns, 1.0), weights)
            rows = self._squares @ weights + own
        if self._A.is_sparse and rows.shape[0] > _HEAVY_COLUMN:  # a dense column would make the norm far above one
            columns = weights * (self._squares.T @ backend.quotient(1.0, rows))
            weights = xp.where(columns > _HEAVY_COLUMN, weights / columns, weights)
            rows = self._squares @ weights + own
        return xp.sqrt(weights), xp.where(rows > 0, 1 / xp.sqrt(rows), 1.0)

    def _system_for(self, K: Matrix, kind: Kind) -> SymmetricSystem:
        if self._system is None:
            self._system = SymmetricSystem(K, kind, self._libraries[kind != "definite"], self._ledger)
        else:
            self._system.update(K, kind)
        return self._system

    def _is_quasidefinite(self) -> bool:
        """Whether the signs of two diagonal blocks prove that it is so, once zeros are shifted."""
        xp = self._backend.xp
        c = self._c if self._C is None else self._c + self._C.diagonal()
        return self._G is None and self._C_is_diagonal and bool(xp.all(self._g >= 0)) and bool(xp.all(c >= 0))

    @property
    def _counted_negatives(self) -> int | None:
        """Those of the matrix that was factorized, if there was one."""
        return 0 if self._system is None else self._system.negatives

    @property
    def is_shifted(self) -> bool:
        """Whether the factors are those of a matrix that is clearly regular, though this one may not be."""
        return self._system is not None and not self._system.is_careful

    @property
    def lost_count(self) -> bool:
        """Whether a library that should tell the inertia could not, so that another may."""
        return self.negatives is None and self._system is not None and not self._system.is_careful

    def try_next_library(self) -> bool:
        return self._system is not None and self._system.try_next_library()

    def product(self, V: Array) -> Array:
        n = self._A.shape[1]
        x, y = V[:n, :], V[n:, :]
        top = self._A.T @ y + self._g * x if self._has_g else self._A.T @ y
        bottom = self._A @ x - self._c * y if self._has_c else self._A @ x
        top = top if self._G is None else top + self._G @ x
        bottom = bottom if self._C is None else bottom - self._C @ y
        return self._backend.xp.concat([top, bottom])

    def terms(self, V: Array) -> Array:
        """|K| |V|, the scale of the rounding in a product."""
        self._abs_A = self._abs_A or abs(self._A)
        G, A, C, n = self._abs_G, self._abs_A, self._abs_C, self._A.shape[1]
        x, y = abs(V[:n, :]), abs(V[n:, :])
        top = A.T @ y + abs(self._g) * x if self._has_g else A.T @ y
        bottom = A @ x + abs(self._c) * y if self._has_c else A @ x
        return self._backend.xp.concat([top if G is None else top + G @ x, bottom if C is None else bottom + C @ y])

    def approximate(self, rhs: Array) -> Array:
        """The solution that the factors give, unrefined."""
        n = self._A.shape[1]
        return self._backend.xp.concat(self._apply(rhs[:n, :], rhs[n:, :]))

    def solve(self, rhs: Array, tolerance: float | None, steps: int) -> Solution:
        """The refined solution."""
        backend, xp, scale = self._backend, self._backend.xp, self.scale
        scaled = scale * rhs
        unit = xp.max(xp.abs(scaled), axis=0)  # keeps the squares in range
        scaled = scaled * backend.quotient(1.0, unit)
        size = norms(backend, scaled)
        goal = None if tolerance is None else tolerance * size
        product, solve = lambda V: scale * self.product(V), lambda R: self.approximate(R / scale)
        V, residual = refine(backend, product, solve, scaled, goal, steps, None if goal is None else scale)
        return Solution(unit * V, xp.where(size > 0, norms(backend, residual) / size, 0.0), residual, unit)


def _balancing_weights(backend: Backend, magnitudes: Matrix | None, diagonal: Array) -> Array:
    """Squared scales that bring the row sums of magnitudes + |diag(diagonal)| near one (Ruiz). Empty rows get zero."""
    xp, extra = backend.xp, abs(diagonal)
    if magnitudes is None:
        return backend.quotient(1.0, extra)
    own = magnitudes.diagonal() + extra
    own = own if xp.all(own > 0) else xp.where(own > 0, own, magnitudes @ xp.ones_like(own))
    scale = xp.sqrt(backend.quotient(1.0, own))
    scale = scaling.balanced(backend, lambda V: magnitudes @ V + extra * V, scale, 4, slack=10)
    return scale * scale


class SchurForm(Saddle):
    """For a diagonal leading block: factorizes C + diag(c) + A diag(g)^-1 A'.

    A zero in g is replaced by a small number, which refinement makes up for.
    """

    def _decompose(self) -> None:
        backend, xp, scale = self._backend, self._backend.xp, self._scale_y
        self._inverse = xp.where(self._g == 0, _INVERSE_OF_ZERO * self._scale_x**2, 1 / self._g)
        self._definite = self._is_quasidefinite()
        if xp.any(self._g == 0):
            scale = xp.sqrt(1 / (self._squares @ xp.abs(self._inverse) + 1 / scale**2))
        S = self._A.T.gram(self._inverse)
        system = self._system_for(S if self._C is None else S + self._C, "definite" if self._definite else "indefinite")
        system.factorize(scale, self._c * scale * scale, backend.full(scale.shape, _DEFINITE_SHIFT))
        self._solve, self._unit = system.solve, scale

    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        y = self._unit * self._solve(self._unit * (self._A @ (self._inverse * a) - b))
        return self._inverse * (a - self._A.T @ y), y

    @property
    def negatives(self) -> int | None:
        inner = 0 if self._definite else self._counted_negatives
        if inner is None:
            return None
        return int(self._backend.xp.count_nonzero(self._g < 0)) + self._A.shape[0] - inner


class BorderedSchurForm(Saddle):
    """For a diagonal leading block without zeros: eliminates only the variables whose columns of A are short.

    The others would fill the Schur complement in. They border it, as dense rows of A border the augmented form.
    """

    def _decompose(self) -> None:
        backend, xp, (m, _), is_short = self._backend, self._backend.xp, self._A.shape, short_columns(self._A)
        self._long, short = Subset(backend, ~is_short), Subset(backend, is_short)
        self._inverse = xp.where(is_short, 1 / self._g, 0.0)
        S = self._A.take(columns=short.indices).T.gram(short.pick(self._inverse))
        border = self._A.take(columns=self._long.indices)
        K = block([[S if self._C is None else S + self._C, border], [border.T, None]])
        self._proven, self._unit = self._is_quasidefinite(), xp.concat([self._scale_y, self._long.pick(self._scale_x)])
        diagonal = xp.concat([self._c, -self._long.pick(self._g)]) * self._unit**2
        shift = xp.concat([backend.full((m, 1), _BORDERED_SHIFT), 0 * diagonal[m:, :]])
        system = self._system_for(K, "quasidefinite" if self._proven else "indefinite")
        system.factorize(self._unit, diagonal, shift)
        self._solve = system.solve

    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        rhs, m = self._backend.xp.concat([self._A @ (self._inverse * a) - b, self._long.pick(a)]), b.shape[0]
        V = self._unit * self._solve(self._unit * rhs)  # y, and the border's x with its sign changed
        return self._inverse * (a - self._A.T @ V[:m, :]) - self._long.place(V[m:, :]), V[:m, :]

    @property
    def negatives(self) -> int | None:
        inner = self._long.size if self._proven else self._counted_negatives
        if inner is None:
            return None
        return int(self._backend.xp.count_nonzero(self._inverse < 0)) + self._unit.shape[0] - inner


class AugmentedForm(Saddle):
    """Factorizes the whole matrix, shifted towards a quasi-definite one so that any pivot order will do."""

    def _decompose(self) -> None:
        backend, xp, (m, n) = self._backend, self._backend.xp, self._A.shape
        self._proven = self._is_quasidefinite()
        if not self._assembled or self._system is None:
            G = self._G if self._G is not None else backend.diagonal_matrix(backend.full((n, 1), 0.0))
            K = block([[G, self._A.T], [self._A, None if self._C is None else -self._C]]) if m else G
            self._system = self._system_for(K, "quasidefinite" if self._proven else "indefinite")
            self._assembled = True
        diagonal = xp.concat([self._g, -self._c]) * self.scale**2
        own = diagonal[:n, :] if self._G is None else diagonal[:n, :] + self._G.diagonal() * self._scale_x**2
        delta = _AUGMENTED_SHIFT
        shift = xp.concat([delta * xp.astype(xp.abs(own) < delta, xp.float64), backend.full((m, 1), -delta)])
        self._system.factorize(self.scale, diagonal, shift)
        self._solve = self._system.solve

    def approximate(self, rhs: Array) -> Array:
        return self.scale * self._solve(self.scale * rhs)

    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        V, n = self.approximate(self._backend.xp.concat([a, b])), a.shape[0]
        return V[:n, :], V[n:, :]

    @property
    def negatives(self) -> int | None:
        return self._A.shape[0] if self._proven else self._counted_negatives


class CondensedForm(Saddle):
    """For C = None: the augmented form with its shifted second block eliminated first, which leaves G + A'A / shift.

    That is definite if G is so on the null space of A, and then needs no pivoting.
    """

    def _decompose(self) -> None:
        self._weights = 1 / (self._c + _CONDENSED_SHIFT / self._scale_y**2)
        S = self._A.gram(self._weights)
        system = self._system_for(S if self._G is None else self._G + S, "definite")
        del S  # it may be large
        system.factorize(self._scale_x, self._g * self._scale_x**2)
        self._solve = system.solve

    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        x = self._scale_x * self._solve(self._scale_x * (a + self._A.T @ (self._weights * b)))
        return x, self._weights * (self._A @ x - b)

    @property
    def is_shifted(self) -> bool:
        return True

    @property
    def lost_count(self) -> bool:
        return self.negatives is None


class ColumnForm(Saddle):
    """For a dense A with many rows, and G = C = None: eliminates the rows whose c is positive.

    What is left is diag(g) + A' diag(c)^-1 A, bordered by the other rows.
    """

    def _decompose(self) -> None:
        backend, xp = self._backend, self._backend.xp
        self._inverse = backend.quotient(1.0, self._c)
        self._hard = xp.nonzero(self._c[:, 0] == 0)[0]
        G, border = self._A.gram(self._inverse), self._A.take(self._hard)
        if self._hard.shape[0]:
            self._inner = AugmentedForm(G, border, None, self._libraries, self._ledger)
            self._inner.factorize(self._g, backend.full((self._hard.shape[0], 1), 0.0))
            return
        self._unit = xp.sqrt(backend.quotient(1.0, G.diagonal() + self._g))
        system = self._system_for(G, "definite")
        system.factorize(self._unit, self._g * self._unit**2, backend.full(self._unit.shape, _DEFINITE_SHIFT))
        self._solve = system.solve

    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        backend, a = self._backend, a + self._A.T @ (self._inverse * b)
        if not self._hard.shape[0]:
            x = self._unit * self._solve(self._unit * a)
            return x, self._inverse * (self._A @ x - b)
        x, y = self._inner._apply(a, backend.take(b, self._hard))
        return x, self._inverse * (self._A @ x - b) + backend.scatter(y, self._hard, b.shape[0])

    @property
    def negatives(self) -> int | None:
        return self._A.shape[0]


def diagonal_saddle(A: Matrix, libraries: tuple[str, str], ledger: Ledger) -> Saddle:
    """For G = C = None: the Schur complement, unless long columns of A would fill it in.

    A sparse one is formed on the host, so a device that factorizes by itself keeps to the augmented form.
    """
    xp, m = A.backend.xp, A.shape[0]
    if A.is_sparse and A.backend.sparse_on_device:
        return AugmentedForm(None, A, None, libraries, ledger)
    entries = float(xp.sum(xp.astype(A.T.row_counts(), xp.float64) ** 2)) if A.is_sparse else 0.0
    form = SchurForm if m and min(entries, m * m) <= _SCHUR_FILL * A.nnz + _SMALL_SCHUR else AugmentedForm
    return form(None, A, None, libraries, ledger)
