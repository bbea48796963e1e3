"""The one factorization layer: a symmetric matrix, analysed once and factorized many times."""

from galahad_xp.backends.protocol import Kind, Matrix, Plan
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array

# An unpivoted factorization of a regularized matrix may lose most of its digits and still serve as
# a preconditioner. A backward error above this is no longer that.
_NONSENSE = 1e-3


class SymmetricSystem:
    """Solves with diag(scale) K diag(scale) + diag(diagonal), which should have entries of order one.

    A library that fails, or whose first solve leaves a large residual, gives way to the next one.
    The solves are not refined: callers refine against the system that they really mean.
    """

    def __init__(self, K: Matrix, kind: Kind, library: str, ledger: Ledger) -> None:
        self._K, self._kind, self._library, self._ledger = K, kind, library, ledger
        self._analyse()

    def _analyse(self) -> None:
        with self._ledger.timing("analyse"):
            self._plans = self._K.backend.plans(self._K, self._kind, self._library)
            self._plan: Plan = next(self._plans)
        self._checked = False

    def update(self, K: Matrix, kind: Kind) -> None:
        """Take a new matrix, keeping the symbolic work if its pattern allows."""
        same_kind = kind == self._kind
        self._K, self._kind = K, kind
        if not (same_kind and self._plan.update(K)):
            self._analyse()

    def factorize(self, scale: Array, diagonal: Array, shift: Array | None = None) -> None:
        """`shift` is a further diagonal that only keeps the pivots from zero, and shrinks if it can."""
        self._arguments = scale, diagonal, shift
        if shift is not None:
            diagonal = diagonal + (1.0 if self._kind == "definite" else self._plan.margin) * shift
        self._diagonal = diagonal
        # Cholesky's method is stable and reports a failure, so one check shows that a library works. LAPACK's band
        # needs none, and QDLDL does not report.
        works = self._checked or self._plan.name == "banded"
        self._checked = works and self._kind == "definite" and self._plan.name != "qdldl"
        try:
            with self._ledger.timing("factorize"):
                self._factors = self._plan.factorize(scale, diagonal)
            self._ledger.count_factorization(self._plan.name, self._plan.entries)
        except FactorizationError as error:
            self._ledger.count_failure(self._plan.name, str(error))
            if not self.try_next_library():
                raise

    def try_next_library(self) -> bool:
        """Factorize the same matrix in a more careful way, if one is left."""
        with self._ledger.timing("analyse"):
            plan = next(self._plans, None)
        if plan is None:
            return False
        self._plan, self._checked = plan, False
        plan.update(self._K)
        self.factorize(*self._arguments)
        return True

    @property
    def negatives(self) -> int | None:
        """The number of negative eigenvalues, if known. Ask after a solve has vouched for the factors."""
        return self._factors.negatives

    @property
    def is_careful(self) -> bool:
        """Whether the library in use is one of the stable last resorts."""
        return self._plan.pivots

    def solve(self, rhs: Array) -> Array:
        try:
            with self._ledger.timing("solve"):
                x = self._factors.solve(rhs)
            if self._checked or self._is_plausible(x, rhs):
                return x
            self._ledger.count_failure(self._plan.name, "its solution leaves a large residual")
        except FactorizationError as error:
            self._ledger.count_failure(self._plan.name, str(error))
        if not self.try_next_library():
            raise FactorizationError("no library gave factors that solve the system", Status.SOLVE_FAILED)
        return self.solve(rhs)

    def _is_plausible(self, x: Array, rhs: Array) -> bool:
        backend, xp, scale = self._K.backend, self._K.backend.xp, self._arguments[0]
        residual = scale * (self._K @ (scale * x)) + self._diagonal * x - rhs
        error, size, given = backend.read(*(xp.max(xp.abs(V)) for V in (residual, x, rhs)))
        if not 0 < given < float("inf"):
            return True  # this right-hand side says nothing about the factors
        self._checked = error <= _NONSENSE * (size + given) < float("inf")
        return self._checked
