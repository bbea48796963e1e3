"""A batch of problems, a point of theirs, and the goal that the methods aim at."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.batched import Matrices, Shared
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.slots import Slots, select
from galahad_xp.lsq.region import Region

LARGEST = 1e130  # squares of products of such numbers and their rounding errors stay in range
COSINE = 1e-12  # between the residual and a column, as a root mean square, that counts as zero
_TERMS = 1e-2  # terms that cancel in a gradient count for so much of a residual: the test then asks for 1e-14 of them
GAP = 1e-8  # an objective that is proved to be so near the least, relatively, is enough
_LOOSEST = 1e-7  # the largest cosine that such a proof may excuse
_VANISHED = 4  # the roundings of its terms that a residual of zero may have
DUST = 5e-14  # a relative distance from a bound that rounding could explain
TINY = 1e-300  # keeps a divisor from being zero


class Point(NamedTuple):
    """A point of each problem, in the last axis of every field."""

    x: Array
    r: Array  # A x - b
    g: Array  # the gradient
    f: Array  # the objective
    scale: Array  # the norm of the residual, with the regularization as further rows
    free: Array  # which variables are strictly between their bounds
    z: Array  # g - E'y
    slope: Array  # z where a variable can move against it, and zero elsewhere
    error: Array  # the norm of the slope, with the columns of A scaled to length one


@dataclass
class Problem:
    """Minimize |A x - b|^2 / 2 + sigma |x - x_s|^2 / 2 + linear'x over a region, for each column of b.

    An array has a problem in each place of its last axis, or one place for all. None is a term that is absent.
    """

    is_gram: ClassVar[bool] = False

    backend: Backend
    A: Matrices  # with the row weights in them
    b: Array
    sigma: Array | None
    x_s: Array | None
    linear: Array | None
    region: Region
    squares: Array  # the diagonal of the Hessian
    diagonal: Array  # the same, made positive
    weights: Array  # its inverse, which weights the variables
    b_norm: Array
    tolerance: Array  # on a point's error, relative to its scale
    takes_proof: bool  # whether that allows for strong convexity, which bounds the distance to the least objective
    stop_d: Array | None = None  # the caller's bound on the slope, which replaces the goal and the judge's test
    offset: Array | float = 0.0  # a constant in the objective
    noise: float = EPS  # of the entries of a Gram matrix, relative to its diagonal
    origin: Array | None = None  # if the variables are a step: where it starts
    ceiling: Array | None = None  # on the error, whatever the scale
    stop_norm: Array | None = None  # beside `stop_d`, a bound on the slope's norm

    @classmethod
    def of(
        cls, A: Matrices, b: Array, sigma: Array | None, x_s: Array | None, linear: Array | None, region: Region
    ) -> Self:
        backend, xp, n = A.backend, A.backend.xp, A.shape[1]
        squares = A.diagonal() if cls.is_gram else A.column_squares()
        b_norm = backend.full(b.shape[1], 0.0) if cls.is_gram else norms(backend, b)
        if sigma is not None:
            squares = squares + sigma
            b_norm = b_norm if x_s is None else b_norm + sigma**0.5 * norms(backend, x_s)
        least, largest, b_largest = backend.read(xp.min(squares), xp.max(squares), xp.max(b_norm))
        if largest > LARGEST**2 or b_largest > LARGEST:
            raise InputError(f"A, b and sigma must stay below {LARGEST:g} in norm; rescale them")
        diagonal = squares if least >= LARGEST**-2 else _without_zeros(A, squares)
        if region.cohorts is not None and diagonal is not squares:  # rounding reaches the residual through a cohort
            squares = xp.where(region.cohorts.members, diagonal, squares)
        tolerance = backend.full(1, _cosine(A) * math.sqrt(n))
        if takes_proof := sigma is not None and linear is None and not cls.is_gram:
            proven = xp.sqrt(GAP * sigma / xp.max(diagonal, axis=0))
            tolerance = xp.maximum(backend.clip(proven, 0.0, _LOOSEST * math.sqrt(n)), tolerance)
        data = A, b, sigma, x_s, linear, region
        return cls(backend, *data, squares, diagonal, 1 / diagonal, b_norm, tolerance, takes_proof)

    def without_proof(self) -> Self:
        tolerance = self.backend.full(1, self.cosine * math.sqrt(self.A.shape[1]))
        return replace(self, tolerance=tolerance, takes_proof=False)

    def envelope(self) -> "Problem":
        """One problem whose Hessian is at least that of each, if they share their matrix."""
        if self.A.is_common and (self.sigma is None or self.sigma.shape[0] == 1):
            return self.for_problems(slice(0, 1))
        sigma = None if self.sigma is None else self.backend.xp.max(self.sigma, keepdims=True)
        return self.of(self.shared.envelope(), self.b[:, :1], sigma, None, None, self.region)

    @property
    def cosine(self) -> float:
        return _cosine(self.A)

    @property
    def shared(self) -> Shared:
        """A, where it cannot be a stack."""
        assert isinstance(self.A, Shared)
        return self.A

    @property
    def count(self) -> int:
        return self.b.shape[1]

    def for_problems(self, columns: Array | slice) -> Self:
        return type(self)(*(select(self.backend, value, columns) for value in vars(self).values()))

    def linear_term(self) -> Array:
        """All of the objective that is linear along a flat direction."""
        if not self.is_gram:
            return self.linear
        return -self.b if self.linear is None else self.linear - self.b

    def residual(self, x: Array) -> Array:
        return self.A.residual(x, self.b)

    def back(self, r: Array) -> Array:
        """The gradient that comes from a residual."""
        return self.A.back(r)

    def fit_curvature(self, d: Array, image: Array) -> Array:
        """d'A'A d, given A d."""
        return self.backend.dot(image, image)

    def curvature(self, d: Array, image: Array) -> Array:
        """d'Hd for the Hessian H, given A d."""
        curvature = self.fit_curvature(d, image)
        return curvature if self.sigma is None else curvature + self.sigma * self.backend.dot(d, d)

    def least_curvature(self, d: Array) -> Array:
        """A curvature that keeps a step along d finite, where a linear term would let it run for ever."""
        if self.linear is None and not self.is_gram:
            return self.backend.full(1, TINY)
        return EPS * self.backend.dot(d, self.diagonal * d) + TINY

    def normal(self, d: Array) -> Array:
        """A'A d."""
        return self.A.normal(d)

    def hessian(self, d: Array) -> Array:
        """H d."""
        return self.normal(d) if self.sigma is None else self.normal(d) + self.sigma * d

    def on_faces(self, slots: Slots) -> Array:
        """For each problem, the rows and columns of A'A in its slots."""
        return self.A.grams(slots.rows)

    def gradient(self, x: Array, r: Array) -> Array:
        g = self.back(r) if self.linear is None else self.back(r) + self.linear
        return g if self.sigma is None else g + self.sigma * (x if self.x_s is None else x - self.x_s)

    def _misfit(self, x: Array, r: Array) -> Array:
        return self.backend.dot(r, r) / 2

    def _scale(self, x: Array, f: Array) -> Array:
        scale = self.backend.xp.sqrt(2 * f)
        return scale if self.linear is None else scale + _TERMS * self._free_part(self.linear, x)

    def _free_part(self, g: Array, x: Array) -> Array:
        return self.scaled_norm(g * self.backend.xp.astype(self.region.free(x), self.backend.xp.float64))

    def scaled_norm(self, g: Array) -> Array:
        """The norm of a gradient, with the columns of A scaled to length one."""
        return self.backend.xp.sqrt(self.backend.dot(g, self.weights * g))

    def measure(self, x: Array, r: Array) -> tuple[Array, Array]:
        """The objective and the scale."""
        f = self._misfit(x, r)
        if self.sigma is not None:
            away = x if self.x_s is None else x - self.x_s
            f = f + self.sigma / 2 * self.backend.dot(away, away)
        objective = f if self.linear is None else f + self.backend.xp.sum(self.linear * x, axis=0)
        return objective, self._scale(x, f)

    def point(self, x: Array, r: Array | None = None) -> Point:
        """Assess x, with its residual if that has been kept up to date."""
        r = self.residual(x) if r is None else r
        g = self.gradient(x, r)
        free, z, slope = self.region.assess(x, g, self.weights)
        f, scale = self.measure(x, r)
        return Point(x, r, g, f, scale, free, z, slope, self.scaled_norm(slope))

    def advance(self, point: Point, step: Array) -> Point:
        """Take a feasible step. It is not rounded to the size of x, so the residual keeps its own accuracy."""
        return self.point(self.region.moved(point.x, step), point.r + self.A @ step)

    def size(self, x: Array) -> Array:
        """The size of the terms that cancel in the residual at x, and so the scale of its rounding."""
        return self.b_norm + self.backend.xp.sqrt(self.backend.dot(x, self.squares * x))

    def rounding(self, x: Array) -> Array:
        """A generous bound on the rounding error in the residual at x."""
        return 1e3 * self.A.precision * self.size(x)

    def goal(self, scale: Array) -> Array:
        """The error at which a method may stop. It is cheap to test, and nearly always enough for the judge."""
        if self.stop_d is not None:
            return self.stop_d / self.backend.xp.sqrt(self.backend.xp.max(self.diagonal, axis=0))
        goal = self.tolerance * scale
        return goal if self.ceiling is None else self.backend.xp.minimum(goal, self.ceiling)

    def reached(self, point: Point) -> Array:
        if self.stop_d is not None:
            small = self.backend.xp.max(self.backend.xp.abs(point.slope), axis=0) <= self.stop_d
            return small if self.stop_norm is None else small & (norms(self.backend, point.slope) <= self.stop_norm)
        return self.passes(point.x, point.scale, point.error)

    def passes(self, x: Array, scale: Array, error: Array) -> Array:
        """Whether the residual is orthogonal to the columns that can move, or has vanished."""
        orthogonal = error <= self.goal(scale)
        if self.is_gram or self.stop_d is not None or (self.backend.on_host and self.backend.xp.all(orthogonal)):
            return orthogonal
        noise = _VANISHED * self.A.precision * self.size(x)
        return orthogonal | ((scale <= noise) & (self.linear is None or error <= x.shape[0] * noise))

    def snapped(self, x: Array) -> Array:
        """A feasible x, with what only rounding keeps off a bound moved onto it, as happens in a perfect fit."""
        xp, region = self.backend.xp, self.region
        distance = xp.minimum(x - region.lower, region.upper - x)
        reach = DUST * (xp.max(xp.abs(x), axis=0) if region.cohorts else self.size(x) * xp.sqrt(self.weights))
        near = (distance > 0) & (distance <= reach)
        if self.A.is_operator or not xp.any(near):
            return x
        # A variable can be small beside the others and yet well determined by rows of its own.
        magnitudes = replace(self, A=self.A.magnitudes())
        near = near & (distance <= DUST * self.weights * magnitudes.back(magnitudes.A @ xp.abs(x) + xp.abs(self.b)))
        return region.enter(xp.where(near, xp.where(x - region.lower == distance, region.lower, region.upper), x))

    def with_gram_matrix(self) -> "Problem":
        """A problem that has the same Hessian, and no use but for that."""
        return GramProblem(**vars(replace(self, A=self.A.gram, b=self.b[:1, :])))

    def squared(self, point: Point) -> tuple["Problem", Point]:
        """The same problem and point on the Gram matrix. That is often quicker, but has half the digits."""
        r = point.g if self.sigma is None and self.linear is None else self.back(point.r)
        model = replace(self.with_gram_matrix(), b=self.A.gram @ point.x - r)
        start = model.point(point.x, r)
        return replace(model, offset=point.f - start.f), start


class GramProblem(Problem):
    """A is a Gram matrix, and x'A x / 2 - b'x takes the place of the sum of squares. So A x - b is its gradient."""

    is_gram = True

    def back(self, r: Array) -> Array:
        return r

    def normal(self, d: Array) -> Array:
        return self.A @ d

    def fit_curvature(self, d: Array, image: Array) -> Array:
        return self.backend.dot(d, image)

    def on_faces(self, slots: Slots) -> Array:
        return self.A.blocks(slots.rows)

    def _misfit(self, x: Array, r: Array) -> Array:
        return self.backend.dot(x, r - self.b) / 2

    def _scale(self, x: Array, f: Array) -> Array:
        """There is no residual to measure by, so the terms of the gradient stand in."""
        if self.linear is None and self.region.cohorts is None:
            return _TERMS * self.size(x)
        return _TERMS * (self.size(x) + self._free_part(self.b if self.linear is None else self.b - self.linear, x))


def _cosine(A: Matrices) -> float:
    return max(COSINE, 10 * A.precision)


def _without_zeros(A: Matrices, squares: Array) -> Array:
    """A zero column borrows the scale of the smallest other one."""
    backend, xp = A.backend, A.backend.xp
    tiny = ~(squares >= LARGEST**-2)
    least = xp.min(xp.where(tiny, math.inf, squares), axis=0)
    diagonal = xp.where(tiny, xp.where(xp.isinf(least), 1.0, least), squares)
    if A.is_operator:
        return diagonal
    lost = tiny & (A.magnitudes().back(backend.full((A.shape[0], 1), 1.0)) > 0)  # its square has underflowed
    if xp.any(lost) and xp.all(tiny):
        raise InputError(f"every column of A is below {1 / LARGEST:g} in norm; rescale A and b")
    return xp.where(lost, LARGEST**-2, diagonal)
