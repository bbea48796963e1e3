"""WCP's front door."""

from typing import Any, Literal

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import flattened, merged
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller, identify
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.wrappers import require_same_labels, unwrapped_bounds, unwrapped_constraint
from galahad_xp.wcp import findings, result
from galahad_xp.wcp.attempt import Call
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.names import Names
from galahad_xp.wcp.problem import Marks, Problem, Start
from galahad_xp.wcp.result import Result
from galahad_xp.wcp.tightening import chosen_strategy

_FROM_SBLS = {
    "factorization": "factor",
    "max_col": "max_col",
    "itref_max": "itref_max",
    "symmetric_linear_solver": "symmetric_linear_solver",
    "definite_linear_solver": "symmetric_linear_solver",
}


def solve(
    A: MatrixLike,
    c_l: ArrayLike = None,
    c_u: ArrayLike = None,
    x_l: ArrayLike = None,
    x_u: ArrayLike = None,
    *,
    g: ArrayLike = None,
    x0: ArrayLike = None,
    start: Result | None = None,
    axes: bool | Literal["largest"] = False,
    c_names: Any = None,
    x_names: Any = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Find a well-centred point of a polyhedron, or prove that it is empty.

    $$c_l \le Ax \le c_u, \qquad x_l \le x \le x_u$$

    The lower bounds come first, so **`wcp.solve(A, b)` means A x >= b**. For A x <= b pass `c_u=b`, and for
    A x = b pass `c_l=b, c_u=b`.

    By default the point is the analytic centre, where the product of the slacks (the distances from the bounds) is
    largest. In general it has dual variables with $g = A^T (y_l + y_u) + z_l + z_u$, and the product of every slack
    and its dual variable is the same.

    Parameters
    ----------
    A : (m, n) matrix
        Dense, sparse or from `galahad_xp.matrix`. It may have no rows, or be None if another argument tells n.
        A `scipy.optimize.LinearConstraint` brings `c_l` and `c_u` with it.
    c_l, c_u : scalar or (m,) array_like, optional
        The lower and upper bounds on A x. None, or an infinite entry, is no bound; equal bounds make an equality.
    x_l, x_u : scalar or (n,) array_like, optional
        The lower and upper bounds on x, likewise. `x_l` may be a `scipy.optimize.Bounds`.
    g : (n,) array_like, optional
        The gradient of a linear objective, which draws the point towards low g'x. None is zero.
    x0 : (n,) array_like, optional
        A starting point. It need not be feasible, and saves steps if it is near the centre.
    start : Result, optional
        An earlier result, in the place of `x0`. Its dual variables and its proofs of flat sides serve too. Since then,
        rows may have been appended and bounds changed.
    axes : bool or "largest"
        Also return what a sampler needs: an ellipsoid in the set, and the set as `rounded` by it. True gives the Dikin
        ellipsoid at the centre. "largest" gives nearly the largest one, whose centre `x` then is. Both take dense
        factorizations of the order of the set's dimension.
    c_names, x_names : sequence, optional
        Names for the rows and the variables, which `conflict` and the message use. By default, a data frame's labels.
    callback : callable, optional
        Receives each row of the history, with the iterate as `x`. A true return value stops the solve.
    control : Control, optional
        Options. Further keywords override them.
    backend : str, optional
        Where to compute: "numpy" or "cupy". By default, where the arguments are.

    Returns
    -------
    Result
        With `SUCCESS`, `x` is strictly inside every bound but those on which all feasible points lie. `x_stat` and
        `c_stat` mark these "implicit equalities", and `x` is the centre of the flat set that they leave. On an
        unbounded set `has_centre` is false, and `x` is an interior point of moderate size.

    Raises
    ------
    InputError
        If an argument or an option is invalid. Crossed bounds are not: they give `INCONSISTENT_BOUNDS`.
    FactorizationError
        If the Newton equations cannot be factorized.

    Notes
    -----
    `INFEASIBLE` comes with a `certificate` and a `conflict`, and `UNBOUNDED` (g'x falls without end) with a `ray`.
    The other failing statuses are `ILL_CONDITIONED`, `STEP_TOO_SMALL`, `ITERATION_LIMIT`, `TIME_LIMIT` and
    `STOPPED_BY_CALLBACK`.

    References
    ----------
    C. Cartis and N. I. M. Gould (2006), Finding a point in the relative interior of a polyhedron, Technical
    Report TR-2006-016, Rutherford Appleton Laboratory.

    Examples
    --------
    >>> import galahad_xp as gx
    >>> gx.wcp.solve([[1, 1]], c_u=3, x_l=0).x.round(6)
    array([1., 1.])
    """
    control = flattened(merged(Control, control, options), "sbls_control", _FROM_SBLS)
    monitor = Monitor(control, callback)
    strategy = chosen_strategy(control, options)
    A, c_l, c_u = unwrapped_constraint(A, c_l, c_u)
    x_l, x_u = unwrapped_bounds(x_l, x_u, "x")
    require_same_labels(A, {"c_l": c_l, "c_u": c_u}, {"x_l": x_l, "x_u": x_u, "g": g, "x0": x0})
    bounds = {"c_l": c_l, "c_u": c_u, "x_l": x_l, "x_u": x_u}
    caller = identify(backend, {"A": A} if A is not None else bounds, bounds | {"g": g, "x0": x0})
    with monitor, caller.backend.quiet():
        with monitor.ledger.timing("preprocess"):
            problem = _problem(caller, A, bounds, g, x0 if start is None else getattr(start, "x", None), control)
            names, known = Names(A, problem.A.shape, c_names, x_names), _start(problem, x0, start)
            _check_axes(problem, axes)
        call = Call(control, strategy, monitor, caller.give)
        return result.conclude(caller, problem, names, findings.of(problem, known, call, axes), call)


def _problem(
    caller: Caller, A: MatrixLike, bounds: dict[str, Any], g: ArrayLike, x0: ArrayLike, control: Control
) -> Problem:
    """The checked problem. Its bounds may cross."""
    backend, xp = caller.backend, caller.backend.xp
    backend.library(control.symmetric_linear_solver)  # raises for an unknown name
    if A is None:
        vectors = (
            checks.real_array(backend, value, "x_l, x_u, g or x0")
            for value in (bounds["x_l"], bounds["x_u"], g, x0)
            if value is not None
        )
        A = backend.full((0, next((vector.shape[0] for vector in vectors if vector.ndim), 0)), 0.0)
    matrix = as_matrix(backend, A, "A")
    m, n = matrix.shape
    if n == 0:
        raise InputError("there are no variables: A needs a column or, if it is None, x_l or x_u an entry")
    x_l, x_u = checks.bounds(caller, bounds["x_l"], bounds["x_u"], "x", n, control)
    c_l, c_u = checks.bounds(caller, bounds["c_l"], bounds["c_u"], "c", m, control)
    g = xp.zeros_like(x_l) if g is None else checks.vector(backend, g, "g", n)
    return Problem(matrix, xp.concat([x_l, c_l]), xp.concat([x_u, c_u]), g, caller.precision)


def _check_axes(problem: Problem, axes: bool | str) -> None:
    if isinstance(axes, str) and axes != "largest":
        raise InputError(f"axes must be False, True or 'largest', not {axes!r}")
    if axes == "largest" and problem.backend.xp.any(problem.g != 0):
        raise InputError("with axes='largest', x is the centre of that ellipsoid, which g cannot draw; leave g out")


def _start(problem: Problem, x0: ArrayLike, earlier: Result | None) -> Start:
    """An earlier result knows nothing of the rows that have been appended."""
    backend, xp, (m, n) = problem.backend, problem.backend.xp, problem.A.shape
    if earlier is None:
        return Start(checks.vector(backend, x0, "x0", n))
    if not isinstance(earlier, Result):
        raise InputError(f"start must be a result of wcp.solve, not {type(earlier).__name__}; pass a point as x0")
    if x0 is not None:
        raise InputError("start has a point of its own, so x0 must not be given")
    if earlier.x.shape[0] != n or earlier.c.shape[0] > m:
        sizes = f"start is for {earlier.c.shape[0]} rows and {earlier.x.shape[0]} variables, and A has {m} and {n}"
        raise InputError(f"{sizes}. Rows may only be appended; if some were removed, pass x0=start.x")
    if not earlier.success:  # its point may be anywhere
        return Start()

    def padded(size: int, *parts: ArrayLike) -> Array:
        given = xp.concat([xp.reshape(backend.asarray(part), (-1, 1)) for part in parts])
        return xp.concat([given, backend.full((size - given.shape[0], 1), 0.0)])

    duals = padded(n + m, earlier.z_l, earlier.y_l), padded(n + m, earlier.z_u, earlier.y_u)
    pins = tuple(
        (Marks(padded(n + m, sides) < 0, padded(n + m, sides) > 0), padded(m, y)) for sides, y in earlier._pins
    )
    return Start(padded(n, earlier.x), duals, earlier.mu_final_target_max, pins)
