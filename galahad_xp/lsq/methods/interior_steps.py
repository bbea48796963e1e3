"""Where the interior-point method starts, and how far it goes along a series."""

import math
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Sides
from galahad_xp.linalg.slots import either
from galahad_xp.lsq.methods.series import Polynomial, Term, horner
from galahad_xp.lsq.options import InteriorOptions
from galahad_xp.lsq.problem import Point, Problem

# The shares of the residual that a step may try to remove.
_PROGRESS = (0, 1e-4, 0.003, 0.03, 0.1, 0.2, 0.3, 0.42, 0.54, 0.66, 0.76, 0.85, 0.92, 0.97, 0.995, 0.9999)
_ROOM = 0.02  # a slack keeps at least this much of the share of the residual that a step leaves
# Searches of that grid, as rounds of (stride, trials). Small arrays cost by the call, so they try it all at once.
_AT_ONCE, _BISECTION = [(1, 15)], [(8, 1), (4, 1), (2, 1), (1, 1)]
_SMALL = 2000  # slacks, in the whole batch


class Step(NamedTuple):
    progress: Array  # the share of the residual that it removed; zero if no step was acceptable
    residual: Array  # the share of the first residual that is left
    mu: Array  # the mean of s z after it
    merit: Array  # mu as a share of the first, plus tau times `residual`
    backtracks: Array


def starting_point(problem: Problem, sides: Sides, point: Point, options: InteriorOptions) -> Term:
    """A point well inside the bounds, at distances that follow the units of the problem."""
    xp, region, x = problem.backend.xp, problem.region, point.x
    if options.prfeas is None and region.cohorts is not None:
        x = 0.1 * x + 0.9 * xp.where(xp.isinf(region.lower), x, region.centre())
    if options.prfeas is not None or region.cohorts is None or region.may_jam:
        # Together these moves change the residual by about its own size.
        spread = xp.maximum(point.scale, point.error / x.shape[0] ** 0.5) / sides.size**0.5 + 1e-8 * problem.size(x)
        margin = xp.full_like(x, options.prfeas) if options.prfeas else spread * xp.sqrt(problem.weights)
        if options.prfeas is None and region.cohorts is not None:  # a cohort's own total is the better unit
            unit = region.cohorts.spread(region.cohorts.mean(xp.abs(x), xp.ones_like(x))) / 2
            margin = xp.where(unit > 0, unit, margin)
        margin = xp.minimum(margin, (region.upper - region.lower) / 2)
        x = xp.minimum(xp.maximum(x, region.lower + margin), region.upper - margin)
    s = sides.gather(x) - sides.bound
    s = xp.maximum(s, 1e-16 * xp.abs(sides.bound))  # two neighbouring doubles have nothing between them
    moved = problem.point(x)
    f = xp.maximum(moved.scale**2, moved.error**2 / x.shape[0]) / 2
    wanted = sides.gather(region.reduce(moved.g, problem.weights))
    z = xp.maximum(wanted, xp.zeros_like(wanted))
    if options.dufeas:
        z = xp.maximum(z, xp.full_like(z, options.dufeas))
    else:
        # A far bound must not set the scale: no side can take more than the whole objective.
        mu = xp.mean(xp.minimum(s * xp.abs(wanted), f + xp.zeros_like(s)), axis=0) + 1e-3 * f / sides.size + 1e-290
        z = xp.minimum(z, 10 * mu / s) + mu / s
    return Term(x, s, xp.mean(s * z, axis=0) / s if options.balance_initial_complentarity else z)


def best_step(
    backend: Backend,
    terms: list[Term],
    theta: Polynomial,
    last: Step,
    first_mu: Array,
    options: InteriorOptions,
) -> tuple[Step, Term]:
    """The step of least merit along the series, or along any of its truncations."""
    xp, top = backend.xp, len(terms) - 1
    best, reached = _longest_step(backend, terms, theta, last, first_mu, options)
    for order in range(top - 1, 0, -1):
        # A first-order step always exists, so it stands in when the higher one fails.
        if options.every_order or (order == 1 and xp.any(best.progress == 0)):
            step, point = _longest_step(backend, terms[: order + 1], theta, last, first_mu, options)
            better = (step.merit < best.merit) & ((best.progress == 0) | options.every_order)
            if xp.any(better):
                best, reached = either(backend, better, step, best), either(backend, better, point, reached)
    return best, reached


def _longest_step(
    backend: Backend,
    terms: list[Term],
    theta: Polynomial,
    last: Step,
    first_mu: Array,
    options: InteriorOptions,
) -> tuple[Step, Term]:
    """The longest step on the grid that stays near the central path and lowers the merit."""
    xp, at = backend.xp, terms[0]
    theta = theta[: len(terms)]  # what this truncation really does to the residuals
    # The alpha at which theta, linear or quadratic, has fallen by each share.
    grid = backend.asarray([1 - math.sqrt(1 - t) if len(theta) == 3 else t / -theta[1] for t in _PROGRESS])
    slacks, duals = [term.s for term in terms], [term.z for term in terms]
    floor = xp.minimum(xp.min(at.s * at.z, axis=0) / (2 * last.mu), xp.full_like(last.mu, options.gamma_c))
    merit_now = last.mu / first_mu + options.tau * last.residual
    index = backtracks = xp.zeros_like(last.backtracks)
    for stride, count in _AT_ONCE if at.s.shape[0] * at.s.shape[1] <= _SMALL else _BISECTION:
        trials = index + stride * (1 + backend.arange(count)[:, None])
        alpha = backend.take(grid, trials)
        s, left = horner(slacks, alpha[:, None, :]), horner(theta, alpha)  # the trials are in the first axis
        products = s * horner(duals, alpha[:, None, :])
        mu, residual = xp.sum(products, axis=1) / s.shape[1], left * last.residual
        # Stopping short of the boundary leaves the next step room.
        inside = (xp.min(s / at.s, axis=1) > _ROOM * left) & (xp.min(products, axis=1) > floor * mu)
        balanced = mu / first_mu >= options.gamma_f * residual
        rising = (options.muzero > last.mu) & (mu <= options.muzero)  # as the caller asked
        accepted = inside & (mu > 0) & balanced & (rising | (mu / first_mu + options.tau * residual < merit_now))
        index = xp.max(xp.where(accepted, trials, index), axis=0)
        backtracks = backtracks + xp.count_nonzero(trials > index, axis=0)
    alpha = xp.take(grid, index)
    new = Term(*(xp.where(index > 0, horner(list(field), alpha), field[0]) for field in zip(*terms, strict=True)))
    left, mu = horner(theta, alpha), xp.mean(new.s * new.z, axis=0)
    merit = xp.where(index > 0, mu / first_mu + options.tau * left * last.residual, math.inf)
    return Step(1 - left, left * last.residual, mu, merit, backtracks), new
