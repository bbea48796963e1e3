"""Whether a symmetric matrix is positive semidefinite."""

import math
from typing import Any

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import LEAST, Array
from galahad_xp.linalg.symmetric import SymmetricSystem

_AFFORDABLE = 1e6  # operations of a factorization, for each entry of the matrix


def is_definite(backend: Backend, G: Any, slack: float) -> bool:
    """Whether it is, once this share of its diagonal is added. G is a `Matrix`, or an array that is a stack of them.

    A sparse matrix that is too large to factorize passes unless a pair of its rows gives it away.
    """
    xp, n = backend.xp, G.shape[-1]
    if not getattr(G, "is_sparse", False):
        array = G.dense() if len(G.shape) == 2 else G
        return 0 in array.shape or exceeds(backend, array, -slack)
    diagonal, ones = G.diagonal(), backend.full((n, 1), 1.0)
    sums = abs(G) @ ones
    if xp.all(sums <= (2 + slack) * diagonal):  # Gershgorin
        return True
    if xp.any((diagonal <= 0) & (sums > 0)):
        return False
    scale = xp.sqrt(backend.quotient(1.0, diagonal))
    work, memory = backend.estimate(G)
    if memory > backend.memory() or work > _AFFORDABLE * G.nnz:
        squares = G.scaled(scale, scale).squared()  # no cosine may exceed one, so neither may their weighted mean
        return not xp.any(squares.squared() @ ones > (1 + abs(slack)) * (squares @ ones))
    try:
        system = SymmetricSystem(G, "indefinite", "auto", Ledger())
        system.factorize(scale, xp.where(diagonal > 0, math.copysign(max(abs(slack), 1e-10), slack) * ones, ones))
        system.solve(backend.random((n, 1)))
    except FactorizationError:
        return False
    return not system.negatives


def exceeds(backend: Backend, G: Array, least: float) -> bool:
    """Whether every eigenvalue is above `least`, once each dense matrix is scaled to a unit diagonal."""
    xp, diagonal = backend.xp, backend.xp.linalg.diagonal(G)
    scale = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, LEAST))
    shifted = G * scale[..., None, :] * scale[..., :, None]
    shifted = shifted - least * xp.eye(G.shape[-1], dtype=xp.float64, device=backend.device)
    if not backend.all_finite(shifted):
        return False
    try:
        backend.cholesky(xp.reshape(shifted, (-1, *G.shape[-2:])) if G.ndim > 2 else shifted)
    except FactorizationError:
        return False
    return True
