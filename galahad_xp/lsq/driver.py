"""Runs methods on a batch, drops each problem as it finishes, and judges what they propose."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import Retired, either, join, select
from galahad_xp.lsq.problem import Point, Problem

_FEW = 16  # if only one problem in so many is solved, running them all costs less than copying the others

Solver = Callable[[Problem, Point, bool], tuple[Point, Array]]
"""From a problem, a feasible point and whether that is warm, to points and which of them are solutions."""


class Exit(NamedTuple):
    """Where a method left each problem."""

    x: Array  # within its bounds
    claimed: Array  # whether the method itself found the stopping test met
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
        """Which problems are solved, or beyond this method."""

    def on_residuals(self) -> "Method":
        """The method that goes on from its answer, if that was found on the Gram matrix."""
        return self

    def exit(self, problem: Problem, state: Any) -> Exit:
        return Exit(state.point.x, problem.solved(state.point))

    def figures(self, problem: Problem, state: Any) -> dict[str, Any]:
        """What the log shows: numbers, or arrays with a number for each problem."""
        xp, point = problem.backend.xp, state.point
        dual, free = xp.max(xp.abs(point.slope), axis=0), xp.count_nonzero(point.free, axis=0)
        return {"obj": point.f + problem.offset, "dual": dual, "free": free}


class Driver:
    def __init__(self, monitor: Monitor, present: Callable[[Array], Array], batch: bool) -> None:
        """`present` turns an iterate into what the caller's callback receives."""
        self._monitor, self._present, self._batch = monitor, present, batch

    def solve(self, methods: Iterable[Method], problem: Problem, point: Point) -> tuple[Point, Array]:
        """Give each method in turn the problems that are still unsolved. Returns the points and the verdicts."""
        solved, methods = problem.solved(point), iter(methods)
        while (done := int(problem.backend.xp.count_nonzero(solved))) < problem.count:
            if self._monitor.reason_to_stop() is not None or (method := next(methods, None)) is None:
                break
            if 0 < _FEW * done < problem.count:
                new_point, new_solved = self._improve(method, problem, point)
                point, solved = either(problem.backend, solved, point, new_point), solved | new_solved
            else:
                point, solved = for_some(~solved, partial(self._improve, method), problem, point, solved)
        return point, solved

    def _improve(self, method: Method, problem: Problem, start: Point) -> tuple[Point, Array]:
        """Run a method, and judge its answer on a fresh residual."""
        xp = problem.backend.xp
        left = self.run(method, *problem.squared(start)) if method.on_gram else self.run(method, problem, start)
        point = problem.point(problem.snapped(problem.region.enter(left.x)))
        if problem.A.is_operator and not problem.backend.all_finite(point.error):
            self._monitor.halted = Status.EVALUATION_FAILED  # on a device, no product is checked by itself
            return point, left.claimed & False
        solved = problem.solved(point)
        if xp.all(solved):
            return point, solved
        if method.on_gram:  # what only the Gram matrix's rounding spoilt, the same method mends on A itself
            again = partial(self._improve, method.on_residuals())
            point, solved = for_some(left.claimed & ~solved, again, problem, point, solved)
        else:
            solved = solved | (left.claimed & problem.confirmed(point))
        # Two objectives closer than their rounding say nothing, and then the later point wins.
        worse = ~solved & ~(point.f <= start.f + problem.rounding(start.x) * start.scale)
        if xp.any(worse):
            point = either(problem.backend, worse, start, point)
        return point, solved

    def run(self, method: Method, problem: Problem, point: Point) -> Exit:
        """Run a method on every problem, in chunks that bound its memory."""
        backend, monitor, count = problem.backend, self._monitor, problem.count
        if self._batch:
            monitor.begin_batch(count)
        if count * method.footprint <= backend.machine.workspace:
            return self._iterate(method, problem, point)
        chunks = monitor.chunks(count, backend.machine.workspace // method.footprint)
        exits = [self._iterate(method, problem.for_problems(at), select(backend, point, at)) for at in chunks]
        return join(backend, exits)

    def _iterate(self, method: Method, problem: Problem, point: Point) -> Exit:
        """The loop of every method. A problem leaves the batch as soon as it has finished."""
        backend, monitor = problem.backend, self._monitor
        state, retired = None, Retired(backend, problem.count)
        try:
            state = method.start(problem, point)
            while state is not None and monitor.reason_to_stop() is None and monitor.failure is None:
                finished = method.finished(problem, state)
                if (count := int(backend.xp.count_nonzero(finished))) == problem.count:
                    break
                if count:
                    rest = retired.add(finished, method.exit(problem, state))
                    problem, state = problem.for_problems(rest), select(backend, state, rest)
                    monitor.retire(count)
                state = method.step(problem, state)
                monitor.iteration += 1
                self.observe(method.name, problem, method.figures(problem, state), partial(_x, method, problem, state))
        except FactorizationError as error:
            monitor.failure = error
        monitor.retire(problem.count)
        if state is None:  # the method failed to start
            return Exit(point.x, backend.full(problem.count, False))
        return retired.with_last(method.exit(problem, state))

    def observe(self, name: str, problem: Problem, figures: dict[str, Any], x: Callable[[], Array]) -> None:
        """Tell the monitor. A batch shows the largest figure among the problems that are running."""
        xp, alone = problem.backend.xp, problem.count == 1
        arrays = {key: value for key, value in figures.items() if not isinstance(value, int)}
        values = problem.backend.read(*[V[0] if alone else xp.max(V) for V in arrays.values()])
        for (key, array), value in zip(arrays.items(), values, strict=True):
            figures[key] = value if array.dtype == xp.float64 else int(value)
        if self._batch:
            figures["columns"] = problem.count
        self._monitor.observe(name, figures, lambda: self._present(x()))


def _x(method: Method, problem: Problem, state: Any) -> Array:
    return method.exit(problem, state).x


def for_some(
    chosen: Array,
    improve: Callable[[Problem, Point], tuple[Point, Array]],
    problem: Problem,
    point: Point,
    solved: Array,
) -> tuple[Point, Array]:
    """The points and verdicts, with those of the chosen problems improved."""
    backend, xp = problem.backend, problem.backend.xp
    if (count := int(xp.count_nonzero(chosen))) in (0, problem.count):
        return improve(problem, point) if count else (point, solved)
    some = xp.nonzero(chosen)[0]
    new_point, new_solved = improve(problem.for_problems(some), select(backend, point, some))
    # The new columns are joined on after the old, and each problem takes its own from one or the other.
    among_new = problem.count - 1 + xp.cumulative_sum(xp.astype(chosen, xp.int64))
    order = xp.where(chosen, among_new, backend.arange(problem.count))
    point = select(backend, join(backend, [point, new_point]), order)
    return point, select(backend, join(backend, [solved, new_solved]), order)
