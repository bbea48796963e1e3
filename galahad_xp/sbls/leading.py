"""The choices of G, the leading block of the preconditioner, and the search for what must be added to it."""

import math
from collections.abc import Callable

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.sbls.control import Control

# The values of the option `preconditioner`. Block 1 holds the variables of A's basis, and block 2 the others.
IDENTITY, EXACT, DIAGONAL, BAND, GIVEN, BLOCK = 1, 2, 3, 4, 5, 6
BLOCK_22, WITHOUT_BLOCK_11, IMPLICIT_IDENTITY, IMPLICIT_BLOCK_22 = NEEDS_BASIS = (11, 12, -1, -2)

_OVERSHOOT = 2.0  # the most that is added to G, for each unit that it needs
# These are multiples of the norm of G.
_FIRST_TRY, _MOST = 1e-2, 1e8
_LEAST = 1e-40  # a penalty may make up nearly all of the norm
_LEAST_IF_SINGULAR = 1e-6  # any amount would do, and less would leave the matrix ill-conditioned


def leading_block(kind: int, H: Matrix, nonbasic: Array, control: Control) -> Matrix:
    """G. `nonbasic` is 1 for the variables outside the basis of A, or for all if there is none, and else 0.

    A G that the caller gave comes in the place of H.
    """
    backend, xp = H.backend, H.backend.xp
    if kind in (IDENTITY, IMPLICIT_IDENTITY):
        return backend.diagonal_matrix(nonbasic)
    if kind == DIAGONAL:
        return backend.diagonal_matrix(xp.maximum(H.diagonal(), control.min_diagonal * nonbasic))
    if kind == BAND:
        width = min(control.semi_bandwidth, H.shape[0])
        return H.band(width, width)
    if kind in (BLOCK_22, IMPLICIT_BLOCK_22):
        return H.scaled(nonbasic, nonbasic)
    if kind == WITHOUT_BLOCK_11:
        return H.scaled(rows=nonbasic) + H.scaled(1 - nonbasic, nonbasic)
    return H


def least_perturbation(mends: Callable[[float], bool], G: Matrix, last: float, only_singular: bool) -> float | None:
    """The least amount that `mends`, within a factor of two, or None. `last` is the amount for an earlier G, or zero.

    Strides that grow find an amount on either side, and bisection of the exponent closes the gap.
    """
    backend = G.backend
    norm = float(backend.xp.max(abs(G) @ backend.full((G.shape[0], 1), 1.0))) or 1.0
    least, most = norm * (_LEAST_IF_SINGULAR if only_singular else _LEAST), norm * _MOST
    trial, stride = (last / _OVERSHOOT, _OVERSHOOT) if last else (_FIRST_TRY * norm, _OVERSHOOT**4)
    trial = least if only_singular else min(max(trial, least), most)
    too_little, enough = 0.0, math.inf
    while enough > max(1.01 * _OVERSHOOT * too_little, least):
        too_little, enough = (too_little, trial) if mends(trial) else (trial, enough)
        if too_little >= most:
            return None
        if enough == math.inf:
            trial = min(trial * stride, most)
        else:
            trial = math.sqrt(too_little) * math.sqrt(enough) if too_little else max(trial / stride, least)
        stride *= stride
    return enough
