"""Projected quasi-Newton steps, which need only products. Once most variables rest on a bound, they skip those.

Nocedal (1980), Mathematics of Computation 35, 773-782; Kim, Sra and Dhillon (2010), SIAM J. Scientific Computing 32,
3548-3563. A `step` here is a *look* at all the variables, which chooses a working set, and then many steps in that set.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import may_look
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.methods.protocol import Method
from galahad_xp.lsq.problem import TINY, Point, Problem
from galahad_xp.lsq.systems.protocol import with_exact_sums

_SHORT_MEMORY, _LONG_MEMORY = 4, 10  # pairs, where they cost about as much as the products and where far less
_SHORTEST, _LONGEST = 8, 200  # the steps between two looks
_REDUCTION = 0.02  # of the error, after which a working set gets that look
_IDLE_LIMIT = 5


class Pair(NamedTuple):
    s: Array  # a step
    y: Array  # the change in the gradient, in the variables that could move
    rho: Array  # 1 / s'y, or zero to forget the pair


class Pairs(list[Pair]):
    """They are forgotten when a problem leaves the batch."""

    def for_problems(self, columns: Array) -> "Pairs":
        return Pairs()


class State(NamedTuple):
    point: Point
    pairs: Pairs
    least: Array  # the least error so far
    idle: Array  # looks in a row that found no gain
    steps: int
    share: float = 1.0  # of the variables, in the last working set


@dataclass
class QuasiNewton(Method):
    monitor: Monitor
    has_long_memory: bool
    name: str = "quasi_newton"

    def start(self, problem: Problem, point: Point) -> State:
        return State(point, Pairs(), point.error, problem.backend.full(problem.count, 0), 0)

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, old = problem.backend, problem.backend.xp, state.point
        steps = min(max(_SHORTEST, state.steps // 2), _LONGEST)
        subset = Subset(backend, xp.any(old.free | (old.slope != 0), axis=1)[:, None])
        noise = xp.minimum(problem.A.precision * problem.size(old.x) / 10, old.error / 1e3)
        goal = xp.maximum(problem.goal(old.scale) / 2, noise)
        if subset.size * (steps + 10) > old.x.shape[0] * steps * 0.8:  # the copy of its columns would not pay
            subset, small = Subset(backend, backend.full((old.x.shape[0], 1), True)), problem
        else:
            goal = xp.maximum(goal, _REDUCTION * old.error)
            columns = problem.A.restricted(subset, problem.is_gram)
            small = replace(problem, A=columns, weights=subset.pick(problem.weights))
        pairs = Pairs(Pair(subset.pick(s), subset.pick(y), rho) for s, y, rho in state.pairs)
        small = replace(small, region=problem.region.around(old.x, subset))
        step, steps = self._descend(small, subset.pick(old.z), pairs, goal, steps)
        d = subset.place(step)
        point = problem.advance(old, d)
        if self.monitor.halted is Status.EVALUATION_FAILED or not backend.all_finite(step):
            return state._replace(idle=state.idle + _IDLE_LIMIT)
        # Along a flat direction a linear term gains for ever, a little at a time. That is for conjugate gradients.
        curved = problem.curvature(d, point.r - old.r) > -1e-3 * backend.dot(old.z, d)
        useful = (point.error < 0.9 * state.least) | (curved & (point.f < old.f - 1e-13 * old.scale**2))
        least = xp.minimum(state.least, point.error)
        pairs = Pairs(Pair(subset.place(s), subset.place(y), rho) for s, y, rho in pairs)
        idle = xp.where(useful, 0, state.idle + 1)
        return State(point, pairs, least, idle, state.steps + steps, subset.size / old.x.shape[0])

    def _descend(self, problem: Problem, g: Array, pairs: Pairs, goal: Array, limit: int) -> tuple[Array, int]:
        """Minimize from x = 0, where the gradient is g. Each step goes to the best point on a projected chord."""
        backend, xp, dot, region = problem.backend, problem.backend.xp, problem.backend.dot, problem.region
        memory = _LONG_MEMORY if self.has_long_memory else _SHORT_MEMORY
        x = 0 * g
        for count in range(limit):
            free, z, slope = region.assess(x, g, problem.weights)
            tests = count and may_look(backend, count)
            if tests and (xp.all(dot(slope, problem.weights * slope) <= goal * goal) or self.monitor.out_of_time()):
                return x, count
            movable = xp.astype(free | (slope != 0), xp.float64)
            weights = problem.weights * movable
            target = region.projected(x - _direction(problem, pairs, z * movable, movable, weights), weights)
            s = target - x
            y = problem.hessian(s)
            descent, curvature = -dot(z, s), dot(s, y)
            alpha = backend.clip(descent / (xp.abs(curvature) + TINY), 0.0, 1.0)
            x, g = target - (1 - alpha) * s, z + alpha * y
            pairs.append(Pair(s, region.reduce(y, weights) * movable, backend.quotient(1.0, curvature)))
            del pairs[:-memory]
            if not backend.on_host or not xp.all(descent > 0):  # start again from the gradient
                pairs[:] = [pair._replace(rho=xp.where(descent > 0, pair.rho, 0.0)) for pair in pairs]
        return x, limit

    def finished(self, problem: Problem, state: State) -> Array:
        return problem.reached(state.point) | (state.idle >= _IDLE_LIMIT)

    def digits_to_go(self, problem: Problem, state: State) -> float:
        xp, point = problem.backend.xp, state.point
        floor = problem.goal(point.scale) + problem.A.precision * problem.size(point.x) + TINY
        return float(xp.mean(xp.log(1 + state.least / floor)))


def _direction(problem: Problem, pairs: Pairs, z: Array, movable: Array, weights: Array) -> Array:
    """The two-loop recursion, in the variables that can move."""
    xp, dot, region = problem.backend.xp, problem.backend.dot, problem.region
    q = region.reduce(z, weights) * movable if region.cohorts else z
    shares = []
    for s, y, rho in reversed(pairs):
        shares.append(rho * dot(s, q))
        q = q - shares[-1] * y
    d = weights * q
    if pairs:  # the first inverse Hessian is the diagonal one, times s'y / y'y
        _, y, rho = pairs[-1]
        length = rho * dot(y, problem.weights * y)
        d = d / xp.where(length > 0, length, 1.0)
    for (s, y, rho), share in zip(pairs, reversed(shares), strict=True):
        d += (share - rho * dot(y, d)) * s
    return with_exact_sums(problem, d * movable, None, weights)
