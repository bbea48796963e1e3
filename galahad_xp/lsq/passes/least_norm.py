"""Of all the minimizers, the one nearest to a given point.

They all have the same A x, and agree in each variable whose dual variable is not zero. Only the row space of the other
columns matters then, so a well-conditioned basis of it takes their place where it can be had. A slight penalty picks
the nearest point, and shifting the right-hand side by the error undoes its bias: the method of multipliers.
"""

import math

from galahad_xp.core.types import Array
from galahad_xp.linalg.batched import Matrices, Stack
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.slots import Slots, either, join, select
from galahad_xp.lsq import judge
from galahad_xp.lsq.driver import Solver, for_some
from galahad_xp.lsq.problem import TINY, Point, Problem
from galahad_xp.lsq.route import has_small_faces

_FIRST_PENALTY, _LEAST_PENALTY = 1e-6, 1e-13  # relative to the Hessian's diagonal
_PASSES = 30
_SAME = 4.0  # the error that is left, in roundings of its terms
_DEPENDENT = 1e-14  # a singular value of a balanced matrix that counts as zero
_SWEEPS = 4  # of balancing


def nearest(solve: Solver, problem: Problem, best: Point) -> tuple[Point, Array]:
    """`best` is one minimizer of a problem without sigma. It is returned, unsolved, if no nearer one can be shown."""
    backend, xp, (o, n), count = problem.backend, problem.backend.xp, problem.A.shape, problem.count
    if has_small_faces(problem) and count > (width := max(backend.machine.workspace // (4 * o * n), 1)):
        chunks = [slice(begin, min(begin + width, count)) for begin in range(0, count, width)]
        pieces = [nearest(solve, problem.for_problems(at), select(backend, best, at)) for at in chunks]
        return join(backend, [point for point, _ in pieces]), join(backend, [solved for _, solved in pieces])
    terms = judge.Terms(problem, best.x)
    held = ~best.free & (
        xp.abs(best.z) > 1e3 * (problem.cosine * math.sqrt(n) * terms.of_gradient(best) + terms.noise())
    )
    held = held | (problem.region.lower == problem.region.upper)
    lower, upper = (xp.where(held, best.x, bound) for bound in (problem.region.lower, problem.region.upper))
    face = problem.region._replace(lower=lower, upper=upper, may_jam=True)
    if has_small_faces(problem):
        rows, has_many = _row_space(problem, ~held)
        same = Problem.of(rows, rows @ best.x, None, problem.x_s, None, face)
    else:
        rows = problem.A if problem.is_gram else problem.A.scaled(1 / xp.sqrt(problem.A.row_squares() + TINY))
        same, has_many = problem.of(rows, rows @ best.x, None, problem.x_s, None, face), backend.full(count, True)
    found, settled = for_some(has_many, lambda some, at: _project(solve, some, at), same, same.point(best.x), ~has_many)
    point = problem.point(problem.snapped(found.x))
    point, solved = judge.verdict(problem, point, settled & has_many, best.r)
    # A x may have moved by a few roundings too many, which a last solve takes back.
    point, solved = for_some(
        settled & has_many & ~solved, lambda some, at: solve(some, at, True), problem, point, solved
    )
    return either(backend, solved & has_many, point, best), solved | ~has_many


def _project(solve: Solver, same: Problem, start: Point) -> tuple[Point, Array]:
    """The point nearest to x_s among those that fit b exactly, as the start does."""
    backend, xp = same.backend, same.backend.xp
    unit = xp.max(same.diagonal, axis=0) + xp.zeros_like(start.f)
    b, x, penalty, earlier = same.b, start.x, _FIRST_PENALTY * unit, math.inf
    for _ in range(_PASSES):
        inner = same.of(same.A, b, penalty, same.x_s, None, same.region).without_proof()
        found, solved = solve(inner, inner.point(x), True)
        x, miss = found.x, same.residual(found.x)
        error = same.scaled_norm(miss) if same.is_gram else norms(backend, miss)
        solved = solved & (
            error <= _SAME * same.A.precision * math.sqrt(x.shape[0]) * (same.size(x) + same.size(start.x))
        )
        if xp.all(solved):
            break
        # The multipliers are (b - same.b) / penalty, and they are kept when a slow pass lowers the penalty.
        slow = ~solved & (error >= earlier / 20) & (penalty > _LEAST_PENALTY * unit)
        factor = xp.where(slow, 0.01, xp.ones_like(error))
        b, penalty = same.b + factor * (b - miss - same.b), factor * penalty
        earlier = xp.where(slow, math.inf, error)
    return same.point(x), solved


def _row_space(problem: Problem, movable: Array) -> tuple[Matrices, Array]:
    """Orthonormal rows, among rows of zeros, that span those of the movable columns. And if those are dependent."""
    backend, xp = problem.backend, problem.backend.xp
    slots = Slots.of(backend, movable)
    M = problem.A.columns(slots.rows) * xp.astype(slots.used, xp.float64).T[:, :, None]  # a column in each row
    lengths = xp.ones_like(M[:, :, :1])
    for _ in range(_SWEEPS):  # so that neither heavy rows nor units decide the rank
        M = M * backend.quotient(1.0, xp.sqrt(xp.sum(M * M, axis=1, keepdims=True)))
        length = xp.sqrt(xp.sum(M * M, axis=2, keepdims=True))
        M, lengths = M * backend.quotient(1.0, length), lengths * length
    basis, values, _ = xp.linalg.svd(M, full_matrices=False)
    counts = xp.astype(values > _DEPENDENT * math.sqrt(max(M.shape[1:])) * values[:, :1], xp.float64)[:, None, :]
    basis = xp.linalg.qr(lengths * basis * counts)[0] * counts
    basis = basis * xp.astype(slots.used, xp.float64).T[:, :, None]
    places = xp.where(movable, xp.cumulative_sum(xp.astype(movable, xp.int64), axis=0) - 1, 0)
    rows = xp.take_along_axis(basis, places.T[:, :, None], axis=1) * xp.astype(movable, xp.float64).T[:, :, None]
    return Stack(backend, rows), xp.sum(counts, axis=(1, 2)) < xp.astype(xp.count_nonzero(movable, axis=0), xp.float64)
