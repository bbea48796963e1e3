"""What WCP returns, and how it is read off the final iterate."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from galahad_xp.core.result import BaseResult
from galahad_xp.core.types import Array
from galahad_xp.inputs.caller import Caller
from galahad_xp.wcp.path import largest
from galahad_xp.wcp.polyhedron import Polyhedron
from galahad_xp.wcp.run import Run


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
    _summary = ("has_centre", "x_implicit", "c_implicit")

    c: Array
    """A x."""
    y_l: Array
    """The multipliers of the constraints' lower bounds; at least 0."""
    y_u: Array
    """Those of their upper bounds; at most 0."""
    z_l: Array
    """The dual variables of the lower bounds on x; at least 0."""
    z_u: Array
    """Those of its upper bounds; at most 0."""
    x_stat: Array | None
    """0 between its bounds; -1, 1 always on its lower, upper bound; -2, 2 the dual variable of that bound is
    always zero; 3 equal bounds."""
    c_stat: Array | None
    """The same for the constraints, and 4 for an equality that depends on the others."""
    certificate: Certificate | None
    """The proof of status `INFEASIBLE`."""
    ray: Array | None
    """The proof of status `UNBOUNDED`: a direction that stays feasible, and along which g'x falls."""
    has_centre: bool
    """Whether `x` is the one solution of the centring equations: for g = 0, the analytic centre."""
    feasible: bool
    """Whether the point is strictly inside both the primal and the dual inequalities, all of them."""
    obj: float
    """g'x."""
    mu_final_target_max: float
    """The target of the products of slacks and dual variables."""
    x_implicit: int
    """The number of variables that are always on a bound, though their bounds differ."""
    c_implicit: int
    """The same for the constraints."""
    z_implicit: int
    """The number of bounds on x whose dual variable is always zero."""
    y_implicit: int
    """The same for the constraints."""


def with_right_signs(run: Run, y: Array, g: Array) -> Array:
    """Multipliers for the last face, made to serve the whole polyhedron.

    A side that was pinned may have either sign on the face. Its proof has the right one and changes nothing
    else, so enough of it is added.
    """
    for P, proof in reversed(run.pins):
        xp = P.backend.xp
        z, help_ = P.sides.gather(g - P.forces(y)), -P.sides.gather(P.forces(proof.vector))
        y = y + 2 * largest(P.backend, xp.where(proof.sides & (z < 0) & (help_ > 0), -z / help_, 0.0)) * proof.vector
    return y


def duals(whole: Polyhedron, run: Run, g: Array) -> tuple[Array, Array]:
    """The dual variables of the lower and of the upper bounds on v."""
    xp, face, it = whole.backend.xp, run.face, run.it
    low, high = face.sides.split(xp.where(run.open, 0.0, it.z))
    held = xp.where(face.movable & whole.movable, 0.0, g - whole.forces(with_right_signs(run, it.y, g)))
    return (
        low + xp.where((held > 0) & xp.isfinite(whole.lower), held, 0.0),
        xp.where((held < 0) & xp.isfinite(whole.upper), held, 0.0) - high,
    )


def duals_fit(whole: Polyhedron, run: Run, g: Array, dual: tuple[Array, Array]) -> bool:
    """Whether the dual equations hold on the whole polyhedron. Sides pinned without a proof can break them."""
    xp, n, (lower, upper) = whole.backend.xp, whole.n, dual
    w, size = lower + upper, lower - upper + run.mu / whole.unit
    residual = (g - w - whole.forces(w[n:, :]))[:n, :]
    terms = (abs(g) + size + whole.force_terms(size[n:, :]))[:n, :]
    return bool(xp.all(xp.abs(residual) <= 1e-3 * terms + (run.control.stop_d or 0.0)))


def farkas(whole: Polyhedron, run: Run) -> tuple[Array, Array]:
    """The certificate (z, y), stacked like v, and the share of each entry in it."""
    xp = whole.backend.xp
    w = -whole.forces(with_right_signs(run, run.refutation, xp.zeros_like(whole.lower)))
    bound = xp.where(w > 0, whole.lower, whole.upper)
    noise = xp.abs(w) <= 1e-14 * whole.force_terms(w[whole.n :, :])
    w = xp.where(xp.isinf(bound) | noise, 0.0, w)
    w = w / xp.sum(xp.where(w != 0, w * bound, 0.0))
    return w, xp.abs(w) * whole.unit


def culprits(whole: Polyhedron, w: Array, weights: Array) -> str:
    """The bounds that weigh most in a certificate."""
    xp, n = whole.backend.xp, whole.n
    count = int(xp.count_nonzero(weights > 1e-9 * xp.max(weights)))
    order, names = xp.argsort(-weights[:, 0]), []
    for place in range(min(count, 6)):
        j = int(order[place])
        side = "l" if float(w[j, 0]) > 0 else "u"
        names.append(f"x_{side}[{j}]" if j < n else f"c_{side}[{j - n}]")
    return ", ".join(names) + (f" and {count - 6} more" if count > 6 else "")


def point_fields(
    caller: Caller, whole: Polyhedron, run: Run, g: Array, dual: tuple[Array, Array], dependent: Array, solved: bool
) -> dict[str, Any]:
    """The arrays and counts of a result."""
    xp, n, face, it, control = whole.backend.xp, whole.n, run.face, run.it, run.control
    x = whole.clipped(it.v)[:n, :]
    v = xp.concat([x, whole.A @ x])
    pinned = whole.movable & ~face.movable
    low, high = pinned & (face.lower == whole.lower), pinned & (face.upper == whole.upper)
    if control.implicit_tol is not None or control.feasol or solved:
        # A slack that rounding has swallowed counts as none.
        tolerance = (6e-6 if control.feasol else 0.0) if control.implicit_tol is None else control.implicit_tol
        below, above = v - whole.lower, whole.upper - v
        near = whole.movable & ~pinned & (xp.minimum(below, above) <= tolerance)
        low, high = low | (near & (below <= above)), high | (near & (below > above))
    if control.feasol:
        x = xp.where(low, whole.lower, xp.where(high, whole.upper, v))[:n, :]

    open_low, open_high = face.sides.split(run.open)
    status = xp.where(whole.movable, 0, 3 + xp.astype(dependent, xp.int64))
    for mask, code in ((open_low, -2), (open_high, 2), (low, -1), (high, 1)):
        status = xp.where(mask, code, status)

    lower_dual, upper_dual = dual

    def give(array: Array) -> Array:
        return caller.give(array[:, 0])

    flat, open_ = xp.abs(status) == 1, xp.abs(status) == 2
    return {
        "x": give(x),
        "c": give(whole.A @ x),
        "z_l": give(lower_dual[:n, :]),
        "z_u": give(upper_dual[:n, :]),
        "y_l": give(lower_dual[n:, :]),
        "y_u": give(upper_dual[n:, :]),
        "x_stat": give(status[:n, :]) if control.record_x_status else None,
        "c_stat": give(status[n:, :]) if control.record_c_status else None,
        "obj": float(xp.sum(g[:n, :] * x)),
        "mu_final_target_max": run.mu,
        "x_implicit": int(xp.count_nonzero(flat[:n, :])),
        "c_implicit": int(xp.count_nonzero(flat[n:, :])),
        "z_implicit": int(xp.count_nonzero(open_[:n, :])),
        "y_implicit": int(xp.count_nonzero(open_[n:, :])),
    }
