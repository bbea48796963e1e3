"""The saddle-point matrix as the caller gave it, against which every answer is measured."""

from functools import cached_property
from typing import Any, Protocol

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import Array
from galahad_xp.linalg.krylov import norms
from galahad_xp.linalg.operator import Operator

Block = Matrix | Operator


class System(Protocol):
    """K = [[H, A'], [A, -C]], where H has order n. If it is a stack, each column of an array goes with one matrix."""

    backend: Backend
    n: int

    def __matmul__(self, V: Array) -> Array: ...

    def terms(self, V: Array) -> Array:
        """|K| |V|, the scale of the rounding in a product."""

    @property
    def diagonal(self) -> Array:
        """The sizes of its entries."""


class Blocks:
    """One `System`, by its blocks. For an operator, the sizes of entries are estimates."""

    def __init__(self, H: Block, A: Block, C: Block | None) -> None:
        self.H, self.A, self.C = H, A, C
        self.backend, self.n = A.backend, A.shape[1]

    def __matmul__(self, V: Array) -> Array:
        x, y = V[: self.n, :], V[self.n :, :]
        bottom = self.A @ x if self.C is None else self.A @ x - self.C @ y
        return self.backend.xp.concat([self.H @ x + self.A.T @ y, bottom])

    @cached_property
    def _magnitudes(self) -> tuple[Any, ...]:
        return _sizes(self.H), _sizes(self.A), self.C and _sizes(self.C)

    def terms(self, V: Array) -> Array:
        (H, A, C), x, y = self._magnitudes, abs(V[: self.n, :]), abs(V[self.n :, :])
        return self.backend.xp.concat([H @ x + A.T @ y, A @ x if C is None else A @ x + C @ y])

    @cached_property
    def diagonal(self) -> Array:
        backend, (H, _, C) = self.backend, self._magnitudes

        def of(M: Block) -> Array:
            return M @ backend.full((M.shape[0], 1), 1.0) if isinstance(M, Operator) else M.diagonal()

        return backend.xp.concat([of(H), backend.full((self.A.shape[0], 1), 0.0) if C is None else of(C)])


def _sizes(M: Block) -> Block:
    """|M|. An operator's is made of the norms of its rows or columns, and the typical entry of what it multiplies."""
    if not isinstance(M, Operator):
        return abs(M)
    backend, (m, n) = M.backend, M.shape
    columns = backend.xp.sqrt(M.column_squares())
    rows = columns if M.forward is M.backward else backend.xp.sqrt(M.T.column_squares())
    forward, backward = lambda V: rows * norms(backend, V) / n**0.5, lambda V: columns * norms(backend, V) / m**0.5
    return Operator(backend, M.shape, forward, backward, M.precision)


def natural_scale(K: System, top: Array | None = None) -> Array:
    """One that gives H a unit diagonal, or is `top` there, and then gives the rows of A sums of about one."""
    xp, n, diagonal = K.backend.xp, K.n, K.diagonal
    if top is None:
        top = diagonal[:n, :]
        top = top if xp.all(top > 0) else xp.where(top > 0, top, K.terms(xp.ones_like(diagonal))[:n, :])
        top = xp.where(top > 0, 1 / xp.sqrt(top), 1.0)
    sums = K.terms(xp.concat([top, 0 * diagonal[n:, :]]))[n:, :] + xp.sqrt(diagonal[n:, :])
    return xp.concat([top, 1 / filled(K.backend, sums)])


def filled(backend: Backend, sizes: Array) -> Array:
    """An empty row has no size of its own, so it takes that of the largest."""
    xp = backend.xp
    largest = xp.max(sizes, axis=0) if sizes.shape[0] else backend.full(1, 0.0)
    return xp.where(sizes > 0, sizes, xp.where(largest > 0, largest, 1.0))
