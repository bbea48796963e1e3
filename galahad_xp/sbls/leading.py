"""The choices of G, the leading block of the preconditioner."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.sbls.control import Control

# The values of the option `preconditioner`. Block 1 holds the variables of A's basis, and block 2 the others.
IDENTITY, EXACT, DIAGONAL, BAND, GIVEN = 1, 2, 3, 4, 5
BLOCK_22, WITHOUT_BLOCK_11, IMPLICIT_IDENTITY, IMPLICIT_BLOCK_22 = NEEDS_BASIS = (11, 12, -1, -2)


def leading_block(kind: int, H: Matrix, D: Array | None, nonbasic: Array, control: Control) -> Matrix:
    """G. `nonbasic` is 1 for the variables outside the basis of A, or for all if there is none, and else 0."""
    backend, xp = H.backend, H.backend.xp
    if kind in (IDENTITY, IMPLICIT_IDENTITY):
        return backend.diagonal_matrix(nonbasic)
    if kind == DIAGONAL:
        return backend.diagonal_matrix(xp.maximum(H.diagonal(), control.min_diagonal * nonbasic))
    if kind == BAND:
        width = min(control.semi_bandwidth, H.shape[0])
        return H.band(width, width)
    if kind == GIVEN:
        return backend.diagonal_matrix(D)
    if kind in (BLOCK_22, IMPLICIT_BLOCK_22):
        return H.scaled(nonbasic, nonbasic)
    if kind == WITHOUT_BLOCK_11:
        return H.scaled(rows=nonbasic) + H.scaled(1 - nonbasic, nonbasic)
    return H
