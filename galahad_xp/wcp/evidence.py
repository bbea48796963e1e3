"""Turning a trend of the iterates into a proof.

When some slacks keep shrinking, the multipliers grow along a y whose forces M'y are balanced by those sides
alone. If that holds exactly, the sides are implicit equalities, or the polyhedron is empty. When some slacks
keep growing, the iterates follow a ray. In each case the trend is projected onto the equations that it must
satisfy, and is believed only if what is left of them is rounding.
"""

from typing import NamedTuple

from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.rank import null_component
from galahad_xp.linalg.sides import Subset
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import Polyhedron

_ROUNDS = 25
_ROUNDING = 1e-13


class Proof(NamedTuple):
    """Some sides, a vector that shows what they have in common, and whether it shows more than that."""

    sides: Array
    vector: Array
    fatal: bool


def _total(P: Polyhedron, values: Array) -> float:
    return float(P.backend.xp.sum(values))


def _balanced(P: Polyhedron, y: Array, held: Array, ledger: Ledger) -> Array:
    """The part of y that puts no force on the entries of v that are not held."""
    rows, columns = Subset(P.backend, held[P.n :, :]), Subset(P.backend, ~held[: P.n, :])
    B = P.A.take(rows.indices, columns.indices).scaled(columns=columns.pick(P.unit[: P.n, :]))
    return rows.place(null_component(B, rows.pick(y), ledger))


def emptiness(P: Polyhedron, y: Array, suspects: Array, tolerance: float, ledger: Ledger) -> Array | None:
    """Multipliers that prove the polyhedron empty, by Farkas's lemma."""
    xp = P.backend.xp
    boxed = xp.isfinite(P.lower) & xp.isfinite(P.upper)  # these can bear a force of either sign
    held = boxed | xp.logical_or(*P.sides.split(suspects))
    for _ in range(_ROUNDS):
        bound = xp.where(-P.forces(y) > 0, P.lower, P.upper)
        held = held & (xp.isfinite(bound) | boxed)
        y = _balanced(P, y, held, ledger)
        w, terms = -P.forces(y), P.force_terms(y)
        bound = xp.where(w > 0, P.lower, P.upper)
        borne = held & xp.isfinite(bound)
        value, size = _total(P, xp.where(borne, w * bound, 0.0)), _total(P, xp.where(borne, terms * xp.abs(bound), 0.0))
        leak, leak_size = _total(P, xp.where(borne, 0.0, xp.abs(w)) * P.unit), _total(P, terms * P.unit)
        if not value > tolerance * size:
            return None
        if leak <= _ROUNDING * leak_size and leak <= 1e-3 * value:
            return y
        if xp.all(borne == held):
            return None
    return None


def contradiction(P: Polyhedron, v: Array, tolerance: float, ledger: Ledger) -> Array | None:
    """Multipliers that prove the equalities alone inconsistent. Any v that keeps the fixed entries will do."""
    xp, none = P.backend.xp, P.backend.full((P.sides.size, 1), False)
    moving = P.A.scaled(columns=xp.where(P.movable, P.unit, 0.0)[: P.n, :]).T.column_squares()
    y = _balanced(P, -P.residual(v) / xp.where(moving > 0, moving, 1.0), ~P.movable, ledger)
    return emptiness(P, y, none, tolerance, ledger)


def flatness(
    P: Polyhedron, newton: Newton, it: Iterate, y: Array, suspects: Array, tolerance: float, ledger: Ledger
) -> Proof | None:
    """Multipliers that prove some suspects to be implicit equalities or, if fatal, the polyhedron empty."""
    xp, widths = P.backend.xp, newton.widths()
    expected = -P.sides.gather(P.forces(y))
    suspects = suspects & (expected > 0)
    for _ in range(_ROUNDS):
        if not xp.any(suspects):
            return None
        face = P.pinned(suspects)
        y = _balanced(P, y, ~face.movable, ledger)
        forces = P.forces(y)
        z = -P.sides.gather(forces)
        if xp.any(suspects & (z < 0.01 * expected)):
            suspects = suspects & (z >= 0.1 * expected)
            continue
        # For every feasible point, the suspects' slacks weighted by z add up to -gap, give or take the leak.
        v, reach = xp.where(face.movable, it.v, face.lower), xp.where(face.movable, widths, 0.0)
        gap, size = -_total(P, y * P.residual(v)), _total(P, xp.abs(y) * P.terms(v))
        leak, leak_size = _total(P, xp.abs(forces) * reach), _total(P, P.force_terms(y) * reach)
        typical = _total(P, xp.where(suspects, z * it.s, 0.0)) / int(xp.count_nonzero(suspects))
        floor = 1e-11 * typical
        if gap > tolerance * size + floor:
            refutation = emptiness(P, y, suspects, tolerance, ledger)
            return None if refutation is None else Proof(suspects, refutation, True)
        exact = leak <= _ROUNDING * leak_size + floor and gap >= -_ROUNDING * size - floor
        # Dependent rows can inflate y until its rounding would excuse anything. So the proof must hold
        # a slack far below its present value, or below the tolerance.
        if leak + abs(gap) > 1e-3 * typical:
            suspects = suspects & (leak + abs(gap) <= 1e-9 * z * (P.side_unit + xp.abs(P.sides.bound)))
        return Proof(suspects, y, False) if exact and xp.any(suspects) else None
    return None


def recession(P: Polyhedron, g: Array, dv: Array, suspects: Array, ledger: Ledger) -> Proof | None:
    """A ray along which some suspects' slacks grow and g'x stays level or, if fatal, falls."""
    backend, xp, n, unit = P.backend, P.backend.xp, P.n, P.unit
    expected, dx = P.sides.gather(dv), dv[:n, :]
    suspects = suspects & (expected > 0)
    for _ in range(_ROUNDS):
        held = ~P.movable | (P.sides.total(xp.astype(~suspects, xp.float64)) > 0)
        rows, columns = Subset(backend, held[n:, :]), Subset(backend, ~held[:n, :])
        B = P.A.take(rows.indices, columns.indices).scaled(rows=rows.pick(1 / unit[n:, :]))
        dx = columns.place(null_component(B.T, columns.pick(dx), ledger))
        ray = xp.concat([dx, P.A @ dx])
        rates = P.sides.gather(ray)
        if xp.any(suspects & (rates < 0.01 * expected)):
            suspects = suspects & (rates >= 0.01 * expected)
            continue
        if _total(P, xp.where(held, xp.abs(ray), 0.0) / unit) > 100 * _ROUNDING * _total(P, xp.abs(ray) / unit):
            return None
        slope, slope_size = _total(P, g * ray), _total(P, xp.abs(g * ray))
        level = abs(slope) <= 1e-9 * slope_size or slope_size <= 1e-6 * _total(P, xp.abs(g * dv))
        if not level and slope < 0:
            return Proof(suspects, ray, True)
        return Proof(suspects, ray, False) if level and xp.any(suspects) else None
    return None


def downhill_line(P: Polyhedron, g: Array, ledger: Ledger) -> Array | None:
    """A direction that changes no slack, and along which g'x falls."""
    xp = P.backend.xp
    if not xp.any(P.free & (g != 0)):
        return None
    squares = P.A.scaled(rows=xp.where(P.free, 0.0, 1 / P.unit)[P.n :, :]).column_squares()
    dx = -g[: P.n, :] * xp.where(squares > 0, 1 / squares, P.unit[: P.n, :] ** 2)
    proof = recession(P, g, xp.concat([dx, P.A @ dx]) * xp.astype(P.free, xp.float64), P.side_unit < 0, ledger)
    return proof and proof.vector
