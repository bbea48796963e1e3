"""The last resort for nearly dependent columns: an active-set method on QR factors, which do not square the
condition number. One variable joins the face at a time, and those outside it keep their values.

Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
"""

import math
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.driver import Exit
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.search import breakpoints

_DAMPING = 1e-14  # keeps the factor regular, and is far below what the stopping test sees
_IDLE_LIMIT = 10
_ROUNDS = 10  # variables that join the face in an iteration


class State(NamedTuple):
    point: Point
    face: Array
    barred: Array  # variables that joined in vain since the point last improved
    idle: int


class Orthogonal:
    name = "orthogonal"
    footprint = 2**24  # so much that the columns of a batch take turns

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def start(self, problem: Problem, point: Point) -> State:
        return State(point, point.free & False, point.free & False, 0)

    def step(self, problem: Problem, state: State) -> State:
        for _ in range(_ROUNDS):
            joining = _most_promising(problem, state)
            point, face = self._descend(problem, state.point, state.face | joining)
            if problem.backend.xp.any(face & joining) or point.f[0] < (1 - 1e-14) * state.point.f[0]:
                state = State(point, face, face & False, 0)
            else:
                state = State(point, face, state.barred | joining, state.idle + 1)
            if self.finished(problem, state)[0] or self._monitor.out_of_time():
                break
        return state

    def _descend(self, problem: Problem, point: Point, face: Array) -> tuple[Point, Array]:
        """Go towards the minimizer on the face, and drop each variable that meets a bound on the way."""
        xp, region, x, r = problem.backend.xp, problem.region, point.x, point.r
        while xp.any(face) and not self._monitor.out_of_time():
            d, image = self._newton_step(problem, Subset(problem.backend, face), x, r)
            reach = breakpoints(problem, x, d)
            alpha = min(float(xp.min(reach)), 1.0)
            met = reach <= alpha
            x = region.enter(xp.where(met, xp.where(d < 0, region.lower, region.upper), x + alpha * d))
            r, face = r + alpha * image, face & ~met
            if not xp.any(met):
                break
        return problem.point(x, r), face

    def _newton_step(self, problem: Problem, face: Subset, x: Array, r: Array) -> tuple[Array, Array]:
        """The step and its image. That comes from the orthogonal factor, so a long step costs it no digits."""
        backend, xp, o = problem.backend, problem.backend.xp, r.shape[0]
        Z = _basis(problem, face)
        if not (size := Z.shape[1]):
            return xp.zeros_like(x), xp.zeros_like(r)
        blocks = [
            problem.A.take(columns=face.indices) @ Z,
            _DAMPING * xp.eye(size, dtype=r.dtype, device=backend.device),
        ]
        rhs = [r, backend.full((size, 1), 0.0)]
        if problem.sigma:
            blocks.append(math.sqrt(problem.sigma) * Z)
            rhs.append(math.sqrt(problem.sigma) * face.pick(x if problem.x_s is None else x - problem.x_s))
        with self._monitor.ledger.timing("factorize"):
            Q, R = xp.linalg.qr(xp.concat(blocks))
        self._monitor.ledger.count_factorization("dense", size * (size + 1) // 2)
        along = -(Q.T @ xp.concat(rhs))
        return face.place(Z @ xp.linalg.solve(R, along)), Q[:o, :] @ along

    def finished(self, problem: Problem, state: State) -> Array:
        return problem.solved(state.point) | (state.idle >= _IDLE_LIMIT)

    def exit(self, problem: Problem, state: State) -> Exit:
        return Exit(state.point.x, problem.solved(state.point))

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        xp, point = problem.backend.xp, state.point
        free = xp.count_nonzero(point.free, axis=0)
        return {"obj": point.f + problem.offset, "dual": xp.max(xp.abs(point.slope), axis=0), "free": free}


def _most_promising(problem: Problem, state: State) -> Array:
    """A mask of the variable outside the face that has the steepest slope, if any has one."""
    backend, xp, region, x = problem.backend, problem.backend.xp, problem.region, state.point.x
    z = region.reduce(state.point.g, problem.weights * xp.astype(state.face, xp.float64))
    able = ~state.face & ~state.barred & xp.where(z > 0, x > region.lower, x < region.upper)
    claims = xp.where(able, xp.abs(z) * xp.sqrt(problem.weights), 0.0)
    return (backend.arange(x.shape[0])[:, None] == xp.argmax(claims)) & (claims > 0)


def _basis(problem: Problem, face: Subset) -> Array:
    """The moves on a face that keep the cohorts' sums, scaled as the columns of A are."""
    backend, xp, cohorts = problem.backend, problem.backend.xp, problem.region.cohorts
    root, Z = xp.sqrt(face.pick(problem.weights)), xp.eye(face.size, dtype=xp.float64, device=backend.device)
    if cohorts is not None:
        present = xp.unique_values(face.pick(cohorts.labels))
        present = present[present < cohorts.count]
        if present.shape[0]:
            normals = root * xp.astype(face.pick(cohorts.labels)[:, None] == present, xp.float64)
            Z = xp.linalg.qr(normals, mode="complete")[0][:, present.shape[0] :]
    return root * Z
