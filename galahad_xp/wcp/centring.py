"""WCP's second phase: from the relative interior to its centre."""

import math

from galahad_xp.core.status import Status
from galahad_xp.wcp import evidence
from galahad_xp.wcp.path import Aim, largest
from galahad_xp.wcp.run import TRACE, Run
from galahad_xp.wcp.watch import TREND, Watch

_RESTARTS = 5


def centre(run: Run) -> Status:
    """Remove the dual perturbations too, but for the sides that prove open, and meet the targets."""
    xp, P = run.backend.xp, run.P
    run.refutation = evidence.downhill_line(P, run.g, run.monitor.ledger)
    if run.refutation is not None:
        return Status.UNBOUNDED
    slack = P.sides.gather(run.it.v) - P.sides.bound
    inner = run.it._replace(s=xp.where(slack > 0, slack, run.it.s))
    pull = float(xp.sum(xp.abs(P.sides.gather(run.g)) * xp.minimum(inner.s, 1e3 * P.side_unit))) / max(P.sides.size, 1)
    if pull and run.control.mu_target <= 0:
        run.mu = pull
    for _ in range(_RESTARTS):
        z = max(run.mu, pull) / inner.s
        theta = xp.where(run.open, z, 0.0) if run.strategy == 0 else z
        run.it = inner._replace(y=0 * inner.y, z=z, theta_d=theta, mu=run.targets())
        if (status := _approach(run)) is not None:
            break
    else:
        status = Status.STEP_TOO_SMALL
    if status is Status.STEP_TOO_SMALL and run.has_ray and not xp.any(run.g != 0):
        # There is no centre to miss. The first phase's point is inside, and zero dual variables fit g.
        run.it, run.balanced = inner._replace(y=0 * inner.y, z=0 * inner.z), False
        return Status.SUCCESS
    if (status and run.primal_error() > 1) or status is Status.UNBOUNDED:
        run.it = inner
    return status


def _approach(run: Run) -> Status | None:
    """None if more sides proved open, and the approach must start again."""
    backend, xp, P = run.backend, run.backend.xp, run.P
    tightening, watch, mark, first = run.tightening(), Watch(run.control), run.it, run.it
    one_sided, none = ~run.open & (P.sides.pick(P.upper, -P.lower) == math.inf), xp.zeros_like(first.s)
    while not (status := run.monitor.reason_to_stop()):
        it = run.it
        if not tightening and P.sides.size:  # a far target is approached by stages
            run.it = it._replace(mu=run.targets() * max(1.0, float(xp.mean(it.s * it.z)) / (10 * run.mu)))
        # An open side's target fades with its perturbation, which keeps its slack near where it began.
        fading = xp.where(it.theta_d * first.s > TRACE * run.mu, 0.9 * it.theta_d, 0.0)
        run.it = run.it._replace(mu=xp.where(run.open, (it.theta_d - fading) * first.s, run.it.mu))
        aim = xp.where(run.open, fading, none if tightening else it.theta_d)
        move = run.step("centring", Aim(none, aim, run.dual_residual()))
        it, theta = run.it, xp.where(run.open, 0.0, run.it.theta_d)
        relaxed = largest(backend, xp.where(run.open, fading, theta) / first.z)
        error = run.error(watch.idle)
        # The trace of weight that open sides keep can hold a point far out on a ray that is not yet known.
        far = bool(xp.any(run.open)) and largest(backend, xp.where(one_sided, it.s / first.s, 0.0)) >= TREND**2
        centred = not relaxed and error <= 1
        if centred and not far:
            return Status.SUCCESS
        if tightening and move.dual == 1 and tightening.is_due(it):
            new = tightening.tightened(it.z, theta, first.z)
            mu = tightening.targets(it.mu, new, run.targets())
            run.it = it._replace(z=it.z - (theta - new), theta_d=it.theta_d - (theta - new), mu=mu)

        # Slacks that keep growing follow a ray.
        mark = first if centred else mark
        growth, whole_growth = it.s / mark.s, largest(backend, it.s / first.s)
        trend = largest(backend, xp.where(one_sided, growth, 0.0))
        stalled = watch.stalled(relaxed or error, min(move.primal, move.dual) == 1 and not tightening)
        if trend < TREND and not stalled:
            continue
        suspects, dv, mark = (one_sided | run.open) & (growth > max(math.sqrt(trend), 2)), it.v - mark.v, run.it
        if whole_growth < TREND**2 and not stalled:
            continue  # the slacks that grow slowly must have time to show it
        proof = evidence.recession(P, run.g, dv, suspects, run.monitor.ledger)
        if proof is not None and proof.fatal:
            run.refutation = proof.vector
            return Status.UNBOUNDED
        if proof is not None and not xp.any(proof.sides & one_sided):
            proof = None
        if centred and proof is None:
            return Status.SUCCESS
        grown = one_sided & (it.s > TREND * first.s)
        lost = watch.hopeless or move.error > 1e-3 or whole_growth > 1e40
        if proof is not None or (lost and xp.any(grown)):
            run.open = run.open | (grown if proof is None else proof.sides)
            run.has_ray = run.has_ray or proof is not None
            return None
        if watch.hopeless or watch.spent:
            return Status.STEP_TOO_SMALL
    return status
