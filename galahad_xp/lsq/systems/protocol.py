"""What a method may ask of a system. H is the Hessian, and E sums the cohorts."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Problem

Solve = Callable[[Array, Array | None], Array]
"""Maps (u, v) to the d with (H + diag(shift)) d = u + E'y in the free variables, d = 0 in the others, and E d = v,
or zero for None. If one problem was factorized, u may have any number of columns."""


class Prices(NamedTuple):
    """In seconds, for a whole batch. The set-up is infinite if the memory would not do."""

    setup: float
    factors: float
    solve: float


class System(Protocol):
    footprint: int  # the numbers that it stores for each problem

    def prices(self, problem: Problem, size: int) -> Prices:
        """For faces with so many free variables."""

    def factorize(self, problem: Problem, free: Array, shift: Array | None) -> Solve:
        """A tiny multiple of H's diagonal is always added, so the solves are close but not exact."""


def has_memory(backend: Backend, numbers: float) -> bool:
    """Whether there is memory for so many. Asking the machine takes a while."""
    return numbers <= backend.machine.workspace or 8 * numbers <= backend.memory()


def with_exact_sums(problem: Problem, d: Array, v: Array | None, weights: Array) -> Array:
    """d, with what it misses of E d = v shared out by the weights."""
    cohorts = problem.region.cohorts
    if cohorts is None:
        return d
    return d + cohorts.shared_out(-cohorts.sum(d) if v is None else v - cohorts.sum(d), weights)
