"""Products with a sparse matrix on all the cores. See sparse.h."""

from typing import Any

import numpy as np

from galahad_xp import kernels
from galahad_xp.core.types import Array

FORWARD, BACKWARD, NORMAL = range(3)

_LOW, _HIGH = 2, 3  # in a slab's record
_SLAB = 2**14  # the fewest entries that are worth a thread
_MOST_SLABS = 256
_SUMS = 2.5  # the slabs' own sums may take so many times the room of the result, or a quarter as many as A has entries


class Rows:
    """A matrix of compressed rows, whose indices have been checked."""

    def __init__(self, pointers: Array, columns: Array, values: Array, n: int) -> None:
        index = np.int32 if pointers.dtype == columns.dtype == np.int32 else np.int64
        self._o, self._n, self._size = len(pointers) - 1, n, int(pointers[-1])
        self._arrays = _plain(pointers, index), _plain(columns, index), _plain(values, float)
        self._slabs: dict[tuple[bool, int], Array] = {}
        self._threads = 0

    def multiply(self, product: int, V: Array) -> Array:
        given, height = self._o if product == BACKWARD else self._n, self._o if product == FORWARD else self._n
        if V.ndim != 2 or len(V) != given:
            raise ValueError(f"the product needs columns of length {given}, not shape {V.shape}")
        width = V.shape[1]
        slabs, image = self._cut(product != FORWARD, width), np.empty((height, width))
        has_sums = product != FORWARD and len(slabs) > 1
        sums = np.empty((slabs[:, _HIGH] - slabs[:, _LOW]).sum() * width) if has_sums else image
        kernels.build.multiply(
            *self._arrays, slabs, _plain(V, float), sums, image, self._n, self._threads, width, product
        )
        return image

    def gram(self, weights: Array | None) -> Array:
        """Each task reads all the indices, so there are only a few for each entry of a row."""
        weights = np.ones(self._o) if weights is None else _plain(weights, float).reshape(self._o)
        slabs, G, length = self._cut(False, 1), np.empty((self._n, self._n)), self._size // max(self._o, 1)
        tasks = min(max(length // 8, 2), max(self._threads, 1))
        kernels.build.gram(*self._arrays, slabs, weights, G, self._n, self._threads, tasks)
        return G

    def with_columns(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The values, the columns and the pointers of the matrix with these distinct columns."""
        index, slabs = self._arrays[0].dtype, self._cut(False, 1)
        places, pointers = np.full(self._n, -1, index), np.empty(self._o + 1, index)
        places[chosen] = np.arange(len(chosen), dtype=index)
        kernels.build.count_kept(*self._arrays, slabs, places, pointers, self._n, self._threads)
        columns, values = np.empty(pointers[-1], index), np.empty(pointers[-1])
        kernels.build.copy_kept(*self._arrays, slabs, places, pointers, columns, values, self._n, self._threads)
        return values, columns, pointers

    def _cut(self, with_sums: bool, width: int) -> Array:
        if (slabs := self._slabs.get((with_sums, width))) is None:
            count = min(self._size * width // _SLAB, _MOST_SLABS)
            if count < 2:
                slabs = np.array([[0, self._o, 0, self._n, 0]], np.int64)
            else:
                self._threads = self._threads or kernels.threads()
                slabs = self._even_slabs(1 << count.bit_length() - 1, with_sums, width)
            self._slabs[with_sums, width] = slabs
        return slabs

    def _even_slabs(self, count: int, with_sums: bool, width: int) -> Array:
        """Neighbours are joined until their sums take little room."""
        pointers, columns = self._arrays[0], self._arrays[1][: self._size]
        first = np.searchsorted(pointers, (np.arange(count) * self._size // count).astype(pointers.dtype))
        first = np.unique(first[pointers[first] < self._size])  # so that each has an entry
        low = high = np.zeros_like(first)
        if with_sums:
            low, high = np.minimum.reduceat(columns, pointers[first]), np.maximum.reduceat(columns, pointers[first]) + 1
        while (high - low).sum() > max(_SUMS * self._n, self._size / (4 * width)):
            pairs = np.arange(0, len(first), 2)
            first, low, high = first[pairs], np.minimum.reduceat(low, pairs), np.maximum.reduceat(high, pairs)
        places = np.cumsum(high - low) - (high - low)
        return np.stack([first, np.append(first[1:], self._o), low, high, places], axis=1, dtype=np.int64)


def _plain(array: Array, dtype: Any) -> Array:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()
