"""Turning a trend of the iterates into a proof.

When some slacks keep shrinking, the multipliers grow along a y whose forces M'y are balanced by those sides
alone. If that holds exactly, the sides are implicit equalities, or the polyhedron is empty. So the trend is
projected onto the equations that it must satisfy, and is believed only if what is left of them is rounding.
"""

import math
from typing import NamedTuple

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.rank import exact_null_vector, null_component
from galahad_xp.linalg.sides import Subset
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import Polyhedron
from galahad_xp.wcp.tolerances import FAR, NOISE, TREND

_ROUNDS = 25  # of projecting, and dropping the suspects that the projection clears
_SURVIVES = 0.01  # a suspect that keeps less of its weight in a projection is cleared
_LEVERAGE = 1e3  # how far a proof may magnify the rounding of its terms
_SPREAD = 1e-8  # the least weight, beside the largest, that a projection can respect
_NOTHING = 1e-11  # a gap that is this share of the suspects' present slacks is none, even if it has no terms


class Proof(NamedTuple):
    """Multipliers that show some sides to be flat, or the polyhedron empty."""

    sides: Array
    vector: Array
    fatal: bool  # whether it is empty
    guessed: bool = False  # the caller asked not to wait for a proof


def followers(factors: Array, trend: float) -> Array:
    """The sides whose slacks changed by a factor that is nearer the trend than none, on a logarithmic scale."""
    return factors > max(math.sqrt(trend), 2)


class _Equations:
    """B'u = 0, for the entries of u that are in play. The others are zero."""

    def __init__(self, P: Polyhedron, M: Matrix, in_play: Array, binding: Array, unit: Array, ledger: Ledger) -> None:
        self._rows, columns = Subset(P.backend, in_play), Subset(P.backend, binding)
        self._B = M.take(self._rows.indices, columns.indices).scaled(columns=columns.pick(unit))
        self._tolerance, self._ledger = P.accuracy.entries, ledger

    def projected(self, u: Array) -> Array:
        return self._rows.place(null_component(self._B, self._rows.pick(u), self._tolerance, self._ledger))

    def exact(self, u: Array) -> Array | None:
        """A projected u without its noise, if each equation then holds to the accuracy of its own terms."""
        found = exact_null_vector(self._B, self._rows.pick(u), self._tolerance, self._ledger)
        return None if found is None else self._rows.place(found)


def _balance(P: Polyhedron, held: Array, ledger: Ledger, y: Array | None = None) -> _Equations:
    """For the multipliers that put no force on the entries of v that are not held.

    With `y`, each force is measured by its own terms, so that a projection spares the small entries of y.
    """
    unit = P.unit
    if y is not None:
        terms = P.force_terms(y) * unit
        unit = unit / P.backend.clip(terms, _SPREAD * float(P.backend.xp.max(terms)) or 1.0, math.inf)
    return _Equations(P, P.A, held[P.n :, :], ~held[: P.n, :], unit[: P.n, :], ledger)


def standstill(P: Polyhedron, held: Array, ledger: Ledger) -> _Equations:
    """For the directions in x that change no entry of v that is held."""
    return _Equations(P, P.A.T, ~held[: P.n, :], held[P.n :, :], 1 / P.unit[P.n :, :], ledger)


def _total(P: Polyhedron, values: Array) -> float:
    return float(P.backend.xp.sum(values))


def _noise(P: Polyhedron) -> float:
    """The share of its terms that a projection may leave."""
    return NOISE if P.accuracy.entries <= 10 * NOISE else P.accuracy.entries


def weights(P: Polyhedron, y: Array) -> Array:
    """-M'y, with zero for the forces that cancel."""
    w = -P.forces(y)
    return P.backend.xp.where(abs(w) <= 2 * P.accuracy.entries * P.force_terms(y), 0.0, w)


def emptiness(P: Polyhedron, y: Array, suspects: Array, ledger: Ledger) -> Array | None:
    """Multipliers that prove the polyhedron empty, by Farkas's lemma.

    The suspects alone make the shortest proof. Failing that, whatever has two bounds can bear a force of either sign.
    """
    low, high = P.sides.split(suspects)
    boxed = P.upper - P.lower <= FAR * P.unit
    found = _farkas(P, y, low | ~P.movable, high | ~P.movable, ledger)
    if found is None and P.backend.xp.any(boxed & P.movable):
        return _farkas(P, y, low | boxed, high | boxed, ledger)
    return found


def _farkas(P: Polyhedron, y: Array, below: Array, above: Array, ledger: Ledger) -> Array | None:
    """From y, a proof that weighs only the marked lower and upper bounds."""
    xp, held = P.backend.xp, below | above
    for _ in range(_ROUNDS):
        held = held & xp.where(P.forces(y) < 0, below, above)
        balance = _balance(P, held, ledger)
        y = balance.projected(y)
        w = -P.forces(y)
        borne = held & xp.where(w > 0, below, above)
        bound = xp.where(borne, xp.where(w > 0, P.lower, P.upper), 0.0)
        if not (value := _total(P, w * bound)) > P.doubt(y, bound):
            return None
        leak = _total(P, xp.where(borne, 0.0, abs(w)) * P.unit)  # the forces that no bound bears
        if leak <= _noise(P) * _total(P, P.force_terms(y) * P.unit) and leak <= value / TREND:
            exact = _balance(P, borne, ledger).exact(y)
            return exact if exact is not None and _refutes(P, exact) else None
        if xp.all(borne == held):
            return None
    return None


def _refutes(P: Polyhedron, y: Array) -> bool:
    xp, w = P.backend.xp, weights(P, y)
    bound = xp.where(w != 0, xp.where(w > 0, P.lower, P.upper), 0.0)
    return P.backend.all_finite(bound) and _total(P, w * bound) > P.doubt(y, bound)


def contradiction(P: Polyhedron, v: Array, ledger: Ledger) -> Array | None:
    """Multipliers that prove the equalities alone inconsistent. Any v will do."""
    xp, none = P.backend.xp, P.backend.full((P.sides.size, 1), False)
    v = xp.where(P.movable, v, P.lower)
    moving = P.A.scaled(columns=xp.where(P.movable, P.unit, 0.0)[: P.n, :]).T.column_squares()
    y = -P.residual(v) / xp.where(moving > 0, moving, P.unit[P.n :, :] ** 2)
    y = _balance(P, ~P.movable, ledger).projected(y)
    return emptiness(P, y, none, ledger) if -_total(P, y * P.residual(v)) > P.doubt(y, v) else None


def flatness(P: Polyhedron, newton: Newton, it: Iterate, y: Array, suspects: Array, ledger: Ledger) -> Proof | None:
    """Multipliers that prove some suspects to be implicit equalities or, if fatal, the polyhedron empty."""
    xp = P.backend.xp
    expected = -P.sides.gather(P.forces(y))  # the weight of each side before any projection
    suspects = suspects & (expected > 0)
    for _ in range(_ROUNDS):
        if not xp.any(suspects):
            return None
        face = P.pinned(suspects)
        balance = _balance(P, ~face.movable, ledger, y)
        v = xp.where(face.movable, it.v, face.lower)
        y = balance.projected(y)
        z = -P.sides.gather(P.forces(y))
        if xp.any(suspects & (z < _SURVIVES * expected)):
            suspects = suspects & (z >= math.sqrt(_SURVIVES) * expected)
            continue
        # For every feasible point, the suspects' slacks weighted by z add up to -gap, give or take the leak.
        reach = xp.where(face.movable, newton.widths(), 0.0)
        gap = -_total(P, y * P.residual(v))
        leak = _total(P, abs(P.forces(y)) * reach)
        typical = _total(P, xp.where(suspects, z * it.s, 0.0)) / int(xp.count_nonzero(suspects))
        doubt = P.doubt(y, v) + _NOTHING * typical
        if gap > doubt:
            refutation = emptiness(P, y, suspects, ledger)
            return None if refutation is None else Proof(suspects, refutation, fatal=True)
        if gap < -doubt or leak > _noise(P) * _total(P, P.force_terms(y) * reach) + _NOTHING * typical:
            return None
        if not xp.any(loose := suspects & (z * _resolution(P, it, v) < leak + abs(gap) + P.rounding(y, v))):
            return _pin(P, balance.exact(y), suspects)
        suspects = suspects & ~loose
    return None


def _resolution(P: Polyhedron, it: Iterate, v: Array) -> Array:
    """Dependent rows can inflate y until its rounding would excuse anything. So a proof must hold each slack
    below this: far below its present value, or within some roundings of its terms."""
    terms = P.value_terms(v[: P.n, :]) + P.unit
    rounding = P.accuracy.entries * terms + P.accuracy.rounding * P.offset
    return P.backend.xp.maximum(it.s / TREND, _LEVERAGE * P.sides.pick(rounding, rounding))


def _pin(P: Polyhedron, y: Array | None, suspects: Array) -> Proof | None:
    """The proof for the suspects that keep their weight, if none of them has the wrong sign."""
    if y is None:
        return None
    xp, z = P.backend.xp, P.sides.gather(weights(P, y))
    holds = xp.any(suspects & (z > 0)) and not xp.any(suspects & (z < 0))
    return Proof(suspects & (z > 0), y, fatal=False) if holds else None
