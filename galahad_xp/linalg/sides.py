"""The inequalities of a box, as one list."""

import copy

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import select


class Subset:
    """The rows that a column of booleans picks."""

    def __init__(self, backend: Backend, mask: Array) -> None:
        self._backend, self.total = backend, mask.shape[0]
        self.indices = backend.xp.nonzero(mask[:, 0])[0]
        self.size: int = self.indices.shape[0]

    @classmethod
    def whole(cls, backend: Backend, total: int) -> "Subset":
        """All of them. Unlike a search of a mask, this does not wait for a device."""
        subset = object.__new__(cls)
        subset._backend, subset.indices, subset.size, subset.total = backend, backend.arange(total), total, total
        return subset

    def pick(self, V: Array) -> Array:
        return V if self.size == self.total else self._backend.take(V, self.indices)

    def place(self, V: Array) -> Array:
        """The rows back where they came from, among zeros."""
        return V if self.size == self.total else self._backend.scatter(V, self.indices, self.total)


class Sides:
    """The finite lower bounds, then the finite upper bounds, of the variables that are not fixed.

    With S the matrix of `gather`, the inequalities read S v - `bound` >= 0. The bounds may have a column for each
    problem of a batch. A side that only other problems have then reads 0 + 1 >= 0.
    """

    def __init__(self, backend: Backend, lower: Array, upper: Array) -> None:
        xp = self._xp = backend.xp
        low, high = xp.isfinite(lower) & (lower < upper), xp.isfinite(upper) & (lower < upper)
        self._backend = backend
        self._live = None  # 1 where a problem has a side and 0 where not, unless each has them all
        self.lower, self.upper = (Subset(backend, xp.any(mask, axis=1)[:, None]) for mask in (low, high))
        self.size = self.lower.size + self.upper.size
        self.bound = self.pick(*xp.broadcast_arrays(lower, -upper))
        if low.shape[1] > 1 and not xp.all(live := self.pick(low, high)):
            self._live, self.bound = xp.astype(live, xp.float64), xp.where(live, self.bound, -1.0)

    def for_problems(self, columns: Array | slice) -> "Sides":
        sides = copy.copy(self)
        sides.bound, sides._live = (select(self._backend, V, columns) for V in (self.bound, self._live))
        return sides

    def pick(self, for_lower: Array, for_upper: Array) -> Array:
        """A value for each side, from its variable's."""
        if not self.upper.size:
            return self.lower.pick(for_lower)
        return self._xp.concat([self.lower.pick(for_lower), self.upper.pick(for_upper)])

    def _alive(self, values: Array) -> Array:
        return values if self._live is None else self._xp.where(self._live > 0, values, self._xp.zeros_like(values))

    def split(self, values: Array) -> tuple[Array, Array]:
        """The values of the lower and of the upper sides, each by variable."""
        count, values = self.lower.size, self._alive(values)
        return self.lower.place(values[:count, :]), self.upper.place(values[count:, :])

    def gather(self, V: Array) -> Array:
        """S V."""
        return self._alive(self.pick(V, -V) if self.upper.size else self.lower.pick(V))

    def spread(self, values: Array) -> Array:
        """S' values."""
        return self._xp.subtract(*self.split(values)) if self.upper.size else self.lower.place(self._alive(values))

    def total(self, values: Array) -> Array:
        """The diagonal of S' diag(values) S."""
        return self._xp.add(*self.split(values)) if self.upper.size else self.lower.place(self._alive(values))
