"""The feasible set: a box, which the sums of cohorts or general constraints may cut."""

import math
from functools import cached_property
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import EPS, LEAST, Array
from galahad_xp.linalg.sides import Subset

_PASSES = 200  # of a projection; each fixes a share of the variables that are left, and ten are usually enough
_DISTANT = 1e3  # times the largest entry of x: starting on a bound so far below zero would lose digits


class Cohorts:
    """Disjoint sets of variables. E is the matrix that sums each."""

    def __init__(self, backend: Backend, labels: Array, count: int) -> None:
        self._backend, self.labels, self.count = backend, labels, count  # the label `count` stands for no cohort
        self.members = (labels < count)[:, None]
        self._everyone = bool(backend.xp.all(self.members))
        self.is_whole = self._everyone and count == 1  # one cohort holds every variable

    @cached_property
    def matrix(self) -> Matrix:
        """E."""
        backend, members = self._backend, self._backend.xp.nonzero(self.members[:, 0])[0]
        ones, rows = backend.full(members.shape[0], 1.0), backend.take(self.labels, members)
        return backend.sparse(ones, rows, members, (self.count, self.labels.shape[0]))

    @cached_property
    def is_ordered(self) -> bool:
        """Whether each cohort's variables lie together, in the order of the labels."""
        return not self._backend.xp.any(self.labels[1:] < self.labels[:-1])

    def sum(self, V: Array) -> Array:
        """E V."""
        return self._backend.xp.sum(V, axis=0, keepdims=True) if self.is_whole else self.matrix @ V

    def spread(self, Y: Array) -> Array:
        """E' Y, or something that broadcasts to it."""
        backend, xp = self._backend, self._backend.xp
        if self._everyone:
            return Y if self.count == 1 else backend.take(Y, self.labels)
        return backend.take(xp.concat([Y, xp.zeros_like(Y[:1, :])]), self.labels)

    def mean(self, V: Array, weights: Array) -> Array:
        return self._backend.quotient(self.sum(weights * V), self.sum(weights))

    def _rows_of_largest(self, V: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        if self.is_whole:
            return xp.argmax(V, axis=0)[None, :]
        by_value = xp.argsort(V, axis=0)
        by_cohort = xp.argsort(backend.take(self.labels, by_value), axis=0, stable=True)
        last = xp.searchsorted(xp.sort(self.labels), backend.arange(self.count), side="right") - 1
        return xp.take_along_axis(by_value, backend.take(by_cohort, xp.where(last < 0, 0, last)), axis=0)

    def largest(self, V: Array) -> Array:
        return self._backend.xp.take_along_axis(V, self._rows_of_largest(V), axis=0)

    def first_largest(self, V: Array) -> Array:
        """A mask of one largest entry in each cohort."""
        return self.members & (self._backend.arange(V.shape[0])[:, None] == self.spread(self._rows_of_largest(V)))

    def shared_out(self, amounts: Array, weights: Array) -> Array:
        """Each cohort's amount, divided among its variables in proportion to their weights."""
        return weights * self.spread(self._backend.quotient(amounts, self.sum(weights)))


class Rows(NamedTuple):
    """General constraints, lower <= C x <= upper. All the problems of a batch have the same C."""

    C: Matrix
    lower: Array
    upper: Array

    def wanted(self, c: Array, y: Array) -> Array:
        """What c = C x ought to be: within its bounds, and on the one that a multiplier in y belongs to."""
        xp = self.C.backend.xp
        return xp.where(y > 0, self.lower, xp.where(y < 0, self.upper, self.C.backend.clip(c, self.lower, self.upper)))


class Region(NamedTuple):
    """lower <= x <= upper and E x = totals. A bound has a column for each problem, or one for all.

    No point can be moved cheaply to meet `rows`, so the functions here leave them to CLLS's methods.
    """

    backend: Backend
    lower: Array
    upper: Array
    cohorts: Cohorts | None = None
    totals: Array = None
    may_jam: bool = False  # whether all the variables of a cohort can be on their bounds at once
    rows: Rows | None = None

    @property
    def general(self) -> Rows:
        """`rows`, where there must be some."""
        assert self.rows is not None
        return self.rows

    def with_rows(self) -> tuple[Array, Array]:
        """The bounds on (x, C x)."""
        xp, pairs = self.backend.xp, ((self.lower, self.general.lower), (self.upper, self.general.upper))
        count = max(V.shape[1] for pair in pairs for V in pair)
        lower, upper = (xp.concat([xp.broadcast_to(V, (V.shape[0], count)) for V in pair]) for pair in pairs)
        return lower, upper

    @property
    def is_common(self) -> bool:
        """Whether all the problems have the same."""
        return self.lower.shape[1] == self.upper.shape[1] == 1

    def clipped(self, x: Array) -> Array:
        """x within its bounds, whatever that does to the sums."""
        xp = self.backend.xp
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def free(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def room(self, x: Array) -> Array:
        """The distance to the nearer bound. For a variable without bounds, any positive number."""
        xp = self.backend.xp
        return xp.minimum(xp.minimum(x - self.lower, self.upper - x), xp.abs(x) + 1)

    def has_inequalities(self) -> bool:
        xp = self.backend.xp
        return bool(xp.any((self.lower < self.upper) & (xp.isfinite(self.lower) | xp.isfinite(self.upper))))

    def centre(self) -> Array:
        """A feasible point: the one nearest to zero in a box, and the middle of a simplex."""
        backend, xp, cohorts = self.backend, self.backend.xp, self.cohorts
        x = self.clipped(backend.full((self.lower.shape[0], 1), 0.0))
        if cohorts is None:
            return x
        x = x + cohorts.shared_out(self.gaps(x), xp.ones_like(x))
        return self.enter(x) if self.may_jam else x

    def gaps(self, x: Array) -> Array:
        """What each cohort lacks of its total, or None if there are none."""
        return None if self.cohorts is None else self.totals - self.cohorts.sum(x)

    def enter(self, x: Array) -> Array:
        """A feasible point near any x. What is on or beyond a bound ends exactly on it, if the sums allow."""
        xp, cohorts = self.backend.xp, self.cohorts
        x = self.clipped(x)
        if cohorts is None:
            return x
        for attempt in range(_PASSES):
            gaps = self.totals - cohorts.sum(x)  # a long sum has more rounding than a few attempts can remove
            open_ = xp.abs(gaps) > (2 if attempt < 4 else 1e3) * EPS * cohorts.sum(xp.abs(x))
            if not xp.any(open_):
                break
            gaps = xp.where(open_, gaps, 0.0)
            gap = cohorts.spread(gaps)
            if attempt < 2:  # the free variables move, and the further they are from a bound the more
                share = xp.minimum(xp.minimum(x - self.lower, self.upper - x), xp.abs(x) + xp.abs(gap))
            else:  # any that has room in the right direction
                share = xp.minimum(xp.where(gap > 0, self.upper - x, x - self.lower), xp.abs(gap))
            x = self.clipped(x + cohorts.shared_out(gaps, share))
        return x

    def around(self, x: Array, subset: Subset | None = None) -> "Region":
        """The steps from a feasible x that stay inside, in all the variables or in some."""
        lower, upper, cohorts = self.lower - x, self.upper - x, self.cohorts
        if subset is not None:
            lower, upper = subset.pick(lower), subset.pick(upper)
            cohorts = cohorts and Cohorts(self.backend, subset.pick(cohorts.labels), cohorts.count)
        return Region(
            self.backend, lower, upper, cohorts, cohorts and self.backend.full((cohorts.count, 1), 0.0), self.may_jam
        )

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, and exactly on a bound where the step reaches it."""
        xp, lower, upper = self.backend.xp, self.lower, self.upper
        return xp.where(step <= lower - x, lower, xp.where(step >= upper - x, upper, self.clipped(x + step)))

    def projected(self, v: Array, weights: Array) -> Array:
        """The feasible point nearest to a v that has the right sums, in the metric of the inverse weights.

        Each pass fixes the variables beyond their bounds, on the side with more excess, and charges the others for it
        (Bitran and Hax, 1981).
        """
        xp, cohorts = self.backend.xp, self.cohorts
        within = self.clipped(v)
        if cohorts is None:
            return within
        for _ in range(_PASSES):
            excess = within - v
            fixed = xp.abs(excess) > 0
            if not xp.any(fixed):
                break
            if self.may_jam:
                fixed = fixed & (excess * cohorts.spread(cohorts.sum(excess)) >= 0)
            v = xp.where(fixed, within, v) if self.may_jam else within
            weights = weights * xp.astype(~fixed, xp.float64)
            v = v + cohorts.shared_out(self.totals - cohorts.sum(v), weights)
            within = self.clipped(v)
        return within

    def corner(self, x: Array, z: Array) -> Array:
        """A feasible point with few free variables in its cohorts, in the direction of -z from a feasible x."""
        xp, cohorts = self.backend.xp, self.cohorts
        if cohorts is None:
            return self.clipped(xp.zeros_like(x))
        inside = cohorts.members & (self.lower > -_DISTANT * xp.max(xp.abs(x), axis=0) - LEAST)
        base = self.clipped(xp.where(inside, self.lower, 0.0))
        merit = xp.where(inside, -z, -math.inf)
        for _ in range(_PASSES):  # the best variable of each cohort is filled to its cap, then the next
            best = inside & cohorts.first_largest(merit)
            wanted = base + cohorts.shared_out(self.gaps(base), xp.astype(best, xp.float64))
            if not self.may_jam:
                return wanted
            base, merit = self.clipped(wanted), xp.where(best, -math.inf, merit)
            if not xp.any(wanted > base):
                break
        return self.enter(base)

    def reduce(self, g: Array, weights: Array) -> Array:
        """g - E'y, for the multipliers y that make it least in the norm of these weights."""
        return g if self.cohorts is None else g - self.cohorts.spread(self.cohorts.mean(g, weights))

    def assess(self, x: Array, g: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Which variables are free, z = g - E'y, and the slope: z where a variable can move against it, else zero."""
        xp, cohorts = self.backend.xp, self.cohorts
        above, below = x > self.lower, x < self.upper
        free, z = above & below, g
        if cohorts is not None:
            weights = weights * xp.astype(free, xp.float64)
            z = self.reduce(g, weights)
            if self.may_jam and xp.any(jammed := cohorts.sum(weights) == 0):
                # y belongs above the gradients of what can fall, and below those of what can rise.
                low = cohorts.largest(xp.where(above, g, -math.inf))
                high = -cohorts.largest(xp.where(below, -g, -math.inf))
                y = xp.where(xp.isinf(low), high, xp.where(xp.isinf(high), low, (low + high) / 2))
                z = z - cohorts.spread(xp.where(jammed & xp.isfinite(y), y, 0.0))
        return free, z, z * xp.astype((above & (z > 0)) | (below & (z < 0)), xp.float64)
