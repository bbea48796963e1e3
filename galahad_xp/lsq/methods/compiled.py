"""Proposals for a few small problems from the back end's compiled solver, which spares many array operations."""

import math

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Problem

_CALLS, _PASSES = 6000, 300  # the array operations that the other methods would take, and their passes over x


def is_cheap(backend: Backend, o: int, n: int, count: int = 1) -> bool:
    portable = _CALLS * backend.machine.call + _PASSES * backend.machine.entry * n * count
    return backend.kernel is not None and count * backend.kernel.price(o, n) <= portable


def price(problem: Problem) -> float:
    """Infinite unless it is a dense sum of squares with x >= x_l >= 0 or on one simplex, and a small one."""
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    o, n = problem.A.shape
    dense = problem.A.is_common and not (problem.A.is_sparse or problem.A.is_operator or problem.is_gram)
    if backend.kernel is None or not dense or problem.linear is not None or hasattr(problem.sigma, "shape"):
        return math.inf
    if region.cohorts is None and not xp.all((region.lower >= 0) & xp.isinf(region.upper)):
        return math.inf
    if region.cohorts is not None and (region.may_jam or not region.cohorts.is_whole):
        return math.inf
    rows = o if problem.sigma is None else o + n
    return problem.count * backend.kernel.price(rows, n) if is_cheap(backend, rows, n, problem.count) else math.inf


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
        x = backend.kernel(A, b - A @ region.lower, None if region.cohorts is None else float(region.totals[0, 0]))
    if x is None or not backend.all_finite(x):
        return None
    ledger.count_factorization("dense", n * (n + 1) // 2)
    return problem.snapped(region.lower + x)
