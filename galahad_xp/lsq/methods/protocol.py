"""What the driver may ask of a method."""

from typing import Any, NamedTuple, Protocol

from galahad_xp.core.types import Array
from galahad_xp.lsq.problem import Point, Problem


class Exit(NamedTuple):
    """Where a method left each problem."""

    x: Array  # within its bounds
    claimed: Array  # whether the method itself has reached its goal
    r: Array = None  # the residual that followed the steps, which is free of the rounding of x
    z: Array = None  # the dual variables and the active set, if x does not show them
    active: Array = None


class Method(Protocol):
    """A state is a named tuple, whose arrays have a problem in each place of their last axis."""

    name: str
    footprint: int = 1  # the numbers that it stores for each problem, beyond a few vectors
    on_gram: bool = False  # whether it runs on the Gram matrix, in place of A

    def start(self, problem: Problem, point: Point) -> Any:
        """The first state, or None if it can do nothing for these problems."""

    def step(self, problem: Problem, state: Any) -> Any: ...

    def finished(self, problem: Problem, state: Any) -> Array:
        """Which problems have reached their goal, or are beyond this method."""

    def resumed(self) -> "Method | None":
        """The method that goes on from its answer, on A itself. None if going on cannot help."""
        return self

    def digits_to_go(self, problem: Problem, state: Any) -> float | None:
        """How far it is from its goal, if it gains digits at a steady rate."""
        return None

    def exit(self, problem: Problem, state: Any) -> Exit:
        return Exit(state.point.x, problem.reached(state.point), state.point.r)

    def figures(self, problem: Problem, state: Any) -> dict[str, Any]:
        """What the log shows: numbers, or arrays with a number for each problem."""
        xp, point = problem.backend.xp, state.point
        dual, free = xp.max(xp.abs(point.slope), axis=0), xp.count_nonzero(point.free, axis=0)
        return {"obj": point.f + problem.offset, "dual": dual, "free": free}
