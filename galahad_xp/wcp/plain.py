"""Plain primal-dual Newton steps to the centre. They need no proof, and give up where the set seems to call for one."""

import math

from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.wcp import evidence, path, rays
from galahad_xp.wcp.centring import Centre
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.entering import Entry, without_dependent_rows
from galahad_xp.wcp.evidence import Proof
from galahad_xp.wcp.frames import Frame
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import Polyhedron, largest
from galahad_xp.wcp.problem import Start
from galahad_xp.wcp.tolerances import FAR, NOISE, SPARE, TREND
from galahad_xp.wcp.walk import Task, Walk

_OF_THE_PHASES = """initial_point perturb_start prfeas dufeas balance_initial_complementarity use_corrector
    perturbation_small infeas_max required_infeas_reduction""".split()
_STEPS = 25
_SHORTFALL = 2  # what the steps may lack of full length, all told. On a set that is flat, empty or open, none is full.
_IDLE = 0.7  # a full step that gains nothing counts for so much of that
_DRIFT = 0.3  # factors serve for more steps until a slack or a dual variable has changed by this share
_FEW = 8  # dependent rows, that the last factors find more quickly than a search of its own
_CLEARLY = 1e-6  # the share of its width by which a direction must move a variable, to be sure that it is not noise
_VANISHED = 1e-7  # the share of a random vector that a projection leaves if it should leave nothing


def suits(task: Task, P: Polyhedron, start: Start) -> bool:
    """Whether the target is known, and no option asks for a certain course of the two phases."""
    control = task.control
    changed = any(getattr(control, name) != getattr(Control, name) for name in _OF_THE_PHASES)
    steered = changed or task.strategy is not None
    return not steered and (control.mu_target > 0 or start.mu > 0 or not P.backend.xp.any(task.g != 0))


def centre(task: Task, frame: Frame, start: Start) -> tuple[Entry, Centre] | None:
    """Where the steps ended, as the two phases would tell it. None if they gave up."""
    face, xp, ledger = frame.P, frame.P.backend.xp, task.monitor.ledger
    task, pins = task._replace(phase="newton"), []
    mu = start.mu if task.control.mu_target <= 0 and xp.any(task.g != 0) else path.first_target(task.control)
    for marks, y in start.pins:
        pins.append((face, Proof(face.sides.pick(*marks), y / frame.stretch, fatal=False)))
        face = face.pinned(pins[-1][1].sides)
    it, directions = _first_iterate(task, frame, face, start, mu), None
    status = dependent = None
    if not pins:  # few rows may depend on others, which need not be known beforehand
        walk = Walk(task, face)
        status, it = _iterate(walk, it, mu)
        if status is None:
            return None
        if status is Status.SUCCESS and (found := _few_dependent_rows(walk, it)):
            (it, dependent), directions = found, _directions(walk)
    if dependent is None:
        reduced, dependent = without_dependent_rows(task, frame.P)
        if pins:
            reduced = without_dependent_rows(task, face.with_bounds(dependent, -math.inf, math.inf))[0]
        if reduced is not frame.P and not status:
            if evidence.contradiction(face, it.v, ledger) is not None:
                return None
            walk = Walk(task, reduced)
            status, it = _iterate(walk, it, mu)
    if status is None or (status is Status.SUCCESS and rays.line(walk.P, task.g, ledger)[0]):
        return None
    return Entry(status, walk, it, pins, dependent), Centre(status, it, mu, [], directions)


def _first_iterate(task: Task, frame: Frame, P: Polyhedron, start: Start, mu: float) -> Iterate:
    """The sides that the point does not clear are relaxed. Without a point, all are, from the middle of the box."""
    backend, xp, n, sides = P.backend, P.backend.xp, P.n, P.sides
    if start.x is None:
        near = xp.minimum(xp.maximum(0 * P.unit, P.lower + P.unit), P.upper - P.unit)
        x = xp.where(P.upper - P.lower <= FAR * P.unit, (P.lower + P.upper) / 2, near)[:n, :]
    else:
        x = xp.where(P.movable[:n, :], start.x - frame.origin, P.lower[:n, :])
    v = xp.where(P.movable, P.values(x), P.lower)
    slacks, targets = P.slacks(v), task.targets(P, mu)
    size = P.value_terms(x) + P.offset
    s = xp.where(slacks > max(NOISE, P.accuracy.entries) * sides.pick(size, size), slacks, 0.0)
    y = 0 * frame.stretch
    if start.duals is not None:  # a side that has come nearer stays where it was, at first
        stretch = xp.concat([xp.ones_like(x), frame.stretch])
        y = ((start.duals[0] + start.duals[1]) / stretch)[n:, :]
        earlier = sides.pick(start.duals[0] / stretch, -start.duals[1] / stretch)
        s = xp.maximum(s, backend.quotient(task.targets(P, start.mu), earlier))
    if xp.any(s == 0):
        s = xp.where(s > 0, s, xp.maximum(-slacks, _widths(P, s)))
    if start.x is None and sides.size:
        violations = xp.where(slacks < 0, slacks / P.side_unit, 0.0)
        s = xp.maximum(s, P.side_unit * math.sqrt(float(xp.mean(violations**2))))
    return Iterate(v, y, s, targets / s, theta_p=s - slacks, theta_d=0 * s, mu=targets)


def _widths(P: Polyhedron, s: Array) -> Array:
    """For each side, its change across the Dikin ellipsoid of those with a slack s, if that had no slant."""
    xp, n, squares = P.backend.xp, P.n, P.A.squared()
    curvature = P.sides.total(P.backend.quotient(1.0, s * s))
    curvature = curvature[:n, :] + squares.T @ curvature[n:, :]
    of_x = xp.where(P.movable[:n, :], xp.where(curvature > 0, 1 / curvature, P.unit[:n, :] ** 2), 0.0)
    widths = xp.sqrt(xp.concat([of_x, squares @ of_x]))
    return P.sides.pick(*[xp.where((widths > 0) & (widths < FAR * P.unit), widths, P.unit)] * 2)


def _iterate(walk: Walk, it: Iterate, mu: float) -> tuple[Status | None, Iterate]:
    """Step until the centre is reached, with each set of factors for as long as it serves. None is for giving up."""
    P, monitor, first = walk.P, walk.task.monitor, it
    it = it._replace(y=P.backend.xp.where(P.free[P.n :, :], 0.0, it.y))
    residual, shortfall = walk.dual_residual(it), 0.0
    for _ in range(_STEPS):
        if status := monitor.reason_to_stop():
            return status, it
        base, errors, serves = it, (math.inf, math.inf), True
        while serves:
            it, move = path.plain_step(P, walk.newton, it, residual, None if it is base else base, P.has_equalities)
            residual, length = walk.dual_residual(it), min(move.primal, move.dual)
            before, errors = errors, _errors(walk, it, mu, residual) if length == 1 else (math.inf, math.inf)
            gains = any(old > 1 and new < old / 2 for new, old in zip(errors, before, strict=True))
            serves = gains and max(errors) > 1 and _drift(P, base, it) < _DRIFT
        if not (P.backend.all_finite(it.v) and P.backend.all_finite(it.z)):
            break
        walk.record(it, move, it.theta_p, residual)
        if max(errors) <= 1:
            return Status.SUCCESS, it
        shortfall += 1 - length if gains or length < 1 else _IDLE
        if shortfall > _SHORTFALL or (length < 1 and _shows_a_trend(P, first, it)):
            break
    return monitor.reason_to_stop(), it


def _errors(walk: Walk, it: Iterate, mu: float, residual: Array) -> tuple[float, float]:
    """Of the products and, once those will do, of the linear equations; in multiples of what is allowed."""
    if not (centring := walk.centring_error(it, it.mu, it.mu)) <= 1:
        return centring, math.inf
    spare = SPARE if walk.task.control.stop_p is None else 1  # a flat set seems to have room within the residual
    return centring, max(walk.primal_error(it) / spare, walk.dual_error(it, mu, residual))


def _drift(P: Polyhedron, base: Iterate, it: Iterate) -> float:
    return largest(P.backend, P.backend.xp.maximum(abs(it.s / base.s - 1), abs(it.z / base.z - 1)))


def _shows_a_trend(P: Polyhedron, first: Iterate, it: Iterate) -> bool:
    """Whether a slack has all but vanished, as a flat side's does, or outgrown the set, as an open side's does."""
    xp = P.backend.xp
    vanishes = TREND * it.s < xp.minimum(first.s, P.side_unit)
    is_open = (it.s > TREND * xp.maximum(first.s, P.side_unit)) & (P.sides.pick(P.upper, -P.lower) == math.inf)
    return bool(xp.any(vanishes | is_open))


def _few_dependent_rows(walk: Walk, it: Iterate) -> tuple[Iterate, Array] | None:
    """The iterate without multipliers for the dependent equalities, and a mask on v of those, by the last factors.

    What a projection leaves of random multipliers is a combination of rows that vanishes. None if they are many,
    conflict, or leave any doubt.
    """
    P, backend, xp, n = walk.P, walk.P.backend, walk.P.backend.xp, walk.P.n
    equal, dependent, y = ~P.movable[n:, :], backend.full(it.y.shape, False), it.y
    if not P.has_equalities:
        return it, backend.full(it.v.shape, False)
    widths = xp.where(P.movable, walk.newton.widths(), 0.0)
    lengths, random = P.magnitudes @ widths[:n, :], backend.random((y.shape[0], _FEW + 1))
    found: list[tuple[Array, int]] = []
    for k in range(_FEW + 1 if xp.all(lengths > 0) else 0):
        null = xp.where(equal, random[:, k : k + 1] / lengths, 0.0)
        for earlier, row in found:
            null = null - null[row, 0] * earlier
        for _ in range(2):
            null = null + walk.newton.solve(xp.where(P.movable, P.forces(null), 0.0), 0 * y, roughly=True)[1]
            for earlier, row in found:
                null = null - null[row, 0] * earlier
            if largest(backend, abs(null) * lengths) < _VANISHED:
                dependent = xp.concat([backend.full((n, 1), False), dependent & walk.task.control.remove_dependencies])
                return it._replace(y=y), dependent
        row = int(xp.argmax((abs(null) * lengths)[:, 0]))
        null = xp.where(equal, null, 0.0) / null[row, 0]
        vanishes = largest(backend, abs(P.forces(null)) * widths) <= NOISE * float(lengths[row, 0])
        if not vanishes or abs(float(xp.sum(null * P.residual(it.v)))) > P.doubt(null, it.v):
            break
        found.append((null, row))
        y, dependent = y - y[row, 0] * null, dependent | (backend.arange(y.shape[0])[:, None] == row)
    return None


def _directions(walk: Walk) -> Array | None:
    """Random directions along the set, if they clearly move every variable that its own bounds let move."""
    P, backend, xp, n = walk.P, walk.P.backend, walk.P.backend.xp, walk.P.n
    widths, found = walk.newton.widths(), []
    for k in range(2 if P.has_equalities else 0):  # one may miss a variable by chance
        forces = backend.quotient(backend.random((widths.shape[0], k + 1))[:, k:], widths)
        d = walk.newton.solve(forces, 0 * forces[n:, :], roughly=True)[0]
        if xp.any(abs(P.residual(d)) > P.accuracy.entries * P.terms(d)):
            d = d + walk.newton.solve(0 * d, P.residual(d), roughly=True)[0]
        found.append(d[:n, :])
        moves = xp.max(abs(xp.concat(found, axis=1)), axis=1)[:, None] / P.unit[:n, :]
        least = xp.maximum(_CLEARLY * (widths / P.unit)[:n, :], math.sqrt(EPS) * xp.max(moves))
        if xp.all((moves > least) | ~P.movable[:n, :]):
            return xp.concat(found, axis=1)
    return None
