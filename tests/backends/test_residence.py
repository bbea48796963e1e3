"""What crosses the bus, what the device holds, and how the work grows with a batch. docs/gpu.md has these budgets."""

import gc
import types

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import named
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.linalg.batched import Shared
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Region
from galahad_xp.lsq.systems.sparse import SparseSystem
from support.problems import laplacian


@pytest.fixture
def meter(traffic):
    """Within its `with` block: the bytes that the arrays made there hold on the device, `now` and at the `peak`."""
    import cupy

    class Meter(cupy.cuda.MemoryHook):
        now = peak = 0

        def malloc_postprocess(self, mem_size, **rest):
            self.now += mem_size
            self.peak = max(self.peak, self.now)

        def free_postprocess(self, mem_size, **rest):
            self.now -= mem_size

    gc.collect()
    return Meter()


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
def test_a_solve_by_products_moves_no_array(gpu, traffic, name, matrix_free):
    A, b, _ = large()
    A, b = gpu.put(A), gpu.put(b)
    A.sum_duplicates()
    if matrix_free:
        transpose = A.tocsc().T
        transpose.sum_duplicates()
        A = types.SimpleNamespace(shape=A.shape, matvec=A.__matmul__, rmatvec=transpose.__matmul__)
    traffic.clear()
    result = BY_PRODUCTS[name](A, b)
    assert result.success and result.iter and not result.nfacts
    assert not traffic["arrays moved"]


@pytest.mark.parametrize("name", BY_PRODUCTS)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fit_holds_three_times_its_matrix(gpu, meter, name, weighted, monkeypatch):
    """The caller's matrix counts too, unless there are weights, which need a scaled copy."""
    A, b, size = large()
    monkeypatch.setattr("galahad_xp.lsq.costs.pivoting", lambda problem, system: 1e9)
    more = {"cohort": np.arange(A.shape[1]) % 7} if name == "sllsb" else {}
    with meter:
        assert gpu.call(BY_PRODUCTS[name], A, b, w=1 + b * b if weighted else None, **more).success
    assert 2 * size < meter.peak - weighted * size <= 3 * size


def test_wcp_holds_five_times_its_matrix(cudss, meter, traffic):
    A, _, size = large(800, 800, 0.45)
    with meter:
        traffic.clear()
        result = cudss.call(gx.wcp.solve, A, -1, 2, -1, 3)
    assert result.success and result.linear_solver == "cudss"
    assert meter.peak <= 5 * size and traffic["bytes moved"] < 1.1 * size


def test_projected_cg_with_cudss_moves_no_array(cudss, traffic):
    A, _, _ = large(100, 300, 0.05)
    H = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(300, 300), format="csr")
    H, A, rhs = map(cudss.put, (H, A, np.ones(400)))
    traffic.clear()
    assert gx.sbls.solve(H, A, rhs=rhs, preconditioner="diagonal").iter
    assert not traffic["arrays moved"]


@pytest.mark.parametrize("solver", ["blls", "sllsb"])
@pytest.mark.parametrize(("method", "many", "most"), [("auto", 300, 150), ("active_set", 4000, 3000)])
def test_a_large_batch_takes_hardly_more_calls(cudss, traffic, solver, method, many, most):
    def calls(columns):
        rng = np.random.default_rng(0)
        A, shares = rng.random((30, 12)), rng.dirichlet(np.full(12, 0.1), columns).T
        B = A @ shares + 0.05 * rng.standard_normal((30, columns))
        traffic.clear()
        assert getattr(cudss, solver)(A, B, x_l=0, method=method).success
        return traffic["launch"] + traffic["library"] + traffic["wait"]

    assert calls(many) <= min(2 * calls(many // 20), most)


def test_pricing_a_factorization_by_cudss_downloads_no_matrix(cudss, traffic):
    G = laplacian(40)
    shuffled = cudss.put(G[:, np.random.default_rng(0).permutation(1600)])
    A, b = Shared(as_matrix(named("cupy"), shuffled, "A")), cudss.put(np.ones((1600, 1)))
    system = SparseSystem(Problem.of(A, b, None, None, None, Region(A.backend, 0 * b, b)), None, "auto")
    traffic.clear()
    system.measure()
    system.analyse()
    assert traffic["plan"] and not traffic["arrays moved"]
