"""The interior-point method for one problem under general constraints, from a point that need not be feasible.

The sides S v - bound = s >= 0 have the multipliers u >= 0. Once the iterate is near the solution, pivoting *pounces* on
the face that it predicts, so that the answer lies exactly on its constraints.

Mehrotra (1992), SIAM J. Optimization 2, 575-601; Mehrotra and Ye (1993), Mathematical Programming 62, 497-515.
"""

import math
from typing import Any, NamedTuple

from galahad_xp.clls.equations import Equations
from galahad_xp.clls.pivoting import Face, Pivoting
from galahad_xp.clls.rounds import State
from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Sides
from galahad_xp.lsq import judge
from galahad_xp.lsq.problem import TINY, Problem

_RIPE, _RIPER = 1e-7, 1e-2  # the error at which to pounce, and its factor after each miss
_DEEP = 1e12  # so many times the share that is left of s'u also counts as an error, as the answer may be all zeros
_CONVERGED = 1e-14  # an error from which nothing more is to be gained
_GAIN, _PATIENCE = 0.8, 12  # it gives up if so many iterations cut no residual by this factor
_ACCURACY, _STEPS = 1e-6, 4  # of the refinement of a solve
_ROOM = 0.005  # the share of the way to the boundary that a step leaves
_FIRM = 1e6  # the stiffness of an equality at the start, beside the usual one. Rigid ones could send it far away.
_STIFFEST = 1e18  # the same for a side at any time
_MENDED = 1e-2  # what the dual residual counts for in the error, as a pounce removes it
_FLOOR = 1e-6  # of x and the gradient, each is measured against at least this share of the other


class Iterate(NamedTuple):
    x: Array
    y: Array  # of the equalities
    s: Array
    u: Array


class Residuals(NamedTuple):
    y: Array  # of all the rows
    dual: Array  # g - C'y - z
    sides: Array  # S v - bound - s
    equalities: Array  # bound - C x
    f: float
    sizes: list[float]  # of the primal and the dual residuals, in the units of the equations, and s'u
    errors: list[float]  # the same beside their terms


class Path(NamedTuple):
    sides: Sides
    iterate: Iterate
    residuals: Residuals
    first_gap: float
    marks: list[float]  # the sizes, when each last fell
    idle: int = 0
    ripe: float = _RIPE
    error: float = math.inf  # the largest of the three
    least: float = math.inf  # of that so far
    best: Face | None = None  # what was predicted there


class Interior(Pivoting):
    name = "interior"
    patience = 3  # of a pounce
    _is_close = True

    def step(self, problem: Problem, state: State) -> State:
        xp, equations, at = problem.backend.xp, self._equations, state.at
        path = state.own or _start(problem, equations, problem.region.clipped(at.x))
        new = _advance(equations, path.sides, path.iterate, path.residuals)
        path = _extended(path, new, _residuals(problem, equations, path.sides, new), xp)
        is_over = path.idle >= _PATIENCE or not path.error > _CONVERGED
        depth = min(path.least, _DEEP * path.residuals.sizes[2] / path.first_gap)
        if path.best is not None and (depth <= path.ripe or is_over):
            pounce = self.start(problem, at)._replace(own=path.best)
            while not (xp.all(self.finished(problem, pounce)) or self._monitor.out_of_time()):
                pounce = self._pivot(problem, pounce)
            at, path = pounce.at if xp.all(pounce.at.excess <= 1) else at, path._replace(ripe=_RIPER * depth)
        return state._replace(at=at, idle=state.idle + (math.inf if is_over else 0.0), own=path)

    def exit(self, problem: Problem, state: State) -> Any:
        """Without a solution, the best iterate, moved onto the bounds that it predicts."""
        xp, region, face = problem.backend.xp, problem.region, state.own and state.own.best
        if face is None or xp.all(state.at.excess <= 1):
            return state.at
        n = face.x.shape[0]
        x = xp.where(face.sides[:n, :] < 0, region.lower, xp.where(face.sides[:n, :] > 0, region.upper, face.x))
        y = xp.where(((face.sides != 0) | self._equations.is_fixed)[n:, :], face.y, 0.0)
        return judge.of_constrained(problem, region.clipped(x), y)

    def figures(self, problem: Problem, state: State) -> dict[str, Any]:
        xp, full, left = problem.backend.xp, problem.backend.full, state.own.residuals
        if xp.all(state.at.excess <= 1):
            return super().figures(problem, state) | {"slackness": full(1, 0.0)}
        primal, dual = (xp.max(xp.abs(V), axis=0) for V in (xp.concat([left.sides, left.equalities]), left.dual))
        return {"obj": full(1, left.f), "primal": primal, "dual": dual, "slackness": full(1, left.sizes[2])}


def _extended(path: Path, new: Iterate, residuals: Residuals, xp: Any) -> Path:
    """Keep the account of progress, and the face that the best iterate predicts."""
    old, error = path.iterate, max(residuals.errors) if math.isfinite(sum(residuals.errors)) else math.nan
    figures = zip(residuals.sizes, residuals.errors, path.marks, strict=True)
    marks = [size if size < _GAIN * mark and share > _CONVERGED else mark for size, share, mark in figures]
    idle = path.idle + 1 if marks == path.marks else 0
    path = path._replace(iterate=new, residuals=residuals, error=error, marks=marks, idle=idle)
    if not error < path.least:
        return path
    low, high = path.sides.split(new.s * old.u < new.u * old.s)  # the slack fell faster than its multiplier
    return path._replace(least=error, best=Face(xp.where(low, -1, xp.astype(high, xp.int64)), new.x, residuals.y))


def _start(problem: Problem, equations: Equations, x: Array) -> Path:
    """Tie each side to x with the usual stiffness, and shift the slacks and multipliers of that to be well positive."""
    equations.pose(problem)
    backend, xp, C, n = problem.backend, problem.backend.xp, problem.region.general.C, x.shape[0]
    is_fixed = equations.is_fixed
    sides, v = Sides(backend, equations.lower, equations.upper), xp.concat([x, C @ x])
    unit = sides.pick(equations.unit, equations.unit)
    stiffness = xp.where(sides.total(unit) > 0, equations.usual, 0.0)
    rigid = xp.concat([xp.full_like(x, math.inf), _FIRM * equations.usual[n:, :]])
    equations.factorize(xp.where(is_fixed, rigid, stiffness))
    top = xp.where(is_fixed[:n, :], 0.0, -problem.gradient(x, problem.residual(x)))
    d, y = equations.solve(top, (backend.clip(v, equations.lower, equations.upper) - v)[n:, :], _ACCURACY, _STEPS)
    x, w = x + xp.where(is_fixed[:n, :], 0.0, d), xp.concat([-stiffness[:n, :] * d, y])
    s, u = (sides.gather(xp.concat([x, C @ x])) - sides.bound) / unit, sides.gather(w) * unit
    spread = xp.sqrt(xp.mean(xp.concat([w * equations.unit, d / equations.unit[:n, :]]) ** 2, keepdims=True))
    reach = _FLOOR * xp.max(xp.abs(x) / equations.unit[:n, :], keepdims=True)
    shift = float(xp.max(xp.concat([-s, spread, reach]))) or 1.0
    s = backend.clip(s, 0.0, math.inf) + shift
    u = (backend.clip(u, 0.0, math.inf) + shift) * shift / s  # a far bound must not set the scale of s u
    iterate = Iterate(x, xp.where(is_fixed[n:, :], y, 0.0), s * unit, u / unit)
    residuals = _residuals(problem, equations, sides, iterate)
    return Path(sides, iterate, residuals, residuals.sizes[2] + TINY, [math.inf] * 3)


def _residuals(problem: Problem, equations: Equations, sides: Sides, at: Iterate) -> Residuals:
    backend, xp, rows = problem.backend, problem.backend.xp, problem.region.general
    n, unit = at.x.shape[0], equations.unit
    r, c, w = problem.residual(at.x), rows.C @ at.x, sides.spread(at.u)
    g, y, v = problem.gradient(at.x, r), at.y + w[n:, :], xp.concat([at.x, c])
    dual = xp.where(equations.is_fixed[:n, :], 0.0, g - rows.C.T @ y - w[:n, :])
    off, missing = sides.gather(v) - sides.bound - at.s, xp.where(equations.is_fixed[n:, :], rows.lower - c, 0.0)
    seen = xp.where(xp.abs(off) > _ACCURACY * at.s, off, 0.0)  # the solves leave that much in a loose side
    primal = xp.concat([seen / sides.pick(unit, unit), missing / unit[n:, :]])
    largest = (xp.max(xp.abs(V)) for V in (primal, dual * unit[:n, :], v / unit, g * unit[:n, :]))
    gap, f, *sizes, reach, pull = backend.read(xp.sum(at.s * at.u), problem.measure(at.x, r)[0][0], *largest)
    reach, pull = reach + _FLOOR * pull + TINY, pull + _FLOOR * reach + TINY
    errors = [sizes[0] / reach, _MENDED * sizes[1] / pull, gap / (abs(f) + _FLOOR * pull * (pull + reach) + TINY)]
    return Residuals(y, dual, off, missing, f, [*sizes, gap], errors)


def _advance(equations: Equations, sides: Sides, at: Iterate, residuals: Residuals) -> Iterate:
    """A step of the predictor and the corrector."""
    backend, xp, n, is_fixed = equations.backend, equations.backend.xp, at.x.shape[0], equations.is_fixed
    softened = at.s + at.u / sides.pick(equations.usual, equations.usual) / _STIFFEST
    ratios = at.u / softened
    stiffness = sides.total(ratios)
    equations.factorize(xp.where(is_fixed, math.inf, stiffness))
    give = backend.quotient(1.0, stiffness[n:, :])

    def direction(change: Array, steps: int) -> Iterate:
        """For this change in s u. That in C x is taken from that in y, as a stiff row would magnify its error."""
        wanted = change / softened - ratios * residuals.sides
        push = sides.spread(wanted)
        top = xp.where(is_fixed[:n, :], 0.0, push[:n, :] - residuals.dual)
        d, e = equations.solve(top, give * push[n:, :] + residuals.equalities, _ACCURACY, steps)
        d = xp.where(is_fixed[:n, :], 0.0, d)
        u = wanted - ratios * sides.gather(xp.concat([d, give * (push[n:, :] - e)]))
        return Iterate(d, xp.where(is_fixed[n:, :], e, 0.0), (change - at.s * u) / at.u, u)

    def lengths(step: Iterate, room: float) -> list[float]:
        falls = backend.read(xp.min(step.s / at.s), xp.min(step.u / at.u))
        return [(1 - room) / max(-fall, 1 - room) for fall in falls]

    products = at.s * at.u
    if not sides.size:
        return Iterate(*map(xp.add, at, direction(products, _STEPS)))
    step = direction(-products, 0)
    (primal, dual), gap = lengths(step, 0.0), xp.sum(products)
    centring = (xp.sum((at.s + primal * step.s) * (at.u + dual * step.u)) / gap) ** 3
    step = direction(centring * gap / sides.size - products - step.s * step.u, _STEPS)
    primal, dual = lengths(step, _ROOM)
    return Iterate(at.x + primal * step.x, at.y + dual * step.y, at.s + primal * step.s, at.u + dual * step.u)
