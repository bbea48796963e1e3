"""Quasi-Newton steps by themselves, by the kernel or by its twin."""

import numpy as np
import scipy.sparse as sp

from galahad_xp.linalg.batched import Shared
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.methods import descent
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Cohorts, Region


class Steps:
    def __init__(self, problem, fused, memory=4):
        backend = problem.backend
        everything = Subset.whole(backend, problem.A.shape[1])
        self._problem, make = problem, descent.begun if fused else descent.Descent
        with backend.quiet():
            self._steps = make(problem, problem.back(-problem.b), memory, None, everything)
        assert isinstance(self._steps, descent.Descent) != fused

    def take(self, count):
        for _ in range(count):
            self._steps.take(self._problem.normal(self._steps.s))

    def after(self, count):
        """x, the next chord and the error, one above another."""
        with self._problem.backend.quiet():
            self.take(count)
        steps, to_host = self._steps, self._problem.backend.to_host
        return np.vstack([to_host(steps.x), to_host(steps.s), to_host(steps.squared_error) ** 0.5])

    @staticmethod
    def problem(backend, A, B, lower=-0.1, upper=0.2, sigma=None, cohort=None):
        """A step from zero, which keeps the sums of the cohorts. The label -1 is none."""
        n = A.shape[1]
        region = Region(backend, *(backend.asarray(bound + np.zeros((n, 1))) for bound in (lower, upper)))
        if cohort is not None:
            count = int(cohort.max()) + 1
            cohorts = Cohorts(backend, backend.asarray(np.where(cohort < 0, count, cohort), backend.xp.int64), count)
            region = region._replace(cohorts=cohorts, totals=backend.full((count, 1), 0.0), may_jam=True)
        sigma = None if sigma is None else backend.asarray(sigma)
        return Problem.of(Shared(backend.from_host(sp.csr_array(A))), backend.asarray(B), sigma, None, None, region)

    @classmethod
    def random(cls, backend, seed, sizes=(1, 3, 37, 300, 2500)):
        """Any mixture of bounds, cohorts large and small, in order or not, and data for each problem or for all."""
        rng = np.random.default_rng(seed)
        n, count = rng.choice(sizes), rng.choice([1, 3])
        A = sp.vstack([sp.diags_array(rng.uniform(0.3, 1, n)), sp.random_array((n, n), density=min(3 / n, 1), rng=rng)])
        lower, upper = (rng.choice([0, 0.1, 0.5, np.inf], (n, rng.choice([1, count]))) for _ in range(2))
        cohort = rng.integers(-1, max(n // rng.choice([3, 10, 150]), 1), n)
        cohort[0] = 0
        cohort = [None, cohort, np.sort(cohort)[::-1].copy(), np.sort(cohort.clip(0))][rng.integers(4)]
        sigma = [None, rng.random(1), rng.random(count)][rng.integers(3)]
        return cls.problem(backend, A, rng.standard_normal((2 * n, count)), -lower, upper, sigma, cohort)
