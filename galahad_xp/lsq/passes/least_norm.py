"""Of all the minimizers, the one nearest to a given point.

They all have the same A x. A slight penalty picks the nearest, and shifting b by the error in A x undoes its bias:
the method of multipliers.
"""

import math
from dataclasses import replace

from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import either
from galahad_xp.lsq.driver import Solver
from galahad_xp.lsq.problem import Point, Problem

_FIRST_PENALTY, _LEAST_PENALTY = 1e-6, 1e-13  # relative to the Hessian's diagonal
_PASSES = 30
_SAME = 1e-12  # the error in A x that is left, relative to its terms


def nearest(solve: Solver, problem: Problem, best: Point) -> tuple[Point, Array]:
    """`best` is one minimizer of a problem without sigma. It is returned, unsolved, if no nearer one can be shown."""
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    # Every minimizer has the same dual variables, so one that is clearly not zero holds its variable in all.
    held = xp.abs(best.z) * xp.sqrt(problem.weights) > 1e3 * problem.goal(best.scale) + 1e-9 * problem.size(best.x)
    lower, upper = (xp.where(held & ~best.free, best.x, bound) for bound in (region.lower, region.upper))
    face = region._replace(lower=lower, upper=upper, may_jam=True)
    unit = xp.max(problem.diagonal, axis=0)
    penalty = _FIRST_PENALTY * unit + 0 * best.f  # one for each problem
    b, point, earlier = problem.b, best, math.inf
    same = max(_SAME, 100 * problem.A.precision)
    for _ in range(_PASSES):
        inner = replace(problem.of(problem.A, b, penalty, problem.x_s, problem.linear, face), tolerance=same / 10)
        found, solved = solve(inner, inner.point(point.x), True)
        point = problem.point(problem.snapped(found.x))
        miss = problem.A @ (found.x - best.x)
        error = xp.sqrt(backend.dot(miss, problem.weights * miss if problem.is_gram else miss))
        solved = solved & (error <= same * (problem.size(point.x) + problem.size(best.x))) & problem.confirmed(point)
        if xp.all(solved):
            break
        # The multipliers are (b - problem.b) / penalty, and they are kept when a slow pass lowers the penalty.
        slow = ~solved & (error >= earlier / 20) & (penalty > _LEAST_PENALTY * unit)
        factor = xp.where(slow, 0.01, xp.ones_like(error))
        b, penalty = problem.b + factor * (b - miss - problem.b), factor * penalty
        earlier = xp.where(slow, math.inf, error)
    return either(backend, solved, point, best), solved
