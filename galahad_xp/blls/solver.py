"""BLLS's front door."""

from dataclasses import dataclass, replace
from typing import Any

from galahad_xp.blls.control import Control
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import chosen_method, flattened, merged
from galahad_xp.core.types import Array, ArrayLike, Map, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller, identify
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.operators import foreign_map, is_operator
from galahad_xp.inputs.wrappers import require_same_labels, unwrapped_bounds
from galahad_xp.lsq.box import Box
from galahad_xp.lsq.fit import Fit, FitResult

_FROM_SBLS = dict.fromkeys(["symmetric_linear_solver", "definite_linear_solver"], "symmetric_linear_solver")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(FitResult):
    """What `blls.solve` returns."""

    _title = "BLLS"


def solve(
    A: MatrixLike,
    b: ArrayLike,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    *,
    sigma: float = 0.0,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
    x0: ArrayLike = None,
    x_stat: ArrayLike = None,
    M: Any = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a linear least-squares problem within bounds.

    $$\min_x \tfrac12 \|Ax - b\|_W^2 + \tfrac\sigma2 \|x - x_s\|^2
    \quad\text{subject to}\quad x_l \le x \le x_u$$

    Parameters
    ----------
    A : (o, n) matrix or operator
        Dense, sparse, from `galahad_xp.matrix`, or an object with `shape`, `matvec` and `rmatvec`.
    b : (o,) or (o, k) array_like
        The observations. With two dimensions, each column is a problem of its own.
    x_l, x_u : scalar or (n,) array_like, optional
        The bounds. None, or an infinite entry, is no bound. `x_l` may be a `scipy.optimize.Bounds`.
    sigma : float
        The weight of the regularization.
    w : (o,) array_like, optional
        The diagonal of W; nonnegative.
    x_s : (n,) array_like, optional
        The point that the regularization pulls towards.
    x0 : (n,) or (n, k) array_like, optional
        A starting point. It need not be feasible.
    x_stat : (n,) or (n, k) array_like, optional
        A guess of the active set: negative starts a variable on its lower bound, positive on its upper.
    M : (n, n) matrix, operator or callable, optional
        A preconditioner for CGLS: a definite approximation of the inverse of A'WA + sigma I.
    callback : callable, optional
        Receives each row of the history, with the iterate as `x`. A true return value stops the solve.
    control : Control, optional
        Options. Further keywords override them.
    backend : {"numpy", "cupy"}, optional
        Where to compute, if not where the arguments are.

    Returns
    -------
    Result
        At a solution the gradient `g` equals `z`, which is at least 0 on a lower bound, at most 0 on an
        upper bound and 0 elsewhere. `x` is within its bounds whatever the status.

    Raises
    ------
    InputError
        If an argument or an option is invalid, or two bounds cross.

    Notes
    -----
    By default a point is a solution when its residual has vanished, or is orthogonal to every column of A
    that is free to move, to a root-mean-square cosine of 1e-12. With sigma > 0 it is also one when its
    objective is proved to be within 1e-8 of the least. The failing statuses are `ITERATION_LIMIT`,
    `TIME_LIMIT`, `STEP_TOO_SMALL`, `STOPPED_BY_CALLBACK` and `EVALUATION_FAILED`.

    References
    ----------
    J. J. Moré and G. Toraldo (1991), SIAM J. Optimization 1, 93-113.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> A = [[1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 1]]
    >>> gx.blls.solve(A, [0, 2, 1, 2], x_l=-1, x_u=[9, 1, 2]).x.round(6)
    array([0.5, 1. , 1.5])
    """
    control = flattened(merged(Control, control, options), "sbls_control", _FROM_SBLS)
    monitor, method = Monitor(control, callback), chosen_method(control, options)
    x_l, x_u = unwrapped_bounds(x_l, x_u, "x")
    others = {"x_l": x_l, "x_u": x_u, "x_s": x_s, "x0": x0, "x_stat": x_stat, "M": M}
    require_same_labels(A, {"b": b, "w": w}, others)
    caller = identify(backend, {"A": A, "b": b}, others | {"w": w})
    with monitor, caller.backend.quiet():
        fit = Fit(caller, monitor, A, b, _weight(sigma, control), w, x_s)
        lower, upper = checks.bounds(caller, x_l, x_u, "x", fit.n, control)
        checks.require_order(caller.backend, lower, upper, "x")
        box = Box(caller.backend, *checks.representable(caller, lower, upper))
        x = _starting_point(fit, box, x0, x_stat, control)
        precondition = _preconditioner(caller, monitor, M, fit.n, control, method)

        problem = fit.problem(box, control)
        if control.stop_d is not None:
            problem = replace(problem, stop_d=caller.backend.full(fit.count, control.stop_d))
        strategy = fit.strategy(problem, control, control.symmetric_linear_solver, precondition, x)
        point, solved = fit.driver.solve(strategy.methods(method), problem, fit.start(problem, x))
        return Result(**fit.fields(problem, point, solved))


def _weight(sigma: float, control: Control) -> float:
    if control.weight > 0 and sigma not in (0, control.weight):
        raise InputError(f"sigma is {sigma} but the option weight is {control.weight}; give only one")
    return control.weight if control.weight > 0 else sigma


def _starting_point(fit: Fit, box: Box, x0: ArrayLike, x_stat: ArrayLike, control: Control) -> Array | None:
    backend, xp = fit.caller.backend, fit.caller.backend.xp
    x = checks.vector(backend, x0, "x0", fit.n, fit.count)
    sides = checks.vector(backend, x_stat, "x_stat", fit.n, fit.count)
    if sides is None and control.cold_start == 0:
        raise InputError("option cold_start is 0, which needs x_stat")
    if sides is None or control.cold_start not in (None, 0):
        return x
    if x is None:  # the variables that are said to be free must not start on a bound
        margin = xp.minimum((box.upper - box.lower) / 2, 1e-12 * xp.abs(box.enter(xp.zeros_like(box.lower))) + 1e-150)
        x = xp.minimum(xp.maximum(xp.zeros_like(margin), box.lower + margin), box.upper - margin)
    x = xp.where((sides < 0) & xp.isfinite(box.lower), box.lower, x)
    return xp.where((sides > 0) & xp.isfinite(box.upper), box.upper, x)


def _preconditioner(caller: Caller, monitor: Monitor, M: Any, n: int, control: Control, method: str) -> Map | None:
    if M is None:
        if control.preconditioner == 2:
            raise InputError("option preconditioner is 2, which needs the argument M")
        return None
    if control.preconditioner == 0 or control.direct_subproblem_solve or method not in ("auto", "projected_gradient"):
        raise InputError("M preconditions CGLS, which the other options rule out")
    if is_operator(M) or callable(M):
        return foreign_map(caller, monitor, M, "M", n, "mat")
    matrix = as_matrix(caller.backend, M, "M")
    if matrix.shape != (n, n):
        raise InputError(f"M must have shape {(n, n)}, not {matrix.shape}")
    return matrix.__matmul__
