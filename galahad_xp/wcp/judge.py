"""The judge: whether a claim's evidence holds on the caller's own data.

It needs only products with A and |A|, and shares no code with the iteration that made the claim.
"""

import math

from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.problem import ORDINARY, Claim, Marks, Problem

_ROUNDINGS = 8  # a gap of so many roundings is none. One of half as many may still prove a set empty.
_RESIDUAL_ROUNDINGS = 128  # what the steps of an iteration may leave in an equality
_RESIDUAL = 1e-8  # the share of its terms to which an equality must hold
_DUAL = 1e-6  # the same for the dual equations, and for the products beside their target
_SHARP = 1e-3  # the share of a slack that rounding may blur, if a nearer origin could help
_OPEN_WEIGHT = 1e-7  # the share of the target that an open side may keep, though its dual variable is zero
_CANCELLATION = 100  # how much smaller than its terms a bound may be, in a point that is not ordinary
_WEIGHTLESS = 1e3  # a side that weighs less than so many roundings of a sum is not held by it
_BOUNDLESS = 1e150  # the room of a variable that no side stops


def objection(problem: Problem, claim: Claim, control: Control) -> str:
    """What the evidence fails to show, or "" if the claim stands."""
    judge = _Judge(problem, claim, control)
    if claim.status is Status.INFEASIBLE:
        return "" if judge.proves_empty() else "that the set is empty"
    if not judge.is_inside():
        return "that the point is inside"
    if not judge.proves_flat():
        return "that the set is flat"
    if claim.status is Status.UNBOUNDED:
        return "" if judge.proves_descent() else "that g'x falls without end"
    if not judge.proves_open():
        return "that the set is unbounded"
    return "" if judge.is_centred() else "that the point is centred"


def is_inside(problem: Problem, claim: Claim, control: Control) -> bool:
    """Whether a claim's point is feasible, whatever else it fails to show."""
    return _Judge(problem, claim, control).is_inside()


def is_blurred(problem: Problem, claim: Claim, control: Control) -> bool:
    """Whether a centre is so far from the nearest point to zero that the allowance for rounding hides its slacks."""
    return claim.status is Status.SUCCESS and _Judge(problem, claim, control).is_blurred()


def certificate(problem: Problem, claim: Claim, control: Control, y: Array) -> Array:
    """The weights on v that are judged: those of the variables follow from the weights y of the rows."""
    return _Judge(problem, claim, control).weights(y)[0]


def proves_empty_at(problem: Problem, claim: Claim, control: Control, x: Array) -> bool:
    """Whether the set is empty even if its bounds were computed at x, and then printed."""
    return _Judge(problem, claim, control).proves_empty_at(x)


class _Judge:
    """An entry of v is *held* if its bounds are equal, or the claim calls one of them flat."""

    def __init__(self, problem: Problem, claim: Claim, control: Control) -> None:
        self._problem, self._claim, self._control = problem, claim, control
        xp = self._xp = problem.backend.xp
        self._n, self._lower, self._upper = problem.n, problem.lower, problem.upper
        self._dust = problem.dust and abs(problem.dust)
        self._rounding, self._entries = claim.accuracy.rounding, 2 * claim.accuracy.entries
        self._held = (problem.lower == problem.upper) | claim.flat.lower | claim.flat.upper
        self._level = xp.where(claim.flat.upper, problem.upper, problem.lower)  # the value of what is held

    def _sum(self, values: Array) -> float:
        return float(self._xp.sum(values))

    def _length(self, values: Array) -> float:
        """Independent rounding errors add up as the sides of a box do to its diagonal."""
        return math.sqrt(self._sum(values * values))

    def _row_dust(self, x: Array) -> Array:
        zeros = self._xp.zeros_like(self._lower)
        return zeros if self._dust is None else self._xp.concat([zeros[: self._n, :], self._dust @ abs(x)])

    def _column_dust(self, y: Array) -> Array | float:
        return 0.0 if self._dust is None else self._dust.T @ abs(y)

    def _slacks(self, x: Array) -> tuple[Array, Array]:
        """Those of the lower and of the upper sides. They are infinite for what is held."""
        xp, v = self._xp, self._problem.values(x)
        return xp.where(self._held, math.inf, v - self._lower), xp.where(self._held, math.inf, self._upper - v)

    def _room(self, x: Array) -> Array:
        """About how far each variable could move before a side stopped it, were there no equalities."""
        xp, v, flat = self._xp, self._problem.values(x), self._claim.flat
        equal = self._lower == self._upper
        closeness = xp.where(equal | flat.lower, 0.0, 1 / abs(v - self._lower))
        closeness = closeness + xp.where(equal | flat.upper, 0.0, 1 / abs(self._upper - v))
        room = 1 / (closeness[: self._n, :] + self._problem.magnitudes.T @ closeness[self._n :, :])
        return self._problem.backend.clip(xp.where(room >= 0, room, 0.0), 0.0, _BOUNDLESS)

    def _extent(self, x: Array, room: Array) -> Array:
        """|x|, with a floor for the entries that vanish, since they bear the rounding of the others."""
        xp = self._xp
        return abs(x) + xp.minimum(room, xp.maximum(xp.max(abs(x)), xp.min(room)))

    def _leeway(self, x: Array, room: Array, share: float) -> Array:
        """A share of each row's terms. An offset swells those, so it must also be small beside the room."""
        xp, terms = self._xp, self._problem.terms
        leeway = xp.maximum(share * terms(x), self._entries * terms(self._problem.backend.clip(abs(x), 0.0, ORDINARY)))
        return xp.minimum(leeway, math.sqrt(self._entries) * terms(room)) + self._row_dust(x)

    def _meets_equalities(self, x: Array) -> bool:
        xp, problem, room = self._xp, self._problem, self._room(x)
        rounding = max(_RESIDUAL_ROUNDINGS * EPS, _ROUNDINGS * self._rounding)
        allowed = self._leeway(x, room, _RESIDUAL) + rounding * problem.terms(self._extent(x, room))
        error = xp.where(self._held, abs(problem.values(x) - self._level), 0.0)
        return bool(xp.all(error <= allowed + (self._control.stop_p or 0.0)))

    def _clears(self, x: Array, rounding: float) -> bool:
        """Whether every slack is more than this rounding of its terms. Those of x's own bounds are exact."""
        xp, terms = self._xp, self._problem.terms(x)
        doubt = xp.concat([xp.zeros_like(x), rounding * terms[self._n :, :]])
        return bool(xp.all(xp.minimum(*self._slacks(x)) > doubt))

    def is_inside(self) -> bool:
        """x is on the equalities and within the other sides. It or the witness is so beyond doubt."""
        x, witness = self._claim.x, self._claim.witness
        if not (self._problem.backend.all_finite(x) and self._meets_equalities(x) and self._clears(x, 0.0)):
            return False
        precision = self._problem.precision
        return self._clears(x, precision) or (self._clears(witness, precision) and self._meets_equalities(witness))

    def weights(self, y: Array) -> tuple[Array, Array]:
        """The w = (-A'y, y) for which w'v = 0, less the entries that cancel; and the terms of each."""
        xp, problem = self._xp, self._problem
        z = -(problem.A.T @ y)
        terms = problem.magnitudes.T @ abs(y)
        z = xp.where(abs(z) <= self._entries * terms + self._column_dust(y), 0.0, z)
        return xp.concat([z, y]), xp.concat([terms, abs(y)])

    def proves_empty(self) -> bool:
        """Farkas's lemma: w'v is zero, and yet the bounds keep it positive by more than their rounding."""
        problem, w = self._problem, self.weights(self._claim.refutation[self._n :, :])[0]
        parts = problem.weighted_bounds(w)
        doubt = self._length(parts) + self._length(w * problem.terms(problem.nearest))
        return _ROUNDINGS / 2 * self._rounding * doubt < self._sum(parts) < math.inf

    def proves_empty_at(self, x: Array) -> bool:
        problem, w = self._problem, self._claim.refutation
        rounding = _ROUNDINGS * problem.precision * self._length(w * problem.terms(x))
        ordinary = problem.terms(problem.backend.clip(abs(x), 0.0, ORDINARY))
        printing = self._claim.accuracy.entries * self._sum(abs(w) * ordinary)
        return self._sum(problem.weighted_bounds(w)) > rounding + printing and self.proves_empty()

    def proves_flat(self) -> bool:
        """For each lot of sides, a sum of their slacks with positive weights is zero wherever the earlier ones hold."""
        xp, fixed = self._xp, self._lower == self._upper
        for sides, y in self._claim.pins:
            fixed = fixed | sides.lower | sides.upper
            if y is None and self._control.perturbation_small > 0:  # the caller asked not to wait for a proof
                continue
            w, terms = self.weights(y)
            if xp.any((sides.lower & (w <= 0)) | (sides.upper & (w >= 0)) | (~fixed & (w != 0))):
                return False
            size = self._sum(terms * xp.where(fixed, abs(self._level), 0.0))
            if not self._has_no_gap(y, xp.where(sides.lower | sides.upper, abs(w), math.inf), size):
                return False
        return not xp.any(self._held & ~fixed)

    def _has_no_gap(self, y: Array, weights: Array, size: float) -> bool:
        """Whether a sum of slacks with these weights is zero. `size` is that of the bounds in it."""
        xp, problem, n, x = self._xp, self._problem, self._n, self._claim.witness
        room, rounding = self._room(x), _ROUNDINGS * self._rounding
        # The sum is found twice: `gap` from the residuals at the witness, and `exact` from the bounds alone.
        gap = abs(self._sum(xp.where(y != 0, y * (problem.values(x) - self._level)[n:, :], 0.0)))
        extent = self._extent(x, room)
        dust = self._sum(abs(y) * self._row_dust(x)[n:, :])
        allowed = self._sum(abs(y) * self._leeway(x, room, 0.0)[n:, :])
        terms = problem.terms(extent)
        allowed += rounding * self._length(y * terms[n:, :])
        if xp.any((terms > 0) & (weights * terms < _WEIGHTLESS * EPS * self._length(y * problem.terms(x)[n:, :]))):
            return False
        # A point that is larger than it need be must not hide a gap in its own rounding.
        ordinary = self._sum(abs(y) * problem.terms(problem.backend.clip(extent, 0.0, ORDINARY))[n:, :])
        needed = _CANCELLATION * size + self._sum(abs(y) * problem.terms(problem.nearest)[n:, :])
        plain = rounding * needed + (rounding + self._entries) * ordinary + dust
        exact = abs(self._sum(xp.where(self._held, self.weights(y)[0] * self._level, 0.0)))
        return gap <= allowed and exact <= plain

    def _growth(self, ray: Array) -> Marks | None:
        """The sides whose slack grows along a ray. None if it leaves the set."""
        xp, rates = self._xp, self._problem.values(ray)
        doubt = self._entries * self._problem.terms(ray) + self._row_dust(ray)
        rises, falls = rates > doubt, rates < -doubt
        leaves = (rises & (self._held | xp.isfinite(self._upper))) | (falls & (self._held | xp.isfinite(self._lower)))
        return None if xp.any(leaves) or not xp.any(rises | falls) else Marks(rises, falls)

    def proves_descent(self) -> bool:
        slopes = self._problem.g * self._claim.refutation
        falls = self._sum(slopes) < -self._entries * self._sum(abs(slopes))
        return falls and self._growth(self._claim.refutation) is not None

    def proves_open(self) -> bool:
        """Every ray stays in the set, and each open side has one."""
        unproved = self._claim.open
        for ray in self._claim.rays:
            if (grown := self._growth(ray)) is None:
                return False
            unproved = Marks(unproved.lower & ~grown.lower, unproved.upper & ~grown.upper)
        return not self._xp.any(unproved.lower | unproved.upper)

    def is_centred(self) -> bool:
        """The dual variables have their signs and fit g, and their products with the true slacks meet the target."""
        xp, problem, claim, control, n = self._xp, self._problem, self._claim, self._control, self._n
        (lower, upper), (below, above) = claim.duals, self._slacks(claim.x)
        if xp.any((lower < 0) | (upper > 0)) or not (claim.mu or claim.rays):
            return False
        w = lower + upper
        extent = self._extent(claim.x, self._room(claim.x))
        opened = xp.zeros_like(w)
        for is_open, slack, first in zip(claim.open, (below, above), self._slacks(claim.witness), strict=True):
            opened = opened + xp.where(is_open, 1 / slack + 1 / abs(first), 0.0)
        # A multiplier that should vanish is noise beside the force that the target gives a row of its size.
        natural = problem.terms(extent)
        natural = xp.where(natural > 0, claim.mu / natural, 0.0)
        leeway = max(_DUAL, self._entries) * (lower - upper + natural) + _OPEN_WEIGHT * claim.mu * opened
        allowed = leeway[:n, :] + problem.magnitudes.T @ leeway[n:, :] + _DUAL * abs(problem.g)
        residual = problem.g - w[:n, :] - problem.A.T @ w[n:, :]
        if not xp.all(abs(residual) <= allowed + self._column_dust(w[n:, :]) + (control.stop_d or 0.0)):
            return False
        doubt = max(_RESIDUAL_ROUNDINGS * EPS, self._rounding) * problem.terms(extent) + (control.stop_p or 0.0)
        doubt = doubt + self._row_dust(claim.x)
        return control.just_feasible or (
            self._meets_target(lower, below, claim.open.lower, doubt)
            and self._meets_target(-upper, above, claim.open.upper, doubt)
        )

    def is_blurred(self) -> bool:
        xp, problem, x = self._xp, self._problem, self._claim.x
        doubt = _RESIDUAL_ROUNDINGS * EPS * problem.terms(x - problem.nearest)
        return bool(xp.any(doubt > _SHARP * xp.minimum(*self._slacks(x))))

    def _meets_target(self, dual: Array, slack: Array, is_open: Array, doubt: Array) -> bool:
        xp, mu = self._xp, self._claim.mu
        near = abs(dual * slack - mu) <= _DUAL * mu + dual * doubt + (self._control.stop_c or 0.0)
        return bool(xp.all(near | is_open | xp.isinf(slack)))
