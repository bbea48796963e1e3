"""The directions in which a polyhedron has no end.

They form a cone, which is a polyhedron too: the same rows, with every finite bound at zero. So the first phase
finds a ray in its relative interior, and along that ray every slack grows that can.
"""

import math
from typing import NamedTuple

from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import LEAST, Array
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import block
from galahad_xp.wcp import evidence
from galahad_xp.wcp.entering import enter
from galahad_xp.wcp.polyhedron import Polyhedron, Scales
from galahad_xp.wcp.tolerances import DUAL
from galahad_xp.wcp.walk import Task

_THIN = 1e-10  # a cone that is thinner is taken to be flat without a proof, which can only lose some of its rays
_PASSES = 6  # of balancing its rows and columns


class Ray(NamedTuple):
    """A direction in x that stays in the set."""

    direction: Array
    opens: Array  # the sides whose slack grows along it
    falls: bool  # whether g'x does


def widest_ray(task: Task, P: Polyhedron, x: Array) -> Ray | None:
    """A ray on which g'x does not rise, if one lets a slack grow or g'x fall. Meanwhile the caller is shown x."""
    xp, n = P.backend.xp, P.n
    cone, unit = _cone(P, task.g[:n, :])
    entry = enter(task.aside("rays", x, cone, perturbation_small=_THIN), cone, xp.zeros_like(x))
    if entry.status:
        return None
    face, size = entry.walk.P, P.lower.shape[0]
    grows = xp.logical_or(*face.sides.split(face.side_unit > 0))  # every side of the cone that was not pinned
    if not xp.any(grows):
        return None
    direction = evidence.standstill(cone, ~cone.free & ~grows, task.monitor.ledger).exact(entry.it.v[:n, :])
    if direction is None:
        return None
    falls = bool(xp.any(grows[size:, :]))  # the cone's extra row is g'x <= 0
    return Ray(unit * direction, P.sides.pick(grows[:size, :], grows[:size, :]), falls)


def _cone(P: Polyhedron, g: Array) -> tuple[Polyhedron, Array]:
    """The cone, and the units of its x. It is balanced, since no bound is left to tell a far side from a near one."""
    backend, xp, A = P.backend, P.backend.xp, P.A
    lower, upper = (xp.where(xp.isinf(bound), bound, 0.0) for bound in (P.lower, P.upper))
    if xp.any(g != 0):
        A = block([[A], [backend.compressed(g.T) if A.is_sparse else DenseMatrix(backend, g.T)]])
        lower, upper = xp.concat([lower, backend.full((1, 1), -math.inf)]), xp.concat([upper, 0 * g[:1, :]])
    columns = xp.astype(lower < upper, xp.float64)[: P.n, :] * P.unit[: P.n, :]
    magnitudes = abs(A)
    for _ in range(_PASSES):
        weights = columns * (magnitudes.T @ _inverse(P, magnitudes @ columns))
        columns = columns * xp.where(weights > LEAST, 1 / weights, 1.0)
    A = A.scaled(_inverse(P, magnitudes @ columns), columns)
    return Polyhedron(A, lower, upper, Scales(abs(A), xp.ones_like(lower), xp.zeros_like(lower), P.accuracy)), columns


def _inverse(P: Polyhedron, lengths: Array) -> Array:
    return P.backend.xp.where(lengths > LEAST, 1 / lengths, 0.0)


def line(P: Polyhedron, g: Array, ledger: Ledger) -> tuple[Ray | None, Array]:
    """A direction that changes no slack, if there is one; and a mask on v of free variables that would fix all such."""
    backend, xp, n = P.backend, P.backend.xp, P.n
    none = backend.full(P.unit.shape, False)
    rows, columns = Subset(backend, ~P.free[n:, :]), Subset(backend, P.free[:n, :])
    if not columns.size:
        return None, none
    independent = independent_rows(P.A.take(rows.indices, columns.indices).T, P.accuracy.for_rank, ledger)
    if xp.all(independent):
        return None, none
    squares = P.A.scaled(rows=xp.where(P.free, 0.0, 1 / P.unit)[n:, :]).column_squares()
    widths = xp.where(P.free[:n, :], xp.where(squares > 0, 1 / xp.sqrt(squares), P.unit[:n, :]), 0.0)
    g = g[:n, :]
    equations = evidence.standstill(P, ~P.free, ledger)
    for trial in (-g * widths**2, backend.random((n, 1)) * widths):  # downhill if possible, or else any
        direction = equations.exact(equations.projected(trial)) if xp.any(trial != 0) else None
        if direction is not None and xp.any(direction != 0):
            slope, size, most = backend.read(xp.sum(g * direction), xp.sum(abs(g * direction)), xp.sum(abs(g * trial)))
            falls = abs(slope) > max(DUAL, 2 * P.accuracy.entries) * max(size, most)
            ray = Ray(-direction if slope > 0 else direction, opens=backend.full(P.side_unit.shape, False), falls=falls)
            return ray, xp.concat([columns.place(~independent), none[n:, :]])
    return None, none
