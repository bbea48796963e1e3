"""Parts of a batch, which has a problem in each column: a few rows of each column, or some of the columns."""

from functools import cached_property
from typing import Any, NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array


class Slots:
    """Some of the `height` rows of each column: slot i of column j stands for row `rows[i, j]`.

    The `used` slots of a column come first, and the rest pad it to the `size` of the fullest.
    """

    def __init__(self, backend: Backend, rows: Array, used: Array, height: int) -> None:
        self._backend, self.rows, self.used, self._height = backend, rows, used, height
        self.size, self._count = rows.shape
        self._places = rows if self._count == 1 else rows * self._count + backend.arange(self._count)

    @classmethod
    def of(cls, backend: Backend, mask: Array) -> "Slots":
        """The rows that a mask picks."""
        xp, (height, count) = backend.xp, mask.shape
        if count == 1 and (rows := xp.nonzero(mask[:, 0])[0]).shape[0]:
            return cls(backend, rows[:, None], backend.full((rows.shape[0], 1), True), height)
        columns, rows = xp.nonzero(mask.T)
        sizes = xp.count_nonzero(mask, axis=0)
        size = max(int(xp.max(sizes)), 1)
        slot = backend.arange(rows.shape[0]) - backend.take(xp.cumulative_sum(sizes) - sizes, columns)
        rows = xp.reshape(backend.scatter(rows, slot * count + columns, size * count), (size, -1))
        return cls(backend, rows, backend.arange(size)[:, None] < sizes, height)

    def kept(self, mask: Array) -> "Slots":
        """Those of the slots that a mask picks."""
        return self._packed(self.rows, mask)

    def joined(self, rows: Array, used: Array) -> "Slots":
        """With further rows after these."""
        xp = self._backend.xp
        return self._packed(xp.concat([self.rows, rows]), xp.concat([self.used, used]))

    def _packed(self, rows: Array, mask: Array) -> "Slots":
        inner = Slots.of(self._backend, mask)
        return Slots(self._backend, inner.pick(rows), inner.used, self._height)

    def for_problems(self, columns: Array | slice) -> "Slots":
        backend = self._backend
        return Slots(backend, select(backend, self.rows, columns), select(backend, self.used, columns), self._height)

    def trimmed(self) -> "Slots":
        """Without the slots that no column uses."""
        xp = self._backend.xp
        size = max(int(xp.count_nonzero(xp.any(self.used, axis=1))), 1)
        return Slots(self._backend, self.rows[:size, :], self.used[:size, :], self._height)

    def pick(self, V: Array) -> Array:
        """V has a column for each of these, or one for all. With one column of slots, it may have any number."""
        if self._count == 1:
            return self._backend.take(V, self.rows[:, 0])
        return self._backend.take(self._backend.xp.reshape(V, (-1,)), self.rows if V.shape[1] == 1 else self._places)

    def put(self, V: Array, values: Array) -> Array:
        """V with the values of the used slots in their rows. V itself may be overwritten."""
        backend, xp = self._backend, self._backend.xp
        slots, places = self._live
        if self._count == 1:
            return backend.put(V, places, values[: slots.shape[0], :])
        values = backend.take(xp.reshape(values, (-1,)), slots)
        return xp.reshape(backend.put(xp.reshape(V, (-1,)), places, values), V.shape)

    @cached_property
    def _live(self) -> tuple[Array, Array]:
        """The slots that are used and their places, both flattened. Finding them makes the host wait."""
        xp = self._backend.xp
        slots = xp.nonzero(xp.reshape(self.used, (-1,)))[0]
        return slots, self._backend.take(xp.reshape(self._places, (-1,)), slots)

    def place(self, values: Array) -> Array:
        """The values of the used slots in their rows, among zeros."""
        backend = self._backend
        return self.put(
            backend.xp.zeros((self._height, values.shape[1]), dtype=values.dtype, device=backend.device), values
        )


class Retired:
    """Collects the results of the problems that leave a running batch, and puts them back in order."""

    def __init__(self, backend: Backend, count: int) -> None:
        self._backend, self._running = backend, backend.arange(count)
        self._results: list[Any] = []
        self._order: list[Array] = []

    def add(self, finished: Array, results: Any) -> Array:
        """Keep the results of the finished problems. Returns the indices of the rest."""
        backend, xp = self._backend, self._backend.xp
        done, rest = xp.nonzero(finished)[0], xp.nonzero(~finished)[0]
        self._results.append(select(backend, results, done))
        self._order.append(backend.take(self._running, done))
        self._running = backend.take(self._running, rest)
        return rest

    def with_last(self, result: Any) -> Any:
        if not self._results:
            return result
        backend, order = self._backend, self._backend.xp.concat([*self._order, self._running])
        return select(backend, join(backend, [*self._results, result]), backend.xp.argsort(order))


class Groups(NamedTuple):
    """The columns of a batch in groups, and the way back."""

    members: list[Array | slice]
    order: Array | None

    def joined(self, backend: Backend, pieces: list[Array]) -> Array:
        return pieces[0] if self.order is None else select(backend, join(backend, pieces), self.order)


def by_size(backend: Backend, mask: Array, depth: int) -> Groups:
    """Group the columns by their number of true entries, so that square matrices of that order need little padding
    and stay in the cache. Forming one may take as many vectors with `depth` entries."""
    xp, (height, count) = backend.xp, mask.shape

    def width(size: int) -> int:  # the most columns in a group
        return max(backend.machine.workspace // max(size * (16 * size + 2 * depth), 1), 1)

    if count <= width(height) or count <= width(int(xp.max(sizes := xp.count_nonzero(mask, axis=0)))):
        return Groups([slice(None)], None)
    order, members, begin = xp.argsort(-sizes), [], 0
    while begin < count:
        end = min(begin + width(int(sizes[int(order[begin])])), count)
        members.append(order[begin:end])
        begin = end
    return Groups(members, xp.argsort(order))


def select(backend: Backend, value: Any, columns: Array | slice) -> Any:
    """Some problems' share of a value. An array has a problem in each place of its last axis, or one place for all."""
    if hasattr(value, "for_problems"):
        return value.for_problems(columns)
    if isinstance(value, tuple):
        return type(value)(*(select(backend, item, columns) for item in value))
    if not getattr(value, "ndim", 0) or value.shape[-1] == 1:
        return value
    return value[..., columns] if isinstance(columns, slice) else backend.take_columns(value, columns)


def either(backend: Backend, mask: Array, this: Any, other: Any) -> Any:
    """Of two named tuples of arrays, this one for the problems that the mask picks and the other for the rest."""
    return type(this)(*(backend.xp.where(mask, a, b) for a, b in zip(this, other, strict=True)))


def replaced(backend: Backend, old: Any, chosen: Array, new: Any) -> Any:
    """An array, or a named tuple of them, with new values for the chosen problems."""
    xp, count = backend.xp, chosen.shape[0]
    # The new columns are joined on after the old, and each problem takes its own from one or the other.
    among_new = count - 1 + xp.cumulative_sum(xp.astype(chosen, xp.int64))
    return select(backend, join(backend, [old, new]), xp.where(chosen, among_new, backend.arange(count)))


def join(backend: Backend, pieces: list[Any]) -> Any:
    """Arrays, or named tuples of them, side by side."""
    first = pieces[0]
    if len(pieces) == 1 or first is None:
        return first
    if isinstance(first, tuple):
        return type(first)(*(join(backend, list(items)) for items in zip(*pieces, strict=True)))
    return backend.xp.concat(pieces, axis=-1)
