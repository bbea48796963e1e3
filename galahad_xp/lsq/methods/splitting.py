"""A guess at the active set by the alternating direction method, in which one factorization serves a whole batch.

Boyd, Parikh, Chu, Peleato and Eckstein (2011), Foundations and Trends in Machine Learning 3, 1-122, section 5.2.
Their x and z are ours, and v is their z + u, so that z is the projection of v and v - z the scaled dual variable.
"""

from collections.abc import Callable

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.linalg.batched import Stack
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.protocol import System

_PENALTY = 0.1  # the first one, relative to the Hessian's diagonal
_RELAXATION = 1.8  # their alpha
_STEPS = 10  # between two looks at the active set
_LAST = 4  # of those, in which changes count
_FEW = 0.02  # the share of the variables that one step of pivoting is trusted to place
_OFF = 5  # the factor by which the penalty must be off, to be worth a new factorization
_LEAST_FACTOR, _MOST_FACTOR = 0.03, 30  # in one change of the penalty
_PIVOTS = 10  # the guess may cost as much as so many steps of pivoting


def guess(problem: Problem, system: System, point: Point, monitor: Monitor) -> Array | None:
    """A point within the bounds, or None if the guess would not repay its cost."""
    backend, xp, region, (n, count) = problem.backend, problem.backend.xp, problem.region, point.x.shape
    if isinstance(problem.A, Stack):
        return None
    common = _envelope(problem)
    _, refactor, solve = system.prices(common, n)
    pivot = system.prices(problem, n * 2 // 3).factors
    price = _STEPS * (20 * backend.machine.call + count * n * 15 * backend.machine.entry)  # of one round of steps
    price += _STEPS * min(count * solve, solve + count * n * n * 2 * backend.machine.flop)
    budget = _PIVOTS * pivot - refactor
    if budget < 4 * price:
        return None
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
        if changes <= count * price / pivot * max(_FEW * n, 1.0):
            break
        budget -= price
        factor = min(max((dual / primal) ** 0.5, _LEAST_FACTOR), _MOST_FACTOR) if min(primal, dual) > 0 else 1.0
        if not 1 / _OFF < factor < _OFF:
            v = z + (v - z) / factor
            penalty, prox = penalty * factor, None
            budget -= refactor
    return z if backend.all_finite(z) else None


def _envelope(problem: Problem) -> Problem:
    """One problem whose Hessian is at least that of each."""
    xp, sigma = problem.backend.xp, problem.sigma
    if problem.A.is_common and not hasattr(sigma, "shape"):
        return problem.for_problems(slice(0, 1))
    sigma = float(xp.max(sigma)) if hasattr(sigma, "shape") else sigma
    return type(problem).of(problem.A.envelope(), problem.b[:, :1], sigma, None, None, problem.region)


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
