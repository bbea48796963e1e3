"""A matrix that is known only by its products."""

import copy
from collections.abc import Callable
from typing import Any

from galahad_xp.backends.arguments import Caller, real_array
from galahad_xp.core.errors import EvaluationError, InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array, Map

_PROBES = 16


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def precision(operator: Any) -> float:
    """The rounding error of a caller's operator."""
    return 2.0**-23 if "float32" in str(getattr(operator, "dtype", "")) else EPS


def foreign_map(caller: Caller, monitor: Monitor, function: Any, name: str, size: int, method: str) -> Map:
    """A caller's operator or function as a map on our columns.

    A product that fails or is not finite halts the monitor, and from then on every product is NaN:
    no search accepts that, so the solver ends on its last good point.
    """
    backend, home, xp = caller.backend, caller.home, caller.backend.xp
    one: Callable[[Any], Any] = getattr(function, method + "vec", function)
    many = getattr(function, method + "mat", None)
    dtype = home.xp.float64 if precision(function) == EPS else home.xp.float32

    def call(apply: Callable[[Any], Any], V: Array) -> Array:
        product = real_array(backend, apply(home.xp.asarray(home.asarray(V, dtype), copy=True)), name)
        wanted = (size, *V.shape[1:])
        if tuple(product.shape) not in (wanted, (*wanted, 1)):
            raise InputError(f"a product with {name} has shape {tuple(product.shape)}, not {wanted}")
        return xp.reshape(product, (size, -1), copy=True)  # the caller may reuse its buffer

    def apply(V: Array) -> Array:
        count = V.shape[1]
        if monitor.halted is not Status.EVALUATION_FAILED:
            try:
                if count > 1 and many is not None:
                    product = call(many, V)
                else:
                    product = xp.concat([call(one, V[:, j]) for j in range(count)], axis=1)
                if not backend.on_host or backend.all_finite(product) or not backend.all_finite(V):
                    return product
            except EvaluationError:
                pass
        monitor.halted = Status.EVALUATION_FAILED
        return backend.full((size, count), float("nan"))

    return apply


class Operator:
    """The part of the `Matrix` protocol that products can supply."""

    def __init__(self, caller: Caller, monitor: Monitor, operator: Any, name: str) -> None:
        if not hasattr(operator, "rmatvec") or len(operator.shape) != 2:
            raise InputError(f"the operator {name} needs a 2-D shape, matvec and rmatvec")
        self.backend, self.precision = caller.backend, precision(operator)
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self._given = (caller, monitor, operator, name) if hasattr(operator, "on_face") else None
        self._forward = foreign_map(caller, monitor, operator, name, self.shape[0], "mat")
        self._backward = foreign_map(caller, monitor, operator, f"{name}'", self.shape[1], "rmat")

    def _like(self, forward: Map, backward: Map, shape: tuple[int, int]) -> "Operator":
        other = copy.copy(self)
        other._forward, other._backward, other.shape, other._given = forward, backward, shape, None
        return other

    @property
    def T(self) -> "Operator":
        return self._like(self._backward, self._forward, (self.shape[1], self.shape[0]))

    def __matmul__(self, V: Array) -> Array:
        return self._forward(V)

    def on_face(self, free: Array) -> "Operator":
        """The operator for products in which only these columns matter, if the caller's has a cheaper one."""
        if self._given is None or free.shape[1] > 1:
            return self
        caller, monitor, operator, name = self._given
        return Operator(caller, monitor, operator.on_face(caller.give(free[:, 0])), name)

    def scaled(self, rows: Array) -> "Operator":
        return self._like(lambda V: rows * self._forward(V), lambda V: self._backward(rows * V), self.shape)

    def column_squares(self) -> Array:
        """Exact for a few columns. For more, an estimate from random products with the transpose."""
        backend, xp, (o, n) = self.backend, self.backend.xp, self.shape
        if n <= 4 * _PROBES:
            columns = self @ xp.eye(n, dtype=xp.float64, device=backend.device)
            return backend.dot(columns, columns)[:, None]
        samples = self.T @ backend.random((o, _PROBES))
        estimates = xp.mean(samples * samples, axis=1, keepdims=True)
        # Differences that chance could explain would only spoil the preconditioner.
        median = xp.sort(estimates, axis=0)[n // 2, 0]
        return xp.where((estimates > median / 8) & (estimates < median * 4), median, estimates)
