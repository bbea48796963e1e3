"""The objective of a least-squares call, in every form that a caller may give it."""

import math
from typing import Any, NamedTuple

import numpy as np

from galahad_xp.backends.detect import is_sparse
from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import EPS, Array, ArrayLike, MatrixLike
from galahad_xp.inputs import checks, gram
from galahad_xp.inputs.batch import Batch, arranged
from galahad_xp.inputs.caller import Caller, identify, precision_of
from galahad_xp.inputs.matrices import StoredMatrix, as_matrix
from galahad_xp.inputs.operators import as_operator, is_operator
from galahad_xp.inputs.wrappers import numbered_axis, require_same_dimensions, require_same_labels
from galahad_xp.linalg.batched import Shared, Stack
from galahad_xp.linalg.dense import DenseMatrix

_TALL = 10**6  # rows. With fewer, the full check that follows has the better message.


class Terms(NamedTuple):
    """|A x - b|_w^2 / 2, or x'A x / 2 - b'x if `is_gram`, plus sigma |L (x - x_s)|^2 / 2 + linear'x.

    An array has a column for each problem, or one for all. None is a term that is absent.
    """

    batch: Batch
    A: Any  # `linalg.slots.select` makes it `Matrices`
    b: Array  # NaN where it is missing
    w: Array | None
    sigma: Array | None
    x_s: Array | None
    L: Any  # a `Matrix`, an `Operator` or None
    linear: Array | None
    is_gram: bool
    noise: float = EPS  # of a Gram matrix, relative to its diagonal

    @property
    def is_whole(self) -> bool:
        """Whether the whole batch can be read without forming anything as large as it."""
        is_broadcast = isinstance(self.A, _GivenStack) and self.A.places is not None
        return self.L is None and not is_broadcast and not isinstance(self.b, _SparseColumns)


class _SparseColumns:
    """A sparse b. Only a chunk of it at a time is made dense."""

    def __init__(self, rows: Matrix) -> None:
        self._rows, self.shape = rows, rows.shape[::-1]  # a row for each problem

    def for_problems(self, columns: slice) -> Array:
        return self._rows.take(self._rows.backend.arange(self.shape[1])[columns]).dense().T


class _GivenStack:
    """The caller's stack. Only a chunk of it at a time is broadcast."""

    is_operator = is_sparse = False

    def __init__(self, backend: Backend, array: Array, batch: Batch) -> None:
        xp, stack = backend.xp, tuple(array.shape[:-2])
        self.backend, self.shape = backend, tuple(array.shape[-2:])
        self._array = xp.reshape(array, (math.prod(stack), *self.shape))
        places = xp.broadcast_to(xp.reshape(backend.arange(math.prod(stack)), stack), batch.shape)
        self.places = None if stack == batch.shape else xp.reshape(places, (batch.count,))

    def for_problems(self, columns: slice) -> Stack:
        if self.places is None:
            return Stack(self.backend, self._array[columns, ...].mT)
        return Stack(self.backend, self.backend.take(self._array, self.places[columns]).mT)


class Given(NamedTuple):
    """The same terms as the caller gave them."""

    A: MatrixLike
    b: ArrayLike
    is_gram: bool
    axis: Any
    w: ArrayLike
    sigma: ArrayLike
    x_s: ArrayLike
    L: MatrixLike
    linear: ArrayLike

    def with_numbered_axis(self) -> "Given":
        """xarray's names for dimensions may say which axis is meant."""
        return self._replace(axis=numbered_axis(self.A, self.b, "c" if self.is_gram else "b", self.axis))

    def caller(self, backend: str | None, by_variable: dict[str, Any], others: dict[str, Any] | None = None) -> Caller:
        """Find the back end, from these and the further arguments."""
        data = {"G": self.A, "c": self.b} if self.is_gram else {"A": self.A, "b": self.b}
        by_variable = by_variable | {"x_s": self.x_s, "linear": self.linear}
        require_same_dimensions(self.A, self.b, self.axis, by_variable | {"w": self.w}, self.sigma)
        require_same_labels(self.A, {"c" if self.is_gram else "b": self.b, "w": self.w}, by_variable, self.axis)
        return identify(backend, data, by_variable | {"w": self.w, "sigma": self.sigma, "L": self.L} | (others or {}))

    def checked(self, caller: Caller, monitor: Monitor) -> Terms:
        backend = caller.backend
        _require_same_height(self)
        batch, A, b, w = _gram(caller, self) if self.is_gram else _squares(caller, monitor, self)
        n, L = A.shape[-1], self.L
        sigma = batch.weight(self.sigma, "sigma")
        x_s, linear = batch.vector(self.x_s, "x_s", n), batch.vector(self.linear, "linear", n)
        if is_operator(L) and (self.is_gram or len(A.shape) > 2):
            raise InputError("L may be an operator only where A may: not beside G or a stack")
        if L is not None:
            L = as_operator(caller, monitor, L, "L") if is_operator(L) else as_matrix(backend, L, "L")
        if L is not None and L.shape[1] != n:
            raise InputError(f"L must have {n} columns, one for each variable, not shape {L.shape}")
        if L is not None and self.is_gram and (len(A.shape) > 2 or (sigma is not None and sigma.shape[0] > 1)):
            raise InputError("beside L, all problems must share G and sigma; otherwise add sigma L'L to a stack of G")
        noise = EPS
        if self.is_gram:
            precision = max(precision_of(self.A), precision_of(self.b))
            A, skew = gram.symmetric(backend, A, precision)
            least = 0.0 if sigma is None or not batch.count else float(backend.xp.min(sigma))
            penalty = least if L is None or not least else L.gram(backend.full((L.shape[0], 1), least))
            A, noise = gram.semidefinite(backend, A, penalty, precision, skew)
        A = Shared(A) if len(A.shape) == 2 else _GivenStack(backend, A, batch)
        return Terms(batch, A, b, w, sigma, x_s, None if sigma is None else L, linear, self.is_gram, noise)


def _require_same_height(given: Given) -> None:
    """Converting a sparse matrix takes memory for each of its rows, so a wrong shape must show before that."""
    if is_sparse(given.A) and len(shape := tuple(given.A.shape)) == 2 and shape[0] > _TALL:
        b = tuple(given.b.shape) if hasattr(given.b, "shape") else np.shape(given.b)
        if shape[0] not in b:
            raise InputError(
                f"{'c' if given.is_gram else 'b'} must have {shape[0]} entries along an axis, but has shape {b}"
            )


def _squares(caller: Caller, monitor: Monitor, given: Given) -> tuple[Batch, Any, Array, Array | None]:
    backend, A, b = caller.backend, given.A, given.b
    A = as_operator(caller, monitor, A, "A") if is_operator(A) else _matrices(backend, A, "A")
    _require_entries(A, "A")
    o, stack = A.shape[-2], tuple(A.shape[:-2])
    if is_sparse(b) and len(b.shape) == 2 and not stack and given.w is None:
        batch, rows = arranged(caller, tuple(b.shape), "b", o, given.axis, stack), as_matrix(backend, b, "b")
        return batch, A, _SparseColumns(rows if batch.axis else rows.T), None
    masked = np.ma.getmaskarray(b) if hasattr(b, "mask") and np.ma.is_masked(b) else None
    b = checks.real_array(backend, b if masked is None else np.where(masked, np.nan, b.data), "b")
    batch = arranged(caller, tuple(b.shape), "b", o, given.axis, stack)
    w = _weights(batch, given.w, b, masked)
    if not (backend.all_finite(b) if masked is None else (np.isfinite(given.b.data) | masked).all()):
        _require_weight_zero(batch, b, w)
    return batch, A, _vectors(batch, b, o), w


def _gram(caller: Caller, given: Given) -> tuple[Batch, Any, Array, None]:
    backend = caller.backend
    G = _matrices(backend, given.A, "G")
    _require_entries(G, "G")
    n, c = G.shape[-1], checks.finite_array(backend, given.b, "c")
    if G.shape[-2] != n:
        raise InputError(f"G must be square, not of shape {tuple(G.shape)}")
    batch = arranged(caller, tuple(c.shape), "c", n, given.axis, tuple(G.shape[:-2]))
    return batch, G, _vectors(batch, c, n), None


def _require_entries(A: Any, name: str) -> None:
    if 0 in A.shape[-2:]:
        raise InputError(f"{name} must have at least one row and one column, not shape {tuple(A.shape)}")


def _matrices(backend: Backend, value: MatrixLike, name: str) -> Any:
    """A matrix, or an array that is a stack of them."""
    if isinstance(value, StoredMatrix) or is_sparse(value) or is_operator(value):
        return as_matrix(backend, value, name, symmetric=name == "G")
    array = checks.finite_array(backend, value, name)
    if array.ndim < 2:
        raise InputError(f"{name} must have two dimensions, or more for a stack, not shape {tuple(array.shape)}")
    return array if array.ndim > 2 else DenseMatrix(backend, array)


def _vectors(batch: Batch, array: Array, size: int) -> Array:
    """A column for each problem, even if they are all the same."""
    xp = batch.caller.backend.xp
    if not batch.shape:
        return array[:, None]
    return batch.columns(xp.broadcast_to(array, batch.shape_of(size)), "b", size)


def _weights(batch: Batch, w: ArrayLike, b: Array, masked: Any) -> Array | None:
    backend, xp, o = batch.caller.backend, batch.caller.backend.xp, b.shape[min(batch.axis, b.ndim - 1)]
    if w is not None:
        w = checks.finite_array(backend, w, "w")
        checks.reject(backend, w < 0, w, "w", "at least 0")
        w = _vectors(batch, w, o) if w.shape == b.shape and w.ndim > 1 else batch.columns(w, "w", o)
    if masked is None:
        return w
    seen = _vectors(batch, xp.astype(backend.asarray(~masked, xp.bool), xp.float64), o)
    return seen if w is None else w * seen


def _require_weight_zero(batch: Batch, b: Array, w: Array | None) -> None:
    """Only an observation that does not count may be NaN."""
    backend, xp = batch.caller.backend, batch.caller.backend.xp
    checks.reject(backend, xp.isinf(b), b, "b", "finite")
    whole = xp.broadcast_to(b, batch.shape_of(b.shape[min(batch.axis, b.ndim - 1)]))
    bad = xp.isnan(whole)
    if w is not None:
        counted = xp.reshape(xp.broadcast_to(w > 0, (w.shape[0], batch.count)), (w.shape[0], *batch.shape))
        bad = bad & batch.along_axis(counted)
    try:
        checks.reject(backend, bad, whole, "b", "finite")
    except InputError as error:
        error.add_note("To leave a missing value out, mask it or give it the weight 0.")
        raise
