"""Block principal pivoting: guess the active set, solve on it, and swap every variable that is misplaced.

Júdice and Pires (1994), Computers & Operations Research 21, 587-596. It takes a handful of steps on most
problems but has no objective to keep it from wandering, so it gives up early and leaves the rest to others.
"""

import math
from typing import Any, NamedTuple

from galahad_xp.core.types import Array
from galahad_xp.lsq.driver import Exit
from galahad_xp.lsq.newton import NewtonSystem
from galahad_xp.lsq.problem import Point, Problem

_CHANCES = 2  # swaps that fail to beat the record by a tenth, before variables only leave
_PATIENCE = 4  # the same, before giving up
_STEP_LIMIT = 40
_FIRST_FACE = 16
_WILD = 1e3  # terms that cancel by more than this factor show a nearly singular face


class Face(NamedTuple):
    """The minimizer on a face, were there no other bounds."""

    free: Array
    x: Array
    z: Array
    f: Array
    leaving: Array  # free variables that are beyond a bound
    entering: Array  # variables that their bound holds in vain


class Origin(NamedTuple):
    """The objective at x = 0, from which the Hessian gives it anywhere."""

    g: Array
    f: Array
    noise: Array  # in a residual


def origin(problem: Problem, point: Point) -> Origin:
    xp = problem.backend.xp
    at_zero = not xp.any(point.x != 0)
    _, g, f = (None, point.g, point.f) if at_zero else problem.evaluate(xp.zeros_like(point.x), -problem.b)
    return Origin(g, f, 1e-14 * problem.size(point.x))


def first_face(problem: Problem, system: NewtonSystem, point: Point, cold: bool) -> Face:
    """`cold` says that the point knows nothing of the active set."""
    xp, region = problem.backend.xp, problem.region
    free, entering = point.free, ~point.free & (point.slope != 0)
    if cold and region.cohorts is not None and system.grows:
        free = xp.broadcast_to(xp.isinf(region.lower), free.shape)  # the centre's face is the largest of all
        entering = ~free & (point.z <= 0)
    if not cold:  # the first step shows whether the given face is still the right one
        entering = entering & ~xp.any(free, axis=0)
    return Face(free, point.x, point.z, point.f, xp.zeros_like(free), entering)


def inhabited(problem: Problem, free: Array) -> Array:
    """A cohort that has no free variable gets all of them."""
    xp, cohorts = problem.backend.xp, problem.region.cohorts
    return free if cohorts is None else free | cohorts.spread(cohorts.sum(xp.astype(free, xp.float64)) == 0)


def face_minimizer(problem: Problem, system: NewtonSystem, zero: Origin, free: Array, held: Array) -> Face:
    return assessed(problem, system, zero, free, minimizer(problem, system, zero, free, held))


def minimizer(problem: Problem, system: NewtonSystem, zero: Origin, free: Array, held: Array) -> Array:
    """Minimize over the free variables, with the others as in `held`."""
    xp, region = problem.backend.xp, problem.region
    held = held if system.rough else held - held * xp.astype(free, xp.float64)
    g = zero.g + system.hessian(held) if xp.any(held != 0) else zero.g
    sums = None if region.cohorts is None else 1 - region.cohorts.sum(held)
    return held + system.factorize(free, None)(-g, sums)


def assessed(problem: Problem, system: NewtonSystem, zero: Origin, free: Array, x: Array) -> Face:
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    g = zero.g + system.hessian(x)
    z = g if region.cohorts is None else region.reduce(g, problem.weights * xp.astype(free, xp.float64))
    root = xp.sqrt(problem.weights)
    slack = zero.noise * root if region.cohorts is None else 1e-14
    leaving = (x + slack < region.lower) | (x - slack > region.upper)
    cosine = z * root
    entering = ~free & (((cosine < -zero.noise) & (x < region.upper)) | ((cosine > zero.noise) & (x > region.lower)))
    return Face(free, x, z, zero.f + backend.dot(g + zero.g, x) / 2, leaving, entering)


class State(NamedTuple):
    face: Face
    zero: Origin
    misplaced: Array
    record: Array  # the fewest misplaced variables so far
    since: Array  # steps since that record
    iterations: int


class Pivoting:
    """A `wary` method gives up at a face that is nearly singular, and then sets `gave_up`. `settled` says that
    the last step left nothing misplaced."""

    name = "active_set"

    def __init__(self, system: NewtonSystem, cold: bool, wary: bool) -> None:
        self._system, self._cold, self._wary, self.footprint = system, cold, wary, system.footprint
        self.gave_up = self.settled = False

    def start(self, problem: Problem, point: Point) -> State:
        face = first_face(problem, self._system, point, self._cold)
        many = problem.backend.full(problem.count, point.x.shape[0] + 1)
        return State(face, origin(problem, point), many, many, 0 * many, 0)

    def step(self, problem: Problem, state: State) -> State:
        xp, region, face = problem.backend.xp, problem.region, state.face
        staying, entering = face.free & ~face.leaving, face.entering
        if state.iterations > _CHANCES:
            entering = entering & ((state.since < _CHANCES) | ~xp.any(face.leaving, axis=0))
        free = staying | (self._most_promising(problem, face, staying, entering) if self._system.grows else entering)
        held = problem.clipped(face.x) if region.cohorts is None else 0 * face.x
        face = face_minimizer(problem, self._system, state.zero, inhabited(problem, free), held)
        misplaced = xp.count_nonzero(face.leaving | face.entering, axis=0)
        self.settled = problem.count == 1 and not misplaced[0]
        gained = 10 * misplaced < 9 * state.record
        since = xp.where(gained, 0, state.since + 1)
        if self._wary:
            wild = (misplaced > 0) & (1e-14 * problem.size(face.x) > _WILD * state.zero.noise)
            since, self.gave_up = xp.where(wild, _PATIENCE, since), bool(xp.all(wild))
        return State(
            face, state.zero, misplaced, xp.where(since == 0, misplaced, state.record), since, state.iterations + 1
        )

    def _most_promising(self, problem: Problem, face: Face, staying: Array, entering: Array) -> Array:
        """At most double the face, and fill at most half of the rank that is left."""
        xp, (o, n) = problem.backend.xp, problem.A.shape
        size = xp.count_nonzero(staying, axis=0)
        room = xp.maximum(size, xp.full_like(size, _FIRST_FACE))
        if not problem.sigma:
            room = xp.maximum(xp.minimum(room, (o - size) // 2), xp.ones_like(size))
        if not xp.any(xp.count_nonzero(entering, axis=0) > room):
            return entering
        ranks = xp.where(entering, -xp.abs(face.z) * xp.sqrt(problem.weights), math.inf)
        last = xp.minimum(room, xp.full_like(room, n))[None, :] - 1
        return entering & (ranks <= xp.take_along_axis(xp.sort(ranks, axis=0, stable=False), last, axis=0))

    def finished(self, problem: Problem, state: State) -> Array:
        return (state.misplaced == 0) | (state.since >= _PATIENCE) | (state.iterations >= _STEP_LIMIT)

    def exit(self, problem: Problem, state: State) -> Exit:
        return Exit(problem.region.enter(state.face.x), state.misplaced < 0)

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        free = problem.backend.xp.count_nonzero(state.face.free, axis=0)
        return {"obj": state.face.f + problem.offset, "free": free, "change": state.misplaced}
