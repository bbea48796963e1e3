"""CLLS's front door."""

from typing import Any

from galahad_xp.backends.detect import home_of
from galahad_xp.clls.control import Control
from galahad_xp.clls.fit import ConstrainedFit
from galahad_xp.clls.result import Result
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import merged
from galahad_xp.core.types import EPS, ArrayLike, MatrixLike
from galahad_xp.inputs import checks, fits
from galahad_xp.inputs.batch import Batch
from galahad_xp.inputs.caller import precision_of
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.operators import is_operator
from galahad_xp.inputs.wrappers import require_same_dimensions, require_same_labels, unwrapped_bounds
from galahad_xp.linalg.structure import block
from galahad_xp.lsq.region import Region, Rows
from galahad_xp.wcp.names import Names

_Piece = tuple[MatrixLike, ArrayLike, ArrayLike]  # some rows of C, and their bounds


def solve(
    A: MatrixLike,
    b: ArrayLike,
    C: Any,
    c_l: ArrayLike = None,
    c_u: ArrayLike = None,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    *,
    sigma: ArrayLike = 0.0,
    w: ArrayLike = None,
    x_s: ArrayLike = None,
    L: MatrixLike = None,
    linear: ArrayLike = None,
    axis: int | str | None = None,
    x0: ArrayLike = None,
    c_names: Any = None,
    x_names: Any = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a linear least-squares problem under general linear constraints.

    $$\min_x \tfrac12 \|Ax - b\|_W^2 + \tfrac\sigma2 \|L (x - x_s)\|^2 + \mathrm{linear}^T x
    \quad\text{subject to}\quad c_l \le Cx \le c_u, \quad x_l \le x \le x_u$$

    The lower bounds come first, so **`clls.solve(A, b, C, d)` means C x >= d**. For C x <= d pass `c_u=d`, and for
    C x = d pass `c_l=d, c_u=d`. The arguments that are not listed here are those of `blls.solve`.

    Parameters
    ----------
    A : (o, n) matrix, or (..., o, n) array
        Dense, sparse or a stack, of any shape and rank. It cannot be an operator.
    C : (m, n) matrix, or `scipy.optimize.LinearConstraint`, or a list of those constraints
        Dense or sparse, and the same for all the problems of a batch. Its rows may be repeated, dependent, empty or in
        any units. A `LinearConstraint` brings `c_l` and `c_u` with it.
    c_l, c_u : array_like, optional
        The bounds on C x: a number, a vector that all the problems share, or an array with the shape of the result's
        `c`. None, or an infinite entry, is no bound, and equal bounds make an equality.
    x0 : array_like, optional
        A starting point, which need not be feasible. The constraints that it lies on are the first guess.
    c_names, x_names : sequence, optional
        Names for the rows and the variables, which `conflict` and the message use. By default, a data frame's labels.

    Returns
    -------
    Result
        `x` is within `x_l` and `x_u` whatever the status. At a solution the objective's gradient `g` equals C'y + z.

    Raises
    ------
    InputError
        If an argument or an option is invalid, or two bounds cross.

    Notes
    -----
    A point is a solution when it is the exact one for data that differ from these by about 1e-11 in each entry, and
    each constraint holds to 1e-13 of its terms. `INFEASIBLE` comes with a `certificate` and a `conflict`, and
    `UNBOUNDED` with a `ray`. The other failing statuses are `ILL_CONDITIONED`, `STEP_TOO_SMALL`, `ITERATION_LIMIT`,
    `TIME_LIMIT` and `STOPPED_BY_CALLBACK`.

    Examples
    --------
    The rising sequence that is nearest to (1, 3, 2):

    >>> import galahad_xp as gx
    >>> identity = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> gx.clls.solve(identity, [1, 3, 2], C=[[-1, 1, 0], [0, -1, 1]], c_l=0).x.round(6)
    array([1. , 2.5, 2.5])
    """
    objective = fits.Given(A, b, False, axis, w, sigma, x_s, L, linear)
    control = merged(Control, control, options)
    return _solve(objective, _pieces(C, c_l, c_u), x_l, x_u, x0, (c_names, x_names), callback, control, backend)


def solve_gram(
    G: MatrixLike,
    c: ArrayLike,
    C: Any,
    c_l: ArrayLike = None,
    c_u: ArrayLike = None,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    *,
    sigma: ArrayLike = 0.0,
    x_s: ArrayLike = None,
    L: MatrixLike = None,
    linear: ArrayLike = None,
    axis: int | str | None = None,
    x0: ArrayLike = None,
    c_names: Any = None,
    x_names: Any = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Minimize $\tfrac12 x^T G x - c^T x$ under general linear constraints: a convex quadratic program.

    G and `c` are as in `blls.solve_gram`, the other arguments are those of `solve`, and the result's `r` is None.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.clls.solve_gram([[2, 0], [0, 2]], [4, 2], [[1, 1]], c_u=2).x.round(6)
    array([1.5, 0.5])
    """
    objective = fits.Given(G, c, True, axis, None, sigma, x_s, L, linear)
    control = merged(Control, control, options)
    return _solve(objective, _pieces(C, c_l, c_u), x_l, x_u, x0, (c_names, x_names), callback, control, backend)


def _solve(
    objective: fits.Given,
    pieces: list[_Piece],
    x_l: ArrayLike,
    x_u: ArrayLike,
    x0: ArrayLike,
    names: tuple[Any, Any],
    callback: Callback | None,
    control: Control,
    backend: str | None,
) -> Result:
    if is_operator(objective.A) or is_operator(objective.L):
        raise InputError("CLLS factorizes, so it needs the entries of its matrices and cannot take an operator")
    monitor, objective = Monitor(control, callback), objective.with_numbered_axis()
    x_l, x_u = unwrapped_bounds(x_l, x_u, "x")
    C, c_l, c_u = pieces[0]
    by_variable, by_row = {"x_l": x_l, "x_u": x_u, "x0": x0}, {"c_l": c_l, "c_u": c_u}
    _require_alignment(objective, C, by_variable, by_row)
    caller = objective.caller(backend, by_variable, by_row | {"C": C})
    with monitor, caller.backend.quiet():
        terms = objective.checked(caller, monitor)
        batch, n = terms.batch, terms.A.shape[1]
        lower, upper = checks.bounds(caller, x_l, x_u, "x", n, control, batch.columns)
        checks.require_order(caller.backend, lower, upper, "x")
        rows = _rows(batch, pieces, n, control)
        labels = [getattr(C, "index", None), getattr(C, "columns", getattr(objective.A, "columns", None))]
        named = {
            name: labels[axis] if given is None and hasattr(labels[axis], "equals") else given
            for axis, (name, given) in enumerate(zip(("c_names", "x_names"), names, strict=True))
        }
        Names(None, rows.C.shape, **named)  # this checks them
        start = batch.vector(x0, "x0", n)

        def fields_under(rows: Rows) -> dict[str, Any]:
            region = Region(caller.backend, *checks.representable(caller, lower, upper), rows=rows)
            return ConstrainedFit(control, monitor, terms, x0 is not None, named).fields(region, start)

        fields, slack = fields_under(rows), max(precision_of(bound) for _, *pair in pieces for bound in pair)
        if slack > EPS and not fields["success"] and monitor.reason_to_stop() is None:
            # Bounds in single precision may contradict each other in their last digit.
            wider = Rows(rows.C, rows.lower - slack * abs(rows.lower), rows.upper + slack * abs(rows.upper))
            fields = min(fields, fields_under(wider), key=_failures)
        return Result(**fields)


def _failures(fields: dict[str, Any]) -> int:
    return int((home_of(fields["status"]).to_host(fields["status"]) != 0).sum())


def _require_alignment(objective: fits.Given, C: Any, by_variable: dict[str, Any], by_row: dict[str, Any]) -> None:
    """Labelled arguments must list the same variables, and the same rows, in the same order."""
    A, axis = objective.A, objective.axis
    require_same_dimensions(A, objective.b, axis, by_row, None)
    require_same_labels(None, {"C": C} | {name: V for name, V in by_row.items() if getattr(V, "ndim", 0) == 1}, {}, 0)
    vectors = {name: V for name, V in by_variable.items() if getattr(V, "ndim", 0) == 1}
    require_same_labels(None, {}, {"G" if objective.is_gram else "A": A, "C": C} | vectors, -1)
    along = axis if isinstance(axis, int) else -1 if getattr(A, "ndim", 0) > 2 else 0
    rows, variables = (
        {name: V for name, V in given.items() if getattr(V, "ndim", 0) > 1} for given in (by_row, by_variable)
    )
    require_same_labels(C, rows, variables, along, "C")
    require_same_labels(A, {}, variables, along)
    if getattr(b := objective.b, "ndim", 0) == 2 and -1 <= along <= 1:  # the problems too
        tables = {name: V for name, V in (rows | variables).items() if V.shape[along - 1] == b.shape[along - 1]}
        require_same_labels(None, {"b": b} | tables, {}, along + 1)
    if hasattr(A, "coords") and hasattr(C, "coords") and A.ndim > 1 and C.ndim == 2:
        names, is_made_up = A.dims[-2:] if objective.is_gram else A.dims[-1:], "dim_1" in (A.dims[-1], C.dims[1])
        if C.dims[1] not in names and not is_made_up:
            raise InputError(f"C has the dimensions {C.dims}, but the variables are along {names[-1]!r}")


def _pieces(C: Any, c_l: ArrayLike, c_u: ArrayLike) -> list[_Piece]:
    given = list(C) if isinstance(C, list | tuple) and C else [C]
    if C is None or any(hasattr(piece, "fun") or isinstance(piece, dict) for piece in given):
        raise InputError("C must be a matrix or a LinearConstraint; for bounds alone, use blls.solve")
    if not any(hasattr(piece, "lb") for piece in given):
        return [(C, *unwrapped_bounds(c_l, c_u, "c"))]
    if not all(hasattr(piece, "lb") and hasattr(piece, "A") for piece in given):
        raise InputError("C mixes LinearConstraints with other things; a Bounds belongs in x_l")
    if c_l is not None or c_u is not None:
        raise InputError("C is a LinearConstraint with bounds of its own, so c_l and c_u must not be given")
    return [(piece.A, piece.lb, piece.ub) for piece in given]


def _rows(batch: Batch, pieces: list[_Piece], n: int, control: Control) -> Rows:
    backend, xp = batch.caller.backend, batch.caller.backend.xp
    matrices, bounds = [as_matrix(backend, C, "C") for C, _, _ in pieces], []
    for C, (_, c_l, c_u) in zip(matrices, pieces, strict=True):
        if C.shape[1] != n:
            raise InputError(f"C must have {n} columns, one for each variable, not shape {C.shape}")
        bounds.append(checks.bounds(batch.caller, c_l, c_u, "c", C.shape[0], control, batch.columns))
    lower, upper = (xp.concat(side) for side in zip(*bounds, strict=True))
    checks.require_order(backend, lower, upper, "c")
    return Rows(matrices[0] if len(matrices) == 1 else block([[C] for C in matrices]), lower, upper)
