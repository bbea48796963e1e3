"""The `Matrix` protocol on a pattern and an array of values."""

import weakref
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from galahad_xp.backends.device.pattern import Pattern, pointers_of
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array, Map


class DeviceMatrix(ABC):
    """Every operation but `host` runs on the device. A subclass says where the pattern and the values come from."""

    is_sparse = True

    def __init__(self, backend: Any, shape: tuple[int, int], nnz: int) -> None:
        self.backend, self.shape, self.nnz = backend, shape, nnz

    @property
    @abstractmethod
    def pattern(self) -> Pattern: ...

    @property
    @abstractmethod
    def values(self) -> Array: ...

    @property
    @abstractmethod
    def T(self) -> "DeviceMatrix": ...

    def __matmul__(self, V: Array) -> Array:
        if not self.nnz or not V.shape[1]:
            return self.backend.full((self.shape[0], V.shape[1]), 0.0)
        return self.pattern.multiply(self.values, V)

    def normal(self, V: Array) -> Array:
        return self.T @ (self @ V)

    def __add__(self, other: Matrix) -> Matrix:
        if not isinstance(other, DeviceMatrix):
            return other + self
        if not other.nnz:
            return self
        xp = self.backend.xp
        keys, values = xp.concat([self.pattern.keys(), other.pattern.keys()]), xp.concat([self.values, other.values])
        total = from_keys(self.backend, values, keys, self.shape)
        return total.kept(total.values != 0)

    def __neg__(self) -> Matrix:
        return Mapped(self, lambda values: -values)

    def __abs__(self) -> Matrix:
        return Mapped(self, abs)

    def squared(self) -> Matrix:
        return Mapped(self, lambda values: values * values)

    def logarithms(self) -> tuple[Matrix, Matrix]:
        xp = self.backend.xp
        return (
            Mapped(self, lambda values: xp.astype(values != 0, xp.float64)),
            Mapped(self, lambda values: xp.log(xp.where(values != 0, abs(values), 1.0))),
        )

    def copy(self) -> Matrix:
        pattern, asarray = self.pattern, self.backend.xp.asarray
        pointers, columns, values = (asarray(V, copy=True) for V in (pattern.pointers, pattern.columns, self.values))
        return Stored(Pattern(self.backend, pointers, columns, self.shape), values)

    def column_squares(self) -> Array:
        return self.T.squared() @ self.backend.full((self.shape[0], 1), 1.0)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        xp, pattern, values = self.backend.xp, self.pattern, self.values
        if rows is not None:
            values = values * xp.take(rows[:, 0], pattern.rows())
        if columns is not None:
            values = values * xp.take(columns[:, 0], pattern.columns)
        return Stored(pattern, values)

    def take(self, rows: Array | None = None, columns: Array | None = None) -> Matrix:
        matrix = self if rows is None else self._rows(rows)
        return matrix if columns is None else matrix.T._rows(columns).T

    def _rows(self, rows: Array) -> "DeviceMatrix":
        backend, xp, old = self.backend, self.backend.xp, self.pattern
        pointers = pointers_of(backend, xp.take(old.counts(), rows))
        at = backend.arange(int(pointers[-1]))
        at = at + xp.take(xp.take(old.pointers, rows) - pointers[:-1], xp.searchsorted(pointers[1:], at, side="right"))
        pattern = Pattern(backend, pointers, xp.take(old.columns, at), (rows.shape[0], self.shape[1]))
        return Stored(pattern, xp.take(self.values, at))

    def kept(self, mask: Array) -> "DeviceMatrix":
        """The matrix with only the entries that a mask picks."""
        xp, old = self.backend.xp, self.pattern
        at = xp.nonzero(mask)[0]
        pointers = xp.searchsorted(at, xp.astype(old.pointers, xp.int64))
        return Stored(Pattern(self.backend, pointers, xp.take(old.columns, at), self.shape), xp.take(self.values, at))

    def band(self, below: int, above: int) -> "DeviceMatrix":
        m, n = self.shape
        if below >= m - 1 and above >= n - 1:
            return self
        if below <= -n or above <= -m:
            return from_keys(self.backend, self.backend.full(0, 0.0), self.backend.full(0, 0), self.shape)
        offsets = self.pattern.columns - self.pattern.rows()
        return self.kept((offsets >= -min(below, m)) & (offsets <= min(above, n)))

    def up_to(self, rows: Array, columns: Array) -> Matrix:
        xp, pattern = self.backend.xp, self.pattern
        most = xp.take(rows[:, 0], pattern.rows())
        most *= xp.take(columns[:, 0], pattern.columns)
        return self.kept((abs(self.values) <= most) & (self.values != 0))

    def is_symmetric(self) -> bool:
        return self.pattern.equals(self.T.pattern) and bool(self.backend.xp.all(self.values == self.T.values))

    def gram(self, weights: Array | None = None) -> Matrix:
        return self.T.product(self if weights is None else self.scaled(rows=weights))

    def dense_gram(self, weights: Array | None = None) -> Array:
        return self.gram(weights).dense()

    def product(self, other: Matrix) -> Matrix:
        backend, shape = self.backend, (self.shape[0], other.shape[1])
        other = other if other.is_sparse else backend.compressed(other.dense())
        if not (self.nnz and other.nnz):
            return from_keys(backend, backend.full(0, 0.0), backend.full(0, 0), shape)
        return backend.checked_product(self, other)

    def diagonal(self) -> Array:
        return (self.band(0, 0) @ self.backend.full((self.shape[1], 1), 1.0))[: min(self.shape), :]

    def row_counts(self) -> Array:
        return self.backend.xp.astype(self.pattern.counts(), self.backend.xp.int64)

    def row_spans(self) -> Array:
        xp, pattern = self.backend.xp, self.pattern
        if not self.nnz:
            return self.row_counts()
        filled = pattern.counts() > 0
        last, first = (
            xp.take(pattern.columns, xp.where(filled, at, 0))
            for at in (pattern.pointers[1:] - 1, pattern.pointers[:-1])
        )
        return xp.astype(last - first, xp.int64)

    def dense(self) -> Array:
        m, n = self.shape
        return self.backend.xp.reshape(self.backend.scatter(self.values, self.pattern.keys(), m * n), (m, n))

    def host(self) -> Any:
        return self._host

    @cached_property
    def _host(self) -> Any:
        return self.backend.download(self)


class Stored(DeviceMatrix):
    """Its transpose gets rows of its own: a transposed product is slower, and does not repeat its rounding."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        super().__init__(pattern.backend, pattern.shape, pattern.size)
        self._pattern, self._values = pattern, values
        self._transpose: Stored | None = None
        self._origin: weakref.ref[Stored] | None = None  # a cycle would hold the device's memory until a collection

    @property
    def pattern(self) -> Pattern:
        return self._pattern

    @property
    def values(self) -> Array:
        return self._values

    @property
    def T(self) -> "Stored":
        if self._origin is not None and (origin := self._origin()) is not None:
            return origin
        if self._transpose is None:
            transpose: Stored = self.backend.transposed(self)
            transpose._origin, self._transpose = weakref.ref(self), transpose
        return self._transpose

    def transposed_for_good(self) -> "Stored":
        """The transpose, which keeps this matrix as its own transpose."""
        transpose: Stored = self.backend.transposed(self)
        transpose._transpose, self._origin = self, weakref.ref(transpose)
        return transpose


class Mapped(DeviceMatrix):
    """A function of each entry of another matrix. It takes no memory, for one more pass at each product."""

    def __init__(self, source: DeviceMatrix, function: Map) -> None:
        super().__init__(source.backend, source.shape, source.nnz)
        self._source, self._function = source, function

    @property
    def pattern(self) -> Pattern:
        return self._source.pattern

    @property
    def values(self) -> Array:
        return self._function(self._source.values)

    @property
    def T(self) -> DeviceMatrix:
        return Mapped(self._source.T, self._function)


def from_keys(backend: Any, values: Array, keys: Array, shape: tuple[int, int]) -> Stored:
    """The matrix with these values at these places of its flattened form. Duplicates are summed."""
    xp, size, width = backend.xp, keys.shape[0], max(shape[1], 1)
    if size > 1:
        order = xp.argsort(keys, stable=True)
        keys, values = xp.take(keys, order), xp.take(values, order)
        starts = xp.nonzero(xp.concat([backend.full(1, True), keys[1:] != keys[:-1]]))[0]
        if starts.shape[0] < size:  # differences of a cumulative sum would lose the small entries
            runs = Pattern(
                backend, xp.concat([starts, backend.full(1, size)]), backend.arange(size), (starts.shape[0], size)
            )
            keys, values = xp.take(keys, starts), runs.multiply(values, backend.full((size, 1), 1.0))[:, 0]
    pointers = xp.searchsorted(keys, backend.arange(shape[0] + 1) * width)
    return Stored(Pattern(backend, pointers, keys % width, shape), values)
