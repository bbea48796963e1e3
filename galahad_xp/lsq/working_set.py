"""Projected gradients on a working set: once most variables rest on a bound, products need not touch them."""

from dataclasses import replace

from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.gradient import ProjectedGradient, State
from galahad_xp.lsq.problem import Point, Problem

_SHARE = 0.4  # of the variables; a larger set does not repay the copy of its columns
_REDUCTION = 0.03  # of the error, after which the other variables get another look
_STEPS = 8


class WorkingSet(ProjectedGradient):
    """For one column of a batch at most. An iteration is then several steps on the smaller problem."""

    def step(self, problem: Problem, state: State) -> State:
        backend, point = problem.backend, state.point
        moving = Subset(backend, point.free | (point.slope != 0))
        if problem.count > 1 or moving.size > _SHARE * point.x.shape[0]:
            return super().step(problem, state)

        small, inner = _restricted(problem, point, moving)
        state = state._replace(point=inner)
        for _ in range(_STEPS):
            state = super().step(small, state)
            if (self.finished(small, state) | (state.point.error < _REDUCTION * inner.error))[0]:
                break
        x = backend.xp.where(point.free | (point.slope != 0), moving.place(state.point.x), point.x)
        return state._replace(point=problem.point(x, state.point.r))


def _restricted(problem: Problem, point: Point, moving: Subset) -> tuple[Problem, Point]:
    """The problem in the moving variables. It has the same residual, and the same objective with its offset."""
    A, x = problem.A.take(columns=moving.indices), moving.pick(point.x)
    small = replace(
        problem,
        A=A,
        x_s=None if problem.x_s is None else moving.pick(problem.x_s),
        region=problem.region.restricted(moving),
        diagonal=moving.pick(problem.diagonal),
        weights=moving.pick(problem.weights),
        squares=moving.pick(problem.squares),
        b=A @ x - point.r,
    )
    inner = small.point(x, point.r)
    return replace(small, offset=problem.offset + point.f - inner.f), inner
