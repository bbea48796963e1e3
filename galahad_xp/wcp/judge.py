"""The judge: whether a claim's evidence holds on the caller's own data.

It needs only products with A and |A|, and shares no code with the iteration that made the claim.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.problem import ORDINARY, ROUNDINGS, Accuracy, Claim, Marks, Problem, Projection, Verdict

_VERDICTS = (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)
_RESIDUAL_ROUNDINGS = 128  # what the steps of an iteration may leave in an equality
_BORROWED = 4  # how many times as much of that may turn up in a slack
_RESIDUAL = 1e-8  # the share of its terms to which an equality must hold
_DUAL = 1e-6  # the same for the dual equations, and for the products beside their target
_SHARP = 1e-3  # the share of a slack that rounding may hide, if a nearer origin could help
_OPEN_WEIGHT = 1e-7  # the share of the target that an open side may keep, though its dual variable is zero
_CANCELLATION = 100  # how much smaller than its terms a bound may be, in a point that is not ordinary
_WEIGHTLESS = 1e3  # a side that weighs less than so many roundings of a sum is not held by it
_STILL = 2e-12  # a variable is constant if errors of this share in the equalities would move it as far
_SPARE, _OUTLIER = 0.01, 100  # the multiples of such an error that a direction may have, and a random one may be
_VANISHED = 1e-4  # an entry of a direction counts for at least this share of its unit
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


def certificate(problem: Problem, claim: Claim, control: Control, y: Array) -> Array:
    """The weights on v that are judged: those of the variables follow from the weights y of the rows."""
    return _Judge(problem, claim, control).weights(y)[0]


def proves_flat(problem: Problem, claim: Claim, control: Control) -> bool:
    """Whether the claim's flat sides are so, be its point inside or not."""
    return _Judge(problem, claim, control).proves_flat()


def proves_moving(problem: Problem, claim: Claim, control: Control) -> bool:
    """Whether the claim's own directions show that only bounds hold any variable constant."""
    return claim.directions is not None and _Judge(problem, claim, control).proves_moving()


def constant_by(problem: Problem, claim: Claim, control: Control, proof: Projection) -> Array | None:
    """The variables that a projection shows to have one value all over the set. None if it is not accurate."""
    return _Judge(problem, claim, control).constant_by(proof)


def rounding_of_rows(problem: Problem, magnitudes: Matrix, directions: Array, unit: Array | float) -> Array:
    """How far the data leave it in doubt that directions keep some equalities."""
    return max(_STILL, ROUNDINGS * problem.precision) * (magnitudes @ (abs(directions) + _VANISHED * unit))


def crossed(problem: Problem) -> int | None:
    """The first entry of v whose lower bound is above its upper bound by more than rounding, if there is one."""
    xp, sizes = problem.backend.xp, problem.bound_sizes
    if not xp.any(problem.lower > problem.upper):
        return None
    printing = Accuracy.sharp(problem.precision).entries * problem.backend.clip(sizes, 0.0, ORDINARY)
    gaps = problem.without_noise(problem.lower) - problem.without_noise(problem.upper)
    real = (gaps > xp.maximum(ROUNDINGS * problem.precision * sizes, printing)) & (problem.lower > problem.upper)
    return int(xp.nonzero(real[:, 0])[0][0]) if xp.any(real) else None


def may_rest_on_noise(verdict: Verdict, control: Control) -> bool:
    """Whether bounds that stand for zero may be all that makes the set empty, or leaves it without a verdict."""
    problem, claim, _ = verdict
    failed = claim.status in (Status.INFEASIBLE, Status.ILL_CONDITIONED, Status.STEP_TOO_SMALL)
    if not failed or problem.with_clean_bounds is problem:
        return False
    return claim.status is not Status.INFEASIBLE or bool(objection(problem.with_clean_bounds, claim, control))


class Hearing:
    """Takes the claims of one search in turn, and keeps the best."""

    def __init__(self, problem: Problem, control: Control, say: Callable[[str], None]) -> None:
        self._problem, self._control, self._say = problem, control, say
        self.standing: Claim | None = None
        self.fallen: list[tuple[Claim, str]] = []  # each with the objection to it

    def _judge(self, claim: Claim) -> "_Judge":
        return _Judge(self._problem, claim, self._control)

    def accepts(self, claim: Claim) -> bool:
        """Whether a claim stands. Only another centre can replace a centre that does."""
        if self.standing and claim.status is not Status.SUCCESS:
            return False
        claim = self._empty_as_given(claim) or claim
        doubt = objection(self._problem, claim, self._control) if claim.status in _VERDICTS else ""
        if claim.status in _VERDICTS and not doubt:
            self.standing = claim
            return True
        self._say(f"it could not be shown {doubt}" if doubt else claim.status.message)
        self.fallen.append((replace(claim, status=Status.ILL_CONDITIONED) if doubt else claim, doubt))
        return False

    def _empty_as_given(self, claim: Claim) -> Claim | None:
        """What shows rounded data flat may show the data, as they stand, empty. That verdict needs no allowance."""
        sharp = Accuracy.sharp(self._problem.precision)
        empty = replace(claim, status=Status.INFEASIBLE, accuracy=sharp)
        for y in (y for _, y in claim.pins if y is not None and claim.accuracy != sharp):
            trial = replace(empty, refutation=self._judge(empty).weights(y)[0])
            if self._judge(trial).proves_empty_at(claim.interior):
                return trial
        return None

    @property
    def last_point(self) -> Array:
        last = self.standing or (self.fallen[-1][0] if self.fallen else None)
        return last.interior if last else self._problem.nearest

    def is_settled(self, may_improve: bool) -> bool:
        """Whether a claim stands. If it `may_improve`, a centre must also have lost no slack to cancellation."""
        if (claim := self.standing) is None:
            return False
        return not (may_improve and claim.status is Status.SUCCESS and self._judge(claim).suffers_cancellation())

    def verdict(self, limit: Status | None) -> Verdict:
        """The claim that stands. Failing that, the first with a point inside, or else the very first."""
        if self.standing:
            return Verdict(self._problem, self.standing)
        pairs = self.fallen + [(replace(claim, x=claim.interior), doubt) for claim, doubt in self.fallen]
        claim, doubt = next((pair for pair in pairs if self._judge(pair[0]).is_inside()), pairs[0])
        if limit in (None, Status.STEP_TOO_SMALL):
            return Verdict(self._problem, claim, doubt)
        return Verdict(self._problem, replace(claim, status=limit))


class _Judge:
    """An entry of v is *held* if its bounds are equal, or the claim calls one of them flat."""

    def __init__(self, problem: Problem, claim: Claim, control: Control) -> None:
        self._problem, self._claim, self._control = problem, claim, control
        xp = self._xp = problem.backend.xp
        self._n, self._lower, self._upper = problem.n, problem.lower, problem.upper
        self._noise = problem.noise and abs(problem.noise)
        self._rounding, self._entries = claim.accuracy.rounding, 2 * claim.accuracy.entries
        self._held = (problem.lower == problem.upper) | claim.flat.lower | claim.flat.upper
        self._level = xp.where(claim.flat.upper, problem.upper, problem.lower)  # the value of what is held

    def _sum(self, values: Array) -> float:
        return float(self._xp.sum(values))

    def _length(self, values: Array) -> float:
        """Independent rounding errors add up as the sides of a box do to its diagonal."""
        return math.sqrt(self._sum(values * values))

    def _row_noise(self, x: Array) -> Array:
        zeros = self._xp.zeros_like(self._lower)
        return zeros if self._noise is None else self._xp.concat([zeros[: self._n, :], self._noise @ abs(x)])

    def _column_noise(self, y: Array) -> Array | float:
        return 0.0 if self._noise is None else self._noise.T @ abs(y)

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
        return xp.minimum(leeway, math.sqrt(self._entries) * terms(room)) + self._row_noise(x)

    def _meets_equalities(self, x: Array) -> bool:
        xp, problem, room = self._xp, self._problem, self._room(x)
        rounding = max(_RESIDUAL_ROUNDINGS * EPS, ROUNDINGS * self._rounding)
        allowed = self._leeway(x, room, _RESIDUAL) + rounding * problem.terms(self._extent(x, room))
        error = xp.where(self._held, abs(problem.values(x) - self._level), 0.0)
        return bool(xp.all(error <= allowed + (self._control.stop_p or 0.0)))

    def _clears(self, x: Array, rounding: float) -> bool:
        """Whether every slack is more than this rounding of its terms. Those of x's own bounds are exact."""
        xp, terms = self._xp, self._problem.terms(x)
        doubt = xp.concat([xp.zeros_like(x), rounding * terms[self._n :, :]])
        return bool(xp.all(xp.minimum(*self._slacks(x)) > doubt))

    def is_inside(self) -> bool:
        """x is on the equalities and within the other sides. It or the first interior point is so beyond doubt."""
        x, interior = self._claim.x, self._claim.interior
        if not (self._problem.backend.all_finite(x) and self._meets_equalities(x) and self._clears(x, 0.0)):
            return False
        return self._clears(x, self._doubt(x)) or (
            self._clears(interior, self._doubt(interior)) and self._meets_equalities(interior)
        )

    def _doubt(self, x: Array) -> float:
        """The share of its terms that a slack may owe to rounding: its own, and what x has left in the equalities."""
        xp, problem = self._xp, self._problem
        error = xp.where(self._held, abs(problem.values(x) - self._level), 0.0)
        share = float(xp.max(problem.backend.quotient(error, problem.terms(self._extent(x, self._room(x))))))
        return problem.precision + _BORROWED * min(share, _RESIDUAL_ROUNDINGS * EPS)

    def weights(self, y: Array) -> tuple[Array, Array]:
        """The w = (-A'y, y) for which w'v = 0, less the entries that cancel; and the terms of each."""
        xp, problem = self._xp, self._problem
        z = -(problem.A.T @ y)
        terms = problem.magnitudes.T @ abs(y)
        z = xp.where(abs(z) <= self._entries * terms + self._column_noise(y), 0.0, z)
        return xp.concat([z, y]), xp.concat([terms, abs(y)])

    def proves_empty(self) -> bool:
        """Farkas's lemma: w'v is zero, and yet the bounds keep it positive by more than their rounding."""
        problem, w = self._problem, self.weights(self._claim.refutation[self._n :, :])[0]
        parts = problem.weighted_bounds(w)
        doubt = self._length(parts) + self._length(w * problem.terms(problem.nearest))
        return ROUNDINGS / 2 * self._rounding * doubt < self._sum(parts) < math.inf

    def proves_empty_at(self, x: Array) -> bool:
        problem, w = self._problem, self._claim.refutation
        rounding = ROUNDINGS * problem.precision * self._length(w * problem.terms(x))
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
        xp, problem, n, x = self._xp, self._problem, self._n, self._claim.interior
        room, rounding = self._room(x), ROUNDINGS * self._rounding
        # The sum is found twice: `gap` from the residuals at the interior point, and `exact` from the bounds alone.
        gap = abs(self._sum(xp.where(y != 0, y * (problem.values(x) - self._level)[n:, :], 0.0)))
        extent = self._extent(x, room)
        noise = self._sum(abs(y) * self._row_noise(x)[n:, :])
        allowed = self._sum(abs(y) * self._leeway(x, room, 0.0)[n:, :])
        terms = problem.terms(extent)
        allowed += rounding * self._length(y * terms[n:, :])
        if xp.any((terms > 0) & (weights * terms < _WEIGHTLESS * EPS * self._length(y * problem.terms(x)[n:, :]))):
            return False
        # A point that is larger than it need be must not hide a gap in its own rounding.
        ordinary = self._sum(abs(y) * problem.terms(problem.backend.clip(extent, 0.0, ORDINARY))[n:, :])
        needed = _CANCELLATION * size + self._sum(abs(y) * problem.terms(problem.nearest)[n:, :])
        plain = rounding * needed + (rounding + self._entries) * ordinary + noise
        exact = abs(self._sum(xp.where(self._held, self.weights(y)[0] * self._level, 0.0)))
        return gap <= allowed and exact <= plain

    def proves_moving(self) -> bool:
        xp, n, problem, d = self._xp, self._n, self._problem, self._claim.directions
        breaks = abs(problem.cleaned @ d) > _STILL * (problem.magnitudes @ abs(d))
        moves = xp.any(d != 0, axis=1)[:, None]
        return not (xp.any(breaks & self._claim.binding[n:, :]) or xp.any(moves == self._held[:n, :]))

    def constant_by(self, proof: Projection) -> Array | None:
        """If each equation of the projection holds beside its own terms, a variable that its directions move no more
        than the noise does is constant. The directions themselves show that the others are not."""
        xp, n, problem, (unit, random, d, y, noise) = self._xp, self._n, self._problem, proof
        A, magnitudes, binding = problem.cleaned, problem.magnitudes, self._claim.binding[n:, :]
        doubt = rounding_of_rows(problem, magnitudes, d, unit)
        keeps = (abs(A @ d) <= _SPARE * doubt) & (abs(A @ noise) <= _OUTLIER * doubt)
        terms = unit * abs(random) + unit**2 * (magnitudes.T @ abs(y))
        splits = abs(unit * random - d - unit**2 * (A.T @ y)) <= _DUAL * (terms + unit)
        if not (xp.all(keeps | ~binding) and xp.all(splits) and xp.all(binding | (y == 0))):
            return None
        moves, floor = (xp.max(abs(V), axis=1)[:, None] for V in (d, noise))
        return moves <= floor + _SPARE * _STILL * unit

    def _growth(self, ray: Array) -> Marks | None:
        """The sides whose slack grows along a ray. None if it leaves the set."""
        xp, rates = self._xp, self._problem.values(ray)
        doubt = self._entries * self._problem.terms(ray) + self._row_noise(ray)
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
        for is_open, slack, first in zip(claim.open, (below, above), self._slacks(claim.interior), strict=True):
            opened = opened + xp.where(is_open, 1 / slack + 1 / abs(first), 0.0)
        # A multiplier that should vanish is noise beside the force that the target gives a row of its size.
        natural = problem.terms(extent)
        natural = xp.where(natural > 0, claim.mu / natural, 0.0)
        leeway = max(_DUAL, self._entries) * (lower - upper + natural) + _OPEN_WEIGHT * claim.mu * opened
        allowed = leeway[:n, :] + problem.magnitudes.T @ leeway[n:, :] + _DUAL * abs(problem.g)
        residual = problem.g - w[:n, :] - problem.A.T @ w[n:, :]
        if not xp.all(abs(residual) <= allowed + self._column_noise(w[n:, :]) + (control.stop_d or 0.0)):
            return False
        doubt = max(_RESIDUAL_ROUNDINGS * EPS, self._rounding) * problem.terms(extent) + (control.stop_p or 0.0)
        doubt = doubt + self._row_noise(claim.x)
        for_lower, for_upper = problem.weights or (1.0, 1.0)
        return control.just_feasible or (
            self._meets_target(lower, below, claim.mu * for_lower, claim.open.lower, doubt)
            and self._meets_target(-upper, above, claim.mu * for_upper, claim.open.upper, doubt)
        )

    def suffers_cancellation(self) -> bool:
        """Whether x is so far from the nearest point to zero that the allowance for rounding hides its slacks."""
        xp, problem, x = self._xp, self._problem, self._claim.x
        doubt = _RESIDUAL_ROUNDINGS * EPS * problem.terms(x - problem.nearest)
        return bool(xp.any(doubt > _SHARP * xp.minimum(*self._slacks(x))))

    def _meets_target(self, dual: Array, slack: Array, mu: Array | float, is_open: Array, doubt: Array) -> bool:
        xp = self._xp
        near = abs(dual * slack - mu) <= _DUAL * mu + dual * doubt + (self._control.stop_c or 0.0)
        return bool(xp.all(near | is_open | xp.isinf(slack)))
