"""WCP's second phase: from the relative interior to its centre."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.wcp import path, rays
from galahad_xp.wcp.path import Aim, Iterate
from galahad_xp.wcp.rays import Ray
from galahad_xp.wcp.tightening import Tightening
from galahad_xp.wcp.tolerances import TRACE, TREND
from galahad_xp.wcp.walk import Walk

_APPROACHES = 4  # a ray, or an automatic target that proves too small, starts another
_STAGE = 10  # the most that the products are asked to fall in one step
_FADE = 0.9  # the share of an open side's weight that a step removes
_RUNAWAY = 1e4  # a slack that outgrows the first point by this factor suggests a ray


class Centre(NamedTuple):
    """How the second phase ended."""

    status: Status
    it: Iterate
    mu: float  # the target, or 0 if it was given up
    rays: list[Ray]  # With status `UNBOUNDED`, g'x falls along the last.
    directions: Array = None  # see `Claim`


def centre(walk: Walk, inner: Iterate) -> Centre:
    """Approach the centre from a point inside. If slacks run away along a ray, start again without their weight."""
    P, xp = walk.P, walk.P.backend.xp
    task = walk.task._replace(phase="centring")
    inner = inner._replace(s=xp.where(P.slacks(inner.v) > 0, P.slacks(inner.v), inner.s), y=0 * inner.y)
    line, along = rays.line(P, task.g, task.monitor.ledger)
    found = [line] if line else []
    pull = _pull(walk, inner.s, TREND)
    automatic = pull > 0 and task.control.mu_target <= 0
    mu = pull if automatic else path.first_target(task.control)
    is_open = P.backend.full(inner.s.shape, False)
    if line and line.falls:
        return Centre(Status.UNBOUNDED, inner, mu, found)
    walk = walk.going_on(task, still=along)  # no slack tells where to be along a line
    look = cache(lambda: rays.widest_ray(task, P, inner.v[: P.n, :]))
    for _ in range(_APPROACHES):
        it, outcome = _Approach(walk, inner, mu, max(mu, pull), is_open, automatic).run(look)
        if isinstance(outcome, Ray):
            is_open = outcome.opens
            found.append(outcome)
            if outcome.falls:
                return Centre(Status.UNBOUNDED, inner, mu, found)
        elif outcome is Status.STEP_TOO_SMALL and automatic and (heavier := _pull(walk, it.s, math.inf)) > _STAGE * mu:
            mu = heavier  # the first slacks were far too small to tell the scale of g'x
        else:
            break
    status = outcome if isinstance(outcome, Status) else Status.STEP_TOO_SMALL
    strayed = status is not Status.SUCCESS and walk.primal_error(it) > 1
    return Centre(status, inner if strayed else it, mu, found)


def _pull(walk: Walk, slacks: Array, most: float) -> float:
    """The mean change of g'x across a slack, of which no more than `most` units count."""
    P, xp = walk.P, walk.P.backend.xp
    changes = abs(P.sides.gather(walk.task.g)) * xp.minimum(slacks, most * P.side_unit)
    return float(xp.sum(changes)) / max(P.sides.size, 1)


class _Approach:
    """Removes the dual perturbations too, but for the open sides, and brings the products from `first` to `mu`."""

    def __init__(self, walk: Walk, inner: Iterate, mu: float, first: float, is_open: Array, may_raise: bool) -> None:
        P, xp = walk.P, walk.P.backend.xp
        self._walk, self._P, self._mu, self._open = walk, P, mu, is_open
        self._has_open, self._may_raise = bool(xp.any(is_open)), may_raise
        self._one_sided = P.sides.pick(P.upper, -P.lower) == math.inf
        self._scale = walk.task.targets(P, mu)
        self._targets = xp.where(is_open, TRACE * mu, self._scale)
        self._runaway = _RUNAWAY * (inner.s + P.side_sizes(inner.v))
        z = first / inner.s
        theta = xp.where(is_open, z, 0.0) if walk.task.strategy == 0 else z
        self._first = inner._replace(z=z, theta_d=theta, mu=self._targets)

    def run(self, look: Callable[[], Ray | None]) -> tuple[Iterate, Status | Ray]:
        """`look` searches for a ray, which ends the approach."""
        walk, task, it = self._walk, self._walk.task, self._first
        tightening, watch = task.tightening(self._P), task.watch(may_restart=self._may_raise)
        relaxed = 0.0
        while not (status := task.monitor.reason_to_stop()):
            it, aim = self._aimed(it, by_steps=not tightening)
            it, move = walk.step(it, aim)
            relaxed, was_relaxed = self._relaxation(it, aim), relaxed
            if was_relaxed and not relaxed:
                watch.forget()
            error = self._error(it, stalled=watch.idle)
            if not relaxed and error <= 1:
                return it, Status.SUCCESS
            if tightening and move.dual == 1 and tightening.is_due(it):
                it = self._tightened(tightening, it)

            full = min(move.primal, move.dual) == 1
            stalled = watch.stalled(relaxed or error, full_step=full and not tightening)
            if not self._has_open and (stalled or self._runs_away(it)) and (ray := look()):
                return it, ray
            if watch.gives_up():
                return it, Status.STEP_TOO_SMALL
        return it, status

    def _aimed(self, it: Iterate, by_steps: bool) -> tuple[Iterate, Aim]:
        """The targets for the next step, and what it should remove. With `by_steps`, the perturbations too."""
        xp, first, mu = self._P.backend.xp, self._first, it.mu
        zero = xp.zeros_like(it.s)
        if by_steps and self._P.sides.size:  # a far target is approached by stages
            mu = self._targets * max(1.0, float(xp.mean(it.s * it.z)) / (_STAGE * self._mu))
        # An open side's target fades with its perturbation, which keeps its slack near where it began.
        fading = xp.where(it.theta_d * first.s > TRACE * self._mu, _FADE * it.theta_d, 0.0)
        it = it._replace(mu=xp.where(self._open, (it.theta_d - fading) * first.s, mu))
        theta = xp.where(self._open, fading, it.theta_d if by_steps else zero)
        return it, Aim(theta_p=zero, theta_d=theta, dual=self._walk.dual_residual(it), stiffness=0 * it.v)

    def _relaxation(self, it: Iterate, aim: Aim) -> float:
        """What is left of the dual perturbations. It is a sum, so that progress on any side counts."""
        xp = self._P.backend.xp
        return float(xp.sum(xp.where(self._open, aim.theta_d, it.theta_d) / self._first.z))

    def _error(self, it: Iterate, stalled: bool) -> float:
        """The worst error of the three kinds of equation, as a multiple of what is allowed.

        Open sides leave a trace in the dual equations anyway, so after a stall an error of that size will do.
        """
        walk = self._walk
        dual = walk.dual_error(it, self._mu, walk.dual_residual(it), trace=stalled and self._has_open)
        return max(walk.primal_error(it), dual, walk.centring_error(it, self._targets, self._scale))

    def _tightened(self, tightening: Tightening, it: Iterate) -> Iterate:
        theta = self._P.backend.xp.where(self._open, 0.0, it.theta_d)
        new = tightening.tightened(it.z, theta, self._first.z)
        mu = tightening.targets(it.mu, new, self._targets)
        return it._replace(z=it.z - (theta - new), theta_d=it.theta_d - (theta - new), mu=mu)

    def _runs_away(self, it: Iterate) -> bool:
        """Whether a slack with no opposite bound has grown much."""
        return bool(self._P.backend.xp.any(self._one_sided & (it.s > self._runaway)))
