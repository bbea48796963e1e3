"""The primal-dual interior-point method, for bounds and simplices alike.

With S x - bound = s >= 0 the inequalities and z their dual variables, it follows a trajectory on which the
residuals of g = E'y + S'z and E x = totals, and the products s z, all go to zero. Each inequality is a
*side*. An *indicator* predicts which sides are active. To *pounce* is to solve on the face that it predicts, and the
pounce *lands* if that gives the solution. The *crossover* to the exact face is left to the methods that follow.

Gould, Orban and Robinson (2013), Mathematical Programming Computation 5, 113-142.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.options import given
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.sides import Sides
from galahad_xp.lsq.methods import series
from galahad_xp.lsq.methods.interior_steps import Step, best_step, starting_point
from galahad_xp.lsq.methods.pivoting import minimize_on
from galahad_xp.lsq.methods.protocol import Exit, Method
from galahad_xp.lsq.methods.series import Term
from galahad_xp.lsq.options import InteriorOptions
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.systems.protocol import System

_INDICATORS = {"indicator_tol_p": 1, "indicator_tol_pd": 2, "indicator_tol_tapia": 3}
_LONG_STEP = 0.8  # the progress from which arc 3 takes Zhao and Sun's trajectory
_RIPE = 0.005  # s'z, relative to twice the objective, below which a settled prediction is tried


class Iterate(NamedTuple):
    at: Term
    f: Array
    scale: Array  # as a `Point` has it
    dual: Array  # g - E'y - S'z
    primal: Array | None  # E x - totals


class State(NamedTuple):
    iterate: Iterate
    step: Step  # the one that led here
    first_mu: Array
    active: Array  # the sides that the indicator predicts
    tried: Array  # the prediction of the last pounce
    landed: Array  # whether a pounce found the solution
    pounced: Array  # its point
    sides: Sides
    record: Array  # the merit when progress was last good enough
    poor: Array  # iterations since then
    iterations: int


class Interior(Method):
    name = "interior"

    def __init__(self, problem: Problem, options: InteriorOptions, system: System, monitor: Monitor) -> None:
        if options.arc == 4 and options.series_order == 1:  # along that arc, s'z falls only at second order
            options = replace(options, series_order=2)
        self._options, self._system, self._monitor = options, system, monitor
        self._crossover = options.crossover and not options.just_feasible
        implied = [kind for name, kind in _INDICATORS.items() if name in given(options)]
        self._indicator = options.indicator_type or (implied[0] if implied else None)
        self.footprint = system.footprint + 6 * options.series_order * problem.A.shape[1]

    def resumed(self) -> None:
        return None  # the methods that follow go on to the exact face

    def start(self, problem: Problem, point: Point) -> State | None:
        backend, xp = problem.backend, problem.backend.xp
        sides = Sides(backend, problem.region.lower, problem.region.upper)
        if not sides.size:  # only other problems of the batch have any
            return None
        at = starting_point(problem, sides, point, self._options)
        mu = xp.mean(at.s * at.z, axis=0)
        zero, no_side = backend.full(problem.count, 0), xp.zeros_like(at.s, dtype=xp.bool)
        step = Step(xp.full_like(mu, 0.5), xp.ones_like(mu), mu, merit=xp.full_like(mu, math.inf), backtracks=zero)
        return State(
            _iterate(problem, at, sides),
            step,
            first_mu=mu,
            active=no_side,
            tried=~no_side,
            landed=backend.full(problem.count, False),
            pounced=at.x,
            sides=sides,
            record=step.merit,
            poor=zero,
            iterations=0,
        )

    def step(self, problem: Problem, state: State) -> State:
        xp, sides, options = problem.backend.xp, state.sides, self._options
        at, _, _, dual, primal = state.iterate
        movable = problem.region.lower < problem.region.upper

        solve = self._system.factorize(problem, xp.broadcast_to(movable, at.x.shape), sides.total(at.z / at.s))
        theta, products = self._trajectory(problem, state)
        terms = series.expand(solve, sides, at, dual, primal, theta, products)
        step, new = best_step(problem.backend, terms, theta, state.step, state.first_mu, options)

        good = step.merit < options.reduce_infeas * state.record
        earlier = state.active
        state = state._replace(
            iterate=_iterate(problem, new, sides),
            step=step,
            active=self._predicted_active(at, new),
            record=xp.where(good, step.merit, state.record),
            poor=xp.where(good, 0, state.poor + 1),
            iterations=state.iterations + 1,
        )
        self._monitor.tally["nbacts"] += int(xp.max(step.backtracks))
        return self._pounce(problem, state, earlier)

    def _trajectory(self, problem: Problem, state: State) -> tuple[series.Polynomial, list[Array]]:
        """theta, and the coefficients of s z along the trajectory."""
        xp, options, at, last = problem.backend.xp, self._options, state.iterate.at, state.step
        present = at.s * at.z
        orders = range(1, options.series_order + 1)

        def coefficients(arc: int) -> list[Array]:
            _, own, centre = series.trajectory(arc, options.puiseux)
            # The shorter the last step, the further the point is from the central path.
            target = last.mu * (1e-3 + 0.5 * (1 - last.progress) ** 2) if arc == 1 else last.mu
            if options.muzero > 0 and state.iterations < options.muzero_fixed:
                target = xp.full_like(target, options.muzero)
            return [series.coefficient(own, k) * present + series.coefficient(centre, k) * target for k in orders]

        theta = series.trajectory(1, options.puiseux).theta
        if options.arc != 3:
            return theta, coefficients(options.arc)
        pairs = zip(coefficients(2), coefficients(1), strict=True)
        return theta, [xp.where(last.progress >= _LONG_STEP, late, early) for late, early in pairs]

    def _predicted_active(self, old: Term, new: Term) -> Array:
        options = self._options
        if self._indicator == 1:
            return new.s <= options.indicator_tol_p
        if self._indicator == 2:
            return new.s <= options.indicator_tol_pd * new.z
        if self._indicator == 3:
            return new.s <= options.indicator_tol_tapia * old.s
        return new.s <= new.z / old.z * old.s  # the slack fell faster than its dual variable

    def _on_face(self, problem: Problem, state: State) -> Array:
        """The iterate, with the variables that look active on their bounds."""
        xp, region, x = problem.backend.xp, problem.region, state.iterate.at.x
        low, high = state.sides.split(state.active)
        low = low & (~high | (x - region.lower < region.upper - x))  # of two, the nearer
        return xp.where(low, region.lower, xp.where(high, region.upper, x))

    def _pounce(self, problem: Problem, state: State, earlier: Array) -> State:
        """Solve on the predicted face, if the time is ripe and it is a new one."""
        xp, options, region, mu = problem.backend.xp, self._options, problem.region, state.step.mu
        if options.mu_pounce is not None:
            ripe = mu < options.mu_pounce
        else:
            settled = xp.all(state.active == earlier, axis=0)
            ripe = settled & (mu * state.sides.size < _RIPE * _extent(problem, state) ** 2)
        ripe = ripe & xp.any(state.active != state.tried, axis=0)
        if options.just_feasible or not xp.any(ripe):
            return state
        x = region.enter(self._on_face(problem, state))
        face = minimize_on(problem, self._system, region.free(x), x, problem.residual(x))
        x = face.point.x
        landed = ripe & ~xp.any(face.leaving | face.entering | xp.isnan(x), axis=0)
        if not self._crossover:  # nothing will follow to check it
            landed = landed & problem.reached(problem.point(region.enter(x)))
        self._monitor.detail(f"pounce: {int(xp.count_nonzero(landed))} of {int(xp.count_nonzero(ripe))} landed")
        return state._replace(tried=xp.where(ripe, state.active, state.tried), landed=landed, pounced=x)

    def _converged(self, problem: Problem, state: State) -> Array:
        """The iterate's own three tests. A crossover, which has the last word, needs less of them."""
        backend, xp, options = problem.backend, problem.backend.xp, self._options
        at, _, scale, dual, primal = state.iterate
        f, size = _extent(problem, state) ** 2 / 2, problem.size(at.x)
        stop_p = _larger(options.stop_abs_p, options.stop_rel_p, default=1e-12)
        feasible = f >= 0 if primal is None else xp.max(xp.abs(primal), axis=0) <= stop_p
        if options.just_feasible:
            return feasible
        if problem.stop_d is not None:
            stationary = xp.max(xp.abs(dual), axis=0) <= problem.stop_d
        elif self._crossover:
            stationary = state.step.residual <= 1e-9
        else:
            noise = 10 * EPS * math.sqrt(at.x.shape[0]) * size
            stationary = problem.scaled_norm(dual) <= problem.tolerance * scale + noise
        if options.stop_abs_c is None and options.stop_rel_c is None:
            complementary = backend.dot(at.s, at.z) <= 1e-11 * f + (1e-12 * size) ** 2
        else:
            largest = xp.max(at.s * at.z, axis=0)
            complementary = (largest <= (options.stop_abs_c or 0.0)) | (largest <= (options.stop_rel_c or 0.0) * f)
        return feasible & stationary & complementary

    def finished(self, problem: Problem, state: State) -> Array:
        stalled = (state.step.progress == 0) | (state.poor >= self._options.infeas_max)
        return state.landed | stalled | self._converged(problem, state)

    def exit(self, problem: Problem, state: State) -> Exit:
        xp, region, at = problem.backend.xp, problem.region, state.iterate.at
        on_face = region.enter(xp.where(state.landed, state.pounced, self._on_face(problem, state)))
        if self._crossover:
            return Exit(on_face, xp.zeros_like(state.landed), problem.residual(on_face))
        x = on_face if self._options.feasol else xp.where(state.landed, on_face, region.enter(at.x))
        z = state.sides.spread(at.z)
        active = xp.where(on_face == region.lower, -1, xp.astype(on_face == region.upper, xp.int64))
        if xp.any(state.landed):
            z = xp.where(state.landed, xp.where(active != 0, problem.point(on_face).z, 0.0), z)
        return Exit(x, state.landed | self._converged(problem, state), None, z, active)

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        xp, (at, f, _, dual, primal) = problem.backend.xp, state.iterate
        return {
            "obj": f,
            "primal": xp.zeros_like(f) if primal is None else xp.max(xp.abs(primal), axis=0),
            "dual": xp.max(xp.abs(dual), axis=0),
            "slackness": xp.max(at.s * at.z, axis=0),
            "step": state.step.progress,
            "mu": state.step.mu,
            "backtracks": state.step.backtracks,
        }


def _iterate(problem: Problem, at: Term, sides: Sides) -> Iterate:
    xp, region = problem.backend.xp, problem.region
    point = problem.point(at.x)
    dual = xp.where(region.lower < region.upper, point.g - sides.spread(at.z), 0.0)
    if region.cohorts is None:
        return Iterate(at, point.f, point.scale, dual, None)
    weights = xp.astype(region.lower < region.upper, xp.float64) / (problem.diagonal + sides.total(at.z / at.s))
    dual = xp.where(weights > 0, region.reduce(dual, weights), 0.0)
    return Iterate(at, point.f, point.scale, dual, -region.gaps(at.x))


def _extent(problem: Problem, state: State) -> Array:
    """The root of twice the objective, or what stands for it if that may have any sign."""
    xp, iterate = problem.backend.xp, state.iterate
    return xp.maximum(iterate.scale, xp.sqrt(2 * xp.abs(iterate.f)))


def _larger(first: float | None, second: float | None, default: float) -> float:
    return max((value for value in (first, second) if value is not None), default=default)
