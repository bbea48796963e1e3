"""Which methods run, and in what order. Every choice of path for BLLS and SLLSB is made here."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import changed, defaults
from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.operator import Operator
from galahad_xp.lsq.driver import Method
from galahad_xp.lsq.exchange import Exchange
from galahad_xp.lsq.gradient import ProjectedGradient
from galahad_xp.lsq.interior import Interior
from galahad_xp.lsq.local import LocalGram, local_gram
from galahad_xp.lsq.newton import LONG_ROW, NewtonSystem, SparseSystem
from galahad_xp.lsq.newton_dense import DenseSystem
from galahad_xp.lsq.newton_small import BorderedSystem
from galahad_xp.lsq.options import FitOptions, GradientOptions, InteriorOptions
from galahad_xp.lsq.orthogonal import Orthogonal
from galahad_xp.lsq.pivoting import Pivoting
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.working_set import WorkingSet

_FEW_COLUMNS = 100  # up to here, even a sparse A gets a dense Gram matrix
_TINY = 30  # up to here, the time goes to calls and not to arithmetic
_NARROW = 16  # a band that factorizes as fast as a few products
_RESTARTS = 3  # of the last method, each from a fresh residual
_NEWTON_STEPS = 30
_ORTHOGONAL_WORK = 2e9  # of one QR factorization, of which hundreds may be needed
_CHEAP = 1500  # up to this order, a whole dense Gram matrix is quick to factorize
_SMALL_FACE = 200  # up to this many free variables, a dense face is quicker than a band


class Strategy:
    """`library` factorizes sparse systems, `M` is the caller's preconditioner, and `x0` is the caller's
    starting point."""

    def __init__(
        self,
        problem: Problem,
        control: FitOptions,
        monitor: Monitor,
        *,
        library: str,
        M: Map | None,
        x0: Array | None,
    ) -> None:
        self._problem, self._monitor, self._M, self._x0 = problem, monitor, M, x0
        self._cold = x0 is None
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
        if name in ("auto", "active_set"):
            yield from self._active_set_methods(impatient=name == "auto")
        o, n = self._problem.A.shape
        has_last_resort = name != "projected_gradient" and o * min(o, n) ** 2 <= _ORTHOGONAL_WORK
        if name in ("auto", "interior") and self.has_inequalities:
            yield self.interior(impatient=has_last_resort)
        if has_last_resort:
            yield self._descent(direct=True, budget=_NEWTON_STEPS)
            for _ in range(_RESTARTS):
                yield Orthogonal(self._monitor)
        for _ in range(_RESTARTS):
            yield self._descent(direct=True)

    def _active_set_methods(self, impatient: bool) -> Iterator[Method]:
        """`impatient` says that the interior method follows, so these may leave it what they would crawl on."""
        problem, monitor, (o, n) = self._problem, self._monitor, self._problem.A.shape
        last: Pivoting | Exchange
        if self._support <= _SMALL_FACE and n <= _CHEAP and self._library == "auto" and self._local is not None:
            yield (last := Exchange(DenseSystem(problem, monitor.ledger, self._local), self._cold, monitor))
        else:
            # A face with every variable, as the interior method has, may cost much more than a small one.
            wary = impatient and min(o, n) > _FEW_COLUMNS and (not self.system.grows or min(o, n) <= _CHEAP)
            yield (last := Pivoting(self.system, self._cold, wary))
            one = problem.count == 1 and (problem.backend.on_host or not impatient)
            if one and not last.settled and isinstance(self.system, DenseSystem) and n <= max(2 * o, _FEW_COLUMNS):
                yield (last := Exchange(self.system, self._cold, monitor))
        if impatient and not last.gave_up:
            yield self._descent(direct=True, budget=_NEWTON_STEPS)
            yield self._descent(direct=True, budget=1)  # enough if only the drift of the residual was wrong

    def _descent(self, direct: bool, budget: float = math.inf) -> Method:
        system, warm = self.system if direct else None, not self._cold and not self._monitor.iteration
        # Copying columns is work for the host, and pays only where a product takes far longer than a call.
        A, copies = self._problem.A, not direct and self._M is None and self._problem.backend.on_host
        kind = WorkingSet if copies and not isinstance(A, Operator) and A.nnz > 2e5 else ProjectedGradient
        return kind(self._problem, self._gradient, self._monitor, system=system, M=self._M, budget=budget, warm=warm)

    def interior(self, impatient: bool = False) -> Method:
        options = self._interior
        if impatient and not {"infeas_max", "reduce_infeas"} & changed(options).keys():
            options = replace(options, infeas_max=8, reduce_infeas=0.5)
        return Interior(self._problem, options, self.system, self._monitor)

    @property
    def has_inequalities(self) -> bool:
        xp, region = self._problem.backend.xp, self._problem.region
        return bool(xp.any((region.lower < region.upper) & (xp.isfinite(region.lower) | xp.isfinite(region.upper))))

    @cached_property
    def system(self) -> NewtonSystem:
        A, ledger = self._problem.A, self._monitor.ledger
        large = A.is_sparse and A.shape[1] > _FEW_COLUMNS
        if self._library != "dense" and (large or self._library != "auto"):
            return SparseSystem(self._problem, self._library, ledger)
        if self._library == "auto" and self._local is not None:
            return SparseSystem(self._problem, self._library, ledger, self._local.sparse())
        cohorts = self._problem.region.cohorts
        if (
            cohorts
            and self._problem.count == 1
            and A.shape[1] <= min(_TINY, A.shape[0])
            and self._problem.backend.on_host
        ):
            return BorderedSystem(self._problem, cohorts, ledger)
        return DenseSystem(self._problem, ledger)

    @property
    def _support(self) -> float:
        """How many variables the caller's starting point says are free."""
        region, x0 = self._problem.region, self._x0
        if x0 is None:
            return math.inf
        return int(self._problem.backend.xp.count_nonzero((x0 > region.lower) & (x0 < region.upper)))

    @cached_property
    def _local(self) -> LocalGram | None:
        problem, A = self._problem, self._problem.A
        worthwhile = not A.is_sparse and 2 * _FEW_COLUMNS < A.shape[1] <= 4 * A.shape[0] and problem.count == 1
        return local_gram(problem) if worthwhile and problem.backend.on_host else None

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
            return products if products > 100 and self._local is None else 0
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
