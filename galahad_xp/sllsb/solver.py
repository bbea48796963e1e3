"""SLLSB's front door."""

from dataclasses import dataclass, replace
from typing import Any

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import chosen_method, merged
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import identify
from galahad_xp.inputs.wrappers import require_same_labels
from galahad_xp.lsq.box import Box
from galahad_xp.lsq.fit import Fit, FitResult
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.region import Cohorts, Region
from galahad_xp.lsq.simplices import Simplices
from galahad_xp.sllsb.control import Control


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(FitResult):
    """What `sllsb.solve` returns."""

    _title = "SLLSB"

    y: Array
    """The multiplier of each cohort's sum."""
    primal_infeasibility: float | Array
    """The largest distance of a cohort's sum from one."""
    complementary_slackness: float | Array
    """The largest product x_j z_j."""
    nbacts: int
    """The number of trial steps that the interior-point method refused."""


def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    cohort: ArrayLike = None,
    sigma: float = 0.0,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
    x0: ArrayLike = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a linear least-squares problem on one or several unit simplices.

    $$\min_x \tfrac12 \|Ax - b\|_W^2 + \tfrac\sigma2 \|x - x_s\|^2
    \quad\text{subject to}\quad x_C \ge 0,\ \textstyle\sum_{j \in C} x_j = 1 \text{ for each cohort } C$$

    Parameters
    ----------
    A : (o, n) matrix or operator
        Dense, sparse, from `galahad_xp.matrix`, or an object with `shape`, `matvec` and `rmatvec`.
    b : (o,) or (o, k) array_like
        The observations. With two dimensions, each column is a problem of its own.
    cohort : (n,) array_like of int, optional
        The simplex of each variable, from 0 and without gaps; negative for a variable with no constraint.
        By default all are in one.
    sigma : float
        The weight of the regularization.
    w : (o,) array_like, optional
        The diagonal of W; nonnegative.
    x_s : (n,) array_like, optional
        The point that the regularization pulls towards.
    x0 : (n,) or (n, k) array_like, optional
        A starting point, whose zeros are the first guess of the active set. It need not be feasible.
    callback : callable, optional
        Receives each row of the history, with the iterate as `x`. A true return value stops the solve.
    control : Control, optional
        Options. Further keywords override them.
    backend : {"numpy", "cupy"}, optional
        Where to compute, if not where the arguments are.

    Returns
    -------
    Result
        At a solution `g[j] = y[cohort[j]] + z[j]`, with `z` at least 0, and 0 wherever `x` is not.
        `x` is feasible whatever the status.

    Raises
    ------
    InputError
        If an argument or an option is invalid.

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
    control = merged(Control, control, options)
    monitor, method = Monitor(control, callback), chosen_method(control, options)
    others = {"cohort": cohort, "x_s": x_s, "x0": x0}
    require_same_labels(A, {"b": b, "w": w}, others)
    caller = identify(backend, {"A": A, "b": b}, others | {"w": w})
    with monitor, caller.backend.quiet():
        fit = Fit(caller, monitor, A, b, sigma, w, x_s)
        region = _region(caller.backend, cohort, fit.n)
        x = checks.vector(caller.backend, x0, "x0", fit.n, fit.count)

        problem = fit.problem(region, control)
        point, left = fit.start(problem, x), None
        problem = _with_dual_tolerance(problem, point, control)
        strategy = fit.strategy(problem, control, control.symmetric_linear_solver, None, x)
        if (control.just_feasible or not control.crossover) and region.cohorts is not None:
            left = fit.driver.run(strategy.interior(), problem, point)
            if monitor.failure is not None:
                raise monitor.failure
            point, solved = problem.point(left.x), left.claimed
        else:
            point, solved = fit.driver.solve(strategy.methods(method), problem, point)

        own = _multipliers(problem, point, None if left is None else left.z)
        own = {name: fit.give(array) for name, array in own.items()}
        return Result(**fit.fields(problem, point, solved, left), **own, nbacts=monitor.tally["nbacts"])


def _region(backend: Backend, cohort: ArrayLike, n: int) -> Region:
    xp = backend.xp
    if cohort is None:
        return Simplices(backend, Cohorts(backend, backend.full(n, 0), 1))
    labels = checks.index_array(backend, cohort, "cohort")
    if labels.shape[0] != n:
        raise InputError(f"cohort must have shape ({n},), not {tuple(labels.shape)}")
    used = xp.sort(xp.unique_values(labels[labels >= 0]))
    if xp.any(gaps := used != backend.arange(used.shape[0])):
        raise InputError(f"cohort {checks.first_true(backend, gaps)[0]} is empty; number them from 0 without gaps")
    if used.shape[0] == 0:
        return Box(backend, backend.full((n, 1), -xp.inf), backend.full((n, 1), xp.inf))
    return Simplices(backend, Cohorts(backend, labels, used.shape[0]))


def _with_dual_tolerance(problem: Problem, start: Point, control: Control) -> Problem:
    if control.stop_abs_d is None and control.stop_rel_d is None:
        return problem
    xp = problem.backend.xp
    relative = (control.stop_rel_d or 0.0) * xp.max(xp.abs(start.g), axis=0)
    return replace(problem, stop_d=xp.maximum(relative, xp.full_like(relative, control.stop_abs_d or 0.0)))


def _multipliers(problem: Problem, point: Point, z: Array | None) -> dict[str, Array]:
    """The result's own arrays. `z` is given if the point is not on its face."""
    backend, xp, cohorts = problem.backend, problem.backend.xp, problem.region.cohorts
    y, primal, slackness = (
        backend.full((0, problem.count), 0.0),
        xp.zeros_like(point.f),
        xp.zeros_like(point.f),
    )
    if cohorts is not None:
        y = cohorts.mean(point.g - (point.z if z is None else z), point.x)
        primal = xp.max(xp.abs(cohorts.sum(point.x) - 1), axis=0)
    if z is not None:
        slackness = xp.max(xp.abs(point.x * z), axis=0)
    return {"y": y, "primal_infeasibility": primal, "complementary_slackness": slackness}
