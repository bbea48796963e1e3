"""A guess at the active set by the alternating direction method, in which one factorization serves a whole batch.

Boyd, Parikh, Chu, Peleato and Eckstein (2011), Foundations and Trends in Machine Learning 3, 1-122, section 5.2.
Their x and z are ours, and v is their z + u, so that z is the projection of v and v - z the scaled dual variable.
"""

from collections.abc import Callable
from typing import NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.protocol import System

_PENALTY = 0.1  # the first one, relative to the Hessian's diagonal
_RELAXATION = 1.8  # their alpha
_STEPS = 10  # between two looks at the active set
_LAST = 4  # of those, in which changes count
_FEW = 0.02  # the share of the variables that one step of pivoting is trusted to place
_OFF = 5  # the factor by which the penalty must be off, to be worth a new factorization
_LEAST_FACTOR, _MOST_FACTOR = 0.03, 30  # in one change of the penalty


class Allowance(NamedTuple):
    """In steps of the guess."""

    steps: float  # what it may take in all
    refactor: float  # what a factorization counts for
    pivot: float  # what a step of pivoting counts for


def guess(
    problem: Problem, system: System, point: Point, allowance: Allowance | None, monitor: Monitor
) -> Array | None:
    """A point within the bounds, or None."""
    backend, xp, region, (n, count) = problem.backend, problem.backend.xp, problem.region, point.x.shape
    if allowance is None:
        return None
    common, (budget, refactor, pivot) = problem.envelope(), allowance
    x = v = z = point.x
    penalty, prox = _PENALTY, None
    while budget > 0 and not monitor.out_of_time():
        prox = prox or _proximal(problem, common, system, point, penalty)
        z_before, u_before = z, v - z
        for step in range(_STEPS):
            if step == _STEPS - _LAST:
                free = z == v
            x = prox(z + z - v, x)
            v = v + _RELAXATION * (x - z)
            z = region.clipped(v)
        # The penalty that suits best is the ratio of the moves of the dual and the primal variables.
        moves = [xp.sum(backend.dot(move, problem.diagonal * move)) for move in (z - z_before, v - z - u_before)]
        changes, primal, dual = backend.read(xp.count_nonzero(free != (z == v)), *moves)
        if changes <= count * _STEPS / pivot * max(_FEW * n, 1.0):
            break
        budget -= _STEPS
        factor = min(max((dual / primal) ** 0.5, _LEAST_FACTOR), _MOST_FACTOR) if min(primal, dual) > 0 else 1.0
        if not 1 / _OFF < factor < _OFF:
            v = z + (v - z) / factor
            penalty, prox = penalty * factor, None
            budget -= refactor
    return z if backend.all_finite(z) else None


def _proximal(problem: Problem, common: Problem, system: System, point: Point, penalty: float) -> Callable[..., Array]:
    """From a target and the last x, to the minimizer with the right sums of the objective and the distance to it."""
    backend, xp, (n, count) = problem.backend, problem.backend.xp, point.x.shape
    shift = penalty * common.diagonal
    solve = system.factorize(common, backend.full((n, 1), True), shift)
    inverse = lambda u: solve(u, None)  # noqa: E731
    if _STEPS * count >= n and n * n <= backend.machine.workspace:  # the explicit inverse repays its n solves
        inverse = inverse(xp.eye(n, dtype=xp.float64, device=backend.device)).__matmul__
    if common.A is problem.A and common.sigma is problem.sigma:
        base = point.x - inverse(point.g + shift * point.x)
        return lambda target, x: base + inverse(shift * target)
    # The factors are of a larger Hessian than the problem's own, so this is one step towards the minimizer.
    return lambda target, x: x + inverse(shift * (target - x) - problem.gradient(x, problem.residual(x)))
