"""K_G = [[G, A'], [A, -C]] for checked matrices: factors that can be trusted, and solves with them.

`factorize` takes these steps: decompose, find out what is singular, remove dependent rows, move to a more stable
library while the factors are in doubt, and correct the inertia. Its "kind" is the choice of G.
"""

from enum import Enum, auto
from typing import NamedTuple

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.log import Log
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.saddle import AugmentedForm, Saddle
from galahad_xp.linalg.structure import is_diagonal
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.dependence import Constraints, null_vectors
from galahad_xp.sbls.forms import AUGMENTED, NULL_SPACE, NUMBERS, SCHUR, SMALL_ORDER, chosen_form
from galahad_xp.sbls.leading import NEEDS_BASIS, leading_block, least_perturbation
from galahad_xp.sbls.nullspace import Basis, NullSpaceForm
from galahad_xp.sbls.polish import polished
from galahad_xp.sbls.system import Blocks, natural_scale
from galahad_xp.sbls.verdict import DAMPING, TOLERANCE, Answer, Judge, Outcome

__all__ = ["AUGMENTED", "SCHUR", "Inertia", "Preconditioner"]

_REFINEMENTS = 30  # the default of `itref_max`
_CHUNK = 2**19  # entries of the right-hand sides that are solved together, and stay in the cache
_GOAL = 1e-13  # the relative residual that refinement aims for,
_ROUGH = 1e-5  # and the one that will do if the caller limits refinement


class Inertia(NamedTuple):
    """The numbers of eigenvalues of each sign."""

    positive: int
    negative: int
    zero: int


class Defect(Enum):
    """What makes the factorized matrix singular, or nearly so."""

    NONE = auto()
    ROWS = auto()  # of the constraints
    LEADING_BLOCK = auto()


class Preconditioner:
    """`any_inertia` accepts every matrix as it is, for a caller who wants K_H itself and not a preconditioner."""

    def __init__(self, kind: int, control: Control, precision: float, ledger: Ledger, any_inertia: bool) -> None:
        self.kind, self._control, self._precision, self._ledger = kind, control, precision, ledger
        self._any_inertia, self._log = any_inertia, Log(control)
        symmetric, definite = control.symmetric_linear_solver, control.definite_linear_solver
        self._libraries = (symmetric if definite == "auto" else definite, symmetric)
        self.form, self.perturbation = 0, 0.0  # there is no form until the first factors
        self.inertia: Inertia | None = None  # before any perturbation
        self.basis: Basis | None = None
        self.rows: Constraints
        self.G: Matrix
        self._nonbasic: Array  # 1 where the diagonal of G may be perturbed
        self._saddle: Saddle
        self._wish, self._defect, self._rebalanced = 0, Defect.NONE, False
        self._judge: Judge | None = None  # these two are made on demand
        self._damped: Saddle | None = None

    def set_constraints(self, A: Matrix, C: Matrix | None) -> None:
        self._backend, self.basis = A.backend, None
        self.rows = Constraints(A, C, self._control, self._precision, self._ledger)

    def forget_analysis(self) -> None:
        self.form = 0

    def factorize(self, H: Matrix, perturbation: float = 0.0) -> None:
        """Form G, and factorize with `perturbation` added. If the inertia is wrong, add as little as mends it."""
        backend, control, n, last = self._backend, self._control, self.rows.A.shape[1], self.perturbation
        self._wish = NULL_SPACE if self.kind < 0 and not control.factorization else control.factorization
        if self.basis is None and (self.kind in NEEDS_BASIS or (self._wish == NULL_SPACE and self.rows.C is None)):
            self.basis = self.rows.find_basis()
        self._nonbasic = backend.full((n, 1), 1.0)
        if self.basis is not None and self.kind in NEEDS_BASIS:
            self._nonbasic = backend.scatter(backend.full((self.basis.others.shape[0], 1), 1.0), self.basis.others, n)
        self.G, self.inertia = leading_block(self.kind, H, self._nonbasic, control), None

        fault = self._attempt(perturbation)
        if fault and control.perturb_to_make_definite:
            least = least_perturbation(self._is_mended_by, self.G, last, only_singular=fault is Status.SINGULAR)
            if least:
                fault = Status.SUCCESS if least == self.perturbation else self._attempt(least)
        if fault:
            raise FactorizationError(fault.message, fault)

    def _is_mended_by(self, perturbation: float) -> bool:
        fault = self._attempt(perturbation)
        self._log.say(f"With {perturbation:.1e} added to the diagonal of G: {fault.name}", level=2)
        return not fault

    def _attempt(self, perturbation: float) -> Status:
        """Factorize with this much added to G, and say what is wrong with the result."""
        self.perturbation, self.rows.null = perturbation, None
        self._judge, self._damped, self._rebalanced = None, None, False
        try:
            self._decompose()
            self._defect = Defect.NONE if self._finds_null_space() else self._probe()
            if self._defect is not Defect.NONE and self.rows.remove_dependent():
                self._decompose()
                self._defect = self._probe()
            while self._is_in_doubt() and self._try_harder():
                self._defect = Defect.NONE if self.rows.null and self._finds_null_space() else self._probe()
        except FactorizationError as error:
            if error.status not in (Status.FACTORIZATION_FAILED, Status.SOLVE_FAILED):
                raise
            return (
                self._attempt(perturbation) if self.rows.remove_dependent() or self._leaves_schur() else Status.SINGULAR
            )
        if not perturbation:
            self.inertia = self._counted_inertia()
        return Status.SUCCESS if self._any_inertia else self._fault()

    def _decompose(self) -> None:
        """Factorize in the form that suits. If that is the one in use, its symbolic work is kept."""
        G, g, A, C = self.G, self.perturbation * self._nonbasic, self.rows.A, self.rows.C
        leading, g = (None, g + G.diagonal()) if is_diagonal(G) else (G, g)
        form = chosen_form(self._wish, leading, g, A, C, self._control)
        if self.form and type(self._saddle) is form:
            self._saddle.update(leading, A, C)
        else:
            self._saddle = form(leading, A, C, self._libraries, self._ledger)
        if isinstance(self._saddle, NullSpaceForm) and self.basis is not None:
            self._saddle.basis = self.basis
        self.form = NUMBERS[form]
        self._saddle.factorize(g, self._backend.full((A.shape[0], 1), 0.0))

    def _finds_null_space(self) -> bool:
        """Whether the factors show that the matrix is regular, but for a few dependent constraints."""
        saddle, n = self._saddle, self.G.shape[0]
        self.rows.null = None
        if self.form == NULL_SPACE or saddle.scale.shape[0] < SMALL_ORDER or not saddle.is_shifted:
            return False
        vectors = null_vectors(self._backend, saddle, n, self._precision)
        return vectors is not None and self.rows.adopt(vectors, saddle.scale[n:, :])

    def _probe(self) -> Defect:
        """Solve for a random right-hand side. If that fails, blame G if x blows up, and the rows if y does."""
        backend, saddle, n = self._backend, self._saddle, self.G.shape[0]
        size = saddle.scale.shape[0]
        tolerance = 1e-3 / size**0.5  # a null vector meets a random vector in a number of order one
        V, error, *_ = saddle.solve(backend.random((size, 1)) / saddle.scale, tolerance, _REFINEMENTS)
        V = V / saddle.scale
        error, top, whole = backend.read(error[0], norms(backend, V[:n, :])[0], norms(backend, V)[0])
        blamed, limit = (Defect.ROWS, 1e11) if top < 1e-3 * whole else (Defect.LEADING_BLOCK, 1e14)
        is_regular = error <= tolerance and whole < min(limit, 1e-4 * size**0.5 / self._precision**2)
        return Defect.NONE if is_regular else blamed

    def _is_in_doubt(self) -> bool:
        """Whether another library might find G regular, or tell an inertia that is needed."""
        lacks_inertia = self._defect is Defect.NONE and not self._any_inertia and self._saddle.lost_count
        return lacks_inertia or self._defect is Defect.LEADING_BLOCK

    def _try_harder(self) -> bool:
        """Move to a form or library that is more stable, if one is left."""
        if isinstance(self._saddle, AugmentedForm):
            return self._saddle.try_next_library()
        self._wish = AUGMENTED
        self._decompose()
        return True

    def _leaves_schur(self) -> bool:
        """Whether the augmented form, with its larger shift, is still to be tried. It will be from now on."""
        was_schur, self._wish = self.form == SCHUR, AUGMENTED if self.form == SCHUR else self._wish
        return was_schur

    def _counted_inertia(self) -> Inertia | None:
        negatives, rows = self._saddle.negatives, self.rows
        if negatives is None or self._defect is not Defect.NONE:
            return None
        negatives -= rows.null.size if rows.null else 0  # the shift has made these negative
        return Inertia(self.G.shape[0] + rows.rank - negatives, negatives, rows.whole[0].shape[0] - rows.rank)

    def _fault(self) -> Status:
        """Why the matrix is no preconditioner, if it is not."""
        if self._defect is Defect.LEADING_BLOCK:
            return Status.SINGULAR
        negatives, wanted = self._saddle.negatives, self.rows.kept.size
        # Rows that are dependent, or nearly, give eigenvalues whose sign is noise.
        is_right = negatives in (None, wanted) or (self._defect is Defect.ROWS and (negatives or 0) < wanted)
        return Status.SUCCESS if is_right else Status.WRONG_INERTIA

    @property
    def _is_stand_in(self) -> bool:
        """Whether the system is K_H, whose factors could only be had with a perturbation."""
        return self._any_inertia and self.perturbation > 0

    @property
    def _is_regular(self) -> bool:
        """But for the dependent rows that are known."""
        is_known = self.rows.null is not None or self.rows.rank == self.rows.kept.size
        return self._defect is Defect.NONE and is_known and not self._is_stand_in

    def _leading(self) -> Matrix:
        """The leading block of the system that is to be solved."""
        if self._is_stand_in or not self.perturbation:
            return self.G
        return self.G + self._backend.diagonal_matrix(self.perturbation * self._nonbasic)

    @property
    def judge(self) -> Judge:
        if self._judge is None:
            K = Blocks(self._leading(), *self.rows.whole)
            tolerance = TOLERANCE if self._control.itref_max is None else _ROUGH
            scale = natural_scale(K, self._saddle.scale[: K.n, :])
            self._judge = Judge(K, scale, self._precision, tolerance, self._is_regular)
        return self._judge

    def solve(self, rhs: Array) -> Outcome:
        """The best point, and the verdict on it."""
        backend, (size, count) = self._backend, rhs.shape
        width = max(_CHUNK // size, 8) if backend.on_host else count
        if count <= width:
            return self._solve_together(rhs)
        V, verdicts = None, []
        for begin in range(0, count, width):
            outcome = self._solve_together(backend.xp.asarray(rhs[:, begin : min(begin + width, count)], copy=True))
            V = backend.put_columns(V, begin, outcome.V, count)
            verdicts.append(outcome._replace(V=None))
        worst = min(
            verdicts, key=lambda verdict: (verdict.status != Status.SINGULAR, verdict.status, verdict.is_rounding)
        )
        return worst._replace(V=V)

    def _solve_together(self, rhs: Array) -> Outcome:
        """Solve by ever more careful means, until the verdict is clear or none is left."""
        V, is_exact = self._refined(rhs)
        if is_exact and self.rows.are_all_used and self._is_regular:
            return Outcome(V)  # polishing has made a stricter test than the judge's, on the same system
        answer = self.judge.examine(V, rhs)
        try:
            if not (self._is_regular or self._backend.xp.all(self.judge.holds(answer))):
                answer = self.judge.with_damping(answer, rhs, self._solve_damped)
            while (outcome := self._verdict(answer, rhs)).status is Status.ILL_CONDITIONED:
                if not self._retreat(answer, rhs):
                    return self._solve_together(rhs) if self._finds_missed_rows() else outcome
                answer = self.judge.better(answer, self.judge.examine(self._refined(rhs)[0], rhs))
        except FactorizationError:
            if self._is_regular:
                raise
            return self.judge.outcome(answer, rhs, None)  # a singular matrix may defeat them, but the point stands
        return outcome

    def _refined(self, rhs: Array) -> tuple[Array, bool]:
        """A solution, and whether it meets every row that was factorized far within the tolerance."""
        saddle, limit, rhs = self._saddle, self._control.itref_max, self.rows.reduced(rhs)
        solution = saddle.solve(rhs, _GOAL, _REFINEMENTS if limit is None else limit)
        V, is_exact, error = solution.V, False, float(self._backend.xp.max(solution.error))
        self._log.say(f"solve: relative residual {error:.1e}", level=2)
        if limit is None and (error <= _ROUGH or self._is_regular):
            V, is_exact = polished(self._backend, saddle, rhs, solution)
        return self.rows.restored(V), is_exact and error <= TOLERANCE

    def _verdict(self, answer: Answer, rhs: Array) -> Outcome:
        if not self._is_regular:
            return self.judge.outcome(answer, rhs, self._solve_damped)
        return self.judge.outcome(answer, rhs, None if self.rows.are_all_used else self.apply_unchecked, steps=2)

    def _retreat(self, answer: Answer, rhs: Array) -> bool:
        """Factorize more carefully, if the factors may be to blame and a way is left."""
        xp, judge, rows = self._backend.xp, self.judge, self.rows
        avoidable = judge.examine(answer.V, rhs, rows.without_conflicts(answer.residual))
        if xp.all(judge.holds(avoidable) | (judge.is_rounding(answer, rhs) & (not self._is_regular))):
            return False
        if rows.null and rows.remove_dependent():
            self._decompose()
        elif not self._try_harder():
            if self._rebalanced:
                return False
            self._rebalanced, self._judge = True, None
            self._saddle.rebalance()
        return True

    def _finds_missed_rows(self) -> bool:
        """A random probe misses a dependent row about once in a thousand times, so a failure calls for the search."""
        rank = self.rows.rank
        if self._is_regular and self.rows.remove_dependent():
            self._decompose()
        if self.rows.rank < rank:
            self._judge, self.inertia = None, None
        return self.rows.rank < rank

    def _solve_damped(self, rhs: Array) -> Array:
        """A solve with all the rows, and with the diagonal moved just far enough to make a singular matrix regular."""
        if self._damped is None:
            n, shift = self.G.shape[0], DAMPING / self.judge.scale**2
            damped = AugmentedForm(self._leading(), *self.rows.whole, self._libraries, Ledger(self._log))
            damped.factorize(shift[:n, :], shift[n:, :])
            self._damped = damped
        return self._damped.solve(rhs, _GOAL, 3).V

    def apply_unchecked(self, rhs: Array) -> Array:
        """A solve for a Krylov loop, which judges by its own residual. On a device, it reads nothing back."""
        limit = self._control.itref_max
        tolerance, steps = (1e-14, _REFINEMENTS) if self._backend.on_host else (None, 3)
        return self.rows.restored(
            self._saddle.solve(self.rows.reduced(rhs), tolerance, steps if limit is None else limit).V
        )

    @property
    def scale(self) -> Array:
        """The equilibration of K_G. Removed rows have zero."""
        n, scale = self.G.shape[0], self._saddle.scale
        return self._backend.xp.concat([scale[:n, :], self.rows.kept.place(scale[n:, :])])
