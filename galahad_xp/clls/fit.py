"""One call of CLLS: down the route, and from what is found there to the fields of the result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from galahad_xp import wcp
from galahad_xp.clls import plain, proofs, route
from galahad_xp.clls.control import Control
from galahad_xp.clls.engine import Engine
from galahad_xp.clls.equations import Equations
from galahad_xp.clls.interior import Interior
from galahad_xp.clls.pivoting import Pivoting
from galahad_xp.clls.reductions import Dual, Multipliers
from galahad_xp.clls.rounds import Rounds, unjudged
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.batched import Shared
from galahad_xp.linalg.slots import either, replaced, select
from galahad_xp.lsq import judge, report
from galahad_xp.lsq.driver import Account
from galahad_xp.lsq.fit import Arrays, Fit, Part
from galahad_xp.lsq.judge import Trial
from galahad_xp.lsq.options import FitOptions
from galahad_xp.lsq.passes import unbounded
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.region import Region, Rows
from galahad_xp.lsq.route import Case, Wishes

_OPEN, _EMPTY, _UNBOUNDED = (int(status) for status in (Status.STEP_TOO_SMALL, Status.INFEASIBLE, Status.UNBOUNDED))


class Found(NamedTuple):
    """What is known of the problems of a chunk."""

    at: Trial  # the best point
    status: Array
    ray: Array
    is_examined: Array  # whether a proof has been sought that there is no solution


class ConstrainedFit(Fit):
    """`names` are WCP's keywords for them."""

    def __init__(self, control: Control, monitor: Monitor, terms: Terms, is_guess: bool, names: dict[str, Any]) -> None:
        backend, options = terms.batch.caller.backend, FitOptions(maxit=control.maxit)
        library = backend.library(control.symmetric_linear_solver)
        super().__init__(Wishes(options, monitor, control.method, library, None), options, terms, None, False)
        self._engine, equations = Engine(control, monitor, library), Equations(backend, library, monitor.ledger)
        methods: list[Rounds] = [kind(self._engine, is_guess) for kind in (Dual, Multipliers)]
        methods += [kind(equations, monitor, is_guess) for kind in (Pivoting, Interior)]
        self._methods = {method.name: method for method in methods}
        self._regions = proofs.Regions(control, monitor.ledger, names)
        self._empty: dict[int, wcp.Result] = {}  # by the problem's place in the batch
        self._is_missed = False  # whether a problem is left open with its constraints not met
        self._done = 0  # problems, in earlier chunks

    def fields(self, region: Region, x0: Array | None) -> dict[str, Any]:
        fields, batch, m = super().fields(region, x0), self._batch, region.general.C.shape[0]
        fields.pop("complementary_slackness", None)
        if not batch.count:
            nothing = self._backend.full((region.lower.shape[0], 0), 0.0)
            rows = _of_rows(region.general, nothing, self._backend.full((m, 0), 0.0))
            fields |= {name: batch.give(array) for name, array in rows.items()}
        return fields | (self._proofs() if self._empty else {})

    def _in_chunks(self, solve: Callable[[Part], Arrays], part: Part, width: int) -> Arrays:
        """Only a region without rows is left to `solve`."""
        if (rows := part.region.rows) is None:
            return super()._in_chunks(solve, part, width)
        if (simple := plain.recognised(part.region, rows)) is None or plain.has_heavy_rows(part.terms):
            return super()._in_chunks(self._by_stages, part, self._width(part.terms, rows))
        arrays = super()._in_chunks(solve, part._replace(region=simple.region), width)
        z, y = simple.multipliers(arrays["x"], arrays["z"], arrays["y"])
        x_stat = self._backend.xp.where(part.region.free(arrays["x"]), 0, arrays["x_stat"])
        return arrays | {"z": z, "x_stat": x_stat} | _of_rows(rows, arrays["x"], y)

    def _width(self, terms: Terms, rows: Rows) -> int:
        (o, n), m = terms.A.shape, rows.C.shape[0]
        has_own = [V is not None and V.shape[-1] > 1 for V in (terms.w, terms.sigma)]
        matrices = 0 if isinstance(terms.A, Shared) and not any(has_own) else (o + 4 * n + m) * (n + m)
        return self._backend.machine.workspace // (2 * o + 16 * (n + m) + matrices)

    def _by_stages(self, part: Part) -> Arrays:
        """Give each stage in turn the problems that are still open."""
        backend, xp, monitor = self._backend, self._backend.xp, self._monitor
        with monitor.ledger.timing("preprocess"):
            problem = self._poser.problem(part.terms, part.region)
        shape, ran = route.Shape.of(problem, part.x0 is not None, self._wishes.library), set()
        start, may_fall = unjudged(problem, part.x0), unbounded.may_fall(problem)
        found = Found(start, backend.full(problem.count, _OPEN), start.z, backend.full(problem.count, False))
        for stage in route.ROUTE:
            if not xp.any(is_open := found.status == _OPEN) or monitor.reason_to_stop() is not None:
                break
            if self._wishes.name in stage.asked and stage.method not in ran and stage.when(shape):
                ran.add(stage.method)
                at = self._improved(self._methods[stage.method], problem, start, found.at, is_open)
                found = found._replace(at=at, status=xp.where(is_open & (at.excess <= 1), 0, found.status))
                if stage.is_telling(shape):
                    found = self._examined(problem, found, (found.status == _OPEN) & (~(at.missed <= 1) | may_fall))
        is_doubtful = found.status == _OPEN
        if may_fall:
            is_doubtful = is_doubtful | proofs.may_hide_ray(problem, found.at)
        return self._arrays(part.terms, problem, self._examined(problem, found, is_doubtful))

    def _arrays(self, terms: Terms, problem: Problem, found: Found) -> Arrays:
        backend, xp, region, at = self._backend, self._backend.xp, problem.region, found.at
        if xp.any(is_unjudged := at.excess == math.inf):
            at = either(backend, is_unjudged, judge.of_constrained(problem, region.clipped(at.x), at.y), at)
        self._done += problem.count
        status = xp.where(found.status == _OPEN, int(self._monitor.reason_to_stop() or _OPEN), found.status)
        self._is_missed |= bool(xp.any((status == _OPEN) & (at.missed > 1)))
        point = Point(at.x, at.r, at.g, at.dual, at.dual, region.free(at.x), at.z, xp.zeros_like(at.z), at.dual)
        arrays = report.of_point(terms, problem, point, None) | _of_rows(region.general, at.x, at.y, at)
        return arrays | {"dual_infeasibility": at.dual, "status": status, "ray": xp.asarray(found.ray, copy=True)}

    def _improved(self, method: Rounds, problem: Problem, start: Any, best: Trial, chosen: Array) -> Trial:
        """Each method begins afresh, since a point where another has failed may be anywhere."""
        backend, xp = self._backend, self._backend.xp
        if not (is_all := bool(xp.all(chosen))):
            problem, start = (select(backend, V, xp.nonzero(chosen)[0]) for V in (problem, start))
        case = Case(self._wishes, problem, start, False)
        new: Any = self._driver.run(case, method, Account(case, None), problem, start)
        new = new if is_all else replaced(backend, best, chosen, new)
        return new if xp.all(is_better := new.excess <= best.excess) else either(backend, is_better, new, best)

    def _examined(self, problem: Problem, found: Found, chosen: Array) -> Found:
        """Look, once for each problem, for a proof that it has no solution."""
        backend, xp, chosen = self._backend, self._backend.xp, chosen & ~found.is_examined
        if not xp.any(chosen) or self._monitor.reason_to_stop() is not None:
            return found
        places = backend.to_host(xp.nonzero(chosen)[0]).tolist()
        results = [self._regions.examined(problem, place) for place in places]
        pairs = zip(places, results, strict=True)
        self._empty |= {self._done + place: result for place, result in pairs if result.status is Status.INFEASIBLE}
        verdicts = backend.asarray([int(result.status) for result in results], xp.int64)
        verdicts = replaced(backend, xp.full_like(found.status, _OPEN), chosen, verdicts)
        ray, x = xp.zeros_like(found.at.x), xp.zeros_like(found.at.x)
        if unbounded.may_fall(problem) and xp.any(verdicts == 0):
            ray = proofs.rays(self._engine, problem, verdicts == 0)
            inside = xp.stack([backend.asarray(result.x) for result in results], axis=1)
            x = xp.where(verdicts == 0, replaced(backend, x, chosen, inside), 0.0)
        status = xp.where(verdicts == _EMPTY, _EMPTY, xp.where(xp.any(ray != 0, axis=0), _UNBOUNDED, found.status))
        at = either(backend, status != found.status, unjudged(problem, x), found.at)  # the methods may have run away
        return Found(at, status, found.ray + ray, found.is_examined | chosen)

    def _proofs(self) -> dict[str, Any]:
        """The certificates and the conflicts of the empty regions."""
        backend, xp, batch, found = self._backend, self._backend.xp, self._batch, self._empty
        places, parts = backend.asarray(list(found), xp.int64), []
        for weights in zip(*(result.certificate or () for result in found.values()), strict=True):
            stacked = xp.stack([backend.asarray(V) for V in weights])
            parts.append(batch.give(backend.scatter(stacked, places, batch.count).T))
        conflicts = {_index(place, batch.shape): result.conflict for place, result in found.items()}
        return {"certificate": wcp.Certificate(*parts), "conflict": conflicts if batch.shape else conflicts[()]}

    def _verdict(self, statuses: Array) -> dict[str, Any]:
        fields = super()._verdict(statuses)
        if self._empty:
            first = min(self._empty)
            conflict = self._empty[first].message.removeprefix(Status.INFEASIBLE.message)
            where = f"In problem {_index(first, self._batch.shape)} these" if self._batch.shape else "These"
            fields["message"] += conflict.replace("These", where, 1)
        if self._is_missed:
            fields["message"] += " Some constraints are missed. If they agree to only a few digits, widen their bounds."
        return fields


def _index(place: int, shape: tuple[int, ...]) -> int | tuple[int, ...]:
    index = tuple(place // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))
    return index[0] if len(index) == 1 else index


def _of_rows(rows: Rows, x: Array, y: Array, at: Trial | None = None) -> Arrays:
    """A row is on a bound if it has a multiplier, or is as near as the judge can tell."""
    xp, c = rows.C.backend.xp, rows.C @ x if at is None else at.c
    near = abs(rows.C) @ (judge.MET * xp.abs(x))
    low, high = (y > 0) | ((c - near <= rows.lower) & (y == 0)), (y < 0) | (c + near >= rows.upper)
    errors = xp.concat([xp.abs(c - rows.wanted(c, y)), xp.zeros_like(x[:1, :])]) if at is None else at.primal[None, :]
    c_stat = xp.where(low, -1, xp.astype(high, xp.int64))
    return {"c": c, "y": y, "c_stat": c_stat, "primal_infeasibility": xp.max(errors, axis=0)}
