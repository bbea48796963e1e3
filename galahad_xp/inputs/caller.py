"""What the caller passed: which back end it calls for, and in what form the answers go back."""

import os
import sys
import warnings
from dataclasses import dataclass
from typing import Any

from galahad_xp.backends.detect import HOST, VARIABLE, has_doubles, home_of, named
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import EPS, SINGLE_EPS, Array


@dataclass(frozen=True)
class Caller:
    """Where a call computes, and where and in what precision its answers go."""

    backend: Backend
    home: Backend
    single: bool

    @property
    def precision(self) -> float:
        """The rounding error of the caller's data."""
        return SINGLE_EPS if self.single else EPS

    def give(self, array: Array) -> Array:
        """An array as the caller expects it."""
        source, home = self.backend.xp, self.home
        if self.backend is home and not self.single:
            return array
        if array.dtype == source.float64:
            name = "float32" if self.single else "float64"
        else:
            name = "bool" if array.dtype == source.bool else "int64" if has_doubles(home) else "int32"
        return home.asarray(source.astype(array, getattr(source, name), copy=False), getattr(home.xp, name))


def identify(backend: str | None, data: dict[str, Any], others: dict[str, Any]) -> Caller:
    """Find the back end from the arguments. `data` are those that also decide the precision.

    Host arguments follow the others to their device. If all are on the host, `backend` or else
    GALAHAD_XP_BACKEND may name a back end to visit.
    """
    given = [pair for pair in (*data.items(), *others.items()) if pair[1] is not None]
    homes = {name: home for name, value in given if (home := home_of(value)) is not HOST}
    _check_for_derivatives({name: value for name, value in given if name in homes})
    first, home = next(iter(homes.items()), ("", HOST))
    for name, other in homes.items():
        if other.xp is not home.xp or other.device != home.device:
            raise InputError(f"{first} and {name} belong to different array libraries or devices")
    dtypes = [_dtype(value) for value in data.values() if value is not None]
    single = is_single(dtypes)
    if backend is None and home is HOST:
        backend = os.environ.get(VARIABLE) or None
    if not has_doubles(home):  # the work needs them, so it visits the host
        return Caller(named(backend or "numpy"), home, True)
    if backend is None and home.on_host and "jax" in home.xp.__name__:  # it would compile each step for each shape
        return Caller(HOST, home, single)
    return Caller(home if backend in (None, home.name) else named(backend or ""), home, single)


def _check_for_derivatives(arrays: dict[str, Any]) -> None:
    for name, array in arrays.items():
        if getattr(array, "requires_grad", False) and sys.modules["torch"].is_grad_enabled():
            advice = "galahad_xp.torch has fits with gradients, and detach() silences this"
            warnings.warn(f"{name} requires a gradient, which this call drops; {advice}", stacklevel=5)
            return


def _dtype(value: Any) -> Any:
    """A data frame has its type on its values."""
    return value.dtype if hasattr(value, "dtype") else getattr(getattr(value, "values", None), "dtype", None)


def precision_of(value: Any) -> float:
    """The rounding error of one argument."""
    return SINGLE_EPS if is_single([_dtype(value)]) else EPS


def is_single(dtypes: list[Any]) -> bool:
    """Whether some data are in single precision and none in double."""
    names = [getattr(getattr(dtype, "type", None), "__name__", None) or str(dtype) for dtype in dtypes]
    floats = [name for name in names if "float" in name]
    return bool(floats) and not any(name.endswith("64") for name in floats)
