"""WCP's first phase: into the relative interior, or to a proof that the polyhedron is empty."""

import math
from typing import NamedTuple

from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.sides import Subset
from galahad_xp.wcp import evidence, path
from galahad_xp.wcp.evidence import Proof
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Aim, Iterate
from galahad_xp.wcp.polyhedron import Polyhedron, largest
from galahad_xp.wcp.tightening import Tightening
from galahad_xp.wcp.tolerances import FAR, SPARE, TREND
from galahad_xp.wcp.walk import Task, Walk
from galahad_xp.wcp.watch import Watch

_SETTLED = 0.5  # no slack loses more than this share of itself in the step that ends the phase
_VANISHED = 1e-12  # a tau that falls further makes no progress
_RELAXED = 10  # a slack within so many times its perturbation may be nothing else
_ELASTIC = 1e-9  # the share of its terms by which an equality gives as readily as a side by its slack
_RECEDING = 10  # a fall of tau that suggests an empty set


class Entry(NamedTuple):
    """How the first phase ended."""

    status: Status
    walk: Walk  # on the last face, which holds every feasible point
    it: Iterate
    pins: list[tuple[Polyhedron, Proof]]  # each earlier face, and the proof that led on from it
    dependent: Array  # a mask on v of the caller's equalities that were left out
    refutation: Array | None = None  # multipliers that prove the last face empty


def enter(task: Task, P: Polyhedron, x0: Array) -> Entry:
    """Tighten the relaxed bounds. Sides that prove to be implicit equalities are fixed, and it goes on in that face."""
    ledger = task.monitor.ledger
    pins: list[tuple[Polyhedron, Proof]] = []
    reduced, dependent = without_dependent_rows(task, P)
    walk = Walk(task, reduced)
    it = path.start(reduced, walk.newton, x0, task.control, relax=task.strategy != 0)
    while True:
        if reduced is not P and (y := evidence.contradiction(P, it.v, ledger)) is not None:
            return Entry(Status.INFEASIBLE, walk, it, pins, dependent, refutation=y)
        it, outcome = _tighten(walk, it)
        if isinstance(outcome, Status):
            return Entry(outcome, walk, it, pins, dependent)
        if outcome.fatal:
            return Entry(Status.INFEASIBLE, walk, it, pins, dependent, refutation=outcome.vector)
        task.monitor.detail(f"{int(P.backend.xp.count_nonzero(outcome.sides))} sides are implicit equalities")
        pins.append((walk.P, outcome))
        P = walk.P.pinned(outcome.sides)
        reduced = without_dependent_rows(task, P)[0]
        it = path.restricted(it, walk.P, P)
        walk = Walk(task, reduced)


def _tighten(walk: Walk, it: Iterate) -> tuple[Iterate, Status | Proof]:
    """Remove the primal perturbations. The dual ones stay, and keep the point from running away."""
    task, P = walk.task, walk.P
    tightening, watch = task.tightening(P), task.watch()
    zero = P.backend.xp.zeros_like(it.s)
    mark = it  # trends are measured from here
    while not (status := task.monitor.reason_to_stop()):
        before = it
        it, move = walk.step(
            it, Aim(zero if tightening else it.theta_p, zero, dual=0.0, stiffness=_proximal_term(P, it))
        )
        full = move.primal == 1
        if full and _is_inside(walk, before, it, watch):
            return it, Status.SUCCESS
        if full and tightening and tightening.is_due(it):
            it = _tightened(walk, tightening, it)

        stalled = watch.stalled(_distance_outside(P, it), full_step=full and not tightening)
        if stalled or _shows_a_trend(walk, mark, it):
            if proof := _explanation(walk, mark, it, stalled):
                return it, proof
            if watch.gives_up():
                return it, Status.STEP_TOO_SMALL
            mark = it
    return it, status


def _proximal_term(P: Polyhedron, it: Iterate) -> Array:
    """A least curvature for each variable. Those with far bounds or none would otherwise swamp the equations."""
    stiffness = (largest(P.backend, it.mu) or 1.0) / (TREND * (P.unit + abs(it.v))) ** 2
    return P.backend.xp.concat([stiffness[: P.n, :], 0 * stiffness[P.n :, :]])


def without_dependent_rows(task: Task, P: Polyhedron) -> tuple[Polyhedron, Array]:
    """The polyhedron without the equality rows that the others imply, and a mask on v of those."""
    dependent = _dependent_rows(P, task.monitor.ledger)
    if not P.backend.xp.any(dependent):
        return P, dependent
    dependent = dependent & task.control.remove_dependencies
    return P.with_bounds(dependent, -math.inf, math.inf), dependent


def _dependent_rows(P: Polyhedron, ledger: Ledger) -> Array:
    backend, n = P.backend, P.n
    rows, columns = Subset(backend, ~P.movable[n:, :]), Subset(backend, P.movable[:n, :])
    independent = independent_rows(P.A.take(rows.indices, columns.indices), P.accuracy.for_rank, ledger)
    return backend.xp.concat([backend.full((n, 1), False), rows.place(~independent)])


def onto_all_equalities(whole: Polyhedron, entry: Entry, it: Iterate) -> Iterate | None:
    """The iterate with its rounding shared among all the equalities, by their terms. None if no row was left out.

    A row that was left out collects the errors of those that imply it, though its own terms may be far smaller.
    """
    xp, n, face, task = whole.backend.xp, whole.n, whole, entry.walk.task
    for P, proof in entry.pins:
        face = face.with_bounds(xp.logical_or(*P.sides.split(proof.sides)), *[P.pinned(proof.sides).lower] * 2)
    if xp.all(face.movable == entry.walk.P.movable):
        return None
    v = xp.where(face.movable, it.v, face.lower)
    equal = xp.concat([whole.backend.full((n, 1), False), ~face.movable[n:, :]])
    elastic = face.with_bounds(equal, -1.0, 1.0)  # any range makes a row elastic
    newton = Newton(elastic, entry.walk.still, task.control, task.monitor.ledger)
    give = _ELASTIC * xp.concat([xp.ones_like(v[:n, :]), face.rounding_scale(v)])
    barrier = xp.maximum(entry.walk.P.sides.total(1 / it.s**2), 1 / (whole.unit + abs(v)) ** 2)
    newton.factorize(xp.where(equal, 1 / give**2, barrier))
    return it._replace(v=v + newton.solve(xp.zeros_like(v), face.residual(v))[0])


def _is_inside(walk: Walk, before: Iterate, it: Iterate, watch: Watch) -> bool:
    """A flat set seems to have room within the residual, so that must be as small as it will get."""
    backend = walk.P.backend
    settled = not largest(backend, it.theta_p) and largest(backend, 1 - it.s / before.s) < _SETTLED
    allowed = 1 if watch.idle or walk.task.control.stop_p is not None else SPARE
    return settled and walk.primal_error(it) <= allowed


def _tightened(walk: Walk, tightening: Tightening, it: Iterate) -> Iterate:
    theta = tightening.tightened(it.s, it.theta_p, walk.P.side_unit)
    mu = tightening.targets(it.mu, theta, path.first_target(walk.task.control))
    return it._replace(s=it.s - (it.theta_p - theta), theta_p=theta, mu=mu)


def _distance_outside(P: Polyhedron, it: Iterate) -> float:
    """A sum, so that progress on any side counts."""
    xp = P.backend.xp
    return max(it.tau, _VANISHED) * float(
        xp.sum(it.theta_p / P.side_unit) + xp.sum(abs(P.residual(it.v)) / P.unit[P.n :, :])
    )


def _is_barely_relaxed(walk: Walk, it: Iterate) -> bool:
    return 0 < largest(walk.P.backend, it.theta_p) < walk.task.control.perturbation_small


def _shows_a_trend(walk: Walk, mark: Iterate, it: Iterate) -> bool:
    """Slacks that keep shrinking belong to implicit equalities, and a tau that does so to an empty set."""
    return max(largest(walk.P.backend, mark.s / it.s), mark.tau / it.tau) >= TREND or _is_barely_relaxed(walk, it)


def _explanation(walk: Walk, mark: Iterate, it: Iterate, stalled: bool) -> Proof | None:
    """A proof of why the iterates went from `mark` to `it`: the set is empty, or some sides are flat."""
    P, ledger = walk.P, walk.task.monitor.ledger
    shrinkage, recession = mark.s / it.s, mark.tau / it.tau
    trend = largest(P.backend, shrinkage)
    y = it.y - mark.y / recession  # how the multipliers grew, in the present scale
    if stalled and (refutation := evidence.contradiction(P, it.v, ledger)) is not None:
        return Proof(P.backend.full(it.s.shape, False), refutation, fatal=True)
    if recession > _RECEDING or stalled:
        suspects = evidence.followers(shrinkage * recession, max(trend, recession)) & _is_near(P, it)
        if (refutation := evidence.emptiness(P, y, suspects, ledger)) is not None:
            return Proof(suspects, refutation, fatal=True)
    suspects = evidence.followers(shrinkage, trend)
    proof = evidence.flatness(P, walk.newton, it, y, suspects, ledger)
    if proof is None and _is_barely_relaxed(walk, it) and P.backend.xp.any(flat := _looks_flat(walk, it, suspects)):
        return Proof(flat, y, fatal=False, guessed=True)
    return proof


def _is_near(P: Polyhedron, it: Iterate) -> Array:
    """A far side has no part in a conflict, and its bound would magnify the noise in its weight."""
    return it.s < FAR * P.side_sizes(it.v)


def _looks_flat(walk: Walk, it: Iterate, suspects: Array) -> Array:
    """The sides that `perturbation_small` fixes without a proof, since only the relaxation gives them room."""
    control = walk.task.control
    reach = walk.P.side_unit / FAR if control.implicit_tol is None else control.implicit_tol
    return (it.s < reach + _RELAXED * it.theta_p) & ((it.s < TREND * it.theta_p) | suspects)
