"""Searches along the projected arc P(x + alpha d). Directions are scaled so that alpha = 1 is natural."""

import math
from typing import NamedTuple

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import either
from galahad_xp.lsq.options import GradientOptions
from galahad_xp.lsq.problem import Point, Problem

_NO_LIMIT = 10**6  # every trial discards a segment of the arc or a share of the step, so this is never reached
_JUST_PAST = 1 + 1e-12  # a step to a breakpoint is lengthened, or rounding could stop it short of the bound


class Trial(NamedTuple):
    alpha: Array
    x: Array
    image: Array  # A times the step
    linear: Array  # the first-order part of the change in the objective
    change: Array  # the whole of it, free of cancellation


class ArcSearch:
    def __init__(self, options: GradientOptions, monitor: Monitor) -> None:
        self._options, self._monitor = options, monitor
        self._limit = options.arcsearch_max_steps if options.arcsearch_max_steps >= 0 else _NO_LIMIT

    def __call__(self, problem: Problem, point: Point, d: Array) -> tuple[Point, Trial]:
        """The next point. A column for which nothing better was found stays, with a step of zero."""
        xp, options = problem.backend.xp, self._options
        first = _trial(problem, point, d, xp.full_like(point.f, min(options.alpha_initial, options.alpha_max)))
        trial = (self._exact if options.exact_arc_search else self._inexact)(problem, point, d, first)
        good = trial.change < 0
        if not xp.all(good):
            zero = xp.zeros_like(point.f)
            trial = either(problem.backend, good, trial, Trial(zero, point.x, zero, zero, zero))
        return problem.point(trial.x, point.r + trial.image), trial

    def _inexact(self, problem: Problem, point: Point, d: Array, trial: Trial) -> Trial:
        """Backtrack to a sufficient decrease, or advance while the objective falls."""
        xp, options = problem.backend.xp, self._options
        factor, kink = options.alpha_reduction, None
        advancing = (trial.change < 0.6 * trial.linear) & options.advance  # at a minimizer the ratio is 1/2
        for _ in range(self._limit):
            too_long = ~(trial.change <= options.arcsearch_acceptance_tol * trial.linear) | (trial.linear > 0)
            advancing = advancing & ~too_long & (trial.alpha < options.alpha_max)
            if not xp.any(too_long | advancing) or self._monitor.out_of_time():
                break
            # The arc is straight up to its first kink, or breakpoint. Stopping there puts a variable on its bound.
            kink = _JUST_PAST * xp.min(breakpoints(problem, point.x, d), axis=0) if kink is None else kink
            too_long = too_long & (trial.alpha > xp.minimum(kink, xp.ones_like(kink)) / 1e3) & ~xp.isnan(trial.linear)
            if not xp.any(too_long | advancing):
                break
            shorter = xp.maximum(factor * trial.alpha, xp.where(trial.alpha > kink, kink, 0.0))
            longer = xp.minimum(trial.alpha / factor, xp.full_like(kink, options.alpha_max))
            other = _trial(problem, point, d, xp.where(too_long, shorter, longer))
            advancing = advancing & (other.change < trial.change)
            trial = either(problem.backend, too_long | advancing, other, trial)
        return trial

    def _exact(self, problem: Problem, point: Point, d: Array, trial: Trial) -> Trial:
        """Minimize on the segment around each trial, and shrink a bracket of a local minimizer.

        This is for a box, where the arc is straight between the breakpoints.
        """
        xp, dot = problem.backend.xp, problem.backend.dot
        kinks = breakpoints(problem, point.x, d)
        low = best = lowest = xp.zeros_like(point.f)  # the bracket is [low, high]; step `best` changes f by `lowest`
        high = xp.full_like(low, self._options.alpha_max)
        for step in range(self._limit + 1):
            alpha, ahead = trial.alpha, kinks > trial.alpha
            begin = xp.max(xp.where(ahead, 0.0, kinks), axis=0)
            end = xp.minimum(xp.min(xp.where(ahead, kinks, math.inf), axis=0), high)
            moving = xp.where(ahead, d, 0.0)
            image = problem.A @ moving
            slope = dot(problem.gradient(trial.x, point.r + trial.image), moving)
            curvature = problem.curvature(moving, image)
            wish = xp.where(curvature > 0, alpha - slope / curvature, begin)  # were the segment endless
            reached = xp.minimum(xp.maximum(wish, begin), end)
            change = trial.change + (reached - alpha) * (slope + (reached - alpha) * curvature / 2)

            open_ = low < high
            better = open_ & (change <= lowest)
            to_right = xp.where(better, wish >= end, alpha < best)
            inside = better & (wish > begin) & (wish < end)
            best, lowest = xp.where(better, reached, best), xp.where(better, change, lowest)
            low = xp.where(open_ & (to_right | inside), end, low)
            high = xp.where(open_ & ~to_right, begin, high)
            if step == self._limit or not xp.any(low < high) or self._monitor.out_of_time():
                break
            guess = xp.where((wish >= low) & (wish < high), wish, xp.minimum((low + high) / 2, 2 * low + 1))
            trial = _trial(problem, point, d, xp.where(guess < high, guess, low))
        at_kink = xp.any(kinks == best, axis=0)
        return _trial(problem, point, d, xp.where(at_kink, _JUST_PAST * best, best))


def _trial(problem: Problem, point: Point, d: Array, alpha: Array) -> Trial:
    region = problem.region
    weights = problem.weights * problem.backend.xp.astype(d != 0, d.dtype) if region.cohorts else None
    step = region.around(point.x).projected(alpha * d, weights)
    x = region.moved(point.x, step)
    image, linear = problem.A @ step, problem.backend.dot(point.z, step)
    return Trial(alpha, x, image, linear, linear + problem.curvature(step, image) / 2)


def breakpoints(problem: Problem, x: Array, d: Array) -> Array:
    """The step at which each variable meets a bound."""
    xp, region = problem.backend.xp, problem.region
    room = xp.where(d < 0, x - region.lower, region.upper - x)
    return xp.where(d != 0, problem.backend.quotient(room, xp.abs(d)), math.inf)
