"""Exact zeros: what only rounding keeps off a bound goes onto it."""

from galahad_xp.core.types import Array
from galahad_xp.linalg.operator import Operator
from galahad_xp.lsq.problem import Problem

_NOISE = 5e-14


def snapped(problem: Problem, x: Array) -> Array:
    """A feasible x, with the variables whose distance to a bound is noise moved onto it.

    This happens where a bound is active with a zero multiplier, as in a perfect fit.
    """
    xp, region = problem.backend.xp, problem.region
    distance = xp.minimum(x - region.lower, region.upper - x)
    reach = _NOISE if region.cohorts is not None else _NOISE * problem.size(x) * xp.sqrt(problem.weights)
    near = (distance > 0) & (distance <= reach)
    if isinstance(problem.A, Operator) or not xp.any(near):
        return x
    # A variable can be small beside the others and yet well determined by rows of its own.
    magnitudes = abs(problem.A)
    noise = magnitudes.T @ (magnitudes @ xp.abs(x) + xp.abs(problem.b))
    near = near & (distance <= _NOISE * problem.weights * noise)
    return region.enter(xp.where(near, xp.where(x - region.lower == distance, region.lower, region.upper), x))
