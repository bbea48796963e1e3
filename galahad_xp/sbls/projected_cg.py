"""Projected conjugate gradients, preconditioned by K_G.

Gould, Hribar and Nocedal (2001), SIAM J. Scientific Computing 23, 1376-1395.
"""

import itertools
from functools import partial

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array, Map
from galahad_xp.linalg.krylov import may_look, norms
from galahad_xp.linalg.scaling import balanced
from galahad_xp.sbls.control import ROW_SLACK, Control
from galahad_xp.sbls.preconditioner import Preconditioner
from galahad_xp.sbls.system import Blocks, natural_scale
from galahad_xp.sbls.verdict import Judge, Outcome

_RESTARTS = 8  # from the true residual
_QUIET = 1e-3  # a row whose terms vanish counts for this share of the largest,
_QUIET_CONSTRAINT = 1e-6  # or for this if it is a constraint, which every step meets to rounding
_MARGIN = 0.5  # the recurred residual drifts from the true one
_BALANCING = 20  # steps of Ruiz's scaling


class ProjectedCG:
    """K_G has the constraints of K_H, so once they hold the residual keeps a zero second block."""

    def __init__(self, K: Blocks, factors: Preconditioner, control: Control, monitor: Monitor, give: Map) -> None:
        self._K, self._factors = K, factors
        self._backend, self._control, self._monitor, self._give = K.backend, control, monitor, give
        self._scale = self._balanced_scale()

    def solve(self, rhs: Array, V: Array, precision: float) -> Outcome:
        """Improve V. Each round starts from the true residual, which has the last word."""
        backend, xp, tolerance = self._backend, self._backend.xp, ROW_SLACK * self._control.stop_relative
        self._goal = self._control.stop_relative * norms(backend, self._scale * rhs)
        for _ in range(_RESTARTS):
            self._allowed = tolerance * self._row_sizes(V, rhs)
            residual = rhs - self._K @ V
            if xp.all(self._is_small(residual)):
                return Outcome(V)
            V, status = self._iterate(V, residual)
            if status:
                return Outcome(V, status, status.message)
        judge = Judge(self._K, self._scale, precision, tolerance)
        return judge.outcome(judge.examine(V, rhs), rhs, self._factors.apply_unchecked, steps=2)

    def _balanced_scale(self) -> Array:
        """One that follows the units of H and A, where G may be far from them.

        Ruiz's steps take from a tiny entry of H the weight that it would have. Removed rows do not count in them: with
        more rows than variables no balance exists, and the steps drift apart.
        """
        xp, K, given = self._backend.xp, self._K, self._factors.scale
        diagonal = K.diagonal[: K.n, :]
        scale = natural_scale(K, xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), given[: K.n, :]))
        kept = xp.astype(given > 0, xp.float64)
        return balanced(self._backend, lambda V: K.terms(kept * V), scale, _BALANCING)

    def _row_sizes(self, V: Array, rhs: Array) -> Array:
        """The terms of each row, which no unit or penalty elsewhere can swell.

        Their floor comes from the terms off the diagonal, since a penalty is on it.
        """
        xp, terms, (m, n) = self._backend.xp, self._K.terms(V), self._K.A.shape
        coupling = terms - self._K.diagonal * abs(V) - 4 * EPS * terms
        share = xp.concat([self._backend.full((n, 1), _QUIET), self._backend.full((m, 1), _QUIET_CONSTRAINT)])
        floor = share * self._backend.clip(xp.max(self._scale * coupling, axis=0), 0.0, float("inf"))
        return terms + abs(rhs) + floor / self._scale

    def _is_small(self, residual: Array, margin: float = 1.0) -> Array:
        backend, xp = self._backend, self._backend.xp
        relative = norms(backend, self._scale * residual) <= margin * self._goal
        relative = relative & xp.all(abs(residual) <= margin * self._allowed, axis=0)
        return relative | (norms(backend, residual) <= margin * self._control.stop_absolute)

    def _iterate(self, V: Array, residual: Array) -> tuple[Array, Status]:
        """Conjugate gradients on V = (x, y), with a step length of its own for each column."""
        backend, xp, K, monitor = self._backend, self._backend.xp, self._K, self._monitor
        n, C, project = K.n, self._factors.rows.whole[1], self._factors.apply_unchecked
        top = xp.astype(backend.arange(V.shape[0]) < n, xp.float64)[:, None]  # 1 in the rows of x
        # A row without C has a multiplier that can be put right at once. Left in, it would swamp the residual.
        plain = 1 - top  # 1 in such rows
        if C is not None:
            plain = xp.concat([plain[:n, :], xp.astype(C.column_squares() == 0, xp.float64)])
        mend = project((1 - top) * residual)  # onto the constraints, where every later step stays
        V = V + mend
        residual = top * (residual - K @ mend)
        p, rho = xp.zeros_like(V), backend.full(V.shape[1], 0.0)
        bent = rho > 0  # the columns that have met negative curvature
        for step in itertools.count():
            # Project the residual, and move the plain multipliers of z into V: the paper's "residual update".
            z = project(residual)
            V = V + plain * z
            residual = residual - K @ (plain * z)
            z = z - plain * z
            left = top * (residual - K @ z)  # the residual of V + z
            pending = ~self._is_small(residual, _MARGIN) & ~self._is_small(left, _MARGIN)
            if may_look(backend, step) or monitor.reason_to_stop():
                error, running, failed = backend.read(xp.max(norms(backend, left)), xp.any(pending), xp.any(bent))
                monitor.observe("projected_cg", {"residual": error}, partial(self._give, V))
                if failed or not running or monitor.reason_to_stop():
                    break

            rho, earlier = backend.dot(residual, z), rho
            p = backend.moved(z, backend.quotient(rho, earlier), p)  # z + beta p
            image = top * (K @ p)
            curvature = backend.dot(p, image)
            bent = bent | (pending & ~(curvature > 0))
            alpha = xp.where(pending & ~bent, rho / curvature, 0.0)
            V, residual = backend.moved(V, alpha, p), backend.moved(residual, -alpha, image)
            monitor.iteration += 1
        if running:
            return V, Status.WRONG_INERTIA if failed else monitor.reason_to_stop() or Status.ITERATION_LIMIT
        return xp.where(self._is_small(residual, _MARGIN), V, V + z), Status.SUCCESS
