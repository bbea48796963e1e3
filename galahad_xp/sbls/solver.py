"""The true saddle-point system, solved directly or by projected conjugate gradients."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import IterationOptions, merged
from galahad_xp.core.result import BaseResult
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike, Map, MatrixLike
from galahad_xp.inputs.caller import identify
from galahad_xp.linalg.krylov import may_look, norms, quotient
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.factorization import Factorization, build, chosen_preconditioner

_RESTARTS = 5
_ROW_SLACK = 100  # times `stop_relative`, for a single row


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(BaseResult):
    """What `sbls.solve` returns. One status stands for all the right-hand sides."""

    _title = "SBLS"
    _summary = ("norm_residual",)

    y: Array
    """The second block of the solution; `x` is the first."""
    xy: Array
    """Both, stacked as the right-hand side was."""
    norm_residual: float
    """The largest entry of the residual."""
    rank: int
    """The rank of [A, -C]."""
    preconditioner: int
    """The choice of G that was made."""


def solve(
    H: MatrixLike,
    A: MatrixLike,
    C: MatrixLike,
    rhs: ArrayLike,
    *,
    D: ArrayLike = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a saddle-point system.

    $$\begin{pmatrix} H & A^T \\ A & -C \end{pmatrix} \begin{pmatrix} x \\ y \end{pmatrix} = \text{rhs}$$

    By default the matrix is factorized, whatever its inertia. With any other `preconditioner`, or if the
    factors would not fit in memory, K_G is factorized and projected conjugate gradients make up the
    difference. They need H to be positive definite on the null space of the constraints.

    Parameters
    ----------
    H, A, C, D, control, backend
        As for `factorize`. C may be None.
    rhs : (n + m,) or (n + m, k) array_like
    callback : callable, optional
        Receives each row of the history, with the iterate as `x`. A true return value stops the solve.

    Returns
    -------
    Result
        The failing statuses are `ITERATION_LIMIT`, `WRONG_INERTIA` (conjugate gradients met negative
        curvature), `ILL_CONDITIONED` and `STOPPED_BY_CALLBACK`.

    Raises
    ------
    InputError, FactorizationError
        As for `factorize`, and if the system is singular and has no solution.

    References
    ----------
    N. I. M. Gould, M. E. Hribar and J. Nocedal (2001), SIAM J. Scientific Computing 23, 1376-1395.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.sbls.solve([[2, 1], [1, 3]], [[1, 1]], None, [4, 5, 2], preconditioner=1).xy.round(6)
    array([1., 1., 1.])
    """
    control = merged(Control, control, options)
    shown = {name: getattr(control, name) for name in ("error", "out", "print_level", "prefix")}
    monitor = Monitor(IterationOptions(maxit=control.maxit_pcg, **shown), callback)
    caller = identify(backend, {"H": H, "A": A, "C": C, "rhs": rhs}, {"D": D})
    kind = chosen_preconditioner(control, options, D)
    try:
        factors = build(caller, control, kind, (H, A, C, D), monitor.ledger, any_inertia=kind == 2)
    except FactorizationError as error:
        if error.status is not Status.OUT_OF_MEMORY or control.preconditioner or kind != 2:
            raise
        factors = build(caller, control, 3, (H, A, C, D), monitor.ledger, any_inertia=False)
    del monitor.ledger.spent["total"], monitor.ledger.spent["clock_total"]  # this call is timed as a whole

    with caller.backend.quiet():
        columns, batch = factors._right_hand_sides(rhs)

        def give(V: Array) -> Array:
            return caller.give(V + 0.0 if batch else V[:, 0] + 0.0)

        xp, K, n = caller.backend.xp, factors._inner, factors._H.shape[0]
        V, status = _ProjectedCG(factors, control, monitor, give).solve(columns)
        return Result(
            **monitor.conclude(status, status.message),
            x=give(V[:n, :]),
            y=give(V[n:, :]),
            xy=give(V),
            norm_residual=float(xp.max(xp.abs(columns - K.product(factors._H, V)))),
            rank=factors.rank,
            preconditioner=factors.preconditioner,
        )


class _ProjectedCG:
    """K_G has the constraints of K_H, so once they hold the residual keeps a zero second block."""

    def __init__(self, factors: Factorization, control: Control, monitor: Monitor, give: Map) -> None:
        self._K, self._H, self._A, self._C = factors._inner, factors._H, factors._A, factors._C
        self._backend, self._control, self._monitor, self._give = self._H.backend, control, monitor, give

    def solve(self, rhs: Array) -> tuple[Array, Status]:
        K, V = self._K, self._K.solve(rhs)
        if K.kind == 2 and not K.perturbation:
            return V, Status.SUCCESS
        backend, xp, scale = self._backend, self._backend.xp, self._scaling()
        size = norms(backend, scale * rhs)
        self._goal = self._control.stop_relative * size
        for _ in range(_RESTARTS):  # each starts from the true residual, which has the last word
            # A tiny entry of H would take all the weight, so every row must also hold beside its own terms.
            terms = xp.maximum(self._terms(V), norms(backend, rhs))
            self._scale = xp.maximum(scale, quotient(backend, size, _ROW_SLACK * terms))
            residual = rhs - K.product(self._H, V)
            if xp.all(self._is_small(residual)):
                return V, Status.SUCCESS
            V, status = self._iterate(V, residual)
            if status:
                return V, status
        return V, Status.ILL_CONDITIONED

    def _scaling(self) -> Array:
        """Weights for the residual that follow H, where G may be far from it."""
        xp, scale, n = self._backend.xp, self._K.scale, self._H.shape[0]
        size = abs(self._H.diagonal())
        top = xp.where(size > 0, 1 / xp.sqrt(size), scale[:n, :])
        rows = self._A.squared() @ top**2 + (0.0 if self._C is None else abs(self._C.diagonal()))
        return xp.concat([top, xp.where((rows > 0) & (scale[n:, :] > 0), 1 / xp.sqrt(rows), scale[n:, :])])

    def _terms(self, V: Array) -> Array:
        """|K_H| |V|, where an entry of V that is zero still carries the rounding of the others."""
        xp, n, A = self._backend.xp, self._H.shape[0], abs(self._A)
        V = xp.abs(V) + 1e-5 * xp.max(xp.abs(V), axis=0)
        x, y = V[:n, :], V[n:, :]
        return xp.concat([abs(self._H) @ x + A.T @ y, A @ x if self._C is None else A @ x + abs(self._C) @ y])

    def _is_small(self, residual: Array, margin: float = 1.0) -> Array:
        backend = self._backend
        relative = norms(backend, self._scale * residual) <= margin * self._goal
        return relative | (norms(backend, residual) <= margin * self._control.stop_absolute)

    def _iterate(self, V: Array, residual: Array) -> tuple[Array, Status]:
        backend, xp, K, H, monitor = self._backend, self._backend.xp, self._K, self._H, self._monitor
        n = H.shape[0]
        top = xp.astype(backend.arange(V.shape[0]) < n, xp.float64)[:, None]
        # A row without C has a multiplier that can be put right at once. Left in, it would swamp the residual.
        plain = 1 - top
        if self._C is not None:
            plain = xp.concat([plain[:n, :], xp.astype(self._C.column_squares() == 0, xp.float64)])
        mend = K.apply_unchecked((1 - top) * residual)
        V, residual = V + mend, top * (residual - K.product(H, mend))
        p, rho = xp.zeros_like(V), backend.full(V.shape[1], 0.0)
        bent = rho > 0  # the columns that have met negative curvature
        for step in itertools.count():
            z = K.apply_unchecked(residual)
            V, residual, z = V + plain * z, residual - K.product(H, plain * z), z - plain * z
            left = top * (residual - K.product(H, z))  # the residual of V + z
            pending = ~self._is_small(residual, 0.5) & ~self._is_small(left, 0.5)
            if may_look(backend, step) or monitor.reason_to_stop():
                error, running, failed = backend.read(xp.max(norms(backend, left)), xp.any(pending), xp.any(bent))
                monitor.observe("projected_cg", {"residual": error}, partial(self._give, V))
                if failed or not running or monitor.reason_to_stop():
                    break
            rho, earlier = backend.dot(residual, z), rho
            p = z + quotient(backend, rho, earlier) * p
            image = top * K.product(H, p)
            curvature = backend.dot(p, image)
            bent = bent | (pending & ~(curvature > 0))
            alpha = xp.where(pending & ~bent, rho / curvature, 0.0)
            V, residual = V + alpha * p, residual - alpha * image
            monitor.iteration += 1
        if running:
            return V, Status.WRONG_INERTIA if failed else monitor.reason_to_stop() or Status.ITERATION_LIMIT
        return xp.where(self._is_small(residual, 0.5), V, V + z), Status.SUCCESS
