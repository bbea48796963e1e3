"""Matrices made of blocks, matrices that are diagonal, and columns that are nearly full."""

from collections.abc import Sequence

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.linalg.dense import DenseMatrix

_LONG = 10  # a column is long if its pairs of entries outnumber all the entries of the matrix by this factor


def block(blocks: Sequence[Sequence[Matrix | None]]) -> Matrix:
    """A matrix assembled from blocks, of which None is zero. It is dense if dense blocks fill a quarter of it."""
    heights = [next(M.shape[0] for M in row if M is not None) for row in blocks]
    widths = [next(M.shape[1] for M in column if M is not None) for column in zip(*blocks, strict=True)]
    given = [M for row in blocks for M in row if M is not None]
    backend, xp = given[0].backend, given[0].backend.xp
    if 4 * sum(M.nnz for M in given if not M.is_sparse) <= sum(heights) * sum(widths):
        return backend.sparse_block(blocks, heights, widths)

    def piece(M: Matrix | None, i: int, j: int) -> Array:
        return backend.full((heights[i], widths[j]), 0.0) if M is None else M.dense()

    rows = [xp.concat([piece(M, i, j) for j, M in enumerate(row)], axis=1) for i, row in enumerate(blocks)]
    return DenseMatrix(backend, xp.concat(rows))


def short_columns(A: Matrix) -> Array:
    """A mask of all columns but the long ones, any of which would fill A A' in."""
    return (A.T.row_counts() ** 2 <= _LONG * A.nnz)[:, None]


def is_diagonal(M: Matrix) -> bool:
    xp = M.backend.xp
    if M.is_sparse and M.nnz > M.shape[0]:
        return False
    if not M.is_sparse and M.shape[0] > 1 and xp.any(M.dense()[0, 1:] != 0):  # one row settles most cases
        return False
    stored = xp.sum(M.row_counts())
    return int(stored) == int(xp.count_nonzero(M.diagonal())) or (M.is_sparse and M.band(0, 0).nnz == M.nnz)
