"""Objectives that may fall without end, as one with a linear term or a Gram matrix can.

They are minimized within a fence of distant bounds, which keeps the methods from running away. A point that stays clear
of it is judged on the true region. Otherwise a ray is sought, and if the judge finds none the fence comes down.
"""

import math
from dataclasses import replace

from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import either, replaced
from galahad_xp.lsq import judge
from galahad_xp.lsq.driver import Solver, for_some
from galahad_xp.lsq.problem import TINY, Point, Problem
from galahad_xp.lsq.region import Region

_FENCE = 1e9  # how far away the artificial bounds are, relative to the size of the data
_FAR = 1e-7  # the share of that distance from which a point may be on its way along a ray
_DROWNED = 1e-8  # a linear term that is so small beside the other terms of its gradient may have gone unseen
_NEAR = 1e-3  # the share of its largest entry by which a rough ray may be wrong
_DUST = 1e-7  # the share of its largest entry below which an entry of a rough ray is taken for zero


def solved_or_ray(
    solve: Solver, problem: Problem, start: Point, point: Point, is_guess: bool, proposed: Array | None
) -> tuple[Point, Array, Array | None]:
    """Also returns the rays, if there may be any: zero for a bounded problem. `proposed` has candidates.

    The fence is put around the start, and the solve goes on from the point.
    """
    if not may_fall(problem):
        return *solve(problem, point, is_guess), None
    backend, xp = problem.backend, problem.backend.xp
    ray = xp.zeros_like(start.x) if proposed is None else _checked(problem, proposed)
    is_open = ~xp.any(ray != 0, axis=0)
    reach = _reach(problem, start.x)
    fenced = replace(problem, region=_fenced(problem.region, start.x, reach))
    point = either(backend, xp.all(xp.abs(point.x - start.x) < reach, axis=0), point, start)
    point, solved = for_some(is_open, lambda some, at: solve(some, at, is_guess), fenced, point, ~is_open)
    is_far = xp.any(xp.abs(point.x - start.x) > _FAR * reach, axis=0)
    ray = ray + rays(solve, problem, is_open & (is_far | ~solved | is_drowned(problem, point)))
    is_open = ~xp.any(ray != 0, axis=0)
    touches = xp.any(problem.region.free(point.x) != point.free, axis=0)
    point = either(backend, is_open & (touches | (is_far & ~solved)), start, point)
    again = is_open & (touches | (is_far & ~solved))
    point, solved = for_some(again, lambda some, at: solve(some, at, False), problem, point, solved)
    return *along(problem, start, ray, point, solved), ray


def along(problem: Problem, start: Point, ray: Array, point: Point, solved: Array) -> tuple[Point, Array]:
    """The point of an unbounded problem lies far out on its ray."""
    xp = problem.backend.xp
    if not xp.any(is_unbounded := xp.any(ray != 0, axis=0)):
        return point, solved
    distance = xp.min(_reach(problem, start.x) / (xp.abs(ray) + TINY), axis=0)
    far = problem.point(start.x + xp.where(is_unbounded, distance, 0.0) * ray)
    return either(problem.backend, is_unbounded, far, point), solved & ~is_unbounded


def rays(solve: Solver, problem: Problem, chosen: Array) -> Array:
    """A checked ray for each chosen problem that has one, and zeros elsewhere."""
    backend, xp = problem.backend, problem.backend.xp
    nothing = backend.full((problem.A.shape[1], problem.count), 0.0)
    if not xp.any(chosen):
        return nothing
    return replaced(backend, nothing, chosen, _search(solve, problem.for_problems(xp.nonzero(chosen)[0])))


def _search(solve: Solver, problem: Problem) -> Array:
    """Whether there is a ray depends neither on b nor on the finite bounds, so they are set to zero."""
    xp, region = problem.backend.xp, problem.region
    zero = problem.backend.full((problem.A.shape[1], problem.count), 0.0)
    lower, upper = (xp.where(xp.isinf(bound), bound, zero) for bound in (region.lower, region.upper))
    cone = region._replace(lower=lower, upper=upper, totals=region.cohorts and 0 * region.totals, may_jam=True)
    b = problem.b if problem.is_gram else xp.zeros_like(problem.b)
    falling = problem.of(problem.A, b, problem.sigma, None, problem.linear, cone)
    falling = replace(falling, region=_fenced(cone, zero, _reach(falling, zero)))
    d = solve(falling, falling.point(zero), False)[0].x
    # That is a ray, if there is one, plus a step of the size of the data. With its largest entry fixed, the least
    # curvature removes the step.
    scaled = xp.abs(d) * xp.sqrt(problem.diagonal)
    d = xp.where(scaled > _DUST * xp.max(scaled, axis=0), d / (xp.max(scaled, axis=0) + TINY), 0.0)
    is_fixed = (problem.backend.arange(d.shape[0])[:, None] == xp.argmax(scaled, axis=0)) | (d == 0)
    reach = xp.where(is_fixed, 0.0, _NEAR * xp.sqrt(problem.weights))  # further off, a flat direction may rise
    cone = cone._replace(lower=xp.maximum(lower, d - reach), upper=xp.minimum(upper, d + reach))
    flat = problem.of(problem.A, xp.zeros_like(problem.b), None, None, None, cone)
    return _checked(problem, solve(flat, flat.point(cone.enter(d)), True)[0].x)


def _checked(problem: Problem, d: Array) -> Array:
    """The directions that are rays, with a largest entry of one."""
    xp = problem.backend.xp
    d = d / (xp.max(xp.abs(d), axis=0) + TINY)
    return xp.where(judge.is_ray(problem, d), d, 0.0)


def _reach(problem: Problem, x: Array) -> Array:
    return _FENCE * _size(problem, x) * problem.backend.xp.sqrt(problem.weights)


def _size(problem: Problem, x: Array) -> Array:
    return problem.size(x) + problem.scaled_norm(problem.linear_term()) + 1e-100


def _fenced(region: Region, x: Array, reach: Array) -> Region:
    xp = region.backend.xp
    lower = xp.where(region.lower == -math.inf, x - reach, region.lower)
    return region._replace(lower=lower, upper=xp.where(region.upper == math.inf, x + reach, region.upper), may_jam=True)


def is_drowned(problem: Problem, point: Point) -> Array:
    """Whether the linear term is so small beside the residual that the point may have passed in spite of it."""
    xp, linear = problem.backend.xp, problem.linear_term()
    size = problem.size(point.x) if problem.is_gram else point.scale
    return problem.scaled_norm(xp.where(_escapes(problem), linear, 0.0)) < _DROWNED * size * math.sqrt(point.x.shape[0])


def may_fall(problem: Problem) -> bool:
    xp = problem.backend.xp
    if (problem.linear is None and not problem.is_gram) or (problem.sigma is not None and xp.all(problem.sigma > 0)):
        return False
    return bool(xp.any(_escapes(problem)))


def _escapes(problem: Problem) -> Array:
    """The variables along which the linear term could fall for ever."""
    xp, region, cohorts, linear = problem.backend.xp, problem.region, problem.region.cohorts, problem.linear_term()
    down, up = xp.isinf(region.lower), xp.isinf(region.upper)
    escapes = (down & (linear > 0)) | (up & (linear < 0))
    if cohorts is None:
        return escapes
    loose = cohorts.spread(cohorts.sum(xp.astype(down, xp.float64)) > 0)  # otherwise its total bounds each variable
    return xp.where(cohorts.members, loose & (linear != 0), escapes)
