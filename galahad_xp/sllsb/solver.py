"""SLLSB's front door."""

import math
from dataclasses import dataclass
from typing import Any

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback
from galahad_xp.core.options import chosen_method, merged
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks, fits
from galahad_xp.inputs.batch import Batch
from galahad_xp.inputs.cohorts import labels_of, numbered, totals_of
from galahad_xp.inputs.operators import is_operator
from galahad_xp.inputs.wrappers import unwrapped_bounds
from galahad_xp.kernels import SQUARES, UNCHECKED_GRAM
from galahad_xp.lsq import small
from galahad_xp.lsq.fit import Fit
from galahad_xp.lsq.products import ProductMonitor
from galahad_xp.lsq.region import Cohorts, Region
from galahad_xp.lsq.result import FitResult
from galahad_xp.lsq.route import Wishes
from galahad_xp.sllsb.control import Control


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(FitResult):
    """What `sllsb.solve` returns."""

    _title = "SLLSB"

    y: Array
    """The multiplier of each cohort's sum: the rate at which the objective rises with its total."""
    primal_infeasibility: float | Array
    """The largest distance of a cohort's sum from its total."""
    complementary_slackness: float | Array
    """The largest product of a dual variable and the distance to its bound."""
    nbacts: int
    """The number of trial steps that the interior-point method refused."""


def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    cohort: ArrayLike = None,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    total: ArrayLike = 1.0,
    sigma: ArrayLike = 0.0,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
    L: MatrixLike = None,
    linear: ArrayLike = None,
    least_norm: bool = False,
    axis: int | str | None = None,
    x0: ArrayLike = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a linear least-squares problem for weights that are nonnegative and sum to one, in one group or several.

    $$\min_x \tfrac12 \|Ax - b\|_W^2 + \tfrac\sigma2 \|L (x - x_s)\|^2 + \mathrm{linear}^T x
    \quad\text{subject to}\quad x_l \le x \le x_u,\quad
    \textstyle\sum_{j \in C} x_j = \mathrm{total} \text{ for each cohort } C$$

    Parameters
    ----------
    A : (o, n) matrix or operator, or (..., o, n) array
        A row for each of the o observations, and a column for each of the n variables. Dense, sparse, from
        `galahad_xp.matrix`, or an object with `shape`, `matvec` and `rmatvec`. With more than two dimensions it is a
        stack, with a dense matrix for each problem.
    b : array_like
        The observations, along `axis`. Every other axis counts problems. A masked entry has the weight 0, and an
        entry of weight 0 may be NaN.
    cohort : (n,) array_like, optional
        A label for each variable, such as a number or a string. Those with the same label are a cohort, which sums
        to its total. A negative number, None or NaN is no cohort. By default all the variables are one.
    x_l, x_u : array_like, optional
        The bounds. Without `x_l`, the variables in a cohort are at least 0 and the others have no lower bound.
    total : float, or array_like with an entry for each cohort
        What each cohort sums to, in the sorted order of their labels, which is also that of `y`. A dict or a
        pandas Series has them by label.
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
        A starting point, whose zeros are the first guess of the solution's. It need not be feasible.
    callback : callable, optional
        Called after each iteration with its row of `history`, and the point as `x`. Returning True stops the solve.
    control : Control, optional
        Options. Further keywords override them.
    backend : str, optional
        Where to compute: "numpy" on the CPU, or "cupy" on a GPU. By default, where the arguments are.

    Returns
    -------
    Result
        The solution `x` meets the bounds and the sums whatever the status. At a solution the objective's gradient is
        `g[j] = y[cohort[j]] + z[j]`, with a multiplier `y` for each sum. The dual variables `z` are at least 0 on a
        lower bound, at most 0 on an upper bound and 0 elsewhere.

    Raises
    ------
    InputError
        If an argument or an option is invalid, or the bounds cannot reach a total.

    Notes
    -----
    The default stopping test and the failing statuses are those of `blls.solve`.

    References
    ----------
    N. I. M. Gould, D. Orban and D. P. Robinson (2013), Mathematical Programming Computation 5, 113-142.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> A = [[1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 1]]
    >>> gx.sllsb.solve(A, [0, 2, 1, 2]).x.round(4)
    array([0.    , 0.3333, 0.6667])
    """
    is_plain = cohort is L is axis is callback is control is backend is None and not least_norm
    terms = w, sigma, x_s, linear, 0.0 if x_l is None else x_l, x_u, None, total, x0, None
    if is_plain and total is not None and (result := small.solve(Result, A, b, SQUARES, terms, options)):
        return result
    objective = fits.Given(A, b, False, axis, w, sigma, x_s, L, linear)
    region = {"cohort": cohort, "x_l": x_l, "x_u": x_u}
    return _solve(objective, region, total, least_norm, x0, callback, control, backend, options)


def solve_gram(
    G: MatrixLike,
    c: ArrayLike,
    *,
    cohort: ArrayLike = None,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    total: ArrayLike = 1.0,
    sigma: ArrayLike = 0.0,
    x_s: ArrayLike = None,
    L: MatrixLike = None,
    linear: ArrayLike = None,
    least_norm: bool = False,
    axis: int | str | None = None,
    x0: ArrayLike = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Minimize $\tfrac12 x^T G x - c^T x$ for weights that are nonnegative and sum to one.

    G and `c` are as in `blls.solve_gram`, the other arguments are those of `solve`, and the result's `r` is None.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.sllsb.solve_gram([[3, 0], [0, 1]], [0, 0]).x.round(6)
    array([0.25, 0.75])
    """
    is_plain = cohort is L is axis is callback is control is backend is None and not least_norm
    terms = None, sigma, x_s, linear, 0.0 if x_l is None else x_l, x_u, None, total, x0, None
    if is_plain and total is not None and (result := small.solve(Result, G, c, UNCHECKED_GRAM, terms, options)):
        return result
    objective = fits.Given(G, c, True, axis, None, sigma, x_s, L, linear)
    region = {"cohort": cohort, "x_l": x_l, "x_u": x_u}
    return _solve(objective, region, total, least_norm, x0, callback, control, backend, options)


def _solve(
    objective: fits.Given,
    region: dict[str, ArrayLike],
    total: ArrayLike,
    least_norm: bool,
    x0: ArrayLike,
    callback: Callback | None,
    control: Control | None,
    backend: str | None,
    options: dict[str, Any],
) -> Result:
    control = merged(Control, control, options)
    has_entries = not (is_operator(objective.A) or is_operator(objective.L) or control.max_products)
    monitor, method = ProductMonitor(control, callback), chosen_method(control, options, has_entries)
    objective = objective.with_numbered_axis()
    caller = objective.caller(backend, region | {"x0": x0}, {"total": total})
    with monitor, caller.backend.quiet():
        terms = monitor.counting(objective.checked(caller, monitor))
        n = terms.A.shape[1]
        stop_d = None
        if control.stop_abs_d is not None or control.stop_rel_d is not None:
            stop_d = control.stop_abs_d or 0.0, control.stop_rel_d or 0.0
        wishes = Wishes(control, monitor, method, caller.backend.library(control.symmetric_linear_solver), None)
        fit = Fit(wishes, control, terms, stop_d, least_norm, control.rtol)
        simplices = _region(terms.batch, n, total, control, **region)
        fields = fit.fields(simplices, terms.batch.vector(x0, "x0", n))
        return Result(**fields, nbacts=monitor.tally["nbacts"])


def _cohorts_of(backend: Backend, cohort: ArrayLike, n: int) -> tuple[Cohorts | None, Any]:
    """The cohorts, and their labels."""
    numbers, names = (backend.full(n, 0), backend.full(1, 0)) if cohort is None else numbered(backend, cohort, n)
    return Cohorts(backend, numbers, names.shape[0]) if names.shape[0] else None, names


def _region(
    batch: Batch, n: int, total: ArrayLike, control: Control, cohort: ArrayLike, x_l: ArrayLike, x_u: ArrayLike
) -> Region:
    caller, backend, xp = batch.caller, batch.caller.backend, batch.caller.backend.xp
    cohorts, names = _cohorts_of(backend, cohort, n)
    x_l, x_u = unwrapped_bounds(x_l, x_u, "x")
    upper = backend.full((n, 1), math.inf)
    lower = xp.where(cohorts.members, 0.0, -upper) if cohorts else -upper
    if x_l is None and x_u is None and isinstance(total, float) and 0 < total < math.inf:
        return Region(backend, lower, upper, cohorts, backend.full((cohorts.count if cohorts else 0, 1), total))
    totals = totals_of(backend, total, names)
    default = lower if batch.shape == () else lower[:, 0]
    lower, upper = checks.bounds(caller, default if x_l is None else x_l, x_u, "x", n, control, batch.columns)
    checks.require_order(backend, lower, upper, "x")
    if cohorts is None:
        return Region(backend, *checks.representable(caller, lower, upper))
    if fault := _unreachable(caller, cohorts, names, lower, upper, totals):
        raise InputError(fault, Status.INFEASIBLE)
    inner = checks.representable(caller, lower, upper)
    lower, upper = (lower, upper) if _unreachable(caller, cohorts, names, *inner, totals, slack=0.0) else inner
    return Region(backend, lower, upper, cohorts, totals, may_jam=True)


def _unreachable(
    caller: Any, cohorts: Cohorts, names: Any, lower: Array, upper: Array, totals: Array, slack: float = 4.0
) -> str:
    """A description of the first total that the bounds miss by more than so many roundings, or nothing."""
    backend, xp = caller.backend, caller.backend.xp
    for name, bound, sign in (("x_l", lower, 1), ("x_u", upper, -1)):
        sums = cohorts.sum(bound)
        if xp.any(bad := sign * (sums - totals) > slack * caller.precision * cohorts.sum(xp.abs(bound))):
            at = checks.first_true(backend, bad)
            where = f"cohort {labels_of(names)[at[0]]!r}" + (f" of problem {at[1]}" if bad.shape[1] > 1 else "")
            reached, total = float(sums[at]), float(totals[at[0], 0])
            digits = 6 if f"{reached:g}" != f"{total:g}" else 16
            return f"{name} sums to {reached:.{digits}g} in {where}, so x cannot sum to {total:.{digits}g}"
    return ""
