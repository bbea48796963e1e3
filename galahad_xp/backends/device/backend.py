"""What the back ends share whose library multiplies sparse matrices, and whose arrays can be written to."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import scipy.sparse as sp

from galahad_xp.backends.array_api import ArrayApiBackend
from galahad_xp.backends.device.blocks import Blocks, Piece
from galahad_xp.backends.device.matrix import DeviceMatrix, Stored, from_keys
from galahad_xp.backends.device.pattern import Pattern, index_type
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import LEAST, Array

_TERMS = 10**8  # products of two entries in one call. cuSPARSE has been seen to manage six times as many.
_DENSE_GAIN = 100  # how many times as quickly a dense product works through its terms
_CHECK = 1e-9  # the share of its terms by which a product may be out


class DeviceBackend(ArrayApiBackend, ABC):
    """A subclass supplies the two products, and may transpose in its library's way."""

    @abstractmethod
    def multiplier(self, pattern: Pattern) -> Callable[[Array, Array], Array]:
        """From the values of a matrix with this pattern, and V, to their product."""

    @abstractmethod
    def matrix_product(self, A: DeviceMatrix, B: DeviceMatrix) -> Stored: ...

    def checked_product(self, A: DeviceMatrix, B: DeviceMatrix) -> Matrix:
        """Given too many terms, cuSPARSE fails, or silently returns zeros. So they come in slabs, and one random vector
        checks the result. SciPy is the last resort."""
        xp, v = self.xp, self.random((B.shape[1], 1))
        with suppress(RuntimeError):  # the base of CuPy's and PyTorch's errors
            P = self._in_slabs(A, B)
            error, terms = xp.abs(P @ v - A @ (B @ v)), abs(A) @ (abs(B) @ xp.abs(v))
            if not xp.any(error > _CHECK * terms + LEAST):
                return P
        return self.from_host(A.host() @ B.host())

    def _in_slabs(self, A: DeviceMatrix, B: DeviceMatrix) -> Matrix:
        xp, (m, inner), n = self.xp, A.shape, B.shape[1]
        if min(A.nnz * n, B.nnz * m) <= _TERMS:
            return self.matrix_product(A, B)
        by_row = A.pattern.multiply(self.full(A.nnz, 1.0), xp.astype(B.row_counts(), xp.float64)[:, None])
        so_far = xp.cumulative_sum(by_row[:, 0])
        if (terms := float(so_far[-1])) <= _TERMS:
            return self.matrix_product(A, B)
        if m * n * inner <= _DENSE_GAIN * terms and m * n <= self.machine.workspace:
            height, every = max(self.machine.workspace // (m + n), 1), self.arange(inner)
            slabs = (every[begin : begin + height] for begin in range(0, inner, height))
            return self.compressed(sum(A.T.take(rows).dense().T @ B.take(rows).dense() for rows in slabs))
        limits = _TERMS * xp.astype(1 + self.arange(int(terms // _TERMS)), xp.float64)
        cuts = sorted({0, m, *self.to_host(xp.searchsorted(so_far, limits)).tolist()})
        slabs = (A.take(self.arange(m)[begin:end]) for begin, end in itertools.pairwise(cuts))
        pieces = [self.matrix_product(slab, B) if isinstance(slab, Stored) and slab.nnz else None for slab in slabs]
        return self.sparse_block([[P] for P in pieces], [end - begin for begin, end in itertools.pairwise(cuts)], [n])

    def transposed(self, A: DeviceMatrix) -> Stored:
        xp, pattern = self.xp, A.pattern
        order = xp.argsort(pattern.columns, stable=True)
        every = xp.astype(self.arange(A.shape[1] + 1), pattern.index_type)
        pointers = xp.searchsorted(xp.take(pattern.columns, order), every)
        return Stored(Pattern(self, pointers, xp.take(pattern.rows(), order), A.shape[::-1]), xp.take(A.values, order))

    def put(self, V: Array, rows: Array, values: Array) -> Array:
        V[rows] = values
        return V

    def scatter(self, values: Array, rows: Array, size: int) -> Array:
        return self.put(self.xp.zeros((size, *values.shape[1:]), dtype=values.dtype, device=self.device), rows, values)

    def from_host(self, host: Any) -> Matrix:
        csr = host.tocsr()
        csr = csr if csr.has_sorted_indices else csr.sorted_indices()
        kind = index_type(self.xp, csr.shape, csr.nnz)
        pattern = Pattern(self, self.asarray(csr.indptr, kind), self.asarray(csr.indices, kind), csr.shape)
        return Stored(pattern, self.asarray(csr.data))

    def download(self, A: DeviceMatrix) -> Any:
        """A in SciPy's CSR form."""
        arrays = A.values, A.pattern.columns, A.pattern.pointers
        return sp.csr_array(tuple(map(self.to_host, arrays)), shape=A.shape)

    def sparse(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
        return from_keys(self, values + 0.0, self.xp.astype(rows, self.xp.int64) * shape[1] + columns, shape)

    def diagonal_matrix(self, diagonal: Array) -> Matrix:
        size = diagonal.shape[0]
        index = self.arange(size + 1)
        return Stored(Pattern(self, index, index[:-1], (size, size)), self.xp.reshape(diagonal, (size,)) + 0.0)

    def sparse_block(
        self, blocks: Sequence[Sequence[Matrix | None]], heights: Sequence[int], widths: Sequence[int]
    ) -> Matrix:
        tops, lefts = ([0, *itertools.accumulate(sizes)] for sizes in (heights, widths))
        pieces = [
            Piece(M if isinstance(M, DeviceMatrix) else self.compressed(M.dense()), tops[i], lefts[j])
            for i, row in enumerate(blocks)
            for j, M in enumerate(row)
            if M is not None
        ]
        return Blocks(self, (tops[-1], lefts[-1]), pieces)

    def compressed(self, array: Array) -> Stored:
        flat = self.xp.reshape(array, (array.shape[0] * array.shape[1],))
        keys = self.xp.nonzero(flat)[0]
        return from_keys(self, self.xp.take(flat, keys), keys, (array.shape[0], array.shape[1]))

    def repeat(self, K: Matrix, copies: int) -> Matrix:
        assert isinstance(K, DeviceMatrix)
        xp, (m, n), pattern, each = self.xp, K.shape, K.pattern, self.arange(copies)[:, None]
        pointers = xp.concat([self.full(1, 0), xp.reshape(pattern.pointers[1:] + each * K.nnz, (-1,))])
        columns = xp.reshape(pattern.columns + each * n, (copies * K.nnz,))
        values = xp.reshape(K.values + self.full((copies, 1), 0.0), (copies * K.nnz,))
        return Stored(Pattern(self, pointers, columns, (copies * m, copies * n)), values)
