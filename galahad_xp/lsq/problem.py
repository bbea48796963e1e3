"""A batch of least-squares problems on one matrix, a point of theirs, and the stopping test."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.krylov import norms
from galahad_xp.lsq.region import Region


class Point(NamedTuple):
    """A feasible point of each problem, in the last axis of every field."""

    x: Array
    r: Array  # A x - b
    g: Array  # the gradient
    f: Array  # the objective, less the problem's offset
    free: Array  # which variables are strictly between their bounds
    z: Array  # g - E'y
    slope: Array  # z where a variable can move against it, and zero elsewhere
    error: Array  # the norm of the slope, with the columns of A scaled to length one


@dataclass(frozen=True)
class Problem:
    """Minimize |A x - b|^2 / 2 + sigma |x - x_s|^2 / 2 + offset over a region, for each column of b."""

    backend: Backend
    A: Any  # a Matrix or an Operator, with the row weights in it
    sigma: float
    x_s: Array | None
    region: Region
    diagonal: Array  # of the Hessian, made positive
    weights: Array  # its inverse
    squares: Array  # the diagonal again, but with its zeros
    precision: float  # of a product with A
    tolerance: float  # on a point's error, relative to the norm of its residual
    b: Array
    b_norm: Array
    offset: Array
    stop_d: Array | None = None  # the caller's bound on the slope, which replaces the test above

    @property
    def count(self) -> int:
        return self.b.shape[1]

    def select(self, columns: Array) -> "Problem":
        """Some of the problems."""
        own = {name: getattr(self, name) for name in ("b", "b_norm", "offset", "stop_d")}
        return replace(self, **{name: select(self.backend, value, columns) for name, value in own.items()})

    def evaluate(self, x: Array, r: Array | None = None) -> tuple[Array, Array, Array]:
        """The residual, gradient and objective at any x."""
        r = self.A @ x - self.b if r is None else r
        g, f = self.A.T @ r, self.backend.dot(r, r) / 2
        if self.sigma:
            away = x if self.x_s is None else x - self.x_s
            g, f = g + self.sigma * away, f + self.sigma / 2 * self.backend.dot(away, away)
        return r, g, f

    def curvature(self, d: Array, image: Array) -> Array:
        """d'Hd, given A d."""
        dot = self.backend.dot
        return dot(image, image) + self.sigma * dot(d, d) if self.sigma else dot(image, image)

    def clipped(self, x: Array) -> Array:
        """x within its bounds, whatever that does to the cohorts' sums."""
        xp = self.backend.xp
        return xp.minimum(xp.maximum(x, self.region.lower), self.region.upper)

    def point(self, x: Array, r: Array | None = None) -> Point:
        """Assess a feasible x, with its residual if that has been kept up to date."""
        xp, region = self.backend.xp, self.region
        r, g, f = self.evaluate(x, r)
        above, below = x > region.lower, x < region.upper
        free = above & below
        z = g if region.cohorts is None else region.reduce(g, self.weights * xp.astype(free, xp.float64))
        slope = z * xp.astype((above & (z > 0)) | (below & (z < 0)), xp.float64)
        return Point(x, r, g, f, free, z, slope, xp.sqrt(self.backend.dot(slope, self.weights * slope)))

    def size(self, x: Array) -> Array:
        """The size of the terms that cancel in the residual at x, and so the scale of its rounding."""
        return self.b_norm + self.backend.xp.sqrt(self.backend.dot(x, self.squares * x))

    def goal(self, point: Point) -> Array:
        """An error at which the stopping test is sure to be met."""
        xp = self.backend.xp
        if self.stop_d is not None:
            return self.stop_d / xp.sqrt(xp.max(self.diagonal))
        return self.tolerance * xp.sqrt(2 * (point.f + self.offset))

    def solved(self, point: Point) -> Array:
        """The stopping test: the residual is orthogonal to the columns that can move, or has vanished."""
        xp = self.backend.xp
        if self.stop_d is not None:
            return xp.max(xp.abs(point.slope), axis=0) <= self.stop_d
        vanished = xp.sqrt(2 * point.f) <= 4 * self.precision * self.size(point.x)
        return (point.error <= self.goal(point)) | vanished

    def confirmed(self, point: Point) -> Array:
        """Whether a fresh residual bears out a verdict on an updated one, to within its rounding.

        This looser test is never enough alone: with nearly dependent columns a point far from the
        optimum can pass it.
        """
        if self.stop_d is not None:
            return self.solved(point)
        noise = max(1e3 * EPS, 10 * self.precision) * math.sqrt(point.x.shape[0]) * self.size(point.x)
        return point.error <= 2 * self.goal(point) + noise


def default_tolerance(n: int, sigma: float, largest_diagonal: float, precision: float) -> float:
    """The default for `Problem.tolerance`.

    error / |r| is the 2-norm of the cosines between the residual and the columns, so it is free of
    units. With sigma > 0, strong convexity bounds the distance to the optimal objective, and a larger
    error is accepted when that proves a relative gap of 1e-8.
    """
    proven = min(math.sqrt(1e-8 * sigma / largest_diagonal), 1e-7 * math.sqrt(n))
    return max(max(1e-12, 10 * precision) * math.sqrt(n), proven)


def data_norm(backend: Backend, b: Array, sigma: float, x_s: Array | None) -> Array:
    """The norm of b, with the regularization as further rows."""
    return norms(backend, b) if x_s is None else norms(backend, b) + math.sqrt(sigma) * norms(backend, x_s)


def select(backend: Backend, value: Any, columns: Array) -> Any:
    """Some problems' share of an array, or of each array in a named tuple."""
    if isinstance(value, tuple):
        return type(value)(*(select(backend, item, columns) for item in value))
    return backend.xp.take(value, columns, axis=-1) if hasattr(value, "shape") else value


def join(backend: Backend, pieces: list[Any]) -> Any:
    """The inverse of `select`: arrays, or named tuples of them, side by side."""
    first = pieces[0]
    if len(pieces) == 1 or first is None:
        return first
    if isinstance(first, tuple):
        return type(first)(*(join(backend, list(items)) for items in zip(*pieces, strict=True)))
    return backend.xp.concat(pieces, axis=-1)
