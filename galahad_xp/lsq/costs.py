"""Estimates of seconds, from operations counted in the units of a `Machine`. Only the route reads them.

They settle one question that no rule of thumb can: how long to go on with a cheap method before a dear and sure one.
"""

import math
from collections.abc import Callable, Iterator

from galahad_xp.backends.machine import CPU
from galahad_xp.linalg.batched import Shared
from galahad_xp.lsq import tuning
from galahad_xp.lsq.methods import descent, exchange, gradient, quasi_newton
from galahad_xp.lsq.methods.splitting import Allowance
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.systems.dense import Faces
from galahad_xp.lsq.systems.protocol import System
from galahad_xp.lsq.systems.sparse import SparseSystem

# Of whole runs.


def pivoting(problem: Problem, system: System) -> float:
    """With two variables in three free."""
    n = problem.A.shape[1]
    steps = tuning.SHARED_PIVOTS if problem.count > 1 and isinstance(problem.A, Shared) else tuning.PIVOTS
    return system.prices(problem, n).setup + steps * system.prices(problem, 2 * n // 3).factors


def pivoting_estimates(problem: Problem, best: Callable[[], System]) -> Iterator[tuple[float, bool]]:
    """Each is better and dearer to find than the last, and says whether it allows for the fill of sparse factors.

    A wide A without sigma has singular faces, so it is the interior method that would take over."""
    run = interior if problem.A.shape[1] > problem.A.shape[0] and problem.sigma is None else pivoting
    for look in (None, SparseSystem.measure, SparseSystem.analyse) if problem.A.is_sparse else (None,):
        if look and isinstance(system := best(), SparseSystem):
            look(system)
        yield run(problem, best()), look is SparseSystem.analyse or not problem.A.is_sparse


def worth_products(problem: Problem) -> float:
    """What factorizations must cost, for products to get a try. The host's are sure enough to be worth more than a
    lucky run of fused steps."""
    step = _unfused(problem, 70) if problem.backend.on_host else product_step(problem)
    return tuning.FEWEST_STEPS * (step + _look(problem) / 10)


def interior(problem: Problem, system: System) -> float:
    """Each step has a factorization, three solves and some 400 operations on vectors."""
    machine, n = problem.backend.machine, problem.A.shape[1]
    setup, factors, solve = system.prices(problem, n)
    vectors = 400 * (machine.call + machine.entry * n * problem.count)
    return setup + tuning.INTERIOR_STEPS * (factors + 3 * solve + vectors)


def guess(problem: Problem, system: System) -> Allowance | None:
    """What a first guess of the face may spend, or None if it would not repay its cost."""
    machine, n, count = problem.backend.machine, problem.A.shape[1], problem.count
    if not isinstance(problem.A, Shared):
        return None
    _, refactor, solve = system.prices(problem.envelope(), n)
    pivot = system.prices(problem, 2 * n // 3).factors
    step = 20 * machine.call + 15 * count * n * machine.entry
    step += min(count * solve, solve + 2 * count * n * n * machine.flop)
    steps = (tuning.GUESS * pivot - refactor) / step
    return Allowance(steps, refactor / step, pivot / step) if tuning.FEWEST_STEPS <= steps < math.inf else None


# Of the step from one state to the next.


def product_step(problem: Problem, share: float = 1.0) -> float:
    """A quasi-Newton step in a share of the variables."""
    machine = problem.backend.machine
    if descent.stepper_for(problem) is None:
        passes = 70 if problem.region.cohorts is None else 120
        calls = 2 * passes
    else:
        passes, calls = 8 if problem.region.cohorts is None else 20, 15
    return share * (_products(problem) + passes * _pass(problem)) + calls * machine.call


def quasi_newton_step(problem: Problem, old: quasi_newton.State, new: quasi_newton.State) -> float:
    return _look(problem) + (new.steps - old.steps) * product_step(problem, new.share)


def plain_step(problem: Problem) -> float:
    """Two steps of conjugate gradients, whose operations are not fused."""
    return _unfused(problem, 70 if problem.region.cohorts is None else 120)


def _unfused(problem: Problem, operations: int) -> float:
    return _products(problem) + operations * (_pass(problem) + 2 * problem.backend.machine.call)


def _look(problem: Problem) -> float:
    return 2 * _products(problem) + 40 * _pass(problem) + 150 * problem.backend.machine.call


def _products(problem: Problem) -> float:
    return problem.A.price(problem.count) * (1 if problem.is_gram else 2)


def _pass(problem: Problem) -> float:
    """One operation on the variables."""
    return problem.backend.machine.entry * problem.A.shape[1] * problem.count


def gradient_step(problem: Problem, old: gradient.State, new: gradient.State) -> float:
    """Its searches take about five products, and a step of conjugate gradients two."""
    return (2.5 + new.cg_steps - old.cg_steps) * plain_step(problem) / 2


def newton_step(problem: Problem, system: System) -> float:
    return system.prices(problem, problem.A.shape[1]).factors


def exchange_step(problem: Problem, old: exchange.State, new: exchange.State) -> float:
    machine, (formed, factorized, legs) = problem.backend.machine, new.work
    size = old.face.size
    faces = formed * Faces.forming_price(problem, size) + factorized * Faces.factor_price(machine, size)
    vectors = 20 * machine.entry * problem.A.shape[1] * problem.count
    return faces + 60 * legs * machine.call + 2 * problem.A.price(problem.count) + vectors


def calls_dominate(problem: Problem) -> bool:
    """Whether the batch is so small that the number of array operations counts for more than their size."""
    machine = problem.backend.machine
    return problem.count * Faces.factor_price(machine, tuning.USUAL_FACE) < 60 * machine.call


def repays_long_memory(problem: Problem) -> bool:
    """Whether the products take most of a step. Beside an operator, the pairs must also take little room."""
    numbers = 2 * quasi_newton.LONG_MEMORY * problem.A.shape[1] * problem.count
    has_room = not problem.A.is_operator or numbers <= CPU.workspace
    return has_room and plain_step(problem) < 3 * problem.A.price(problem.count)
