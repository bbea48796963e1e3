"""From checked arguments to the fields of a result: what the two front doors share."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.formats import sif
from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.slots import select
from galahad_xp.lsq.choice import Choice
from galahad_xp.lsq.driver import Driver, Exit, for_some
from galahad_xp.lsq.options import FitOptions
from galahad_xp.lsq.passes.heavy import with_heavy_rows
from galahad_xp.lsq.passes.least_norm import nearest
from galahad_xp.lsq.passes.unbounded import may_fall, within_a_fence
from galahad_xp.lsq.posing import Poser
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.region import Region


class Fit:
    """One call of BLLS or SLLSB. `stop_d` has the absolute and the relative bound on the slope, if the caller gave any.
    `own` gives the further arrays of a solver's result."""

    def __init__(
        self,
        monitor: Monitor,
        control: FitOptions,
        choice: Choice,
        terms: Terms,
        stop_d: tuple[float, float] | None,
        own: Callable[[Problem, Point, Exit | None], dict[str, Array]] | None = None,
    ) -> None:
        self._monitor, self._control, self._choice = monitor, control, choice
        self._terms, self._stop_d, self._own = terms, stop_d, own
        self._batch, self._backend = terms.batch, terms.batch.caller.backend
        self._driver = Driver(monitor, self._batch.give_some, bool(self._batch.shape))
        self._poser = Poser()

    def fields(self, region: Region, x0: Array | None, least_norm: bool) -> dict[str, Any]:
        """Solve a chunk of the batch at a time, so that only the result grows with it."""
        backend, count = self._backend, self._batch.count
        arrays: dict[str, Array] = {} if count else self._nothing(region)
        for at in self._monitor.chunks(count, Poser.width(self._terms)):
            part = self._solve(at, region, x0, least_norm)
            if at.stop - at.start < count:
                part = {name: backend.put_columns(arrays.get(name), at.start, V, count) for name, V in part.items()}
            arrays = part
        verdict = self._verdict(arrays.pop("status"))
        ran = dict.fromkeys(row["method"] for row in self._monitor.history)
        return {
            "r": None,
            **{name: self._batch.give(array) for name, array in arrays.items()},
            **verdict,
            "cg_iter": self._monitor.tally["cg_iter"],
            "method": "+".join(name for name in ran if name != "start"),
        }

    def _solve(self, at: slice, region: Region, x0: Array | None, least_norm: bool) -> dict[str, Array]:
        terms = self._terms
        if self._batch.shape:
            terms, region, x0 = (select(self._backend, value, at) for value in (terms, region, x0))
        xp, monitor = self._backend.xp, self._monitor
        with monitor.ledger.timing("preprocess"):
            problem = self._poser.problem(terms, region)
        if self._control.generate_sif_file:
            self._write(problem)
        proposed = None if x0 is not None or self._stop_d else self._choice.proposal(problem)
        problem, point = self._start(problem, x0, proposed)
        left, unbounded = None, None
        if self._choice.stops_inside(problem):
            if least_norm:
                raise InputError("least_norm needs the exact active set, so it cannot go without crossover")
            left, unbounded = self._inside(problem, point)
            point, solved = problem.point(left.x), left.claimed
        else:
            warm = x0 is not None or proposed is not None
            point, solved, unbounded = within_a_fence(partial(with_heavy_rows, self._once), problem, point, warm)
        if least_norm:  # with sigma there is only one minimizer
            many = solved if problem.sigma is None else solved & (problem.sigma == 0)
            point, solved = for_some(many, partial(nearest, self._once), problem, point, solved)
        failure = monitor.reason_to_stop() or Status.STEP_TOO_SMALL
        status = xp.where(solved, 0, self._backend.full(problem.count, int(failure)))
        status = status if unbounded is None else xp.where(unbounded, int(Status.UNBOUNDED), status)
        own = self._own(problem, point, left) if self._own else {}
        return {"status": status, **_duals(problem, point, left), **_values(terms, problem, point), **own}

    def _inside(self, problem: Problem, start: Point) -> tuple[Exit, Array | None]:
        """The interior method's last iterate, and which problems are unbounded if that may be why it failed."""
        xp, monitor = self._backend.xp, self._monitor
        left = self._driver.run(self._choice.interior(problem), problem, start)
        if monitor.failure is not None:
            raise monitor.failure
        if not may_fall(problem) or xp.all(left.claimed) or monitor.reason_to_stop():
            return left, None
        far, _, unbounded = within_a_fence(self._once, problem, start, False)
        return left._replace(x=xp.where(unbounded, far.x, left.x)), unbounded

    def _once(self, problem: Problem, point: Point, warm: bool) -> tuple[Point, Array]:
        return self._driver.solve(self._choice.methods(problem, warm), problem, point)

    def _write(self, problem: Problem) -> None:
        A, region = problem.A, problem.region
        if not A.is_common or A.is_operator or problem.is_gram or self._batch.count > 1:
            raise InputError("option generate_sif_file needs A as a matrix, and a single b")
        terms = problem.sigma or 0.0, problem.x_s, problem.linear
        sums = None if region.cohorts is None else (region.cohorts.matrix, region.totals)
        sif.write(self._control.sif_file_name, A.matrix, problem.b, terms, (region.lower, region.upper), sums)

    def _start(self, problem: Problem, x0: Array | None, proposed: tuple[str, Array] | None) -> tuple[Problem, Point]:
        backend, xp = self._backend, self._backend.xp
        if proposed is not None:
            self._monitor.iteration += 1
            name, x = proposed
        else:
            name, x = "start", problem.region.centre() if x0 is None else problem.region.enter(x0)
        r = problem.residual(x) if xp.any(x != 0) else -problem.b
        point = problem.point(x + xp.zeros_like(r[:1, :]) if x.shape[1] < problem.count else x, r)
        if problem.A.is_operator and not backend.all_finite(point.error):
            self._monitor.halted = Status.EVALUATION_FAILED
        elif not backend.all_finite(point.f):
            raise InputError("the objective overflows at the starting point; rescale the bounds or x0")
        figures = {"obj": point.f, "dual": xp.max(xp.abs(point.slope), axis=0)}
        self._driver.observe(name, problem, figures, lambda: point.x)
        if self._stop_d is not None:
            relative = self._stop_d[1] * xp.max(xp.abs(point.g), axis=0)
            problem = replace(problem, stop_d=xp.maximum(relative, xp.full_like(relative, self._stop_d[0])))
        return problem, point

    def _nothing(self, region: Region) -> dict[str, Array]:
        """The arrays of an empty batch."""
        full, (o, n) = self._backend.full, self._terms.A.shape
        arrays = {name: full((n, 0), 0.0) for name in "xzg"} | {"x_stat": full((n, 0), 0), "status": full(0, 0)}
        arrays |= {} if self._terms.is_gram else {"r": full((o, 0), 0.0)}
        numbers = ["obj", "ls_obj", "dual_infeasibility"]
        if self._own:
            arrays["y"] = full((region.cohorts.count if region.cohorts else 0, 0), 0.0)
            numbers += ["primal_infeasibility", "complementary_slackness"]
        return arrays | {name: full(0, 0.0) for name in numbers}

    def _verdict(self, statuses: Array) -> dict[str, Any]:
        xp, batch = self._backend.xp, self._batch
        failures = int(xp.count_nonzero(statuses))
        status = Status(int(xp.min(statuses))) if failures else Status.SUCCESS
        if not batch.shape:
            return self._monitor.conclude(status, status.message)
        message = f"{failures} of {batch.count} problems failed. {status.message}" if failures else status.message
        return self._monitor.conclude(status, message) | {"status": batch.give(statuses)}


def _duals(problem: Problem, point: Point, left: Exit | None) -> dict[str, Array]:
    """`left` has the dual variables of a point that is not on its face."""
    xp, region, x = problem.backend.xp, problem.region, point.x
    z, residual = point.z - point.slope, point.slope
    upper = (x == region.upper) & ((x > region.lower) | (z < 0))
    x_stat = xp.astype(~point.free, xp.int64) * (2 * xp.astype(upper, xp.int64) - 1)
    if left is not None and left.z is not None:
        z, x_stat, residual = left.z, left.active, region.reduce(point.g - left.z, region.room(x))
    return {"x": x, "g": point.g, "z": z, "x_stat": x_stat, "dual_infeasibility": xp.max(xp.abs(residual), axis=0)}


def _values(terms: Terms, problem: Problem, point: Point) -> dict[str, Array]:
    """The residual and the objective, in the caller's own terms."""
    xp, dot, x, w = problem.backend.xp, problem.backend.dot, point.x, terms.w
    r = point.r if w is None and terms.L is None else terms.A.residual(x, terms.b)
    if terms.is_gram:
        obj = ls_obj = dot(x, r - terms.b) / 2
    elif w is None and terms.sigma is None and terms.linear is None:
        obj = ls_obj = point.f
    else:
        seen = r if w is None else xp.where(w > 0, r, 0.0)
        obj = ls_obj = dot(seen, seen if w is None else w * seen) / 2
    if terms.sigma is not None:
        away = x if terms.x_s is None else x - terms.x_s
        away = away if terms.L is None else terms.L @ away
        obj = obj + terms.sigma / 2 * dot(away, away)
    obj = obj if terms.linear is None else obj + xp.sum(terms.linear * x, axis=0)
    return {"obj": obj, "ls_obj": ls_obj} | ({} if terms.is_gram else {"r": r})
