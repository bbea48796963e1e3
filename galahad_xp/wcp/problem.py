"""The caller's polyhedron, and what may be claimed about it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.scaling import dust

ORDINARY = 1e4
"""Data may bear the errors of a point of this size, whether or not the bounds call for one. A larger point is taken
to have an offset, which adds no errors but those of rounding."""


class Problem:
    """{x : lower <= (x, A x) <= upper}, as the caller gave it. Vectors on v = (x, A x) have n + m entries."""

    def __init__(self, A: Matrix, lower: Array, upper: Array, g: Array, precision: float) -> None:
        self.A, self.lower, self.upper, self.g, self.precision = A, lower, upper, g, precision
        self.backend, self.n = A.backend, A.shape[1]

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.A)

    @cached_property
    def bound_sizes(self) -> Array:
        """The largest finite bound on each entry of v, in size."""
        xp = self.backend.xp
        return xp.maximum(*(xp.where(xp.isinf(bound), 0.0, abs(bound)) for bound in (self.lower, self.upper)))

    @cached_property
    def dust(self) -> Matrix | None:
        """The entries of A that count as zero."""
        return dust(self.A, self.bound_sizes)

    @cached_property
    def swept(self) -> Matrix:
        """A without them."""
        return self.A if self.dust is None else self.A + -self.dust

    @cached_property
    def nearest(self) -> Array:
        """The x within its own bounds that is nearest zero."""
        return self.clipped(self.backend.full((self.n, 1), 0.0))

    def clipped(self, x: Array) -> Array:
        return self.backend.clip(x, self.lower[: self.n, :], self.upper[: self.n, :])

    def values(self, x: Array) -> Array:
        """The v with this x."""
        return self.backend.xp.concat([x, self.A @ x])

    def terms(self, x: Array) -> Array:
        """The size of the terms that make each entry of v."""
        return self.backend.xp.concat([abs(x), self.magnitudes @ abs(x)])

    def weighted_bounds(self, w: Array) -> Array:
        """The terms of the sum that a certificate of an empty set keeps positive."""
        xp = self.backend.xp
        return xp.where(w != 0, w * xp.where(w > 0, self.lower, self.upper), 0.0)


class Accuracy(NamedTuple):
    """How exact the data are taken to be, as shares of their size."""

    rounding: float  # of any number, however large
    entries: float  # of A, and of the bounds as seen from near the set. Data are often printed with 12 digits.

    @property
    def for_rank(self) -> float:
        """The precision that a search for dependent rows is told."""
        return self.entries / 4

    @classmethod
    def sharp(cls, precision: float) -> "Accuracy":
        """For data that are as exact as their type allows, up to 12 digits."""
        return cls(precision, max(1e-12, 4 * precision))

    @classmethod
    def coarse(cls, precision: float) -> "Accuracy":
        """For data that were rounded to about seven digits, and then stored with more."""
        return cls(16 * precision, max(5e-7, 32 * precision))


class Marks(NamedTuple):
    """Some lower bounds and some upper bounds, as masks on v."""

    lower: Array
    upper: Array


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A verdict with its evidence, in the caller's coordinates."""

    status: Status
    accuracy: Accuracy
    x: Array
    witness: Array  # the first point that was found inside, which may be far smaller than x
    duals: tuple[Array, Array]  # of the lower and of the upper bounds on v
    mu: float  # the target of their products with the slacks, or 0 if the duals were given up
    flat: Marks  # the sides that hold as equalities all over the set
    pins: tuple[tuple[Marks, Array | None], ...] = ()  # the same in turn, each lot with the multipliers that prove it
    open: Marks  # the sides whose slack can grow without end
    rays: tuple[Array, ...] = ()  # the directions that show it, and any that change no slack at all
    dependent: Array  # the caller's equalities that the others imply
    binding: Array  # the equalities, given or implicit, that were not left out for that reason
    refutation: Array = None  # the certificate, on v, of an empty set; a ray on which g'x falls; or None
