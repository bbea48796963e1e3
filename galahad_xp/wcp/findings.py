"""All that a call finds: the verdict, and then the conflict of an empty set or the shape of another."""

from dataclasses import dataclass, replace

from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.wcp import claims, conflict, judge
from galahad_xp.wcp.attempt import Call
from galahad_xp.wcp.driver import search
from galahad_xp.wcp.hull import Hull
from galahad_xp.wcp.problem import Claim, Problem, Start, Verdict
from galahad_xp.wcp.shape import Shape


@dataclass(frozen=True)
class Findings:
    verdict: Verdict
    remarks: tuple[str, ...] = ()  # for the message
    crossed: int = 0  # with status `INCONSISTENT_BOUNDS`, the entry of v whose bounds cross
    constant: Array = None
    axes: Array = None
    rounded: tuple[Array, Array] | None = None

    def remarking(self, remark: str) -> "Findings":
        return replace(self, remarks=(*self.remarks, remark))

    def failing(self, status: Status, doubt: str = "") -> "Findings":
        problem, claim, _ = self.verdict
        return replace(self, verdict=Verdict(problem, replace(claim, status=status), doubt))


def of(given: Problem, start: Start, call: Call, axes: bool | str) -> Findings:
    """Bounds that cross only by rounding are taken as equal."""
    problem = replace(given, upper=given.backend.xp.maximum(given.lower, given.upper))
    if (crossed := judge.crossed(given)) is not None:
        x = problem.nearest if start.x is None else start.x
        return Findings(Verdict(problem, claims.without_search(problem, x, Status.INCONSISTENT_BOUNDS)), (), crossed)
    found = Findings(search(problem, start, call))
    status = found.verdict.claim.status
    if status is Status.INFEASIBLE:
        return _with_conflict(problem, found.verdict.claim, call)
    if found.verdict.problem is not problem:
        found = found.remarking("Bounds that are zero but for rounding were taken as zero.")
    return _with_shape(found, call, axes) if status is Status.SUCCESS else found


def _with_conflict(problem: Problem, claim: Claim, call: Call) -> Findings:
    claim, is_irreducible = conflict.reduced(problem, claim, call.control, call.monitor)
    found = Findings(Verdict(problem, claim))
    if is_irreducible:
        return found
    cause = " in the time allowed" if call.monitor.out_of_time() else ""
    return found.remarking(f"This conflict could not be cut down{cause}, so some of its bounds may not be needed.")


def _with_shape(found: Findings, call: Call, axes: bool | str) -> Findings:
    problem, claim, _ = found.verdict
    hull = Hull(problem, claim, call.control, call.monitor.ledger)
    if (constant := hull.constant()) is None:
        return found.failing(Status.ILL_CONDITIONED, "which variables are constant")
    found = replace(found, constant=constant)
    if not axes or claim.rays:
        return found
    shape = Shape(problem, hull, constant, call.monitor)
    ellipsoid = shape.dikin(claim.x)
    if ellipsoid and axes == "largest" and ellipsoid.axes.shape[1]:
        if not (weighted := shape.largest(*ellipsoid)) and not call.monitor.out_of_time():
            return found.failing(Status.ILL_CONDITIONED, "that an ellipsoid is nearly the largest")
        if weighted:  # a search from that centre supplies its dual variables, and has it judged
            ellipsoid, problem = weighted
            verdict = search(problem, Start(ellipsoid.x, pins=claim.pins), call)
            found = replace(found, verdict=verdict)
            if verdict.claim.status is not Status.SUCCESS:
                return found
            ellipsoid = shape.fitted(verdict.claim.x, ellipsoid.axes)
    if not (ellipsoid and (principal := shape.principal(*ellipsoid, problem.weights))):
        return found.failing(Status.TIME_LIMIT).remarking("x is a centre, but its axes were not finished.")
    along, B = principal
    return replace(found, axes=along, rounded=(B, problem.backend.full(B.shape[0], 1.0)))
