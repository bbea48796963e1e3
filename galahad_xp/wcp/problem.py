"""The caller's polyhedron, and what may be claimed about it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg import scaling

ORDINARY = 1e4
"""Data may bear the errors of a point of this size, whether or not the bounds call for one. A larger point is taken
to have an offset, which adds no errors but those of rounding."""
ROUNDINGS = 8
"""A gap of so many roundings is none."""
_NOISE = 1e-14  # the share of its terms that is left of a sum which should be zero


@dataclass(eq=False)
class Problem:
    """{x : lower <= (x, A x) <= upper}, as the caller gave it. Vectors on v = (x, A x) have n + m entries."""

    A: Matrix
    lower: Array
    upper: Array
    g: Array
    precision: float
    weights: tuple[Array, Array] | None = None  # factors on the targets of the lower and of the upper sides

    def __post_init__(self) -> None:
        self.backend, self.n = self.A.backend, self.A.shape[1]

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.A)

    @cached_property
    def bound_sizes(self) -> Array:
        """The largest finite bound on each entry of v, in size."""
        xp = self.backend.xp
        return xp.maximum(*(xp.where(xp.isinf(bound), 0.0, abs(bound)) for bound in (self.lower, self.upper)))

    @cached_property
    def noise(self) -> Matrix | None:
        """The entries of A that count as zero."""
        return scaling.rounding_noise(self.A, self.bound_sizes)

    @cached_property
    def cleaned(self) -> Matrix:
        """A without them."""
        return self.A if self.noise is None else self.A + -self.noise

    @cached_property
    def with_clean_bounds(self) -> "Problem":
        """The problem with zero for the bounds that are rounding errors, as 1 - 0.9 - 0.1 is. Itself if it has none."""
        xp, clean = self.backend.xp, [self.without_noise(bound) for bound in (self.lower, self.upper)]
        if xp.all(clean[0] == self.lower) and xp.all(clean[1] == self.upper):
            return self
        return replace(self, lower=clean[0], upper=clean[1])

    def without_noise(self, bound: Array) -> Array:
        """A bound is noise if it is so beside its row's terms, at a point of the size that all the bounds suggest.

        An empty row goes by the other rows. If every bound is like the rounding of ordinary numbers, the size is 1.
        """
        xp, n, sizes = self.backend.xp, self.n, self.bound_sizes
        lengths = self.terms(xp.ones_like(self.g))
        size = min(float(xp.max(self.backend.quotient(sizes, lengths))), ORDINARY)
        rounding = ROUNDINGS * self.precision
        if size == 0 or (rounding / ORDINARY < size < rounding and not xp.any(sizes[:n, :] > 0)):
            size = 1.0
        typical = float(xp.sum(lengths[n:, :])) / max(int(xp.count_nonzero(lengths[n:, :])), 1)
        noise = max(_NOISE * size, rounding * min(size, 1.0)) * xp.where(lengths > 0, lengths, typical)
        return xp.where(abs(bound) <= noise, 0.0, bound)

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


Pins = tuple[tuple[Marks, Array | None], ...]
"""Flat sides, lot after lot, each with the multipliers that prove it. None is for a lot that the caller let pass."""


class Start(NamedTuple):
    """What is known before a search: perhaps a point, and perhaps more from a solve of a similar problem."""

    x: Array | None = None
    duals: tuple[Array, Array] | None = None  # of the lower and of the upper bounds on v; zero where unknown
    mu: float = 0.0  # their target
    pins: Pins = ()


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A verdict with its evidence, in the caller's coordinates."""

    status: Status
    accuracy: Accuracy
    x: Array
    interior: Array  # the first point that was found in the relative interior, which may be far smaller than x
    duals: tuple[Array, Array]  # of the lower and of the upper bounds on v
    mu: float  # the target of their products with the slacks, or 0 if the duals were given up
    flat: Marks  # the sides that hold as equalities all over the set
    pins: Pins = ()  # their proof
    open: Marks  # the sides whose slack can grow without end
    rays: tuple[Array, ...] = ()  # the directions that show it, and any that change no slack at all
    dependent: Array  # the caller's equalities that the others imply
    binding: Array  # the equalities, given or implicit, that were not left out for that reason
    refutation: Array = None  # the certificate, on v, of an empty set; a ray on which g'x falls; or None
    directions: Array = None  # along the set, if they seem to move every variable that no bound holds


class Projection(NamedTuple):
    """Random vectors, each split into a direction along the set and a combination of the equalities' rows."""

    unit: Array  # of each variable. It is zero for those that a bound holds.
    random: Array  # directions / unit + unit A'y
    directions: Array
    y: Array
    noise: Array  # how the directions answer to random errors in the equalities, of the size of their rounding


class Verdict(NamedTuple):
    """How a search ended."""

    problem: Problem  # that the claim is about
    claim: Claim
    doubt: str = ""  # what it failed to show
