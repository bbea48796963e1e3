"""Where the entries of a sparse matrix are."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from galahad_xp.core.types import Array


class Pattern:
    """Compressed rows: those of row i are columns[pointers[i] : pointers[i + 1]], in rising order.

    The indices have 32 bits if that is enough, since a product spends its time on reading them.
    """

    def __init__(self, backend: Any, pointers: Array, columns: Array, shape: tuple[int, int]) -> None:
        xp = backend.xp
        self.backend, self.shape, self.size = backend, shape, int(columns.shape[0])
        self.index_type = index_type(xp, shape, self.size)
        self.pointers, self.columns = (xp.astype(V, self.index_type, copy=False) for V in (pointers, columns))

    @cached_property
    def multiply(self) -> Callable[[Array, Array], Array]:
        """From the values of a matrix with this pattern, and V, to their product."""
        return self.backend.multiplier(self)

    def counts(self) -> Array:
        return self.pointers[1:] - self.pointers[:-1]

    def places(self) -> Array:
        """The number of each entry."""
        return self.backend.xp.arange(self.size, dtype=self.index_type, device=self.backend.device)

    def rows(self) -> Array:
        """The row of each entry. It is as large as `columns`, and so is not kept."""
        xp = self.backend.xp
        return xp.astype(xp.searchsorted(self.pointers[1:], self.places(), side="right"), self.index_type)

    def keys(self) -> Array:
        """The place of each entry in the flattened matrix."""
        xp = self.backend.xp
        return xp.astype(self.rows(), xp.int64) * self.shape[1] + self.columns

    def is_ordered(self) -> bool:
        """Whether the columns do rise within each row, as a caller's may not."""
        xp = self.backend.xp
        if self.size < 2:
            return True
        falls = xp.astype(xp.nonzero(self.columns[1:] <= self.columns[:-1])[0] + 1, self.index_type)
        return bool(xp.all(xp.take(self.pointers, xp.searchsorted(self.pointers, falls)) == falls))

    def equals(self, other: "Pattern") -> bool:
        xp = self.backend.xp
        if (self.shape, self.size) != (other.shape, other.size):
            return False
        return bool(xp.all(self.pointers == other.pointers) & xp.all(self.columns == other.columns))


def index_type(xp: Any, shape: tuple[int, int], size: int) -> Any:
    return xp.int32 if max(*shape, size) < 2**31 else xp.int64


def pointers_of(backend: Any, counts: Array) -> Array:
    """The pointers of rows with so many entries."""
    xp = backend.xp
    return xp.concat([backend.full(1, 0), xp.cumulative_sum(xp.astype(counts, xp.int64))])
