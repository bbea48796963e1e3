"""Proposals for a few small problems from the back end's compiled solver, which spares many array operations."""

import math

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Region

_CALLS, _PASSES = 6000, 300  # the array operations that the other methods would take, and their passes over x


def cheap_price(backend: Backend, o: int, n: int, in_box: bool, count: int = 1) -> float:
    """Infinite if the other methods would be quicker."""
    if (kernel := backend.kernel) is None:
        return math.inf
    price = count * (kernel.price_in_box if in_box else kernel.price)(o, n)
    portable = _CALLS * backend.machine.call + _PASSES * backend.machine.entry * n * count
    return price if price <= portable else math.inf


def price(problem: Problem) -> float:
    """Infinite unless it is a dense sum of squares, and a small one."""
    region, (o, n) = problem.region, problem.A.shape
    dense = problem.A.is_common and not (problem.A.is_sparse or problem.A.is_operator or problem.is_gram)
    if problem.backend.kernel is None or not dense or problem.linear is not None or hasattr(problem.sigma, "shape"):
        return math.inf
    return cheap_price(problem.backend, o if problem.sigma is None else o + n, n, _is_box(region), problem.count)


def _is_box(region: Region) -> bool:
    """Whether it is neither one whole simplex nor, after a shift that costs no digits, x >= 0."""
    if region.cohorts is not None:
        return region.may_jam or not region.cohorts.is_whole
    return not region.backend.xp.all((region.lower >= 0) & region.backend.xp.isinf(region.upper))


def proposal(problem: Problem, ledger: Ledger) -> Array | None:
    """A feasible x, or None if the solver has failed."""
    backend, xp, region, n = problem.backend, problem.backend.xp, problem.region, problem.A.shape[1]
    assert backend.kernel is not None
    A, b = problem.A.array, problem.b
    if problem.sigma is not None:
        rows = problem.sigma**0.5 * xp.eye(n, dtype=xp.float64, device=backend.device)
        target = backend.full((n, problem.count), 0.0) + (0.0 if problem.x_s is None else rows @ problem.x_s)
        A, b = xp.concat([A, rows]), xp.concat([b, target])
    with ledger.timing("factorize"):
        if _is_box(region):
            sums = None if region.cohorts is None else (region.cohorts.matrix.dense(), region.totals)
            x = backend.kernel.in_box(A, b, region.lower, region.upper, sums)
        else:
            x = backend.kernel(A, b - A @ region.lower, None if region.cohorts is None else float(region.totals[0, 0]))
            x = None if x is None else region.lower + x
    if x is None or not backend.all_finite(x):
        return None
    ledger.count_factorization("dense", n * (n + 1) // 2)
    return problem.snapped(region.enter(x) if _is_box(region) else x)
