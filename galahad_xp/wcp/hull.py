"""The affine hull of a set: the directions along it, and the variables that none of them moves."""

from collections.abc import Iterator

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import Array
from galahad_xp.linalg.rank import independent_rows
from galahad_xp.linalg.saddle import Saddle, diagonal_saddle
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
        self._problem, self._claim, self._control, self._ledger = problem, claim, control, ledger
        self.held = (problem.lower == problem.upper) | claim.flat.lower | claim.flat.upper
        self._rows = Subset(problem.backend, claim.binding[problem.n :, :])
        self._columns = Subset(problem.backend, ~self.held[: problem.n, :])
        self._saddle: Saddle | None = None

    def _factorizations(self) -> Iterator[Saddle]:
        """Ever more careful ones. The normal equations lose a long chain of differences."""
        backend, libraries = self._problem.backend, (self._control.symmetric_linear_solver,) * 2
        E = self._equalities()
        if not self._control.remove_dependencies:
            kept = independent_rows(E, self._claim.accuracy.for_rank, self._ledger)
            self._rows = Subset(backend, self._rows.place(kept))
            E = self._equalities()
        self._scale, self._unit = equilibration(E)
        self._E = E = E.scaled(self._scale, self._unit)
        for saddle in (diagonal_saddle(E, libraries, self._ledger), StiffForm(None, E, None, libraries, self._ledger)):
            saddle.factorize(backend.full((E.shape[1], 1), 1.0), backend.full((E.shape[0], 1), 0.0))
            yield saddle
        while saddle.try_next_library():
            yield saddle

    def _equalities(self) -> Matrix:
        return self._problem.cleaned.take(self._rows.indices, self._columns.indices)

    def _solve(self, saddle: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        """d and y with d + E'y = top and E d = bottom."""
        xp, size = self._problem.backend.xp, self._columns.size
        V = saddle.solve(xp.concat([top, bottom]), _TOLERANCE, _REFINEMENTS).V
        for _ in range(_PASSES - 1):
            V = V + saddle.solve(xp.concat([0 * top, bottom - self._E @ V[:size, :]]), _TOLERANCE, _REFINEMENTS).V
        return V[:size, :], V[size:, :]

    def constant(self) -> Array | None:
        """A mask of the variables that have one value all over the set. None if the judge is not convinced."""
        problem, claim, backend, xp = self._problem, self._claim, self._problem.backend, self._problem.backend.xp
        rows, columns, held = self._rows, self._columns, self.held[: problem.n, :]
        if not (rows.size and columns.size) or judge.proves_moving(problem, claim, self._control):
            return held
        random = backend.random((columns.size + rows.size, _PROBES))
        top = random[: columns.size, :]
        for saddle in self._factorizations():
            d, y = self._solve(saddle, top, backend.full((self._rows.size, _PROBES), 0.0))
            errors = judge.rounding_of_rows(problem, abs(self._E), d, 1.0) * random[-self._rows.size :, :]
            noise = self._solve(saddle, 0 * top, errors)[0]
            d, noise, unit = (columns.place(self._unit * V) for V in (d, noise, xp.ones_like(self._unit)))
            proof = Projection(unit, columns.place(top), d, self._rows.place(self._scale * y), noise)
            if (constant := judge.constant_by(problem, claim, self._control, proof)) is not None:
                self._saddle = saddle
                return constant
        return None

    def directions(self, width: int) -> Iterator[Array]:
        """Random directions that span the hull, so many at a time."""
        backend, columns = self._problem.backend, self._columns
        if not (self._rows.size and columns.size):
            xp, places = backend.xp, backend.arange(columns.size)
            for begin in range(0, columns.size, width):
                yield columns.place(
                    xp.astype(places[:, None] == places[begin : min(begin + width, columns.size)], xp.float64)
                )
            return
        saddle = self._saddle or next(self._factorizations())
        dimension = columns.size - self._rows.size
        random = backend.random((columns.size, dimension))
        for begin in range(0, dimension, width):
            top = random[:, begin : min(begin + width, dimension)]
            yield columns.place(
                self._unit * self._solve(saddle, top, backend.full((self._rows.size, top.shape[1]), 0.0))[0]
            )
