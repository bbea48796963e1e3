"""The matrices of a batch of problems: one that they share, or a stack with one for each.

A product maps column i by the matrix of problem i. Square blocks and sets of columns come with the problem first,
as `matmul` takes them. A price is an estimate of seconds. `Stack`'s methods mean what `Shared`'s do.
"""

from functools import cached_property
from typing import Any, TypeAlias

from galahad_xp.backends.machine import CPU
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.operator import Operator, estimated_squares, probed_squares
from galahad_xp.linalg.sides import Subset
from galahad_xp.linalg.slots import select
from galahad_xp.linalg.structure import block

_STRIPS = 64  # of the workspace: so much stays in the cache


class Shared:
    """One matrix or operator. Each problem scales its rows by its column of `roots`, the roots of its weights."""

    def __init__(self, matrix: Any, roots: Array | None = None) -> None:
        self.backend: Backend = matrix.backend
        self.shape: tuple[int, int] = matrix.shape
        self.matrix, self.roots = matrix, roots
        self.is_operator = isinstance(matrix, Operator)
        self.is_sparse: bool = not self.is_operator and matrix.is_sparse
        self.is_common = roots is None  # whether all the problems have the very same matrix
        self.precision: float = matrix.precision if self.is_operator else EPS
        self._spent = 0.0  # seconds, in `grams`

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def __matmul__(self, V: Array) -> Array:
        return self.matrix @ V if self.roots is None else self.roots * (self.matrix @ V)

    def residual(self, V: Array, B: Array) -> Array:
        dense = self.is_common and not (self.is_sparse or self.is_operator)
        return self.backend.residual(self.array, V, B) if dense else self @ V - B

    def back(self, R: Array) -> Array:
        """The product with the transpose."""
        return self._transpose @ (R if self.roots is None else self.roots * R)

    def normal(self, V: Array) -> Array:
        """A'A V."""
        return self.matrix.normal(V) if self.is_sparse and self.is_common else self.back(self @ V)

    def price(self, count: int) -> float:
        """Of a product for so many problems. An operator is taken to cost as much as an FFT."""
        machine, (o, n) = self.backend.machine, self.shape
        if self.is_operator or self.is_sparse:
            entries = 40 * (o + n) if self.is_operator else self.matrix.nnz
            return 5 * machine.call + machine.entry * count * (entries + 2 * (o + n))
        return machine.call + o * n * max(machine.entry, 2 * count * machine.flop) + count * (o + n) * machine.entry

    def gram_price(self) -> float:
        machine, (o, n) = self.backend.machine, self.shape
        if self.is_sparse:
            return (1 if self._has_room_for_gram else 8) * CPU.entry * self.matrix.nnz**2 / o + 2 * CPU.entry * n * n
        return machine.flop * o * n * n + machine.entry * n * n

    def for_problems(self, columns: Array | slice) -> "Shared":
        return self if self.roots is None else Shared(self.matrix, select(self.backend, self.roots, columns))

    def scaled(self, rows: Array) -> "Shared":
        rows = rows if self.roots is None else rows * self.roots
        return Shared(self.matrix.scaled(rows)) if rows.shape[1] == 1 else Shared(self.matrix, rows)

    def above(self, below: Any) -> "Shared":
        """With a further matrix under it. There must be no roots yet."""
        if self.is_operator or isinstance(below, Operator):
            return Shared(Operator.of(self.matrix).above(below))
        return Shared(block([[self.matrix], [below]]))

    def restricted(self, subset: Subset, rows_too: bool = False) -> "Shared":
        """Some of the columns."""
        if self.is_operator:
            return Shared(self.matrix.restricted(subset), self.roots)
        return Shared(self.matrix.take(subset.indices if rows_too else None, subset.indices), self.roots)

    def on_face(self, free: Array) -> "Shared":
        """See `Operator.on_face`."""
        return Shared(self.matrix.on_face(free), self.roots)

    def magnitudes(self) -> "Shared":
        """|A|, for products. Those of an operator are estimates."""
        backend, xp, (o, n) = self.backend, self.backend.xp, self.shape
        height = max(backend.machine.workspace // (_STRIPS * n), 1)
        if self.is_operator or self.is_sparse or o <= 4 * height:
            return Shared(abs(self.matrix), self.roots)
        strips = [slice(begin, min(begin + height, o)) for begin in range(0, o, height)]  # which spare a copy of A

        def forward(V: Array) -> Array:
            return xp.concat([xp.abs(self.array[rows, :]) @ V for rows in strips])

        def backward(R: Array) -> Array:
            return sum(xp.abs(self.array[rows, :]).T @ R[rows, :] for rows in strips)

        return Shared(Operator(backend, self.shape, forward, backward, EPS), self.roots)

    def without_roots(self) -> tuple["Shared", Array | None]:
        return self if self.roots is None else Shared(self.matrix), self.roots

    def packed(self) -> "Shared":
        """Laid out for quick products."""
        return self

    def envelope(self) -> "Shared":
        """A common matrix whose Gram matrix is at least that of each problem."""
        if self.roots is None:
            return self
        return Shared(self.matrix).scaled(self.backend.xp.max(self.roots, axis=1)[:, None])

    def column_squares(self) -> Array:
        if self.roots is None:
            return self.matrix.column_squares()
        if self.is_operator:
            return estimated_squares(self.backend, self.back, self.shape[0])
        return self.matrix.squared().T @ (self.roots * self.roots)

    def row_squares(self) -> Array:
        """For an operator, an estimate."""
        if self.is_operator:
            squares = probed_squares(self.backend, self.matrix.__matmul__, self.shape[1])
        else:
            squares = self._transpose.column_squares()
        return squares if self.roots is None else squares * self.roots * self.roots

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @property
    def _has_room_for_gram(self) -> bool:
        return self.shape[1] ** 2 <= self.backend.machine.workspace

    @cached_property
    def gram(self) -> "Shared":
        """A'A, for a common matrix. It is stored in full where that makes its products quicker."""
        if self.is_sparse and self.matrix.nnz**2 > self.shape[0] * self.shape[1] ** 2 and self._has_room_for_gram:
            return Shared(DenseMatrix(self.backend, self.matrix.dense_gram()))  # it has more terms than entries
        G = self.matrix.gram()
        return Shared(DenseMatrix(self.backend, G.dense()) if G.is_sparse and 4 * G.nnz > G.shape[0] ** 2 else G)

    @cached_property
    def array(self) -> Array:
        """The entries, without the roots."""
        return self.matrix.dense()

    @cached_property
    def _by_columns(self) -> Array:
        xp = self.backend.xp
        return xp.reshape(xp.reshape(self.array.T, (-1,)), (self.shape[1], -1))

    def columns(self, indices: Array | None = None) -> Array:
        """For each problem i, the columns indices[:, i], or all of them, as rows."""
        if indices is None:
            chosen = self.array.T[None, :, :]
        elif indices.shape[1] == 1:
            chosen = self.backend.take(self.array.T, indices[:, 0])[None, :, :]
        else:
            chosen = self.backend.take(self._by_columns, indices.T)
        return chosen if self.roots is None else chosen * self.roots.T[:, None, :]

    def grams(self, indices: Array) -> Array:
        """The Gram matrices of those columns. The whole one is formed once they have cost as much as it would."""
        machine, o, (size, count) = self.backend.machine, self.shape[0], indices.shape
        self._spent += count * size * o * (5 * machine.entry + 2 * size * machine.flop)
        if self.is_common and self._has_room_for_gram and ("gram" in vars(self) or self._spent > self.gram_price()):
            return self.gram.blocks(indices)
        return (columns := self.columns(indices)) @ columns.mT

    def blocks(self, indices: Array) -> Array:
        """For each problem i, the rows and columns indices[:, i] of a symmetric matrix."""
        backend, xp, rows = self.backend, self.backend.xp, indices.T
        if rows.shape[0] == 1:
            return backend.take_columns(backend.take(self.array, rows[0, :]), rows[0, :])[None, :, :]
        return backend.take(xp.reshape(self.array, (-1,)), (self.shape[0] * rows)[:, :, None] + rows[:, None, :])


class Stack:
    """A dense matrix for each problem, given by its columns: `columns[i, j]` is column j of problem i."""

    is_operator = is_sparse = is_common = False
    precision = EPS

    def __init__(self, backend: Backend, columns: Array) -> None:
        self.backend, self._columns = backend, columns
        self.shape: tuple[int, int] = (columns.shape[2], columns.shape[1])

    def __matmul__(self, V: Array) -> Array:
        return self._by_problem((V.T[:, None, :] @ self._columns)[:, 0, :])

    def residual(self, V: Array, B: Array) -> Array:
        return self @ V - B

    def back(self, R: Array) -> Array:
        return self._by_problem((self._columns @ R.T[:, :, None])[:, :, 0])

    def normal(self, V: Array) -> Array:
        return self.back(self @ V)

    def _by_problem(self, V: Array) -> Array:
        """The transpose, laid out in memory as the other vectors are."""
        xp = self.backend.xp
        return xp.reshape(xp.reshape(V.T, (-1,)), (V.shape[1], -1))

    def price(self, count: int) -> float:
        machine, (o, n) = self.backend.machine, self.shape
        return 4 * machine.call + count * machine.entry * (o * n + 4 * (o + n))

    def for_problems(self, columns: Array | slice) -> "Stack":
        if self._columns.shape[0] == 1:
            return self
        sliced = isinstance(columns, slice)
        return Stack(self.backend, self._columns[columns, ...] if sliced else self.backend.take(self._columns, columns))

    def scaled(self, rows: Array) -> "Stack":
        return Stack(self.backend, self._columns * rows.T[:, None, :])

    def above(self, below: Any) -> "Stack":
        xp, (count, n, _) = self.backend.xp, self._columns.shape
        further = xp.broadcast_to(below.dense().T, (count, n, below.shape[0]))
        return Stack(self.backend, xp.concat([self._columns, further], axis=2))

    def restricted(self, subset: Subset, rows_too: bool = False) -> "Stack":
        columns = self.backend.xp.take(self._columns, subset.indices, axis=1)
        return Stack(self.backend, self.backend.take_columns(columns, subset.indices) if rows_too else columns)

    @property
    def array(self) -> Array:
        return self._columns.mT

    def without_roots(self) -> tuple["Stack", None]:
        return self, None

    def packed(self) -> "Stack":
        xp = self.backend.xp
        return Stack(self.backend, xp.reshape(xp.reshape(self._columns, (-1,)), self._columns.shape))

    def magnitudes(self) -> "Stack":
        return Stack(self.backend, abs(self._columns))

    def column_squares(self) -> Array:
        return self._by_problem(self.backend.xp.vecdot(self._columns, self._columns))

    def row_squares(self) -> Array:
        return self._by_problem(self.backend.xp.vecdot(self._columns.mT, self._columns.mT))

    def diagonal(self) -> Array:
        return self._by_problem(self.backend.xp.linalg.diagonal(self._columns))

    @cached_property
    def gram(self) -> "Stack":
        return Stack(self.backend, self._columns @ self._columns.mT)

    def _flat(self, indices: Array) -> Array:
        """Each problem's indices among the columns of the whole stack."""
        return indices.T + self.shape[1] * self.backend.arange(self._columns.shape[0])[:, None]

    def columns(self, indices: Array | None = None) -> Array:
        if indices is None:
            return self._columns
        return self.backend.take(self.backend.xp.reshape(self._columns, (-1, self.shape[0])), self._flat(indices))

    def grams(self, indices: Array) -> Array:
        return (columns := self.columns(indices)) @ columns.mT

    def blocks(self, indices: Array) -> Array:
        places = (self.shape[0] * self._flat(indices))[:, :, None] + indices.T[:, None, :]
        return self.backend.take(self.backend.xp.reshape(self._columns, (-1,)), places)


Matrices: TypeAlias = Shared | Stack
