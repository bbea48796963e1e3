"""Rows so heavy that they are constraints, such as a sum of one that is weighted by 1e8.

Beside them no Gram matrix and no stopping test can see the other rows. So they get a moderate weight, and their
right-hand sides are shifted until that makes up for it (Van Loan, 1985, SIAM J. Numerical Analysis 22, 851-864).
"""

import math
from dataclasses import replace

from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import norms
from galahad_xp.lsq.driver import Solver, for_some
from galahad_xp.lsq.problem import COSINE, Point, Problem

GAP = 1e3  # a heavy row is so many times as long as all the light ones together
_MODERATE = 30.0  # the same, once it is moderated
_PASSES = 12
_VISIBLE = 1e-6  # the cosine that an ordinary solve must reach with the rows that it could have overlooked


def with_heavy_rows(solve: Solver, problem: Problem, point: Point, warm: bool) -> tuple[Point, Array]:
    if (factors := _moderation(problem)) is None:
        return solve(problem, point, warm)
    xp = problem.backend.xp
    mask = xp.astype(factors < 1, xp.float64)  # of the heavy rows
    moderate = Problem.of(
        problem.A.scaled(factors), factors * problem.b, problem.sigma, problem.x_s, problem.linear, problem.region
    )
    moderate = replace(moderate, tolerance=COSINE * math.sqrt(point.x.shape[0]), stop_d=problem.stop_d)
    alone = Problem.of(problem.A.scaled(mask), mask * problem.b, None, None, None, problem.region)
    shifted, x, earlier = moderate, point.x, math.inf
    for _ in range(_PASSES):
        inner, solved = with_heavy_rows(solve, shifted, shifted.point(x), warm)  # some may be heavier still
        x, warm = inner.x, True
        # The true gradient is that of the shifted problem, plus that of the heavy rows with this residual.
        rest = alone.point(x, alone.A @ x - alone.b - mask * factors * inner.r)
        vanished = rest.scale <= alone.rounding(x)
        solved = solved & alone.confirmed(rest) & (alone.solved(rest) | (rest.error > earlier / 2))
        if xp.all(solved | ~(rest.error < earlier / 2)):
            break
        shifted = replace(moderate, b=moderate.b - mask * (1 - factors * factors) * inner.r)
        earlier = rest.error
    r = factors * inner.r + xp.where(vanished, 0.0, rest.r)  # a fresh residual of a heavy row would be all rounding
    point = problem.point(x, r)

    def ordinary(problem: Problem, point: Point) -> tuple[Point, Array]:
        return solve(problem, problem.point(point.x), True)

    point, plain = for_some(~solved, ordinary, problem, point, solved)
    if xp.all(solved):
        return point, solved
    return point, solved | (plain & _light_rows_count(problem, alone, mask, point))


def _light_rows_count(problem: Problem, alone: Problem, mask: Array, point: Point) -> Array:
    """Whether an ordinary solve has not overlooked the light rows. `alone` has only the heavy ones."""
    backend, xp = problem.backend, problem.backend.xp
    light = replace(
        problem, squares=problem.A.scaled(1 - mask).column_squares(), b_norm=norms(backend, (1 - mask) * problem.b)
    )
    r_light, r_heavy = norms(backend, (1 - mask) * point.r), norms(backend, mask * point.r)
    seen = xp.abs(point.slope) <= _VISIBLE * (xp.sqrt(light.squares) * r_light + xp.sqrt(alone.squares) * r_heavy)
    exempt = (r_light <= light.rounding(point.x)) | (2 * xp.sum(mask, axis=0) > mask.shape[0])
    return xp.all(seen, axis=0) | exempt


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
