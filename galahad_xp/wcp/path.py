"""The iterate of the perturbed-bounds method, where it starts, and its Newton step.

With S v - bound >= 0 the inequalities, an iterate has positive slacks s = S v - bound + theta_p and positive
dual variables z = (the true ones) + theta_d. The perturbations theta relax the bounds, and the aim is to
remove them while every product s z stays near its target.

Cartis and Gould (2006), Finding a point in the relative interior of a polyhedron, RAL-TR-2006-016.
"""

from typing import NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.polyhedron import Newton, Polyhedron

_TO_BOUNDARY = 0.9


class Iterate(NamedTuple):
    v: Array
    y: Array
    s: Array
    z: Array
    theta_p: Array
    theta_d: Array
    mu: Array  # the targets


class Aim(NamedTuple):
    """What a Newton step should remove, beside the primal residual and the distance from the targets."""

    theta_p: Array
    theta_d: Array
    dual: Array


class Move(NamedTuple):
    """How a step went."""

    primal: float
    dual: float
    backtracks: int
    error: float  # of the linear solve
    dv: Array
    dy: Array


def start(P: Polyhedron, newton: Newton, x0: Array, control: Control, relax: bool) -> Iterate:
    backend, xp, sides = P.backend, P.backend.xp, P.sides
    kind = control.initial_point
    kind = (0 if control.perturb_start > 0 or not relax else 2) if kind is None else kind
    unit = P.unit if control.prfeas is None else xp.full_like(P.unit, control.prfeas)
    margin = xp.minimum(unit, (P.upper - P.lower) / 2)

    def inside(v: Array) -> Array:
        return xp.minimum(xp.maximum(v, P.lower + margin), P.upper - margin)

    x = inside(xp.concat([x0, P.A @ x0]))[: P.n, :]
    v = inside(xp.concat([x, P.A @ x]))
    newton.factorize(1 / xp.where(P.movable, margin, 1.0) ** 2)
    onto_equalities = v + newton.solve(xp.zeros_like(v), P.residual(v))[0]
    if kind:
        v = onto_equalities if relax else inside(onto_equalities)

    least = sides.pick(unit, unit)
    shortfall = xp.maximum(least - (sides.gather(onto_equalities) - sides.bound), xp.zeros_like(least))
    theta = xp.zeros_like(least)
    if relax and kind == 0 and control.perturb_start > 0:
        theta = theta + control.perturb_start
    elif relax and sides.size:
        theta = shortfall if kind == 1 else least * xp.max(shortfall / least)
    s = xp.maximum(sides.gather(v) - sides.bound + theta, 1e-16 * xp.abs(sides.bound))
    mu = xp.full_like(s, control.mu_target if control.mu_target > 0 else 1.0)
    balance = control.balance_initial_complementarity
    z = mu / s if balance or (balance is None and not control.dufeas) else xp.full_like(s, control.dufeas or 1.0)
    return Iterate(v, backend.full((P.A.shape[0], 1), 0.0), s, z, theta, z, mu)


def restricted(it: Iterate, old: Polyhedron, new: Polyhedron) -> Iterate:
    """The iterate on a face of the polyhedron."""
    v = old.backend.xp.where(new.movable, it.v, new.lower)
    return Iterate(v, it.y, *(new.sides.pick(*old.sides.split(values)) for values in it[2:]))


def newton_step(P: Polyhedron, newton: Newton, it: Iterate, aim: Aim, corrector: bool) -> tuple[Iterate, Move]:
    backend, xp, sides, (v, y, s, z) = P.backend, P.backend.xp, P.sides, it[:4]
    ratio = z / s
    newton.factorize(sides.total(ratio))

    def direction(products: Array, theta_p: Array, h: Array, r: Array) -> tuple[Array, Array, Array, Array, float]:
        dv, dy, error = newton.solve(h + sides.spread(products / s + ratio * theta_p), r)
        ds = sides.gather(dv) - theta_p
        return dv, dy, ds, products / s - ratio * ds, error

    dv, dy, ds, dz, error = direction(it.mu - s * z, aim.theta_p, sides.spread(aim.theta_d) - aim.dual, P.residual(v))
    primal, dual, backtracks = _reach(backend, s, ds), _reach(backend, z, dz), 0
    v1, y1, s1, z1 = v + primal * dv, y + dual * dy, s + primal * ds, z + dual * dz
    if corrector:
        v2, y2, s2, z2, _ = direction(-ds * dz, xp.zeros_like(s), xp.zeros_like(v), xp.zeros_like(y))
        alpha = 1.0
        while alpha >= min(primal, dual) and backtracks < 20:  # else the straight step goes further
            ends = s + alpha * (ds + alpha * s2), z + alpha * (dz + alpha * z2)
            if xp.all((ends[0] > (1 - _TO_BOUNDARY) * s) & (ends[1] > (1 - _TO_BOUNDARY) * z)):
                v1, y1, (s1, z1) = v + alpha * (dv + alpha * v2), y + alpha * (dy + alpha * y2), ends
                primal = dual = alpha
                break
            alpha, backtracks = 0.8 * alpha, backtracks + 1
    new = Iterate(v1, y1, s1, z1, it.theta_p - primal * aim.theta_p, it.theta_d - dual * aim.theta_d, it.mu)
    return new, Move(primal, dual, backtracks, error, dv, dy)


def _reach(backend: Backend, values: Array, change: Array) -> float:
    """The longest step, up to 1, that leaves each value a share of itself."""
    fastest = largest(backend, -change / values)
    return 1.0 if fastest <= _TO_BOUNDARY else _TO_BOUNDARY / fastest


def largest(backend: Backend, values: Array) -> float:
    """The largest of some values, or zero if there are none."""
    return float(backend.xp.max(values)) if values.shape[0] else 0.0
