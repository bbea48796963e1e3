"""Which methods run, and in what order: the table `ROUTE` at the end of this file.

The driver goes down it while something is unsolved, so most solves end at the first stage that applies. Nothing here
asks about logs, limits or callbacks, so they cannot change an answer.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import defaults, given
from galahad_xp.core.types import Map
from galahad_xp.linalg.batched import Matrices, Shared, Stack
from galahad_xp.linalg.definite import exceeds
from galahad_xp.lsq import costs, tuning
from galahad_xp.lsq.methods.exchange import Exchange
from galahad_xp.lsq.methods.gradient import ProjectedGradient
from galahad_xp.lsq.methods.interior import Interior
from galahad_xp.lsq.methods.kernel import Kernel
from galahad_xp.lsq.methods.pivoting import Pivoting
from galahad_xp.lsq.methods.protocol import Method
from galahad_xp.lsq.methods.quasi_newton import QuasiNewton
from galahad_xp.lsq.options import FitOptions, GradientOptions, InteriorOptions
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.dense import DenseSystem
from galahad_xp.lsq.systems.orthogonal import OrthogonalFaces
from galahad_xp.lsq.systems.protocol import System, has_memory
from galahad_xp.lsq.systems.sparse import SparseSystem
from galahad_xp.lsq.systems.wide import WideSystem


class Wishes:
    """What the caller asked for: `name` is a method, `library` factorizes, and `M` is a preconditioner."""

    def __init__(self, control: FitOptions, monitor: Monitor, name: str, library: str, M: Map | None) -> None:
        self.monitor, self.name, self.library, self.M = monitor, name, library, M
        self.gradient = control if isinstance(control, GradientOptions) else defaults(GradientOptions)
        self.interior = control if isinstance(control, InteriorOptions) else defaults(InteriorOptions)
        self.must_factorize = name in ("active_set", "interior") or bool(self.gradient.direct_subproblem_solve)
        self._matrix: object = None  # the one that the systems are for
        self._systems: list[System] = []

    def allow_kernel(self, A: Matrices, count: int = 1) -> bool:
        (o, n), is_open = A.shape, (self.name, self.library, self.M) == ("auto", "auto", None)
        side, most = (n, tuning.KERNEL_OPERATOR) if A.is_operator else (min(o, n), tuning.KERNEL_ORDER)
        most, entries = (tuning.KERNEL_SPARSE, tuning.KERNEL_FILL) if A.is_sparse else (most, tuning.KERNEL_ENTRIES)
        is_small = side <= most and o * n <= entries and (A.backend.on_host or tuning.suits_warp(o, n, count))
        return is_open and is_small and A.backend.active_set is not None

    def stop_inside(self, problem: Problem) -> bool:
        """Whether the caller asked for the interior method's own last iterate."""
        if problem.region.cohorts is None or (self.interior.crossover and not self.interior.just_feasible):
            return False
        _require_matrix(problem, "interior")
        return problem.region.has_inequalities()

    def system(self, problem: Problem) -> System:
        """The system that factorizes the whole Hessian most cheaply. The chunks of a batch share it."""
        A, ledger, library = problem.A, self.monitor.ledger, self.library
        if (matrix := (A.matrix if isinstance(A, Shared) else A, A.is_common)) != self._matrix:
            if library not in ("auto", "dense") and isinstance(A, Stack):
                raise InputError(f"a stack of matrices is dense, so linear solver {library!r} cannot factorize it")
            self._matrix, self._systems = matrix, []
            if library != "dense" and (A.is_sparse or library != "auto"):
                sparse = SparseSystem(problem, ledger, library)
                may_be_dense = library == "auto" and A.is_common and A.shape[1] ** 2 <= A.backend.machine.workspace
                self._systems += [] if may_be_dense and sparse.is_full else [sparse]
            if library in ("auto", "dense"):
                self._systems.append(DenseSystem(problem, ledger))
                if A.shape[1] > A.shape[0]:
                    self._systems.append(WideSystem(problem, ledger))
        systems = self._systems
        return systems[0] if len(systems) == 1 else min(systems, key=lambda system: costs.interior(problem, system))


@dataclass
class Case:
    """One solve, as the route sees it."""

    wishes: Wishes
    problem: Problem
    point: Point  # the best so far
    is_guess: bool  # whether the start is meant as a guess of the face
    ran: list[str] = field(default_factory=list)  # the methods that have taken a step
    is_warm: bool = False  # whether it can be one
    failure: FactorizationError | None = None  # after which only products are used

    def __post_init__(self) -> None:
        if self.wishes.name in ("active_set", "interior"):
            _require_matrix(self.problem, self.wishes.name)
        self.is_warm = self.is_guess and (self.problem.sigma is not None or self.has_small_face)

    @property
    def system(self) -> System:
        return self.wishes.system(self.problem)

    @property
    def face(self) -> int:
        """The most free variables at the point."""
        xp = self.problem.backend.xp
        return int(xp.max(xp.count_nonzero(self.point.free, axis=0)))

    @property
    def has_small_face(self) -> bool:
        """Whether the free variables are not far more than can be independent."""
        cohorts = self.problem.region.cohorts
        return self.face <= tuning.WIDE_FACE * (self.problem.A.shape[0] + (cohorts.count if cohorts else 0))

    @cached_property
    def has_small_faces(self) -> bool:
        return has_small_faces(self.problem, self.wishes.library)


def has_small_faces(problem: Problem, library: str = "auto") -> bool:
    """Whether the columns of a face can be had as a dense array, and its Gram matrix is sure to fit."""
    backend, A, (o, n) = problem.backend, problem.A, problem.A.shape
    is_dense = not A.is_operator and (not A.is_sparse or o * n <= backend.machine.workspace // 2)
    return is_dense and library in ("auto", "dense") and has_memory(backend, 4 * min(o, n) ** 2)


def _require_matrix(problem: Problem, name: str) -> None:
    if problem.A.is_operator:
        raise InputError(
            f"method {name!r} factorizes, so A must be a matrix and not an operator"
            " (as it is beside an operator L, or with max_products)"
        )


# When a stage applies.


def suits_kernel(case: Case) -> bool:
    is_too_large = case.is_guess and case.face >= tuning.kernel_face(*case.problem.A.shape) - 1
    return case.wishes.allow_kernel(case.problem.A, case.problem.count) and not is_too_large


def may_factorize(case: Case) -> bool:
    wishes = case.wishes
    is_ruled_out = wishes.M is not None or wishes.gradient.direct_subproblem_solve is False
    return not (case.problem.A.is_operator or is_ruled_out or case.failure)


def may_put_off_factors(case: Case) -> bool:
    """Products alone crawl on a wide matrix, whose small faces are cheap."""
    o, n = case.problem.A.shape
    return may_factorize(case) and not case.wishes.must_factorize and not (n > o and case.has_small_faces)


def factorizes(case: Case) -> bool:
    return may_factorize(case) and (
        case.wishes.must_factorize or case.has_small_faces or costs.interior(case.problem, case.system) < math.inf
    )


def needs_products(case: Case) -> bool:
    return not factorizes(case)


def needs_products_alone(case: Case) -> bool:
    return needs_products(case) and case.wishes.M is None


def faces_are_small(case: Case) -> bool:
    return factorizes(case) and case.has_small_faces


def gram_is_dense(case: Case) -> bool:
    """A sparse A may be too large to give its columns, and yet the faces can be read from its Gram matrix."""
    o, n = case.problem.A.shape
    return faces_are_large(case) and n <= o and n * n <= case.problem.backend.machine.workspace and _has_gram(case)


def faces_are_large(case: Case) -> bool:
    return factorizes(case) and not case.has_small_faces


def face_is_small(case: Case) -> bool:
    return faces_are_small(case) and case.has_small_face


def has_columns(case: Case) -> bool:
    return faces_are_small(case) and not case.problem.is_gram


def has_inequalities(case: Case) -> bool:
    return factorizes(case) and case.problem.region.has_inequalities()


def is_one_warm_fit(case: Case) -> bool:
    is_one = case.is_warm and case.problem.count == 1
    return is_one and _may_have_full_rank(case) and faces_are_small(case) and case.face <= case.problem.A.shape[0]


def faces_are_definite(case: Case) -> bool:
    """Whether every face has one clear minimizer. Where finding out would be dear, pivoting finds out itself."""
    problem, xp, A, (o, n) = case.problem, case.problem.backend.xp, case.problem.A, case.problem.A.shape
    if not faces_are_small(case):
        rows = o + (problem.region.cohorts.count if problem.region.cohorts else 0)
        return factorizes(case) and (_may_have_full_rank(case) or not case.ran or case.face <= rows)
    if problem.sigma is not None and xp.mean(problem.sigma / xp.mean(problem.diagonal, axis=0)) > tuning.RIDGE:
        return True
    if n > o:
        return has_outgrown_the_rows(case)
    if not A.is_common or (isinstance(case.system, SparseSystem) and n * n > problem.backend.machine.workspace // 16):
        return True
    return exceeds(problem.backend, (A if problem.is_gram else A.gram).array, tuning.DEFINITE)


def has_outgrown_the_rows(case: Case) -> bool:
    """Only sigma lets a method free more variables than A has rows. Then there tend to be too many for exchanges."""
    is_new = (case.is_guess or bool(case.ran)) and "active_set" not in case.ran
    return is_new and case.problem.sigma is not None and faces_are_small(case) and case.face > case.problem.A.shape[0]


def _may_have_full_rank(case: Case) -> bool:
    return case.problem.A.shape[1] <= case.problem.A.shape[0] or case.problem.sigma is not None


def _has_gram(case: Case) -> bool:
    A = case.problem.A
    return isinstance(case.system, DenseSystem) and not case.problem.is_gram and (A.is_common or isinstance(A, Stack))


# The methods, set up for a case.


def kernel(case: Case) -> Method:
    return Kernel(case.wishes.monitor, cold=not case.is_guess)


def quasi_newton(case: Case) -> Method:
    return QuasiNewton(case.wishes.monitor, has_long_memory=costs.repays_long_memory(case.problem))


def pivoting(case: Case) -> Method:
    (o, n), is_cold = case.problem.A.shape, not (case.is_warm or case.ran)
    on_gram = _has_gram(case) and (n <= 2 * o or case.problem.A.is_sparse)
    allowance = costs.guess(case.problem, case.system) if is_cold else None
    return Pivoting(case.wishes.monitor, case.system, is_cold, allowance, on_gram)


def exchange(case: Case) -> Method:
    """It goes on from pivoting's face, unless that may be too large to form."""
    o, n = case.problem.A.shape
    goes_on = (case.is_warm and case.has_small_face) or ("active_set" in case.ran and n <= o)
    return replace(exchange_on(case), cold=not goes_on, on_gram=_has_gram(case) and n <= o)


def exchange_on(case: Case) -> Exchange:
    return Exchange(case.wishes.monitor, cold=False, is_bold=costs.calls_dominate(case.problem))


def orthogonal(case: Case) -> Method:
    return replace(exchange_on(case), cold="orthogonal" not in case.ran, faces=OrthogonalFaces, name="orthogonal")


def interior(case: Case) -> Method:
    """With small faces it soon gives way to the methods that follow, unless the caller has said when."""
    options = case.wishes.interior
    if case.has_small_faces and not {"infeas_max", "reduce_infeas"} & given(options).keys():
        options = replace(options, infeas_max=8, reduce_infeas=0.5)
    return Interior(case.problem, options, case.system, case.wishes.monitor)


def gradient(case: Case) -> Method:
    return ProjectedGradient(case.wishes.gradient, case.wishes.monitor, M=case.wishes.M)


def brief_gradient(case: Case) -> Method:
    """No single iteration may outspend the budget."""
    steps = costs.pivoting(case.problem, case.system) / costs.plain_step(case.problem)
    return ProjectedGradient(case.wishes.gradient, case.wishes.monitor, most_cg_steps=max(steps, tuning.FEWEST_STEPS))


def newton(case: Case) -> Method:
    is_first = case.is_guess and not case.ran
    return ProjectedGradient(case.wishes.gradient, case.wishes.monitor, case.system, warm=is_first)


def brief_newton(case: Case) -> Method:
    return ProjectedGradient(case.wishes.gradient, case.wishes.monitor, case.system, is_impatient=True)


# Budgets. Each gives a stage's seconds, and may give more when those are spent. With none, the stage is left out.


class Budget(NamedTuple):
    seconds: Callable[[Case], Iterable[float]]
    step: Callable[[Case, Problem, Any, Any], float]  # the cost of going from one state to the next


def _like_pivoting(case: Case) -> Iterator[float]:
    least = costs.worth_products(case.problem)
    for estimate, has_fill in costs.pivoting_estimates(case.problem, lambda: case.system):
        if estimate > least:  # it must have time to succeed, and clearly more than it had
            yield (seconds := estimate if has_fill else 2 * estimate)
            least = 1.5 * seconds


def _like_interior(times: float) -> Budget:
    return Budget(lambda case: [times * costs.interior(case.problem, case.system)], _exchange_step)


def _exchange_step(case: Case, *step: Any) -> float:
    return costs.exchange_step(*step)


PRODUCTS_FOR_PIVOTING = Budget(_like_pivoting, lambda case, *step: costs.quasi_newton_step(*step))
GRADIENTS_FOR_PIVOTING = Budget(_like_pivoting, lambda case, *step: costs.gradient_step(*step))
FOR_PIVOTING = Budget(lambda case: [costs.pivoting(case.problem, case.system)], _exchange_step)
FOR_INTERIOR, FOR_LAST_RESORT = _like_interior(1), _like_interior(tuning.LAST_RESORT)
FEW_FACTORS = Budget(
    lambda case: [tuning.NEWTON_STEPS * costs.newton_step(case.problem, case.system)],
    lambda case, problem, *states: costs.newton_step(problem, case.system),
)


class Stage(NamedTuple):
    method: Callable[[Case], Method]
    when: Callable[[Case], bool]
    asked: tuple[str, ...]  # the values of the option `method` for which it runs
    budget: Budget | None = None


AUTO, ACTIVE, INTERIOR, GRADIENT = "auto", "active_set", "interior", "projected_gradient"

ROUTE = (
    Stage(kernel, suits_kernel, (AUTO,)),
    # Products alone, for as long as factorizations would take.
    Stage(quasi_newton, may_put_off_factors, (AUTO,), PRODUCTS_FOR_PIVOTING),
    Stage(brief_gradient, may_put_off_factors, (GRADIENT,), GRADIENTS_FOR_PIVOTING),
    # Active sets.
    Stage(exchange_on, is_one_warm_fit, (AUTO, ACTIVE), FOR_PIVOTING),
    Stage(pivoting, faces_are_definite, (AUTO, ACTIVE)),
    Stage(exchange, faces_are_small, (AUTO,), FOR_INTERIOR),
    Stage(pivoting, has_outgrown_the_rows, (AUTO,)),
    Stage(exchange, faces_are_small, (ACTIVE,)),
    Stage(exchange, gram_is_dense, (AUTO, ACTIVE), FOR_INTERIOR),
    Stage(brief_newton, faces_are_large, (AUTO, ACTIVE), FEW_FACTORS),
    # Through the interior, and from there to the exact face.
    Stage(interior, has_inequalities, (AUTO, INTERIOR)),
    Stage(exchange_on, face_is_small, (AUTO, ACTIVE, INTERIOR), FOR_INTERIOR),
    Stage(brief_newton, faces_are_small, (AUTO, ACTIVE, INTERIOR), FEW_FACTORS),
    # The last resorts.
    *[Stage(orthogonal, has_columns, (AUTO, ACTIVE, INTERIOR), FOR_LAST_RESORT)] * tuning.RESTARTS,
    *[Stage(newton, factorizes, (AUTO, ACTIVE, INTERIOR, GRADIENT))] * tuning.RESTARTS,
    Stage(quasi_newton, needs_products_alone, (AUTO,)),
    *[Stage(gradient, needs_products, (AUTO, GRADIENT))] * tuning.RESTARTS,
)
