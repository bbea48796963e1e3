"""BLLS's front door."""

from dataclasses import dataclass
from typing import Any

from galahad_xp.blls.control import Control
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import chosen_method, flattened, merged
from galahad_xp.core.types import Array, ArrayLike, Map, MatrixLike
from galahad_xp.inputs import checks, fits
from galahad_xp.inputs.batch import Batch
from galahad_xp.inputs.caller import Caller
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.operators import foreign_map, is_operator
from galahad_xp.inputs.wrappers import unwrapped_bounds
from galahad_xp.kernels import SQUARES, UNCHECKED_GRAM
from galahad_xp.lsq import report, small
from galahad_xp.lsq.fit import Fit
from galahad_xp.lsq.products import ProductMonitor
from galahad_xp.lsq.region import Region
from galahad_xp.lsq.result import FitResult
from galahad_xp.lsq.route import Wishes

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
    sigma: ArrayLike = 0.0,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
    L: MatrixLike = None,
    linear: ArrayLike = None,
    least_norm: bool = False,
    axis: int | str | None = None,
    x0: ArrayLike = None,
    x_stat: ArrayLike = None,
    M: Any = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a linear least-squares problem within bounds.

    $$\min_x \tfrac12 \|Ax - b\|_W^2 + \tfrac\sigma2 \|L (x - x_s)\|^2 + \mathrm{linear}^T x
    \quad\text{subject to}\quad x_l \le x \le x_u$$

    Parameters
    ----------
    A : (o, n) matrix or operator, or (..., o, n) array
        A row for each of the o observations, and a column for each of the n variables. Dense, sparse, from
        `galahad_xp.matrix`, or an object with `shape`, `matvec` and `rmatvec`. With more than two dimensions it is a
        stack, with a dense matrix for each problem.
    b : array_like
        The observations, along `axis`. Every other axis counts problems. A masked entry has the weight 0, and an
        entry of weight 0 may be NaN.
    x_l, x_u : array_like, optional
        The bounds. None, or an infinite entry, is no bound. `x_l` may be a `scipy.optimize.Bounds`.
    sigma : float, or array_like with an entry for each problem
        The weight of the regularization, a ridge (Tikhonov) penalty on the distance from `x_s`.
    w : (o,) array_like, or with the shape of `b`, optional
        The weight of each squared residual, such as one over its variance: the diagonal of W. Nonnegative.
    x_s : array_like, optional
        The point that the regularization pulls towards, by default 0. Like the bounds, `linear` and `x0`, it is a
        number, a vector that all the problems share, or an array with the shape of `x`.
    L : (p, n) matrix or operator, optional
        What the regularization measures, such as the differences of neighbours for a smooth x. By default x itself.
    linear : array_like, optional
        The coefficients of a linear term.
    least_norm : bool
        If several x fit equally well, return the one nearest `x_s`.
    axis : int or str, optional
        The axis of `b` that holds the observations, and of `x` the variables: 0 by default, and the last for a stack.
        With xarray it may be a name, and by default it is that of A's rows.
    x0 : array_like, optional
        A starting point. It need not be feasible.
    x_stat : array_like, optional
        A guess of which variables end on a bound: negative starts one on its lower bound, positive on its upper.
    M : (n, n) matrix, operator or callable, optional
        A preconditioner for conjugate gradients: a positive definite approximation of the inverse of A'WA + sigma I.
    callback : callable, optional
        Called after each iteration with its row of `history`, and the point as `x`. Returning True stops the solve.
    control : Control, optional
        Options. Further keywords override them.
    backend : str, optional
        Where to compute: "numpy" on the CPU, or "cupy" on a GPU. By default, where the arguments are.

    Returns
    -------
    Result
        The solution `x` is within its bounds whatever the status. At a solution the objective's gradient `g` equals the
        dual variables `z`, which are at least 0 on a lower bound, at most 0 on an upper bound and 0 elsewhere.

    Raises
    ------
    InputError
        If an argument or an option is invalid, or two bounds cross.

    Notes
    -----
    By default a point is a solution when it is the exact one for data that differ from these by about 1e-11 in each
    entry. With sigma > 0, and neither `L` nor `linear`, it is also one when its objective is proved to be within a
    relative 4e-8 of the least. The failing statuses are `UNBOUNDED`, `ILL_CONDITIONED`, `ITERATION_LIMIT`,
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
    is_plain = L is axis is x_stat is M is callback is control is backend is None and not least_norm
    terms = w, sigma, x_s, linear, x_l, x_u, None, None, x0, None
    if is_plain and (result := small.solve(Result, A, b, SQUARES, terms, options)):
        return result
    objective = fits.Given(A, b, False, axis, w, sigma, x_s, L, linear)
    return _solve(objective, x_l, x_u, least_norm, x0, x_stat, M, callback, control, backend, options)


def solve_gram(
    G: MatrixLike,
    c: ArrayLike,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    *,
    sigma: ArrayLike = 0.0,
    x_s: ArrayLike = None,
    L: MatrixLike = None,
    linear: ArrayLike = None,
    least_norm: bool = False,
    axis: int | str | None = None,
    x0: ArrayLike = None,
    x_stat: ArrayLike = None,
    M: Any = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Minimize $\tfrac12 x^T G x - c^T x$ within bounds. For a fit, G is the Gram matrix A'A and c is A'b.

    The other arguments are those of `solve`, and the result's `r` is None.

    Parameters
    ----------
    G : (n, n) matrix, or (..., n, n) array
        Symmetric and positive semidefinite to the digits that it has, once sigma is added; dense or sparse.
    c : array_like
        A vector along `axis` for each problem. It need not be in the range of G.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.blls.solve_gram([[2, 1], [1, 2]], [4, -1], x_l=0).x.round(6)
    array([2., 0.])
    """
    is_plain = L is axis is x_stat is M is callback is control is backend is None and not least_norm
    terms = None, sigma, x_s, linear, x_l, x_u, None, None, x0, None
    if is_plain and (result := small.solve(Result, G, c, UNCHECKED_GRAM, terms, options)):
        return result
    objective = fits.Given(G, c, True, axis, None, sigma, x_s, L, linear)
    return _solve(objective, x_l, x_u, least_norm, x0, x_stat, M, callback, control, backend, options)


def _solve(
    objective: fits.Given,
    x_l: ArrayLike,
    x_u: ArrayLike,
    least_norm: bool,
    x0: ArrayLike,
    x_stat: ArrayLike,
    M: Any,
    callback: Callback | None,
    control: Control | None,
    backend: str | None,
    options: dict[str, Any],
) -> Result:
    control = flattened(merged(Control, control, options), "sbls_control", _FROM_SBLS)
    monitor, method = ProductMonitor(control, callback), chosen_method(control, options)
    x_l, x_u = unwrapped_bounds(x_l, x_u, "x")
    objective = objective.with_numbered_axis()
    caller = objective.caller(backend, {"x_l": x_l, "x_u": x_u, "x0": x0, "x_stat": x_stat, "M": M})
    with monitor, caller.backend.quiet():
        terms = monitor.counting(with_weight(objective, control).checked(caller, monitor))
        n = terms.A.shape[1]
        lower, upper = checks.bounds(caller, x_l, x_u, "x", n, control, terms.batch.columns)
        checks.require_order(caller.backend, lower, upper, "x")
        box = Region(caller.backend, *checks.representable(caller, lower, upper))
        x = _starting_point(terms.batch, box, x0, x_stat, control)
        precondition = _preconditioner(caller, monitor, M, n, control, method)
        wishes = Wishes(control, monitor, method, caller.backend.library(control.symmetric_linear_solver), precondition)
        stop_d = None if control.stop_d is None else (control.stop_d, 0.0)
        fit = Fit(wishes, control, terms, stop_d, least_norm, control.rtol)
        return Result(**{name: value for name, value in fit.fields(box, x).items() if name not in report.OF_SUMS})


def with_weight(objective: fits.Given, control: Control) -> fits.Given:
    if not control.weight > 0:
        return objective
    if getattr(objective.sigma, "shape", ()) or objective.sigma not in (0, control.weight):
        raise InputError(f"sigma is {objective.sigma} but the option weight is {control.weight}; give only one")
    return objective._replace(sigma=control.weight)


def _starting_point(batch: Batch, box: Region, x0: ArrayLike, x_stat: ArrayLike, control: Control) -> Array | None:
    xp, n = box.backend.xp, box.lower.shape[0]
    x, sides = batch.vector(x0, "x0", n), batch.vector(x_stat, "x_stat", n)
    if sides is None and control.cold_start == 0:
        raise InputError("option cold_start is 0, which needs x_stat")
    if sides is None or control.cold_start not in (None, 0):
        return x
    if x is None:  # the variables that are said to be free must not start on a bound
        margin = xp.minimum((box.upper - box.lower) / 2, 1e-12 * xp.abs(box.centre()) + 1e-150)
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
