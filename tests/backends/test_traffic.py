"""How often an iteration makes the host wait, and what it moves. docs/gpu.md states the same budgets."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from galahad_xp.backends.detect import named
from support.problems import laplacian, polytope
from support.steps import Steps

N = 144
L, B, COHORT = laplacian(12), np.sin(np.arange(N) / 9), np.arange(N) // 36
SADDLE = sp.block_diag([L @ L, sp.eye_array(N)], format="csr"), sp.hstack([sp.eye_array(N), L], format="csr"), None


def per_iteration(traffic, solve, *arguments, **options):
    """The traffic from each callback to the next, after the set-up and the first step."""
    marks = []
    assert solve(*arguments, callback=lambda row: marks.append((row, traffic.copy())), **options).success
    steps = [
        {**(after - before), "cg": row.get("cg", 0) - earlier.get("cg", 0), "iter": row.iter - earlier.iter}
        for (earlier, before), (row, after) in itertools.pairwise(marks[1:])
        if earlier.method == row.method
    ]
    assert len(steps) >= 2
    return {name: np.array([step.get(name, 0) for step in steps]) for name in (*steps[0], "arrays moved")}


@pytest.mark.parametrize("columns", [1, 7])
def test_cgls_reads_back_once_in_five_steps(gpu, traffic, columns):
    def counts(steps):
        traffic.clear()
        assert (
            gpu.blls(L, B[:, None] + np.arange(columns), maxit=1, cg_maxit=steps, direct_subproblem_solve=False).cg_iter
            == steps
        )
        return traffic.copy()

    extra = counts(60) - counts(10)
    assert extra.keys() == {"wait", "launch", "library"}
    assert extra["wait"] == 10 and extra["launch"] + extra["library"] <= 50 * 30


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("cohort", [None, COHORT], ids=["box", "simplices"])
def test_a_quasi_newton_step_is_a_dozen_calls(cudss, traffic, columns, cohort):
    problem = Steps.problem(named("cupy"), L, B[:, None] + np.arange(columns), cohort=cohort)
    steps = Steps(problem, fused=True)
    steps.take(1)
    traffic.clear()
    steps.take(10)
    assert traffic.keys() == {"launch", "library"} and traffic.total() <= 10 * 12


@pytest.mark.parametrize("choice", [1, 4, -1])
def test_projected_cg_reads_back_once_in_five_steps(gpu, traffic, choice):
    steps = per_iteration(traffic, gpu.sbls, *SADDLE, np.ones(3 * N), preconditioner=choice)
    assert (steps["iter"] == 5).all() and np.median(steps["wait"]) == 1
    assert not np.median(steps["arrays moved"])


@pytest.mark.parametrize(
    ("solver", "arguments", "reads"), [("blls", {"x_l": -1, "x_u": 1}, 10), ("sllsb", {"cohort": COHORT}, 16)]
)
def test_projected_gradients_move_no_array(gpu, traffic, solver, arguments, reads, monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.costs.pivoting", lambda problem, system: 1e9)
    steps = per_iteration(traffic, getattr(gpu, solver), L, B, method="projected_gradient", **arguments)
    assert np.median(steps["wait"] - steps["cg"] / 5) <= reads
    assert not (steps["arrays moved"]).any()


@pytest.mark.parametrize(
    ("solver", "arguments", "reads"),
    [
        ("blls", {"A": L, "b": B, "x_l": -1, "x_u": 1, "method": "active_set"}, 8),
        ("sllsb", {"A": L, "b": B, "cohort": COHORT, "method": "interior"}, 16),
        ("wcp", polytope(1, 90, 120, sparse=True), 40),
    ],
    ids=["active set", "interior", "wcp"],
)
def test_a_newton_step_moves_only_what_a_host_factorization_needs(gpu, traffic, solver, arguments, reads):
    steps = per_iteration(traffic, getattr(gpu, solver), **arguments)
    assert np.median(steps["wait"]) <= reads
    assert np.median(steps["arrays moved"]) <= (0 if gpu.with_cudss else 15)
