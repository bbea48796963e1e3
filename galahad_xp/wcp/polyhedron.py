"""A polyhedron in the variables v = (x, c)."""

import math
from functools import cached_property

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.linalg.sides import Sides


class Polyhedron:
    """{v : M v = 0, lower <= v <= upper} with M = [A, -I].

    `unit` is a typical size for each entry of v. It only sets the start and the floors of tolerances.
    """

    def __init__(self, A: Matrix, lower: Array, upper: Array, unit: Array | None = None) -> None:
        self.A, self.lower, self.upper = A, lower, upper
        self.backend, self.n = A.backend, A.shape[1]
        self.sides, self.movable = Sides(A.backend, lower, upper), lower < upper
        self.free = A.backend.xp.isinf(lower) & A.backend.xp.isinf(upper)
        self.unit = self._units() if unit is None else unit
        self.side_unit = self.sides.pick(self.unit, self.unit)

    def _units(self) -> Array:
        xp = self.backend.xp
        below, above = (xp.where(xp.isinf(bound), 0.0, xp.abs(bound)) for bound in (self.lower, self.upper))
        rows, columns = equilibration(self.A, passes=8, sizes=xp.maximum(below, above))
        unit = xp.concat([columns, 1 / rows])
        sizes = xp.concat([xp.abs(self.lower) / unit, xp.abs(self.upper) / unit])
        sizes = xp.sort(sizes[(sizes > 0) & (sizes < math.inf)], stable=False)
        # Most bounds may be stand-ins for infinity, and the least may be a stray.
        return unit * xp.sqrt(sizes[sizes.shape[0] // 2]) * xp.sqrt(sizes[0]) if sizes.shape[0] else unit

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.A)

    def with_bounds(self, lower: Array, upper: Array) -> "Polyhedron":
        other = Polyhedron(self.A, lower, upper, self.unit)
        other.magnitudes = self.magnitudes
        return other

    def pinned(self, flat: Array) -> "Polyhedron":
        """The face on which the marked sides hold as equalities."""
        xp, (low, high) = self.backend.xp, self.sides.split(flat)
        upper = xp.where(low, self.lower, self.upper)
        return self.with_bounds(xp.where(high, upper, self.lower), upper)

    def clipped(self, v: Array) -> Array:
        return self.backend.xp.minimum(self.backend.xp.maximum(v, self.lower), self.upper)

    def residual(self, v: Array) -> Array:
        """M v. A row without bounds has none."""
        return self.backend.xp.where(self.free[self.n :, :], 0.0, self.A @ v[: self.n, :] - v[self.n :, :])

    def terms(self, v: Array) -> Array:
        """|M| |v|, the scale of the rounding in M v."""
        return self.magnitudes @ abs(v[: self.n, :]) + abs(v[self.n :, :])

    def rounding_scale(self, v: Array) -> Array:
        """The same, with a floor for the rows whose entries of v all vanish."""
        return self.terms(abs(v) + 1e-4 * self.unit)

    def forces(self, y: Array) -> Array:
        """M'y."""
        return self.backend.xp.concat([self.A.T @ y, -y])

    def force_terms(self, y: Array) -> Array:
        """|M'| |y|."""
        return self.backend.xp.concat([self.magnitudes.T @ abs(y), abs(y)])
