"""The compiled active-set method, for small dense problems. kernels/active_set.h has the algorithm.

Its portable twin is `exchange`. A *step* frees one variable. So that `maxit` means about the same for both, iteration i
ends after 2^i - 1 steps, just as a face may double in each iteration of exchanges.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from galahad_xp import kernels
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import EPS, Array
from galahad_xp.linalg.batched import Matrices
from galahad_xp.lsq import judge, tuning
from galahad_xp.lsq.methods.protocol import Exit, Method
from galahad_xp.lsq.problem import COSINE, DUST, LARGEST, Point, Problem
from galahad_xp.lsq.region import Region

NAME = "kernel"


@lru_cache(256)
def settings(o: int, n: int, infinity: float = math.inf, steps: float = math.inf) -> kernels.Settings:
    tolerances = COSINE, judge.ROUNDINGS * EPS, judge.CANCELLED, judge.FALL_OF_GRAM, LARGEST, infinity, DUST
    limits = tuning.forms_gram(o, n), tuning.kernel_face(o, n), min(steps, tuning.kernel_steps(n))
    return kernels.Settings(*tolerances, *map(float, limits))


class Data(NamedTuple):
    """A batch as the kernel takes it. Unlike a `Problem`, it has its weights apart."""

    A: Matrices
    b: Array
    w: Array | None
    sigma: Array | None
    x_s: Array | None
    linear: Array | None
    region: Region
    is_gram: bool


class Answers(NamedTuple):
    """Where the outcome is DECLINED, nothing else is set."""

    x: Array
    r: Array
    g: Array
    z: Array
    x_stat: Array
    y: Array
    figures: Array


def prepared(data: Data, x0: Array | None, monitor: Monitor) -> Callable[[float], Answers]:
    """The function that solves the batch within so many steps."""
    A, b, w, sigma, x_s, linear, region, is_gram = data
    backend, (o, n), count, cohorts = region.backend, A.shape, b.shape[1], region.cohorts
    array, gram = A.array, None
    if not is_gram and array.ndim == 2 and tuning.takes_gram(o, n, count):
        scaled = array if w is None or w.shape[1] > 1 else backend.xp.sqrt(w) * array
        gram = scaled.T @ scaled
    labels = None if cohorts is None or cohorts.is_whole else cohorts.labels
    sigma = None if sigma is None else sigma[None, :]
    terms = w, sigma, x_s, linear, region.lower, region.upper, labels, region.totals if cohorts else None, x0, gram
    form = kernels.TRUSTED_GRAM if is_gram else kernels.SQUARES

    def poll(begun: int) -> bool:
        monitor.reach(begun)
        return monitor.out_of_time()

    def solve(steps: float) -> Answers:
        assert backend.active_set is not None
        with monitor.ledger.timing("factorize"):
            arrays = backend.active_set.many(
                array, b, terms, form, cohorts.count if cohorts else 0, settings(o, n, steps=steps), poll
            )
        return Answers(*arrays)

    monitor.ledger.count_factorization("dense", min(o, n) ** 2)
    return solve


class State(NamedTuple):
    point: Point
    claimed: Array
    has_run: bool


@dataclass
class Kernel(Method):
    """The kernel as one stage, for the problems that the passes pose. `Fit` hands it the caller's own directly."""

    monitor: Monitor
    cold: bool
    name: str = NAME

    def resumed(self) -> None:
        return None  # it has refined its answer itself

    def start(self, problem: Problem, point: Point) -> State:
        return State(point, problem.backend.full(problem.count, False), False)

    def step(self, problem: Problem, state: State) -> State:
        backend, xp, (A, roots) = problem.backend, problem.backend.xp, problem.A.without_roots()
        b, w = (problem.b, None) if roots is None else (backend.quotient(problem.b, roots), roots * roots)
        data = Data(A, b, w, problem.sigma, problem.x_s, problem.linear, problem.region, problem.is_gram)
        answers = prepared(data, None if self.cold else state.point.x, self.monitor)(math.inf)
        has_point = answers.figures[kernels.OUTCOME, :] != kernels.DECLINED
        x = xp.where(has_point, answers.x, state.point.x)
        r = xp.where(has_point, answers.r if roots is None else roots * answers.r, state.point.r)
        return State(problem.point(x, r), has_point, True)

    def finished(self, problem: Problem, state: State) -> Array:
        return problem.backend.full(problem.count, state.has_run)

    def exit(self, problem: Problem, state: Any) -> Exit:
        return Exit(state.point.x, state.claimed, state.point.r)
