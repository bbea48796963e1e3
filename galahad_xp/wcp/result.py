"""What WCP returns, and how it is read off a claim."""

from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

from galahad_xp.core.result import BaseResult
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.inputs.caller import Caller
from galahad_xp.wcp.attempt import Call
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.findings import Findings
from galahad_xp.wcp.names import Bound, Names
from galahad_xp.wcp.problem import Accuracy, Claim, Problem

_FEASOL = 6e-6  # the specification's default for `implicit_tol`


class Certificate(NamedTuple):
    """Farkas's proof that no point is feasible: ``A.T @ y + z`` is zero, and yet

        y[y > 0] @ c_l[y > 0] + y[y < 0] @ c_u[y < 0] + z[z > 0] @ x_l[z > 0] + z[z < 0] @ x_u[z < 0]

    is positive (it is scaled to 1), where every feasible x would make it at most ``(A.T @ y + z) @ x``.
    """

    y: Array
    z: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(BaseResult):
    """What `wcp.solve` returns."""

    _title = "WCP"
    _summary = ("has_centre",)

    c: Array
    """The values of the constraints, A x."""
    y_l: Array
    """The Lagrange multipliers of the lower bounds `c_l`; at least 0."""
    y_u: Array
    """The Lagrange multipliers of the upper bounds `c_u`; at most 0."""
    z_l: Array
    """The dual variables (multipliers) of the lower bounds `x_l`; at least 0."""
    z_u: Array
    """The dual variables of the upper bounds `x_u`; at most 0."""
    x_stat: Array | None
    """For each variable: 0 between its bounds; -1 or 1 on its lower or upper bound at every feasible point; -2 or 2
    able to move from that bound without end, so that its dual variable is zero; 3 equal bounds."""
    c_stat: Array | None
    """For each constraint, the codes of `x_stat`, and 4 for an equality that the others imply."""
    certificate: Certificate | None
    """With status `INFEASIBLE`, the weights of the bounds that prove it."""
    ray: Array | None
    """The proof of status `UNBOUNDED`: a direction that stays feasible, and along which g'x falls."""
    has_centre: bool
    """Whether `x` is the one solution of the centring equations: for g = 0, the analytic centre, or with
    `axes="largest"` that ellipsoid's."""
    feasible: bool
    """Whether no slack and no dual variable of an inequality is zero. It can be false for a flat or an unbounded set
    though `x` meets the constraints, which `success` tells."""
    obj: float
    """The value of g'x."""
    mu_final_target_max: float
    """The target of the products of slacks and dual variables."""
    x_implicit: int
    """The number of variables that are always on a bound, though their bounds differ."""
    c_implicit: int
    """The number of constraints that are always on a bound, though their bounds differ."""
    z_implicit: int
    """The number of bounds on x whose dual variable is always zero."""
    y_implicit: int
    """The number of bounds on A x whose multiplier is always zero."""
    x_constant: Array | None = None
    """True for each variable that has the same value all over the set, on a bound or not. None without success."""
    axes: Array | None = None
    """If asked for, for a bounded set of dimension d: n by d, with orthogonal columns, the longest first. The points
    ``x + axes @ u`` with |u| <= 1 are an ellipsoid in the set: Dikin's for `axes=True`, or nearly the largest."""
    rounded: tuple[Array, Array] | None = None
    """With `axes`, the pair (B, h) for which the set is ``x + axes @ u`` with ``B @ u <= h``."""
    conflict: list[Bound] | None = None
    """For an empty set, bounds that cannot hold together, each as (name or index, "lower" or "upper", value). Its
    attribute `is_row` tells a row's from a variable's."""
    _pins: tuple[tuple[Any, Any], ...] = ()  # the proofs of the flat sides, on the host, for a later `start`

    def _shown(self) -> dict[str, Any]:
        held = f"{self.x_implicit} of {self.x.shape[0]} variables, {self.c_implicit} of {self.c.shape[0]} constraints"
        shown = super()._shown() | {"on a bound": f"{held} (not counting equal bounds)"}
        shown["x"] = shown.pop("x")  # last
        return shown


def conclude(caller: Caller, given: Problem, names: Names, found: Findings, call: Call) -> Result:
    """`given` has the bounds as the caller wrote them."""
    (problem, claim, _), control = found.verdict, call.control
    backend, xp, n, solved = problem.backend, problem.backend.xp, problem.n, claim.status is Status.SUCCESS
    x, marks = _marked(problem, claim, control)
    flat, is_open = xp.abs(marks) == 1, xp.abs(marks) == 2
    lower, upper = claim.duals
    certificate = ray = conflict = None
    phrase = ""

    def give(array: Array) -> Array:
        return caller.give(array[:, 0])

    if claim.status is Status.INFEASIBLE:
        w = claim.refutation / xp.sum(given.weighted_bounds(claim.refutation))
        certificate = Certificate(give(w[n:, :]), give(w[:n, :]))
        lengths = problem.terms(xp.ones_like(x))
        conflict, phrase = names.conflict(
            backend, w, given.lower, given.upper, abs(w) * xp.where(lengths > 0, lengths, 1.0)
        )
    elif claim.status is Status.INCONSISTENT_BOUNDS:
        conflict, phrase = names.crossing(found.crossed, given.lower, given.upper)
    elif claim.status is Status.UNBOUNDED:
        ray = give(claim.refutation / xp.max(abs(claim.refutation)))
    fields = {
        "x": give(x),
        "c": give(problem.A @ x),
        "z_l": give(lower[:n, :]),
        "z_u": give(upper[:n, :]),
        "y_l": give(lower[n:, :]),
        "y_u": give(upper[n:, :]),
        "x_stat": give(marks[:n, :]) if control.record_x_status else None,
        "c_stat": give(marks[n:, :]) if control.record_c_status else None,
        "x_constant": give(found.constant) if solved else None,
        "axes": None if found.axes is None else caller.give(found.axes),
        "rounded": found.rounded and tuple(map(caller.give, found.rounded)),
        "certificate": certificate,
        "conflict": conflict,
        "ray": ray,
        "has_centre": solved and not (claim.rays or control.just_feasible),
        "feasible": solved and not xp.any(flat | is_open) and claim.mu > 0,
        "obj": float(xp.sum(problem.g * x)),
        "mu_final_target_max": claim.mu or 1.0,
        "x_implicit": int(xp.count_nonzero(flat[:n, :])),
        "c_implicit": int(xp.count_nonzero(flat[n:, :])),
        "z_implicit": int(xp.count_nonzero(is_open[:n, :])),
        "y_implicit": int(xp.count_nonzero(is_open[n:, :])),
        "_pins": tuple(
            (backend.to_host(xp.astype(high, xp.int8) - xp.astype(low, xp.int8)), backend.to_host(y))
            for (low, high), y in takewhile(lambda pin: pin[1] is not None, claim.pins if solved else ())
        ),
    }
    return Result(**call.monitor.conclude(claim.status, _in_words(found, phrase, fields)), **fields)


def _marked(problem: Problem, claim: Claim, control: Control) -> tuple[Array, Array]:
    """The point, and the code of `x_stat` for each entry of v. The caller's own tolerance may call more sides flat."""
    xp, x, (low, high) = problem.backend.xp, claim.x, claim.flat
    movable = problem.lower < problem.upper
    if control.implicit_tol is not None or control.feasol:
        tolerance = _FEASOL if control.implicit_tol is None else control.implicit_tol
        v = problem.values(x)
        below, above = v - problem.lower, problem.upper - v
        near = movable & ~(low | high) & (xp.minimum(below, above) <= tolerance)
        low, high = low | (near & (below <= above)), high | (near & (below > above))
        x = xp.where(low, problem.lower, xp.where(high, problem.upper, v))[: problem.n, :] if control.feasol else x
    marks = xp.where(movable, 0, 3 + xp.astype(claim.dependent, xp.int64))
    for mask, code in ((claim.open.lower, -2), (claim.open.upper, 2), (low, -1), (high, 1)):
        marks = xp.where(mask, code, marks)
    return x, marks


def _in_words(found: Findings, conflict: str, fields: dict[str, Any]) -> str:
    """The result's message."""
    problem, claim, doubt = found.verdict
    if doubt:
        return f"No verdict: within the rounding of the data, it could not be shown {doubt}."
    if claim.status is Status.INCONSISTENT_BOUNDS:
        return f"The bounds are inconsistent: {conflict}."
    if claim.status is Status.INFEASIBLE:
        message = f"{claim.status.message} These conflict: {conflict}."
    elif claim.status is Status.UNBOUNDED:
        message = "No dual variables fit g: g'x has no lower bound on the polyhedron. x is an interior point."
    elif claim.status is Status.SUCCESS:
        flat = fields["x_implicit"] + fields["c_implicit"]
        centre = "the centre of nearly the largest ellipsoid" if problem.weights else "the centre"
        message = f"Found {centre}." if fields["has_centre"] else "Found an interior point."
        message += " The set is unbounded, and has no centre." if claim.rays else ""
        message += "" if claim.mu else " Its bounded sides could not be balanced, so all dual variables are zero."
        message += f" Implicit equalities hold {flat} of its sides." if flat else ""
    else:
        return " ".join([claim.status.message, *found.remarks])
    if claim.accuracy != Accuracy.sharp(problem.precision):
        message += f" That holds for data that are rounded, by {2 * claim.accuracy.entries:.0e} of their size."
    return " ".join([message, *found.remarks])
