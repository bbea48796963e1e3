"""Which methods run, and in what order. Every choice of path for BLLS and SLLSB is made here."""

import math
from collections.abc import Iterator
from functools import cached_property

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import defaults
from galahad_xp.core.types import Map
from galahad_xp.linalg.operator import Operator
from galahad_xp.lsq.driver import Method
from galahad_xp.lsq.gradient import ProjectedGradient
from galahad_xp.lsq.interior import Interior
from galahad_xp.lsq.local import gram_band
from galahad_xp.lsq.newton import LONG_ROW, NewtonSystem, SparseSystem
from galahad_xp.lsq.newton_dense import DenseSystem
from galahad_xp.lsq.newton_small import BorderedSystem
from galahad_xp.lsq.options import FitOptions, GradientOptions, InteriorOptions
from galahad_xp.lsq.pivoting import Pivoting
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.working_set import WorkingSet

_FEW_COLUMNS = 100  # up to here, even a sparse A gets a dense Gram matrix
_TINY = 30  # up to here, the time goes to calls and not to arithmetic
_NARROW = 16  # a band that factorizes as fast as a few products
_RESTARTS = 3  # of the last method, each from a fresh residual
_NEWTON_STEPS = 30


class Strategy:
    """`library` factorizes sparse systems, `M` is the caller's preconditioner, and `cold` says that there is no
    starting point."""

    def __init__(
        self,
        problem: Problem,
        control: FitOptions,
        monitor: Monitor,
        *,
        library: str,
        M: Map | None,
        cold: bool,
    ) -> None:
        self._problem, self._monitor, self._M, self._cold = problem, monitor, M, cold
        self._library = problem.backend.library(library)
        self._gradient = control if isinstance(control, GradientOptions) else defaults(GradientOptions)
        self._interior = control if isinstance(control, InteriorOptions) else defaults(InteriorOptions)

    def methods(self, name: str) -> Iterator[Method]:
        """The methods to try. Each is set up only if the ones before leave something unsolved."""
        wish = self._gradient.direct_subproblem_solve
        must_factorize = name in ("active_set", "interior")
        if isinstance(self._problem.A, Operator) and must_factorize:
            raise InputError(f"method {name!r} factorizes, so A must be a matrix and not an operator")
        if isinstance(self._problem.A, Operator) or self._M is not None:
            wish = False
        direct = must_factorize or bool(wish)
        return self._chain(name, direct, choose=wish is None and not direct)

    def _chain(self, name: str, direct: bool, choose: bool) -> Iterator[Method]:
        monitor = self._monitor
        if choose and (budget := self._patience()):
            yield self._descent(direct=False, budget=budget)
            self._cold = False
        if direct or (choose and self._is_affordable()):
            for method in self._direct_methods(name):
                yield method
                if monitor.failure is not None:
                    break
            else:
                return
            if not choose:
                raise monitor.failure
            monitor.log.say(f"going on without factorizations: {monitor.failure}")
            monitor.failure = None
        for _ in range(_RESTARTS):
            yield self._descent(direct=False)

    def _direct_methods(self, name: str) -> Iterator[Method]:
        # Where neighbouring columns are nearly parallel, an active set changes by one variable at a time.
        wary = name == "auto" and min(self._problem.A.shape) > _FEW_COLUMNS and self._has_cheap_faces
        pivoting = Pivoting(self.system, self._cold, wary)
        if name in ("auto", "active_set"):
            yield pivoting
        if name == "auto" and not pivoting.gave_up:
            yield self._descent(direct=True, budget=_NEWTON_STEPS)
            yield self._descent(direct=True, budget=1)  # enough if only the drift of the residual was wrong
        if name in ("auto", "interior") and self.has_inequalities:
            yield self.interior()
        for _ in range(_RESTARTS):
            yield self._descent(direct=True)

    def _descent(self, direct: bool, budget: float = math.inf) -> Method:
        system, warm = self.system if direct else None, not self._cold and not self._monitor.iteration
        # Copying columns is work for the host, and pays only where a product takes far longer than a call.
        A, copies = self._problem.A, not direct and self._M is None and self._problem.backend.on_host
        kind = WorkingSet if copies and not isinstance(A, Operator) and A.nnz > 2e5 else ProjectedGradient
        return kind(self._problem, self._gradient, self._monitor, system=system, M=self._M, budget=budget, warm=warm)

    def interior(self) -> Method:
        return Interior(self._problem, self._interior, self.system, self._monitor)

    @property
    def has_inequalities(self) -> bool:
        xp, region = self._problem.backend.xp, self._problem.region
        return bool(xp.any((region.lower < region.upper) & (xp.isfinite(region.lower) | xp.isfinite(region.upper))))

    @property
    def _has_cheap_faces(self) -> bool:
        """Whether a face with every variable, as the interior method has, costs not much more than a small one."""
        return not self.system.grows or min(self._problem.A.shape) <= 1500

    @cached_property
    def system(self) -> NewtonSystem:
        A, ledger = self._problem.A, self._monitor.ledger
        large = A.is_sparse and A.shape[1] > _FEW_COLUMNS
        if self._library != "dense" and (large or self._library != "auto"):
            return SparseSystem(self._problem, self._library, ledger)
        if self._library == "auto" and self._band is not None:
            return SparseSystem(self._problem, self._library, ledger, self._band)
        cohorts = self._problem.region.cohorts
        if (
            cohorts
            and self._problem.count == 1
            and A.shape[1] <= min(_TINY, A.shape[0])
            and self._problem.backend.on_host
        ):
            return BorderedSystem(self._problem, cohorts, ledger)
        return DenseSystem(self._problem, ledger)

    @cached_property
    def _band(self) -> Matrix | None:
        problem, A = self._problem, self._problem.A
        worthwhile = not A.is_sparse and 2 * _FEW_COLUMNS < A.shape[1] <= 4 * A.shape[0] and problem.count == 1
        return gram_band(problem) if worthwhile and problem.backend.on_host else None

    def _patience(self) -> float:
        """How many products with A to spend before factorizing: about what the factorizations would cost.

        Whichever way is the better, this wastes at most as much as that way takes.
        """
        problem = self._problem
        A, (o, n) = problem.A, problem.A.shape
        if min(o, n) <= _FEW_COLUMNS and (not A.is_sparse or n <= _FEW_COLUMNS):
            return 0
        if not A.is_sparse:  # level-3 BLAS is some ten times as fast as a product with a vector
            products = min(o, n) / 12 if o > n / 2 else 0
            return products if products > 100 and self._band is None else 0
        if problem.backend.on_host and (n <= 2000 or (self._width <= _NARROW and problem.region.cohorts is None)):
            return 0
        return min(max(n * self._width**2 / (2 * A.nnz), 100 if problem.backend.on_host else 1000), 2000)

    @cached_property
    def _width(self) -> float:
        """Of the band of the short rows' Gram matrix, for a sparse A."""
        xp, A = self._problem.backend.xp, self._problem.A
        return float(xp.max(xp.where(A.row_counts() <= LONG_ROW, A.row_spans(), 0)))

    def _is_affordable(self) -> bool:
        backend, A = self._problem.backend, self._problem.A
        if not A.is_sparse:
            return min(A.shape) <= 1000 or 32.0 * min(A.shape) ** 2 <= backend.memory()
        if A.shape[1] <= 2000:
            return True
        counts = backend.xp.astype(A.row_counts(), backend.xp.float64)
        if 48 * float(backend.xp.sum(backend.xp.where(counts <= LONG_ROW, counts**2, counts))) > backend.memory():
            return False
        if self._width <= _NARROW and int(backend.xp.count_nonzero(counts > LONG_ROW)) <= _NARROW:
            return True
        system = self.system
        work, memory = backend.estimate(system.matrix) if isinstance(system, SparseSystem) else (0, 0)
        return memory <= backend.memory() and work <= 1e6 * A.nnz
