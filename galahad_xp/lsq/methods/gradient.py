"""The projected-gradient method, with steps on the face by CGLS or by a factorization.

Moré and Toraldo (1991), SIAM J. Optimization 1, 93-113.
"""

import math
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array, Map
from galahad_xp.lsq.methods.face import face_step
from galahad_xp.lsq.methods.protocol import Method
from galahad_xp.lsq.methods.search import ArcSearch
from galahad_xp.lsq.options import GradientOptions
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.protocol import System

_DIRECT_STEPS = 12  # a factorization is the preconditioner of CGLS, which mends what the Gram matrix lost
_IDLE_LIMIT = 4
_GAIN, _GAIN_WITH_CHANGES = 1e-26, 1e-30  # the least that count, relative to the squared scale: on one face, or not
_CRAWL = 0.01  # a share of a Newton step


class State(NamedTuple):
    point: Point
    alpha: Array  # the length of the last step on the face
    changes: Array  # of the active set, in the last iteration
    idle: Array  # iterations in a row that gained nothing
    least: Array  # the least error so far
    iterations: int
    cg_steps: int


class ProjectedGradient(Method):
    """`system` makes the steps on the face direct. `warm` lets such a step try the starting face before any variable
    is freed, and `is_impatient` gives up if bounds keep cutting them very short."""

    name = "projected_gradient"

    def __init__(
        self,
        options: GradientOptions,
        monitor: Monitor,
        system: System | None = None,
        *,
        M: Map | None = None,
        most_cg_steps: float = math.inf,
        is_impatient: bool = False,
        warm: bool = False,
    ) -> None:
        self._options, self._monitor, self._system, self._M = options, monitor, system, M
        self._most_cg_steps, self._is_impatient, self._warm = most_cg_steps, is_impatient, warm and system is not None
        self._search = ArcSearch(options, monitor)
        self.footprint = 1 if system is None else system.footprint

    def start(self, problem: Problem, point: Point) -> State:
        zero = problem.backend.full(problem.count, 0)
        return State(point, problem.backend.full(problem.count, 1.0), zero, zero, point.error, iterations=0, cg_steps=0)

    def step(self, problem: Problem, state: State) -> State:
        xp, options, start = problem.backend.xp, self._options, state.point
        point, gain = start, xp.zeros_like(start.f)

        # The gradient step frees variables and secures convergence; the face step supplies the speed.
        due = self._gradient_step_is_due(problem, state)
        if xp.any(due):
            point, trial = self._search(problem, point, self._steepest_descent(problem, point, due))
            gain = gain - trial.change
        change_max = 2**62 if options.change_max is None else options.change_max
        settled = _changes(problem, start, point) <= change_max
        d, steps = self._face_step(problem, point) if xp.any(settled) else (xp.zeros_like(point.x), 0)
        point, trial = self._search(problem, point, d * xp.astype(settled, xp.float64))

        changes = _changes(problem, start, point)
        gain, unit = gain - trial.change, start.scale**2
        useful = (gain > _GAIN_WITH_CHANGES * unit) & ((changes > 0) | (gain > _GAIN * unit))
        idle = xp.where(useful | (point.error < 0.9 * state.least), 0, state.idle + 1)
        least = xp.minimum(state.least, point.error)
        return State(point, trial.alpha, changes, idle, least, state.iterations + 1, state.cg_steps + steps)

    def _gradient_step_is_due(self, problem: Problem, state: State) -> Array:
        xp, point = problem.backend.xp, state.point
        stuck = (state.idle > 0) | (state.alpha == 0)
        if state.iterations % self._options.ratio_cg_vs_sd or (self._warm and not state.iterations):
            return stuck
        held_in_vain = xp.any((point.slope != 0) & ~point.free, axis=0)
        # After a Newton step that bounds cut short, freeing variables would only bring them back.
        ready = state.alpha >= min(1.0, self._options.alpha_initial, self._options.alpha_max)
        return stuck | (held_in_vain & ready if self._system is not None else held_in_vain)

    def _steepest_descent(self, problem: Problem, point: Point, due: Array) -> Array:
        """The scaled gradient in the variables that can move, with the length that is best without bounds."""
        backend, xp = problem.backend, problem.backend.xp
        scaling = problem.weights if self._options.preconditioner else xp.min(problem.weights)
        weights = scaling * xp.astype(point.free | (point.slope != 0), xp.float64)
        z = problem.region.reduce(point.z, weights)
        d = weights * z
        curvature = xp.maximum(problem.curvature(d, problem.A @ d), problem.least_curvature(d))
        return xp.where(due, -backend.dot(z, d) / curvature, 0.0) * d

    def _face_step(self, problem: Problem, point: Point) -> tuple[Array, int]:
        xp, options, M = problem.backend.xp, self._options, self._M
        limit = options.cg_maxit if options.cg_maxit >= 0 else point.x.shape[0] + 1
        precondition: Map | None = None
        if self._system is not None:
            weight = options.stabilisation_weight
            shift = xp.full_like(problem.diagonal, weight) if weight else None
            solve = self._system.factorize(problem, point.free, shift)
            precondition, limit = (lambda z: solve(z, None)), _DIRECT_STEPS
        elif M is not None or not options.preconditioner:
            face, unit = xp.astype(point.free, xp.float64), xp.min(problem.weights)
            precondition = (lambda z: face * M(face * z)) if M is not None else (lambda z: unit * face * z)
        limit = int(min(limit, self._most_cg_steps))
        d, steps = face_step(problem, point, precondition, limit, options, self._monitor)
        self._monitor.tally["cg_iter"] += steps
        self._monitor.detail(
            f"step on the face: {steps} CGLS steps, {'no' if self._system is None else 'one'} factorization"
        )
        return d, steps

    def finished(self, problem: Problem, state: State) -> Array:
        crawling = (state.alpha > 0) & (state.alpha < _CRAWL) & (state.iterations >= 2 and self._is_impatient)
        return problem.reached(state.point) | (state.idle >= _IDLE_LIMIT) | crawling

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        xp, point = problem.backend.xp, state.point
        return {
            "obj": point.f + problem.offset,
            "dual": xp.max(xp.abs(point.slope), axis=0),
            "step": state.alpha,
            "cg": state.cg_steps,
            "free": xp.count_nonzero(point.free, axis=0),
            "change": state.changes,
        }


def _changes(problem: Problem, before: Point, after: Point) -> Array:
    return problem.backend.xp.count_nonzero(before.free != after.free, axis=0)
