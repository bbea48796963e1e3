"""What a sampler needs beside the centre: the variables that cannot move, and the ellipsoid around it."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.saddle import diagonal_saddle
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.linalg.sides import Subset
from galahad_xp.wcp.problem import Claim, Problem

_PROBES = 2  # random directions. One may miss a variable by chance.
_STILL = 1e-11  # a variable that moves less than this in a unit step along the set is constant
_TOLERANCE, _REFINEMENTS = 1e-8, 10  # of a projection onto the hull


class Hull:
    """The affine hull of the set: E dx = 0 in the variables that no bound holds, scaled so that E is balanced."""

    def __init__(self, problem: Problem, claim: Claim, ledger: Ledger) -> None:
        backend, n = problem.backend, problem.n
        self._problem, self._claim, self._ledger = problem, claim, ledger
        self._held = (problem.lower == problem.upper) | claim.flat.lower | claim.flat.upper
        rows, self._columns = Subset(backend, claim.binding[n:, :]), Subset(backend, ~self._held[:n, :])
        self._E: Matrix | None = None
        self._unit = backend.full((self._columns.size, 1), 1.0)
        if rows.size and self._columns.size:
            E = problem.swept.take(rows.indices, self._columns.indices)
            scale, self._unit = equilibration(E)
            self._E = E.scaled(scale, self._unit)

    def constant(self) -> Array:
        """A mask of the variables that have one value all over the set: those that no direction in it moves."""
        backend, xp, E, size = self._problem.backend, self._problem.backend.xp, self._E, self._columns.size
        if E is None:
            return self._held[: self._problem.n, :]
        saddle = diagonal_saddle(E, ("auto", "auto"), self._ledger)
        saddle.factorize(backend.full((size, 1), 1.0), backend.full((E.shape[0], 1), 0.0))
        directions = backend.random((size, _PROBES))
        for _ in range(2):  # the second pass removes the rounding of the first
            directions = (
                directions
                - saddle.solve(xp.concat([0 * directions, E @ directions]), _TOLERANCE, _REFINEMENTS).V[:size, :]
            )
        return ~self._columns.place(xp.max(abs(directions), axis=1)[:, None] > _STILL)

    def axes(self, x: Array, constant: Array) -> Array:
        """The principal half-axes of the Dikin ellipsoid at x, the longest first."""
        problem, xp = self._problem, self._problem.backend.xp
        v = problem.values(x)
        curvature = xp.where(self._held, 0.0, 1 / (v - problem.lower) ** 2 + 1 / (problem.upper - v) ** 2)
        axes = xp.where(constant, 0.0, self._columns.place(self._unit * self._basis()))
        if not axes.shape[1]:
            return axes
        for _ in range(2):  # the second pass removes the rounding of the first
            R = xp.linalg.qr(xp.sqrt(curvature) * problem.values(axes))[1]
            axes = xp.linalg.solve(R.T, axes.T).T
        return axes @ xp.linalg.svd(axes, full_matrices=False)[2].T

    def _basis(self) -> Array:
        """Orthonormal directions along the hull, in the scaled variables."""
        backend, xp, size = self._problem.backend, self._problem.backend.xp, self._columns.size
        if self._E is None:
            return xp.eye(size, dtype=xp.float64, device=backend.device)
        rows = Subset(backend, independent_rows(self._E, self._claim.accuracy.for_rank, self._ledger))
        return xp.linalg.qr(self._E.take(rows.indices).dense().T, mode="complete")[0][:, rows.size :]
