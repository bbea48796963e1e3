"""The few bounds that make a set empty.

The iteration's certificate weighs every bound that can take part in one. A vertex of the set of certificates weighs
only bounds that are all needed (Gleeson and Ryan, 1990, ORSA J. Computing 2, 61-63). The certificate of least total
weight is a vertex, if uneven costs break the ties, and it tends to be a short one. Newton steps follow the central path
to it, on a matrix as sparse as A.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.rank import exact_null_vector, independent_rows, null_component
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.linalg.sides import Sides, Subset
from galahad_xp.linalg.structure import block
from galahad_xp.wcp import judge, path
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import Polyhedron, Scales
from galahad_xp.wcp.problem import Claim, Problem

_ROUNDS = 4  # the first is among all the bounds, and the others among those that are left
_STEPS = 100
_FALL = 0.05  # each step aims at this share of the products' mean
_CLOSE, _CLOSEST = 1e-4, 1e-15  # between these gaps to the least cost, as shares of it, the weights are tried
_LONG = 0.5  # after a shorter step, it is not clear which weights vanish
_SHORT = 3  # a conflict of so many bounds is short enough
_UNEVEN = 0.1  # the spread of the costs


def reduced(problem: Problem, claim: Claim, control: Control, monitor: Monitor) -> tuple[Claim, bool]:
    """The claim with a certificate of few bounds that the judge accepts, and whether they are all needed."""
    best = _Shortest(problem, claim, control, monitor)
    with suppress(FactorizationError):
        best.try_single_rows()
        for turn in range(_ROUNDS + 1):
            if monitor.out_of_time():
                break
            if (turn or best.size <= _SHORT) and best.is_irreducible():
                return best.claim, True
            if turn < _ROUNDS:
                best.try_cheapest(turn)
    return best.claim, False


class _Shortest:
    """The claim with the shortest certificate so far."""

    def __init__(self, problem: Problem, claim: Claim, control: Control, monitor: Monitor) -> None:
        self._problem, self.claim, self._control, self._monitor = problem, claim, control, monitor
        self._accuracy = claim.accuracy

    @property
    def size(self) -> int:
        return int(self._problem.backend.xp.count_nonzero(self.claim.refutation))

    def _offer(self, y: Array) -> bool:
        """Whether weights y of the rows make a certificate. It is kept if it is shorter."""
        problem, control = self._problem, self._control
        trial = replace(self.claim, refutation=judge.certificate(problem, self.claim, control, y))
        stands = not judge.objection(problem, trial, control)
        if stands and int(problem.backend.xp.count_nonzero(trial.refutation)) < self.size:
            self.claim = trial
        return stands

    def _cancelling(self, A: Matrix, used: Array) -> tuple[Subset, Matrix]:
        """The rows in use, and their entries in the variables whose bounds are not."""
        backend, n = self._problem.backend, self._problem.n
        rows = Subset(backend, used[n:, :])
        return rows, A.take(rows.indices, Subset(backend, ~used[:n, :]).indices)

    def is_irreducible(self) -> bool:
        """Whether the normals of its bounds cancel in one way only."""
        rows, B = self._cancelling(self._problem.cleaned, self.claim.refutation != 0)
        kept = independent_rows(B, self._accuracy.for_rank, self._monitor.ledger)
        return rows.size - int(self._problem.backend.xp.count_nonzero(kept)) <= 1

    def try_single_rows(self) -> None:
        """The shortest row that the variables' bounds keep from its own. It may be too shallow to be the cheapest."""
        problem, backend, xp, n = self._problem, self._problem.backend, self._problem.backend.xp, self._problem.n
        A, magnitudes = problem.cleaned, abs(problem.cleaned)
        ends = xp.concat([problem.lower[:n, :], problem.upper[:n, :]], axis=1)
        rising, falling = magnitudes + A, magnitudes + -A

        def extremes(V: Array) -> Array:
            return (rising @ V + falling @ -xp.flip(V, axis=1)) / 2

        endless = extremes(xp.where(xp.isinf(ends), xp.sign(ends), 0.0)) != 0
        ends = xp.where(xp.isinf(ends), 0.0, ends)
        reach, doubt = extremes(ends), self._accuracy.entries * (magnitudes @ xp.min(abs(ends), axis=1)[:, None])
        above = ~endless[:, :1] & (reach[:, :1] > problem.upper[n:, :] + doubt)
        below = ~endless[:, 1:] & (reach[:, 1:] < problem.lower[n:, :] - doubt)
        if xp.any(above | below):
            shortest = xp.argmin(xp.where((above | below)[:, 0], A.row_counts(), n + 1))
            self._offer(
                xp.where(backend.arange(A.shape[0])[:, None] == shortest, 1 - 2 * xp.astype(above, xp.float64), 0.0)
            )

    def try_cheapest(self, turn: int) -> None:
        """At first among all the bounds, in units that balance A. Later among its own, each by its present weight."""
        problem, backend, xp, n = self._problem, self._problem.backend, self._problem.backend.xp, self._problem.n
        at, w, ledger = problem.values(problem.nearest), self.claim.refutation, self._monitor.ledger
        if turn:
            low, high, scale = w > 0, w < 0, abs(w)
            columns = backend.quotient(1.0, problem.magnitudes.T @ scale[n:, :])
        else:
            low, high, (rows, columns) = (
                xp.isfinite(problem.lower),
                xp.isfinite(problem.upper),
                equilibration(problem.cleaned),
            )
            scale = xp.concat([1 / columns, rows])
        # `Sides` leaves out equal bounds, which count here like any others.
        sides = Sides(backend, xp.where(low, 0.0, -math.inf), xp.where(high, 1.0, math.inf))
        depth = xp.sum(problem.weighted_bounds(w)) / xp.sum(backend.quotient(abs(w), scale))
        gaps = sides.pick(scale * (problem.lower - at), scale * (at - problem.upper)) / depth
        A = problem.cleaned.scaled(scale[n:, :], columns)
        M = _equations(A, scale[:n, :] * columns, sides, gaps)
        costs = 1 + _UNEVEN * abs(backend.random((sides.size, turn + 1))[:, turn:])
        far = float(xp.max(xp.where(sides.pick(w > 0, w < 0), abs(gaps), 1.0)))
        boxed = xp.isfinite(problem.upper - problem.lower) & (backend.arange(w.shape[0])[:, None] < n)
        for u in self._central_path(M, gaps, costs, far):
            w = sides.spread(u)
            for used in (w != 0, (w != 0) | boxed):  # what has two bounds can bear what tiny weights leave
                kept, B = self._cancelling(A, used)
                y = null_component(B, kept.pick(w[n:, :]), self._accuracy.entries, ledger)
                y = exact_null_vector(B, y, self._accuracy.entries, ledger)
                if y is not None and self._offer(scale[n:, :] * kept.place(y)):
                    return

    def _central_path(self, M: Matrix, gaps: Array, costs: Array, far: float) -> Iterator[Array]:
        """Ever cheaper weights, with zero for those that vanish faster than their dual variables."""
        backend, xp, rows = M.backend, M.backend.xp, M.shape[0]
        target = xp.astype(backend.arange(rows) == rows - 1, xp.float64)[:, None]
        lower, upper = xp.concat([0 * costs, target]), xp.concat([costs + math.inf, target])
        P = Polyhedron(M, lower, upper, Scales(abs(M), xp.ones_like(lower), 0 * lower, self._accuracy))
        options = Control(symmetric_linear_solver=self._control.symmetric_linear_solver)
        newton = Newton(P, backend.full(lower.shape, False), options, self._monitor.ledger)
        z, fall, tried = xp.maximum(abs(gaps), far * costs), _FALL, backend.full(gaps.shape, False)
        it = Iterate(xp.concat([far / z, target]), 0 * target, far / z, z, 0 * z, 0 * z, 0 * z)
        for _ in range(_STEPS):
            if self._monitor.out_of_time():
                return
            before = it = it._replace(mu=xp.full_like(z, fall * float(xp.mean(it.s * it.z))))
            residual = xp.concat([costs - it.z - M.T @ it.y, 0 * target])
            it, move = path.plain_step(P, newton, it, residual)
            fall = max(_FALL, (1 - min(move.primal, move.dual)) ** 2)
            gap = float(xp.sum(it.s * it.z) / xp.sum(costs * it.s))
            if not gap > _CLOSEST:
                return
            stays = it.s / before.s > it.z / before.z
            if gap < _CLOSE and move.primal > _LONG and not xp.all(stays == tried):
                tried = stays
                yield xp.where(stays, it.s, 0.0)


def _equations(A: Matrix, diagonal: Array, sides: Sides, gaps: Array) -> Matrix:
    """A column for each side of (diag(diagonal) x, A x): its normal above its gap. A certificate makes them sum to
    (0, ..., 0, 1)."""
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    of_variables, last = backend.diagonal_matrix(diagonal), backend.compressed(gaps.T)
    if not A.is_sparse and m >= n:
        of_variables, last = DenseMatrix(backend, of_variables.dense()), DenseMatrix(backend, gaps.T)
    places, signs = xp.concat([sides.lower.indices, sides.upper.indices]), sides.gather(backend.full((n + m, 1), 1.0))
    return block([[block([[of_variables], [A]]).take(places).scaled(signs).T], [last]])
