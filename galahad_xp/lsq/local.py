"""A dense A whose columns are local, as peaks, splines and kernels are. To rounding, its Gram matrix is a band."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Problem

_NEGLIGIBLE = 1e-16  # beside the length of a column
_WIDEST = 0.25  # the share of the columns that a row may span
_BLOCKS = 16


def gram_band(problem: Problem) -> Matrix | None:
    """A'A, summed over blocks of rows and the columns that each can see. None if it is no narrow band."""
    backend, xp, A, (o, n) = problem.backend, problem.backend.xp, problem.A.dense(), problem.A.shape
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
    root, pieces = xp.sqrt(problem.weights), []
    for first, block in blocks:
        G, scale = block.T @ block, root[first : first + block.shape[1], :]
        large = xp.abs(G) * scale * scale.T > _NEGLIGIBLE
        pieces.append((G[large], *(first + index for index in xp.nonzero(large))))
    if not pieces:
        return None
    values, rows, columns = (xp.concat(parts) for parts in zip(*pieces, strict=True))
    return backend.sparse(values, rows, columns, (n, n))
