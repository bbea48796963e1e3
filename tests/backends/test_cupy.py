"""The CuPy and cuDSS adapters, on the stand-in."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import __main__ as command
from galahad_xp.backends.detect import named
from galahad_xp.backends.factorizations import choice
from support.conditions import assert_blls_optimal, saddle_matrix
from support.cuda.arrays import TRAFFIC
from support.cuda.cudss import DirectSolver
from support.cuda.sparse import LinearOperator
from support.problems import fit, saddle

H, A, _, RHS = saddle(0, 110, 70, sparse=True)
K = saddle_matrix(H, A)


def test_cudss_is_used_only_if_the_probe_finds_it(double):
    assert double.factorize(H, A).linear_solver == ("cudss" if double.with_cudss else "superlu")
    assert double.factorize(H, A, symmetric_linear_solver="superlu").linear_solver == "superlu"
    if not double.with_cudss:
        with pytest.raises(gx.InputError, match=r"not available .*not installed"):
            double.factorize(H, A, symmetric_linear_solver="cudss")


def test_one_plan_serves_new_values_and_any_number_of_right_hand_sides(cudss):
    factors = cudss.factorize(H, A)
    TRAFFIC.clear()
    for width in (2, 3, 20, 1, 20):
        B = np.outer(RHS, np.arange(1, width + 1))
        assert K @ cudss.solve(factors, B) == pytest.approx(B)
    factors.update(H=cudss.put(2 * H))
    assert saddle_matrix(2 * H, A) @ cudss.solve(factors, RHS) == pytest.approx(RHS)
    assert TRAFFIC["plans"] == 0 and factors.linear_solver == "cudss"


def test_cudss_prices_a_factorization_itself_and_keeps_that_plan(cudss, monkeypatch):
    monkeypatch.setattr(choice, "estimate", lambda K: pytest.fail("the host ordered the matrix"))
    matrix = named("cupy").from_host(sp.csr_array(H))
    TRAFFIC.clear()
    assert matrix.backend.sparse_on_device and min(matrix.backend.estimate(matrix)) > 0
    plans, ones = TRAFFIC["plans"], cudss.put(np.ones((110, 1)))
    next(matrix.backend.plans(matrix, "definite", "auto")).factorize(ones, 0 * ones)
    assert TRAFFIC["plans"] == plans


def test_cudss_works_from_any_thread(cudss):
    with ThreadPoolExecutor(2) as pool:
        factors = pool.submit(cudss.factorize, H, A).result()
        for solution in [*pool.map(cudss.solve, [factors] * 4, [RHS] * 4), cudss.solve(factors, RHS)]:
            assert K @ solution == pytest.approx(RHS)
    assert factors.linear_solver == "cudss"


def test_a_silent_failure_of_cudss_is_noticed_and_nothing_leaks(cudss, capsys):
    cudss.factorize(H, A)
    DirectSolver.failures = 1
    factors = cudss.factorize(H, A, print_level=2)
    assert "cudss gives way: cuDSS failed: RuntimeError: info is 1" in capsys.readouterr().out
    assert factors.linear_solver == "superlu" and K @ cudss.solve(factors, RHS) == pytest.approx(RHS)
    gc.collect()
    sys.modules["galahad_xp.backends.factorizations.cudss"]._thread().submit(int).result()  # it frees them in turn
    assert DirectSolver.alive == 0


def test_every_fallback_solves_on_the_device(double):
    backend = named("cupy")
    matrix, ones = (
        backend.sparse(*(double.put(V) for V in (H.tocoo().data, *H.tocoo().coords)), H.shape),
        double.put(np.ones((110, 1))),
    )
    for plan in backend.plans(matrix, "indefinite", "auto"):
        for _ in range(2):
            assert H @ double.get(plan.factorize(ones, 0 * ones).solve(ones)) == pytest.approx(1)
    assert plan.name == "superlu_pivoting"


@pytest.mark.parametrize("count", [1, 3])
def test_a_silent_failure_of_cholesky_is_noticed(double, count):
    with pytest.raises(gx.FactorizationError):
        named("cupy").cholesky(double.put(-np.eye(2)[:, :, None].repeat(count, axis=2)))
    assert named("cupy").cholesky(double.put(np.zeros((0, 0, count))))("nothing") == "nothing"


def test_a_singular_basis_is_an_error(double):
    backend = named("cupy")
    with pytest.raises(gx.FactorizationError, match="singular"):
        backend.lu(backend.diagonal_matrix(double.put(np.array([[1.0], [0.0]]))), "auto")


def test_cupyx_operators_go_in_and_come_out(double):
    operator = double.factorize(H, A).as_operator()
    assert isinstance(operator, LinearOperator) and K @ double.get(operator.matvec(double.put(RHS))) == pytest.approx(
        RHS
    )
    M, b = fit()
    products = double.operator(M)
    given = LinearOperator(M.shape, products.matvec, products.rmatvec, dtype=float)
    assert_blls_optimal(double.fetch(gx.blls.solve(given, b, 0)), M, b, 0)


def test_a_device_leans_to_the_methods_without_factorizations(double):
    n = 100_000
    M, b = sp.csr_array(1.4 * sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)), np.sin(np.arange(n + 1.0))
    assert gx.blls.solve(M, b, 0).nfacts > 0
    for result in (double.blls(M, b, 0), double.sllsb(M, b, cohort=np.arange(n) // 5)):
        assert result.success and result.nfacts == 0


def test_the_memory_allowed_follows_the_device(double, monkeypatch):
    monkeypatch.setattr(type(named("cupy").device), "mem_info", (1000, 2000))
    assert named("cupy").memory() == 500


@pytest.mark.parametrize("shape", [(70_001, 1), (9_001, 16), (50, 3)])
@pytest.mark.parametrize("name", ["sum", "max", "min", "any", "all", "count_nonzero"])
def test_a_reduction_down_long_columns_is_spread_and_still_right(cudss, name, shape):
    V = np.random.default_rng(0).integers(1, 9, shape) * 1.0
    V[-1, 0] = 0
    V = V == 0 if name == "any" else V
    assert np.array_equal(
        cudss.get(getattr(named("cupy").xp, name)(cudss.put(V), axis=0)), getattr(np, name)(V, axis=0)
    )


def test_the_self_check_fails_if_cudss_is_installed_but_broken(double, monkeypatch, capsys):
    monkeypatch.setattr(command, "_is_installed", lambda name: True)
    monkeypatch.setattr(command, "_check", lambda *arguments, **options: True)
    assert command.main() == (not double.with_cudss)
    assert ("BROKEN: cuDSS failed: RuntimeError: cuDSS is not" in capsys.readouterr().out) != double.with_cudss
