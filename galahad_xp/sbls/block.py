"""MINRES with a block-diagonal preconditioner, which factorizes nothing.

Silvester and Wathen (1994), SIAM J. Numerical Analysis 31, 1352-1367.
"""

from functools import partial

from galahad_xp.backends import aggregation
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array, Map
from galahad_xp.linalg.krylov import may_look, norms
from galahad_xp.linalg.minres import Iterate, minres
from galahad_xp.linalg.multigrid import Multigrid
from galahad_xp.linalg.operator import Operator, estimated_squares
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.structure import short_columns
from galahad_xp.sbls.control import ROW_SLACK, Control
from galahad_xp.sbls.system import Block, Blocks, filled, natural_scale
from galahad_xp.sbls.verdict import Answer, Judge, Outcome

_NEAR_DIAGONAL = 0.25  # a matrix whose rows sum to more of their diagonal has no small eigenvalue for multigrid to find
_ROUNDS = 6  # each from the true residual
_MARGIN = 0.3  # MINRES measures in another norm than we do, so each round aims lower by this factor
_ROUNDINGS = 20  # of its terms, which no step takes from a row
_FLAT = 1e-6  # see `minres`. Its iterates start to grow at about the root of the rounding error.
_PURITY, _PURIFICATIONS = 1e-8, 3  # what each solve in the search for a null vector may leave, and their number


def block_inverse(K: Blocks, M_H: Map | None, M_S: Map | None) -> Map:
    """Approximate inverses of H and of S = C + A H^-1 A', on a diagonal. Those that are None are built."""
    xp, n, m = K.backend.xp, K.n, K.A.shape[0]
    if M_H is None or M_S is None:
        h = natural_scale(K)[:n, :] ** -2  # the diagonal of H, without its zeros
        share, units = _row_share(K.H, h)
        M_H = M_H or _multigrid(K.H, h, share, units) or (lambda V: V / h)
        M_S = M_S or _schur_inverse(K, h, share)
    return lambda V: xp.concat([M_H(V[:n, :]), M_S(V[n:, :])]) if m else M_H(V)


def _row_share(M: Block, diagonal: Array) -> tuple[float, Array | None]:
    """What a typical row sums to, beside its diagonal entry: zero for a Laplacian, and at least one for a mass.

    If the sums are far smaller in the units that make the diagonal one, those units come with it.
    """
    backend, xp = M.backend, M.backend.xp
    candidates = xp.ones_like(diagonal), 1 / xp.sqrt(diagonal)
    shares = (xp.sort(abs(M @ v) / (diagonal * v), axis=0)[diagonal.shape[0] // 2, 0] for v in candidates)
    plain, scaled = backend.read(*shares)
    return (scaled, candidates[1]) if scaled + EPS**0.5 < plain / 10 else (plain, None)


def _multigrid(M: Block, diagonal: Array, share: float, units: Array | None) -> Map | None:
    """A cycle, if M needs one and it can be had. `diagonal` stands in for the zeros of M's own."""
    if isinstance(M, Operator) or not (M.is_sparse and share < _NEAR_DIAGONAL and aggregation.is_available()):
        return None
    if M.backend.xp.any(missing := M.diagonal() == 0):
        M = M + M.backend.diagonal_matrix(M.backend.xp.where(missing, diagonal, 0.0))
    cycle = Multigrid(M if units is None else M.scaled(units, units))
    return cycle if units is None else lambda V: units * cycle(units * V)


def _schur_inverse(K: Blocks, h: Array, share: float) -> Map:
    """From C + A diag(h)^-1 A'. If H is near its diagonal, that is near S. If H is a Laplacian, its diagonal is.

    In between, as in a time step of a flow, the two inverses add up (Cahouet and Chabard, 1988).
    """
    backend, xp, A, C, m = K.backend, K.backend.xp, K.A, K.C, K.A.shape[0]
    if isinstance(A, Operator):
        squares = estimated_squares(backend, lambda V: A @ (V / xp.sqrt(h)), K.n)
    else:
        squares = A.squared() @ (1 / h)
    diagonal = filled(backend, squares + K.diagonal[K.n :, :])

    def jacobi(V: Array) -> Array:
        return V / diagonal

    if isinstance(A, Operator) or isinstance(C, Operator):
        return jacobi
    if not (A.is_sparse and share * m > 1 and aggregation.is_available()):  # the least eigenvalue is about 1 / m
        return jacobi
    short = Subset(backend, short_columns(A))  # each of the others changes only one eigenvalue
    S: Matrix = A.take(columns=short.indices).T.gram(short.pick(1 / h))
    S = S if C is None else S + C
    if (cycle := _multigrid(S, diagonal, *_row_share(S, diagonal))) is None:
        return jacobi
    return cycle if share >= _NEAR_DIAGONAL else lambda V: jacobi(V) + share * cycle(V)


class BlockIteration:
    """MINRES's own estimate of the residual only ends a round. The true residual has the last word."""

    def __init__(self, K: Blocks, inverse: Map, control: Control, monitor: Monitor, give: Map) -> None:
        self._K, self._inverse = K, inverse
        self._backend, self._control, self._monitor, self._give = K.backend, control, monitor, give
        self._rounding = max(getattr(M, "precision", EPS) for M in (K.H, K.A, K.C))  # of a product
        self._aim = control.stop_relative if self._rounding == EPS else max(control.stop_relative, 10 * self._rounding)

    def solve(self, rhs: Array, V: Array, precision: float) -> Outcome:
        judge = Judge(self._K, natural_scale(self._K), precision, ROW_SLACK * self._control.stop_relative)
        answer = judge.examine(V, rhs)
        for flatness in (_FLAT, 0.0):  # a flat residual without a conflict is only a small eigenvalue, so go on
            answer, flat = self._improved(judge, answer, rhs, flatness)
            if self._backend.xp.all(self._shortfall(answer, rhs) <= 1):
                return Outcome(answer.V)
            outcome = judge.outcome(answer, rhs, partial(self._roughly, answer.V), _PURIFICATIONS)
            if outcome.status is not Status.SINGULAR and (status := self._monitor.reason_to_stop()):
                return Outcome(answer.V, status, status.message)
            may_gain = self._backend.xp.any(flat & (answer.error > _ROUNDINGS**2 * self._rounding))
            if outcome.status is not Status.ILL_CONDITIONED or outcome.is_rounding or not may_gain:
                break
        return outcome

    def _shortfall(self, answer: Answer, rhs: Array) -> Array:
        """The factor by which each column's residual is still too large: scaled, by rows, or in the caller's units."""
        backend, xp, control = self._backend, self._backend.xp, self._control
        avoidable = abs(answer.residual) - _ROUNDINGS * self._rounding * self._K.terms(answer.V)
        plain = backend.quotient(xp.max(avoidable, axis=0), xp.max(abs(rhs), axis=0))
        error = xp.maximum(answer.norm, xp.maximum(answer.error, plain) / ROW_SLACK)
        relative = xp.where(error == 0, 0.0, error / self._aim)
        if not control.stop_absolute:
            return relative
        return xp.minimum(relative, norms(backend, answer.residual) / control.stop_absolute)

    def _improved(self, judge: Judge, answer: Answer, rhs: Array, flatness: float) -> tuple[Answer, Array]:
        """The best answer of several rounds, and which of its columns went flat."""
        backend, xp = self._backend, self._backend.xp
        flat = backend.full(rhs.shape[1], False)
        for done in range(_ROUNDS):
            shortfall = self._shortfall(answer, rhs)
            if not xp.any(pending := (shortfall > 1) & ~flat) or self._monitor.reason_to_stop():
                break
            goal = backend.clip(_MARGIN ** (done + 1) / shortfall, _ROUNDINGS * self._rounding, 1.0)
            last = self._run(answer.residual, xp.where(pending, goal, 1.0), flatness, answer.V, 1.0)
            trial, flat = judge.examine(answer.V + last.X, rhs), flat | last.flat
            gains = (self._shortfall(trial, rhs) < shortfall) | (trial.norm < answer.norm)
            answer = answer.replaced_by(xp, trial, gains)
        return answer, flat

    def _roughly(self, V: Array, rhs: Array) -> Array:
        """A solve in the search for a null vector, during which the answer stays V."""
        return self._run(rhs, self._backend.full(rhs.shape[1], _PURITY), _FLAT, V, 0.0).X

    def _run(self, rhs: Array, goal: Array, flatness: float, V: Array, share: float) -> Iterate:
        """MINRES under the monitor, which is shown V plus this share of the iterate."""
        backend, xp, monitor = self._backend, self._backend.xp, self._monitor
        size = norms(backend, rhs)
        for step, now in enumerate(minres(backend, self._K.__matmul__, self._inverse, rhs, goal, flatness)):
            monitor.iteration += step > 0
            if may_look(backend, step) or monitor.reason_to_stop():
                left, running = backend.read(xp.max(size * now.left), xp.any(now.running))
                if not left >= 0 and not monitor.halted:
                    raise InputError("M_H and M_S must be symmetric and positive definite, and their products finite")
                if step or not monitor.history:
                    monitor.observe("minres", {"residual": left}, lambda: self._give(V + share * now.X))  # noqa: B023
                if not running or monitor.reason_to_stop():
                    break
        return now
