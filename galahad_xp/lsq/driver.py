"""Takes a batch down the route: runs each method, keeps its account, and has the judge look at what it proposes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status
from galahad_xp.core.types import Array
from galahad_xp.linalg.slots import Retired, either, join, replaced, select
from galahad_xp.lsq import judge, route, tuning
from galahad_xp.lsq.methods.protocol import Exit, Method
from galahad_xp.lsq.problem import Point, Problem
from galahad_xp.lsq.route import Budget, Case, Wishes

Solver = Callable[[Problem, Point, bool], tuple[Point, Array]]
"""From a problem, a feasible point and whether that is a guess of the face, to points and which are solutions."""


class Account:
    """What a stage may spend, and what it has spent."""

    def __init__(self, case: Case, budget: Budget | None) -> None:
        self._cost = budget and partial(budget.step, case)
        self._grants = iter(budget.seconds(case) if budget else [math.inf])
        self._granted, self._spent = next(self._grants, 0.0), 0.0
        self._marks: list[tuple[float, float]] = []  # the seconds spent, and the digits still to gain

    @property
    def is_open(self) -> bool:
        return self._granted > 0

    def charge(self, method: Method, problem: Problem, old: Any, new: Any) -> None:
        if self._cost is None or self._granted == math.inf:
            return
        self._spent += (cost := self._cost(problem, old, new))
        if (digits := method.digits_to_go(problem, new)) is not None:
            self._marks = self._marks or [(0.0, method.digits_to_go(problem, old) or 0.0)]
            self._marks.append((self._spent, digits))
        while self.is_open and (self._is_hopeless() if self._marks else self._spent + 2 * cost > self._granted):
            self._granted = next(self._grants, 0.0)

    def _is_hopeless(self) -> bool:
        """Whether, at its rate over the later half of the steps, the rest would take more than half the budget."""
        (then, before), (now, to_go) = self._marks[(len(self._marks) - 1) // 2], self._marks[-1]
        is_slow = now > self._granted / 5 and 2 * (now - then) * to_go > self._granted * (before - to_go)
        return is_slow or now > 2 * self._granted


class Driver:
    def __init__(self, wishes: Wishes, present: Callable[[Array], Array], batch: bool) -> None:
        """`present` turns an iterate into what the caller's callback receives."""
        self._wishes, self._monitor, self._present, self._batch = wishes, wishes.monitor, present, batch

    def solve(self, problem: Problem, point: Point, is_guess: bool) -> tuple[Point, Array]:
        """Give each stage in turn the problems that are still unsolved. Returns the points and the verdicts."""
        backend, case = problem.backend, Case(self._wishes, problem, point, is_guess)
        point, solved = judge.verdict(problem, point, problem.reached(point))
        for stage in route.ROUTE:
            done = int(backend.xp.count_nonzero(solved))
            if done == problem.count or self._monitor.reason_to_stop() is not None:
                break
            case.point = point
            if self._wishes.name not in stage.asked or not stage.when(case):
                continue
            if not (account := Account(case, stage.budget)).is_open:
                continue
            improve = partial(self._improve, case, stage.method(case), account)
            if 0 < tuning.FEW_SOLVED * done < problem.count:
                new_point, new_solved = improve(problem, point)
                point, solved = either(backend, solved, point, new_point), solved | new_solved
            else:
                point, solved = for_some(~solved, improve, problem, point, solved)
        return point, solved

    def _improve(
        self, case: Case, method: Method, account: Account, problem: Problem, start: Point
    ) -> tuple[Point, Array]:
        """Run a method, and have its answer judged."""
        xp = problem.backend.xp
        left = self.run(case, method, account, *(problem.squared(start) if method.on_gram else (problem, start)))
        point = problem.point(problem.snapped(problem.region.enter(left.x)))
        if problem.A.is_operator and not problem.backend.all_finite(point.error):
            self._monitor.halted = Status.EVALUATION_FAILED  # on a device, no product is checked by itself
            last = start if left.r is None else problem.point(left.x, left.r)  # its residual was still sound
            return either(problem.backend, last.f < start.f, last, start), xp.zeros_like(left.claimed)
        reached = problem.reached(point)
        if method.on_gram:  # what only the Gram matrix's rounding spoilt, the same method mends on A itself
            point, solved = judge.verdict(problem, point, reached)
        else:
            point, solved = judge.verdict(problem, point, left.claimed | reached, left.r)
        if (again := method.resumed()) is not None and not self._monitor.out_of_time():
            refine = partial(self._refine, case, again, account)
            point, solved = for_some((left.claimed | reached) & ~solved, refine, problem, point, solved)
        if xp.all(solved):
            return point, solved
        # Two objectives closer than their rounding say nothing, and then the later point wins.
        worse = ~solved & ~(point.f <= start.f + problem.rounding(start.x) * start.scale)
        return either(problem.backend, worse, start, point) if xp.any(worse) else point, solved

    def _refine(
        self,
        case: Case,
        method: Method,
        account: Account,
        problem: Problem,
        point: Point,
        rounds: int = tuning.REFINEMENTS,
    ) -> tuple[Point, Array]:
        """Iterative refinement: solve for the step from a point, where only the errors that are left set the scale."""
        xp = problem.backend.xp
        rest, origin, unseen = judge.remainder(problem, point)
        left = self.run(case, method, account, rest, origin)
        x = problem.region.enter(problem.region.moved(point.x, left.x))
        x = problem.snapped(x) if rounds == tuning.REFINEMENTS else x  # which may be just what spoils a perfect fit
        new = problem.point(x)
        residual = None if left.r is None else left.r + unseen
        new, solved = judge.verdict(problem, new, left.claimed | problem.reached(new), residual)
        again = ~solved & left.claimed & xp.any(x != point.x, axis=0) & (rounds > 1)
        return for_some(again, partial(self._refine, case, method, account, rounds=rounds - 1), problem, new, solved)

    def run(self, case: Case, method: Method, account: Account, problem: Problem, point: Point) -> Exit:
        """Run a method on every problem, in chunks that bound its memory."""
        backend, monitor, count = problem.backend, self._monitor, problem.count
        iterate = partial(self._iterate, case, method, account)
        if self._batch:
            monitor.begin_batch(count)
        if count * method.footprint <= backend.machine.workspace:
            return iterate(problem, point)
        chunks = monitor.chunks(count, backend.machine.workspace // method.footprint)
        exits = [iterate(problem.for_problems(at), select(backend, point, at)) for at in chunks]
        return join(backend, exits)

    def _iterate(self, case: Case, method: Method, account: Account, problem: Problem, point: Point) -> Exit:
        """The loop of every method. A problem leaves the batch as soon as it has finished."""
        backend, monitor = problem.backend, self._monitor
        state, retired = None, Retired(backend, problem.count)
        try:
            state = method.start(problem, point)
            while state is not None and monitor.reason_to_stop() is None and account.is_open:
                finished = method.finished(problem, state)
                if (count := int(backend.xp.count_nonzero(finished))) == problem.count:
                    break
                if count:
                    rest = retired.add(finished, method.exit(problem, state))
                    problem, state = problem.for_problems(rest), select(backend, state, rest)
                    monitor.retire(count)
                old, state = state, method.step(problem, state)
                monitor.iteration += 1
                case.ran.append(method.name)
                self.observe(method.name, problem, method.figures(problem, state), partial(_x, method, problem, state))
                account.charge(method, problem, old, state)
                del old  # or it would be held through the next step
        except FactorizationError as error:
            if self._wishes.must_factorize:
                raise
            monitor.log.say(f"going on without factorizations: {error}")
            case.failure = error
        monitor.retire(problem.count)
        if state is None:  # the method failed to start
            return Exit(point.x, backend.full(problem.count, False), point.r)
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
    x = method.exit(problem, state).x
    return x if problem.origin is None else problem.origin + x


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
    return replaced(backend, point, chosen, new_point), replaced(backend, solved, chosen, new_solved)
