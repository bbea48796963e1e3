"""Which methods run, and in what order. Every choice of path for BLLS and SLLSB is made here, from prices.

The driver asks for a further method only while something is unsolved, so most solves end at the first or the second.
"""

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
from galahad_xp.lsq.methods import compiled, enumeration, exchange, interior, pivoting, quasi_newton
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
_NEWTON_STEPS = 30  # the budget of projected gradients with a factorization for each face
_LAST_RESORT = 50  # QR factors may take so many times as long as the interior method
_DEFINITE = 1e-11  # the least eigenvalue of a scaled Hessian on which pivoting has a chance
_RIDGE = 5e-5  # the same where sigma alone provides it, so that many faces are near that limit


class Choice:
    """`name` is the method that the caller asked for, and `M` the caller's preconditioner."""

    def __init__(self, control: FitOptions, monitor: Monitor, name: str, library: str, M: Map | None) -> None:
        self._monitor, self._name, self._library, self._M = monitor, name, library, M
        self._gradient = control if isinstance(control, GradientOptions) else defaults(GradientOptions)
        self._interior = control if isinstance(control, InteriorOptions) else defaults(InteriorOptions)
        self._matrix: object = None  # the one that the systems are for
        self._systems: list[System] = []

    def proposal(self, problem: Problem) -> tuple[str, Array] | None:
        """A method that goes straight to an answer, and its x. It cannot be steered, watched or stopped."""
        if (self._name, self._library, self._M) != ("auto", "auto", None) or self._monitor.is_watched:
            return None
        ledger, compiled_price = self._monitor.ledger, compiled.price(problem)
        if (price := enumeration.price(problem)) < compiled_price:
            system = self._system(problem)
            if price < pivoting.price(problem, system) and _is_definite(problem, system):
                return "enumeration", enumeration.proposal(problem, ledger)
        if compiled_price < math.inf and (x := compiled.proposal(problem, ledger)) is not None:
            return "nnls", x
        return None

    def methods(self, problem: Problem, warm: bool) -> Iterator[Method]:
        """The methods to try. Each is set up only if the ones before leave something unsolved."""
        monitor, direct = self._monitor, self._gradient.direct_subproblem_solve
        first_iteration = monitor.iteration
        if needs_matrix := self._name in ("active_set", "interior"):
            _require_matrix(problem, self._name)
        may_factorize = not (problem.A.is_operator or self._M is not None or direct is False)
        must_factorize = needs_matrix or direct
        if may_factorize and not must_factorize:
            yield from self._by_products(problem)
        if may_factorize and (must_factorize or self._factors_fit(problem)):
            for method in self._by_factors(problem, warm, begun=monitor.iteration > first_iteration):
                yield method
                if monitor.failure is not None:
                    break
            if monitor.failure is None:
                return
            if must_factorize:
                raise monitor.failure
            monitor.log.say(f"going on without factorizations: {monitor.failure}")
            monitor.failure = None
        if self._name == "auto" and self._M is None:
            yield quasi_newton.QuasiNewton(monitor)
        for _ in range(_RESTARTS):
            yield ProjectedGradient(self._gradient, monitor, M=self._M)

    def _by_products(self, problem: Problem) -> Iterator[Method]:
        """Steps without factorizations, for as long as pivoting would take.

        The true price of sparse factors costs an analysis, so the first rounds go by their price without fill.
        """
        o, n = problem.A.shape
        if n > o and self._has_small_faces(problem):
            return
        step_price = quasi_newton.price(problem)
        method = quasi_newton.QuasiNewton(self._monitor, budget=0.0)
        for look in (None, SparseSystem.measure, SparseSystem.analyse) if problem.A.is_sparse else (None,):
            if look and isinstance(system := self._system(problem), SparseSystem):
                look(system)
            analysed = look is SparseSystem.analyse or not problem.A.is_sparse
            budget = pivoting.price(problem, self._system(problem))
            # A round must have time to succeed, and a second one clearly more than the first had.
            if max(quasi_newton.FEWEST_STEPS * step_price, 1.5 * method.budget) < budget < math.inf:
                method.budget = budget if analysed else 2 * budget  # there will be some fill
                if self._name == "auto":
                    yield method
                else:  # its budget counts products, of which a step has two
                    yield ProjectedGradient(self._gradient, self._monitor, budget=2 * budget / step_price)

    def _by_factors(self, problem: Problem, warm: bool, begun: bool) -> Iterator[Method]:
        """The cheapest method first. `begun` says that steps by products have moved the point."""
        monitor, name = self._monitor, self._name
        system, small_faces = self._system(problem), self._has_small_faces(problem)
        if name in ("auto", "active_set"):
            yield from self._active_set(problem, system, small_faces, warm, begun)
        if name in ("auto", "interior") and problem.region.has_inequalities():
            yield self.interior(problem, impatient=small_faces)
        if name != "projected_gradient" and small_faces:
            yield from self._to_the_exact_face(problem, system)
        for _ in range(_RESTARTS):
            yield ProjectedGradient(self._gradient, monitor, system, warm=warm and not monitor.iteration)

    def _active_set(
        self, problem: Problem, system: System, small_faces: bool, warm: bool, begun: bool
    ) -> Iterator[Method]:
        """Pivoting and exchanges. One that may be slow gets about as long as the next would take."""
        monitor, A = self._monitor, problem.A
        o, n = A.shape
        has_gram = isinstance(system, DenseSystem) and not problem.is_gram and (A.is_common or isinstance(A, Stack))
        goes_on = warm  # whether the last exchanges start from the face at hand
        if n <= o or problem.sigma is not None or not small_faces:
            pivoting_price = pivoting.price(problem, system)
            if small_faces and (2 * exchange.price(problem) < pivoting_price or (warm and problem.count == 1)):
                yield Exchange(monitor, cold=not warm, budget=pivoting_price)
                goes_on = warm or not begun  # otherwise the point may still be that of the steps by products
            if not small_faces or _is_definite(problem, system):
                on_gram = has_gram and (n <= 2 * o or A.is_sparse)
                yield pivoting.Pivoting(monitor, system, cold=not (warm or begun), on_gram=on_gram)
                goes_on = warm or n <= o  # otherwise its face may be too large to form
        budget = interior.price(problem, system) if self._name == "auto" else math.inf
        if small_faces:
            yield Exchange(monitor, cold=not goes_on, on_gram=has_gram and n <= o, budget=budget)
        else:
            yield ProjectedGradient(self._gradient, monitor, system, budget=_NEWTON_STEPS)

    def _to_the_exact_face(self, problem: Problem, system: System) -> Iterator[Method]:
        """From a point near the solution. The last resort is to start afresh on QR factors."""
        monitor, budget = self._monitor, interior.price(problem, system)
        yield Exchange(monitor, cold=False, budget=budget)
        yield ProjectedGradient(self._gradient, monitor, system, budget=_NEWTON_STEPS)
        if not problem.is_gram:
            budget = _LAST_RESORT * budget
            for restart in range(_RESTARTS):
                yield Exchange(monitor, cold=restart == 0, budget=budget, faces=OrthogonalFaces, name="orthogonal")

    def _factors_fit(self, problem: Problem) -> bool:
        return self._has_small_faces(problem) or interior.price(problem, self._system(problem)) < math.inf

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
        return problem.region.has_inequalities()

    def interior(self, problem: Problem, impatient: bool = False) -> Method:
        """If `impatient`, it soon gives way to the methods that follow, unless the caller has said when."""
        options = self._interior
        if impatient and not {"infeas_max", "reduce_infeas"} & given(options).keys():
            options = replace(options, infeas_max=8, reduce_infeas=0.5)
        return interior.Interior(problem, options, self._system(problem), self._monitor)

    def for_faces(self, problem: Problem, size: int) -> System:
        """The system for a single factorization of faces with so many free variables."""
        if self._has_small_faces(problem) and size <= 2 * problem.A.shape[0]:
            return DenseSystem(problem, self._monitor.ledger, once=True)
        return self._system(problem)

    def _system(self, problem: Problem) -> System:
        """The system that factorizes the whole Hessian most cheaply. The chunks of a batch share it."""
        A, ledger, library = problem.A, self._monitor.ledger, self._library
        if (matrix := (getattr(A, "matrix", A), A.is_common)) != self._matrix:
            if library not in ("auto", "dense") and isinstance(A, Stack):
                raise InputError(f"a stack of matrices is dense, so linear solver {library!r} cannot factorize it")
            self._matrix, self._systems = matrix, []
            if library != "dense" and (A.is_sparse or library != "auto"):
                self._systems.append(SparseSystem(problem, ledger, library))
            if library in ("auto", "dense"):
                self._systems.append(DenseSystem(problem, ledger))
                if A.shape[1] > A.shape[0]:
                    self._systems.append(WideSystem(problem, ledger))
        systems = self._systems
        return systems[0] if len(systems) == 1 else min(systems, key=lambda system: interior.price(problem, system))


def _is_definite(problem: Problem, system: System) -> bool:
    """Whether every face has one clear minimizer. Where finding out would be dear, pivoting finds out itself."""
    xp, A, (o, n) = problem.backend.xp, problem.A, problem.A.shape
    if problem.sigma is not None and xp.mean(problem.sigma / xp.mean(problem.diagonal, axis=0)) > _RIDGE:
        return True
    if n > o:
        return False
    if not A.is_common or (isinstance(system, SparseSystem) and n * n > problem.backend.machine.workspace // 16):
        return True
    return exceeds(problem.backend, (A if problem.is_gram else A.gram).array, _DEFINITE)


def _require_matrix(problem: Problem, name: str) -> None:
    if problem.A.is_operator:
        raise InputError(f"method {name!r} factorizes, so A must be a matrix and not an operator")
