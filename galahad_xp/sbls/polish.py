"""The rows that a scaling hides: a solution may have a small scaled residual, and yet miss them."""

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, LEAST, Array
from galahad_xp.linalg.saddle import Saddle, Solution

_ROW_GOAL = 1e-12  # the share of its own terms to which each row is polished
_POLISHED = 10  # a row that is within this factor of its goal is not worth another solve
_POLISHES = 4
_NEGLIGIBLE = 1e-20  # a share of the scaled right-hand side that no row need reach


def polished(backend: Backend, saddle: Saddle, rhs: Array, solution: Solution) -> tuple[Array, bool]:
    """Refine until each row holds beside its own terms, and in the caller's units as far as rounding allows.

    Also returns whether they all did so from the start.
    """
    xp, V, units = backend.xp, solution.V, solution.unit / saddle.scale
    residual, magnitudes = solution.residual * units, xp.abs(rhs)
    terms, largest = saddle.terms(V) + magnitudes, xp.max(magnitudes, axis=0)
    goal = _ROW_GOAL * xp.minimum(terms + _NEGLIGIBLE / _ROW_GOAL * units, largest) + EPS * terms + LEAST
    size = xp.max(xp.abs(residual) / goal, axis=0)
    if xp.all(size <= _POLISHED):
        return V, True
    for _ in range(_POLISHES):
        trial = V + saddle.solve(residual, 1e-3, 3)[0]
        left = rhs - saddle.product(trial)
        new = xp.max(xp.abs(left) / goal, axis=0)
        V, residual = xp.where(new < size, trial, V), xp.where(new < size, left, residual)
        size = xp.where(new < size / 2, new, 0.0)  # a column that gains little is done
        if xp.all(size <= _POLISHED):
            break
    return V, False
