"""What a sampler needs beside the centre: an ellipsoid in the set, and the set as seen from it."""

import math
from dataclasses import replace
from typing import NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.sides import Sides, Subset
from galahad_xp.wcp.hull import Hull
from galahad_xp.wcp.polyhedron import largest
from galahad_xp.wcp.problem import Problem

_PANEL = 256  # axes that are made between two looks at the clock
_ENOUGH = 0.91  # the share of the largest ellipsoid's mean axis that must be proved
_FLOOR = 0.01  # the least weight, beside the mean. It lets a side that comes near gain weight in a few rounds.
_TO_BOUNDARY = 0.5  # the share of a slack that a step may take
_BALANCED = 1e-3  # the net force of the sides, in the ellipsoid's own coordinates, at a point that counts as centred
_ROUNDS, _GRADIENTS = 300, 100


class Ellipsoid(NamedTuple):
    """The points x + axes u with |u| <= 1."""

    x: Array
    axes: Array


class Shape:
    """The sides of a bounded set that have room, and ellipsoids between them. None means that time ran out."""

    def __init__(self, problem: Problem, hull: Hull, constant: Array, monitor: Monitor) -> None:
        xp = problem.backend.xp
        self._problem, self._hull, self._constant, self._monitor = problem, hull, constant, monitor
        lower, upper = xp.where(hull.held, -math.inf, problem.lower), xp.where(hull.held, math.inf, problem.upper)
        self._sides = Sides(problem.backend, lower, upper)
        # The two sides of an entry of v share its normal, so one row serves for both.
        self._bounded = Subset(problem.backend, (xp.isfinite(lower) | xp.isfinite(upper)) & self._can_move(constant))

    def _can_move(self, constant: Array) -> Array:
        return self._problem.terms(self._problem.backend.xp.astype(~constant, self._problem.backend.xp.float64)) > 0

    def _slacks(self, x: Array) -> Array:
        return self._sides.gather(self._problem.values(x)) - self._sides.bound

    def _normals(self, axes: Array) -> Array:
        return self._bounded.pick(self._problem.values(axes))

    def _by_side(self, values: Array) -> Array:
        return self._sides.pick(*[self._bounded.place(values)] * 2)

    def dikin(self, x: Array) -> Ellipsoid | None:
        """Directions along the hull, made orthonormal in the barrier's Hessian by block Gram-Schmidt."""
        xp = self._problem.backend.xp
        root = self._bounded.pick(xp.sqrt(self._sides.total(1 / self._slacks(x) ** 2)))
        axes, Q = x[:, :0], root[:, :0]
        for panel in self._hull.directions(_PANEL):
            panel = xp.where(self._constant, 0.0, panel)
            for _ in range(2):  # the second pass removes the rounding of the first
                if self._monitor.out_of_time():
                    return None
                panel = panel - axes @ (Q.T @ (root * self._normals(panel)))
                R = self._problem.backend.triangle((root * self._normals(panel))[None, ...])[0, ...]
                panel = xp.linalg.solve(R.T, panel.T).T
            axes, Q = xp.concat([axes, panel], axis=1), xp.concat([Q, root * self._normals(panel)], axis=1)
        return Ellipsoid(x, axes)

    def largest(self, x: Array, axes: Array) -> tuple[Ellipsoid, Problem] | None:
        """Nearly the largest ellipsoid, up to its size; and the problem with the weights whose centre is its centre.

        Each side lends the ellipsoid some curvature. A round weighs the sides by their leverage in that, moves x to
        their centre, and scales each curvature by the share of its slack that the ellipsoid takes. A fixed point meets
        the conditions of Zhang and Gao (2003), SIAM J. Optimization 14, 53-76. None also if the rounds ran out.
        """
        backend, xp, sides, d = self._problem.backend, self._problem.backend.xp, self._sides, axes.shape[1]
        normals, s = self._normals(axes), self._slacks(x)
        curvature, identity = 1 / s**2, xp.eye(d, dtype=xp.float64, device=backend.device)
        for _ in range(_ROUNDS):
            if self._monitor.out_of_time():
                break
            root = xp.sqrt(self._bounded.pick(sides.total(curvature))) * normals
            factor = xp.linalg.solve(xp.linalg.cholesky(root.T @ root), identity).T
            whitened = normals @ factor
            reach = self._by_side(norms(backend, whitened.T)[:, None])
            leverage = curvature * reach**2
            weights = backend.clip(leverage, _FLOOR * d / sides.size, math.inf)
            u, s, is_centred = self._weighted_centre(whitened, s, weights)
            x, before, curvature = x + axes @ (factor @ u), curvature, backend.quotient(weights / s, reach)
            # The forces weights / s balance, so they bound the reach of any ellipsoid in the set, and thus its volume.
            gains = xp.where(leverage > 0, leverage * xp.log(curvature / before), 0.0)
            most = float(xp.sum(weights) / d * xp.exp(-xp.sum(gains) / d))
            if is_centred and 1 / largest(backend, reach / s) >= _ENOUGH * most:
                return Ellipsoid(x, axes @ factor), replace(
                    self._problem, weights=sides.split(weights / xp.max(weights))
                )
        return None

    def _weighted_centre(self, normals: Array, s: Array, weights: Array) -> tuple[Array, Array, bool]:
        """The move to it and the slacks there, by conjugate gradients: in these coordinates its Hessian is near I."""
        backend, xp, sides = self._problem.backend, self._problem.backend.xp, self._sides
        u = p = before = backend.full((normals.shape[1], 1), 0.0)
        for _ in range(_GRADIENTS):
            force = normals.T @ self._bounded.pick(sides.spread(weights / s))
            if float(xp.sum(force**2)) <= _BALANCED**2:
                return u, s, True
            p = force + p * backend.quotient(backend.dot(force, force - before), backend.dot(before, before))
            rates, before = sides.gather(self._bounded.place(normals @ p)) / s, force
            length = float(xp.sum(force * p) / xp.sum(weights * rates**2))
            length /= max(1.0, largest(backend, -length * rates) / _TO_BOUNDARY)
            u, s = u + length * p, s * (1 + length * rates)
        return u, s, False

    def fitted(self, x: Array, axes: Array) -> Ellipsoid:
        """The ellipsoid around x with axes in these proportions that touches a side."""
        backend = self._problem.backend
        reach = self._by_side(norms(backend, self._normals(axes).T)[:, None]) / self._slacks(x)
        return Ellipsoid(x, axes / largest(backend, reach))

    def principal(self, x: Array, axes: Array, weights: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
        """Orthogonal axes of the same ellipsoid, the longest first; and the B for which the set is B u <= 1."""
        backend, xp, sides = self._problem.backend, self._problem.backend.xp, self._sides
        if self._monitor.out_of_time():
            return None
        if not axes.shape[1]:
            return axes, axes[:0, :]
        axes = axes @ xp.linalg.svd(backend.triangle(axes[None, ...])[0, ...])[2].T
        B = -sides.gather(self._problem.values(axes)) / self._slacks(x)
        # Where weights w nearly balance the sides, the sum of w (1 - B u) (|u| + B u) >= 0 bounds |u| on the set.
        # Most bounds of a model are too far to be met within that, and would only slow a sampler down.
        w = sides.pick(*weights) if weights else xp.ones_like(sides.bound)
        least, imbalance = xp.min(xp.linalg.eigh(B.T @ (w * B))[0]), norms(backend, B.T @ w)[0]
        in_reach = norms(backend, B.T)[:, None] * (xp.sum(w) + imbalance) >= least - imbalance
        return axes, Subset(backend, in_reach).pick(B)
