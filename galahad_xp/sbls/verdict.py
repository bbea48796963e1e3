"""The one rule by which a solve ends. It sees the final answer and the caller's system, and nothing of the method.

1. A small backward error is a success.
2. There is no solution if K maps a vector to zero, and the right-hand side has more than rounding along that vector.
3. Anything else is ill-conditioned.

Rounding is always that of the whole system. A row such as x[0] = 0 has no terms of its own to measure it by.
"""

from functools import cached_property
from typing import Any, NamedTuple

from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array, Map
from galahad_xp.linalg.krylov import norms
from galahad_xp.sbls.system import System, filled

TOLERANCE = 1e-9  # the backward error of a success, unless the caller's options or precision ask for less
DAMPING = 1e-9  # makes a scaled singular matrix regular. Far above `_NULL`, so a smooth decay leaves no null vector.
_NULL = 200  # the roundings that K may leave of a null vector
_BEYOND = 10  # times the tolerance: the least conflict
_SPILLED = 1e-4  # times the tolerance: the share of the largest unknown that may reach any row as rounding
_NOISE = (1e-9, 1e-15)  # shares of a null vector's largest entry, below which the others are tried as zeros
_MINOR = 1e-6  # the same for all of its x, or all of its y
_LEFT_OVER = 1e-12  # times the sum of a row: the rounding of unknowns up to some thousands
_STEPS = 8  # with a damped matrix, each of which gains the ratio of the damping to the least eigenvalue


class Answer(NamedTuple):
    """A point, with figures for each of its columns."""

    V: Array
    residual: Array
    norm: Array  # of the scaled residual, beside the right-hand side
    error: Array  # the backward error

    def replaced_by(self, xp: Any, other: "Answer", where: Array) -> "Answer":
        return Answer(*(xp.where(where, new, old) for new, old in zip(other, self, strict=True)))


class Outcome(NamedTuple):
    V: Array
    status: Status = Status.SUCCESS
    message: str = Status.SUCCESS.message
    is_rounding: bool = False  # whether a failure leaves no more than `Judge.is_rounding` allows


class Judge:
    """`scale` balances K. If K is `regular` but for known dependent rows, the rounding of a large V is no error."""

    def __init__(
        self, K: System, scale: Array, precision: float, tolerance: float = TOLERANCE, regular: Array | bool = False
    ) -> None:
        self.K, self.scale, self._precision, self._regular = K, scale, precision, regular
        self.tolerance = max(tolerance, 100 * precision) if precision > EPS else tolerance
        self._least_conflict = _BEYOND * max(self.tolerance, TOLERANCE)
        self._backend, self._xp = K.backend, K.backend.xp

    @cached_property
    def _own_sums(self) -> Array:
        return self.K.terms(self._xp.ones_like(self.scale))

    @cached_property
    def _sums(self) -> Array:
        sums, n = self._own_sums, self.K.n
        return self._xp.concat([filled(self._backend, sums[:n, :]), filled(self._backend, sums[n:, :])])

    def _row_sizes(self, V: Array, rhs: Array) -> Array:
        """A row's own terms, or else what the other unknowns could put there. No penalty elsewhere swells that."""
        xp = self._xp
        unknown, given = xp.max(abs(V), axis=0), xp.max(abs(rhs), axis=0)
        sizes = xp.maximum(self.K.terms(V) + abs(rhs), xp.minimum(self._sums * unknown, given))
        return sizes + self._own_sums * (_SPILLED * unknown)

    def _left_over(self, rhs: Array) -> Array:
        """A right-hand side that is tiny beside K may be the residual of an earlier solve, or of a loop that has nearly
        converged. This is the rounding that it may then have from there, in each row. For any other, it is zero."""
        xp, sums = self._xp, self._sums
        largest = xp.max(sums[self.K.n :, :], axis=0) if sums.shape[0] > self.K.n else 0.0
        rounding = max(_LEFT_OVER, self._precision) * sums + 10 * EPS * largest
        return xp.where(xp.all(self._least_conflict * abs(rhs) <= rounding, axis=0), rounding, 0.0)

    def examine(self, V: Array, rhs: Array, residual: Array | None = None) -> Answer:
        """The error is the worse of two, since each may hide a row: in norm when balanced, and by rows as given."""
        backend, xp = self._backend, self._xp
        residual = rhs - self.K @ V if residual is None else residual
        unit = xp.max(abs(self.scale * rhs), axis=0)  # keeps the squares in range
        unit = xp.where(unit > 0, unit, 1.0)
        left, size, length = (
            norms(backend, W / unit) for W in (self.scale * residual, self.scale * rhs, V / self.scale)
        )
        norm = xp.where(left == 0, 0.0, xp.where(left >= 0, left / size, float("inf")))  # it may be NaN
        rows = xp.max(backend.quotient(abs(residual), self._row_sizes(V, rhs)), axis=0)
        rounded = (left <= 20 * EPS * length) & (length < float("inf")) & self._regular
        # If K may be singular, a V that has grown along a null vector could hide a conflict in its own rounding.
        doubt = xp.where(xp.zeros_like(rounded) | self._regular, 0.0, backend.quotient(EPS * length, size))
        error = xp.maximum(xp.where(rounded, 0.0, norm), xp.maximum(rows, doubt))
        return Answer(V, residual, norm, xp.where(error >= 0, error, float("inf")))

    def holds(self, answer: Answer) -> Array:
        return answer.error <= self.tolerance

    def better(self, old: Answer, new: Answer, handicap: float = 1.0) -> Answer:
        """Column by column. `new` may have `handicap` times the residual."""
        wins = ~self.holds(old) & (self.holds(new) | (new.norm <= handicap * old.norm))
        return old.replaced_by(self._xp, new, wins)

    def with_damping(self, answer: Answer, rhs: Array, damped: Map) -> Answer:
        """The answer, or one from a damped matrix that is about as good and has not grown along a null vector."""
        V = self._xp.zeros_like(rhs)
        for _ in range(_STEPS):
            V = V + damped(self.K @ damped(rhs - self.K @ V))
        return self.better(answer, self.examine(V, rhs), handicap=2)

    def is_rounding(self, answer: Answer, rhs: Array) -> Array:
        """Whether the residual is no more than what a tiny right-hand side may have inherited."""
        return self._xp.all(abs(answer.residual) <= self._left_over(rhs), axis=0)

    def conflicts(self, answer: Answer, rhs: Array, solve: Map, steps: int = _STEPS) -> Array:
        """For each column, a null vector that proves that it has no solution, or else zero.

        `solve` must nearly solve consistent systems. It takes from the residual all that K can see.
        """
        xp, scale = self._xp, self.scale
        pending = ~self.holds(answer) & ~self.is_rounding(answer, rhs)
        Z, proofs = scale * (scale * answer.residual), xp.zeros_like(rhs)
        for _ in range(steps):
            if not xp.any(pending):
                break
            Z = xp.where(pending, Z, 0.0)
            Z = Z - solve(self.K @ Z)
            Z = self._backend.quotient(Z, xp.max(abs(Z / scale), axis=0))
            Z = xp.where(self._block_sizes(Z) > _MINOR, Z, 0.0)
            for noise in _NOISE:
                N = xp.where(abs(Z) > noise * scale, Z, 0.0)
                proven = pending & self._is_null(N) & self._conflicts_with(N, answer.V, rhs)
                proofs, pending = xp.where(proven, N, proofs), pending & ~proven
        return proofs

    def _block_sizes(self, Z: Array) -> Array:
        """In each row, the largest scaled entry of its block, which is x or y."""
        xp, sizes = self._xp, abs(Z / self.scale)
        in_x = (self._backend.arange(Z.shape[0]) < self.K.n)[:, None]
        return xp.where(in_x, *(xp.max(xp.where(part, sizes, 0.0), axis=0) for part in (in_x, ~in_x)))

    def _is_null(self, N: Array) -> Array:
        """Each row must cancel among the entries that N has, so that no scaling can make a small term pass for none."""
        reach = self.K.terms(self._xp.where(N != 0, self.scale * self._block_sizes(N), 0.0))
        return self._xp.all(abs(self.K @ N) <= _NULL * self._precision * reach, axis=0)

    def _conflicts_with(self, N: Array, V: Array, rhs: Array) -> Array:
        backend, xp = self._backend, self._xp
        balanced = norms(backend, N / self.scale) * xp.max(abs(self.scale * rhs), axis=0)
        whole = xp.minimum(balanced, norms(backend, N * self._row_sizes(V, rhs)))
        doubt = _NULL * self._precision * norms(backend, N * self.K.terms(V))  # N is only so exact
        inherited = norms(backend, N * self._left_over(rhs))
        return abs(backend.dot(N, rhs)) > self._least_conflict * whole + doubt + inherited

    def outcome(self, answer: Answer, rhs: Array, solve: Map | None, steps: int = _STEPS) -> Outcome:
        """One verdict for all the columns. `solve` is as for `conflicts`, or None if K has no null vector."""
        xp, holds = self._xp, self.holds(answer)
        if xp.all(holds):
            return Outcome(answer.V)
        if solve is not None and xp.any((proofs := self.conflicts(answer, rhs, solve, steps)) != 0):
            column = int(xp.argmax(xp.max(abs(proofs), axis=0)))
            return Outcome(answer.V, Status.SINGULAR, self._described(proofs[:, column], rhs[:, column]))
        message = f"{Status.ILL_CONDITIONED.message} The backward error stays at {float(xp.max(answer.error)):.1e}."
        return Outcome(answer.V, Status.ILL_CONDITIONED, message, bool(xp.all(holds | self.is_rounding(answer, rhs))))

    def _described(self, z: Array, rhs: Array) -> str:
        xp, n = self._xp, self.K.n
        row = int(xp.argmax(abs(z)))
        which = f"row {row - n} of A" if row >= n else f"row {row} of [H, A']"
        return (
            f"the system has no solution: {which} depends on others, "
            f"but its right-hand side conflicts with theirs by {abs(float(xp.sum(z * rhs) / z[row])):.3g}"
        )
