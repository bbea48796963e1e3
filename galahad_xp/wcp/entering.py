"""WCP's first phase: into the relative interior, or to a proof that the polyhedron is empty."""

import math

from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.wcp import evidence
from galahad_xp.wcp.evidence import Proof
from galahad_xp.wcp.path import Aim, Iterate, largest
from galahad_xp.wcp.run import Run
from galahad_xp.wcp.watch import TREND, Watch


def enter(run: Run) -> Status:
    """Remove the primal perturbations. The dual ones stay, and keep the point from running away."""
    backend, xp, control = run.backend, run.backend.xp, run.control
    tightening, watch, mark = run.tightening(), Watch(control), run.it
    while not (status := run.monitor.reason_to_stop()):
        P, before, none = run.P, run.it, xp.zeros_like(run.it.s)
        move = run.step("feasibility", Aim(none if tightening else before.theta_p, none, xp.zeros_like(before.v)))
        if move.primal == 1 and _is_inside(run, before, watch):
            return Status.SUCCESS
        it = run.it
        if tightening and move.primal == 1 and tightening.is_due(it):
            theta = tightening.tightened(it.s, it.theta_p, P.side_unit)
            run.it = it._replace(
                s=it.s - (it.theta_p - theta), theta_p=theta, mu=tightening.targets(it.mu, theta, run.targets())
            )

        # Slacks that keep shrinking belong to implicit equalities, and a tau that does so to an empty set.
        relaxed = largest(backend, it.theta_p / P.side_unit)
        outside = relaxed + largest(backend, xp.abs(P.residual(it.v)) / P.unit[P.n :, :])
        stalled = watch.stalled(it.tau * outside, move.primal == 1 and not tightening)
        small = 0 < largest(backend, it.theta_p) < control.perturbation_small
        if not (stalled or small or max(largest(backend, mark.s / it.s), mark.tau / it.tau) >= TREND):
            continue
        proof = _explanation(run, mark, it, stalled, guess=small or watch.hopeless or relaxed < 1e-13)
        if proof is not None and proof.fatal:
            run.refutation = proof.vector
            return Status.INFEASIBLE
        if proof is not None:
            run.pin(proof)
            watch = Watch(control)
        elif watch.hopeless or watch.spent:
            return Status.STEP_TOO_SMALL
        mark = run.it
    return status


def _is_inside(run: Run, before: Iterate, watch: Watch) -> bool:
    """A flat set seems to have room within the residual, so that must be as small as it will get."""
    backend, it = run.backend, run.it
    settled = not largest(backend, it.theta_p) and largest(backend, 1 - it.s / before.s) < 0.5
    return settled and run.primal_error() <= (1 if watch.idle or run.control.stop_p is not None else 1e-3)


def _explanation(run: Run, mark: Iterate, it: Iterate, stalled: bool, guess: bool) -> Proof | None:
    """Why the iterates went from `mark` to `it`. `guess` settles for the look of things if nothing is proved."""
    P, ledger, tolerance = run.P, run.monitor.ledger, run.tolerance / 1e3
    shrinkage, recession = mark.s / it.s, mark.tau / it.tau
    trend, y = largest(run.backend, shrinkage), it.y - mark.y / recession
    if stalled and (refutation := evidence.contradiction(P, it.v, tolerance, ledger)) is not None:
        return Proof(shrinkage < 0, refutation, True)
    if recession > 10 or stalled:
        suspects = shrinkage * recession > max(math.sqrt(max(trend, recession)), 2)
        if (refutation := evidence.emptiness(P, y, suspects, tolerance, ledger)) is not None:
            return Proof(suspects, refutation, True)
    suspects = shrinkage > max(math.sqrt(trend), 2)
    proof = evidence.flatness(P, run.newton, it, y, suspects, tolerance, ledger)
    if proof is None and guess and run.backend.xp.any(flat := _looks_flat(run, it, suspects)):
        return Proof(flat, y, False)
    return proof


def _looks_flat(run: Run, it: Iterate, suspects: Array) -> Array:
    control = run.control
    reach = 1e-6 * run.P.side_unit if control.implicit_tol is None else control.implicit_tol
    nearly_restored = it.theta_p < reach + max(control.perturbation_small, 0.0)
    return (it.s < reach + 10 * it.theta_p) & nearly_restored & ((it.s < 1e3 * it.theta_p) | suspects)
