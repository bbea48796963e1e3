"""Projected quasi-Newton steps, which need only products. Once most variables rest on a bound, they skip those.

Nocedal (1980), Mathematics of Computation 35, 773-782; Kim, Sra and Dhillon (2010), SIAM J. Scientific Computing 32,
3548-3563. A `step` here is a *look* at all the variables, which chooses a working set, and then many steps in that set.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.methods import descent
from galahad_xp.lsq.methods.protocol import Method
from galahad_xp.lsq.problem import TINY, Point, Problem

_SHORT_MEMORY, LONG_MEMORY = 4, 10  # pairs, where they cost about as much as the products and where far less
_SHORTEST, _LONGEST = 8, 200  # the steps between two looks
_REDUCTION = 0.02  # of the error, after which a working set gets that look
_IDLE_LIMIT = 5
_STRIDE = 10  # the steps between two reads from a device
_BRIEF = 10  # calls. If a product takes no longer than these do, fewer columns would not shorten it.


class Memory(NamedTuple):
    """The pairs of the last descent. They are forgotten when a problem leaves the batch."""

    pairs: Any = None

    def for_problems(self, columns: Array) -> "Memory":
        return Memory()


class State(NamedTuple):
    point: Point
    memory: Memory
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
        return State(point, Memory(), point.error, problem.backend.full(problem.count, 0), 0)

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, old = problem.backend, problem.backend.xp, state.point
        steps = min(max(_SHORTEST, state.steps // 2), _LONGEST)
        noise = xp.minimum(problem.A.precision * problem.size(old.x) / 10, old.error / 1e3)
        goal = xp.maximum(problem.goal(old.scale) / 2, noise)
        if (subset := _working_set(problem, old, steps)) is None:
            subset, small = Subset.whole(backend, old.x.shape[0]), replace(problem, region=problem.region.around(old.x))
        else:
            goal = xp.maximum(goal, _REDUCTION * old.error)
            columns, region = problem.A.restricted(subset, problem.is_gram), problem.region.around(old.x, subset)
            small = replace(problem, A=columns, weights=subset.pick(problem.weights), region=region)
        step, memory, steps = self._descend(small, subset, state, goal, steps)
        is_sound = xp.all(xp.isfinite(step), axis=0)
        d = subset.place(xp.where(is_sound, step, 0.0))
        point = problem.advance(old, d)
        if self.monitor.halted is Status.EVALUATION_FAILED or (problem.A.is_operator and not xp.all(is_sound)):
            return state._replace(idle=state.idle + _IDLE_LIMIT)
        # Along a flat direction a linear term gains for ever, a little at a time. That is for conjugate gradients.
        curved = problem.curvature(d, point.r - old.r) > -1e-3 * backend.dot(old.z, d)
        useful = (point.error < 0.9 * state.least) | (curved & (point.f < old.f - 1e-13 * old.scale**2))
        least = xp.minimum(state.least, point.error)
        idle = xp.where(useful, 0, xp.where(is_sound, state.idle + 1, _IDLE_LIMIT))
        return State(point, memory, least, idle, state.steps + steps, subset.size / old.x.shape[0])

    def _descend(
        self, problem: Problem, subset: Subset, state: State, goal: Array, limit: int
    ) -> tuple[Array, Memory, int]:
        backend, xp = problem.backend, problem.backend.xp
        size = LONG_MEMORY if self.has_long_memory else _SHORT_MEMORY
        steps = descent.begun(problem, subset.pick(state.point.z), size, state.memory.pairs, subset)
        enough, count = goal * goal, 0
        while count < limit:
            steps.take(problem.normal(steps.s))
            count += 1
            may_look = backend.on_host or count % _STRIDE == 0
            if self.monitor.out_of_time() or (may_look and xp.all(steps.squared_error <= enough)):
                break
        return steps.x, Memory(steps.pairs), count

    def finished(self, problem: Problem, state: State) -> Array:
        return problem.reached(state.point) | (state.idle >= _IDLE_LIMIT)

    def digits_to_go(self, problem: Problem, state: State) -> float:
        xp, point = problem.backend.xp, state.point
        floor = problem.goal(point.scale) + problem.A.precision * problem.size(point.x) + TINY
        return float(xp.mean(xp.log(1 + state.least / floor)))


def _working_set(problem: Problem, point: Point, steps: int) -> Subset | None:
    """The variables that can move, if so many steps repay a copy of their columns."""
    backend = problem.backend
    if problem.A.price(problem.count) < _BRIEF * backend.machine.call:
        return None
    subset = Subset(backend, backend.xp.any(point.free | (point.slope != 0), axis=1)[:, None])
    return subset if subset.size * (steps + 10) <= subset.total * steps * 0.8 else None
