"""Which methods run, and in what order. Every choice of path for BLLS and SLLSB is made here, from prices."""

import math
from collections.abc import Iterator
from dataclasses import replace

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import defaults, given
from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.batched import Stack
from galahad_xp.linalg.definite import exceeds
from galahad_xp.lsq.driver import Method
from galahad_xp.lsq.methods import compiled, exchange, interior, pivoting, quasi_newton
from galahad_xp.lsq.methods.exchange import Exchange
from galahad_xp.lsq.methods.gradient import ProjectedGradient
from galahad_xp.lsq.options import FitOptions, GradientOptions, InteriorOptions
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.systems.dense import DenseSystem
from galahad_xp.lsq.systems.orthogonal import OrthogonalFaces
from galahad_xp.lsq.systems.protocol import System, fits
from galahad_xp.lsq.systems.sparse import SparseSystem
from galahad_xp.lsq.systems.wide import WideSystem

_RESTARTS = 3  # of the last method, each from a fresh residual
_NEWTON_STEPS = 30
_LAST_RESORT = 50  # QR factors may take so many times as long as the interior method
_DEFINITE = 1e-11  # the least eigenvalue of a scaled Hessian on which pivoting has a chance
_RIDGE = 5e-5  # the same where sigma alone provides it, so that many faces are near that limit


class Choice:
    """`name` is the method that the caller asked for, and `M` the caller's preconditioner."""

    def __init__(self, control: FitOptions, monitor: Monitor, name: str, library: str, M: Map | None) -> None:
        self._monitor, self._name, self._library, self._M = monitor, name, library, M
        self._gradient = control if isinstance(control, GradientOptions) else defaults(GradientOptions)
        self._interior = control if isinstance(control, InteriorOptions) else defaults(InteriorOptions)
        self._known: tuple[object, list[System]] | None = None

    def proposal(self, problem: Problem) -> Array | None:
        """A compiled solver cannot be steered, watched or stopped."""
        if (self._name, self._library, self._M) != ("auto", "auto", None) or self._monitor.is_watched:
            return None
        return compiled.proposal(problem, self._monitor.ledger)

    def methods(self, problem: Problem, warm: bool) -> Iterator[Method]:
        """The methods to try. Each is set up only if the ones before leave something unsolved."""
        monitor, wish, first = self._monitor, self._gradient.direct_subproblem_solve, self._monitor.iteration
        if must := self._name in ("active_set", "interior"):
            _require_matrix(problem, self._name)
        if not (problem.A.is_operator or self._M is not None or wish is False):
            if not (must := must or bool(wish)):
                yield from self._by_products(problem)
            if must or self._has_small_faces(problem) or interior.price(problem, self._system(problem)) < math.inf:
                for method in self._by_factors(problem, warm, begun=monitor.iteration > first):
                    yield method
                    if monitor.failure is not None:
                        break
                else:
                    return
                if must:
                    raise monitor.failure
                monitor.log.say(f"going on without factorizations: {monitor.failure}")
                monitor.failure = None
        if self._name == "auto" and self._M is None:
            yield quasi_newton.QuasiNewton(monitor)
        for _ in range(_RESTARTS):
            yield ProjectedGradient(self._gradient, monitor, M=self._M)

    def _by_products(self, problem: Problem) -> Iterator[Method]:
        """Steps without factorizations, for as long as those would take. Their true price costs an analysis."""
        (o, n), step = problem.A.shape, quasi_newton.price(problem)
        method = quasi_newton.QuasiNewton(self._monitor, budget=0.0)
        if n > o and self._has_small_faces(problem):
            return
        for analysed in (False, True) if problem.A.is_sparse else (True,):
            if analysed and isinstance(system := self._system(problem), SparseSystem):
                system.analyse()
            budget = pivoting.price(problem, self._system(problem))
            if max(quasi_newton.FEWEST_STEPS * step, 1.5 * method.budget) < budget < math.inf:
                method.budget = budget if analysed else 2 * budget  # there will be some fill
                plain = ProjectedGradient(self._gradient, self._monitor, budget=2 * budget / step)
                yield method if self._name == "auto" else plain

    def _by_factors(self, problem: Problem, warm: bool, begun: bool) -> Iterator[Method]:
        """The cheapest method first. One that may be slow gets about as long as the next would take."""
        monitor, name, A, (o, n) = self._monitor, self._name, problem.A, problem.A.shape
        system, small = self._system(problem), self._has_small_faces(problem)
        if name in ("auto", "active_set"):
            squares = isinstance(system, DenseSystem) and not problem.is_gram and (A.is_common or isinstance(A, Stack))
            if n <= o or problem.sigma is not None or not small:
                pivots = pivoting.price(problem, system)
                if small and (2 * exchange.price(problem) < pivots or (warm and problem.count == 1)):
                    yield Exchange(monitor, not warm, budget=pivots)
                if not small or _is_definite(problem, system):
                    yield pivoting.Pivoting(
                        monitor, system, not (warm or begun), squares and (n <= 2 * o or A.is_sparse)
                    )
            budget = interior.price(problem, system) if name == "auto" else math.inf
            newton = ProjectedGradient(self._gradient, monitor, system, budget=_NEWTON_STEPS)
            yield Exchange(monitor, not warm, squares and n <= o, budget) if small else newton
        if name in ("auto", "interior") and problem.region.has_inequalities():
            yield self.interior(problem, impatient=small)
        if name != "projected_gradient" and small:  # finish on the exact face, at the last by QR factors
            yield Exchange(monitor, cold=False, budget=(budget := interior.price(problem, system)))
            yield ProjectedGradient(self._gradient, monitor, system, budget=_NEWTON_STEPS)
            for restart in range(0 if problem.is_gram else _RESTARTS):
                yield Exchange(
                    monitor, not restart, budget=_LAST_RESORT * budget, faces=OrthogonalFaces, name="orthogonal"
                )
        for _ in range(_RESTARTS):
            yield ProjectedGradient(self._gradient, monitor, system, warm=warm and not monitor.iteration)

    def _has_small_faces(self, problem: Problem) -> bool:
        """Whether the columns of a face can be had as a dense array, and its Gram matrix is sure to fit."""
        backend, (o, n) = problem.backend, problem.A.shape
        dense = not problem.A.is_sparse or o * n <= backend.machine.workspace // 2
        return dense and self._library in ("auto", "dense") and fits(backend, 4 * min(o, n) ** 2)

    def stops_inside(self, problem: Problem) -> bool:
        """Whether the caller asked for the interior method's own last iterate."""
        if problem.region.cohorts is None or (self._interior.crossover and not self._interior.just_feasible):
            return False
        _require_matrix(problem, "interior")
        return True

    def interior(self, problem: Problem, impatient: bool = False) -> Method:
        options = self._interior
        if impatient and not {"infeas_max", "reduce_infeas"} & given(options).keys():
            options = replace(options, infeas_max=8, reduce_infeas=0.5)
        return interior.Interior(problem, options, self._system(problem), self._monitor)

    def for_faces(self, problem: Problem, size: int) -> System:
        """The one for a single factorization of faces with so many free variables."""
        if self._has_small_faces(problem) and size <= 2 * problem.A.shape[0]:
            return DenseSystem(problem, self._monitor.ledger, once=True)
        return self._system(problem)

    def _system(self, problem: Problem) -> System:
        """The one that factorizes the whole Hessian most cheaply. The chunks of a batch share it."""
        A, ledger, library, (o, n) = problem.A, self._monitor.ledger, self._library, problem.A.shape
        key = (getattr(A, "matrix", A), A.is_common)
        if self._known is None or self._known[0] != key:
            if library not in ("auto", "dense") and isinstance(A, Stack):
                raise InputError(f"a stack of matrices is dense, so linear solver {library!r} cannot factorize it")
            self._known = key, []
            if library != "dense" and (A.is_sparse or library != "auto"):
                self._known[1].append(SparseSystem(problem, ledger, library))
            if library in ("auto", "dense"):
                self._known[1].extend(kind(problem, ledger) for kind in (DenseSystem, WideSystem)[: 1 + (n > o)])
        systems = self._known[1]
        return systems[0] if len(systems) == 1 else min(systems, key=lambda system: interior.price(problem, system))


def _is_definite(problem: Problem, system: System) -> bool:
    """Whether every face has one clear minimizer. Where finding out would be dear, pivoting finds out itself."""
    xp, A, (o, n) = problem.backend.xp, problem.A, problem.A.shape
    if problem.sigma is not None and xp.mean(problem.sigma / xp.mean(problem.diagonal, axis=0)) > _RIDGE:
        return True
    if (
        n > o
        or not A.is_common
        or (isinstance(system, SparseSystem) and n * n > problem.backend.machine.workspace // 16)
    ):
        return n <= o
    return exceeds(problem.backend, (A if problem.is_gram else A.gram).array, _DEFINITE)


def _require_matrix(problem: Problem, name: str) -> None:
    if problem.A.is_operator:
        raise InputError(f"method {name!r} factorizes, so A must be a matrix and not an operator")
