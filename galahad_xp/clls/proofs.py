"""Why a problem has no solution: its region is empty, or its objective falls along a ray."""

from typing import Any

from galahad_xp import wcp
from galahad_xp.clls.reductions import Engine, lifted
from galahad_xp.clls.rounds import unjudged
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import replaced, select
from galahad_xp.lsq import judge
from galahad_xp.lsq.problem import TINY, Problem


class Regions:
    """Asks WCP whether regions are empty. Neighbours in a batch that have the same bounds share the answer."""

    def __init__(self, **keywords: Any) -> None:
        self._keywords = keywords
        self._last: tuple[Array, wcp.Result] | None = None

    def examined(self, problem: Problem, index: int, **limits: Any) -> wcp.Result:
        backend, xp, rows = problem.backend, problem.backend.xp, problem.region.general
        given = rows.lower, rows.upper, problem.region.lower, problem.region.upper
        bounds = [select(backend, bound, slice(index, index + 1))[:, 0] for bound in given]
        if self._last is None or xp.any(self._last[0] != xp.concat(bounds)):
            self._last = xp.concat(bounds), wcp.solve(rows.C, *bounds, just_feasible=True, **self._keywords, **limits)
        return self._last[1]


def rays(engine: Engine, problem: Problem, chosen: Array) -> Array:
    """A checked ray for each chosen problem that has one. They are those of the fit with slacks."""
    backend, xp, n = problem.backend, problem.backend.xp, problem.A.shape[1]
    some, nothing = problem.for_problems(xp.nonzero(chosen)[0]), backend.full((n, problem.count), 0.0)
    fit = engine(lifted(some, unjudged(some, None), 1.0)[0], None)
    if not xp.any(fit["status"] == int(Status.UNBOUNDED)):
        return nothing
    d = fit["ray"][:n, :] / (xp.max(xp.abs(fit["ray"][:n, :]), axis=0) + TINY)
    return replaced(backend, nothing, chosen, xp.where(judge.is_ray(some, d), d, 0.0))
