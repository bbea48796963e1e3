"""Constraints that are only bounds on one variable, or the sums of disjoint cohorts. The engine takes those itself."""

import math
from typing import NamedTuple

from galahad_xp.core.types import EPS, Array
from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.slots import select
from galahad_xp.lsq.region import Cohorts, Region, Rows

_HEAVY = 1e6  # the ratio of the lengths of two rows of A


class Plain(NamedTuple):
    """The same region without rows. Each row is `factor` times a variable or a cohort's sum."""

    region: Region
    factor: Array
    place: Array  # of that variable, or of that cohort after the variables
    lower: Array  # what each row asks of it
    upper: Array
    owners: Cohorts | None  # the rows, by their places

    def multipliers(self, x: Array, z: Array, of_cohorts: Array) -> tuple[Array, Array]:
        """The caller's z and y. A variable's multiplier goes to the first row that holds it there, if there is one."""
        backend, xp = self.region.backend, self.region.backend.xp
        if self.owners is None:
            return z, z[:0, :]
        w, value = (backend.take(xp.concat([V, of_cohorts]), self.place) for V in (z, x))
        holds = (self.place >= x.shape[0])[:, None] | (value == xp.where(w > 0, self.lower, self.upper))
        holds = holds & (self.factor != 0)
        takes = holds & self.owners.first_largest(xp.astype(holds, xp.float64))
        is_taken = self.owners.sum(xp.astype(takes, xp.float64))[: x.shape[0], :] > 0
        return xp.where(is_taken, 0.0, z), xp.where(takes, w / self.factor, 0.0)


def has_heavy_rows(terms: Terms) -> bool:
    """Beside such rows, the judge asks more of a point under general constraints."""
    if terms.is_gram:
        return False
    backend, xp = terms.batch.caller.backend, terms.batch.caller.backend.xp
    squares = select(backend, terms.A, slice(0, terms.batch.count)).row_squares() * (
        1.0 if terms.w is None else terms.w
    )
    return bool(xp.any((squares > 0) & (_HEAVY**2 * squares < xp.max(squares, axis=0))))


def recognised(region: Region, rows: Rows) -> Plain | None:
    """None also if the region may be empty, which the general route then proves."""
    backend, xp, C, n = region.backend, region.backend.xp, rows.C, rows.C.shape[1]
    is_bounded = xp.any(xp.isfinite(rows.lower) | xp.isfinite(rows.upper), axis=1)[:, None]
    if not C.shape[0]:
        return Plain(region._replace(rows=None), rows.lower, backend.arange(0), rows.lower, rows.upper, None)
    ones, is_sum = backend.full((n, 1), 1.0), is_bounded & (C.row_counts()[:, None] > 1)
    is_fixed = (rows.lower == rows.upper) & (rows.lower == rows.lower[:, :1])
    if not xp.all(is_fixed | ~is_sum):
        return None
    C = C.scaled(xp.astype(is_bounded, xp.float64))
    pattern, sums = C.logarithms()[0], xp.astype(is_sum, xp.float64)
    if xp.any(pattern.T @ sums > 1):
        return None
    factor = backend.quotient(C @ ones, pattern @ ones)
    excess = abs(C.scaled(1 / xp.where(factor == 0, 1.0, factor)) + -pattern) @ ones
    is_missed = (factor == 0) & ((rows.lower > 0) | (rows.upper < 0))
    if xp.any(excess > 4 * EPS * (pattern @ ones)) or xp.any(is_missed):
        return None

    ends = rows.lower / factor, rows.upper / factor
    low, high = xp.where(factor == 0, -math.inf, xp.minimum(*ends)), xp.where(factor == 0, math.inf, xp.maximum(*ends))
    count, numbers = int(xp.count_nonzero(is_sum)), xp.cumulative_sum(sums, axis=0)
    indices = xp.astype(backend.arange(n), xp.float64)[:, None]
    place = xp.astype(xp.where(is_sum, n - 1 + numbers, pattern @ indices)[:, 0], xp.int64)
    owners = Cohorts(backend, place, n + count)
    has_row = owners.sum(xp.ones_like(factor))[:n, :] > 0
    lower = xp.maximum(region.lower, xp.where(has_row, owners.largest(low)[:n, :], -math.inf))
    upper = xp.minimum(region.upper, xp.where(has_row, -owners.largest(-high)[:n, :], math.inf))
    plain, is_empty = Region(backend, lower, upper), xp.any(lower > upper)
    if count:
        labels = xp.astype(pattern.T @ (sums * numbers), xp.int64)[:, 0]
        cohorts = Cohorts(backend, xp.where(labels > 0, labels - 1, count), count)
        totals = backend.take(low[:, :1], xp.nonzero(is_sum[:, 0])[0])
        plain = Region(backend, lower, upper, cohorts, totals, may_jam=True)
        is_empty = is_empty or xp.any((cohorts.sum(lower) > totals) | (cohorts.sum(upper) < totals))
    return None if is_empty else Plain(plain, factor, place, low, high, owners)
