"""Lawson and Hanson's active-set method, with many exchanges at a time, for nearly parallel columns.

Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23. Their method moves one variable for each
solve. Here a variable moves if it has the best claim among those whose columns resemble its own, so the peaks
of a spectrum are all fitted at once. Where that fails to lower the objective, a step follows their rule.
"""

import math
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.lsq.driver import Exit
from galahad_xp.lsq.newton_dense import DenseSystem
from galahad_xp.lsq.pivoting import Face, Origin, assessed, first_face, inhabited, minimizer, origin
from galahad_xp.lsq.problem import Point, Problem

# The cosines from which two columns may not enter, or leave, in the same solve.
_RIVALS = 0.8
_COUPLED = 0.05


class State(NamedTuple):
    face: Face  # feasible
    zero: Origin
    failures: int  # steps in a row that did not lower the objective
    work: float


class Exchange:
    """For one right-hand side. Once it has done the work of the interior method, it sets `gave_up`."""

    name = "exchange"

    def __init__(self, system: DenseSystem, cold: bool, monitor: Monitor) -> None:
        self._system, self._cold, self._monitor, self.footprint = system, cold, monitor, system.footprint
        self._cosines, self.gave_up = system.gram.form(), False

    def start(self, problem: Problem, point: Point) -> State:
        face = first_face(problem, self._system, point, self._cold)
        if problem.region.cohorts is not None:
            face = face._replace(x=problem.backend.xp.where(face.free, face.x, 0.0))
        return State(face, origin(problem, point), 0, 0.0)

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, old = problem.backend, problem.backend.xp, state.face
        careful, work, x = state.failures > 0, state.work, old.x
        claims = xp.abs(old.z) * xp.sqrt(problem.weights)
        free = inhabited(problem, old.free | self._leaders(problem, old.entering, claims, -1.0 if careful else _RIVALS))
        while True:  # each pass holds one more variable at least
            target = minimizer(problem, self._system, state.zero, free, x)
            work += _work(int(xp.count_nonzero(free)))
            within = problem.clipped(target)
            if not xp.any(blocked := free & (within != target)):
                break
            if self._is_spent(problem, work) or self._monitor.out_of_time():
                return state
            reach = xp.where(blocked, (within - x) / (target - x), math.inf)
            leaving = self._leaders(problem, blocked, 2 - reach, -1.0 if careful else _COUPLED)
            x = xp.where(leaving, within, x + xp.min(reach) * (target - x) if careful else x)
            free = free & ~leaving
        new = assessed(problem, self._system, state.zero, free, target)
        # The difference of the two objectives would lose this to rounding.
        lowered = backend.dot(old.z + new.z, new.x - old.x)[0] < 0
        if lowered or not state.work:
            return State(new, state.zero, 0, work)
        return State(old, state.zero, state.failures + 1, work)

    def _leaders(self, problem: Problem, candidates: Array, claims: Array, cosine: float) -> Array:
        """The candidates with the largest claim among those within this cosine of them."""
        backend, xp = problem.backend, problem.backend.xp
        at = xp.nonzero(candidates[:, 0])[0]
        if at.shape[0] <= 1:
            return candidates
        claims, near = backend.take(claims, at), xp.abs(xp.take(backend.take(self._cosines, at), at, axis=1)) > cosine
        beaten = xp.any(near & (claims < claims.T), axis=1)
        return backend.scatter(~beaten, at, candidates.shape[0])[:, None]

    def _is_spent(self, problem: Problem, work: float) -> bool:
        self.gave_up = self.gave_up or work > 20 * _work(min(problem.A.shape) + 90)
        return self.gave_up

    def finished(self, problem: Problem, state: State) -> Array:
        hopeless = state.failures > 1 or self._is_spent(problem, state.work)
        return (~problem.backend.xp.any(state.face.entering, axis=0) & (state.work > 0)) | hopeless

    def exit(self, problem: Problem, state: State) -> Exit:
        return Exit(problem.region.enter(state.face.x), state.face.f < -math.inf)

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        xp, face = problem.backend.xp, state.face
        counts = {"free": xp.count_nonzero(face.free, axis=0), "change": xp.count_nonzero(face.entering, axis=0)}
        return {"obj": face.f + problem.offset, **counts}


def _work(size: int) -> float:
    """At the sizes where it matters, the time of a solve on a face grows like this."""
    return (size + 60.0) ** 2
