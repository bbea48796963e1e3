"""The feasible set, as the methods see it."""

from typing import Protocol

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import quotient
from galahad_xp.linalg.sides import Subset


class Cohorts:
    """Disjoint sets of variables, each of which sums to one: the constraints E x = 1."""

    def __init__(self, backend: Backend, labels: Array, count: int) -> None:
        xp = backend.xp
        self._backend, self.count = backend, count
        self.labels = xp.where(labels < 0, count, labels)  # `count` itself stands for no cohort
        self._members = xp.nonzero(labels >= 0)[0]
        self._everyone = self._members.shape[0] == labels.shape[0]
        self.is_whole = self._everyone and count == 1  # one simplex holds every variable
        self._matrix: Matrix | None = None

    @property
    def matrix(self) -> Matrix:
        """E."""
        if self._matrix is None:
            backend, members = self._backend, self._members
            ones, rows = backend.full(members.shape[0], 1.0), backend.take(self.labels, members)
            self._matrix = backend.sparse(ones, rows, members, (self.count, self.labels.shape[0]))
        return self._matrix

    def sum(self, V: Array) -> Array:
        """E V."""
        if self.is_whole:
            return self._backend.xp.sum(V, axis=0, keepdims=True)
        return self.matrix @ V

    def spread(self, Y: Array) -> Array:
        """E' Y, or something that broadcasts to it."""
        backend, xp = self._backend, self._backend.xp
        if self._everyone:
            return Y if self.count == 1 else backend.take(Y, self.labels)
        return backend.take(xp.concat([Y, xp.zeros_like(Y[:1, :])]), self.labels)

    def mean(self, V: Array, weights: Array) -> Array:
        return quotient(self._backend, self.sum(weights * V), self.sum(weights))

    def shared_out(self, amounts: Array, weights: Array) -> Array:
        """Each cohort's amount, divided among its variables in proportion to their weights."""
        return weights * self.spread(quotient(self._backend, amounts, self.sum(weights)))


class Region(Protocol):
    """Bounds on the variables, and perhaps cohorts."""

    lower: Array
    upper: Array
    cohorts: Cohorts | None

    def enter(self, x: Array) -> Array:
        """A feasible point near any x. What is on or beyond a bound ends exactly on it."""

    def reduce(self, g: Array, weights: Array) -> Array:
        """g - E'y, for the multipliers y that make it least in the norm of these weights."""

    def restricted(self, subset: Subset) -> "Region":
        """The region of some variables, among which is every one of a cohort that is not zero."""

    def arc(self, x: Array, move: Array, weights: Array) -> tuple[Array, Array]:
        """Project x + move, for a feasible x and E move = 0, in the metric of the inverse weights.

        Returns the point and the step to it. The step is not rounded to the size of x, so that a
        residual updated with it keeps its own accuracy.
        """
