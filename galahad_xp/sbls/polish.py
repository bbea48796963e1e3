"""The rows that a scaling hides: a solution may have a small scaled residual, and yet miss them."""

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import LEAST, Array
from galahad_xp.linalg.saddle import Saddle, Solution

_ROW_GOAL = 1e-12  # the share of its own terms to which each row is polished
_POLISHED = 10  # a row that is within this factor of its goal is not worth another solve
_POLISHES = 4
_NEGLIGIBLE = 1e-20  # a share of the scaled right-hand side that no row need reach
_SPILLED = 1e-13  # the share of the largest variable that may reach the others as rounding


def polished(backend: Backend, saddle: Saddle, rhs: Array, solution: Solution) -> tuple[Array, float]:
    """Refine until each row holds beside its own terms, and in the caller's units.

    Also returns the worst relative error of a row, or zero if all hold.
    """
    xp, V, units = backend.xp, solution.V, solution.unit / saddle.scale
    residual, magnitudes = solution.residual * units, xp.abs(rhs)
    terms, largest = saddle.terms(V) + magnitudes, xp.max(magnitudes, axis=0)
    goal = _ROW_GOAL * xp.minimum(terms + _NEGLIGIBLE / _ROW_GOAL * units, largest) + LEAST
    size = xp.max(xp.abs(residual) / goal, axis=0)
    if xp.all(size <= _POLISHED):
        return V, 0.0
    for _ in range(_POLISHES):
        trial = V + saddle.solve(residual, 1e-3, 3)[0]
        left = rhs - saddle.product(trial)
        new = xp.max(xp.abs(left) / goal, axis=0)
        V, residual = xp.where(new < size, trial, V), xp.where(new < size, left, residual)
        size = xp.where(new < size / 2, new, 0.0)  # a column that gains little is done
        if xp.all(size <= _POLISHED):
            break
    # A row whose variables are all zero holds only the rounding of the others.
    floor = _SPILLED * saddle.terms(xp.ones_like(saddle.scale)) * xp.max(xp.abs(V), axis=0)
    missed = xp.where(xp.abs(residual) > floor, xp.abs(residual), 0.0)
    return V, float(xp.max(backend.quotient(missed, xp.maximum(terms, largest))))
