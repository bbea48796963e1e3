"""Rows so heavy that they are constraints, such as a sum of one that is weighted by 1e8.

Beside them no Gram matrix and no stopping test can see the other rows. So they get a moderate weight, and their
right-hand sides are shifted until that makes up for it (Van Loan, 1985, SIAM J. Numerical Analysis 22, 851-864).
"""

import math
from dataclasses import replace

from galahad_xp.core.types import Array
from galahad_xp.lsq import judge
from galahad_xp.lsq.driver import Solver, for_some
from galahad_xp.lsq.problem import Point, Problem

GAP = 1e3  # a heavy row is so many times as long as all the light ones together
_MODERATE = 30.0  # the same, once it is moderated
_PASSES = 12


def with_heavy_rows(solve: Solver, problem: Problem, point: Point, warm: bool) -> tuple[Point, Array]:
    if (factors := _moderation(problem)) is None:
        return solve(problem, point, warm)
    xp = problem.backend.xp
    mask = xp.astype(factors < 1, xp.float64)  # of the heavy rows
    moderate = Problem.of(
        problem.A.scaled(factors), factors * problem.b, problem.sigma, problem.x_s, problem.linear, problem.region
    )
    moderate = replace(moderate.without_proof(), stop_d=problem.stop_d)
    alone = Problem.of(problem.A.scaled(mask), mask * problem.b, None, None, None, problem.region)
    shifted, x, earlier = moderate, point.x, math.inf
    for _ in range(_PASSES):
        inner, solved = with_heavy_rows(solve, shifted, shifted.point(x), warm)  # some may be heavier still
        x, warm = inner.x, True
        # The true gradient is that of the shifted problem, plus that of the heavy rows with this residual.
        rest = alone.point(x, alone.A @ x - alone.b - mask * factors * inner.r)
        if xp.all((rest.error == 0) | ~(rest.error < earlier / 2)):
            break
        shifted = replace(moderate, b=moderate.b - mask * (1 - factors * factors) * inner.r)
        earlier = rest.error
    r = factors * inner.r + xp.where(rest.scale <= alone.rounding(x), 0.0, rest.r)  # free of the heavy rows' rounding
    point, solved = judge.verdict(problem.without_proof(), problem.point(x), solved, r)
    return for_some(~solved, lambda some, at: solve(some.without_proof(), at, True), problem, point, solved)


def _moderation(problem: Problem) -> Array | None:
    """The factor that moderates each row, which is 1 for a light one. None if all are light."""
    backend, xp, (o, n) = problem.backend, problem.backend.xp, problem.A.shape
    if problem.is_gram or min(o, n) < 2:
        return None
    squares = problem.A.row_squares()
    largest = xp.max(squares, axis=0)
    if not xp.any((squares > 0) & (GAP**2 * squares < largest)):
        return None
    ordered = xp.sort(squares, axis=0)
    lighter = xp.cumulative_sum(ordered, axis=0)[:-1, :]
    weight = lighter if problem.sigma is None else lighter + n * problem.sigma
    # The heavy rows are those above a gap in the lengths, and there must be fewer than n of them.
    gap = (ordered[1:, :] > GAP**2 * weight) & (lighter > 0) & (backend.arange(o - 1) >= o - n)[:, None]
    if not xp.any(gap):
        return None
    lightest, weight = (xp.min(xp.where(gap, V, math.inf), axis=0) for V in (ordered[1:, :], weight))
    return xp.where(squares >= lightest, _MODERATE * xp.sqrt(weight / lightest), 1.0)
