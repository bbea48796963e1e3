"""The true saddle-point system, solved directly or by projected conjugate gradients."""

from dataclasses import dataclass
from typing import Any

from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import IterationOptions, merged
from galahad_xp.core.result import BaseResult
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs.caller import identify
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.factorization import build, chosen_preconditioner
from galahad_xp.sbls.leading import DIAGONAL, EXACT
from galahad_xp.sbls.projected_cg import ProjectedCG


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(BaseResult):
    """What `sbls.solve` returns. One status stands for all the right-hand sides."""

    _title = "SBLS"
    _summary = ("norm_residual",)

    y: Array
    """The last m entries of the solution, which are the multipliers of the constraints. `x` is the first n."""
    xy: Array
    """`x` above `y`, stacked as the right-hand side was."""
    norm_residual: float
    """The largest error in any equation."""
    rank: int
    """The rank of [A, -C]."""
    preconditioner: int
    """The choice of G that was made, as a number of the option `preconditioner`."""


def solve(
    H: MatrixLike,
    A: MatrixLike,
    C: MatrixLike = None,
    rhs: ArrayLike = None,
    *,
    D: ArrayLike = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a saddle-point, or KKT (Karush-Kuhn-Tucker), system.

    $$\begin{pmatrix} H & A^T \\ A & -C \end{pmatrix} \begin{pmatrix} x \\ y \end{pmatrix} = \text{rhs}$$

    By default the matrix is factorized, whatever the signs of its eigenvalues. With any other `preconditioner`, or if
    the factors would not fit in memory, it is factorized with a simpler G in the place of H, and projected conjugate
    gradients make up the difference. They need H to be positive definite on the null space of the constraints.

    Parameters
    ----------
    H, A, C, D, control, backend
        As for `factorize`. Leave C out if it is zero.
    rhs : (n + m,) or (n + m, k) array_like
        The first n rows go with H x + A'y, and the last m with A x - C y. Each column is a system of its own.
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
    >>> gx.sbls.solve([[2, 1], [1, 3]], [[1, 1]], rhs=[4, 5, 2], preconditioner="identity").xy.round(6)
    array([1., 1., 1.])
    """
    if rhs is None:
        raise InputError("rhs is missing: call solve(H, A, rhs=rhs), or solve(H, A, C, rhs)")
    control = merged(Control, control, options)
    shown = {name: getattr(control, name) for name in ("error", "out", "print_level", "prefix")}
    monitor = Monitor(IterationOptions(maxit=control.maxit_pcg, **shown), callback)
    caller = identify(backend, {"H": H, "A": A, "C": C, "rhs": rhs}, {"D": D})
    kind = chosen_preconditioner(control, options, D)
    try:
        factors = build(caller, control, kind, (H, A, C, D), monitor.ledger, any_inertia=kind == EXACT)
    except FactorizationError as error:
        if error.status is not Status.OUT_OF_MEMORY or control.preconditioner or kind != EXACT:
            raise
        factors = build(caller, control, DIAGONAL, (H, A, C, D), monitor.ledger, any_inertia=False)
    del monitor.ledger.spent["total"], monitor.ledger.spent["clock_total"]  # this call is timed as a whole

    with caller.backend.quiet():
        columns, batch = factors._right_hand_sides(rhs)

        def give(V: Array) -> Array:
            return caller.give(V + 0.0 if batch else V[:, 0] + 0.0)

        xp, K, n = caller.backend.xp, factors._inner, factors._H.shape[0]
        V, status = K.solve(columns), Status.SUCCESS
        if K.kind != EXACT or K.perturbation:
            V, status = ProjectedCG(K, factors._H, control, monitor, give).solve(columns, V)
        return Result(
            **monitor.conclude(status, status.message),
            x=give(V[:n, :]),
            y=give(V[n:, :]),
            xy=give(V),
            norm_residual=float(xp.max(xp.abs(columns - K.product(factors._H, V)))),
            rank=factors.rank,
            preconditioner=factors.preconditioner,
        )
