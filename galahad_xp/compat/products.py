"""GALAHAD's callbacks as the operator and the preconditioner that BLLS takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from galahad_xp.core.errors import EvaluationError
from galahad_xp.core.types import Array

Callback = Callable[..., int | None]


@dataclass(frozen=True)
class Products:
    """Asks for each product through the narrowest callback that there is. `base` is the first index, 0 or 1."""

    shape: tuple[int, int]
    base: int
    userdata: Any
    eval_APROD: Callback
    eval_ASPROD: Callback | None
    eval_AFPROD: Callback | None
    free: Array | None = None  # the only columns that matter

    def on_face(self, free: Array) -> "Products":
        return replace(self, free=np.flatnonzero(free)) if self.eval_AFPROD else self

    def matvec(self, v: Array) -> Array:
        p, nonzero = np.zeros(self.shape[0]), np.flatnonzero(v)
        if self.eval_AFPROD and self.free is not None:
            return evaluated(self.eval_AFPROD(self.userdata, False, v, p, self.free + self.base), p)
        if self.eval_ASPROD and len(nonzero) < len(v):
            return evaluated(self.eval_ASPROD(self.userdata, v, p, nonzero + self.base), p)
        return evaluated(self.eval_APROD(self.userdata, False, v, p), p)

    def rmatvec(self, v: Array) -> Array:
        p = np.zeros(self.shape[1])
        if not self.eval_AFPROD or self.free is None:
            return evaluated(self.eval_APROD(self.userdata, True, v, p), p)
        evaluated(self.eval_AFPROD(self.userdata, True, v, p, self.free + self.base), p)
        return only(p, self.free)


def preconditioner(eval_prec: Callback, userdata: Any) -> Callable[[Array], Array]:
    def apply(v: Array) -> Array:
        p = np.zeros_like(v)
        return evaluated(eval_prec(userdata, v, p), p)

    return apply


def evaluated(status: int | None, p: Array) -> Array:
    if status:
        raise EvaluationError(f"a callback returned status {status}")
    return p


def only(p: Array, indices: Array) -> Array:
    """The caller need not have set the other entries."""
    kept = np.zeros_like(p)
    kept[indices] = p[indices]
    return kept
