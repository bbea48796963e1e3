"""The region between lower and upper bounds."""

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.region import Cohorts


class Box:
    """The `Region` protocol for bounds alone."""

    cohorts: Cohorts | None = None

    def __init__(self, backend: Backend, lower: Array, upper: Array) -> None:
        self._backend, self._xp, self.lower, self.upper = backend, backend.xp, lower, upper

    def enter(self, x: Array) -> Array:
        return self._xp.minimum(self._xp.maximum(x, self.lower), self.upper)

    def reduce(self, g: Array, weights: Array) -> Array:
        return g

    def restricted(self, subset: Subset) -> "Box":
        return Box(self._backend, subset.pick(self.lower), subset.pick(self.upper))

    def arc(self, x: Array, move: Array, weights: Array) -> tuple[Array, Array]:
        xp = self._xp
        return self.enter(x + move), xp.minimum(xp.maximum(move, self.lower - x), self.upper - x)
