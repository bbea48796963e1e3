"""What CLLS's methods share. Their points are `Trial`s, so a method stops when the judge is content."""

import math
from typing import Any, NamedTuple

from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import either
from galahad_xp.lsq.judge import Trial
from galahad_xp.lsq.methods.protocol import Method
from galahad_xp.lsq.problem import Problem


class State(NamedTuple):
    at: Trial
    least: Array  # of the excess so far
    idle: Array  # steps since that was last halved
    steps: int
    own: Any = None  # what else the method keeps

    def after(self, problem: Problem, new: Trial, own: Any = None, is_stuck: Array | bool = False) -> "State":
        backend, xp = problem.backend, problem.backend.xp
        is_stuck = ~xp.isfinite(new.dual + new.primal) | is_stuck
        idle = xp.where(is_stuck, math.inf, xp.where(new.excess < self.least / 2, 0.0, self.idle + 1))
        new = either(backend, is_stuck, self.at, new) if xp.any(is_stuck) else new
        return State(new, xp.minimum(self.least, new.excess), idle, self.steps + 1, own)


class Rounds(Method):
    patience = 3  # the idle steps after which it gives up

    def start(self, problem: Problem, point: Any) -> State:
        return State(point, problem.backend.full(problem.count, math.inf), problem.backend.full(problem.count, 0.0), 0)

    def finished(self, problem: Problem, state: State) -> Array:
        return (state.at.excess <= 1) | (state.idle >= self.patience)

    def exit(self, problem: Problem, state: State) -> Any:
        return state.at

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        at = state.at
        return {"obj": problem.measure(at.x, at.r)[0], "primal": at.primal, "dual": at.dual}


def unjudged(problem: Problem, x: Array | None) -> Trial:
    """A start, by default at zero. It may be beyond its bounds."""
    backend, xp, C = problem.backend, problem.backend.xp, problem.region.general.C
    zero, y = (xp.broadcast_to(backend.full((1, 1), 0.0), (size, problem.count)) for size in C.shape[::-1])
    x, r, c = (zero, -problem.b, y) if x is None else (x + zero, problem.residual(x + zero), C @ x + y)
    return Trial(x, y, r, problem.gradient(x, r), c, zero, *[backend.full(problem.count, math.inf)] * 4)
