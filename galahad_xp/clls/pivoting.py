"""Block pivoting on the sides, for one problem: solve on a face, let go of the sides that hold in vain, and hold those
that are crossed. It is quick from a good guess, and from none if most of the sides are bounds on x.

Hintermüller, Ito and Kunisch (2002), SIAM J. Optimization 13, 865-888.
"""

import math
from typing import NamedTuple

from galahad_xp.clls.equations import Equations
from galahad_xp.clls.rounds import Rounds, State
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.lsq import judge
from galahad_xp.lsq.problem import TINY, Problem

_ACCURACY, _STEPS = 1e-13, 20  # of the refinement of a solve
_VANISHING = 1e-6  # an entry that a second solve on a face cuts to this share of itself is on its way to zero
_NEARER = 0.9  # a step that changes at most this share of the fewest sides so far is progress
_FLAT = 1e7  # a step so many times its cause runs along a flat direction, and later ones would never come back
_GUESSED = 1e3  # times its rounding: the distance within which a start lies on a side


class Face(NamedTuple):
    """A guess, with the point from which to solve on it. Of many solutions, the steps find one near that."""

    sides: Array  # for each of v: -1 on its lower bound, 1 on its upper, and 0
    x: Array
    y: Array
    changes: float = math.inf  # of the sides, in the last step
    fewest: float = math.inf  # in any step that changed some


class Pivoting(Rounds):
    name = "pivoting"
    patience = 2
    _is_close = False  # whether the guesses are so good that the sides which change may not matter

    def __init__(self, equations: Equations, monitor: Monitor, is_guess: bool) -> None:
        self._equations, self._monitor, self._is_guess = equations, monitor, is_guess
        self.footprint = equations.backend.machine.workspace  # so the driver hands it one problem at a time

    def step(self, problem: Problem, state: State) -> State:
        if state.own is None:
            self._equations.pose(problem)
            xp, at = problem.backend.xp, state.at
            sides = self._beyond(xp.concat([at.x, at.c]), -_GUESSED * _rounding(problem, at.x))
            state = state._replace(own=Face(sides if self._is_guess else xp.zeros_like(sides), at.x, at.y))
        return self._pivot(problem, state)

    def _beyond(self, v: Array, margin: Array) -> Array:
        xp = self._equations.backend.xp
        return xp.where(v < self._equations.lower - margin, -1, xp.astype(v > self._equations.upper + margin, xp.int64))

    def _pivot(self, problem: Problem, state: State) -> State:
        xp, C, equations, face = problem.backend.xp, problem.region.general.C, self._equations, state.own
        n, is_held = C.shape[1], (face.sides != 0) | equations.is_fixed
        bound = xp.where(face.sides > 0, equations.upper, equations.lower)
        if face.changes:
            equations.factorize(xp.where(is_held, math.inf, xp.zeros_like(bound)))
        x, y = xp.where(is_held[:n, :], bound[:n, :], face.x), xp.where(is_held[n:, :], face.y, 0.0)
        r = problem.residual(x)
        top = xp.where(is_held[:n, :], 0.0, C.T @ y - problem.gradient(x, r))
        bottom = xp.where(is_held[n:, :], bound[n:, :] - C @ x, 0.0)
        d, e = equations.solve(top, bottom, _ACCURACY, _STEPS)
        d, e = xp.where(is_held[:n, :], 0.0, d), xp.where(is_held[n:, :], e, 0.0)
        cause = xp.max(xp.abs(xp.concat([top * equations.unit[:n, :], bottom / equations.unit[n:, :]])))
        if not (self._is_close or xp.max(xp.abs(d) / equations.unit[:n, :]) <= _FLAT * cause):
            return state._replace(idle=state.idle + math.inf)
        least = 0.0 if face.changes else _VANISHING
        x, y = (xp.where(xp.abs(V + step) <= least * xp.abs(V), 0.0, V + step) for V, step in ((x, d), (y, e)))
        r = r + problem.A @ d

        v, w = xp.concat([x, C @ x]), xp.concat([problem.gradient(x, r) - C.T @ y, y])
        in_vain = (xp.astype(face.sides, xp.float64) * w > 0) & ~equations.is_fixed
        sides = xp.where(is_held, xp.where(in_vain, 0, face.sides), self._beyond(v, _rounding(problem, x)))
        changes = int(xp.count_nonzero(sides != face.sides))
        new = Face(sides, x, y, changes, min(face.fewest, changes or math.inf))
        x, y = problem.region.clipped(x), xp.where(in_vain[n:, :], 0.0, y)
        is_nearer = 0 < changes < _NEARER * face.fewest
        if is_nearer and not self._is_close:  # the judge need not look yet
            lost = xp.max(xp.abs(v - problem.backend.clip(v, equations.lower, equations.upper)), axis=0)
            at = state.at._replace(x=x, r=r, primal=lost, dual=xp.max(xp.abs(xp.where(in_vain, w, 0.0)), axis=0))
            state = state._replace(at=at._replace(excess=xp.full_like(lost, math.inf)), own=new)
        else:
            state = state.after(problem, judge.of_constrained(problem, x, y, r), new)
        return state._replace(idle=xp.zeros_like(state.idle)) if is_nearer else state


def _rounding(problem: Problem, x: Array) -> Array:
    xp = problem.backend.xp
    return judge.MET / 10 * xp.concat([xp.abs(x), abs(problem.region.general.C) @ xp.abs(x)]) + TINY
