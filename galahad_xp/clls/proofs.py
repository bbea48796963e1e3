"""Why a problem has no solution: its region is empty, or its objective falls along a ray."""

from typing import Any

from galahad_xp import wcp
from galahad_xp.clls.control import Control
from galahad_xp.clls.engine import Engine
from galahad_xp.clls.reductions import lifted
from galahad_xp.clls.rounds import unjudged
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import replaced, select
from galahad_xp.lsq import judge
from galahad_xp.lsq.judge import Trial
from galahad_xp.lsq.passes.unbounded import is_drowned
from galahad_xp.lsq.problem import TINY, Problem

_FAR = 1e3  # times the size of the data: from there on, a point may be on its way along a ray


class Regions:
    """Asks WCP whether regions are empty. Neighbours in a batch that have the same bounds share the answer."""

    def __init__(self, control: Control, ledger: Ledger, names: dict[str, Any]) -> None:
        self._control, self._ledger, self._names = control, ledger, names
        self._last: tuple[Array, wcp.Result] | None = None

    def examined(self, problem: Problem, index: int) -> wcp.Result:
        backend, xp, rows = problem.backend, problem.backend.xp, problem.region.general
        given = rows.lower, rows.upper, problem.region.lower, problem.region.upper
        bounds = [select(backend, bound, slice(index, index + 1))[:, 0] for bound in given]
        if self._last is None or xp.any(self._last[0] != xp.concat(bounds)):
            result = wcp.solve(rows.C, *bounds, control=self._options(), backend=backend.name, **self._names)
            self._last = xp.concat(bounds), result
        return self._last[1]

    def _options(self) -> wcp.Control:
        control, spent = self._control, (self._ledger.cpu, self._ledger.clock)
        limits = zip((control.cpu_time_limit, control.clock_time_limit), spent, strict=True)
        cpu, clock = (max(limit - used, 0.0) if limit >= 0 else limit for limit, used in limits)
        shared = {name: getattr(control, name) for name in ("symmetric_linear_solver", "infinity")}
        return wcp.Control(just_feasible=True, cpu_time_limit=cpu, clock_time_limit=clock, **shared)


def may_hide_ray(problem: Problem, at: Trial) -> Array:
    """Whether a point may have passed only because its terms hide the fall of the objective."""
    data = problem.b_norm + problem.scaled_norm(problem.linear_term()) + problem.scaled_norm(at.g)
    return (problem.size(at.x) > _FAR * data) | is_drowned(problem, problem.point(at.x, at.r))


def rays(engine: Engine, problem: Problem, chosen: Array) -> Array:
    """A checked ray for each chosen problem that has one. They are those of the fit with slacks."""
    backend, xp, n = problem.backend, problem.backend.xp, problem.A.shape[1]
    some, nothing = problem.for_problems(xp.nonzero(chosen)[0]), backend.full((n, problem.count), 0.0)
    fit = engine(lifted(some, unjudged(some, None), 1.0)[0], None)
    if not xp.any(fit["status"] == int(Status.UNBOUNDED)):
        return nothing
    d = fit["ray"][:n, :] / (xp.max(xp.abs(fit["ray"][:n, :]), axis=0) + TINY)
    return replaced(backend, nothing, chosen, xp.where(judge.is_ray(some, d), d, 0.0))
