"""The few bounds that make a set empty.

The iteration's certificate weighs every bound that can take part in one. A vertex of the set of certificates weighs
only bounds that are all needed (Gleeson and Ryan, 1990, ORSA J. Computing 2, 61-63), and the vertex of least total
weight tends to have few. Newton steps on a matrix as sparse as A come near it, and pivots finish what they leave.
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
from galahad_xp.linalg.saddle import diagonal_saddle
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.linalg.sides import Sides, Subset
from galahad_xp.linalg.structure import block
from galahad_xp.wcp import judge, path
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.newton import Newton
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import Polyhedron, Scales
from galahad_xp.wcp.problem import Claim, Problem

_SHORT = 3  # a conflict of so many bounds is not worth a search for a shorter one
_PIVOTS = 200  # the most that are worth a factorization each
_STEPS, _PATIENCE = 100, 12  # along the central path: in all, and without halving the products
_FALL = 0.05  # a step aims at this share of the products' mean, or more after a short one
_CLOSE, _CLOSEST = 1e-4, 1e-15  # the weights are tried while their cost is between these shares above the least
_UNEVEN = 0.1  # the spread of the costs, which breaks ties
_TIED = 1e-9  # a weight that keeps less of itself in a pivot vanishes with the first
_FARTHEST = 1e12  # a side that is farther than so many times those of the conflict is as costly as need be
_RIDGE = 1e-12  # keeps a least-squares point small where the sides leave it open


def reduced(problem: Problem, claim: Claim, control: Control, monitor: Monitor) -> tuple[Claim, bool]:
    """The claim with a certificate of few bounds that the judge accepts, and whether they are all needed."""
    best = _Shortest(problem, claim, control, monitor)
    with suppress(FactorizationError):
        best.try_single_rows()
        if best.size > _SHORT:
            best.try_cheapest(among_all=True)
        if not monitor.out_of_time() and best.spare() > _PIVOTS:
            best.try_cheapest(among_all=False)
        while not monitor.out_of_time() and (spare := best.spare()) <= _PIVOTS:
            if not spare:
                return best.claim, True
            if not best.try_pivot():
                break
    return best.claim, False


class _Shortest:
    """The claim with the shortest certificate so far."""

    def __init__(self, problem: Problem, claim: Claim, control: Control, monitor: Monitor) -> None:
        self._given, self._problem = problem, problem.with_clean_bounds  # noise makes conflicts that nobody means
        self.claim, self._control, self._monitor = claim, control, monitor
        self._backend, self._xp, self._n = problem.backend, problem.backend.xp, problem.n

    @property
    def size(self) -> int:
        return int(self._xp.count_nonzero(self.claim.refutation))

    def _offer(self, y: Array) -> bool:
        """Whether weights y of the rows make a certificate. It is kept if it is shorter."""
        trial = replace(self.claim, refutation=judge.certificate(self._problem, self.claim, self._control, y))
        stands = not any(judge.objection(problem, trial, self._control) for problem in (self._problem, self._given))
        if stands and int(self._xp.count_nonzero(trial.refutation)) < self.size:
            self.claim = trial
        return stands

    def _cancelling(self, y: Array, used: Array) -> tuple[Subset, Matrix]:
        """The rows that y weighs, times their weights, in the variables whose bounds are not used."""
        rows, columns = Subset(self._backend, y != 0), Subset(self._backend, ~used[: self._n, :])
        B = self._problem.cleaned.take(rows.indices, columns.indices).scaled(rows.pick(y))
        terms = abs(B).T @ self._xp.ones_like(rows.pick(y))
        B = B.take(columns=Subset(self._backend, terms > 0).indices)
        return rows, B.scaled(columns=1 / Subset(self._backend, terms > 0).pick(terms))

    def _offer_nearest(self, y: Array, used: Array) -> bool:
        """The same for the weights near y that cancel exactly in those variables."""
        (rows, B), arguments = self._cancelling(y, used), (self.claim.accuracy.entries, self._monitor.ledger)
        shares = exact_null_vector(B, null_component(B, self._xp.ones_like(rows.pick(y)), *arguments), *arguments)
        return shares is not None and self._offer(y * rows.place(shares))

    def spare(self) -> int:
        """In how many ways the normals of its bounds cancel, beyond the one that a certificate needs."""
        w = self.claim.refutation
        rows, B = self._cancelling(w[self._n :, :], w != 0)
        kept = independent_rows(B, self.claim.accuracy.for_rank, self._monitor.ledger)
        return max(rows.size - int(self._xp.count_nonzero(kept)) - 1, 0)

    def try_single_rows(self) -> None:
        """The shortest row that the variables' bounds keep from its own. It may be too shallow to be the cheapest."""
        problem, xp, n, A = self._problem, self._xp, self._n, self._problem.cleaned
        ends = xp.concat([problem.lower[:n, :], problem.upper[:n, :]], axis=1)
        rising, falling = abs(A) + A, abs(A) + -A

        def extremes(V: Array) -> Array:
            return (rising @ V - falling @ xp.flip(V, axis=1)) / 2

        endless = extremes(xp.astype(ends == math.inf, xp.float64) - xp.astype(ends == -math.inf, xp.float64)) != 0
        reach = xp.where(endless, math.nan, extremes(xp.where(xp.isinf(ends), 0.0, ends)))
        doubt = self.claim.accuracy.entries * problem.bound_sizes[n:, :]
        above, below = reach[:, :1] > problem.upper[n:, :] + doubt, reach[:, 1:] < problem.lower[n:, :] - doubt
        if xp.any(above | below):
            shortest = xp.argmax(xp.where((above | below)[:, 0], n + 1 - A.row_counts(), 0))
            signs = xp.astype(below, xp.float64) - xp.astype(above, xp.float64)
            self._offer(xp.where(self._backend.arange(A.shape[0])[:, None] == shortest, signs, 0.0))

    def try_pivot(self) -> bool:
        """Go along another way in which the normals cancel, until a weight vanishes. Whether that gained."""
        xp, n, w, size = self._xp, self._n, self.claim.refutation, self.size
        rows, B = self._cancelling(w[n:, :], w != 0)
        shares = null_component(
            B, self._backend.random((rows.size, 1)), self.claim.accuracy.entries, self._monitor.ledger
        )
        y = w[n:, :] * rows.place(shares)
        rates = xp.concat([-(self._problem.cleaned.T @ y), y]) / w
        low, high = xp.min(xp.where(w != 0, rates, math.inf)), xp.max(xp.where(w != 0, rates, -math.inf))
        for left in (rates - low, high - rates):
            end = xp.where((w != 0) & (left > _TIED * (high - low)), w * left, 0.0)
            if self._offer_nearest(end[n:, :], end != 0) and self.size < size:
                return True
        return False

    def try_cheapest(self, among_all: bool) -> None:
        """Among all the bounds, in units that balance A; or else among its own, each beside its present weight."""
        problem, backend, xp, n, w = self._problem, self._backend, self._xp, self._n, self.claim.refutation
        if among_all:
            low, high = xp.isfinite(problem.lower), xp.isfinite(problem.upper)
            rows, columns = equilibration(problem.cleaned)
            scale = xp.concat([1 / columns, rows])
        else:
            low, high, scale = w > 0, w < 0, abs(w)
            columns = backend.quotient(1.0, problem.magnitudes.T @ scale[n:, :])
        sides = Sides(backend, xp.where(low, 0 * w, -math.inf), xp.where(high, 0 * w + 1, math.inf))  # equal or not
        normals = self._normals(sides, scale, columns)
        own, depth = (
            sides.pick(w > 0, w < 0),
            xp.sum(problem.weighted_bounds(w)) / xp.sum(backend.quotient(abs(w), scale)),
        )
        gaps = self._near_the_conflict(normals, sides.pick(scale * problem.lower, -scale * problem.upper) / depth, own)
        M = block([[normals.T], [backend.compressed(gaps.T) if normals.is_sparse else DenseMatrix(backend, gaps.T)]])
        boxed = xp.isfinite(problem.upper - problem.lower)  # these can bear what the loss of tiny weights leaves
        for u in self._central_path(M, xp.maximum(abs(gaps), xp.max(xp.where(own, abs(gaps), 1.0)))):
            w = scale * sides.spread(u)
            if self._offer_nearest(w[n:, :], w != 0) or self._offer_nearest(w[n:, :], (w != 0) | boxed):
                return

    def _normals(self, sides: Sides, scale: Array, columns: Array) -> Matrix:
        """A row for each side. It is dense only if A is dense and tall."""
        backend, xp, n, A = self._backend, self._xp, self._n, self._problem.cleaned
        identity = backend.diagonal_matrix(xp.ones_like(columns))
        if not A.is_sparse and A.shape[0] < n:
            A = backend.compressed(A.dense())
        whole = block([[identity if A.is_sparse else DenseMatrix(backend, identity.dense())], [A]])
        return whole.take(xp.concat([sides.lower.indices, sides.upper.indices])).scaled(sides.gather(scale), columns)

    def _near_the_conflict(self, normals: Matrix, gaps: Array, own: Array) -> Array:
        """By how much the sides miss the point where the `own` ones nearly meet. An offset would swamp their sum."""
        backend, near = self._backend, Subset(self._backend, own)
        saddle = diagonal_saddle(normals.take(near.indices).T, ("auto", "auto"), self._monitor.ledger)
        saddle.factorize(backend.full((near.size, 1), 1.0), backend.full((self._n, 1), _RIDGE))
        for _ in range(2):  # the second pass removes what the ridge left
            rhs = self._xp.concat([near.pick(gaps), backend.full((self._n, 1), 0.0)])
            gaps = gaps - normals @ saddle.approximate(rhs)[near.size :, :]
        farthest = _FARTHEST * self._xp.max(abs(near.pick(gaps)))
        return self._xp.where(gaps > -farthest, gaps, -farthest)

    def _central_path(self, M: Matrix, z: Array) -> Iterator[Array]:
        """Ever cheaper u >= 0 with M u = (0, ..., 0, 1), from dual variables z. Those that vanish are made zero."""
        backend, xp, rows = self._backend, self._xp, M.shape[0]
        target = xp.astype(backend.arange(rows) == rows - 1, xp.float64)[:, None]
        costs, u = 1 + _UNEVEN * abs(backend.random(z.shape)), xp.min(z) / z
        lower, upper = xp.concat([0 * z, target]), xp.concat([z + math.inf, target])
        P = Polyhedron(M, lower, upper, Scales(abs(M), xp.ones_like(lower), 0 * lower, self.claim.accuracy))
        options = Control(symmetric_linear_solver=self._control.symmetric_linear_solver)
        newton = Newton(P, backend.full(lower.shape, False), options, self._monitor.ledger)
        it = Iterate(xp.concat([u, target]), 0 * target, u, z, theta_p=0 * z, theta_d=0 * z, mu=0 * z)
        fall, tried, means = _FALL, backend.full(z.shape, False), [math.inf] * _PATIENCE
        for _ in range(_STEPS):
            means.append(float(xp.mean(it.s * it.z)))
            if self._monitor.out_of_time() or not means[-1] < means[-1 - _PATIENCE] / 2:
                return
            before = it._replace(mu=xp.full_like(z, fall * means[-1]))
            it, move = path.plain_step(P, newton, before, xp.concat([costs - it.z - M.T @ it.y, 0 * target]))
            fall = max(_FALL, (1 - min(move.primal, move.dual)) ** 2)
            excess, stays = float(xp.sum(it.s * it.z) / xp.sum(costs * it.s)), it.s / before.s > it.z / before.z
            if not excess > _CLOSEST:
                return
            if excess < _CLOSE and not xp.all(stays == tried):
                tried = stays
                yield xp.where(stays, it.s, 0.0)
