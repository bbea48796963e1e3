"""A polyhedron in the variables v = (x, c), and the Newton equations of its barrier."""

import math
from functools import cached_property

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import quotient
from galahad_xp.linalg.rank import equilibration
from galahad_xp.linalg.saddle import AugmentedForm, ColumnForm, Saddle, SchurForm, diagonal_saddle
from galahad_xp.linalg.sides import Sides, Subset
from galahad_xp.wcp.control import Control


class Polyhedron:
    """{v : M v = 0, lower <= v <= upper} with M = [A, -I].

    `unit` is a typical size for each entry of v. It only sets the start and the floors of tolerances.
    """

    def __init__(self, A: Matrix, lower: Array, upper: Array, unit: Array | None = None) -> None:
        self.A, self.lower, self.upper = A, lower, upper
        self.backend, self.n = A.backend, A.shape[1]
        self.sides, self.movable = Sides(A.backend, lower, upper), lower < upper
        self.free = A.backend.xp.isinf(lower) & A.backend.xp.isinf(upper)
        self.unit = self._units() if unit is None else unit

    def _units(self) -> Array:
        xp = self.backend.xp
        rows, columns = equilibration(self.A, passes=8)
        unit = xp.concat([columns, 1 / rows])
        sizes = xp.concat([xp.abs(self.lower) / unit, xp.abs(self.upper) / unit])
        sizes = xp.sort(sizes[(sizes > 0) & (sizes < math.inf)], stable=False)
        return unit * sizes[sizes.shape[0] // 2] if sizes.shape[0] else unit

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.A)

    def with_bounds(self, lower: Array, upper: Array) -> "Polyhedron":
        other = Polyhedron(self.A, lower, upper, self.unit)
        other.magnitudes = self.magnitudes
        return other

    def pinned(self, flat: Array) -> "Polyhedron":
        """The face on which the marked sides hold as equalities."""
        xp, (low, high) = self.backend.xp, self.sides.split(flat)
        upper = xp.where(low, self.lower, self.upper)
        return self.with_bounds(xp.where(high, upper, self.lower), upper)

    def clipped(self, v: Array) -> Array:
        return self.backend.xp.minimum(self.backend.xp.maximum(v, self.lower), self.upper)

    def residual(self, v: Array) -> Array:
        """M v. A row without bounds has none."""
        return self.backend.xp.where(self.free[self.n :, :], 0.0, self.A @ v[: self.n, :] - v[self.n :, :])

    def terms(self, v: Array) -> Array:
        """|M| |v|, the scale of the rounding in M v."""
        return self.magnitudes @ abs(v[: self.n, :]) + abs(v[self.n :, :])

    def forces(self, y: Array) -> Array:
        """M'y."""
        return self.backend.xp.concat([self.A.T @ y, -y])

    def force_terms(self, y: Array) -> Array:
        """|M'| |y|."""
        return self.backend.xp.concat([self.magnitudes.T @ abs(y), abs(y)])


class Newton:
    """Solves diag(D) dv - M'dy = h, M dv = -r in the entries of v that can move."""

    def __init__(self, P: Polyhedron, control: Control, ledger: Ledger) -> None:
        self._P, self._steps, n = P, control.itref_max, P.n
        self._columns, self._rows = Subset(P.backend, P.movable[:n, :]), Subset(P.backend, ~P.free[n:, :])
        A = P.A if self._rows.size == P.A.shape[0] else P.A.take(rows=self._rows.indices)
        A = A if self._columns.size == n else A.take(columns=self._columns.indices)
        self._saddle = self._form(A, control, ledger) if min(A.shape) else None

    def _form(self, A: Matrix, control: Control, ledger: Ledger) -> Saddle:
        xp, (m, n), libraries = A.backend.xp, A.shape, (control.symmetric_linear_solver,) * 2
        crowded = control.max_col is not None and int(xp.max(A.T.row_counts())) > control.max_col
        if control.factor == 2 or crowded:
            return AugmentedForm(None, A, None, libraries, ledger)
        if control.factor == 1 or control.max_col is not None:
            return SchurForm(None, A, None, libraries, ledger)
        equalities = int(xp.count_nonzero(~self._P.movable[self._P.n :, :]))
        if not A.is_sparse and m > n + 2 * equalities:
            return ColumnForm(None, A, None, libraries, ledger)
        return diagonal_saddle(A, libraries, ledger)

    def factorize(self, D: Array) -> None:
        P, xp = self._P, self._P.backend.xp
        self._inverse = xp.where(P.movable, quotient(P.backend, 1.0, D), 0.0)
        if self._saddle is not None:
            self._saddle.factorize(self._columns.pick(D[: P.n, :]), self._rows.pick(self._inverse[P.n :, :]))

    def solve(self, h: Array, r: Array) -> tuple[Array, Array, float]:
        """dv, dy and the relative residual of the scaled equations."""
        P, xp, n, size = self._P, self._P.backend.xp, self._P.n, self._columns.size
        inverse = self._inverse[n:, :]
        b, error = inverse * h[n:, :] - r, 0.0
        if self._saddle is None:
            dx, w = self._inverse[:n, :] * h[:n, :], -quotient(P.backend, b, inverse)
        else:
            V, errors = self._saddle.solve(
                xp.concat([self._columns.pick(h[:n, :]), self._rows.pick(b)]), 1e-10, self._steps
            )
            dx, w, error = self._columns.place(V[:size, :]), self._rows.place(V[size:, :]), float(xp.max(errors))
        return xp.concat([dx, inverse * (h[n:, :] + w)]), -w, error

    def widths(self) -> Array:
        """How far each entry of v can move by itself. The constraints decide it for a free variable."""
        P, xp, size = self._P, self._P.backend.xp, self._columns.size
        own = xp.sqrt(self._inverse)
        if self._saddle is None:
            return xp.where(P.free, P.unit, own)
        return xp.concat([self._columns.place(self._saddle.scale[:size, :]), own[P.n :, :]])

    def row_weights(self) -> Array:
        """The scale of each row in the equations."""
        if self._saddle is None:
            return 1 / self._P.unit[self._P.n :, :]
        return self._rows.place(self._saddle.scale[self._columns.size :, :])
