"""A caller's operator or function, as maps on our columns."""

from collections.abc import Callable
from typing import Any

from galahad_xp.core.errors import EvaluationError, InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, SINGLE_EPS, Array, Map
from galahad_xp.inputs.caller import Caller
from galahad_xp.inputs.checks import real_array
from galahad_xp.linalg.operator import Operator


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def precision(operator: Any) -> float:
    """The rounding error of a caller's operator."""
    return SINGLE_EPS if "float32" in str(getattr(operator, "dtype", "")) else EPS


def foreign_map(caller: Caller, monitor: Monitor, function: Any, name: str, size: int, method: str) -> Map:
    """A caller's operator or function as a map on our columns. `method` is "mat" or "rmat", as in `matvec`.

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


def as_operator(caller: Caller, monitor: Monitor, value: Any, name: str) -> Operator:
    if not hasattr(value, "rmatvec") or len(value.shape) != 2:
        raise InputError(f"the operator {name} needs a 2-D shape, matvec and rmatvec")
    o, n = int(value.shape[0]), int(value.shape[1])

    def narrowed(free: Array) -> Operator:
        return as_operator(caller, monitor, value.on_face(caller.give(free[:, 0])), name)

    forward = foreign_map(caller, monitor, value, name, o, "mat")
    backward = foreign_map(caller, monitor, value, f"{name}'", n, "rmat")
    cheaper = narrowed if hasattr(value, "on_face") else None
    return Operator(caller.backend, (o, n), forward, backward, precision(value), cheaper)
