"""What crosses the bus, what the device holds, and how the work grows with a batch. docs/gpu.md has these budgets."""

import types

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from support.cuda.arrays import TRAFFIC, Meter


def large(o=3000, n=600, density=0.3):
    """So many entries in each row that the matrix outweighs the vectors."""
    rng = np.random.default_rng(0)
    A = sp.random_array((o, n), density=density, rng=rng, format="csr", data_sampler=rng.standard_normal)
    return A, rng.standard_normal(o), 12 * A.nnz


BY_PRODUCTS = {
    "blls": lambda A, b, **more: gx.blls.solve(A, b, 0, direct_subproblem_solve=False, **more),
    "blls by CGLS": lambda A, b, **more: gx.blls.solve(A, b, 0, method="projected_gradient", **more),
    "sllsb": lambda A, b, **more: gx.sllsb.solve(A, b, method="projected_gradient", **more),
}


@pytest.mark.parametrize("name", BY_PRODUCTS)
@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_solve_by_products_moves_no_array(double, name, matrix_free):
    A, b, _ = large()
    A, b = double.put(A), double.put(b)
    A.sum_duplicates()
    if matrix_free:
        transpose = A.tocsc().T
        transpose.sum_duplicates()
        A = types.SimpleNamespace(shape=A.shape, matvec=A.__matmul__, rmatvec=transpose.__matmul__)
    TRAFFIC.clear()
    result = BY_PRODUCTS[name](A, b)
    assert result.success and result.iter and not result.nfacts
    assert TRAFFIC["downloads"] == TRAFFIC["uploads"] == 0


@pytest.mark.parametrize("name", BY_PRODUCTS)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fit_holds_three_times_its_matrix(double, name, weighted, monkeypatch):
    """The caller's matrix counts too, unless there are weights, which need a scaled copy."""
    A, b, size = large()
    monkeypatch.setattr("galahad_xp.lsq.costs.pivoting", lambda problem, system: 1e9)
    more = {"cohort": np.arange(A.shape[1]) % 7} if name == "sllsb" else {}
    with Meter() as meter:
        assert double.call(BY_PRODUCTS[name], A, b, w=1 + b * b if weighted else None, **more).success
    assert 2 * size < meter.peak - weighted * size <= 3 * size


def test_wcp_holds_five_times_its_matrix(cudss):
    A, _, size = large(800, 800, 0.45)
    with Meter() as meter:
        TRAFFIC.clear()
        result = cudss.call(gx.wcp.solve, A, -1, 2, -1, 3)
    assert result.success and result.linear_solver == "cudss"
    assert meter.peak <= 5 * size and TRAFFIC["bytes"] < 1.1 * size


def test_projected_cg_with_cudss_moves_no_array(cudss):
    A, _, _ = large(100, 300, 0.05)
    H = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(300, 300), format="csr")
    H, A, rhs = map(cudss.put, (H, A, np.ones(400)))
    TRAFFIC.clear()
    assert gx.sbls.solve(H, A, rhs=rhs, preconditioner="diagonal").iter
    assert TRAFFIC["downloads"] == TRAFFIC["uploads"] == 0


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_a_large_batch_takes_hardly_more_operations(double, solver):
    def operations(columns):
        rng = np.random.default_rng(0)
        A, shares = rng.random((60, 30)), rng.dirichlet(np.full(30, 0.1), columns).T
        B = A @ shares + 0.05 * rng.standard_normal((60, columns))
        TRAFFIC.clear()
        assert getattr(double, solver)(A, B, x_l=0).success
        return TRAFFIC["kernels"] + TRAFFIC["reads"]

    assert operations(20_000) <= 2 * operations(500)
