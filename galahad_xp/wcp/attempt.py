"""One attempt in one frame: plain Newton steps where they may do, and then the two phases."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Map
from galahad_xp.wcp import claims, judge, plain
from galahad_xp.wcp.centring import Centre, centre
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.entering import Entry, enter, onto_all_equalities
from galahad_xp.wcp.frames import Frame
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import largest
from galahad_xp.wcp.problem import Claim, Marks, Pins, Problem, Start
from galahad_xp.wcp.walk import Task

_MODERATE = 1e5  # balancing the bounded sides of a thin cone is not worth a point that is so much larger


class Call(NamedTuple):
    """What the caller asked for, beside the problem."""

    control: Control
    strategy: int | None  # see `chosen_strategy`
    monitor: Monitor
    give: Map  # an array as the caller expects it


def attempt(
    problem: Problem, frame: Frame, start: Start, call: Call, is_first: bool, is_last: bool, must_claim: bool
) -> Iterator[Claim]:
    """The claims that it leads to, the cheapest and strongest first. They end where a factorization fails."""
    xp, (control, strategy, monitor, give) = problem.backend.xp, call
    g, obj = xp.concat([problem.g, xp.zeros_like(frame.stretch)]), float(xp.sum(problem.g * frame.origin))
    task = Task(g, control, strategy, monitor, lambda x: give((frame.origin + x)[:, 0]), obj, is_last, problem.weights)
    if is_first and plain.suits(task, frame.P, start):
        with suppress(FactorizationError):
            if ended := plain.centre(task, frame, start._replace(pins=_still_proven(problem, start, control))):
                yield from _claims(problem, frame, task, *ended)
                if monitor.reason_to_stop():
                    return
    try:
        yield from _two_phases(problem, frame, task, start)
    except FactorizationError as error:
        if error.status is Status.OUT_OF_MEMORY or must_claim:
            raise


def _still_proven(problem: Problem, start: Start, control: Control) -> Pins:
    """The first lots of an earlier solve's flat sides, as far as their proofs hold for the present bounds."""
    if not start.pins:
        return ()
    xp, claim = problem.backend.xp, claims.without_search(problem, start.x, Status.SUCCESS)
    for (low, high), y in start.pins:
        if y is None or xp.any((low & xp.isinf(problem.lower)) | (high & xp.isinf(problem.upper))):
            break
        sides = Marks(low & (problem.lower < problem.upper), high & (problem.lower < problem.upper))
        flat = Marks(claim.flat.lower | sides.lower, claim.flat.upper | sides.upper)
        longer = replace(claim, interior=start.x, flat=flat, pins=(*claim.pins, (sides, y)))
        if not judge.proves_flat(problem, longer, control):
            break
        claim = longer
    return claim.pins


def _two_phases(problem: Problem, frame: Frame, task: Task, start: Start) -> Iterator[Claim]:
    entry = enter(task, frame.P, -frame.origin if start.x is None else start.x - frame.origin)
    if entry.status is not Status.SUCCESS:
        yield claims.after_entering(problem, frame, task, entry)
        return
    found = centre(entry.walk, entry.it)
    optional = bool(found.rays) and not problem.backend.xp.any(task.g != 0)  # there is no centre to miss
    far_out = found.status is Status.SUCCESS and _size(frame, found.it) > _MODERATE * _size(frame, entry.it)
    if not (optional and far_out):
        yield from _claims(problem, frame, task, entry, found)
    if optional and found.status in (Status.SUCCESS, Status.STEP_TOO_SMALL):
        # The first phase's point is inside, and zero dual variables fit g.
        it = entry.it._replace(y=0 * entry.it.y, z=0 * entry.it.z)
        yield claims.after_centring(problem, frame, task, entry, found._replace(status=Status.SUCCESS, it=it, mu=0.0))


def _claims(problem: Problem, frame: Frame, task: Task, entry: Entry, found: Centre) -> Iterator[Claim]:
    yield claims.after_centring(problem, frame, task, entry, found)
    if found.status is Status.SUCCESS and (it := onto_all_equalities(frame.P, entry, found.it)):
        yield claims.after_centring(problem, frame, task, entry, found._replace(it=it))


def _size(frame: Frame, it: Iterate) -> float:
    P = frame.P
    return 1 + largest(P.backend, (abs(it.v) / P.unit)[: P.n, :])
