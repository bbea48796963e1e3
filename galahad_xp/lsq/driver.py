"""Runs methods on a batch: in chunks that bound the memory, and dropping each column as it finishes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.operator import Operator
from galahad_xp.lsq.problem import Point, Problem, join, select
from galahad_xp.lsq.rounding import snapped


class Exit(NamedTuple):
    """Where a method left each column."""

    x: Array  # feasible
    claimed: Array  # whether the method itself found the stopping test met
    z: Array | None = None  # the dual variables and the active set, if x does not show them
    active: Array | None = None


class Method(Protocol):
    """A state is a named tuple of arrays, with a problem in each place of their last axis."""

    name: str
    footprint: int  # the numbers that it stores for each problem

    def start(self, problem: Problem, point: Point) -> Any: ...
    def step(self, problem: Problem, state: Any) -> Any: ...
    def exit(self, problem: Problem, state: Any) -> Exit: ...

    def finished(self, problem: Problem, state: Any) -> Array:
        """Which columns are solved, or beyond this method."""

    def figures(self, problem: Problem, state: Any) -> dict[str, Any]:
        """What the log shows: numbers, or arrays with a number for each column."""


class Driver:
    def __init__(self, monitor: Monitor, present: Callable[[Array], Array], batch: bool) -> None:
        """`present` turns an iterate into what the caller's callback receives."""
        self._monitor, self._present, self._batch = monitor, present, batch

    def solve(self, methods: Iterable[Method], problem: Problem, point: Point) -> tuple[Point, Array]:
        """Give each method in turn the columns that are still unsolved. Returns the points and the verdicts."""
        backend, xp = problem.backend, problem.backend.xp
        solved = problem.solved(point)
        methods = iter(methods)
        while not xp.all(solved) and self._monitor.reason_to_stop() is None:
            if (method := next(methods, None)) is None:
                break
            if not xp.any(solved):
                point, solved = self._improve(method, problem, point)
                continue
            done, rest = xp.nonzero(solved)[0], xp.nonzero(~solved)[0]
            new = self._improve(method, problem.select(rest), select(backend, point, rest))
            order = xp.argsort(xp.concat([done, rest]))
            point, solved = (
                select(backend, join(backend, [select(backend, old, done), fresh]), order)
                for old, fresh in zip((point, solved), new, strict=True)
            )
        return point, solved

    def _improve(self, method: Method, problem: Problem, start: Point) -> tuple[Point, Array]:
        """Run a method, and judge its answer on a fresh residual."""
        xp, left = problem.backend.xp, self.run(method, problem, start)
        point = problem.point(snapped(problem, left.x))
        if isinstance(problem.A, Operator) and not problem.backend.all_finite(point.error):
            self._monitor.halted = Status.EVALUATION_FAILED  # on a device, no product is checked by itself
            return point, left.claimed & False
        solved = problem.solved(point)
        if xp.all(solved):
            return point, solved
        solved = solved | (left.claimed & problem.confirmed(point))
        # Two objectives closer than their rounding say nothing, and then the later point wins.
        noise = 1e3 * problem.precision * problem.size(start.x) * xp.sqrt(start.f)
        worse = ~solved & ~(point.f <= start.f + noise)
        if xp.any(worse):
            point = Point(*(xp.where(worse, old, new) for old, new in zip(start, point, strict=True)))
        return point, solved

    def run(self, method: Method, problem: Problem, point: Point) -> Exit:
        """Run a method on every column. Each chunk counts its iterations from the same start."""
        backend, monitor, count = problem.backend, self._monitor, problem.count
        width = max(2**19 // method.footprint, min(64, 2**24 // method.footprint), 1)
        if self._batch:
            monitor.begin_batch(count)
        if count <= width:
            return self._iterate(method, problem, point)
        exits, first, last = [], monitor.iteration, monitor.iteration
        for begin in range(0, count, width):
            monitor.iteration, chunk = first, begin + backend.arange(min(width, count - begin))
            exits.append(self._iterate(method, problem.select(chunk), select(backend, point, chunk)))
            last = max(last, monitor.iteration)
        monitor.iteration = last
        return join(backend, exits)

    def _iterate(self, method: Method, problem: Problem, point: Point) -> Exit:
        backend, xp, monitor = problem.backend, problem.backend.xp, self._monitor
        state, columns = method.start(problem, point), backend.arange(problem.count)
        exits, order = [], []
        while monitor.reason_to_stop() is None and monitor.failure is None:
            finished = method.finished(problem, state)
            count = int(xp.count_nonzero(finished))
            if count == problem.count:
                break
            if count:
                done, rest = xp.nonzero(finished)[0], xp.nonzero(~finished)[0]
                exits.append(method.exit(problem.select(done), select(backend, state, done)))
                monitor.retire(count)
                order.append(xp.take(columns, done))
                problem, state, columns = (
                    problem.select(rest),
                    select(backend, state, rest),
                    xp.take(columns, rest),
                )
            try:
                state = method.step(problem, state)
            except FactorizationError as error:
                monitor.failure = error
                break
            monitor.iteration += 1
            self._report(method, problem, state)
        last = method.exit(problem, state)
        monitor.retire(problem.count)
        if not exits:
            return last
        return select(backend, join(backend, [*exits, last]), xp.argsort(xp.concat([*order, columns])))

    def _report(self, method: Method, problem: Problem, state: Any) -> None:
        self.observe(method.name, problem, method.figures(problem, state), lambda: method.exit(problem, state).x)

    def observe(self, name: str, problem: Problem, figures: dict[str, Any], x: Callable[[], Array]) -> None:
        """Tell the monitor. A batch shows the largest figure among the columns that are running."""
        xp, alone = problem.backend.xp, problem.count == 1
        arrays = {key: value for key, value in figures.items() if not isinstance(value, int)}
        values = problem.backend.read(*[V[0] if alone else xp.max(V) for V in arrays.values()])
        for (key, array), value in zip(arrays.items(), values, strict=True):
            figures[key] = value if array.dtype == xp.float64 else int(value)
        if self._batch:
            figures["columns"] = problem.count
        self._monitor.observe(name, figures, lambda: self._present(x()))
