"""The iterate of the perturbed-bounds method, where it starts, and its Newton step.

With S v - bound >= 0 the inequalities, an iterate has positive slacks s = S v - bound + theta_p and positive
dual variables z = (the true ones) + theta_d. The perturbations theta relax the bounds, and the aim is to
remove them while every product s z stays near its target.

Cartis and Gould (2006), Finding a point in the relative interior of a polyhedron, RAL-TR-2006-016.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, LEAST, Array
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.polyhedron import Polyhedron, largest, largest_of_each

_TO_BOUNDARY = 0.9  # the share of a slack or a dual variable that one step may take
_BOLDLY = 0.98  # the same for a plain step, which correctors keep centred
_CORRECTORS = 2
_NEAR = 0.5  # a full step that changes no slack by this share needs no corrector
_LONGER, _PUSH = 1.5, 10  # how much longer a step a corrector aims at, and the most targets that it adds to a product
_ROUNDING = 1e-14  # a residual within this share of its terms is not worth a step
_RESOLVED = 1e-12  # a factorization has done its part if it leaves this share of the iterate's terms,
_SOLVED = 1e-8  # or this share of the step's,
_LEFT = 0.01  # or this share of what was to be removed
_INACCURATE = 1e-4  # a relative residual of the Newton equations that calls for another form of them


_Solve = Callable[[Array, Array], tuple[Array, Array, float]]


class Iterate(NamedTuple):
    """`s`, `z`, the perturbations and `mu` have an entry for each side."""

    v: Array
    y: Array  # the multipliers of M v = 0
    s: Array
    z: Array
    theta_p: Array
    theta_d: Array
    mu: Array  # the targets
    tau: float = 1.0  # see `_with_scale`: the product of all its changes so far
    kappa: float = 1.0  # tau's dual variable


class Aim(NamedTuple):
    """What a Newton step should remove, beside the primal residual and the distance from the targets."""

    theta_p: Array
    theta_d: Array
    dual: Array | float  # the residual of the dual equations
    stiffness: Array  # a floor on the diagonal of the Newton equations


class Move(NamedTuple):
    """How a step went. `primal` and `dual` are its lengths, and a full step has length 1."""

    primal: float
    dual: float
    backtracks: int
    error: float  # of the linear solve


def first_target(control: Control) -> float:
    return control.mu_target if control.mu_target > 0 else 1.0


def start(P: Polyhedron, newton: Newton, x0: Array, control: Control, relax: bool) -> Iterate:
    """The first iterate, of the kind that the option `initial_point` describes."""
    backend, xp, sides = P.backend, P.backend.xp, P.sides
    if (kind := control.initial_point) is None:
        kind = 0 if control.perturb_start > 0 or not relax else 2
    unit = P.unit if control.prfeas is None else xp.full_like(P.unit, control.prfeas)
    margin = xp.minimum(unit, (P.upper - P.lower) / 2)

    def inside(v: Array) -> Array:
        return xp.minimum(xp.maximum(v, P.lower + margin), P.upper - margin)

    x = inside(P.values(x0))[: P.n, :]
    v = inside(P.values(x))
    newton.factorize(1 / xp.where(P.movable, margin, 1.0) ** 2)
    onto_equalities = v + newton.solve(xp.zeros_like(v), P.residual(v))[0]
    if kind:
        v = onto_equalities if relax else inside(onto_equalities)

    least = sides.pick(unit, unit)
    shortfall = xp.maximum(least - P.slacks(onto_equalities), xp.zeros_like(least))
    theta = xp.zeros_like(least)
    if relax and kind == 0 and control.perturb_start > 0:
        theta = theta + control.perturb_start
    elif relax and sides.size:
        theta = shortfall if kind == 1 else least * xp.max(shortfall / least)
    s = xp.maximum(P.slacks(v) + theta, EPS * xp.abs(sides.bound))
    target = first_target(control)
    mu = xp.full_like(s, target)
    if (balance := control.balance_initial_complementarity) is None:
        balance = not control.dufeas
    z = mu / s if balance else xp.full_like(s, control.dufeas or 1.0)
    # All of z is perturbation, so the true dual variables start at zero.
    return Iterate(v, backend.full((P.A.shape[0], 1), 0.0), s, z, theta_p=theta, theta_d=z, mu=mu, kappa=target)


def restricted(it: Iterate, old: Polyhedron, new: Polyhedron) -> Iterate:
    """The iterate on a face of the polyhedron."""
    v = old.backend.xp.where(new.movable, it.v, new.lower)
    by_side = ("s", "z", "theta_p", "theta_d", "mu")
    kept = {name: new.sides.pick(*old.sides.split(getattr(it, name))) for name in by_side}
    return it._replace(v=v, y=0 * it.y, **kept)


class Direction(NamedTuple):
    v: Array
    y: Array
    s: Array
    z: Array

    def plus(self, weight: float, other: "Direction") -> "Direction":
        return Direction(*(a + weight * b for a, b in zip(self, other, strict=True)))


def newton_step(
    P: Polyhedron, newton: Newton, it: Iterate, aim: Aim, *, homogeneous: bool, corrector: bool
) -> tuple[Iterate, Move]:
    """A damped Newton step towards the targets and the aim. Its direction solves

    M dv = -M v,                 M'dy + S'dz = aim.dual - S' aim.theta_d,
    ds = S dv - aim.theta_p,     z ds + s dz = mu - s z.
    """
    backend, xp, sides = P.backend, P.backend.xp, P.sides
    v, y, s, z = it.v, it.y, it.s, it.z
    r = _worth_removing(P, v)
    newton.factorize(xp.maximum(sides.total(z / s), aim.stiffness))

    direction = partial(_direction, P, newton.solve, it)
    step, error = direction(it.mu - s * z, aim.theta_p, sides.spread(aim.theta_d) - aim.dual, r)
    if _takes_more_care(P, newton, it, step.v, r, error):
        return newton_step(P, newton, it, aim, homogeneous=homogeneous, corrector=corrector)
    dtau = dkappa = 0.0
    if homogeneous:
        step, dtau, dkappa = _with_scale(P, it, step, direction(-s * z, aim.theta_p, 0.0, r)[0])

    primal = _reach(backend, s, step.s, -dtau)
    dual = _reach(backend, z, step.z, -dkappa / it.kappa)
    step = Direction(primal * step.v, dual * step.y, primal * step.s, dual * step.z)
    backtracks = 0
    if corrector:  # for the term ds dz that the linear equations leave out
        bend = direction(-step.s * step.z, 0.0, 0.0, xp.zeros_like(y))[0]
        weight = min(_reach(backend, s + step.s, bend.s), _reach(backend, z + step.z, bend.z))
        step = step.plus(weight, bend)
        backtracks = int(weight < 1)

    scale = 1 + primal * dtau  # the iterate is divided by it, so that tau is 1 again
    new = Iterate(
        v=v + step.v / scale,
        y=(y + step.y) * scale,
        s=(s + step.s) / scale,
        z=(z + step.z) * scale,
        theta_p=(it.theta_p - primal * aim.theta_p) / scale,
        theta_d=(it.theta_d - dual * aim.theta_d) * scale,
        mu=it.mu,
        tau=max(it.tau * scale, LEAST),
        kappa=(it.kappa + dual * dkappa) * scale,
    )
    return new, Move(primal, dual, backtracks, error)


def plain_step(
    P: Polyhedron, newton: Newton, it: Iterate, residual: Array, base: Iterate | None = None, careful: bool = False
) -> tuple[Iterate, Move]:
    """A damped step towards the targets that removes the perturbations, the primal residual and the dual `residual`.

    It factorizes and corrects, unless the last factors, made at `base`, are to serve again.
    A corrector centres the products of a longer step, which then often fits. It costs far less than new factors.
    Gondzio (1996), Computational Optimization and Applications 6, 137-156.
    """
    backend, direction = P.backend, partial(_direction, P, partial(newton.solve, roughly=True), base or it)

    def lengths(step: Direction) -> tuple[float, float]:
        primal, dual = largest_of_each(backend, -step.s / it.s, -step.z / it.z)
        return _BOLDLY / max(primal, _BOLDLY), _BOLDLY / max(dual, _BOLDLY)

    if base is None:
        newton.factorize(P.sides.total(it.z / it.s))
    theta, r = it.s - P.slacks(it.v), _worth_removing(P, it.v)
    step, error = direction(it.mu - it.s * it.z, theta, -residual, r)
    if careful and base is None and _takes_more_care(P, newton, it, step.v, r, error):
        return plain_step(P, newton, it, residual, careful=True)
    reach = lengths(step)
    for _ in range(0 if base else _CORRECTORS):
        if min(reach) == 1 and largest(backend, abs(step.s) / it.s) < _NEAR:
            break
        primal, dual = (min(_LONGER * length + 0.1, 1.0) for length in reach)
        missed = it.mu - (it.s + primal * step.s) * (it.z + dual * step.z)
        bend = direction(backend.clip(missed, -it.mu, _PUSH * it.mu), 0.0, 0.0, 0 * it.y)[0]
        trials = (step.plus(weight, bend) for weight in (1.0, 0.5))
        if not (longer := next(((t, new) for t in trials if sum(new := lengths(t)) >= sum(reach)), None)):
            break
        step, reach = longer
    primal, dual = reach
    v, s, y, z = it.v + primal * step.v, it.s + primal * step.s, it.y + dual * step.y, it.z + dual * step.z
    return it._replace(v=v, y=y, s=s, z=z, theta_p=(1 - primal) * theta), Move(primal, dual, 0, error)


def _direction(
    P: Polyhedron, solve: _Solve, at: Iterate, products: Array, theta_p: Array | float, h: Array | float, r: Array
) -> tuple[Direction, float]:
    """The solution of the Newton equations at an iterate, and its relative residual."""
    ratio, pull = at.z / at.s, products / at.s
    dv, dy, error = solve(h + P.sides.spread(pull + ratio * theta_p), r)
    ds = P.sides.gather(dv) - theta_p
    return Direction(dv, dy, ds, pull - ratio * ds), error


def _worth_removing(P: Polyhedron, v: Array) -> Array:
    """The residual, unless it is rounding. Chasing that of wide variables would shake the narrow ones."""
    r = P.residual(v)
    return r if largest(P.backend, abs(r) - _ROUNDING * P.rounding_scale(v)) > 0 else 0 * r


def _takes_more_care(P: Polyhedron, newton: Newton, it: Iterate, dv: Array, r: Array, error: float) -> bool:
    """Whether a step is too inaccurate, and the equations have turned to a better form."""
    short = _falls_short(P, it, dv, r)
    return (short or error > _INACCURATE) and newton.take_more_care(balance_only=not short)


def _falls_short(P: Polyhedron, it: Iterate, dv: Array, r: Array) -> bool:
    """Whether a step leaves much of the residual r, and more than rounding explains."""
    backend, xp, unit = P.backend, P.backend.xp, P.unit[P.n :, :]
    left = xp.abs(r + P.residual(dv))
    left = xp.where(left > _RESOLVED * P.rounding_scale(it.v) + _SOLVED * P.terms(dv), left, 0.0)
    relaxed = largest(backend, it.theta_p / P.side_unit)
    return largest(backend, left / unit) > _LEFT * max(relaxed, largest(backend, xp.abs(r) / unit))


def _with_scale(P: Polyhedron, it: Iterate, step: Direction, other: Direction) -> tuple[Direction, float, float]:
    """Let a variable tau multiply every bound, with a dual variable kappa and a barrier term of its own.

    A polyhedron far beyond the start then draws near as tau shrinks, and an empty one drives tau to zero.
    `other` is what a unit change of tau adds to the step. Returns the step and the changes of tau and kappa.
    """
    backend = P.backend
    slack, r = it.s - it.theta_p, P.residual(it.v)
    mu = largest(backend, it.mu) or 1.0
    first, second = backend.read(*((backend.dot(slack, d.z) + backend.dot(r, d.y))[0] for d in (step, other)))
    dtau = (mu - it.kappa + first) / (it.kappa + abs(second))
    dkappa = mu - it.kappa - it.kappa * dtau
    step = step.plus(dtau, other)
    return step._replace(s=step.s + dtau * it.s), dtau, dkappa


def _reach(backend: Backend, values: Array, change: Array, also: float = 0.0) -> float:
    """The longest step, up to 1, that leaves each value a share of itself. `also` is one more rate of fall."""
    fastest = max(largest(backend, -change / values), also)
    return 1.0 if fastest <= _TO_BOUNDARY else _TO_BOUNDARY / fastest
