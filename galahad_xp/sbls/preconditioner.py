"""K_G for checked matrices: its rows, its form, its inertia, and solves that are accepted on their residual."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.log import Log
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.krylov import norms, quotient
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.saddle import AugmentedForm, Saddle, SchurForm
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import block, is_diagonal
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.leading import NEEDS_BASIS, leading_block
from galahad_xp.sbls.nullspace import Basis, NullSpaceForm, find_basis

SCHUR, AUGMENTED, NULL_SPACE = 1, 2, 3
_REFINEMENTS = 30
_BOOSTS = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.4, 2.0, 1e2, 1e4, 1e8)  # times the norm of G


class Preconditioner:
    """`any_inertia` accepts every matrix as it is, for a caller who wants K_H itself and not a preconditioner."""

    def __init__(self, kind: int, control: Control, precision: float, ledger: Ledger, any_inertia: bool) -> None:
        self.kind, self._control, self._precision, self._ledger = kind, control, precision, ledger
        self._any_inertia, self._log = any_inertia, Log(control)
        self._saddle: Saddle
        self.form = 0
        self.basis: Basis | None = None

    def set_constraints(self, A: Matrix, C: Matrix | None) -> None:
        """Take A and C, with every row until some prove dependent."""
        self._backend, self._whole = A.backend, (A, C)
        self._keep(A.backend.full((A.shape[0], 1), True))
        self.rank, self._searched, self.basis = A.shape[0], A.shape[0] == 0, None

    def forget_analysis(self) -> None:
        self.form = 0

    def _keep(self, mask: Array) -> None:
        self.rows, (A, C) = Subset(self._backend, mask), self._whole
        if self.rows.size < A.shape[0]:
            A, C = A.take(self.rows.indices), C and C.take(self.rows.indices, self.rows.indices)
        self._A, self._C = A, C

    def _remove_dependent_rows(self) -> bool:
        """Search for them once. True if some were removed."""
        if self._searched:
            return False
        (A, C), self._searched = self._whole, True
        mask = independent_rows(A if C is None else block([[A, C]]), self._precision, self._ledger)
        self.rank = int(self._backend.xp.count_nonzero(mask))
        if self.rank == A.shape[0] or not self._control.remove_dependencies:
            return False
        self._keep(mask)
        return True

    def _find_basis(self) -> Basis:
        self._remove_dependent_rows()
        if self.rank < self.rows.size and self._C is None:
            raise FactorizationError("A has dependent rows, so a basis needs remove_dependencies", Status.SINGULAR)
        A = self._A
        if self._C is not None:
            A = A.take(Subset(self._backend, independent_rows(A, self._precision, self._ledger)).indices)
        return find_basis(A, self._control)

    def factorize(self, H: Matrix, D: Array | None) -> None:
        backend, xp, control, n = self._backend, self._backend.xp, self._control, H.shape[0]
        self._wish = NULL_SPACE if self.kind < 0 and not control.factorization else control.factorization
        if self.basis is None and (self.kind in NEEDS_BASIS or (self._wish == NULL_SPACE and self._C is None)):
            self.basis = self._find_basis()
        self._nonbasic = backend.full((n, 1), 1.0)
        if self.basis is not None and self.kind in NEEDS_BASIS:
            self._nonbasic = backend.scatter(backend.full((self.basis.others.shape[0], 1), 1.0), self.basis.others, n)
        self.G = leading_block(self.kind, H, D, self._nonbasic, control)

        self.perturbation, fault = 0.0, self._attempt(0.0)
        if fault and control.perturb_to_make_definite:
            norm = float(xp.max(abs(self.G) @ xp.ones_like(self._nonbasic))) or 1.0
            for boost in _BOOSTS:
                self._log.say(f"{fault.message} Adding {boost * norm:.1e} to its diagonal.", level=2)
                if not (fault := self._attempt(boost * norm)):
                    break
        if fault:
            raise FactorizationError(fault.message, fault)

    def _attempt(self, perturbation: float) -> Status:
        """Factorize with this much added to G, and say what is wrong with the result."""
        self.perturbation = perturbation
        try:
            self._decompose()
            cause = self._singularity()
            if cause and self._remove_dependent_rows():
                self._decompose()
                cause = self._singularity()
            while (
                cause == "G" or (not (cause or self._any_inertia) and self._saddle.lost_count)
            ) and self._try_harder():
                cause = self._singularity()
        except FactorizationError as error:
            if error.status not in (Status.FACTORIZATION_FAILED, Status.SOLVE_FAILED):
                raise
            return self._attempt(perturbation) if self._remove_dependent_rows() else Status.SINGULAR
        self._regular = not cause
        if self._any_inertia:
            return Status.SUCCESS
        if cause == "G":
            return Status.SINGULAR
        # Rows that are dependent, or nearly, give eigenvalues whose sign is noise.
        negatives = self._saddle.negatives
        wrong = negatives is not None and (negatives > self.rows.size or (negatives < self.rows.size and not cause))
        return Status.WRONG_INERTIA if wrong else Status.SUCCESS

    def _decompose(self) -> None:
        control, g, G = self._control, self.perturbation * self._nonbasic, self.G
        diagonal = is_diagonal(G)
        g = g + G.diagonal() if diagonal else g
        form, matrices = self._choose_form(diagonal, g), (None if diagonal else G, self._A, self._C)
        definite = control.definite_linear_solver
        libraries = (
            control.symmetric_linear_solver if definite == "auto" else definite,
            control.symmetric_linear_solver,
        )
        if form == NULL_SPACE and self.basis is not None:
            if not (self.form == form and isinstance(self._saddle, NullSpaceForm)):
                self._saddle = NullSpaceForm(matrices[0], self._A, self.basis, libraries, self._ledger)
            self._saddle.basis = self.basis
        elif form != self.form:
            self._saddle = (SchurForm if form == SCHUR else AugmentedForm)(*matrices, libraries, self._ledger)
        if form == self.form:
            self._saddle.update(*matrices)
        self.form = form
        self._saddle.factorize(g, self._backend.full((self.rows.size, 1), 0.0))

    def _choose_form(self, diagonal: bool, g: Array) -> int:
        xp, A, max_col = self._backend.xp, self._A, self._control.max_col
        if self._wish == NULL_SPACE and self._C is None:
            return NULL_SPACE
        if self._wish > SCHUR or not diagonal or A.shape[0] == 0 or xp.any(g == 0):
            return AUGMENTED
        if max_col is None and A.is_sparse and A.shape[0] > 200:
            max_col = 35
        return AUGMENTED if max_col is not None and int(xp.max(A.T.row_counts())) > max_col else SCHUR

    def _try_harder(self) -> bool:
        """Move to a form or library that is more stable, if one is left."""
        if self.form == AUGMENTED:
            return self._saddle.try_next_library()
        self._wish = AUGMENTED
        self._decompose()
        return True

    def _singularity(self) -> str:
        """Solve for a random right-hand side. If that fails, name the block whose variables blow up."""
        backend, saddle, n = self._backend, self._saddle, self.G.shape[0]
        size = saddle.scale.shape[0]
        tolerance = 1e-3 / size**0.5  # a null vector meets a random vector in a number of order one
        V, error = saddle.solve(backend.random((size, 1)) / saddle.scale, tolerance, _REFINEMENTS)
        V = V / saddle.scale
        error, top, whole = backend.read(error[0], norms(backend, V[:n, :])[0], norms(backend, V)[0])
        cause, limit = ("A", 1e11) if top < 1e-3 * whole else ("G", 1e14)
        return "" if error <= tolerance and whole < min(limit, 1e-4 * size**0.5 / self._precision**2) else cause

    def solve(self, rhs: Array) -> Array:
        V = self.apply(rhs)
        if self.rows.size < self._whole[0].shape[0]:
            self._require_consistency(V, rhs)
        return V

    def apply(self, rhs: Array) -> Array:
        """Solve with the rows that were kept."""
        xp, n, limit = self._backend.xp, self.G.shape[0], self._control.itref_max
        kept = xp.concat([rhs[:n, :], self.rows.pick(rhs[n:, :])])
        rebalanced = False
        while True:
            V, error = self._attempt_solve(kept)
            self._log.say(f"solve: relative residual {error:.1e}", level=2)
            if error <= max(1e-9 if limit is None else 1e-5, 100 * self._precision * (not self._regular)):
                return xp.concat([V[:n, :], self.rows.place(V[n:, :])])
            if self._try_harder():
                continue
            if rebalanced:
                status = Status.SOLVE_FAILED if self._regular else Status.SINGULAR
                raise FactorizationError(f"{status.message} The relative residual stays at {error:.1e}.", status)
            self._saddle.rebalance()
            rebalanced = True

    def _attempt_solve(self, rhs: Array) -> tuple[Array, float]:
        """A solution, and its worst error: that of the scaled system, or of a row that the scaling hides."""
        backend, xp, saddle, limit = self._backend, self._backend.xp, self._saddle, self._control.itref_max
        V, error = saddle.solve(rhs, 1e-13, _REFINEMENTS if limit is None else limit)
        # A nonsingular matrix may be so ill-conditioned that rounding the answer leaves more than that.
        rounding = 20 * EPS * norms(backend, V / saddle.scale) / norms(backend, saddle.scale * rhs)
        worst = float(xp.max(xp.where((error <= rounding) & self._regular, 0.0, error)))
        if limit is not None or not worst <= 1e-5:
            return V, worst
        V, residual, terms = self._polished(V, rhs)
        hidden = quotient(backend, residual, xp.maximum(terms, xp.max(xp.abs(rhs), axis=0)))
        if xp.any(hidden > 1e-9):  # a row whose variables are all zero holds only the rounding of the others
            floor = 1e-13 * saddle.terms(xp.ones_like(saddle.scale)) * xp.max(xp.abs(V), axis=0)
            worst = max(worst, float(xp.max(xp.where(residual > floor, hidden, 0.0))))
        return V, worst

    def apply_unchecked(self, rhs: Array) -> Array:
        """The same for a Krylov loop, which judges by its own residual. On a device, it reads nothing back."""
        backend, xp, n, limit = self._backend, self._backend.xp, self.G.shape[0], self._control.itref_max
        kept = xp.concat([rhs[:n, :], self.rows.pick(rhs[n:, :])])
        tolerance, steps = (1e-14, _REFINEMENTS) if backend.on_host else (None, 3)
        V = self._saddle.solve(kept, tolerance, steps if limit is None else limit)[0]
        return xp.concat([V[:n, :], self.rows.place(V[n:, :])])

    def _polished(self, V: Array, rhs: Array) -> tuple[Array, Array, Array]:
        """Refine until each row holds beside its own terms, and in the caller's units. Also returns |residual| and
        those terms."""
        xp, saddle = self._backend.xp, self._saddle
        floor = 1e-20 * xp.max(xp.abs(saddle.scale * rhs), axis=0) / saddle.scale
        terms = saddle.terms(V) + xp.abs(rhs)
        goal = xp.minimum(1e-12 * terms + floor, 1e-12 * xp.max(xp.abs(rhs), axis=0)) + 1e-300
        residual = rhs - saddle.product(V)
        size = xp.max(xp.abs(residual) / goal, axis=0)
        for _ in range(4):
            if xp.all(size <= 1):
                break
            trial = V + saddle.solve(residual, 1e-3, 3)[0]
            left = rhs - saddle.product(trial)
            new = xp.max(xp.abs(left) / goal, axis=0)
            V, residual = xp.where(new < size, trial, V), xp.where(new < size, left, residual)
            size = xp.where(new < size / 2, new, 0.0)
        return V, xp.abs(residual), terms

    def _require_consistency(self, V: Array, rhs: Array) -> None:
        """The rows that were removed must hold of themselves."""
        backend, xp, (A, C), n = self._backend, self._backend.xp, self._whole, self.G.shape[0]
        kept, magnitudes = self.rows.place(backend.full((self.rows.size, 1), True)), abs(A)
        residual, terms = (
            xp.abs(self.product(self.G, V) - rhs)[n:, :],
            magnitudes @ xp.abs(V[:n, :]) + xp.abs(rhs[n:, :]),
        )
        lengths = magnitudes @ self._saddle.scale[:n, :]
        if C is not None:
            terms, lengths = terms + abs(C) @ xp.abs(V[n:, :]), lengths + abs(C) @ self.scale[n:, :]
        # A row inherits the errors of the rows that it is made of.
        errors = xp.where(kept, quotient(backend, residual + self._precision * terms, lengths), 0.0)
        bad = ~kept & (residual > max(3e-11, 100 * self._precision) * terms + 1e3 * lengths * xp.max(errors, axis=0))
        if xp.any(bad):
            row = int(xp.nonzero(bad)[0][0])
            message = f"the system has no solution: row {row} of A depends on others, but its right-hand side does not"
            raise FactorizationError(message, Status.SINGULAR)

    def product(self, leading: Matrix, V: Array) -> Array:
        """The product with all the rows of the saddle-point matrix that has this leading block."""
        (A, C), n = self._whole, leading.shape[0]
        x, y = V[:n, :], V[n:, :]
        return self._backend.xp.concat([leading @ x + A.T @ y, A @ x if C is None else A @ x - C @ y])

    def residual(self, V: Array, rhs: Array) -> Array:
        n, residual = self.G.shape[0], rhs - self.product(self.G, V)
        return self._backend.xp.concat(
            [residual[:n, :] - self.perturbation * self._nonbasic * V[:n, :], residual[n:, :]]
        )

    @property
    def scale(self) -> Array:
        """The equilibration of K_G. Removed rows have zero."""
        n, scale = self.G.shape[0], self._saddle.scale
        return self._backend.xp.concat([scale[:n, :], self.rows.place(scale[n:, :])])
