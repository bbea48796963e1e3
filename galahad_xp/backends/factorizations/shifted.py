"""Cholesky's factorization of a matrix that is only semidefinite."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from galahad_xp.backends.protocol import SHIFTS
from galahad_xp.core.errors import FactorizationError

_T = TypeVar("_T")


def least_shifted(factorize: Callable[[float], _T], order: int) -> _T:
    """`factorize` adds its argument to the diagonal, and raises `FactorizationError` while that is too little."""
    for shift in (SHIFTS[0] * order**0.5, *SHIFTS[1:]):
        with suppress(FactorizationError):
            return factorize(shift)
    raise FactorizationError("the Gram matrix could not be factorized")
