"""The arrays of a result, in the caller's own terms, with a column for each problem."""

from galahad_xp import kernels
from galahad_xp.core.types import Array
from galahad_xp.inputs.fits import Terms
from galahad_xp.lsq.methods.kernel import Answers
from galahad_xp.lsq.methods.protocol import Exit
from galahad_xp.lsq.problem import TINY, Point, Problem
from galahad_xp.lsq.region import Region

OF_SUMS = ("y", "primal_infeasibility", "complementary_slackness")  # only SLLSB's result has these


def of_kernel(terms: Terms, answers: Answers) -> dict[str, Array]:
    """Of problems that it has solved."""
    backend, (x, r, g, z, x_stat, y, figures) = terms.batch.caller.backend, answers
    arrays = {"x": x, "g": g, "z": z, "x_stat": x_stat, "y": y, "status": backend.full(x.shape[1], 0)}
    named = {"dual_infeasibility": kernels.DUAL, "primal_infeasibility": kernels.PRIMAL}
    named |= {"obj": kernels.OBJECTIVE, "ls_obj": kernels.MISFIT}
    arrays |= {name: backend.xp.asarray(figures[at, :], copy=True) for name, at in named.items()}
    arrays |= {"complementary_slackness": backend.full(x.shape[1], 0.0)} | ({} if terms.is_gram else {"r": r})
    if terms.L is None:
        return arrays
    return arrays | _values(terms, x, terms.A.residual(x, terms.b) if terms.is_gram else r[: terms.A.shape[0], :])


def of_point(terms: Terms, problem: Problem, point: Point, left: Exit | None) -> dict[str, Array]:
    """`left` has the dual variables of a point that is not on its face."""
    backend, xp, region, x = problem.backend, problem.backend.xp, problem.region, point.x
    z, residual = point.z - point.slope, point.slope
    upper = (x == region.upper) & ((x > region.lower) | (z < 0))
    x_stat = xp.astype(~point.free, xp.int64) * (2 * xp.astype(upper, xp.int64) - 1)
    y, primal, slackness = backend.full((0, problem.count), 0.0), xp.zeros_like(point.f), xp.zeros_like(point.f)
    if left is not None:
        z, x_stat, residual = left.z, left.active, region.reduce(point.g - left.z, region.room(x))
        distance = xp.where(z > 0, x - region.lower, region.upper - x)
        slackness = xp.max(xp.where(xp.isfinite(distance), xp.abs(z) * distance, 0.0), axis=0)
    if region.cohorts is not None:
        # The held variables may have huge gradients, whose rounding must stay out of the multipliers.
        weights = 1 / (1 + xp.abs(point.z) * 1e100) if left is None else region.room(x) + TINY
        weights = xp.where(point.free, 1.0, weights) if left is None else weights
        y = region.cohorts.mean(point.g - (point.z if left is None else z), weights)
        primal = xp.max(xp.abs(region.gaps(x)), axis=0)
    r = point.r[: terms.A.shape[0], :]
    if terms.is_gram and terms.L is not None:
        r = terms.A.residual(x, terms.b)
    elif terms.w is not None:
        r = (
            r / xp.sqrt(terms.w)
            if xp.all(terms.w > 0)
            else xp.where(terms.w > 0, r / xp.sqrt(terms.w), terms.A.residual(x, terms.b))
        )
    arrays = {"x": x, "g": point.g, "z": z, "x_stat": x_stat, "dual_infeasibility": xp.max(xp.abs(residual), axis=0)}
    return arrays | dict(zip(OF_SUMS, (y, primal, slackness), strict=True)) | _values(terms, x, r)


def _values(terms: Terms, x: Array, r: Array) -> dict[str, Array]:
    """The residual and the objective."""
    backend, w = terms.batch.caller.backend, terms.w
    xp, dot = backend.xp, backend.dot
    if terms.is_gram:
        obj = ls_obj = dot(x, r - terms.b) / 2
    else:
        seen = r if w is None else xp.where(w > 0, r, 0.0)
        obj = ls_obj = dot(seen, seen if w is None else w * seen) / 2
    if terms.sigma is not None:
        away = x if terms.x_s is None else x - terms.x_s
        away = away if terms.L is None else terms.L @ away
        obj = obj + terms.sigma / 2 * dot(away, away)
    obj = obj if terms.linear is None else obj + xp.sum(terms.linear * x, axis=0)
    return {"obj": obj, "ls_obj": ls_obj} | ({} if terms.is_gram else {"r": r})


def nothing(terms: Terms, region: Region) -> dict[str, Array]:
    """The arrays of an empty batch."""
    full, (o, n) = region.backend.full, terms.A.shape
    arrays = {name: full((n, 0), 0.0) for name in "xzg"} | {"x_stat": full((n, 0), 0), "status": full(0, 0)}
    arrays |= {name: full(0, 0.0) for name in ("obj", "ls_obj", "dual_infeasibility", *OF_SUMS)}
    arrays["y"] = full((region.cohorts.count if region.cohorts else 0, 0), 0.0)
    return arrays if terms.is_gram else arrays | {"r": full((o, 0), 0.0)}
