"""A sparse matrix that is made of others, and is assembled only if it has to be."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

from galahad_xp.backends.device.matrix import DeviceMatrix, Stored
from galahad_xp.backends.device.pattern import Pattern, index_type, pointers_of
from galahad_xp.core.types import Array


class Piece(NamedTuple):
    matrix: DeviceMatrix
    top: int
    left: int


class Blocks(DeviceMatrix):
    """In each row and each column, the entries of an earlier piece come before those of a later one."""

    def __init__(self, backend: Any, shape: tuple[int, int], pieces: Iterable[Piece]) -> None:
        self._pieces: list[Piece] = []
        for M, top, left in pieces:
            inner = M._pieces if isinstance(M, Blocks) else [Piece(M, 0, 0)]
            self._pieces += [Piece(p.matrix, top + p.top, left + p.left) for p in inner if p.matrix.nnz]
        super().__init__(backend, shape, sum(piece.matrix.nnz for piece in self._pieces))

    @property
    def pattern(self) -> Pattern:
        return self._whole.pattern

    @property
    def values(self) -> Array:
        return self._whole.values

    @property
    def T(self) -> DeviceMatrix:
        return Blocks(self.backend, self.shape[::-1], (Piece(M.T, left, top) for M, top, left in self._pieces))

    def __matmul__(self, V: Array) -> Array:
        product = self.backend.full((self.shape[0], V.shape[1]), 0.0)
        for M, top, left in self._pieces:
            product[top : top + M.shape[0], :] += M @ V[left : left + M.shape[1], :]
        return product

    def band(self, below: int, above: int) -> DeviceMatrix:
        pieces = (Piece(M.band(below + left - top, above - left + top), top, left) for M, top, left in self._pieces)
        return Blocks(self.backend, self.shape, pieces)

    @cached_property
    def _host(self) -> Any:
        return self.assembled().host()

    @cached_property
    def _whole(self) -> Stored:
        return self.assembled()

    def assembled(self) -> Stored:
        """Each piece is copied straight to its places, so nothing is sorted."""
        backend, xp, counts = self.backend, self.backend.xp, self.backend.full(self.shape[0], 0)
        for M, top, _ in self._pieces:
            counts[top : top + M.shape[0]] += M.row_counts()
        pointers, kind = pointers_of(backend, counts), index_type(xp, self.shape, self.nnz)
        columns, values = xp.zeros(self.nnz, dtype=kind, device=backend.device), backend.full(self.nnz, 0.0)
        free = pointers[:-1] + 0  # the next place in each row
        for M, top, left in self._pieces:
            rows, pattern = slice(top, top + M.shape[0]), M.pattern
            at = xp.take(xp.astype(free[rows] - pattern.pointers[:-1], kind), pattern.rows()) + pattern.places()
            columns = backend.put(columns, at, xp.astype(pattern.columns, kind, copy=False) + left)
            values = backend.put(values, at, M.values)
            free[rows] += M.row_counts()
        return Stored(Pattern(backend, pointers, columns, self.shape), values)


def upper_triangle(K: DeviceMatrix) -> Stored:
    """The first entry of each row is on the diagonal, even if it is zero."""
    pieces = K.backend.diagonal_matrix(K.diagonal()), K.band(-1, K.shape[0])
    return Blocks(K.backend, K.shape, (Piece(M, 0, 0) for M in pieces)).assembled()


def values_in(pattern: Pattern, M: DeviceMatrix) -> Array | None:
    """The values of a triangle in the places of an earlier one, or None if they do not fit."""
    backend, xp = M.backend, M.backend.xp
    if pattern.equals(M.pattern):
        return M.values
    if pattern.shape != M.shape:
        return None
    known, wanted = pattern.keys(), M.pattern.keys()
    places = xp.searchsorted(known, wanted)
    return backend.scatter(M.values, places, pattern.size) if xp.all(xp.take(known, places) == wanted) else None
