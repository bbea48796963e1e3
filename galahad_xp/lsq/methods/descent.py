"""Projected quasi-Newton steps from x = 0, each to the best point on a chord. The caller supplies the products.

`Descent` is the portable twin of kernels/descent.h.
"""

from typing import Any, NamedTuple

from galahad_xp.core.types import Array
from galahad_xp.kernels import descent as fused
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.problem import TINY, Problem
from galahad_xp.lsq.systems.protocol import with_exact_sums


class Pair(NamedTuple):
    s: Array  # a step
    y: Array  # the change in the gradient, in the variables that could move
    rho: Array  # 1 / s'y, or zero to forget the pair


def stepper_for(problem: Problem) -> fused.Stepper | None:
    stepper, cohorts = problem.backend.stepper, problem.region.cohorts
    if stepper is None or (cohorts and problem.A.shape[1] > cohorts.count * stepper.largest_cohort):
        return None
    return stepper


def begun(problem: Problem, g: Array, memory: int, pairs: Any, subset: Subset) -> "Descent | fused.Descent":
    """The problem has a subset of the variables, and `pairs` are those of the last descent."""
    if (stepper := stepper_for(problem)) is None or not subset.size:
        return Descent(problem, g, memory, pairs, subset)
    region, cohorts = problem.region, problem.region.cohorts
    sigma = problem.backend.full(1, 0.0) if problem.sigma is None else problem.sigma
    stepper = stepper.for_size(subset.size * problem.count, is_dense=not problem.A.is_sparse)
    terms = region.lower, region.upper, problem.weights, sigma
    groups = (cohorts.labels, cohorts.count, cohorts.is_ordered) if cohorts else (None, 0, True)
    descent = fused.Descent(stepper, g, terms, groups, memory)
    descent.begin(pairs if isinstance(pairs, fused.Pairs) else None, subset.indices, subset.total)
    return descent


class Descent:
    """`s` is the next chord, and `squared_error` is that of `x`."""

    def __init__(self, problem: Problem, g: Array, memory: int, pairs: Any, subset: Subset) -> None:
        self._problem, self._memory, self._subset = problem, memory, subset
        earlier = pairs if isinstance(pairs, list) else []
        self._pairs = [Pair(subset.pick(s), subset.pick(y), rho) for s, y, rho in earlier]
        self._aim(0 * g, g)

    @property
    def pairs(self) -> list[Pair]:
        return [Pair(self._subset.place(s), self._subset.place(y), rho) for s, y, rho in self._pairs]

    @property
    def squared_error(self) -> Array:
        return self._problem.backend.dot(self._slope, self._problem.weights * self._slope)

    def take(self, image: Array) -> None:
        """Step along the chord, given A'A s."""
        problem, backend, xp, s = self._problem, self._problem.backend, self._problem.backend.xp, self.s
        y = image if problem.sigma is None else image + problem.sigma * s
        descent, curvature = -backend.dot(self._z, s), backend.dot(s, y)
        alpha = backend.clip(descent / (xp.abs(curvature) + TINY), 0.0, 1.0)
        new = Pair(s, problem.region.reduce(y, self._weights) * self._movable, backend.quotient(1.0, curvature))
        self._pairs = [*self._pairs, new][-self._memory :]
        if not backend.on_host or not xp.all(descent > 0):  # start again from the gradient
            self._pairs = [pair._replace(rho=xp.where(descent > 0, pair.rho, 0.0)) for pair in self._pairs]
        self._aim(self._target - (1 - alpha) * s, self._z + alpha * y)

    def _aim(self, x: Array, g: Array) -> None:
        problem, xp = self._problem, self._problem.backend.xp
        free, self._z, self._slope = problem.region.assess(x, g, problem.weights)
        self._movable = xp.astype(free | (self._slope != 0), xp.float64)
        self._weights = problem.weights * self._movable
        self._target = problem.region.projected(x - self._direction(), self._weights)
        self.x, self.s = x, self._target - x

    def _direction(self) -> Array:
        """The two-loop recursion, in the variables that can move."""
        problem, xp, dot = self._problem, self._problem.backend.xp, self._problem.backend.dot
        q = problem.region.reduce(self._z, self._weights) * self._movable
        shares = []
        for s, y, rho in reversed(self._pairs):
            shares.append(rho * dot(s, q))
            q = q - shares[-1] * y
        d = self._weights * q
        if self._pairs:  # the first inverse Hessian is the diagonal one, times s'y / y'y
            _, y, rho = self._pairs[-1]
            length = rho * dot(y, problem.weights * y)
            d = d / xp.where(length > 0, length, 1.0)
        for (s, y, rho), share in zip(self._pairs, reversed(shares), strict=True):
            d += (share - rho * dot(y, d)) * s
        return with_exact_sums(problem, d * self._movable, None, self._weights)
