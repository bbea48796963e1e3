"""An active-set method that grows a small face, for nearly parallel columns and few free variables.

Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23. They free one variable for each gradient.
Here the variables are cut into runs, since neighbours tend to be alike, and the best of each run is freed.
A step is one pass of their outer loop: `_walk` is their inner loop, and `_next_face` their choice of a variable.
A held variable's *claim* is the rate at which the objective would fall if it left its bound, with unit columns.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.slots import Retired, Slots, by_size, select
from galahad_xp.lsq.methods.protocol import Exit, Method
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.dense import Faces

# The fewest runs, and the share of the steepest slope that a variable needs to be freed: where arithmetic costs
# the most, and where calls do.
_THRIFTY, _BOLD = (2, 0.2), (8, 0.1)
_STRAGGLERS = 16  # when only one problem in so many has not reached its face's minimizer, the others go on
_IDLE_LIMIT = 3
_LEGS = 50  # the most in one step, so that the driver can end a walk that takes too long


class Work(NamedTuple):
    """What a step took."""

    formed: int = 0  # faces
    factorized: int = 0  # faces
    legs: int = 0


class State(NamedTuple):
    x: Array
    r: Array
    rise: Array  # z times this is the claim of a held variable that can rise; it is 0 for the others
    fall: Array | None  # the same for one that can fall, or None if none ever will
    face: Slots  # the free variables, and those that are about to be freed
    z: Array  # in those slots
    size: Array  # the number of free variables
    f: Array
    error: Array
    solved: Array
    idle: Array  # steps in a row that gained nothing
    work: Work = Work()


class Walk(NamedTuple):
    """The way to the minimizer on a face, in its slots."""

    low: Array  # the bounds on the step
    high: Array
    pull: Array  # minus the gradient
    step: Array
    inside: Array  # the slots that are still free
    blocked: Array  # whether a bound has cut the last leg short


@dataclass
class Exchange(Method):
    """`cold` sets the starting point aside for one with few free variables. `is_bold` frees more at a time."""

    monitor: Monitor
    cold: bool
    is_bold: bool
    on_gram: bool = False
    faces: type[Faces] = Faces
    name: str = "exchange"

    def resumed(self) -> "Exchange":
        return replace(self, cold=False, on_gram=False)

    def start(self, problem: Problem, point: Point) -> State:
        backend, xp, region = problem.backend, problem.backend.xp, problem.region
        x, r, free = xp.asarray(point.x, copy=True), point.r, point.free  # the steps overwrite x
        if self.cold:
            x = region.corner(point.x, point.z)
            r = problem.residual(x) if xp.any(x != point.x) else r
            free = region.free(x) & (region.cohorts is not None and region.cohorts.members)
        unit = xp.sqrt(problem.weights)
        falls = ~free & (x > region.lower)
        rise = -unit * xp.astype(~free & (x < region.upper), xp.float64)
        fall = unit * xp.astype(falls, xp.float64) if xp.any(falls | xp.isfinite(region.upper)) else None
        settled = backend.full(problem.count, self.cold) | ~xp.any(free, axis=0)
        face, idle = Slots.of(backend, free), backend.full(problem.count, 0)
        return _next_face(problem, x, r, rise, fall, face, settled, idle, self.is_bold)

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, face = problem.backend, problem.backend.xp, state.face
        x, lower, upper = face.pick(state.x), face.pick(problem.region.lower), face.pick(problem.region.upper)
        walk = Walk(lower - x, upper - x, pull=-state.z, step=xp.zeros_like(x), inside=face.used, blocked=state.solved)
        groups = by_size(backend, face.used, self.faces.depth(problem))
        walks, works = zip(*(self._walk(problem, face, walk, members) for members in groups.members), strict=True)
        walk = groups.joined(backend, list(walks))

        at_lower, at_upper = walk.step <= walk.low, walk.step >= walk.high
        x = xp.where(at_lower, lower, xp.where(at_upper, upper, backend.clip(x + walk.step, lower, upper)))
        unit = xp.sqrt(face.pick(problem.weights)) * xp.astype(~walk.inside, xp.float64)
        rise = face.put(state.rise, -unit * xp.astype(x < upper, xp.float64))
        fall = state.fall if state.fall is None else face.put(state.fall, unit * xp.astype(x > lower, xp.float64))
        r = state.r + problem.A @ face.place(walk.step)

        # The difference of two objectives would lose the gain to rounding.
        gained = backend.dot(state.z, walk.step) < -((EPS * state.error) ** 2)
        newcomer = backend.arange(x.shape[0])[:, None] >= state.size
        changed = xp.any(xp.where(newcomer, walk.step != 0, ~walk.inside), axis=0)
        idle = xp.where(gained & changed, 0, state.idle + xp.astype(~walk.blocked, xp.int64))
        x, face = face.put(state.x, x), face.kept(walk.inside)
        new = _next_face(problem, x, r, rise, fall, face, ~walk.blocked, idle, self.is_bold)
        return new._replace(work=Work(*map(sum, zip(*works, strict=True))))

    def _walk(self, problem: Problem, face: Slots, whole: Walk, members: Array | slice) -> tuple[Walk, Work]:
        """Go towards the minimizer on the face, and hold each variable that meets a bound on the way."""
        backend, xp, walk = problem.backend, problem.backend.xp, whole
        if not isinstance(members, slice):
            problem, face = problem.for_problems(members), face.for_problems(members).trimmed()
            walk = Walk(*(V[: face.size, :] if V.ndim == 2 else V for V in select(backend, whole, members)))
        faces = self.faces.of(problem, self.monitor.ledger, face)
        retired, factorized = Retired(backend, problem.count), 0
        for legs in range(1, _LEGS + 1):  # noqa: B007
            d = faces.factorize(walk.inside)(walk.pull, None)  # the Newton step
            factorized += d.shape[1]
            bound = xp.where(d < 0, walk.low, walk.high)
            reach = xp.where(d != 0, (bound - walk.step) / d, math.inf)
            alpha = backend.clip(xp.min(reach, axis=0), 0.0, 1.0)
            met = reach <= alpha
            step = xp.where(met, bound, backend.moved(walk.step, alpha, d))
            walk = Walk(walk.low, walk.high, (1 - alpha) * walk.pull, step, walk.inside & ~met, alpha < 1)
            left = int(xp.count_nonzero(walk.blocked))
            if _STRAGGLERS * left < problem.count or self.monitor.out_of_time():
                break
            if left < d.shape[1] and not self.is_bold:  # those that have arrived are set aside
                rest = retired.add(~walk.blocked, walk)
                walk, faces = select(backend, walk, rest), faces.for_problems(rest)
        walk = Walk(*(_padded(problem, V, whole.step.shape[0]) for V in retired.with_last(walk)))
        return walk, Work(problem.count, factorized, legs)

    def finished(self, problem: Problem, state: State) -> Array:
        return state.solved | (state.idle >= _IDLE_LIMIT)

    def exit(self, problem: Problem, state: State) -> Exit:
        return Exit(state.x, state.solved, state.r)

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        dual = problem.backend.xp.max(abs(state.z), axis=0)
        return {"obj": state.f + problem.offset, "dual": dual, "free": state.size}


def _padded(problem: Problem, V: Array, height: int) -> Array:
    if V.ndim == 1 or V.shape[0] == height:
        return V
    xp = problem.backend.xp
    return xp.concat([V, xp.zeros((height - V.shape[0], V.shape[1]), dtype=V.dtype, device=problem.backend.device)])


def _next_face(
    problem: Problem,
    x: Array,
    r: Array,
    rise: Array,
    fall: Array | None,
    face: Slots,
    settled: Array,
    idle: Array,
    is_bold: bool,
) -> State:
    """Take the gradient, and where x has `settled` at the minimizer on its face choose the variables to free."""
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    z = problem.gradient(x, r)
    weights = face.pick(problem.weights) * xp.astype(face.used, xp.float64)
    if region.cohorts is not None and region.cohorts.is_whole and not region.may_jam:
        z = z - backend.dot(weights, face.pick(z)) / xp.sum(weights, axis=0)
    elif region.cohorts is not None:
        z = region.assess(x, z, problem.weights)[1]
    claims = z * rise if fall is None else xp.maximum(z * rise, z * fall)

    size, on_face = xp.count_nonzero(face.used, axis=0), face.pick(z)
    rank = x.shape[0] if problem.is_gram or problem.sigma is not None else problem.A.shape[0]
    mean_size = int(xp.sum(size)) // problem.count
    fewest, share = _BOLD if is_bold else _THRIFTY
    runs = max(min(mean_size, rank - mean_size), min(fewest, rank))  # a face may double, up to the largest rank
    rows, best, length = _best_of_runs(problem, claims, runs)
    # The best claim of a run stands in for the others, so this bounds a `Point`'s error from above.
    error = xp.sqrt(backend.dot(on_face, weights * on_face) + length * backend.dot(best, best))
    # After a step that failed, only the steepest is freed, which cannot fail.
    chosen = (best > 0) & (best >= xp.where(idle > 0, 1.0, share + 0 * error) * xp.max(best, axis=0)) & settled
    face = face.joined(rows, chosen)
    if region.may_jam and region.cohorts is not None:
        face = _with_partners(problem, face, z, claims, size)
    f, scale = problem.measure(x, r)
    return State(x, r, rise, fall, face, face.pick(z), size, f, error, problem.passes(x, scale, error), idle)


def _best_of_runs(problem: Problem, claims: Array, runs: int) -> tuple[Array, Array, int]:
    """The row of the largest claim in each run, that claim or else zero, and the length of a run."""
    backend, xp, (n, count) = problem.backend, problem.backend.xp, claims.shape
    length = math.ceil(n / runs)
    claims = xp.reshape(_padded(problem, claims, length * math.ceil(n / length)), (-1, length, count))
    rows = xp.argmax(claims, axis=1) + length * backend.arange(claims.shape[0])[:, None]
    best = backend.take(xp.reshape(claims, (-1,)), rows * count + backend.arange(count))
    return xp.where(best > 0, rows, 0), xp.where(best > 0, best, 0.0), length


def _with_partners(problem: Problem, face: Slots, z: Array, claims: Array, size: Array) -> Slots:
    """In a cohort with no free variable, one can move only if another moves the opposite way."""
    backend, xp, cohorts = problem.backend, problem.backend.xp, problem.region.cohorts
    assert cohorts is not None
    old = backend.arange(face.size)[:, None] < size
    jammed = cohorts.sum(face.place(xp.astype(old, xp.float64))) == 0
    leaning = cohorts.spread(xp.where(jammed, cohorts.sum(face.place(face.pick(z))), 0.0))
    claims = xp.where((leaning * z < 0) & ~face.place(face.used), claims, 0.0)
    partners = Slots.of(backend, (claims > 0) & cohorts.first_largest(claims))
    return face.joined(partners.rows, partners.used)
