"""The Newton equations for far more variables than rows: a dense matrix with a row for each observation."""

import math

from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.systems.protocol import Prices, Solve, has_memory, with_exact_sums

_SHIFT = 1e-10  # the share of the Hessian's diagonal that stands in for sigma, since P divides by it
_LEAST_SIGMA = 1e-12  # the share below which refinement could not undo the cancellation in a solve


class WideSystem:
    """Eliminates the variables and the cohorts, and factorizes I + A P A'.

    P is the inverse of the diagonal terms on the steps that keep the sums.
    """

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        o, n = problem.A.shape
        self._ledger = ledger
        self.footprint = problem.backend.machine.workspace if problem.A.is_sparse else o * (o + 2 * n)

    def prices(self, problem: Problem, size: int) -> Prices:
        machine, A, (o, n) = problem.backend.machine, problem.A, problem.A.shape
        if A.is_sparse:
            forming = (
                problem.shared.matrix.nnz**2 / n * 4 * machine.entry * (1 if problem.region.cohorts is None else 4)
            )
        else:
            forming = o * n * (4 * machine.entry + 2 * o * machine.flop)
        factors = 80 * machine.call + problem.count * (forming + o * o * (40 * machine.entry + o * machine.flop))
        solve = 20 * machine.call + 2 * A.price(problem.count) + problem.count * o * o * machine.entry
        return Prices(0.0 if has_memory(problem.backend, 4 * o * o) else math.inf, factors, solve)

    def factorize(self, problem: Problem, free: Array, shift: Array | None) -> Solve:
        backend, xp, A, o = problem.backend, problem.backend.xp, problem.A, problem.A.shape[0]
        added = _SHIFT * problem.diagonal
        if problem.sigma is not None:
            added = xp.where(problem.sigma > _LEAST_SIGMA * problem.diagonal, problem.sigma, added)
        weights = xp.astype(free, xp.float64) / (added if shift is None else added + shift)
        with self._ledger.timing("factorize"):
            S = (_sparse_product if A.is_sparse else _dense_product)(problem, weights)
            scale = (1 + xp.abs(xp.linalg.diagonal(S))[:, :, None]) ** -0.5
            inverse = backend.semidefinite(scale * S * scale.mT, scale[:, :, 0] ** 2)
        self._ledger.count_factorization("dense", o * (o + 1) // 2)

        def solve(u: Array, v: Array | None) -> Array:
            r = A @ with_exact_sums(problem, weights * u, v, weights)
            with self._ledger.timing("solve"):
                y = scale * inverse(scale * (r[None, :, :] if S.shape[0] == 1 else r.T[:, :, None]))
            z = problem.region.reduce(u - A.back(y[0, :, :] if S.shape[0] == 1 else y[:, :, 0].T), weights)
            return with_exact_sums(problem, weights * z, v, weights)

        return solve


def _dense_product(problem: Problem, weights: Array) -> Array:
    """Each column less the weighted mean of its cohort's columns, so that nothing cancels in the product."""
    backend, xp, cohorts, columns = problem.backend, problem.backend.xp, problem.region.cohorts, problem.A.columns()
    if cohorts is not None:
        shares = cohorts.shared_out(backend.full((cohorts.count, 1), 1.0), weights).T[:, None, :]
        E = xp.astype(cohorts.labels == backend.arange(cohorts.count)[:, None], xp.float64)
        columns = columns - E.T @ ((E * shares) @ columns)
    columns = columns * xp.sqrt(weights).T[:, :, None]
    return columns.mT @ columns


def _sparse_product(problem: Problem, weights: Array) -> Array:
    """For one problem."""
    backend, A, cohorts = problem.backend, problem.shared.matrix, problem.region.cohorts
    A = A if problem.shared.roots is None else A.scaled(problem.shared.roots)
    S = A.T.dense_gram(weights)
    if cohorts is not None:
        sums = cohorts.matrix.scaled(columns=weights).product(A.T)
        S = S - sums.dense_gram(backend.quotient(1.0, cohorts.sum(weights)))
    return S[None, :, :]
