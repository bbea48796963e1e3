"""A matrix that is known only by its products."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.types import EPS, Array, Map
from galahad_xp.linalg.dense import DenseMatrix
from galahad_xp.linalg.sides import Subset

_PROBES = 16  # random vectors, for an estimate of the norms of rows or columns
_SIGNS = 3  # the same for the size of the terms of a product, which may be rougher
_FEW = 4 * _PROBES  # so many columns are formed


@dataclass(frozen=True)
class Operator:
    """The part of the `Matrix` protocol that products can supply."""

    backend: Backend
    shape: tuple[int, int]
    forward: Map
    backward: Map
    precision: float  # the rounding error of a product
    narrowed: Callable[[Array], "Operator"] | None = None  # see `on_face`

    @classmethod
    def of(cls, matrix: "Operator | Matrix") -> "Operator":
        if isinstance(matrix, Operator):
            return matrix
        return cls(matrix.backend, matrix.shape, matrix.__matmul__, matrix.T.__matmul__, EPS)

    @property
    def probes(self) -> int:
        """The products that the norms of its rows and columns take."""
        return _PROBES + (self.shape[1] if self.shape[1] <= _FEW else _PROBES)

    @property
    def T(self) -> "Operator":
        return Operator(self.backend, (self.shape[1], self.shape[0]), self.backward, self.forward, self.precision)

    def __matmul__(self, V: Array) -> Array:
        return self.forward(V)

    def __abs__(self) -> "Operator | Matrix":
        """With many columns, each sum of magnitudes is estimated by the root of the sum of their squares."""
        if self.shape[1] <= _FEW:
            return abs(DenseMatrix(self.backend, self.dense()))
        return replace(self, forward=partial(self._probed, self.forward), backward=partial(self._probed, self.backward))

    def _probed(self, product: Map, V: Array) -> Array:
        xp = self.backend.xp
        signs = 2 * xp.astype(self.backend.random((V.shape[0], _SIGNS)) > 0, xp.float64) - 1
        return xp.sqrt(sum(product(signs[:, j : j + 1] * V) ** 2 for j in range(_SIGNS)) / _SIGNS)

    def dense(self) -> Array:
        return self._columns

    @cached_property
    def _columns(self) -> Array:
        xp = self.backend.xp
        return self @ xp.eye(self.shape[1], dtype=xp.float64, device=self.backend.device)

    def on_face(self, free: Array) -> "Operator":
        """The operator for products in which only these columns matter, if the caller's has a cheaper one."""
        return self if self.narrowed is None or free.shape[1] > 1 else self.narrowed(free)

    def scaled(self, rows: Array) -> "Operator":
        return replace(
            self, forward=lambda V: rows * self.forward(V), backward=lambda V: self.backward(rows * V), narrowed=None
        )

    def above(self, below: "Operator | Matrix") -> "Operator":
        """With another under it."""
        xp, (o, n) = self.backend.xp, self.shape
        return Operator(
            self.backend,
            (o + below.shape[0], n),
            lambda V: xp.concat([self.forward(V), below @ V]),
            lambda R: self.backward(R[:o, :]) + below.T @ R[o:, :],
            max(self.precision, below.precision if isinstance(below, Operator) else EPS),
        )

    def restricted(self, subset: Subset) -> "Operator":
        """Some of the columns."""
        return Operator(
            self.backend,
            (self.shape[0], subset.size),
            lambda V: self.forward(subset.place(V)),
            lambda R: subset.pick(self.backward(R)),
            self.precision,
        )

    def column_squares(self) -> Array:
        """Exact for a few columns. For more, an estimate from random products with the transpose."""
        backend, (o, n) = self.backend, self.shape
        if n <= _FEW:
            return backend.dot(self.dense(), self.dense())[:, None]
        return estimated_squares(backend, self.backward, o)


def probed_squares(backend: Backend, product: Map, width: int) -> Array:
    """The squared norms of a matrix's rows, from its products with random vectors."""
    probes = backend.random((width, _PROBES))
    return sum(product(probes[:, j : j + 1]) ** 2 for j in range(_PROBES)) / _PROBES


def estimated_squares(backend: Backend, backward: Map, height: int) -> Array:
    """The same for its columns, from products with its transpose, for use as a preconditioner."""
    xp, estimates = backend.xp, probed_squares(backend, backward, height)
    # Differences that chance could explain would only spoil the preconditioner.
    median = xp.sort(estimates, axis=0)[estimates.shape[0] // 2, :]
    return xp.where((estimates > median / 8) & (estimates < median * 4), median, estimates)
