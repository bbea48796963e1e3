"""Block principal pivoting: guess the active set, solve on it, and swap every variable that is misplaced.

Júdice and Pires (1994), Computers & Operations Research 21, 587-596. It takes a handful of steps if the columns are
well apart, but has no objective to keep it from wandering. So it gives up early, and leaves the rest to others.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.lsq.methods.protocol import Exit, Method
from galahad_xp.lsq.methods.splitting import Allowance, guess
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.protocol import System

_CHANCES = 2  # swaps that fail to beat the record by a tenth, before variables only leave
_PATIENCE = 4  # the same, before giving up
_REFINEMENTS = 5  # the most solves with one factorization
_ROUGH = 1e-2  # the gradient that a solve leaves on its face, beside that of the held variables
_NOISE = 1e-14  # a relative violation that is too small to misplace a variable


class Face(NamedTuple):
    """The minimizer on a face, were there no other bounds."""

    point: Point
    free: Array
    leaving: Array  # free variables that are beyond a bound
    entering: Array  # variables that their bound holds in vain


def minimize_on(problem: Problem, system: System, free: Array, x: Array, r: Array) -> Face:
    """Minimize over the free variables, from an x within its bounds that has the residual r."""
    xp, region = problem.backend.xp, problem.region
    gaps = region.gaps(x)
    noise, root = _NOISE * problem.size(x), xp.sqrt(problem.weights)
    slack = noise * root
    if region.cohorts is not None:  # a cohort that misses its total needs variables to move
        slack = _NOISE * xp.max(xp.abs(x), axis=0)
        stuck = (region.cohorts.sum(xp.astype(free, xp.float64)) == 0) & (xp.abs(gaps) > slack)
        free = free | (region.cohorts.spread(stuck) & (region.lower < region.upper))
    solve = system.factorize(problem, free, None)
    z = problem.gradient(x, r)
    for _ in range(_REFINEMENTS):
        step = solve(-z, gaps)
        point = problem.point(x + step, r + problem.A @ step)
        x, r, z, gaps = point.x, point.r, point.z, None
        leaving = (x + slack < region.lower) | (x - slack > region.upper)
        entering = ~free & (xp.abs(point.slope) * root > noise)
        # A wrong face is worth refining only while its own error could be what misplaces the variables.
        is_rough = problem.scaled_norm(xp.where(free, z, 0.0)) > _ROUGH * problem.scaled_norm(xp.where(free, 0.0, z))
        if not xp.any(
            (~xp.any(leaving | entering, axis=0) | (is_rough & xp.any(entering, axis=0))) & ~problem.reached(point)
        ):
            break
    return Face(point, free, leaving, entering)


class State(NamedTuple):
    point: Point
    free: Array  # the next face
    misplaced: Array
    record: Array  # the fewest misplaced variables so far
    since: Array  # steps since that record


@dataclass
class Pivoting(Method):
    """`cold` says that the starting point knows nothing of the active set. A guess at it may then spend `allowance`."""

    monitor: Monitor
    system: System
    cold: bool
    allowance: Allowance | None
    on_gram: bool = False
    name: str = "active_set"

    def __post_init__(self) -> None:
        self.footprint = self.system.footprint

    def resumed(self) -> "Pivoting":
        return replace(self, cold=False, on_gram=False)

    def start(self, problem: Problem, point: Point) -> State:
        free = point.free
        if self.cold and (x := guess(problem, self.system, point, self.allowance, self.monitor)) is not None:
            point = point._replace(x=x, r=problem.residual(x))  # a step reads nothing else
            free = problem.region.free(x)
        elif self.cold:
            free = free | (point.slope != 0)
        many = problem.backend.full(problem.count, 2 * point.x.shape[0] + 1)  # any first step beats this record
        return State(point, free, misplaced=many, record=many, since=0 * many)

    def step(self, problem: Problem, state: State) -> State:
        xp = problem.backend.xp
        x = problem.region.clipped(state.point.x)
        r = problem.residual(x) if xp.any(x != state.point.x) else state.point.r
        point, free, leaving, entering = minimize_on(problem, self.system, state.free, x, r)
        misplaced = xp.count_nonzero(leaving | entering, axis=0)
        gained = 10 * misplaced < 9 * state.record
        since = xp.where(gained, 0, state.since + 1)
        entering = entering & ((since < _CHANCES) | ~xp.any(leaving, axis=0))
        return State(point, (free & ~leaving) | entering, misplaced, xp.where(gained, misplaced, state.record), since)

    def finished(self, problem: Problem, state: State) -> Array:
        return (state.misplaced == 0) | (state.since >= _PATIENCE)

    def exit(self, problem: Problem, state: State) -> Exit:
        settled = state.misplaced == 0  # on the Gram matrix a claim only earns a second run
        claimed = settled if self.on_gram else settled & problem.reached(state.point)
        return Exit(problem.region.clipped(state.point.x), claimed, state.point.r)

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        return super().figures(problem, state) | {"change": state.misplaced}
