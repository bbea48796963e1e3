"""A basis of A's columns, and the null-space form that is built on it."""

from dataclasses import dataclass

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.saddle import Saddle
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.sbls.control import Control

_WELL_CONDITIONED = 1e6  # a `growth` that ends the search
_QR_WORK = 1e11  # the most operations for the last resort, which is dense QR with pivoting
_SHIFT = 1e-12  # keeps the pivots of the scaled reduced Hessian from zero


@dataclass(frozen=True)
class Basis:
    """The columns A_1 of A = [A_1, A_2], up to order, with A_1 invertible."""

    columns: Array
    others: Array
    solve: Map
    solve_transposed: Map
    growth: float  # an estimate of the norm of the scaled inverse


def find_basis(A: Matrix, control: Control) -> Basis:
    """A basis for A of full row rank. With `check_basis`, slower ways follow while it is ill-conditioned."""
    backend, (m, n) = A.backend, A.shape
    if m == 0:
        return _factorized(A, backend.arange(0), backend.full((0, 1), 1.0), backend.full((n, 1), 1.0), control)
    rows, columns = equilibration(A, passes=1)
    scaled = A.scaled(rows, columns)
    ways = [lambda: backend.basis(scaled, control.pivot_tol_for_basis, control.find_basis_by_transpose)]
    if control.check_basis:
        ways.append(lambda: backend.basis(scaled, 1.0, True))
        if m * m * n <= _QR_WORK:
            ways.append(lambda: backend.independent_columns(scaled, 0.0))
    found, failure = [], None
    for way in ways:
        try:
            found.append(_factorized(A, way(), rows, columns, control))
        except FactorizationError as error:
            failure = error
        if found and found[-1].growth <= _WELL_CONDITIONED:
            break
    if not found:
        raise failure or FactorizationError("no basis of A was found", Status.BASIS_FAILED)
    return min(found, key=lambda basis: basis.growth)


def _factorized(A: Matrix, chosen: Array, rows: Array, columns: Array, control: Control) -> Basis:
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    if chosen.shape[0] != m:
        raise FactorizationError("A has no invertible set of columns", Status.BASIS_FAILED)
    solve, transposed = backend.lu(A.take(columns=chosen), control.unsymmetric_linear_solver)
    others = xp.nonzero(~backend.scatter(xp.ones_like(chosen, dtype=xp.bool), chosen, n))[0]
    image = solve(backend.random((m, 1)) / rows) / backend.take(columns, chosen)
    growth = float(norms(backend, image)[0]) / max(m, 1) ** 0.5
    return Basis(chosen, others, solve, transposed, growth if growth >= 0 else float("inf"))  # it may be NaN


class NullSpaceForm(Saddle):
    """For C = 0: factorizes A_1 and the reduced Hessian Z'GZ, where Z = [-A_1^-1 A_2; I].

    If G is zero in the rows of the basis, the reduced Hessian is G_22 and Z is never formed. That is the
    implicit factorization of Dollar, Gould and Wathen (2006).
    """

    basis: Basis  # to be set before it factorizes

    def _leading(self, V: Array) -> Array:
        return self._g * V if self._G is None else self._g * V + self._G @ V

    def _assembled_vector(self, basic: Array, other: Array) -> Array:
        backend, n = self._backend, self._A.shape[1]
        return backend.scatter(basic, self.basis.columns, n) + backend.scatter(other, self.basis.others, n)

    def _decompose(self) -> None:
        backend, xp, basis = self._backend, self._backend.xp, self.basis
        self._A2 = self._A.take(columns=basis.others)
        order = basis.others.shape[0]
        self._solve: Map = lambda V: V
        if order == 0:
            return
        G = backend.diagonal_matrix(self._g) if self._G is None else self._G + backend.diagonal_matrix(self._g)
        if xp.any(backend.take(G.column_squares(), basis.columns) > 0):
            if (needed := 32.0 * order * self._A.shape[1]) > backend.memory():
                raise FactorizationError(f"a null-space basis would need {needed / 1e9:.2g} GB", Status.OUT_OF_MEMORY)
            identity = xp.eye(order, dtype=xp.float64, device=backend.device)
            Z = self._assembled_vector(-basis.solve(self._A2.dense()), identity)
            R: Matrix = DenseMatrix(backend, Z.T @ (G @ Z))
        else:
            R = G.take(basis.others, basis.others)
        size = xp.abs(R.diagonal())
        unit = xp.where(size > 0, 1 / xp.sqrt(size), backend.take(self._scale_x, basis.others))
        system = self._system_for(R, "indefinite")
        system.factorize(unit, xp.zeros_like(unit), xp.full_like(unit, _SHIFT))
        self._solve = lambda V: unit * system.solve(unit * V)

    def _apply(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Meet A x = b by the basic variables alone, minimize along Z, and take y from the rows of the basis."""
        backend, basis = self._backend, self.basis
        left = a - self._leading(backend.scatter(basis.solve(b), basis.columns, a.shape[0]))
        reduced = backend.take(left, basis.others) - self._A2.T @ basis.solve_transposed(
            backend.take(left, basis.columns)
        )
        other = self._solve(reduced)
        x = self._assembled_vector(basis.solve(b - self._A2 @ other), other)
        return x, basis.solve_transposed(backend.take(a - self._leading(x), basis.columns))
