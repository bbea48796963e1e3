"""The search for a verdict: the two phases propose one, and the judge accepts it or other coordinates are tried."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, Map
from galahad_xp.wcp import claims, judge
from galahad_xp.wcp.centring import centre
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.entering import enter, onto_all_equalities
from galahad_xp.wcp.frames import Frame
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import largest
from galahad_xp.wcp.problem import Accuracy, Claim, Problem
from galahad_xp.wcp.walk import Task

_VERDICTS = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)
_MODERATE = 1e5  # balancing the bounded sides of a thin cone is not worth a point that is so much larger


class _View(NamedTuple):
    """How an attempt sees the problem."""

    own_units: bool  # the caller's units for x, or those that suit the entries of A
    from_last_point: bool  # where the origin is. Seen from near, a small set with a large offset keeps its digits.
    coarse: bool  # whether the data are taken to have been rounded


_VIEWS = (
    _View(own_units=True, from_last_point=False, coarse=False),
    _View(own_units=True, from_last_point=True, coarse=False),
    _View(own_units=False, from_last_point=False, coarse=False),
    _View(own_units=True, from_last_point=False, coarse=True),
    _View(own_units=True, from_last_point=True, coarse=True),
)


def search(
    problem: Problem, x0: Array, control: Control, strategy: int | None, monitor: Monitor, give: Map
) -> tuple[Claim, str]:
    """The first claim that stands. Failing that, one with a point inside if possible, and what it failed to show."""
    fallen: list[tuple[Claim, str]] = []  # each claim that did not stand, with the judge's objection
    blurred = None  # a centre that stands, but only because it was seen from afar
    for view in _VIEWS:
        accuracy = (Accuracy.coarse if view.coarse else Accuracy.sharp)(problem.precision)
        last = blurred or (fallen[-1][0] if fallen else None)
        origin = last.witness if view.from_last_point and last else problem.nearest
        frame = Frame(problem, origin, view.own_units, accuracy)
        task = _task(problem, frame, control, strategy, monitor, give)._replace(is_last=view is _VIEWS[-1])
        proposed = _unless_singular(_attempt(problem, frame, task, x0), must_answer=task.is_last and not fallen)
        if blurred:
            sharper = (claim for claim in proposed if claim.status is Status.SUCCESS)
            return next((claim for claim in sharper if not judge.objection(problem, claim, control)), blurred), ""
        for claim in proposed:
            if view.coarse and (empty := _really_empty(problem, claim, control)):
                return empty, ""
            doubt = judge.objection(problem, claim, control) if claim.status in _VERDICTS else ""
            if claim.status in _VERDICTS and not doubt:
                if view is not _VIEWS[0] or not judge.is_blurred(problem, claim, control):
                    return claim, ""
                blurred = claim
                break
            monitor.detail(f"it could not be shown {doubt}" if doubt else claim.status.message)
            fallen.append((replace(claim, status=Status.ILL_CONDITIONED) if doubt else claim, doubt))
        if monitor.reason_to_stop():
            break
    return (blurred, "") if blurred else _without_verdict(problem, fallen, control, monitor)


def _unless_singular(proposed: Iterator[Claim], must_answer: bool) -> Iterator[Claim]:
    try:
        yield from proposed
    except FactorizationError as error:
        if error.status is Status.OUT_OF_MEMORY or must_answer:
            raise


def _really_empty(problem: Problem, claim: Claim, control: Control) -> Claim | None:
    """What shows rounded data flat may show the data, as they stand, empty. That verdict needs no such allowance."""
    empty = claims.without_search(problem, claim.x, Status.INFEASIBLE)
    for y in (y for _, y in claim.pins if y is not None):
        trial = replace(empty, refutation=judge.certificate(problem, empty, control, y))
        if judge.proves_empty_at(problem, trial, control, claim.witness):
            return trial
    return None


def _without_verdict(
    problem: Problem, fallen: list[tuple[Claim, str]], control: Control, monitor: Monitor
) -> tuple[Claim, str]:
    """The first claim whose point is inside, or else whose witness is, or else the very first."""
    retreats = [(replace(claim, x=claim.witness), doubt) for claim, doubt in fallen]
    claim, doubt = next((pair for pair in fallen + retreats if judge.is_inside(problem, pair[0], control)), fallen[0])
    limit = monitor.reason_to_stop()
    return (replace(claim, status=limit), "") if limit not in (None, Status.STEP_TOO_SMALL) else (claim, doubt)


def _task(problem: Problem, frame: Frame, control: Control, strategy: int | None, monitor: Monitor, give: Map) -> Task:
    xp = problem.backend.xp
    g = xp.concat([problem.g, xp.zeros_like(frame.stretch)])
    obj = float(xp.sum(problem.g * frame.origin))
    return Task(g, control, strategy, monitor, lambda x: give((frame.origin + x)[:, 0]), obj)


def _attempt(problem: Problem, frame: Frame, task: Task, x0: Array) -> Iterator[Claim]:
    """The claims that the two phases lead to, the strongest first."""
    entry = enter(task, frame.P, x0 - frame.origin)
    if entry.status is not Status.SUCCESS:
        yield claims.after_entering(problem, frame, task, entry)
        return
    found = centre(entry.walk, entry.it)
    optional = bool(found.rays) and not problem.backend.xp.any(task.g != 0)  # there is no centre to miss
    far_out = found.status is Status.SUCCESS and _size(frame, found.it) > _MODERATE * _size(frame, entry.it)
    if not (optional and far_out):
        yield claims.after_centring(problem, frame, task, entry, found)
        if found.status is Status.SUCCESS and (it := onto_all_equalities(frame.P, entry, found.it)):
            yield claims.after_centring(problem, frame, task, entry, found._replace(it=it))
    if optional and found.status in (Status.SUCCESS, Status.STEP_TOO_SMALL):
        # The first phase's point is inside, and zero dual variables fit g.
        it = entry.it._replace(y=0 * entry.it.y, z=0 * entry.it.z)
        yield claims.after_centring(problem, frame, task, entry, found._replace(status=Status.SUCCESS, it=it, mu=0.0))


def _size(frame: Frame, it: Iterate) -> float:
    P = frame.P
    return 1 + largest(P.backend, (abs(it.v) / P.unit)[: P.n, :])
