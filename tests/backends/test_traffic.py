"""How often an iteration makes the host wait, and what it moves. docs/gpu.md states the same budgets."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from support.cuda.arrays import TRAFFIC
from support.problems import laplacian, polytope

N = 144
L, B, COHORT = laplacian(12), np.sin(np.arange(N) / 9), np.arange(N) // 36
SADDLE = sp.block_diag([L @ L, sp.eye_array(N)], format="csr"), sp.hstack([sp.eye_array(N), L], format="csr"), None


def per_iteration(solve, *arguments, **options):
    """The traffic from each callback to the next, after the set-up and the first step."""
    marks = []
    assert solve(*arguments, callback=lambda row: marks.append((row, TRAFFIC.copy())), **options).success
    steps = [
        {**(after - before), "cg": row.get("cg", 0) - earlier.get("cg", 0), "iter": row.iter - earlier.iter}
        for (earlier, before), (row, after) in itertools.pairwise(marks[1:])
        if earlier.method == row.method
    ]
    assert len(steps) >= 2
    return {name: np.array([step.get(name, 0) for step in steps]) for name in (*steps[0], "downloads", "uploads")}


@pytest.mark.parametrize("columns", [1, 7])
def test_cgls_reads_back_once_in_five_steps(double, columns):
    def traffic(steps):
        TRAFFIC.clear()
        assert (
            double.blls(
                L, B[:, None] + np.arange(columns), maxit=1, cg_maxit=steps, direct_subproblem_solve=False
            ).cg_iter
            == steps
        )
        return TRAFFIC.copy()

    extra = traffic(60) - traffic(10)
    assert extra.keys() == {"reads", "kernels", "products"}
    assert extra["reads"] == 10 and extra["products"] == 50 * 2 and extra["kernels"] <= 50 * 23


@pytest.mark.parametrize("choice", [1, 4, -1])
def test_projected_cg_reads_back_once_in_five_steps(double, choice):
    steps = per_iteration(double.sbls, *SADDLE, np.ones(3 * N), preconditioner=choice)
    assert (steps["iter"] == 5).all() and np.median(steps["reads"]) == 1
    assert not np.median(steps["downloads"] + steps["uploads"])


@pytest.mark.parametrize(
    ("solver", "arguments", "reads"), [("blls", {"x_l": -1, "x_u": 1}, 10), ("sllsb", {"cohort": COHORT}, 16)]
)
def test_projected_gradients_move_no_array(double, solver, arguments, reads, monkeypatch):
    monkeypatch.setattr("galahad_xp.lsq.costs.pivoting", lambda problem, system: 1e9)
    steps = per_iteration(getattr(double, solver), L, B, method="projected_gradient", **arguments)
    assert np.median(steps["reads"] - steps["cg"] / 5) <= reads
    assert not (steps["downloads"] + steps["uploads"]).any()


@pytest.mark.parametrize(
    ("solver", "arguments", "reads"),
    [
        ("blls", {"A": L, "b": B, "x_l": -1, "x_u": 1, "method": "active_set"}, 7),
        ("sllsb", {"A": L, "b": B, "cohort": COHORT, "method": "interior"}, 16),
        ("wcp", polytope(1, 90, 120, sparse=True), 40),
    ],
    ids=["active set", "interior", "wcp"],
)
def test_a_newton_step_moves_only_what_a_host_factorization_needs(double, solver, arguments, reads):
    steps = per_iteration(getattr(double, solver), **arguments)
    assert np.median(steps["reads"]) <= reads
    assert np.median(steps["downloads"] + steps["uploads"]) <= (0 if double.with_cudss else 10)
