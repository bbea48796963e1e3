"""The coordinates in which the iteration sees the caller's polyhedron: an origin, and a unit for each entry of v."""

import math

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import EPS, LEAST, Array
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.wcp.polyhedron import Polyhedron, Scales, largest
from galahad_xp.wcp.problem import ORDINARY, Accuracy, Problem
from galahad_xp.wcp.tolerances import FAR

_EXTREME = 1e100  # a row whose size is beyond this or its inverse is rescaled, so that its squares stay in range
_ROUNDINGS = 16  # a side that is within so many roundings of a point's size passes through it
_PASSES = 8  # of balancing A, for units that suit its entries


class Frame:
    """The polyhedron `P`, without noise and seen from `origin`. Its row i is `stretch[i]` times the caller's."""

    def __init__(self, problem: Problem, origin: Array, own_units: bool, accuracy: Accuracy) -> None:
        backend, xp, n = problem.backend, problem.backend.xp, problem.n
        A = problem.cleaned
        at, offset = xp.concat([origin, A @ origin]), problem.terms(origin)
        lower, upper = problem.lower - at, problem.upper - at
        magnitudes, columns = problem.magnitudes if problem.noise is None else abs(A), backend.full((n, 1), 1.0)
        self.origin, self.stretch = origin, _stretch(magnitudes, lower, upper)
        if xp.any(self.stretch != 1):
            A, magnitudes = A.scaled(rows=self.stretch), magnitudes.scaled(rows=self.stretch)
            factors = xp.concat([xp.ones_like(origin), self.stretch])
            lower, upper, offset = factors * lower, factors * upper, factors * offset
        if not own_units:
            sizes = problem.bound_sizes
            columns = equilibration(A, _PASSES, xp.concat([sizes[:n, :], self.stretch * sizes[n:, :]]))[1]
        unit = xp.concat([columns, magnitudes @ columns])
        unit = _for_far_rows(problem, unit * _near_size(problem, lower, upper, unit, offset), lower, upper)
        self.P = Polyhedron(A, lower, upper, Scales(magnitudes, unit, offset, accuracy))


def _stretch(magnitudes: Matrix, lower: Array, upper: Array) -> Array:
    """A factor for each row, which is 1 unless its size is extreme."""
    backend, xp, n = magnitudes.backend, magnitudes.backend.xp, magnitudes.shape[1]
    nearest = xp.minimum(abs(lower), abs(upper))[n:, :]
    size = magnitudes @ backend.full((n, 1), 1.0) + xp.where(xp.isinf(nearest), 0.0, nearest)
    extreme = (size > _EXTREME) | ((size > 0) & (size < 1 / _EXTREME))
    return xp.where(extreme, 1 / backend.clip(size, LEAST, math.inf), 1.0)


def _near_size(problem: Problem, lower: Array, upper: Array, unit: Array, offset: Array) -> float:
    """How far the near sides are from the origin, in these units.

    Stand-ins for infinity and tiny rows are far, and do not count even if they are most of the sides.
    """
    backend, xp = problem.backend, problem.backend.xp
    beyond = xp.concat([lower / unit, -upper / unit])  # positive for the sides that the origin violates
    noise = xp.concat([_ROUNDINGS * problem.precision * offset / unit] * 2)
    real = xp.isfinite(beyond) & (abs(beyond) > noise)
    beyond = beyond[real][:, None]
    distances = abs(beyond[:, 0])
    floor = _ROUNDINGS * EPS * min(largest(backend, abs(beyond)), ORDINARY)
    distances = xp.sort(distances[distances > floor], stable=False)
    if not distances.shape[0]:
        return 1.0
    least = float(distances[0])
    near = distances[distances <= FAR * max(least, largest(backend, beyond))]
    return math.sqrt(least) * math.sqrt(float(near[near.shape[0] // 2]))  # the least may be a stray


def _for_far_rows(problem: Problem, unit: Array, lower: Array, upper: Array) -> Array:
    """A tiny or empty row takes its unit from its bound."""
    xp, n = problem.backend.xp, problem.n
    below, above = (xp.where(xp.isinf(bound), 0.0, abs(bound))[n:, :] for bound in (lower, upper))
    nearest, farthest = xp.minimum(abs(lower), abs(upper))[n:, :], xp.maximum(below, above)
    rows = xp.maximum(unit[n:, :], xp.where(xp.isinf(nearest), 0.0, nearest) / FAR**3)
    return xp.concat([unit[:n, :], xp.where(unit[n:, :] > 0, rows, xp.where(farthest > 0, farthest, 1.0))])
