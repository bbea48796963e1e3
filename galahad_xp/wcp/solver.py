"""WCP's front door."""

from typing import Any

from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import flattened, merged
from galahad_xp.core.status import Status
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller, identify
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.wrappers import require_same_labels, unwrapped_bounds, unwrapped_constraint
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.sides import Subset
from galahad_xp.wcp import result
from galahad_xp.wcp.centring import centre
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.entering import enter
from galahad_xp.wcp.evidence import contradiction
from galahad_xp.wcp.polyhedron import Polyhedron
from galahad_xp.wcp.result import Certificate, Result
from galahad_xp.wcp.run import Run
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
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Find a well-centred point of a polyhedron, or prove that it is empty.

    $$c_l \le Ax \le c_u, \qquad x_l \le x \le x_u$$

    The point has dual variables with $g = A^T (y_l + y_u) + z_l + z_u$, and the product of every slack and its
    dual variable is the same. For g = 0 that is the analytic centre.

    Parameters
    ----------
    A : (m, n) matrix
        Dense, sparse or from `galahad_xp.matrix`. It may have no rows, or be None if another argument tells n.
        A `scipy.optimize.LinearConstraint` brings `c_l` and `c_u` with it.
    c_l, c_u : scalar or (m,) array_like, optional
    x_l, x_u : scalar or (n,) array_like, optional
        The bounds. None, or an infinite entry, is no bound; equal bounds make an equality.
        `x_l` may be a `scipy.optimize.Bounds`.
    g : (n,) array_like, optional
        The target of the dual equations, as the gradient of a linear objective.
    x0 : (n,) array_like, optional
        A starting point. It need not be feasible.
    callback : callable, optional
        Receives each row of the history, with the iterate as `x`. A true return value stops the solve.
    control : Control, optional
        Options. Further keywords override them.
    backend : {"numpy", "cupy"}, optional
        Where to compute, if not where the arguments are.

    Returns
    -------
    Result
        With `SUCCESS`, `x` is strictly inside every side but the implicit equalities, which `x_stat` and
        `c_stat` mark. On a flat set it is the centre of the relative interior. On an unbounded set
        `has_centre` is false, and `x` is an interior point of moderate size.

    Raises
    ------
    InputError
        If an argument or an option is invalid. Crossed bounds are not: they give `INCONSISTENT_BOUNDS`.
    FactorizationError
        If the Newton equations cannot be factorized.

    Notes
    -----
    `INFEASIBLE` comes with a `certificate`, and `UNBOUNDED` (no dual variables fit g) with a `ray`. The other
    failing statuses are `ILL_CONDITIONED`, `STEP_TOO_SMALL`, `ITERATION_LIMIT`, `TIME_LIMIT` and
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
    monitor, strategy = Monitor(control, callback), chosen_strategy(control, options)
    (A, c_l, c_u), (x_l, x_u) = unwrapped_constraint(A, c_l, c_u), unwrapped_bounds(x_l, x_u, "x")
    require_same_labels(A, {"c_l": c_l, "c_u": c_u}, {"x_l": x_l, "x_u": x_u, "g": g, "x0": x0})
    bounds = {"c_l": c_l, "c_u": c_u, "x_l": x_l, "x_u": x_u}
    caller = identify(backend, {"A": A} if A is not None else bounds, bounds | {"g": g, "x0": x0})
    with monitor, caller.backend.quiet():
        with monitor.ledger.timing("preprocess"):
            whole, crossed = _polyhedron(caller, A, bounds, (g, x0), control)
            n, zeros = whole.n, caller.backend.xp.zeros_like(whole.lower)
            start = zeros[:n, :] if x0 is None else checks.vector(caller.backend, x0, "x0", n)
            target = zeros[:n, :] if g is None else checks.vector(caller.backend, g, "g", n)
            target = caller.backend.xp.concat([target, zeros[n:, :]])
        run = Run(whole, target, start, control, strategy, monitor, caller)
        status, dependent = (Status.INCONSISTENT_BOUNDS, zeros > 0) if crossed else _search(run, caller.precision)
        dual = result.duals(whole, run, target)
        if not status and run.pins and not control.just_feasible and not result.duals_fit(whole, run, target, dual):
            status = Status.ILL_CONDITIONED
        fields = result.point_fields(caller, whole, run, target, dual, dependent, not status)
        return _conclude(caller, whole, run, status, crossed, fields, monitor, control)


def _search(run: Run, precision: float) -> tuple[Status, Array]:
    """The two phases. Returns the status, and a mask on v of the equalities that were left out."""
    whole, control, ledger = run.P, run.control, run.monitor.ledger
    dependent = _dependent_rows(whole, precision, ledger)
    if whole.backend.xp.any(dependent):
        run.refutation = contradiction(whole, run.it.v, run.tolerance / 1e3, ledger)
    dependent = dependent & control.remove_dependencies
    if run.refutation is not None:
        return Status.INFEASIBLE, dependent
    run.drop_rows(dependent)
    if status := enter(run):
        return status, dependent
    if run.pins and control.remove_dependencies:  # the implicit equalities make more rows dependent
        run.drop_rows(_dependent_rows(run.P, precision, ledger))
    status = Status.SUCCESS if control.just_feasible else centre(run)
    return Status.ILL_CONDITIONED if not status and run.violates(whole) else status, dependent


def _polyhedron(
    caller: Caller, A: MatrixLike, bounds: dict[str, Any], others: tuple[Any, ...], control: Control
) -> tuple[Polyhedron, str]:
    """The checked polyhedron, and a description of its first crossed bounds, which it has as equal."""
    backend, xp = caller.backend, caller.backend.xp
    backend.library(control.symmetric_linear_solver)
    if A is None:
        vectors = (
            checks.real_array(backend, value, "x_l, x_u, g or x0")
            for value in (bounds["x_l"], bounds["x_u"], *others)
            if value is not None
        )
        A = backend.full((0, next((vector.shape[0] for vector in vectors if vector.ndim), 0)), 0.0)
    matrix = as_matrix(backend, A, "A")
    m, n = matrix.shape
    if n == 0:
        raise InputError("there are no variables: A needs a column or, if it is None, x_l or x_u an entry")
    x_l, x_u = checks.bounds(caller, bounds["x_l"], bounds["x_u"], "x", n, control)
    c_l, c_u = checks.bounds(caller, bounds["c_l"], bounds["c_u"], "c", m, control)
    crossed = checks.crossing(backend, x_l, x_u, "x") or checks.crossing(backend, c_l, c_u, "c")
    lower = xp.concat([x_l, c_l])
    return Polyhedron(matrix, lower, xp.maximum(lower, xp.concat([x_u, c_u]))), crossed


def _dependent_rows(P: Polyhedron, precision: float, ledger: Ledger) -> Array:
    """A mask on v of the equality rows that the other equalities and the fixed variables imply."""
    backend, n = P.backend, P.n
    rows, columns = Subset(backend, ~P.movable[n:, :]), Subset(backend, P.movable[:n, :])
    independent = independent_rows(P.A.take(rows.indices, columns.indices), precision, ledger)
    return backend.xp.concat([backend.full((n, 1), False), rows.place(~independent)])


def _holds_a_line(P: Polyhedron, precision: float, ledger: Ledger) -> bool:
    """Whether the free variables can move together without changing any bounded row."""
    rows, columns = Subset(P.backend, ~P.free[P.n :, :]), Subset(P.backend, P.free[: P.n, :])
    if not columns.size:
        return False
    return not P.backend.xp.all(independent_rows(P.A.take(rows.indices, columns.indices).T, precision, ledger))


def _conclude(
    caller: Caller,
    whole: Polyhedron,
    run: Run,
    status: Status,
    crossed: str,
    fields: dict[str, Any],
    monitor: Monitor,
    control: Control,
) -> Result:
    n, certificate, ray, message = whole.n, None, None, status.message
    flat, open_ = fields["x_implicit"] + fields["c_implicit"], fields["z_implicit"] + fields["y_implicit"]
    centred = status is Status.SUCCESS and not control.just_feasible and not open_
    has_centre = centred and not _holds_a_line(whole, caller.precision, monitor.ledger)
    if crossed:
        message = f"The bounds are inconsistent: {crossed}."
    elif status is Status.INFEASIBLE:
        w, weights = result.farkas(whole, run)
        certificate = Certificate(caller.give(w[n:, 0]), caller.give(w[:n, 0]))
        message += f" These conflict, the weightiest first: {result.culprits(whole, w, weights)}."
    elif status is Status.UNBOUNDED:
        direction = run.refutation[:n, 0]
        ray = caller.give(direction / caller.backend.xp.max(abs(direction)))
        message = "No dual variables fit g: g'x has no lower bound on the polyhedron. x is an interior point."
    elif status is Status.SUCCESS:
        message = "Found the centre." if has_centre else "Found an interior point."
        if open_ and not run.has_ray:
            message += " The set is unbounded, or too long for its centre to be found."
        elif not (has_centre or control.just_feasible):
            message += " The set is unbounded, and has no centre."
        message += "" if run.balanced else " Its bounded sides could not be balanced, so all dual variables are zero."
        message += f" Implicit equalities hold {flat} of its sides." if flat else ""
    own: dict[str, Any] = {
        "certificate": certificate,
        "ray": ray,
        "has_centre": has_centre,
        "feasible": centred and not flat,
    }
    return Result(**monitor.conclude(status, message), **fields, **own)
