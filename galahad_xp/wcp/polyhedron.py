"""A polyhedron in the variables v = (x, c), as the iteration sees it.

A *side* is a finite bound on an entry of v that is not fixed. It is *flat*, or an implicit equality, if its slack is
zero all over the set, and *open* if its slack can grow without end. *Pinning* sides makes them equalities, which gives
a *face*. Multipliers y put the *forces* M'y on v. The *terms* of a sum are the total size of its summands.
"""

import math
from functools import cached_property
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Sides
from galahad_xp.wcp.problem import ORDINARY, Accuracy

_VANISHED = 1e-4  # an entry of v counts for at least this share of its unit in the rounding of a row
_ROUNDINGS = 6  # between what the judge asks of an empty set and what it allows a flat one


class Scales(NamedTuple):
    """What all the faces of a polyhedron share."""

    magnitudes: Matrix  # |A|
    unit: Array  # a typical size for each entry of v. It only sets the start and the floors of tolerances.
    offset: Array  # the terms that were taken off the bounds, whose rounding they still bear
    accuracy: Accuracy


class Polyhedron:
    """{v : M v = 0, lower <= v <= upper} with M = [A, -I]."""

    def __init__(self, A: Matrix, lower: Array, upper: Array, scales: Scales) -> None:
        self.A, self.lower, self.upper, self._scales = A, lower, upper, scales
        self.magnitudes, self.unit, self.offset, self.accuracy = scales
        self.backend, self.n = A.backend, A.shape[1]
        self.sides = Sides(A.backend, lower, upper)
        self.movable = lower < upper
        self.free = A.backend.xp.isinf(lower) & A.backend.xp.isinf(upper)
        self.side_unit = self.sides.pick(self.unit, self.unit)

    @cached_property
    def has_equalities(self) -> bool:
        return not self.backend.xp.all(self.movable[self.n :, :])

    def pinned(self, flat: Array) -> "Polyhedron":
        """The face on which the marked sides hold as equalities."""
        xp, (low, high) = self.backend.xp, self.sides.split(flat)
        upper = xp.where(low, self.lower, self.upper)
        return Polyhedron(self.A, xp.where(high, upper, self.lower), upper, self._scales)

    def with_bounds(self, mask: Array, lower: Array | float, upper: Array | float) -> "Polyhedron":
        """The same, with other bounds on the marked entries of v."""
        xp = self.backend.xp
        return Polyhedron(self.A, xp.where(mask, lower, self.lower), xp.where(mask, upper, self.upper), self._scales)

    def values(self, x: Array) -> Array:
        """The v with this x."""
        return self.backend.xp.concat([x, self.A @ x])

    def value_terms(self, x: Array) -> Array:
        """The terms of each of its entries."""
        return self.backend.xp.concat([abs(x), self.magnitudes @ abs(x)])

    def side_sizes(self, v: Array) -> Array:
        """For each side, the terms of its entry of v plus that entry's unit."""
        size = self.unit + self.value_terms(v[: self.n, :])
        return self.sides.pick(size, size)

    def slacks(self, v: Array) -> Array:
        return self.sides.gather(v) - self.sides.bound

    def residual(self, v: Array) -> Array:
        """M v. A row without bounds has none."""
        return self.backend.xp.where(self.free[self.n :, :], 0.0, self.A @ v[: self.n, :] - v[self.n :, :])

    def terms(self, v: Array) -> Array:
        """|M| |v|, the scale of the rounding in M v."""
        return self.magnitudes @ abs(v[: self.n, :]) + abs(v[self.n :, :])

    def rounding_scale(self, v: Array) -> Array:
        """The same, with a floor for the rows whose entries of v all vanish."""
        return self.terms(abs(v) + _VANISHED * self.unit)

    def rounding(self, y: Array, v: Array) -> float:
        """The rounding of the data in y'M v. Independent errors add up as the sides of a box do to its diagonal."""
        errors = y * (self.terms(v) / 2 + (self.offset + _VANISHED * self.unit)[self.n :, :])
        return self.accuracy.rounding * math.sqrt(float(self.backend.xp.sum(errors * errors)))

    def doubt(self, y: Array, v: Array) -> float:
        """How far the data leave y'M v in doubt. A gap within this is none."""
        xp = self.backend.xp
        terms = self.terms(v) / 2 + self.offset[self.n :, :]
        ordinary = self.magnitudes @ xp.full_like(v[: self.n, :], ORDINARY)
        total = float(xp.sum(abs(y) * xp.minimum(terms, ordinary)))
        return _ROUNDINGS * self.rounding(y, v) + self.accuracy.entries * total

    def forces(self, y: Array) -> Array:
        """M'y."""
        return self.backend.xp.concat([self.A.T @ y, -y])

    def force_terms(self, y: Array) -> Array:
        """|M'| |y|."""
        return self.backend.xp.concat([self.magnitudes.T @ abs(y), abs(y)])


def largest(backend: Backend, values: Array) -> float:
    """The largest of some values, or zero if there are none."""
    return float(backend.xp.max(values)) if values.shape[0] else 0.0


def largest_of_each(backend: Backend, *arrays: Array) -> list[float]:
    """The same for several arrays, with one wait for a device."""
    return backend.read(*(backend.xp.max(V) if V.shape[0] else backend.full((), 0.0) for V in arrays))
