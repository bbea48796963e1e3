"""Projected conjugate gradients, preconditioned by K_G.

Gould, Hribar and Nocedal (2001), SIAM J. Scientific Computing 23, 1376-1395.
"""

import itertools
from functools import partial

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array, Map
from galahad_xp.linalg.krylov import may_look, norms
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.preconditioner import Preconditioner

_RESTARTS = 8  # from the true residual
_ROW_SLACK = 10  # times `stop_relative`, for a single row beside its own terms
_QUIET = 1e-3  # a row whose terms vanish counts for this share of the largest,
_QUIET_CONSTRAINT = 1e-6  # or for this if it is a constraint, which every step meets to rounding
_MARGIN = 0.5  # the recurred residual drifts from the true one
_BALANCING = 20  # steps of Ruiz's scaling


class ProjectedCG:
    """K_G has the constraints of K_H, so once they hold the residual keeps a zero second block."""

    def __init__(self, K: Preconditioner, H: Matrix, control: Control, monitor: Monitor, give: Map) -> None:
        self._K, self._H = K, H
        self._A, self._C = K.whole
        self._backend, self._control, self._monitor, self._give = H.backend, control, monitor, give
        self._magnitudes = abs(H), abs(self._A), self._C and abs(self._C)
        self._diagonal = self._backend.xp.concat([abs(H.diagonal()), self._second_diagonal()])
        self._scale = self._balanced(self._first_scale())

    def solve(self, rhs: Array, V: Array) -> tuple[Array, Status]:
        """Improve V. Each round starts from the true residual, which has the last word."""
        backend, xp = self._backend, self._backend.xp
        self._goal = self._control.stop_relative * norms(backend, self._scale * rhs)
        for _ in range(_RESTARTS):
            self._allowed = _ROW_SLACK * self._control.stop_relative * self._row_sizes(V, rhs)
            residual = rhs - self._K.product(self._H, V)
            if xp.all(self._is_small(residual)):
                return V, Status.SUCCESS
            V, status = self._iterate(V, residual)
            if status:
                return V, status
        return V, Status.ILL_CONDITIONED

    def _second_diagonal(self) -> Array:
        return self._backend.full((self._A.shape[0], 1), 0.0) if self._C is None else abs(self._C.diagonal())

    def _terms(self, V: Array) -> Array:
        """|K_H| |V|."""
        (H, A, C), n = self._magnitudes, self._H.shape[0]
        x, y = abs(V[:n, :]), abs(V[n:, :])
        return self._backend.xp.concat([H @ x + A.T @ y, A @ x if C is None else A @ x + C @ y])

    def _first_scale(self) -> Array:
        """One that follows the units of H and A, where G may be far from them."""
        xp, scale, n = self._backend.xp, self._K.scale, self._H.shape[0]
        top = xp.where(self._diagonal[:n, :] > 0, 1 / xp.sqrt(self._diagonal[:n, :]), scale[:n, :])
        rows = self._A.squared() @ top**2 + self._diagonal[n:, :]
        return xp.concat([top, xp.where(rows > 0, 1 / xp.sqrt(rows), 1.0)])

    def _balanced(self, scale: Array) -> Array:
        """Ruiz's steps take from a tiny entry of H the weight that it would have.

        Removed rows do not count: with more rows than variables no balance exists, and the steps drift apart.
        """
        xp = self._backend.xp
        kept = xp.astype(self._K.scale > 0, xp.float64)
        for _ in range(_BALANCING):
            sums = self._terms(kept * scale)
            scale = xp.where(sums > 0, xp.sqrt(scale / sums), scale)
        return scale

    def _row_sizes(self, V: Array, rhs: Array) -> Array:
        """The terms of each row, which no unit or penalty elsewhere can swell.

        Their floor comes from the terms off the diagonal, since a penalty is on it.
        """
        xp, terms, (m, n) = self._backend.xp, self._terms(V), self._A.shape
        coupling = terms - self._diagonal * abs(V) - 4 * EPS * terms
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
        backend, xp, K, H, monitor = self._backend, self._backend.xp, self._K, self._H, self._monitor
        n = H.shape[0]
        top = xp.astype(backend.arange(V.shape[0]) < n, xp.float64)[:, None]  # 1 in the rows of x
        # A row without C has a multiplier that can be put right at once. Left in, it would swamp the residual.
        plain = 1 - top  # 1 in such rows
        if self._C is not None:
            plain = xp.concat([plain[:n, :], xp.astype(self._C.column_squares() == 0, xp.float64)])
        mend = K.apply_unchecked((1 - top) * residual)  # onto the constraints, where every later step stays
        V = V + mend
        residual = top * (residual - K.product(H, mend))
        p, rho = xp.zeros_like(V), backend.full(V.shape[1], 0.0)
        bent = rho > 0  # the columns that have met negative curvature
        for step in itertools.count():
            # Project the residual, and move the plain multipliers of z into V: the paper's "residual update".
            z = K.apply_unchecked(residual)
            V = V + plain * z
            residual = residual - K.product(H, plain * z)
            z = z - plain * z
            left = top * (residual - K.product(H, z))  # the residual of V + z
            pending = ~self._is_small(residual, _MARGIN) & ~self._is_small(left, _MARGIN)
            if may_look(backend, step) or monitor.reason_to_stop():
                error, running, failed = backend.read(xp.max(norms(backend, left)), xp.any(pending), xp.any(bent))
                monitor.observe("projected_cg", {"residual": error}, partial(self._give, V))
                if failed or not running or monitor.reason_to_stop():
                    break

            rho, earlier = backend.dot(residual, z), rho
            p = backend.moved(z, backend.quotient(rho, earlier), p)  # z + beta p
            image = top * K.product(H, p)
            curvature = backend.dot(p, image)
            bent = bent | (pending & ~(curvature > 0))
            alpha = xp.where(pending & ~bent, rho / curvature, 0.0)
            V, residual = backend.moved(V, alpha, p), backend.moved(residual, -alpha, image)
            monitor.iteration += 1
        if running:
            return V, Status.WRONG_INERTIA if failed else monitor.reason_to_stop() or Status.ITERATION_LIMIT
        return xp.where(self._is_small(residual, _MARGIN), V, V + z), Status.SUCCESS
