"""K_G for checked matrices: its rows, its form, its inertia, and solves that are accepted on their residual.

K_G is [[G, A'], [A, -C]]. Its "kind" is the choice of G, and its "form" the matrix that is factorized in its place.
"""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.log import Log
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.saddle import AugmentedForm, CondensedForm, Saddle, SchurForm
from galahad_xp.linalg.scaling import dust
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import block, is_diagonal
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.dependence import NullSpace, null_vectors, require_agreement
from galahad_xp.sbls.leading import NEEDS_BASIS, leading_block
from galahad_xp.sbls.nullspace import Basis, NullSpaceForm, find_basis
from galahad_xp.sbls.polish import polished

SCHUR, AUGMENTED, NULL_SPACE = 1, 2, 3
_REFINEMENTS = 30  # the default of `itref_max`
_MAX_COL, _MANY_ROWS = 35, 200  # the default of `max_col`, for a sparse A with more rows than that
_CONDENSED_ORDER = 150  # below this, dense pivoting and a search of A by QR cost next to nothing
_FILL = 1.5  # the entries that G + A'A may have, or its band, for each entry of the whole matrix
_FEW_ROWS = 8  # with more variables than that for each row of A, leaving the rows out saves little
_NARROWEST = 24  # a narrower band gains nothing on a sparse factorization
_CHUNK = 2**19  # entries of the right-hand sides that are solved together, and stay in the cache
_GOAL = 1e-13  # the relative residual that refinement aims for,
_ACCEPTED = 1e-9  # the one that will do,
_ROUGH = 1e-5  # and the one that will do if the caller limits refinement
_BOOSTS = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.4, 2.0, 1e2, 1e4, 1e8)  # times the norm of G


class Preconditioner:
    """`any_inertia` accepts every matrix as it is, for a caller who wants K_H itself and not a preconditioner."""

    def __init__(self, kind: int, control: Control, precision: float, ledger: Ledger, any_inertia: bool) -> None:
        self.kind, self._control, self._precision, self._ledger = kind, control, precision, ledger
        self._any_inertia, self._log = any_inertia, Log(control)
        self._saddle: Saddle
        self.form = 0  # none yet
        self.basis: Basis | None = None

    def set_constraints(self, A: Matrix, C: Matrix | None) -> None:
        """Take A and C, with every row until some prove dependent."""
        self._backend, self.whole = A.backend, (A, C)
        self._keep(A.backend.full((A.shape[0], 1), True))
        self.rank, self.basis = A.shape[0], None
        self._searched = A.shape[0] == 0
        self._null: NullSpace | None = None

    def forget_analysis(self) -> None:
        self.form = 0

    def _keep(self, mask: Array) -> None:
        self.rows = Subset(self._backend, mask)
        A, C = self.whole
        if self.rows.size < A.shape[0]:
            A, C = A.take(self.rows.indices), C and C.take(self.rows.indices, self.rows.indices)
        self._A, self._C = A, C

    def _remove_dependent_rows(self) -> bool:
        """Search for them once. True if some were removed."""
        if self._searched:
            return False
        self._searched = True
        A, C = self.whole
        rows = A if C is None else block([[A, C]])
        noise = dust(rows) if rows.shape[0] > 1 else None
        mask = independent_rows(rows if noise is None else rows + -noise, self._precision, self._ledger)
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
        """Form G and factorize, adding ever more to its diagonal while the inertia is wrong."""
        backend, xp, control, n = self._backend, self._backend.xp, self._control, H.shape[0]
        self._wish = NULL_SPACE if self.kind < 0 and not control.factorization else control.factorization
        if self.basis is None and (self.kind in NEEDS_BASIS or (self._wish == NULL_SPACE and self._C is None)):
            self.basis = self._find_basis()
        self._nonbasic = backend.full((n, 1), 1.0)
        if self.basis is not None and self.kind in NEEDS_BASIS:
            self._nonbasic = backend.scatter(backend.full((self.basis.others.shape[0], 1), 1.0), self.basis.others, n)
        self.G = leading_block(self.kind, H, D, self._nonbasic, control)

        fault = self._attempt(0.0)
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
        self.perturbation, self._null = perturbation, None
        try:
            self._decompose()
            cause = "" if self._finds_null_space() else self._singularity()
            if cause and self._remove_dependent_rows():
                self._decompose()
                cause = self._singularity()
            while (cause == "G" or (not cause and self._lacks_inertia())) and self._try_harder():
                cause = "" if self._null and self._finds_null_space() else self._singularity()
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
        """Factorize in the form that suits. If that is the one in use, its symbolic work is kept."""
        control, G = self._control, self.G
        diagonal = is_diagonal(G)
        g = self.perturbation * self._nonbasic
        g = g + G.diagonal() if diagonal else g
        form = self._choose_form(diagonal, g)
        matrices = (None if diagonal else G, self._A, self._C)
        definite = control.definite_linear_solver
        libraries = (
            control.symmetric_linear_solver if definite == "auto" else definite,
            control.symmetric_linear_solver,
        )
        shape = SchurForm if form == SCHUR else CondensedForm if self._condenses(matrices[0]) else AugmentedForm
        if form == self.form and form != NULL_SPACE and type(self._saddle) is not shape:
            self.forget_analysis()
        if form == NULL_SPACE and self.basis is not None:
            if not (self.form == form and isinstance(self._saddle, NullSpaceForm)):
                self._saddle = NullSpaceForm(matrices[0], self._A, self.basis, libraries, self._ledger)
            self._saddle.basis = self.basis
        elif form != self.form:
            self._saddle = shape(*matrices, libraries, self._ledger)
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
        if max_col is None and A.is_sparse and A.shape[0] > _MANY_ROWS:
            max_col = _MAX_COL
        return AUGMENTED if max_col is not None and int(xp.max(A.T.row_counts())) > max_col else SCHUR

    def _condenses(self, G: Matrix | None) -> bool:
        """Whether G + A'A, which Cholesky's method can take, is no fuller than the whole matrix.

        That is so if G is dense, if the rows of A are short, or if it all is a band.
        """
        backend, A, (m, n), control = self._backend, self._A, self._A.shape, self._control
        named = control.symmetric_linear_solver != "auto" or control.itref_max is not None
        if G is None or self._C is not None or not m or self._wish == AUGMENTED or named or backend.sparse_on_device:
            return False
        if n < _CONDENSED_ORDER or not G.is_sparse:
            return n >= _CONDENSED_ORDER
        if not A.is_sparse:
            return False
        most = _FILL * (G.nnz + 2 * A.nnz) / n  # entries in a row
        longest = int(backend.xp.max(A.row_counts()))
        if _FEW_ROWS * m >= n and m * longest**2 <= n * most:
            return True
        if most < _NARROWEST or longest > 2 * most + 1:  # no order fits such a row into the band
            return False
        if max(backend.read(backend.xp.max(G.row_spans()), backend.xp.max(A.row_spans()))) <= most:
            return True
        return A.nnz >= _NARROWEST / 4 * m and backend.bandwidth(block([[G, A.T], [A, None]])) <= most

    def _lacks_inertia(self) -> bool:
        return not self._any_inertia and self._saddle.lost_count

    def _finds_null_space(self) -> bool:
        """Whether the factors show that the matrix is regular, but for a few dependent constraints."""
        backend, saddle, n = self._backend, self._saddle, self.G.shape[0]
        self._null = None
        if self.form == NULL_SPACE or saddle.scale.shape[0] < _CONDENSED_ORDER or not saddle.is_shifted:
            return False
        vectors = null_vectors(backend, saddle, n, self._precision)
        if vectors is None or (vectors.shape[1] and self.rows.size < self.whole[0].shape[0]):
            return False
        if vectors.shape[1]:
            self._null = NullSpace(backend, vectors, saddle.scale[n:, :])
            self.rank = self.rows.size - self._null.size
        return True

    def _try_harder(self) -> bool:
        """Move to a form or library that is more stable, if one is left."""
        if isinstance(self._saddle, AugmentedForm):
            return self._saddle.try_next_library()
        self._wish = AUGMENTED
        self._decompose()
        return True

    def _singularity(self) -> str:
        """Solve for a random right-hand side. If that fails, blame "G" if x blows up, and "A" if y does."""
        backend, saddle, n = self._backend, self._saddle, self.G.shape[0]
        size = saddle.scale.shape[0]
        tolerance = 1e-3 / size**0.5  # a null vector meets a random vector in a number of order one
        V, error, *_ = saddle.solve(backend.random((size, 1)) / saddle.scale, tolerance, _REFINEMENTS)
        V = V / saddle.scale
        error, top, whole = backend.read(error[0], norms(backend, V[:n, :])[0], norms(backend, V)[0])
        cause, limit = ("A", 1e11) if top < 1e-3 * whole else ("G", 1e14)
        return "" if error <= tolerance and whole < min(limit, 1e-4 * size**0.5 / self._precision**2) else cause

    def solve(self, rhs: Array) -> Array:
        backend, (size, count) = self._backend, rhs.shape
        width = max(_CHUNK // size, 8) if backend.on_host else count
        if count <= width:
            return self._solve_together(rhs)
        V = None
        for begin in range(0, count, width):
            chunk = backend.xp.asarray(rhs[:, begin : min(begin + width, count)], copy=True)
            V = backend.put_columns(V, begin, self._solve_together(chunk), count)
        return V

    def _solve_together(self, rhs: Array) -> Array:
        V = self._to_all_rows(self._accepted(self._to_kept_rows(rhs)))
        if self._null or self.rows.size < self.whole[0].shape[0]:
            self._require_consistency(V, rhs)
        return V

    def _to_kept_rows(self, rhs: Array) -> Array:
        n = self.G.shape[0]
        if not self._null and self.rows.size == rhs.shape[0] - n:
            return rhs
        b = self._null.consistent(rhs[n:, :]) if self._null else self.rows.pick(rhs[n:, :])
        return self._backend.xp.concat([rhs[:n, :], b])

    def _to_all_rows(self, V: Array) -> Array:
        n = self.G.shape[0]
        if self._null and self._control.remove_dependencies:
            return self._backend.xp.concat([V[:n, :], self._null.without_rows(V[n:, :])])
        if self.rows.size == self.whole[0].shape[0]:
            return V
        return self._backend.xp.concat([V[:n, :], self.rows.place(V[n:, :])])

    def _accepted(self, rhs: Array) -> Array:
        """A solution with a small residual, by ever more careful means."""
        limit = self._control.itref_max
        rebalanced = False
        while True:
            V, error = self._attempt_solve(rhs)
            self._log.say(f"solve: relative residual {error:.1e}", level=2)
            if error <= max(_ACCEPTED if limit is None else _ROUGH, 100 * self._precision * (not self._regular)):
                return V
            if self._try_harder():
                continue
            if rebalanced:
                status = Status.SOLVE_FAILED if self._regular else Status.SINGULAR
                cause = "" if self._regular else " No solution fits this right-hand side."
                message = f"{status.message}{cause} The relative residual stays at {error:.1e}."
                raise FactorizationError(message, status)
            self._saddle.rebalance()
            rebalanced = True

    def _attempt_solve(self, rhs: Array) -> tuple[Array, float]:
        """A solution, and its worst error: that of the scaled system, or of a row that the scaling hides."""
        backend, xp, saddle, limit = self._backend, self._backend.xp, self._saddle, self._control.itref_max
        V, error, *_ = solution = saddle.solve(rhs, _GOAL, _REFINEMENTS if limit is None else limit)
        # A nonsingular matrix may be so ill-conditioned that rounding the answer leaves more than that.
        if (worst := float(xp.max(error))) > _GOAL:
            rounding = 20 * EPS * norms(backend, V / saddle.scale) / norms(backend, saddle.scale * rhs)
            worst = float(xp.max(xp.where((error <= rounding) & self._regular, 0.0, error)))
        if limit is not None or not worst <= _ROUGH:
            return V, worst
        V, hidden = polished(backend, saddle, rhs, solution)
        return V, max(worst, hidden)

    def apply_unchecked(self, rhs: Array) -> Array:
        """A solve for a Krylov loop, which judges by its own residual. On a device, it reads nothing back."""
        limit = self._control.itref_max
        tolerance, steps = (1e-14, _REFINEMENTS) if self._backend.on_host else (None, 3)
        V = self._saddle.solve(self._to_kept_rows(rhs), tolerance, steps if limit is None else limit)[0]
        return self._to_all_rows(V)

    def _require_consistency(self, V: Array, rhs: Array) -> None:
        """The rows that depend on others must hold of themselves."""
        backend, xp, (A, C), n = self._backend, self._backend.xp, self.whole, self.G.shape[0]
        magnitudes = abs(A)
        terms = magnitudes @ abs(V[:n, :]) + abs(rhs[n:, :]) + (0.0 if C is None else abs(C) @ abs(V[n:, :]))
        if self._null:
            require_agreement(backend, self._null.rows, self._null.conflicts(rhs[n:, :], terms), rhs, self._precision)
            return
        removed = Subset(backend, ~self.rows.place(backend.full((self.rows.size, 1), True)))
        residual = abs(self.product(self.G, V) - rhs)[n:, :]
        lengths = magnitudes @ self._saddle.scale[:n, :] + (0.0 if C is None else abs(C) @ self.scale[n:, :])
        # A row inherits the errors of the rows that it is made of.
        errors = self.rows.pick(backend.quotient(residual + self._precision * terms, lengths))
        doubt = 1e3 * lengths * (xp.max(errors, axis=0) if self.rows.size else 0.0)
        miss = removed.pick(xp.where(residual > doubt, residual, 0.0))
        require_agreement(
            backend, removed.indices, (miss, 30 * removed.pick(terms), removed.pick(terms)), rhs, self._precision
        )

    def product(self, leading: Matrix, V: Array) -> Array:
        """The product with all the rows of the saddle-point matrix that has this leading block."""
        (A, C), n = self.whole, leading.shape[0]
        x, y = V[:n, :], V[n:, :]
        return self._backend.xp.concat([leading @ x + A.T @ y, A @ x if C is None else A @ x - C @ y])

    def residual(self, V: Array, rhs: Array) -> Array:
        n = self.G.shape[0]
        residual = rhs - self.product(self.G, V)
        return self._backend.xp.concat(
            [residual[:n, :] - self.perturbation * self._nonbasic * V[:n, :], residual[n:, :]]
        )

    @property
    def scale(self) -> Array:
        """The equilibration of K_G. Removed rows have zero."""
        n, scale = self.G.shape[0], self._saddle.scale
        return self._backend.xp.concat([scale[:n, :], self.rows.place(scale[n:, :])])
