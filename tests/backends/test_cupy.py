"""The CuPy and cuDSS adapters."""

import gc
import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import __main__ as command
from galahad_xp.backends.detect import named
from galahad_xp.backends.factorizations import choice
from support.backends import hostcuda
from support.conditions import assert_blls_optimal, saddle_matrix
from support.problems import fit, saddle

H, A, _, RHS = saddle(0, 110, 70, sparse=True)
K = saddle_matrix(H, A)


def test_cudss_is_used_only_if_the_probe_finds_it(gpu):
    assert gpu.factorize(H, A).linear_solver == ("cudss" if gpu.with_cudss else "superlu")
    assert gpu.factorize(H, A, symmetric_linear_solver="superlu").linear_solver == "superlu"
    if not gpu.with_cudss:
        with pytest.raises(gx.InputError, match=r"not available .*not installed"):
            gpu.factorize(H, A, symmetric_linear_solver="cudss")


def test_one_plan_serves_new_values_and_any_number_of_right_hand_sides(cudss, traffic):
    factors = cudss.factorize(H, A)
    traffic.clear()
    for width in (2, 3, 20, 1, 20):
        B = np.outer(RHS, np.arange(1, width + 1))
        assert K @ cudss.solve(factors, B) == pytest.approx(B)
    factors.update(H=cudss.put(2 * H))
    assert saddle_matrix(2 * H, A) @ cudss.solve(factors, RHS) == pytest.approx(RHS)
    assert traffic["plan"] == 0 and factors.linear_solver == "cudss"


def test_cudss_prices_a_factorization_itself_and_keeps_that_plan(cudss, traffic, monkeypatch):
    monkeypatch.setattr(choice, "estimate", lambda K: pytest.fail("the host ordered the matrix"))
    matrix = named("cupy").from_host(sp.csr_array(H))
    traffic.clear()
    assert matrix.backend.sparse_on_device and min(matrix.backend.estimate(matrix)) > 0
    plans, ones = traffic["plan"], cudss.put(np.ones((110, 1)))
    next(matrix.backend.plans(matrix, "definite", "auto")).factorize(ones, 0 * ones)
    assert traffic["plan"] == plans


def test_cudss_works_from_any_thread(cudss):
    with ThreadPoolExecutor(2) as pool:
        factors = pool.submit(cudss.factorize, H, A).result()
        for solution in [*pool.map(cudss.solve, [factors] * 4, [RHS] * 4), cudss.solve(factors, RHS)]:
            assert K @ solution == pytest.approx(RHS)
    assert factors.linear_solver == "cudss"


def test_a_silent_failure_of_cudss_is_noticed_and_nothing_leaks(cudss, capsys):
    DirectSolver = hostcuda().cudss.DirectSolver
    cudss.factorize(H, A)
    DirectSolver.failures = 1
    factors = cudss.factorize(H, A, print_level=2)
    assert "cudss gives way: cuDSS failed: RuntimeError: info is 1" in capsys.readouterr().out
    assert factors.linear_solver == "superlu" and K @ cudss.solve(factors, RHS) == pytest.approx(RHS)
    gc.collect()
    sys.modules["galahad_xp.backends.factorizations.cudss"]._thread().submit(int).result()  # it frees them in turn
    assert DirectSolver.alive == 0


def test_every_fallback_solves_on_the_device(gpu):
    backend = named("cupy")
    matrix, ones = (
        backend.sparse(*(gpu.put(V) for V in (H.tocoo().data, *H.tocoo().coords)), H.shape),
        gpu.put(np.ones((110, 1))),
    )
    for plan in backend.plans(matrix, "indefinite", "auto"):
        for _ in range(2):
            assert H @ gpu.get(plan.factorize(ones, 0 * ones).solve(ones)) == pytest.approx(1)
    assert plan.name == "superlu_pivoting"


@pytest.mark.parametrize("count", [1, 3])
def test_a_silent_failure_of_cholesky_is_noticed(gpu, count):
    with pytest.raises(gx.FactorizationError):
        named("cupy").cholesky(gpu.put(-np.eye(2)[None].repeat(count, axis=0)))
    assert named("cupy").cholesky(gpu.put(np.zeros((0, 0))))("nothing") == "nothing"


def test_a_singular_basis_is_an_error(gpu):
    backend = named("cupy")
    with pytest.raises(gx.FactorizationError, match="singular"):
        backend.lu(backend.diagonal_matrix(gpu.put(np.array([[1.0], [0.0]]))), "auto")


def test_cupyx_operators_go_in_and_come_out(gpu):
    from cupyx.scipy.sparse.linalg import LinearOperator

    operator = gpu.factorize(H, A).as_operator()
    assert isinstance(operator, LinearOperator) and K @ gpu.get(operator.matvec(gpu.put(RHS))) == pytest.approx(RHS)
    M, b = fit()
    products = gpu.operator(M)
    given = LinearOperator(M.shape, products.matvec, products.rmatvec, dtype=float)
    assert_blls_optimal(gpu.fetch(gx.blls.solve(given, b, 0)), M, b, 0)


def test_a_device_leans_to_the_methods_without_factorizations(gpu):
    n = 100_000
    M, b = sp.csr_array(1.4 * sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)), np.sin(np.arange(n + 1.0))
    assert gx.blls.solve(M, b, 0).nfacts > 0
    for result in (gpu.blls(M, b, 0), gpu.sllsb(M, b, cohort=np.arange(n) // 5)):
        assert result.success and result.nfacts == 0


def test_a_batch_keeps_within_the_limit_of_the_pool(cudss, portable):
    import cupy

    rng, pool = np.random.default_rng(0), cupy.get_default_memory_pool()
    M, B = rng.standard_normal((30, 16)), rng.standard_normal((30, 2000))
    gc.collect()
    pool.free_all_blocks()
    pool.set_limit(size=pool.total_bytes() + 2**23)
    try:
        assert named("cupy").memory() < pool.get_limit() and cudss.blls(M, B, 0).success
    finally:
        pool.set_limit(size=0)


def test_a_device_that_is_not_the_current_one_does_the_work(cudss):
    import cupy

    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is only one GPU")
    for (M, b), method in ((fit(), "kernel"), (fit(o=3000, n=1200, sparse=True), "quasi_newton")):
        with cupy.cuda.Device(1):
            given = cudss.put(M), cudss.put(b)
        result = gx.blls.solve(*given, 0)
        assert result.x.device.id == 1 and result.method == method
        assert_blls_optimal(cudss.fetch(result), M, b, 0)


@pytest.mark.parametrize("shape", [(60, 9, 5), (60, 4, 7), (2, 9, 5)])
def test_the_qr_of_a_long_stack_is_not_a_loop_over_it(cudss, traffic, shape):
    M = np.random.default_rng(0).standard_normal(shape)
    M[0, :, 1], M[1] = 0, 1e-170 * M[1]
    R = cudss.get(named("cupy").triangle(cudss.put(M)))
    assert traffic["library"] <= 4 * min(shape) and np.array_equal(R, np.triu(R))
    M[1], R[1] = 1e170 * M[1], 1e170 * R[1]
    assert R.mT @ R == pytest.approx(M.mT @ M)


@pytest.mark.parametrize("density", [0.01, 0.5], ids=["by rows", "by dense slabs"])
def test_no_sparse_product_has_more_terms_than_cusparse_manages(cudss, traffic, density, monkeypatch):
    monkeypatch.setattr(hostcuda().sparse, "MOST_TERMS", 600)
    monkeypatch.setattr("galahad_xp.backends.device.backend._TERMS", 300)
    M = sp.random_array((300, 200), density=density, rng=np.random.default_rng(0), format="csr")
    matrix = named("cupy").from_host(M)
    monkeypatch.setattr(type(matrix.backend), "from_host", lambda *_: pytest.fail("the host had to take over"))
    assert cudss.get(matrix.gram().dense()) == pytest.approx((M.T @ M).toarray())


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_sparse_product_that_fails_is_formed_on_the_host(cudss, is_silent, monkeypatch):
    library = hostcuda().sparse
    if is_silent:
        monkeypatch.setattr(library, "_product", lambda M, N: 0 * (M @ N).sorted_indices())
    else:
        monkeypatch.setattr(library, "MOST_TERMS", 0)
    assert cudss.get(named("cupy").from_host(sp.csr_array(A)).gram().dense()) == pytest.approx((A.T @ A).toarray())


@pytest.mark.parametrize("chunks", [(200, 10), (50, 30)], ids=["by problems", "by rows"])
@pytest.mark.parametrize("weights", [None, (200,), (200, 30)])
def test_dask_takes_blocks_on_the_device(cudss, chunks, weights):
    import dask.array as da

    import galahad_xp.dask

    rng = np.random.default_rng(0)
    M, B, w = rng.random((200, 5)), rng.standard_normal((200, 30)), weights and rng.random(weights)
    lazy = da.from_array(cudss.put(M), (chunks[0], 5)), da.from_array(cudss.put(B), chunks)
    for given in [None] if w is None else [w, cudss.put(w)]:
        result, expected = (
            galahad_xp.dask.blls(*lazy, 0, w=given).compute(scheduler="sync"),
            gx.blls.solve(M, B, 0, w=w),
        )
        assert result.success and cudss.get(result.x) == pytest.approx(expected.x, abs=1e-8)
        assert cudss.get(result.obj) == pytest.approx(expected.obj)


@pytest.mark.parametrize("shape", [(70_001, 1), (9_001, 16), (50, 3)])
@pytest.mark.parametrize("name", ["sum", "max", "min", "any", "all", "count_nonzero"])
def test_a_reduction_down_long_columns_is_spread_and_still_right(cudss, name, shape):
    V = np.random.default_rng(0).integers(1, 9, shape) * 1.0
    V[-1, 0] = 0
    V = V == 0 if name == "any" else V
    assert np.array_equal(
        cudss.get(getattr(named("cupy").xp, name)(cudss.put(V), axis=0)), getattr(np, name)(V, axis=0)
    )


def test_the_self_check_fails_if_cudss_is_installed_but_broken(gpu, monkeypatch, capsys):
    monkeypatch.setattr(command, "_is_installed", lambda name: True)
    monkeypatch.setattr(command, "_check", lambda *arguments, **options: True)
    assert command.main() == (not gpu.with_cudss)
    assert ("BROKEN: cuDSS failed: it is not" in capsys.readouterr().out) != gpu.with_cudss


def test_with_cupy_and_no_driver_the_self_check_passes_on_the_host():
    hostcuda()
    environment = os.environ | {"PYTHONPATH": os.environ["CUDA_PACKAGES"]}
    run = subprocess.run(
        [sys.executable, "-Werror", "-m", "galahad_xp"], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0 and not run.stderr and "cupy" in run.stdout


def test_the_benchmark_runs(cudss, monkeypatch, capsys):
    monkeypatch.syspath_prepend(benchmarks := Path(__file__).parents[2] / "benchmarks")
    runpy.run_path(benchmarks / "gpu.py")["main"]([("blls_sparse", {"n": 200}, {})], sizes=[200], side=8, entries=1000)
    lines = capsys.readouterr().out.splitlines()
    assert lines[-6].startswith("blls_sparse") and lines[-2].endswith("%") and "by cudss" in lines[-1]
