"""The choices of G, the leading block of the preconditioner."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.sbls.control import Control

NEEDS_BASIS = (11, 12, -1, -2)


def leading_block(kind: int, H: Matrix, D: Array | None, nonbasic: Array, control: Control) -> Matrix:
    """G. `nonbasic` is 1 for the variables outside the basis of A, or for all if there is none, and else 0."""
    backend, xp = H.backend, H.backend.xp
    match kind:
        case 1 | -1:
            return backend.diagonal_matrix(nonbasic)
        case 3:
            return backend.diagonal_matrix(xp.maximum(H.diagonal(), control.min_diagonal * nonbasic))
        case 4:
            width = min(control.semi_bandwidth, H.shape[0])
            return H.band(width, width)
        case 5:
            return backend.diagonal_matrix(D)
        case 11 | -2:
            return H.scaled(nonbasic, nonbasic)
        case 12:
            return H.scaled(rows=nonbasic) + H.scaled(1 - nonbasic, nonbasic)
    return H
