"""What a lazy fit returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import dask

from galahad_xp.core.types import Array


@dataclass(frozen=True, eq=False)
class Result:
    """The arrays of `solve`'s result, as Dask arrays. Nothing is solved until one of them is computed.

    Computing two of them apart solves twice; `compute` and `persist` solve once. `y` is None for BLLS.
    """

    x: Array
    z: Array
    g: Array
    x_stat: Array
    y: Array | None
    obj: Array
    status: Array
    r: Array

    @property
    def success(self) -> Array:
        """Whether every problem was solved."""
        return (self.status == 0).all()

    def compute(self, **keywords: Any) -> Self:
        """A result with NumPy arrays, but for `r`, which is as large as b and stays lazy."""
        return self._with(dask.compute, keywords)

    def persist(self, **keywords: Any) -> Self:
        """The same, with the arrays left on the workers."""
        return self._with(dask.persist, keywords)

    def _with(self, action: Callable[..., Any], keywords: dict[str, Any]) -> Self:
        small = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "r"}
        return replace(self, **dict(zip(small, action(*small.values(), **keywords), strict=True)))
