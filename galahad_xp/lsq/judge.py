"""The one judge: every status of a fit comes from here.

A point x is a solution if there is a residual y such that

- in each row, y is within rounding of A x - b, beside the terms |A||x| + |b| of that row, and
- each entry of the gradient that y gives, if its variable can move against it, is small beside its own terms |A|'|y|.

Then x is the exact solution for data of which each entry is slightly changed. That is the componentwise backward
error of the augmented system: Arioli, Duff and de Rijk (1989), Numerische Mathematik 55, 667-684. Usually y = A x - b
will do. For a heavy row or a close fit that is mostly rounding, and y is the residual that followed the method's steps.

Taken to the letter, this would ask for all the digits of an entry that ought to be zero. So each row and each entry of
the gradient is allowed a little of what is *usual* in the problem, measured so that a few huge rows do not count.
kernels/point.h repeats the test without those allowances.

Under general constraints the gradient is that of the Lagrangian, and each row of C x must be where its multiplier wants
it, beside its own terms |C||x|. See `of_constrained`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, Array, Map
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.slots import either, select
from galahad_xp.lsq.options import InteriorOptions
from galahad_xp.lsq.problem import COSINE, GAP, TINY, Point, Problem

MARGIN = 10.0  # by which the judge is more lenient than the goal of the methods, which measure by norms
ROUNDINGS = 32.0  # by which y may differ from A x - b, in units of the rounding of the row's terms
CANCELLED = 4e-3  # what terms count for that must cancel to rounding, such as those of G x - c
PROVED = 4 * GAP  # the distance to the least objective, relative to it, that strong convexity must prove
RESOLVED = 1e-2  # the share of the objective of a Gram matrix that may be rounding, however large x is
SLACKNESS = 1e-9  # the gap that a point of the interior may leave, relative to its objective
FLAT = 1e-12  # the share of its terms that A may leave of a ray, in each row
FALL = 1e-11  # the share of its terms by which a linear term must fall along a ray
FALL_OF_GRAM = 1e-6  # the same for a Gram matrix. Less than the root of its rounding may come from a sum of squares.
MET = 1e-13  # the share of its terms by which a constraint may be missed
_CANCELLING = 1e5  # entries of x, or multipliers, that cancel each other count for at most so many times the data
_STRAY = 0.1  # the share of the usual entry of x that any entry counts for in a constraint
_HEAVY = 1e4  # the ratio of two rows' lengths from which one can hide the other
_UNUSUAL = 100.0  # how many times as large as the usual one a row may be, and still be allowed all that is usual
_SAMPLE = 4096  # rows, from which to tell what is usual
_SINGLE = 3.4e38, 1.2e-38  # the largest and the smallest number in single precision


def limit(n: int, cosine: float = COSINE) -> float:
    """On the norm of the entries' errors."""
    return MARGIN * cosine * math.sqrt(n)


def verdict(problem: Problem, point: Point, hopeful: Array, followed: Array | None = None) -> tuple[Point, Array]:
    """Judge a point with a fresh residual. Only `hopeful` problems can pass, and `followed` is a candidate for y.

    Returns the points, with the residual y where they are solutions, and which those are.
    """
    backend, xp = problem.backend, problem.backend.xp
    if problem.stop_d is not None:
        return point, problem.reached(point)
    if not xp.any(hopeful):
        return point, hopeful
    terms = Terms(problem, point.x)
    passed = terms.excess(point) <= 1
    for y in terms.residuals(point.r, followed):
        if xp.all(passed | ~hopeful):
            break
        trial = problem.point(point.x, y)
        better = hopeful & ~passed & (terms.excess(trial) <= 1)
        point, passed = either(backend, better, trial, point), passed | better
    return point, hopeful & passed & terms.is_resolved(point)


class Terms:
    """The sizes of what cancels at x, in each row and in each entry of the gradient."""

    def __init__(self, problem: Problem, x: Array) -> None:
        xp, self._problem, self._x = problem.backend.xp, problem, x
        self._magnitudes, self._unit = problem.A.magnitudes(), xp.sqrt(problem.weights)
        self._fitted, lengths = self._together(self._magnitudes.__matmul__, xp.abs(x), self._unit)
        self.rows = self._fitted + xp.abs(problem.b)
        self._usual = _lower_quartile(problem, self.rows * self._unit if problem.is_gram else self.rows)
        if not problem.is_gram:  # a row whose variables ought to be zero sees the rounding of the others
            span = lengths * xp.max(xp.abs(x) / self._unit, axis=0)
            self.rows = self.rows + (
                span if problem.A.is_operator else problem.backend.clip(self._usual, EPS * span, span)
            )
        self.slack = ROUNDINGS * problem.A.precision * self.rows

    def _together(self, product: Map, *vectors: Array) -> list[Array]:
        """For one problem, these products take one pass over the matrix."""
        problem = self._problem
        if problem.count > 1 or problem.A.is_operator or not problem.A.is_common:
            return [product(V) for V in vectors]
        products = product(problem.backend.xp.concat(vectors, axis=1))
        return [products[:, j : j + 1] for j in range(len(vectors))]

    def residuals(self, r: Array, followed: Array | None) -> list[Array]:
        """The further candidates for y. In the last, the rows that are fitted to rounding have none."""
        backend, xp = self._problem.backend, self._problem.backend.xp
        if self._problem.is_gram:
            return []
        y = r if followed is None else backend.clip(followed, r - self.slack, r + self.slack)
        vanished = xp.where(xp.abs(r) <= self.slack, 0.0, y)
        return [vanished] if followed is None else [y, vanished]

    def of_gradient(self, point: Point) -> Array:
        problem, xp, (o, n) = self._problem, self._problem.backend.xp, self._problem.A.shape
        if problem.is_gram:
            usual = xp.minimum(norms(problem.backend, self.rows * self._unit), _UNUSUAL * math.sqrt(n) * self._usual)
            terms = CANCELLED * (self.rows + usual / self._unit)
        else:
            # Each row is allowed the mean residual. A column with few entries gets as much of that as a full one.
            usual = xp.minimum(self.rows, self._visible(point.r) / math.sqrt(o)) * self._moderation()
            ones = problem.backend.full((o, 1), 1.0)
            terms, allowed, sums = self._together(self._magnitudes.back, xp.abs(point.r), usual, ones)
            spread = problem.backend.quotient(xp.sqrt(o * problem.squares), sums)
            spread = problem.backend.clip(spread, 1.0, math.sqrt(o))
            terms = terms + spread * allowed
        terms = _with_further_terms(problem, self._x, terms)
        if (cohorts := problem.region.cohorts) is None:
            return terms
        # A multiplier is a mean of the gradients of the free variables, so it brings their terms along.
        return terms + cohorts.spread(cohorts.mean(terms, problem.weights * xp.astype(point.free, xp.float64)))

    def _visible(self, r: Array) -> Array:
        """The norm of a residual, without what is far beyond the fit of a usual row."""
        backend, xp = self._problem.backend, self._problem.backend.xp
        reach = xp.minimum(10 * norms(backend, self._fitted) / math.sqrt(self._fitted.shape[0]), _UNUSUAL * self._usual)
        return norms(backend, xp.where(xp.abs(r) > _UNUSUAL**2 * self._usual, 0.0, xp.minimum(xp.abs(r), reach)))

    def _moderation(self) -> Array:
        """1 for a row of the usual size, and as much less for a larger one as it is larger."""
        return self._problem.backend.clip(_UNUSUAL * self._usual / (self.rows + TINY), 0.0, 1.0)

    def noise(self) -> Array:
        """What the rounding of the usual rows does to the gradient."""
        problem = self._problem
        return self.slack if problem.is_gram else self._magnitudes.back(self.slack * self._moderation())

    def dust(self) -> Array:
        """What each entry of x counts for in a constraint beside its own size, since it may have to be zero."""
        xp = self._problem.backend.xp
        return _STRAY * xp.minimum(self._usual * self._unit, xp.max(xp.abs(self._x), axis=0))

    def excess(self, point: Point) -> Array:
        """The backward error over its limit."""
        problem, backend, xp = self._problem, self._problem.backend, self._problem.backend.xp
        error = norms(backend, point.slope / (self.of_gradient(point) + TINY))
        excess = error / limit(self._x.shape[0], problem.cosine)
        if not problem.takes_proof or problem.sigma is None:
            return excess
        # The gap is at most |slope|^2 / 2 sigma. A few huge rows must not make it look small.
        penalties = xp.sqrt(problem.sigma) * (self._x if problem.x_s is None else self._x - problem.x_s)
        squares = self._visible(point.r) ** 2 + self._visible(penalties) ** 2
        proof = norms(backend, point.slope) / (xp.sqrt(PROVED * problem.sigma * squares) + TINY)
        return xp.minimum(excess, proof)

    def is_resolved(self, point: Point) -> Array:
        """Far enough along a flat direction of a Gram matrix, any point would pass."""
        problem, xp = self._problem, self._problem.backend.xp
        if not problem.is_gram:
            return xp.isfinite(point.f)
        data = problem.scaled_norm(problem.b) + problem.size(problem.region.centre())
        data = data if problem.x_s is None else data + problem.size(problem.x_s)
        data = data if problem.linear is None else data + problem.scaled_norm(problem.linear)
        return problem.noise * problem.size(point.x) ** 2 <= RESOLVED * (xp.abs(point.f) + data**2)


def _with_further_terms(problem: Problem, x: Array, terms: Array) -> Array:
    """Those of sigma and the linear term."""
    xp = problem.backend.xp
    if problem.sigma is not None:
        x_s = xp.zeros_like(x) if problem.x_s is None else problem.x_s
        terms = terms + problem.sigma * (xp.abs(x - x_s) + CANCELLED * (xp.abs(x) + xp.abs(x_s)))
    return terms if problem.linear is None else terms + xp.abs(problem.linear)


def _lower_quartile(problem: Problem, rows: Array) -> Array:
    """Of the rows that have data, or of all that are not zero if none has."""
    xp, stride = problem.backend.xp, 1 + rows.shape[0] // _SAMPLE
    has_data = problem.b != 0
    counts = xp.where(xp.any(has_data, axis=0), has_data, rows > 0)
    if stride > 1 and xp.all(xp.count_nonzero(counts[::stride, :], axis=0) > _SAMPLE // 16):
        rows, counts = rows[::stride, :], counts[::stride, :]
    ordered = xp.sort(xp.where(counts, rows, math.inf), axis=0)
    quartile = xp.take_along_axis(ordered, xp.count_nonzero(counts, axis=0)[None, :] // 4, axis=0)[0, :]
    return xp.where(xp.isfinite(quartile), quartile, 0.0)


def remainder(problem: Problem, point: Point) -> tuple[Problem, Point, Array]:
    """The problem of the step from a point that has not passed, its start, and the residual that it leaves out.

    Its goal is what the judge still asks for. Rows that no movable variable sees become a linear term.
    """
    xp, x, r, linear = problem.backend.xp, point.x, point.r, problem.linear
    terms, unseen = Terms(problem, x), xp.zeros_like(point.r)
    if not problem.is_gram and not problem.A.is_operator:
        movable = xp.astype(point.free | (point.slope != 0), xp.float64)
        unseen = xp.where(problem.A.magnitudes() @ movable > 0, 0.0, r)
        if xp.any(is_large := xp.abs(unseen) > _UNUSUAL * norms(problem.backend, r - unseen)):
            unseen = xp.where(is_large, unseen, 0.0)
            linear = problem.back(unseen) + (0.0 if linear is None else linear)
        else:
            unseen = xp.zeros_like(r)
    x_s = None if problem.sigma is None else (0.0 if problem.x_s is None else problem.x_s) - x
    b = unseen - r
    rest = replace(problem, b=b, x_s=x_s, linear=linear, region=problem.region.around(x), origin=x)
    rest = replace(rest, b_norm=xp.zeros_like(point.f) if problem.is_gram else norms(problem.backend, b))
    start = rest.point(xp.zeros_like(x), -b)
    needed = xp.where(problem.reached(point), start.error / (MARGIN * terms.excess(point)), math.inf)
    ceiling = xp.maximum(needed, COSINE * start.error)
    return replace(rest, offset=problem.offset + point.f - start.f, ceiling=ceiling), start, unseen


def of_kernel(n: int, error: Array | float) -> Array | bool:
    """The kernel measures the error itself."""
    return error <= limit(n)


def of_interior(problem: Problem, point: Point, z: Array, options: InteriorOptions) -> Array:
    """A point that is not on its face needs dual variables z that make up its gradient, and leave a small gap."""
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    if options.just_feasible:
        stop_p = max(options.stop_abs_p or 0.0, options.stop_rel_p or 0.0) + 1e3 * EPS * norms(backend, point.x)
        return xp.max(xp.abs(region.gaps(point.x)), axis=0) <= stop_p
    movable, terms = region.lower < region.upper, Terms(problem, point.x)
    rest = xp.where(movable, region.reduce(point.g - z, region.room(point.x)), 0.0)
    if problem.stop_d is not None:
        stationary = xp.max(xp.abs(rest), axis=0) <= problem.stop_d
    else:
        allowed = MARGIN * problem.tolerance * (terms.of_gradient(point) + xp.abs(z)) + terms.noise()
        stationary = xp.all(xp.abs(rest) <= allowed, axis=0)
    products = xp.where(z == 0, 0.0, xp.abs(z) * xp.where(z > 0, point.x - region.lower, region.upper - point.x))
    extent = xp.maximum(point.scale**2 / 2, xp.abs(point.f))
    if options.stop_abs_c is None and options.stop_rel_c is None:
        seen = xp.sum(terms.of_gradient(point) * xp.abs(point.x), axis=0)  # a huge row that x cannot change is not
        small = SLACKNESS * xp.minimum(extent, _UNUSUAL * seen) + xp.sum(terms.noise() * xp.abs(point.x), axis=0)
        return stationary & (xp.sum(products, axis=0) <= small)
    largest = xp.max(products, axis=0) / 2  # the point has been moved onto the sums since the method measured this
    return stationary & ((largest <= (options.stop_abs_c or 0.0)) | (largest <= (options.stop_rel_c or 0.0) * extent))


class Trial(NamedTuple):
    """A point under general constraints, with their multipliers y. It is a solution if `excess` is at most one."""

    x: Array  # within its bounds
    y: Array
    r: Array
    g: Array
    c: Array  # C x
    z: Array  # what the bounds account for of g - C'y
    dual: Array  # the largest entry of the rest
    primal: Array  # the largest error of a constraint
    missed: Array  # the same beside its terms, and over its limit
    excess: Array  # the larger of that and the like for the gradient

    def with_some(self, backend: Backend, problems: Array, new: "Trial") -> "Trial":
        """With new values for a few problems. To spare a copy of the batch, all but x and y may be overwritten."""
        arrays = (*(backend.xp.asarray(V, copy=True) for V in self[:2]), *self[2:])
        pairs = zip(arrays, new, strict=True)
        return Trial(
            *(backend.put(V.T, problems, W.T).T if V.ndim > 1 else backend.put(V, problems, W) for V, W in pairs)
        )


def of_constrained(problem: Problem, x: Array, y: Array, followed: Array | None = None) -> Trial:
    """Most solutions pass without the allowances, which would take longer than finding them did."""
    backend, xp, magnitudes = problem.backend, problem.backend.xp, problem.A.magnitudes()
    r = problem.residual(x)
    if problem.is_gram:
        terms = CANCELLED * (magnitudes @ xp.abs(x) + xp.abs(problem.b))
    else:
        terms = magnitudes.back(xp.abs(_counted(problem, r)))
    trial = _measured(problem, x, y, r, _with_further_terms(problem, x, terms))
    is_sure = trial.excess <= 1
    if problem.is_gram:  # see `Terms.is_resolved`
        is_sure = is_sure & (problem.noise * problem.size(x) ** 2 <= RESOLVED * xp.abs(problem.measure(x, r)[0]))
    if xp.all(is_sure):
        return trial
    if not xp.any(is_sure):
        return _with_allowances(problem, trial, followed)
    some = xp.nonzero(~is_sure)[0]
    rest = _with_allowances(problem.for_problems(some), *(select(backend, V, some) for V in (trial, followed)))
    return trial.with_some(backend, some, rest)


def _with_allowances(problem: Problem, first: Trial, followed: Array | None) -> Trial:
    backend, xp, terms = problem.backend, problem.backend.xp, Terms(problem, first.x)
    dust, best = terms.dust(), first._replace(excess=xp.full_like(first.excess, math.inf))
    for r in [first.r, *terms.residuals(first.r, followed)]:
        point = problem.point(first.x, _counted(problem, r))
        y = xp.where(xp.any(point.g != 0, axis=0), first.y, 0.0)  # a perfect fit needs no multipliers
        trial = _measured(problem, first.x, y, r, terms.of_gradient(point), dust)
        best = either(backend, (trial.excess < best.excess) & (best.excess > 1) & terms.is_resolved(point), trial, best)
        if xp.all((best.excess <= 1) | (trial.missed > 1)):
            break
    return best


def _counted(problem: Problem, r: Array) -> Array:
    """What a residual counts for among the terms. Heavy rows must cancel to rounding, and empty ones excuse nothing."""
    if problem.is_gram:
        return r
    xp, squares = problem.backend.xp, problem.A.row_squares()
    is_heavy = squares > _HEAVY**2 * xp.min(xp.where(squares > 0, squares, math.inf), axis=0)
    return xp.where(is_heavy, CANCELLED * r, xp.where(squares > 0, r, 0.0)) if xp.any(is_heavy | (squares == 0)) else r


def _measured(problem: Problem, x: Array, y: Array, r: Array, terms: Array, dust: Array | None = None) -> Trial:
    """`terms` are those of the gradient that r gives."""
    backend, xp, rows = problem.backend, problem.backend.xp, problem.region.general
    c, g, magnitudes, unit = rows.C @ x, problem.gradient(x, r), abs(rows.C), xp.sqrt(problem.weights)
    x_size, y_size = xp.abs(x), xp.abs(y)
    if dust is not None:  # a multiplier is allowed what none of its row's variables would notice
        x_size, y_size = x_size + dust, y_size + backend.quotient(1.0, magnitudes @ backend.quotient(1.0, terms))
    x_size = xp.minimum(x_size, _CANCELLING * _reach(problem, x, y, g) * unit)
    errors = xp.abs(c - rows.wanted(c, y))
    missed = xp.max(errors / (magnitudes @ x_size + TINY), axis=0) / MET
    opposed = xp.minimum(CANCELLED * (magnitudes.T @ y_size), _CANCELLING * xp.max(terms * unit, axis=0) / unit)
    _, z, slope = problem.region.assess(x, g - rows.C.T @ y, problem.weights)
    excess = xp.maximum(missed, norms(backend, slope / (terms + opposed + TINY)) / limit(x.shape[0]))
    return Trial(x, y, r, g, c, z - slope, xp.max(xp.abs(slope), axis=0), xp.max(errors, axis=0), missed, excess)


def _reach(problem: Problem, x: Array, y: Array, g: Array) -> Array:
    """How large the data can make x, with unit columns. Far beyond that, any point would seem to meet its rows."""
    backend, xp, region, rows = problem.backend, problem.backend.xp, problem.region, problem.region.general
    unit = xp.sqrt(problem.weights)
    reach = problem.scaled_norm(g) + (problem.scaled_norm(problem.b) if problem.is_gram else problem.b_norm)
    if xp.all(xp.abs(x) <= _CANCELLING * reach * unit):
        return reach
    held = backend.quotient(xp.abs(rows.wanted(xp.zeros_like(y), y)), abs(rows.C) @ unit)
    return reach + xp.max(xp.concat([held, xp.where(region.free(x), 0.0, xp.abs(x) / unit)]), axis=0)


def is_ray(problem: Problem, d: Array) -> Array:
    """Whether the objective falls without end along d: no bound or sum stops it, it is flat, and it goes downhill."""
    backend, xp, region, linear = problem.backend, problem.backend.xp, problem.region, problem.linear_term()
    is_open = xp.all(((d <= 0) | xp.isinf(region.upper)) & ((d >= 0) | xp.isinf(region.lower)), axis=0)
    if region.cohorts is not None:
        is_open = is_open & xp.all(xp.abs(region.cohorts.sum(d)) <= FLAT * region.cohorts.sum(xp.abs(d)), axis=0)
    if (rows := region.rows) is not None:
        c, slack = rows.C @ d, FLAT * (abs(rows.C) @ xp.abs(d))
        is_open = is_open & xp.all(
            ((c <= slack) | xp.isinf(rows.upper)) & ((c >= -slack) | xp.isinf(rows.lower)), axis=0
        )
    noise = problem.A.precision / EPS
    if problem.is_gram:
        is_flat = backend.dot(d, problem.A @ d) <= ROUNDINGS * problem.noise * backend.dot(d, problem.diagonal * d)
        least_fall = FALL_OF_GRAM * math.sqrt(problem.noise / EPS)
    else:
        homogeneous = replace(problem, b=xp.zeros_like(problem.b))
        is_flat = xp.all(xp.abs(problem.A @ d) <= min(FLAT * noise, 1e-5) * Terms(homogeneous, d).rows, axis=0)
        least_fall = FALL
    is_flat = is_flat if problem.sigma is None else is_flat & (problem.sigma == 0)
    terms = xp.abs(problem.b) if problem.is_gram else xp.zeros_like(d)
    terms = terms if problem.linear is None else terms + xp.abs(problem.linear)
    return is_open & is_flat & (xp.sum(linear * d, axis=0) < -least_fall * xp.sum(terms * xp.abs(d), axis=0))


def survives_single(backend: Backend, x: Array) -> Array:
    """Rounding x to single precision changes the data only within theirs, unless x is out of that range."""
    largest = backend.xp.max(backend.xp.abs(x), axis=0)
    return (largest < _SINGLE[0]) & ((largest == 0) | (largest > _SINGLE[1]))
