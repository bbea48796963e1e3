"""The Newton equations of a polyhedron's barrier."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.saddle import AugmentedForm, ColumnForm, Saddle, SchurForm, diagonal_saddle
from galahad_xp.linalg.sides import Subset
from galahad_xp.sbls.preconditioner import AUGMENTED, SCHUR
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.polyhedron import Polyhedron
from galahad_xp.wcp.tolerances import FAR

_SPAN = 1e4  # the ratio of widths that one factorization resolves with digits to spare
_LAYERS = 4  # the most factorizations for one step
_TOLERANCE = 1e-10  # the relative residual to which a solve is refined
_ROUGH = 1e-8  # the same for one that need not be
_SHRINK = 1e-5  # of the variables' scales in `StiffForm`: about the root of the least singular value that it resolves


class StiffForm(AugmentedForm):
    """The augmented system with a tiny leading block, whose condition is that of A and not its square.

    Björck (1967), BIT 7, 257-278.
    """

    def _equilibration(self) -> tuple[Array, Array]:
        of_variables, of_rows = super()._equilibration()
        return _SHRINK * of_variables, of_rows / _SHRINK


class Newton:
    """Solves diag(D) dv - M'dy = h, M dv = -r in the entries of v that can move. The free ones marked `still` do not.

    Where wide variables cancel in some rows, a factorization cannot see what those rows ask of the narrow ones.
    A finer layer then takes what is left of r: the same equations, with the wide variables narrowed.
    """

    def __init__(self, P: Polyhedron, still: Array, control: Control, ledger: Ledger, depth: int = 1) -> None:
        self._P, self._control, self._ledger, self._depth = P, control, ledger, depth
        self._libraries = (control.symmetric_linear_solver,) * 2
        self._still, self._moves = still, P.movable & ~still
        # An equality among fixed variables asks nothing of a step, and its rounding would swamp the other rows.
        live = P.terms(P.backend.xp.astype(self._moves, P.backend.xp.float64)) > 0
        self._columns = Subset(P.backend, self._moves[: P.n, :])
        self._rows = Subset(P.backend, live & ~P.free[P.n :, :])
        A = P.A if self._rows.size == P.A.shape[0] else P.A.take(rows=self._rows.indices)
        A = A if self._columns.size == P.n else A.take(columns=self._columns.indices)
        self._A, self._balanced = A, False
        self._saddle = self._form(A) if min(A.shape) else None
        self._finer: Newton | None = None

    def _form(self, A: Matrix) -> Saddle:
        xp, (m, n) = A.backend.xp, A.shape
        control, libraries, ledger = self._control, self._libraries, self._ledger
        crowded = control.max_col is not None and int(xp.max(A.T.row_counts())) > control.max_col
        if control.factor == AUGMENTED or crowded:
            return AugmentedForm(None, A, None, libraries, ledger)
        if control.factor == SCHUR or control.max_col is not None:
            # A variable without bounds has nothing on the diagonal, which the Schur complement divides by.
            unbounded = xp.any((self._P.free & self._moves)[: self._P.n, :])
            return (AugmentedForm if unbounded else SchurForm)(None, A, None, libraries, ledger)
        equalities = int(xp.count_nonzero(~self._P.movable[self._P.n :, :]))
        if not A.is_sparse and m > n + 2 * equalities:
            return ColumnForm(None, A, None, libraries, ledger)
        return diagonal_saddle(A, libraries, ledger)

    def take_more_care(self, balance_only: bool = False) -> bool:
        """From the next factorization on, use another form of the system or else one more layer, if that is left."""
        if self._saddle is not None and not self._balanced and self._depth == 1:
            if self._has_wide_variables():
                self._saddle, self._balanced = AugmentedForm(None, self._A, None, self._libraries, self._ledger), True
                return True
            if self._has_even_widths() and self._finer is None and not isinstance(self._saddle, StiffForm):
                self._saddle = StiffForm(None, self._A, None, self._libraries, self._ledger)
                return True
        if balance_only:
            return False
        if self._finer is not None:
            return self._finer.take_more_care()
        if self._saddle is not None and self._depth < _LAYERS:
            self._finer = Newton(self._P, self._still, self._control, self._ledger, self._depth + 1)
        return self._finer is not None

    def _has_even_widths(self) -> bool:
        """If so, it is A itself that is ill-conditioned, and layers cannot help."""
        P, xp, widths = self._P, self._P.backend.xp, self.widths() / self._P.unit
        widths = Subset(P.backend, self._moves & (widths > 0)).pick(widths)
        return P.has_equalities and bool(xp.max(widths) < _SPAN * xp.min(widths))

    def _has_wide_variables(self) -> bool:
        """Whether some variable's own bounds are so far that the rows' slacks vanish beside them."""
        P, xp, n = self._P, self._P.backend.xp, self._P.n
        by_rows = P.A.squared().T @ self._D[n:, :]
        far = self._moves[:n, :] & (P.upper - P.lower > FAR * P.unit)[:n, :]
        return bool(xp.any(far & (self._D[:n, :] * _SPAN**2 < by_rows)))

    def factorize(self, D: Array) -> None:
        P, xp = self._P, self._P.backend.xp
        self._unrefined: float | None = None  # the relative residual that these factors leave, once it is known
        self._D, self._inverse = D, xp.where(P.movable, P.backend.quotient(1.0, D), 0.0)
        if self._saddle is not None:
            self._saddle.factorize(
                self._columns.pick(D[: P.n, :]), self._rows.pick(self._inverse[P.n :, :]), balanced=self._balanced
            )
        if self._finer is not None:
            widest = xp.max(xp.where(P.free, 0.0, self.widths() / P.unit))
            self._finer.factorize(xp.maximum(D, (_SPAN / (widest * P.unit)) ** 2))

    def solve(self, h: Array, r: Array, roughly: bool = False) -> tuple[Array, Array, float]:
        """dv, dy and the relative residual of the scaled equations.

        `roughly` is for a caller that makes up for errors itself. Factors that prove accurate then go unchecked.
        """
        P, xp = self._P, self._P.backend.xp
        dv, dy, error = self._solve_once(h, r, roughly and self._finer is None)
        if self._finer is not None:
            fine_v, fine_y, _ = self._finer.solve(xp.zeros_like(h), r + P.residual(dv))
            dv, dy = dv + fine_v, dy + fine_y
            # The narrowed variables felt forces that are not there. Taking those out moves next to nothing.
            dy = dy + self._solve_once(h - self._D * dv + P.forces(dy), xp.zeros_like(r))[1]
        return dv, dy, error

    def _solve_once(self, h: Array, r: Array, roughly: bool = False) -> tuple[Array, Array, float]:
        """Eliminating dc leaves a saddle-point system in dx and w = -dy."""
        P, xp, n, size = self._P, self._P.backend.xp, self._P.n, self._columns.size
        inverse = self._inverse[n:, :]
        b, error = inverse * h[n:, :] - r, 0.0
        if self._saddle is None:
            dx, w = self._inverse[:n, :] * h[:n, :], -P.backend.quotient(b, inverse)
        else:
            rhs = xp.concat([self._columns.pick(h[:n, :]), self._rows.pick(b)])
            V, error = self._solution(self._saddle, rhs, roughly)
            dx, w = self._columns.place(V[:size, :]), self._rows.place(V[size:, :])
        return xp.concat([dx, inverse * (h[n:, :] + w)]), -w, error

    def _solution(self, saddle: Saddle, rhs: Array, roughly: bool) -> tuple[Array, float]:
        xp = self._P.backend.xp
        if roughly and self._unrefined is None:
            V, errors, *_ = saddle.solve(rhs, _TOLERANCE, 0)
            self._unrefined = float(xp.max(errors))
            if self._unrefined <= _ROUGH:
                return V, self._unrefined
        elif roughly and self._unrefined is not None and self._unrefined <= _ROUGH:
            return saddle.approximate(rhs), self._unrefined
        V, errors, *_ = saddle.solve(rhs, _TOLERANCE, self._control.itref_max)
        return V, float(xp.max(errors))

    def widths(self) -> Array:
        """How far each entry of v can move by itself. The constraints decide it for a free variable."""
        P, xp, size = self._P, self._P.backend.xp, self._columns.size
        own = xp.sqrt(self._inverse)
        if self._saddle is None:
            return xp.where(P.free, P.unit, own)
        scale = self._saddle.scale[:size, :] / (_SHRINK if isinstance(self._saddle, StiffForm) else 1.0)
        return xp.where(self._still, P.unit, xp.concat([self._columns.place(scale), own[P.n :, :]]))
