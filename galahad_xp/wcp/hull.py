"""The affine hull of a set: the directions along it, and the variables that none of them moves."""

from collections.abc import Iterator
from dataclasses import replace

from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.saddle import diagonal_saddle
from galahad_xp.linalg.scaling import equilibration
from galahad_xp.linalg.sides import Subset
from galahad_xp.wcp import judge
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.newton import StiffForm
from galahad_xp.wcp.problem import Claim, Problem, Projection

_PROBES = 2  # random directions. One may miss a variable by chance.
_TOLERANCE, _REFINEMENTS = 1e-8, 10  # of each solve
_PASSES = 3  # each removes the rounding of the one before


class Hull:
    """E dx = 0 in the variables that no bound holds, for independent rows E that are scaled to be balanced."""

    def __init__(self, problem: Problem, claim: Claim, control: Control, ledger: Ledger) -> None:
        backend, n = problem.backend, problem.n
        self._problem, self._control, self._ledger, self._backend = problem, control, ledger, backend
        self.held = (problem.lower == problem.upper) | claim.flat.lower | claim.flat.upper
        self._rows, self._columns = Subset(backend, claim.binding[n:, :]), Subset(backend, ~self.held[:n, :])
        if not control.remove_dependencies:
            E = problem.cleaned.take(self._rows.indices, self._columns.indices)
            kept = self._rows.place(independent_rows(E, claim.accuracy.for_rank, ledger))
            self._rows, claim = (
                Subset(backend, kept),
                replace(claim, binding=backend.xp.concat([self.held[:n, :], kept])),
            )
        self._claim, self._is_factorized = claim, False

    def _factorizations(self) -> Iterator[None]:
        """Ever more careful ones. The normal equations lose a long chain of differences."""
        backend, libraries = self._backend, (self._control.symmetric_linear_solver,) * 2
        E = self._problem.cleaned.take(self._rows.indices, self._columns.indices)
        self._scale, self._unit = equilibration(E)
        self._E, self._is_factorized = E.scaled(self._scale, self._unit), True
        forms = (
            diagonal_saddle(self._E, libraries, self._ledger),
            StiffForm(None, self._E, None, libraries, self._ledger),
        )
        for self._saddle in forms:
            self._saddle.factorize(backend.full((E.shape[1], 1), 1.0), backend.full((E.shape[0], 1), 0.0))
            yield
        while self._saddle.try_next_library():
            yield

    def _solve(self, top: Array, bottom: Array | None = None) -> tuple[Array, Array]:
        """d and y with d + E'y = top and E d = bottom, which is zero by default."""
        xp, size = self._backend.xp, self._columns.size
        bottom = self._backend.full((self._rows.size, top.shape[1]), 0.0) if bottom is None else bottom
        V = self._saddle.solve(xp.concat([top, bottom]), _TOLERANCE, _REFINEMENTS).V
        for _ in range(_PASSES - 1):
            left = bottom - self._E @ V[:size, :]
            V = V + self._saddle.solve(xp.concat([0 * top, left]), _TOLERANCE, _REFINEMENTS).V
        return V[:size, :], V[size:, :]

    def constant(self) -> Array | None:
        """A mask of the variables that have one value all over the set. None if the judge is not convinced."""
        problem, claim, rows, columns = self._problem, self._claim, self._rows, self._columns
        if not (rows.size and columns.size) or judge.proves_moving(problem, claim, self._control):
            return self.held[: problem.n, :]
        random = self._backend.random((columns.size + rows.size, _PROBES))
        top, errors = random[: columns.size, :], random[columns.size :, :]
        for _ in self._factorizations():
            d, y = self._solve(top)
            noise = self._solve(0 * top, errors * judge.rounding_of_rows(problem, abs(self._E), d, 1.0))[0]
            d, noise, unit = (columns.place(self._unit * V) for V in (d, noise, 1.0))
            proof = Projection(unit, columns.place(top), d, rows.place(self._scale * y), noise)
            if (constant := judge.constant_by(problem, claim, self._control, proof)) is not None:
                return constant
        return None

    def directions(self, width: int) -> Iterator[Array]:
        """Directions that span the hull, so many at a time."""
        backend, xp, columns = self._backend, self._backend.xp, self._columns
        dimension, places = columns.size - self._rows.size, backend.arange(columns.size)
        if self._rows.size and dimension and not self._is_factorized:
            next(self._factorizations())
        random = backend.random((columns.size, dimension)) if self._rows.size else None
        for begin in range(0, dimension, width):
            panel = slice(begin, min(begin + width, dimension))
            if random is None:
                yield columns.place(xp.astype(places[:, None] == places[panel], xp.float64))
            else:
                yield columns.place(self._unit * self._solve(random[:, panel])[0])
