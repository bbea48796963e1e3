"""From checked arguments to the fields of a result: what the two front doors share."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from galahad_xp import kernels
from galahad_xp.core.errors import InputError
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.formats import sif
from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.batched import Shared
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.slots import either, select
from galahad_xp.lsq import judge, report
from galahad_xp.lsq.driver import Account, Driver, for_some
from galahad_xp.lsq.methods import kernel
from galahad_xp.lsq.methods.interior import Interior
from galahad_xp.lsq.methods.protocol import Exit
from galahad_xp.lsq.options import FitOptions
from galahad_xp.lsq.passes import unbounded
from galahad_xp.lsq.passes.heavy import with_heavy_rows
from galahad_xp.lsq.passes.least_norm import nearest
from galahad_xp.lsq.posing import Poser
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.region import Region
from galahad_xp.lsq.route import Case, Wishes

Arrays = dict[str, Array]
_TIGHTEST = 1e-10  # a smaller rtol would loosen nothing, and rounding might put it out of reach


class Part(NamedTuple):
    """Some problems of the batch."""

    terms: Terms
    region: Region
    x0: Array | None
    answers: kernel.Answers | None = None  # where the kernel left them


class Fit:
    """One call of BLLS or SLLSB. `stop_d` has the caller's absolute and relative bounds on the slope, if any."""

    def __init__(
        self,
        wishes: Wishes,
        control: FitOptions,
        terms: Terms,
        stop_d: tuple[float, float] | None,
        least_norm: bool,
        rtol: float | None = None,
    ) -> None:
        if rtol is not None and stop_d is not None:
            raise InputError("rtol and a bound on the dual accuracy both replace the stopping test; give only one")
        self._rtol = rtol if rtol and rtol >= _TIGHTEST else None
        self._wishes, self._monitor, self._control = wishes, wishes.monitor, control
        self._terms, self._stop_d, self._least_norm = terms, stop_d, least_norm
        self._batch, self._backend = terms.batch, terms.batch.caller.backend
        self._driver = Driver(wishes, self._batch.give_some, bool(self._batch.shape))
        self._poser = Poser()

    def fields(self, region: Region, x0: Array | None) -> dict[str, Any]:
        """The fields of SLLSB's result, which has all of BLLS's."""
        terms, batch, xp, whole = self._terms, self._batch, self._backend.xp, Part(self._terms, region, x0)
        if self._control.generate_sif_file:
            self._write(whole)
        if not batch.count:
            arrays = report.nothing(terms, region)
        elif self._wishes.allow_kernel(terms.A, batch.count) and self._monitor.reason_to_stop() is None:
            arrays = self._in_chunks(self._by_kernel, whole, batch.count if terms.is_whole else Poser.width(terms))
        else:
            arrays = self._in_chunks(self._by_route, whole, Poser.width(terms))
        statuses, ray = arrays.pop("status"), arrays.pop("ray", None)
        if batch.caller.single:
            is_lost = (statuses == 0) & ~judge.survives_single(self._backend, arrays["x"])
            statuses = xp.where(is_lost, int(Status.ILL_CONDITIONED), statuses)
        ran = dict.fromkeys(row["method"] for row in self._monitor.history)
        return {
            "r": None,
            **{name: batch.give(array) for name, array in arrays.items()},
            **self._verdict(statuses),
            "ray": batch.give(ray) if ray is not None and xp.any(statuses == int(Status.UNBOUNDED)) else None,
            "cg_iter": self._monitor.tally["cg_iter"],
            "method": "+".join(name for name in ran if name != "start"),
        }

    def _in_chunks(self, solve: Callable[[Part], Arrays], part: Part, width: int) -> Arrays:
        """Solve a chunk at a time, so that only the result grows with the batch."""
        backend, count = self._backend, part.terms.b.shape[1]
        arrays: Arrays = {}
        for at in self._monitor.chunks(count, width):
            found = solve(select(backend, part, at) if self._batch.shape else part)
            if at.stop - at.start < count:
                found = {name: backend.put_columns(arrays.get(name), at.start, V, count) for name, V in found.items()}
            arrays |= found
        return arrays

    def _by_kernel(self, part: Part) -> Arrays:
        """The first stage of the route, on the caller's own arrays. What it leaves goes down the whole route."""
        backend, xp, terms = self._backend, self._backend.xp, part.terms
        answers = self._run_kernel(kernel.prepared(self._poser.data(terms, part.region), part.x0, self._monitor))
        outcome, error = answers.figures[kernels.OUTCOME, :], answers.figures[kernels.ERROR, :]
        is_measured = (outcome == kernels.MEASURED) | (outcome == kernels.CUT_SHORT)
        # Noise in a Gram matrix can stop a fall that has no end in the problem that was meant.
        is_final = not (self._least_norm or self._stop_d or terms.noise > EPS)
        solved = is_measured & judge.of_kernel(terms.A.shape[1], error) & is_final
        part, width = part._replace(answers=answers), Poser.width(terms)
        if not xp.any(solved):
            return self._in_chunks(self._by_route, part, width)
        arrays = report.of_kernel(terms, answers)
        if not xp.all(solved):
            rest = xp.nonzero(~solved)[0]
            for name, V in self._in_chunks(self._by_route, select(backend, part, rest), width).items():
                old = arrays[name] if name != "ray" else xp.zeros_like(arrays["x"])
                arrays[name] = backend.put(old.T, rest, V.T).T if V.ndim > 1 else backend.put(old, rest, V)
        return arrays

    def _run_kernel(self, solve: Callable[[float], kernel.Answers]) -> kernel.Answers:
        """If the iterations are watched, each is found afresh. That takes the same steps, and twice the time."""
        monitor, backend, xp, maxit = self._monitor, self._backend, self._backend.xp, min(self._control.maxit, 60)
        for iteration in range(maxit + 1) if monitor.is_watched else [maxit]:
            monitor.begin_batch(self._batch.count if self._batch.shape else 0)
            answers = solve(2.0**iteration - 1)
            monitor.reach(answers.x.shape[1] if self._batch.shape else 0)
            figures = xp.where(answers.figures[kernels.OUTCOME, :] == kernels.DECLINED, -xp.inf, answers.figures)
            steps, obj, dual = backend.read(
                *(xp.max(figures[at, :]) for at in (kernels.STEPS, kernels.OBJECTIVE, kernels.DUAL))
            )
            if steps < 0:  # it has declined them all
                break
            monitor.iteration = int(steps).bit_length()
            if monitor.iteration == iteration or not monitor.is_watched:
                row = {"obj": obj, "dual": dual} | ({"columns": answers.x.shape[1]} if self._batch.shape else {})
                monitor.observe(kernel.NAME, row, partial(self._batch.give_some, answers.x))
            if steps < 2**iteration - 1 or monitor.reason_to_stop():
                break
        return answers

    def _by_route(self, part: Part) -> Arrays:
        xp, monitor, terms = self._backend.xp, self._monitor, part.terms
        with monitor.ledger.timing("preprocess"):
            problem = self._poser.problem(terms, part.region)
        problem, origin, point = self._start(problem, part)
        is_guess, left = part.x0 is not None or part.answers is not None, None
        if self._wishes.stop_inside(problem):
            left, point, solved, ray = self._inside(problem, point)
        else:
            solve = partial(with_heavy_rows, self._driver.solve)
            answers = part.answers
            proposed = answers and xp.where(answers.figures[kernels.OUTCOME, :] == kernels.RAY, answers.z, 0.0)
            point, solved, ray = unbounded.solved_or_ray(solve, problem, origin, point, is_guess, proposed)
        if self._least_norm:  # with sigma there is only one minimizer
            many = solved if problem.sigma is None else solved & (problem.sigma == 0)
            point, solved = for_some(many, partial(nearest, self._driver.solve), problem, point, solved)
        failure = monitor.reason_to_stop() or Status.STEP_TOO_SMALL
        status = xp.where(solved, 0, self._backend.full(problem.count, int(failure)))
        arrays = report.of_point(terms, problem, point, left)
        if ray is None:
            return arrays | {"status": status}
        return arrays | {"status": xp.where(xp.any(ray != 0, axis=0), int(Status.UNBOUNDED), status), "ray": ray}

    def _inside(self, problem: Problem, start: Point) -> tuple[Exit, Point, Array, Array | None]:
        """The interior method's last iterate. If that fails, the reason may be a ray."""
        if self._least_norm:
            raise InputError("least_norm needs the exact active set, so it cannot go without crossover")
        wishes, case = self._wishes, Case(self._wishes, problem, start, False)
        method = Interior(problem, wishes.interior, case.system, self._monitor)
        left = self._driver.run(case, method, Account(case, None), problem, start)
        point = problem.point(left.x)
        solved = judge.of_interior(problem, point, left.z, wishes.interior)
        if wishes.interior.just_feasible or not unbounded.may_fall(problem):
            return left, point, solved, None
        ray = unbounded.rays(self._driver.solve, problem, ~solved | unbounded.is_drowned(problem, point))
        point, solved = unbounded.along(problem, start, ray, point, solved)
        return left, point, solved, ray

    def _start(self, problem: Problem, part: Part) -> tuple[Problem, Point, Point]:
        """Also returns the first point, and that from which to go on."""
        backend, xp, answers = self._backend, self._backend.xp, part.answers
        point = _first_point(problem, problem.region.centre() if part.x0 is None else problem.region.enter(part.x0))
        if problem.A.is_operator and not backend.all_finite(point.error):
            self._monitor.halted = Status.EVALUATION_FAILED
        elif not backend.all_finite(point.f):
            raise InputError("the objective overflows at the starting point; rescale the bounds or x0")
        if self._stop_d is not None:
            relative = self._stop_d[1] * xp.max(xp.abs(point.g), axis=0)
            problem = replace(problem, stop_d=xp.maximum(relative, xp.full_like(relative, self._stop_d[0])))
        if self._rtol is not None:
            first = point if part.x0 is None else _first_point(problem, problem.region.centre())
            largest = xp.max(xp.abs(first.slope), axis=0)
            problem = replace(problem, stop_d=self._rtol * largest, stop_norm=self._rtol * norms(backend, first.slope))
            point = point if first is point else either(backend, largest == 0, first, point)  # no other might pass
        if answers is None:
            figures = {"obj": point.f, "dual": xp.max(xp.abs(point.slope), axis=0)}
            self._driver.observe("start", problem, figures, lambda: point.x)
            return problem, point, point
        outcome = answers.figures[kernels.OUTCOME, :]
        reached = problem.point(xp.where((outcome == kernels.DECLINED) | (outcome == kernels.RAY), point.x, answers.x))
        is_worse = (outcome == kernels.CUT_SHORT) & (point.f < reached.f)
        return problem, point, either(backend, is_worse, point, reached)

    def _write(self, whole: Part) -> None:
        A = whole.terms.A
        if not isinstance(A, Shared) or A.is_operator or whole.terms.is_gram or self._batch.count != 1:
            raise InputError("option generate_sif_file needs A as a matrix, and a single b")
        region, problem = whole.region, Poser().problem(select(self._backend, whole.terms, slice(0, 1)), whole.region)
        terms = 0.0 if problem.sigma is None else float(problem.sigma[0]), problem.x_s, problem.linear
        sums = None if region.cohorts is None else (region.cohorts.matrix, region.totals)
        sif.write(
            self._control.sif_file_name, problem.shared.matrix, problem.b, terms, (region.lower, region.upper), sums
        )

    def _verdict(self, statuses: Array) -> dict[str, Any]:
        xp, batch = self._backend.xp, self._batch
        failures = int(xp.count_nonzero(statuses))
        status = Status(int(xp.min(statuses))) if failures else Status.SUCCESS
        if not batch.shape:
            return self._monitor.conclude(status, status.message)
        message = f"{failures} of {batch.count} problems failed. {status.message}" if failures else status.message
        return self._monitor.conclude(status, message) | {"status": batch.give(statuses)}


def _first_point(problem: Problem, x: Array) -> Point:
    xp = problem.backend.xp
    r = problem.residual(x) if xp.any(x != 0) else -problem.b
    return problem.point(x + xp.zeros_like(r[:1, :]) if x.shape[1] < problem.count else x, r)
