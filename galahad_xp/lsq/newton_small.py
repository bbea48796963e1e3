"""The Newton equations of one small problem on simplices, in as few array operations as will do."""

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.lsq.newton import Solve, with_exact_sums
from galahad_xp.lsq.newton_dense import DenseSystem
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Cohorts


class BorderedSystem(DenseSystem):
    """Factorizes the Hessian and the cohorts' rows as one indefinite matrix. A shifted one is left to the base."""

    def __init__(self, problem: Problem, cohorts: Cohorts, ledger: Ledger) -> None:
        super().__init__(problem, ledger)
        backend, xp, count = problem.backend, problem.backend.xp, cohorts.count
        normals = xp.where(cohorts.labels[:, None] == backend.arange(count), self._root, 0.0)
        self._unit = 1 / xp.max(normals, axis=0)[:, None]
        normals = normals * self._unit.T
        G = backend.add_to_diagonal(self.gram.form() + 0.0, backend.full(normals.shape[0], 1e-15))
        top, bottom = (G, normals), (normals.T, backend.full((count, count), 0.0))
        self._K = xp.concat([xp.concat(top, axis=1), xp.concat(bottom, axis=1)])
        self._ones = xp.ones_like(self._unit)
        self._identity = xp.eye(self._K.shape[0], dtype=xp.float64, device=backend.device)

    def factorize(self, free: Array, shift: Array | None) -> Solve:
        problem, xp, n = self._problem, self._problem.backend.xp, free.shape[0]
        if shift is not None:
            return super().factorize(free, shift)
        inside = xp.astype(free, xp.float64)
        kept, scale = xp.concat([inside, self._ones]) > 0, inside * self._root
        try:
            inverse = problem.backend.ldl(xp.where(kept & kept.T, self._K, self._identity)).solve
        except FactorizationError:
            return super().factorize(free, shift)
        self._ledger.count_factorization("dense", kept.shape[0] * (kept.shape[0] + 1) // 2)

        def solve(u: Array, v: Array | None) -> Array:
            d = inverse(xp.concat([scale * u, self._unit * (0.0 if v is None else v)]))
            return with_exact_sums(problem, scale * d[:n, :], v, scale * scale)

        return solve
