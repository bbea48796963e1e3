"""A dense A whose columns are local, as peaks, splines and kernels are. To rounding, its Gram matrix is a band."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Problem

_NEGLIGIBLE = 1e-16  # beside the length of a column
_WIDEST = 0.25  # the share of the columns that a row may span
_BLOCKS = 16


class LocalGram:
    """A'A as a sum of squares along the diagonal: one for each block of rows and the columns that it can see."""

    def __init__(self, problem: Problem, blocks: list[tuple[int, Array]]) -> None:
        self._problem, self._n = problem, problem.A.shape[1]
        self._squares = [(first, first + block.shape[1], block.T @ block) for first, block in blocks]

    def _part(self, top: int, bottom: int, left: int, right: int) -> Array:
        part = self._problem.backend.full((bottom - top, right - left), 0.0)
        for first, end, G in self._squares:
            if (low := max(first, top)) < (high := min(end, bottom)):
                part[low - top : high - top, first - left : end - left] += G[low - first : high - first, :]
        return part

    def dense(self) -> Array:
        return self._part(0, self._n, 0, self._n)

    def sparse(self) -> Matrix:
        """Strip by strip, so that the entries come in order."""
        backend, xp, n = self._problem.backend, self._problem.backend.xp, self._n
        lengths, height, pieces = xp.sqrt(self._problem.diagonal), -(-n // _BLOCKS), []
        for top in range(0, n, height):
            bottom = min(top + height, n)
            edges = [top, *(at for *span, _ in self._squares if span[0] < bottom and span[1] > top for at in span)]
            left, right = min(edges), max(edges)
            strip = self._part(top, bottom, left, right)
            large = xp.abs(strip) > _NEGLIGIBLE * lengths[top:bottom, :] * lengths[left:right, :].T
            rows, columns = xp.nonzero(large)
            pieces.append((strip[large], top + rows, left + columns))
        values, rows, columns = (xp.concat(parts) for parts in zip(*pieces, strict=True))
        return backend.sparse(values, rows, columns, (n, n))


def local_gram(problem: Problem) -> LocalGram | None:
    """None if the Gram matrix is no narrow band."""
    xp, A, (o, n) = problem.backend.xp, problem.A.dense(), problem.A.shape
    floor, height = _NEGLIGIBLE * xp.sqrt(problem.diagonal[:, 0]), -(-o // _BLOCKS)
    blocks: list[tuple[int, Array]] = []
    for top in range(0, o, height):
        rows = A[top : min(top + height, o), :]
        seen = xp.nonzero(xp.max(xp.abs(rows), axis=0) > floor)[0]
        if seen.shape[0]:
            first, last = int(seen[0]), int(seen[-1])
            if last - first > _WIDEST * n:
                return None
            blocks.append((first, rows[:, first : last + 1]))
    return LocalGram(problem, blocks) if blocks else None
