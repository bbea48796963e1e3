"""The search for a verdict: an attempt proposes claims, and the judge accepts one or other coordinates are tried."""

from typing import NamedTuple

from galahad_xp.core.status import Status
from galahad_xp.wcp import judge
from galahad_xp.wcp.attempt import Call, attempt
from galahad_xp.wcp.frames import Frame
from galahad_xp.wcp.problem import Accuracy, Problem, Start, Verdict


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


def search(problem: Problem, start: Start, call: Call) -> Verdict:
    """The verdict on a problem or, if that may rest on noise in its bounds, on the problem without the noise."""
    verdict = _through_the_views(problem, start, call)
    if not judge.may_rest_on_noise(verdict, call.control):
        return verdict
    second = _through_the_views(problem.with_clean_bounds, start, call)
    if second.claim.status is not Status.INFEASIBLE:
        return second
    return verdict if judge.objection(problem, second.claim, call.control) else second


def _through_the_views(problem: Problem, start: Start, call: Call) -> Verdict:
    hearing = judge.Hearing(problem, call.control, call.monitor.detail)
    for view in _VIEWS:
        is_first, is_last = view is _VIEWS[0], view is _VIEWS[-1]
        accuracy = (Accuracy.coarse if view.coarse else Accuracy.sharp)(problem.precision)
        origin = hearing.last_point if view.from_last_point else problem.nearest
        frame = Frame(problem, origin, view.own_units, accuracy)
        for claim in attempt(problem, frame, start, call, is_first, is_last, must_claim=is_last and not hearing.fallen):
            if hearing.accepts(claim):
                break
        if hearing.is_settled(may_improve=is_first) or call.monitor.reason_to_stop():
            break
    return hearing.verdict(call.monitor.reason_to_stop())
