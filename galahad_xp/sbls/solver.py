"""The true saddle-point system, solved directly, by projected conjugate gradients, or by MINRES."""

from dataclasses import dataclass
from typing import Any

from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.monitor import Callback, Monitor
from galahad_xp.core.options import IterationOptions, changed, merged
from galahad_xp.core.result import BaseResult
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array, ArrayLike, MatrixLike
from galahad_xp.inputs.caller import Caller, identify
from galahad_xp.inputs.operators import is_operator
from galahad_xp.sbls import arguments, stack
from galahad_xp.sbls.block import BlockIteration, block_inverse
from galahad_xp.sbls.control import FOR_FACTORS, LIMITS, Control
from galahad_xp.sbls.factorization import Factorization, build
from galahad_xp.sbls.leading import BLOCK, DIAGONAL, EXACT, GIVEN
from galahad_xp.sbls.preconditioner import Inertia
from galahad_xp.sbls.projected_cg import ProjectedCG
from galahad_xp.sbls.system import Blocks
from galahad_xp.sbls.verdict import Outcome


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(BaseResult):
    """What `sbls.solve` returns. One status stands for all the right-hand sides. A stack has one for each system."""

    _title = "SBLS"
    _summary = ("norm_residual",)

    y: Array
    """The last m entries of the solution, which are the multipliers of the constraints. `x` is the first n."""
    xy: Array
    """`x` above `y`, stacked as the right-hand side was."""
    norm_residual: float
    """The largest error in any equation."""
    rank: int | None
    """The rank of [A, -C]. None for the block preconditioner and for a stack."""
    inertia: Inertia | None = None
    """After a direct solve of one system, the numbers of `positive`, `negative` and `zero` eigenvalues of the whole
    matrix, if the factors tell them."""
    preconditioner: int
    """The choice of G that was made, as a number of the option `preconditioner`."""


def solve(
    H: MatrixLike,
    A: MatrixLike,
    C: MatrixLike = None,
    rhs: ArrayLike = None,
    *,
    D: ArrayLike = None,
    G: MatrixLike = None,
    M_H: Any = None,
    M_S: Any = None,
    x0: ArrayLike = None,
    callback: Callback | None = None,
    control: Control | None = None,
    backend: str | None = None,
    **options: Any,
) -> Result:
    r"""Solve a saddle-point, or KKT (Karush-Kuhn-Tucker), system.

    $$\begin{pmatrix} H & A^T \\ A & -C \end{pmatrix} \begin{pmatrix} x \\ y \end{pmatrix} = \text{rhs}$$

    By default the matrix is factorized, whatever the signs of its eigenvalues. With `preconditioner="block"` nothing
    is, and MINRES iterates. With any other `preconditioner`, or if the factors would not fit in memory, the matrix is
    factorized with a simpler G in the place of H, and projected conjugate gradients make up the difference. They need
    H to be positive definite on the null space of the constraints.

    Parameters
    ----------
    H, A, C, D, G, control, backend
        As for `factorize`. Leave C out if it is zero. H may be an operator if G is given or is the identity, and so
        may H, A and C for "block". A stack of dense systems has the shapes (..., n, n), (..., m, n) and (..., m, m).
    rhs : (n + m,) or (n + m, k) array_like, or (..., n + m) for a stack
        The first n rows go with H x + A'y, and the last m with A x - C y. Each column is a system of its own.
    M_H, M_S : matrix, operator or callable, optional
        For "block": positive definite approximations to the inverses of H and of C + A H^-1 A'. One that is not given
        is built: a cycle of multigrid if its block needs it and the extra `amg` is installed, or else a diagonal.
    x0 : array_like, optional
        Where an iteration starts, in the shape of `rhs`. A direct solve returns it if it solves the system already.
    callback : callable, optional
        Receives each row of the history, with the iterate as `x`. A true return value stops the solve.

    Returns
    -------
    Result
        The failing statuses are `ILL_CONDITIONED`, `ITERATION_LIMIT`, `TIME_LIMIT`, `STOPPED_BY_CALLBACK`,
        `EVALUATION_FAILED`, `WRONG_INERTIA` (conjugate gradients met negative curvature) and, in a stack, `SINGULAR`.

    Raises
    ------
    InputError, FactorizationError
        As for `factorize`, and if a single system is proven to have no solution.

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
    shared = {name: getattr(control, name) for name in ("error", "out", "print_level", "prefix", *LIMITS)}
    shared["maxit"] = control.maxit_pcg if control.maxit is None else control.maxit
    monitor = Monitor(IterationOptions(**shared), callback)
    data, extras = {"H": H, "A": A, "C": C, "rhs": rhs}, {"D": D, "G": G, "M_H": M_H, "M_S": M_S, "x0": x0}
    caller = identify(backend, data, extras)
    kind = arguments.chosen_preconditioner(control, options, extras)
    with monitor, caller.backend.quiet():
        if stacked := [name for name in "HAC" if stack.is_stack(data[name])]:
            what, choice = f"a stack, as {stacked[0]} is", None if kind == EXACT else kind
            _refuse(what, control, FOR_FACTORS | {"affine"}, x0=x0, preconditioner=choice)
            return _solve_stack(caller, monitor, data)
        factors = None if kind == BLOCK else _factorized(caller, control, kind, monitor, data | extras)
        return _solve_one(caller, control, monitor, factors, data | extras)


def _refuse(what: str, control: Control, useless: set[str], **others: Any) -> None:
    for name in [
        *(name for name, value in others.items() if value is not None),
        *sorted(useless & {*changed(control)}),
    ]:
        raise InputError(f"{name} has no use with {what}; leave it out")


def _factorized(caller: Caller, control: Control, kind: int, monitor: Monitor, given: dict[str, Any]) -> Factorization:
    """If the factors of the whole matrix do not fit and the choice is ours, those with H's diagonal."""
    try:
        factors = build(caller, control, kind, given, monitor.ledger, any_inertia=kind == EXACT)
    except FactorizationError as error:
        if error.status is not Status.OUT_OF_MEMORY or control.preconditioner or kind != EXACT:
            raise
        factors = build(caller, control, DIAGONAL, given, monitor.ledger, any_inertia=False)
    del monitor.ledger.spent["total"], monitor.ledger.spent["clock_total"]  # this call is timed as a whole
    return factors


def _solve_one(
    caller: Caller, control: Control, monitor: Monitor, factors: Factorization | None, given: dict[str, Any]
) -> Result:
    """With the factors or, if there are none, by MINRES."""
    xp, precision = caller.backend.xp, caller.precision
    if factors is None:
        _refuse("the block preconditioner", control, FOR_FACTORS)
        K = arguments.blocks(caller, monitor, given)
    else:
        H, n = given["H"], factors._A.shape[1]
        is_at_hand = factors.preconditioner != GIVEN and not is_operator(H)
        H = factors._H if is_at_hand else arguments.symmetric(caller, monitor, H, "H", n)
        K = Blocks(H, factors._A, factors._C)
    rhs, batch = arguments.right_hand_sides(caller.backend, given["rhs"], K.A.shape, control.affine)
    x0 = arguments.start(caller.backend, given["x0"], rhs, batch)

    def give(V: Array) -> Array:
        return caller.give(V + 0.0 if batch else V[:, 0] + 0.0)

    if factors is None:
        inverse = block_inverse(K, *arguments.inverses(caller, monitor, given, K.A.shape))
        start = xp.zeros_like(rhs) if x0 is None else x0
        outcome = BlockIteration(K, inverse, control, monitor, give).solve(rhs, start, precision)
    elif (inner := factors._inner).kind == EXACT:
        is_solved = x0 is not None and xp.all(inner.judge.holds(inner.judge.examine(x0, rhs)))
        outcome = Outcome(x0) if is_solved else inner.solve(rhs)
    # K_G has the constraints of K_H, so a conflict among them shows before the iteration.
    elif (outcome := inner.solve(rhs)).status is not Status.SINGULAR:
        outcome = ProjectedCG(K, inner, control, monitor, give).solve(rhs, outcome.V if x0 is None else x0, precision)
    if outcome.status is Status.SINGULAR:
        monitor.log.complain(outcome.message)
        raise FactorizationError(outcome.message, Status.SINGULAR)
    return Result(
        **monitor.conclude(outcome.status, outcome.message),
        x=give(outcome.V[: K.n, :]),
        y=give(outcome.V[K.n :, :]),
        xy=give(outcome.V),
        norm_residual=float(xp.max(xp.abs(rhs - K @ outcome.V))),
        rank=factors.rank if factors else None,
        inertia=factors.inertia if factors else None,
        preconditioner=factors.preconditioner if factors else BLOCK,
    )


def _solve_stack(caller: Caller, monitor: Monitor, given: dict[str, Any]) -> Result:
    backend, xp = caller.backend, caller.backend.xp
    K, rhs, shape = stack.assembled(backend, given, arguments.asymmetry(caller))
    with monitor.ledger.timing("factorize"):
        V, statuses = stack.solved(K, rhs, caller.precision)
    monitor.ledger.count_factorization("dense", rhs.shape[1] * rhs.shape[0] ** 2)
    first = int(xp.argmax(xp.astype(statuses != 0, xp.int64)))
    status, failures = Status(int(statuses[first])), int(xp.count_nonzero(statuses))
    message = (
        f"{failures} of {rhs.shape[1]} systems failed. The first is number {first}: " * bool(status) + status.message
    )

    def give(V: Array) -> Array:
        return caller.give(xp.reshape(V.T + 0.0, (*shape, V.shape[0])))

    return Result(
        **monitor.conclude(status, message) | {"status": caller.give(xp.reshape(statuses, shape))},
        x=give(V[: K.n, :]),
        y=give(V[K.n :, :]),
        xy=give(V),
        norm_residual=float(xp.max(xp.abs(rhs - K @ V))),
        rank=None,
        preconditioner=EXACT,
    )
