"""The Newton equations by a dense Gram matrix for each face, which is only as large as that face."""

import math
from typing import Any, NamedTuple, Self

from galahad_xp.backends.machine import Machine
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.slots import Slots, by_size, select
from galahad_xp.lsq.problem import TINY, Problem
from galahad_xp.lsq.systems.protocol import Prices, Solve, has_memory, with_exact_sums

_HELD = 1e40  # on the diagonal, this keeps a variable from moving


class Faces(NamedTuple):
    """The equations in some slots, scaled to a unit diagonal. Their matrices have the problem first."""

    backend: Backend
    ledger: Ledger
    M: Array  # H, and with cohorts also N N', which makes it definite where the sums do
    normals: Array | None  # N: the columns of E', scaled like the variables and then to length one
    lengths: Array | None  # what they were divided by
    scale: Array
    added: Array  # to M's diagonal

    @classmethod
    def of(cls, problem: Problem, ledger: Ledger, slots: Slots, shift: Array | None = None) -> Self:
        backend, xp, cohorts = problem.backend, problem.backend.xp, problem.region.cohorts
        extra = (0.0 if problem.sigma is None else problem.sigma) + (0.0 if shift is None else slots.pick(shift))
        weights = slots.pick(problem.weights) if shift is None else 1 / slots.pick(problem.diagonal + shift)
        scale = xp.sqrt(weights) * xp.astype(slots.used, xp.float64)
        normals = lengths = None
        if cohorts is not None:
            normals = scale.T[:, :, None]
            if not cohorts.is_whole:
                labels = slots.pick(cohorts.labels[:, None]).T[:, :, None]
                normals = xp.where(labels == backend.arange(cohorts.count), normals, 0.0)
            lengths = xp.sqrt(xp.sum(normals * normals, axis=1)).T + TINY
            normals = normals / lengths.T[:, None, :]
        M = cls._matrices(problem, slots, scale.T, normals)
        return cls(backend, ledger, M, normals, lengths, scale, extra * weights)

    @staticmethod
    def _matrices(problem: Problem, slots: Slots, scale: Array, normals: Array | None) -> Array:
        M = problem.on_faces(slots)
        M *= scale[:, None, :]
        M *= scale[:, :, None]
        if normals is not None:
            M += normals * normals.mT if normals.shape[2] == 1 else normals @ normals.mT
        return M

    def _inverse(self, inside: Array) -> Map:
        return self.backend.semidefinite(self.M, self.backend.xp.where(inside, self.added, _HELD).T)

    def for_problems(self, columns: Array) -> Self:
        backend = self.backend
        M, normals = (None if V is None else backend.take(V, columns) for V in (self.M, self.normals))
        lengths, scale, added = (select(backend, V, columns) for V in (self.lengths, self.scale, self.added))
        return type(self)(backend, self.ledger, M, normals, lengths, scale, added)

    @staticmethod
    def depth(problem: Problem) -> int:
        """The length of the columns from which a face is formed, or 0 if it is read from the whole Gram matrix."""
        (o, n), workspace = problem.A.shape, problem.backend.machine.workspace
        return 0 if problem.is_gram or (problem.A.is_common and n * n <= workspace) else o

    @staticmethod
    def forming_price(problem: Problem, size: int) -> float:
        machine = problem.backend.machine
        rows = 0 if problem.is_gram else problem.A.shape[0]
        return size * (rows * (5 * machine.entry + 2 * size * machine.flop) + 15 * size * machine.entry)

    @staticmethod
    def factor_price(machine: Machine, size: int) -> float:
        return size**2 * (15 * machine.entry + size * machine.flop)

    def factorize(self, inside: Array) -> Solve:
        """The equations of the slots that are `inside`."""
        xp, (size, count) = self.backend.xp, inside.shape
        with self.ledger.timing("factorize"):
            inverse = self._inverse(inside)
        self.ledger.count_factorization("dense", size * (size + 1) // 2)
        mask = xp.astype(inside, xp.float64)
        scale = self.scale * mask

        def stacked(V: Array) -> Array:
            return V[None, :, :] if count == 1 else V.T[:, :, None]

        def solve(u: Array, v: Array | None) -> Array:
            with self.ledger.timing("solve"):
                if self.normals is None:
                    d = inverse(stacked(scale * u))
                else:
                    sums = 0.0 if v is None else stacked(v / self.lengths)
                    d = _with_sums(self.backend, inverse, self.normals * stacked(mask), stacked(scale * u), sums)
            return scale * (d[0, :, :] if count == 1 else d[:, :, 0].T)

        return solve


def _with_sums(backend: Backend, inverse: Map, N: Array, u: Array, v: Any) -> Array:
    """The d with M d = u + N y and N'd = v, by the Schur complement."""
    xp, m = backend.xp, N.shape[2]
    both = inverse(xp.concat([N, u], axis=2))
    products = N.mT @ both
    schur, excess = products[:, :, :m], products[:, :, m:] - v
    if m == 1:
        return both[:, :, 1:] - both[:, :, :1] * xp.where(schur > 0, excess / schur, 0.0)
    diagonal = xp.linalg.diagonal(schur)
    unit = xp.where(diagonal > 0, diagonal, 1.0)[:, :, None] ** -0.5
    y = unit * backend.semidefinite(unit * schur * unit.mT, xp.astype(diagonal <= 0, xp.float64))(unit * excess)
    return both[:, :, m:] - both[:, :, :m] @ y


class DenseSystem:
    """The `System` for a dense A, or for a sparse one with few columns.

    For `once`, the whole Gram matrix is formed only if that is cheaper than forming the faces.
    """

    def __init__(self, problem: Problem, ledger: Ledger, once: bool = False) -> None:
        self._ledger, self._once = ledger, once
        self.footprint = problem.A.shape[1] ** 2 // 2 + 1

    def prices(self, problem: Problem, size: int) -> Prices:
        machine, count = problem.backend.machine, problem.count
        from_gram = problem.A.is_common and not problem.is_gram
        forming = 15 * size**2 * machine.entry if from_gram else Faces.forming_price(problem, size)
        each = forming + Faces.factor_price(machine, size) + 150 * size * machine.entry
        factors = 100 * machine.call + count * each
        solve = 20 * machine.call + count * size**2 * 2 * machine.entry
        setup = problem.shared.gram_price() if from_gram else 0.0
        return Prices(setup if has_memory(problem.backend, 4 * size**2) else math.inf, factors, solve)

    def factorize(self, problem: Problem, free: Array, shift: Array | None) -> Solve:
        backend, xp = problem.backend, problem.backend.xp
        whole = problem.A.is_common and not self._once
        groups = by_size(backend, free, 0 if whole else Faces.depth(problem))
        if whole and not problem.is_gram:
            problem = problem.with_gram_matrix()

        def factorized(members: Array | slice) -> Solve:
            some = problem if groups.order is None else problem.for_problems(members)
            slots = Slots.of(backend, select(backend, free, members))
            solve = Faces.of(some, self._ledger, slots, select(backend, shift, members)).factorize(slots.used)
            return lambda u, v: slots.place(solve(slots.pick(select(backend, u, members)), select(backend, v, members)))

        solvers = [factorized(members) for members in groups.members]
        weights = None
        if problem.region.cohorts is not None:
            weights = xp.astype(free, xp.float64) / (problem.diagonal + (0.0 if shift is None else shift))
        return lambda u, v: with_exact_sums(
            problem, groups.joined(backend, [solve(u, v) for solve in solvers]), v, weights
        )
