"""Objectives that may fall without end, as one with a linear term or a Gram matrix can.

They are minimized within a fence of distant bounds. A step towards it that is flat and downhill shows them unbounded.
"""

from dataclasses import replace

from galahad_xp.core.types import Array
from galahad_xp.lsq.driver import Solver, for_some
from galahad_xp.lsq.problem import Point, Problem

_FENCE = 1e9  # how far away the artificial bounds are, relative to the size of the data
_FAR = 1e5  # from here on, a point is taken as a direction
_FLAT = 1e-14  # the curvature that rounding could explain, with the columns scaled to length one


def within_a_fence(solve: Solver, problem: Problem, start: Point, warm: bool) -> tuple[Point, Array, Array | None]:
    """Also returns which problems are unbounded, if any may be. Their points lie far out on a ray that shows it."""
    if not may_fall(problem):
        return *solve(problem, start, warm), None
    backend, xp, region, linear = problem.backend, problem.backend.xp, problem.region, _linear_term(problem)
    size = problem.size(start.x) + problem.scaled_norm(linear)
    reach = _FENCE * (size + 1e-100) * xp.sqrt(problem.weights)
    lower = xp.where(xp.isinf(region.lower), start.x - reach, region.lower)
    upper = xp.where(xp.isinf(region.upper), start.x + reach, region.upper)
    fenced = region._replace(lower=lower, upper=upper, may_jam=True)
    point, solved = solve(replace(problem, region=fenced), start, warm)
    d = point.x - start.x
    length = xp.sqrt(backend.dot(d, problem.diagonal * d))
    outward = xp.where(xp.where(d > 0, xp.isinf(region.upper), xp.isinf(region.lower)), d, 0.0)
    far = xp.sqrt(backend.dot(outward, problem.diagonal * outward)) > _FAR * size
    falls = backend.dot(start.z, d) < -size * length / _FENCE
    unbounded = far & falls & (problem.curvature(d, problem.A @ d) <= _FLAT * length * length)
    touched = xp.any(
        ((point.x == lower) & xp.isinf(region.lower)) | ((point.x == upper) & xp.isinf(region.upper)), axis=0
    )
    point = problem.point(point.x) if xp.any(touched) else point
    point, solved = for_some(touched & ~unbounded, lambda some, at: solve(some, at, True), problem, point, solved)
    return point, solved & ~unbounded, unbounded


def may_fall(problem: Problem) -> bool:
    linear, regularized = _linear_term(problem), isinstance(problem.sigma, float)  # an array may have zeros
    return linear is not None and not regularized and bool(problem.backend.xp.any(_escapes(problem, linear)))


def _linear_term(problem: Problem) -> Array:
    if not problem.is_gram:
        return problem.linear
    return -problem.b if problem.linear is None else problem.linear - problem.b


def _escapes(problem: Problem, linear: Array) -> Array:
    """The variables along which the linear term could fall for ever."""
    xp, region, cohorts = problem.backend.xp, problem.region, problem.region.cohorts
    down, up = xp.isinf(region.lower), xp.isinf(region.upper)
    escapes = (down & (linear > 0)) | (up & (linear < 0))
    if cohorts is None:
        return escapes
    loose = cohorts.spread(cohorts.sum(xp.astype(down, xp.float64)) > 0)  # otherwise its total bounds each variable
    return xp.where(cohorts.members, loose, escapes)
